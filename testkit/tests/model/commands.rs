//! Commands, migrations and failovers, in which the releases agree.

use slotwise_core::Value;

use crate::expect_either;
use crate::stage::Stage;
use crate::telling::Telling;

// Keys tagged `{b}` start on node 0, and those tagged `{c}` on node 1.

#[test]
fn data_commands_and_transactions_get_a_real_servers_replies() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let (one, two) = (it.connect(0, protocol), it.connect(0, protocol));
        it.say(one, "PING; PING hi; ECHO hi; SELECT 0; CLIENT SETNAME me; CLUSTER KEYSLOT {b}s");
        it.say(one, "GET; NOSUCH a b; COMMAND INFO nosuch; GET {c}s; MGET {b}s {c}s; HELLO 4");
        it.say(one, "GET {b}s; SET {b}s one; SET {b}s two GET; SET {b}s x NX; SET {b}t x XX");
        it.say(one, "APPEND {b}s !; STRLEN {b}s; GETRANGE {b}s 1 -2; GETRANGE {b}t 0 9; INCR {b}s");
        it.say(one, "INCR {b}n; INCRBY {b}n 9; DECR {b}n; DECRBY {b}n 2; GETDEL {b}n; GETDEL {b}n");
        it.say(one, "MSET {b}s 1 {b}t 2; MGET {b}t {b}n; EXISTS {b}s {b}n; DEL {b}t {b}n");
        it.say(one, "TTL {b}s; TTL {b}n; EXPIRE {b}s 9000; PERSIST {b}s; SET {b}s 1 EX 0");
        it.say(one, "RPUSH {b}l a b c; LPUSH {b}l z; LRANGE {b}l 1 -1; LPOP {b}l; RPOP {b}l");
        it.say(one, "LLEN {b}l; BLPOP {b}n {b}l 1; BRPOP {b}l 1; BLPOP {b}l 0.01; RPUSH {b}s x");
        it.say(one, "HSET {b}h f 1 g 2; HINCRBY {b}h f 4; HDEL {b}h g x; HGETALL {b}h; HLEN {b}h");
        it.say(one, "SADD {b}m x y x; SREM {b}m y; SMEMBERS {b}m; SISMEMBER {b}m x; SCARD {b}m");
        it.say(one, "DBSIZE; KEYS *}h; SCAN 0 MATCH {b}? TYPE set COUNT 99999; TYPE {b}h");

        it.say(one, "MULTI; INCR {b}n; RPUSH {b}s x; BLPOP {b}l 0; EXEC; EXEC; DISCARD");
        it.say(one, "MULTI; INCR {b}n; INCR {c}n; EXEC; MULTI; INCR {b}n; DISCARD; WATCH {b}n");
        it.say(two, "INCR {b}n");
        it.say(one, "MULTI; INCR {b}n; EXEC; WATCH {b}n; UNWATCH");
        it.say(one, "WATCH {b}s; MULTI; GET {b}n; EXEC");

        it.say(one, "SUBSCRIBE news; PSUBSCRIBE n*; SSUBSCRIBE {b}news; PING");
        it.say(two, "PUBLISH news hi; SPUBLISH {b}news ho; SPUBLISH {c}news ho");
        (0..3).for_each(|_| it.hear(one));
        it.say(one, "UNSUBSCRIBE news; PUNSUBSCRIBE; SUNSUBSCRIBE {b}news; UNSUBSCRIBE; PING");

        if protocol == 3 {
            it.say(one, "CLIENT TRACKING ON; GET {b}s; SET {b}s mine");
            it.hear(one);
            it.say(one, "GET {b}s");
            it.say(two, "FLUSHALL");
            it.hear(one);
        }
    }
    compare!(story);
}

