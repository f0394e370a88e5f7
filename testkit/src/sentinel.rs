//! A primary and its replicas, watched by three sentinels.

use std::time::{Duration, Instant};

use crate::builder::{ADMIN, Options, Role};
use crate::{Builder, Certificates, Reply, Server, Standalone, wait_for, wait_until};

/// The part of a [`Builder`] that is particular to a Sentinel deployment.
#[derive(Clone, Debug)]
pub struct SentinelShape {
    replicas: usize,
    sentinels: Builder,
}

impl Builder<SentinelShape> {
    /// Sets the password of the sentinels themselves, which otherwise have none.
    pub fn sentinel_password(self, password: &str) -> Self {
        self.sentinels(|sentinel| sentinel.password(password))
    }

    /// Adjusts the sentinels' own options.
    ///
    /// They inherit the data nodes' flavour, address and certificates. A sentinel uses one
    /// transport towards all its peers, so either both kinds speak TLS or neither does, but
    /// [`tls_with`](Builder::tls_with) gives them an authority of their own.
    pub fn sentinels(mut self, adjust: impl FnOnce(Builder) -> Builder) -> Self {
        self.shape.sentinels = adjust(self.shape.sentinels);
        self
    }

    /// Starts the deployment and waits until it has [settled](Sentinel::wait_until_settled).
    pub fn start(self) -> Sentinel {
        let (mut data, mut watcher) = (self.options, self.shape.sentinels.options);
        watcher.role = Role::Sentinel;
        watcher.flavour = watcher.flavour.or(data.flavour);
        watcher.ip = data.ip;
        match (&mut data.certificates, &mut watcher.certificates) {
            (Some(data), Some(watcher)) => {
                data.peer_ca = watcher.ca.clone();
                watcher.peer_ca = data.ca.clone();
            }
            (None, Some(_)) => panic!("sentinels that speak TLS need data nodes that do"),
            (data, watcher) => watcher.clone_from(data),
        }

        let primary = Server::launch(data.clone());
        let replica = Builder { options: data, shape: Standalone }.replica_of(&primary);
        let replicas = (0..self.shape.replicas).map(|_| replica.clone().start());
        let nodes = [primary.clone()].into_iter().chain(replicas).collect();

        watcher.lines.splice(..0, monitoring(&primary));
        let sentinels: Vec<_> = (0..3).map(|_| start_sentinel(watcher.clone())).collect();
        let deployment = Sentinel { nodes, sentinels };
        deployment.wait_until_settled();
        deployment
    }
}

fn monitoring(primary: &Server) -> [String; 7] {
    let (service, addr) = (Sentinel::SERVICE, primary.addr());
    [
        format!("sentinel monitor {service} {} {} 2", addr.ip(), addr.port()),
        format!("sentinel down-after-milliseconds {service} 1500"),
        // A split vote is tried again after twice this.
        format!("sentinel failover-timeout {service} 3000"),
        format!("sentinel auth-user {service} {ADMIN}"),
        format!("sentinel auth-pass {service} {ADMIN}"),
        format!("sentinel sentinel-user {ADMIN}"),
        format!("sentinel sentinel-pass {ADMIN}"),
    ]
}

fn start_sentinel(options: Options) -> Server {
    let sentinel = Server::launch(options);
    // Quicker discovery, and no half-minute pause after a busy machine stalls the process.
    sentinel.run("SENTINEL DEBUG info-period 500 publish-period 500 tilt-period 1000");
    sentinel
}

/// A primary, its replicas and three sentinels with a quorum of two.
#[derive(Debug)]
pub struct Sentinel {
    nodes: Vec<Server>,
    sentinels: Vec<Server>,
}

impl Sentinel {
    /// The name under which the sentinels know the primary.
    pub const SERVICE: &str = "main";

    /// Starts a deployment with this many replicas.
    pub fn start(replicas: usize) -> Self {
        Self::builder(replicas).start()
    }

    /// Describes such a deployment with other options.
    pub fn builder(replicas: usize) -> Builder<SentinelShape> {
        Builder::new(SentinelShape { replicas, sentinels: Server::builder() })
    }

    /// A URL naming all three sentinels, with the data nodes' password but not the sentinels'.
    pub fn url(&self) -> String {
        let options = self.nodes[0].options();
        let seeds: Vec<_> = self.sentinels.iter().map(|node| node.addr().to_string()).collect();
        let (scheme, userinfo) = (options.scheme(), options.userinfo());
        format!("{scheme}+sentinel://{userinfo}{}/{}", seeds.join(","), Self::SERVICE)
    }

