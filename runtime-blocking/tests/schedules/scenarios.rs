//! Each scenario's own thread plays the server and the clock. It joins a caller before it answers the
//! next, so that no later event can make up for a lost wake-up.

use std::time::Duration;

use super::client::Outcome::{Closed, Reply};
use super::client::{Client, Slot, TICK, pass_ticks};
use super::futex::Futex;
use super::leader_follower::park_on;
use crate::check;
use crate::sys::kernel::{self, advance, choose, settle};
use crate::sys::thread::{self, Planned};

/// Shorter than a tick, so that the background thread sleeps through it.
const TIMEOUT: Duration = Duration::from_millis(1);

/// Enough ticks without a caller for the background thread to lead without a break.
const UNTIL_IDLE: usize = 4;

#[test]
fn a_reply_that_comes_as_its_follower_falls_asleep_wakes_it() {
    check(|| {
        let client = Client::start();
        let leader = client.lead(0);
        let follower = client.call(1);
        client.answer(&[1]);
        assert_eq!(follower.join(), Reply(1));
        assert_eq!(client.reader_of(1), Some(leader.id()));
        client.answer(&[0]);
        assert_eq!(leader.join(), Reply(0));
        client.finish();
    });
}

#[test]
fn a_leader_that_leaves_hands_the_reactor_to_a_caller_that_still_waits() {
    check(|| {
        let client = Client::start();
        let mut callers = Vec::from_iter((0..3).map(|id| (id, client.call(id))));
        while !callers.is_empty() {
            let (id, caller) = callers.swap_remove(choose(callers.len()));
            client.answer(&[id]);
            assert_eq!(caller.join(), Reply(id));
        }
        client.finish();
    });
}

#[test]
fn callers_that_come_back_at_once_lead_one_at_a_time_and_all_get_their_replies() {
    check(|| {
        let client = Client::start();
        let callers = [[0, 1], [2, 3], [4, 5]].map(|ids| {
            client.spawn(move |it| ids.map(|id| it.executor.block_on(it.send(id).outcome())))
        });
        client.answer(&[0, 2]);
        client.answer(&[4, 1]);
        client.answer(&[3]);
        client.answer(&[5]);
        assert_eq!(callers.map(|it| it.join()).concat(), Vec::from_iter((0..6).map(Reply)));
        client.finish();
    });
}

#[test]
fn a_follower_that_is_woken_as_it_is_promoted_passes_the_reactor_on() {
    check(|| {
        let (client, slot) = (Client::start(), Slot::default());
        let (leader, outcome) = (client.lead(0), slot.clone().outcome());
        let leaver = client.spawn(|it| it.executor.block_on(outcome));
        let stayer = client.call(2);
        client.answer(&[0]);
        slot.fill(Reply(1));
        assert_eq!([leader.join(), leaver.join()], [Reply(0), Reply(1)]);
        client.answer(&[2]);
        assert_eq!(stayer.join(), Reply(2));
        client.finish();
    });
}

#[test]
fn a_follower_that_times_out_as_it_is_promoted_passes_the_reactor_on() {
    check(|| {
        let client = Client::start();
        let leader = client.lead(0);
        let leaver = client.spawn(|it| it.executor.block_on_timeout(it.send(1).outcome(), TIMEOUT));
        let stayer = client.call(2);
        settle();
        client.answer(&[0]);
        advance(TIMEOUT);
        assert_eq!(leader.join(), Reply(0));
        // A timeout that was worked out just before the clock moved ends this much later.
        settle();
        advance(TIMEOUT);
        assert_eq!(leaver.join(), None);
        client.answer(&[2]);
        assert_eq!(stayer.join(), Reply(2));
        client.finish();
    });
}

#[test]
fn a_wake_from_an_outside_thread_reaches_a_leader_a_follower_and_a_parked_thread() {
    check(|| {
        let client = Client::start();
        let mut waiters = Vec::from_iter((0..3).map(|id| {
            let slot = Slot::default();
            let outcome = slot.clone().outcome();
            let waiter = client.spawn(move |it| match id {
                0 => park_on(outcome, Duration::MAX),
                _ => Some(it.executor.block_on(outcome)),
            });
            (id, slot, waiter)
        }));
        while !waiters.is_empty() {
            let (id, slot, waiter) = waiters.swap_remove(choose(waiters.len()));
            // Without a pause the wake nearly always comes before the thread has begun to wait.
            (0..choose(16)).for_each(|_| kernel::preempt());
            slot.fill(Reply(id));
            assert_eq!(waiter.join(), Some(Reply(id)));
        }
        client.finish();
    });
}

