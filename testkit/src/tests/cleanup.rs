use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::{env, io, panic, thread};

use crate::{Connection, Server, wait_until};

/// A frozen server still accepts connections, so a refusal proves that it is gone.
fn is_gone(addr: SocketAddr, dir: &Path) -> bool {
    Connection::open(addr).is_err() && !dir.exists()
}

#[test]
fn nothing_is_left_after_a_panic() {
    let server = Server::start();
    let (addr, dir) = (server.addr(), server.dir().to_owned());
    let test = thread::spawn(move || {
        server.freeze();
        panic::resume_unwind(Box::new("the test failed"));
    });
    assert!(test.join().is_err());
    assert!(is_gone(addr, &dir));
}

#[test]
fn nothing_is_left_after_a_sigkill() {
    const VICTIM: &str = "TESTKIT_BE_THE_VICTIM";
    if env::var_os(VICTIM).is_some() {
        static SERVER: LazyLock<Server> = LazyLock::new(Server::start);
        SERVER.freeze();
        println!("\nserving {} {}", SERVER.addr(), SERVER.dir().display());
        io::stdin().read_exact(&mut [0]).expect("the parent kills this process");
    }

    let mut victim = Command::new(env::current_exe().unwrap())
        .args(["--nocapture", "--exact", "tests::cleanup::nothing_is_left_after_a_sigkill"])
        .env(VICTIM, "1")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(victim.stdout.take().unwrap()).lines().map(Result::unwrap);
    let line = lines.find(|line| line.starts_with("serving ")).unwrap();
    let (addr, dir) = line["serving ".len()..].split_once(' ').unwrap();
    let (addr, dir) = (addr.parse().unwrap(), Path::new(dir));
    assert!(Connection::open(addr).is_ok() && dir.exists());

    victim.kill().unwrap();
    victim.wait().unwrap();
    wait_until("the server and its directory are gone", || is_gone(addr, dir));
}
