//! A word of flags, on each of which one thread can sleep.
//!
//! Linux wakes the threads of any set of flags in one system call. Elsewhere a word has one flag.

#[cfg(target_os = "linux")]
pub(crate) use linux::Futex;
#[cfg(not(target_os = "linux"))]
pub(crate) use portable::Futex;

#[cfg(target_os = "linux")]
mod linux {
    use std::num::NonZeroU32;
    use std::time::Duration;

    use crate::sys::AtomicU32;
    use crate::sys::rustix::thread::futex::{self, Flags};
    use crate::sys::rustix::time::{ClockId, clock_gettime};

    #[derive(Default)]
    pub(crate) struct Futex(AtomicU32);

    impl Futex {
        /// The flags that it has.
        pub(crate) const FLAGS: u32 = u32::MAX;

        pub(crate) fn word(&self) -> &AtomicU32 {
            &self.0
        }

        /// Sleeps until `flag` is woken, unless the word is no longer `seen`. It may return early.
        pub(crate) fn wait(&self, seen: u32, flag: NonZeroU32, timeout: Option<Duration>) {
            let deadline = timeout
                .and_then(|it| clock_gettime(ClockId::Monotonic).checked_add(it.try_into().ok()?));
            // Each error stands for a changed word, a signal or the deadline.
            let _ = futex::wait_bitset(&self.0, Flags::PRIVATE, seen, deadline.as_ref(), flag);
        }

        /// Wakes the threads that sleep on `flags`. The word must have been changed first.
        pub(crate) fn wake(&self, flags: NonZeroU32) {
            let _ = futex::wake_bitset(&self.0, Flags::PRIVATE, i32::MAX as u32, flags);
        }
    }
}

#[cfg(any(test, not(target_os = "linux")))]
pub(crate) mod portable {
    use std::num::NonZeroU32;
    use std::sync::atomic::Ordering::SeqCst;
    use std::time::Duration;

    use crate::lock;
    use crate::sys::{AtomicU32, Condvar, Mutex};

    #[derive(Default)]
    pub(crate) struct Futex {
        word: AtomicU32,
        /// Held from a sleeper's look at the word until it sleeps, so that no wake falls between.
        gate: Mutex<()>,
        changed: Condvar,
    }

    impl Futex {
        pub(crate) const FLAGS: u32 = 1;

        pub(crate) fn word(&self) -> &AtomicU32 {
            &self.word
        }

        pub(crate) fn wait(&self, seen: u32, _: NonZeroU32, timeout: Option<Duration>) {
            let gate = lock(&self.gate);
            match timeout {
                _ if self.word.load(SeqCst) != seen => {}
                Some(timeout) => drop(self.changed.wait_timeout(gate, timeout)),
                None => drop(self.changed.wait(gate)),
            }
        }

        pub(crate) fn wake(&self, _: NonZeroU32) {
            drop(lock(&self.gate));
            self.changed.notify_all();
        }
    }
}

#[cfg(test)]
crate::sys::unit_tests!(
    mod tests {
        use std::num::NonZeroU32;
        use std::sync::atomic::Ordering::SeqCst;
        use std::thread;
        use std::time::Duration;

        macro_rules! no_wake_is_lost {
            ($name:ident, $futex:ty) => {
                #[test]
                fn $name() {
                    let (futex, flag) = (<$futex>::default(), NonZeroU32::MIN);
                    assert_eq!(<$futex>::FLAGS & flag.get(), flag.get());
                    futex.wait(0, flag, Some(Duration::from_millis(1)));
                    futex.wait(1, flag, Some(Duration::MAX));
                    // Two threads count in turn.
                    let count = |parity| {
                        for turn in (parity..2000).step_by(2) {
                            while turn > 0 && futex.word().load(SeqCst) != turn {
                                futex.wait(turn - 1, flag, None);
                            }
                            futex.word().fetch_add(1, SeqCst);
                            futex.wake(flag);
                        }
                    };
                    thread::scope(|scope| {
                        scope.spawn(|| count(0));
                        count(1);
                    });
                    assert_eq!(futex.word().load(SeqCst), 2000);
                }
            };
        }

        no_wake_is_lost!(no_wake_is_lost_on_this_system, super::Futex);
        no_wake_is_lost!(no_wake_is_lost_without_a_futex, super::portable::Futex);
    }
);
