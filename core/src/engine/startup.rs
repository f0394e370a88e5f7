//! Calls that wait for the first topology.

use alloc::vec::Vec;
use core::mem;

use super::context::Context;
use super::dispatch::Dispatcher;
use super::ids::CallId;
use crate::config::{WhenDown, WhenFull};
use crate::sorted::{SortedMap, sort_by_key};
use crate::{Error, ErrorKind, Value};

#[derive(Debug, Default)]
pub(super) struct StartupQueue {
    /// With each call's place in the order of arrival, and its size.
    calls: SortedMap<CallId, (u64, usize)>,
    arrivals: u64,
    bytes: usize,
    /// Calls that wait for nothing else, and are told of a round that fails.
    watchers: Vec<CallId>,
    /// Calls that do not wait for nodes which are down, and some that have gone.
    impatient: Vec<CallId>,
}

impl StartupQueue {
    /// Lets the call wait, or fails it if there is no room and it would rather not wait for that.
    pub(super) fn push(&mut self, id: CallId, dispatcher: &mut Dispatcher, cx: &mut Context) {
        let Some(call) = dispatcher.call(id) else { return };
        let size = call.requests().size();
        let is_full = self.bytes > 0 && self.bytes + size > cx.config().queue_bytes;
        if is_full && call.policy().when_full == WhenFull::Fail {
            let reason = "too much is waiting for the first connection";
            return dispatcher.resolve(id, Err(Error::new(ErrorKind::QueueFull, reason)), cx);
        }
        self.note_patience(id, dispatcher);
        self.calls.insert(id, (self.arrivals, size));
        self.arrivals += 1;
        self.bytes += size;
    }

    /// Has the next round that finds no topology end the call, if that does not wait for nodes which are down.
    pub(super) fn note_patience(&mut self, id: CallId, dispatcher: &Dispatcher) {
        let is_impatient =
            dispatcher.call(id).is_some_and(|it| it.policy().when_down == WhenDown::Fail);
        self.impatient.extend(is_impatient.then_some(id));
    }

    /// Ends the call when there is a topology, or when the next round finds none.
    pub(super) fn watch(&mut self, id: CallId, dispatcher: &mut Dispatcher, cx: &mut Context) {
        match dispatcher.topology() {
            Some(_) => dispatcher.resolve(id, Ok(Value::Null), cx),
            None => self.watchers.push(id),
        }
    }

    /// Frees the room of a call that was cancelled or has expired, if it was here.
    pub(super) fn handle_gone(&mut self, id: CallId) {
        self.bytes -= self.calls.remove(&id).map_or(0, |(_, size)| size);
    }

    /// Notes that there is a topology. Returns the calls to start, in the order in which they came.
    pub(super) fn handle_ready(
        &mut self,
        dispatcher: &mut Dispatcher,
        cx: &mut Context,
    ) -> Vec<CallId> {
        dispatcher.resolve_all(mem::take(&mut self.watchers), Ok(Value::Null), cx);
        self.drain()
    }

    /// Notes that a round has ended with no topology. Returns the calls that fail with its `error`.
    pub(super) fn handle_failure(&mut self, error: &Error, cx: &Context) -> Vec<CallId> {
        let mut failed = mem::take(&mut self.watchers);
        if cx.is_permanent(error) {
            failed.extend(self.drain());
        }
        for id in mem::take(&mut self.impatient) {
            self.handle_gone(id);
            failed.push(id);
        }
        failed
    }

    fn drain(&mut self) -> Vec<CallId> {
        (self.bytes, self.impatient) = Default::default();
        let mut calls = Vec::from_iter(mem::take(&mut self.calls));
        sort_by_key(&mut calls, |&(_, (arrival, _))| arrival);
        calls.into_iter().map(|(id, _)| id).collect()
    }
}

#[cfg(feature = "sim")]
impl StartupQueue {
    pub(super) fn audit(&self, dispatcher: &Dispatcher) {
        let bytes: usize = self.calls.values().map(|&(_, size)| size).sum();
        ensure!(bytes == self.bytes, "the calls that wait for a topology are miscounted");
        let is_needed = dispatcher.topology().is_none();
        ensure!(self.calls.is_empty() || is_needed, "calls wait for a topology, and there is one");
    }
}
