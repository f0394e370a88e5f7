use std::{fmt, future::ready, sync::Arc};

use slotwise_core::command::{Dispatch, ScanOptions};
use slotwise_core::config::IntoConfig;
use slotwise_core::handle;

use crate::crew::Crew;
use crate::net::Threads;
use crate::stats::Stats;
use crate::{
    Address, Command, Events, FromValue, Lease, LoadError, Nodes, Options, Pipeline, Replies,
    Result, Scan, Shard, Subscription, ToArg, ToArgs, Topic, Transaction, Value,
};

/// A connection to a Redis or Valkey deployment of any kind.
///
/// Clone it freely, and share it between threads: calls are pipelined onto one connection for each
/// node. Typed commands come from the [`Commands`](crate::Commands) trait. Dropping the last clone,
/// with any leases, subscriptions and scans, closes every connection and ends its thread.
///
/// Each method behaves as the one of the same name on the [async client](handle::Client), where the
/// details and the errors are described.
#[derive(Clone)]
pub struct Client {
    inner: handle::Client<Threads>,
    /// One for each engine.
    crews: Arc<[Arc<Crew>]>,
}

impl Client {
    /// Connects to the deployment that a URL or a [`Config`](crate::Config) describes.
    pub fn connect(config: impl IntoConfig) -> Result<Self> {
        let mut crews = Vec::new();
        let runtime = || {
            let crew = Crew::new()?;
            crews.push(crew.clone());
            Ok(Arc::new(Threads(crew)))
        };
        let client = Self {
            inner: handle::Client::start(config.into_config()?, runtime)?,
            crews: crews.into(),
        };
        client.crew().block_on(client.inner.started())?;
        Ok(client)
    }

    /// Sends any command, and reads its reply as a `T`. `call::<()>` discards a successful reply.
    #[inline]
    pub fn call<T: FromValue>(&self, command: Command) -> Result<T> {
        self.dispatch(command, T::from_value)
    }

    /// Sends a pipeline to all its nodes at once. It is an error only if none of it was sent.
    pub fn run(&self, pipeline: Pipeline) -> Result<Replies> {
        self.crew().block_on(self.inner.run(pipeline))
    }

    /// Runs a transaction. One that is redirected is sent again whole.
    pub fn exec(&self, transaction: Transaction) -> Result<Replies> {
        self.crew().block_on(self.inner.exec(transaction))
    }

    /// Check-and-set: watches `keys`, lets `prepare` read them, and commits the transaction that it
    /// returns only if none of them has changed. Otherwise it starts again.
    ///
    /// ```no_run
    /// # use slotwise_blocking::{Client, Commands, Transaction};
    /// # let client = Client::connect("redis://127.0.0.1")?;
    /// let (_, doubled) = client.watch("score", |lease| {
    ///     let doubled = 2 * lease.get::<i64>("score")?.unwrap_or(1);
    ///     let mut transaction = Transaction::new();
    ///     transaction.set("score", doubled);
    ///     Ok((transaction, doubled))
    /// })?;
    /// # Ok::<(), slotwise_blocking::Error>(())
    /// ```
    pub fn watch<T>(
        &self,
        keys: impl ToArgs,
        mut prepare: impl FnMut(Lease) -> Result<(Transaction, T)>,
    ) -> Result<(Replies, T)> {
        let crew = self.crew();
        crew.block_on(
            self.inner.watch(keys, |inner| ready(prepare(Lease { inner, crew: crew.clone() }))),
        )
    }

    /// Takes a connection of one's own to a healthy primary, or to the node given to [`on`](Self::on).
    pub fn lease(&self) -> Result<Lease> {
        Ok(Lease { inner: self.crew().block_on(self.inner.lease())?, crew: self.crew().clone() })
    }

    /// Takes a connection of one's own to the node that has `key`.
    pub fn lease_for(&self, key: impl ToArg) -> Result<Lease> {
        Ok(Lease {
            inner: self.crew().block_on(self.inner.lease_for(key))?,
            crew: self.crew().clone(),
        })
    }

    /// Subscribes to channels. What is published after this returns will be heard.
    pub fn subscribe(&self, channels: impl ToArgs) -> Result<Subscription> {
        self.subscription(self.inner.subscribe(channels))
    }

    /// Subscribes to the channels that match any of some globs.
    pub fn psubscribe(&self, patterns: impl ToArgs) -> Result<Subscription> {
        self.subscription(self.inner.psubscribe(patterns))
    }

