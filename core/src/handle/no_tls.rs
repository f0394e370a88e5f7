//! What stands in for TLS when the feature is off.

use super::{Runtime, Socket};
use crate::config::Tls;
use crate::engine::Dial;
use crate::{Config, Error, ErrorKind};

pub(super) enum Connector {}

impl Connector {
    pub(super) fn new(_: &Tls, _: &Config) -> Result<Self, Error> {
        let message = "TLS is not built in; turn on the `tls` feature of the Slotwise crate in \
                       your Cargo.toml";
        Err(Error::new(ErrorKind::Tls, message))
    }

    pub(super) async fn connect<F>(
        &self,
        _: &dyn Runtime,
        _: &Dial,
        _: impl Fn() -> F,
    ) -> Result<Socket, Error> {
        match *self {}
    }
}
