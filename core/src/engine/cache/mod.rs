//! Client-side caching: replies are kept for as long as a server tracks their keys.
//!
//! Callers that miss on the same read share one fetch.

mod store;

use alloc::{vec, vec::Vec};
use core::time::Duration;

use self::store::{Lookup, Name, Store};
use super::context::Context;
use super::dispatch::{Call, Dispatcher, Owner};
use super::ids::{CallId, LinkId};
use super::output::Stats;
use super::request::{Route, Via, Work};
use crate::command::spec::Access;
use crate::config::{self, ReadFrom, WhenDown};
use crate::resp::LARGE;
use crate::sorted::SortedMap;
use crate::topology::Place;
use crate::{Address, Command, Error, ErrorKind, Options, Value, cmd};

#[derive(Debug)]
pub(super) struct Cache {
    store: Store,
    max_age: Duration,
    fetches: SortedMap<CallId, Fetch>,
    /// The fetch that each caller waits for.
    waiting: SortedMap<CallId, CallId>,
    hits: u64,
    misses: u64,
}

#[derive(Debug)]
struct Fetch {
    name: Name,
    /// The caller on whose terms it is made.
    first: CallId,
    waiters: Vec<CallId>,
    answered_on: Option<LinkId>,
}

impl Cache {
    pub(super) fn new(bounds: &config::Cache) -> Self {
        let (store, (fetches, waiting)) = (Store::new(bounds.max_bytes), Default::default());
        Self { store, max_age: bounds.max_age, fetches, waiting, hits: 0, misses: 0 }
    }

    pub(super) fn add_stats(&self, stats: &mut Stats) {
        (stats.cache_hits, stats.cache_misses) = (self.hits, self.misses);
        stats.cache_bytes = self.store.bytes();
    }

    /// Takes charge of the call if it is a read that can be cached. Returns whether it did.
    pub(super) fn serve(
        &mut self,
        id: CallId,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) -> bool {
        let (Some(call), Some(topology)) = (dispatcher.call(id), dispatcher.topology()) else {
            return false;
        };
        let Some((command, key, place)) = cacheable(call) else { return false };
        let place = if dispatcher.is_cluster() { place } else { topology.place(key) };
        let Some(owner) = topology.primary_at(place) else { return false };
        let when_down = call.policy().when_down;
        // It must not join the fetch of a caller who would rather wait.
        if when_down == WhenDown::Fail && dispatcher.node(owner).is_some_and(|it| it.is_down()) {
            return false;
        }
        let fetch = match self.store.get(cx.now(), key, command, owner) {
            Lookup::Hit(value) => {
                self.hits += 1;
                dispatcher.resolve(id, Ok(value), cx);
                return true;
            }
            Lookup::Pending(fetch) => fetch,
            Lookup::Miss(name) => {
                // A server tells of an expiry only when it gets round to it, so ask when that is.
                let work = Work::from_commands([command.clone(), cmd("PTTL").arg(key)]);
                let options = Options::new()
                    .timeout(call.deadline() - cx.now())
                    .read_from(ReadFrom::Primary)
                    .max_attempts(call.policy().max_attempts)
                    .when_full(call.policy().when_full)
                    .when_down(when_down);
                let (owner, fetch) =
                    (owner.clone(), dispatcher.submit(work, Owner::Cache, &options, cx));
                self.store.reserve(name.clone(), owner, fetch);
                self.fetches
                    .insert(fetch, Fetch { name, first: id, waiters: vec![], answered_on: None });
                fetch
            }
        };
        self.misses += 1;
        self.waiting.insert(id, fetch);
        if let Some(fetch) = self.fetches.get_mut(&fetch) {
            fetch.waiters.push(id);
        }
        true
    }

    /// Notes that a call was cancelled, or has expired.
    pub(super) fn handle_gone(
        &mut self,
        call: CallId,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        if let Some(fetch) = self.waiting.remove(&call) {
            self.cancel_if_unwanted(fetch, dispatcher, cx);
        }
    }

    /// A read whose callers have all gone must not be written, even on the cache's behalf.
    fn cancel_if_unwanted(&mut self, id: CallId, dispatcher: &mut Dispatcher, cx: &mut Context) {
        let Some(fetch) = self.fetches.get_mut(&id) else { return };
        while let Some(waiter) = fetch.waiters.pop_if(|waiter| !dispatcher.is_pending(*waiter)) {
            self.waiting.remove(&waiter);
        }
        if fetch.waiters.is_empty() {
            self.store.unreserve(&fetch.name, id);
            self.fetches.remove(&id);
            dispatcher.cancel(id, cx);
        }
    }

    pub(super) fn handle_fetched(&mut self, id: CallId, link: LinkId) {
        self.fetches.get_mut(&id).into_iter().for_each(|fetch| fetch.answered_on = Some(link));
    }