/// Each line starts on keys that hold nothing, but for the string `{b}w`.
const APPLICATION: [&str; 22] = [
    "SETNX {b}a 1; SETNX {b}a 2; GETSET {b}a 3; MSETNX {b}a 1 {b}b 2; MSETNX {b}b 2 {b}c 3; MGET {b}a {b}b",
    "SETRANGE {b}a 2 xy; SETRANGE {b}a 0 Z; GET {b}a; SETRANGE {b}a -1 x; INCRBYFLOAT {b}a 1; INCRBYFLOAT {b}b 1.5",
    "SETEX {b}a 9000 v; PERSIST {b}a; PSETEX {b}a 0 v; GETEX {b}a EXAT 4102444800; EXPIRETIME {b}a; GETEX {b}a PERSIST; TTL {b}a",
    "SET {b}a v PXAT 4102444800123; PEXPIRETIME {b}a; SET {b}a w KEEPTTL; PEXPIRETIME {b}a; SET {b}a v EXAT 1; EXISTS {b}a",
    "EXPIRE {b}w 9000 XX; EXPIRE {b}w 9000 GT; EXPIRE {b}w 9000 NX; EXPIRE {b}w 9999 LT; EXPIRE {b}w 9999 GT; EXPIRE {b}w 1 NO",
    "PEXPIREAT {b}w 4102444800000; RENAME {b}w {b}a; EXPIRETIME {b}a; RENAME {b}w {b}b; SET {b}b 1; RENAMENX {b}a {b}b",
    "EXPIRE {b}a 5; TOUCH {b}w {b}a; EXPIREAT {b}w 1; EXISTS {b}w; EXPIRETIME {b}w",
    "LPUSHX {b}a x; RPUSH {b}a a b a c a; RPUSHX {b}a d; LINDEX {b}a -1; LINDEX {b}a 9; LPOS {b}a c; LPOS {b}a z",
    "RPUSH {b}a a b a c a; LREM {b}a -1 a; LREM {b}a 1 a; LSET {b}a -1 z; LSET {b}a 9 z; LSET {b}b 0 z; LRANGE {b}a 0 -1",
    "RPUSH {b}a a b c d; LINSERT {b}a AFTER b x; LINSERT {b}a BEFORE q x; LINSERT {b}b BEFORE q x; LTRIM {b}a 1 -2; LPOP {b}a 2",
    "RPUSH {b}a a b; RPOP {b}a 0; RPOP {b}a -1; RPOP {b}a 5; RPOP {b}a 5; LTRIM {b}a 0 1; EXISTS {b}a; LLEN {b}w; LPOP {b}w",
    "RPUSH {b}a a b c; LMOVE {b}a {b}b LEFT RIGHT; RPOPLPUSH {b}a {b}a; RPOPLPUSH {b}a {b}w; BLMOVE {b}a {b}b RIGHT LEFT 1; LRANGE {b}b 0 -1",
    "BLMOVE {b}a {b}b LEFT LEFT 0.01; RPUSH {b}a x; BRPOPLPUSH {b}a {b}b 1; LMOVE {b}b {b}a UP DOWN; BLPOP {b}w 1",
    "HMSET {b}a f 1 g x; HSETNX {b}a f 2; HSETNX {b}a h 2; HMGET {b}a f z; HEXISTS {b}a g; HSTRLEN {b}a g; HKEYS {b}a; HVALS {b}a",
    "HSET {b}a f 1 g x; HINCRBY {b}a g 1; HINCRBYFLOAT {b}a f 0.25; HINCRBYFLOAT {b}a g 1; HSCAN {b}a 0 MATCH [^f]; HGET {b}w f",
    "SADD {b}a 1 2 3; SADD {b}b 2 3 4; SMISMEMBER {b}a 1 4; SDIFF {b}a {b}b; SINTER {b}a {b}c; SSCAN {b}a 0; SREM {b}a 1 2; SPOP {b}a; SPOP {b}a 2",
    "ZADD {b}a 2 b 1 a 2 c; ZADD {b}a NX 9 a; ZADD {b}a XX CH 1.5 a 1 z; ZADD {b}a GT CH 1 a; ZADD {b}a LT INCR -1 a; ZADD {b}a NX INCR 1 a; ZRANGE {b}a 0 -1 WITHSCORES",
    "ZADD {b}a x a; ZADD {b}a NX XX 1 a; ZADD {b}a GT LT 1 a; ZADD {b}a 1 a 2; ZADD {b}w 1 a; ZINCRBY {b}a inf a; ZINCRBY {b}a -inf a; TYPE {b}a",
    "ZADD {b}a 1 a 2 b 3 c; ZSCORE {b}a b; ZMSCORE {b}a c z; ZRANK {b}a c; ZREVRANK {b}a c; ZRANK {b}a z; ZCOUNT {b}a (1 +inf; ZCOUNT {b}a x 1; ZCARD {b}a; ZSCAN {b}a 0",
    "ZADD {b}a 1 a 2 b 3 c; ZRANGE {b}a 0 0 REV; ZRANGE {b}a (3 -inf BYSCORE REV LIMIT 1 -1; ZRANGEBYSCORE {b}a 2 3 WITHSCORES LIMIT 0 1; ZREVRANGE {b}a 0 1; ZREVRANGEBYSCORE {b}a 2 1; ZRANGE {b}a 0 1 LIMIT 0 1",
    "ZADD {b}a 0 a 0 b 0 c; ZRANGE {b}a (a + BYLEX; ZREVRANGEBYLEX {b}a [b -; ZLEXCOUNT {b}a a b; ZREMRANGEBYLEX {b}a - (b; ZREMRANGEBYRANK {b}a -1 -1; ZREMRANGEBYSCORE {b}a 0 0; EXISTS {b}a",
    "ZADD {b}a 1 a 2 b 3 c 4 d 5 e 6 f; ZREM {b}a a z; ZPOPMIN {b}a; ZPOPMAX {b}a 2; BZPOPMIN {b}b {b}a 1; EVAL return~redis.call('ZPOPMIN',KEYS[1],1) 1 {b}a; ZPOPMIN {b}a; BZPOPMAX {b}a 0.01",
];

