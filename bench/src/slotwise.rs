//! Slotwise, written once for its three runtimes.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Context, Result};
use bytes::{Bytes, BytesMut};
use harness::client::{Client, Subscriber};
use harness::data::{Entry, check, check_all, check_strings};
use harness::servers::Servers;
use harness::worker::decode::{self, Input, weight};
use slotwise_core::config::{Cache, Tls};
use slotwise_core::{Commands, Config, Pipeline, Value, cmd};

fn config(servers: &Servers) -> Result<Config> {
    let mut config = Config::from_url(&servers.url())?.wait_replicas(servers.wait_replicas);
    if let Some(ca) = &servers.ca {
        config = config.tls(Tls::new().ca_pem(ca.as_str()));
    }
    Ok(if servers.cache { config.cache(Cache::new()) } else { config })
}

macro_rules! contestant {
    ($name:ident: $client:ty $(, $await:tt)?) => {
        pub struct $name($client);

        impl Client for $name {
            async fn connect(servers: &Servers) -> Result<Self> {
                Ok(Self(<$client>::connect(config(servers)?)$(.$await)??))
            }

            fn share(&self) -> Result<Self> {
                Ok(Self(self.0.clone()))
            }

            async fn get(&mut self, key: &str, expected: &[u8]) -> Result<()> {
                check(self.0.get::<Bytes>(key)$(.$await)??.as_deref(), expected)
            }

            async fn set(&mut self, key: &str, value: &Bytes) -> Result<()> {
                Ok(self.0.set(key, value)$(.$await)??)
            }

            /// The setting is the client's.
            async fn set_replicated(&mut self, key: &str, value: &Bytes) -> Result<()> {
                self.set(key, value).await
            }

            async fn get_all(&mut self, entries: &[Entry]) -> Result<()> {
                let mut batch = Pipeline::with_capacity(entries.len());
                let tickets: Vec<_> = entries.iter().map(|e| batch.get::<Bytes>(&e.key)).collect();
                let mut replies = self.0.run(batch)$(.$await)??;
                for (ticket, entry) in tickets.into_iter().zip(entries) {
                    check(replies.take(ticket)?.as_deref(), &entry.value)?;
                }
                Ok(())
            }

            async fn range(&mut self, key: &str, expected: &[Entry]) -> Result<()> {
                let command = cmd("LRANGE").arg(key).arg(0).arg(-1);
                check_all(&self.0.call::<Vec<Bytes>>(command)$(.$await)??, expected)
            }

            async fn mget(&mut self, keys: &[&str], expected: &[Entry]) -> Result<()> {
                check_strings(&self.0.mget::<String>(keys)$(.$await)??, expected)
            }

            async fn hash(&mut self, key: &str) -> Result<HashMap<String, String>> {
                Ok(self.0.hgetall(key)$(.$await)??)
            }

            async fn push(&mut self, key: &str, value: u64) -> Result<()> {
                Ok(self.0.call(cmd("RPUSH").arg(key).arg(value))$(.$await)??)
            }

            async fn push_all(&mut self, key: &str, values: Range<u64>) -> Result<()> {
                let mut batch = Pipeline::new();
                values.for_each(|value| batch.push(cmd("RPUSH").arg(key).arg(value)));
                Ok(self.0.run(batch)$(.$await)??.check()?)
            }

            async fn pop(&mut self, key: &str, seconds: f64) -> Result<Option<u64>> {
                let command = cmd("BLPOP").arg(key).arg(seconds);
                let popped: Option<(String, u64)> = self.0.call(command)$(.$await)??;
                Ok(popped.map(|(_, value)| value))
            }
        }
    };
}

contestant!(Tokio: slotwise_tokio::Client, await);
contestant!(AsyncStd: slotwise_async_std::Client, await);
contestant!(Blocking: slotwise_blocking::Client);

pub struct Listener(slotwise_tokio::Subscription);

impl Subscriber for Listener {
    async fn subscribe(servers: &Servers, channel: &str, count: usize) -> Result<Vec<Self>> {
        let (Tokio(client), mut all) = (Tokio::connect(servers).await?, Vec::new());
        for _ in 0..count {
            all.push(Self(client.subscribe(channel).await?));
        }
        Ok(all)
    }

    async fn receive(&mut self, expected: &[u8]) -> Result<()> {
        let message = self.0.next().await.context("the stream ended")??;
        check(Some(message.payload()), expected)
    }
}

#[derive(Default)]
pub struct Decoder(slotwise_core::resp::Decoder, BytesMut);

impl decode::Decoder for Decoder {
    fn decode(&mut self, input: &Input) -> Result<u64> {
        fn walk(value: &Value) -> u64 {
            match value {
                Value::Bulk(string) => weight(string),
                Value::Array(items) => items.iter().map(walk).sum(),
                Value::Map(pairs) => pairs.iter().map(|(key, value)| walk(key) + walk(value)).sum(),
                _ => 0,
            }
        }
        let mut total = 0;
        for piece in input.bytes.chunks(input.piece) {
            self.1.extend_from_slice(piece);
            while let Some(value) = self.0.decode(&mut self.1)? {
                total += walk(&value);
            }
        }
        Ok(total)
    }
}
