use core::time::Duration;

use super::*;
use crate::cmd;
use crate::engine::ids::distinct;

fn at(seconds: u64) -> Instant {
    Instant::ZERO + Duration::from_secs(seconds)
}

fn node(port: u16) -> Address {
    Address::new("db", port)
}

fn link(index: usize) -> LinkId {
    LinkId { node: distinct::<_, 1>()[0], key: distinct::<_, 2>()[index] }
}

fn get(store: &mut Store, key: &str) -> Lookup {
    store.get(at(0), key.as_bytes(), &cmd("GET").arg(key), &node(1))
}

fn is_hit(store: &mut Store, key: &str) -> bool {
    matches!(get(store, key), Lookup::Hit(_))
}

/// Misses on `key` and reserves it. `meanwhile` runs before the reply comes, good for ten seconds.
fn fetch(store: &mut Store, key: &str, meanwhile: impl FnOnce(&mut Store)) {
    let (Lookup::Miss(name), [id]) = (get(store, key), distinct()) else { panic!("not a miss") };
    store.reserve(name.clone(), node(1), id);
    assert_eq!(get(store, key), Lookup::Pending(id));
    meanwhile(store);
    store.fill(at(0), name, id, (node(1), link(0)), &Value::Int(7), at(10));
}

fn holding(keys: &[&str], max_bytes: usize) -> Store {
    let mut store = Store::new(max_bytes);
    keys.iter().for_each(|key| fetch(&mut store, key, |_| {}));
    store
}

#[test]
fn an_entry_is_served_until_it_expires_and_only_while_its_node_owns_the_key() {
    let mut store = holding(&["a"], usize::MAX);
    let mut look = |second, port| store.get(at(second), b"a", &cmd("GET").arg("a"), &node(port));
    assert_eq!(look(9, 1), Lookup::Hit(Value::Int(7)));
    assert!(matches!((look(10, 1), look(0, 2)), (Lookup::Miss(_), Lookup::Miss(_))));
}

#[test]
fn an_invalidation_that_overtakes_the_reply_keeps_it_out() {
    let invalidations: [fn(&mut Store); 3] =
        [|it| it.invalidate_key(b"a"), |it| it.invalidate_node(&node(1)), Store::clear];
    for invalidate in invalidations {
        let mut store = Store::new(usize::MAX);
        fetch(&mut store, "a", invalidate);
        assert_eq!((is_hit(&mut store, "a"), store.bytes()), (false, 0));
    }
}

#[test]
fn invalidating_a_key_spares_those_that_it_is_a_prefix_of() {
    let mut store = holding(&["a", "ab"], usize::MAX);
    store.invalidate_key(b"a");
    assert_eq!(["a", "ab"].map(|key| is_hit(&mut store, key)), [false, true]);
}

#[test]
fn eviction_spares_an_entry_that_was_used() {
    let room_for_two = holding(&["a", "b"], usize::MAX).bytes();
    let mut store = holding(&["a", "b"], room_for_two);
    assert!(is_hit(&mut store, "a"));
    fetch(&mut store, "c", |_| {});
    assert_eq!(["a", "b", "c"].map(|key| is_hit(&mut store, key)), [true, false, true]);
    assert_eq!(store.bytes(), room_for_two);
}

#[test]
fn a_reply_larger_than_the_cache_is_not_kept() {
    assert_eq!(holding(&["a"], OVERHEAD).bytes(), 0);
}

#[test]
fn a_lost_link_takes_only_what_came_on_it_or_may_yet() {
    let mut store = holding(&["a"], usize::MAX);
    fetch(&mut store, "b", |store| store.invalidate_link(link(1)));
    assert_eq!(["a", "b"].map(|key| is_hit(&mut store, key)), [true, false]);
    store.invalidate_link(link(0));
    assert!(!is_hit(&mut store, "a"));
}
