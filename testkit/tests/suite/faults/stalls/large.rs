//! Large values, on a network so slow that none gets through until the test lets it.

use super::prelude::*;

const LARGE: usize = 1 << 20;

/// More than all the small calls of a test take together.
const QUOTA: usize = 256 << 10;

fn large(seed: u8) -> Bytes {
    vec![seed; LARGE].into()
}

#[track_caller]
fn small_calls_go_on(client: &Client) {
    let count = client.incr("n").done().unwrap();
    assert_eq!(client.get::<i64>("n").done().unwrap(), Some(count));
}

#[test]
fn small_calls_pass_every_kind_of_large_one() {
    type Large = fn(&Client) -> Result<()>;
    fn each_small(name: &'static str) -> impl Iterator<Item = Command> {
        (0..20_000)
            .map(move |n| cmd(name).arg(format!("small{n}")).args((name == "SET").then_some(n)))
    }
    let calls: [(&str, Large); 9] = [
        ("a value going out", |client| client.set("up", large(1)).done()),
        ("a value coming in", |client| {
            client.get::<Bytes>("value").done().map(|it| assert!(it == Some(large(0))))
        }),
        ("a reply of many parts", |client| client.lrange::<Bytes>("list", 0, -1).done().map(drop)),
        ("a write with a large reply", |client| client.call(cmd("GETEX").arg("value")).done()),
        ("a script", |client| {
            client
                .call(cmd("EVAL").arg("return redis.call('GET', KEYS[1])").arg(1).arg("value"))
                .done()
        }),
        ("a long pipeline of writes", |client| {
            client.run(each_small("SET").collect()).done()?.check()
        }),
        ("a long pipeline of reads", |client| {
            client.run(each_small("GET").collect()).done()?.check()
        }),
        ("a short pipeline of long replies", |client| {
            client
                .run((0..100).map(|_| cmd("GETRANGE").arg("value").args([0, 9_999])).collect())
                .done()?
                .check()
        }),
        ("a transaction", |client| {
            client.exec([cmd("SET").arg("up").arg(large(2))].into_iter().collect()).done()?.check()
        }),
    ];
    behind_a_proxy(|server, proxy, config| {
        server.call([&b"SET"[..], b"value", &large(0)]);
        server.call([&b"RPUSH"[..], b"list"].into_iter().chain([&[7; 100][..]; 10_000]));
        for (kind, call) in calls {
            println!("{kind}");
            let client = connect(config.clone());
            proxy.hold_large_transfers(QUOTA);
            thread::scope(|scope| {
                let large = scope.spawn(|| call(&client));
                wait_until("it to be under way", || {
                    proxy.large_transfers() > 0 && connections(&client) > 1
                });
                small_calls_go_on(&client);
                proxy.heal();
                large.join().unwrap().unwrap();
            });
            drop(client);
            wait_until("its connections to close", || proxy.open() == 0);
        }
    });
}

#[test]
fn many_large_reads_share_a_few_connections_which_close_when_idle() {
    const CALLERS: u8 = 24;

    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    (0..CALLERS).for_each(|n| drop(server.call([&b"SET"[..], &[n], &large(n)])));
    let client = connect(trusting(&proxy.url()));
    proxy.hold_large_transfers(QUOTA);
    thread::scope(|scope| {
        for n in 0..CALLERS {
            let client = &client;
            scope.spawn(move || {
                assert!(client.get::<Bytes>(&[n][..]).done().unwrap() == Some(large(n)))
            });
            wait_until("it to be sent", || {
                proxy.times_sent([b'$', b'1', b'\r', b'\n', n, b'\r']) > 0
            });
            // With more, the budgets are spent, and small reads wait their turn.
            if n < 6 {
                assert_eq!(client.get::<i32>("small").done().unwrap(), None);
            }
            assert!(connections(client) <= 12, "{} connections", connections(client));
        }
        assert_eq!(client.incr("n").done().unwrap(), 1);
        proxy.heal();
    });
    wait_until("all but one connection to close", || server.clients().len() == 1);
}

#[test]
fn small_calls_pass_large_reads_that_begin_together() {
    behind_a_proxy(|server, proxy, config| {
        (0..4).for_each(|n| drop(server.call([&b"SET"[..], &[n], &large(n)])));
        let (client, together) = (connect(config), std::sync::Barrier::new(4));
        proxy.hold_large_transfers(QUOTA);
        thread::scope(|scope| {
            for n in 0..4 {
                let (client, together) = (&client, &together);
                scope.spawn(move || {
                    together.wait();
                    assert!(client.get::<Bytes>(&[n][..]).done().unwrap() == Some(large(n)))
                });
            }
            let is_sent = |n| proxy.times_sent([b'$', b'1', b'\r', b'\n', n, b'\r']) > 0;
            wait_until("all to be under way", || (0..4).all(is_sent) && proxy.accepted() > 1);
            small_calls_go_on(&client);
            proxy.heal();
        });
    });
}

#[test]
fn a_large_read_that_stops_part_way_is_sent_again() {
    behind_a_proxy(|server, proxy, config| {
        server.call([&b"SET"[..], b"value", &large(0)]);
        let client = connect(config.silence_timeout(Duration::from_secs(1)));
        proxy.hold_large_transfers(QUOTA);
        thread::scope(|scope| {
            scope.spawn(|| assert!(client.get::<Bytes>("value").done().unwrap() == Some(large(0))));
            wait_until("it to be sent again", || proxy.times_sent("value") > 1);
            proxy.heal();
        });
    });
}

