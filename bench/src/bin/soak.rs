//! Mixed traffic through repeated faults, for a long time.

#[global_allocator]
static ALLOCATOR: &harness::Counter = &harness::COUNTER;

fn main() -> anyhow::Result<()> {
    slotwise_bench::soak::main(ALLOCATOR)
}
