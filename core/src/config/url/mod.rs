//! URLs, as people type and paste them.
//!
//! In a malformed URL, any part may be a piece of the password. So errors say where the fault is,
//! and quote nothing but a scheme or an option's name.

mod connection_string;
mod draft;
mod fill;
mod foreign;
mod options;
#[cfg(test)]
mod tests;
mod values;

use alloc::{format, string::String, vec, vec::Vec};
use core::{net::Ipv6Addr, str::FromStr};

use percent_encoding::percent_decode_str;

use self::draft::Draft;
use super::Config;
use crate::{Address, Error};

impl Config {
    /// Reads a URL.
    ///
    /// | form | meaning |
    /// |---|---|
    /// | `redis://[user[:password]@]host[:port][,host[:port]…][/db]` | a cluster or a single server |
    /// | `host:port` | the same, for short |
    /// | `redis+cluster://host,host` | must be a cluster |
    /// | `redis+sentinel://host,host/service[/db]` | Sentinel |
    /// | `redis+ring://host,host` | a [`Ring`](crate::topology::Ring) |
    /// | `unix:///path`, `redis+unix:///path` | a Unix socket |
    ///
    /// `rediss` in place of `redis` turns on TLS; `valkey` and `valkeys` are aliases. The port is
    /// 6379 by default, and 26379 for a sentinel.
    ///
    /// A connection string such as `host:6380,password=…,ssl=True` is read too, and so are the URLs of
    /// Lettuce, redis-py and go-redis.
    ///
    /// Options follow as `?name=value&name=value`. They are named after the methods of `Config`,
    /// and after those of its parts with `pool_`, `cache_`, `limit_`, `tls_`, `sentinel_` or
    /// `ring_` in front. Durations need a unit, as in `250ms`; sizes may have one, as in `8MiB`.
    ///
    /// ```
    /// # use slotwise_core::Config;
    /// let url = "rediss://app:secret@10.0.0.1:7000,10.0.0.2:7000?request_timeout=250ms";
    /// assert!(Config::from_url(url).is_ok());
    /// ```
    ///
    /// # Errors
    ///
    /// If the URL is malformed or ambiguous, or has an unknown option. The message never holds the
    /// password.
    pub fn from_url(url: &str) -> Result<Self, Error> {
        parse(url).and_then(Draft::build).map_err(|error| error.context("bad URL"))
    }

    /// Reads a URL, and more options whose values are not escaped.
    #[cfg(feature = "serde")]
    pub(super) fn from_url_with(url: &str, options: &[(String, String)]) -> Result<Self, Error> {
        let mut draft = parse(url).map_err(|error| error.context("bad URL"))?;
        options.iter().try_for_each(|(name, value)| draft.set(name, value.as_bytes()))?;
        draft.build()
    }
}

impl FromStr for Config {
    type Err = Error;

    fn from_str(url: &str) -> Result<Self, Error> {
        Self::from_url(url)
    }
}

fn parse(url: &str) -> Result<Draft, Error> {
    let url = unwrap(url);
    if url.is_empty() {
        return Err(Error::config("it is empty; expected one like `redis://127.0.0.1:6379`"));
    }
    if url.contains(char::is_control) {
        return Err(Error::config("it holds a line break or another control character"));
    }
    if url.starts_with(['"', '\'']) {
        return Err(Error::config("it starts with a quote that is not closed at its end"));
    }
    if ["redis-cli ", "valkey-cli "].iter().any(|program| url.starts_with(program)) {
        return Err(Error::config(
            "it is a command line; give only the URL, with rediss:// in place of `--tls`",
        ));
    }
    let (scheme, rest) = match connection_string::is_one(before_options(url)) {
        // Its password may hold a `://`.
        true => return connection_string::read(Scheme { kind: Kind::Seeds, tls: false }, url),
        false => Scheme::split(url)?,
    };
    if starts_with_scheme(rest) {
        return Err(Error::config("it has two schemes, one after the other; leave out the first"));
    }
    if rest.split(',').skip(1).any(starts_with_scheme) {
        return Err(Error::config(
            "it holds several URLs; list the hosts in one, as in `redis://one:7000,two:7000`",
        ));
    }
    match scheme.kind {
        Kind::Unix => read_unix(scheme, rest),
        _ if connection_string::is_one(before_options(rest)) => {
            connection_string::read(scheme, rest)
        }
        _ => read_tcp(scheme, rest),
    }
}

/// Strips the byte-order mark, white space and quotes that an env file leaves round a value.
fn unwrap(url: &str) -> &str {
    let url = url.trim_start_matches('\u{feff}').trim();
    let quoted = |quote| url.strip_prefix(quote)?.strip_suffix(quote);
    quoted('"').or_else(|| quoted('\'')).map_or(url, str::trim)
}

