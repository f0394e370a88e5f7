//! Exclusive connections.

use std::{fmt, sync::Arc};

use super::call::{Call, Caller, TransientError};
use super::engines::Handle;
use crate::command::{Convert, Dispatch};
use crate::engine::{LeaseId, Work};
use crate::{Address, Command, Error, FromValue, Pipeline, Replies, Transaction};

/// A connection of one's own, from a node's pool. It goes back when the last clone is dropped.
///
/// It takes typed commands, and those that change a connection's state, such as `WATCH` and
/// `SELECT`. Since that state is the point, nothing on a lease is retried or redirected: when its
/// connection is lost, or a call on it is dropped or times out in flight, every later call fails. A
/// connection whose state was changed is closed instead of being reused.
#[derive(Clone)]
pub struct Lease(Arc<Inner>);

struct Inner {
    handle: Handle,
    id: LeaseId,
    node: Address,
    transient: TransientError,
}

impl Lease {
    /// Leases the connection that answers `opener`, even with an error.
    pub(super) async fn open(handle: Handle, opener: Command) -> Result<Self, Error> {
        let completion = handle.caller().submit(Work::opening_lease(opener)).await;
        match completion.lease().zip(completion.lease_node().cloned()) {
            Some((id, node)) => Ok(Self::new(handle, id, node)),
            None => Err(completion.into_value().err().unwrap_or_else(Error::closed)),
        }
    }

    pub(super) fn new(handle: Handle, id: LeaseId, node: Address) -> Self {
        Self(Arc::new(Inner { handle, id, node, transient: TransientError::default() }))
    }

    pub(super) fn take_transient(&self) -> Option<Error> {
        self.0.transient.take()
    }

    fn caller(&self) -> Caller<'_> {
        self.0.handle.caller()
    }

    fn send<T>(&self, command: Command, convert: Convert<T>) -> Call<'_, T> {
        self.caller()
            .call(Work::from(command).on_lease(self.0.id), convert)
            .noting(&self.0.transient)
    }

    /// The node that it is connected to.
    pub fn node(&self) -> &Address {
        &self.0.node
    }

    /// Sends any command, and reads its reply as a `T`.
    pub fn call<T: FromValue>(&self, command: Command) -> Call<'_, T> {
        self.send(command, T::from_value)
    }

    /// Sends a pipeline down this connection.
    ///
    /// # Errors
    ///
    /// Only if none of it was sent. Each command has its own result.
    pub async fn run(&self, pipeline: Pipeline) -> Result<Replies, Error> {
        self.batch(pipeline.into()).await
    }

    /// Runs a transaction on this connection.
    ///
    /// # Errors
    ///
    /// As for [`Client::exec`](super::Client::exec), and [`Conflict`](crate::ErrorKind::Conflict) if a key that was
    /// watched on this lease has changed.
    pub async fn exec(&self, transaction: Transaction) -> Result<Replies, Error> {
        self.batch(transaction.into()).await
    }

    async fn batch(&self, work: Work) -> Result<Replies, Error> {
        let completion = self.caller().submit(work.on_lease(self.0.id)).await;
        self.0.transient.note(&completion);
        completion.into_replies()
    }
}

crate::pair_methods!([] Lease, &Self);

impl<'a> Dispatch for &'a Lease {
    type Output<T> = Call<'a, T>;

    fn dispatch<T>(self, command: Command, convert: Convert<T>) -> Call<'a, T> {
        self.send(command, convert).typed_on_lease()
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.handle.shared().update(|state, now| state.engine.release(now, self.id));
    }
}

impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lease").field("node", &self.0.node).finish_non_exhaustive()
    }
}
