//! What is sent again, and what never is.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use testkit::{Proxy, slot_of};

use super::stage::*;
use crate::slotwise::config::Retry;
use crate::suite::prelude::*;

#[test]
fn a_write_whose_reply_is_lost_runs_once_with_outcome_unknown() {
    behind_a_proxy(|server, proxy, config| {
        let client = connect(config);
        proxy.cut_after_request("INCR");
        let result = client.incr("n").done();
        let error = assert_fails(result, ErrorKind::ConnectionLost, Outcome::Unknown);
        assert_eq!((error.command(), error.node()), (Some("INCR"), Some(&proxy.addr().into())));

        assert_eq!(client.get::<i64>("n").done().unwrap(), Some(1));
        assert_eq!((server.calls("incr"), client.stats().total.unknown_outcomes), (1, 1));
    });
}

#[test]
fn a_write_that_was_lost_on_its_way_is_in_doubt_all_the_same() {
    behind_a_proxy(|_, proxy, config| {
        let client = connect(config);
        proxy.cut_before_request("INCR");
        assert_fails(client.incr("n").done(), ErrorKind::ConnectionLost, Outcome::Unknown);
        assert_eq!(client.get::<i64>("n").done().unwrap(), None);
    });
}

#[test]
fn writes_that_look_like_reads_are_not_sent_again() {
    behind_a_proxy(|_, proxy, config| {
        let client = connect(config);
        for line in [
            "GETDEL k",
            "GETEX k PERSIST",
            "SPOP k",
            "SORT k STORE sorted",
            "XREADGROUP GROUP g c STREAMS k >",
            "BLPOP k 0.001",
            "PUBLISH news hello",
            "EVAL return(1) 0",
            "FCALL f 0",
            "FLUSHDB",
        ] {
            let words: Vec<_> = line.split(' ').collect();
            proxy.cut_after_request(words[0]);
            let result = client.call::<Value>(cmd(words[0]).args(&words[1..])).done();
            assert_fails(result, ErrorKind::ConnectionLost, Outcome::Unknown);
            client.ping().done().unwrap();
            assert_eq!(proxy.times_sent(words[0]), 1, "{line}");
        }
    });
}

#[test]
fn a_read_whose_reply_is_lost_is_sent_again() {
    behind_a_proxy(|server, proxy, config| {
        server.run("SET k v");
        let client = connect(config);
        proxy.cut_after_request("GET");
        assert_eq!(client.get::<String>("k").done().unwrap().unwrap(), "v");
        assert_eq!(server.calls("get"), 2);
    });
}

#[test]
fn at_least_once_is_chosen_for_a_command_a_call_or_a_client() {
    behind_a_proxy(|_, proxy, config| {
        let (careful, bold) = (connect(config.clone()), connect(config.retry(Retry::AtLeastOnce)));
        let with = |client: &Client, retry| client.with(Options::new().retry(retry));
        let lose_reply = |client: &Client, command| {
            proxy.cut_after_request("INCR");
            client.call::<i64>(command).done()
        };
        let incr = |key| cmd("INCR").arg(key);

        assert_eq!(lose_reply(&careful, incr("a").idempotent()).unwrap(), 2);
        assert_eq!(lose_reply(&with(&careful, Retry::AtLeastOnce), incr("b")).unwrap(), 2);
        assert_eq!(lose_reply(&bold, incr("c")).unwrap(), 2);
        for client in [careful, with(&bold, Retry::AtMostOnce)] {
            let result = lose_reply(&client, incr("d"));
            assert_fails(result, ErrorKind::ConnectionLost, Outcome::Unknown);
        }
    });
}

#[test]
fn a_write_that_could_not_be_sent_a_second_time_is_still_in_doubt() {
    behind_a_proxy(|server, proxy, config| {
        let client = connect(config.retry(Retry::AtLeastOnce));
        proxy.refuse();
        proxy.cut_after_request("INCR");
        time_out_in_flight(|| hasty(&client).incr("n").done());
        wait_until("the first try to run", || server.calls("incr") == 1);
    });
}

