//! What to do with a command that did not get its answer.
//!
//! [`decide`] is a pure function from what came back, what the command is and what was tried, to
//! the next step. It is the only place where a resend is allowed.
//!
//! ```
//! use slotwise_core::redirect::{Attempt, Next, Refusal, Setback, Target, decide};
//! use slotwise_core::{Address, Instant, resp::ServerError};
//! use std::time::Duration;
//!
//! let (a, b) = (Address::new("10.0.0.1", 7000), Address::new("10.0.0.2", 7000));
//! let attempt = Attempt::new(&a, Instant::ZERO + Duration::from_secs(5));
//!
//! let refusal = Refusal::parse(&ServerError::new("ASK 12 10.0.0.2:7000"), &a).unwrap();
//! let decision = decide(&Setback::Refused(refusal), &attempt, Instant::ZERO, 0);
//! assert!(matches!(decision.next, Next::Resend { to, .. } if to == Target::Asking(b)));
//!
//! // A write that may have arrived is never sent again.
//! let decision = decide(&Setback::Lost, &attempt, Instant::ZERO, 0);
//! assert!(matches!(decision.next, Next::Fail { .. }));
//! ```

mod refusal;
#[cfg(test)]
mod tests;

use core::time::Duration;

pub use refusal::Refusal;

use crate::slot::Slot;
use crate::time::{doubled, jitter};
use crate::{Address, ErrorKind, Instant, Outcome};

/// What came back in place of an answer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Setback {
    /// The node said that it did not run the command.
    Refused(Refusal),
    /// The connection ended after the command, or part of it, was written.
    Lost,
    /// The connection ended, or was given up, before any of the command was written.
    Unsent,
    /// What came back is not RESP, or is beyond the reply limits.
    Unreadable,
    /// The command is in flight on a connection that has gone silent, and the node answers on
    /// another. Its reply may yet come.
    Stalled,
    /// The command is in flight behind another call's large reply, and the node has another connection.
    HeldUp,
    /// The client has ended the command's blocking with `CLIENT UNBLOCK`, so it took nothing.
    Recalled,
}

/// The attempt that met a [`Setback`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Attempt<'a> {
    /// The node that was asked.
    pub node: &'a Address,
    /// Whether that node was asked as a replica.
    pub on_replica: bool,
    /// Whether that node was asked because an `ASK` named it.
    pub asking: bool,
    /// Whether that node refused the `ASKING` that went ahead of the command.
    pub asking_refused: bool,
    /// Whether the command only reads, or its caller accepts that it may run twice.
    pub repeatable: bool,
    /// Whether the command only reads.
    pub read_only: bool,
    /// Whether the command must stay on its connection or its node, as on a lease. Once written, it
    /// is not sent again, unless it is a read whose connection is still open.
    pub pinned: bool,
    /// Whether a refusal leaves nothing of the command behind. If not, as for a script that has
    /// published before it met `READONLY`, it is sent again only if it is `repeatable`.
    pub restartable: bool,
    /// Whether its caller would rather fail than wait for a node or a cluster to recover.
    pub fails_when_down: bool,
    /// What went before this attempt.
    pub tried: Tried,
    /// How many sends the command may use.
    pub max_attempts: u32,
    /// When its caller stops waiting.
    pub deadline: Instant,
}

impl<'a> Attempt<'a> {
    /// The first attempt at a write, on a primary, with 16 sends allowed.
    pub fn new(node: &'a Address, deadline: Instant) -> Self {
        Self {
            node,
            on_replica: false,
            asking: false,
            asking_refused: false,
            repeatable: false,
            read_only: false,
            pinned: false,
            restartable: true,
            fails_when_down: false,
            tried: Tried::default(),
            max_attempts: 16,
            deadline,
        }
    }
}

/// What a command has been through. Start from the default, and keep [`Decision::tried`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tried {
    sends: u32,
    waits: u8,
    losses: u8,
    stalls: u8,
    in_doubt: bool,
}

impl Tried {
    /// What to tell the caller if the command is given up now.
    pub fn outcome(self) -> Outcome {
        if self.in_doubt { Outcome::Unknown } else { Outcome::NotExecuted }
    }

    /// The history with which a blocking command begins its next slice. Only a doubt lasts.
    pub(crate) fn for_next_slice(self) -> Self {
        Self { in_doubt: self.in_doubt, ..Self::default() }
    }

