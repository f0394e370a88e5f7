//! Finding a server program to run.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

/// A pinned server, for a test that needs what only some servers have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flavour {
    /// Redis 7.0.15: the oldest supported. It always has TLS.
    Redis70,
    /// Redis 8.2.3.
    Redis82,
    /// Valkey 9.1.
    Valkey91,
}

impl Flavour {
    /// Every pinned server.
    pub const ALL: [Self; 3] = [Self::Redis70, Self::Redis82, Self::Valkey91];

    /// The name that `scripts/fetch-server` knows it by.
    pub fn name(self) -> &'static str {
        match self {
            Self::Redis70 => "redis-7.0",
            Self::Redis82 => "redis-8.2",
            Self::Valkey91 => "valkey-9.1",
        }
    }

    /// The path of its program, which is fetched on first use.
    pub fn path(self) -> &'static Path {
        static PATHS: [OnceLock<PathBuf>; 3] = [const { OnceLock::new() }; 3];
        PATHS[self as usize].get_or_init(|| fetch(self.name()))
    }
}

/// The directory of the pinned modules, which are fetched on first use.
pub(crate) fn modules() -> &'static Path {
    static PATH: OnceLock<PathBuf> = OnceLock::new();
    PATH.get_or_init(|| fetch("modules").with_file_name(""))
}

fn fetch(name: &str) -> PathBuf {
    let script = repository().join("scripts/fetch-server");
    let output = Command::new(&script).arg(name).output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {}: {error}", script.display()));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    PathBuf::from(String::from_utf8_lossy(&output.stdout).trim_end())
}

/// `SLOTWISE_SERVER`, else a suitable server on `PATH`, else the pinned Valkey.
pub(crate) fn chosen() -> &'static Path {
    static CHOSEN: OnceLock<PathBuf> = OnceLock::new();
    CHOSEN.get_or_init(|| match env::var_os("SLOTWISE_SERVER").filter(|name| !name.is_empty()) {
        Some(name) => named(PathBuf::from(name)),
        None => ["redis-server", "valkey-server"]
            .into_iter()
            .filter_map(|name| on_path(Path::new(name)))
            .find(|path| is_suitable(path))
            .unwrap_or_else(|| Flavour::Valkey91.path().into()),
    })
}

/// The chosen server if it was built with TLS, else the pinned one that was.
pub(crate) fn with_tls() -> &'static Path {
    static WITH_TLS: OnceLock<&Path> = OnceLock::new();
    WITH_TLS.get_or_init(|| {
        // Servers have no flag that reports this, but only a TLS build refers to OpenSSL.
        let grep = Command::new("grep").args(["-q", "SSL_CTX_new"]).arg(chosen()).status();
        if grep.is_ok_and(|status| status.success()) { chosen() } else { Flavour::Redis70.path() }
    })
}

fn named(name: PathBuf) -> PathBuf {
    if let Some(flavour) = Flavour::ALL.into_iter().find(|f| name == Path::new(f.name())) {
        return flavour.path().into();
    }
    // Cargo runs each test in its own crate, which is not where the user typed a relative path.
    let path = on_path(&name).unwrap_or_else(|| repository().join(name));
    assert!(
        is_suitable(&path),
        "SLOTWISE_SERVER is {path:?}, which is neither a redis-server or valkey-server of \
         version 7.0 or later nor one of {:?}",
        Flavour::ALL.map(Flavour::name),
    );
    path
}

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn on_path(name: &Path) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).map(|dir| dir.join(name)).find(|path| path.is_file())
}

fn is_suitable(path: &Path) -> bool {
    let major = || {
        let output = Command::new(path).arg("--version").stdin(Stdio::null()).output().ok()?;
        let banner = String::from_utf8(output.stdout).ok()?;
        banner.split_once("v=")?.1.split('.').next()?.parse::<u32>().ok()
    };
    major().is_some_and(|major| major >= 7)
}
