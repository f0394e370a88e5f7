//! Questions about a cluster.

use alloc::{string::String, vec::Vec};
use core::ops::RangeInclusive;

use super::reply::record;
use crate::slot::Slot;
use crate::{Arg, Error, FromValue, ToArg, Value};

macro_rules! methods {
    () => {
        /// `CLUSTER INFO`: one node's report on the cluster, such as its `cluster_state`.
        fn cluster_info(self) -> Self::Output<Info> {
            self.dispatch(cmd("CLUSTER").arg("INFO"), Info::lines)
        }

        /// `CLUSTER SHARDS`: the shards, as one node sees them.
        fn cluster_shards(self) -> Self::Output<Vec<ClusterShard>> {
            send(self, cmd("CLUSTER").arg("SHARDS"))
        }

        /// `CLUSTER NODES`: the nodes, as one of them sees them, in the format of its `nodes.conf`.
        fn cluster_nodes(self) -> Self::Output<String> {
            send(self, cmd("CLUSTER").arg("NODES"))
        }

        /// `CLUSTER MYID`: one node's id.
        fn cluster_myid(self) -> Self::Output<String> {
            send(self, cmd("CLUSTER").arg("MYID"))
        }

        /// `CLUSTER MYSHARDID`: the id of one node's shard. Needs Redis 7.2.
        fn cluster_myshardid(self) -> Self::Output<String> {
            send(self, cmd("CLUSTER").arg("MYSHARDID"))
        }

        /// `CLUSTER KEYSLOT`: the slot of `key`. The [`slot`](crate::slot) module works it out
        /// without asking.
        fn cluster_keyslot(self, key: impl ToArg) -> Self::Output<Slot> {
            send(self, cmd("CLUSTER").arg("KEYSLOT").arg(key))
        }

        /// `CLUSTER COUNTKEYSINSLOT`: how many keys are in `slot`, on all primaries.
        fn cluster_countkeysinslot(self, slot: Slot) -> Self::Output<u64> {
            send(self, cmd("CLUSTER").arg("COUNTKEYSINSLOT").arg(slot))
        }

        /// `CLUSTER GETKEYSINSLOT`: up to `count` of the keys in `slot`, from each primary that has
        /// any.
        fn cluster_getkeysinslot<K: FromValue>(
            self,
            slot: Slot,
            count: u64,
        ) -> Self::Output<Vec<K>> {
            send(self, cmd("CLUSTER").arg("GETKEYSINSLOT").arg(slot).arg(args::count(count)))
        }
    };
}
pub(super) use methods;

impl ToArg for Slot {
    fn to_arg(&self) -> Arg<'_> {
        self.get().into_arg()
    }
}

impl FromValue for Slot {
    const SCALAR: bool = true;

    fn from_value(value: Value) -> Result<Self, Error> {
        Self::new(u16::from_value(value)?).ok_or_else(|| super::reply::unexpected("a slot"))
    }
}

record! {
    /// A primary and its replicas, as [`cluster_shards`](super::Commands::cluster_shards) gives
    /// them.
    pub struct ClusterShard {
        /// The slots that it owns.
        slots: Vec<RangeInclusive<Slot>> = "slots" by ranges,
        /// Its nodes.
        nodes: Vec<ClusterNode> = "nodes",
    }
}

fn ranges(value: Value) -> Result<Vec<RangeInclusive<Slot>>, Error> {
    Ok(Vec::from_value(value)?.into_iter().map(|(first, last)| first..=last).collect())
}

record! {
    /// A node of a [`ClusterShard`].
    pub struct ClusterNode {
        /// Its id.
        id: String = "id",
        /// The host by which it prefers to be reached. It is empty, or `?`, if that is not known.
        endpoint: String = "endpoint" by |host| Ok(Option::from_value(host)?.unwrap_or_default()),
        /// Its IP address.
        ip: String = "ip",
        /// Its host name, if it announces one.
        hostname: Option<String> = "hostname"
            by |name| Ok(Option::<String>::from_value(name)?.filter(|name| !name.is_empty())),
        /// Its port for plain connections.
        port: Option<u16> = "port",
        /// Its port for TLS.
        tls_port: Option<u16> = "tls-port",
        /// Whether it is the primary.
        is_primary: bool = "role"
            by |role| Ok(matches!(&*String::from_value(role)?, "master" | "primary")),
        /// How far it has got in the shard's stream of writes.
        replication_offset: u64 = "replication-offset",
        /// `online`, `loading` or `fail`.
        health: String = "health",
    }
}
