//! Connections that are slow, silent or closed.

use std::thread;
use std::time::Instant;

use testkit::{Action, Proxy, ScriptedServer};

use super::stage::*;
use crate::slotwise::config::Credentials;
use crate::suite::prelude::*;

#[test]
fn the_handshake_is_one_round_trip() {
    let server = Server::builder().user("app", "secret", "~* +@all").start();
    for (protocol, greeting) in PROTOCOLS.into_iter().zip(["PING", "HELLO"]) {
        let proxy = Proxy::start(server.addr());
        proxy.hold_replies();
        let config = trusting(&proxy.url()).protocol(protocol).lazy(true);
        let credentials = Credentials::new("app", "secret");
        let client = connect(config.credentials(credentials).client_name("me").database(3));
        wait_until("all of it to be sent with none of it answered", || {
            ["AUTH", greeting, "SETNAME", "SELECT"].iter().all(|it| proxy.times_sent(it) == 1)
        });
        proxy.release_replies();
        client.ready().done().unwrap();

        // A later connection also asks which server it has reached, and then goes straight to work.
        proxy.hold_replies();
        proxy.cut();
        wait_until("a second handshake", || proxy.times_sent("SELECT") == 2);
        let handshake = proxy.client_bytes().remove(1);
        proxy.release_replies();
        client.get::<String>("k").done().unwrap();
        let get = b"*2\r\n$3\r\nGET\r\n$1\r\nk\r\n";
        let sent = proxy.client_bytes().remove(1);
        let between =
            sent.strip_prefix(&handshake[..]).and_then(|it| it.strip_suffix(get)).unwrap();
        let between = String::from_utf8_lossy(between);
        assert_eq!(between.matches('*').count(), between.matches("SETINFO").count(), "{between}");
    }
}

#[test]
fn no_call_waits_for_the_librarys_name_to_be_taken() {
    let server = ScriptedServer::start(|request| match request {
        _ if request.is("HELLO") => Action::raw(b"%1\r\n+version\r\n+7.2.0\r\n"),
        _ if request.is("CLIENT SETINFO") => Action::Silence,
        _ => request.as_standalone(),
    });
    let proxy = Proxy::start(server.addr());
    let _client = connect(trusting(&proxy.url()).lazy(true));
    wait_until("the first request follows it", || proxy.times_sent("SLOTS") == 1);
    assert_eq!(proxy.times_sent("SETINFO"), 2);
}

#[test]
fn an_optional_handshake_step_that_is_late_costs_the_connection_but_an_error_does_not() {
    let server = ScriptedServer::start(|request| match request.connection {
        0 if request.is("CLIENT SETNAME") => Action::Silence,
        _ if request.is("CLIENT SETNAME") => Action::error("NOPERM no names here"),
        _ if request.is("GET") => Action::bulk("value"),
        _ => request.as_standalone(),
    });
    let config = trusting(&server.url()).client_name("me").connect_timeout(2 * BRIEF);
    let client = connect(config.lazy(true));
    assert_eq!(client.get::<String>("k").done().unwrap().unwrap(), "value");
    wait_until("the first connection to close", || server.open() == 1);
    let mut on_first = server.requests().into_iter().filter(|request| request.connection == 0);
    assert!(on_first.all(|request| request.is("HELLO") || request.is("CLIENT")));
}

#[test]
fn a_peer_that_accepts_and_never_answers_is_given_up_and_dialled_again() {
    behind_a_proxy(|server, proxy, config| {
        proxy.accept_and_ignore();
        let config = config.connect_timeout(2 * BRIEF);
        let result = Client::connect(config.clone()).done();
        assert_fails(result, ErrorKind::Connect, Outcome::NotExecuted);

        let client = connect(config.lazy(true));
        assert_fails(hasty(&client).incr("n").done(), ErrorKind::Timeout, Outcome::NotExecuted);
        proxy.heal();
        assert_eq!(client.incr("n").done().unwrap(), 1);
        wait_until("the silent connections to close", || proxy.open() == 1);
        assert_eq!(server.calls("incr"), 1);
    });
}

#[test]
fn a_link_that_goes_silent_ends_calls_at_their_deadline_and_is_replaced() {
    behind_a_proxy(|_, proxy, config| {
        let client = connect(config.silence_timeout(BRIEF));
        let before = proxy.accepted();
        proxy.black_hole_existing();
        time_out_in_flight(|| hasty(&client).incr("n").done());
        // On a starved machine, the new connection can seem silent too, and be replaced in turn.
        wait_until("a new connection", || proxy.accepted() > before && proxy.open() == 1);
        assert_eq!(client.incr("n").done().unwrap(), 1);
    });
}

#[test]
fn a_silent_link_is_replaced_with_no_call_to_notice_it() {
    behind_a_proxy(|_, proxy, config| {
        let client = connect(config.silence_timeout(BRIEF).ping_interval(BRIEF));
        // A slow start may have taken more than one.
        let before = proxy.accepted();
        proxy.black_hole_existing();
        wait_until("a new connection", || proxy.accepted() > before && proxy.open() == 1);
        assert_eq!(client.incr("n").done().unwrap(), 1);
    });
}

