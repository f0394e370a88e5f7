use alloc::{string::String, vec::Vec};
use core::fmt;

use crate::{Command, cmd};

/// A password, and the ACL user that it belongs to. `Debug` leaves the password out.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    pub(crate) user: Option<String>,
    pub(crate) password: Vec<u8>,
}

impl Credentials {
    /// The credentials of an ACL user.
    pub fn new(user: impl Into<String>, password: impl Into<Vec<u8>>) -> Self {
        Self { user: Some(user.into()), password: password.into() }
    }

    /// The password of the default user, as set by `requirepass`.
    pub fn password(password: impl Into<Vec<u8>>) -> Self {
        Self { user: None, password: password.into() }
    }

    pub(crate) fn auth(&self) -> Command {
        cmd("AUTH").args(self.user.as_ref()).arg(&self.password)
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Credentials");
        // Whoever writes `redis://word@host` may well mean the word as a password.
        if !self.password.is_empty() {
            fields.field("user", &self.user);
        }
        fields.finish_non_exhaustive()
    }
}
