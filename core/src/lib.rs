//! Slotwise.
