//! The path is dead, and the server is well; or the other way round.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use super::prelude::*;

#[test]
fn every_kind_of_read_survives_a_dropped_flow() {
    type Read = fn(&Client, &Address) -> Result<Option<String>>;
    let reads: [Read; 4] = [
        |client, _| client.get("k").done(),
        |client, node| client.on(node).get("k").done(),
        |client, _| client.mget(["k", "other"]).done().map(|mut values| values.remove(0)),
        |client, _| {
            let mut batch = Pipeline::new();
            let tickets = [batch.get("k"), batch.get("k")];
            client.run(batch).done()?.take(tickets.into_iter().last().unwrap())
        },
    ];
    behind_a_proxy(|server, proxy, config| {
        server.run("SET k value");
        let client = connect(config.silence_timeout(BRIEF));
        for read in reads {
            proxy.black_hole_existing();
            assert_eq!(read(&client, &proxy.addr().into()).unwrap().unwrap(), "value");
        }
    });
}

#[test]
fn with_default_settings_a_read_outlasts_a_dropped_flow_and_a_write_on_it_is_not_repeated() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let client = connect(Config::from_url(&proxy.url()).unwrap());
    proxy.black_hole_existing();
    thread::scope(|scope| {
        let write = scope.spawn(|| client.incr("lost").done());
        wait_until("it to be written", || proxy.times_sent("lost") == 1);
        assert_eq!(client.get::<i32>("k").done().unwrap(), None);
        assert_eq!(client.incr("n").done().unwrap(), 1);
        assert_fails(write.join().unwrap(), ErrorKind::Timeout, Outcome::Unknown);
    });
    assert_eq!(proxy.times_sent("lost"), 1);
}

#[test]
fn a_dropped_flow_of_large_calls_or_of_the_pool_is_replaced_too() {
    behind_a_proxy(|_, proxy, config| {
        let client = connect(
            config.silence_timeout(BRIEF).pool(config::Pool::new().check_after(Duration::ZERO)),
        );
        let keys = Vec::from_iter((0..10_000).map(|n| format!("many{n}")));
        for _ in 0..2 {
            assert_eq!(client.mget::<String>(&keys).done().unwrap().len(), keys.len());
            client.lease().done().unwrap().incr("leased").done().unwrap();
            proxy.black_hole_senders_of("many0");
            proxy.black_hole_senders_of("leased");
        }
        assert_eq!(client.stats().total.unknown_outcomes, 0);
    });
}

#[test]
fn paused_writes_all_succeed_once_while_reads_go_on() {
    let server = Server::start();
    let client = connect(patient(&server.url()).silence_timeout(BRIEF));
    thread::scope(|scope| {
        let popped = scope.spawn(|| pop(&client, "jobs"));
        wait_for_blocked(&server, 1);
        server.run("CLIENT PAUSE 60000 WRITE");
        let writes = [1, 2, 3].map(|count| {
            let write = scope.spawn(|| client.incr("n").done());
            wait_until("it to be paused", || {
                server.clients().iter().filter(|it| it["cmd"] == "incr").count() == count
            });
            assert_eq!(client.get::<i32>("n").done().unwrap(), None);
            write
        });
        server.run("CLIENT UNPAUSE");
        assert_eq!(writes.map(|it| it.join().unwrap().unwrap()).iter().sum::<i64>(), 1 + 2 + 3);
        server.run("RPUSH jobs job");
        assert_eq!(popped.join().unwrap().unwrap(), "job");
    });
}

#[test]
fn a_read_that_is_only_slow_takes_its_first_answer() {
    use testkit::{Action, ScriptedServer};

    let server =
        ScriptedServer::start(|it| if it.is("GET") { Action::Silence } else { it.as_standalone() });
    let client = connect(patient(&server.url()).silence_timeout(BRIEF));
    thread::scope(|scope| {
        let read = scope.spawn(|| client.get::<String>("k").done());
        let gets = || Vec::from_iter(server.requests().into_iter().filter(|it| it.is("GET")));
        wait_until("it to be left alone", || {
            gets().get(2).is_some_and(|third| server.accepted() > third.connection + 1)
        });
        server.push(gets()[0].connection, "$4\r\nslow\r\n");
        assert_eq!(read.join().unwrap().unwrap().unwrap(), "slow");
    });
    assert_eq!(server.calls("GET"), 3);
}

