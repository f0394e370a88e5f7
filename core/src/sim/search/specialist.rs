//! Clients that do one thing only. No refused write shows them that the primary has changed, and
//! each must come back to it all the same.

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;

use super::caller::{Caller, TIMEOUT, key};
use super::check::Verdict;
use super::fan_out;
use super::history::{Kind, Op, Token};
use super::plan::{Job, SHORT_REFRESH};
use super::recovery::{Deadline, RESUBSCRIBE, RETRY, allowance};
use crate::handle::BoxFuture;
use crate::sim::Sim;
use crate::sim::chaos::{millis, pick};
use crate::sim::model::{HostId, Message, Mode, NodeId, Process, Request, World};
use crate::{Value, cmd};

/// How soon a worker must take a job, if no connection can have gone silent.
const NEXT_JOB: Duration = Duration::from_secs(3);
/// The longest that keepalive may take.
const KEEPALIVE: Duration = Duration::from_secs(120);
/// The default of `refresh_interval`.
const REFRESH: Duration = Duration::from_secs(60);
/// Longer than any run, to stand for no timeout.
const ENDLESS: Duration = Duration::from_secs(3600);

/// Sets `caller` to `job` for `span`. Returns the check to make once the deployment has settled.
pub(super) async fn start(caller: Caller, job: Job, span: Duration) -> Verdict<BoxFuture<Verdict>> {
    let end = caller.sim.elapsed() + span;
    Ok(match job {
        Job::Read => repeat(caller, end, |caller| caller.read(key(&caller.tags[0], "x"))),
        Job::Publish { sharded } => {
            let name = if sharded { "SPUBLISH" } else { "PUBLISH" };
            repeat(caller, end, move |caller| caller.write(name, key(&caller.tags[0], "alerts")))
        }
        Job::Subscribe { sharded } => subscribe(caller, sharded).await?,
        Job::Pop => pop(caller),
        Job::ReadStream => read_stream(caller, end),
        Job::FanOut { flushes } => fan_out::start(caller, end, flushes),
    })
}

/// Makes one kind of call again and again. It must come to run on the true primary.
fn repeat(
    mut caller: Caller,
    end: Duration,
    next: impl Fn(&mut Caller) -> Op + Copy + Send + 'static,
) -> BoxFuture<Verdict> {
    let mut busy = caller.fork();
    let work = caller.sim.spawn(async move {
        while busy.sim.elapsed() < end {
            let op = next(&mut busy);
            busy.perform(Kind::Single, op).await;
            busy.sim.sleep(millis(&mut busy.rng, 0..600)).await;
        }
    });
    Box::pin(async move {
        let deadline = Deadline::new(&caller, SHORT_REFRESH + allowance(&caller.sim));
        loop {
            let op = next(&mut caller);
            let (token, name) = (op.token, op.command.name().to_owned());
            let succeeded = caller.attempt(op).await.is_some();
            if succeeded && caller.sim.with(|world| reached_primary(world, token)) {
                break;
            }
            deadline
                .check(&format!("a client that only sends {name} has not found the primary"))?;
            caller.sim.sleep(RETRY).await;
        }
        work.await;
        Ok(())
    })
}

fn reached_primary(World { env, fleet, .. }: &World, token: Option<Token>) -> bool {
    let mut requests = env.log.requests.iter().rev();
    let Some(last) = requests.find(|it| Token::all_in(it).any(|found| Some(found) == token)) else {
        return false;
    };
    let (node, layout) = (env.log.link(last.link).node, &fleet.layout);
    // Any member of a cluster passes a message on.
    let relays = layout.mode == Mode::Cluster
        && last.args[0].ends_with(b"PUBLISH")
        && layout.nodes().any(|member| member == node)
        && fleet.server(node).is_in_touch();
    relays || node == fleet.owner(&last.args[1])
}

/// It must come to hear what is published on the true primary.
async fn subscribe(caller: Caller, sharded: bool) -> Verdict<BoxFuture<Verdict>> {
    let listener = caller.fork().listen(sharded).await?;
    Ok(Box::pin(async move {
        let sim = &caller.sim;
        // A node that is cut off from its peers answers pings as if all were well.
        let is_cut_off =
            |world: &World, node| world.is_partitioned(node) && world.net.is_clear(node);
        let extra = if any_node(sim, is_cut_off) { REFRESH } else { Duration::ZERO };
        let (deadline, heard) = (Deadline::new(&caller, RESUBSCRIBE + extra), listener.messages());
        while listener.messages() == heard {
            deadline.check("a client that only subscribes hears nothing")?;
            let payload = format!("#{}", caller.token().0).into();
            let message = Message { sharded, channel: caller.channel(), payload };
            sim.with(|World { env, net, fleet, .. }| {
                fleet.server(fleet.owner(&message.channel)).publish(env, net, message)
            });
            sim.sleep(RETRY).await;
        }
        Ok(())
    }))
}

