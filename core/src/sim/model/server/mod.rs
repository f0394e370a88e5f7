//! One model server or sentinel.

mod admit;
mod describe;
mod execute;
mod reply;
mod session;
mod store;
mod table;

use std::collections::BTreeMap;
use std::{mem, sync::Arc, time::Duration};

use bytes::Bytes;

use super::layout::Layout;
use super::{Effect, Env, Event, LinkId, Mode, Network, NodeId, PORT, SERVICE};
use crate::slot::Slot;
use execute::Turn;
pub(super) use session::Message;
use session::Session;
use store::{Entry, Store};
pub(super) use table::first_key;

/// `cluster-node-timeout`, and the sentinels' `down-after-milliseconds`.
pub(super) const NODE_TIMEOUT: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Process {
    Running,
    /// Its kernel still accepts connections and bytes.
    Frozen,
    Down,
}

/// What a primary tells its replicas.
pub(crate) enum Change {
    /// A write, and when it ran.
    Command(Arc<[Bytes]>, Duration),
    Put(Bytes, Option<Entry>),
}

pub(crate) struct Server {
    pub(super) id: NodeId,
    pub(super) view: Arc<Layout>,
    pub(crate) process: Process,
    /// It cannot reach the other nodes.
    pub(super) isolated: bool,
    out_of_touch_since: Option<Duration>,
    /// It hears no gossip before this.
    pub(crate) deaf_until: Duration,
    pub(crate) loading_until: Duration,
    /// It takes itself for a primary, but has been replaced.
    pub(super) deposed: bool,
    /// Something has been done to it or to its slots, so its clients may have suffered.
    pub(crate) troubled: bool,
    boots: u64,
    pub(crate) store: Store,
    /// The primary whose every change it has had, up to `offset`.
    pub(super) copy_of: Option<NodeId>,
    pub(super) offset: u64,
    sessions: BTreeMap<LinkId, Box<Session>>,
}

/// Health.
impl Server {
    pub(super) fn new(id: NodeId, view: Arc<Layout>) -> Self {
        Self {
            id,
            view,
            process: Process::Running,
            isolated: false,
            out_of_touch_since: None,
            deaf_until: Duration::ZERO,
            loading_until: Duration::ZERO,
            deposed: false,
            troubled: false,
            boots: 0,
            store: Store::default(),
            copy_of: None,
            offset: 0,
            sessions: BTreeMap::new(),
        }
    }

    fn is_sentinel(&self) -> bool {
        self.view.shard(self.id).is_none()
    }

    pub(crate) fn is_in_touch(&self) -> bool {
        self.process == Process::Running && !self.isolated
    }

    /// For how long its peers have not heard from it.
    pub(super) fn absence(&self, now: Duration) -> Duration {
        self.out_of_touch_since.map_or(Duration::ZERO, |since| now - since)
    }

    pub(crate) fn is_loading(&self, now: Duration) -> bool {
        now < self.loading_until && !self.is_sentinel()
    }

    pub(crate) fn set_process(&mut self, env: &mut Env, net: &mut Network, process: Process) {
        self.process = process;
        self.note_contact(env);
        if process == Process::Down {
            self.boots += 1;
            self.copy_of = None;
            self.drop_clients(env, net);
        }
        for &link in self.sessions.keys() {
            env.clock.after(Duration::ZERO, Event::Serve(link));
        }
    }

    pub(crate) fn set_isolated(&mut self, env: &Env, isolated: bool) {
        self.isolated = isolated;
        self.note_contact(env);
    }

    fn note_contact(&mut self, env: &Env) {
        let since = self.out_of_touch_since.unwrap_or(env.clock.now());
        self.out_of_touch_since = (!self.is_in_touch()).then_some(since);
    }
}

/// Clients.
impl Server {
    pub(super) fn accept(&mut self, link: LinkId) {
        self.sessions.insert(link, Box::new(Session::new(link)));
    }

    pub(crate) fn drop_clients(&mut self, env: &mut Env, net: &mut Network) {
        mem::take(&mut self.sessions).into_keys().for_each(|link| net.reset(env, link));
    }

    /// Runs the commands that have arrived on `link`.
    pub(super) fn serve(&mut self, env: &mut Env, net: &mut Network, link: LinkId) {
        if self.process != Process::Running || !self.sessions.contains_key(&link) {
            return;
        }
        net.drain(env, link);
        loop {
            let ran = self.turn(env, net, link, |turn| {
                turn.resume();
                let free = turn.session.blocked.is_none();
                free.then(|| turn.net.next_request(link))?.map(|request| turn.handle(request))
            });
            self.announce_changes(env, net);
            if ran.flatten().is_none() {
                break;
            }
        }
        if net.client_left(link) {
            self.sessions.remove(&link);
        }
    }

