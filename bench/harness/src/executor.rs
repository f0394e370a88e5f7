//! Runs the same calling code on any runtime.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use tokio::runtime::{Builder, Handle};

/// Where callers run.
#[derive(Clone)]
pub enum Executor {
    Tokio(Handle),
    AsyncStd,
    /// A thread for each caller, whose futures block instead of pending.
    Threads,
}

impl Executor {
    /// Tokio's current-thread runtime on a thread of its own, or with more cores the
    /// multi-threaded one. It lasts as long as the process.
    pub fn tokio(cores: usize) -> Result<Self> {
        let mut builder = match cores {
            1 => Builder::new_current_thread(),
            _ => Builder::new_multi_thread(),
        };
        let runtime = builder.worker_threads(cores).enable_all().build()?;
        let handle = runtime.handle().clone();
        thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
        Ok(Self::Tokio(handle))
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        match self {
            Self::Tokio(handle) => drop(handle.spawn(task)),
            Self::AsyncStd => drop(async_std::task::spawn(task)),
            Self::Threads => drop(thread::spawn(|| run_blocking(task))),
        }
    }

    pub fn block_on<T>(&self, task: impl Future<Output = T>) -> T {
        match self {
            Self::Tokio(handle) => handle.block_on(task),
            Self::AsyncStd => async_std::task::block_on(task),
            Self::Threads => run_blocking(task),
        }
    }

    pub async fn sleep(&self, duration: Duration) {
        match self {
            Self::Tokio(_) => tokio::time::sleep(duration).await,
            Self::AsyncStd => async_std::task::sleep(duration).await,
            Self::Threads => thread::sleep(duration),
        }
    }
}

fn run_blocking<T>(task: impl Future<Output = T>) -> T {
    match pin!(task).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("a blocking client's calls never pend"),
    }
}
