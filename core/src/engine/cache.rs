//! Replies kept in memory for as long as a server vouches for them.
//!
//! An entry is made when its read is sent, and filled when the reply comes. Whatever casts doubt on
//! it in between removes it, and a reply that finds no entry is passed on but not kept.

use alloc::{collections::BTreeMap, vec::Vec};
use core::{mem, ops::Bound, time::Duration};

use bytes::Bytes;

use super::call::{Call, CallId, Owner, Route, Via};
use super::context::Context;
use super::dispatch::Dispatcher;
use super::work::Work;
use crate::command::spec::Access;
use crate::config::{self, ReadFrom};
use crate::topology::Place;
use crate::{Address, Command, ErrorKind, Instant, Options, Value, cmd};

/// What an entry costs in the two maps, besides its name and value.
const OVERHEAD: usize = 320;

#[derive(Debug)]
pub(super) struct Cache {
    bounds: config::Cache,
    /// By the key's length, the key and the whole command, so that a key's entries are adjacent.
    entries: BTreeMap<Bytes, Entry>,
    /// The filled entries, in the order in which they come up for eviction.
    queue: BTreeMap<u64, Bytes>,
    next_turn: u64,
    fetches: BTreeMap<CallId, Fetch>,
    /// The fetch that each caller waits for.
    waiting: BTreeMap<CallId, CallId>,
    /// Where names are put together, so that a hit allocates only its reply.
    scratch: Vec<u8>,
    pub(super) bytes: usize,
    pub(super) hits: u64,
    pub(super) misses: u64,
}

#[derive(Debug)]
struct Entry {
    /// The primary that tracks the key for us.
    node: Address,
    state: State,
}

#[derive(Debug)]
enum State {
    Fetching(CallId),
    Filled { value: Value, expires: Instant, size: usize, turn: u64, used: bool },
}

#[derive(Debug)]
struct Fetch {
    name: Bytes,
    waiters: Vec<CallId>,
}

impl Entry {
    fn is_fetched_by(&self, fetch: CallId) -> bool {
        matches!(self.state, State::Fetching(by) if by == fetch)
    }
}

impl Cache {
    pub(super) fn new(bounds: config::Cache) -> Self {
        let (entries, queue, fetches, waiting, scratch) = Default::default();
        Self {
            bounds,
            entries,
            queue,
            next_turn: 0,
            fetches,
            waiting,
            scratch,
            bytes: 0,
            hits: 0,
            misses: 0,
        }
    }

    /// Takes charge of the call if it is a read that can be cached.
    pub(super) fn serve(
        &mut self,
        id: CallId,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) -> bool {
        let (Some(call), Some(topology)) =
            (dispatcher.ledger.calls.get(id), &dispatcher.router.topology)
        else {
            return false;
        };
        let Some((command, key)) = cacheable(call) else { return false };
        let place = match call.requests[0].route {
            Route::At(place @ Place::Slot(_)) if dispatcher.router.is_cluster() => place,
            _ => topology.place(key),
        };
        let Some(owner) = topology.primary_at(place) else { return false };
        self.scratch.clear();
        push_prefix(key, &mut self.scratch);
        command.encode(&mut self.scratch);

        match self
            .entries
            .get_mut(&self.scratch[..])
            .filter(|it| it.node == *owner)
            .map(|it| &mut it.state)
        {
            Some(State::Filled { value, expires, used, .. }) if cx.now < *expires => {
                (*used, self.hits) = (true, self.hits + 1);
                dispatcher.ledger.resolve(id, Ok(value.clone()), cx);
                return true;
            }
            Some(State::Fetching(fetch)) => {
                self.misses += 1;
                self.waiting.insert(id, *fetch);
                if let Some(fetch) = self.fetches.get_mut(fetch) {
                    fetch.waiters.push(id);
                }
                return true;
            }
            _ => self.misses += 1,
        }

        // A server tells of an expiry only when it gets round to it, so ask when that will be.
        let work = Work::from_commands([command.clone(), cmd("PTTL").arg(key)]);
        let (name, node) = (Bytes::copy_from_slice(&self.scratch), owner.clone());
        let options = Options::new().timeout(call.deadline - cx.now).read_from(ReadFrom::Primary);
        let options =
            options.max_attempts(call.policy.max_attempts).when_full(call.policy.when_full);
        let fetch = dispatcher.enter(work, Owner::Cache, &options, cx);
        self.remove(&name);
        self.entries.insert(name.clone(), Entry { node, state: State::Fetching(fetch) });
        self.fetches.insert(fetch, Fetch { name, waiters: alloc::vec![id] });
        self.waiting.insert(id, fetch);
        dispatcher.start(fetch, cx);
        true
    }

