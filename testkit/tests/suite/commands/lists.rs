use End::{Left, Right};

use super::*;

#[test]
fn elements_are_pushed_and_popped() {
    everywhere(|c| {
        gives!(c.lpushx("l", 0), 0);
        gives!(c.lpush("l", [3, 2]), 2);
        gives!(c.rpush("l", [4, 5]), 4);
        gives!(c.lpushx("l", 1), 5);
        gives!(c.rpushx("l", 6), 6);
        gives!(c.llen("l"), 6);
        gives!(c.lpop::<u8>("l"), Some(1));
        gives!(c.rpop::<u8>("l"), Some(6));
        gives!(c.lpop_count::<u8>("l", 2), [2, 3]);
        gives!(c.rpop_count::<u8>("l", 9), [5, 4]);
        gives!(c.lpop::<u8>("l"), None);
        assert!(c.lpop_count::<u8>("l", 2).done().unwrap().is_empty());
    });
}

#[test]
fn a_list_is_edited_in_place() {
    everywhere(|c| {
        gives!(c.linsert("l", Side::Before, 1, 2), None);
        c.rpush("l", [1, 2, 1, 3, 1, 4, 1]).done().unwrap();
        gives!(c.lpos("l", 3), Some(3));
        gives!(c.lpos("l", 9), None);
        gives!(c.lpos_all("l", 1, LPosOptions::new().max_len(5)), [0, 2, 4]);
        gives!(c.lpos_all("l", 1, LPosOptions::new().rank(-2).count(2)), [4, 2]);
        fails!(c.lrem("l", Occurrences::First(0), 1), InvalidCommand, "every occurrence");
        gives!(c.lrem("l", Occurrences::First(1), 1), 1);
        gives!(c.lrem("l", Occurrences::Last(1), 1), 1);
        gives!(c.lrange::<i64>("l", 0, -1), [2, 1, 3, 1, 4]);
        gives!(c.lrem("l", Occurrences::All, 1), 2);
        gives!(c.linsert("l", Side::Before, 3, 7), Some(4));
        gives!(c.linsert("l", Side::After, 3, 8), Some(5));
        gives!(c.linsert("l", Side::After, 9, 9), None);
        gives!(c.lset("l", -1, 5), ());
        gives!(c.ltrim("l", 1, -1), ());
        gives!(c.lindex::<i64>("l", 0), Some(7));
        gives!(c.lrange::<i64>("l", 0, -1), [7, 3, 8, 5]);
    });
}

#[test]
fn elements_are_taken_from_the_first_list_that_has_any() {
    everywhere(|c| {
        let (lists, full) = (["{l}empty", "{l}full"], || Bytes::from("{l}full"));
        c.rpush("{l}full", each(1..=8)).done().unwrap();
        gives!(c.blpop::<i64>(lists, HOUR), Some((full(), 1)));
        gives!(c.brpop::<i64>(lists, Wait::Forever), Some((full(), 8)));
        gives!(c.lmpop::<i64>(lists, Left, 2), Some((full(), vec![2, 3])));
        gives!(c.blmpop::<i64>(lists, Right, 2, HOUR), Some((full(), vec![7, 6])));
        gives!(c.lmove::<i64>("{l}full", "{l}out", Left, Right), Some(4));
        gives!(c.blmove::<i64>("{l}full", "{l}out", Right, Left, HOUR), Some(5));
        gives!(c.lrange::<i64>("{l}out", 0, -1), [5, 4]);
        gives!(c.lmpop::<i64>(lists, Left, 1), None);
    });
}

#[test]
fn the_shortest_wait_runs_out_instead_of_lasting_for_ever() {
    for flavour in Flavour::ALL {
        on(flavour, |c| {
            gives!(c.blpop::<i64>("l", INSTANT), None);
            gives!(c.blmpop::<i64>("l", Left, 1, INSTANT), None);
            gives!(c.blmove::<i64>("l", "m", Left, Left, INSTANT), None);
            fails!(c.blpop::<i64>("l", Duration::ZERO), InvalidCommand, "`Wait::Forever`");
            fails!(c.blpop::<i64>("l", Duration::MAX), InvalidCommand, "longer than a server");
        });
    }
}
