//! The future of one call.

use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll, Waker, ready};
use std::{fmt, mem};

use super::lock;
use super::shared_engine::SharedEngine;
use super::trace::Trace;
use super::waiters::Due;
use crate::command::Convert;
use crate::engine::{CallId, Completion, Engine, Work};
use crate::{Config, Error, FromValue, Instant, Options};

/// Everything that a call is made with.
#[derive(Clone, Copy)]
pub(super) struct Caller<'a> {
    shared: &'a SharedEngine,
    config: &'a Config,
    options: &'a Options,
}

impl<'a> Caller<'a> {
    #[inline]
    pub(super) fn new(shared: &'a SharedEngine, config: &'a Config, options: &'a Options) -> Self {
        Self { shared, config, options }
    }

    #[inline]
    pub(super) fn submit(self, work: impl Into<Work>) -> Pending<'a> {
        Pending { caller: self, stage: Stage::Unsent(work.into()), trace: Trace::none() }
    }

    #[inline]
    pub(super) fn call<T>(self, work: impl Into<Work>, convert: Convert<T>) -> Call<'a, T> {
        Call { pending: self.submit(work), reader: Reader::Convert(convert), transient: None }
    }

    #[inline]
    pub(super) fn call_as<T: FromValue>(self, work: impl Into<Work>) -> Call<'a, T> {
        Call {
            pending: self.submit(work),
            reader: Reader::Type(Completion::read_as),
            transient: None,
        }
    }

    /// Waits for a call that the engine makes in some other way than `submit`.
    pub(super) fn begin(
        self,
        start: impl FnOnce(&mut Engine, Instant, &Options) -> CallId,
    ) -> Pending<'a> {
        let id = self.shared.update(|state, now| {
            state.waiters.add_call();
            start(&mut state.engine, now, self.options)
        });
        Pending { caller: self, stage: Stage::Submitted(id), trace: Trace::none() }
    }
}

/// A call of any kind. It is submitted when first polled, and cancelled when dropped.
pub(super) struct Pending<'a> {
    caller: Caller<'a>,
    stage: Stage,
    trace: Trace,
}

enum Stage {
    Unsent(Work),
    Submitted(CallId),
    Done,
}

impl Pending<'_> {
    /// Submits the call now, so that it proceeds while others are awaited.
    pub(super) fn started(mut self) -> Self {
        if let Stage::Unsent(work) = mem::replace(&mut self.stage, Stage::Done) {
            self.trace = Trace::begin(&work, self.caller.config);
            let mut begun =
                self.caller.begin(|engine, now, options| engine.submit(now, work, options));
            mem::swap(&mut self.stage, &mut begun.stage);
        }
        self
    }

    /// Submits the call. A cache hit or a refusal is taken in the same hold of the lock, so that it
    /// wakes no driver.
    #[inline]
    fn submit(&mut self, waker: &Waker) -> Poll<Completion> {
        let Stage::Unsent(work) = mem::replace(&mut self.stage, Stage::Done) else {
            panic!("a call was polled after it had finished");
        };
        let Caller { shared, config, options } = self.caller;
        self.trace = Trace::begin(&work, config);
        let (mut result, mut _displaced) = (Poll::Pending, None);
        let yields = shared.update(|state, now| {
            let id = state.engine.submit(now, work, options);
            let is_finished = state.engine.is_finished(id);
            if is_finished && !state.should_yield() {
                result = state.engine.take(id).map_or(Poll::Pending, Poll::Ready);
                return false;
            }
            self.stage = Stage::Submitted(id);
            state.waiters.add_call();
            _displaced = state.waiters.set_caller(id, waker);
            is_finished
        });
        if let Poll::Ready(completion) = &result {
            self.trace.end(completion);
        } else if yields {
            waker.wake_by_ref();
        }
        result
    }
}

impl Future for Pending<'_> {
    type Output = Completion;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Completion> {
        let this = self.get_mut();
        let Stage::Submitted(id) = this.stage else { return this.submit(cx.waker()) };

        // Declared first, so that it is dropped after the lock is released.
        let _displaced;
        let mut state = this.caller.shared.lock();
        this.trace.note_node(|| state.engine.answered_by(id).cloned());
        let Some(completion) = state.engine.take(id) else {
            _displaced = state.waiters.set_caller(id, cx.waker());
            return Poll::Pending;
        };
        _displaced = state.waiters.remove_call(id);
        let others = state.waiters.has_due().then(|| state.waiters.take_due());
        drop(state);
        this.stage = Stage::Done;
        others.into_iter().for_each(Due::wake);
        this.trace.end(&completion);
        Poll::Ready(completion)
    }
}

impl Drop for Pending<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Stage::Submitted(id) = self.stage {
            let _displaced = self.caller.shared.update(|state, now| {
                (state.engine.withdraw(now, id), state.waiters.remove_call(id))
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
    reader: Reader<T>,
    transient: Option<&'a TransientError>,
}

/// How a call's result becomes a `T`.
enum Reader<T> {
    Type(fn(Completion) -> Result<T, Error>),
    Convert(Convert<T>),
    /// It fails if a raw `MULTI` on the call's lease has only queued the command.
    Unqueued(Convert<T>),
}

/// The first error on a lease for which a call would otherwise have been sent again.
#[derive(Default)]
pub(super) struct TransientError(Mutex<Option<Error>>);

impl TransientError {
    pub(super) fn note(&self, completion: &Completion) {
        if let Some(error) = completion.first_error().filter(|error| error.is_transient()) {
            lock(&self.0).get_or_insert_with(|| error.clone());
        }
    }

    pub(super) fn take(&self) -> Option<Error> {
        lock(&self.0).take()
    }
}

impl<'a, T> Call<'a, T> {
    pub(super) fn noting(self, transient: &'a TransientError) -> Self {
        Self { transient: Some(transient), ..self }
    }

    /// Has it fail if a raw `MULTI` on its lease only queues it.
    pub(super) fn typed_on_lease(self) -> Self {
        let Reader::Convert(convert) = self.reader else { return self };
        Self { reader: Reader::Unqueued(convert), ..self }
    }
}

impl<T> Future for Call<'_, T> {
    type Output = Result<T, Error>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let completion = ready!(Pin::new(&mut self.pending).poll(cx));
        if let Some(transient) = self.transient {
            transient.note(&completion);
        }
        Poll::Ready(match self.reader {
            Reader::Type(read) => read(completion),
            Reader::Convert(convert) => completion.read(convert),
            Reader::Unqueued(convert) => completion.read_result(convert),
        })
    }
}

impl<T> fmt::Debug for Call<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").finish_non_exhaustive()
    }
}
