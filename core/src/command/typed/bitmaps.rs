//! Strings as rows of bits.

use alloc::{format, vec::Vec};

use super::args::{Options, words};
use crate::Command;

macro_rules! methods {
    () => {
        /// `SETBIT`: sets or clears the bit at `offset`. Gives what it was.
        fn setbit(self, key: impl ToArg, offset: u64, bit: bool) -> Self::Output<bool> {
            send(self, cmd("SETBIT").arg(key).arg(offset).arg(bit))
        }

        /// `GETBIT`: the bit at `offset`. Those past the end are clear.
        fn getbit(self, key: impl ToArg, offset: u64) -> Self::Output<bool> {
            send(self, cmd("GETBIT").arg(key).arg(offset))
        }

        /// `BITCOUNT`: how many bits are set.
        fn bitcount(self, key: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("BITCOUNT").arg(key))
        }

        /// `BITCOUNT` within `range`.
        fn bitcount_with(self, key: impl ToArg, range: BitRange) -> Self::Output<u64> {
            send(self, cmd("BITCOUNT").arg(key).with(range.closed()))
        }

        /// `BITPOS`: the offset of the first bit that equals `bit`. Those past the end count as
        /// clear.
        fn bitpos(self, key: impl ToArg, bit: bool) -> Self::Output<Option<u64>> {
            self.dispatch(cmd("BITPOS").arg(key).arg(bit), reply::position)
        }

        /// `BITPOS` within `range`. The offset still counts from the start of the string.
        fn bitpos_with(
            self,
            key: impl ToArg,
            bit: bool,
            range: BitRange,
        ) -> Self::Output<Option<u64>> {
            self.dispatch(cmd("BITPOS").arg(key).arg(bit).with(range), reply::position)
        }

        /// `BITOP`: replaces `destination` with `keys` combined bit by bit. Gives its length in
        /// bytes. The keys must share a slot.
        fn bitop(
            self,
            operation: BitOp,
            destination: impl ToArg,
            keys: impl ToArgs,
        ) -> Self::Output<u64> {
            send(self, cmd("BITOP").arg(operation).arg(destination).args(keys))
        }

        /// `BITFIELD`: reads and writes integers that are packed in a string. Gives a result for
        /// each step, which is `None` where [`Overflow::Fail`] stopped it.
        fn bitfield(self, key: impl ToArg, steps: BitFieldSteps) -> Self::Output<Vec<Option<i64>>> {
            send(self, cmd("BITFIELD").arg(key).with(steps))
        }

        /// `BITFIELD_RO`: the value of each of `fields`.
        fn bitfield_ro(
            self,
            key: impl ToArg,
            fields: impl IntoIterator<Item = BitField>,
        ) -> Self::Output<Vec<i64>> {
            let steps = fields.into_iter().fold(BitFieldSteps::new(), BitFieldSteps::get);
            send(self, cmd("BITFIELD_RO").arg(key).with(steps))
        }
    };
}
pub(super) use methods;

/// Part of a bitmap. Both ends are included, and a negative one counts from the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BitRange {
    /// From a first byte to a last.
    Bytes(i64, i64),
    /// From a first bit to a last.
    Bits(i64, i64),
    /// From a byte on, with no end: a search for a clear bit can find one past the string.
    FromByte(i64),
}

impl BitRange {
    /// With an end, which Redis's `BITCOUNT` insists on.
    pub(super) fn closed(self) -> Self {
        match self {
            Self::FromByte(first) => Self::Bytes(first, -1),
            closed => closed,
        }
    }
}

impl Options for BitRange {
    fn append(self, command: Command) -> Command {
        match self {
            Self::Bytes(first, last) => command.arg(first).arg(last),
            Self::Bits(first, last) => command.arg(first).arg(last).arg("BIT"),
            Self::FromByte(first) => command.arg(first),
        }
    }
}

words! {
    /// Which bits [`bitop`](super::Commands::bitop) sets.
    pub enum BitOp {
        /// Those set in every key.
        And = "AND",
        /// Those set in any key.
        Or = "OR",
        /// Those set in an odd number of keys.
        Xor = "XOR",
        /// Those clear in the one key.
        Not = "NOT",
        /// Those set in the first key and in no other. Needs Redis 8.2.
        Diff = "DIFF",
        /// Those clear in the first key and set in some other. Needs Redis 8.2.
        Diff1 = "DIFF1",
        /// Those set in the first key and in some other. Needs Redis 8.2.
        AndOr = "ANDOR",
        /// Those set in just one key. Needs Redis 8.2.
        One = "ONE",
    }
}

/// An integer that is packed in a string: `BitField::unsigned(4).at(12)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct BitField {
    sign: char,
    bits: u8,
    offset: u64,
}

impl BitField {
    /// A signed integer of up to 64 bits, at the start of the string.
    pub const fn signed(bits: u8) -> Self {
        Self { sign: 'i', bits, offset: 0 }
    }

    /// An unsigned integer of up to 63 bits, at the start of the string.
    pub const fn unsigned(bits: u8) -> Self {
        Self { sign: 'u', bits, offset: 0 }
    }

    /// The same, starting at bit `offset`.
    pub const fn at(self, offset: u64) -> Self {
        Self { offset, ..self }
    }

    /// The same, at `index` in an array of such integers.
    pub const fn nth(self, index: u64) -> Self {
        self.at(index.saturating_mul(self.bits as u64))
    }
}

impl Options for BitField {
    fn append(self, command: Command) -> Command {
        command.arg(format!("{}{}", self.sign, self.bits)).arg(self.offset)
    }
}

words! {
    /// What a write does with a number that its [`BitField`] cannot hold.
    pub enum Overflow {
        /// It keeps the low bits. This is the default.
        Wrap = "WRAP",
        /// It stores the nearest number that fits.
        Saturate = "SAT",
        /// It changes nothing.
        Fail = "FAIL",
    }
}

/// What [`bitfield`](super::Commands::bitfield) does, in order.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct BitFieldSteps(Vec<Step>);

#[derive(Clone, Debug)]
enum Step {
    Get(BitField),
    Set(BitField, i64),
    Add(BitField, i64),
    Overflow(Overflow),
}

impl BitFieldSteps {
    /// No steps.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives the value of `field`.
    pub fn get(self, field: BitField) -> Self {
        self.then(Step::Get(field))
    }

    /// Stores `value` in `field`, and gives the old value.
    pub fn set(self, field: BitField, value: i64) -> Self {
        self.then(Step::Set(field, value))
    }

    /// Adds `amount` to `field`, and gives the new value.
    pub fn incrby(self, field: BitField, amount: i64) -> Self {
        self.then(Step::Add(field, amount))
    }

    /// Says how the writes after this overflow. It has no result of its own.
    pub fn overflow(self, overflow: Overflow) -> Self {
        self.then(Step::Overflow(overflow))
    }

    fn then(mut self, step: Step) -> Self {
        self.0.push(step);
        self
    }
}

impl Options for BitFieldSteps {
    fn append(self, command: Command) -> Command {
        self.0.into_iter().fold(command, |command, step| match step {
            Step::Get(field) => command.arg("GET").with(field),
            Step::Set(field, value) => command.arg("SET").with(field).arg(value),
            Step::Add(field, amount) => command.arg("INCRBY").with(field).arg(amount),
            Step::Overflow(overflow) => command.arg("OVERFLOW").arg(overflow),
        })
    }
}
