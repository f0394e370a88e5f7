//! Ending a link's blocked command from the shared link, with `CLIENT UNBLOCK`.

use super::retire::moved_error;
use super::{Effect, Node};
use crate::connection::Identity;
use crate::engine::context::Context;
use crate::engine::ids::LinkKey;
use crate::engine::nodes::link::{Link, Standing};
use crate::engine::nodes::recall::Recall;
use crate::{Command, Value, cmd};

impl Node {
    /// Whether `CLIENT UNBLOCK` can be sent for this link.
    pub(in crate::engine) fn can_recall(&self, key: LinkKey) -> bool {
        self.client_id(key).is_some()
    }

    /// A client's number means another client on any other server than the shared link's.
    fn client_id(&self, key: LinkKey) -> Option<i64> {
        let (own, shared) = (self.links[key].identity()?, &self.links[self.shared]);
        let is_same = shared.identity()?.is_same_server(own) == Some(true);
        let is_unsafe =
            own.may_run_unblocked() && !self.links[key].connection()?.can_check_unblocked();
        own.client_id
            .filter(|_| is_same && !is_unsafe && !shared.is_silent() && !self.refuses_unblock)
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

    pub(super) fn handle_unblock_reply(
        &mut self,
        command: &Command,
        reply: Option<&Value>,
        cx: &mut Context,
    ) {
        self.refuses_unblock |= reply.is_none();
        self.check_timer.set_by(reply.is_none().then_some(cx.now()));
        let has_unblocked = reply.and_then(Value::as_int) == Some(1);
        let awaits_reply = |link: &Link| link.recall().is_some_and(Recall::is_unanswered);
        for key in self.links.ids(|link| is_about(command, link) && awaits_reply(link)) {
            let number = self.client_id(key).filter(|_| !self.links[key].is_retiring());
            let Some(recall) = self.links[key].recall_mut() else { continue };
            recall.handle_answer(cx.now(), has_unblocked);
            self.check_timer.set_by(recall.poll_timeout());
            self.check_timer.set_by(recall.doubtful_at().filter(|&at| cx.now() < at));
            if let Some(number) = number.filter(|_| recall.has_missed()) {
                // Newer servers say the same of a paused command as of one that they have answered.
                self.send_control(cmd("CLIENT").arg("LIST").arg("ID").arg(number), cx);
            }
        }
    }

    /// Takes the reply to the `CLIENT LIST ID` that follows a miss.
    pub(super) fn handle_listing(&mut self, command: &Command, list: &Value, cx: &Context) {
        let is_paused = |link: &&mut Link| is_about(command, link) && is_listed_as_blocked(list);
        for recall in self.links.values_mut().filter(is_paused).filter_map(Link::recall_mut) {
            recall.handle_paused(cx.now());
            self.check_timer.set_by(recall.paused_until());
        }
    }

    /// Doubts the links whose command the server has answered, though nothing has come.
    pub(super) fn check_missed_recalls(&mut self, cx: &Context) {
        for link in self.links.values_mut().filter(|it| it.is_blocked() && !it.is_retiring()) {
            match (link.recall().and_then(Recall::doubtful_at), link.heard_at()) {
                (Some(due), _) if cx.now() < due => self.check_timer.set_by(due),
                (Some(_), Some(heard_at)) => {
                    let since = heard_at.max(self.health.suspected_at());
                    link.set_standing(Standing::Doubtful { since })
                }
                _ => {}
            }
        }
    }

    /// Asks again about a command that was paused, since its path may be dead all the same.
    pub(super) fn check_paused(&mut self, key: LinkKey, cx: &Context) -> Option<Effect> {
        let recall = self.links[key].recall_mut()?;
        let is_over = recall.poll_pause_over(cx.now());
        self.check_timer.set_by(recall.paused_until());
        is_over.then(|| Effect::Recall(self.link_id(key)))
    }

    /// Closes a link that has not delivered the `UNBLOCKED` which the server has sent it.
    pub(super) fn check_recall(&mut self, key: LinkKey, cx: &mut Context) -> Option<Effect> {
        let due = self.links[key].recall()?.poll_timeout()?;
        if cx.now() < due {
            self.check_timer.set_by(due);
            return None;
        }
        if self.links[key].identity().is_some_and(Identity::may_run_unblocked) {
            // The server will not hear of the close, so a paused command would be left to run.
            let Some(number) = self.client_id(key) else {
                return Some(Effect::Close(self.link_id(key), moved_error()));
            };
            self.send_control(cmd("CLIENT").arg("KILL").arg("ID").arg(number), cx);
        }
        Some(Effect::CloseRecalled(self.link_id(key), moved_error()))
    }
}

/// Whether a `CLIENT UNBLOCK` or a `CLIENT LIST ID` names the link.
fn is_about(command: &Command, link: &Link) -> bool {
    let number = command.parts().find_map(|part| str::from_utf8(part).ok()?.parse().ok());
    link.identity().is_some_and(|it| it.client_id == number)
}

/// Reads a reply to `CLIENT LIST ID`.
fn is_listed_as_blocked(list: &Value) -> bool {
    let mut fields = list.as_str().unwrap_or_default().split(' ');
    fields.find_map(|it| it.strip_prefix("flags=")).is_some_and(|flags| flags.contains('b'))
}
