//! From a socket to a result.

use bytes::BytesMut;

use super::Dispatcher;
use super::call::{Call, Owner, Preamble, Weight};
use crate::config::Credentials;
use crate::connection::{Inbound, Purpose, TransactionError};
use crate::engine::context::{Context, Notice};
use crate::engine::ids::{ConnectionId, LinkId, RequestId};
use crate::engine::nodes::Head;
use crate::engine::output::{DialProgress, Event};
use crate::engine::request::{ClassifiedError, Via, WireForm};
use crate::redirect::{Refusal, Repair, Setback};
use crate::{Command, Error, Outcome, Value};

impl Dispatcher {
    pub(in crate::engine) fn handle_connected(
        &mut self,
        connection: ConnectionId,
        cx: &mut Context,
    ) {
        let Some(link) = self.nodes.link_of(connection) else { return };
        let effect = self.nodes.edit(link.node).handle_connected(link.key, cx);
        self.apply(effect, cx);
    }

    /// Notes that the provider has answered, with `new` credentials or not.
    pub(in crate::engine) fn handle_credentials(&mut self, new: Option<&Credentials>) {
        self.nodes.handle_credentials(new);
    }

    pub(in crate::engine) fn handle_closed(
        &mut self,
        connection: ConnectionId,
        error: Error,
        cx: &mut Context,
    ) {
        if let Some(link) = self.nodes.link_of(connection) {
            self.close(link, error, cx);
        }
    }

    pub(in crate::engine) fn handle_bytes(
        &mut self,
        connection: ConnectionId,
        input: &mut BytesMut,
        cx: &mut Context,
    ) {
        let arrived = input.len();
        // A reply can finish the call that borrowed this link, and so end the connection.
        while let Some(link) = self.nodes.link_of(connection) {
            self.receive_common(link, input, cx);
            self.receive_messages(link, input, cx);
            let inbound = self.nodes.traffic(link.node).receive(link.key, input);
            match inbound {
                Ok(Some(inbound)) => self.handle_inbound(link, inbound, cx),
                Ok(None) => return self.handle_read(link, arrived - input.len(), cx),
                Err(error) => return self.close(link, error, cx),
            }
        }
    }

    /// Notes that all of a read has been received, and whether the next reply is a large one.
    fn handle_read(&mut self, link: LinkId, consumed: usize, cx: &mut Context) {
        let mut node = self.nodes.traffic(link.node);
        let head = node.link(link.key).and_then(|link| link.head()).map(|id| {
            match self.calls.is_sent_on(id, link) {
                true => Head::Call(id.call),
                false => Head::Abandoned,
            }
        });
        if node.handle_read(link.key, consumed, head, cx)
            && let Some(Head::Call(id)) = head
            && let Some(call) = self.calls.get_mut(id)
            // What is addressed to a node, such as a scan, relies on the shared link to notice a restart.
            && !call.requests().is_addressed(0)
        {
            self.large_replies.insert(cx.now(), call.requests());
            call.weigh(Weight::Large);
        }
        node.handle_activity(link.key, cx);
    }

    pub(in crate::engine) fn handle_dial_progress(
        &mut self,
        connection: ConnectionId,
        progress: DialProgress,
    ) {
        if let Some(link) = self.nodes.link_of(connection) {
            self.nodes.edit(link.node).handle_dial_progress(link.key, progress);
        }
    }

    /// Fast path of [`handle_reply`](Self::handle_reply): takes a run of small successes for calls
    /// that have met no setback. It stops at anything else.
    #[inline]
    fn receive_common(&mut self, link: LinkId, input: &mut BytesMut, cx: &mut Context) {
        if cx.config().latency_stats || !cx.takes_fast_paths() {
            return;
        }
        self.nodes.traffic(link.node).receive_common(link.key, input, |id, reply| {
            let Some(call) = self.calls.get_mut(id.call) else { return false };
            if !call.is_simple() || !call.requests().is_sent(id.index) {
                return false;
            }
            Self::note_fetched(id, call, link, cx);
            call.finish_request_common(id.index, reply, link.node);
            if call.has_all_results() {
                Self::announce(id.call, call, cx);
            }
            true
        });
    }

