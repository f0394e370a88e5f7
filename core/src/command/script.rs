//! Lua scripts that load themselves.

use alloc::string::ToString;
use alloc::{boxed::Box, sync::Arc};
use core::fmt;

use super::{Command, ToArgs, cmd};

/// A Lua script. Cheap to clone.
///
/// It is run by its digest, and its source is sent only to a node that turns out to lack it.
#[derive(Clone, PartialEq, Eq)]
pub struct Script(Arc<Inner>);

#[derive(PartialEq, Eq)]
struct Inner {
    sha1: Box<str>,
    source: Box<str>,
}

impl Script {
    /// A script with this source.
    pub fn new(source: impl Into<Box<str>>) -> Self {
        let source = source.into();
        let sha1 = sha1_smol::Sha1::from(source.as_bytes()).digest().to_string().into();
        Self(Arc::new(Inner { sha1, source }))
    }

    /// The source.
    pub fn source(&self) -> &str {
        &self.0.source
    }

    /// The digest that servers know it by, in hexadecimal.
    pub fn sha1(&self) -> &str {
        &self.0.sha1
    }

    /// `EVALSHA` or `EVALSHA_RO`, as `name` says, able to fall back on the source.
    pub(crate) fn command(&self, name: &str, keys: impl ToArgs, args: impl ToArgs) -> Command {
        cmd(name).arg(self.sha1()).counted(keys).args(args).with_script(self)
    }

    /// The command that makes a node ready to run it.
    pub(crate) fn load(&self) -> Command {
        cmd("SCRIPT").arg("LOAD").arg(self.source())
    }
}

impl fmt::Debug for Script {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Script").field(&self.sha1()).finish()
    }
}

impl Command {
    /// Adds how many `values` there are, and then the values.
    pub(crate) fn counted(self, values: impl ToArgs) -> Self {
        let list = cmd("").args(values);
        let mut command = self.arg(list.parts().len() - 1);
        list.parts().skip(1).for_each(|part| command.push_part_of(&list, part));
        if let Some(reason) = list.rejection() {
            command.reject(reason);
        }
        command
    }

    /// Turns an `EVALSHA` of a [`Script`] into the `EVAL` that cannot fail for want of it.
    pub(crate) fn inline_script(&mut self) {
        let Some(script) = self.script() else { return };
        let name = if self.spec().is_read() { "EVAL_RO" } else { "EVAL" };
        let mut eval = self.sibling(name).arg(script.source());
        self.parts().skip(2).for_each(|part| eval.push_part_of(self, part));
        if let Some(reason) = self.rejection() {
            eval.reject(reason);
        }
        *self = eval;
    }
}
