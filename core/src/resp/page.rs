//! Two ways to keep a small string that is about to leave the input buffer.

use alloc::boxed::Box;

use bytes::Bytes;

/// Gives the first `len` bytes of `input` an allocation of their own.
#[inline(always)]
pub(crate) fn copy(input: &[u8], len: usize) -> Bytes {
    Box::<[u8]>::from(&input[..len]).into()
}

/// A copy of a short stretch of one buffer, which the strings in that stretch share.
///
/// A pipeline's replies are all alive at once, which is an allocator's worst case. A page holds a
/// few dozen, and is small enough not to matter when one of them is kept.
#[derive(Default)]
pub(crate) struct Page {
    bytes: Bytes,
    /// How much of the buffer was left where the page starts.
    left: usize,
}

impl Page {
    const SIZE: usize = 2048;

    /// Like [`copy`]. Each `input` must be a shorter tail of the same buffer.
    #[inline(always)]
    pub(crate) fn share(&mut self, input: &[u8], len: usize) -> Bytes {
        if len > Self::SIZE / 4 {
            return copy(input, len);
        }
        if self.left.checked_sub(input.len()).is_none_or(|at| at + len > self.bytes.len()) {
            *self = Self { bytes: copy(input, input.len().min(Self::SIZE)), left: input.len() };
        }
        let at = self.left - input.len();
        self.bytes.slice(at..at + len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_are_whole_across_the_ends_of_pages() {
        let buffer: Vec<u8> = (0..10_000).map(|n| (n % 251) as u8).collect();
        for len in [0, 1, 100, 512, 513] {
            let mut page = Page::default();
            for at in (0..buffer.len() - len).step_by(len + 7) {
                assert_eq!(page.share(&buffer[at..], len), buffer[at..at + len]);
            }
        }
    }
}