#[test]
fn an_applications_commands_get_a_real_servers_replies() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let (wire, waiter) = (it.connect(0, protocol), it.connect(0, protocol));
        for lines in APPLICATION {
            it.say(wire, "FLUSHALL; SET {b}w text");
            it.say(wire, lines);
        }
        for (wait, feed) in [
            ("BZPOPMIN {b}q 0", "ZADD {b}q 1.5 m"),
            ("BLMOVE {b}q {b}r LEFT LEFT 0", "RPUSH {b}q m"),
        ] {
            it.send(waiter, wait);
            it.stage.await_blocked(0);
            it.say(wire, feed);
            it.hear(waiter);
        }
    }
    compare!(story);
}

#[test]
fn a_migration_gets_a_real_clusters_replies() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let [source, target, bystander] = [0, 1, 2].map(|node| it.connect(node, protocol));
        let [queued, watcher, listener, blocked] = [0; 4].map(|node| it.connect(node, protocol));
        it.say(source, "MSET {b}x 1 {b}y 2");
        it.say(queued, "MULTI; INCR {b}x");
        it.say(watcher, "WATCH {b}x");
        it.say(listener, "SSUBSCRIBE {b}news");
        it.send(blocked, "BLPOP {b}jobs 0");
        it.stage.await_blocked(0);

        let migration = it.stage.import("{b}", 1);
        it.say(source, "GET {b}x; GET {b}new; SET {b}new 1; MGET {b}x {b}new; SPUBLISH {b}news hi");
        it.hear(listener);
        it.say(target, "GET {b}new; ASKING; SET {b}new 1; GET {b}new; ASKING; PING; GET {b}new");
        it.say(bystander, "GET {b}x; ASKING; GET {b}x");
        [source, target, bystander].into_iter().for_each(|wire| it.survey(wire, "{b}"));

        it.stage.move_key(&migration, "{b}x");
        it.say(source, "GET {b}x; GET {b}y; MGET {b}x {b}y; MGET {b}x {b}new; WATCH {b}x");
        // Redis refuses the command whose key has gone. Valkey 9 queues it, and refuses the whole.
        let [.., exec] =
            ["MULTI", "INCR {b}y", "INCR {b}x", "EXEC"].map(|line| it.ask(source, line));
        expect_either(&exec, ["EXECABORT", "TRYAGAIN"]);
        it.say(queued, "EXEC; EXEC");
        it.say(watcher, "MULTI; INCR {b}y; EXEC");
        it.say(target, "ASKING; MGET {b}x {b}y; ASKING; MGET {b}x {b}new; ASKING; MGET {b}y {b}y");
        it.say(target, "ASKING; MULTI; INCR {b}x; INCR {b}new; EXEC; GET {b}x");
        it.say(target, "ASKING; MULTI; INCR {b}x; INCR {b}y; EXEC; MULTI; INCR {b}x; EXEC");

        it.stage.finish(migration);
        it.stage.settle();
        it.hear(listener);
        it.hear(blocked);
        for wire in [source, target, bystander] {
            it.say(wire, "MGET {b}x {b}y {b}new; SPUBLISH {b}news hi");
            it.survey(wire, "{b}");
        }
    }
    compare!(story);
}

