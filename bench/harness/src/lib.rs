//! The calling and timing code that every contestant runs, inside a worker process.

pub mod client;
pub mod data;
pub mod executor;
pub mod job;
pub mod ledger;
pub mod servers;
pub mod system;
pub mod worker;

pub use stats_alloc::INSTRUMENTED_SYSTEM as COUNTER;

/// The allocator of the binaries that count.
pub type Counter = stats_alloc::StatsAlloc<std::alloc::System>;
