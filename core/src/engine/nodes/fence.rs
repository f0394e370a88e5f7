//! Commands that make a `WAIT` cover all that the server has done so far.
//!
//! `WAIT` waits for a mark that its connection's own commands move. A pop that is served while it is
//! blocked does not move it. Before Redis 7.2, any later command does. From then on only a write that
//! changes something does, which also leaves out a repeated write with nothing left to change. So a
//! scratch key is set and deleted at once.

use alloc::{format, vec::Vec};

use crate::slot::Slot;
use crate::{Command, cmd};

/// A server that is out of memory refuses `SET`, but runs this.
const SCRIPT: &str = "#!lua flags=allow-oom
redis.call('SET', KEYS[1], '')
return redis.call('DEL', KEYS[1])";

/// The part of a caller's key that is copied. An ACL's pattern is shorter than this.
const MAX_PREFIX: usize = 256;

/// Enough names to find one for a node that has a single slot, but for one time in 3,000.
const NAMES: u32 = 8 * Slot::COUNT as u32;

/// How often a fence is tried in another form.
const MAX_TRIES: u8 = 4;

#[derive(Clone, Debug)]
pub(in crate::engine) struct Fence {
    key: Vec<u8>,
    /// Its slot is only being imported.
    asking: bool,
    form: Form,
    tries: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Form {
    /// A `WAIT` for no replica, which whoever may `WAIT` is allowed.
    Keyless,
    Plain,
    Scripted,
}

impl Fence {
    /// One for a server on which any command moves the mark.
    pub(super) fn keyless() -> Self {
        Self { key: Vec::new(), asking: false, form: Form::Keyless, tries: 0 }
    }

    /// One for a node that has served `key`, and `owns` some slots. Its name starts with that key, so
    /// that the same ACL pattern allows it.
    pub(in crate::engine) fn near(key: &[u8], owns: impl Fn(Slot) -> bool, entropy: u32) -> Self {
        let (slot, prefix) = (Slot::of(key), &key[..key.len().min(MAX_PREFIX)]);
        let key = name(prefix, |it| it == slot || owns(it), entropy);
        Self { asking: !owns(Slot::of(&key)), key, form: Form::Plain, tries: 0 }
    }

    /// What to try after a server has refused it with `code`, if anything.
    pub(in crate::engine) fn retry(
        mut self,
        code: &str,
        owns: impl Fn(Slot) -> bool,
        entropy: u32,
    ) -> Option<Self> {
        self.tries += 1;
        match code {
            _ if self.tries >= MAX_TRIES => return None,
            "OOM" if self.form == Form::Plain => self.form = Form::Scripted,
            "ASK" | "MOVED" | "TRYAGAIN" => {
                let moving = Slot::of(&self.key);
                self.key = name(b"", |it| it != moving && owns(it), entropy);
                self.asking = false;
            }
            _ => return None,
        }
        Some(self)
    }

    /// Its commands, and which of them has to succeed.
    pub(super) fn commands(&self) -> (Vec<Command>, usize) {
        let key = &self.key[..];
        let writes = match self.form {
            Form::Keyless => Vec::from([cmd("WAIT").args([0, 1])]),
            Form::Scripted => Vec::from([cmd("EVAL").arg(SCRIPT).arg(1).arg(key)]),
            // It expires, in case the connection ends between the two.
            Form::Plain => {
                Vec::from([cmd("SET").arg(key).args(["", "PX", "1000"]), cmd("DEL").arg(key)])
            }
        };
        let ask = |write| self.asking.then(|| cmd("ASKING")).into_iter().chain([write]);
        (writes.into_iter().flat_map(ask).collect(), self.asking.into())
    }
}

/// A key that starts with `prefix`, and is in a slot that `fits` if one can be found.
fn name(prefix: &[u8], fits: impl Fn(Slot) -> bool, entropy: u32) -> Vec<u8> {
    let mut key = Vec::new();
    for number in (0..NAMES).map(|offset| entropy.wrapping_add(offset)) {
        key = [prefix, format!(":slotwise-wait:{number}").as_bytes()].concat();
        if fits(Slot::of(&key)) {
            break;
        }
    }
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(fence: &Fence) -> Vec<alloc::string::String> {
        fence.commands().0.iter().map(|it| it.name().into()).collect()
    }

    #[test]
    fn its_key_starts_with_the_callers_and_belongs_to_the_node() {
        let owns = |slot| Slot::all().take(500).any(|it| it == slot);
        let fence = Fence::near(b"jobs", owns, 7);
        assert!(fence.key.starts_with(b"jobs:slotwise-wait:") && owns(Slot::of(&fence.key)));
        assert_eq!(names(&fence), ["SET", "DEL"]);
    }

    #[test]
    fn a_node_that_only_imports_the_slot_is_asked() {
        let fence = Fence::near(b"{a}jobs", |_| false, 7);
        assert_eq!(names(&fence), ["ASKING", "SET", "ASKING", "DEL"]);
    }

    #[test]
    fn a_refusal_leads_to_another_slot_or_a_script_but_not_for_ever() {
        let retry = |fence: Fence, code| fence.retry(code, |_| true, 7);
        let moved = retry(Fence::near(b"{a}jobs", |_| true, 7), "ASK").unwrap();
        assert_ne!(Slot::of(&moved.key), Slot::of("a"));
        let scripted = retry(moved.clone(), "OOM").unwrap();
        assert_eq!(names(&scripted), ["EVAL"]);
        assert!(retry(scripted, "OOM").is_none() && retry(moved.clone(), "NOPERM").is_none());
        assert!((0..MAX_TRIES).try_fold(moved, |it, _| retry(it, "MOVED")).is_none());
    }
}