    /// Takes the result of a fetch.
    pub(super) fn handle_answer(
        &mut self,
        id: CallId,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) {
        let Some(call) = dispatcher.call(id) else { return };
        let (sent_at, node) = (call.started(), dispatcher.answered_by(id).cloned());
        let results = dispatcher.take(id, cx).map(|completion| completion.into_results());
        let (Some(Fetch { name, first, waiters, answered_on }), Some(Ok([result, ttl]))) =
            (self.fetches.remove(&id), results.map(<[_; 2]>::try_from))
        else {
            return;
        };
        match (&result, node.zip(answered_on)) {
            (Ok(value), Some(source)) => {
                let life = lifetime(ttl, dispatcher.is_cluster()).min(self.max_age);
                self.store.fill(cx.now(), name, id, source, value, sent_at + life);
            }
            _ => _ = self.store.unreserve(&name, id),
        }
        waiters.iter().for_each(|waiter| _ = self.waiting.remove(waiter));
        // The fetch had the deadline and the options of its first caller only.
        let is_of_terms = |error: &Error| {
            matches!(error.kind(), ErrorKind::Timeout | ErrorKind::QueueFull | ErrorKind::Connect)
        };
        let starts_again = |id: &CallId| {
            result.as_ref().is_err_and(is_of_terms)
                && *id != first
                && dispatcher.call(*id).is_some_and(|call| cx.now() < call.deadline())
        };
        let (again, done) = waiters.into_iter().partition(starts_again);
        dispatcher.resolve_all(done, result, cx);
        dispatcher.start_all(again, None, cx);
    }

    pub(super) fn handle_push(&mut self, node: &Address, items: &[Value]) {
        let [kind, keys] = items else { return };
        match (kind.as_bytes(), keys.as_slice()) {
            (Some(b"invalidate"), Some(keys)) => {
                keys.iter().filter_map(Value::as_bytes).for_each(|it| self.store.invalidate_key(it))
            }
            (Some(b"invalidate"), None) => self.store.invalidate_node(node),
            _ => {}
        }
    }

    /// Drops what a call may have changed, since the server's invalidation can trail the reply.
    pub(super) fn handle_write(&mut self, call: &Call) {
        if call.requests().is_read_only() {
            return;
        }
        for command in call.requests().commands().filter(|command| !command.spec().is_read()) {
            command
                .keys()
                .chain(command.routing_key())
                .for_each(|it| self.store.invalidate_key(it));
            if matches!(command.name(), "FLUSHALL" | "FLUSHDB" | "SWAPDB") {
                self.store.clear();
            }
        }
    }

    /// Drops everything, since invalidations may have been missed.
    pub(super) fn clear(&mut self) {
        self.store.clear();
    }

    /// Drops what came on a link whose invalidations may be missed.
    pub(super) fn handle_untracked(&mut self, link: LinkId) {
        self.store.invalidate_link(link);
    }

    /// Drops what came from a node whose invalidations may have been missed.
    pub(super) fn handle_lost_contact(&mut self, node: &Address) {
        self.store.invalidate_node(node);
    }
}

/// The call's command, with its key and where that is, if it is a lone read of one key.
fn cacheable(call: &Call) -> Option<(&Command, &[u8], Place)> {
    let (command, &Route::At(place)) = call.only_command()? else { return None };
    let is_wanted = call.via() == Via::Shared && call.policy().use_cache;
    if !is_wanted || command.spec().access != Access::Cacheable || command.routing_key().is_some() {
        return None;
    }
    // A fetch outlives its caller, and so must not hold on to a caller's `Bytes`.
    if command.size() >= LARGE {
        return None;
    }
    let mut keys = command.keys();
    keys.next().filter(|_| keys.next().is_none()).map(|key| (command, key, place))
}

/// How long a reply may be kept, going by its key's `PTTL`.
fn lifetime(ttl: Result<Value, Error>, is_cluster: bool) -> Duration {
    match ttl.ok().and_then(|ttl| ttl.as_int()) {
        Some(millis @ 0..) => Duration::from_millis(millis as u64),
        Some(-1) => Duration::MAX,
        // A key that is not there is not migrated, so nothing would tell of its slot's move.
        Some(_) if !is_cluster => Duration::MAX,
        Some(_) | None => Duration::ZERO,
    }
}

#[cfg(feature = "sim")]
impl Cache {
    pub(super) fn audit(&self, dispatcher: &Dispatcher) {
        let is_exact = dispatcher.calls_of(Owner::Cache).iter().eq(self.fetches.keys());
        ensure!(is_exact, "the cache awaits other fetches than it has made");
        for (&call, fetch) in self.waiting.iter() {
            let is_listed = self.fetches.get(fetch).is_some_and(|it| it.waiters.contains(&call));
            ensure!(is_listed, "{call:?} waits for a fetch that will not answer it");
            ensure!(dispatcher.is_pending(call), "the cache still has {call:?}, which is over");
        }
        self.store.audit(|fetch| self.fetches.contains_key(&fetch));
    }
}