#[test]
fn replies_that_come_together_wake_each_group_with_one_system_call() {
    check(|| {
        let client = Client::start();
        let leader = client.lead(0);
        let (followers, unanswered) = ([1, 2, 3].map(|id| client.call(id)), client.call(4));
        settle();
        client.answer(&[1, 2, 3]);
        assert_eq!(followers.map(|it| it.join()), [1, 2, 3].map(Reply));
        settle();
        assert_eq!(kernel::wake_calls(), 3usize.div_ceil(Futex::FLAGS.count_ones() as usize));
        client.answer(&[0, 4]);
        assert_eq!([leader.join(), unanswered.join()], [Reply(0), Reply(4)]);
        client.finish();
    });
}

#[test]
fn calls_are_answered_as_the_background_thread_takes_and_gives_up_the_reactor() {
    check(|| {
        let client = Client::start();
        pass_ticks(choose(UNTIL_IDLE + 1));
        let clock = thread::spawn(|| (0..2).for_each(|_| advance(TICK)));
        for (id, caller) in [0, 1].map(|id| (id, client.call(id))) {
            client.answer(&[id]);
            assert_eq!(caller.join(), Reply(id));
        }
        clock.join().unwrap().unwrap();
        client.finish();
    });
}

#[test]
fn an_idle_background_thread_reads_at_once_and_gives_way_to_a_caller() {
    check(|| {
        let client = Client::start();
        pass_ticks(UNTIL_IDLE);
        client.push(&[9]);
        settle();
        assert!(client.reader_of(9).is_some());

        let first = client.call(0);
        // A call that is answered before it has to wait leaves the background thread leading.
        settle();
        client.answer(&[0]);
        assert_eq!(first.join(), Reply(0));
        settle();
        let second = client.call(1);
        let caller = second.id();
        client.answer(&[1]);
        assert_eq!(second.join(), Reply(1));
        assert_eq!(client.reader_of(1), Some(caller));
        client.finish();
    });
}

#[test]
fn the_background_thread_reads_again_after_a_leaders_long_wait() {
    check(|| {
        let client = Client::start();
        let leader = client.lead(0);
        pass_ticks(choose(3));
        advance(TICK);
        client.answer(&[0]);
        assert_eq!(leader.join(), Reply(0));
        client.push(&[9]);
        pass_ticks(2);
        assert!(client.reader_of(9).is_some());
        client.finish();
    });
}

#[test]
fn closing_fails_every_waiting_call_and_ends_the_background_thread() {
    check(|| {
        let client = Client::start();
        pass_ticks(choose(UNTIL_IDLE + 1));
        let callers = [0, 1].map(|id| client.call(id));
        pass_ticks(choose(3));
        let latecomer = client.call(2);
        advance(TICK);
        client.close();
        assert_eq!(callers.map(|it| it.join()), [Closed; 2]);
        assert_eq!(latecomer.join(), Closed);
        client.finish();
    });
}

#[test]
fn a_panic_in_a_leader_fails_the_other_calls_and_frees_the_reactor() {
    check(|| {
        let client = Client::start();
        client.panic_on_reading(0);
        let leader = client.lead(0);
        let [answered, unanswered] = [1, 2].map(|id| client.call(id));
        client.answer(&[1, 0]);
        assert_eq!(leader.try_join(), Err(Planned));
        assert_eq!([answered.join(), unanswered.join()], [Reply(1), Closed]);
        assert_eq!(client.call(3).join(), Closed);
        client.finish();
    });
}

#[test]
fn a_panic_on_the_background_thread_fails_calls_and_strands_none() {
    check(|| {
        let client = Client::start();
        client.panic_on_reading(9);
        pass_ticks(UNTIL_IDLE);
        client.push(&[9]);
        let callers = [0, 1].map(|id| client.call(id));
        // The background thread may give way first, and then the panic is a caller's.
        for caller in callers {
            let (id, outcome) = (caller.id(), caller.try_join());
            let has_panicked = client.reader_of(9) == Some(id);
            assert_eq!(outcome, if has_panicked { Err(Planned) } else { Ok(Closed) });
        }
        client.finish();
    });
}