#[test]
fn large_replies_that_nobody_awaits_hold_up_nobody() {
    behind_a_proxy(|server, proxy, config| {
        server.call([&b"SET"[..], b"value", &large(0)]);
        let client = connect(config);
        client.set("written", 1).done().unwrap();
        proxy.hold_large_transfers(QUOTA);
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| time_out_in_flight(|| hasty(&client).get::<Bytes>("value").done()));
            }
        });
        wait_until("a reply to be known as large", || proxy.accepted() > 1);
        small_calls_go_on(&client);
        wait_until("their connections to be closed", || in_flight(&client) == 0);
    });
}

#[test]
fn a_read_that_is_over_the_servers_output_limit_cuts_the_shared_connection_once() {
    let server = Server::builder().config("client-output-buffer-limit normal 100kb 0 0").start();
    server.call([&b"SET"[..], b"value", &large(0)]);
    let client = connect(trusting(&server.url()));
    thread::scope(|scope| {
        let greedy =
            scope.spawn(|| client.call::<Bytes>(cmd("GETRANGE").arg("value").args([0, -2])).done());
        let mut failed = 0;
        while !greedy.is_finished() {
            assert_eq!(client.get::<i32>("small").done().unwrap(), None);
            failed += usize::from(client.incr("n").done().is_err());
        }
        assert_fails(greedy.join().unwrap(), ErrorKind::ConnectionLost, Outcome::Unknown);
        assert!(failed <= 1, "{failed} writes failed");
    });
    assert_eq!(client.stats().total.reconnects, 1);
}

#[test]
fn a_lone_wait_covers_large_writes_and_their_connection_stays_until_the_replica_has_them() {
    let primary = Server::start();
    let replica = Server::builder().replica_of(&primary).start();
    replica.wait_for_sync(&primary);
    let client = connect(trusting(&primary.url()));
    client.set("small", 1).done().unwrap();
    assert_eq!(client.wait(1, PATIENCE / 4).done().unwrap(), 1);

    replica.freeze();
    client.set("value", large(0)).done().unwrap();
    assert_eq!(client.wait(1, BRIEF).done().unwrap(), 0);
    let asked = primary.calls("role");
    wait_until("the idle connection to have been looked at for a while", || {
        primary.calls("role") > asked + 6
    });
    assert_eq!((client.wait(1, BRIEF).done().unwrap(), connections(&client)), (0, 2));

    replica.thaw();
    wait_until("it to close", || connections(&client) == 1);
    assert_eq!(client.wait(1, PATIENCE / 4).done().unwrap(), 1);
}

#[test]
fn the_cache_hears_of_changes_whichever_connection_read_the_key() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    server.call([&b"MSET"[..], b"value", &large(0), b"small", b"old"]);
    let client = connect(trusting(&proxy.url()).cache(config::Cache::new()));
    let small = || client.get::<String>("small").done().unwrap().unwrap();
    assert_eq!(small(), "old");
    proxy.hold_large_transfers(QUOTA);
    thread::scope(|scope| {
        scope.spawn(|| client.get::<Bytes>("value").done().unwrap());
        wait_until("it to be under way", || proxy.large_transfers() > 0);
        for value in ["new", "newer"] {
            server.run(format!("SET small {value}"));
            wait_until("the change to be seen", || small() == value);
        }
        proxy.heal();
    });
    for seed in [1, 2] {
        let hits = client.stats().cache_hits;
        wait_until("a hit", || {
            client.get::<Bytes>("value").done().is_ok() && client.stats().cache_hits > hits
        });
        server.call([&b"SET"[..], b"value", &large(seed)]);
        wait_until("the change to be seen", || {
            client.get::<Bytes>("value").done().unwrap() == Some(large(seed))
        });
    }
}

#[test]
fn large_calls_use_the_shared_connection_if_they_cannot_have_another() {
    behind_a_proxy(|_, proxy, config| {
        let client = connect(config);
        proxy.refuse();
        client.set("value", large(0)).done().unwrap();
        assert!(client.get::<Bytes>("value").done().unwrap() == Some(large(0)));
        assert!(!view_of(&client, proxy.addr()).unwrap().suspect);
    });
}

#[test]
fn an_argument_whose_owner_uses_the_client_when_dropped_is_dropped_in_safety() {
    struct Owner(Vec<u8>, Client);

    impl AsRef<[u8]> for Owner {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }

    impl Drop for Owner {
        fn drop(&mut self) {
            // A call would block an async runtime's thread, so it is made where that does no harm.
            let client = self.1.clone();
            client.stats();
            thread::spawn(move || client.incr("dropped").done().unwrap());
        }
    }

    let server = Server::start();
    let proxy = Proxy::with_buffer_size(server.addr(), 32 * 1024);
    let client = connect(trusting(&proxy.url()));
    proxy.hold_large_transfers(QUOTA);
    // The first is given up half written, and the second unwritten.
    for _ in 0..2 {
        let value = Bytes::from_owner(Owner(vec![0; 32 << 20], client.clone()));
        assert_eq!(
            hasty(&client).set("value", value).done().unwrap_err().kind(),
            ErrorKind::Timeout
        );
    }
    proxy.heal();
    wait_until("both owners to be dropped", || {
        client.get::<i32>("dropped").done().unwrap() == Some(2)
    });
}