    /// Tells the cache which link gets the invalidations for what it has fetched.
    #[inline]
    fn note_fetched(id: RequestId, call: &Call, link: LinkId, cx: &mut Context) {
        if call.owner() == Owner::Cache && id.index == 0 {
            cx.notify(Notice::Fetched(id.call, link));
        }
    }

    /// Fast path of [`handle_inbound`](Self::handle_inbound), for a run of small messages.
    #[inline]
    fn receive_messages(&self, link: LinkId, input: &mut BytesMut, cx: &mut Context) {
        let node = &self.nodes[link.node];
        let messages = cx.takes_fast_paths().then(|| node.receive_messages(link.key, input));
        if let Some(messages) = messages.filter(|it| !it.is_empty()) {
            cx.notify(Notice::Messages(node.address().clone(), messages));
        }
    }

    fn handle_inbound(&mut self, link: LinkId, inbound: Inbound<RequestId>, cx: &mut Context) {
        let Some(purpose) = self.nodes.link(link).map(|link| link.role().purpose()) else { return };
        match inbound {
            Inbound::Reply(id, reply) => self.handle_reply(id, link, purpose, Ok(reply), cx),
            Inbound::Aborted(id, error) => self.handle_reply(id, link, purpose, Err(error), cx),
            Inbound::Round(replies) => self.handle_round(link, &replies, cx),
            Inbound::Ready(identity, refused) => {
                refused.into_iter().for_each(|error| self.report_refusal(link, error, cx));
                let effects =
                    self.nodes.edit(link.node).handle_established(link.key, *identity, cx);
                self.apply(effects, cx);
            }
            Inbound::Preamble(id, command, reply) => {
                self.handle_preamble(link, id, &command, reply, cx)
            }
            Inbound::Control(_, Err(error)) if error.code() == Some("NOAUTH") => {
                self.repair(Repair::Reconnect, link, cx)
            }
            // The connection is alive, which is all that a ping asks.
            Inbound::Control(command, _) if command.name() == "PING" => {}
            // An ACL or a proxy may refuse it, and nothing depends on it.
            Inbound::Control(command, _) if command.name() == "CLIENT SETINFO" => {}
            Inbound::Control(_, Err(error)) if matches!(error.code(), Some("BUSY" | "LOADING")) => {
            }
            Inbound::Control(command, reply) => {
                self.nodes.edit(link.node).handle_control(
                    link.key,
                    &command,
                    reply.as_ref().ok(),
                    cx.now(),
                );
                reply.err().into_iter().for_each(|error| self.report_refusal(link, error, cx));
            }
            Inbound::Push(items) => {
                cx.notify(Notice::Push(self.nodes[link.node].address().clone(), purpose, items))
            }
        }
        if purpose == Purpose::Exclusive {
            self.check_confirmable(link, cx);
        }
    }

    pub(super) fn report_refusal(&self, link: LinkId, error: Error, cx: &mut Context) {
        let node = self.nodes[link.node].address();
        let error = error.at(node).with_outcome(Outcome::NotExecuted);
        cx.report(|| Event::CommandRefused { node: node.clone(), error });
    }

