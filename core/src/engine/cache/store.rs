//! The cached replies: lookup, invalidation and CLOCK eviction.
//!
//! An entry is reserved when its read is sent, and filled when the reply comes. An invalidation in
//! between removes it, and a reply that finds no reservation is not kept.

#[cfg(test)]
mod tests;

use alloc::vec::Vec;
use core::mem;

use bytes::Bytes;

use crate::engine::ids::{CallId, LinkId};
use crate::sorted::SortedMap;
use crate::{Address, Command, Instant, Value};

/// What an entry costs in the two maps, besides its name and value.
const OVERHEAD: usize = 320;

#[derive(Debug)]
pub(super) struct Store {
    max_bytes: usize,
    bytes: usize,
    entries: SortedMap<Name, Entry>,
    /// The filled entries, in the order in which they come up for eviction.
    clock: SortedMap<u64, Name>,
    next_position: u64,
    /// Where names are put together, so that a hit allocates only its reply.
    scratch: Vec<u8>,
}

/// The key's length, the key and the whole command, so that a key's entries are adjacent.
pub(super) type Name = Bytes;

#[derive(Debug)]
struct Entry {
    /// The primary that tracks the key for us.
    node: Address,
    state: State,
}

#[derive(Debug)]
enum State {
    Reserved(CallId),
    Filled { value: Value, link: LinkId, expires: Instant, size: usize, position: u64, used: bool },
}

#[derive(Debug, PartialEq)]
pub(super) enum Lookup {
    Hit(Value),
    /// This call is fetching it.
    Pending(CallId),
    Miss(Name),
}

impl Store {
    pub(super) fn new(max_bytes: usize) -> Self {
        let (entries, clock, scratch) = Default::default();
        Self { max_bytes, bytes: 0, entries, clock, next_position: 0, scratch }
    }

    /// How much memory the filled entries take.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Looks up a read of `key`. An entry counts only if it came from the key's present `owner`.
    pub(super) fn get(
        &mut self,
        now: Instant,
        key: &[u8],
        command: &Command,
        owner: &Address,
    ) -> Lookup {
        write_prefix(key, &mut self.scratch);
        command.encode(&mut self.scratch);
        let entry = self.entries.get_mut(&self.scratch[..]).filter(|entry| entry.node == *owner);
        match entry.map(|entry| &mut entry.state) {
            Some(State::Filled { value, expires, used, .. }) if now < *expires => {
                *used = true;
                Lookup::Hit(value.clone())
            }
            Some(State::Reserved(fetch)) => Lookup::Pending(*fetch),
            _ => Lookup::Miss(Bytes::copy_from_slice(&self.scratch)),
        }
    }

    pub(super) fn reserve(&mut self, name: Name, node: Address, fetch: CallId) {
        self.remove(&name);
        self.entries.insert(name, Entry { node, state: State::Reserved(fetch) });
    }

    /// Ends a reservation. Returns whether it still stood.
    pub(super) fn unreserve(&mut self, name: &Name, fetch: CallId) -> bool {
        let is_own = |it: &Entry| matches!(it.state, State::Reserved(by) if by == fetch);
        self.entries.get(name).is_some_and(is_own) && self.entries.remove(name).is_some()
    }

    /// Keeps a copy of `value` until it `expires`, if the reservation of `fetch` still stands. It
    /// came from `node` on `link`, which is where its invalidation will come.
    pub(super) fn fill(
        &mut self,
        now: Instant,
        name: Name,
        fetch: CallId,
        (node, link): (Address, LinkId),
        value: &Value,
        expires: Instant,
    ) {
        let size = OVERHEAD + name.len() + size_of_value(value);
        if !self.unreserve(&name, fetch) || expires <= now || size > self.max_bytes {
            return;
        }
        self.make_room(now, size);
        let (value, position) = (value.clone(), self.next_position);
        let state = State::Filled { value, link, expires, size, position, used: false };
        self.entries.insert(name.clone(), Entry { node, state });
        self.push_to_clock(name);
        self.bytes += size;
    }

    /// Second chance: an entry that was used since it last came up goes to the back instead.
    fn make_room(&mut self, now: Instant, size: usize) {
        while self.bytes + size > self.max_bytes
            && let Some((_, oldest)) = self.clock.pop_first()
        {
            match self.entries.get_mut(&oldest).map(|entry| &mut entry.state) {
                Some(State::Filled { used: used @ true, position, expires, .. })
                    if now < *expires =>
                {
                    (*used, *position) = (false, self.next_position);
                    self.push_to_clock(oldest);
                }
                _ => self.remove(&oldest),
            }
        }
    }

    fn push_to_clock(&mut self, name: Name) {
        self.clock.insert(self.next_position, name);
        self.next_position += 1;
    }

    pub(super) fn invalidate_key(&mut self, key: &[u8]) {
        let mut prefix = mem::take(&mut self.scratch);
        write_prefix(key, &mut prefix);
        while let Some((name, _)) = self.entries.first_from(&prefix[..])
            && name.starts_with(&prefix)
        {
            self.remove(&name.clone());
        }
        self.scratch = prefix;
    }

    pub(super) fn invalidate_node(&mut self, node: &Address) {
        self.invalidate(|entry| entry.node == *node);
    }

    /// Removes what came on the link, and what may yet.
    pub(super) fn invalidate_link(&mut self, lost: LinkId) {
        self.invalidate(|entry| match entry.state {
            State::Reserved(_) => true,
            State::Filled { link, .. } => link == lost,
        });
    }

    fn invalidate(&mut self, is_stale: impl Fn(&Entry) -> bool) {
        let entries = self.entries.iter().filter(|(_, entry)| is_stale(entry));
        Vec::from_iter(entries.map(|(name, _)| name.clone())).iter().for_each(|it| self.remove(it));
    }

    pub(super) fn clear(&mut self) {
        (self.entries, self.clock, self.bytes) = Default::default();
    }

    fn remove(&mut self, name: &Name) {
        if let Some(Entry { state: State::Filled { size, position, .. }, .. }) =
            self.entries.remove(name)
        {
            self.clock.remove(&position);
            self.bytes -= size;
        }
    }
}

fn write_prefix(key: &[u8], name: &mut Vec<u8>) {
    name.clear();
    name.extend_from_slice(&(key.len() as u32).to_le_bytes());
    name.extend_from_slice(key);
}

fn size_of_value(value: &Value) -> usize {
    size_of::<Value>()
        + match value {
            Value::Map(pairs) => {
                pairs.iter().map(|(key, value)| size_of_value(key) + size_of_value(value)).sum()
            }
            Value::Array(items) | Value::Set(items) => items.iter().map(size_of_value).sum(),
            _ => value.as_bytes().map_or(0, <[u8]>::len),
        }
}

#[cfg(feature = "sim")]
impl Store {
    pub(super) fn audit(&self, is_fetching: impl Fn(CallId) -> bool) {
        let (mut filled, mut bytes) = (0, 0);
        for (name, entry) in self.entries.iter() {
            match entry.state {
                State::Reserved(by) => {
                    ensure!(is_fetching(by), "an entry awaits a fetch that is over")
                }
                State::Filled { size, position, .. } => {
                    ensure!(self.clock.get(&position) == Some(name), "an entry cannot be evicted");
                    (filled, bytes) = (filled + 1, bytes + size);
                }
            }
        }
        ensure!((filled, bytes) == (self.clock.len(), self.bytes), "the cache is miscounted");
        ensure!(bytes <= self.max_bytes, "the cache holds {bytes} bytes, over its limit");
    }
}