#[test]
fn on_a_dropped_flow_a_pop_ends_and_a_subscription_moves() {
    behind_a_proxy(|server, proxy, config| {
        let client = connect(config.silence_timeout(BRIEF));
        let mut subscription = client.subscribe("news").done().unwrap();
        proxy.swallow_closes();
        thread::scope(|scope| {
            let popped = scope.spawn(|| pop(&client, "jobs"));
            wait_for_blocked(server, 1);
            proxy.black_hole_existing();
            assert_fails(popped.join().unwrap(), ErrorKind::ConnectionLost, Outcome::Unknown);
        });
        // The server has not seen the connection end, and is not blocked on it either.
        server.run("RPUSH jobs job");
        assert_eq!(pop(&client, "jobs").unwrap(), "job");
        assert!(matches!(next_message(&mut subscription), Err(Gap::Resubscribed { .. })));
    });
}

#[test]
fn a_paused_pop_on_a_dropped_flow_ends_when_the_pause_is_over() {
    let server = Server::builder().flavour(testkit::Flavour::Valkey91).start();
    let proxy = Proxy::start(server.addr());
    let client = connect(patient(&proxy.url()).silence_timeout(BRIEF).block_slice(BRIEF));
    proxy.swallow_closes();
    server.run("CLIENT PAUSE 60000 WRITE");
    thread::scope(|scope| {
        let popped = scope.spawn(|| pop(&client, "jobs"));
        wait_for_blocked(&server, 1);
        proxy.black_hole_existing();
        wait_until("the server to be asked about it", || server.calls("client|list") > 0);
        server.run("CLIENT UNPAUSE");
        assert_fails(popped.join().unwrap(), ErrorKind::ConnectionLost, Outcome::Unknown);
    });
    wait_for_blocked(&server, 0);
}

#[test]
fn a_pop_that_may_not_be_unblocked_ends_with_the_shared_connection() {
    let (server, credentials) = with_tight_acl();
    let proxy = Proxy::start(server.addr());
    let config = patient(&proxy.url())
        .silence_timeout(BRIEF)
        .ping_interval(BRIEF)
        .connect_timeout(10 * BRIEF);
    let client = connect(config.credentials(credentials));
    thread::scope(|scope| {
        let popped = scope.spawn(|| pop(&client, "jobs"));
        wait_for_blocked(&server, 1);
        proxy.black_hole_existing();
        assert_fails(popped.join().unwrap(), ErrorKind::ConnectionLost, Outcome::Unknown);
    });
}

#[test]
fn a_lookup_that_takes_longer_than_a_dial_still_connects_and_is_named_meanwhile() {
    let server = Server::start();
    let (address, mut url) = (server.addr(), String::from("redis://slow.test:"));
    url += &server.port().to_string();
    let resolver = move |_, _| slowly(address, 5 * BRIEF);
    let config = patient(&url).connect_timeout(2 * BRIEF).resolver(resolver);
    let error = assert_fails(
        Client::connect(config.clone()).done(),
        ErrorKind::Connect,
        Outcome::NotExecuted,
    );
    assert!(error.to_string().contains("DNS"), "{error}");

    let client = connect(config.lazy(true));
    assert_eq!(client.incr("n").done().unwrap(), 1);
    server.kill_clients();
    assert_eq!(client.get::<i32>("n").done().unwrap(), Some(1));
}

/// A lookup that takes `time`.
fn slowly(
    address: SocketAddr,
    time: Duration,
) -> impl Future<Output = std::io::Result<Vec<SocketAddr>>> {
    let state = Arc::new(Mutex::new((false, None::<Waker>)));
    let shared = state.clone();
    thread::spawn(move || {
        thread::sleep(time);
        let waker = std::mem::replace(&mut *shared.lock().unwrap(), (true, None)).1;
        waker.into_iter().for_each(Waker::wake);
    });
    std::future::poll_fn(move |cx| {
        let (has_ended, waker) = &mut *state.lock().unwrap();
        *waker = Some(cx.waker().clone());
        if *has_ended { Poll::Ready(Ok(vec![address])) } else { Poll::Pending }
    })
}
