//! Choosing among several seeds that are single servers, when the one in use cannot take writes.

use alloc::vec::Vec;

use crate::Address;
use crate::engine::context::Context;
use crate::engine::dispatch::Dispatcher;
use crate::topology::{Shard, Topology};

/// What the seeds have said of themselves in one round.
#[derive(Debug, Default)]
pub(super) struct Roles {
    /// The server in use has said that it is a replica.
    pub(super) on_replica: bool,
    /// Another seed that has said that it is a primary.
    candidate: Option<Address>,
}

impl Roles {
    /// Takes a seed's word. Returns whether the client is now known to be on a primary.
    pub(super) fn handle_role(
        &mut self,
        (seed, is_primary): (Address, bool),
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) -> bool {
        let Some(Topology::Single(in_use)) = &dispatcher.router.topology else { return false };
        match (seed == *in_use.primary(), is_primary) {
            (true, true) => return true,
            (true, false) => self.on_replica = true,
            (false, true) => self.candidate = Some(seed),
            (false, false) => {}
        }
        let is_unfit = self.on_replica || dispatcher.ledger.network.is_suspect(in_use.primary());
        let Some(primary) = self.candidate.take_if(|_| is_unfit) else { return false };
        self.on_replica = false;
        dispatcher.follow(&Shard::new(primary, Vec::new()), cx);
        true
    }
}