fn starts_with_scheme(text: &str) -> bool {
    text.trim_start().split_once("://").is_some_and(|(name, _)| Scheme::named(name).is_some())
}

#[derive(Clone, Copy)]
struct Scheme {
    kind: Kind,
    tls: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Seeds,
    Cluster,
    Sentinel,
    Ring,
    Unix,
}

impl Scheme {
    fn named(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase();
        let (product, kind) = match name.split_once(['+', '-']) {
            None if name == "unix" => ("redis", Kind::Unix),
            None => (&*name, Kind::Seeds),
            Some((product, "cluster")) => (product, Kind::Cluster),
            Some((product, "sentinel")) => (product, Kind::Sentinel),
            Some((product, "ring")) => (product, Kind::Ring),
            Some((product, "unix" | "socket")) => (product, Kind::Unix),
            Some(("redis" | "valkey", "ssl" | "tls")) => ("rediss", Kind::Seeds),
            Some(_) => return None,
        };
        match product {
            "redis" | "valkey" => Some(Self { kind, tls: false }),
            "rediss" | "valkeys" if kind != Kind::Unix => Some(Self { kind, tls: true }),
            _ => None,
        }
    }

    /// The scheme of `url`, spelt out or implied, and what follows it.
    fn split(url: &str) -> Result<(Self, &str), Error> {
        const KNOWN: &str = "use redis://, redis+cluster://, redis+sentinel://, redis+ring:// or \
                             unix://, with rediss in place of redis for TLS";
        if url.starts_with('/') {
            return Ok((Self { kind: Kind::Unix, tls: false }, url));
        }
        let (name, rest) = url.split_once(':').unwrap_or((url, ""));
        match (Self::named(name), rest.strip_prefix("//")) {
            (Some(scheme), Some(rest)) => Ok((scheme, rest)),
            (Some(scheme), None) if rest.starts_with('/') => match scheme.kind {
                Kind::Unix => Ok((scheme, rest)),
                _ => Err(Error::config("the scheme must be followed by `://`")),
            },
            (None, Some(_)) if is_word(name) => {
                Err(Error::config(format!("`{name}` is not a known scheme; {KNOWN}")))
            }
            (None, Some(_)) => Err(Error::config(format!("it must start with a scheme; {KNOWN}"))),
            (_, None) => Ok((Self { kind: Kind::Seeds, tls: false }, url)),
        }
    }
}

/// Whether `text` has the shape of a scheme, a host name or an option's name.
fn is_word(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-._".contains(&byte))
}

/// What comes before the first `?` that a known option follows. A bare `?` may be a password's.
fn before_options(text: &str) -> &str {
    let known = |after: &str| after.split_once('=').is_some_and(|(name, _)| fill::is_option(name));
    let mut starts = text.match_indices('?').zip(text.split('?').skip(1));
    starts.find(|(_, after)| known(after)).map_or(text, |((at, _), _)| &text[..at])
}

fn read_unix(scheme: Scheme, text: &str) -> Result<Draft, Error> {
    let (userinfo, rest) = match before_options(text).rfind("@/") {
        _ if text.starts_with('/') => ("", text),
        Some(at) => (&text[..at], &text[at + 1..]),
        None => return Err(Error::config("a socket's path is absolute: `unix:///run/redis.sock`")),
    };
    let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
    if path.ends_with('/') {
        return Err(Error::config("the path names a directory, not a socket"));
    }
    let mut draft = Draft::new(scheme, vec![Address::unix(decode(path, "the path")?)]);
    draft.userinfo(userinfo)?;
    draft.query(query)
}

/// By the standard, the hosts end at the first `/`, `?` or `#`. But passwords are pasted with those
/// unescaped, so an `@` further on gives the URL a second reading.
fn read_tcp(scheme: Scheme, text: &str) -> Result<Draft, Error> {
    let end = text.find(['/', '?', '#']).unwrap_or(text.len());
    let first = text[..end].rfind('@');
    let standard = read_from(scheme, text, first);
    let Some(last) = before_options(text).rfind('@').filter(|&at| at > end) else {
        return standard;
    };
    let ambiguous = Error::config(
        "it is unclear which `@` ends the password; inside a user name, password, service name or \
         option, write `@` as %40, `/` as %2F, `?` as %3F and `#` as %23",
    );
    // Guessing wrong would send the password to the wrong host.
    let may_be_in_option = text[..last].split_once('?').is_some_and(|(location, query)| {
        query.contains('=') && read_from(scheme, location, first).is_ok()
    });
    if may_be_in_option || !text[..end].contains(':') {
        return standard.map_err(|_| ambiguous);
    }
    // A reading whose settings do not fit together is no reading.
    let sound = |draft: Result<Draft, Error>| draft.and_then(|it| it.clone().build().map(|_| it));
    match (sound(standard), sound(read_from(scheme, text, Some(last)))) {
        (Ok(_), Ok(_)) => Err(ambiguous),
        (Ok(draft), Err(_)) => Ok(draft),
        (Err(_), lenient) => lenient,
    }
}

