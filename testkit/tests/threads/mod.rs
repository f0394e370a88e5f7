//! What only the blocking client has to get right: who attends to the sockets, and when.

use std::thread;
use std::time::{Duration, Instant};

use testkit::Proxy;

use crate::suite::prelude::*;

/// Enough calls in a row that the thread comes to wait in its reads.
fn settle_in(client: &Client) {
    for _ in 0..200 {
        client.get::<i64>("idle").unwrap();
    }
}

#[test]
fn polling_without_waiting_still_hears_messages() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    let mut subscription = client.subscribe("news").unwrap();
    server.run("PUBLISH news hello");
    let since = Instant::now();
    while subscription.next_within(Duration::ZERO).is_none() {
        assert!(since.elapsed() < PATIENCE / 4, "nobody read the socket");
    }
}

#[test]
fn a_lone_caller_whose_reply_is_late_holds_up_no_other() {
    let server = Server::start();
    // A connection that is ready, so that the pop is the first write after the run.
    let client = connect(patient(&server.url()).pool(config::Pool::new().check_after(PATIENCE)));
    drop(client.lease().unwrap());
    thread::scope(|scope| {
        let popper = scope.spawn(|| {
            settle_in(&client);
            client.call::<(String, String)>(cmd("BLPOP").arg("jobs").arg(0))
        });
        wait_until("it blocks", || server.info_field("blocked_clients").as_deref() == Some("1"));
        client.rpush("jobs", "one").unwrap();
        assert_eq!(popper.join().unwrap().unwrap().1, "one");
    });
}

#[test]
fn a_lone_caller_keeps_its_deadline_and_notices_a_closed_connection() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let client = connect(patient(&proxy.url()));
    settle_in(&client);
    proxy.hold_replies();
    let hasty = client.with(Options::new().timeout(Duration::from_millis(200)));
    assert_eq!(hasty.get::<i64>("idle").unwrap_err().kind(), ErrorKind::Timeout);
    proxy.release_replies();

    let client = connect(patient(&server.url()));
    for count in 1..=20 {
        settle_in(&client);
        server.kill_clients();
        assert_eq!(client.incr("count").unwrap(), count);
    }
}

#[test]
fn a_lone_caller_in_a_loop_still_hears_its_other_connections() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    let mut subscription = client.subscribe("news").unwrap();
    settle_in(&client);
    server.run("PUBLISH news hello");
    let since = Instant::now();
    while subscription.next_within(Duration::ZERO).is_none() {
        assert!(since.elapsed() < PATIENCE / 4, "nobody read the socket");
        settle_in(&client);
    }
}
