//! The threads that sleep while another leads, and waking many of them at once.
//!
//! Waking is most of what a call costs when threads share a client. So followers sleep in groups, each
//! on a flag of one [`Futex`], and the leader wakes all of a group whose replies have come together.

use std::cell::RefCell;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::futex::Futex;
use crate::sys::{Instant, thread_local};

/// So many groups are kept while they are empty, so that a steady load allocates none.
const KEPT_GROUPS: usize = (256 / Futex::FLAGS.count_ones()) as usize;

#[derive(Default)]
pub(crate) struct Followers {
    groups: Vec<Group>,
    /// No group before this one has room.
    first_open: usize,
    count: usize,
}

#[derive(Default)]
struct Group {
    /// A flag is set once its follower has been told to wake.
    futex: Arc<Futex>,
    /// The flags that stand for a follower.
    taken: u32,
}

/// One thread's place among the [`Followers`].
#[derive(Clone)]
pub(crate) struct Follower {
    futex: Arc<Futex>,
    group: usize,
    flag: NonZeroU32,
}

impl Followers {
    pub(crate) fn add(&mut self) -> Follower {
        loop {
            if self.first_open == self.groups.len() {
                self.groups.push(Group::default());
            }
            let group = &mut self.groups[self.first_open];
            if let Some(flag) = lowest(Futex::FLAGS & !group.taken) {
                group.taken |= flag.get();
                group.futex.word().fetch_and(!flag.get(), SeqCst);
                self.count += 1;
                return Follower { futex: group.futex.clone(), group: self.first_open, flag };
            }
            self.first_open += 1;
        }
    }

    pub(crate) fn remove(&mut self, follower: Follower) {
        self.groups[follower.group].taken &= !follower.flag.get();
        self.first_open = self.first_open.min(follower.group);
        self.count -= 1;
        if self.count == 0 {
            self.groups.truncate(KEPT_GROUPS);
        }
    }

    /// Any that has not been told to wake.
    pub(crate) fn find_sleeping(&self) -> Option<Follower> {
        let groups = if self.count == 0 { &[][..] } else { &self.groups };
        groups.iter().enumerate().find_map(|(index, group)| {
            let flag = lowest(group.taken & !group.futex.word().load(SeqCst))?;
            Some(Follower { futex: group.futex.clone(), group: index, flag })
        })
    }
}

fn lowest(flags: u32) -> Option<NonZeroU32> {
    NonZeroU32::new(flags & flags.wrapping_neg())
}

impl Follower {
    /// Sleeps until it is woken or `deadline` passes.
    pub(crate) fn sleep(&self, deadline: Option<Instant>) {
        loop {
            let seen = self.futex.word().load(SeqCst);
            let timeout = deadline.map(|at| at.saturating_duration_since(Instant::now()));
            if seen & self.flag.get() != 0 || timeout.is_some_and(|it| it.is_zero()) {
                return;
            }
            self.futex.wait(seen, self.flag, timeout);
        }
    }

    /// Wakes it: later if this thread is inside [`batch_wakes`], and otherwise now.
    pub(crate) fn wake(&self) {
        self.futex.word().fetch_or(self.flag.get(), SeqCst);
        if BATCH.try_with(|batch| batch.borrow_mut().defer(self)) != Ok(true) {
            self.futex.wake(self.flag);
        }
    }
}

thread_local! {
    /// A waker has no other way to find it.
    static BATCH: RefCell<Batch> = const { RefCell::new(Batch { is_open: false, due: Vec::new() }) };
}

/// The wake-ups that a thread has put off.
struct Batch {
    is_open: bool,
    due: Vec<(Arc<Futex>, NonZeroU32)>,
}

impl Batch {
    /// Returns whether it has taken the wake-up.
    fn defer(&mut self, follower: &Follower) -> bool {
        if !self.is_open {
            return false;
        }
        // Only the latest are searched. A group that is listed twice costs one more system call.
        let mut latest = self.due.iter_mut().rev().take(8);
        match latest.find(|(futex, _)| Arc::ptr_eq(futex, &follower.futex)) {
            Some((_, flags)) => *flags |= follower.flag,
            None => self.due.push((follower.futex.clone(), follower.flag)),
        }
        true
    }

    fn flush(&mut self) {
        self.is_open = false;
        self.due.drain(..).for_each(|(futex, flags)| futex.wake(flags));
    }
}

/// Runs `work`, and then wakes the followers that it woke, even if it panics.
pub(crate) fn batch_wakes<T>(work: impl FnOnce() -> T) -> T {
    struct Flush;

    impl Drop for Flush {
        fn drop(&mut self) {
            let _ = BATCH.try_with(|batch| batch.borrow_mut().flush());
        }
    }

    let _ = BATCH.try_with(|batch| batch.borrow_mut().is_open = true);
    let _flush = Flush;
    work()
}

#[cfg(test)]
crate::sys::unit_tests!(
    mod tests {
        use std::{panic::catch_unwind, thread};

        use super::*;

        #[test]
        fn places_are_reused_with_their_wakes_forgotten_and_a_crowds_are_given_back() {
            let mut followers = Followers::default();
            let mut crowd = Vec::from_iter((0..1000).map(|_| followers.add()));
            crowd.iter().for_each(Follower::wake);
            assert!(followers.find_sleeping().is_none());

            let place = |it: &Follower| (it.group, it.flag);
            let leaver = crowd.swap_remove(500);
            followers.remove(leaver.clone());
            crowd.push(followers.add());
            assert_eq!(followers.find_sleeping().as_ref().map(place), Some(place(&leaver)));

            crowd.into_iter().for_each(|it| followers.remove(it));
            assert_eq!((followers.groups.len(), followers.first_open), (KEPT_GROUPS, 0));
        }

        #[test]
        fn a_batch_wakes_all_of_its_followers_and_no_others_even_if_it_panics() {
            let mut followers = Followers::default();
            let (even, odd): (Vec<_>, Vec<_>) =
                (0..40).map(|_| (followers.add(), followers.add())).unzip();
            thread::scope(|scope| {
                let sleep = |it: &Follower| {
                    let it = it.clone();
                    scope.spawn(move || it.sleep(None))
                };
                let [woken, others] = [&even, &odd].map(|it| Vec::from_iter(it.iter().map(sleep)));
                let work = || {
                    even.iter().for_each(Follower::wake);
                    panic!("in the driver")
                };
                assert!(catch_unwind(|| batch_wakes(work)).is_err());
                woken.into_iter().for_each(|it| it.join().unwrap());
                let ended = others.iter().filter(|it| it.is_finished()).count();
                odd.iter().for_each(Follower::wake);
                assert_eq!(ended, 0);
            });
        }
    }
);
