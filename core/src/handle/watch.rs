//! Check-and-set, on top of leases.

use std::sync::Mutex;

use super::engines::Handle;
use super::{Lease, lock};
use crate::engine::{CheckAndSet, CheckAndSetStep};
use crate::{Error, Replies, Transaction};

/// Drives `machine` to its end, with `prepare` making each transaction.
pub(super) async fn check_and_set<T, F>(
    handle: Handle,
    mut machine: CheckAndSet,
    mut prepare: impl FnMut(Lease) -> F,
) -> Result<(Replies, T), Error>
where
    F: Future<Output = Result<(Transaction, T), Error>>,
{
    // A `Lease` releases itself, when this future is dropped too, unless `prepare` has kept a clone.
    let (mut lease, mut output) = (None, None);
    loop {
        match machine.poll(handle.now()).expect("each step is reported before the next poll") {
            CheckAndSetStep::Submit(work, options) => {
                let completion = handle.caller_with(&options).submit(work).await;
                machine.handle_completion(handle.now(), completion);
            }
            CheckAndSetStep::Prepare(id, node) => {
                let prepared = prepare(lease.insert(Lease::new(handle.clone(), id, node)).clone());
                let transaction = prepared.await.map(|(transaction, value)| {
                    output = Some(value);
                    transaction
                });
                machine.handle_prepared(handle.now(), transaction);
            }
            CheckAndSetStep::Release(_) if lease.is_some() => lease = None,
            CheckAndSetStep::Release(id) => {
                handle.shared().update(|state, now| state.engine.release(now, id))
            }
            CheckAndSetStep::Done(replies) => {
                return Ok((replies?, output.expect("what committed was prepared")));
            }
        }
    }
}

/// The same, for a `prepare` whose errors may hide the client's. The lease keeps a copy of those.
pub(super) async fn check_and_set_with_own_error<T, E: From<Error>, F>(
    handle: Handle,
    machine: CheckAndSet,
    mut prepare: impl FnMut(Lease) -> F,
) -> Result<(Replies, T), E>
where
    F: Future<Output = Result<(Transaction, T), E>>,
{
    let last_word = Mutex::new(None);
    let keep = &last_word;
    let translate = |lease: Lease| {
        let prepared = prepare(lease.clone());
        async move {
            prepared.await.map_err(|own| {
                lease.take_transient().unwrap_or_else(|| {
                    *lock(keep) = Some(own);
                    Error::invalid("no transaction was prepared")
                })
            })
        }
    };
    let result = check_and_set(handle, machine, translate).await;
    result.map_err(|error| lock(&last_word).take().unwrap_or_else(|| error.into()))
}
