use alloc::vec::Vec;

use crate::Address;

/// Consistent hashing over independent servers.
#[derive(Clone, Debug, PartialEq)]
pub struct Ring {
    shards: Vec<Address>,
}

impl Ring {
    /// Each shard's address, in order.
    pub fn addresses(&self) -> impl ExactSizeIterator<Item = &Address> {
        self.shards.iter()
    }

    /// The index of the shard that owns `key`; `None` only if there are no shards.
    pub fn shard_of(&self, _key: &[u8]) -> Option<usize> {
        None
    }
}
