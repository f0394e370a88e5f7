//! Fitting a call to the deployment: what is refused, what is split and what fans out.

#[cfg(test)]
mod tests;

use alloc::{format, vec::Vec};
use core::time::Duration;

use super::index::check_index;
use super::list::Requests;
use super::merge::Group;
use super::packed::Packed;
use super::split::Split;
use super::state::{Request, Route, Via};
use crate::command::Body;
use crate::command::spec::{Block, Merge, Scope, Spread};
use crate::engine::ids::LinkId;
use crate::resp::Text;
use crate::sorted::SortedMap;
use crate::topology::{Members, Place, Shard, Topology};
use crate::{Address, Command, Config, Error, ErrorKind};

pub(in crate::engine) struct Planner<'a> {
    topology: &'a Topology,
    /// The node of the lease that the call is on.
    leased: Option<&'a Address>,
    /// The nodes that a fan-out goes to, where the topology may not have them all.
    members: Option<&'a Members>,
    /// Whether this engine makes all of the client's writes.
    one_engine: bool,
    /// The links besides the shared ones that a lone `WAIT` has to cover, with their nodes.
    writers: &'a [(Address, LinkId)],
    /// Any random number.
    entropy: u32,
}

/// A call's requests, ready to be routed.
pub(in crate::engine) struct Planned {
    pub(in crate::engine) requests: Vec<Request>,
    pub(in crate::engine) groups: Vec<Group>,
    pub(in crate::engine) via: Via,
    /// Some requests are copies meant for primaries, and must not be given to their replicas.
    pub(in crate::engine) primaries_only: bool,
    /// Why none of it may be sent, if one request spoils the rest.
    pub(in crate::engine) failure: Option<Error>,
}

/// What becomes of one of the caller's requests.
enum Plan {
    Whole(Route),
    Parts {
        merge: Merge,
        parts: Vec<(Command, Route)>,
        /// For each of the command's keys, which part has it.
        part_of_keys: Vec<u32>,
    },
}

/// What a call's requests have written, as far as its `WAIT`s have had to look.
#[derive(Default)]
struct Written {
    seen: usize,
    any: bool,
    /// A route to each shard that was written to.
    shards: SortedMap<Option<usize>, Route>,
}

impl Written {
    fn catch_up(&mut self, earlier: &[Request], topology: &Topology) {
        for request in earlier[self.seen..].iter().filter(|it| !it.body().is_read()) {
            self.any = true;
            if let (&Route::At(place), false) = (request.route(), request.is_done()) {
                self.shards.entry(topology.shard_at(place)).or_insert(Route::At(place));
            }
        }
        self.seen = earlier.len();
    }
}

impl<'a> Planner<'a> {
    pub(in crate::engine) fn new(
        topology: &'a Topology,
        leased: Option<&'a Address>,
        members: Option<&'a Members>,
        config: &Config,
        entropy: u32,
    ) -> Self {
        Self { topology, leased, members, one_engine: config.engines == 1, writers: &[], entropy }
    }

    pub(in crate::engine) fn with_writers(self, writers: &'a [(Address, LinkId)]) -> Self {
        Self { writers, ..self }
    }

    pub(in crate::engine) fn plan(&self, requests: Vec<Request>, mut via: Via) -> Planned {
        let (mut planned, mut groups) = (Vec::with_capacity(requests.len()), Vec::new());
        let (mut primaries_only, mut written) = (false, Written::default());
        for request in requests {
            if request.is_done() {
                planned.push(request);
                continue;
            }
            let (mut body, route) = request.into_parts();
            match (self.plan_one(&mut body, route, &mut via, (&planned, &mut written)), body) {
                (Err(error), body) => planned.push(Request::rejected(body, error)),
                (Ok(Plan::Whole(route)), body) => planned.push(Request::new(body, route)),
                (Ok(Plan::Parts { merge, parts, part_of_keys }), Body::Command(command)) => {
                    primaries_only |=
                        !matches!(command.spec().spread, Spread::Split { .. } | Spread::EachKey);
                    let start = planned.len();
                    let request = |(part, route)| Request::new(Body::Command(part), route);
                    planned.extend(parts.into_iter().map(request));
                    groups.push(Group::new(command, merge, start..planned.len(), part_of_keys));
                }
                (Ok(Plan::Parts { .. }), Body::Transaction(_)) => unreachable!("it is never split"),
            }
        }
        let failure = refused_state_change(&planned);
        Planned { requests: planned, groups, via, primaries_only, failure }
    }

