//! Scripts that load themselves.

use super::prelude::*;

/// Appends its argument to its key. No server has seen it before.
fn append() -> Script {
    Script::new(format!("return redis.call('APPEND', KEYS[1], ARGV[1]) -- {}", unique()))
}

#[test]
fn a_scripts_source_is_sent_only_when_the_server_lacks_it() {
    let server = Server::start();
    let (client, script) = (connect(patient(&server.url())), append());
    let run = || client.eval::<u64>(&script, "k", "x").done().unwrap();
    assert_eq!([run(), run(), run()], [1, 2, 3]);
    assert_eq!(server.calls("eval"), 1);
    server.run("SCRIPT FLUSH");
    assert_eq!([run(), run()], [4, 5]);
    assert_eq!(server.calls("eval"), 2);
}

#[test]
fn a_missing_script_runs_in_its_place_in_a_pipeline() {
    everywhere(|client, run| {
        let (one, other) = (append(), append());
        let keys: Vec<_> = (0..20).map(|n| format!("{run}{n}")).collect();
        let mut batch = Pipeline::new();
        for key in &keys {
            batch.eval::<()>(&one, key, "a");
            batch.append(key, "b");
            batch.eval::<()>(&other, key, "c");
            batch.eval::<()>(&one, key, "d");
        }
        client.run(batch).done().unwrap().check().unwrap();
        assert_eq!(client.mget::<String>(&keys).done().unwrap(), vec![Some("abcd".into()); 20]);
    });
}

#[test]
fn a_missing_script_runs_in_a_transaction_on_a_lease_and_on_a_named_node() {
    everywhere(|client, run| {
        let mut transaction = Transaction::new();
        transaction.eval::<()>(&append(), run, "a");
        transaction.append(run, "b");
        client.exec(transaction).done().unwrap().check().unwrap();
        let lease = client.lease_for(run).done().unwrap();
        lease.eval::<()>(&append(), run, "c").done().unwrap();
        client.on(lease.node()).eval::<()>(&append(), run, "d").done().unwrap();
        assert_eq!(client.get::<String>(run).done().unwrap().unwrap(), "abcd");
    });
}

#[test]
fn loading_a_script_uses_up_no_attempt() {
    everywhere(|client, run| {
        let once = client.with(Options::new().max_attempts(1));
        assert_eq!(once.eval::<u64>(&append(), run, "a").done().unwrap(), 1);
    });
}

#[test]
fn a_script_follows_its_key_to_a_node_that_lacks_it() {
    let cluster = private_cluster();
    let (client, script, key) = (connect(patient(&cluster.url())), append(), "scripted");
    let batch = || {
        let mut batch = Pipeline::new();
        batch.eval::<()>(&script, key, "a");
        batch.append(key, "b");
        client.run(batch).done()?.check()
    };
    batch().unwrap();
    let migration = cluster.begin_migration(slot_of(key), &stranger_to(&cluster, key));
    migration.move_key(key);
    let asked = [batch(), client.eval::<()>(&append(), key, "c").done()];
    migration.finish();
    asked.into_iter().for_each(Result::unwrap);
    batch().unwrap();
    assert_eq!(cluster.run("GET scripted").text(), "ababcab");
}

#[test]
fn a_read_only_script_loads_itself_on_a_replica() {
    let cluster = shared_cluster();
    let client = connect(patient(&cluster.url()).read_from(config::ReadFrom::PreferReplicas));
    let (key, script) = (unique(), Script::new(format!("return KEYS[1] -- {}", unique())));
    assert_eq!(client.eval_ro::<String>(&script, &key, ()).done().unwrap(), key);
    let replica = cluster.replica_of(&cluster.owner(&key));
    assert_eq!(replica.call(["SCRIPT", "EXISTS", script.sha1()]).items()[0].int(), 1);
}

#[test]
fn a_scripts_own_errors_are_not_refusals() {
    everywhere(|client, run| {
        let script = Script::new("redis.call('INCR', KEYS[1]) return redis.error_reply(ARGV[1])");
        let errors = ["TRYAGAIN later", "NOSCRIPT mine", "LOADING cargo", "READONLY by me"];
        for (count, text) in (1..).zip(errors) {
            let failed = client.eval::<()>(&script, run, text).done();
            assert_eq!(failure(failed), (ErrorKind::Server, Outcome::Executed));
            assert_eq!(client.get::<i32>(run).done().unwrap(), Some(count));
        }
    });
}

#[test]
fn a_script_that_does_not_compile_says_so_in_a_pipeline_too() {
    everywhere(|client, run| {
        let script = Script::new("this is not Lua");
        let mut batch = Pipeline::new();
        let (before, broken) = (batch.incr(run), batch.eval::<()>(&script, run, ()));
        let mut replies = client.run(batch).done().unwrap();
        assert_eq!(replies.take(before).unwrap(), 1);
        for result in [client.eval::<()>(&script, run, ()).done(), replies.take(broken)] {
            let error = result.unwrap_err();
            assert!(error.to_string().contains("compiling"), "{error}");
        }
    });
}

#[test]
fn a_script_that_could_not_be_loaded_ahead_of_a_pipeline_never_runs_out_of_order() {
    let server = Server::builder().user("narrow", "pw", "~* +@all -script").start();
    let narrow = config::Credentials::new("narrow", "pw");
    let client = connect(patient(&server.url()).credentials(narrow));
    let (mut batch, script) = (Pipeline::new(), append());
    let overtaken = batch.eval::<()>(&script, "k", "a");
    batch.append("k", "b");
    batch.eval::<()>(&script, "k", "c");
    let overtaken = client.run(batch).done().unwrap().take(overtaken);
    assert_eq!(failure(overtaken), (ErrorKind::OutOfOrder, Outcome::NotExecuted));
    assert_eq!(server.run("GET k").text(), "bc");
}

#[test]
fn a_bare_evalsha_gets_the_servers_noscript() {
    everywhere(|client, run| {
        let command = cmd("EVALSHA").arg(append().sha1()).arg(1).arg(run);
        let error = client.call::<()>(command).done().unwrap_err();
        assert_eq!((error.code(), error.outcome()), (Some("NOSCRIPT"), Outcome::NotExecuted));
    });
}
