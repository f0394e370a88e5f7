//! A TCP proxy that misbehaves on request.

mod link;

use std::net::SocketAddr;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use link::{Link, Phase};

use crate::listener::Listener;
use crate::{Port, lock};

/// Stands between a client and one server. Connections are numbered from 0 as they arrive.
#[derive(Debug)]
pub struct Proxy {
    listener: Mutex<Option<Listener>>,
    shared: Arc<Shared>,
    port: Port,
}

#[derive(Debug)]
struct Shared {
    state: Mutex<State>,
    /// Wakes the threads that hold replies.
    changed: Condvar,
    buffer_size: Option<usize>,
}

#[derive(Debug)]
struct State {
    upstream: SocketAddr,
    links: Vec<Link>,
    /// The phase in which new connections start.
    admission: Phase,
    trap: Option<Trap>,
    /// While replies are held, how many more bytes may pass.
    allowance: Option<usize>,
    delay: Duration,
    /// How many bytes one connection may carry each way before it is held.
    quota: Option<usize>,
    /// A client's close does not pass a black hole.
    swallows_closes: bool,
}

/// Springs once, on the first connection to send `needle`.
#[derive(Debug)]
struct Trap {
    needle: Vec<u8>,
    then: Phase,
}

impl Proxy {
    /// Starts forwarding to `upstream`.
    pub fn start(upstream: SocketAddr) -> Self {
        Self::new(upstream, None)
    }

    /// Starts with socket buffers of about `size` bytes, so that a writer soon blocks.
    pub fn with_buffer_size(upstream: SocketAddr, size: usize) -> Self {
        Self::new(upstream, Some(size))
    }

    fn new(upstream: SocketAddr, buffer_size: Option<usize>) -> Self {
        let state = Mutex::new(State {
            upstream,
            links: Vec::new(),
            admission: Phase::Forwarding,
            trap: None,
            allowance: None,
            delay: Duration::ZERO,
            quota: None,
            swallows_closes: false,
        });
        let shared = Arc::new(Shared { state, changed: Condvar::new(), buffer_size });
        let proxy = Self { listener: Mutex::default(), shared, port: Port::reserve() };
        proxy.listen();
        proxy
    }

    fn listen(&self) {
        let shared = self.shared.clone();
        lock(&self.listener).get_or_insert_with(|| {
            Listener::start(self.addr(), shared.buffer_size, move |client| {
                link::open(&shared, client);
            })
        });
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut lock(&self.shared.state));
        self.shared.changed.notify_all();
    }

    /// Its address.
    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    /// A `redis://` URL for it.
    pub fn url(&self) -> String {
        self.port.url()
    }

    /// Sends new connections to `upstream`.
    pub fn retarget(&self, upstream: SocketAddr) {
        self.change(|state| state.upstream = upstream);
    }
}

/// Faults.
impl Proxy {
    /// Closes every connection now.
    pub fn cut(&self) {
        self.change(|state| state.links.iter_mut().for_each(Link::close));
    }

    /// Once: forwards the next command that contains `needle`, lets the server run it, and closes
    /// that connection without a byte of the reply.
    pub fn cut_after_request(&self, needle: impl AsRef<[u8]>) {
        self.set_trap(needle.as_ref(), Phase::LosingReplies);
    }

    /// Once: closes the next connection that sends `needle`, before the server has that command.
    pub fn cut_before_request(&self, needle: impl AsRef<[u8]>) {
        self.set_trap(needle.as_ref(), Phase::Closed);
    }

    fn set_trap(&self, needle: &[u8], then: Phase) {
        assert!(!needle.is_empty(), "the needle is empty");
        self.change(|state| state.trap = Some(Trap { needle: needle.into(), then }));
    }

    /// Holds back replies on all connections, new ones too. Requests still reach the server.
    pub fn hold_replies(&self) {
        self.hold_replies_after(0);
    }

