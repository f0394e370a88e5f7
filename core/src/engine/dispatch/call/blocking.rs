//! A call that waits for data.

use core::time::Duration;

use super::Call;
use super::slices::{Between, Slices};
use crate::Instant;
use crate::command::Body;
use crate::engine::nodes::Demand;
use crate::engine::request::{Request, State};

impl Call {
    /// Whether a server may sit on one of its requests until data comes. Planning finds that out.
    pub(in crate::engine::dispatch) fn waits_for_data(&self) -> bool {
        self.extra.as_ref().is_some_and(|extra| extra.waits_for_data)
    }

    pub(in crate::engine::dispatch) fn demand(&self) -> Demand {
        if self.waits_for_data() { Demand::Blocking } else { Demand::Brief }
    }

    /// Notes which of a planned call's requests block. Only the last can be cut into slices, since those
    /// behind any other would run at the end of its first.
    pub(super) fn plan_blocking(&mut self) {
        let list = self.requests.unpack();
        let Some(first) = list.iter().position(|it| it.body().waits_for_data()) else { return };
        let total = match list[first].body() {
            Body::Command(command) if first + 1 == list.len() && command.has_block_time() => {
                command.spec().block_time(command).filter(|time| !time.is_zero())
            }
            _ => None,
        };
        let (started, extra) = (self.started, self.extra());
        extra.waits_for_data = true;
        extra.slices = total.map(|total| Slices::new(extra.block_slice, started, total));
    }

    fn slices_of(&mut self, index: u32) -> Option<(&mut Slices, &mut Request)> {
        let slices = self.extra.as_mut()?.slices.as_mut()?;
        let [request] = self.requests.unpack().get_mut(index as usize..)? else { return None };
        Some((slices, request))
    }

    /// Has a request that is in no queue block for one slice, if it is cut into them.
    pub(in crate::engine::dispatch) fn begin_slice(
        &mut self,
        index: u32,
        now: Instant,
        turns: impl FnOnce() -> u32,
    ) {
        let Some((slices, request)) = self.slices_of(index) else { return };
        let Body::Command(command) = request.body_mut() else { return };
        let is_from_end = !command.streams_from_end().is_empty();
        let between = if is_from_end { Between::Entries } else { Between::Nothing };
        if let Some(length) = slices.begin(now, turns(), between) {
            command.set_block_time(length);
        }
    }

    /// Takes a null reply to a request. Returns whether that has only ended a slice.
    pub(in crate::engine::dispatch) fn end_slice(&mut self, index: u32, now: Instant) -> bool {
        let Some((slices, request)) = self.slices_of(index) else { return false };
        request.set_tried(request.tried().for_next_slice());
        slices.handle_null(now)
    }

    /// When the server will answer by itself, if that is within a slice.
    pub(in crate::engine::dispatch) fn slice_ends_at(&self, now: Instant) -> Option<Instant> {
        self.extra.as_ref()?.slices.as_ref()?.ends_at(now)
    }

    /// Whether only its last request is left, so that no other needs its connections.
    pub(in crate::engine::dispatch) fn is_only_blocked(&self) -> bool {
        self.indices().rev().skip(1).all(|index| matches!(self.state(index), Some(State::Done(_))))
    }

    pub(super) fn set_block_slice(&mut self, length: Duration) {
        self.extra().block_slice = length.max(Duration::from_millis(1));
    }
}
