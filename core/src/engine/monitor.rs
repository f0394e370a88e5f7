//! Asking nodes again what they are, since a client that sends no writes is never told.
//!
//! A cluster's and the sentinels' own refreshes find a failover. These checks find what those cannot:
//! a lone server or a ring's shard that has become a replica, a replica that has finished its first
//! sync, and a cluster node that has been dropped while a subscriber listens there.

use alloc::{string::String, vec, vec::Vec};
use core::time::Duration;

use super::context::{Context, Notice};
use super::dispatch::{Dispatcher, Owner};
use super::ids::CallId;
use super::nodes::Node;
use super::output::NodeRole;
use super::request::Completion;
use crate::connection::{Identity, Question};
use crate::sorted::SortedMap;
use crate::time::{Timer, earliest};
use crate::topology::Topology;
use crate::{Address, Instant, Protocol, Value, cmd};

/// How often an unsynced replica is asked. Its primary serves its reads meanwhile.
const SYNC_INTERVAL: Duration = Duration::from_secs(1);

/// How often a cluster node with subscriptions is asked. Nothing else would show that it is deaf.
const CLUSTER_INTERVAL: Duration = Duration::from_secs(3);

/// The fields of `CLUSTER INFO` that change when a node's place in its cluster does.
const CLUSTER_FIELDS: [&str; 4] =
    ["cluster_state:", "cluster_known_nodes:", "cluster_size:", "cluster_current_epoch:"];

#[derive(Debug, Default)]
pub(super) struct Monitor {
    roles: Timer,
    syncs: Timer,
    subscribers: Timer,
    asked: SortedMap<CallId, (Address, Check)>,
    /// The last answer of each node that has subscriptions.
    cluster_states: SortedMap<Address, ClusterState>,
}

#[derive(Debug)]
enum Check {
    Role(Vec<Question>),
    Cluster,
}

type ClusterState = [String; CLUSTER_FIELDS.len()];

impl Monitor {
    /// Notes that there is a topology.
    pub(super) fn start(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        if self.roles.get().is_some() || dispatcher.is_cluster() {
            return;
        }
        self.schedule_roles(cx);
        // Nothing else would show that a ring's shard is no proxy, and can be asked who it is.
        if let (Some(Topology::Ring(_, shards)), Protocol::Resp2) =
            (dispatcher.topology(), cx.config().protocol)
        {
            let shards = Vec::from_iter(shards.iter().map(|it| it.primary().clone()));
            shards.iter().for_each(|shard| self.ask_role(shard, dispatcher, cx));
        }
    }

    fn schedule_roles(&mut self, cx: &mut Context) {
        // A little short, which leaves time to act within the interval.
        self.roles.set_by(cx.after_jittered(cx.config().refresh_interval / 10 * 9));
    }

    pub(super) fn handle_unsynced(&mut self, cx: &mut Context) {
        self.syncs.set_by(cx.after_jittered(SYNC_INTERVAL));
    }

    pub(super) fn handle_subscribed(&mut self, dispatcher: &Dispatcher, cx: &mut Context) {
        if self.subscribers.get().is_none() && dispatcher.is_cluster() {
            self.subscribers.set_by(cx.after_jittered(CLUSTER_INTERVAL));
        }
    }

