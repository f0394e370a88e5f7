//! Finds a row of the routing table by name, through a hash table that the compiler builds.

use alloc::borrow::Cow;

use super::Spec;
use crate::command::table::COMMANDS;

/// Some ten slots for each row, so that nearly every name is found at the first probe.
const BITS: u32 = 12;
const SLOTS: usize = 1 << BITS;

/// The row in each slot. An empty slot holds a number past the end of the table.
static ROWS: [u16; SLOTS] = {
    assert!(COMMANDS.len() < SLOTS / 4, "the routing table has outgrown its index");
    let mut rows = [u16::MAX; SLOTS];
    let mut row = 0;
    while row < COMMANDS.len() {
        let Cow::Borrowed(name) = COMMANDS[row].name else { unreachable!() };
        let mut slot = home(name);
        while rows[slot] != u16::MAX {
            slot = (slot + 1) % SLOTS;
        }
        rows[slot] = row as u16;
        row += 1;
    }
    rows
};

/// The slot at which the search for `name` starts, whatever its letter case.
#[inline]
const fn home(name: &str) -> usize {
    let (mut hash, mut rest) = (0_u32, name.as_bytes());
    while let [byte, tail @ ..] = rest {
        (hash, rest) = (hash.rotate_left(5) ^ (*byte & 0x1f) as u32, tail);
    }
    // Fibonacci hashing: the product's top bits depend on every bit of the hash.
    (hash.wrapping_mul(0x9e37_79b9) >> (u32::BITS - BITS)) as usize
}

#[inline]
pub(super) fn find(name: &str) -> Option<&'static Spec> {
    // For a literal, the compiler leaves one lookup and one comparison.
    let slot = home(name);
    let first = COMMANDS.get(usize::from(ROWS[slot]))?;
    if first.name == name { Some(first) } else { search(name, slot) }
}

fn search(name: &str, mut slot: usize) -> Option<&'static Spec> {
    loop {
        let spec = COMMANDS.get(usize::from(ROWS[slot]))?;
        if spec.name.eq_ignore_ascii_case(name) {
            return Some(spec);
        }
        slot = (slot + 1) % SLOTS;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_busiest_commands_and_most_others_are_found_at_the_first_probe() {
        let is_home = |name: &str| COMMANDS[usize::from(ROWS[home(name)])].name == name;
        assert!(["GET", "SET", "INCR", "DEL", "HGET", "HSET", "MGET"].into_iter().all(is_home));
        assert!(
            COMMANDS.iter().filter(|spec| is_home(&spec.name)).count() * 10 > COMMANDS.len() * 9
        );
    }
}
