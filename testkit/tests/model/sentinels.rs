//! What sentinels say when they have missed a failover, or forgotten it.

use std::time::Duration;

use async_std::io::{ReadExt, WriteExt};
use bytes::BytesMut;
use slotwise_core::cmd;
use slotwise_core::handle::{Runtime, TcpOptions};
use slotwise_core::resp::Decoder;
use slotwise_core::sim::{Node, Partition, Sim};
use testkit::{Sentinel, Server, wait_until};

/// Whether a sentinel names the first primary, and whether its epoch has risen.
type Word = (bool, bool);

const STALE: Word = (true, false);
const CURRENT: Word = (false, true);

/// What a sentinel says: one that led the failover, one that was cut off from it, the first after it has
/// been set up afresh, and those two once they can hear again.
const STORY: [Word; 5] = [CURRENT, STALE, STALE, CURRENT, CURRENT];

#[test]
fn model_sentinels_that_are_cut_off_or_know_nothing_name_the_old_primary() {
    let sim = Sim::sentinel(1, 1);
    let ([first, replica], [leader, _, absent]) = (
        <[Node; 2]>::try_from(sim.nodes()).unwrap(),
        <[Node; 3]>::try_from(sim.sentinels()).unwrap(),
    );
    let word = async |sentinel: &Node| -> Word {
        let address = sentinel.address().to_string().parse().unwrap();
        let mut socket = sim.connect_tcp(address, TcpOptions::default()).await.unwrap();
        let (mut question, mut input, mut decoder) =
            (Vec::new(), BytesMut::new(), Decoder::default());
        cmd("SENTINEL").args(["MASTER", "mymaster"]).encode(&mut question);
        socket.write_all(&question).await.unwrap();
        loop {
            let mut buffer = [0; 1024];
            let length = socket.read(&mut buffer).await.unwrap();
            input.extend_from_slice(&buffer[..length]);
            if let Some(state) = decoder.decode(&mut input).unwrap() {
                let field = |name| state.get(name).unwrap().as_str().unwrap();
                let named = format!("{}:{}", field("ip"), field("port"));
                return (named == first.address().to_string(), field("config-epoch") != "0");
            }
        }
    };
    let story = sim.run(async {
        absent.partition(Partition::Peers);
        replica.promote();
        sim.settle().await;
        let mut story = vec![word(&leader).await, word(&absent).await];
        leader.restart_empty(Duration::from_secs(1));
        story.push(word(&leader).await);
        absent.heal();
        sim.settle().await;
        story.extend([word(&leader).await, word(&absent).await]);
        story
    });
    assert_eq!(story, STORY);
}

#[test]
fn real_sentinels_that_are_cut_off_or_know_nothing_name_the_old_primary() {
    let deployment = Sentinel::start(1);
    let (first, [leader, other, absent]) = (deployment.primary(), deployment.sentinels()) else {
        panic!("there are three sentinels");
    };
    let word = |sentinel: &Server| -> Word {
        let state = sentinel.run(format!("SENTINEL MASTER {}", Sentinel::SERVICE));
        let field = |name| state.field(name).unwrap().text();
        (field("port") == first.port().to_string(), field("config-epoch") != "0")
    };
    absent.kill();
    deployment.failover();
    let mut story = vec![word(leader)];

    // News comes from other sentinels, and through the servers.
    let messengers = || deployment.nodes().iter().chain([other]);
    messengers().chain([leader]).for_each(Server::freeze);
    absent.restart();
    story.push(word(absent));
    absent.freeze();
    leader.thaw();
    leader.run(format!("SENTINEL REMOVE {}", Sentinel::SERVICE));
    leader.run(format!("SENTINEL MONITOR {} 127.0.0.1 {} 2", Sentinel::SERVICE, first.port()));
    story.push(word(leader));

    messengers().chain([absent]).for_each(Server::thaw);
    wait_until("both have heard", || [leader, absent].map(word) == [CURRENT; 2]);
    story.extend([leader, absent].map(word));
    assert_eq!(story, STORY);
}