    #[inline]
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.roles.get(), self.syncs.get(), self.subscribers.get()])
    }

    pub(super) fn handle_timeout(&mut self, dispatcher: &mut Dispatcher, cx: &mut Context) {
        let pick = |dispatcher: &Dispatcher, wanted: fn(&Node) -> bool| {
            Vec::from_iter(
                dispatcher.nodes().filter(|it| wanted(it)).map(|it| it.address().clone()),
            )
        };
        if self.roles.fire(cx.now()) && !dispatcher.is_cluster() {
            let in_use = |it: &Node| {
                matches!(it.role(), NodeRole::Primary | NodeRole::Replica)
                    && (it.is_connected() || it.subscriber_link().is_some())
            };
            pick(dispatcher, in_use).iter().for_each(|node| self.ask_role(node, dispatcher, cx));
            self.schedule_roles(cx);
        }
        if self.syncs.fire(cx.now()) {
            for node in pick(dispatcher, Node::is_unsynced) {
                self.ask_role(&node, dispatcher, cx);
                self.handle_unsynced(cx);
            }
        }
        if self.subscribers.fire(cx.now()) {
            let nodes = pick(dispatcher, |it| it.subscriber_link().is_some());
            self.cluster_states.retain(|node, _| nodes.contains(node));
            for node in nodes {
                self.ask(&node, Check::Cluster, dispatcher, cx);
                self.handle_subscribed(dispatcher, cx);
            }
        }
    }

    fn ask_role(&mut self, address: &Address, dispatcher: &mut Dispatcher, cx: &mut Context) {
        let Some(node) = dispatcher.node(address) else { return };
        let questions = match node.identity().mode {
            // No ACL can refuse `HELLO`.
            Some(_) => {
                vec![Question::Hello, Question::Replication, Question::Role]
            }
            None => vec![Question::Replication, Question::Role],
        };
        self.ask(address, Check::Role(questions), dispatcher, cx);
    }

    fn ask(&mut self, node: &Address, check: Check, dispatcher: &mut Dispatcher, cx: &mut Context) {
        if dispatcher.is_suspect(node) {
            return;
        }
        let commands = match &check {
            Check::Role(questions) => questions.iter().map(|it| it.command()).collect(),
            Check::Cluster => vec![cmd("CLUSTER").arg("INFO")],
        };
        self.asked
            .insert(dispatcher.ask(Owner::Monitor, node, commands, cx), (node.clone(), check));
    }

    /// Takes the result of a check. Returns the node, if it seems to have lost its cluster.
    pub(super) fn handle_answer(
        &mut self,
        id: CallId,
        answer: Completion,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) -> Option<Address> {
        match self.asked.remove(&id)? {
            (node, Check::Cluster) => {
                self.handle_cluster_info(node, &answer.into_value().ok()?, dispatcher, cx)
            }
            (node, Check::Role(questions)) => {
                let mut identity = Identity::default();
                let replies = questions.into_iter().zip(answer.into_results());
                replies
                    .for_each(|(asked, reply)| identity.learn(asked, &reply.unwrap_or_default()));
                let state = identity.replication;
                if state.is_primary() || state.is_replica() {
                    dispatcher.handle_replication(&node, &state, cx);
                }
                None
            }
        }
    }

    fn handle_cluster_info(
        &mut self,
        node: Address,
        info: &Value,
        dispatcher: &Dispatcher,
        cx: &mut Context,
    ) -> Option<Address> {
        let field = |name| info.as_str()?.lines().find_map(|line| line.strip_prefix(name));
        let state = CLUSTER_FIELDS.map(|name| field(name).unwrap_or_default().into());
        let shards = dispatcher.topology().map_or(&[][..], Topology::shards);
        let [health, known_nodes, size, _]: &ClusterState = &state;
        let is_alone = known_nodes == "1" && shards.iter().flat_map(|it| it.members()).count() > 1;
        let is_cut_off = is_alone || health == "fail";
        let has_changed = match self.cluster_states.get(&node) {
            Some(last) => *last != state,
            None => size.parse().is_ok_and(|size: usize| size != shards.len()),
        };
        if is_cut_off || has_changed {
            cx.notify(Notice::Stale(None));
        }
        self.cluster_states.insert(node.clone(), state);
        is_cut_off.then_some(node)
    }
}

#[cfg(feature = "sim")]
impl Monitor {
    pub(super) fn audit(&self, dispatcher: &Dispatcher) {
        let is_exact = dispatcher.calls_of(Owner::Monitor).iter().eq(self.asked.keys());
        ensure!(is_exact, "the monitor awaits other answers than it has asked for");
        let is_watched = self.syncs.get().is_some() || !dispatcher.nodes().any(Node::is_unsynced);
        ensure!(is_watched, "nothing would show that a replica has synced");
    }
}
