//! Blocked commands starve nothing, and end cleanly.

use std::panic::{self, AssertUnwindSafe};

use super::prelude::*;

fn check_and_set(client: &Client) -> Result<()> {
    let prepare = |_| Ok(([cmd("INCR").arg("n")].into_iter().collect(), ()));
    watch(client, "n", prepare)?.0.check()
}

/// Runs `test` while `count` endless pops wait, and then checks that each takes one element.
fn beside_pops(server: &Server, client: &Client, count: usize, test: impl FnOnce()) {
    thread::scope(|scope| {
        let pops = Vec::from_iter(
            (0..count).map(|n| scope.spawn(move || pop(client, &format!("jobs{n}")))),
        );
        // Each is away from the server for a moment at the end of its slice.
        wait_until("all to have a link", || client.stats().nodes[0].leased == count);
        wait_until("one to block", || server.info_field("blocked_clients").unwrap() != "0");
        // The scope cannot end while a pop waits, so they are served even if the test fails.
        let verdict = panic::catch_unwind(AssertUnwindSafe(test));
        (0..count).for_each(|n| drop(server.run(format!("RPUSH jobs{n} {n}"))));
        verdict.unwrap_or_else(|failure| panic::resume_unwind(failure));
        for (n, popped) in pops.into_iter().enumerate() {
            assert_eq!(popped.join().unwrap().unwrap(), n.to_string());
        }
    });
}

#[test]
fn the_default_pool_full_of_pops_starves_no_watch_and_no_lease() {
    let server = Server::start();
    let client = connect(trusting(&server.url()));
    beside_pops(&server, &client, 256, || {
        check_and_set(&client).unwrap();
        check_and_set(&client.with(Options::new().when_full(config::WhenFull::Fail))).unwrap();
        client.lease().done().unwrap().ping().done().unwrap();
        assert!(connections(&client) <= 1 + 256 + 1, "{} connections", connections(&client));
    });
}

#[test]
fn pops_that_may_not_be_unblocked_starve_no_watch_either() {
    let (server, credentials) = with_tight_acl();
    let client = connect(
        trusting(&server.url()).credentials(credentials).pool(config::Pool::new().max_size(2)),
    );
    beside_pops(&server, &client, 2, || (0..3).for_each(|_| check_and_set(&client).unwrap()));
}

#[test]
fn pops_take_turns_on_a_full_pool_and_a_timed_one_still_ends_with_nothing() {
    behind_a_proxy(|server, _, config| {
        let client = connect(config.pool(config::Pool::new().max_size(2)));
        beside_pops(server, &client, 2, || {
            server.run("RPUSH ready job");
            assert_eq!(pop(&client, "ready").unwrap(), "job");
            assert_eq!(client.blpop::<String>("none", 10 * BRIEF).done().unwrap(), None);
        });
    });
}

#[test]
fn no_element_is_lost_or_doubled_while_pops_make_way() {
    const JOBS: usize = 300;

    let server = Server::start();
    let client = connect(trusting(&server.url()).pool(config::Pool::new().max_size(2)));
    let mut taken = thread::scope(|scope| {
        let work = || {
            std::iter::from_fn(|| pop(&client, "jobs").unwrap().parse::<usize>().ok())
                .collect::<Vec<_>>()
        };
        let workers = [(); 3].map(|()| scope.spawn(work));
        for job in 0..JOBS {
            client.rpush("jobs", job).done().unwrap();
            client.lease().done().unwrap();
        }
        client.rpush("jobs", ["stop"; 3]).done().unwrap();
        workers.map(|it| it.join().unwrap()).concat()
    });
    taken.sort_unstable();
    assert_eq!(taken, Vec::from_iter(0..JOBS));
}

