//! Pauses, limits, epochs and `WAIT`, on each release that the model can copy.

use slotwise_core::Value;
use testkit::Flavour;

use crate::stage::Stage;
use crate::telling::Telling;

// Keys tagged `{b}` start on node 0, whose replica is node 3.

#[test]
fn a_pause_and_a_full_server_get_each_releases_replies() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let [free, popper, queued, publisher, member] =
            [0; 5].map(|node| it.connect(node, protocol));
        let id = it.ask(popper, "CLIENT ID").as_int().unwrap();
        it.say(free, "RPUSH {b}jobs one");
        it.say(queued, "MULTI; INCR {b}n");

        it.stage.pause_writes(0);
        it.send(popper, "BLPOP {b}jobs 0");
        it.send(queued, "EXEC");
        it.send(publisher, "PUBLISH news hi");
        it.stage.await_clients_blocked(0, 3);
        it.say(free, "PING; LLEN {b}jobs; GET {b}n; SET {c}x 1");
        let listing = it.ask(free, &format!("CLIENT LIST ID {id}"));
        assert!(listing.as_str().unwrap().contains(" flags=b"), "{listing:?}");
        let unblocked = it.ask(free, &format!("CLIENT UNBLOCK {id} ERROR"));
        it.note("CLIENT UNBLOCK", &unblocked);
        if unblocked == Value::Int(1) {
            it.hear(popper);
        }
        it.stage.end_pause(0);
        [popper, queued, publisher].into_iter().for_each(|wire| it.hear(wire));
        it.say(free, "LLEN {b}jobs");

        it.say(free, "ACL SETUSER visitor on >secret allkeys +@all");
        it.say(member, "AUTH visitor secret");
        it.say(free, "ACL DELUSER visitor; AUTH visitor secret; PING");
        it.hear(member);

        it.stage.fill(0);
        let late = it.attach(it.stage.open(0));
        it.hear(late);
        it.hear(late);
        it.say(free, "PING");
    }
    compare!(story on Flavour::ALL);
}

#[test]
fn wait_covers_what_each_release_has_it_cover() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let [writer, repeater, worker] = [0; 3].map(|node| it.connect(node, protocol));
        it.send(worker, "BLPOP {b}jobs 0");
        it.stage.await_blocked(0);
        it.say(writer, "SET {b}x 1; WAIT 1 0");
        it.stage.freeze(3);
        it.say(writer, "SETNX {b}claim 1; WAIT 1 20");
        it.say(repeater, "SETNX {b}claim 1; WAIT 1 20; SET {b}y 1; WAIT 1 20");
        it.say(writer, "RPUSH {b}jobs one");
        it.hear(worker);
        it.say(worker, "WAIT 1 20");
    }
    compare!(story on Flavour::ALL);
}

#[test]
fn epochs_and_gossip_follow_a_takeover_and_a_migration_as_a_real_clusters_do() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let wires = [0, 1, 2, 3, 4, 5].map(|node| it.connect(node, protocol));
        let ids = wires.map(|wire| it.ask(wire, "CLUSTER MYID"));
        it.stage.settle();

        // Until the old primary says otherwise, the others call it a primary with no slots.
        it.stage.freeze(0);
        it.stage.take_over(3, 1);
        it.claims(wires[1], &ids);
        it.stage.thaw(0);
        it.stage.settle();
        it.claims(wires[1], &ids);

        let migration = it.stage.import("{b}", 1);
        it.stage.finish(migration);
        it.stage.settle();
        it.claims(wires[1], &ids);
    }
    compare!(story on [Flavour::Redis70, Flavour::Valkey91]);
}

#[test]
fn an_atomic_migration_gets_a_real_clusters_replies() {
    fn story(it: &mut Telling<impl Stage>, protocol: u8) {
        let [source, target, listener, blocked, tracker] =
            [0, 1, 0, 0, 0].map(|node| it.connect(node, protocol));
        it.say(source, "MSET {b}x 1 {b}y 2");
        it.say(listener, "SSUBSCRIBE {b}news");
        it.say(tracker, "CLIENT TRACKING ON; GET {b}x");
        it.send(blocked, "BLPOP {b}jobs 0");
        it.stage.await_blocked(0);

        it.stage.import_atomically("{b}", 1);
        it.stage.settle();
        [listener, blocked, tracker].into_iter().for_each(|wire| it.hear(wire));
        for wire in [source, target] {
            it.say(wire, "MGET {b}x {b}y {b}new; DBSIZE");
            it.survey(wire, "{b}");
        }
    }
    compare!(story on [Flavour::Valkey91]);
}
