//! One subscriber's unread messages.

use alloc::collections::VecDeque;
use core::mem;

use super::{Gap, Message};

/// A queue that makes room by dropping its oldest, and remembers that it did.
#[derive(Debug, Default)]
pub(super) struct Inbox {
    /// `None` marks an interruption.
    items: VecDeque<Option<Message>>,
    bytes: usize,
    /// What was dropped from the front.
    missed: u64,
    missed_interruption: bool,
}

impl Inbox {
    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Adds a message, or with `None` word of an interruption. The newest is always kept.
    pub(super) fn push(&mut self, item: Option<Message>, limit: usize) {
        if item.is_none() && self.items.back() == Some(&None) {
            return;
        }
        self.bytes += item.as_ref().map_or(0, Message::size);
        self.items.push_back(item);
        while self.bytes > limit && self.items.len() > 1 {
            match self.take() {
                Some(Some(_)) => self.missed += 1,
                _ => self.missed_interruption = true,
            }
        }
    }

    pub(super) fn pop(&mut self) -> Option<Result<Message, Gap>> {
        if mem::take(&mut self.missed_interruption) {
            return Some(Err(Gap::Resubscribed));
        }
        if self.missed > 0 {
            return Some(Err(Gap::Lagged { missed: mem::take(&mut self.missed) }));
        }
        let item = self.take();
        if item.is_none() {
            self.items.shrink_to(64);
        }
        item.map(|item| item.ok_or(Gap::Resubscribed))
    }

    fn take(&mut self) -> Option<Option<Message>> {
        let item = self.items.pop_front()?;
        self.bytes -= item.as_ref().map_or(0, Message::size);
        Some(item)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(payload: &'static str) -> Message {
        Message { channel: "c".into(), pattern: None, payload: payload.into() }
    }

    #[test]
    fn a_full_inbox_drops_its_oldest_and_says_what_it_dropped() {
        let (mut inbox, limit) = (Inbox::default(), 2 * message("1").size());
        for item in [Some("1"), None, None, Some("2"), Some("3"), Some("4")] {
            inbox.push(item.map(message), limit);
        }
        let read: Vec<_> = core::iter::from_fn(|| inbox.pop()).collect();
        let gaps = [Err(Gap::Resubscribed), Err(Gap::Lagged { missed: 2 })];
        assert_eq!(read, [gaps, [Ok(message("3")), Ok(message("4"))]].concat());
    }
}
