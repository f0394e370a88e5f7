//! fred, with its stock reconnect policy, since without one it never reconnects.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::Result;
use bytes::Bytes;
use fred::prelude::*;
use fred::types::Message;
use harness::client::{Subscriber, tls_config};
use harness::data::{Entry, check, check_all, check_replicas, check_strings};
use harness::servers::Servers;
use harness::worker::BURST;
use tokio::sync::broadcast::Receiver;

pub struct Fred(Client);

impl harness::client::Client for Fred {
    async fn connect(servers: &Servers) -> Result<Self> {
        let (host, port) = (servers.seed().ip().to_string(), servers.seed().port());
        let server = match servers.is_cluster {
            true => ServerConfig::new_clustered(vec![(host, port)]),
            false => ServerConfig::new_centralized(host, port),
        };
        let tls = servers.ca.as_deref().map(tls_config).transpose()?.map(Into::into);
        let client = Builder::from_config(Config { server, tls, ..Config::default() })
            .with_connection_config(|config| config.tcp.nodelay = servers.nodelay.then_some(true))
            .set_policy(ReconnectPolicy::default())
            .build()?;
        client.init().await?;
        Ok(Self(client))
    }

    fn share(&self) -> Result<Self> {
        Ok(Self(self.0.clone()))
    }

    async fn get(&mut self, key: &str, expected: &[u8]) -> Result<()> {
        check(self.0.get::<Option<Bytes>, _>(key).await?.as_deref(), expected)
    }

    async fn set(&mut self, key: &str, value: &Bytes) -> Result<()> {
        Ok(self.0.set(key, value.clone(), None, None, false).await?)
    }

    async fn set_replicated(&mut self, key: &str, value: &Bytes) -> Result<()> {
        let pipeline = self.0.pipeline();
        let () = pipeline.set(key, value.clone(), None, None, false).await?;
        let _: Value = pipeline.wait(1, 0).await?;
        check_replicas(pipeline.last().await?)
    }

    async fn get_all(&mut self, entries: &[Entry]) -> Result<()> {
        let pipeline = self.0.pipeline();
        for entry in entries {
            let () = pipeline.get(entry.key.as_str()).await?;
        }
        check_all(&pipeline.all::<Vec<Bytes>>().await?, entries)
    }

    async fn range(&mut self, key: &str, expected: &[Entry]) -> Result<()> {
        check_all(&self.0.lrange::<Vec<Bytes>, _>(key, 0, -1).await?, expected)
    }

    async fn mget(&mut self, keys: &[&str], expected: &[Entry]) -> Result<()> {
        // It does not split a command by slot, so the keys go as a pipeline.
        let pipeline = self.0.pipeline();
        for &key in keys {
            let () = pipeline.get(key).await?;
        }
        check_strings(&pipeline.all::<Vec<Option<String>>>().await?, expected)
    }

    async fn hash(&mut self, key: &str) -> Result<HashMap<String, String>> {
        Ok(self.0.hgetall(key).await?)
    }

    async fn push(&mut self, key: &str, value: u64) -> Result<()> {
        Ok(self.0.rpush(key, value).await?)
    }

    async fn push_all(&mut self, key: &str, values: Range<u64>) -> Result<()> {
        let pipeline = self.0.pipeline();
        for value in values {
            let () = pipeline.rpush(key, value).await?;
        }
        Ok(pipeline.all().await?)
    }

    async fn pop(&mut self, key: &str, seconds: f64) -> Result<Option<u64>> {
        let popped: Option<(String, u64)> = self.0.blpop(key, seconds).await?;
        Ok(popped.map(|(_, value)| value))
    }
}

/// One receiver of a client's messages.
pub struct Listener {
    messages: Receiver<Message>,
    _client: Client,
}

impl Subscriber for Listener {
    async fn subscribe(servers: &Servers, channel: &str, count: usize) -> Result<Vec<Self>> {
        let client = Builder::from_config(Config::from_url(&servers.url())?)
            // With the default of 32, it drops most of a burst.
            .with_performance_config(|config| config.broadcast_channel_capacity = BURST)
            .build()?;
        client.init().await?;
        client.subscribe(channel).await?;
        let listener = |_| Self { messages: client.message_rx(), _client: client.clone() };
        Ok((0..count).map(listener).collect())
    }

    async fn receive(&mut self, expected: &[u8]) -> Result<()> {
        check(self.messages.recv().await?.value.as_bytes(), expected)
    }
}
