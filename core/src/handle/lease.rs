//! Exclusive connections, and check-and-set on top of them.

use std::{fmt, sync::Arc, time::Duration};

use super::Call;
use super::shared::Handle;
use crate::command::{Convert, Dispatch};
use crate::engine::{LeaseId, Work};
use crate::time::doubled;
use crate::{Address, Command, Error, ErrorKind, FromValue, Pipeline, Replies, Transaction, Value};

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
}

impl Lease {
    /// Leases the connection that answers `opener`, and returns that answer too.
    pub(super) async fn open(
        handle: Handle,
        opener: Command,
    ) -> Result<(Self, Result<Value, Error>), Error> {
        let mut witness = None;
        let completion =
            handle.caller().submit(Work::opening_lease(opener)).witnessed(&mut witness).await;
        match (completion.lease().zip(witness), completion.into_value()) {
            (Some((id, by)), answer) => {
                Ok((Self(Arc::new(Inner { handle, id, node: by.address })), answer))
            }
            (None, answer) => Err(answer.err().unwrap_or_else(Error::closed)),
        }
    }

    /// The node that it is connected to.
    pub fn node(&self) -> &Address {
        &self.0.node
    }

    /// Sends any command, and reads its reply as a `T`.
    pub fn call<T: FromValue>(&self, command: Command) -> Call<'_, T> {
        self.dispatch(command, T::from_value)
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
    /// As for [`Client::exec`](super::Client::exec), and [`ErrorKind::Conflict`] if a key that was
    /// watched on this lease has changed.
    pub async fn exec(&self, transaction: Transaction) -> Result<Replies, Error> {
        self.batch(transaction.into()).await
    }

    async fn batch(&self, work: Work) -> Result<Replies, Error> {
        self.0.handle.caller().submit(work.on_lease(self.0.id)).await.into_replies()
    }
}

impl<'a> Dispatch for &'a Lease {
    type Output<T> = Call<'a, T>;

    fn dispatch<T>(self, command: Command, convert: Convert<T>) -> Call<'a, T> {
        self.0.handle.caller().call(Work::from(command).on_lease(self.0.id), convert)
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.handle.hub().update(|state, now| state.engine.release(now, self.id));
    }
}

impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lease").field("node", &self.0.node).finish_non_exhaustive()
    }
}

/// Runs `watch`, then `prepare`, then the transaction that it returns, until one commits.
pub(super) async fn check_and_set<T, F>(
    handle: Handle,
    watch: Command,
    mut prepare: impl FnMut(Lease) -> F,
) -> Result<(Replies, T), Error>
where
    F: Future<Output = Result<(Transaction, T), Error>>,
{
    /// Rivals that retry at once only collide again. These spread even a crowd of them.
    const FIRST_PAUSE: Duration = Duration::from_millis(1);
    const MAX_PAUSE: Duration = Duration::from_millis(32);

    let deadline = handle.hub().now() + handle.timeout();
    let mut round = 0;
    loop {
        let (lease, watched) = Lease::open(handle.clone(), watch.clone()).await?;
        watched?;
        let attempt = async {
            let (transaction, outcome) = prepare(lease.clone()).await?;
            Ok::<_, Error>((lease.exec(transaction).await?, outcome))
        };
        let result = attempt.await;
        // Left watching, the connection would be closed, and each try would dial a new one.
        if result.as_ref().is_err_and(|error| error.code().is_some()) {
            let _ = lease.call::<()>(crate::cmd("UNWATCH")).await;
        }
        let error = match result {
            Err(error) if error.kind() == ErrorKind::Conflict || error.is_transient() => error,
            result => return result,
        };
        drop(lease);
        if deadline <= handle.hub().now() {
            return Err(error.context(format!("gave up after {} tries", round + 1)));
        }
        handle.pause(doubled(FIRST_PAUSE, round, MAX_PAUSE)).await;
        round += 1;
    }
}
