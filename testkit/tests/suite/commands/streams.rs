use super::*;

type Fields = Vec<(char, u64)>;

const fn id(millis: u64) -> StreamId {
    StreamId::new(millis, 0)
}

/// Adds entries with the ids 1 to `count`, each with its number in the field `n`.
fn fill(c: &Client, key: &str, count: u64) {
    for n in 1..=count {
        gives!(c.xadd_with(key, [('n', n)], XAddOptions::new().id(id(n))), Some(id(n)));
    }
}

/// The numbers of entries that `fill` added.
#[track_caller]
fn numbers(entries: Result<Vec<StreamEntry<Fields>>>) -> Vec<u64> {
    let entries = entries.unwrap();
    entries.iter().for_each(|entry| assert_eq!(entry.fields, [('n', entry.id.millis)]));
    entries.iter().map(|entry| entry.id.millis).collect()
}

#[track_caller]
fn batches(batches: Result<Vec<StreamBatch<Fields>>>) -> String {
    let show = |batch: StreamBatch<_>| {
        format!("{} {:?}", batch.key.escape_ascii(), numbers(Ok(batch.entries)))
    };
    batches.unwrap().into_iter().map(show).collect::<Vec<_>>().join(", ")
}

#[test]
fn entries_are_added_and_read_by_range() {
    everywhere(|c| {
        gives!(c.xadd_with("s", [('n', 0)], XAddOptions::new().if_present()), None);
        fill(c, "s", 4);
        gives!(c.xlen("s"), 4);
        assert_eq!(numbers(c.xrange("s", ..).done()), [1, 2, 3, 4]);
        assert_eq!(numbers(c.xrange("s", id(2)..id(4)).done()), [2, 3]);
        assert_eq!(numbers(c.xrange_count("s", id(2).., 1).done()), [2]);
        assert!(numbers(c.xrange_count("s", .., 0).done()).is_empty());
        assert_eq!(numbers(c.xrevrange("s", ..=id(2)).done()), [2, 1]);
        assert_eq!(numbers(c.xrevrange_count("s", .., 1).done()), [4]);
        let next = XAddOptions::new().id_millis(4);
        gives!(c.xadd_with("s", [('n', 4)], next), Some(StreamId::new(4, 1)));
        let id = c.xadd("s", [('a', 1), ('a', 2)]).done().unwrap();
        assert_eq!(c.xrange::<Fields>("s", id..).done().unwrap()[0].fields, [('a', 1), ('a', 2)]);
    });
}

#[test]
fn entries_are_deleted_and_trimmed() {
    everywhere(|c| {
        fill(c, "s", 6);
        gives!(c.xdel("s", [id(5), id(9)]), 1);
        gives!(c.xtrim("s", Trim::max_len(1).approximate()), 0);
        gives!(c.xtrim("s", Trim::max_len(0).limit(1)), 0);
        gives!(c.xtrim("s", Trim::min_id(id(3))), 2);
        let options = XAddOptions::new().id(id(7)).trim(Trim::max_len(2));
        gives!(c.xadd_with("s", [('n', 7)], options), Some(id(7)));
        let info = c.xinfo_stream("s").done().unwrap();
        assert_eq!((info.len, info.entries_added, info.groups), (2, 7, 0));
        assert_eq!((info.last_generated_id, info.max_deleted_id), (id(7), id(5)));
        assert_eq!((info.first_entry.unwrap().id, info.last_entry.unwrap().id), (id(6), id(7)));

        gives!(c.xsetid("s", id(10)), ());
        assert_eq!(c.xinfo_stream("s").done().unwrap().last_generated_id, id(10));
        let options = XSetIdOptions::new().entries_added(50).max_deleted_id(id(15));
        gives!(c.xsetid_with("s", id(20), options), ());
        let info = c.xinfo_stream("s").done().unwrap();
        assert_eq!((info.entries_added, info.max_deleted_id), (50, id(15)));
    });
}

