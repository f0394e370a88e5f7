//! What the client knows of its own attempts to end a link's blocked command with `CLIENT UNBLOCK`.

use core::time::Duration;

use crate::Instant;

/// How long after the server has unblocked a command its reply should have come.
const REPLY_TIME: Duration = Duration::from_millis(250);

/// For how long a command that was found to be paused is taken to be so.
const PAUSE_TIME: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Recall {
    state: State,
    /// How many `CLIENT UNBLOCK`s have not been answered.
    unanswered: u32,
    /// Those that the server says have hit, less the `UNBLOCKED`s that have come. Either can be first.
    undelivered: i32,
    /// When the server said that the command was not blocked, if the link has been silent since.
    missed_at: Option<Instant>,
    /// When the server said that it still holds a command which it would not unblock.
    paused_at: Option<Instant>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    None,
    /// `is_exact` while it can only hit the one command that is in flight.
    Sent { at: Instant, is_exact: bool },
    /// The server says that it has unblocked that command.
    Confirmed { at: Instant },
}

impl Recall {
    /// When the last one was sent or confirmed, if it may still end a command.
    pub(super) fn since(&self) -> Option<Instant> {
        match self.state {
            State::None => None,
            State::Sent { at, .. } | State::Confirmed { at } => Some(at),
        }
    }

    pub(super) fn is_unanswered(&self) -> bool {
        self.unanswered > 0
    }

    pub(super) fn handle_sent(&mut self, now: Instant, is_alone: bool) {
        self.unanswered += 1;
        if !matches!(self.state, State::Confirmed { .. }) {
            self.state = State::Sent { at: now, is_exact: is_alone };
        }
    }

    /// Takes the reply to a `CLIENT UNBLOCK`. Only that to the last tells of the present command.
    pub(super) fn handle_answer(&mut self, now: Instant, has_unblocked: bool) {
        self.unanswered -= 1;
        self.undelivered += i32::from(has_unblocked);
        if !has_unblocked && matches!(self.state, State::Sent { is_exact: true, .. }) {
            self.missed_at.get_or_insert(now);
        }
        match self.state {
            _ if self.is_over() => self.state = State::None,
            State::Sent { is_exact: true, .. } if self.unanswered == 0 && has_unblocked => {
                self.state = State::Confirmed { at: now }
            }
            _ => {}
        }
    }

    /// Whether the server has said that the command was not blocked, and its reply has not come.
    pub(super) fn has_missed(&self) -> bool {
        self.missed_at.is_some()
    }

    /// Notes that the server has not answered the command after all, as during `CLIENT PAUSE`.
    pub(super) fn handle_paused(&mut self, now: Instant) {
        if self.missed_at.take().is_some() {
            self.paused_at = Some(now);
        }
    }

    /// When to ask again, if the command was found to be paused.
    pub(super) fn paused_until(&self) -> Option<Instant> {
        self.paused_at.map(|at| at + PAUSE_TIME)
    }

    /// Returns whether it is now time for that.
    pub(super) fn poll_pause_over(&mut self, now: Instant) -> bool {
        self.paused_at.take_if(|at| *at + PAUSE_TIME <= now).is_some()
    }

    /// Notes that the link has delivered something, which may be the command's own reply.
    #[inline]
    pub(super) fn handle_activity(&mut self) {
        (self.missed_at, self.paused_at) = (None, None);
        if let Some(at) = self.since() {
            self.state = State::Sent { at, is_exact: false };
        }
    }

    /// Notes that the command was answered with `UNBLOCKED`.
    pub(super) fn handle_unblocked(&mut self) {
        self.undelivered -= 1;
        if self.is_over() {
            self.state = State::None;
        }
    }

    /// Whether none can still end a command, nor has ended one unseen.
    fn is_over(&self) -> bool {
        self.undelivered + self.unanswered as i32 <= 0
    }

    /// When the link counts as doubtful: its command has been answered, and the reply has not come.
    pub(super) fn doubtful_at(&self) -> Option<Instant> {
        self.missed_at.map(|at| at + REPLY_TIME)
    }

    /// When the link counts as dead, with its command known to have taken nothing.
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        if let State::Confirmed { at } = self.state { Some(at + REPLY_TIME) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Instant = Instant::ZERO;

    fn sent(is_alone: bool) -> Recall {
        let mut recall = Recall::default();
        recall.handle_sent(NOW, is_alone);
        recall
    }

    #[test]
    fn the_servers_word_counts_only_if_it_must_be_about_the_command_in_flight() {
        let (mut alone, mut among_others, mut answered) = (sent(true), sent(false), sent(true));
        answered.handle_activity();
        let is_confirmed = |recall: &mut Recall| {
            recall.handle_answer(NOW, true);
            recall.poll_timeout().is_some()
        };
        assert_eq!(
            [&mut alone, &mut among_others, &mut answered].map(is_confirmed),
            [true, false, false]
        );
    }

    #[test]
    fn one_that_is_delayed_on_an_older_connection_can_still_hit_the_next_command() {
        let mut recall = sent(true);
        recall.handle_sent(NOW, true);
        recall.handle_answer(NOW, true);
        recall.handle_unblocked();
        assert!(recall.since().is_some());
        recall.handle_answer(NOW, false);
        assert!(recall.since().is_none());
    }

    #[test]
    fn a_command_stays_paused_when_the_server_says_so_twice() {
        let mut recall = sent(true);
        recall.handle_sent(NOW, true);
        (0..2).for_each(|_| recall.handle_answer(NOW, false));
        (0..2).for_each(|_| recall.handle_paused(NOW));
        assert_eq!((recall.doubtful_at(), recall.paused_until()), (None, Some(NOW + PAUSE_TIME)));
    }

    #[test]
    fn a_link_is_free_of_a_recall_once_that_has_hit_or_missed() {
        let (mut hit, mut missed, mut overtaken) = (sent(true), sent(true), sent(true));
        hit.handle_unblocked();
        missed.handle_answer(NOW, false);
        overtaken.handle_activity();
        assert_eq!([hit, missed, overtaken].map(|it| it.since().is_none()), [true, true, false]);
    }
}
