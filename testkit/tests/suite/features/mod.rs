//! What an application does with a client, one file for each capability.

mod blocking;
mod cache;
mod engines;
mod fan_out;
mod leases;
mod loading;
mod mock;
mod observability;
mod options;
mod pipelines;
mod pubsub;
mod routing;
mod scanning;
mod scripts;
mod spans;
mod splitting;
mod transactions;
mod waiting;

/// What every file here imports.
mod prelude {
    use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
    pub(super) use std::{thread, time::Duration};

    pub(super) use testkit::{Proxy, slot_of};

    pub(super) use super::super::prelude::*;
    pub(super) use crate::slotwise::command::Wait;

    /// A time for things that are meant to run out.
    pub(super) const BRIEF: Duration = Duration::from_millis(100);

    /// Three empty primaries that one test at a time may count on, flush and reshard.
    pub(super) fn private_cluster() -> MutexGuard<'static, Cluster> {
        static CLUSTER: LazyLock<Mutex<Cluster>> =
            LazyLock::new(|| Mutex::new(Cluster::builder(3, 0).node_timeout(PATIENCE).start()));
        let cluster = CLUSTER.lock().unwrap_or_else(PoisonError::into_inner);
        cluster.run_everywhere("FLUSHALL");
        cluster.reset_stats();
        cluster
    }

    /// A primary that does not own `key`.
    pub(super) fn stranger_to(cluster: &Cluster, key: &str) -> Server {
        let owner = cluster.owner(key);
        cluster.primaries().into_iter().find(|node| *node != owner).unwrap()
    }

    /// Like [`everywhere`], with other settings.
    pub(super) fn everywhere_with(adjust: impl Fn(Config) -> Config, test: impl Fn(&Client, &str)) {
        let server = Server::start();
        for url in [server.url(), shared_cluster().url()] {
            for protocol in PROTOCOLS {
                println!("on {url} under {protocol:?}");
                test(&connect(adjust(patient(&url).protocol(protocol))), &unique());
            }
        }
    }

    /// How many pooled connections the client has in use.
    pub(super) fn leased(client: &Client) -> usize {
        client.stats().nodes.iter().map(|node| node.leased).sum()
    }

    /// How many of the client's requests are not yet written.
    pub(super) fn queued(client: &Client) -> usize {
        client.stats().nodes.iter().map(|node| node.queued).sum()
    }

    /// The kind and the outcome of a call that must have failed.
    #[track_caller]
    pub(super) fn failure<T: std::fmt::Debug>(result: Result<T>) -> (ErrorKind, Outcome) {
        let error = result.unwrap_err();
        println!("failed, as it should: {error}");
        (error.kind(), error.outcome())
    }

    /// A command from a line of words.
    pub(super) fn line(words: &str) -> Command {
        let words: Vec<_> = words.split(' ').collect();
        cmd(words[0]).args(&words[1..])
    }
}
