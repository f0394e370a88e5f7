//! One model server or sentinel.

mod admin;
mod admit;
mod blocking;
mod describe;
mod execute;
mod pause;
mod reply;
mod script;
mod session;
mod store;
mod table;
mod wait;

use std::collections::BTreeMap;
use std::{mem, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;

use super::layout::Layout;
use super::{Effect, Env, Event, LinkId, Mode, Network, NodeId, PORT, SERVICE};
use crate::slot::Slot;
use admin::Local;
use execute::Turn;
use pause::Pause;
pub(crate) use pause::PauseScope;
use reply::Reply;
pub(crate) use session::Message;
use session::Session;
pub(crate) use store::EPOCH;
use store::{Entry, Store};
pub(super) use table::first_key;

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
    /// When it last learnt that it had been.
    pub(super) demoted_at: Duration,
    pause: Option<Pause>,
    /// `maxclients`.
    pub(crate) max_clients: usize,
    /// Something has been done to it or to its slots, so its clients may have suffered.
    pub(crate) troubled: bool,
    /// How often its peers have marked it as failed.
    pub(crate) failures: u32,
    /// It belongs to another deployment.
    pub(crate) stranger: bool,
    pub(super) boots: u64,
    /// How many connections it has accepted since it started.
    accepted: usize,
    local: Local,
    pub(crate) store: Store,
    /// The primary whose every change it has had, up to `offset`.
    pub(super) copy_of: Option<NodeId>,
    pub(super) offset: u64,
    /// How far each of its replicas has said that it has come.
    pub(super) acks: BTreeMap<NodeId, u64>,
    /// It restarted with no data, and has had no copy since.
    pub(super) empty: bool,
    /// When a slow copy is on its way to it. It gets no other before the end.
    pub(super) transfer: Range<Duration>,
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
            demoted_at: Duration::ZERO,
            pause: None,
            max_clients: usize::MAX,
            troubled: false,
            failures: 0,
            stranger: false,
            boots: 0,
            accepted: 0,
            local: Local::default(),
            store: Store::default(),
            copy_of: None,
            offset: 0,
            acks: BTreeMap::new(),
            empty: false,
            transfer: Range::default(),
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
            (self.accepted, self.local, self.acks, self.pause) = Default::default();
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
    /// Returns whether it had room for the connection.
    pub(super) fn accept(&mut self, net: &mut Network, link: LinkId) -> bool {
        if self.clients() >= self.max_clients && self.process == Process::Running {
            let others =
                if self.view.mode == Mode::Cluster { " + cluster connections" } else { "" };
            net.interject(
                link,
                &reply::error(format!("ERR max number of clients{others} reached")),
            );
            net.hang_up(link);
            return false;
        }
        self.accepted += 1;
        self.sessions.insert(link, Box::new(Session::new(link, self.accepted)));
        true
    }

    pub(crate) fn clients(&self) -> usize {
        self.sessions.len()
    }

    /// `ACL DELUSER`, which also ends the user's connections. Returns whether there was such a user.
    pub(crate) fn delete_user(&mut self, net: &mut Network, name: &Bytes) -> bool {
        let own = self.sessions.values().filter(|it| it.user.as_ref() == Some(name));
        for link in Vec::from_iter(own.map(|it| it.link)) {
            self.sessions.remove(&link);
            net.hang_up(link);
        }
        self.local.delete_user(name)
    }

    pub(crate) fn expire_auth(&mut self) {
        self.sessions.values_mut().for_each(|session| session.auth_expired = true);
    }

    /// A cluster node that cannot serve keys does not keep clients waiting for them.
    pub(super) fn unblock_if_down(&mut self, env: &mut Env, net: &mut Network) {
        let clustered = self.process == Process::Running && self.view.mode == Mode::Cluster;
        if clustered && admit::is_down(self, env) {
            for (link, _) in self.blocked() {
                self.turn(env, net, link, |turn| {
                    turn.unblock(admit::cluster_down(), Effect::Refused)
                });
            }
        }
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
                turn.next_request().map(|request| turn.handle(request))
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
    fn blocked(&self) -> Vec<(LinkId, Bytes)> {
        let waits = self.sessions.values().filter_map(|it| Some((it.link, it.blocked.as_ref()?)));
        let mut waits: Vec<_> = waits.collect();
        waits.sort_unstable_by_key(|(_, blocked)| blocked.request);
        waits
            .into_iter()
            .filter_map(|(link, it)| Some((link, first_key(&it.args)?.clone())))
            .collect()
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
            for (link, _) in self.blocked() {
                self.turn(env, net, link, |turn| turn.resume());
            }
        }
    }

    /// Sends a message to its own subscribers, whom it counts, and on to other nodes.
    pub(crate) fn publish(&self, env: &mut Env, net: &mut Network, message: Message) -> usize {
        let heard = self.deliver(env, net, &message);
        env.clock.after(env.conditions.latency, Event::Relay(self.id, message));
        heard
    }

    /// Returns how many subscriptions the message matched.
    pub(super) fn deliver(&self, env: &mut Env, net: &mut Network, message: &Message) -> usize {
        self.sessions.values().map(|session| session.deliver(env, net, message)).sum()
    }
}

