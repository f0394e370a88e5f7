//! Bulk loading.

use super::prelude::*;

#[test]
fn a_load_runs_every_command_once_and_in_order_on_each_key() {
    let cluster = private_cluster();
    let client = connect(patient(&cluster.url()));
    let key = |n| format!("list:{}", n % 10);
    let commands = (0..30_000).map(|n| {
        if n == 15_000 {
            cluster.move_slot(slot_of(key(0)), &stranger_to(&cluster, &key(0)));
        }
        cmd("RPUSH").arg(key(n)).arg(n)
    });
    assert_eq!(client.load(commands).done().unwrap(), 30_000);
    for first in 0..10 {
        let list = client.lrange::<i32>(key(first), 0, -1).done().unwrap();
        assert!(list.into_iter().eq((first..30_000).step_by(10)), "list {first}");
    }
    assert_eq!(client.load([]).done().unwrap(), 0);
}

#[test]
fn a_load_takes_commands_no_faster_than_the_server_runs_them() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    for (count, size, lead) in [(30_000, 1, 20_000), (48, 1 << 19, 20)] {
        server.reset_stats();
        let value = Bytes::from(vec![b'x'; size]);
        let commands = (1..=count).map(|n| {
            assert!(n < count || n - server.calls("set") <= lead);
            cmd("SET").arg("k").arg(value.clone())
        });
        assert_eq!(client.load(commands).done().unwrap(), count);
    }
}

#[test]
fn a_load_that_fails_says_which_commands_did_and_can_go_on() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    server.run("SET text words");
    let key = |n| if n == 9_000 || n == 9_005 { "text" } else { "n" };
    let mut commands = (0..30_000).map(|n| cmd("INCR").arg(key(n)));

    let error = client.load(&mut commands).done().unwrap_err();
    let failures = error.failures().iter().map(|(position, error)| (*position, error.kind()));
    assert!(failures.eq([(9_000, ErrorKind::Server), (9_005, ErrorKind::Server)]), "{error}");
    assert_eq!(server.calls("incr"), error.taken());
    assert_eq!(client.load(commands).done().unwrap(), 30_000 - error.taken());
    assert_eq!(server.run("GET n").text(), "29998");
    assert!(Error::from(error).to_string().contains("9000"));
}
