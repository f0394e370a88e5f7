//! Fitting a call to the deployment: what is refused, what is split and what fans out.

use alloc::{collections::BTreeMap, format, vec::Vec};
use core::{mem, time::Duration};

use super::call::{Call, Request, Route, State, Via};
use super::merge::Group;
use crate::command::Body;
use crate::command::spec::{Block, Merge, Scope, Spread};
use crate::resp::Text;
use crate::topology::{Place, Topology};
use crate::{Address, Command, Error, ErrorKind};

pub(super) struct Planner<'a> {
    pub(super) topology: &'a Topology,
    /// The node of the lease that the call is on.
    pub(super) leased: Option<&'a Address>,
    /// Whether all of the client's writes to a node go down one connection.
    pub(super) one_connection: bool,
}

/// What becomes of one of the caller's requests.
enum Plan {
    Whole(Route),
    Parts(Merge, Vec<Part>),
}

struct Part {
    command: Command,
    route: Route,
    /// Which of the original's keys it has.
    keys: Vec<usize>,
}

impl Planner<'_> {
    pub(super) fn plan(&self, call: &mut Call) {
        let mut planned = Vec::with_capacity(call.requests.len());
        let mut groups = Vec::new();
        for mut request in mem::take(&mut call.requests) {
            let plan =
                (!request.is_done()).then(|| self.plan_one(&mut request, &mut call.via, &planned));
            match (plan, &request.body) {
                (Some(Ok(Plan::Parts(merge, parts))), Body::Command(command)) => {
                    let start = planned.len();
                    let keys = parts.into_iter().map(|part| {
                        planned.push(Request::new(Body::Command(part.command), part.route));
                        part.keys
                    });
                    let (keys, command) = (keys.collect(), command.clone());
                    groups.push(Group { command, merge, keys, parts: start..planned.len() });
                    continue;
                }
                (Some(Ok(Plan::Whole(route))), _) => request.route = route,
                (Some(Err(error)), _) => request.refuse(error),
                _ => {}
            }
            planned.push(request);
        }
        call.requests = planned;
        if !groups.is_empty() {
            call.extra().groups = groups;
        }
    }

    fn plan_one(
        &self,
        request: &mut Request,
        via: &mut Via,
        earlier: &[Request],
    ) -> Result<Plan, Error> {
        let exclusive = matches!(via, Via::Lease(_) | Via::NewLease);
        check_scope(&request.body, exclusive)?;
        // The caller chose the node, so the request goes there whole.
        let pinned = exclusive || matches!(request.route, Route::Node(_));
        if let (true, Body::Command(command)) = (pinned, &mut request.body) {
            command.inline_script();
        }
        if let (Body::Command(command), false) = (&request.body, exclusive) {
            match command.spec().block_time(command) {
                Some(time) if command.spec().block == Block::Replication => {
                    return self.wait(command, time, &request.route, via, earlier);
                }
                Some(_) => *via = Via::Pool,
                None => {}
            }
        }
        if let (Route::Node(_), false) = (&request.route, exclusive) {
            return Ok(Plan::Whole(request.route.clone()));
        }
        if let Topology::Single(_) = self.topology {
            return Ok(Plan::Whole(request.route.clone()));
        }
        if let (Body::Command(command), false) = (&request.body, pinned)
            && let Some(plan) = self.spread(command)?
        {
            return Ok(plan);
        }
        let place = self.common_place(&request.body, pinned)?;
        Ok(Plan::Whole(match (&request.route, place) {
            (Route::Node(_), _) => request.route.clone(),
            (_, place) => place.map_or(Route::Any, Route::At),
        }))
    }

    /// The parts of a command that concerns several nodes.
    fn spread(&self, command: &Command) -> Result<Option<Plan>, Error> {
        let (merge, with_replicas) = match command.spec().spread {
            _ if command.routing_key().is_some() => return Ok(None),
            Spread::One | Spread::Channel => return Ok(None),
            Spread::Split { step, merge } => return self.split(command, step, merge),
            Spread::Primaries(merge) => (merge, false),
            Spread::AllNodes(merge) => (merge, true),
        };
        let replicas = self.topology.shards().iter().flat_map(|shard| shard.replicas());
        let replicas = replicas.filter(|_| with_replicas).cloned().map(Route::Node);
        let primaries = self.topology.places().into_iter().map(Route::At);
        copies(command, merge, primaries.chain(replicas)).map(Some)
    }

    fn split(&self, command: &Command, step: usize, merge: Merge) -> Result<Option<Plan>, Error> {
        let arguments: Vec<&[u8]> = command.parts().skip(1).collect();
        if !arguments.len().is_multiple_of(step) {
            return Err(Error::invalid("the last key has no value"));
        }
        let mut parts = BTreeMap::new();
        for (index, group) in arguments.chunks(step).enumerate() {
            let place = self.topology.place(group[0]);
            let part = parts.entry(place).or_insert_with(|| Part {
                command: command.sibling(command.name()),
                route: Route::At(place),
                keys: Vec::new(),
            });
            group.iter().for_each(|argument| part.command.push_part_of(command, argument));
            part.keys.push(index);
        }
        Ok((parts.len() > 1).then(|| Plan::Parts(merge, parts.into_values().collect())))
    }

    /// `WAIT` speaks only for its own connection's writes, so it goes wherever those went.
    fn wait(
        &self,
        command: &Command,
        time: Duration,
        route: &Route,
        via: &mut Via,
        earlier: &[Request],
    ) -> Result<Plan, Error> {
        let mut writes = BTreeMap::new();
        for request in earlier.iter().filter(|it| !it.is_done() && !it.body.is_read()) {
            if let Route::At(place) = request.route {
                writes.entry(self.topology.shard_at(place)).or_insert(Route::At(place));
            }
        }
        let alone = earlier.iter().all(|request| request.body.is_read());
        if alone && (time == Duration::MAX || !self.one_connection) {
            return Err(Error::invalid(
                "alone, it could hold up a shared connection for ever or miss the one that wrote; \
                 put it in a pipeline after its writes, or use `Client::lease`",
            ));
        }
        if !alone {
            *via = Via::Pool;
        }
        match route {
            Route::Node(_) => Ok(Plan::Whole(route.clone())),
            _ if !writes.is_empty() => copies(command, Merge::Min, writes.into_values()),
            Route::At(_) => {
                let place = self.common_place(&Body::Command(command.clone()), true)?;
                Ok(Plan::Whole(place.map_or(Route::Any, Route::At)))
            }
            Route::Any => {
                copies(command, Merge::Min, self.topology.places().into_iter().map(Route::At))
            }
        }
    }

    /// The one place that all of `body`'s keys are in.
    fn common_place(&self, body: &Body, pinned: bool) -> Result<Option<Place>, Error> {
        let ring = matches!(self.topology, Topology::Ring(..));
        let (mut first, mut stray) = (None, None);
        for command in body.commands() {
            let mut visit = |key| {
                let place = self.topology.place(key);
                if first.get_or_insert((key, place)).1 != place {
                    stray.get_or_insert(key);
                }
            };
            let problem = match command.known_spec().map(|spec| spec.spread) {
                _ if command.routing_key().is_some() => None,
                None if ring && !pinned => Some("nothing says where its keys are; use `route_by`"),
                Some(Spread::Primaries(_) | Spread::AllNodes(_)) if !pinned => {
                    Some("it concerns every node, and a transaction runs on one")
                }
                Some(Spread::Channel) if ring => command.parts().nth(1).map(&mut visit).and(None),
                _ => None,
            };
            if let Some(problem) = problem {
                return Err(Error::invalid(problem).during(command.name()));
            }
            command.for_each_routing_key(visit);
        }
        let Some((key, place)) = first else { return Ok(None) };
        let (key, unit) = (Text(key), if ring { "shards" } else { "slots" });
        let reason = match (stray.map(Text), self.leased) {
            (Some(other), _) => format!(
                "the keys {key:?} and {other:?} are in different {unit}; \
                 give them the same tag, as in {{user:1}}:a and {{user:1}}:b"
            ),
            // A cluster node would redirect. A ring's would take a key that is not its own.
            (None, Some(node)) if ring && self.topology.primary_at(place) != Some(node) => {
                format!("the key {key:?} is not on the leased node")
            }
            (None, _) => return Ok(Some(place)),
        };
        Err(Error::new(ErrorKind::CrossSlot, reason))
    }
}

