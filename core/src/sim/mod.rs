//! The real client, against model servers on a model network, in virtual time.
//!
//! A [`Sim`] is a [`Runtime`](crate::handle::Runtime). Everything in it follows from one seed: the
//! order in which tasks run, how long packets take, where they are cut, when nodes hear news. A
//! failover takes milliseconds, and happens the same way each time.
//!
//! ```
//! use std::time::Duration;
//! use slotwise_core::{Commands, sim::Sim};
//!
//! let sim = Sim::cluster(7, 3, 1);
//! sim.run(async {
//!     let client = sim.connect(sim.config()).await?;
//!     client.set("greeting", "hello").await?;
//!     sim.sleep(Duration::from_millis(10)).await; // The replica catches up.
//!
//!     sim.owner("greeting").crash();
//!     assert_eq!(client.get::<String>("greeting").await?.as_deref(), Some("hello"));
//!     Ok::<(), slotwise_core::Error>(())
//! })?;
//! # Ok::<(), slotwise_core::Error>(())
//! ```
//!
//! [`explore`] makes up a whole run from a seed, and checks the client's guarantees against it.

mod chaos;
mod executor;
mod model;
mod node;
mod runtime;
mod script;
mod search;

use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};
use std::{fmt, mem, pin::pin, thread};

use fastrand::Rng;

pub use executor::Task;
pub use model::Version;
pub use node::{Migration, Node, Partition, Stranger};
pub use script::ScriptRun;
// The project's own checker, for its example and its tests.
#[doc(hidden)]
pub use search::{Failure, Report, explore};

use crate::config::{IntoConfig, Sentinel};
use crate::handle::Client;
use crate::slot::Slot;
use crate::{Address, Command, Config, Error};
use executor::{Executor, MAIN};
use model::{Conditions, HostId, Mode, NodeId, PORT, SEED_HOST, SERVICE, Shape, World};
use runtime::Sleep;

/// Pings and gossip never stop, so only a limit on time can show that a run is stuck.
const TIME_LIMIT: Duration = Duration::from_secs(24 * 60 * 60);
/// More polls than this, with no time passing, are taken for a busy loop.
const POLL_LIMIT: u32 = 2_000_000;
/// How much of the timeline is shown when a run panics.
const LAST_LINES: usize = 60;

/// A simulated deployment, and the runtime for its clients. Clones share it.
#[derive(Clone)]
pub struct Sim {
    shared: Arc<Shared>,
    /// Whose sockets this handle opens.
    host: HostId,
}

struct Shared {
    seed: u64,
    /// Only distances from it are ever used.
    origin: Instant,
    executor: Executor,
    world: Mutex<World>,
}

/// Setting up.
impl Sim {
    /// A cluster of `primaries` primaries with `replicas` replicas each.
    ///
    /// The primaries come first among its [`nodes`](Self::nodes), and share the slots in order.
    ///
    /// # Panics
    ///
    /// If there are no primaries, or more than there are slots.
    pub fn cluster(seed: u64, primaries: usize, replicas: usize) -> Self {
        let fits = (1..=usize::from(Slot::COUNT)).contains(&primaries);
        assert!(fits, "a cluster has from 1 to 16,384 primaries");
        let shape = Shape { mode: Mode::Cluster, primaries, replicas, sentinels: 0 };
        Self::new(seed, shape, Conditions::default())
    }

    /// A primary with `replicas` replicas, watched by three sentinels.
    pub fn sentinel(seed: u64, replicas: usize) -> Self {
        let shape = Shape { mode: Mode::Standalone, primaries: 1, replicas, sentinels: 3 };
        Self::new(seed, shape, Conditions::default())
    }

    /// A primary with `replicas` replicas and no sentinels, as a managed service has.
    ///
    /// A primary that fails is replaced, but nothing tells clients, and a change of role leaves their
    /// connections open. The name `primary.sim` follows half a second later.
    pub fn replicated(seed: u64, replicas: usize) -> Self {
        let shape = Shape { mode: Mode::Standalone, primaries: 1, replicas, sentinels: 0 };
        Self::new(seed, shape, Conditions::default())
    }

    /// A single server.
    pub fn server(seed: u64) -> Self {
        let shape = Shape { mode: Mode::Standalone, primaries: 1, replicas: 0, sentinels: 0 };
        Self::new(seed, shape, Conditions::default())
    }

    /// Has the servers copy this release, in place of Redis 7.0. Call it before any client connects.
    #[must_use]
    pub fn with_version(self, version: Version) -> Self {
        self.with(|world| world.env.conditions.version = version);
        self
    }

