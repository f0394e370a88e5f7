//! Takes one timed measurement.

fn main() -> anyhow::Result<()> {
    harness::worker::main(None, peers::work)
}
