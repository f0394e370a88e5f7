//! Loopback ports that no other test can take.

use std::hash::{BuildHasher, RandomState};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use socket2::{Domain, Socket, Type};

/// Below the ephemeral range, so that no outgoing connection takes a stopped server's port.
const RANGE: Range<u32> = 10_000..32_000;

/// A reserved TCP port. Until something listens on it, connections to it are refused.
///
/// The reservation is a UDP socket with the same number: every test process sees it, it leaves
/// the TCP port free for a server, and the kernel releases it however its owner ends.
#[derive(Debug)]
pub struct Port {
    number: u16,
    _claim: UdpSocket,
}

impl Port {
    /// Reserves a free port.
    pub fn reserve() -> Self {
        // Going round in order keeps a port out of use for as long as possible, so that a
        // client left over from one test does not reach the server of the next.
        static NEXT: LazyLock<AtomicU32> =
            LazyLock::new(|| AtomicU32::new(RandomState::new().hash_one(()) as u32));
        RANGE
            .map(|_| RANGE.start + NEXT.fetch_add(1, Ordering::Relaxed) % RANGE.len() as u32)
            .find_map(|number| Self::claim(number as u16))
            .expect("no loopback port is free, or this process is out of file descriptors")
    }

    fn claim(number: u16) -> Option<Self> {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, number));
        let claim = UdpSocket::bind(address).ok()?;
        // The probe never listens, so the copy that a concurrent fork briefly holds is harmless.
        let probe = Socket::new(Domain::IPV4, Type::STREAM, None).ok()?;
        probe.set_reuse_address(true).ok()?;
        probe.bind(&address.into()).ok()?;
        Some(Self { number, _claim: claim })
    }

    /// The port's number.
    pub fn number(&self) -> u16 {
        self.number
    }

    /// The port on 127.0.0.1.
    pub fn addr(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.number).into()
    }

    /// A `redis://` URL for the port on 127.0.0.1.
    pub fn url(&self) -> String {
        format!("redis://{}", self.addr())
    }
}