    fn new(seed: u64, shape: Shape, conditions: Conditions) -> Self {
        let mut rng = Rng::with_seed(seed);
        let executor = Executor::new(rng.fork());
        let world = Mutex::new(World::new(rng, shape, conditions));
        let shared = Arc::new(Shared { seed, origin: Instant::now(), executor, world });
        Self { shared, host: HostId(0) }
    }

    /// Default settings for a client of this deployment.
    ///
    /// Its one seed is a name that resolves to every node, or to every sentinel.
    pub fn config(&self) -> Config {
        let seeds = [Address::new(SEED_HOST, PORT)];
        match self.sentinels().is_empty() {
            true => Config::new(seeds),
            false => Config::sentinel(Sentinel::new(SERVICE, seeds)),
        }
    }

    /// Connects a client, which the timeline calls `client1`, `client2` and so on.
    ///
    /// # Errors
    ///
    /// As for any client.
    pub async fn connect(&self, config: impl IntoConfig) -> Result<Client<Self>, Error> {
        self.new_host().start_client(config.into_config()?).await
    }

    /// Like [`connect`](Self::connect), for code that takes a runtime crate's `Client`, such as
    /// `slotwise_tokio::Client`. Whatever its type says, the client runs in the simulation.
    ///
    /// # Errors
    ///
    /// As for any client.
    pub async fn connect_as<R>(&self, config: impl IntoConfig) -> Result<Client<R>, Error> {
        self.connect(config).await.map(Client::relabel)
    }

    /// Connects a client on this handle's host. Its engine checks its own invariants.
    async fn start_client(&self, mut config: Config) -> Result<Client<Self>, Error> {
        config.testing.audit.get_or_insert(true);
        Client::connect_on(self.clone(), config).await
    }

    fn new_host(&self) -> Self {
        let host = self.with(|world| {
            world.hosts += 1;
            HostId(world.hosts)
        });
        Self { shared: self.shared.clone(), host }
    }
}

/// Tasks and time.
impl Sim {
    /// Runs `main` to its end, and then drops every task, those of clients included.
    ///
    /// Time passes only when all tasks are waiting, so they must wait on nothing outside the
    /// simulation: no real timer, socket or thread.
    ///
    /// # Panics
    ///
    /// If a task panics or spins, or a day of virtual time passes. The seed and the end of the
    /// timeline are printed.
    pub fn run<T>(&self, main: impl Future<Output = T>) -> T {
        struct Epitaph<'a>(&'a Sim);
        impl Drop for Epitaph<'_> {
            fn drop(&mut self) {
                if thread::panicking() {
                    let lines = self.0.with(|world| world.env.log.lines());
                    eprintln!("The simulation with seed {} ended with:", self.0.shared.seed);
                    let last = &lines[lines.len().saturating_sub(LAST_LINES)..];
                    last.iter().for_each(|line| eprint!("{line}"));
                }
                self.0.shared.executor.clear();
            }
        }
        let _epitaph = Epitaph(self);
        self.drive(main)
    }

    fn drive<T>(&self, main: impl Future<Output = T>) -> T {
        let (executor, mut main) = (&self.shared.executor, pin!(main));
        let waker = executor.waker(MAIN);
        let (start, mut last, mut polls) = (self.elapsed(), self.elapsed(), 0);
        waker.wake_by_ref();
        loop {
            while let Some(task) = executor.next() {
                polls += 1;
                assert!(polls < POLL_LIMIT, "a task keeps waking without waiting for anything");
                if task != MAIN {
                    executor.poll(task);
                } else if let Poll::Ready(result) =
                    main.as_mut().poll(&mut Context::from_waker(&waker))
                {
                    return result;
                }
            }
            let now = self.with(|world| {
                while world.env.woken.is_empty() && world.env.clock.now() - start < TIME_LIMIT {
                    world.step();
                    world.net.flush(&mut world.env);
                }
                world.env.clock.now()
            });
            assert!(now - start < TIME_LIMIT, "the run is still waiting after a virtual day");
            if mem::replace(&mut last, now) < now {
                polls = 0;
            }
        }
    }

    /// Runs `work` beside the caller.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Task<T> {
        Task::spawn(&self.shared.executor, work)
    }

    /// Lets `span` pass.
    pub fn sleep(&self, span: Duration) -> impl Future<Output = ()> + Send + use<> {
        Sleep::until(self, self.elapsed().saturating_add(span))
    }

    /// Awaits `work`; or, once `limit` has passed, drops it and gives `None`.
    pub async fn timeout<F: IntoFuture>(&self, limit: Duration, work: F) -> Option<F::Output> {
        let (mut work, mut sleep) = (pin!(work.into_future()), pin!(self.sleep(limit)));
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(result) => Poll::Ready(Some(result)),
            Poll::Pending => sleep.as_mut().poll(cx).map(|()| None),
        })
        .await
    }

    /// How much virtual time has passed.
    pub fn elapsed(&self) -> Duration {
        lock(&self.shared.world).env.clock.now()
    }

    /// The servers' wall clock, by which keys expire. Every simulation begins at the start of 2025.
    pub fn system_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + model::EPOCH + self.elapsed()
    }

    /// Waits until every shard has a working primary, and every node that can hear knows of it.
    pub async fn settle(&self) {
        while !self.with(|world| world.fleet.is_settled(world.env.clock.now())) {
            self.sleep(Duration::from_millis(50)).await;
        }
    }

    /// Works on the world, then sends what its servers wrote and wakes those concerned.
    fn with<T>(&self, work: impl FnOnce(&mut World) -> T) -> T {
        let mut guard = lock(&self.shared.world);
        let world = &mut *guard;
        let result = work(world);
        world.net.flush(&mut world.env);
        let woken = mem::take(&mut world.env.woken);
        drop(guard);
        woken.into_iter().for_each(Waker::wake);
        result
    }

    fn rng(&self) -> Rng {
        self.with(|world| world.env.rng.fork())
    }
}