    pub(super) fn handle_cancel(
        &mut self,
        call: CallId,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        if let Some(fetch) = self.waiting.remove(&call) {
            self.cancel_if_unwanted(fetch, dispatcher, cx);
        }
    }

    /// Call it once deadlines have been swept.
    pub(super) fn handle_timeout(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        for fetch in Vec::from_iter(self.fetches.keys().copied()) {
            self.cancel_if_unwanted(fetch, dispatcher, cx);
        }
    }

    /// A read whose callers have all gone must not be written, even on the cache's behalf.
    fn cancel_if_unwanted(&mut self, id: CallId, dispatcher: &mut Dispatcher, cx: &mut Context) {
        let Some(fetch) = self.fetches.get_mut(&id) else { return };
        let calls = &dispatcher.ledger.calls;
        let has_gone = |waiter: &mut CallId| calls.get(*waiter).is_none_or(|it| it.unfinished == 0);
        while let Some(waiter) = fetch.waiters.pop_if(has_gone) {
            self.waiting.remove(&waiter);
        }
        if fetch.waiters.is_empty() {
            if self.entries.get(&fetch.name).is_some_and(|entry| entry.is_fetched_by(id)) {
                self.entries.remove(&fetch.name);
            }
            self.fetches.remove(&id);
            dispatcher.cancel(id, cx);
        }
    }

    pub(super) fn handle_answer(
        &mut self,
        id: CallId,
        answer: Call,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let Some(Fetch { name, waiters }) = self.fetches.remove(&id) else { return };
        // One that was sent again may have been answered by a node or a connection that is not ours.
        let (sent_at, direct) = (answer.started, answer.lanes().is_none());
        let mut results = answer.into_results();
        let (Some(result), Some(ttl)) = (results.next(), results.next()) else { return };

        if self.entries.get(&name).is_some_and(|entry| entry.is_fetched_by(id))
            && let Some(Entry { node, .. }) = self.entries.remove(&name)
            && let (Ok(value), true) = (&result, direct)
        {
            let life = match ttl.ok().and_then(|ttl| ttl.as_int()) {
                Some(millis @ 0..) => Duration::from_millis(millis as u64),
                Some(-1) => Duration::MAX,
                // A key that is not there is not migrated, so nothing would tell of its slot's move.
                Some(_) if !dispatcher.router.is_cluster() => Duration::MAX,
                Some(_) | None => Duration::ZERO,
            };
            self.fill(name, node, value, sent_at + life.min(self.bounds.max_age), cx.now);
        }
        for waiter in waiters {
            self.waiting.remove(&waiter);
            let has_time =
                dispatcher.ledger.calls.get(waiter).is_some_and(|call| cx.now < call.deadline);
            match &result {
                Err(error) if error.kind() == ErrorKind::Timeout && has_time => {
                    dispatcher.start(waiter, cx)
                }
                _ => dispatcher.ledger.resolve(waiter, result.clone(), cx),
            }
        }
    }

