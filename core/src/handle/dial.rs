//! From an address to an open socket: the address map, DNS, TCP and TLS.

#[cfg(test)]
mod tests;

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::task::Poll;
use std::{fmt, io, sync::Arc, time::Duration};

use super::lookups::Answer;
use super::tls::Connector;
use super::{BoxFuture, Runtime, Socket, TcpOptions, lock, task};

use crate::engine::Dial;
use crate::{Address, Config, Error, ErrorKind};

/// The head start that each of a name's addresses has over the next, as RFC 8305 advises.
const STAGGER: Duration = Duration::from_millis(250);

/// Once a socket has opened, how many of a name's addresses were passed over for it.
pub(super) type Accepted = Arc<Mutex<Option<u32>>>;

/// Opens sockets as a [`Config`] says.
pub(super) struct Dialer {
    config: Config,
    data_tls: Option<Connector>,
    sentinel_tls: Option<Connector>,
}

impl Dialer {
    /// Like [`new`](Self::new), for an async caller. Any files are read on a thread of their own.
    pub(super) async fn load(config: Config) -> Result<Self, Error> {
        if [false, true].into_iter().all(|sentinel| config.tls_for(sentinel).is_none()) {
            return Self::new(&config);
        }
        let loaded = task::unblock(move || Self::new(&config)).await;
        loaded
            .map_err(|error| Error::new(ErrorKind::Tls, format!("TLS cannot be set up: {error}")))?
    }

    /// Fails if TLS is wanted and cannot be set up. It blocks while it reads certificates.
    pub(super) fn new(config: &Config) -> Result<Self, Error> {
        let connector = |sentinel| config.tls_for(sentinel).map(|tls| Connector::new(tls, config));
        Ok(Self {
            data_tls: connector(false).transpose()?,
            sentinel_tls: connector(true).transpose()?,
            config: config.clone(),
        })
    }

    /// How long a dial may take.
    pub(super) fn timeout(&self) -> Duration {
        self.config.connect_timeout
    }

    /// What to connect to. It runs the user's address map.
    pub(super) fn target(&self, dial: &Dial) -> Address {
        let map = self.config.address_map.as_ref();
        map.map_or_else(|| dial.address.clone(), |map| map(&dial.address))
    }

    /// At least one address of `target`, with IPv4 and IPv6 in turn in case one of them is broken here.
    pub(super) async fn resolve(
        self: Arc<Self>,
        runtime: Arc<dyn Runtime>,
        target: Address,
    ) -> Answer {
        let (host, port) = (target.host().unwrap_or_default(), target.port().unwrap_or_default());
        let found = match self.config.resolver.clone() {
            Some(resolve) => {
                let host = host.to_owned();
                let lookup = task::isolate(&*runtime, async move { resolve(host, port).await });
                lookup.await.unwrap_or_else(Err)
            }
            None => runtime.resolve(host, port).await,
        };
        let cause = match found {
            Ok(addresses) if !addresses.is_empty() => return Ok(interleave(addresses)),
            Ok(_) => io::Error::new(io::ErrorKind::NotFound, "it has no addresses"),
            Err(error) => error,
        };
        let remedy = match self.config.resolver {
            Some(_) => "check the name, and the function given to `Config::resolver`",
            None => "check the name, or translate it with `Config::address_map`",
        };
        let message = format!("cannot resolve `{host}`: {cause}; {remedy}");
        Err(Error::new(ErrorKind::Connect, message).with_source(cause))
    }

    /// Connects to `target`, at the `addresses` that it resolved to if it is a name. It sets
    /// `accepted` when a socket has opened. The engine bounds the time that this takes, by dropping it.
    pub(super) async fn dial(
        self: Arc<Self>,
        runtime: Arc<dyn Runtime>,
        (dial, target): (Dial, Address),
        addresses: Answer,
        accepted: Accepted,
    ) -> Result<Socket, Error> {
        #[cfg(feature = "mock")]
        if let Some(open) = &self.config.opener {
            return Ok(open());
        }
        let open = || async {
            let (socket, passed) = open(&*runtime, &target, addresses.clone()?, &dial).await?;
            *lock(&accepted) = Some(passed);
            Ok(socket)
        };
        let socket = match if dial.sentinel { &self.sentinel_tls } else { &self.data_tls } {
            Some(tls) => tls.connect(&*runtime, &dial, open).await,
            None => open().await,
        };
        socket.map_err(|error| match target == dial.address {
            true => error,
            false => error.context(format_args!("mapped to {target}")),
        })
    }
}