#[test]
fn closing_ends_every_kind_of_blocked_command_with_nothing_taken() {
    for protocol in PROTOCOLS {
        let server = Server::start();
        let client = connect(
            trusting(&server.url()).protocol(protocol).pool(config::Pool::new().max_size(3)),
        );
        let (lease, call) =
            (client.lease().done().unwrap(), |command| client.call::<()>(command).done());
        thread::scope(|scope| {
            let pops = [
                scope.spawn(|| pop(&client, "jobs").map(drop)),
                scope.spawn(|| call(cmd("BLMOVE").args(["jobs", "to", "LEFT", "LEFT", "1000"]))),
                scope.spawn(|| lease.call(cmd("BLPOP").args(["jobs", "0"])).done()),
                scope.spawn(|| {
                    client
                        .run([cmd("BLPOP").args(["jobs", "0"])].into_iter().collect())
                        .done()?
                        .check()
                }),
                scope.spawn(|| pop(&client, "jobs").map(drop)),
            ];
            wait_until("all to wait", || {
                server.info_field("blocked_clients").unwrap() == "4" && queued(&client) == 1
            });
            client.close().done();
            pops.into_iter().for_each(|it| {
                drop(assert_fails(it.join().unwrap(), ErrorKind::Closed, Outcome::NotExecuted))
            });
        });
        wait_for_blocked(&server, 0);
    }
}

#[test]
fn closing_ends_a_pop_that_cannot_be_sliced_as_unknown() {
    let server = Server::start();
    let client = connect(trusting(&server.url()).request_timeout(2 * PATIENCE));
    let batch = [cmd("BLPOP").args(["jobs", "0"]), cmd("GET").arg("k")].into_iter().collect();
    thread::scope(|scope| {
        let replies = scope.spawn(|| client.run(batch).done());
        wait_for_blocked(&server, 1);
        client.close().done();
        let popped = replies.join().unwrap().unwrap().into_results().next().unwrap();
        assert_fails(popped, ErrorKind::Closed, Outcome::Unknown);
    });
    wait_for_blocked(&server, 0);
}

#[test]
fn closing_delivers_an_element_that_is_on_its_way() {
    behind_a_proxy(|server, proxy, config| {
        let client = connect(config);
        thread::scope(|scope| {
            let popped = scope.spawn(|| pop(&client, "jobs"));
            wait_for_blocked(server, 1);
            proxy.hold_replies();
            server.run("RPUSH jobs job");
            wait_until("the element to be on its way", || proxy.held_bytes() > 0);
            scope.spawn(|| client.close().done());
            let hasty = client.with(Options::new().timeout(Duration::from_nanos(1)));
            wait_until("it to be closing", || {
                hasty.ping().done().is_err_and(|it| it.kind() == ErrorKind::Closed)
            });
            proxy.release_replies();
            assert_eq!(popped.join().unwrap().unwrap(), "job");
        });
    });
}

#[test]
fn closing_ends_a_pop_that_may_not_be_unblocked() {
    let (server, credentials) = with_tight_acl();
    // Were it left to a timeout, the test would fail first.
    let config =
        trusting(&server.url()).request_timeout(2 * PATIENCE).connect_timeout(2 * PATIENCE);
    let client = connect(config.credentials(credentials));
    thread::scope(|scope| {
        let popped = scope.spawn(|| pop(&client, "jobs"));
        wait_for_blocked(&server, 1);
        scope.spawn(|| client.close().done());
        wait_for_blocked(&server, 0);
        assert_eq!(popped.join().unwrap().unwrap_err().kind(), ErrorKind::Closed);
    });
}

#[test]
fn a_paused_pop_outlasts_its_slice_and_takes_one_element() {
    for server in [Server::start(), Server::builder().flavour(testkit::Flavour::Redis70).start()] {
        let config = patient(&server.url()).silence_timeout(BRIEF).block_slice(BRIEF);
        let client = connect(config.pool(config::Pool::new().max_size(1)));
        server.run("RPUSH jobs first second third");
        server.run("CLIENT PAUSE 60000 WRITE");
        thread::scope(|scope| {
            let popped = scope.spawn(|| pop(&client, "jobs"));
            wait_until("the server to be asked about it twice", || server.calls("client|list") > 1);
            client.lease().done().unwrap();
            server.run("CLIENT UNPAUSE");
            assert_eq!(popped.join().unwrap().unwrap(), "first");
        });
        assert_eq!(pop(&client, "jobs").unwrap(), "second");
        assert_eq!(server.run("LLEN jobs").int(), 1);
    }
}