    /// How many commands may be in flight on a connection, this one included, when it is next written.
    ///
    /// A reply that is over the server's output limit ends its connection each time, and nothing says
    /// whose it was. So those that are lost again and again go in ever smaller groups.
    #[inline]
    pub fn max_in_flight(self) -> usize {
        match self.losses {
            0 | 1 => usize::MAX,
            2 => 16,
            _ => 1,
        }
    }
}

/// What [`decide`] came to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decision {
    /// What to do with the command.
    pub next: Next,
    /// What to do about the client's picture of the deployment, whatever becomes of the command.
    pub repair: Repair,
    /// Whether to close the connection, so that nothing more is written to it.
    pub close_connection: bool,
    /// For how long to send no reads to this replica, if it is unfit for them.
    pub avoid_for: Option<Duration>,
    /// The command's history, for its next [`Attempt`].
    pub tried: Tried,
}

/// What to do with a command.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Next {
    /// Send it again.
    #[non_exhaustive]
    Resend {
        /// Where.
        to: Target,
        /// How long to wait first.
        after: Duration,
    },
    /// Leave it in flight. Only [`Setback::Stalled`] and [`Setback::HeldUp`] lead to this.
    Wait,
    /// Give up.
    #[non_exhaustive]
    Fail {
        /// Why.
        kind: ErrorKind,
        /// Whether it ran.
        outcome: Outcome,
        /// Whether only being [pinned](Attempt::pinned) stopped a resend, so that its caller may
        /// start again on another connection.
        transient: bool,
    },
}

/// Where to send a command.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// To whoever owns its key by then.
    Owner,
    /// To this node.
    Node(Address),
    /// To this node, behind `ASKING` in the same write.
    Asking(Address),
}

/// What a setback shows to be wrong in the client.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Repair {
    /// Nothing.
    None,
    /// The slot has this owner now, and others may have moved with it.
    Patch(Slot, Address),
    /// The topology may have changed.
    Refresh,
    /// The node's address may lead somewhere else by now: connect again, and refresh.
    Redial,
    /// The replica is unfit for reads, [for a while](Decision::avoid_for).
    Avoid,
    /// The connection needs a new handshake. Replace it once it has answered what it owes.
    Reconnect,
}

/// A slot that moves costs a `MOVED` and an `ASK`. More in a row means that nodes disagree.
const PROMPT_SENDS: u32 = 2;

/// A read that stalls more often than this is slow by itself, and repeating it only adds load.
const MAX_STALLS: u8 = 2;

/// A read that is held up has run already, and the server keeps the reply to each copy in its memory.
const MAX_HOLD_UPS: u8 = 1;

/// Short, since most refusals last as long as one key's migration.
const FIRST_BACKOFF: Duration = Duration::from_millis(4);

/// Short enough that waiting callers notice a recovery well within 250 ms.
const MAX_BACKOFF: Duration = Duration::from_millis(100);

/// About how long a replica takes to load a modest data set.
const AVOID_REPLICA: Duration = Duration::from_secs(2);

