//! The routing table and the list of typed commands, held against every pinned server. None of
//! this depends on a runtime.

mod coverage;
mod keys;

use std::process::Command;

#[test]
fn the_routing_table_is_what_the_generator_gives() {
    let output = Command::new(env!("CARGO_BIN_EXE_routing-table")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let checked_in = include_str!("../../../core/src/command/table.rs");
    assert!(output.stdout == checked_in.as_bytes(), "run scripts/generate-table");
}
