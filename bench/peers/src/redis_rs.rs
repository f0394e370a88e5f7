//! redis-rs: a multiplexed connection for tasks, and a connection each for threads.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures_util::StreamExt;
use harness::client::{Client, Subscriber};
use harness::data::{Entry, check, check_all, check_replicas, check_strings};
use harness::servers::Servers;
use redis::aio::{ConnectionManager, ConnectionManagerConfig, PubSubStream};
use redis::caching::CacheConfig;
use redis::cluster::{ClusterClient, ClusterConnection, ClusterPipeline};
use redis::io::tcp::TcpSettings;
use redis::{AsyncCommands, Commands, IntoConnectionInfo, ProtocolVersion, TlsCertificates};

fn tcp_settings(servers: &Servers) -> TcpSettings {
    TcpSettings::default().set_nodelay(servers.nodelay)
}

fn cluster_client(servers: &Servers) -> Result<ClusterClient> {
    let mut builder = ClusterClient::builder([servers.url()]).tcp_settings(tcp_settings(servers));
    if let Some(ca) = &servers.ca {
        let root_cert = Some(ca.clone().into_bytes());
        builder = builder.certs(TlsCertificates { client_tls: None, root_cert });
    }
    if servers.cache {
        builder = builder.use_protocol(ProtocolVersion::RESP3).cache_config(CacheConfig::new());
    }
    Ok(builder.build()?)
}

#[derive(Clone)]
pub enum Async {
    Cluster(redis::cluster_async::ClusterConnection),
    Single(ConnectionManager),
}

/// Runs `$call` on whichever connection it is.
macro_rules! on {
    ($self:ident, $connection:ident => $call:expr) => {
        match $self {
            Async::Cluster($connection) => $call.await?,
            Async::Single($connection) => $call.await?,
        }
    };
}

impl Client for Async {
    async fn connect(servers: &Servers) -> Result<Self> {
        if servers.is_cluster {
            return Ok(Self::Cluster(cluster_client(servers)?.get_async_connection().await?));
        }
        let info = servers.url().into_connection_info()?.set_tcp_settings(tcp_settings(servers));
        let (client, config) = (redis::Client::open(info)?, ConnectionManagerConfig::new());
        Ok(Self::Single(ConnectionManager::new_with_config(client, config).await?))
    }

    fn share(&self) -> Result<Self> {
        Ok(self.clone())
    }

    async fn get(&mut self, key: &str, expected: &[u8]) -> Result<()> {
        let reply: Option<Vec<u8>> = on!(self, connection => connection.get(key));
        check(reply.as_deref(), expected)
    }

    async fn set(&mut self, key: &str, value: &Bytes) -> Result<()> {
        let () = on!(self, connection => connection.set(key, &value[..]));
        Ok(())
    }

    async fn set_replicated(&mut self, key: &str, value: &Bytes) -> Result<()> {
        let mut pipeline = redis::pipe();
        pipeline.set(key, &value[..]).ignore().cmd("WAIT").arg(1).arg(0);
        let (replicas,) = on!(self, connection => pipeline.query_async(connection));
        check_replicas(replicas)
    }

    /// Its async pipelines may not span slots, so this awaits all the GETs together, which its
    /// connections pipeline by themselves.
    async fn get_all(&mut self, entries: &[Entry]) -> Result<()> {
        let gets = entries.iter().map(|entry| {
            let mut client = self.clone();
            async move { client.get(&entry.key, &entry.value).await }
        });
        futures_util::future::try_join_all(gets.collect::<Vec<_>>()).await?;
        Ok(())
    }

    async fn range(&mut self, key: &str, expected: &[Entry]) -> Result<()> {
        let reply: Vec<Vec<u8>> = on!(self, connection => connection.lrange(key, 0, -1));
        check_all(&reply, expected)
    }

    async fn mget(&mut self, keys: &[&str], expected: &[Entry]) -> Result<()> {
        let reply: Vec<Option<String>> = on!(self, connection => connection.mget(keys));
        check_strings(&reply, expected)
    }