#[test]
fn a_cut_pipeline_resends_its_reads_unless_a_write_in_doubt_shares_their_key() {
    behind_a_proxy(|server, proxy, config| {
        server.run("SET other 7");
        let client = connect(config);
        let mut batch = Pipeline::new();
        let (write, same, other) = (batch.incr("n"), batch.get::<i64>("n"), batch.get("other"));
        proxy.cut_after_request("other");
        let mut replies = client.run(batch).done().unwrap();

        assert_fails(replies.take(write), ErrorKind::ConnectionLost, Outcome::Unknown);
        assert_eq!(replies.take(same).unwrap_err().kind(), ErrorKind::OutOfOrder);
        assert_eq!(replies.take(other).unwrap(), Some(7));
        assert_eq!(server.run("GET n").text(), "1");
    });
}

#[test]
fn a_bad_command_in_a_pipeline_fails_alone() {
    everywhere(|client, key| {
        let mut batch = Pipeline::new();
        let first = batch.incr(key);
        let wrong_type = batch.rpush(key, 1);
        let empty = batch.call::<()>(cmd(""));
        let wrong_arity = batch.call::<()>(cmd("INCRBY").arg(key));
        let last = batch.incr(key);
        let mut replies = client.run(batch).done().unwrap();

        assert_eq!(replies.take(wrong_type).unwrap_err().code(), Some("WRONGTYPE"));
        assert_fails(replies.take(empty), ErrorKind::InvalidCommand, Outcome::NotExecuted);
        assert_eq!(replies.take(wrong_arity).unwrap_err().outcome(), Outcome::NotExecuted);
        assert_eq!((replies.take(first).unwrap(), replies.take(last).unwrap()), (1, 2));
    });
}

#[test]
fn a_conversion_that_panics_takes_only_its_own_call_down() {
    struct Touchy;

    impl FromValue for Touchy {
        fn from_value(_: Value) -> Result<Self> {
            panic!("this conversion always panics")
        }
    }

    everywhere(|client, key| {
        let call = AssertUnwindSafe(|| client.call::<Touchy>(cmd("INCR").arg(key)).done());
        assert!(catch_unwind(call).is_err());
        assert_eq!(client.incr(key).done().unwrap(), 2);
    });
}

#[test]
fn a_scripts_own_errors_are_not_refusals() {
    everywhere(|client, key| {
        let elsewhere = format!("{} 127.0.0.1:0", slot_of(key) ^ 1);
        let codes = ["TRYAGAIN", "CLUSTERDOWN", "LOADING", "READONLY", "MASTERDOWN", "NOSCRIPT"];
        let errors = codes.map(|code| format!("{code} says the script"));
        let redirects = ["MOVED", "ASK"].map(|code| format!("{code} {elsewhere}"));
        let script = "redis.call('INCR', KEYS[1]) return redis.error_reply(ARGV[1])";
        for (runs, text) in (1..).zip(errors.iter().chain(&redirects)) {
            let result = client.call::<()>(cmd("EVAL").args([script, "1", key, text])).done();
            let error = assert_fails(result, ErrorKind::Server, Outcome::Executed);
            assert_eq!(error.code(), text.split(' ').next());
            assert_eq!(client.get::<i64>(key).done().unwrap(), Some(runs));
        }
    });
}

#[test]
fn a_script_that_quotes_a_refusal_is_not_sent_again() {
    everywhere(|client, key| {
        let script = "redis.call('INCR', KEYS[1]) return redis.error_reply('ERR bad: ' .. ARGV[1])";
        let text = "READONLY You can't write against a read only replica.";
        let result = client.call::<()>(cmd("EVAL").args([script, "1", key, text])).done();
        assert_fails(result, ErrorKind::Server, Outcome::Executed);
        assert_eq!(client.get::<i64>(key).done().unwrap(), Some(1));
    });
}

