//! A server in memory that a unit test speaks for.
//!
//! The client is the real one, on its real runtime, and only its sockets are replaced. Each command gets
//! the reply that the test has listed for it, or else the one that the test's closure gives.
//!
//! ```
//! # use slotwise_core::{Commands, Outcome, cmd, handle::{Client, Runtime}};
//! use slotwise_core::command::Build;
//! use slotwise_core::mock::{Mock, Reply};
//!
//! # async fn test<R: Runtime + Default>() -> slotwise_core::Result<()> {
//! let mock = Mock::new();
//! mock.expect(Build.get::<String>("name"), "Ada");
//! mock.expect(cmd("INCR").arg("visits"), Reply::disconnect());
//!
//! let client = Client::<R>::connect(mock.config()).await?;
//! assert_eq!(client.get::<String>("name").await?.unwrap(), "Ada");
//! assert_eq!(client.incr("visits").await.unwrap_err().outcome(), Outcome::Unknown);
//! # Ok(()) }
//! ```
//!
//! The mock answers some commands by itself, unless one is the next on the list: `PING`, `HELLO`, `AUTH`,
//! `SELECT`, `INFO`, `ROLE`, `CLIENT`, `CLUSTER`, `COMMAND`, `SCRIPT`, `WAIT`, `WAITAOF`, `WATCH`,
//! `UNWATCH`, `MULTI`, `EXEC`, `DISCARD`, and those that subscribe. So a transaction needs replies only
//! for the commands in it; list `EXEC` after them to give it [`Reply::null`], which is a conflict, or to
//! lose its connection. A script is an `EVALSHA`, however it was sent. `lease_for` sends `EXISTS`.

mod reply;
mod request;
mod script;
mod server;
mod socket;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fmt, thread, time::Duration};

pub use reply::Reply;
pub use request::Request;

use self::script::Script;
use self::server::Server;
use self::socket::Wire;
use crate::config::Hook;
use crate::handle::Socket;
use crate::{Address, Command, Config, ToArg, cmd};

/// A server whose replies come from a test. See the [module](self).
///
/// Dropping it [verifies](Self::verify) it.
#[must_use = "dropping a mock verifies it"]
pub struct Mock(Arc<Server>);

impl Mock {
    /// One that takes only the commands that it is told to [expect](Self::expect).
    pub fn new() -> Self {
        Self::from_fn(|_| Reply::unexpected())
    }

    /// One that gives `answer` each command that is not the next to be expected.
    ///
    /// ```
    /// use slotwise_core::mock::{Mock, Reply};
    ///
    /// let mock = Mock::from_fn(|request| match request.words()[..] {
    ///     ["GET", "name"] => "Ada".into(),
    ///     ["GET", _] => Reply::null(),
    ///     ["SET", ..] => Reply::error("OOM command not allowed"),
    ///     _ => Reply::unexpected(),
    /// });
    /// ```
    pub fn from_fn(answer: impl FnMut(&Request) -> Reply + Send + 'static) -> Self {
        Self(Arc::new(Server::new(Script::new(Box::new(answer)))))
    }

    /// Adds a command to the list of those that must come, in order, and gives it its reply.
    ///
    /// # Panics
    ///
    /// If the command could not be sent.
    #[track_caller]
    pub fn expect(&self, command: Command, reply: impl Into<Reply>) -> &Self {
        if let Err(error) = command.validate() {
            panic!("the mock cannot expect this command: {error}");
        }
        self.0.script().expect(Request::of(&command), reply.into());
        self
    }

    /// Settings that lead a client here. Change any but those of addresses and TLS.
    pub fn config(&self) -> Config {
        let server = self.0.clone();
        let open = move || Socket::new(Wire::open(server.clone()));
        // A test sees its blocking commands as it gave them.
        let config =
            Config::new([Address::unix("/mock")]).lib_info(false).block_slice(Duration::MAX);
        Config { opener: Some(Hook(Arc::new(open))), ..config }
    }

    /// Sends a message to those who subscribe to `channel`, and returns how many connections they are.
    pub fn publish(&self, channel: impl ToArg, message: impl ToArg) -> usize {
        let request = Request::of(&cmd("PUBLISH").arg(channel).arg(message));
        [false, true].into_iter().map(|is_sharded| self.0.deliver(&request, is_sharded)).sum()
    }

    /// Ends every connection. The client makes new ones, and subscriptions report a gap.
    pub fn disconnect(&self) {
        self.0.disconnect_all();
    }

    /// The commands that the list or the closure has been asked for, in order.
    pub fn requests(&self) -> Vec<Request> {
        self.0.script().requests()
    }

    /// Checks that every expected command has come, and no other. It then forgets both.
    ///
    /// # Panics
    ///
    /// If not, or if the closure has panicked.
    #[track_caller]
    pub fn verify(&self) {
        let faults = self.0.script().take_faults();
        assert!(faults.is_empty(), "the mock was not used as expected:\n  {}", faults.join("\n  "));
    }
}

impl Default for Mock {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        if !thread::panicking() {
            self.verify();
        }
    }
}

impl fmt::Debug for Mock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mock").field("requests", &self.requests()).finish_non_exhaustive()
    }
}

/// A panic of the test's closure is caught, and leaves nothing half done.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
