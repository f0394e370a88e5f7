//! Writes to a real cluster while a slot moves and a primary dies, then checks against the
//! servers' data that no write ran twice. `scripts/demo` runs it.

use std::collections::HashSet;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use slotwise_blocking::{Client, Outcome, cmd};
use testkit::{Cluster, slot_of, wait_until};

const WRITERS: usize = 12;

/// One thread's list, to which it pushes 0, 1, 2 and so on, never the same number again.
#[derive(Default)]
struct Writer {
    key: String,
    acknowledged: AtomicU64,
    failed: AtomicU64,
}

/// What a writer was told of each push, by number.
type Told = Vec<Result<(), Outcome>>;

impl Writer {
    fn run(&self, client: &Client, stop: &AtomicBool) -> Told {
        let mut told = Told::new();
        while !stop.load(Relaxed) {
            let result = client.call::<()>(cmd("RPUSH").arg(&self.key).arg(told.len()));
            match &result {
                Ok(()) => self.acknowledged.fetch_add(1, Relaxed),
                Err(error) => {
                    println!("          {}: {error}", self.key);
                    self.failed.fetch_add(1, Relaxed)
                }
            };
            told.push(result.map_err(|error| error.outcome()));
            thread::sleep(Duration::from_millis(1));
        }
        told
    }

    /// Waits for a push that began after this call did.
    fn wait_for_progress(&self) {
        let goal = self.acknowledged.load(Relaxed) + 2;
        wait_until("a write succeeds", || self.acknowledged.load(Relaxed) >= goal);
    }
}

/// Stops the writers even if the story panics, so that their scope can end.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn main() -> Result<ExitCode, slotwise_blocking::Error> {
    println!("Starting a cluster of three primaries and three replicas.");
    let cluster = Cluster::start(3, 1);
    let writers: Vec<_> = (0..WRITERS)
        .map(|i| cluster.key_on(&cluster.node(i % 3), &format!("list-{i}")))
        .map(|key| Writer { key, ..Writer::default() })
        .collect();

    let client = Client::connect(cluster.url())?;
    println!("{WRITERS} threads share one client, whose only seed is {}.", cluster.url());
    let stop = AtomicBool::new(false);
    let told: Vec<Told> = thread::scope(|scope| {
        let stopper = StopOnDrop(&stop);
        let threads: Vec<_> =
            writers.iter().map(|writer| scope.spawn(|| writer.run(&client, &stop))).collect();
        story(&cluster, &writers);
        drop(stopper);
        threads.into_iter().map(|thread| thread.join().expect("a writer panicked")).collect()
    });

    let sound = audit(&cluster, &writers, &told);
    println!("Stopping the servers.");
    Ok(if sound { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn story(cluster: &Cluster, writers: &[Writer]) {
    let start = Instant::now();
    let watch = || {
        for _ in 0..2 {
            thread::sleep(Duration::from_millis(500));
            let done: u64 = writers.iter().map(|writer| writer.acknowledged.load(Relaxed)).sum();
            let failed: u64 = writers.iter().map(|writer| writer.failed.load(Relaxed)).sum();
            println!("  {:4.1} s  {done} writes, {failed} failed", start.elapsed().as_secs_f64());
        }
    };
    watch();

    let (seed, target, key) = (cluster.node(0), cluster.node(1), &writers[0].key);
    println!("Moving slot {}, which holds {key}, to {}.", slot_of(key), target.addr());
    let migration = cluster.begin_migration(slot_of(key), &target);
    migration.move_key(key);
    writers[0].wait_for_progress();
    migration.finish();
    cluster.wait_until_settled();
    watch();
    println!(
        "The client followed {} ASK and {} MOVED.",
        cluster.errors("ASK"),
        cluster.errors("MOVED")
    );

    let heir = cluster.replica_of(&seed);
    println!("Killing the seed, the primary at {}, with SIGKILL.", seed.addr());
    seed.kill();
    watch();
    let promoted = cluster.wait_for_promotion(&heir);
    writers.iter().for_each(Writer::wait_for_progress);
    println!(
        "The cluster promoted {}; every thread was writing again {} ms later.",
        heir.addr(),
        promoted.elapsed().as_millis(),
    );
    watch();
}

/// Holds what the writers were told against what the servers have.
fn audit(cluster: &Cluster, writers: &[Writer], told: &[Told]) -> bool {
    let (mut stored, mut twice, mut denied, mut unknown, mut lost) = (0, 0, 0, 0, 0);
    for (writer, told) in writers.iter().zip(told) {
        let list = cluster.run(format!("LRANGE {} 0 -1", writer.key));
        let present: HashSet<_> = list.items().iter().map(|value| value.int() as usize).collect();
        stored += present.len();
        twice += list.items().len() - present.len();
        for (value, result) in told.iter().enumerate() {
            match (result, present.contains(&value)) {
                (Ok(()), false) => lost += 1,
                (Err(Outcome::NotExecuted), true) => denied += 1,
                (Err(Outcome::Unknown), _) => unknown += 1,
                _ => {}
            }
        }
    }
    println!("The servers hold {stored} writes:");
    println!("  {twice} ran twice");
    println!("  {denied} ran though the client said that they had not");
    println!("  {unknown} were in flight at the crash, and were reported as of unknown outcome");
    println!("  {lost} were acknowledged but not yet replicated when the primary died");
    twice == 0 && denied == 0
}