    /// Lets exactly `bytes` more reply bytes through, held ones first, and holds the rest.
    pub fn hold_replies_after(&self, bytes: usize) {
        self.change(|state| state.allowance = Some(bytes));
    }

    /// Delivers what was held and stops holding.
    pub fn release_replies(&self) {
        self.change(|state| state.allowance = None);
    }

    /// Holds each direction of each connection once it has carried about `bytes`, as if the network were
    /// too slow for a large value ever to get through.
    pub fn hold_large_transfers(&self, bytes: usize) {
        self.change(|state| state.quota = Some(bytes));
    }

    /// Like [`black_hole_existing`](Self::black_hole_existing), for those that have sent `needle`.
    pub fn black_hole_senders_of(&self, needle: impl AsRef<[u8]>) {
        let is_sender = |link: &&mut Link| occurrences(&link.sent, needle.as_ref()) > 0;
        self.change(|state| state.links.iter_mut().filter(is_sender).for_each(Link::black_hole));
    }

    /// Pauses this long before passing on each read from the server.
    pub fn delay_replies(&self, delay: Duration) {
        self.change(|state| state.delay = delay);
    }

    /// Keeps from the server that a client has closed a black-holed connection.
    pub fn swallow_closes(&self) {
        self.change(|state| state.swallows_closes = true);
    }

    /// Makes the open connections swallow bytes both ways for good, with no reset.
    pub fn black_hole_existing(&self) {
        self.change(|state| state.links.iter_mut().for_each(Link::black_hole));
    }

    /// Accepts new connections and never answers them.
    pub fn accept_and_ignore(&self) {
        self.change(|state| state.admission = Phase::BlackHole);
        self.listen();
    }

    /// Black-holes the open connections and all new ones.
    pub fn black_hole(&self) {
        self.accept_and_ignore();
        self.black_hole_existing();
    }

    /// Refuses new connections. Open ones carry on.
    pub fn refuse(&self) {
        lock(&self.listener).take();
    }

    /// Ends every fault, except that black-holed connections stay so.
    pub fn heal(&self) {
        self.change(|state| {
            state.admission = Phase::Forwarding;
            (state.trap, state.allowance, state.delay) = (None, None, Duration::ZERO);
            state.quota = None;
        });
        self.listen();
    }
}

/// What it has seen.
impl Proxy {
    /// How many connections it has ever accepted.
    pub fn accepted(&self) -> usize {
        lock(&self.shared.state).links.len()
    }

    /// How many of them neither the client nor the proxy has closed.
    pub fn open(&self) -> usize {
        lock(&self.shared.state).links.iter().filter(|link| link.phase != Phase::Closed).count()
    }

    /// How many reply bytes are being held, counting one read from the server per connection.
    pub fn held_bytes(&self) -> usize {
        lock(&self.shared.state).links.iter().map(|link| link.held).sum()
    }

    /// How many directions of open connections are [held for their size](Self::hold_large_transfers).
    pub fn large_transfers(&self) -> usize {
        let state = lock(&self.shared.state);
        let open = state.links.iter().filter(|link| link.phase != Phase::Closed);
        open.flat_map(|link| link.carried)
            .filter(|&bytes| state.quota.is_some_and(|it| bytes > it))
            .count()
    }

    /// All that clients have sent, by connection.
    pub fn client_bytes(&self) -> Vec<Vec<u8>> {
        lock(&self.shared.state).links.iter().map(|link| link.sent.clone()).collect()
    }

    /// How often clients have sent `needle`.
    pub fn times_sent(&self, needle: impl AsRef<[u8]>) -> usize {
        let state = lock(&self.shared.state);
        state.links.iter().map(|link| occurrences(&link.sent, needle.as_ref())).sum()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.refuse();
        self.cut();
    }
}

fn occurrences(bytes: &[u8], needle: &[u8]) -> usize {
    bytes.windows(needle.len()).filter(|&window| window == needle).count()
}
