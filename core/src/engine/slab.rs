//! Reusable slots, and ids that cannot outlive what they name.

use alloc::vec::Vec;
use core::marker::PhantomData;
use core::ops::{Index, IndexMut};

/// A slot, and which of its occupants is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key {
    index: u32,
    serial: u32,
}

impl Key {
    pub(super) fn bits(self) -> u64 {
        u64::from(self.index) << 32 | u64::from(self.serial)
    }
}

pub(crate) trait Id: Copy {
    fn from_key(key: Key) -> Self;

    fn key(self) -> Key;

    /// A small number that no other live id of this type has.
    #[inline]
    fn index(self) -> usize {
        self.key().index as usize
    }
}

macro_rules! id {
    ($(#[$doc:meta])* $visibility:vis $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $visibility struct $name($crate::engine::slab::Key);

        impl $crate::engine::slab::Id for $name {
            #[inline]
            fn from_key(key: $crate::engine::slab::Key) -> Self {
                Self(key)
            }

            #[inline]
            fn key(self) -> $crate::engine::slab::Key {
                self.0
            }
        }
    };
}
pub(super) use id;

/// Indexing is for ids that are known to be live; `get` is for those that may be stale.
#[derive(Debug)]
pub(super) struct Slab<I, T> {
    entries: Vec<Option<(u32, T)>>,
    vacant: Vec<u32>,
    serial: u32,
    id: PhantomData<I>,
}

impl<I: Id, T> Slab<I, T> {
    #[inline(always)]
    pub(super) fn insert(&mut self, value: T) -> I {
        self.insert_with(|_| value)
    }

    #[inline(always)]
    pub(super) fn insert_with(&mut self, make: impl FnOnce(I) -> T) -> I {
        self.serial = self.serial.wrapping_add(1);
        let index = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() as u32 - 1
        });
        let id = I::from_key(Key { index, serial: self.serial });
        self.entries[index as usize] = Some((self.serial, make(id)));
        id
    }

    #[inline(always)]
    pub(super) fn get(&self, id: I) -> Option<&T> {
        let (serial, value) = self.entries.get(id.index())?.as_ref()?;
        (*serial == id.key().serial).then_some(value)
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, id: I) -> Option<&mut T> {
        let (serial, value) = self.entries.get_mut(id.index())?.as_mut()?;
        (*serial == id.key().serial).then_some(value)
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, id: I) -> Option<T> {
        self.get(id)?;
        self.vacant.push(id.key().index);
        self.entries[id.index()].take().map(|(_, value)| value)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (I, &T)> {
        (0..).zip(&self.entries).filter_map(|(index, entry)| {
            let (serial, value) = entry.as_ref()?;
            Some((I::from_key(Key { index, serial: *serial }), value))
        })
    }

    /// The ids of the entries that `wanted` picks, for callers that go on to change the slab.
    pub(super) fn ids(&self, mut wanted: impl FnMut(&T) -> bool) -> Vec<I> {
        self.iter().filter(|(_, value)| wanted(value)).map(|(id, _)| id).collect()
    }

    #[cfg(feature = "std")]
    pub(super) fn len(&self) -> usize {
        self.entries.len() - self.vacant.len()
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
            self.vacant.sort_unstable_by(|a, b| b.cmp(a));
        }
    }
}

impl<I, T> Default for Slab<I, T> {
    fn default() -> Self {
        Self { entries: Vec::new(), vacant: Vec::new(), serial: 0, id: PhantomData }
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