    async fn hash(&mut self, key: &str) -> Result<HashMap<String, String>> {
        Ok(on!(self, connection => connection.hgetall(key)))
    }

    async fn push(&mut self, key: &str, value: u64) -> Result<()> {
        let () = on!(self, connection => connection.rpush(key, value));
        Ok(())
    }

    async fn push_all(&mut self, key: &str, values: Range<u64>) -> Result<()> {
        let mut pipeline = redis::pipe();
        for value in values {
            pipeline.rpush(key, value);
        }
        on!(self, connection => pipeline.exec_async(connection));
        Ok(())
    }

    async fn pop(&mut self, key: &str, seconds: f64) -> Result<Option<u64>> {
        let popped: Option<(String, u64)> = on!(self, connection => connection.blpop(key, seconds));
        Ok(popped.map(|(_, value)| value))
    }
}

pub struct Blocking {
    client: ClusterClient,
    connection: ClusterConnection,
}

impl Blocking {
    fn open(client: ClusterClient) -> Result<Self> {
        Ok(Self { connection: client.get_connection()?, client })
    }
}

impl Client for Blocking {
    async fn connect(servers: &Servers) -> Result<Self> {
        ensure!(servers.is_cluster, "blocking redis-rs is measured on clusters only");
        Self::open(cluster_client(servers)?)
    }

    fn share(&self) -> Result<Self> {
        Self::open(self.client.clone())
    }

    async fn get(&mut self, key: &str, expected: &[u8]) -> Result<()> {
        check(self.connection.get::<_, Option<Vec<u8>>>(key)?.as_deref(), expected)
    }

    async fn set(&mut self, key: &str, value: &Bytes) -> Result<()> {
        Ok(self.connection.set(key, &value[..])?)
    }

    async fn set_replicated(&mut self, _: &str, _: &Bytes) -> Result<()> {
        bail!("a cluster connection cannot send WAIT to the node that wrote")
    }

    async fn get_all(&mut self, entries: &[Entry]) -> Result<()> {
        let mut pipeline = ClusterPipeline::with_capacity(entries.len());
        for entry in entries {
            pipeline.get(&entry.key);
        }
        check_all(&pipeline.query::<Vec<Vec<u8>>>(&mut self.connection)?, entries)
    }

    async fn range(&mut self, key: &str, expected: &[Entry]) -> Result<()> {
        check_all(&self.connection.lrange::<_, Vec<Vec<u8>>>(key, 0, -1)?, expected)
    }

    async fn mget(&mut self, keys: &[&str], expected: &[Entry]) -> Result<()> {
        check_strings(&self.connection.mget::<_, Vec<Option<String>>>(keys)?, expected)
    }

    async fn hash(&mut self, key: &str) -> Result<HashMap<String, String>> {
        Ok(self.connection.hgetall(key)?)
    }

    async fn push(&mut self, key: &str, value: u64) -> Result<()> {
        Ok(self.connection.rpush(key, value)?)
    }

    async fn push_all(&mut self, key: &str, values: Range<u64>) -> Result<()> {
        let mut pipeline = ClusterPipeline::new();
        for value in values {
            pipeline.rpush(key, value);
        }
        Ok(pipeline.exec(&mut self.connection)?)
    }

    async fn pop(&mut self, key: &str, seconds: f64) -> Result<Option<u64>> {
        let popped: Option<(String, u64)> = self.connection.blpop(key, seconds)?;
        Ok(popped.map(|(_, value)| value))
    }
}

/// A connection of its own.
pub struct Listener(PubSubStream);

impl Subscriber for Listener {
    async fn subscribe(servers: &Servers, channel: &str, count: usize) -> Result<Vec<Self>> {
        let (client, mut all) = (redis::Client::open(servers.url())?, Vec::new());
        for _ in 0..count {
            let mut connection = client.get_async_pubsub().await?;
            connection.subscribe(channel).await?;
            all.push(Self(connection.into_on_message()));
        }
        Ok(all)
    }

    async fn receive(&mut self, expected: &[u8]) -> Result<()> {
        let message = self.0.next().await.context("the stream ended")?;
        check(Some(message.get_payload_bytes()), expected)
    }
}
