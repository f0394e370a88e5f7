//! The requests of one call, packed or as a list.

use alloc::borrow::Cow;
use alloc::{boxed::Box, vec::Vec};
use core::mem;

use super::packed::Packed;
use super::state::{Request, Route, State};
use crate::command::{Body, Convert};
use crate::engine::ids::{LinkId, NodeId};
use crate::resp::{Peeked, Reply};
use crate::slot::Slot;
use crate::topology::Place;
use crate::{Address, Command, Error, Value};

/// Methods that take an index work on either form, and leave it as it is. Only
/// [`unpack`](Self::unpack) gives `Request`s to change.
#[derive(Debug)]
pub(in crate::engine) struct Requests {
    form: Form,
    read_only: bool,
    /// Each is a known command on one slot at most, which neither blocks nor fans out.
    plain: bool,
}

#[derive(Debug)]
enum Form {
    Listed(Vec<Request>),
    Packed(Box<Packed>),
}

/// What to write for a request.
pub(in crate::engine) enum WireForm<'a> {
    /// A packed command.
    Encoded(&'a [u8]),
    Body(&'a Body),
}

impl WireForm<'_> {
    #[inline]
    pub(in crate::engine) fn size(&self) -> usize {
        match self {
            Self::Encoded(command) => command.len(),
            Self::Body(body) => body.size(),
        }
    }
}

/// Building.
impl Requests {
    /// An empty list that uses the allocation of `list`.
    #[inline]
    pub(super) fn listed(list: Vec<Request>) -> Self {
        Self { form: Form::Listed(list), read_only: true, plain: true }
    }

    /// One ordinary command, in the empty `list`.
    #[inline]
    pub(super) fn lone(
        mut list: Vec<Request>,
        command: Command,
        place: Place,
        state: State,
    ) -> Self {
        let read_only = command.spec().is_read();
        list.push(Request::new(Body::Command(command), Route::At(place)));
        list[0].set_state(state);
        Self { form: Form::Listed(list), read_only, plain: true }
    }

    /// An empty pipeline, which stays packed for as long as its commands allow.
    pub(super) fn packed(capacity: usize) -> Self {
        let form = Form::Packed(Box::new(Packed::with_capacity(capacity)));
        Self { form, read_only: true, plain: true }
    }

    pub(super) fn transaction(commands: Vec<Command>) -> Self {
        let mut requests = Self { read_only: false, ..Self::listed(Vec::with_capacity(1)) };
        requests.push_body(Body::Transaction(commands.into()));
        requests
    }

    #[inline(always)]
    pub(super) fn push(&mut self, command: Command) {
        if let Form::Packed(packed) = &mut self.form
            && packed.try_push(&command)
        {
            self.read_only &= command.spec().is_read();
        } else {
            self.push_listed(command);
        }
    }

    /// Fast path of [`push_body`](Self::push_body): an ordinary command needs no checks.
    #[inline]
    pub(super) fn push_listed(&mut self, command: Command) {
        let Some(slot) = command.ordinary_slot() else {
            return self.push_body(Body::Command(command));
        };
        self.read_only &= command.spec().is_read();
        self.unpack().push(Request::new(Body::Command(command), Route::At(Place::Slot(slot))));
    }

    fn push_body(&mut self, body: Body) {
        let (mut slot, mut problem) = (None, None);
        for command in body.commands() {
            self.read_only &= command.spec().is_read();
            self.plain &= command.known_spec().is_some_and(|spec| spec.is_plain());
            command.for_each_routing_key(|key| match slot {
                None => slot = Some(Slot::of(key)),
                Some(first) => self.plain = self.plain && Slot::of(key) == first,
            });
            if let Err(error) = command.validate() {
                problem.get_or_insert(error.during(command.name()));
            }
        }
        let route = slot.map_or(Route::Any, |slot| Route::At(Place::Slot(slot)));
        self.unpack().push(match problem {
            Some(error) => Request::rejected(body, error),
            None => Request::new(body, route),
        });
    }

    /// Swaps a lone command for the parts that it was split into.
    pub(super) fn replace_with(&mut self, parts: Packed) {
        self.form = Form::Packed(Box::new(parts));
    }

    /// Has every request planned, as one that is not plain is.
    pub(super) fn require_planning(&mut self) {
        self.unpack();
        self.plain = false;
    }

