//! Every id type, and the slab that hands them out.
//!
//! An id is a slot and a generation, so one that outlives what it named finds nothing.

use alloc::vec::Vec;
use core::fmt;
use core::marker::PhantomData;
use core::num::{NonZeroU32, NonZeroU64};
use core::ops::{Index, IndexMut};

use crate::sorted::sort_by;

/// A slot's index and its generation, as one number so that ids travel in registers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Key(NonZeroU64);

impl Key {
    #[inline]
    fn new(index: u32, generation: NonZeroU32) -> Self {
        Self(NonZeroU64::from(generation) | u64::from(index) << 32)
    }

    #[inline]
    fn index(self) -> usize {
        (self.0.get() >> 32) as usize
    }

    #[inline]
    fn generation(self) -> u32 {
        self.0.get() as u32
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.index(), self.generation())
    }
}

pub(super) trait Id: Copy {
    fn from_key(key: Key) -> Self;

    fn key(self) -> Key;
}

macro_rules! ids {
    ($($(#[$doc:meta])* $visibility:vis $name:ident;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $visibility struct $name(Key);

        impl Id for $name {
            #[inline]
            fn from_key(key: Key) -> Self {
                Self(key)
            }

            #[inline]
            fn key(self) -> Key {
                self.0
            }
        }
    )*};
}

ids! {
    /// Names a call from its submission until it is taken or cancelled.
    pub CallId;
    /// Names a subscriber: a set of topics, and the messages that it has not read.
    pub SubscriptionId;
    pub(super) NodeId;
    /// Names a link among those of its node.
    pub(super) LinkKey;
}

impl CallId {
    /// A small number that no other call has until this one is taken or cancelled.
    ///
    /// Use it to keep something for each call, such as a waker, in a `Vec`.
    #[inline]
    pub fn index(self) -> usize {
        self.0.index()
    }
}

/// Names a request by its position in its call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RequestId {
    pub(super) call: CallId,
    pub(super) index: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct LinkId {
    pub(super) node: NodeId,
    pub(super) key: LinkKey,
}

/// Names a queue of requests that are not yet written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum QueueId {
    Link(LinkId),
    /// Those that wait for one of the node's pooled connections.
    Pool(NodeId),
}

impl QueueId {
    #[inline]
    pub(super) fn node(self) -> NodeId {
        match self {
            Self::Link(link) => link.node,
            Self::Pool(node) => node,
        }
    }
}

/// Names one socket, from its [`Action::Dial`](super::Action::Dial) to its end. It is never used for
/// another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    pub(super) link: LinkId,
    /// Counts the engine's dials.
    pub(super) serial: u64,
}

/// Names a leased connection until it is released.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LeaseId {
    pub(super) link: LinkId,
    pub(super) opened_by: CallId,
}

/// Reusable slots. Indexing is for ids that are known to be live; `get` is for those that may not be.
#[derive(Debug)]
pub(super) struct Slab<I, T> {
    entries: Vec<Option<(NonZeroU32, T)>>,
    vacant: Vec<u32>,
    generation: NonZeroU32,
    id: PhantomData<I>,
}

impl<I: Id, T> Slab<I, T> {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        let (entries, vacant) = (Vec::with_capacity(capacity), Vec::new());
        Self { entries, vacant, generation: NonZeroU32::MIN, id: PhantomData }
    }

    #[inline]
    pub(super) fn insert(&mut self, value: T) -> I {
        self.insert_with(|_| value)
    }

    #[inline]
    pub(super) fn insert_with(&mut self, make: impl FnOnce(I) -> T) -> I {
        self.generation = self.generation.checked_add(1).unwrap_or(NonZeroU32::MIN);
        let index = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() as u32 - 1
        });
        let id = I::from_key(Key::new(index, self.generation));
        self.entries[index as usize] = Some((self.generation, make(id)));
        id
    }

    #[inline]
    pub(super) fn get(&self, id: I) -> Option<&T> {
        let (generation, value) = self.entries.get(id.key().index())?.as_ref()?;
        (generation.get() == id.key().generation()).then_some(value)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, id: I) -> Option<&mut T> {
        let (generation, value) = self.entries.get_mut(id.key().index())?.as_mut()?;
        (generation.get() == id.key().generation()).then_some(value)
    }

    #[inline]
    pub(super) fn remove(&mut self, id: I) -> Option<T> {
        self.get(id)?;
        self.vacant.push(id.key().index() as u32);
        self.entries[id.key().index()].take().map(|(_, value)| value)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (I, &T)> {
        (0..).zip(&self.entries).filter_map(|(index, entry)| {
            let (generation, value) = entry.as_ref()?;
            Some((I::from_key(Key::new(index, *generation)), value))
        })
    }

    /// The entry in the slot at `index`, for a walk that is made in several steps.
    pub(super) fn at(&self, index: usize) -> Option<(I, &T)> {
        let (generation, value) = self.entries.get(index)?.as_ref()?;
        Some((I::from_key(Key::new(index as u32, *generation)), value))
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &T> {
        self.entries.iter().flatten().map(|(_, value)| value)
    }

    pub(super) fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.entries.iter_mut().flatten().map(|(_, value)| value)
    }

    /// The ids of the entries that `wanted` picks, for callers that go on to change the slab.
    pub(super) fn ids(&self, mut wanted: impl FnMut(&T) -> bool) -> Vec<I> {
        self.iter().filter(|(_, value)| wanted(value)).map(|(id, _)| id).collect()
    }

    /// One more than the highest index in use, or that was lately.
    pub(super) fn span(&self) -> usize {
        self.entries.len()
    }

    /// Gives back the memory of a burst that is over.
    pub(super) fn shrink(&mut self) {
        let used = self.entries.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
        if self.entries.len() > 4 * used.max(16) {
            self.entries.truncate(used);
            self.entries.shrink_to_fit();
            self.vacant.retain(|&index| (index as usize) < used);
            self.vacant.shrink_to_fit();
        } else {
            // Lowest first, so that the high end can empty while traffic goes on.
            sort_by(&mut self.vacant, |a, b| b.cmp(a));
        }
    }
}

impl<I: Id, T> Default for Slab<I, T> {
    fn default() -> Self {
        Self::with_capacity(0)
    }
}

impl<I: Id, T> Index<I> for Slab<I, T> {
    type Output = T;

    #[inline]
    fn index(&self, id: I) -> &T {
        self.get(id).expect("the id is live")
    }
}

impl<I: Id, T> IndexMut<I> for Slab<I, T> {
    #[inline]
    fn index_mut(&mut self, id: I) -> &mut T {
        self.get_mut(id).expect("the id is live")
    }
}

/// Distinct ids, for tests of the parts that only store them.
#[cfg(test)]
pub(super) fn distinct<I: Id, const N: usize>() -> [I; N] {
    let mut slab = Slab::default();
    [(); N].map(|()| slab.insert(()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_id_does_not_find_the_next_occupant_of_its_slot() {
        let mut slab = Slab::<CallId, &str>::default();
        let old = slab.insert("old");
        slab.remove(old);
        let new = slab.insert("new");
        assert_eq!(old.index(), new.index());
        assert_eq!((slab.get(old), slab.get(new)), (None, Some(&"new")));
    }
}
