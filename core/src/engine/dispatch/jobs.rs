//! What befalls a crowd of calls at once, dealt with a step's budget at a time.
//!
//! A lost connection can concern a hundred thousand callers. Those that one step does not reach stay
//! as they are until the next, and can still expire or be cancelled meanwhile.

use alloc::{collections::VecDeque, vec::Vec};

use super::Dispatcher;
use crate::engine::context::Context;
use crate::engine::ids::{CallId, LinkId, QueueId, RequestId};
use crate::engine::request::Acks;
use crate::redirect::Setback;
use crate::topology::Members;
use crate::{Error, Value};

/// The same thing, to be done to each of some requests.
#[derive(Debug)]
pub(super) struct Job {
    task: Task,
    ids: VecDeque<RequestId>,
}

#[derive(Debug)]
pub(super) enum Task {
    /// It was taken out of this queue, to be routed afresh.
    Requeue(QueueId),
    /// It was in this queue, and fails.
    Fail(QueueId, Error),
    /// It was in flight on this link.
    Setback(LinkId, Setback, Error),
    /// It waited to be confirmed on this link, and is.
    Confirm(LinkId, Acks),
    /// It waited to be confirmed on this link, and never will be.
    Unconfirm(LinkId, Error),
    /// Its call never started, and has this result.
    Resolve(Result<Value, Error>),
    /// Its call is to be started, with these for every node if they were looked up.
    Start(Option<Members>),
}

impl Dispatcher {
    /// Gives each of some calls that were never started the same result.
    pub(in crate::engine) fn resolve_all(
        &mut self,
        calls: Vec<CallId>,
        result: Result<Value, Error>,
        cx: &mut Context,
    ) {
        self.run(Task::Resolve(result), first_requests(calls), cx);
    }

    /// Starts calls. Any that concern every node go to `members` or, given none, to the topology's.
    pub(in crate::engine) fn start_all(
        &mut self,
        calls: Vec<CallId>,
        members: Option<Members>,
        cx: &mut Context,
    ) {
        self.run(Task::Start(members), first_requests(calls), cx);
    }

    /// Does `task` to as many of `ids` as this step may, and leaves the rest to the next.
    pub(super) fn run(&mut self, task: Task, mut ids: VecDeque<RequestId>, cx: &mut Context) {
        let mut last = None;
        while let Some(&id) = ids.front() {
            // A call's requests stay together, which keeps them in order.
            if last.replace(id.call) != Some(id.call) && !cx.spend() {
                return self.jobs.push_back(Job { task, ids });
            }
            ids.pop_front();
            self.run_one(&task, id, cx);
        }
    }

    /// Goes on with what earlier steps left. Returns whether that is all done.
    pub(super) fn resume_jobs(&mut self, cx: &mut Context) -> bool {
        for Job { task, ids } in core::mem::take(&mut self.jobs) {
            self.run(task, ids, cx);
        }
        self.jobs.is_empty()
    }

    pub(super) fn run_one(&mut self, task: &Task, id: RequestId, cx: &mut Context) {
        match task {
            Task::Requeue(queue) if self.calls.is_queued(id, *queue) => self.handle_unsent(id, cx),
            Task::Fail(queue, error) if self.calls.is_queued(id, *queue) => {
                self.fail(id, error.clone(), cx)
            }
            Task::Setback(link, setback, error) if self.calls.is_sent_on(id, *link) => {
                self.handle_setback(id, setback.clone(), error.clone(), cx)
            }
            Task::Confirm(link, acks) if self.calls.is_confirming_on(id, *link) => {
                self.confirm(id, *link, *acks, cx)
            }
            Task::Setback(link, _, cause) | Task::Unconfirm(link, cause)
                if self.calls.is_confirming_on(id, *link) =>
            {
                self.fail_unconfirmed(id, cause, cx)
            }
            Task::Requeue(_) | Task::Fail(..) | Task::Setback(..) => {}
            Task::Confirm(..) | Task::Unconfirm(..) => {}
            Task::Resolve(result) => self.resolve(id.call, result.clone(), cx),
            Task::Start(Some(members)) => self.start_among(id.call, members, cx),
            Task::Start(None) => self.start_with_known_nodes(id.call, cx),
        }
    }
}

fn first_requests(calls: Vec<CallId>) -> VecDeque<RequestId> {
    calls.into_iter().map(|call| RequestId { call, index: 0 }).collect()
}

#[cfg(feature = "sim")]
impl Job {
    pub(super) fn ids(&self) -> impl Iterator<Item = RequestId> {
        self.ids.iter().copied()
    }
}
