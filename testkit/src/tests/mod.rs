//! Tests of testkit itself.

mod deployments;
