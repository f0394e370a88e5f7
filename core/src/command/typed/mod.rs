//! Typed commands.

use super::Dispatch;

/// The typed commands.
pub trait Commands: Dispatch {}

impl<D: Dispatch> Commands for D {}
