//! An engine's memory while its server stays down for a minute of virtual time.
//!
//! The allocator counts for the whole process, so the tests take turns.

use std::alloc::System;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::BytesMut;
use slotwise_core::config::WhenFull;
use slotwise_core::engine::{Action, ConnectionId, Engine, Transmit};
use slotwise_core::{Config, Error, ErrorKind, Instant, Options, Protocol, cmd};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const TICK: Duration = Duration::from_millis(100);

/// For what the test harness allocates meanwhile.
const NOISE: usize = 64 * 1024;

fn live_bytes() -> usize {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated.saturating_sub(stats.bytes_deallocated)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Server {
    Up,
    Refusing,
    /// It accepts connections and bytes, and says nothing.
    Silent,
}

struct World {
    engine: Engine,
    now: Instant,
    server: Server,
    connection: Option<ConnectionId>,
    succeeded: usize,
    failed: usize,
    _turn: MutexGuard<'static, ()>,
}

impl World {
    fn new(server: Server, configure: impl FnOnce(Config) -> Config) -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let config = Config::from_url("redis://server.test").unwrap().protocol(Protocol::Resp2);
        let engine = Engine::new(configure(config), 1).unwrap();
        Self {
            engine,
            now: Instant::ZERO,
            server,
            connection: None,
            succeeded: 0,
            failed: 0,
            _turn,
        }
    }

    fn change(&mut self, server: Server) {
        if let Some(id) = self.connection.filter(|_| server != Server::Silent) {
            self.engine.handle_closed(self.now, id, Error::new(ErrorKind::ConnectionLost, "reset"));
        }
        self.server = server;
    }

    /// Runs for `seconds`, with `load` at every tick. Returns the most memory that was in use.
    fn run(&mut self, seconds: u64, mut load: impl FnMut(&mut Engine, Instant)) -> usize {
        let (end, mut peak) = (self.now + Duration::from_secs(seconds), 0);
        while self.now < end {
            self.now = self.now + TICK;
            self.engine.handle_timeout(self.now);
            load(&mut self.engine, self.now);
            self.drive();
            peak = peak.max(live_bytes());
        }
        peak
    }

    fn drive(&mut self) {
        while let Some(action) = self.engine.poll_action() {
            match action {
                Action::Dial(id, _) if self.server == Server::Refusing => {
                    let error = Error::new(ErrorKind::Connect, "refused");
                    self.engine.handle_closed(self.now, id, error);
                }
                Action::Dial(id, _) => {
                    self.connection = Some(id);
                    self.engine.handle_connected(self.now, id);
                }
                Action::Write(id) => self.serve(id),
                _ => {}
            }
        }
        while let Some(call) = self.engine.poll_completion() {
            match self.engine.take(call).map(|completion| completion.into_value()) {
                Some(Ok(_)) => self.succeeded += 1,
                Some(Err(_)) => self.failed += 1,
                None => {}
            }
        }
    }

    fn serve(&mut self, id: ConnectionId) {
        let mut out = Transmit::new();
        while self.engine.poll_transmit(self.now, id, &mut out) {
            let written = String::from_utf8(out.chunks().collect::<Vec<_>>().concat()).unwrap();
            out.advance(out.len());
            let reply = |command: &str| match command.contains("CLUSTER") {
                true => "-ERR This instance has cluster support disabled\r\n",
                false => "+OK\r\n",
            };
            if self.server == Server::Up {
                let replies = String::from_iter(written.split('*').skip(1).map(reply));
                self.engine.handle_bytes(self.now, id, &mut BytesMut::from(&*replies));
            }
        }
    }

    /// Checks that the last part of a minute under `load` takes no more memory than the first, and
    /// that all is given back once the server is.
    fn assert_levels_off(&mut self, mut load: impl FnMut(&mut Engine, Instant)) {
        let before = live_bytes();
        let early = self.run(15, &mut load).saturating_sub(before);
        let late = self.run(45, &mut load).saturating_sub(before);
        assert!(late <= early + early / 10 + NOISE, "{early} bytes grew to {late}");

        let served = self.succeeded;
        self.change(Server::Up);
        self.run(5, writes);
        self.run(30, |engine, now| {
            engine.submit(now, cmd("PING"), &Options::new());
        });
        assert!(self.succeeded > served + 2500);
        let kept = live_bytes().saturating_sub(before);
        assert!(kept <= early / 4 + NOISE, "{kept} bytes of {early} were kept");
    }
}

/// Five hundred writes a second, from callers who do not wait for one another.
fn writes(engine: &mut Engine, now: Instant) {
    for _ in 0..50 {
        engine.submit(now, cmd("SET").arg("key").arg(&[b'x'; 200][..]), &Options::new());
    }
}

fn struck(server: Server, configure: impl FnOnce(Config) -> Config) -> World {
    let mut world = World::new(Server::Up, configure);
    world.run(1, writes);
    assert_eq!((world.succeeded, world.failed), (500, 0));
    world.change(server);
    world
}

#[test]
fn memory_levels_off_while_calls_time_out() {
    for server in [Server::Refusing, Server::Silent] {
        let mut world = struck(server, |config| config);
        world.assert_levels_off(writes);
        assert!(world.failed >= 25_000, "{server:?}: {} failed", world.failed);
    }
}

#[test]
fn memory_levels_off_while_calls_are_cancelled_behind_a_patient_one() {
    let cancelled = |engine: &mut Engine, now| {
        for _ in 0..50 {
            let call = engine.submit(now, cmd("INCR").arg("n"), &Options::new());
            engine.cancel(now, call);
        }
    };
    let check = |mut world: World| {
        let patient = Options::new().timeout(Duration::MAX);
        world.engine.submit(world.now, cmd("INCR").arg("n"), &patient);
        world.assert_levels_off(cancelled);
        assert_eq!(world.failed, 0);
    };
    check(struck(Server::Refusing, |config| config));
    check(World::new(Server::Refusing, |config| config));
}

#[test]
fn memory_levels_off_at_the_queue_limit_when_calls_never_expire() {
    let configure = |config: Config| {
        config.request_timeout(Duration::MAX).when_full(WhenFull::Fail).queue_bytes(1 << 20)
    };
    let check = |mut world: World| {
        let before = live_bytes();
        let early = world.run(15, writes) - before;
        let late = world.run(45, writes) - before;
        assert!(late <= early + early / 10 && late < 8 << 20, "{early} bytes grew to {late}");
        assert!(world.failed >= 25_000, "{} failed", world.failed);
    };
    check(struck(Server::Refusing, configure));
    check(struck(Server::Silent, configure));
    check(World::new(Server::Refusing, configure));
}
