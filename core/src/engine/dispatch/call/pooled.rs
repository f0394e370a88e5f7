//! The links that a call has borrowed from pools, and the lease that one of them may become.

use alloc::vec::Vec;
use core::mem;

use super::Call;
use crate::Address;
use crate::engine::ids::{LeaseId, LinkId, NodeId};

impl Call {
    pub(in crate::engine::dispatch) fn borrowed_from(&self, node: NodeId) -> Option<LinkId> {
        self.extra.as_ref()?.borrowed.iter().copied().find(|link| link.node == node)
    }

    pub(in crate::engine::dispatch) fn handle_borrowed(&mut self, link: LinkId) {
        self.extra().borrowed.push(link);
    }

    pub(in crate::engine::dispatch) fn handle_returned(&mut self, link: LinkId) {
        self.extra().borrowed.retain(|&other| other != link);
    }

    /// Notes that a borrowed link has lost its connection.
    pub(in crate::engine::dispatch) fn handle_reconnect(&mut self) {
        self.extra().reconnected |= self.written;
    }

    /// Notes that a borrowed link has become the caller's lease.
    pub(in crate::engine::dispatch) fn handle_leased(&mut self, lease: LeaseId, node: Address) {
        self.handle_returned(lease.link);
        self.extra().lease = Some((lease, node));
    }

    pub(in crate::engine::dispatch) fn lease(&self) -> Option<LeaseId> {
        Some(self.extra.as_ref()?.lease.as_ref()?.0)
    }

    pub(in crate::engine::dispatch) fn take_borrowed(&mut self) -> Vec<LinkId> {
        self.extra.as_mut().map(|extra| mem::take(&mut extra.borrowed)).unwrap_or_default()
    }
}
