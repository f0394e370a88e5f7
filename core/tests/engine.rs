//! The engine as an embedder drives it, with the test as its one server.

use std::time::Duration;

use slotwise_core::command::ScanOptions;
use slotwise_core::config::{Credentials, Tls};
use slotwise_core::engine::{Action, ConnectionId, Dial, Engine, ScanStep, Scanner, Transmit};
use slotwise_core::{BytesMut, Config, Error, ErrorKind, FromValue, Instant, Options, cmd};

struct Rig {
    engine: Engine,
    connection: ConnectionId,
    dial: Dial,
    now: Instant,
}

impl Rig {
    fn connected(url: &str) -> Self {
        let (mut engine, now) = (Engine::new(url.parse().unwrap(), 7).unwrap(), Instant::ZERO);
        engine.handle_timeout(now);
        let Some(Action::Dial(connection, dial)) = engine.poll_action() else { panic!("no dial") };
        engine.handle_connected(now, connection);
        let mut rig = Self { engine, connection, dial, now };
        for reply in ["%0\r\n", "-ERR cluster support disabled\r\n"] {
            assert_eq!(rig.writes().len(), 1);
            rig.reply(reply);
        }
        rig
    }

    /// Does the writes that the engine asks for, and says how many `GET`s each held.
    fn writes(&mut self) -> Vec<usize> {
        let (mut writes, mut out) = (Vec::new(), Transmit::new());
        while let Some(action) = self.engine.poll_action() {
            let Action::Write(id) = action else { continue };
            while self.engine.poll_transmit(self.now, id, &mut out) {
                let bytes = out.chunks().collect::<Vec<_>>().concat();
                writes.push(bytes.windows(3).filter(|word| word == b"GET").count());
                out.advance(bytes.len());
            }
        }
        writes
    }

    /// Makes `count` calls, with a chance to write after each.
    fn calls(&mut self, count: usize) -> Vec<usize> {
        let call = |_| {
            self.engine.submit(self.now, cmd("GET").arg("key"), &Options::new());
            self.writes()
        };
        (0..count).flat_map(call).collect()
    }

    fn reply(&mut self, reply: &str) {
        self.engine.handle_bytes(self.now, self.connection, &mut BytesMut::from(reply));
    }
}

#[test]
fn a_dial_says_whether_it_must_be_encrypted() {
    assert!(Rig::connected("rediss://db").dial.tls);
    assert!(!Rig::connected("redis://db").dial.tls);

    let config = Config::from_url("redis+sentinel://db/main").unwrap().tls(Tls::new());
    let mut engine = Engine::new(config, 7).unwrap();
    engine.handle_timeout(Instant::ZERO);
    let Some(Action::Dial(_, dial)) = engine.poll_action() else { panic!("no dial") };
    assert_eq!((dial.sentinel, dial.tls), (true, false));
}

#[test]
fn a_setting_that_only_a_driver_could_honour_is_refused() {
    let config = Config::from_url("redis://db").unwrap().address_map(Clone::clone);
    assert_eq!(Engine::new(config, 7).unwrap_err().kind(), ErrorKind::Config);
}

#[test]
fn plain_requests_never_wait_for_company() {
    assert_eq!(Rig::connected("redis://db").calls(10), [1; 10]);
}

#[test]
fn under_tls_requests_behind_four_writes_leave_together_at_the_next_reply() {
    let mut rig = Rig::connected("rediss://db");
    assert_eq!(rig.calls(10), [1; 4]);
    rig.reply("_\r\n");
    assert_eq!(rig.writes(), [6]);
}

#[test]
fn under_tls_requests_wait_a_millisecond_at_most() {
    let mut rig = Rig::connected("rediss://db");
    rig.calls(10);
    rig.engine.handle_timeout(rig.now);
    rig.now = rig.engine.poll_timeout().unwrap();
    assert_eq!(rig.now - Instant::ZERO, Duration::from_millis(1));
    rig.engine.handle_timeout(rig.now);
    assert_eq!(rig.writes(), [6]);
}

#[test]
fn an_idle_server_is_asked_its_role_within_the_refresh_interval() {
    let mut rig = Rig::connected("redis://db?ping_interval=1h&refresh_interval=100s");
    let mut writes_at = |seconds| {
        rig.now = Instant::ZERO + Duration::from_secs(seconds);
        rig.engine.handle_timeout(rig.now);
        rig.writes().len()
    };
    assert_eq!([40, 99].map(&mut writes_at), [0, 1]);
}

#[test]
fn a_socket_is_read_before_a_write_only_if_losing_it_would_fail_a_call() {
    let mut rig = Rig::connected("redis://db");
    let mut read_first = |command| {
        rig.engine.submit(rig.now, command, &Options::new());
        let read_first = rig.engine.should_read_first(rig.connection);
        rig.writes();
        read_first
    };
    let commands = [cmd("GET").arg("a"), cmd("INCR").arg("a"), cmd("GET").arg("a")];
    assert_eq!(commands.map(&mut read_first), [false, true, false]);
}

#[test]
fn a_timer_that_is_long_overdue_is_reported_as_a_stall_once() {
    let mut rig = Rig::connected("redis://db");
    rig.calls(1);
    rig.engine.handle_timeout(rig.now);
    let due = rig.engine.poll_timeout().unwrap();
    let stalls = [1, 500, 501].map(|late| rig.engine.poll_stall(due + Duration::from_millis(late)));
    assert_eq!(stalls, [false, true, false]);
}

