use std::pin::{Pin, pin};
use std::sync::Mutex;
use std::task::{Context, Waker};
use std::time::Instant;
use std::{future, path::PathBuf};

use futures_io::{AsyncRead, AsyncWrite};

use super::*;
use crate::config::Tls;

/// A network in virtual time, where the last number of an address says how it behaves.
struct World {
    origin: Instant,
    elapsed: Arc<Mutex<Duration>>,
    log: Mutex<Vec<String>>,
}

const ACCEPTS: u8 = 1;
const REFUSES: u8 = 2;

impl World {
    fn note(&self, what: impl fmt::Display) {
        let line = format!("{} {what}", self.elapsed.lock().unwrap().as_millis());
        self.log.lock().unwrap().push(line);
    }
}

impl Runtime for World {
    fn spawn(&self, mut task: BoxFuture<()>) -> io::Result<()> {
        let run = move || task.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        let _ = std::thread::spawn(run).join();
        Ok(())
    }

    fn now(&self) -> Instant {
        self.origin + *self.elapsed.lock().unwrap()
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
        let (elapsed, until) = (self.elapsed.clone(), deadline - self.origin);
        Box::pin(async move { *elapsed.lock().unwrap() = until })
    }

    /// A name lists its addresses, with `_` between them.
    fn resolve(&self, host: &str, port: u16) -> BoxFuture<io::Result<Vec<SocketAddr>>> {
        self.note("resolve");
        let each = host.split('_').map(|ip| ip.parse().map(|ip| SocketAddr::new(ip, port)));
        Box::pin(future::ready(each.collect::<Result<_, _>>().map_err(io::Error::other)))
    }

    fn connect_tcp(&self, to: SocketAddr, _: TcpOptions) -> BoxFuture<io::Result<Socket>> {
        self.note(to);
        Box::pin(async move {
            match to {
                SocketAddr::V4(to) if to.ip().octets()[3] == ACCEPTS => Ok(Socket::new(Mute)),
                SocketAddr::V4(to) if to.ip().octets()[3] == REFUSES => {
                    Err(io::ErrorKind::ConnectionRefused.into())
                }
                _ => future::pending().await,
            }
        })
    }

    fn connect_unix(&self, path: PathBuf) -> BoxFuture<io::Result<Socket>> {
        self.note(path.display());
        Box::pin(async { Err(io::ErrorKind::NotFound.into()) })
    }
}

/// Takes what is written, and says nothing.
struct Mute;

type Polled<T> = Poll<io::Result<T>>;

impl AsyncRead for Mute {
    fn poll_read(self: Pin<&mut Self>, _: &mut Context<'_>, _: &mut [u8]) -> Polled<usize> {
        Poll::Pending
    }
}

impl AsyncWrite for Mute {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Polled<usize> {
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Polled<()> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Polled<()> {
        Poll::Ready(Ok(()))
    }
}

/// How the dial ended, and what it did at which millisecond.
fn dial(config: Config, address: &str, failures: u32) -> (Result<(), Error>, String) {
    let (elapsed, log) = Default::default();
    let world = Arc::new(World { origin: Instant::now(), elapsed, log });
    // A name here spells its addresses, so it may hold what no real one does.
    let named = |(host, port): (&str, &str)| Address::new(host, port.parse().unwrap());
    let address = address.rsplit_once(':').map_or_else(|| Address::unix(address), named);
    let mut dial = Dial::new(&Arc::new(config.clone()), address, false);
    dial.failures = failures;
    let dialer = Arc::new(Dialer::new(&config).unwrap());
    let dialling = pin!(async {
        let target = dialer.target(&dial);
        let addresses = match target.is_name() {
            true => dialer.clone().resolve(world.clone(), target.clone()).await,
            false => Ok(Vec::new()),
        };
        dialer.dial(world.clone(), (dial, target), addresses, Arc::default()).await
    });
    let Poll::Ready(result) = dialling.poll(&mut Context::from_waker(Waker::noop())) else {
        panic!("the dial is stuck");
    };
    (result.map(drop), world.log.lock().unwrap().join(", "))
}

fn plain() -> Config {
    Config::new([])
}

#[track_caller]
fn opens(config: Config, address: &str, failures: u32) -> String {
    let (result, log) = dial(config, address, failures);
    result.unwrap();
    log
}

#[track_caller]
fn fails(config: Config, address: &str) -> String {
    let error = dial(config, address, 0).0.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Connect);
    error.to_string()
}