    /// Subscribes to sharded channels, in any mix of slots.
    pub fn ssubscribe(&self, channels: impl ToArgs) -> Result<Subscription> {
        self.subscription(self.inner.ssubscribe(channels))
    }

    /// Subscribes to any mix of [`Topic`]s, keyspace events among them.
    pub fn subscribe_to(&self, topics: impl IntoIterator<Item = Topic>) -> Result<Subscription> {
        self.subscription(self.inner.subscribe_to(topics))
    }

    /// Every key of the deployment, or of the node given to [`on`](Self::on).
    pub fn scan<K: FromValue>(&self, options: ScanOptions) -> Scan<K> {
        Scan { inner: self.inner.scan(options), crew: self.crew().clone() }
    }

    /// The fields and values of a hash.
    pub fn hscan<F: FromValue, V: FromValue>(
        &self,
        key: impl ToArg,
        options: ScanOptions,
    ) -> Scan<(F, V)> {
        Scan { inner: self.inner.hscan(key, options), crew: self.crew().clone() }
    }

    /// The members of a set.
    pub fn sscan<V: FromValue>(&self, key: impl ToArg, options: ScanOptions) -> Scan<V> {
        Scan { inner: self.inner.sscan(key, options), crew: self.crew().clone() }
    }

    /// The members of a sorted set, with their scores.
    pub fn zscan<V: FromValue>(&self, key: impl ToArg, options: ScanOptions) -> Scan<(V, f64)> {
        Scan { inner: self.inner.zscan(key, options), crew: self.crew().clone() }
    }

    /// Sends any number of commands in bounded memory, and returns how many there were.
    pub fn load(&self, commands: impl IntoIterator<Item = Command>) -> Result<u64, LoadError> {
        self.crew().block_on(self.inner.load(commands))
    }

    /// The deployment's primaries with their replicas, as the client knows them now.
    pub fn shards(&self) -> Vec<Shard> {
        self.inner.shards()
    }

    /// The addresses of the deployment's nodes, as the client knows them now.
    pub fn nodes(&self, which: Nodes) -> Vec<Address> {
        self.inner.nodes(which)
    }

    /// Sends a command to several nodes at once, and returns each one's result.
    pub fn broadcast<T: FromValue>(
        &self,
        which: Nodes,
        command: Command,
    ) -> Result<Vec<(Address, Result<T>)>> {
        self.crew().block_on(self.inner.broadcast(which, command))
    }

    /// The same client, with other settings for the calls made through it. It is cheap.
    #[must_use]
    pub fn with(&self, options: Options) -> Self {
        Self { inner: self.inner.with(options), crews: self.crews.clone() }
    }

    /// The same client, with its calls addressed to one node. See [`Options::node`].
    #[must_use]
    pub fn on(&self, node: &Address) -> Self {
        Self { inner: self.inner.on(node), crews: self.crews.clone() }
    }

    /// Waits until a lazy client knows its deployment, or its next try at the seeds has failed.
    pub fn ready(&self) -> Result<()> {
        self.crew().block_on(self.inner.ready())
    }

    /// A snapshot of the client's counters and of each node's state.
    pub fn stats(&self) -> Stats {
        self.inner.stats()
    }

    /// What happens to the client's connections and topology from now on.
    pub fn events(&self) -> Events {
        Events { inner: self.inner.events() }
    }

    /// Refuses new calls from every clone, lets those under way finish, and closes every connection.
    pub fn close(&self) {
        self.crew().block_on(self.inner.close());
    }

    /// Whether the client has been [closed](Self::close).
    pub fn is_closed(&self) -> bool {
        self.inner.is_closed()
    }

    fn subscription(
        &self,
        opening: impl Future<Output = Result<handle::Subscription>>,
    ) -> Result<Subscription> {
        Ok(Subscription { inner: self.crew().block_on(opening)?, crew: self.crew().clone() })
    }

    #[inline]
    fn crew(&self) -> &Arc<Crew> {
        &self.crews[self.inner.engine_index()]
    }
}

impl Dispatch for &Client {
    type Output<T> = Result<T>;

    #[inline]
    fn dispatch<T>(self, command: Command, convert: fn(Value) -> Result<T>) -> Result<T> {
        self.crew().block_on(self.inner.dispatch(command, convert))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}
