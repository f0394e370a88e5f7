//! The contestants, and the one trait that they all stand behind.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;

use anyhow::{Context, Result};
use bytes::Bytes;
use clap::ValueEnum;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::{Deserialize, Serialize};

use crate::data::Entry;
use crate::servers::Servers;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Contestant {
    SlotwiseTokio,
    SlotwiseAsyncStd,
    SlotwiseBlocking,
    SlotwiseDecoder,
    RedisRs,
    RedisRsBlocking,
    RedisRsParser,
    Fred,
    Rustis,
    RedisProtocol,
    Floor,
}

impl Contestant {
    /// Those that implement [`Client`].
    pub const CLIENTS: [Self; 7] = [
        Self::SlotwiseTokio,
        Self::SlotwiseAsyncStd,
        Self::SlotwiseBlocking,
        Self::RedisRs,
        Self::RedisRsBlocking,
        Self::Fred,
        Self::Rustis,
    ];

    pub fn is_slotwise(self) -> bool {
        self <= Self::SlotwiseDecoder
    }

    pub fn is_peer(self) -> bool {
        !self.is_slotwise() && self != Self::Floor
    }
}

impl fmt::Display for Contestant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("none is skipped").get_name())
    }
}

/// One caller's handle. Reads fail unless the reply is the expected one.
pub trait Client: Sized + Send + 'static {
    fn connect(servers: &Servers) -> impl Future<Output = Result<Self>>;

    /// A handle for another caller.
    fn share(&self) -> Result<Self>;

    fn get(&mut self, key: &str, expected: &[u8]) -> impl Future<Output = Result<()>> + Send;

    fn set(&mut self, key: &str, value: &Bytes) -> impl Future<Output = Result<()>> + Send;

    /// A SET that succeeds only once a replica has it. Peers send a WAIT in the same pipeline.
    fn set_replicated(
        &mut self,
        key: &str,
        value: &Bytes,
    ) -> impl Future<Output = Result<()>> + Send;

    /// A pipeline of GETs.
    fn get_all(&mut self, entries: &[Entry]) -> impl Future<Output = Result<()>> + Send;

    /// LRANGE of a whole list.
    fn range(&mut self, key: &str, expected: &[Entry]) -> impl Future<Output = Result<()>> + Send;

    /// One MGET, read as strings. `keys` are those of `expected`.
    fn mget(
        &mut self,
        keys: &[&str],
        expected: &[Entry],
    ) -> impl Future<Output = Result<()>> + Send;

    /// HGETALL, as a map of strings.
    fn hash(&mut self, key: &str) -> impl Future<Output = Result<HashMap<String, String>>> + Send;

    fn push(&mut self, key: &str, value: u64) -> impl Future<Output = Result<()>> + Send;

    /// A pipeline of RPUSHes.
    fn push_all(
        &mut self,
        key: &str,
        values: Range<u64>,
    ) -> impl Future<Output = Result<()>> + Send;

    /// BLPOP, giving the element if one came.
    fn pop(&mut self, key: &str, seconds: f64) -> impl Future<Output = Result<Option<u64>>> + Send;
}

/// One task's subscription to a channel.
pub trait Subscriber: Sized + Send + 'static {
    /// Makes `count` of them, which share a connection if the client can do that.
    fn subscribe(
        servers: &Servers,
        channel: &str,
        count: usize,
    ) -> impl Future<Output = Result<Vec<Self>>>;

    /// Fails unless the next message is the expected one.
    fn receive(&mut self, expected: &[u8]) -> impl Future<Output = Result<()>> + Send;
}

/// A configuration that trusts `ca`. Its crypto provider is the one that every client is given.
pub fn tls_config(ca: &str) -> Result<rustls::ClientConfig> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(ca.as_bytes())?)?;
    let provider = CryptoProvider::get_default().context("no crypto provider")?;
    let builder = rustls::ClientConfig::builder_with_provider(provider.clone());
    Ok(builder
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth())
}
