//! Clients that do one thing only. No refused write shows them that the primary has changed, and
//! each must come back to it all the same.

use std::time::Duration;

use bytes::Bytes;

use super::caller::Caller;
use super::check::Verdict;
use super::history::{Kind, Op, Token};
use super::ops::key;
use super::plan::{Job, SHORT_REFRESH};
use super::recovery::{Deadline, RESUBSCRIBE, RETRY, allowance, any_node};
use super::{closing, crowd, fan_out, worker};
use crate::cmd;
use crate::handle::BoxFuture;
use crate::sim::chaos::{millis, pick};
use crate::sim::model::{Message, Mode, World};

/// The default of `refresh_interval`.
const REFRESH: Duration = Duration::from_secs(60);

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
        Job::Pop => worker::start(caller),
        Job::Idle => worker::start_idle(caller),
        Job::Close => closing::start(caller, end),
        Job::Crowd(size) => crowd::start(caller, size, end),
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
