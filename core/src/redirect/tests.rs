use super::*;
use crate::resp::ServerError;

const NOW: Instant = Instant::ZERO;

fn node(port: u16) -> Address {
    Address::new("10.0.0.1", port)
}

fn parse(text: &'static str) -> Option<Refusal> {
    Refusal::parse(&ServerError::new(text), &node(1))
}

fn refused(text: &'static str) -> Setback {
    Setback::Refused(parse(text).unwrap())
}

/// Meets each of `setbacks` in turn, on node 1, and returns the last decision.
fn after(setbacks: &[Setback], adjust: impl Fn(&mut Attempt<'_>)) -> Decision {
    let node = node(1);
    let mut attempt = Attempt::new(&node, NOW + Duration::from_secs(5));
    adjust(&mut attempt);
    let meet = |setback| {
        let decision = decide(setback, &attempt, NOW, 7);
        attempt.tried = decision.tried;
        decision
    };
    setbacks.iter().map(meet).collect::<Vec<_>>().pop().unwrap()
}

fn at_once(to: Target) -> Next {
    Next::Resend { to, after: Duration::ZERO }
}

fn fail(kind: ErrorKind, outcome: Outcome) -> Next {
    Next::Fail { kind, outcome, transient: false }
}

#[test]
fn redirects_may_omit_the_host_or_not_bracket_it() {
    let target = |text| match parse(text) {
        Some(Refusal::Moved { to, .. }) => to,
        other => panic!("{other:?}"),
    };
    assert_eq!(target("MOVED 1 :7001"), Some(node(7001)));
    assert_eq!(target("MOVED 1 ?:7001"), None);
    assert_eq!(target("MOVED 1 ::1:7001"), Some(Address::new("::1", 7001)));
    for junk in ["MOVED", "MOVED 16384 a:1", "MOVED 1 a", "MOVED 1 a:70000", "MOVED 1 a:1 b"] {
        assert_eq!(parse(junk), None, "{junk}");
    }
}

#[test]
fn moved_patches_the_table_and_ask_leaves_it_alone() {
    let moved = after(&[refused("MOVED 3 :2")], |_| {});
    assert_eq!(moved.next, at_once(Target::Node(node(2))));
    assert_eq!(moved.repair, Repair::Patch(Slot::new(3).unwrap(), node(2)));

    let ask = after(&[refused("ASK 3 :2")], |_| {});
    assert_eq!((ask.next, ask.repair), (at_once(Target::Asking(node(2))), Repair::None));
}

#[test]
fn moved_to_the_node_just_asked_redials_it() {
    assert_eq!(after(&[refused("MOVED 3 :1")], |_| {}).repair, Repair::Redial);
}

#[test]
fn a_lost_write_fails_in_doubt_but_a_lost_read_or_an_unsent_write_is_resent() {
    let in_doubt = fail(ErrorKind::ConnectionLost, Outcome::Unknown);
    assert_eq!(after(&[Setback::Lost], |_| {}).next, in_doubt);
    assert_eq!(after(&[Setback::Lost], |it| it.repeatable = true).next, at_once(Target::Owner));
    assert_eq!(after(&vec![Setback::Unsent; 99], |_| {}).next, at_once(Target::Owner));
}

#[test]
fn doubt_outlasts_later_refusals() {
    let decision = after(&[Setback::Lost, refused("MOVED 3 :2")], |attempt| {
        (attempt.repeatable, attempt.max_attempts) = (true, 2);
    });
    assert_eq!(decision.next, fail(ErrorKind::Redirect, Outcome::Unknown));
}

#[test]
fn a_redirect_loop_backs_off_and_then_fails() {
    let bounces = |count| after(&vec![refused("MOVED 3 :2"); count], |_| {}).next;
    assert!(matches!(bounces(15), Next::Resend { after, .. } if after >= MAX_BACKOFF / 2));
    assert_eq!(bounces(16), fail(ErrorKind::Redirect, Outcome::NotExecuted));
}

#[test]
fn waiting_for_recovery_spends_time_and_not_attempts() {
    for text in ["CLUSTERDOWN", "TRYAGAIN", "LOADING", "MASTERDOWN", "READONLY"] {
        let next = after(&vec![refused(text); 300], |_| {}).next;
        let waits = MAX_BACKOFF / 2..=MAX_BACKOFF;
        assert!(matches!(next, Next::Resend { after, .. } if waits.contains(&after)), "{text}");

        let late = after(&[refused(text)], |attempt| attempt.deadline = NOW).next;
        assert_eq!(late, fail(ErrorKind::Timeout, Outcome::NotExecuted));
    }
}

#[test]
fn a_loading_replica_is_left_at_once() {
    let decision = after(&[refused("LOADING")], |attempt| attempt.on_replica = true);
    assert_eq!((decision.next, decision.repair), (at_once(Target::Owner), Repair::Avoid));
}

#[test]
fn a_replica_that_redirects_or_refuses_is_avoided_and_a_primary_never_is() {
    for text in ["MOVED 3 :2", "LOADING", "MASTERDOWN", "CLUSTERDOWN"] {
        let avoided =
            |on_replica| after(&[refused(text)], |it| it.on_replica = on_replica).avoid_for;
        assert_eq!((avoided(true), avoided(false)), (Some(AVOID_REPLICA), None), "{text}");
    }
}

#[test]
fn a_pinned_command_that_was_written_is_never_resent_but_the_table_is_still_repaired() {
    let transient = |kind, outcome| Next::Fail { kind, outcome, transient: true };
    let moved = after(&[refused("MOVED 3 :2")], |it| it.pinned = true);
    assert_eq!(moved.next, transient(ErrorKind::Redirect, Outcome::NotExecuted));
    assert!(matches!(moved.repair, Repair::Patch(..)));

    let loading = after(&[refused("LOADING")], |it| it.pinned = true);
    assert_eq!(loading.next, transient(ErrorKind::Server, Outcome::NotExecuted));

    let lost = |read_only| {
        after(&[Setback::Lost], |it| {
            (it.pinned, it.repeatable, it.read_only) = (true, true, read_only)
        })
    };
    assert_eq!(lost(true).next, transient(ErrorKind::ConnectionLost, Outcome::Unknown));
    assert_eq!(lost(false).next, fail(ErrorKind::ConnectionLost, Outcome::Unknown));
    assert_eq!(after(&[Setback::Unsent], |it| it.pinned = true).next, at_once(Target::Owner));
}

#[test]
fn unblocked_closes_the_connection_and_resends_on_another() {
    let decision = after(&[refused("UNBLOCKED force unblock, instance state changed")], |_| {});
    assert!(decision.close_connection && matches!(decision.next, Next::Resend { .. }));
    assert!(!after(&[refused("READONLY")], |_| {}).close_connection);
}

#[test]
fn a_command_that_a_refusal_interrupted_is_resent_only_if_it_is_repeatable() {
    let unblocked = "UNBLOCKED force unblock, instance state changed";
    for (text, outcome) in [("READONLY", Outcome::Executed), (unblocked, Outcome::Unknown)] {
        let decision = after(&[refused(text)], |it| it.restartable = false);
        assert_eq!(decision.next, fail(ErrorKind::Server, outcome));
        assert_ne!(decision.repair, Repair::None);

        let decision =
            after(&[refused(text)], |it| (it.restartable, it.repeatable) = (false, true));
        assert!(matches!(decision.next, Next::Resend { .. }));
        assert_eq!(decision.tried.outcome(), Outcome::Unknown);
    }
}

#[test]
fn an_ask_that_leads_to_tryagain_spends_time_and_no_attempt() {
    let once = [refused("ASK 1 b:1"), refused("TRYAGAIN")];
    let tried = after(&once[..1], |_| {}).tried;
    let decision = after(&once[1..], |it| (it.asking, it.tried) = (true, tried));
    assert_eq!(decision.tried.sends, 0);
}

#[test]
fn noauth_is_resent_on_a_new_connection_but_not_for_ever() {
    let decision = after(&[refused("NOAUTH")], |_| {});
    assert_eq!((decision.next, decision.repair), (at_once(Target::Owner), Repair::Reconnect));
    let last = after(&vec![refused("NOAUTH"); 16], |_| {});
    assert_eq!(last.next, fail(ErrorKind::Auth, Outcome::NotExecuted));
}

#[test]
fn an_unreadable_reply_is_not_asked_for_again() {
    let decision = after(&[Setback::Unreadable], |it| it.repeatable = true);
    assert_eq!(decision.next, fail(ErrorKind::Protocol, Outcome::Unknown));
}

#[test]
fn an_ask_that_could_not_be_followed_costs_time_and_no_attempt() {
    let setbacks: Vec<_> = (0..99).flat_map(|_| [refused("ASK 3 :2"), Setback::Unsent]).collect();
    assert_eq!(
        after(&setbacks, |it| it.asking = true).tried,
        Tried { waits: 99, ..Tried::default() }
    );
}

#[test]
fn a_scripts_own_errors_are_not_refusals() {
    let parse = |text: &str| {
        Refusal::parse_for_script(&ServerError::new(text.to_owned()), &node(1), Slot::new(3))
    };
    for own in ["TRYAGAIN later", "MOVED 4 :2", "LOADING", "NOSCRIPT", "READONLY today"] {
        assert_eq!(parse(own), None, "{own}");
    }
    assert_eq!(parse("CLUSTERDOWN The cluster is down script: 1f, on @user_script:2."), None);
    assert!(matches!(parse("MOVED 3 :2"), Some(Refusal::Moved { .. })));
    let demoted = "READONLY You can't write against a read only replica. script: 1f";
    assert_eq!(parse(demoted), Some(Refusal::ReadOnly));
    let wrapped = format!("ERR Error running script (call to f_1f): @user_script: 1: -{demoted}");
    assert_eq!(parse(&wrapped), Some(Refusal::ReadOnly));
    assert_eq!(parse(&format!("ERR bad input: -{demoted}")), None);
}

/// What follows each of a run of the same setback.
fn run_of(setback: &Setback, adjust: impl Fn(&mut Attempt<'_>)) -> impl Iterator<Item = Decision> {
    let (node, mut tried) = (Address::new("a", 1), Tried::default());
    core::iter::repeat_with(move || {
        let mut attempt =
            Attempt { tried, ..Attempt::new(&node, Instant::ZERO + Duration::from_secs(5)) };
        adjust(&mut attempt);
        let decision = decide(setback, &attempt, Instant::ZERO, 0);
        tried = decision.tried;
        decision
    })
}

fn as_read(attempt: &mut Attempt<'_>) {
    (attempt.read_only, attempt.repeatable) = (true, true);
}

#[test]
fn only_a_read_is_repeated_while_its_connection_is_open_and_only_a_few_times() {
    for (setback, times) in [(Setback::Stalled, 2), (Setback::HeldUp, 1)] {
        assert_eq!(run_of(&setback, as_read).position(|it| it.next == Next::Wait), Some(times));
        assert_eq!(run_of(&setback, |it| it.repeatable = true).next().unwrap().next, Next::Wait);
    }
}

#[test]
fn a_read_that_keeps_losing_its_connection_goes_in_ever_smaller_groups() {
    let groups = run_of(&Setback::Lost, as_read).map(|it| it.tried.max_in_flight());
    assert!(groups.take(4).eq([usize::MAX, 16, 1, 1]));
}

#[test]
fn a_recalled_pop_is_sent_again_at_once_however_often() {
    let decision = run_of(&Setback::Recalled, |_| {}).nth(100).unwrap();
    assert_eq!(decision.next, Next::Resend { to: Target::Owner, after: Duration::ZERO });
    assert_eq!(decision.tried.outcome(), Outcome::NotExecuted);
}

#[test]
fn a_caller_that_fails_when_down_does_not_wait_out_a_cluster_that_is() {
    let next = |refusal| {
        run_of(&Setback::Refused(refusal), |it| it.fails_when_down = true).next().unwrap().next
    };
    assert!(matches!(next(Refusal::ClusterDown), Next::Fail { outcome: Outcome::NotExecuted, .. }));
    assert!(matches!(next(Refusal::TryAgain), Next::Resend { .. }));
}
