use std::ops::Bound::{Excluded, Unbounded};

use super::*;

const ABCD: [(char, f64); 4] = [('a', 1.0), ('b', 2.5), ('c', 3.0), ('d', f64::INFINITY)];

#[test]
fn scores_are_stored_and_read() {
    everywhere(|c| {
        gives!(c.zadd("z", ABCD), 4);
        gives!(c.zcard("z"), 4);
        gives!(c.zscore("z", 'b'), Some(2.5));
        gives!(c.zmscore("z", ['d', 'x']), [Some(f64::INFINITY), None]);
        gives!(c.zrank("z", 'b'), Some(1));
        gives!(c.zrevrank("z", 'b'), Some(2));
        gives!(c.zrank("z", 'x'), None);
        gives!(c.zincrby("z", 'a', 0.5), 1.5);
        gives!(c.zrem("z", ['b', 'c', 'd', 'x']), 3);
        gives!(c.zrandmember::<char>("z"), Some('a'));
        gives!(c.zrandmember_count::<char>("z", Sample::Distinct(2)), ['a']);
        gives!(c.zrandmember_withscores::<char>("z", Sample::Repeating(2)), [('a', 1.5); 2]);
        assert_eq!(
            c.zscan_page::<char>("z", 0, ScanOptions::new()).done().unwrap().items,
            [('a', 1.5)]
        );
        fails!(c.zadd("z", [('a', f64::NAN)]), Server, "not a valid float");
    });
}

#[test]
fn any_score_comes_back_exactly() {
    everywhere(|c| {
        for score in
            [0.1, -1e-300, 1e17, 2_f64.powi(63), 1.2345678901234567e22, f64::MAX, 1.0 / 3.0]
        {
            c.zadd("z", [('a', score)]).done().unwrap();
            gives!(c.zscore("z", 'a'), Some(score));
        }
    });
}

#[test]
fn zadd_obeys_its_conditions() {
    everywhere(|c| {
        let new = ZAddOptions::new;
        gives!(c.zadd_with("z", [('a', 5.0)], new().if_present()), 0);
        gives!(c.zadd_with("z", [('a', 5.0)], new().if_absent()), 1);
        gives!(c.zadd_with("z", [('a', 4.0)], new().if_greater().count_changed()), 0);
        gives!(c.zadd_with("z", [('a', 4.0)], new().if_less().count_changed()), 1);
        gives!(c.zincrby_with("z", 'a', 1.0, new().if_absent()), None);
        gives!(c.zincrby_with("z", 'a', 1.0, new().if_present()), Some(5.0));
    });
}

#[test]
fn ranges_of_ranks_and_scores_pick_members() {
    everywhere(|c| {
        c.zadd("{z}", ABCD).done().unwrap();
        gives!(c.zrange_withscores::<char>("{z}", ZRange::all()), ABCD);
        gives!(c.zrange::<char>("{z}", ZRange::ranks(1, -2)), ['b', 'c']);
        gives!(c.zrange::<char>("{z}", ZRange::ranks(0, 1).rev()), ['d', 'c']);
        gives!(c.zrange::<char>("{z}", ZRange::scores(1.0..3.0)), ['a', 'b']);
        gives!(c.zrange::<char>("{z}", ZRange::scores(..=3.0).rev().limit(1, 1)), ['b']);
        gives!(c.zcount("{z}", (Excluded(1.0), Unbounded)), 3);
        gives!(c.zrangestore("{z}out", "{z}", ZRange::scores(3.0..)), 2);
        gives!(c.zremrangebyscore("{z}", ..2.5), 1);
        gives!(c.zremrangebyrank("{z}", -2, -1), 2);
        gives!(c.zrange::<char>("{z}", ZRange::all()), ['b']);
    });
}

#[test]
fn ranges_of_members_take_any_text_as_text() {
    everywhere(|c| {
        c.zadd("z", ["(", "+", "-", "a", "b"].map(|member| (member, 0.0))).done().unwrap();
        gives!(c.zrange::<String>("z", ZRange::members("+"..="-")), ["+", "-"]);
        gives!(c.zrange::<String>("z", ZRange::members("-"..).rev()), ["b", "a", "-"]);
        gives!(c.zlexcount("z", .."a"), 3);
        gives!(c.zremrangebylex("z", "("..="a"), 4);
    });
}