#[test]
fn several_streams_are_read_at_once() {
    everywhere(|c| {
        fill(c, "STREAMS", 3);
        fill(c, "{STREAMS}2", 2);
        let streams = [("STREAMS", id(1)), ("{STREAMS}none", id(0)), ("{STREAMS}2", id(1))];
        assert_eq!(batches(c.xread(streams).done()), "STREAMS [2, 3], {STREAMS}2 [2]");
        let one = XReadOptions::new().count(1).block(Wait::Forever);
        let read = c.xread_with([("STREAMS", StreamStart::Beginning)], one).done();
        assert_eq!(batches(read), "STREAMS [1]");
        let briefly = XReadOptions::new().block(INSTANT);
        assert_eq!(batches(c.xread_with([("STREAMS", StreamStart::End)], briefly).done()), "");
    });
}

#[test]
fn a_group_shares_out_entries_and_tracks_what_is_pending() {
    everywhere(|c| {
        let (g, new) = ("STREAMS", XReadGroupOptions::new);
        fails!(c.xgroup_create("s", g, StreamStart::End), Server, "MKSTREAM");
        let options = GroupOptions::new().create_stream().entries_read(0);
        gives!(c.xgroup_create_with("s", g, StreamStart::End, options), ());
        let none = c.xpending("s", g).done().unwrap();
        assert_eq!((none.count, none.first, none.consumers.len()), (0, None, 0));

        fill(c, "s", 5);
        assert_eq!(
            batches(c.xreadgroup_with(g, "x", "s", new().count(1).no_ack()).done()),
            "s [1]"
        );
        assert_eq!(batches(c.xreadgroup_with(g, "x", "s", new().count(1)).done()), "s [2]");
        assert_eq!(batches(c.xreadgroup(g, "y", "s").done()), "s [3, 4, 5]");
        assert_eq!(batches(c.xreadgroup_with(g, "y", "s", new().block(INSTANT)).done()), "");
        gives!(c.xack("s", g, id(5)), 1);

        let all = c.xpending("s", g).done().unwrap();
        assert_eq!((all.count, all.first, all.last), (3, Some(id(2)), Some(id(4))));
        assert_eq!(all.consumers, [("x".into(), 1), ("y".into(), 2)]);
        let options = XPendingOptions::new().ids(..id(4)).consumer("y");
        let [entry] = &c.xpending_entries("s", g, 10, options).done().unwrap()[..] else {
            panic!()
        };
        assert_eq!((entry.id, &*entry.consumer, entry.deliveries), (id(3), &b"y"[..], 1));

        c.xdel("s", id(3)).done().unwrap();
        let again = c.xreadgroup_pending::<Fields>(g, "y", [("s", id(0))], 10).done().unwrap();
        let fields: Vec<_> = again[0].entries.iter().map(|it| (it.id, it.fields.clone())).collect();
        assert_eq!(fields, [(id(3), None), (id(4), Some(vec![('n', 4)]))]);
    });
}

#[test]
fn idle_entries_are_claimed() {
    everywhere(|c| {
        let (now, new) = (Duration::ZERO, XClaimOptions::new);
        fill(c, "s", 4);
        c.xgroup_create("s", "g", StreamStart::Beginning).done().unwrap();
        c.xreadgroup_with::<()>("g", "x", "s", XReadGroupOptions::new().count(3)).done().unwrap();

        assert!(numbers(c.xclaim("s", "g", "y", HOUR, id(1)).done()).is_empty());
        let aged = new().idle(2 * HOUR).deliveries(7);
        assert_eq!(numbers(c.xclaim_with("s", "g", "y", now, id(1), aged).done()), [1]);
        let long_ago = SystemTime::now() - 2 * HOUR;
        let forced = new().force().delivered_at(long_ago).last_id(id(4));
        gives!(c.xclaim_justid("s", "g", "y", now, id(4), forced), [id(4)]);
        let idle =
            c.xpending_entries("s", "g", 9, XPendingOptions::new().min_idle(HOUR)).done().unwrap();
        assert_eq!((idle.len(), idle[0].deliveries, idle[0].idle >= HOUR), (2, 7, true));

        c.xdel("s", id(3)).done().unwrap();
        let first = c.xautoclaim::<Fields>("s", "g", "z", now, StreamId::MIN, 1).done().unwrap();
        assert_eq!((first.next, numbers(Ok(first.entries))), (Some(id(2)), vec![1]));
        let rest = c.xautoclaim_justid("s", "g", "z", now, id(2), 10).done().unwrap();
        assert_eq!(
            (rest.next, rest.entries, rest.deleted),
            (None, vec![id(2), id(4)], vec![id(3)])
        );
    });
}

