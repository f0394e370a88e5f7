//! A node's own commands, which belong to no call.

use super::Node;
use crate::connection::Question;
use crate::engine::context::Context;
use crate::engine::ids::LinkKey;
use crate::{Command, Value};

impl Node {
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
            ("CLIENT UNBLOCK", reply) => self.handle_unblock_reply(command, reply, cx),
            ("CLIENT LIST", Some(list)) => self.handle_listing(command, list, cx),
            _ => {}
        }
    }
}