/// Redis 7.0 says that it has unblocked a paused pop, and runs it all the same.
#[test]
fn a_paused_pop_that_an_operator_unblocks_gets_its_element_on_a_lease_too() {
    let server = Server::builder().flavour(testkit::Flavour::Redis70).start();
    for protocol in PROTOCOLS {
        let client = connect(trusting(&server.url()).protocol(protocol));
        let lease = client.lease().done().unwrap();
        let id = lease.call::<i64>(cmd("CLIENT").arg("ID")).done().unwrap();
        let pop = || lease.blpop::<String>("jobs", PATIENCE).done().map(|it| it.unwrap().1);
        server.run("RPUSH jobs first second");
        server.run("CLIENT PAUSE 60000 WRITE");
        thread::scope(|scope| {
            let popped = scope.spawn(pop);
            wait_for_blocked(&server, 1);
            assert_eq!(server.run(format!("CLIENT UNBLOCK {id} ERROR")).int(), 1);
            server.run("CLIENT UNPAUSE");
            assert_eq!(popped.join().unwrap().unwrap(), "first");
        });
        assert_eq!(pop().unwrap(), "second");
    }
}

#[test]
fn a_pop_that_was_paused_still_takes_turns() {
    for server in [Server::start(), Server::builder().flavour(testkit::Flavour::Redis70).start()] {
        let client = connect(trusting(&server.url()).pool(config::Pool::new().max_size(1)));
        server.run("RPUSH ready job");
        server.run("CLIENT PAUSE 60000 WRITE");
        beside_pops(&server, &client, 1, || {
            thread::scope(|scope| {
                let popped = scope.spawn(|| client.blpop::<String>("ready", PATIENCE / 4).done());
                wait_until("it to wait for its turn", || queued(&client) == 1);
                server.run("CLIENT UNPAUSE");
                assert_eq!(popped.join().unwrap().unwrap().unwrap().1, "job");
            });
        });
    }
}

#[test]
fn a_pop_and_a_lease_outlive_the_account_that_they_began_with() {
    let builder = Server::builder().user("old", "secret", "~* &* +@all");
    let server = builder.user("new", "secret", "~* &* +@all").start();
    let user = std::sync::Arc::new(std::sync::Mutex::new("old"));
    let current = user.clone();
    let provider = move || {
        std::future::ready(Ok::<_, String>(config::Credentials::new(
            *current.lock().unwrap(),
            "secret",
        )))
    };
    let config = trusting(&server.url()).credentials_provider(provider).credentials_interval(BRIEF);
    let client = connect(config);
    let lease = client.lease().done().unwrap();
    beside_pops(&server, &client, 1, || {
        *user.lock().unwrap() = "new";
        wait_until("every connection to change", || {
            !server.run("CLIENT LIST").text().contains("user=old")
        });
        server.run("ACL DELUSER old");
        lease.ping().done().unwrap();
    });
}

#[test]
fn closing_just_after_a_first_pop_loses_no_element() {
    behind_a_proxy(|server, proxy, config| {
        server.run("RPUSH jobs job");
        let client = connect(config);
        proxy.delay_replies(BRIEF);
        thread::scope(|scope| {
            let popped = scope.spawn(|| pop(&client, "jobs"));
            wait_until("the element to be taken", || server.run("LLEN jobs").int() == 0);
            client.close().done();
            assert_eq!(popped.join().unwrap().unwrap(), "job");
        });
    });
}

#[test]
fn watches_share_the_connections_that_a_full_server_has_room_for() {
    let server = Server::start();
    let client = connect(trusting(&server.url()));
    server.run(format!("CONFIG SET maxclients {}", server.clients().len() + 5));
    let together = std::sync::Barrier::new(20);
    thread::scope(|scope| {
        for n in 0..20 {
            let (client, together) = (&client, &together);
            scope.spawn(move || {
                let prepare = |_| Ok(([cmd("INCR").arg("n")].into_iter().collect(), ()));
                together.wait();
                watch(client, format!("k{n}"), prepare).unwrap().0.check().unwrap();
            });
        }
    });
    assert_eq!(client.get::<i32>("n").done().unwrap(), Some(20));
}
