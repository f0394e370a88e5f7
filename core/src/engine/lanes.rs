//! Keeping a call's commands on one key in order while some of them are sent again.
//!
//! A lane is the requests of one call that are in one place, and so may share keys. A request that
//! must be sent again is held until nothing in its lane is on its way, because only then is it
//! known whether a later command has overtaken it. Lanes do not wait for one another.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use super::call::{Request, Route, State};
use crate::command::Body;
use crate::redirect::Target;
use crate::topology::{Place, Topology};
use crate::{Address, Instant, Outcome};

#[derive(Debug)]
pub(super) struct Lanes {
    /// The requests of each lane, in order.
    lanes: Vec<Vec<u32>>,
    /// The lane of each request.
    lane_of: Vec<u32>,
    /// For each lane that holds requests, the first of them.
    first_held: BTreeMap<u32, u32>,
    /// The lanes in which something has happened since they were last looked at.
    stirred: BTreeSet<u32>,
    /// The lanes that wait only for time to pass.
    resting: BTreeSet<u32>,
}

/// What may happen now.
#[derive(Debug, Default)]
pub(super) struct Release {
    pub(super) resend: Vec<(u32, Target)>,
    /// Requests that could now only run out of order.
    pub(super) overtaken: Vec<u32>,
    /// When to [wake](Lanes::wake) the lanes, for requests that are backing off.
    pub(super) wake_at: Option<Instant>,
}

impl Lanes {
    pub(super) fn new(requests: &[Request], topology: Option<&Topology>) -> Self {
        let (mut lanes, mut numbers) =
            (Vec::<Vec<u32>>::new(), BTreeMap::<Option<Place>, u32>::new());
        let assign = |(index, request): (u32, &Request)| {
            let place = match (&request.route, topology) {
                (Route::At(place), Some(Topology::Cluster(_) | Topology::Ring(..))) => Some(*place),
                _ => None,
            };
            let lane = *numbers.entry(place).or_insert_with(|| {
                lanes.push(Vec::new());
                lanes.len() as u32 - 1
            });
            lanes[lane as usize].push(index);
            lane
        };
        let lane_of = (0..).zip(requests).map(assign).collect();
        let (first_held, stirred, resting) = Default::default();
        Self { lanes, lane_of, first_held, stirred, resting }
    }

    pub(super) fn handle_held(&mut self, index: u32) {
        let first = self.first_held.entry(self.lane_of[index as usize]).or_insert(index);
        *first = index.min(*first);
    }

    /// Notes that a request is no longer on its way. Returns whether that newly calls for a
    /// [`release`](Self::release).
    pub(super) fn stir(&mut self, index: u32) -> bool {
        let (lane, was_calm) = (self.lane_of[index as usize], self.stirred.is_empty());
        self.first_held.contains_key(&lane) && self.stirred.insert(lane) && was_calm
    }

    pub(super) fn wake(&mut self) {
        self.stirred.append(&mut self.resting);
    }

    /// Whether writing this request would overtake a held one.
    pub(super) fn is_behind_a_hold(&self, index: u32) -> bool {
        self.first_held.get(&self.lane_of[index as usize]).is_some_and(|&first| first < index)
    }

    pub(super) fn release(
        &mut self,
        requests: &[Request],
        topology: Option<&Topology>,
        now: Instant,
    ) -> Release {
        let mut release = Release::default();
        for lane in core::mem::take(&mut self.stirred) {
            let members =
                || self.lanes[lane as usize].iter().map(|&at| (at, &requests[at as usize]));
            if members()
                .rev()
                .any(|(_, it)| matches!(it.state, State::Queued(..) | State::Sent(..)))
            {
                continue;
            }
            let overtaken = overtaken(members());
            let mut held = members()
                .filter(|(index, _)| !overtaken.contains(index))
                .filter_map(|(index, request)| match &request.state {
                    State::Held(to, until) => {
                        Some((index, to, *until, node(request, to, topology)))
                    }
                    _ => None,
                })
                .peekable();

            // Order holds only down one connection, so the rest wait for these to be answered.
            let destination = held.peek().map(|&(.., node)| node);
            let turn: Vec<_> =
                core::iter::from_fn(|| held.next_if(|&(.., node)| Some(node) == destination))
                    .collect();
            let first_held = match turn.iter().map(|&(_, _, until, _)| until).max() {
                Some(until) if until > now => {
                    release.wake_at = Some(release.wake_at.map_or(until, |at| at.min(until)));
                    self.resting.insert(lane);
                    Some(turn[0].0)
                }
                _ => {
                    release.resend.extend(turn.iter().map(|&(index, to, ..)| (index, to.clone())));
                    held.next().map(|(index, ..)| index)
                }
            };
            match first_held {
                Some(index) => self.first_held.insert(lane, index),
                None => self.first_held.remove(&lane),
            };
            release.overtaken.extend(&overtaken);
        }
        release
    }
}

fn node<'a>(
    request: &Request,
    to: &'a Target,
    topology: Option<&'a Topology>,
) -> Option<&'a Address> {
    match (to, &request.route) {
        (Target::Node(address) | Target::Asking(address), _) => Some(address),
        (Target::Owner, Route::At(place)) => topology?.primary_at(*place),
        (Target::Owner, _) => topology?.primary_at(Place::Shard(0)),
    }
}

/// The held requests that clash with a later one which ran, or an earlier one which yet may.
fn overtaken<'a>(
    lane: impl DoubleEndedIterator<Item = (u32, &'a Request)> + Clone,
) -> BTreeSet<u32> {
    let mut found = BTreeSet::new();
    let mut search = |order: &mut dyn Iterator<Item = (u32, &'a Request)>,
                      counts: fn(Outcome) -> bool| {
        let mut touched = Touched::default();
        for (index, request) in order {
            match &request.state {
                State::Held(..) if touched.clashes_with(&request.body) => drop(found.insert(index)),
                State::Done(result, _)
                    if counts(
                        result.as_ref().map_or_else(|e| e.outcome(), |_| Outcome::Executed),
                    ) =>
                {
                    touched.add(&request.body);
                }
                _ => {}
            }
        }
    };
    search(&mut lane.clone().rev(), |outcome| outcome != Outcome::NotExecuted);
    search(&mut lane.clone(), |outcome| outcome == Outcome::Unknown);
    found
}

/// The keys that some requests used, and whether each was written.
#[derive(Default)]
struct Touched<'a> {
    keys: BTreeMap<&'a [u8], bool>,
    /// A write that names no key may have changed any.
    everything: bool,
}

impl<'a> Touched<'a> {
    fn add(&mut self, body: &'a Body) {
        let (writes, mut keyless) = (body.changes_data(), true);
        for command in body.commands() {
            command.for_each_routing_key(|key| {
                *self.keys.entry(key).or_default() |= writes;
                keyless = false;
            });
        }
        self.everything |= writes && keyless;
    }

    fn clashes_with(&self, body: &Body) -> bool {
        let (writes, mut keyless, mut clash) = (body.changes_data(), true, false);
        for command in body.commands() {
            command.for_each_routing_key(|key| {
                clash |=
                    self.everything || self.keys.get(key).is_some_and(|&wrote| wrote || writes);
                keyless = false;
            });
        }
        clash || (writes && keyless && (self.everything || !self.keys.is_empty()))
    }
}