    fn fill(&mut self, name: Bytes, node: Address, value: &Value, expires: Instant, now: Instant) {
        let size = OVERHEAD + name.len() + weigh(value);
        if expires <= now || size > self.bounds.max_bytes {
            return;
        }
        // Second chance: an entry that was used since its last turn goes to the back instead.
        while self.bytes + size > self.bounds.max_bytes
            && let Some((_, oldest)) = self.queue.pop_first()
        {
            match self.entries.get_mut(&oldest).map(|entry| &mut entry.state) {
                Some(State::Filled { used: used @ true, turn, expires, .. }) if now < *expires => {
                    (*used, *turn) = (false, self.next_turn);
                    self.join_queue(oldest);
                }
                _ => self.remove(&oldest),
            }
        }
        let state = State::Filled {
            value: value.clone(),
            expires,
            size,
            turn: self.next_turn,
            used: false,
        };
        self.entries.insert(name.clone(), Entry { node, state });
        self.join_queue(name);
        self.bytes += size;
    }

    fn join_queue(&mut self, name: Bytes) {
        self.queue.insert(self.next_turn, name);
        self.next_turn += 1;
    }

    pub(super) fn handle_push(&mut self, node: &Address, items: &[Value]) {
        let [kind, keys] = items else { return };
        match (kind.as_bytes(), keys.as_slice()) {
            (Some(b"invalidate"), Some(keys)) => {
                keys.iter().filter_map(Value::as_bytes).for_each(|key| self.forget_key(key))
            }
            (Some(b"invalidate"), None) => self.forget_node(node),
            _ => {}
        }
    }

    /// Drops what a call may have changed, since the server's word of it can trail the reply.
    pub(super) fn handle_write(&mut self, call: &Call) {
        for command in call.commands().filter(|command| !command.spec().is_read()) {
            command.keys().chain(command.routing_key()).for_each(|key| self.forget_key(key));
            if matches!(command.name(), "FLUSHALL" | "FLUSHDB" | "SWAPDB") {
                (self.entries, self.queue, self.bytes) = Default::default();
            }
        }
    }

    pub(super) fn forget_node(&mut self, node: &Address) {
        let entries = self.entries.iter().filter(|(_, entry)| entry.node == *node);
        Vec::from_iter(entries.map(|(name, _)| name.clone())).iter().for_each(|it| self.remove(it));
    }

    fn forget_key(&mut self, key: &[u8]) {
        let mut prefix = mem::take(&mut self.scratch);
        prefix.clear();
        push_prefix(key, &mut prefix);
        while let Some((name, _)) =
            self.entries.range::<[u8], _>((Bound::Included(&prefix[..]), Bound::Unbounded)).next()
            && name.starts_with(&prefix)
        {
            self.remove(&name.clone());
        }
        self.scratch = prefix;
    }

    fn remove(&mut self, name: &Bytes) {
        if let Some(State::Filled { size, turn, .. }) = self.entries.remove(name).map(|it| it.state)
        {
            self.queue.remove(&turn);
            self.bytes -= size;
        }
    }
}

/// The call's command and key, if it is a lone read of one key.
fn cacheable(call: &Call) -> Option<(&Command, &[u8])> {
    let command = call.only_command().filter(|it| it.spec().access == Access::Cacheable)?;
    let request = &call.requests[0];
    let ordinary =
        call.via == Via::Shared && matches!(request.route, Route::At(_)) && !request.is_done();
    let mut keys = command.keys();
    let key = keys.next().filter(|_| keys.next().is_none() && command.routing_key().is_none())?;
    (ordinary && call.policy.use_cache).then_some((command, key))
}

fn push_prefix(key: &[u8], name: &mut Vec<u8>) {
    name.extend_from_slice(&(key.len() as u32).to_le_bytes());
    name.extend_from_slice(key);
}

fn weigh(value: &Value) -> usize {
    size_of::<Value>()
        + match value {
            Value::Map(pairs) => pairs.iter().map(|(key, value)| weigh(key) + weigh(value)).sum(),
            Value::Array(items) | Value::Set(items) => items.iter().map(weigh).sum(),
            _ => value.as_bytes().map_or(0, <[u8]>::len),
        }
}