fn check_scope(body: &Body, exclusive: bool) -> Result<(), Error> {
    let bare = matches!(body, Body::Command(_));
    body.commands().iter().try_for_each(|command| {
        let (problem, remedy) = match command.spec().scope {
            Scope::Shared => return Ok(()),
            Scope::Lease(_) if exclusive && bare => return Ok(()),
            Scope::Lease(remedy) => ("it would change a connection that others use", remedy),
            Scope::Nowhere(remedy) => {
                ("it would take the connection out of the client's hands", remedy)
            }
        };
        Err(Error::invalid(format!("{problem}; {remedy}")).during(command.name()))
    })
}

fn copies(
    command: &Command,
    merge: Merge,
    routes: impl Iterator<Item = Route>,
) -> Result<Plan, Error> {
    let parts: Vec<_> =
        routes.map(|route| Part { command: command.clone(), route, keys: Vec::new() }).collect();
    if parts.is_empty() {
        return Err(Error::new(
            ErrorKind::Connect,
            "no node has told the client which nodes there are",
        ));
    }
    Ok(Plan::Parts(merge, parts))
}

/// Plans each `WAIT` of a finished call again, on the `nodes` that its writes ended up on.
///
/// Returns how many requests that leaves to be sent.
pub(super) fn wait_again(call: &mut Call, nodes: &[Address]) -> usize {
    let Some(extra) = &mut call.extra else { return 0 };
    let mut requests = mem::take(&mut call.requests);
    let mut shift = 0;
    for group in &mut extra.groups {
        let start = group.parts.start.wrapping_add_signed(shift);
        let old = start..start + group.parts.len();
        group.parts = old.clone();
        if group.is_wait() {
            let parts = nodes.iter().map(|node| {
                let mut part =
                    Request::new(Body::Command(group.command.clone()), Route::Node(node.clone()));
                if extra.reconnected {
                    let reason = "the connection that wrote is gone, so nothing can vouch for it";
                    part.refuse(Error::new(ErrorKind::ConnectionLost, reason).at(node));
                }
                part
            });
            shift += nodes.len() as isize - old.len() as isize;
            group.parts.end = start + nodes.len();
            requests.splice(old, parts);
        }
    }
    (extra.lanes, extra.reconnected) = (None, false);
    call.requests = requests;
    call.requests.iter().filter(|request| matches!(request.state, State::Parked)).count()
}