    /// Addresses every request to `node`.
    pub(super) fn pin_to(&mut self, node: &Address) {
        self.require_planning();
        let list = self.unpack();
        let pin = |request: Request| request.with_route(Route::Node(node.clone()));
        *list = mem::take(list).into_iter().map(pin).collect();
    }

    /// Turns a packed pipeline into a list, for good. That parses each of its commands again.
    #[inline]
    pub(in crate::engine) fn unpack(&mut self) -> &mut Vec<Request> {
        if let Form::Packed(packed) = &mut self.form {
            self.form = Form::Listed(packed.unpack());
        }
        match &mut self.form {
            Form::Listed(list) => list,
            Form::Packed(_) => unreachable!("it was just unpacked"),
        }
    }

    #[inline]
    pub(super) fn into_list(mut self) -> Vec<Request> {
        mem::take(self.unpack())
    }
}

/// Looking.
impl Requests {
    #[inline]
    pub(in crate::engine) fn len(&self) -> usize {
        match &self.form {
            Form::Listed(list) => list.len(),
            Form::Packed(packed) => packed.len(),
        }
    }

    #[inline]
    pub(in crate::engine) fn is_read_only(&self) -> bool {
        self.read_only
    }

    #[inline]
    pub(in crate::engine) fn is_plain(&self) -> bool {
        self.plain
    }

    /// `None` while they are packed.
    #[inline]
    pub(in crate::engine) fn as_list(&self) -> Option<&[Request]> {
        match &self.form {
            Form::Listed(list) => Some(list),
            Form::Packed(_) => None,
        }
    }

    /// Every command. Those of a packed pipeline are parsed one at a time.
    pub(in crate::engine) fn commands(&self) -> impl Iterator<Item = Cow<'_, Command>> {
        let (list, packed) = match &self.form {
            Form::Listed(list) => (&list[..], None),
            Form::Packed(packed) => (&[][..], Some(packed)),
        };
        let listed = list.iter().flat_map(|request| request.body().commands()).map(Cow::Borrowed);
        listed.chain(packed.into_iter().flat_map(|packed| packed.commands().map(Cow::Owned)))
    }

    /// How many bytes the commands take on the wire.
    #[inline]
    pub(in crate::engine) fn size(&self) -> usize {
        match &self.form {
            Form::Listed(list) => list.iter().map(|request| request.body().size()).sum(),
            Form::Packed(packed) => packed.size(),
        }
    }

    /// How many have no result, in a call that has not started.
    #[inline]
    pub(in crate::engine) fn count_unfinished(&self) -> usize {
        match &self.form {
            Form::Listed(list) => list.iter().filter(|request| !request.is_done()).count(),
            Form::Packed(packed) => packed.len(),
        }
    }

    /// The node that answered all of them, if one did.
    pub(in crate::engine) fn answered_by(&self) -> Option<NodeId> {
        match &self.form {
            Form::Listed(list) => {
                let first @ State::Done(by) = list.first()?.state() else { return None };
                by.filter(|_| list.iter().all(|request| request.state() == first))
            }
            Form::Packed(packed) => packed.answered_by(),
        }
    }

    /// `None` if there is no such request, as after a `WAIT` was planned again.
    #[inline]
    pub(in crate::engine) fn state(&self, index: u32) -> Option<State> {
        match &self.form {
            Form::Listed(list) => list.get(index as usize).map(Request::state),
            Form::Packed(packed) => Some(packed.state(index as usize)),
        }
    }

    /// Where the request's keys are and its size, if that is what routes it and it has no result.
    #[inline]
    pub(in crate::engine) fn place_and_size(&self, index: u32) -> Option<(Place, usize)> {
        match &self.form {
            Form::Listed(list) => {
                let request = &list[index as usize];
                let Route::At(place) = request.route() else { return None };
                (!request.is_done()).then(|| (*place, request.body().size()))
            }
            Form::Packed(packed) => Some(packed.place_and_size(index as usize)),
        }
    }

    /// Whether the request is for one named node.
    pub(in crate::engine) fn is_addressed(&self, index: u32) -> bool {
        self.as_list().is_some_and(|list| matches!(list[index as usize].route(), Route::Node(_)))
    }

    pub(in crate::engine) fn size_of(&self, index: u32) -> usize {
        self.wire_form(index).size()
    }

    /// Whether the request has been written, and still wants its reply.
    #[inline]
    pub(in crate::engine) fn is_sent(&self, index: u32) -> bool {
        match &self.form {
            Form::Listed(list) => {
                list.get(index as usize).is_some_and(|it| matches!(it.state(), State::Sent(..)))
            }
            Form::Packed(packed) => packed.is_sent(index as usize),
        }
    }

    /// The request's bytes, if it is packed and waits in `link`'s queue.
    #[inline]
    pub(in crate::engine) fn packed_for(&self, index: u32, link: LinkId) -> Option<&[u8]> {
        let Form::Packed(packed) = &self.form else { return None };
        packed.queued_on(index as usize, link)
    }

    #[inline]
    pub(in crate::engine) fn wire_form(&self, index: u32) -> WireForm<'_> {
        match &self.form {
            Form::Listed(list) => WireForm::Body(list[index as usize].body()),
            Form::Packed(packed) => WireForm::Encoded(packed.encoded(index as usize)),
        }
    }
}

