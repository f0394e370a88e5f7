//! Sending more commands than fit in memory.

use std::fmt;

use super::client::Handle;
use crate::{Command, Error, Pipeline};

/// A batch this large spends little of its time waiting for the round trip.
const BATCH_COMMANDS: usize = 8 * 1024;
const BATCH_BYTES: usize = 4 << 20;

/// Why a bulk load stopped, and how far it had come.
#[derive(Clone, Debug)]
pub struct LoadError {
    taken: u64,
    /// Never empty.
    failures: Vec<(u64, Error)>,
}

impl LoadError {
    /// How many commands were taken from the iterator. All but the failures succeeded.
    pub fn taken(&self) -> u64 {
        self.taken
    }

    /// The position in the iterator of each command that failed, with its error.
    pub fn failures(&self) -> &[(u64, Error)] {
        &self.failures
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ((position, error), count) = (&self.failures[0], self.failures.len());
        write!(
            f,
            "{count} of the first {} commands failed, first number {position}: {error}",
            self.taken
        )
    }
}

impl std::error::Error for LoadError {}

impl From<LoadError> for Error {
    /// The first failure, with the position and the count in its message.
    fn from(mut load: LoadError) -> Self {
        let (count, (position, error)) = (load.failures.len(), load.failures.swap_remove(0));
        error.context(format!(
            "number {position}, the first of {count} to fail among {} loaded",
            load.taken
        ))
    }
}

/// One batch at a time, which is what keeps commands on one key in order from batch to batch.
pub(super) async fn load(
    handle: Handle,
    mut commands: impl Iterator<Item = Command>,
) -> Result<u64, LoadError> {
    let mut taken = 0;
    loop {
        let (mut batch, mut bytes) = (Pipeline::new(), 0);
        while batch.len() < BATCH_COMMANDS
            && bytes < BATCH_BYTES
            && let Some(command) = commands.next()
        {
            bytes += command.size();
            batch.push(command);
        }
        if batch.is_empty() {
            return Ok(taken);
        }
        let positions = taken..taken + batch.len() as u64;
        taken = positions.end;
        let failures: Vec<_> = match handle.caller().submit(batch).await.into_replies() {
            Ok(replies) => positions
                .zip(replies.into_results())
                .filter_map(|(at, it)| Some((at, it.err()?)))
                .collect(),
            Err(error) => positions.map(|at| (at, error.clone())).collect(),
        };
        if !failures.is_empty() {
            return Err(LoadError { taken, failures });
        }
    }
}
