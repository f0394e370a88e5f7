//! Closing a connection without putting a write in doubt, and unblocking its command to that end.

use alloc::vec::Vec;
use core::time::Duration;

use super::{Effect, Node};
use crate::connection::{Identity, Question};
use crate::engine::context::Context;
use crate::engine::ids::LinkKey;
use crate::engine::nodes::link::{LinkRole, Standing, Urgency};
use crate::engine::output::Action;
use crate::{Command, Error, ErrorKind, Instant, Value, cmd};

/// How often `CLIENT UNBLOCK` is sent again, since it can overtake the command that it is to end.
const UNBLOCK_INTERVAL: Duration = Duration::from_millis(100);

/// How long a server is given to hang up, once the client has shut down its side.
const SHUTDOWN_TIME: Duration = Duration::from_millis(250);

/// Retiring.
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

/// Unblocking.
impl Node {
    /// Whether `CLIENT UNBLOCK` can be sent for this link.
    pub(in crate::engine) fn can_recall(&self, key: LinkKey) -> bool {
        self.client_id(key).is_some()
    }

    /// A client's number means another client on any other server than the shared link's.
    fn client_id(&self, key: LinkKey) -> Option<i64> {
        let (own, shared) = (self.links[key].identity()?, &self.links[self.shared]);
        let is_same = shared.identity()?.is_same_server(own) == Some(true);
        own.client_id.filter(|_| is_same && !shared.is_silent() && !self.refuses_unblock)
    }

    /// Asks the server to unblock the link's command. Returns whether it could.
    pub(in crate::engine) fn recall(&mut self, key: LinkKey, cx: &mut Context) -> bool {
        let Some(number) = self.client_id(key) else { return false };
        let link = &mut self.links[key];
        let is_alone = link.in_flight().nth(1).is_none();
        link.recall_mut().into_iter().for_each(|recall| recall.handle_sent(cx.now(), is_alone));
        self.send_control(cmd("CLIENT").arg("UNBLOCK").arg(number).arg("ERROR"), cx);
        true
    }

    /// Notes that the link's command was answered with `UNBLOCKED`.
    pub(in crate::engine) fn handle_unblocked(&mut self, key: LinkKey) {
        self.links[key].recall_mut().into_iter().for_each(|recall| recall.handle_unblocked());
    }

    /// Has the shared link find out which server it reaches, if another link's handshake shows that
    /// it may ask. The first connection to a seed does not, in case that is a proxy.
    pub(super) fn identify_shared(&mut self, cx: &mut Context) {
        let shared = &self.links[self.shared];
        let is_unknown = shared.identity().is_some_and(|it| it.run_id.is_none());
        let is_asked = || shared.connection().is_some_and(|it| it.awaits("INFO"));
        if is_unknown && self.identity.run_id.is_some() && !is_asked() {
            self.send_control(Question::Server.command(), cx);
        }
    }

    pub(super) fn send_control(&mut self, command: Command, cx: &mut Context) {
        if let Some(connection) = self.links[self.shared].connection_mut() {
            connection.send_control(command);
            self.schedule_io(self.shared, cx);
        }
    }

    /// Takes the reply to one of the node's own commands, on the link `key`; `None` for an error.
    pub(in crate::engine) fn handle_control(
        &mut self,
        key: LinkKey,
        command: &Command,
        reply: Option<&Value>,
        cx: &mut Context,
    ) {
        match (command.name(), reply) {
            ("INFO", Some(reply)) => self.links[key].learn(Question::Server, reply),
            ("ROLE", reply) if key == self.shared => self.handle_offsets(reply, cx),
            ("WAIT", None) => self.handle_no_wait(cx),
            ("CLIENT UNBLOCK", reply) => {
                self.refuses_unblock |= reply.is_none();
                let number =
                    command.parts().nth(2).and_then(|it| str::from_utf8(it).ok()?.parse().ok());
                let has_number = |it: &Identity| it.client_id == number;
                let targets: Vec<_> = self.links.ids(|link| {
                    link.identity().is_some_and(has_number)
                        && link.recall().is_some_and(|it| it.is_unanswered())
                });
                let has_unblocked = reply.and_then(Value::as_int) == Some(1);
                for key in targets {
                    let Some(recall) = self.links[key].recall_mut() else { continue };
                    recall.handle_answer(cx.now(), has_unblocked);
                    self.check_timer.set_by(recall.poll_timeout());
                    self.check_timer.set_by(recall.doubtful_at().filter(|&at| cx.now() < at));
                }
                self.check_timer.set_by(reply.is_none().then_some(cx.now()));
            }
            _ => {}
        }
    }

    /// Doubts a link whose command the server has answered, though nothing has come.
    pub(super) fn check_missed_recall(&mut self, key: LinkKey, cx: &Context) {
        let link = &mut self.links[key];
        let due = link.recall().and_then(|it| it.doubtful_at()).filter(|_| !link.is_retiring());
        match (due, link.heard_at()) {
            (Some(due), _) if cx.now() < due => self.check_timer.set_by(due),
            (Some(_), Some(heard_at)) => {
                let since = heard_at.max(self.health.suspected_at());
                link.set_standing(Standing::Doubtful { since })
            }
            _ => {}
        }
    }

    /// Closes a link that has not delivered the `UNBLOCKED` which the server has sent it.
    pub(super) fn check_recall(&mut self, key: LinkKey, cx: &Context) -> Option<Effect> {
        let due = self.links[key].recall()?.poll_timeout()?;
        self.check_timer.set_by((cx.now() < due).then_some(due));
        (due <= cx.now()).then(|| Effect::CloseRecalled(self.link_id(key), moved_error()))
    }
}

pub(super) fn moved_error() -> Error {
    let reason =
        "the connection may be dead, no longer leads to the primary, or is not authenticated";
    Error::new(ErrorKind::ConnectionLost, reason)
}