/// For `dispatch::Call`, which owns the requests of a call that is under way.
impl Requests {
    /// Moves a request to a state other than `Done`.
    #[inline]
    pub(in crate::engine) fn set_state(&mut self, index: u32, state: State) {
        match &mut self.form {
            Form::Listed(list) => list[index as usize].set_state(state),
            Form::Packed(packed) => packed.set_state(index as usize, state),
        }
    }

    #[inline]
    pub(in crate::engine) fn succeed(&mut self, index: u32, reply: Value, by: NodeId) {
        match &mut self.form {
            Form::Listed(list) => list[index as usize].finish(Ok(reply), Some(by)),
            Form::Packed(packed) => packed.succeed(index as usize, Reply::Value(reply), by),
        }
    }

    /// Fast path of [`succeed`](Self::succeed), for a reply that still lies in the input.
    #[inline]
    pub(in crate::engine) fn succeed_common(&mut self, index: u32, reply: Peeked<'_>, by: NodeId) {
        match &mut self.form {
            Form::Listed(list) => list[index as usize].succeed(reply.to_reply(), Some(by)),
            Form::Packed(packed) => packed.succeed_common(index as usize, reply, by),
        }
    }
}

/// Reading the results of a finished call. If it is still packed, every command succeeded.
impl Requests {
    /// A reply is taken, and leaves null behind.
    #[inline]
    pub(super) fn read<T>(&mut self, index: usize, convert: Convert<T>) -> Result<T, Error> {
        match &mut self.form {
            Form::Listed(list) => list[index].read(convert),
            Form::Packed(packed) => packed
                .take(index, convert)
                .map_err(|error| error.in_reading(packed.command(index).name())),
        }
    }

    pub(super) fn as_packed_mut(&mut self) -> Option<&mut Packed> {
        if let Form::Packed(packed) = &mut self.form { Some(packed) } else { None }
    }

    /// A copy of a result.
    pub(super) fn peek(&self, index: usize) -> Option<Result<Value, Error>> {
        match &self.form {
            Form::Listed(list) => list[index].peek(),
            Form::Packed(packed) => Some(Ok(packed.peek(index))),
        }
    }

    pub(super) fn errors(&self) -> impl Iterator<Item = &Error> {
        self.as_list().unwrap_or_default().iter().filter_map(Request::error)
    }
}

impl FromIterator<Command> for Requests {
    fn from_iter<I: IntoIterator<Item = Command>>(commands: I) -> Self {
        let commands = commands.into_iter();
        let mut requests = Self::listed(Vec::with_capacity(commands.size_hint().0));
        commands.for_each(|command| requests.push_listed(command));
        requests
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cmd;

    #[test]
    fn an_ordinary_command_is_routed_as_the_general_checks_would_route_it() {
        for command in [cmd("GET").arg("a"), cmd("set").arg("{a}b").arg(1), cmd("MGET").arg("a")] {
            let (mut fast, mut general) = (Requests::packed(1), Requests::listed(Vec::new()));
            fast.push(command.clone());
            general.push_body(Body::Command(command));
            let facts = |it: &Requests| (it.place_and_size(0), it.read_only, it.plain);
            assert_eq!(facts(&fast), facts(&general));
        }
    }
}
