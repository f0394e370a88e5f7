//! Estimates of how many different elements have been seen.

macro_rules! methods {
    () => {
        /// `PFADD`: shows `elements` to the HyperLogLog at `key`. Gives whether it changed.
        fn pfadd(self, key: impl ToArg, elements: impl ToArgs) -> Self::Output<bool> {
            send(self, cmd("PFADD").arg(key).args(elements))
        }

        /// `PFCOUNT`: about how many different elements `keys` have seen between them. The keys
        /// must share a slot.
        fn pfcount(self, keys: impl ToArgs) -> Self::Output<u64> {
            send(self, cmd("PFCOUNT").args(keys))
        }

        /// `PFMERGE`: adds all that `sources` have seen to `destination`. The keys must share a
        /// slot.
        fn pfmerge(self, destination: impl ToArg, sources: impl ToArgs) -> Self::Output<()> {
            send(self, cmd("PFMERGE").arg(destination).args(sources))
        }
    };
}
pub(super) use methods;
