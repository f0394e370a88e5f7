//! A child process and its directory, neither of which outlives the test.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, PipeWriter, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

/// Remembers the last process id it was sent. The pipe closes when the test process ends, even
/// by SIGKILL or with the server in a `static`, which no destructor would cover.
const WATCHDOG: &str = r#"
pid=
while read -r line; do pid=$line; done
[ -z "$pid" ] || kill -KILL "$pid"
rm -rf "$1" || { sleep 1; rm -rf "$1"; }
"#;

/// The child reports its own id before it becomes the server, so it never runs unwatched.
const LAUNCHER: &str = r#"echo $$ && exec "$@" >&2"#;

/// Runs one process at a time, with a temporary directory that lasts across restarts.
#[derive(Debug)]
pub(crate) struct Supervisor {
    dir: PathBuf,
    child: Option<Child>,
    // Declared before the watchdog, whose destructor waits for the pipe to close.
    pipe: PipeWriter,
    _watchdog: Watchdog,
}

impl Supervisor {
    pub(crate) fn new() -> io::Result<Self> {
        let dir = tempfile::Builder::new().prefix("slotwise-").tempdir()?;
        let (reader, pipe) = io::pipe()?;
        let watchdog = Command::new("sh")
            .args(["-c", WATCHDOG, "watchdog"])
            .arg(dir.path())
            .stdin(reader)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // Out of reach of Ctrl-C and other signals to the test's whole group.
            .process_group(0)
            .spawn()?;
        Ok(Self { dir: dir.keep(), child: None, pipe, _watchdog: Watchdog(watchdog) })
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    pub(crate) fn spawn(&mut self, command: &[&OsStr], log: &Path) -> io::Result<()> {
        self.kill();
        let child = Command::new("sh")
            .args(["-c", LAUNCHER, "launcher"])
            .args(command)
            .stdin(Stdio::null())
            .stdout(self.pipe.try_clone()?)
            .stderr(File::options().create(true).append(true).open(log)?)
            .spawn()?;
        self.child = Some(child);
        Ok(())
    }

    /// The process's id, unless it has ended.
    pub(crate) fn pid(&mut self) -> Option<u32> {
        if !matches!(self.child.as_mut()?.try_wait(), Ok(None)) {
            self.kill();
        }
        self.child.as_ref().map(Child::id)
    }

    pub(crate) fn signal(&mut self, name: &str) {
        let pid = self.pid().unwrap_or_else(|| panic!("no process is running to take SIG{name}"));
        let status = Command::new("sh").arg("-c").arg(format!("kill -{name} {pid}")).status();
        assert!(status.is_ok_and(|status| status.success()), "cannot send SIG{name} to {pid}");
    }

    pub(crate) fn kill(&mut self) {
        let Some(mut child) = self.child.take() else { return };
        let _ = child.kill();
        let _ = child.wait();
        // The id may now be given to a stranger, so the watchdog must forget it.
        let _ = self.pipe.write_all(b"\n");
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.kill();
    }
}

#[derive(Debug)]
struct Watchdog(Child);

impl Drop for Watchdog {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}
