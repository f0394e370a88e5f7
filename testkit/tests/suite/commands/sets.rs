use super::*;

#[test]
fn members_are_added_found_and_removed() {
    everywhere(|c| {
        gives!(c.sadd("{s}", [1, 2, 3, 2]), 3);
        gives!(c.scard("{s}"), 3);
        assert_eq!(sorted(c.smembers::<i64>("{s}").done()), [1, 2, 3]);
        gives!(c.sismember("{s}", 2), true);
        gives!(c.smismember("{s}", [1, 9]), [true, false]);
        let page = c.sscan_page::<i64>("{s}", 0, ScanOptions::new().matching("2")).done().unwrap();
        assert_eq!(page.items, [2]);
        gives!(c.srem("{s}", [1, 9]), 1);
        gives!(c.smove("{s}", "{s}other", 2), true);
        gives!(c.srandmember::<i64>("{s}"), Some(3));
        gives!(c.srandmember_count::<i64>("{s}", Sample::Repeating(2)), [3, 3]);
        gives!(c.spop::<i64>("{s}"), Some(3));
        gives!(c.spop::<i64>("{s}"), None);
        gives!(c.spop_count::<i64>("{s}other", 5), [2]);
    });
}

#[test]
fn sets_are_combined() {
    everywhere(|c| {
        let both = ["{s}a", "{s}b"];
        c.sadd("{s}a", [1, 2, 3]).done().unwrap();
        c.sadd("{s}b", [2, 3, 4]).done().unwrap();
        assert_eq!(sorted(c.sunion::<i64>(both).done()), [1, 2, 3, 4]);
        assert_eq!(sorted(c.sinter::<i64>(both).done()), [2, 3]);
        gives!(c.sdiff::<i64>(both), [1]);
        gives!(c.sintercard(both), 2);
        gives!(c.sintercard_limit(both, 1), 1);
        gives!(c.sunionstore("{s}out", both), 4);
        gives!(c.sinterstore("{s}out", both), 2);
        gives!(c.sdiffstore("{s}out", both), 1);
        gives!(c.smembers::<i64>("{s}out"), [1]);
    });
}

#[test]
fn a_hyperloglog_counts_different_elements() {
    everywhere(|c| {
        gives!(c.pfadd("{p}a", [1, 2, 3]), true);
        gives!(c.pfadd("{p}a", 2), false);
        gives!(c.pfadd("{p}b", [3, 4]), true);
        gives!(c.pfcount(["{p}a", "{p}b"]), 4);
        gives!(c.pfmerge("{p}b", "{p}a"), ());
        gives!(c.pfcount("{p}b"), 4);
    });
}