#[test]
fn a_failover_gets_a_real_clusters_replies() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let [first, second, bystander, blocked] =
            [0, 3, 1, 0].map(|node| it.connect(node, protocol));
        it.say(first, "SET {b}x 1");
        it.stage.settle();
        it.say(second, "GET {b}x; READONLY; GET {b}x; SET {b}x 2; GET {c}x; FLUSHALL");
        it.say(first, "SET {b}x 1; WAIT 1 0; WAIT x 0");
        // Neither waits for a second replica. The first may lag by a ping, and then does not count.
        let timed = it.ask(first, "WAIT 2 10");
        it.say(first, "MULTI; WAIT 2 0");
        let queued = it.ask(first, "EXEC").as_slice().unwrap()[0].clone();
        assert!([timed, queued].iter().all(|count| matches!(count, Value::Int(0 | 1))));
        it.say(second, "MULTI; GET {b}x; EXEC; SPUBLISH {b}news hi; READWRITE; GET {b}x");
        it.say(first, "MULTI; INCR {b}x");
        it.send(blocked, "BLPOP {b}jobs 0");
        it.stage.await_blocked(0);

        it.stage.promote(3);
        it.stage.settle();
        expect_either(&it.receive(blocked), ["UNBLOCKED", "MOVED"]);
        it.say(first, "EXEC");
        for wire in [first, second, bystander] {
            it.say(wire, "INCR {b}x");
            it.survey(wire, "{b}");
        }

        it.stage.settle();
        it.stage.crash(3);
        it.hear(second);
        it.stage.settle();
        for wire in [first, bystander] {
            it.say(wire, "INCR {b}x");
            it.survey(wire, "{b}");
        }

        it.stage.restart(3);
        it.stage.settle();
        let second = it.connect(3, protocol);
        it.say(second, "INCR {b}x; READONLY; GET {b}x");
        it.survey(second, "{b}");
    }
    compare!(story);
}

