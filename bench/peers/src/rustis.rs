//! rustis, as one multiplexed client.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures_util::StreamExt;
use harness::client::{Subscriber, tls_config};
use harness::data::{Entry, check, check_all, check_replicas, check_strings};
use harness::servers::Servers;
use rustis::client::{BatchPreparedCommand, Client, IntoConfig, PubSubStream, TlsConfig};
use rustis::commands::{
    GenericCommands, HashCommands, ListCommands, PubSubCommands, StringCommands,
};
use rustis::resp::{BulkString, RefBulkString};

pub struct Rustis(Client);

impl harness::client::Client for Rustis {
    async fn connect(servers: &Servers) -> Result<Self> {
        let scheme = if servers.is_cluster { "redis+cluster" } else { "redis" };
        let mut config = format!("{scheme}://{}", servers.seed()).into_config()?;
        if let Some(ca) = &servers.ca {
            config.tls_config = Some(TlsConfig::new(tls_config(ca)?.into()));
        }
        Ok(Self(Client::connect(config).await?))
    }

    fn share(&self) -> Result<Self> {
        Ok(Self(self.0.clone()))
    }

    async fn get(&mut self, key: &str, expected: &[u8]) -> Result<()> {
        let reply: Option<BulkString> = self.0.get(key).await?;
        check(reply.as_deref(), expected)
    }

    async fn set(&mut self, key: &str, value: &Bytes) -> Result<()> {
        Ok(self.0.set(key, RefBulkString::new(value)).await?)
    }

    async fn set_replicated(&mut self, key: &str, value: &Bytes) -> Result<()> {
        let mut pipeline = self.0.create_pipeline();
        pipeline.set(key, RefBulkString::new(value)).forget();
        pipeline.wait(1, 0).queue();
        check_replicas(pipeline.execute().await?)
    }

    async fn get_all(&mut self, entries: &[Entry]) -> Result<()> {
        let mut pipeline = self.0.create_pipeline();
        pipeline.reserve(entries.len());
        entries.iter().for_each(|entry| pipeline.get::<()>(entry.key.as_str()).queue());
        check_all(&pipeline.execute::<Vec<BulkString>>().await?, entries)
    }

    async fn range(&mut self, key: &str, expected: &[Entry]) -> Result<()> {
        check_all(&self.0.lrange::<Vec<BulkString>>(key, 0, -1).await?, expected)
    }

    async fn mget(&mut self, keys: &[&str], expected: &[Entry]) -> Result<()> {
        check_strings(&self.0.mget::<Vec<Option<String>>>(keys).await?, expected)
    }

    async fn hash(&mut self, key: &str) -> Result<HashMap<String, String>> {
        Ok(self.0.hgetall(key).await?)
    }

    async fn push(&mut self, key: &str, value: u64) -> Result<()> {
        self.0.rpush(key, value).await?;
        Ok(())
    }

    async fn push_all(&mut self, key: &str, values: Range<u64>) -> Result<()> {
        let mut pipeline = self.0.create_pipeline();
        values.for_each(|value| pipeline.rpush(key, value).queue());
        pipeline.execute::<Vec<u64>>().await?;
        Ok(())
    }

    async fn pop(&mut self, _: &str, _: f64) -> Result<Option<u64>> {
        bail!("BLPOP needs another client")
    }
}

/// A client of its own, since one client may have a channel only once.
pub struct Listener(PubSubStream);

impl Subscriber for Listener {
    async fn subscribe(servers: &Servers, channel: &str, count: usize) -> Result<Vec<Self>> {
        let mut all = Vec::new();
        for _ in 0..count {
            all.push(Self(Client::connect(servers.url()).await?.subscribe(channel).await?));
        }
        Ok(all)
    }

    async fn receive(&mut self, expected: &[u8]) -> Result<()> {
        let message = self.0.next().await.context("the stream ended")??;
        check(Some(message.payload()), expected)
    }
}
