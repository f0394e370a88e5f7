use super::*;
use crate::cmd;
use crate::engine::request::list::Requests;
use crate::slot::Slot;
use crate::topology::{Ring, SlotMap, SlotTable};
use crate::{Value, resp::Decoder};

fn node(port: u16) -> Address {
    Address::new("db", port)
}

/// Two primaries with half of the slots each. The first has a replica on port 3.
fn cluster() -> Topology {
    let reply = "*2\r\n*4\r\n:0\r\n:8191\r\n*2\r\n+db\r\n:1\r\n*2\r\n+db\r\n:3\r\n\
                 *3\r\n:8192\r\n:16383\r\n*2\r\n+db\r\n:2\r\n";
    let reply: Value = Decoder::default().decode(&mut reply.into()).unwrap().unwrap();
    let mut table = SlotTable::new();
    table.handle_map(&SlotMap::from_slots(&reply, &node(1)).unwrap(), |_| false);
    Topology::Cluster(table)
}

fn plan_via<const N: usize>(topology: &Topology, via: Via, commands: [Command; N]) -> Planned {
    let requests = Requests::from_iter(commands).into_list();
    Planner::new(topology, None, None, &Config::new([]), 0).plan(requests, via)
}

fn plan<const N: usize>(topology: &Topology, commands: [Command; N]) -> Planned {
    plan_via(topology, Via::Shared, commands)
}

fn routes(planned: &Planned) -> Vec<Route> {
    planned.requests.iter().map(|request| request.route().clone()).collect()
}

fn slot(number: u16) -> Route {
    Route::At(Place::Slot(Slot::new(number).unwrap()))
}

fn slot_of(key: &str) -> Route {
    slot(Slot::of(key).get())
}

fn rejection(planned: &Planned) -> Option<ErrorKind> {
    planned.requests.iter().find_map(Request::error).map(Error::kind)
}

#[test]
fn a_multi_key_command_is_split_by_slot_and_its_replies_come_back_in_key_order() {
    let planned = plan(&cluster(), [cmd("MGET").args(["{a}1", "b", "{a}2"])]);
    assert_eq!(routes(&planned), [slot_of("b"), slot_of("a")]);
    let list = |numbers: &[i64]| Value::Array(numbers.iter().copied().map(Value::Int).collect());
    let merged = planned.groups[0].merge(vec![Ok(list(&[2])), Ok(list(&[1, 3]))], &|_, _| false);
    assert_eq!(merged.unwrap(), list(&[1, 2, 3]));
    assert!(!planned.primaries_only);
}

#[test]
fn a_single_server_gets_every_command_whole() {
    let single = Topology::Single(Shard::new(node(1), vec![]));
    let planned = plan(&single, [cmd("MGET").args(["a", "b"]), cmd("FLUSHALL")]);
    assert_eq!((planned.requests.len(), planned.groups.len()), (2, 0));
}

#[test]
fn keys_that_must_stay_together_are_refused_across_slots() {
    let rename = |to| rejection(&plan(&cluster(), [cmd("RENAME").arg("a").arg(to)]));
    assert_eq!((rename("b"), rename("{a}b")), (Some(ErrorKind::CrossSlot), None));
}

#[test]
fn a_fan_out_goes_to_each_primary_and_to_replicas_only_if_it_concerns_them() {
    let dbsize = plan(&cluster(), [cmd("DBSIZE")]);
    assert_eq!((routes(&dbsize), dbsize.primaries_only), (vec![slot(0), slot(8192)], true));
    let load = plan(&cluster(), [cmd("SCRIPT").args(["LOAD", "return 1"])]);
    assert_eq!(routes(&load), [slot(0), slot(8192), Route::Node(node(3))]);
}

#[test]
fn a_blocking_command_takes_its_call_off_the_shared_connection() {
    assert_eq!(plan(&cluster(), [cmd("BLPOP").arg("a").arg(0)]).via, Via::Pool);
    assert_eq!(plan(&cluster(), [cmd("XREAD").args(["STREAMS", "a", "0"])]).via, Via::Shared);
}

#[test]
fn wait_follows_the_writes_before_it() {
    let planned = plan(&cluster(), [cmd("INCR").arg("a"), cmd("WAIT").arg(1).arg(10)]);
    assert_eq!((routes(&planned), planned.via), (vec![slot_of("a"); 2], Via::Pool));
    let endless = plan(&cluster(), [cmd("WAIT").arg(1).arg(0)]);
    assert_eq!(rejection(&endless), Some(ErrorKind::InvalidCommand));
}

#[test]
fn a_command_that_changes_its_connection_needs_a_lease() {
    let watch = |via| rejection(&plan_via(&cluster(), via, [cmd("WATCH").arg("a")]));
    assert_eq!((watch(Via::Shared), watch(Via::NewLease)), (Some(ErrorKind::InvalidCommand), None));
}

#[test]
fn a_ring_refuses_a_command_whose_keys_are_unknown() {
    let ring = Topology::ring(&Ring::new([node(1), node(2)]).unwrap());
    let unknown = || cmd("NEW.SET").arg("a");
    assert_eq!(rejection(&plan(&ring, [unknown()])), Some(ErrorKind::InvalidCommand));
    assert_eq!(rejection(&plan(&ring, [unknown().route_by("a")])), None);
}
