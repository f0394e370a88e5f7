//! Settings for some calls only.

use super::prelude::*;
use crate::slotwise::config::{Retry, WhenFull};

#[test]
fn a_calls_own_deadline_replaces_the_clients_in_either_direction() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let client = connect(patient(&proxy.url()).request_timeout(BRIEF));
    let (endless, hasty) = (Duration::MAX, Duration::from_millis(1));
    let [endless, hasty] = [endless, hasty].map(|it| client.with(Options::new().timeout(it)));
    proxy.hold_replies();
    thread::scope(|scope| {
        let slow = scope.spawn(|| endless.incr("n").done());
        wait_until("its reply is held", || proxy.held_bytes() > 0);
        for (client, after) in [(&client, "after 100ms"), (&hasty, "after 1ms")] {
            let error = client.get::<i32>("n").done().unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Timeout);
            assert!(error.to_string().contains(after), "{error}");
        }
        proxy.release_replies();
        assert_eq!(slow.join().unwrap().unwrap(), 1);
    });
}

#[test]
fn a_call_with_no_time_at_all_is_never_sent() {
    everywhere(|client, run| {
        let late = client.with(Options::new().timeout(Duration::ZERO)).incr(run).done();
        assert_eq!(failure(late), (ErrorKind::Timeout, Outcome::NotExecuted));
        assert_eq!(client.incr(run).done().unwrap(), 1);
    });
}

#[test]
fn a_write_is_sent_again_only_for_a_call_that_asks_for_it() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let client = connect(patient(&proxy.url()));
    let eager = client.with(Options::new().retry(Retry::AtLeastOnce));
    let losing_one_reply = |client: &Client, command: Command| {
        proxy.cut_after_request("INCR");
        client.call::<i32>(command).done().ok()
    };
    let incr = || line("INCR n");
    assert_eq!(losing_one_reply(&eager, incr()), Some(2));
    assert_eq!(losing_one_reply(&client, incr()), None);
    assert_eq!(losing_one_reply(&client, incr().idempotent()), Some(5));

    // Options that a later `with` leaves unset are kept.
    assert_eq!(losing_one_reply(&eager.with(Options::new().timeout(PATIENCE)), incr()), Some(7));
    assert_eq!(losing_one_reply(&eager.with(Options::new().max_attempts(1)), incr()), None);
    assert_eq!(
        losing_one_reply(&eager.with(Options::new().retry(Retry::AtMostOnce)), incr()),
        None
    );
    assert_eq!(server.run("GET n").text(), "9");
}

#[test]
fn a_call_can_choose_to_fail_when_the_queue_is_full() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let client = connect(patient(&proxy.url()).queue_bytes(1024));
    proxy.hold_replies();
    thread::scope(|scope| {
        let large = scope.spawn(|| client.set("large", vec![0_u8; 4096]).done());
        wait_until("its reply is held", || proxy.held_bytes() > 0);
        let refused = client.with(Options::new().when_full(WhenFull::Fail)).incr("n").done();
        assert_eq!(failure(refused), (ErrorKind::QueueFull, Outcome::NotExecuted));
        let waiting = scope.spawn(|| client.incr("n").done());
        wait_until("it waits", || queued(&client) == 1);
        proxy.release_replies();
        large.join().unwrap().unwrap();
        assert_eq!(waiting.join().unwrap().unwrap(), 1);
    });
}
