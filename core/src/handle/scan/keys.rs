//! `SCAN` over a whole deployment, a node at a time.

use std::time::Duration;

use bytes::Bytes;

use super::coverage::{Claim, Coverage, Holdings};
use crate::command::ScanOptions;
use crate::handle::call::Caller;
use crate::handle::shared::Handle;
use crate::slot::Slot;
use crate::topology::{Place, Topology};
use crate::{Address, Error, ErrorKind, FromValue, Options, Pipeline, Value, cmd};

const RETRY: Duration = Duration::from_millis(100);

pub(super) struct KeyScan {
    handle: Handle,
    options: ScanOptions,
    /// For a cluster.
    coverage: Coverage,
    /// For the other deployments, whose shards keep their keys: how many are done.
    shards_done: u32,
    visit: Option<Visit>,
}

/// The scan of one node.
struct Visit {
    node: Address,
    /// It may not have been: a node that imports its first slot is in no slot map.
    was_primary: bool,
    cursor: u64,
    /// Tells the server's processes apart, since a cursor means nothing to another.
    process: Option<String>,
    claim: Option<Claim>,
}

impl KeyScan {
    pub(super) fn new(handle: Handle, options: ScanOptions) -> Self {
        Self { handle, options, coverage: Coverage::new(), shards_done: 0, visit: None }
    }

    /// The next keys, or `None` at the end.
    pub(super) async fn page(&mut self) -> Result<Option<Vec<Bytes>>, Error> {
        let deadline = self.handle.hub().now() + self.handle.timeout();
        self.handle.ready().await?;
        loop {
            match self.try_page().await {
                Err(error) if passes(&error) && self.handle.hub().now() < deadline => {
                    self.handle.hub().update(|state, now| state.engine.refresh(now));
                    self.handle.pause(RETRY).await;
                }
                result => return result,
            }
        }
    }

    async fn try_page(&mut self) -> Result<Option<Vec<Bytes>>, Error> {
        // After a failover the cursor is of no use, and the node may never answer again.
        let visit = self.visit.take().filter(|it| !it.was_primary || self.is_primary(&it.node));
        let mut visit = match visit {
            Some(visit) => visit,
            None => match self.begin().await? {
                Some(visit) => visit,
                None => return Ok(None),
            },
        };
        let (cursor, keys, holdings) = match self.fetch(&mut visit).await {
            Ok(Some(page)) => page,
            Ok(None) => return Ok(Some(Vec::new())),
            Err(error) => {
                // Nothing would tell of a successor to any other node.
                self.visit = visit.was_primary.then_some(visit);
                return Err(error);
            }
        };
        let mut keys = keys;
        if let (Some(claim), Some(holdings)) = (&mut visit.claim, holdings) {
            claim.check(&holdings);
            keys.retain(|key| claim.has(key));
        }
        match (cursor, visit.claim.take()) {
            (0, Some(claim)) => self.coverage.settle(claim),
            (0, None) => self.shards_done += 1,
            (cursor, claim) => self.visit = Some(Visit { cursor, claim, ..visit }),
        }
        Ok(Some(keys))
    }

    /// Whether `node` is one that the scan is meant for.
    fn is_primary(&self, node: &Address) -> bool {
        self.handle.options.node.is_some()
            || self.handle.hub().lock().engine.shards().iter().any(|it| it.primary() == node)
    }

    async fn begin(&mut self) -> Result<Option<Visit>, Error> {
        let (node, cluster) =
            match (self.handle.hub().lock().engine.topology(), &self.handle.options.node) {
                (_, Some(node)) => ((self.shards_done == 0).then(|| node.clone()), false),
                (Some(Topology::Cluster(table)), _) => {
                    table.check_known()?;
                    let owner = |slot| Some(table.owner(slot)?.primary().clone());
                    (self.coverage.remaining(owner).next(), true)
                }
                (topology, _) => {
                    let shard = topology.and_then(|it| it.shards().get(self.shards_done as usize));
                    (shard.map(|shard| shard.primary().clone()), false)
                }
            };
        let Some(node) = node else { return Ok(None) };
        let mut claim = None;
        if cluster {
            let options = self.options_for(&node);
            let nodes =
                self.caller(&options).call(cmd("CLUSTER").arg("NODES"), Value::from_value).await;
            let holdings =
                self.holdings(&node, nodes).inspect_err(|_| self.coverage.stop_chasing(&node))?;
            if claim.insert(self.coverage.claim(&node, &holdings)).is_empty() {
                let reason = "the node no longer has the slots that are left to scan";
                return Err(Error::new(ErrorKind::Redirect, reason)
                    .at(&node)
                    .during("SCAN")
                    .transient());
            }
        }
        Ok(Some(Visit {
            was_primary: !cluster || self.is_primary(&node),
            node,
            cursor: 0,
            process: None,
            claim,
        }))
    }

    /// One page, and what the node held just after it. `None` if the node has restarted.
    async fn fetch(
        &self,
        visit: &mut Visit,
    ) -> Result<Option<(u64, Vec<Bytes>, Option<Holdings>)>, Error> {
        let mut batch = Pipeline::new();
        let page =
            batch.call::<(u64, Vec<Bytes>)>(self.options.append_to(cmd("SCAN").arg(visit.cursor)));
        let nodes = visit.claim.is_some().then(|| batch.call::<Value>(cmd("CLUSTER").arg("NODES")));
        let info = batch.call::<String>(cmd("INFO").arg("server"));

        let (options, mut witness) = (self.options_for(&visit.node), None);
        let mut replies =
            self.caller(&options).submit(batch).witnessed(&mut witness).await.into_replies()?;
        let (cursor, keys) = replies.take(page)?;
        let holdings =
            nodes.map(|nodes| self.holdings(&visit.node, replies.take(nodes))).transpose()?;
        let run_id = match replies.take(info) {
            Err(error) if error.kind() != ErrorKind::Server => return Err(error),
            info => info.ok().and_then(|it| {
                it.lines().find(|line| line.starts_with("run_id:")).map(String::from)
            }),
        };
        let process = run_id.unwrap_or_else(|| format!("{witness:?}"));
        let is_same = *visit.process.get_or_insert_with(|| process.clone()) == process;
        Ok(is_same.then_some((cursor, keys, holdings)))
    }

    fn holdings(&self, node: &Address, nodes: Result<Value, Error>) -> Result<Holdings, Error> {
        let text = match nodes {
            Err(error) if passes(&error) => return Err(error),
            nodes => nodes.unwrap_or_default(),
        };
        let shards = self.handle.hub().lock().engine.shards().to_vec();
        let known = |address: &Address| shards.iter().any(|shard| shard.primary() == address);
        Ok(text.as_str().and_then(|text| Holdings::parse(text, node, known)).unwrap_or_else(|| {
            // An ACL keeps the node from saying, so the client's own table has to do.
            let engine = &self.handle.hub().lock().engine;
            let owns = |&slot: &Slot| {
                engine.topology().and_then(|it| it.primary_at(Place::Slot(slot))) == Some(node)
            };
            Holdings::owning(Slot::all().filter(owns))
        }))
    }

    fn options_for(&self, node: &Address) -> Options {
        self.handle.options.clone().node(node.clone())
    }

    fn caller<'a>(&'a self, options: &'a Options) -> Caller<'a> {
        Caller { options, ..self.handle.caller() }
    }
}

/// Whether waiting may help.
fn passes(error: &Error) -> bool {
    error.is_transient()
        || matches!(
            error.kind(),
            ErrorKind::Connect | ErrorKind::ConnectionLost | ErrorKind::Timeout
        )
}