    fn turn<T>(
        &mut self,
        env: &mut Env,
        net: &mut Network,
        link: LinkId,
        work: impl FnOnce(&mut Turn<'_>) -> T,
    ) -> Option<T> {
        let mut session = self.sessions.remove(&link)?;
        let result = work(&mut Turn { server: self, session: &mut session, env, net });
        self.sessions.insert(link, session);
        Some(result)
    }

    /// The links with a blocked command, longest waiting first, each with its first key.
    fn blocked(&self, env: &Env) -> Vec<(LinkId, Bytes)> {
        let waits = self.sessions.values().filter_map(|session| session.blocked);
        let mut requests: Vec<_> = waits.map(|blocked| blocked.request).collect();
        requests.sort_unstable();
        let requests = requests.into_iter().map(|request| &env.log.requests[request.0]);
        requests.map(|request| (request.link, request.args[1].clone())).collect()
    }

    /// Tells those who watch, track or wait for keys that have changed.
    fn announce_changes(&mut self, env: &mut Env, net: &mut Network) {
        while !self.store.touched.is_empty() {
            for key in mem::take(&mut self.store.touched) {
                self.sessions
                    .values_mut()
                    .for_each(|session| session.touch(env, net, key.as_ref()));
                key.into_iter().for_each(|key| self.book_expiry(env, key));
            }
            for (link, _) in self.blocked(env) {
                self.turn(env, net, link, |turn| turn.resume());
            }
        }
    }

    /// Returns how many subscriptions the message matched.
    pub(super) fn deliver(&self, env: &mut Env, net: &mut Network, message: &Message) -> usize {
        self.sessions.values().map(|session| session.deliver(env, net, message)).sum()
    }
}

/// Data.
impl Server {
    fn propagate(&mut self, env: &mut Env, change: Change) {
        self.offset += 1;
        let event = Event::Replicate(self.id, self.offset, change);
        env.clock.after(env.conditions.replication_lag, event);
    }

    pub(super) fn replay(&mut self, env: &mut Env, net: &mut Network, change: &Change) {
        match change {
            Change::Command(args, at) => _ = self.store.write(args, *at),
            Change::Put(key, entry) => _ = self.store.put(key, entry.clone()),
        }
        self.announce_changes(env, net);
    }

    /// Sets or deletes a key, as one end of a `MIGRATE` does, and returns what it held.
    pub(super) fn put(
        &mut self,
        env: &mut Env,
        net: &mut Network,
        key: Bytes,
        entry: Option<Entry>,
    ) -> Option<Entry> {
        let previous = self.store.put(&key, entry.clone());
        self.propagate(env, Change::Put(key, entry));
        self.announce_changes(env, net);
        previous
    }

    /// Replaces all data with a primary's.
    pub(super) fn load(&mut self, env: &mut Env, net: &mut Network, store: Store) {
        self.store = store;
        self.sessions.values_mut().for_each(|session| session.touch(env, net, None));
        self.store.keys().for_each(|key| self.book_expiry(env, key.clone()));
    }

    fn book_expiry(&self, env: &mut Env, key: Bytes) {
        if let Some(at) = self.store.expiry(&key) {
            env.clock.after(at.saturating_sub(env.clock.now()), Event::Expire(self.id, key));
        }
    }

    pub(super) fn expire(&mut self, env: &mut Env, net: &mut Network, key: Bytes) {
        if self.store.expiry(&key).is_some_and(|at| at <= env.clock.now()) {
            self.store.put(&key, None);
            self.announce_changes(env, net);
        }
    }
}

/// News.
impl Server {
    pub(super) fn adopt(&mut self, env: &mut Env, net: &mut Network, view: Arc<Layout>) {
        let old = mem::replace(&mut self.view, view.clone());
        if self.is_sentinel() {
            return self.announce_switch(env, net, &old);
        }
        let (was_primary, is_primary) = (old.is_primary(self.id), view.is_primary(self.id));
        if mem::take(&mut self.deposed) && !is_primary {
            env.note(format!("{} learns that it is a replica", self.id));
        }
        if is_primary {
            self.copy_of = None;
        }
        // Redis turns blocked clients away. Valkey redirects them, if it is in a cluster.
        if was_primary && !is_primary && (view.mode == Mode::Standalone || env.rng.bool()) {
            let refusal = "UNBLOCKED force unblock from blocking operation, \
                           instance state changed (master -> replica?)";
            for (link, _) in self.blocked(env) {
                self.turn(env, net, link, |turn| {
                    turn.unblock(reply::error(refusal), Effect::Refused)
                });
                self.sessions.remove(&link);
                net.hang_up(link);
            }
        }
        match view.mode {
            Mode::Cluster => self.shed_lost_slots(env, net),
            // Sentinels follow each `REPLICAOF` with a `CLIENT KILL`.
            Mode::Standalone if old.leader(self.id) != view.leader(self.id) => {
                self.drop_clients(env, net);
            }
            Mode::Standalone => {}
        }
    }

    fn shed_lost_slots(&mut self, env: &mut Env, net: &mut Network) {
        let (view, shard) = (self.view.clone(), self.view.shard(self.id));
        let owned = |key: &[u8]| Some(view.owner(Slot::of(key))) == shard;
        let held = |key: &[u8]| owned(key) || view.destination(Slot::of(key)) == shard;
        self.sessions.values_mut().for_each(|session| session.evict(env, net, owned));
        let can_wait = |key: &[u8]| held(key) && view.is_primary(self.id);
        let stranded: Vec<_> =
            self.blocked(env).into_iter().filter(|(_, key)| !can_wait(key)).collect();
        for (link, key) in stranded {
            let slot = Slot::of(key);
            let moved = admit::redirect(self, "MOVED", slot, view.primary(view.owner(slot)));
            self.turn(env, net, link, |turn| turn.unblock(moved, Effect::Refused));
        }
        if view.is_primary(self.id) {
            for key in self.store.keys().filter(|key| !held(key)).cloned().collect::<Vec<_>>() {
                self.put(env, net, key, None);
            }
        }
    }

    fn announce_switch(&self, env: &mut Env, net: &mut Network, old: &Layout) {
        let [from, to] = [old, &self.view].map(|view| view.address(view.primaries[0]).ip());
        if from != to {
            let payload = format!("{SERVICE} {from} {PORT} {to} {PORT}").into();
            self.deliver(
                env,
                net,
                &Message { sharded: false, channel: "+switch-master".into(), payload },
            );
        }
    }
}
