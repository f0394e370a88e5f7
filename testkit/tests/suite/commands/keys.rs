use super::*;

#[test]
fn keys_are_counted_listed_and_deleted() {
    everywhere(|c| {
        gives!(c.randomkey::<char>(), None);
        c.set("a", 1).done().unwrap();
        gives!(c.randomkey::<char>(), Some('a'));
        c.mset([("b", 2), ("c", 3), ("long", 4)]).done().unwrap();
        assert_eq!(sorted(c.keys::<char>("?").done()), ['a', 'b', 'c']);
        gives!(c.exists("a"), true);
        gives!(c.exists_count(["a", "b", "x", "a"]), 3);
        gives!(c.touch(["a", "b", "x"]), 2);
        gives!(c.del(["a", "b", "x"]), 2);
        gives!(c.unlink("c"), 1);
        gives!(c.dbsize(), 1);
    });
}

#[test]
fn each_type_of_key_is_named() {
    everywhere(|c| {
        c.set("a", 1).done().unwrap();
        c.rpush("b", 1).done().unwrap();
        c.sadd("c", 1).done().unwrap();
        c.zadd("d", [(1, 1.0)]).done().unwrap();
        c.hset("e", 1, 1).done().unwrap();
        c.xadd("f", [(1, 1)]).done().unwrap();
        use KeyType::{Hash, List, Set, SortedSet, Stream};
        for (key, kind) in ('a'..).zip([KeyType::String, List, Set, SortedSet, Hash, Stream]) {
            gives!(c.key_type(key), Some(kind));
        }
        gives!(c.key_type("x"), None);
    });
}

#[test]
fn expiry_is_set_read_and_removed() {
    everywhere(|c| {
        gives!(c.expire("a", HOUR), false);
        gives!(c.ttl("a"), Ttl::Missing);
        c.set("a", 1).done().unwrap();
        gives!(c.expire_with("a", HOUR, ExpireIf::Expiring), false);
        gives!(c.expire_with("a", HOUR, ExpireIf::Persistent), true);
        gives!(c.expireat_with("a", FAR_OFF, ExpireIf::Sooner), false);
        gives!(c.expireat_with("a", FAR_OFF, ExpireIf::Later), true);
        gives!(c.expiretime("a"), Ttl::Expires(FAR_OFF));
        gives!(c.expireat("a", SystemTime::now() + HOUR - Duration::from_secs(1)), true);
        assert_about_an_hour(c.ttl("a").done().unwrap());
        gives!(c.persist("a"), true);
        gives!(c.expiretime("a"), Ttl::Persistent);
        gives!(c.expire("a", Duration::ZERO), true);
        gives!(c.exists("a"), false);
    });
}

#[test]
fn keys_are_renamed_and_copied() {
    everywhere(|c| {
        c.mset([("{k}a", 1), ("{k}b", 2)]).done().unwrap();
        gives!(c.renamenx("{k}a", "{k}b"), false);
        gives!(c.rename("{k}a", "{k}c"), ());
        gives!(c.copy("{k}c", "{k}b"), false);
        gives!(c.copy_with("{k}c", "{k}b", CopyOptions::new().replace()), true);
        gives!(c.mget::<i64>(["{k}a", "{k}b", "{k}c"]), [None, Some(1), Some(1)]);
    });
}

#[test]
fn keys_go_to_other_databases() {
    alone(|c, _| {
        c.mset([("a", 1), ("b", 2)]).done().unwrap();
        gives!(c.move_key("a", 1), true);
        gives!(c.copy_with("b", "c", CopyOptions::new().database(1)), true);
        gives!(c.swapdb(0, 1), ());
        gives!(c.mget::<i64>(["a", "b", "c"]), [Some(1), None, Some(2)]);
    });
}

