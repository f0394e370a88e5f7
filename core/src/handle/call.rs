//! The future of one call.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::{fmt, mem};

use super::hub::Hub;
use super::trace::Trace;
use crate::command::Convert;
use crate::engine::{CallId, Completion, Engine, Witness, Work};
use crate::{Config, Error, Instant, Options};

/// Everything that a call is made with.
#[derive(Clone, Copy)]
pub(super) struct Caller<'a> {
    pub(super) hub: &'a Hub,
    pub(super) config: &'a Config,
    pub(super) options: &'a Options,
}

impl<'a> Caller<'a> {
    #[inline]
    pub(super) fn submit(self, work: impl Into<Work>) -> Pending<'a> {
        Pending {
            caller: self,
            stage: Stage::Unsent(work.into()),
            trace: Trace::none(),
            witness: None,
        }
    }

    #[inline]
    pub(super) fn call<T>(self, work: impl Into<Work>, convert: Convert<T>) -> Call<'a, T> {
        Call { pending: self.submit(work), convert }
    }

    /// Waits for a call that the engine makes in some other way than `submit`.
    pub(super) fn begin(self, start: impl FnOnce(&mut Engine, Instant) -> CallId) -> Pending<'a> {
        let id = self.hub.update(|state, now| start(&mut state.engine, now));
        Pending { caller: self, stage: Stage::Waiting(id), trace: Trace::none(), witness: None }
    }
}

/// A call of any kind. It is submitted when first polled, and cancelled when dropped.
pub(super) struct Pending<'a> {
    caller: Caller<'a>,
    stage: Stage,
    trace: Trace,
    /// Where to note which node answered.
    witness: Option<&'a mut Option<Witness>>,
}

enum Stage {
    Unsent(Work),
    Waiting(CallId),
    Done,
}

impl<'a> Pending<'a> {
    pub(super) fn witnessed(mut self, witness: &'a mut Option<Witness>) -> Self {
        self.witness = Some(witness);
        self
    }

    /// Submits the call now, so that it proceeds while others are awaited.
    pub(super) fn started(mut self) -> Self {
        if let Stage::Unsent(work) = mem::replace(&mut self.stage, Stage::Done) {
            let Caller { hub, config, options } = self.caller;
            self.trace = Trace::begin(&work, config);
            self.stage =
                Stage::Waiting(hub.update(|state, now| state.engine.submit(now, work, options)));
        }
        self
    }

    /// Takes the result, or leaves `waker` to be woken for it. Also returns the waker that was there.
    #[inline]
    fn check(
        &mut self,
        state: &mut super::hub::State,
        id: CallId,
        waker: &Waker,
    ) -> (Option<Completion>, Option<Waker>) {
        if !state.engine.is_finished(id) {
            self.stage = Stage::Waiting(id);
            let slot = state.caller(id);
            let is_current = slot.as_ref().is_some_and(|old| old.will_wake(waker));
            return (None, if is_current { None } else { slot.replace(waker.clone()) });
        }
        if self.witness.is_some() || self.trace.is_enabled() {
            let witness = state.engine.witness(id);
            self.trace.answered_by(witness.as_ref());
            self.witness.iter_mut().for_each(|slot| slot.clone_from(&witness));
        }
        (state.engine.take(id), state.caller(id).take())
    }
}

impl Future for Pending<'_> {
    type Output = Completion;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Completion> {
        let this = self.get_mut();
        let Caller { hub, config, options } = this.caller;
        let (completion, _stale) = match mem::replace(&mut this.stage, Stage::Done) {
            Stage::Unsent(work) => {
                this.trace = Trace::begin(&work, config);
                let checked = hub.update(|state, now| {
                    let id = state.engine.submit(now, work, options);
                    if state.engine.is_finished(id) && state.is_time_to_yield() {
                        this.stage = Stage::Waiting(id);
                        return None;
                    }
                    Some(this.check(state, id, cx.waker()))
                });
                let Some(checked) = checked else {
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                };
                checked
            }
            Stage::Waiting(id) => this.check(&mut hub.lock(), id, cx.waker()),
            Stage::Done => panic!("a call was polled after it had finished"),
        };
        completion.map_or(Poll::Pending, |completion| {
            this.trace.end(&completion);
            Poll::Ready(completion)
        })
    }
}

impl Drop for Pending<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Stage::Waiting(id) = self.stage {
            let _stale = self.caller.hub.update(|state, now| {
                state.engine.cancel(now, id);
                state.caller(id).take()
            });
        }
    }
}

/// A command on its way to a `T`.
///
/// Nothing is sent until it is first polled. Dropping it cancels it: if it is not written yet it
/// never will be, and otherwise its reply is discarded.
#[must_use = "a command is not sent until it is awaited"]
pub struct Call<'a, T> {
    pending: Pending<'a>,
    convert: Convert<T>,
}

impl<T> Future for Call<'_, T> {
    type Output = Result<T, Error>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let reply = ready!(Pin::new(&mut self.pending).poll(cx)).into_reply();
        Poll::Ready(reply.read(self.convert))
    }
}

impl<T> fmt::Debug for Call<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").finish_non_exhaustive()
    }
}