#[test]
fn an_ip_address_is_not_looked_up() {
    assert_eq!(opens(plain(), "10.0.0.1:7", 0), "0 10.0.0.1:7");
}

#[test]
fn the_address_map_is_applied_once() {
    let next_port = |to: &Address| Address::new(to.host().unwrap(), to.port().unwrap() + 1);
    assert_eq!(opens(plain().address_map(next_port), "10.0.0.1:7", 0), "0 10.0.0.1:8");
    assert!(fails(plain().address_map(next_port), "10.0.0.2:7").contains("mapped to 10.0.0.2:8"));
}

#[test]
fn a_silent_address_delays_the_next_and_a_refusing_one_does_not() {
    assert_eq!(
        opens(plain(), "10.0.0.9_10.0.0.2_10.0.1.9_10.0.0.1_10.0.1.1:7", 0),
        "0 resolve, 0 10.0.0.9:7, 250 10.0.0.2:7, 250 10.0.1.9:7, 500 10.0.0.1:7"
    );
}

#[test]
fn each_failure_starts_one_address_further_on() {
    let first = |failures| opens(plain(), "10.0.0.1_10.0.1.1:7", failures);
    assert_eq!(first(1), "0 resolve, 0 10.0.1.1:7");
    assert_eq!(first(2), "0 resolve, 0 10.0.0.1:7");
}

#[test]
fn address_families_take_turns() {
    let log = opens(plain(), "::7_::8_::9_10.0.0.1:7", 0);
    assert_eq!(log, "0 resolve, 0 [::7]:7, 250 10.0.0.1:7");
}

#[test]
fn a_failure_names_each_address_and_a_remedy() {
    let message = fails(plain(), "10.0.0.2_10.0.1.2:7");
    for part in ["10.0.0.2:7: connection refused", "10.0.1.2:7: connection refused", "running"] {
        assert!(message.contains(part), "{message}");
    }
    assert!(fails(plain(), "nowhere:7").contains("cannot resolve `nowhere`"));
    assert!(fails(plain(), "/no/socket").contains("unixsocket"));
}

#[test]
fn a_custom_resolver_replaces_the_system_one() {
    let config = plain().resolver(async |_, port| Ok(vec![([10, 0, 0, 1], port + 1).into()]));
    assert_eq!(opens(config, "name:7", 0), "0 10.0.0.1:8");
}

#[test]
fn a_resolver_that_finds_nothing_or_panics_fails_the_dial() {
    assert!(fails(plain().resolver(async |_, _| Ok(vec![])), "name:7").contains("no addresses"));
    assert!(fails(plain().resolver(async |_, _| panic!()), "name:7").contains("panicked"));
}

#[cfg(not(feature = "tls"))]
#[test]
fn tls_without_its_feature_names_the_feature() {
    let error = Dialer::new(&plain().tls(Tls::new())).err().unwrap();
    assert!(error.to_string().contains("`tls` feature"), "{error}");
}

#[cfg(feature = "tls")]
#[test]
fn tls_settings_that_cannot_work_fail_before_any_dial() {
    for (tls, cause) in [
        (Tls::new().ca_file("/no/such/ca.pem"), "cannot read the CA, \"/no/such/ca.pem\""),
        (Tls::new().ca_pem("ca.pem"), "holds no certificate in PEM or DER form"),
        (Tls::new().system_roots(false), "no certificate authority is trusted"),
        (Tls::new().server_name("host:6379"), "with no port"),
    ] {
        let error = Dialer::new(&plain().tls(tls)).err().unwrap();
        assert_eq!(error.kind(), ErrorKind::Tls);
        assert!(error.to_string().contains(cause), "{error}");
    }
}
