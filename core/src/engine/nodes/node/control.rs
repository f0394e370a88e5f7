//! A node's own commands, which belong to no call.

use super::Node;
use crate::connection::Question;
use crate::engine::ids::LinkKey;
use crate::engine::nodes::link::Link;
use crate::engine::nodes::writes::OffsetQuery;
use crate::{Command, Instant, Value};

impl Node {
    /// Has the shared link find out which server it reaches, if another link's handshake shows that
    /// it may ask. The first connection to a seed does not, in case that is a proxy.
    pub(super) fn identify_shared(&mut self) {
        let shared = &self.links[self.shared];
        let is_unknown = shared.identity().is_some_and(|it| it.run_id.is_none());
        let is_asked = || shared.connection().is_some_and(|it| it.awaits("INFO"));
        if is_unknown && self.identity.run_id.is_some() && !is_asked() {
            self.send_control(Question::Server.command());
        }
    }

    pub(super) fn send_control(&mut self, command: Command) {
        if let Some(connection) = self.links[self.shared].connection_mut() {
            connection.send_control(command);
        }
    }

    /// Takes the reply to one of the node's own commands, on the link `key`; `None` for an error.
    pub(in crate::engine) fn handle_control(
        &mut self,
        key: LinkKey,
        command: &Command,
        reply: Option<&Value>,
        now: Instant,
    ) {
        match (command.name(), reply) {
            ("INFO", Some(reply)) => self.links[key].learn(Question::Server, reply),
            ("ROLE", reply) if key == self.shared => self.handle_offsets(reply, now),
            ("WAIT", None) => self.offset_query = OffsetQuery::Needless,
            ("CLIENT LIST", list) => self.handle_listing(command, list, now),
            _ => {}
        }
    }

    /// Takes the reply to `CLIENT LIST ID`, about a link whose slice is overdue.
    fn handle_listing(&mut self, command: &Command, list: Option<&Value>, now: Instant) {
        let number = command.parts().find_map(|part| str::from_utf8(part).ok()?.parse().ok());
        let mut fields = list.and_then(Value::as_str).unwrap_or_default().split(' ');
        let flags = fields.find_map(|it| it.strip_prefix("flags=")).unwrap_or_default();
        let is_meant = |it: &Link| it.identity().is_some_and(|it| it.client_id == number);
        for link in self.links.values_mut().filter(|it| it.is_silent() && is_meant(it)) {
            match flags.contains('b') {
                true => _ = link.handle_activity(now),
                false => link.close_by(now),
            }
        }
    }
}