#[test]
fn a_restarted_server_is_dialled_with_no_call_waiting() {
    let server = Server::start();
    let client = connect(trusting(&server.url()));
    server.kill();
    wait_for_suspicion(&client, server.addr());
    server.restart();
    wait_until("the client to come back", || server.clients().len() == 1);
    wait_until("suspicion to lift", || !view_of(&client, server.addr()).unwrap().suspect);
}

#[test]
fn a_slow_script_does_not_cost_the_connection() {
    for protocol in PROTOCOLS {
        let server = Server::builder().config("busy-reply-threshold 10").start();
        let client = connect(patient(&server.url()).protocol(protocol).silence_timeout(BRIEF));
        let connection = || server.clients()[0]["id"].clone();
        let before = connection();
        thread::scope(|scope| {
            let endless = cmd("EVAL").arg("while true do end").arg(0);
            let script = scope.spawn(|| client.call::<()>(endless).done());
            wait_for_suspicion(&client, server.addr());

            // Nothing more is put in doubt on a connection that may be dead.
            let next = scope.spawn(|| client.incr("n").done());
            wait_until("the next call to wait", || queued(&client) == 1);
            let result = client.with(Options::new().timeout(2 * BRIEF)).incr("n").done();
            wait_until("the script to be killed", || {
                server.try_call(["SCRIPT", "KILL"]).unwrap() == testkit::Reply::Status("OK".into())
            });
            assert_fails(result, ErrorKind::Timeout, Outcome::NotExecuted);
            assert_fails(script.join().unwrap(), ErrorKind::Server, Outcome::Executed);
            assert_eq!(next.join().unwrap().unwrap(), 1);
        });
        assert_eq!(connection(), before);
    }
}

#[test]
fn one_patient_caller_keeps_its_connection_while_the_others_get_a_new_one() {
    let server = ScriptedServer::start(|request| match request.is("GET") {
        true => Action::bulk("quick"),
        false if request.is("GETDEL") => Action::Silence,
        false => request.as_standalone(),
    });
    let config = patient(&server.url()).silence_timeout(BRIEF).request_timeout(BRIEF);
    let client = connect(config).with(Options::new().timeout(PATIENCE / 2));
    let before = server.accepted();
    thread::scope(|scope| {
        let slow = scope.spawn(|| client.getdel::<String>("slow").done());
        let is_slow = |it: &testkit::Request| it.is("GETDEL");
        let sent = wait_for("it to be sent", || server.requests().into_iter().find(is_slow));
        wait_until("another connection", || server.accepted() > before);
        assert_eq!(client.get::<String>("other").done().unwrap().unwrap(), "quick");
        server.push(sent.connection, "$4\r\nslow\r\n");
        assert_eq!(slow.join().unwrap().unwrap().unwrap(), "slow");
    });
    wait_until("the first connection to close", || server.open() == 1);
}

#[test]
fn the_next_write_succeeds_after_every_connection_is_killed() {
    let cluster = borrow_cluster();
    for protocol in PROTOCOLS {
        let client = connect(trusting(&cluster.url()).protocol(protocol));
        for primary in cluster.primaries() {
            let key = cluster.key_on(&primary, &unique());
            for count in 1..=5 {
                assert_eq!(client.incr(&key).done().unwrap(), count);
                assert!(cluster.kill_clients() > 0);
            }
        }
    }
}

#[test]
fn the_next_write_succeeds_after_the_servers_idle_timeout() {
    let server = Server::builder().config("timeout 1").start();
    let client = connect(trusting(&server.url()));
    wait_until("the server to hang up", || client.stats().total.reconnects > 0);
    assert_eq!(client.incr("n").done().unwrap(), 1);
}

#[test]
fn the_next_write_succeeds_after_an_output_buffer_overflows() {
    let server = Server::builder().config("client-output-buffer-limit normal 1mb 0 0").start();
    server.run("SETRANGE large 8000000 x");
    let client = connect(trusting(&server.url()).max_attempts(2));
    let result = client.call::<()>(cmd("GETRANGE").arg("large").args([0, -1])).done();
    assert_fails(result, ErrorKind::ConnectionLost, Outcome::Unknown);
    assert_eq!(client.incr("n").done().unwrap(), 1);
}

#[test]
fn a_server_that_hangs_up_on_everyone_is_not_dialled_in_a_busy_loop() {
    behind_a_proxy(|server, proxy, config| {
        let client = connect(config);
        let start = Instant::now();
        server.kill();
        wait_for_suspicion(&client, proxy.addr());
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    while proxy.accepted() < 9 {
                        hasty(&client).incr("n").done().unwrap_err();
                    }
                });
            }
        });
        // Pauses of at least 5, 10, 20 ms and so on come between the dials.
        assert!(start.elapsed() >= 2 * BRIEF, "eight dials in {:?}", start.elapsed());
    });
}
