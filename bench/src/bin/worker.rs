//! Takes one timed measurement.

fn main() -> anyhow::Result<()> {
    harness::worker::main(None, slotwise_bench::work)
}
