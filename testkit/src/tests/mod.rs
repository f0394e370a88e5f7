//! Tests of testkit itself.

mod cleanup;
mod deployments;
mod faults;