    /// Fast path of [`plan`](Self::plan), for a lone command that is split into small parts. It leaves
    /// those packed, as a pipeline's commands are. Otherwise it changes nothing.
    pub(in crate::engine) fn plan_packed(
        &self,
        requests: &mut Requests,
        via: Via,
    ) -> Option<Group> {
        let ([request], Via::Shared) = (requests.as_list()?, via) else { return None };
        let (Body::Command(command), Route::At(_)) = (request.body(), request.route()) else {
            return None;
        };
        let Spread::Split { step, merge } = command.spec().spread else { return None };
        if request.is_done() || !command.is_all_in_its_bytes() {
            return None;
        }
        let split = Split::new(command, step, self.topology).ok()??;
        let mut packed = Packed::with_capacity(split.key_count());
        for (part, place) in split.parts() {
            let Place::Slot(slot) = place else { return None };
            packed.try_push_at(&part, slot).then_some(())?;
        }
        let group = Group::new(command.clone(), merge, 0..packed.len(), split.part_of_keys());
        requests.replace_with(packed);
        Some(group)
    }

    fn plan_one(
        &self,
        body: &mut Body,
        route: Route,
        via: &mut Via,
        (earlier, written): (&[Request], &mut Written),
    ) -> Result<Plan, Error> {
        let exclusive = matches!(via, Via::Lease(_) | Via::NewLease);
        check_scope(body, exclusive)?;
        // The caller chose the node, so the request goes there whole.
        let whole = exclusive || matches!(route, Route::Node(_));
        if let (true, Body::Command(command)) = (whole, &mut *body) {
            command.inline_script();
        }
        let body = &*body;
        if let (Body::Command(command), false) = (body, exclusive) {
            match command.spec().block_time(command) {
                Some(time) if command.spec().block == Block::Replication => {
                    written.catch_up(earlier, self.topology);
                    return self.wait(command, time, &route, via, written);
                }
                Some(_) => *via = Via::Pool,
                None => {}
            }
        }
        if let (Route::Node(_), false) = (&route, exclusive) {
            return Ok(Plan::Whole(route));
        }
        if !matches!(route, Route::Node(_)) {
            body.commands().iter().try_for_each(|command| check_index(command, self.topology))?;
        }
        let concerns_replicas = |shard: &Shard| {
            let is_for_all =
                |command: &Command| matches!(command.spec().spread, Spread::AllNodes(_));
            let replicas = self.members.map_or(shard.replicas(), |it| &it.replicas);
            !replicas.is_empty() && matches!(body, Body::Command(it) if is_for_all(it))
        };
        if let Topology::Single(shard) = self.topology
            && (whole || !concerns_replicas(shard))
        {
            return Ok(Plan::Whole(route));
        }
        if let (Body::Command(command), false) = (body, whole)
            && let Some(plan) = self.spread(command)?
        {
            return Ok(plan);
        }
        let place = self.common_place(body, whole)?;
        Ok(Plan::Whole(match route {
            Route::Node(_) => route,
            _ => place.map_or(Route::Any, Route::At),
        }))
    }

    /// The parts of a command that concerns several nodes.
    fn spread(&self, command: &Command) -> Result<Option<Plan>, Error> {
        let (merge, with_replicas) = match command.spec().spread {
            _ if command.routing_key().is_some() => return Ok(None),
            Spread::One | Spread::Channel | Spread::Index | Spread::Named(_) => return Ok(None),
            Spread::EachKey => return Ok(self.split_each(command)),
            Spread::Split { step, merge } => return self.split(command, step, merge),
            Spread::Primaries(merge) => (merge, false),
            Spread::AllNodes(merge) => (merge, true),
        };
        let (mut primaries, replicas) = match self.members {
            Some(members) => (self.routes_to_primaries(members), members.replicas.clone()),
            None => {
                let places = self.topology.places()?.into_iter().map(Route::At);
                (places.collect(), Members::of(self.topology.shards().iter()).replicas)
            }
        };
        let replicas = replicas.into_iter().filter(|_| with_replicas).map(Route::Node);
        if merge == Merge::NonNull && !primaries.is_empty() {
            // The first to have an answer gives it, and that should not always be the same one.
            let first = self.entropy as usize % primaries.len();
            primaries.rotate_left(first);
        }
        Ok(Some(copies(command, merge, primaries.into_iter().chain(replicas))))
    }