#[test]
fn a_write_or_script_refused_by_a_demoted_primary_goes_to_the_new_one() {
    let scripts = ["return redis.call('INCR', 'n')", "#!lua\nreturn redis.call('INCR', 'n')"];
    let commands = scripts.map(|script| cmd("EVAL").args([script, "1", "n"]));
    for command in commands.into_iter().chain([cmd("INCR").arg("n")]) {
        behind_a_proxy(|old, proxy, config| {
            let (client, new) = (connect(config), Server::start());
            old.run(format!("REPLICAOF 127.0.0.1 {}", new.port()));
            proxy.retarget(new.addr());
            assert_eq!(client.call::<i64>(command.clone()).done().unwrap(), 1);
            assert_eq!(new.run("GET n").text(), "1");
            assert_eq!(proxy.times_sent("READONLY"), 0);
        });
    }
}

#[test]
fn a_write_waits_for_a_server_that_is_loading() {
    let server = Server::builder()
        .config("key-load-delay 1000")
        .config("loading-process-events-interval-bytes 1024")
        .config("rdbcompression no")
        .start();
    server.run("DEBUG POPULATE 60000 key 64");
    let client = connect(trusting(&server.url()).max_attempts(2));
    server.begin_restart();
    thread::scope(|scope| {
        let write = scope.spawn(|| client.incr("n").done());
        wait_until("more refusals than attempts", || server.errors("LOADING") > 4);
        server.run("CONFIG SET key-load-delay 0");
        assert_eq!(write.join().unwrap().unwrap(), 1);
    });
    assert_eq!(server.calls("incr"), 1);
}

#[test]
fn a_command_with_no_key_leaves_a_primary_that_is_loading() {
    let cluster = Cluster::builder(2, 0).start();
    let client = connect(trusting(&cluster.url()));
    let info = client.call::<String>(cmd("INFO").arg("server")).done().unwrap();
    let is_in_use = |node: &Server| info.contains(&format!("tcp_port:{}\r", node.port()));
    let loading = cluster.nodes().into_iter().find(is_in_use).unwrap();
    loading.run("CONFIG SET key-load-delay 1000 loading-process-events-interval-bytes 1024");
    loading.run("CONFIG SET rdbcompression no");
    loading.run("DEBUG POPULATE 60000 key 64");
    thread::scope(|scope| {
        scope.spawn(|| loading.run("DEBUG RELOAD"));
        wait_until("it to be loading", || loading.info_field("loading").unwrap() == "1");
        let pinged = client.with(Options::new().timeout(PATIENCE / 4)).ping().done();
        loading.run("CONFIG SET key-load-delay 0");
        pinged.unwrap();
    });
}

#[test]
fn a_read_waits_for_a_replica_that_has_lost_its_primary() {
    let (server, gone) = (Server::start(), testkit::Port::reserve());
    server.run("SET k v");
    server.run("CONFIG SET replica-serve-stale-data no");
    let client = connect(trusting(&server.url()).max_attempts(2));
    server.run(format!("REPLICAOF 127.0.0.1 {}", gone.number()));
    thread::scope(|scope| {
        let read = scope.spawn(|| client.get::<String>("k").done());
        wait_until("more refusals than attempts", || server.errors("MASTERDOWN") > 4);
        server.run("REPLICAOF NO ONE");
        assert_eq!(read.join().unwrap().unwrap().unwrap(), "v");
    });
}

#[test]
fn large_values_cross_in_both_directions_over_small_socket_buffers() {
    const SIZE: usize = 10 << 20;

    let server = Server::start();
    let proxy = Proxy::with_buffer_size(server.addr(), 32 * 1024);
    let client = connect(patient(&proxy.url()));
    thread::scope(|scope| {
        for caller in 0..3u8 {
            let client = &client;
            scope.spawn(move || {
                let (value, mut batch) = (Bytes::from(vec![caller; SIZE]), Pipeline::new());
                batch.set(caller, value.clone());
                let fetched = batch.get::<Bytes>(caller);
                batch.set(caller, value.clone());
                let mut replies = client.run(batch).done().unwrap();
                replies.check().unwrap();
                assert!(replies.take(fetched).unwrap() == Some(value));
            });
        }
    });
    assert_eq!(proxy.accepted(), 2, "they share one connection besides the small calls'");
}
