use super::*;

#[test]
fn fields_are_stored_and_read() {
    everywhere(|c| {
        gives!(c.hgetall::<HashMap<char, i64>>("h"), HashMap::new());
        gives!(c.hset("h", 'a', 0), true);
        gives!(c.hmset("h", [('a', 1), ('b', 20)]), 1);
        gives!(c.hsetnx("h", 'a', 9), false);
        gives!(c.hget::<i64>("h", 'a'), Some(1));
        gives!(c.hmget::<i64>("h", ['b', 'x']), [Some(20), None]);
        gives!(c.hgetall::<HashMap<char, i64>>("h"), HashMap::from([('a', 1), ('b', 20)]));
        gives!(c.hkeys::<char>("h"), ['a', 'b']);
        gives!(c.hvals::<i64>("h"), [1, 20]);
        gives!(c.hlen("h"), 2);
        gives!(c.hstrlen("h", 'b'), 2);
        gives!(c.hincrby("h", 'a', -3), -2);
        gives!(c.hincrbyfloat("h", 'a', 0.5), -1.5);
        gives!(c.hdel("h", ['a', 'x']), 1);
        gives!(c.hexists("h", 'a'), false);
    });
}

#[test]
fn fields_are_sampled_and_scanned() {
    everywhere(|c| {
        gives!(c.hrandfield::<char>("h"), None);
        c.hset("h", 'a', 1).done().unwrap();
        gives!(c.hrandfield::<char>("h"), Some('a'));
        gives!(c.hrandfield_count::<char>("h", Sample::Distinct(2)), ['a']);
        gives!(c.hrandfield_withvalues::<char, i64>("h", Sample::Repeating(2)), [('a', 1); 2]);
        c.hset("h", 'b', 2).done().unwrap();
        let page =
            c.hscan_page::<char, i64>("h", 0, ScanOptions::new().matching("b")).done().unwrap();
        assert_eq!((page.next, page.items), (None, vec![('b', 2)]));
    });
}

#[test]
fn fields_expire_on_their_own() {
    use FieldExpiry::{Changed, Deleted, Missing, Unchanged};
    for flavour in [Redis82, Valkey91] {
        on(flavour, |c| {
            c.hmset("h", [('a', 1), ('b', 2), ('c', 3)]).done().unwrap();
            gives!(c.hexpire("h", ['a', 'x'], HOUR), [Changed, Missing]);
            assert_about_an_hour(c.httl("h", 'a').done().unwrap()[0]);
            gives!(
                c.hexpire_with("h", ['a', 'b'], HOUR, ExpireIf::Persistent),
                [Unchanged, Changed]
            );
            gives!(
                c.hexpireat_with("h", ['a', 'c'], FAR_OFF, ExpireIf::Later),
                [Changed, Unchanged]
            );
            gives!(c.hpersist("h", ['b', 'c', 'x']), [Changed, Unchanged, Missing]);
            gives!(c.hexpireat("h", 'c', SystemTime::now() - HOUR), [Deleted]);
            let times = [Ttl::Expires(FAR_OFF), Ttl::Persistent, Ttl::Missing];
            gives!(c.hexpiretime("h", ['a', 'b', 'c']), times);
        });
    }
}

#[test]
fn fields_are_written_and_read_along_with_their_expiry() {
    for flavour in [Redis82, Valkey91] {
        on(flavour, |c| {
            let new = HSetOptions::new;
            gives!(c.hsetex("h", [('a', 1), ('b', 2)], new().if_absent().expire(FAR_OFF)), true);
            gives!(c.hsetex("h", [('a', 3), ('x', 4)], new().if_present()), false);
            gives!(c.hsetex("h", [('a', 5)], new().keep_ttl()), true);
            gives!(c.hgetex::<i64>("h", ['b', 'x'], Expiry::Never), [Some(2), None]);
            gives!(c.hexpiretime("h", ['a', 'b']), [Ttl::Expires(FAR_OFF), Ttl::Persistent]);
            gives!(c.hgetdel::<i64>("h", ['a', 'x']), [Some(5), None]);
            let page = c.hscan_page_novalues::<char>("h", 0, ScanOptions::new()).done().unwrap();
            assert_eq!(page.items, ['b']);
        });
    }
}

#[test]
fn valkey_writes_fields_on_a_condition_about_their_hash() {
    on(Valkey91, |c| {
        gives!(c.hsetex("h", [('a', 1)], HSetOptions::new().if_key_present()), false);
        gives!(c.hsetex("h", [('a', 1)], HSetOptions::new().if_key_absent()), true);
        gives!(c.hsetex("h", [('b', 2)], HSetOptions::new().if_key_absent()), false);
    });
}
