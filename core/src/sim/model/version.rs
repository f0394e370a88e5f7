//! The releases that model servers can copy.

/// Which release the model servers copy. See [`Sim::with_version`](crate::sim::Sim::with_version).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Version {
    /// `WAIT` covers all that the server had run when the connection's last command arrived. `CLIENT UNBLOCK`
    /// answers a paused command, which still runs when the pause ends.
    #[default]
    Redis7_0,
    /// As in every release since 7.2, `WAIT` covers only what the connection's own commands changed
    /// without blocking, and a paused command cannot be unblocked.
    Redis8_2,
    /// The same, and [`Sim::chaos`](crate::sim::Sim::chaos) also migrates slots atomically.
    Valkey9_1,
}

impl Version {
    /// Its name and its number, as `HELLO` gives them.
    pub(super) fn greeting(self) -> (&'static str, &'static str) {
        match self {
            Self::Redis7_0 => ("redis", "7.0.15"),
            Self::Redis8_2 => ("redis", "8.2.3"),
            Self::Valkey9_1 => ("valkey", "9.1.0"),
        }
    }

    /// Its number as `INFO` gives it, where Valkey names the release that it was forked from.
    pub(super) fn redis_version(self) -> &'static str {
        if self == Self::Valkey9_1 { "7.2.4" } else { self.greeting().1 }
    }
}
