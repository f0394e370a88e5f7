//! Moving slots between primaries.

use super::{Cluster, view};
use crate::Server;
use crate::builder::ADMIN;

/// A slot on its way from one primary to another.
#[derive(Debug)]
#[must_use = "the slot stays half moved until `finish` is called"]
pub struct Migration {
    slot: u16,
    source: Server,
    target: Server,
    bystanders: Vec<Server>,
}

/// Slot migration.
impl Cluster {
    /// Marks `slot` as migrating to `target`. Its owner now answers ASK for keys that it lacks.
    #[track_caller]
    pub fn begin_migration(&self, slot: u16, target: &Server) -> Migration {
        let source = self.owner_of_slot(slot);
        assert_ne!(source, *target, "slot {slot} is already there");
        target.run(format!("CLUSTER SETSLOT {slot} IMPORTING {}", view::id(&source)));
        source.run(format!("CLUSTER SETSLOT {slot} MIGRATING {}", view::id(target)));
        let mut bystanders = self.primaries();
        bystanders.retain(|node| node != &source && node != target);
        Migration { slot, source, target: target.clone(), bystanders }
    }

    /// Moves `slot` and its keys to `target`.
    #[track_caller]
    pub fn move_slot(&self, slot: u16, target: &Server) {
        self.begin_migration(slot, target).finish();
    }
}

impl Migration {
    /// The primary that the slot is leaving.
    pub fn source(&self) -> &Server {
        &self.source
    }

    /// The primary that the slot is going to.
    pub fn target(&self) -> &Server {
        &self.target
    }

    /// Moves one key.
    #[track_caller]
    pub fn move_key(&self, key: impl AsRef<[u8]>) {
        self.move_keys([key.as_ref()]);
    }

    #[track_caller]
    fn move_keys<'a>(&self, keys: impl IntoIterator<Item = &'a [u8]>) {
        let (ip, port) = (self.target.addr().ip().to_string(), self.target.port().to_string());
        // The target can hold the key already if a late ASKING from an earlier move got through.
        let head =
            ["MIGRATE", &ip, &port, "", "0", "60000", "REPLACE", "AUTH2", ADMIN, ADMIN, "KEYS"];
        let mut args = head.map(str::as_bytes).to_vec();
        keys.into_iter().for_each(|key| args.push(key));
        self.source.call(args);
    }

    /// Moves the remaining keys and tells every primary of the new owner. Replicas learn of it
    /// by gossip, which [`Cluster::wait_until_settled`] waits for.
    #[track_caller]
    pub fn finish(self) {
        let slot = self.slot;
        loop {
            let keys = self.source.run(format!("CLUSTER GETKEYSINSLOT {slot} 1000"));
            if keys.items().is_empty() {
                break;
            }
            self.move_keys(keys.items().iter().map(|key| key.bytes()));
        }
        // The target raises its epoch only if it knows of a higher one. Were it behind on that
        // news, as it is when a slot moves back and forth, the source would win the slot back.
        let epoch = view::epoch(&self.source);
        crate::wait_until("the target hears of the source's epoch", || {
            view::current_epoch(&self.target) >= epoch
        });
        let assign = format!("CLUSTER SETSLOT {slot} NODE {}", view::id(&self.target));
        self.target.run(&assign);
        for node in [&self.source].into_iter().chain(&self.bystanders) {
            // A node that has just turned replica refuses, and follows its primary instead.
            let _ = node.try_call(assign.split(' '));
        }
    }
}