/// Waits on a list of its own. It must take a job that is pushed on the true primary.
fn pop(caller: Caller) -> BoxFuture<Verdict> {
    let name = format!("queue{}", caller.token().0);
    let (list, worker) = (key(&caller.tags[0], &name), caller.fork());
    let mut work = caller.sim.spawn(async move {
        let next = || worker.pop(&worker.tags[0], &name, Duration::ZERO);
        while worker
            .perform(Kind::Blocking(ENDLESS), next())
            .await
            .as_ref()
            .is_none_or(Value::is_null)
        {
            worker.sim.sleep(RETRY).await;
        }
    });
    Box::pin(async move {
        let sim = &caller.sim;
        // A blocked connection owes no reply, so only a ping on another can show its path to be dead.
        let is_silent = |world: &World, node| {
            world.is_partitioned(node) || world.fleet.server(node).process == Process::Frozen
        };
        let in_doubt = any_node(sim, is_silent)
            || sim.with(|world| {
                world.net.has_severed_socket() || world.net.is_backing_off(world.env.clock.now())
            });
        let limit = match sim.with(|world| needs_keepalive(world, caller.profile.host)) {
            true => KEEPALIVE,
            false if in_doubt => RESUBSCRIBE,
            // Pops that wait in vain for replicas keep their connections, and may fill the pool.
            false if caller.profile.wait_replicas > 0 => NEXT_JOB + TIMEOUT,
            false => NEXT_JOB,
        };
        let deadline = Deadline::new(&caller, limit);
        loop {
            // More than one, since a connection that is dead may take the first.
            sim.with(|World { env, net, fleet, .. }| {
                fleet.server_mut(fleet.owner(&list)).push(env, net, list.clone(), "job".into());
            });
            if sim.timeout(RETRY, &mut work).await.is_some() {
                return Ok(());
            }
            deadline.check("a blocked worker has taken no job")?;
        }
    })
}

/// Whether a client has a pop on a dead connection, while the other one that it last used to that
/// node is alive. Only keepalive can then tell it so.
fn needs_keepalive(World { env, net, .. }: &World, host: HostId) -> bool {
    let severed = BTreeSet::from_iter(net.severed_sockets());
    let own = || env.log.requests.iter().filter(|it| env.log.link(it.link).host == host);
    let pooled =
        BTreeSet::from_iter(own().filter(|it| it.is("BLPOP") || it.is("WATCH")).map(|it| it.link));
    let is_shared_dead = |node| {
        let is_shared =
            |it: &&Request| !pooled.contains(&it.link) && env.log.link(it.link).node == node;
        own()
            .filter(|it| it.read.is_some())
            .rfind(is_shared)
            .is_some_and(|it| severed.contains(&it.link))
    };
    pooled.intersection(&severed).any(|&link| !is_shared_dead(env.log.link(link).node))
}

/// Waits for new entries while another caller adds them. The checker judges what it was given.
fn read_stream(mut reader: Caller, end: Duration) -> BoxFuture<Verdict> {
    let (sim, mut writer) = (reader.sim.clone(), reader.fork());
    let stream = key(&reader.tags[0], "events");
    let op = move |command, token, writes, stream: &Bytes| Op {
        command,
        key: stream.clone(),
        token: Some(token),
        writes,
        result: None,
    };
    let added_to = stream.clone();
    let adds = sim.spawn(async move {
        while writer.sim.elapsed() < end {
            let token = writer.token();
            let command = cmd("XADD").arg(&added_to).args(["*", "token", &format!("#{}", token.0)]);
            writer.perform(Kind::Single, op(command, token, true, &added_to)).await;
            writer.sim.sleep(millis(&mut writer.rng, 0..900)).await;
        }
    });
    let reads = sim.spawn(async move {
        while reader.sim.elapsed() < end {
            let (token, block) = (reader.token(), pick(&mut reader.rng, &[500, 2000]));
            let command = cmd("XREAD").arg("COUNT").arg(Token::RANGE_BASE + token.0);
            let command = command.arg("BLOCK").arg(block).arg("STREAMS").arg(&stream).arg("$");
            let kind = Kind::Blocking(Duration::from_millis(block));
            reader.perform(kind, op(command, token, false, &stream)).await;
            reader.sim.sleep(millis(&mut reader.rng, 1..20)).await;
        }
    });
    Box::pin(async move {
        adds.await;
        reads.await;
        Ok(())
    })
}

/// Nodes that have been removed count too, since a client may still be connected to one.
fn any_node(sim: &Sim, test: impl Fn(&World, NodeId) -> bool) -> bool {
    sim.with(|world| world.fleet.all().any(|node| test(world, node)))
}
