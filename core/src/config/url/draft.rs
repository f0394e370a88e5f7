//! The settings that a URL has given so far, and making a `Config` of them.

use alloc::{format, string::String, vec::Vec};

use super::values::Parsed;
use super::{Kind, Scheme};
use crate::config::tls::Pem;
use crate::config::{Config, Credentials, Deployment, Sentinel, Tls};
use crate::topology::{Ring, RingBuilder, RingShard};
use crate::{Address, Error};

/// The settings read so far.
#[derive(Clone)]
pub(super) struct Draft {
    pub(super) scheme: Scheme,
    addresses: Vec<Address>,
    pub(super) service: Option<String>,
    pub(super) config: Config,
    pub(super) cache: Option<bool>,
    pub(super) data: Access,
    pub(super) sentinels: Access,
    pub(super) ring: RingBuilder,
    /// The options that have been set, by the query or by another part of the URL.
    pub(super) given: Vec<&'static str>,
}

/// How to get in to the data nodes, or to the sentinels.
#[derive(Clone, Default)]
pub(super) struct Access {
    pub(super) user: Option<String>,
    pub(super) password: Option<Vec<u8>>,
    pub(super) encrypted: bool,
    pub(super) tls: TlsOptions,
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct TlsOptions {
    pub(super) ca_file: Option<String>,
    pub(super) system_roots: Option<bool>,
    pub(super) cert_file: Option<String>,
    pub(super) key_file: Option<String>,
    pub(super) server_name: Option<String>,
    pub(super) pin_file: Option<String>,
    pub(super) pins: Vec<String>,
    pub(super) accept_any: Option<bool>,
}

impl Draft {
    pub(super) fn new(scheme: Scheme, addresses: Vec<Address>) -> Self {
        let access = || Access { encrypted: scheme.tls, ..Access::default() };
        Self {
            scheme,
            ring: Ring::builder(addresses.iter().cloned()),
            addresses,
            service: None,
            config: Config::new([]),
            cache: None,
            data: access(),
            sentinels: access(),
            given: Vec::new(),
        }
    }

    pub(super) fn each_shard<T>(
        &mut self,
        values: Vec<T>,
        set: impl Fn(RingShard, T) -> RingShard,
    ) -> Parsed<()> {
        if values.len() != self.addresses.len() {
            return Err(format!("a list of {}, one for each host", self.addresses.len()));
        }
        let shards = self.ring.shards.drain(..).zip(values);
        self.ring.shards = shards.map(|(shard, value)| set(shard, value)).collect();
        Ok(())
    }

    pub(super) fn build(self) -> Result<Config, Error> {
        let Self { scheme, addresses, mut config, data, sentinels, .. } = self;
        let shares_tls = scheme.kind == Kind::Sentinel && sentinels.encrypted;
        if !data.encrypted && !shares_tls && (scheme.tls || data.tls != TlsOptions::default()) {
            return Err(Error::config(
                "it both asks for TLS and leaves it off; use rediss:// to encrypt, or redis:// \
                 with no `tls_` option",
            ));
        }
        if !sentinels.encrypted && sentinels.tls != TlsOptions::default() {
            return Err(Error::config("the `sentinel_tls_` options need `sentinel_tls=true`"));
        }
        config.cache = match self.cache {
            Some(on) => on.then(|| config.cache.unwrap_or_default()),
            None => config.cache,
        };
        config.credentials = data.credentials();
        config.tls = data.encrypted.then(|| data.tls.clone().build()).transpose()?;
        config.deployment = match scheme.kind {
            Kind::Seeds | Kind::Unix => Deployment::Seeds(addresses),
            Kind::Cluster => Deployment::Cluster(addresses),
            Kind::Ring => Deployment::Ring(self.ring.build()?),
            Kind::Sentinel => {
                let mut sentinel = Sentinel::new(self.service.unwrap_or_default(), addresses);
                sentinel.credentials = sentinels.credentials();
                if sentinels.encrypted {
                    let shared = data.encrypted && sentinels.tls == TlsOptions::default();
                    sentinel.tls = Some(Tls { shared, ..sentinels.tls.or(data.tls).build()? });
                }
                Deployment::Sentinel(sentinel)
            }
        };
        Ok(config)
    }
}

impl Access {
    fn credentials(&self) -> Option<Credentials> {
        let password = self.password.clone().unwrap_or_default();
        let given = self.user.is_some() || !password.is_empty();
        given.then(|| Credentials { user: self.user.clone(), password })
    }
}

impl TlsOptions {
    fn or(self, base: Self) -> Self {
        let (cert_file, key_file) = match (self.cert_file, self.key_file) {
            (None, None) => (base.cert_file, base.key_file),
            own => own,
        };
        Self {
            ca_file: self.ca_file.or(base.ca_file),
            system_roots: self.system_roots.or(base.system_roots),
            server_name: self.server_name.or(base.server_name),
            pin_file: self.pin_file.or(base.pin_file),
            pins: if self.pins.is_empty() { base.pins } else { self.pins },
            accept_any: self.accept_any.or(base.accept_any),
            cert_file,
            key_file,
        }
    }

    fn build(self) -> Result<Tls, Error> {
        let identity = match (self.cert_file, self.key_file) {
            (None, None) => None,
            (None, Some(_)) => return Err(Error::config("a TLS `key_file` needs a `cert_file`")),
            // One file often holds both.
            (Some(cert), key) => Some((Pem::named(&cert), Pem::named(&key.unwrap_or(cert)))),
        };
        Ok(Tls {
            authorities: self.ca_file.as_deref().map(Pem::named).into_iter().collect(),
            system_roots: self.system_roots,
            server_name: self.server_name,
            identity,
            pinned: self.pin_file.as_deref().map(Pem::named).into_iter().collect(),
            pins: self.pins,
            danger_accept_any_certificate: self.accept_any.unwrap_or(false),
            ..Tls::default()
        })
    }
}
