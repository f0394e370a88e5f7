//! `WAIT`, which speaks only for the connection that it is sent on.

use super::prelude::*;

fn primary_and_replica() -> (Server, Server) {
    let primary = Server::start();
    let replica = Server::builder().replica_of(&primary).start();
    replica.wait_for_sync(&primary);
    (primary, replica)
}

fn write_and_wait(client: &Client, keys: &[&str], replicas: u32, wait: Wait) -> Result<u32> {
    let mut batch: Pipeline = keys.iter().map(|key| cmd("INCR").arg(key)).collect();
    let copies = batch.wait(replicas, wait);
    client.run(batch).done()?.take(copies)
}

#[test]
fn wait_runs_on_the_connection_that_wrote() {
    let (primary, replica) = primary_and_replica();
    let client = connect(patient(&primary.url()));
    let lease = client.lease().done().unwrap();
    assert_eq!(write_and_wait(&client, &["n"], 1, Wait::Forever).unwrap(), 1);

    // On any other connection there would be nothing to wait for, and the answer would be 1.
    replica.freeze();
    assert_eq!(write_and_wait(&client, &["n"], 1, BRIEF.into()).unwrap(), 0);
    client.incr("n").done().unwrap();
    assert_eq!(client.wait(1, BRIEF).done().unwrap(), 0);
    lease.incr("n").done().unwrap();
    assert_eq!(lease.wait(1, BRIEF).done().unwrap(), 0);

    replica.thaw();
    assert_eq!(lease.wait(1, Wait::Forever).done().unwrap(), 1);
}

#[test]
fn a_pipeline_that_waits_holds_up_no_one() {
    let (primary, replica) = primary_and_replica();
    let client = connect(patient(&primary.url()));
    replica.freeze();
    thread::scope(|scope| {
        let copies = scope.spawn(|| write_and_wait(&client, &["n"], 1, Wait::Forever));
        wait_for_blocked(&primary, 1);
        assert_eq!(client.get::<i32>("n").done().unwrap(), Some(1));
        replica.thaw();
        assert_eq!(copies.join().unwrap().unwrap(), 1);
    });
}

#[test]
fn a_lone_wait_without_a_limit_is_refused() {
    everywhere(|client, _| {
        let error = client.wait(1, Wait::Forever).done().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidCommand);
        assert!(error.to_string().contains("pipeline"), "{error}");
    });
}

#[test]
fn wait_vouches_for_nothing_once_the_connection_that_wrote_is_gone() {
    let (primary, replica) = primary_and_replica();
    let client = connect(patient(&primary.url()));
    replica.freeze();
    thread::scope(|scope| {
        let copies = scope.spawn(|| write_and_wait(&client, &["n"], 1, Wait::Forever));
        wait_for_blocked(&primary, 1);
        primary.kill_clients();
        assert_eq!(failure(copies.join().unwrap()).0, ErrorKind::ConnectionLost);
    });
}

#[test]
fn wait_goes_to_each_primary_that_was_written_to_wherever_the_slots_are_now() {
    let cluster = Cluster::builder(3, 1).node_timeout(PATIENCE).start();
    let client = connect(patient(&cluster.url()));
    let keys = [0, 1, 2].map(|index| cluster.key_on(&cluster.node(index), "k"));
    let [a, b, c] = keys.each_ref().map(String::as_str);
    assert_eq!(write_and_wait(&client, &[a, b, c], 1, Wait::Forever).unwrap(), 1);

    cluster.reset_stats();
    assert_eq!(write_and_wait(&client, &[a, b], 1, Wait::Forever).unwrap(), 1);
    assert_eq!([0, 1, 2].map(|index| cluster.node(index).calls("wait")), [1, 1, 0]);

    cluster.move_slot(slot_of(a), &cluster.node(2));
    cluster.replica_of(&cluster.node(2)).freeze();
    assert_eq!(write_and_wait(&client, &[a], 1, BRIEF.into()).unwrap(), 0);
    assert_eq!(write_and_wait(&client, &[b, c], 1, BRIEF.into()).unwrap(), 0);
    assert_eq!(client.get::<i32>(a).done().unwrap(), Some(3));
}

#[test]
fn a_connection_that_was_lost_before_anything_was_written_does_not_void_the_answer() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let pool = config::Pool::new().check_after(Duration::ZERO);
    let client = connect(patient(&proxy.url()).pool(pool));
    drop(client.lease().done().unwrap());
    proxy.cut_before_request("PING");

    let mut batch = Pipeline::new();
    batch.set("key", 1);
    let copies = batch.wait(0, BRIEF);
    assert_eq!(client.run(batch).done().unwrap().take(copies).unwrap(), 0);
    assert_eq!(proxy.accepted(), 3);
}
