//! Commands that a server may sit on.

use super::prelude::*;

fn pop(client: &Client, key: &str) -> Result<String> {
    Ok(client.blpop::<String>(key, Wait::Forever).done()?.expect("an element").1)
}

#[test]
fn a_blocked_pop_and_the_push_that_wakes_it_share_a_client() {
    everywhere(|client, run| {
        thread::scope(|scope| {
            let poppers = [(); 8].map(|()| scope.spawn(|| pop(client, run).unwrap()));
            wait_until("all to block", || leased(client) == 8 && queued(client) == 0);
            let jobs = ["a", "b", "c", "d", "e", "f", "g", "h"];
            client.rpush(run, jobs).done().unwrap();
            let mut popped = poppers.map(|popper| popper.join().unwrap());
            popped.sort();
            assert_eq!(popped, jobs);
        });
        assert_eq!(leased(client), 0);
    });
}

#[test]
fn a_block_gets_its_own_time_on_top_of_the_deadline() {
    let server = Server::start();
    let client = connect(patient(&server.url())).with(Options::new().timeout(10 * BRIEF));
    server.run("XGROUP CREATE stream group $ MKSTREAM");
    thread::scope(|scope| {
        let endless = scope.spawn(|| pop(&client, "jobs"));
        let timed = [
            "BLPOP none 1.2",
            "BLMOVE none other LEFT LEFT 1.2",
            "BZMPOP 1.2 1 none MIN",
            "XREAD BLOCK 1200 STREAMS stream $",
            "XREADGROUP GROUP group me BLOCK 1200 STREAMS stream >",
        ];
        for call in timed.map(|words| scope.spawn(|| client.call::<Value>(line(words)).done())) {
            assert_eq!(call.join().unwrap().unwrap(), Value::Null);
        }
        server.run("RPUSH jobs late");
        assert_eq!(endless.join().unwrap().unwrap(), "late");
    });
}

#[test]
fn a_read_that_does_not_block_takes_no_pooled_connection() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    client.call::<()>(line("XREAD STREAMS BLOCK 0")).done().unwrap();
    assert_eq!(server.clients().len(), 1);
}

#[test]
fn a_pipeline_that_blocks_keeps_its_order_and_holds_up_no_one() {
    everywhere(|client, run| {
        let (jobs, log) = (&format!("{{{run}}}jobs"), &format!("{{{run}}}log"));
        let mut batch = Pipeline::new();
        batch.rpush(log, "before");
        let job = batch.blpop::<String>(jobs, Wait::Forever);
        batch.rpush(log, "after");
        thread::scope(|scope| {
            let replies = scope.spawn(|| client.run(batch).done());
            wait_until("it to block", || client.llen(log).done().unwrap() == 1);
            client.rpush(jobs, "job").done().unwrap();
            assert_eq!(replies.join().unwrap().unwrap().take(job).unwrap().unwrap().1, "job");
        });
        assert_eq!(client.lrange::<String>(log, 0, -1).done().unwrap(), ["before", "after"]);
    });
}

#[test]
fn a_pop_whose_link_is_lost_is_in_doubt_and_a_read_blocks_again() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    thread::scope(|scope| {
        let popped = scope.spawn(|| pop(&client, "jobs"));
        let read = scope.spawn(|| client.call::<Value>(line("XREAD BLOCK 0 STREAMS s 0")).done());
        wait_for_blocked(&server, 2);
        server.kill_clients();
        assert_eq!(failure(popped.join().unwrap()), (ErrorKind::ConnectionLost, Outcome::Unknown));
        server.run("XADD s * field value");
        assert!(!read.join().unwrap().unwrap().is_null());
    });
}

#[test]
fn a_blocked_pop_follows_its_slot_and_leaves_no_connection_behind() {
    let cluster = private_cluster();
    let (client, key) = (connect(patient(&cluster.url())), "moving-jobs");
    let (source, target) = (cluster.owner(key), stranger_to(&cluster, key));
    thread::scope(|scope| {
        let popped = scope.spawn(|| pop(&client, key));
        wait_for_blocked(&source, 1);
        cluster.move_slot(slot_of(key), &target);
        wait_for_blocked(&target, 1);
        target.run(format!("RPUSH {key} job"));
        assert_eq!(popped.join().unwrap().unwrap(), "job");
    });
    assert_eq!(leased(&client), 0);
}

#[test]
fn blocked_commands_move_to_a_new_primary_and_a_lease_does_not() {
    let cluster = Cluster::start(3, 1);
    let (client, key) = (connect(patient(&cluster.url_with_all_seeds())), "jobs");
    let (old, lease) = (cluster.owner(key), client.lease_for(key).done().unwrap());
    let new = cluster.replica_of(&old);
    thread::scope(|scope| {
        let popped = scope.spawn(|| pop(&client, key));
        wait_for_blocked(&old, 1);
        cluster.failover(&new);
        new.run("RPUSH jobs job");
        assert_eq!(popped.join().unwrap().unwrap(), "job");
        assert!(lease.rpush(key, "stray").done().is_err());
        assert_eq!(new.run("LLEN jobs").int(), 0);

        // A frozen primary says nothing, and a read that may block for ever has no deadline.
        let read = line("XREAD BLOCK 0 STREAMS {jobs}stream 0");
        let read = scope.spawn(|| client.call::<Value>(read).done());
        wait_for_blocked(&new, 1);
        old.wait_for_sync(&new);
        new.freeze();
        cluster.wait_for_promotion(&old);
        wait_until("the write", || {
            let reply = old.try_call(["XADD", "{jobs}stream", "*", "a", "b"]);
            matches!(reply, Ok(testkit::Reply::Bulk(_)))
        });
        assert!(!read.join().unwrap().unwrap().is_null());
    });
}

#[test]
fn a_pop_that_a_change_of_role_ends_is_not_sent_again_on_the_doomed_connection() {
    use testkit::{Action, ScriptedServer};

    let first = std::sync::OnceLock::new();
    let server = ScriptedServer::start(move |request| match request.is("BLPOP") {
        false => request.as_standalone(),
        true if first.set(request.connection).is_ok() => Action::error(
            "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
        ),
        true if first.get() == Some(&request.connection) => Action::Close,
        true => Action::raw("*2\r\n$4\r\njobs\r\n$3\r\njob\r\n"),
    });
    assert_eq!(pop(&connect(patient(&server.url())), "jobs").unwrap(), "job");
}
