//! `SCAN` over a whole deployment, a node at a time.

use alloc::{string::String, sync::Arc, vec::Vec};
use core::{mem, time::Duration};

use bytes::Bytes;

use super::coverage::{Claim, Coverage, Holdings};
use super::step::ScanStep;
use crate::command::ScanOptions;
use crate::config::WhenDown;
use crate::engine::request::{Completion, Observation, Pipeline, ServerIdentity, Ticket, Work};
use crate::slot::Slot;
use crate::topology::{Place, Shard, Topology};
use crate::{Address, Error, ErrorKind, Instant, Options, Value, cmd};

/// The pause after a failure, in which the topology is read again.
const RETRY: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) struct KeyScan {
    scan: ScanOptions,
    options: Options,
    awaiting: Awaiting,
    /// When the present page was asked for. Failures are retried for one request timeout from then.
    page_started: Instant,
    /// As of the last completion.
    topology: Option<Arc<Topology>>,
    /// For a cluster.
    coverage: Coverage,
    /// For the other deployments, whose shards keep their keys: how many are done.
    shards_done: usize,
    /// The node that is part-way through its scan, between pages.
    current: Option<NodeScan>,
}

/// What the call under way is for.
#[derive(Debug)]
enum Awaiting {
    Topology,
    Backoff,
    /// Which slots this node holds, before its first page.
    Holdings(Address),
    Page(NodeScan, PageTickets),
}

/// The scan of one node.
#[derive(Debug)]
struct NodeScan {
    node: Address,
    /// It may not have been: a node that imports its first slot is in no slot map.
    was_primary: bool,
    cursor: u64,
    /// The process that gave the cursor, which means nothing to another.
    process: Option<Process>,
    claim: Option<Claim>,
}

#[derive(Debug, PartialEq)]
enum Process {
    RunId(String),
    /// For a server or an ACL that refuses `INFO`.
    Unnamed(Option<ServerIdentity>),
}

#[derive(Debug)]
struct PageTickets {
    page: Ticket<(u64, Vec<Bytes>)>,
    holdings: Option<Ticket<Value>>,
    info: Ticket<String>,
}

/// A page, and what the node was and held just after it.
struct Page {
    cursor: u64,
    keys: Vec<Bytes>,
    holdings: Option<Holdings>,
    process: Process,
}

impl KeyScan {
    pub(super) fn new(scan: ScanOptions, options: Options) -> Self {
        Self {
            scan,
            options,
            awaiting: Awaiting::Topology,
            page_started: Instant::ZERO,
            topology: None,
            coverage: Coverage::new(),
            shards_done: 0,
            current: None,
        }
    }

    /// The caller may have taken its time over the last page, so this begins with a fresh topology.
    pub(super) fn begin_page(&mut self, now: Instant) -> ScanStep {
        (self.page_started, self.awaiting) = (now, Awaiting::Topology);
        let (work, options) = Work::ready();
        ScanStep::Submit(work, options)
    }

    pub(super) fn handle_completion(&mut self, now: Instant, completion: Completion) -> ScanStep {
        let Observation { topology, server, request_timeout, when_down } = completion.observation();
        self.topology = topology;
        let step = match mem::replace(&mut self.awaiting, Awaiting::Backoff) {
            Awaiting::Topology => match completion.into_value() {
                Ok(_) => self.resume(),
                Err(error) => return ScanStep::Done(Err(error.without_command())),
            },
            Awaiting::Backoff => self.resume(),
            Awaiting::Holdings(node) => self.handle_holdings(node, completion.into_value()),
            Awaiting::Page(scan, tickets) => {
                let page = self.read_page(&scan.node, tickets, server, completion);
                self.handle_page(scan, page)
            }
        };
        let deadline = self.page_started + self.options.timeout.unwrap_or(request_timeout);
        match step {
            Ok(step) => step,
            Err(error) if when_down == WhenDown::Fail && error.kind() == ErrorKind::Connect => {
                ScanStep::Done(Err(error))
            }
            Err(error) if is_retryable(&error) && now < deadline => {
                let (work, options) = Work::backoff(RETRY, true);
                ScanStep::Submit(work, options)
            }
            Err(error) => ScanStep::Done(Err(error)),
        }
    }

    /// Goes on with the node under way, or begins the next.
    fn resume(&mut self) -> Result<ScanStep, Error> {
        // After a failover the cursor is of no use, and the node may never answer again.
        if let Some(scan) =
            self.current.take().filter(|it| !it.was_primary || self.is_primary(&it.node))
        {
            return Ok(self.fetch(scan));
        }
        let next = match (self.topology.as_deref(), &self.options.node) {
            (_, Some(node)) => (self.shards_done == 0).then(|| node.clone()),
            (Some(Topology::Cluster(table)), _) => {
                table.check_known()?;
                let owner = |slot| Some(table.owner(slot)?.primary().clone());
                let Some(node) = self.coverage.remaining(owner).next() else {
                    return Ok(ScanStep::Done(Ok(())));
                };
                let step = self.submit_to(&node, cmd("CLUSTER").arg("NODES").into());
                self.awaiting = Awaiting::Holdings(node);
                return Ok(step);
            }
            _ => self.shards().get(self.shards_done).map(|shard| shard.primary().clone()),
        };
        Ok(next.map_or(ScanStep::Done(Ok(())), |node| self.begin_node(node, None)))
    }

