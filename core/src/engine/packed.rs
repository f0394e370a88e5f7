//! A pipeline of small, ordinary commands, kept as the bytes that cross the wire.
//!
//! What a long pipeline costs is mostly memory traffic, and a [`Request`] is nine times the size of
//! an entry here. Each entry stands for the request of the same index, so queues and FIFOs cannot
//! tell the difference. It can only be queued, sent and answered with success: for anything else
//! the pipeline is [unpacked](Packed::unpack), and from then on is like any other call.

use alloc::vec::Vec;
use core::mem;

use super::call::{Manner, Request, Route, State};
use super::network::{LinkId, NodeId};
use crate::command::Body;
use crate::resp::Common;
use crate::slot::Slot;
use crate::topology::Place;
use crate::{Command, Value};

/// Beyond this size, one more copy of a command or a reply costs more than packing it saves.
const SMALL: usize = 1024;

#[derive(Default)]
pub(super) struct Packed {
    entries: Vec<Entry>,
    commands: Vec<u8>,
    /// Small replies, undecoded, in the order in which they came.
    raw: Vec<u8>,
    /// The other replies.
    decoded: Vec<Value>,
    answered_by: Answerers,
    pub(super) writes: bool,
}

struct Entry {
    /// Where it is in `commands`.
    start: u32,
    len: u16,
    slot: Slot,
    stage: Stage,
}

