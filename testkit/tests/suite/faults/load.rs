//! Writers that keep a record of what they were told, to be held against the servers' data.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{thread, time::Duration};

use crate::suite::prelude::*;

/// Writers, each of which pushes 0, 1, 2 and so on to a list of its own.
pub(super) struct Load {
    writers: Vec<Writer>,
    stopped: AtomicBool,
}

struct Writer {
    key: String,
    /// The result of each push so far: the list's new length, or an error.
    results: Mutex<Vec<Result<u64>>>,
    /// Pushes before this one went to a primary that may not have passed them on.
    safe_from: Mutex<usize>,
}

impl Load {
    /// Runs `faults` while a writer works on each of `keys`, resting for `pause` between pushes.
    /// Half of them speak each protocol. They all succeed both before and after the faults.
    pub(super) fn during(
        config: &Config,
        keys: impl IntoIterator<Item = String>,
        pause: Duration,
        faults: impl FnOnce(&Self, &[Client]),
    ) -> Self {
        struct Stop<'a>(&'a AtomicBool);

        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(true, SeqCst);
            }
        }

        let clients = PROTOCOLS.map(|protocol| connect(config.clone().protocol(protocol)));
        let writer = |key| Writer { key, results: Mutex::default(), safe_from: Mutex::default() };
        let load = Self { writers: keys.into_iter().map(writer).collect(), stopped: false.into() };
        thread::scope(|scope| {
            let (stopped, _stop) = (&load.stopped, Stop(&load.stopped));
            for (writer, client) in load.writers.iter().zip(clients.iter().cycle()) {
                scope.spawn(move || {
                    for value in (0..).take_while(|_: &u64| !stopped.load(SeqCst)) {
                        let result = client.rpush(&writer.key, value).done();
                        writer.results.lock().unwrap().push(result);
                        thread::sleep(pause);
                    }
                });
            }
            load.wait_for_progress();
            faults(&load, &clients);
            load.wait_for_progress();
        });
        load
    }

    /// Waits until each writer has succeeded with a push that it began after this call.
    pub(super) fn wait_for_progress(&self) {
        self.wait_for_progress_on(|_| true);
    }

    /// The same, for the writers of some keys only.
    pub(super) fn wait_for_progress_on(&self, wanted: impl Fn(&str) -> bool) {
        let writers = self.writers.iter().filter(|writer| wanted(&writer.key));
        for (writer, next) in Vec::from_iter(writers.map(|writer| (writer, writer.next()))) {
            wait_until(&format!("a push to {} succeeds", writer.key), || {
                writer.results.lock().unwrap().iter().skip(next).any(Result::is_ok)
            });
        }
    }

    /// Notes that the primary of some keys has just died, with what it had not yet replicated.
    pub(super) fn excuse_losses_on(&self, lost: impl Fn(&str) -> bool) {
        for writer in self.writers.iter().filter(|writer| lost(&writer.key)) {
            *writer.safe_from.lock().unwrap() = writer.next();
        }
    }

    /// Checks that no push ran twice, and that each writer was told the truth.
    /// Returns every failure, under its key.
    pub(super) fn judge(&self, cluster: &Cluster) -> BTreeMap<&str, Vec<Error>> {
        let verdicts = self.writers.iter().map(|writer| (&*writer.key, writer.judge(cluster)));
        verdicts.filter(|(_, failures)| !failures.is_empty()).collect()
    }
}

impl Writer {
    /// The first push that has certainly not begun.
    fn next(&self) -> usize {
        self.results.lock().unwrap().len() + 1
    }

    fn judge(&self, cluster: &Cluster) -> Vec<Error> {
        let (key, safe_from) = (&self.key, *self.safe_from.lock().unwrap());
        let mut places = BTreeMap::new();
        for (place, value) in (1..).zip(cluster.run(format!("LRANGE {key} 0 -1")).texts()) {
            let value: usize = value.parse().unwrap();
            assert_eq!(places.insert(value, place), None, "{key}: push {value} ran twice");
        }
        let results = self.results.lock().unwrap();
        for (value, result) in results.iter().enumerate() {
            match (result, places.get(&value)) {
                (Ok(_), None) => assert!(value < safe_from, "{key}: push {value} is missing"),
                (Ok(length), Some(place)) => assert_eq!(length, place, "{key}: push {value}"),
                (Err(error), Some(_)) => assert_eq!(error.outcome(), Outcome::Unknown, "{error}"),
                (Err(error), None) => assert_ne!(error.outcome(), Outcome::Executed, "{error}"),
            }
        }
        results.iter().filter_map(|result| result.clone().err()).collect()
    }
}