#[test]
fn groups_and_consumers_are_managed_and_described() {
    everywhere(|c| {
        fill(c, "s", 3);
        gives!(c.xgroup_create("s", "g", StreamStart::End), ());
        fails!(c.xgroup_create("s", "g", StreamStart::End), Server, "BUSYGROUP");
        gives!(c.xgroup_setid("s", "g", id(2)), ());
        assert_eq!(c.xinfo_groups("s").done().unwrap()[0].last_delivered_id, id(2));
        gives!(c.xgroup_setid_entries_read("s", "g", id(1), 1), ());
        gives!(c.xgroup_createconsumer("s", "g", "y"), true);
        c.xreadgroup_with::<()>("g", "x", "s", XReadGroupOptions::new().count(1)).done().unwrap();

        let group = c.xinfo_groups("s").done().unwrap().remove(0);
        assert_eq!((&*group.name, group.consumers, group.pending), (&b"g"[..], 2, 1));
        assert_eq!((group.entries_read, group.lag), (Some(2), Some(1)));
        let [x, y] = &c.xinfo_consumers("s", "g").done().unwrap()[..] else { panic!() };
        assert_eq!((&*x.name, x.pending, x.idle < HOUR, y.inactive), (&b"x"[..], 1, true, None));

        let state = c.xinfo_stream_full("s", 2).done().unwrap();
        assert_eq!((state.len, state.entries.len(), state.groups[0].pending), (3, 2, 1));
        let (delivery, x) = (&state.groups[0].deliveries[0], &state.groups[0].consumers[0]);
        assert_eq!((delivery.id, delivery.count, &x.pending_ids), (id(2), 1, &vec![id(2)]));
        assert_recent(delivery.time);
        assert_recent(x.seen);

        gives!(c.xgroup_delconsumer("s", "g", "x"), 1);
        gives!(c.xgroup_destroy("s", "g"), true);
        gives!(c.xgroup_destroy("s", "g"), false);
    });
}

#[test]
fn redis_deletes_entries_with_regard_to_groups() {
    use EntryDeletion::{Deleted, Missing, Referenced};
    on(Redis82, |c| {
        fill(c, "s", 5);
        assert_eq!(batches(c.xread([("s", StreamStart::Last)]).done()), "s [5]");
        c.xgroup_create("s", "g", StreamStart::Beginning).done().unwrap();
        c.xreadgroup::<()>("g", "x", "s").done().unwrap();
        gives!(
            c.xdelex("s", [id(1), StreamId::new(1, 1)], References::Respect),
            [Referenced, Missing]
        );
        gives!(c.xackdel("s", "g", id(1), References::Respect), [Deleted]);
        gives!(c.xdelex("s", id(2), References::Keep), [Deleted]);
        gives!(c.xtrim("s", Trim::max_len(2).references(References::Delete)), 1);
        let options = XAddOptions::new().trim(Trim::max_len(0).references(References::Respect));
        c.xadd_with("s", [('n', 6)], options).done().unwrap();
        gives!(c.xlen("s"), 3);
        assert_eq!(c.xpending("s", "g").done().unwrap().count, 3);
    });
}
