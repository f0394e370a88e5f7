//! Replies that cannot be read cost one connection, and nothing else.

use std::thread;

use testkit::{Action, ScriptedServer};

use super::stage::*;
use crate::slotwise::config::Limits;
use crate::suite::prelude::*;

/// A server that answers `GET odd` with `reply`, and any other `GET` with its key.
fn server_with(reply: Action) -> ScriptedServer {
    ScriptedServer::start(move |request| match request.is("GET") {
        true if request.arg(1) == "odd" => reply.clone(),
        true => Action::bulk(request.arg(1)),
        false => request.as_standalone(),
    })
}

fn get(client: &Client, key: &str) -> Result<Value> {
    client.call(cmd("GET").arg(key)).done()
}

#[test]
fn a_malformed_or_outsized_reply_closes_that_connection_and_the_client_goes_on() {
    let nested = |level: &str| (level.repeat(100_000), "nests too deep");
    let plain = |reply: &str, cause| (reply.to_owned(), cause);
    let replies = [
        nested("*1\r\n"),
        nested("~1\r\n"),
        nested(">1\r\n"),
        nested("%1\r\n+k\r\n"),
        nested("|1\r\n+k\r\n"),
        nested("*?\r\n"),
        plain("$9000000000\r\n", "too long a string"),
        plain("*9000000000\r\n", "too many elements"),
        plain("%9000000000\r\n", "too many elements"),
        plain("$-5\r\n", "malformed"),
        plain("*-5\r\n", "malformed"),
        plain(":99999999999999999999\r\n", "malformed"),
        plain("$2\r\nlonger\r\n", "malformed"),
        plain("HTTP/1.1 400 Bad Request\r\n", "malformed"),
    ];
    for (reply, cause) in replies {
        for protocol in PROTOCOLS {
            let server = server_with(Action::raw(&reply));
            let client = connect(trusting(&server.url()).protocol(protocol));
            let error = assert_fails(get(&client, "odd"), ErrorKind::Protocol, Outcome::Unknown);
            assert!(error.to_string().contains(cause), "{:?}: {error}", &reply[..5]);

            assert_eq!(get(&client, "next").unwrap().as_str(), Some("next"));
            assert_eq!((server.calls("GET odd"), server.accepted()), (1, 2));
            wait_until("the first connection to close", || server.open() == 1);
        }
    }
}

#[test]
fn a_reply_beyond_the_limits_fails_its_own_read_and_leaves_other_nodes_alone() {
    let cluster = borrow_cluster();
    let (node, bystander) = (cluster.node(0), cluster.node(1));
    let [large, small] = [(); 2].map(|()| cluster.key_on(&node, &unique()));
    let elsewhere = cluster.key_on(&bystander, &unique());
    node.run(format!("SETRANGE {large} 100000 x"));
    node.run(format!("SET {small} 1"));
    for (count, protocol) in (1..).zip(PROTOCOLS) {
        let limits = Limits::default().string_bytes(100_000);
        let client = connect(trusting(&cluster.url()).protocol(protocol).limits(limits));
        let mut batch = Pipeline::new();
        let (large, small) = (batch.get::<Bytes>(&large), batch.get::<i64>(&small));
        let write = batch.incr(&elsewhere);
        let mut replies = client.run(batch).done().unwrap();

        let error = assert_fails(replies.take(large), ErrorKind::Protocol, Outcome::Unknown);
        assert!(error.to_string().contains("Limits::string_bytes"), "{error}");
        assert_eq!((replies.take(small).unwrap(), replies.take(write).unwrap()), (Some(1), count));
        let reconnects = |node: &Server| view_of(&client, node.addr()).unwrap().counters.reconnects;
        // The other read is sent again on a connection of its own, so it may be answered first.
        wait_until("it to reconnect", || reconnects(&node) > 0);
        assert_eq!((reconnects(&node), reconnects(&bystander)), (1, 0));
    }
}

#[test]
fn a_reply_that_nobody_asked_for_is_given_to_nobody() {
    let server = server_with(Action::raw("$3\r\nodd\r\n$5\r\nextra\r\n"));
    let client = connect(trusting(&server.url()));
    assert_eq!(get(&client, "odd").unwrap().as_str(), Some("odd"));
    assert_eq!(get(&client, "next").unwrap().as_str(), Some("next"));
    assert_eq!(server.accepted(), 2);
}

#[test]
fn pushes_and_attributes_shift_no_reply() {
    let server = server_with(Action::raw(">2\r\n+news\r\n:1\r\n|1\r\n+ttl\r\n:9\r\n+odd\r\n"));
    let client = connect(trusting(&server.url()));
    assert_eq!(get(&client, "odd").unwrap().as_str(), Some("odd"));
    assert_eq!(get(&client, "next").unwrap().as_str(), Some("next"));
    assert_eq!(server.accepted(), 1);
}

#[test]
fn a_read_that_always_loses_its_connection_gives_up_after_its_attempts() {
    let server = server_with(Action::SendAndClose(b"*2\r\n$5\r\nha".into()));
    let client = connect(trusting(&server.url()).max_attempts(3));
    assert_fails(get(&client, "odd"), ErrorKind::ConnectionLost, Outcome::Unknown);
    assert_eq!(get(&client, "next").unwrap().as_str(), Some("next"));
    assert_eq!(server.calls("GET odd"), 3);
}

#[test]
fn a_status_line_of_600_kb_is_accepted() {
    let line = "x".repeat(600_000);
    let server = server_with(Action::raw(format!("+{line}\r\n")));
    let client = connect(trusting(&server.url()));
    assert!(get(&client, "odd").unwrap().as_str() == Some(&line));
}

#[test]
fn a_million_elements_may_come_a_kilobyte_at_a_time() {
    const COUNT: usize = 1_000_000;

    let server = server_with(Action::Silence);
    let client = connect(trusting(&server.url()));
    thread::scope(|scope| {
        let call = scope.spawn(|| get(&client, "odd"));
        wait_until("the request", || server.calls("GET") == 1);
        let reply = format!("*{COUNT}\r\n{}", ":7\r\n".repeat(COUNT));
        reply.as_bytes().chunks(1024).for_each(|piece| server.push(0, piece));
        assert!(call.join().unwrap().unwrap() == Value::Array(vec![Value::Int(7); COUNT]));
    });
}
