//! Key slots, computed apart from the client's own code.

use std::sync::LazyLock;

/// How many slots a cluster has.
pub const SLOTS: u16 = 16_384;

/// The slot of `key`, honouring a hash tag.
pub fn slot_of(key: impl AsRef<[u8]>) -> u16 {
    let key = key.as_ref();
    let crc = tag(key).unwrap_or(key).iter().fold(0, |crc: u16, &byte| {
        (0..8).fold(crc ^ u16::from(byte) << 8, |crc, _| (crc << 1) ^ ((crc >> 15) * 0x1021))
    });
    crc % SLOTS
}

fn tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    Some(&rest[..rest.iter().position(|&byte| byte == b'}')?]).filter(|tag| !tag.is_empty())
}

/// `{tag}name`, with a tag that puts it in `slot`.
pub fn key_in_slot(slot: u16, name: &str) -> String {
    static TAGS: LazyLock<Vec<u32>> = LazyLock::new(|| {
        let mut tags = vec![0; SLOTS.into()];
        // The last slot to be reached by a decimal tag is reached just below this bound.
        for tag in (0..110_000_u32).rev() {
            tags[usize::from(slot_of(tag.to_string()))] = tag;
        }
        tags
    });
    format!("{{{}}}{name}", TAGS[usize::from(slot)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_slot_has_a_key() {
        assert!((0..SLOTS).all(|slot| slot_of(key_in_slot(slot, "name")) == slot));
    }
}
