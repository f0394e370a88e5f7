//! Subscriptions.

use std::collections::BTreeSet;

use super::prelude::*;

/// A node that a starved machine makes suspect would lose its channels, which is a gap.
fn everywhere(test: impl Fn(&Client, &str)) {
    everywhere_with(|config| config.silence_timeout(PATIENCE), test);
}

#[track_caller]
fn next_text(subscription: &mut Subscription) -> String {
    next_message(subscription).unwrap().read().unwrap()
}

#[track_caller]
fn assert_resubscribed(subscription: &mut Subscription) {
    let next = next_message(subscription);
    assert!(matches!(next, Err(Gap::Resubscribed { .. })), "{next:?}");
}

fn listeners(server: &Server, channel: &str) -> i64 {
    server.call(["PUBSUB", "NUMSUB", channel]).items()[1].int()
}

#[test]
fn channels_patterns_and_sharded_channels_each_hear_their_own() {
    everywhere(|client, run| {
        let name = format!("{run}news");
        let mut plain = client.subscribe(&name).done().unwrap();
        let mut pattern = client.psubscribe(format!("{run}*")).done().unwrap();
        let mut sharded = client.ssubscribe(&name).done().unwrap();
        client.spublish(&name, "sharded").done().unwrap();
        client.publish(&name, b"\xff\r\n").done().unwrap();
        client.spublish(&name, "again").done().unwrap();

        let message = next_message(&mut plain).unwrap();
        assert_eq!((message.channel(), message.pattern()), (name.as_bytes(), None));
        assert_eq!(message.payload(), &b"\xff\r\n"[..]);
        let message = next_message(&mut pattern).unwrap();
        assert_eq!(message.channel(), name.as_bytes());
        assert_eq!(message.pattern(), Some(format!("{run}*").as_bytes()));
        assert_eq!([next_text(&mut sharded), next_text(&mut sharded)], ["sharded", "again"]);
    });
}

#[test]
fn one_subscription_to_many_channels_shifts_no_reply() {
    everywhere(|client, run| {
        let names: BTreeSet<_> = (0..200).map(|n| format!("{run}{n}")).collect();
        let plain = (client.subscribe(&names).done().unwrap(), "PUBLISH");
        let sharded = (client.ssubscribe(&names).done().unwrap(), "SPUBLISH");
        for (count, (mut subscription, publish)) in (1..).zip([plain, sharded]) {
            let batch = names.iter().map(|name| cmd(publish).arg(name).arg(name)).collect();
            client.run(batch).done().unwrap().check().unwrap();
            assert_eq!(names, names.iter().map(|_| next_text(&mut subscription)).collect());
            assert_eq!(client.incr(run).done().unwrap(), count);
        }
    });
}

#[test]
fn a_channel_is_left_when_its_last_subscriber_is_dropped() {
    let server = Server::start();
    for protocol in PROTOCOLS {
        let client = connect(patient(&server.url()).protocol(protocol));
        let mut first = client.subscribe(["both", "first"]).done().unwrap();
        let mut second = client.subscribe("both").done().unwrap();
        assert_eq!(server.run("PUBLISH both 1").int(), 1);
        assert_eq!([next_text(&mut first), next_text(&mut second)], ["1", "1"]);

        drop(first);
        wait_until("it unsubscribes", || listeners(&server, "first") == 0);
        server.run("PUBLISH both 2");
        assert_eq!(next_text(&mut second), "2");
        drop(second);
        wait_until("its connection closes", || server.clients().len() == 1);
    }
}

#[test]
fn topics_can_be_added_and_removed() {
    everywhere(|client, run| {
        let [old, new] = ["old", "new"].map(|name| format!("{run}{name}"));
        let mut subscription = client.subscribe(&old).done().unwrap();
        subscription.remove([Topic::channel(&old)]);
        subscription.add([Topic::channel(&new), Topic::channel(&new)]).done().unwrap();
        for (channel, text) in [(&old, "0"), (&new, "1"), (&new, "2")] {
            client.publish(channel, text).done().unwrap();
        }
        assert_eq!([next_text(&mut subscription), next_text(&mut subscription)], ["1", "2"]);
    });
}

