//! The benchmark's command line.

fn main() -> anyhow::Result<()> {
    slotwise_bench::runner::main()
}
