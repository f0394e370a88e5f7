use super::*;

#[test]
fn strings_are_stored_and_read() {
    everywhere(|c| {
        gives!(c.get::<String>("a"), None);
        gives!(c.set("a", "one"), ());
        gives!(c.get::<String>("a"), some("one"));
        gives!(c.setnx("a", "two"), false);
        gives!(c.setnx("b", "two"), true);
        gives!(c.getset::<String>("a", "three"), some("one"));
        gives!(c.append("a", "!"), 6);
        gives!(c.setrange("a", 1, "HR"), 6);
        gives!(c.strlen("a"), 6);
        gives!(c.getrange::<String>("a", 1, -2), "HRee");
        gives!(c.getdel::<String>("a"), some("tHRee!"));
        gives!(c.getdel::<String>("a"), None);
    });
}

#[test]
fn counters_count() {
    everywhere(|c| {
        gives!(c.incr("n"), 1);
        gives!(c.incrby("n", 10), 11);
        gives!(c.decr("n"), 10);
        gives!(c.decrby("n", 15), -5);
        gives!(c.incrbyfloat("n", 0.25), -4.75);
        fails!(c.incr("n"), Server, "not an integer");
        c.set("wide", "9007199254740992").done().unwrap();
        gives!(c.incrbyfloat("wide", 1.0), 9_007_199_254_740_992.0);
    });
}

#[test]
fn set_obeys_its_conditions() {
    everywhere(|c| {
        let (absent, present) = (SetOptions::new().if_absent(), SetOptions::new().if_present());
        gives!(c.set_with("a", 1, present.clone()), false);
        gives!(c.set_with("a", 2, absent.clone()), true);
        gives!(c.set_with("a", 3, absent.clone()), false);
        gives!(c.getset_with::<i64>("a", 4, absent), Some(2));
        gives!(c.getset_with::<i64>("a", 5, present), Some(2));
        gives!(c.get::<i64>("a"), Some(5));
    });
}

#[test]
fn writes_and_reads_set_keep_or_drop_an_expiry() {
    everywhere(|c| {
        gives!(c.setex("a", 1, HOUR), ());
        assert_about_an_hour(c.ttl("a").done().unwrap());
        gives!(c.set_with("a", 2, SetOptions::new().expire(FAR_OFF)), true);
        gives!(c.set_with("a", 3, SetOptions::new().keep_ttl()), true);
        gives!(c.expiretime("a"), Ttl::Expires(FAR_OFF));
        gives!(c.set_with("a", 4, SetOptions::new().expire(Expiry::Never)), true);
        gives!(c.ttl("a"), Ttl::Persistent);
        gives!(c.getex::<i64>("a", HOUR), Some(4));
        assert_about_an_hour(c.ttl("a").done().unwrap());
        gives!(c.getex::<i64>("a", Expiry::Never), Some(4));
        gives!(c.ttl("a"), Ttl::Persistent);
    });
}

#[test]
fn a_time_to_live_is_never_rounded_to_nothing() {
    everywhere(|c| {
        gives!(c.setex("short", 1, Duration::from_nanos(1)), ());
        fails!(c.setex("a", 1, Duration::ZERO), InvalidCommand, "more than zero");
        fails!(c.setex("a", 1, Duration::MAX), InvalidCommand, "longer than a server can count");
        gives!(c.exists("a"), false);
    });
}

#[test]
fn several_strings_are_stored_and_read_at_once() {
    everywhere(|c| {
        gives!(c.mset([("a", 1), ("b", 2), ("c", 3)]), ());
        gives!(c.mget::<i64>(["c", "x", "a", "b"]), [Some(3), None, Some(1), Some(2)]);
        gives!(c.msetnx([("{a}1", 4), ("a", 5)]), false);
        gives!(c.msetnx([("{a}1", 4), ("{a}2", 5)]), true);
    });
}

#[test]
fn the_longest_common_subsequence_is_found() {
    everywhere(|c| {
        c.mset([("{s}1", "abcdxf"), ("{s}2", "zabcdf")]).done().unwrap();
        gives!(c.lcs::<String>("{s}1", "{s}2"), "abcdf");
        gives!(c.lcs_len("{s}1", "{s}2"), 5);
        let lcs = c.lcs_idx("{s}1", "{s}2", 2).done().unwrap();
        assert_eq!((lcs.matches, lcs.len), (vec![(0..=3, 1..=4)], 5));
    });
}

#[test]
fn valkey_compares_before_it_sets_or_deletes() {
    on(Valkey91, |c| {
        gives!(c.msetex([("a", 1), ("b", 2)], SetOptions::new().if_absent().expire(FAR_OFF)), true);
        gives!(c.msetex([("b", 3), ("c", 4)], SetOptions::new().if_absent()), false);
        gives!(c.expiretime("b"), Ttl::Expires(FAR_OFF));
        gives!(c.set_with("a", 5, SetOptions::new().if_equal(9)), false);
        gives!(c.set_with("a", 5, SetOptions::new().if_equal(1)), true);
        gives!(c.delifeq("a", 1), false);
        gives!(c.delifeq("a", 5), true);
    });
}