/// Decides what follows `setback`. `entropy` is any random number, for jitter.
pub fn decide(setback: &Setback, attempt: &Attempt<'_>, now: Instant, entropy: u32) -> Decision {
    use {Refusal::*, Setback::*};

    /// What a setback uses up.
    enum Cost {
        Nothing,
        Send,
        PromptSend,
        Time,
    }

    let (to, cost, repair) = match setback {
        // The slot's owner would at once send it back to the node that could not take it.
        Unsent if attempt.asking => (Target::Owner, Cost::Time, Repair::None),
        // What goes after NOSCRIPT is the source, which cannot be refused in that way again.
        Unsent | Recalled | Refused(NoScript) => (Target::Owner, Cost::Nothing, Repair::None),
        Lost | Unreadable => (Target::Owner, Cost::Send, Repair::None),
        Stalled | HeldUp => (Target::Owner, Cost::PromptSend, Repair::None),
        Refused(Moved { to: Some(to), .. }) if to == attempt.node => {
            (Target::Owner, Cost::Send, Repair::Redial)
        }
        Refused(Moved { slot, to: Some(to) }) => {
            (Target::Node(to.clone()), Cost::Send, Repair::Patch(*slot, to.clone()))
        }
        Refused(Ask { to: Some(to), .. }) => (Target::Asking(to.clone()), Cost::Send, Repair::None),
        Refused(Loading | MasterDown) if attempt.on_replica => {
            (Target::Owner, Cost::Send, Repair::Avoid)
        }
        Refused(NoAuth) => (Target::Owner, Cost::Send, Repair::Reconnect),
        Refused(TryAgain) => (Target::Owner, Cost::Time, Repair::None),
        Refused(ReadOnly | Unblocked) => (Target::Owner, Cost::Time, Repair::Redial),
        Refused(Moved { to: None, .. } | Ask { to: None, .. })
        | Refused(ClusterDown | Loading | MasterDown) => {
            (Target::Owner, Cost::Time, Repair::Refresh)
        }
    };

    let mut tried = attempt.tried;
    let interrupted = matches!(setback, Refused(_) | Recalled) && !attempt.restartable;
    tried.in_doubt |= interrupted || matches!(setback, Lost | Unreadable | Stalled | HeldUp);
    tried.losses = tried.losses.saturating_add((*setback == Lost).into());
    tried.stalls = tried.stalls.saturating_add(matches!(setback, Stalled | HeldUp).into());
    if attempt.asking && matches!(setback, Unsent | Refused(TryAgain)) {
        // The `ASK` could not be followed yet, so it costs no attempt.
        tried.sends = tried.sends.saturating_sub(1);
    }
    let backoff = |round| jitter(doubled(FIRST_BACKOFF, round, MAX_BACKOFF), entropy);
    let after = match cost {
        Cost::Nothing => Duration::ZERO,
        Cost::Send => {
            tried.sends = tried.sends.saturating_add(1);
            tried.sends.checked_sub(PROMPT_SENDS + 1).map_or(Duration::ZERO, backoff)
        }
        Cost::PromptSend => {
            tried.sends = tried.sends.saturating_add(1);
            Duration::ZERO
        }
        Cost::Time => {
            tried.waits = tried.waits.saturating_add(1);
            // After an `ASK`, each round is two sends.
            backoff(u32::from(tried.waits) - 1) * if attempt.asking { 2 } else { 1 }
        }
    };

    let spent = tried.sends >= attempt.max_attempts;
    let redirected = matches!(setback, Refused(Moved { .. } | Ask { .. }));
    // A caller who accepts a second run has not accepted one on another connection.
    let repeatable = if attempt.pinned { attempt.read_only } else { attempt.repeatable };
    let outcome = tried.outcome();
    let fail = |kind, transient| Next::Fail { kind, outcome, transient };
    let kind = match setback {
        Refused(_) if redirected => ErrorKind::Redirect,
        Refused(NoAuth) => ErrorKind::Auth,
        Refused(_) => ErrorKind::Server,
        Lost | Unsent | Stalled | HeldUp | Recalled => ErrorKind::ConnectionLost,
        Unreadable => ErrorKind::Protocol,
    };
    let most_stalls = if *setback == HeldUp { MAX_HOLD_UPS } else { MAX_STALLS };
    let may_overtake = attempt.read_only && tried.stalls <= most_stalls && !spent;
    let next = match setback {
        Stalled | HeldUp if may_overtake && now < attempt.deadline => Next::Resend { to, after },
        // A write may only be paused, so even one that could run twice stays where it is.
        Stalled | HeldUp => {
            tried = attempt.tried;
            Next::Wait
        }
        // The same reply would most likely come a second time.
        Unreadable => fail(kind, false),
        Lost if !repeatable => fail(kind, false),
        // The script ran as far as its first write, and the error is its answer.
        Refused(ReadOnly) if interrupted && !repeatable => {
            Next::Fail { kind, outcome: Outcome::Executed, transient: false }
        }
        Refused(_) | Recalled if interrupted && !repeatable => fail(kind, false),
        // The two nodes would only send it back and forth.
        Refused(_) if redirected && attempt.asking_refused => fail(ErrorKind::Server, false),
        Lost | Refused(_) if spent => fail(kind, false),
        Refused(ClusterDown | Loading | MasterDown)
            if attempt.fails_when_down && repair != Repair::Avoid =>
        {
            fail(kind, false)
        }
        _ if now >= attempt.deadline => fail(ErrorKind::Timeout, false),
        Lost | Refused(_) | Recalled if attempt.pinned => fail(kind, true),
        _ => Next::Resend { to, after },
    };
    // A replica may be alone in having lost its cluster.
    let unfit = repair == Repair::Avoid
        || attempt.on_replica && (redirected || *setback == Refused(ClusterDown));
    Decision {
        next,
        repair,
        // After `UNBLOCKED` the server hangs up, and a second try must not race with that.
        close_connection: matches!(setback, Refused(Unblocked) | Unreadable),
        avoid_for: unfit.then_some(AVOID_REPLICA),
        tried,
    }
}
