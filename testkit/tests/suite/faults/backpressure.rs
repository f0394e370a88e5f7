//! A node's queue, when it is full.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use testkit::{Action, Port, Proxy};

use super::stage::*;
use crate::slotwise::config::WhenFull;
use crate::suite::prelude::*;

const LIMIT: usize = 10_000;

/// A value of which a queue holds one, and not two.
fn bulky() -> Vec<u8> {
    vec![b'x'; LIMIT * 2 / 3]
}

fn impatient(client: &Client) -> Client {
    client.with(Options::new().when_full(WhenFull::Fail))
}

#[test]
fn a_full_queue_makes_callers_wait_or_fail_as_they_prefer() {
    behind_a_proxy(|server, proxy, config| {
        let client = connect(config.queue_bytes(LIMIT));
        proxy.hold_replies();
        thread::scope(|scope| {
            let first = scope.spawn(|| client.set("first", bulky()).done());
            wait_until("the first to be written", || in_flight(&client) == 1);

            let result = impatient(&client).set("shed", bulky()).done();
            let error = assert_fails(result, ErrorKind::QueueFull, Outcome::NotExecuted);
            assert!(error.to_string().contains("queue_bytes"), "{error}");
            let result = hasty(&client).set("expired", bulky()).done();
            assert_fails(result, ErrorKind::Timeout, Outcome::NotExecuted);

            let second = scope.spawn(|| client.set("second", bulky()).done());
            wait_until("the second to wait", || (queued(&client), in_flight(&client)) == (1, 1));
            proxy.release_replies();
            first.join().unwrap().and(second.join().unwrap()).unwrap();
        });
        impatient(&client).set("third", bulky()).done().unwrap();
        assert_eq!((server.run("EXISTS first second third").int(), server.calls("set")), (3, 3));
    });
}

#[test]
fn a_command_or_pipeline_larger_than_the_queue_is_let_in_alone() {
    let server = Server::start();
    let client = connect(trusting(&server.url()).queue_bytes(LIMIT).when_full(WhenFull::Fail));
    client.set("large", vec![b'x'; 10 * LIMIT]).done().unwrap();
    let batch = (0..20).map(|key| cmd("SET").arg(key).arg(bulky())).collect();
    client.run(batch).done().unwrap().check().unwrap();
    assert_eq!(server.run("DBSIZE").int(), 21);
}

#[test]
fn a_frozen_node_fills_only_its_own_queue() {
    let cluster = borrow_cluster();
    let (sick, well) = (cluster.node(1), cluster.node(2));
    let (stuck, free) = (cluster.key_on(&sick, &unique()), cluster.key_on(&well, &unique()));
    let client = connect(trusting(&cluster.url()).queue_bytes(LIMIT).when_full(WhenFull::Fail));
    client.set(&stuck, 0).done().unwrap();
    sick.freeze();
    thread::scope(|scope| {
        let waiting = scope.spawn(|| client.set(&stuck, bulky()).done());
        wait_until("the queue to fill", || in_flight(&client) == 1);
        let mut batch = Pipeline::new();
        let (shed, served) = (batch.set(&stuck, bulky()), batch.set(&free, bulky()));
        let replies = client.run(batch).done();
        sick.thaw();

        let mut replies = replies.unwrap();
        assert_fails(replies.take(shed), ErrorKind::QueueFull, Outcome::NotExecuted);
        replies.take(served).and(waiting.join().unwrap()).unwrap();
    });
}

#[test]
fn calls_that_expired_waiting_for_the_first_connection_give_their_room_back() {
    let (server, nowhere) = (Server::start(), Port::reserve());
    let proxy = Proxy::start(nowhere.addr());
    let client = connect(trusting(&proxy.url()).lazy(true).queue_bytes(LIMIT));
    let probe = |size| hasty(&impatient(&client)).set("probe", vec![0; size]).done().unwrap_err();
    thread::scope(|scope| {
        let patient = scope.spawn(|| client.incr("n").done());
        wait_until("the patient call to wait", || probe(LIMIT).kind() == ErrorKind::QueueFull);
        let kinds = [(); 2].map(|()| probe(bulky().len()).kind());
        proxy.retarget(server.addr());
        assert_eq!(kinds, [ErrorKind::Timeout; 2]);
        assert_eq!(patient.join().unwrap().unwrap(), 1);
    });
}

#[test]
fn commands_that_a_node_refuses_for_now_still_take_up_its_room() {
    let up = Arc::new(AtomicBool::new(false));
    let is_up = up.clone();
    let node = node_answering(move |_| match is_up.load(Ordering::Relaxed) {
        true => Action::bulk("value"),
        false => Action::error("CLUSTERDOWN not yet"),
    });
    let client = connect(trusting(&node.url()).queue_bytes(LIMIT));
    thread::scope(|scope| {
        let refused = scope.spawn(|| client.get::<Bytes>(bulky()).done());
        wait_until("its pauses to be long", || node.calls("GET") > 6);
        // It is in flight for an instant in each tenth of a second, which cannot explain a run.
        let probe = || hasty(&impatient(&client)).get::<Bytes>(bulky()).done().unwrap_err().kind();
        wait_until("a run to be turned away", || {
            (0..20).all(|_| in_flight(&client) == 0 && probe() == ErrorKind::QueueFull)
        });
        up.store(true, Ordering::Relaxed);
        refused.join().unwrap().unwrap();
    });
}
