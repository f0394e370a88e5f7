//! What the fault tests set up, and how they look at a client.

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use testkit::{Action, Proxy, Request, ScriptedServer};

use crate::slotwise::stats::NodeStats;
use crate::suite::prelude::*;

/// A timeout that a test means to run into.
pub(super) const BRIEF: Duration = Duration::from_millis(200);

/// Settings under which a starved server is never taken for a dead one.
pub(super) fn trusting(url: &str) -> Config {
    patient(url).silence_timeout(PATIENCE)
}

/// The same client, with a deadline of [`BRIEF`].
pub(super) fn hasty(client: &Client) -> Client {
    client.with(Options::new().timeout(BRIEF))
}

/// Runs `test` under each protocol, with a new server behind a proxy, and settings to reach it.
pub(super) fn behind_a_proxy(test: impl Fn(&Server, &Proxy, Config)) {
    for protocol in PROTOCOLS {
        println!("under {protocol:?}");
        let server = Server::start();
        let proxy = Proxy::start(server.addr());
        test(&server, &proxy, trusting(&proxy.url()).protocol(protocol));
    }
}

/// Three primaries for one test at a time, which may move their slots. Statistics start at zero.
pub(super) fn borrow_cluster() -> MutexGuard<'static, Cluster> {
    static CLUSTER: LazyLock<Mutex<Cluster>> =
        LazyLock::new(|| Mutex::new(Cluster::builder(3, 0).node_timeout(PATIENCE).start()));
    let cluster = CLUSTER.lock().unwrap_or_else(PoisonError::into_inner);
    cluster.reset_stats();
    cluster
}

/// A primary that does not own `key`.
pub(super) fn other_than_owner(cluster: &Cluster, key: &str) -> Server {
    let owner = cluster.owner(key);
    cluster.primaries().into_iter().find(|node| *node != owner).unwrap()
}

/// A cluster node that claims every slot, and answers `GET` as told.
pub(super) fn node_answering(
    get: impl Fn(&Request) -> Action + Send + Sync + 'static,
) -> ScriptedServer {
    ScriptedServer::start(move |it| if it.is("GET") { get(it) } else { it.as_cluster_node() })
}

/// What the client says of one node, if it knows it.
pub(super) fn view_of(client: &Client, node: impl Into<Address>) -> Option<NodeStats> {
    let address = node.into();
    client.stats().nodes.into_iter().find(|it| it.address == address)
}

pub(super) fn queued(client: &Client) -> usize {
    client.stats().nodes.iter().map(|node| node.queued).sum()
}

pub(super) fn in_flight(client: &Client) -> usize {
    client.stats().nodes.iter().map(|node| node.in_flight).sum()
}

/// Waits until the client has found that it cannot reach `node`.
pub(super) fn wait_for_suspicion(client: &Client, node: impl Into<Address>) {
    let node = node.into();
    wait_until("suspicion", || view_of(client, node.clone()).is_some_and(|it| it.suspect));
}

/// Repeats a hasty call until it times out after being written, which on a starved machine the
/// first may not.
pub(super) fn time_out_in_flight<T>(mut call: impl FnMut() -> Result<T>) -> Error {
    wait_for("a call to be written in time", || {
        let Err(error) = call() else { panic!("the call was answered") };
        assert_eq!(error.kind(), ErrorKind::Timeout, "{error}");
        (error.outcome() == Outcome::Unknown).then_some(error)
    })
}

#[track_caller]
pub(super) fn assert_fails<T>(result: Result<T>, kind: ErrorKind, outcome: Outcome) -> Error {
    let Err(error) = result else { panic!("it succeeded, where {kind:?} was expected") };
    assert_eq!((error.kind(), error.outcome()), (kind, outcome), "{error}");
    error
}
