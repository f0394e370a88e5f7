//! Decoders alone. Each is fed as its own client feeds it, copy into its buffer included, and
//! each value is walked to check it.

use anyhow::{Result, ensure};

use super::Caller;
use crate::data::{ENTRIES, HOT, LARGE};
use crate::job::Shape;

#[derive(Default)]
pub struct Input {
    pub bytes: Vec<u8>,
    /// The most bytes that arrive at once.
    pub piece: usize,
    pub replies: u64,
    /// The sum of the [`weight`] of every string.
    weight: u64,
}

/// A cheap stand-in for a string's contents.
#[inline]
pub fn weight(string: &[u8]) -> u64 {
    string.len() as u64 + u64::from(string.last().copied().unwrap_or(0))
}

impl Input {
    pub(super) fn new(shape: Shape, piece: usize) -> Self {
        let mut input = Self { piece, replies: 1, ..Self::default() };
        match shape {
            Shape::Small => input.replies = HOT as u64,
            Shape::Array => input.bytes.extend(format!("*{HOT}\r\n").bytes()),
            Shape::Maps => input.map(3),
            Shape::Large => input.string(&LARGE),
        }
        if matches!(shape, Shape::Small | Shape::Array) {
            ENTRIES[..HOT].iter().for_each(|entry| input.string(&entry.value));
        }
        input
    }

    fn string(&mut self, string: &[u8]) {
        self.bytes.extend([format!("${}\r\n", string.len()).as_bytes(), string, b"\r\n"].concat());
        self.weight += weight(string);
    }

    fn map(&mut self, depth: usize) {
        self.bytes.extend(b"%8\r\n");
        for field in 0..8 {
            self.string(format!("field-{field}").as_bytes());
            if depth == 1 { self.string(b"a short value") } else { self.map(depth - 1) }
        }
    }
}

pub trait Decoder: Send + 'static {
    /// Decodes all of `input` and gives its weight.
    fn decode(&mut self, input: &Input) -> Result<u64>;
}

impl<D: Decoder> Caller for (D, Input) {
    async fn step(&mut self) -> Result<u64> {
        ensure!(self.0.decode(&self.1)? == self.1.weight, "decoded wrongly");
        Ok(self.1.replies)
    }
}
