//! Dead paths, large values and crowds: nobody is held up by what is not their own.

mod down;
mod large;
mod paths;
mod pops;

/// What every file here imports.
mod prelude {
    pub(super) use std::{thread, time::Duration};

    pub(super) use testkit::Proxy;

    pub(super) use super::super::stage::*;
    pub(super) use crate::slotwise::command::Wait;
    pub(super) use crate::suite::prelude::*;

    /// An account that may do all but administer the server, and so may not use `CLIENT UNBLOCK`.
    pub(super) fn with_tight_acl() -> (Server, config::Credentials) {
        let server = Server::builder().user("app", "secret", "~* &* +@all -@dangerous").start();
        (server, config::Credentials::new("app", "secret"))
    }

    pub(super) fn pop(client: &Client, key: &str) -> Result<String> {
        Ok(client.blpop::<String>(key, Wait::Forever).done()?.expect("an element").1)
    }

    pub(super) fn connections(client: &Client) -> usize {
        client.stats().nodes.iter().map(|node| node.connections).sum()
    }
}
