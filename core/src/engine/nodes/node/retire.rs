//! Closing a connection without putting a write in doubt.

use core::time::Duration;

use super::{Effect, Node};
use crate::engine::context::Context;
use crate::engine::ids::LinkKey;
use crate::engine::nodes::link::{LinkRole, Standing, Urgency};
use crate::engine::output::Action;
use crate::{Error, ErrorKind, Instant};

/// How often `CLIENT UNBLOCK` is sent again, since it can overtake the command that it is to end.
const UNBLOCK_INTERVAL: Duration = Duration::from_millis(100);

/// How long a server is given to hang up, once the client has shut down its side.
const SHUTDOWN_TIME: Duration = Duration::from_millis(250);

impl Node {
    /// Has the link's later requests use a new connection.
    pub(super) fn retire(&mut self, key: LinkKey, cx: &mut Context) -> Option<Effect> {
        self.retire_by(key, cx.now() + cx.config().connect_timeout, cx)
    }

    /// The same, where an exclusive link has until `close_at` to answer.
    pub(super) fn retire_by(
        &mut self,
        key: LinkKey,
        close_at: Instant,
        cx: &mut Context,
    ) -> Option<Effect> {
        let (id, link) = (self.link_id(key), &mut self.links[key]);
        match link.role() {
            LinkRole::Idle => {
                self.remove_link(key, cx);
                self.fill_pool(cx);
                None
            }
            _ if !link.is_established() || link.is_retiring() => None,
            LinkRole::Draining | LinkRole::Probe | LinkRole::Candidate => None,
            LinkRole::Shared => Some(self.replace_shared(cx)),
            LinkRole::Lane(_) | LinkRole::Spare => Some(self.drain(key, cx)),
            role @ (LinkRole::Subscriber | LinkRole::Borrowed(_) | LinkRole::Leased { .. }) => {
                link.set_standing(Standing::Retiring { close_at, urgency: Urgency::Patient });
                self.check_timer.set_by(cx.now());
                Some(match role {
                    LinkRole::Subscriber => Effect::Close(id, moved_error()),
                    _ => Effect::CloseIfReading(id, moved_error()),
                })
            }
        }
    }

    /// Ends the blocking of an exclusive link's commands as soon as it can, for a client that is closing.
    pub(in crate::engine) fn end_blocking(&mut self, key: LinkKey, cx: &Context) {
        let close_at = cx.now() + cx.config().connect_timeout;
        self.links[key].set_standing(Standing::Retiring { close_at, urgency: Urgency::Urgent });
        self.check_timer.set_by(cx.now());
    }

    /// Closes a retiring link that has answered or run out of time, or else tries to unblock it.
    pub(super) fn check_retiring(&mut self, key: LinkKey, cx: &mut Context) -> Option<Effect> {
        let (now, link) = (cx.now(), &self.links[key]);
        let Some(Standing::Retiring { mut close_at, urgency }) = link.standing() else {
            return None;
        };
        if close_at <= now || link.in_flight().next().is_none() {
            return Some(Effect::Close(self.link_id(key), moved_error()));
        }
        let is_due =
            link.is_blocked() && link.recalled_at().is_none_or(|at| at + UNBLOCK_INTERVAL <= now);
        if is_due
            && urgency != Urgency::ShutDown
            && !self.recall(key, cx)
            && urgency == Urgency::Urgent
        {
            // A server drops a blocked client whose input has ended.
            let link = &mut self.links[key];
            link.connection_id().into_iter().for_each(|id| cx.act(Action::Shutdown(id)));
            close_at = close_at.min(now + SHUTDOWN_TIME);
            link.set_standing(Standing::Retiring { close_at, urgency: Urgency::ShutDown });
        }
        self.check_timer.set_by(close_at.min(now + UNBLOCK_INTERVAL));
        None
    }
}

pub(super) fn moved_error() -> Error {
    let reason =
        "the connection may be dead, no longer leads to the primary, or is not authenticated";
    Error::new(ErrorKind::ConnectionLost, reason)
}