/// A socket, and how many of a name's addresses were passed over for it.
async fn open(
    runtime: &dyn Runtime,
    target: &Address,
    mut addresses: Vec<SocketAddr>,
    dial: &Dial,
) -> Result<(Socket, u32), Error> {
    let direct = |opened: io::Result<Socket>| match opened {
        Ok(socket) => Ok((socket, 0)),
        Err(error) => Err(cannot_connect(error.to_string(), error)),
    };
    let (Some(host), Some(port)) = (target.host(), target.port()) else {
        return direct(runtime.connect_unix(target.path().unwrap_or_default().into()).await);
    };
    let options = TcpOptions {
        nodelay: dial.tcp_nodelay,
        keepalive: dial.tcp_keepalive,
        keepalive_interval: dial.tcp_keepalive_interval,
        keepalive_probes: dial.tcp_keepalive_probes,
    };
    if let Ok(ip) = host.parse() {
        return direct(runtime.connect_tcp(SocketAddr::new(ip, port), options).await);
    }
    let first = dial.failures as usize % addresses.len();
    addresses.rotate_left(first);
    race(runtime, &addresses, options).await.map_err(|mut errors| {
        let each: Vec<_> = errors.iter().map(|(to, error)| format!("{to}: {error}")).collect();
        cannot_connect(each.join("; "), errors.swap_remove(0).1)
    })
}

fn interleave(mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    for at in 1..addresses.len() {
        let previous = addresses[at - 1].is_ipv4();
        match addresses[at..].iter().position(|address| address.is_ipv4() != previous) {
            Some(offset) => addresses[at..=at + offset].rotate_right(1),
            None => break,
        }
    }
    addresses
}

/// The first socket to open and its address's position, or why each did not.
///
/// An attempt starts when the one before it has had its head start, or when any fails.
async fn race(
    runtime: &dyn Runtime,
    addresses: &[SocketAddr],
    options: TcpOptions,
) -> Result<(Socket, u32), Vec<(SocketAddr, io::Error)>> {
    let mut waiting = addresses.iter().copied();
    let mut attempts: Vec<(SocketAddr, BoxFuture<io::Result<Socket>>)> = Vec::new();
    let mut errors = Vec::new();
    loop {
        attempts.extend(waiting.next().map(|to| (to, runtime.connect_tcp(to, options.clone()))));
        if attempts.is_empty() {
            return Err(errors);
        }
        let mut timer = (waiting.len() > 0).then(|| runtime.sleep_until(runtime.now() + STAGGER));
        let ended = poll_fn(|cx| {
            for (index, (_, attempt)) in attempts.iter_mut().enumerate() {
                if let Poll::Ready(result) = attempt.as_mut().poll(cx) {
                    return Poll::Ready(Some((index, result)));
                }
            }
            timer.as_mut().map_or(Poll::Pending, |timer| timer.as_mut().poll(cx).map(|()| None))
        });
        match ended.await {
            Some((index, Ok(socket))) => {
                let passed = addresses.iter().take_while(|&&it| it != attempts[index].0).count();
                return Ok((socket, passed as u32));
            }
            Some((index, Err(error))) => errors.push((attempts.remove(index).0, error)),
            None => {}
        }
    }
}

fn cannot_connect(cause: impl fmt::Display, error: io::Error) -> Error {
    use io::ErrorKind::*;
    let remedy = match error.kind() {
        ConnectionRefused => "; check that the server is running and listens there",
        NotFound => "; check the path against the server's `unixsocket` setting",
        PermissionDenied => "; check the firewall, or the server's `unixsocketperm` setting",
        HostUnreachable | NetworkUnreachable | TimedOut => {
            "; check the route and the firewall, and behind NAT set `Config::address_map`"
        }
        _ => "",
    };
    Error::new(ErrorKind::Connect, format!("cannot connect: {cause}{remedy}")).with_source(error)
}
