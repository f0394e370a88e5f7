//! A node by itself, with no dispatcher and no server.

use alloc::{sync::Arc, vec::Vec};
use core::{iter, time::Duration};

use super::*;
use crate::Config;
use crate::engine::context::Context;
use crate::engine::ids::{CallId, RequestId, distinct};
use crate::engine::nodes::{Demand, Entry, Lane};
use crate::engine::output::Action;

struct Rig {
    node: Node,
    cx: Context,
}

impl Rig {
    /// A primary whose shared link is being dialled.
    fn dialling() -> Self {
        let (address, [id]) = (Address::new("10.0.0.1", 6379), distinct());
        let cx = Context::new(Arc::new(Config::new([address.clone()])), 7);
        let mut rig = Self { node: Node::new(id, address, None), cx };
        rig.node.set_role(NodeRole::Primary, &mut rig.cx);
        rig.node.keep_connected();
        assert_eq!(rig.dials(), 1);
        rig
    }

    /// Reconciles, and counts the dials that it has asked for since the last time.
    fn dials(&mut self) -> usize {
        self.node.reconcile(&mut self.cx);
        iter::from_fn(|| self.cx.poll_action()).filter(|it| matches!(it, Action::Dial(..))).count()
    }

    /// Runs its timer until it is later than `span` from the start. Returns how often it dialled.
    fn run_until(&mut self, span: Duration) -> usize {
        let mut dials = 0;
        while let Some(at) = self.node.timer().get().filter(|&at| at <= Instant::ZERO + span) {
            self.cx.begin_step(at);
            self.node.handle_timeout(&mut self.cx);
            dials += self.dials();
        }
        dials
    }

    fn refuse(&mut self, key: LinkKey) {
        self.node.fail_dial(key, &Error::new(ErrorKind::Connect, "refused"), &mut self.cx);
    }

    fn borrow(&mut self, call: CallId) {
        let link = self.node.lend(call, Demand::Brief, &self.cx).unwrap();
        let entry = Entry { id: RequestId { call, index: 0 }, size: 1, repeatable: false };
        self.node.enqueue_on(link.key, entry, &mut self.cx);
    }
}

#[test]
fn while_the_node_is_down_only_the_shared_link_dials() {
    let mut rig = Rig::dialling();
    rig.refuse(rig.node.shared);
    distinct::<_, 20>().into_iter().for_each(|call| rig.borrow(call));
    assert_eq!(rig.dials(), 1);
    rig.refuse(rig.node.shared);
    assert_eq!((rig.dials(), rig.run_until(Duration::from_millis(10))), (0, 1));
}

#[test]
fn a_dial_that_hangs_brings_suspicion_and_one_scout_at_a_time() {
    let mut rig = Rig::dialling();
    assert_eq!((rig.run_until(Duration::from_millis(999)), rig.node.is_suspect()), (0, false));
    assert!((3..=5).contains(&rig.run_until(Duration::from_millis(1900))));
    assert_eq!((rig.node.is_suspect(), rig.node.connections()), (true, 2));
}

#[test]
fn a_link_that_loses_its_seat_has_its_queue_rerouted_and_then_goes() {
    let mut rig = Rig::dialling();
    let old = rig.node.link_id(rig.node.shared);
    let effects = rig.node.seat(Lane::Shared, None, &mut rig.cx);
    assert!(matches!(effects[..], [Effect::Requeue(QueueId::Link(id))] if id == old));
    assert_eq!((rig.dials(), rig.run_until(Duration::ZERO)), (1, 0));
    assert_eq!(Vec::from_iter(rig.node.links.values().map(Link::role)), [LinkRole::Shared]);
}