#[test]
fn a_dump_is_restored() {
    everywhere(|c| {
        gives!(c.dump("a"), None);
        c.set("a", 1).done().unwrap();
        let dump = c.dump("a").done().unwrap().unwrap();
        gives!(c.restore("b", &dump), ());
        gives!(c.get::<i64>("b"), Some(1));
        fails!(c.restore("b", &dump), Server, "BUSYKEY");
        let replace = || RestoreOptions::new().replace();
        gives!(c.restore_with("b", &dump, replace().expire(FAR_OFF).idle(HOUR)), ());
        assert!(c.object_idletime("b").done().unwrap().unwrap() >= HOUR / 2);
        gives!(c.expiretime("b"), Ttl::Expires(FAR_OFF));
        gives!(c.restore_with("b", &dump, replace().expire(HOUR)), ());
        assert_about_an_hour(c.ttl("b").done().unwrap());
        // Sent as zero, this moment would mean "never".
        gives!(c.restore_with("b", &dump, replace().expire(SystemTime::UNIX_EPOCH)), ());
        gives!(c.exists("b"), false);
    });
}

#[test]
fn objects_are_described() {
    alone(|c, server| {
        server.run("CONFIG SET maxmemory-policy allkeys-lfu lfu-decay-time 0");
        c.set("a", "text").done().unwrap();
        gives!(c.object_encoding("a"), some("embstr"));
        gives!(c.object_refcount("a"), Some(1));
        let dump = c.dump("a").done().unwrap().unwrap();
        c.restore_with("b", dump, RestoreOptions::new().frequency(42)).done().unwrap();
        gives!(c.object_freq("b"), Some(42));
        gives!(c.object_encoding("x"), None);
        gives!(c.object_idletime("x"), None);
    });
}

#[test]
fn keys_migrate_to_another_server() {
    alone(|c, _| {
        let other = Server::builder().password("secret").start();
        let to = Address::new("127.0.0.1", other.port());
        c.mset([("a", 1), ("b", 2)]).done().unwrap();
        gives!(c.migrate(&to, "x", PATIENCE), false);
        fails!(c.migrate(&to, "a", Duration::ZERO), InvalidCommand, "more than zero");
        fails!(c.migrate(&Address::unix("/s"), "a", PATIENCE), InvalidCommand, "host and port");
        let copy = MigrateOptions::new().password("secret").copy();
        gives!(c.migrate_with(&to, ["a", "b"], PATIENCE, copy), true);
        let login = || MigrateOptions::new().credentials("default", "secret");
        gives!(c.migrate_with(&to, "a", PATIENCE, login().replace()), true);
        gives!(c.migrate_with(&to, "b", PATIENCE, login().database(3)), true);
        gives!(c.dbsize(), 0);
        assert_eq!(other.run("MGET a b").texts(), ["1", "2"]);
        assert!(other.info_field("db3").unwrap().starts_with("keys=1,"));
    });
}

#[test]
fn pages_of_a_scan_cover_the_keys_that_match() {
    alone(|c, _| {
        c.mset((0..100).map(|n| (n, n))).done().unwrap();
        c.rpush("1x", 1).done().unwrap();
        let options = ScanOptions::new().matching("1?").count(7).of_type(KeyType::String);
        let (mut cursor, mut found, mut pages) = (Some(0), BTreeSet::new(), 0);
        while let Some(at) = cursor {
            let page = c.scan_page::<u32>(at, options.clone()).done().unwrap();
            found.extend(page.items);
            (cursor, pages) = (page.next, pages + 1);
        }
        assert_eq!(found, (10..20).collect());
        assert!(pages > 1);
    });
}

#[test]
fn elements_are_sorted() {
    everywhere(|c| {
        c.rpush("{l}", [3, 10, 2]).done().unwrap();
        gives!(c.sort::<i64>("{l}"), [2, 3, 10]);
        gives!(c.sort_with::<i64>("{l}", SortOptions::new().alphabetic()), [10, 2, 3]);
        gives!(
            c.sort_store("{l}out", "{l}", SortOptions::new().descending().limit(1, u64::MAX)),
            2
        );
        gives!(c.lrange::<i64>("{l}out", 0, -1), [3, 2]);
    });
}

#[test]
fn a_sort_reads_other_keys() {
    alone(|c, _| {
        c.rpush("l", [1, 2]).done().unwrap();
        c.mset([("weight1", "9"), ("weight2", "8"), ("name1", "a")]).done().unwrap();
        let options = SortOptions::new().by("weight*").get("#").get("name*");
        gives!(c.sort_with::<(i64, Option<char>)>("l", options), [(2, None), (1, Some('a'))]);
    });
}
