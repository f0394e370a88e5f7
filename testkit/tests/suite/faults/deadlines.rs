//! Calls that time out: nobody else gets their replies, and nothing is written late.

use std::thread;
use std::time::Instant;

use testkit::{Action, Proxy};

use super::stage::*;
use crate::suite::prelude::*;

#[test]
fn a_reply_that_comes_too_late_goes_to_nobody_even_if_cut_in_mid_frame() {
    behind_a_proxy(|server, proxy, config| {
        server.run("MSET first 0123456789 second 2");
        let client = connect(config);
        // Nothing, part of the header, part of the body, and all but the last byte.
        for bytes in [0, 2, 8, 16] {
            proxy.hold_replies_after(bytes);
            time_out_in_flight(|| hasty(&client).get::<String>("first").done());
            thread::scope(|scope| {
                let next = scope.spawn(|| client.get::<String>("second").done());
                wait_until("the next call to be written", || in_flight(&client) == 2);
                proxy.release_replies();
                assert_eq!(next.join().unwrap().unwrap().unwrap(), "2");
            });
        }
        assert_eq!(proxy.accepted(), 1);
    });
}

#[test]
fn a_write_that_expired_while_the_server_was_down_never_runs() {
    for protocol in PROTOCOLS {
        let server = Server::start();
        let client = connect(trusting(&server.url()).protocol(protocol));
        server.kill();
        wait_for_suspicion(&client, server.addr());

        let result = hasty(&client).set("k", "late").done();
        let error = assert_fails(result, ErrorKind::Timeout, Outcome::NotExecuted);
        assert!(error.to_string().contains("waiting for a connection"), "{error}");
        let batch = Pipeline::from_iter([cmd("SET").args(["k", "late"]), cmd("INCR").arg("n")]);
        assert_fails(hasty(&client).run(batch).done(), ErrorKind::Timeout, Outcome::NotExecuted);

        server.restart();
        client.ping().done().unwrap();
        assert_eq!(server.run("DBSIZE").int(), 0);
    }
}

#[test]
fn a_write_that_expired_behind_a_full_socket_never_runs() {
    let server = Server::start();
    let client = connect(trusting(&server.url()));
    server.freeze();
    thread::scope(|scope| {
        let upload = scope.spawn(|| client.set("large", Bytes::from(vec![0; 48 << 20])).done());
        wait_until("the upload to begin", || in_flight(&client) == 1);
        let result = hasty(&client).set("k", "late").done();
        assert_fails(result, ErrorKind::Timeout, Outcome::NotExecuted);
        server.thaw();
        upload.join().unwrap().unwrap();
    });
    assert_eq!(client.get::<String>("k").done().unwrap(), None);
}

#[test]
fn a_write_that_expired_during_a_handshake_never_runs() {
    behind_a_proxy(|server, proxy, config| {
        proxy.hold_replies();
        let client = connect(config.lazy(true));
        assert_fails(hasty(&client).incr("n").done(), ErrorKind::Timeout, Outcome::NotExecuted);
        proxy.release_replies();
        client.ping().done().unwrap();
        assert_eq!(server.calls("incr"), 0);
    });
}

#[test]
fn one_deadline_covers_every_retry_and_the_error_says_what_held_the_call_up() {
    for refusal in ["TRYAGAIN later", "CLUSTERDOWN The cluster is down", "LOADING data"] {
        let node = node_answering(move |_| Action::error(refusal));
        let client = connect(trusting(&node.url()).max_attempts(2));
        // A deadline that passes just as a try is in flight cannot say that it was refused.
        let error = wait_for("a deadline to pass between tries", || {
            let start = Instant::now();
            let error = hasty(&client).get::<String>("k").done().unwrap_err();
            assert!(error.kind() == ErrorKind::Timeout && start.elapsed() >= BRIEF, "{error}");
            error.code().is_some().then_some(error)
        });
        assert!(error.to_string().contains(refusal), "{error}");
        assert_eq!(error.outcome(), Outcome::NotExecuted);
    }
}

#[test]
fn a_blocking_command_has_its_block_time_on_top_of_the_deadline() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let client = connect(patient(&proxy.url()).silence_timeout(10 * BRIEF));
    thread::scope(|scope| {
        let blpop = cmd("BLPOP").arg("jobs").arg(PATIENCE.as_secs());
        let popped = scope.spawn(|| hasty(&client).call::<Vec<String>>(blpop).done());
        wait_until("BLPOP to block", || server.info_field("blocked_clients").unwrap() == "1");
        // A shorter block is the clock: it outlasts both the deadline and the silence timeout.
        let clock = cmd("BLPOP").arg("nothing").arg(12.0 * BRIEF.as_secs_f64());
        client.call::<()>(clock).done().unwrap();
        server.run("RPUSH jobs job");
        assert_eq!(popped.join().unwrap().unwrap(), ["jobs", "job"]);
    });
    assert_eq!(proxy.open(), proxy.accepted());
}
