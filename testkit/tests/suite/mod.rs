//! The one suite, which is compiled once for each runtime.
//!
//! Tests are plain functions, and use threads for concurrency. `.done()` stands where async code
//! has `.await`, and does nothing for the blocking client.

/// Asserts what a call gives.
macro_rules! gives {
    ($call:expr, $expected:expr) => {
        assert_eq!($call.done().unwrap(), $expected)
    };
}

/// Asserts that a call fails with this kind of error, and these words in its message.
macro_rules! fails {
    ($call:expr, $kind:ident, $words:expr) => {{
        let error = $call.done().unwrap_err();
        assert!(
            error.kind() == ErrorKind::$kind && error.to_string().contains($words),
            "{error:?}"
        );
    }};
}

mod basics;
mod commands;
mod deployments;
mod faults;
mod features;
mod modules;

/// What every test file imports.
pub(crate) mod prelude {
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicUsize, Ordering};

    pub(crate) use testkit::{Cluster, PATIENCE, Server, wait_for, wait_until};

    pub(crate) use crate::runtime::{Done, next_event, next_message, try_watch, watch};
    pub(crate) use crate::slotwise::config::Protocol;
    pub(crate) use crate::slotwise::*;

    pub(crate) const PROTOCOLS: [Protocol; 2] = [Protocol::Resp2, Protocol::Resp3];

    /// Default settings, but with timeouts that a starved test machine will not run into.
    pub(crate) fn patient(url: &str) -> Config {
        Config::from_url(url).unwrap().connect_timeout(PATIENCE / 4).request_timeout(PATIENCE / 2)
    }

    #[track_caller]
    pub(crate) fn connect(config: Config) -> Client {
        Client::connect(config).done().unwrap()
    }

    #[track_caller]
    pub(crate) fn wait_for_blocked(server: &Server, count: usize) {
        wait_until(&format!("{count} clients are blocked"), || {
            server.info_field("blocked_clients") == Some(count.to_string())
        });
    }

    /// Three primaries with a replica each, for tests that leave it as they found it.
    pub(crate) fn shared_cluster() -> &'static Cluster {
        static CLUSTER: LazyLock<Cluster> =
            LazyLock::new(|| Cluster::builder(3, 1).node_timeout(PATIENCE).start());
        &CLUSTER
    }

    /// Runs `test` on a single server and on the shared cluster, under each protocol. It is given a
    /// prefix for its keys that no other run has.
    pub(crate) fn everywhere(test: impl Fn(&Client, &str)) {
        let server = Server::start();
        for url in [server.url(), shared_cluster().url()] {
            for protocol in PROTOCOLS {
                println!("on {url} under {protocol:?}");
                test(&connect(patient(&url).protocol(protocol)), &unique());
            }
        }
    }

    /// A word that no other caller gets.
    pub(crate) fn unique() -> String {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        format!("t{}:", NEXT.fetch_add(1, Ordering::Relaxed))
    }

    pub(crate) fn address_of(server: &Server) -> Address {
        server.addr().into()
    }
}