/// Data.
impl Server {
    fn write(&mut self, env: &mut Env, args: Arc<[Bytes]>) -> Reply {
        let now = env.clock.now();
        let touched = self.store.touched.len();
        let reply = self.store.write(&args, now)?;
        if self.store.touched.len() > touched {
            self.propagate(env, Change::Command(args, now));
        }
        Ok(reply)
    }

    /// Runs a write, as some client outside the simulation might.
    pub(crate) fn apply(&mut self, env: &mut Env, net: &mut Network, command: [Bytes; 3]) {
        self.write(env, command.into()).expect("the key has the right type");
        self.announce_changes(env, net);
    }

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
            self.demoted_at = env.clock.now();
        }
        if is_primary {
            self.copy_of = None;
        }
        let refusal = "UNBLOCKED force unblock from blocking operation, \
                       instance state changed (master -> replica?)";
        if was_primary && !is_primary {
            self.end_waits(env, net, refusal);
        }
        // Sentinels send `CLIENT KILL` with each `REPLICAOF`, so a blocked client is told nothing.
        if view.has_sentinels() && old.leader(self.id) != view.leader(self.id) {
            return self.drop_clients(env, net);
        }
        // Redis turns blocked clients away. Valkey redirects them, if it is in a cluster.
        if was_primary && !is_primary && (view.mode == Mode::Standalone || env.rng.bool()) {
            for (link, _) in self.blocked() {
                self.turn(env, net, link, |turn| {
                    turn.unblock(reply::error(refusal), Effect::Refused)
                });
                self.sessions.remove(&link);
                net.hang_up(link);
            }
        }
        if view.mode == Mode::Cluster {
            self.shed_lost_slots(env, net);
        }
    }

    /// Forgets its data, its peers and its slots.
    pub(super) fn reset(&mut self, env: &mut Env, net: &mut Network, view: Arc<Layout>) {
        for (link, _) in self.blocked() {
            self.turn(env, net, link, |turn| turn.unblock(admit::cluster_down(), Effect::Refused));
        }
        self.sessions.values_mut().for_each(|session| session.evict(env, net, |_| false));
        self.load(env, net, Store::default());
        (self.view, self.copy_of, self.empty) = (view, None, false);
    }

    fn shed_lost_slots(&mut self, env: &mut Env, net: &mut Network) {
        let (view, shard) = (self.view.clone(), self.view.shard(self.id));
        let owned = |key: &[u8]| Some(view.owner(Slot::of(key))) == shard;
        let held = |key: &[u8]| owned(key) || view.destination(Slot::of(key)) == shard;
        self.sessions.values_mut().for_each(|session| session.evict(env, net, owned));
        let can_wait = |(link, key): &(LinkId, Bytes)| {
            let session = &self.sessions[link];
            let reads = session.blocked.as_ref().is_some_and(|it| it.args[0] == "XREAD");
            held(key) && (view.is_primary(self.id) || session.readonly && reads)
        };
        let stranded: Vec<_> = self.blocked().into_iter().filter(|it| !can_wait(it)).collect();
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