#[derive(Clone, Copy)]
enum Stage {
    Parked,
    Queued(LinkId),
    Sent(LinkId),
    /// Answered, at this offset in `raw`.
    Raw(u32),
    /// Answered, at this index in `decoded`.
    Decoded(u32),
    Taken,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Answerers {
    #[default]
    None,
    One(NodeId),
    Several,
}

impl Packed {
    pub(super) fn with_capacity(commands: usize) -> Self {
        /// About the size of a `GET`.
        const GUESS: usize = 40;

        let entries = Vec::with_capacity(commands);
        Self { entries, commands: Vec::with_capacity(GUESS * commands), ..Self::default() }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// How many bytes the commands take on the wire.
    pub(super) fn size(&self) -> usize {
        self.commands.len()
    }

    /// Adds a copy of `command`, unless it is not of a kind to be packed.
    #[inline(always)]
    pub(super) fn try_push(&mut self, command: &Command) -> bool {
        let (Some(slot), len @ ..=SMALL, Ok(start)) =
            (command.ordinary_slot(), command.size(), u32::try_from(self.commands.len()))
        else {
            return false;
        };
        command.write_to(&mut self.commands);
        self.entries.push(Entry { start, len: len as u16, slot, stage: Stage::Parked });
        self.writes |= !command.spec().is_read();
        true
    }

    /// Has `enqueue` queue each command in turn, given its index, slot and size, until it cannot.
    /// Returns how many it did.
    #[inline]
    pub(super) fn launch(
        &mut self,
        mut enqueue: impl FnMut(u32, Slot, usize) -> Option<LinkId>,
    ) -> usize {
        for (index, entry) in self.entries.iter_mut().enumerate() {
            let Some(link) = enqueue(index as u32, entry.slot, entry.len.into()) else {
                return index;
            };
            entry.stage = Stage::Queued(link);
        }
        self.len()
    }

    /// The bytes of a command.
    #[inline]
    pub(super) fn encoded(&self, index: usize) -> &[u8] {
        let entry = &self.entries[index];
        &self.commands[entry.start as usize..][..entry.len.into()]
    }

    #[cold]
    pub(super) fn command(&self, index: usize) -> Command {
        Command::from_encoded(self.encoded(index))
    }

    #[inline]
    pub(super) fn handle_sent(&mut self, index: usize, link: LinkId) {
        self.entries[index].stage = Stage::Sent(link);
    }

    /// Keeps a reply that is `bytes` on the wire.
    #[inline(always)]
    pub(super) fn handle_common(&mut self, index: usize, reply: Common, bytes: &[u8], by: NodeId) {
        let (Ok(at), ..=SMALL) = (u32::try_from(self.raw.len()), bytes.len()) else {
            return self.handle_value(index, reply.to_value(), by);
        };
        if at == 0 {
            // A pipeline's replies tend to be alike, but one long one should not claim much.
            self.raw.reserve(self.len() * bytes.len().min(128));
        }
        self.raw.extend_from_slice(bytes);
        self.answer(index, Stage::Raw(at), by);
    }

    pub(super) fn handle_value(&mut self, index: usize, reply: Value, by: NodeId) {
        self.answer(index, Stage::Decoded(self.decoded.len() as u32), by);
        self.decoded.push(reply);
    }

    #[inline(always)]
    fn answer(&mut self, index: usize, stage: Stage, by: NodeId) {
        self.entries[index].stage = stage;
        self.answered_by = match self.answered_by {
            Answerers::None => Answerers::One(by),
            Answerers::One(node) if node == by => Answerers::One(by),
            _ => Answerers::Several,
        };
    }

    /// The node that gave every reply so far, if one did.
    pub(super) fn answered_by(&self) -> Option<NodeId> {
        if let Answerers::One(node) = self.answered_by { Some(node) } else { None }
    }

    /// A copy of a command's reply, or null.
    #[inline(always)]
    pub(super) fn reply(&self, index: usize) -> Value {
        match self.entries[index].stage {
            Stage::Raw(at) => Common::read(&self.raw[at as usize..], u64::MAX)
                .map_or(Value::Null, |(reply, _)| reply.to_value()),
            Stage::Decoded(at) => self.decoded[at as usize].clone(),
            _ => Value::Null,
        }
    }

    /// A command's reply, which leaves null behind.
    #[inline(always)]
    pub(super) fn take(&mut self, index: usize) -> Value {
        let reply = match self.entries[index].stage {
            Stage::Decoded(at) => mem::take(&mut self.decoded[at as usize]),
            _ => self.reply(index),
        };
        self.entries[index].stage = Stage::Taken;
        reply
    }

    /// The requests that the entries stand for, each as far on as its entry is.
    #[cold]
    pub(super) fn unpack(mut self) -> Vec<Request> {
        let mut requests = Vec::with_capacity(self.entries.capacity());
        for index in 0..self.len() {
            let Entry { slot, stage, .. } = self.entries[index];
            let state = match stage {
                Stage::Parked => State::Parked,
                Stage::Queued(link) => State::Queued(link, Manner::Owner),
                Stage::Sent(link) => State::Sent(link, Manner::Owner),
                _ => State::Done(Ok(self.take(index)), self.answered_by()),
            };
            let body = Body::Command(self.command(index));
            requests.push(Request { state, ..Request::new(body, Route::At(Place::Slot(slot))) });
        }
        requests
    }
}

impl core::fmt::Debug for Packed {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        // Any argument may be a secret.
        f.debug_struct("Packed").field("len", &self.len()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cmd;

    fn encoded(command: &Command) -> Vec<u8> {
        let mut bytes = Vec::new();
        command.encode(&mut bytes);
        bytes
    }

    #[test]
    fn an_entry_is_small() {
        assert_eq!(size_of::<Entry>(), 20);
    }

    #[test]
    fn commands_come_out_as_they_went_in() {
        let commands = [
            cmd("get").arg(""),
            cmd("SET").arg("{a}b").arg(b"\r\n$3\r\n*"),
            cmd("RPUSH").arg("list").args(Vec::from_iter(0..100)),
        ];
        let mut packed = Packed::default();
        assert!(commands.iter().all(|command| packed.try_push(command)));
        assert_eq!(packed.size(), commands.iter().map(Command::size).sum::<usize>());
        for (request, command) in packed.unpack().iter().zip(&commands) {
            let unpacked = &request.body.commands()[0];
            assert_eq!(encoded(unpacked), encoded(command));
            assert_eq!(unpacked.ordinary_slot(), command.ordinary_slot());
        }
    }

    #[test]
    fn a_command_that_its_bytes_do_not_describe_is_not_packed() {
        let get = || cmd("GET").arg("a");
        for command in [get().idempotent(), get().route_by("b"), cmd("PING"), cmd("NEW").arg("a")] {
            assert!(!Packed::default().try_push(&command), "{command:?}");
        }
    }
}