/// Reads `text`, given which `@` ends the credentials.
fn read_from(scheme: Scheme, text: &str, at: Option<usize>) -> Result<Draft, Error> {
    let (userinfo, rest) = at.map_or(("", text), |at| (&text[..at], &text[at + 1..]));
    if holds_setting(userinfo) {
        return Err(Error::config(
            "a `password=` stands before the `@`; options follow a `?`, with `&` between them",
        ));
    }
    let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (location, query, service) =
        match (scheme.kind, location.split_once('#'), query.rsplit_once('#')) {
            (Kind::Sentinel, Some((location, service)), _) => (location, query, Some(service)),
            // Where the path names the service, a `#` is part of an option.
            (Kind::Sentinel, None, Some((query, service))) if !names_service(location) => {
                (location, query, Some(service))
            }
            (_, Some((_, "insecure")), _) => return Err(foreign::unverified("#insecure")),
            (_, Some(_), _) => {
                return Err(Error::config("a `#` part has no meaning here; options follow a `?`"));
            }
            _ => (location, query, None),
        };
    let (hosts, path) = location.split_once('/').unwrap_or((location, ""));
    let default_port = if scheme.kind == Kind::Sentinel { 26379 } else { 6379 };
    let addresses = hosts.split(',').enumerate().map(|(index, host)| {
        address(host.trim(), default_port).map_err(|fault| match hosts.contains(',') {
            true => Error::config(format!("in address {}, {fault}", index + 1)),
            false => Error::config(fault),
        })
    });
    let mut draft = Draft::new(scheme, addresses.collect::<Result<Vec<_>, _>>()?);
    draft.userinfo(userinfo)?;
    service.map(|name| draft.set_escaped("sentinel_service", name)).transpose()?;
    let mut draft = draft.query(query)?;
    draft.path(path)?;
    Ok(draft)
}

/// Whether a Sentinel URL's path is more than a database number.
fn names_service(location: &str) -> bool {
    let is_name = |path: &str| path.contains(|it: char| !it.is_ascii_digit() && it != '/');
    location.split_once('/').is_some_and(|(_, path)| is_name(path))
}

/// Whether what looks like credentials is rather hosts and settings, with an `@` in a password.
fn holds_setting(userinfo: &str) -> bool {
    let (user, password) = userinfo.split_once(':').unwrap_or((userinfo, ""));
    let is_port = password.starts_with(|it: char| it.is_ascii_digit());
    let text = if is_port { userinfo } else { user }.to_ascii_lowercase();
    let mut words = text.split([',', ';', ' ', '&', '/']).map(str::trim);
    words.any(|word| ["password=", "pwd="].iter().any(|name| word.starts_with(name)))
}

fn address(text: &str, default_port: u16) -> Result<Address, &'static str> {
    const BRACKETS: &str = "an IPv6 address goes in brackets, as in `[::1]:6379`";
    let (host, port) = match text.strip_prefix('[') {
        Some(bracketed) => {
            let (host, port) = bracketed.split_once(']').ok_or("a `[` is not closed")?;
            let host = host.replacen("%25", "%", 1);
            let (ip, zone) = host.split_once('%').unwrap_or((&host, "0"));
            if ip.parse::<Ipv6Addr>().is_err() || !is_word(zone) {
                return Err("what is in brackets is not an IPv6 address");
            }
            (host, port)
        }
        None if text.matches(':').count() > 1 => return Err(BRACKETS),
        None => match text.split_at(text.find(':').unwrap_or(text.len())) {
            ("", _) => return Err("the host is missing"),
            (host, port) if is_word(host) => (host.into(), port),
            _ => return Err("a host name may hold only ASCII letters, digits, `-`, `_` and `.`"),
        },
    };
    let port = match port {
        "" => Some(default_port),
        _ => port.strip_prefix(':').and_then(|port| port.parse().ok()).filter(|&port| port != 0),
    };
    let port = port.ok_or(
        "the port must be a number from 1 to 65535; a password goes before the host, as in \
         `redis://user:password@host:6379`",
    )?;
    Ok(Address::new(&host, port))
}

fn decode(text: &str, what: &str) -> Result<String, Error> {
    let text = percent_decode_str(text).decode_utf8();
    text.map(String::from).map_err(|_| Error::config(format!("{what} is not UTF-8 once unescaped")))
}