#[test]
fn a_scan_runs_on_the_bare_engine_and_starts_again_if_its_server_restarts() {
    let mut rig = Rig::connected("redis://db");
    let page =
        |cursor, key, run| format!("*2\r\n+{cursor}\r\n*1\r\n$1\r\n{key}\r\n+run_id:{run}\r\n");
    let mut pages = [page(5, 'a', 1), page(0, 'x', 2), page(0, 'b', 2)].into_iter();
    let (mut scanner, mut keys) = (Scanner::keys(ScanOptions::new(), Options::new()), Vec::new());
    while let Some(step) = scanner.poll(rig.now) {
        match step {
            ScanStep::Submit(work, options) => {
                assert!(scanner.poll(rig.now).is_none());
                let call = rig.engine.submit(rig.now, work, &options);
                if !rig.writes().is_empty() {
                    rig.reply(&pages.next().unwrap());
                }
                scanner.handle_completion(rig.now, rig.engine.take(call).unwrap());
            }
            ScanStep::Page(page) => keys.extend(Vec::<String>::from_value(page).unwrap()),
            ScanStep::Done(result) => result.unwrap(),
        }
    }
    assert_eq!(keys, ["a", "b"]);
}

#[test]
fn a_dial_carries_the_tls_and_socket_settings_that_apply_to_it() {
    let config = Config::from_url("redis+sentinel://watcher/main").unwrap();
    let config = config.tls(Tls::new().ca_pem("data")).sentinel_tls(Tls::new().ca_pem("sentinels"));
    let mut engine =
        Engine::new(config.tcp_nodelay(false).tcp_keepalive(Some(Duration::ZERO)), 7).unwrap();
    engine.handle_timeout(Instant::ZERO);
    let Some(Action::Dial(_, dial)) = engine.poll_action() else { panic!("no dial") };

    assert_eq!((dial.tcp_nodelay, dial.tcp_keepalive), (false, Some(Duration::from_secs(1))));
    let tls = dial.tls_settings().unwrap();
    assert_eq!(tls.authorities()[0].bytes(), Some(&b"sentinels"[..]));
    assert!(!tls.trusts_system_roots() && tls.client_cert().is_none());
    assert_eq!(dial.server_names(), ["watcher"]);
}

#[test]
fn a_driver_can_rotate_credentials_with_no_provider() {
    let config =
        Config::from_url("redis://db").unwrap().credentials_interval(Duration::from_secs(1));
    let (mut engine, mut now) = (Engine::new(config, 7).unwrap(), Instant::ZERO);
    engine.rotate_credentials();
    let (mut passwords, mut written) = (["first", "second"].into_iter(), String::new());
    let mut replies = ["+OK\r\n%0\r\n", "-ERR cluster support disabled\r\n"].into_iter();
    while !written.contains("second") {
        now = now.max(engine.poll_timeout().unwrap());
        engine.handle_timeout(now);
        while let Some(action) = engine.poll_action() {
            match action {
                Action::FetchCredentials => engine
                    .handle_credentials(now, Ok(Credentials::password(passwords.next().unwrap()))),
                Action::Dial(id, _) => engine.handle_connected(now, id),
                Action::Write(id) => {
                    let mut out = Transmit::new();
                    while engine.poll_transmit(now, id, &mut out) {
                        written +=
                            &String::from_utf8_lossy(&out.chunks().collect::<Vec<_>>().concat());
                        out.advance(out.len());
                    }
                    if let Some(reply) = replies.next() {
                        engine.handle_bytes(now, id, &mut BytesMut::from(reply));
                    }
                }
                _ => {}
            }
        }
    }
    assert!(written.starts_with("*2\r\n$4\r\nAUTH\r\n$5\r\nfirst\r\n"), "{written:?}");
    assert!(written.ends_with("*2\r\n$4\r\nAUTH\r\n$6\r\nsecond\r\n"), "{written:?}");
}

/// How many calls each step finishes, from `fault` until the engine has no more to do at once.
fn finished_in_each_step(fault: impl FnOnce(&mut Rig)) -> Vec<usize> {
    let mut rig = Rig::connected("redis://db?silence_timeout=1h");
    for _ in 0..20_000 {
        rig.engine.submit(rig.now, cmd("INCR").arg("n"), &Options::new());
    }
    rig.writes();
    fault(&mut rig);
    let mut steps = Vec::new();
    loop {
        steps.push(std::iter::from_fn(|| rig.engine.poll_completion()).count());
        if rig.engine.poll_timeout().is_none_or(|at| at > rig.now) {
            return steps;
        }
        rig.engine.handle_timeout(rig.now);
    }
}

#[test]
fn what_befalls_a_crowd_of_calls_is_dealt_with_in_short_steps() {
    let lost = finished_in_each_step(|rig| {
        let error = slotwise_core::Error::new(ErrorKind::ConnectionLost, "reset");
        rig.engine.handle_closed(rig.now, rig.connection, error)
    });
    let expired = finished_in_each_step(|rig| rig.now = rig.now + Duration::from_secs(5));
    for steps in [lost, expired] {
        assert_eq!(steps.iter().sum::<usize>(), 20_000);
        assert!(steps.iter().all(|&count| count <= 2000), "{steps:?}");
    }
}

#[test]
fn a_call_that_is_found_overdue_on_its_way_out_still_names_its_node() {
    for is_lost in [false, true] {
        let mut rig = Rig::connected("redis://db");
        let options = Options::new().timeout(Duration::from_millis(10));
        let call = rig.engine.submit(rig.now, cmd("GET").arg("a"), &options);
        rig.now = rig.now + Duration::from_millis(20);
        if is_lost {
            let error = Error::new(ErrorKind::ConnectionLost, "it was closed");
            rig.engine.handle_closed(rig.now, rig.connection, error);
        }
        assert!(rig.writes().is_empty());
        rig.engine.handle_timeout(rig.now);
        let error = rig.engine.take(call).unwrap().into_value().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Timeout);
        assert_eq!(error.node(), Some(&rig.dial.address));
    }
}