    /// By a slot where the table has one for the node, since that follows a failover.
    fn routes_to_primaries(&self, members: &Members) -> Vec<Route> {
        let places = self.topology.places().unwrap_or_default().into_iter();
        let places = SortedMap::from_iter(places.map(|it| (self.topology.primary_at(it), it)));
        let named = |address: &Address| Route::Node(address.clone());
        let owners = members
            .owners
            .iter()
            .map(|it| places.get(&Some(it)).map_or(named(it), |&at| Route::At(at)));
        owners.chain(members.slotless.iter().map(named)).collect()
    }

    fn split(&self, command: &Command, step: usize, merge: Merge) -> Result<Option<Plan>, Error> {
        Ok(Split::new(command, step, self.topology)?.map(|split| {
            let parts = split.parts().map(|(part, place)| (part, Route::At(place))).collect();
            Plan::Parts { merge, parts, part_of_keys: split.part_of_keys() }
        }))
    }

    fn split_each(&self, command: &Command) -> Option<Plan> {
        let last = command.parts().last()?;
        let part = |key| {
            let mut one = command.sibling(command.name());
            [key, last].into_iter().for_each(|argument| one.push_part_of(command, argument));
            (one, Route::At(self.topology.place(key)))
        };
        let parts = Vec::from_iter(command.keys().map(part));
        let part_of_keys = (0..parts.len() as u32).collect();
        (parts.len() > 1).then_some(Plan::Parts { merge: Merge::ByKey, parts, part_of_keys })
    }

    /// `WAIT` covers only the writes of its own connection, so it goes wherever those went.
    fn wait(
        &self,
        command: &Command,
        time: Duration,
        route: &Route,
        via: &mut Via,
        written: &Written,
    ) -> Result<Plan, Error> {
        if !written.any && (time == Duration::MAX || !self.one_engine) {
            return Err(Error::invalid(
                "alone, it could hold up a shared connection for ever or miss the one that wrote; \
                 put it in a pipeline after its writes, or use `Client::lease`",
            ));
        }
        if written.any {
            *via = Via::Pool;
        }
        let mut routes = match route {
            Route::Node(_) | Route::Link(_) => Vec::from([route.clone()]),
            _ if !written.shards.is_empty() => written.shards.values().cloned().collect(),
            Route::At(_) => {
                let place = self.common_place(&Body::Command(command.clone()), true)?;
                Vec::from([place.map_or(Route::Any, Route::At)])
            }
            Route::Any => self.topology.places()?.into_iter().map(Route::At).collect(),
        };
        let leads_to = |route: &Route, node: &Address| match route {
            Route::At(place) => self.topology.primary_at(*place) == Some(node),
            route => route.node() == Some(node),
        };
        let others = self
            .writers
            .iter()
            .filter(|(node, _)| !written.any && routes.iter().any(|it| leads_to(it, node)));
        routes.extend(Vec::from_iter(others.map(|&(_, link)| Route::Link(link))));
        let is_copied =
            *route == Route::Any || route.node().is_none() && !written.shards.is_empty();
        Ok(match <[Route; 1]>::try_from(routes) {
            Ok([only]) if !is_copied => Plan::Whole(only),
            Ok(one) => copies(command, Merge::Min, one.into_iter()),
            Err(several) => copies(command, Merge::Min, several.into_iter()),
        })
    }

    /// The one place that all of `body`'s keys are in.
    fn common_place(&self, body: &Body, whole: bool) -> Result<Option<Place>, Error> {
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
                None if ring && !whole => Some("nothing says where its keys are; use `route_by`"),
                Some(Spread::Primaries(_) | Spread::AllNodes(_)) if !whole => {
                    Some("it concerns every node, and a transaction runs on one")
                }
                Some(Spread::Named(remedy)) if !whole && self.topology.shards().len() != 1 => {
                    let problem =
                        format!("it concerns one server, and there are several; {remedy}");
                    return Err(Error::invalid(problem).during(command.name()));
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

/// The error of a command that was to change its connection, as `SELECT` and `MULTI` do, and is not
/// sent. Without it the others would mean something else, so they must not be sent either.
fn refused_state_change(requests: &[Request]) -> Option<Error> {
    let changes_state =
        |it: &&Request| matches!(it.body(), Body::Command(it) if it.spec().scope != Scope::Shared);
    let error = requests.iter().filter(changes_state).find_map(Request::error)?;
    (requests.len() > 1).then(|| error.clone().context("none of the pipeline was sent"))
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

fn copies(command: &Command, merge: Merge, routes: impl Iterator<Item = Route>) -> Plan {
    let parts = routes.map(|route| (command.clone(), route)).collect();
    Plan::Parts { merge, parts, part_of_keys: Vec::new() }
}
