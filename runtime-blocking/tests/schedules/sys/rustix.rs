//! The model of Linux's `FUTEX_WAIT_BITSET` and `FUTEX_WAKE_BITSET`.

pub(crate) mod time {
    use std::time::Duration;

    use crate::sys::Instant;

    pub(crate) enum ClockId {
        Monotonic,
    }

    pub(crate) fn clock_gettime(_: ClockId) -> Duration {
        Instant::now().0
    }
}

pub(crate) mod thread {
    pub(crate) mod futex {
        use std::cell::RefCell;
        use std::num::NonZeroU32;
        use std::rc::Rc;
        use std::sync::atomic::Ordering::SeqCst;
        use std::time::Duration;
        use std::{io, ptr};

        pub(crate) use rustix::thread::futex::Flags;

        use crate::sys::{AtomicU32, Instant, kernel};

        thread_local!(static QUEUE: RefCell<Vec<Rc<Waiter>>> = const { RefCell::new(Vec::new()) });

        struct Waiter {
            word: *const AtomicU32,
            bits: NonZeroU32,
        }

        pub(crate) fn wait_bitset(
            word: &AtomicU32,
            _: Flags,
            seen: u32,
            deadline: Option<&Duration>,
            bits: NonZeroU32,
        ) -> io::Result<()> {
            // No other thread runs between this load and the place in the queue, as Linux promises.
            if word.load(SeqCst) == seen && !kernel::is_interrupted() {
                let waiter = Rc::new(Waiter { word, bits });
                let place = Rc::downgrade(&waiter);
                QUEUE.with_borrow_mut(|queue| queue.push(waiter));
                let watched = place.clone();
                let is_woken = move || watched.strong_count() == 0;
                kernel::sleep_until(deadline.copied().map(Instant), is_woken);
                QUEUE.with_borrow_mut(|queue| queue.retain(|it| Rc::as_ptr(it) != place.as_ptr()));
            }
            Ok(())
        }

        pub(crate) fn wake_bitset(
            word: &AtomicU32,
            _: Flags,
            limit: u32,
            bits: NonZeroU32,
        ) -> io::Result<usize> {
            kernel::preempt();
            let matches =
                |it: &mut Rc<Waiter>| ptr::eq(it.word, word) && it.bits.get() & bits.get() != 0;
            let woken =
                QUEUE.with_borrow_mut(|it| it.extract_if(.., matches).take(limit as usize).count());
            kernel::count_wake_call();
            kernel::notify();
            Ok(woken)
        }
    }
}