#[test]
fn a_topic_that_is_refused_fails_and_leaves_the_others_alone() {
    let server = Server::builder().user("narrow", "pw", "resetchannels &open* +@all").start();
    for protocol in PROTOCOLS {
        let narrow = config::Credentials::new("narrow", "pw");
        let client = connect(patient(&server.url()).credentials(narrow).protocol(protocol));
        assert_eq!(failure(client.subscribe_to([]).done()).0, ErrorKind::InvalidCommand);
        let mut subscription = client.subscribe("open").done().unwrap();
        let topics = ["open", "open-too", "secret"].map(Topic::channel);
        assert_eq!(subscription.add(topics).done().unwrap_err().code(), Some("NOPERM"));

        wait_until("the rest is taken back", || listeners(&server, "open-too") == 0);
        server.run("PUBLISH open still");
        assert_eq!(next_text(&mut subscription), "still");
    }
}

#[test]
fn a_subscription_to_a_server_that_is_down_times_out_with_the_reason() {
    let server = Server::start();
    let client = connect(patient(&server.url())).with(Options::new().timeout(5 * BRIEF));
    server.kill();
    wait_until("it to be suspect", || client.stats().nodes[0].suspect);
    let error = client.subscribe("news").done().unwrap_err();
    assert_eq!((error.kind(), error.node()), (ErrorKind::Timeout, Some(&address_of(&server))));
}

#[test]
fn a_link_that_dies_twice_in_a_row_is_mended_and_the_gap_reported() {
    let server = Server::start();
    for protocol in PROTOCOLS {
        let proxy = Proxy::start(server.addr());
        let client = connect(patient(&proxy.url()).protocol(protocol));
        let mut subscription = client.subscribe("news").done().unwrap();
        proxy.cut_after_request("SUBSCRIBE");
        proxy.cut();
        assert_resubscribed(&mut subscription);
        assert_eq!(proxy.times_sent("SUBSCRIBE"), 3);
        server.run("PUBLISH news after");
        assert_eq!(next_text(&mut subscription), "after");
    }
}

#[test]
fn the_unread_gaps_of_many_topics_come_as_one() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    let names: Vec<_> = (0..2000).map(|n| format!("channel:{n}")).collect();
    let mut subscription = client.subscribe(&names).done().unwrap();
    server.kill_clients();
    wait_until("all are back", || server.run("PUBSUB CHANNELS").items().len() == names.len());
    // Its confirmation comes after all the others.
    subscription.add([Topic::channel("last")]).done().unwrap();
    server.run("PUBLISH channel:999 after");
    assert_resubscribed(&mut subscription);
    assert_eq!(next_text(&mut subscription), "after");
}

#[test]
fn a_link_that_falls_silent_is_noticed_and_replaced() {
    let server = Server::start();
    for protocol in PROTOCOLS {
        let proxy = Proxy::start(server.addr());
        let config = patient(&proxy.url()).protocol(protocol).ping_interval(BRIEF);
        let client = connect(config.silence_timeout(5 * BRIEF));
        let mut subscription = client.subscribe("news").done().unwrap();
        let is_pinged =
            |it: &std::collections::BTreeMap<_, String>| it["sub"] == "1" && it["cmd"] == "ping";
        wait_until("a ping", || server.clients().iter().any(is_pinged));
        proxy.black_hole_existing();
        assert_resubscribed(&mut subscription);
        server.run("PUBLISH news after");
        assert_eq!(next_text(&mut subscription), "after");
    }
}

#[test]
fn a_sharded_channel_follows_its_slot_and_an_unasked_sunsubscribe_shifts_nothing() {
    let cluster = private_cluster();
    for protocol in PROTOCOLS {
        let (client, name) = (connect(patient(&cluster.url()).protocol(protocol)), unique());
        let owner = cluster.owner(&name);
        let [stays, later] = ["stays", "later"].map(|it| cluster.key_on(&owner, it));
        let mut moving = client.ssubscribe(&name).done().unwrap();
        let mut staying = client.ssubscribe(&stays).done().unwrap();

        cluster.move_slot(slot_of(&name), &stranger_to(&cluster, &name));
        staying.add([Topic::sharded(&later)]).done().unwrap();
        assert_resubscribed(&mut moving);
        for channel in [&name, &stays, &later] {
            assert_eq!(client.spublish(channel, channel).done().unwrap(), 1);
        }
        assert_eq!(next_text(&mut moving), name);
        assert_eq!([next_text(&mut staying), next_text(&mut staying)], [stays, later]);
    }
}

#[test]
fn a_slow_subscriber_is_told_what_it_missed_and_stalls_no_one() {
    let server = Server::start();
    let client = connect(patient(&server.url()).subscription_bytes(16 * 1024));
    let [mut slow, mut quick] = [(); 2].map(|()| client.subscribe("news").done().unwrap());
    for n in 0..500 {
        client.publish("news", format!("{n:01000}")).done().unwrap();
        assert_eq!(next_text(&mut quick).parse(), Ok(n));
    }
    let Err(Gap::Lagged { missed, .. }) = next_message(&mut slow) else { panic!("no gap") };
    assert!((484..500).contains(&missed), "{missed}");
    for n in missed..500 {
        assert_eq!(next_text(&mut slow).parse(), Ok(n));
    }
}

