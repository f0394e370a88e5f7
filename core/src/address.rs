//! Where a node listens.

use alloc::string::{String, ToString};
use alloc::sync::Arc;
use core::net::{IpAddr, Ipv6Addr, SocketAddr};
use core::{fmt, str::FromStr};

use crate::Error;

/// A host and port, or the path of a Unix socket. Cheap to clone.
///
/// A node is known by the address that the deployment announces for it, whatever is dialled.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(Arc<Repr>);

#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Repr {
    Tcp { host: String, port: u16 },
    Unix(String),
}

impl Address {
    /// A TCP address. `host` is a name or an IP address; brackets around IPv6 are optional.
    pub fn new(host: &str, port: u16) -> Self {
        let bare = host.strip_prefix('[').and_then(|h| h.strip_suffix(']')).unwrap_or(host);
        // One spelling for each host, so that a node is never known twice.
        let host = match bare.parse::<Ipv6Addr>() {
            Ok(ip) => ip.to_string(),
            Err(_) => bare.to_ascii_lowercase(),
        };
        Self(Arc::new(Repr::Tcp { host, port }))
    }

    /// The Unix socket at `path`.
    pub fn unix(path: impl Into<String>) -> Self {
        Self(Arc::new(Repr::Unix(path.into())))
    }

    /// The host, without brackets; `None` for a Unix socket.
    pub fn host(&self) -> Option<&str> {
        match &*self.0 {
            Repr::Tcp { host, .. } => Some(host),
            Repr::Unix(_) => None,
        }
    }

    /// Whether its host is a name, which has to be looked up and may lead to several servers.
    pub(crate) fn is_name(&self) -> bool {
        self.host().is_some_and(|host| host.parse::<IpAddr>().is_err())
    }

    /// The port; `None` for a Unix socket.
    pub fn port(&self) -> Option<u16> {
        match &*self.0 {
            Repr::Tcp { port, .. } => Some(*port),
            Repr::Unix(_) => None,
        }
    }

    /// The path of a Unix socket; `None` for TCP.
    pub fn path(&self) -> Option<&str> {
        match &*self.0 {
            Repr::Tcp { .. } => None,
            Repr::Unix(path) => Some(path),
        }
    }

    /// The address that `self` means when it announces `host` and `port`.
    ///
    /// An empty host stands for the announcer's own. `?` and port 0 mean that it does not know.
    pub(crate) fn announced(&self, host: &str, port: u16) -> Option<Self> {
        match host {
            _ if port == 0 => None,
            "?" => None,
            "" => Some(Self::new(self.host().unwrap_or("localhost"), port)),
            _ => Some(Self::new(host, port)),
        }
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self::new(&address.ip().to_string(), address.port())
    }
}

impl FromStr for Address {
    type Err = Error;

    /// Reads `host:port`, `[ipv6]:port` or an absolute path.
    fn from_str(text: &str) -> Result<Self, Error> {
        if text.starts_with('/') {
            return Ok(Self::unix(text));
        }
        let is_host = |host: &str| {
            let bare = host.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(host);
            // An interface's name may follow an IPv6 address.
            let is_ipv6 = bare.split('%').next().is_some_and(|ip| ip.parse::<Ipv6Addr>().is_ok());
            is_ipv6 || !(host.is_empty() || host.contains([':', '/', '@', '?', '#', '[', ' ']))
        };
        text.rsplit_once(':')
            .filter(|(host, _)| is_host(host))
            .and_then(|(host, port)| Some(Self::new(host, port.parse().ok()?)))
            // The text is not quoted, since it may be a URL with a password.
            .ok_or_else(|| {
                Error::config("an address is host:port, [ipv6]:port or an absolute path")
            })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.0 {
            Repr::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Repr::Tcp { host, port } => write!(f, "{host}:{port}"),
            Repr::Unix(path) => f.write_str(path),
        }
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_reads_back_as_it_is_shown() {
        for text in ["db.example:6379", "10.0.0.1:1", "[::1]:6379", "/run/redis.sock"] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn other_text_is_refused_without_being_quoted() {
        for text in ["secret", "::1", "redis://secret:6379", "user:secret@db:6379", "[secret]:1"] {
            assert!(!text.parse::<Address>().unwrap_err().to_string().contains("secret"), "{text}");
        }
    }
}