    /// The data nodes' certificates. Panics if they do not speak TLS.
    #[track_caller]
    pub fn certificates(&self) -> &Certificates {
        self.nodes[0].certificates()
    }

    /// The three sentinels.
    pub fn sentinels(&self) -> &[Server] {
        &self.sentinels
    }

    /// The data nodes, the first primary first.
    pub fn nodes(&self) -> &[Server] {
        &self.nodes
    }

    /// The primary, once it is up and every live sentinel names it.
    #[track_caller]
    pub fn primary(&self) -> Server {
        wait_for("the sentinels agree on a live primary", || self.agreed_primary())
    }

    /// The other data nodes that are up.
    #[track_caller]
    pub fn replicas(&self) -> Vec<Server> {
        let primary = self.primary();
        self.nodes.iter().filter(|&node| *node != primary && node.is_up()).cloned().collect()
    }

    /// Waits until the sentinels have replaced `old`, and returns the new primary.
    #[track_caller]
    pub fn wait_for_new_primary(&self, old: &Server) -> Server {
        wait_for(&format!("the sentinels replace {old:?}"), || {
            self.agreed_primary().filter(|primary| primary != old)
        })
    }

    /// Forces a failover and returns the new primary. The old one goes on calling itself a
    /// primary until the sentinels demote it, a few seconds later.
    #[track_caller]
    pub fn failover(&self) -> Server {
        let old = self.primary();
        let leader = self.live_sentinels().next().expect("no sentinel is up");
        let mut next_try = Instant::now();
        wait_until("a sentinel promotes a replica", || {
            // It refuses while it knows of no fit replica, and may abandon an attempt.
            if Instant::now() >= next_try {
                let reply = leader.try_call(["SENTINEL", "FAILOVER", Self::SERVICE]);
                let pause = if matches!(reply, Ok(Reply::Status(_))) { 5000 } else { 100 };
                next_try = Instant::now() + Duration::from_millis(pause);
            }
            named_port(leader) != Some(old.port())
        });
        self.wait_for_new_primary(&old)
    }

    /// Waits until every live replica follows the primary, and every live sentinel knows that
    /// and knows the other sentinels.
    #[track_caller]
    pub fn wait_until_settled(&self) {
        wait_until("the sentinels know each other and every replica", || {
            let Some(primary) = self.agreed_primary() else { return false };
            let replicas = || self.nodes.iter().filter(|&node| *node != primary && node.is_up());
            replicas().all(|replica| replica.replicates(&primary))
                && self.live_sentinels().all(|sentinel| {
                    let mut others = self.live_sentinels().filter(|&other| other != sentinel);
                    replicas().all(|replica| lists(sentinel, "REPLICAS", replica, "slave"))
                        && others.all(|other| lists(sentinel, "SENTINELS", other, "sentinel"))
                })
        });
    }

    fn live_sentinels(&self) -> impl Iterator<Item = &Server> {
        self.sentinels.iter().filter(|sentinel| sentinel.is_up())
    }

    fn agreed_primary(&self) -> Option<Server> {
        let mut ports = self.live_sentinels().map(named_port);
        let port = ports.next()?.filter(|&first| ports.all(|port| port == Some(first)))?;
        self.nodes.iter().find(|node| node.port() == port && node.is_primary()).cloned()
    }
}

fn named_port(sentinel: &Server) -> Option<u16> {
    match sentinel.try_call(["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Sentinel::SERVICE]).ok()? {
        Reply::Array(address) => address[1].int().try_into().ok(),
        _ => None,
    }
}

/// Whether `sentinel` has `node` in `list` with just these flags and no broken replication link.
fn lists(sentinel: &Server, list: &str, node: &Server, flags: &str) -> bool {
    let Ok(Reply::Array(entries)) = sentinel.try_call(["SENTINEL", list, Sentinel::SERVICE]) else {
        return false;
    };
    entries.iter().any(|entry| {
        let field = |name| entry.field(name).map(Reply::text);
        field("port") == Some(node.port().to_string())
            && field("flags").as_deref() == Some(flags)
            && field("master-link-status").is_none_or(|status| status == "ok")
    })
}
