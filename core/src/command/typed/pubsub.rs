//! Publishing, and asking who listens. Subscribing is a method of the client.

macro_rules! methods {
    () => {
        /// `PUBLISH`: sends `message` to the subscribers of `channel`. Gives how many there were;
        /// in a cluster, only those on the node that took it are counted.
        fn publish(self, channel: impl ToArg, message: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("PUBLISH").arg(channel).arg(message))
        }

        /// `SPUBLISH`: sends `message` to the subscribers of a sharded channel, which lives in a
        /// slot as a key does. Gives how many there were on the slot's primary.
        fn spublish(self, channel: impl ToArg, message: impl ToArg) -> Self::Output<u64> {
            send(self, cmd("SPUBLISH").arg(channel).arg(message))
        }

        /// `PUBSUB CHANNELS`: the channels that match the glob `pattern` and have a subscriber on
        /// any node.
        fn pubsub_channels<C: FromValue>(self, pattern: impl ToArg) -> Self::Output<Vec<C>> {
            send(self, cmd("PUBSUB").arg("CHANNELS").arg(pattern))
        }

        /// `PUBSUB SHARDCHANNELS`: like [`pubsub_channels`](Self::pubsub_channels), for sharded
        /// channels.
        fn pubsub_shardchannels<C: FromValue>(self, pattern: impl ToArg) -> Self::Output<Vec<C>> {
            send(self, cmd("PUBSUB").arg("SHARDCHANNELS").arg(pattern))
        }

        /// `PUBSUB NUMSUB`: each of `channels`, with how many connections subscribe to it on all
        /// nodes.
        fn pubsub_numsub<C: FromValue>(self, channels: impl ToArgs) -> Self::Output<Vec<(C, u64)>> {
            send(self, cmd("PUBSUB").arg("NUMSUB").args(channels))
        }

        /// `PUBSUB SHARDNUMSUB`: like [`pubsub_numsub`](Self::pubsub_numsub), for sharded channels.
        fn pubsub_shardnumsub<C: FromValue>(
            self,
            channels: impl ToArgs,
        ) -> Self::Output<Vec<(C, u64)>> {
            send(self, cmd("PUBSUB").arg("SHARDNUMSUB").args(channels))
        }

        /// `PUBSUB NUMPAT`: how many patterns have a subscriber, added up over all nodes.
        fn pubsub_numpat(self) -> Self::Output<u64> {
            send(self, cmd("PUBSUB").arg("NUMPAT"))
        }
    };
}
pub(super) use methods;