    fn handle_holdings(
        &mut self,
        node: Address,
        reply: Result<Value, Error>,
    ) -> Result<ScanStep, Error> {
        let holdings =
            self.holdings(&node, reply).inspect_err(|_| self.coverage.stop_following(&node))?;
        let claim = self.coverage.claim(&node, &holdings);
        // A migration's target may have been replaced, and not know it.
        let is_deposed = holdings.owns_any() && !self.is_primary(&node);
        if claim.is_empty() || is_deposed {
            let reason = "the node no longer has the slots that are left to scan";
            return Err(Error::new(ErrorKind::Redirect, reason)
                .at(&node)
                .during("SCAN")
                .transient());
        }
        Ok(self.begin_node(node, Some(claim)))
    }

    fn begin_node(&mut self, node: Address, claim: Option<Claim>) -> ScanStep {
        let was_primary = self.is_primary(&node);
        self.fetch(NodeScan { node, was_primary, cursor: 0, process: None, claim })
    }

    fn fetch(&mut self, scan: NodeScan) -> ScanStep {
        let mut batch = Pipeline::new();
        let tickets = PageTickets {
            page: batch.call(self.scan.append_to(cmd("SCAN").arg(scan.cursor))),
            holdings: scan.claim.is_some().then(|| batch.call(cmd("CLUSTER").arg("NODES"))),
            info: batch.call(cmd("INFO").arg("server")),
        };
        let step = self.submit_to(&scan.node, batch.into());
        self.awaiting = Awaiting::Page(scan, tickets);
        step
    }

    fn read_page(
        &self,
        node: &Address,
        tickets: PageTickets,
        server: Option<ServerIdentity>,
        completion: Completion,
    ) -> Result<Page, Error> {
        let mut replies = completion.into_replies()?;
        let (cursor, keys) = replies.take(tickets.page)?;
        let holdings =
            tickets.holdings.map(|it| self.holdings(node, replies.take(it))).transpose()?;
        let info = match replies.take(tickets.info) {
            Err(error) if error.kind() != ErrorKind::Server => return Err(error),
            info => info.unwrap_or_default(),
        };
        let run_id = info.lines().find(|line| line.starts_with("run_id:"));
        let process = run_id.map_or(Process::Unnamed(server), |it| Process::RunId(it.into()));
        Ok(Page { cursor, keys, holdings, process })
    }

    fn handle_page(
        &mut self,
        mut scan: NodeScan,
        page: Result<Page, Error>,
    ) -> Result<ScanStep, Error> {
        let Page { cursor, mut keys, holdings, process } = match page {
            Ok(page) => page,
            Err(error) => {
                // Nothing would tell of a successor to a node that is not a primary.
                self.current = scan.was_primary.then_some(scan);
                return Err(error);
            }
        };
        if scan.process.as_ref().is_some_and(|earlier| *earlier != process) {
            // The server has restarted, so its scan starts again.
            return Ok(ScanStep::Page(Value::Array(Vec::new())));
        }
        if let (Some(claim), Some(holdings)) = (&mut scan.claim, holdings) {
            claim.check(&holdings);
            keys.retain(|key| claim.has(key));
        }
        match (cursor, scan.claim) {
            (0, Some(claim)) => self.coverage.complete(claim),
            (0, None) => self.shards_done += 1,
            (_, claim) => {
                self.current = Some(NodeScan { cursor, claim, process: Some(process), ..scan })
            }
        }
        Ok(ScanStep::Page(Value::Array(keys.into_iter().map(Value::Bulk).collect())))
    }

    /// Reads a node's reply to `CLUSTER NODES`.
    fn holdings(&self, node: &Address, reply: Result<Value, Error>) -> Result<Holdings, Error> {
        let text = match reply {
            Err(error) if is_retryable(&error) => return Err(error),
            reply => reply.unwrap_or_default(),
        };
        let parsed =
            text.as_str().and_then(|it| Holdings::parse(it, node, |it| self.is_primary(it)));
        Ok(parsed.unwrap_or_else(|| {
            // An ACL keeps the node from saying, so the client's own table has to do.
            let owner = |slot| self.topology.as_ref()?.primary_at(Place::Slot(slot));
            Holdings::owning(Slot::all().filter(|&slot| owner(slot) == Some(node)))
        }))
    }

    /// Whether `node` is one that the scan is meant for.
    fn is_primary(&self, node: &Address) -> bool {
        self.options.node.is_some() || self.shards().iter().any(|shard| shard.primary() == node)
    }

    fn shards(&self) -> &[Shard] {
        self.topology.as_deref().map_or(&[], Topology::shards)
    }

    fn submit_to(&self, node: &Address, work: Work) -> ScanStep {
        ScanStep::Submit(work.observed(), self.options.clone().node(node.clone()))
    }
}

/// Whether waiting may help.
fn is_retryable(error: &Error) -> bool {
    error.is_transient()
        || matches!(
            error.kind(),
            ErrorKind::Connect | ErrorKind::ConnectionLost | ErrorKind::Timeout
        )
}
