//! What the engine asks of its driver.

use alloc::string::String;

use super::network::LinkId;
use super::slab::Id;
use super::{Event, SubscriptionId};
use crate::Address;

/// Names one socket, from its [`Action::Dial`] to its end. It is never used for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    pub(super) link: LinkId,
    pub(super) serial: u32,
}

impl ConnectionId {
    pub(super) fn stamp(self) -> (u64, u32) {
        (self.link.key().bits(), self.serial)
    }
}

/// Work for the driver, from [`Engine::poll_action`](super::Engine::poll_action).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Action {
    /// Open a connection, then call `handle_connected` or `handle_closed`.
    Dial(ConnectionId, Dial),
    /// Call `poll_transmit`, and write what it gives, until it returns `false`.
    Write(ConnectionId),
    /// Drop the socket or the dial, with whatever is unwritten. Nothing need be reported.
    Close(ConnectionId),
    /// Get credentials, then call `handle_credentials`. This replaces any earlier ask. It comes only
    /// if the settings have a provider, which the engine itself never calls.
    FetchCredentials,
    /// `poll_message` has something for this subscription, which had nothing before.
    Deliver(SubscriptionId),
    /// Something happened that an operator may want to know. Only after `report_events`.
    Report(Event),
    /// The engine has closed, and has nothing more to ask.
    Stop,
}

/// A request to open a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dial {
    /// The node's address, as configured or announced.
    pub address: Address,
    /// The host name that the node announces besides, which its certificate is likely to hold.
    pub hostname: Option<String>,
    /// Whether the connection must be encrypted. A driver without TLS has to fail the dial.
    pub tls: bool,
    /// Whether the node is a sentinel, which has TLS settings of its own.
    pub sentinel: bool,
    /// How many connections to it have failed in a row. If its name has several addresses, start
    /// that far along the list, so that one which accepts and never answers is passed over.
    pub failures: u32,
}