#[test]
fn streams_scripts_and_settings_get_a_real_servers_replies() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let [one, blocked, replica] = [0, 0, 3].map(|node| it.connect(node, protocol));
        it.say(one, "XINFO STREAM {b}s; XREVRANGE {b}s + - COUNT 1; XREAD STREAMS {b}s 0");
        it.say(one, "XADD {b}s 1-1 f a; XADD {b}s 2 f b; XADD {b}s 2-0 f c; XADD {b}s x f c");
        it.say(one, "XLEN {b}s; TYPE {b}s; XRANGE {b}s - 1; XREVRANGE {b}s + - COUNT 1");
        it.say(one, "XREAD COUNT 1 STREAMS {b}s {b}t 0 0; XREAD BLOCK 1 STREAMS {b}s $");
        it.say(one, "XREAD BLOCK 0 STREAMS {b}s 1-1; XREAD STREAMS {c}s 0; XINFO STREAM {c}s");
        let info = it.ask(one, "XINFO STREAM {b}s");
        for field in ["length", "last-generated-id", "entries-added", "first-entry", "last-entry"] {
            it.note(field, info.get(field).unwrap());
        }
        it.send(blocked, "XREAD BLOCK 0 STREAMS {b}s $");
        it.stage.await_blocked(0);
        it.say(one, "XADD {b}s 3-0 f c");
        it.hear(blocked);

        let id = it.ask(blocked, "CLIENT ID").as_int().unwrap();
        for reason in ["", " TIMEOUT", " ERROR"] {
            it.send(blocked, "BLPOP {b}jobs 0");
            it.stage.await_blocked(0);
            for reason in [" NEVER", reason, reason] {
                let reply = it.ask(one, &format!("CLIENT UNBLOCK {id}{reason}"));
                it.note("CLIENT UNBLOCK", &reply);
            }
            it.hear(blocked);
        }

        // The listener has a channel of its own, since an earlier message may still be on the bus.
        let script = "redis.call('PUBLISH',ARGV[1],'news')|return~redis.call('RPUSH',KEYS[1],1)";
        let sha1 = it.ask(one, &format!("SCRIPT LOAD {script}")).as_str().unwrap().to_owned();
        let run = format!("EVALSHA {sha1} 1 {{b}}l hi");
        it.say(one, &format!("{run}; SCRIPT EXISTS {sha1} 0; SCRIPT FLUSH; {run}"));
        it.say(one, &format!("EVAL {script} 1 {{b}}s hi; EVAL {script} 1 {{c}}l hi; {run}"));
        it.stage.settle();
        let listener = it.connect(3, protocol);
        it.say(listener, "SUBSCRIBE ho; PING; PING hi");
        it.say(replica, &format!("{run}; READONLY; {run}"));
        expect_either(&it.ask(replica, &format!("EVAL {script} 1 {{b}}l ho")), ["READONLY", "ERR"]);
        it.hear(listener);
        let role = it.ask(listener, "ROLE");
        it.note("ROLE", role.as_slice().map_or(&role, |parts| &parts[0]));

        it.say(replica, "CONFIG SET maxmemory-samples 7; CONFIG GET maxmemory-samples");
        it.say(replica, "ACL SETUSER visitor; ACL DELUSER visitor nobody; ACL DELUSER visitor");

        let lapsed = it.attach(it.stage.open_unauthenticated(2));
        it.say(lapsed, "PING; GET {b}x; MULTI; EXEC");
        expect_either(&it.ask(lapsed, "NOSUCH"), ["ERR", "NOAUTH"]);
        expect_either(&it.ask(lapsed, "HELLO 2"), ["NOAUTH"; 2]);
        it.say(lapsed, "AUTH secret; PING");
    }
    compare!(story);
}

#[test]
fn members_describe_themselves_and_each_other_as_a_real_clusters_do() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let wires = [0, 1, 2, 3, 4, 5].map(|node| it.connect(node, protocol));
        let ids = wires.map(|wire| it.ask(wire, "CLUSTER MYID"));
        it.say(wires[0], "SET {b}x 1");
        it.stage.add_primary();
        it.stage.crash(4);
        it.stage.settle();
        it.census(wires[0], &ids);
        it.replication(wires[0]);
        it.replication(wires[3]);

        let run_id = |it: &mut Telling<_>, wire| {
            let info = it.ask(wire, "INFO server");
            info.as_str()
                .unwrap()
                .lines()
                .find(|line| line.starts_with("run_id:"))
                .unwrap()
                .to_owned()
        };
        let before = run_id(it, wires[3]);
        it.stage.restart_empty(3);
        let empty = it.connect(3, protocol);
        assert_ne!(run_id(it, empty), before);
        assert_eq!(it.ask(empty, "CLUSTER MYID"), ids[3]);
        it.replication(empty);
        it.say(empty, "READONLY; GET {b}x");

        let listener = it.connect(5, protocol);
        it.say(listener, "SUBSCRIBE news");
        it.stage.reset(5);
        assert_eq!(it.ask(wires[5], "CLUSTER MYID"), ids[5]);
        it.census(wires[5], &ids);
        it.replication(wires[5]);
        it.say(wires[5], "GET {a}x; SPUBLISH {a}news hi; DBSIZE; PUBLISH news hi");
        it.hear(listener);
    }
    compare!(story);
}