    /// Takes the reply to a command that was sent ahead of a request.
    fn handle_preamble(
        &mut self,
        link: LinkId,
        id: RequestId,
        command: &Command,
        reply: Value,
        cx: &mut Context,
    ) {
        let is_awaited = self.calls.is_sent_on(id, link);
        let call = self.calls.get_mut(id.call).filter(|_| is_awaited);
        let Value::Error(reply) = reply else {
            let is_query = command.name() == "XREVRANGE";
            return call
                .filter(|_| is_query)
                .into_iter()
                .for_each(|it| it.pin_stream(id.index, command, &reply));
        };
        self.nodes.edit(link.node).handle_preamble_refused(link.key);
        // The request will meet the same, and be dealt with then.
        let is_refusal = Refusal::parse(&reply, self.nodes[link.node].address()).is_some();
        let error = command.error(reply);
        match (call, command.name(), is_refusal) {
            (Some(call), "XREVRANGE", true) => call.note_preamble(id.index, Preamble::NotBlocked),
            (Some(call), "ASKING", false) => {
                call.note_preamble(id.index, Preamble::AskingRefused(error.clone()))
            }
            _ => {}
        }
        if !is_refusal {
            self.report_refusal(link, error, cx);
        }
    }

    fn handle_reply(
        &mut self,
        id: RequestId,
        link: LinkId,
        purpose: Purpose,
        reply: Result<Value, TransactionError>,
        cx: &mut Context,
    ) {
        if !self.calls.is_sent_on(id, link) {
            return self.handle_unawaited(id, link, reply.ok(), cx);
        }
        let Some(call) = self.calls.get_mut(id.call) else { return };
        let mut node = self.nodes.traffic(link.node);
        if cx.config().latency_stats && call.via() == Via::Shared {
            node.record_latency(cx.now() - call.started());
        }
        if let (Purpose::Exclusive, WireForm::Body(body)) =
            (purpose, call.requests().wire_form(id.index))
        {
            let in_multi = node.handle_answered(
                link.key,
                body,
                !matches!(reply, Ok(Value::Error(_)) | Err(_)),
            );
            if in_multi && matches!(&reply, Ok(Value::Simple(text)) if text == "QUEUED") {
                call.note_queued(id.index);
            }
        }
        drop(node);
        Self::note_fetched(id, call, link, cx);
        if matches!(call.owner(), Owner::Discovery | Owner::Monitor)
            && !matches!(reply, Ok(Value::Simple(_)))
        {
            // Only `PING`, which every proxy knows, is answered with a simple string.
            self.nodes.edit(link.node).handle_question_answered(cx);
        }
        let (address, index) = (self.nodes[link.node].address(), id.index as usize);
        let ClassifiedError { error, refusal } = match reply {
            Ok(Value::Error(reply)) => {
                ClassifiedError::of_reply(&call.unpack()[index], reply, address)
            }
            Err(error) => ClassifiedError::of_abort(&call.unpack()[index], error, address),
            Ok(value) => return self.finish_answered(id, Ok(value), cx),
        };
        // Redis 7.0 ends `XREADGROUP` so when its key migrates. Sent again, it is redirected.
        let may_have_moved =
            self.router.is_cluster() && call.waits_for_data() && call.only_command().is_some();
        match refusal {
            Some(refusal) => self.handle_setback(id, Setback::Refused(refusal), error, cx),
            None if may_have_moved && error.message().contains("stream key no longer exists") => {
                self.block_again(id, link, cx)
            }
            None => self.finish_answered(id, Err(error), cx),
        }
    }

    /// Takes the reply to a request that was cancelled, has timed out or has been repeated elsewhere.
    ///
    /// A lone read takes the first answer that either copy gets, in case it is only slow. In a pipeline
    /// that could be older than the answer to an earlier command.
    #[cold]
    fn handle_unawaited(
        &mut self,
        id: RequestId,
        link: LinkId,
        reply: Option<Value>,
        cx: &mut Context,
    ) {
        let is_repeated = self.calls.get(id.call).is_some_and(|call| {
            !call.is_finished() && call.requests().len() == 1 && call.requests().is_read_only()
        });
        if let Some(reply) = reply.filter(|reply| is_repeated && !matches!(reply, Value::Error(_)))
        {
            self.withdraw(id);
            self.finish_request(id, Ok(reply), Some(link.node), cx);
        }
    }
}
