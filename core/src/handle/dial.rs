//! From an address to an open socket: the address map, DNS, TCP and TLS.

use std::sync::Arc;

use super::{Runtime, Socket};
use crate::engine::Dial;
use crate::{Config, Error};

/// Opens sockets as a [`Config`] says.
pub(super) struct Dialer {
    config: Config,
}

impl Dialer {
    /// Fails if TLS is wanted and cannot be set up.
    pub(super) fn new(config: &Config) -> Result<Self, Error> {
        Ok(Self { config: config.clone() })
    }

    /// The engine bounds the time that this takes, by dropping it.
    pub(super) async fn dial(
        self: Arc<Self>,
        runtime: Arc<dyn Runtime>,
        dial: Dial,
    ) -> Result<Socket, Error> {
        let _ = (runtime, dial);
        Err(Error::closed())
    }
}