/// The clients' side of the network.
impl Sim {
    /// Lets only so many bytes a second pass each way between clients and servers. Connections that
    /// have something to send share them evenly.
    ///
    /// # Panics
    ///
    /// If that is zero.
    pub fn limit_bandwidth(&self, bytes_per_second: u64) {
        assert!(bytes_per_second > 0, "a link carries something; to cut it, use `Node::partition`");
        self.with(|world| world.env.conditions.bandwidth = Some(bytes_per_second));
    }

    /// Lets `span` pass with every client's process stopped, as a serverless function's is between
    /// requests. The network forgets their connections meanwhile. Make no call until it ends.
    pub fn stop_clients(&self, span: Duration) -> impl Future<Output = ()> + Send + use<> {
        self.with(|world| (1..=world.hosts).for_each(|host| world.stop(HostId(host), span)));
        self.sleep(span)
    }
}

/// The servers, and what they saw.
impl Sim {
    /// The primaries and replicas, in the order in which they were added.
    pub fn nodes(&self) -> Vec<Node> {
        self.select(|world| {
            let layout = &world.fleet.layout;
            layout.nodes().filter(|&node| layout.shard(node).is_some()).collect()
        })
    }

    /// The sentinels, if there are any.
    pub fn sentinels(&self) -> Vec<Node> {
        self.select(|world| world.fleet.layout.sentinels().collect())
    }

    /// The primary that owns `key`, up or not.
    pub fn owner(&self, key: impl AsRef<[u8]>) -> Node {
        Node::new(self, self.with(|world| world.fleet.owner(key.as_ref())))
    }

    fn select(&self, nodes: impl FnOnce(&mut World) -> Vec<NodeId>) -> Vec<Node> {
        self.with(nodes).into_iter().map(|node| Node::new(self, node)).collect()
    }

    /// Adds a primary with no slots.
    ///
    /// # Panics
    ///
    /// If this is not a cluster.
    pub fn add_primary(&self) -> Node {
        assert!(self.is_cluster(), "only a cluster can have another primary");
        Node::new(self, self.with(|world| world.fleet.add(&mut world.env, None)))
    }

    fn is_cluster(&self) -> bool {
        self.with(|world| world.fleet.layout.mode == Mode::Cluster)
    }

    /// How often clients have written a command that starts as `command` does.
    pub fn sent(&self, command: &Command) -> usize {
        self.count(command, |_, _| true)
    }

    /// How often servers have run a command that starts as `command` does.
    pub fn executed(&self, command: &Command) -> usize {
        self.count(command, |request, _| request.run().is_some())
    }

    fn count(&self, command: &Command, counts: impl Fn(&model::Request, NodeId) -> bool) -> usize {
        let mut parts: Vec<_> = command.parts().map(<[u8]>::to_vec).collect();
        parts[0].make_ascii_uppercase();
        self.with(|world| {
            let log = &world.env.log;
            let requests = log.requests.iter().filter(|it| counts(it, log.link(it.link).node));
            requests.filter(|request| request.args.iter().take(parts.len()).eq(&parts)).count()
        })
    }

    /// Every fault, connection, command and reply so far, one to a line, for people to read.
    pub fn timeline(&self) -> String {
        self.with(|world| world.env.log.lines()).iter().map(ToString::to_string).collect()
    }
}

impl fmt::Debug for Sim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sim").field("seed", &self.shared.seed).finish_non_exhaustive()
    }
}

/// A run that has panicked is still read, for its timeline.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
