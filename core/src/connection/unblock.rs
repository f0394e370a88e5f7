//! Servers on which `UNBLOCKED` may not be a command's last reply.
//!
//! Redis 6.2 and 7.0 let `CLIENT UNBLOCK` hit a command that `CLIENT PAUSE` is holding back. They send
//! the error, and still run the command when the pause ends. So the error is kept, and a `HELLO` is sent
//! behind the command, whose reply looks like no other. Whichever is answered next shows the truth.

use super::{Connection, Identity, Inbound, Phase};
use crate::resp::ServerError;
use crate::{Value, cmd};

impl Identity {
    /// Whether the server may run a command that it says it has unblocked.
    pub(crate) fn may_run_unblocked(&self) -> bool {
        self.version.is_some_and(|version| ((6, 2)..(7, 2)).contains(&version))
    }
}

/// How far a connection believes an `UNBLOCKED`.
#[derive(Debug)]
pub(super) enum Unblocking {
    Believed,
    Doubted,
    /// The first command in flight has been answered with this, and may be answered again.
    Checking(ServerError),
}

impl<T: Copy> Connection<T> {
    /// Whether an `UNBLOCKED` could be checked. With another request behind the command, a second reply
    /// to that could not be told from the other's.
    fn can_check_unblocked(&self) -> bool {
        self.in_flight().nth(1).is_none()
    }

    /// Gives `reply` to the first in the FIFO, unless it is an `UNBLOCKED` that must be checked, or
    /// ends such a check.
    pub(super) fn answer_checked(&mut self, reply: Value) -> Option<Inbound<T>> {
        match (&self.unblocking, reply) {
            (Unblocking::Checking(_), Value::Error(error)) if is_client_unblock(&error) => None,
            (Unblocking::Checking(error), reply) => {
                let error = Value::Error(error.clone());
                self.unblocking = Unblocking::Doubted;
                if self.fifo.len() == 1 || !is_control_reply(&reply) {
                    // Should this be the `HELLO`'s after all, no later request gets a wrong reply.
                    self.phase = Phase::Checking;
                    return self.answer(reply);
                }
                let unblocked = self.answer(error);
                self.pop();
                unblocked
            }
            (Unblocking::Doubted, Value::Error(error))
                if is_client_unblock(&error) && self.is_blocked() && self.can_check_unblocked() =>
            {
                self.unblocking = Unblocking::Checking(error);
                self.send_control(cmd("HELLO"));
                None
            }
            (_, reply) => self.answer(reply),
        }
    }
}

fn is_client_unblock(error: &ServerError) -> bool {
    error.code() == "UNBLOCKED" && error.contains("CLIENT UNBLOCK")
}

/// Whether it answers `HELLO`, or a `PING` or `AUTH` that was sent ahead of that.
fn is_control_reply(reply: &Value) -> bool {
    match reply {
        Value::Simple(_) => true,
        Value::Error(error) => {
            ["HELLO", "'hello'", "WRONGPASS", "ERR AUTH"].iter().any(|it| error.contains(it))
        }
        _ => matches!(reply.get("proto"), Some(Value::Int(_))),
    }
}
