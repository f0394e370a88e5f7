//! Takes one measurement of allocations. Counting costs time, so its timings are not used.

#[global_allocator]
static ALLOCATOR: &harness::Counter = &harness::COUNTER;

fn main() -> anyhow::Result<()> {
    harness::worker::main(Some(ALLOCATOR), slotwise_bench::work)
}