#[test]
fn members_are_popped_from_either_end() {
    everywhere(|c| {
        let (sets, key) = (["{z}empty", "{z}"], || Bytes::from("{z}"));
        c.zadd("{z}", (1..=10).map(|n| (n, f64::from(n)))).done().unwrap();
        gives!(c.zpopmin::<i64>("{z}"), Some((1, 1.0)));
        gives!(c.zpopmax::<i64>("{z}"), Some((10, 10.0)));
        gives!(c.zpopmin_count::<i64>("{z}", 2), [(2, 2.0), (3, 3.0)]);
        gives!(c.zpopmax_count::<i64>("{z}", 1), [(9, 9.0)]);
        gives!(c.bzpopmin::<i64>(sets, HOUR), Some((key(), 4, 4.0)));
        gives!(c.bzpopmax::<i64>(sets, Wait::Forever), Some((key(), 8, 8.0)));
        gives!(c.zmpop::<i64>(sets, Extreme::Min, 1), Some((key(), vec![(5, 5.0)])));
        gives!(
            c.bzmpop::<i64>(sets, Extreme::Max, 5, HOUR),
            Some((key(), vec![(7, 7.0), (6, 6.0)]))
        );
        gives!(c.zpopmin::<i64>("{z}"), None);
        gives!(c.zmpop::<i64>(sets, Extreme::Min, 1), None);
        gives!(c.bzpopmin::<i64>(sets, INSTANT), None);
    });
}

#[test]
fn sorted_sets_are_combined() {
    everywhere(|c| {
        let (both, new) = (["{z}1", "{z}2"], CombineOptions::new);
        c.zadd("{z}1", [('a', 1.0), ('b', 2.0), ('c', 3.0)]).done().unwrap();
        c.zadd("{z}2", [('b', 10.0), ('c', 5.0)]).done().unwrap();
        gives!(c.zunion::<char>(both), ['a', 'c', 'b']);
        gives!(c.zunion_with::<char>(both, new().aggregate(Aggregate::Min)), ['a', 'b', 'c']);
        let weighted = [('a', 2.0), ('c', 11.0), ('b', 14.0)];
        gives!(c.zunion_withscores::<char>(both, new().weights([2.0, 1.0])), weighted);
        gives!(c.zinter::<char>(both), ['c', 'b']);
        gives!(c.zinter_with::<char>(both, new().weights([1.0, 0.0])), ['b', 'c']);
        let summed = new().aggregate(Aggregate::Sum);
        gives!(c.zinter_withscores::<char>(both, summed), [('c', 8.0), ('b', 12.0)]);
        gives!(c.zdiff::<char>(both), ['a']);
        gives!(c.zdiff_withscores::<char>(both), [('a', 1.0)]);
        gives!(c.zintercard(both), 2);
        gives!(c.zintercard_limit(both, 1), 1);
        gives!(c.zdiffstore("{z}out", both), 1);
        gives!(c.zunionstore("{z}out", both), 3);
        gives!(c.zinterstore("{z}out", both), 2);
        gives!(c.zunionstore_with("{z}out", both, new().aggregate(Aggregate::Max)), 3);
        gives!(c.zscore("{z}out", 'b'), Some(10.0));
        gives!(c.zinterstore_with("{z}out", both, new().aggregate(Aggregate::Min)), 2);
        gives!(c.zscore("{z}out", 'b'), Some(2.0));
    });
}

#[test]
fn newer_servers_give_a_rank_with_its_score_and_a_scan_without() {
    on(Valkey91, |c| {
        c.zadd("z", ABCD).done().unwrap();
        gives!(c.zrank_withscore("z", 'b'), Some((1, 2.5)));
        gives!(c.zrevrank_withscore("z", 'b'), Some((2, 2.5)));
        gives!(c.zrank_withscore("z", 'x'), None);
        let page = c.zscan_page_noscores::<char>("z", 0, ScanOptions::new()).done().unwrap();
        assert_eq!(page.items, ['a', 'b', 'c', 'd']);
    });
}
