//! Commands whose keys are in several slots.

use super::prelude::*;

#[test]
fn a_split_command_answers_in_the_callers_order() {
    everywhere(|client, run| {
        let keys: Vec<_> = (0..300).map(|n| format!("{run}{n}")).collect();
        client.mset(keys.iter().zip(0..).step_by(2)).done().unwrap();
        let expected: Vec<_> = (0..300).map(|n| (n % 2 == 0).then_some(n)).collect();
        assert_eq!(client.mget::<i32>(&keys).done().unwrap(), expected);

        assert_eq!(client.call::<u64>(cmd("EXISTS").args(&keys)).done().unwrap(), 150);
        assert_eq!(client.touch(&keys).done().unwrap(), 150);
        assert_eq!(client.del(&keys[..100]).done().unwrap(), 50);
        assert_eq!(client.unlink(&keys).done().unwrap(), 100);
    });
}

#[test]
fn a_key_named_twice_counts_as_it_would_on_one_server() {
    everywhere(|client, run| {
        let (a, b) = (&format!("{run}a"), &format!("{run}b"));
        client.mset([(a, 1), (b, 2), (a, 3)]).done().unwrap();
        assert_eq!(client.mget::<i32>([a, b, a]).done().unwrap(), [Some(3), Some(2), Some(3)]);
        assert_eq!(client.call::<u64>(cmd("EXISTS").args([a, b, a])).done().unwrap(), 3);
        assert_eq!(client.del([a, b, a]).done().unwrap(), 2);
    });
}

#[test]
fn split_commands_keep_their_places_and_their_order_in_a_pipeline() {
    everywhere(|client, run| {
        let (a, b, large) = (&format!("{run}a"), &format!("{run}b"), "9".repeat(100_000));
        let mut batch = Pipeline::new();
        batch.mset([(a, "1"), (b, &large)]);
        let (count, both, gone) = (batch.incr(a), batch.mget::<String>([b, a]), batch.del([a, b]));
        let after = batch.incr(a);
        let mut replies = client.run(batch).done().unwrap();
        assert_eq!(replies.len(), 5);
        assert_eq!(replies.take(count).unwrap(), 2);
        assert!(replies.take(both).unwrap() == [Some(large), Some("2".into())]);
        assert_eq!((replies.take(gone).unwrap(), replies.take(after).unwrap()), (2, 1));
    });
}

#[test]
fn what_must_be_atomic_is_refused_and_never_split() {
    let (client, run) = (connect(patient(&shared_cluster().url())), unique());
    let (a, b) = (&format!("{{a}}{run}"), &format!("{{b}}{run}"));
    let refused = (ErrorKind::CrossSlot, Outcome::NotExecuted);
    assert_eq!(failure(client.msetnx([(a, 1), (b, 2)]).done()), refused);
    assert_eq!(failure(client.call::<()>(cmd("SUNION").args([a, b])).done()), refused);
    assert_eq!(failure(client.blpop::<String>([a, b], Wait::Forever).done()), refused);
    let odd = client.call::<()>(cmd("MSET").args([a, "1", b])).done();
    assert_eq!(failure(odd), (ErrorKind::InvalidCommand, Outcome::NotExecuted));
    assert_eq!(client.mget::<i32>([a, b]).done().unwrap(), [None, None]);
}

#[test]
fn a_partial_failure_says_which_keys_failed() {
    let cluster = private_cluster();
    let (full, other) = (cluster.node(1), cluster.node(2));
    let keys = [(&full, "a"), (&other, "b"), (&full, "c")].map(|(at, it)| cluster.key_on(at, it));
    let client = connect(patient(&cluster.url()));
    full.run("CONFIG SET maxmemory 1");
    let some = client.mset(keys.iter().zip(0..)).done();
    let all = client.mset([(&keys[0], 0), (&keys[2], 2)]).done();
    full.run("CONFIG SET maxmemory 0");

    let error = some.unwrap_err();
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::Partial, Outcome::Executed));
    assert!(error.to_string().contains("2 of 3 keys"), "{error}");
    let failed: Vec<_> = error.failed_keys().map(|(key, _)| key).collect();
    assert_eq!(failed, [keys[0].as_bytes(), keys[2].as_bytes()]);
    for (_, cause) in error.failed_keys() {
        assert_eq!((cause.code(), cause.outcome()), (Some("OOM"), Outcome::NotExecuted));
        assert_eq!(cause.node(), Some(&address_of(&full)));
    }
    assert_eq!(client.mget::<i32>(&keys).done().unwrap(), [None, Some(1), None]);
    assert_eq!(failure(all), (ErrorKind::Server, Outcome::NotExecuted));
}

#[test]
fn only_the_part_that_was_redirected_is_sent_again() {
    let cluster = private_cluster();
    let keys = ["{a}split", "{b}split", "{c}split"];
    let client = connect(patient(&cluster.url()));
    client.mset(keys.into_iter().zip(0..)).done().unwrap();
    cluster.move_slot(slot_of("a"), &stranger_to(&cluster, "a"));
    let migration = cluster.begin_migration(slot_of("b"), &stranger_to(&cluster, "b"));
    migration.move_key(keys[1]);

    let values = client.mget::<i32>(keys).done();
    migration.finish();
    assert_eq!(values.unwrap(), [Some(0), Some(1), Some(2)]);
    assert_eq!(cluster.calls("mget"), 3);
}