#[test]
fn a_channel_that_only_looks_like_a_keyspace_event_is_heard_from_one_node() {
    everywhere(|client, run| {
        let name = format!("__keys_changed:{run}");
        let _subscription = client.subscribe(&name).done().unwrap();
        assert_eq!(client.pubsub_numsub::<String>(&name).done().unwrap()[0].1, 1);
    });
}

#[test]
fn keyspace_events_are_asked_of_every_primary_however_they_are_spelled() {
    let cluster = private_cluster();
    cluster.run_everywhere("CONFIG SET notify-keyspace-events E$");
    let client = connect(patient(&cluster.url()));
    let keys: BTreeSet<_> = cluster.primaries().iter().map(|it| cluster.key_on(it, "k")).collect();
    for topic in [Topic::channel("__keyevent@0__:set"), Topic::pattern("__key*__:*")] {
        let mut subscription = client.subscribe_to([topic]).done().unwrap();
        keys.iter().for_each(|key| client.set(key, 1).done().unwrap());
        assert_eq!(keys, keys.iter().map(|_| next_text(&mut subscription)).collect());
    }
}

#[test]
fn every_kind_of_subscription_outlives_the_death_of_a_primary() {
    let cluster = Cluster::builder(3, 1).config("notify-keyspace-events KEA").start();
    let keys: BTreeSet<_> = cluster.primaries().iter().map(|it| cluster.key_on(it, "k")).collect();
    let client = connect(patient(&cluster.url_with_all_seeds()));
    let mut events = client.subscribe_to([Topic::keyevent("set")]).done().unwrap();
    let mut hear_every_primary = |gap| {
        if gap {
            assert_resubscribed(&mut events);
        }
        keys.iter().for_each(|key| client.set(key, 1).done().unwrap());
        assert_eq!(keys, keys.iter().map(|_| next_text(&mut events)).collect());
    };
    hear_every_primary(false);
    cluster.wait_for_sync();

    let mut plain = client.subscribe("news").done().unwrap();
    let doomed = cluster.primaries().into_iter().find(|it| listeners(it, "news") == 1).unwrap();
    let key = cluster.key_on(&doomed, "k");
    let mut sharded = client.ssubscribe(&key).done().unwrap();
    let mut changes = client.subscribe_to([Topic::keyspace(&key)]).done().unwrap();
    doomed.kill();
    for subscription in [&mut plain, &mut sharded, &mut changes] {
        assert_resubscribed(subscription);
    }
    hear_every_primary(true);
    client.publish("news", "plain").done().unwrap();
    client.spublish(&key, "sharded").done().unwrap();
    assert_eq!(
        [&mut plain, &mut sharded, &mut changes].map(next_text),
        ["plain", "sharded", "set"]
    );
}

#[test]
fn closing_the_client_ends_a_subscription_after_what_it_holds() {
    let server = Server::start();
    let client = connect(patient(&server.url()));
    let [mut unread, mut read] = [(); 2].map(|()| client.subscribe("news").done().unwrap());
    server.run("PUBLISH news last");
    assert_eq!(next_text(&mut read), "last");
    thread::scope(|scope| {
        let waiting = scope.spawn(|| read.next().done());
        client.close().done();
        assert!(waiting.join().unwrap().is_none());
    });
    assert_eq!(next_text(&mut unread), "last");
    assert!(unread.next().done().is_none());
    assert_eq!(failure(client.subscribe("news").done()).0, ErrorKind::Closed);
}

#[test]
fn a_topic_that_is_refused_on_its_return_is_reported_once_and_taken_up_when_allowed() {
    let server = Server::builder().user("app", "pw", "&* +@all").start();
    let client = connect(patient(&format!("redis://app:pw@{}", server.addr())));
    let mut subscription = client.subscribe("news").done().unwrap();
    server.run("ACL SETUSER app resetchannels");
    let Err(Gap::Refused { topic, error, .. }) = next_message(&mut subscription) else { panic!() };
    assert_eq!((topic, error.code()), (Topic::channel("news"), Some("NOPERM")));

    wait_until("it has asked again", || server.errors("NOPERM") > 1);
    server.run("ACL SETUSER app allchannels");
    assert_resubscribed(&mut subscription);
    server.run("PUBLISH news back");
    assert_eq!(next_text(&mut subscription), "back");
}
