//! The runner's side of a worker process.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, anyhow};
use harness::job::{Job, Task};
use serde::de::DeserializeOwned;

/// A worker process, killed when dropped.
pub struct Worker {
    child: Child,
    lines: Receiver<String>,
    patience: Duration,
}

#[derive(Clone, Copy)]
pub enum Program<'a> {
    Timed,
    Counting,
    /// The timed worker under a command such as `perf record`.
    Under(&'a [String]),
}

impl Worker {
    pub fn spawn(job: &Job, program: Program) -> Result<Self> {
        let (wrapper, name, patience) = match program {
            Program::Timed => (&[][..], "worker", Duration::from_secs(30)),
            Program::Counting => (&[][..], "counting-worker", Duration::from_secs(30)),
            Program::Under(wrapper) => (wrapper, "worker", Duration::from_secs(3600)),
        };
        let mut words: Vec<_> = wrapper.iter().map(Into::into).collect();
        let prefix = if job.contestant.is_peer() { "peer-" } else { "" };
        words.push(env::current_exe()?.with_file_name(format!("{prefix}{name}")));
        let mut child = Command::new(&words[0])
            .args(&words[1..])
            .arg(serde_json::to_string(job)?)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .with_context(|| format!("cannot run {}", words[0].display()))?;
        let output = BufReader::new(child.stdout.take().expect("piped"));
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|l| sender.send(l))
        });
        let patience = match job.task {
            Task::Measure { duration, .. } => patience + duration * 2,
            _ => patience,
        };
        Ok(Self { child, lines, patience })
    }

    /// Runs a job that reports once.
    pub fn run<T: DeserializeOwned>(job: &Job, program: Program) -> Result<T> {
        let mut worker = Self::spawn(job, program)?;
        let report = worker.receive()?;
        // A profiler writes its data after the worker has reported.
        worker.child.wait()?;
        Ok(report)
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let line = self.lines.recv_timeout(self.patience).context("the worker hung or died")?;
        serde_json::from_str::<Result<T, String>>(&line)?.map_err(|error| anyhow!(error))
    }

    pub fn ask_to_stop(&mut self) {
        self.child.stdin.take();
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
