//! A client under a load.

use std::time::Duration;

use anyhow::{Result, bail};

use super::measure::{Caller, Stopwatch};
use crate::client::Client;
use crate::data::{ENTRIES, Entry, FIELDS, HASH_KEY, HOT, LARGE, LARGE_KEY, check_hash, list_key};
use crate::executor::Executor;
use crate::job::{Sample, Work};
use crate::servers::Servers;

pub fn measure<C: Client>(
    executor: &Executor,
    servers: &Servers,
    work: Work,
    callers: usize,
    stopwatch: &Stopwatch,
) -> Result<Sample> {
    let mut client = executor.block_on(C::connect(servers))?;
    if work == Work::CachedGet {
        for entry in &ENTRIES[..HOT] {
            executor.block_on(client.get(&entry.key, &entry.value))?;
        }
    }
    let (mut clients, count) =
        (vec![client], if let Work::ReplicatedSet(it) = work { it } else { 1 });
    for index in 1..callers {
        clients.push(match index < count {
            true => executor.block_on(C::connect(servers))?,
            false => clients[index % count].share()?,
        });
    }

    // Each kind of work is a type of its own, so that a task is no larger than its one call.
    let walkers = clients.into_iter().enumerate().map(|(index, client)| Walker::new(client, index));
    let is_cheap = match work {
        Work::Get | Work::Set | Work::ReplicatedSet(_) => callers > 16,
        work => work == Work::CachedGet,
    };
    let stride = if is_cheap { 16 } else { 1 };
    macro_rules! time {
        ($caller:expr) => {
            stopwatch.time(executor, walkers.map($caller).collect(), stride)
        };
    }
    match work {
        Work::Get | Work::CachedGet => time!(Get),
        Work::PacedGet => time!(|walker| PacedGet(Get(walker), executor.clone())),
        Work::Set => time!(Set),
        Work::Mget(count) => time!(|walker| Mget::new(walker, count)),
        Work::Hash => time!(Hash),
        Work::ReplicatedSet(_) => time!(ReplicatedSet),
        Work::Pipeline(length) => time!(|walker| Batch(walker.client, &ENTRIES[..length])),
        Work::Range(length) => {
            time!(|walker| Range(walker.client, list_key(length), &ENTRIES[..length]))
        }
        Work::Large => time!(|walker| Large(walker.client)),
        Work::Decode(..) => bail!("decoding needs no client"),
        Work::Messages => bail!("messages need a subscriber"),
        Work::Crowd(..) => bail!("crowds are for Slotwise on Tokio"),
    }
}

/// A client that goes round the hot keys.
struct Walker<C> {
    client: C,
    entries: &'static [Entry],
    position: usize,
}

impl<C> Walker<C> {
    fn new(client: C, index: usize) -> Self {
        Self { client, entries: &ENTRIES[..HOT], position: index * 7 }
    }

    fn next(&mut self) -> &'static Entry {
        self.position = (self.position + 1) % HOT;
        &self.entries[self.position]
    }
}

struct Get<C>(Walker<C>);

impl<C: Client> Caller for Get<C> {
    async fn step(&mut self) -> Result<u64> {
        let entry = self.0.next();
        self.0.client.get(&entry.key, &entry.value).await.map(|()| 1)
    }
}

struct PacedGet<C>(Get<C>, Executor);

impl<C: Client> Caller for PacedGet<C> {
    async fn step(&mut self) -> Result<u64> {
        self.0.step().await
    }

    async fn pause(&mut self) {
        self.1.sleep(Duration::from_millis(1)).await;
    }
}

struct Mget<C> {
    walker: Walker<C>,
    keys: Vec<&'static str>,
    count: usize,
}

impl<C> Mget<C> {
    fn new(walker: Walker<C>, count: usize) -> Self {
        Self { keys: walker.entries.iter().map(|it| &*it.key).collect(), walker, count }
    }
}

impl<C: Client> Caller for Mget<C> {
    async fn step(&mut self) -> Result<u64> {
        let Walker { client, entries, position } = &mut self.walker;
        *position = (*position + self.count) % (HOT - self.count);
        let range = *position..*position + self.count;
        client.mget(&self.keys[range.clone()], &entries[range]).await.map(|()| self.count as u64)
    }
}

struct Hash<C>(Walker<C>);

impl<C: Client> Caller for Hash<C> {
    async fn step(&mut self) -> Result<u64> {
        self.0.position += 1;
        let hash = self.0.client.hash(HASH_KEY).await?;
        check_hash(&hash, self.0.position).map(|()| FIELDS.len() as u64)
    }
}

struct Set<C>(Walker<C>);

impl<C: Client> Caller for Set<C> {
    async fn step(&mut self) -> Result<u64> {
        let entry = self.0.next();
        self.0.client.set(&entry.key, &entry.value).await.map(|()| 1)
    }
}

struct ReplicatedSet<C>(Walker<C>);

impl<C: Client> Caller for ReplicatedSet<C> {
    async fn step(&mut self) -> Result<u64> {
        let entry = self.0.next();
        self.0.client.set_replicated(&entry.key, &entry.value).await.map(|()| 1)
    }
}

struct Batch<C>(C, &'static [Entry]);

impl<C: Client> Caller for Batch<C> {
    async fn step(&mut self) -> Result<u64> {
        self.0.get_all(self.1).await.map(|()| self.1.len() as u64)
    }
}

struct Range<C>(C, String, &'static [Entry]);

impl<C: Client> Caller for Range<C> {
    async fn step(&mut self) -> Result<u64> {
        self.0.range(&self.1, self.2).await.map(|()| self.2.len() as u64)
    }
}

struct Large<C>(C);

impl<C: Client> Caller for Large<C> {
    async fn step(&mut self) -> Result<u64> {
        self.0.set(LARGE_KEY, &LARGE).await?;
        self.0.get(LARGE_KEY, &LARGE).await.map(|()| 2)
    }
}
