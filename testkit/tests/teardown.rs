//! What is left when a client, or the runtime beneath it, goes away.
//!
//! These tests count the whole process's threads and descriptors, so they take turns.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

use async_std::task::block_on;
use slotwise_core::{Commands, Config, Error, ErrorKind, Outcome, cmd};
use slotwise_tokio::{Client, Tokio};
use testkit::{PATIENCE, Server, wait_until};
use tokio::runtime::{Builder, Runtime};

fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn tokio() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

fn patient(server: &Server) -> Config {
    Config::from_url(&server.url()).unwrap().connect_timeout(PATIENCE).request_timeout(PATIENCE)
}

fn descriptors() -> usize {
    std::fs::read_dir("/dev/fd").unwrap().count()
}

/// Checks that what `open` returns holds sockets, and that dropping it frees them and every task.
fn assert_all_is_freed<T>(open: impl Fn(Config) -> T) {
    let server = Server::start();
    // Opens the judge's own connection, and whatever a runtime opens once and keeps.
    server.clients();
    block_on(async_std::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let before = descriptors();

    // Each of the client's tasks holds its settings, and so this.
    let witness = Arc::new(());
    let held = witness.clone();
    let handles = open(patient(&server).engines(2).address_map(move |address| {
        let _ = &held;
        address.clone()
    }));
    assert!(server.clients().len() >= 4 && descriptors() >= before + 4);

    drop(handles);
    wait_until("every task to end", || Arc::strong_count(&witness) == 1);
    wait_until("every descriptor to close", || descriptors() == before);
    wait_until("the server to be left alone", || server.clients().is_empty());
}

#[test]
fn dropping_the_last_tokio_handle_frees_every_task_and_socket() {
    let _turn = take_turn();
    let runtime = tokio();
    assert_all_is_freed(|config| {
        runtime.block_on(async {
            let client = Client::connect(config).await.unwrap();
            (client.lease().await.unwrap(), client.subscribe("news").await.unwrap(), client)
        })
    });
    wait_until("Tokio to have no task", || runtime.metrics().num_alive_tasks() == 0);
}

#[test]
fn dropping_the_last_async_std_handle_frees_every_task_and_socket() {
    let _turn = take_turn();
    assert_all_is_freed(|config| {
        block_on(async {
            let client = slotwise_async_std::Client::connect(config).await.unwrap();
            (client.lease().await.unwrap(), client.subscribe("news").await.unwrap(), client)
        })
    });
}

#[cfg(target_os = "linux")]
#[test]
fn dropping_the_last_blocking_handle_frees_every_thread_and_socket() {
    fn threads() -> usize {
        let tasks = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let names = tasks.filter_map(|it| std::fs::read_to_string(it.path().join("comm")).ok());
        names.filter(|name| name.starts_with("slotwise")).count()
    }

    let _turn = take_turn();
    assert_all_is_freed(|config| {
        let client = slotwise_blocking::Client::connect(config).unwrap();
        wait_until("a thread for each engine", || threads() == 2);
        (client.lease().unwrap(), client.subscribe("news").unwrap(), client)
    });
    wait_until("every thread to end", || threads() == 0);
}

#[track_caller]
fn assert_blames_the_runtime(error: &Error, kind: ErrorKind, outcome: Outcome) {
    assert_eq!((error.kind(), error.outcome()), (kind, outcome), "{error}");
    assert!(error.to_string().contains("runtime"), "{error}");
}

#[test]
fn connecting_with_no_tokio_runtime_is_an_error() {
    let _turn = take_turn();
    let error = block_on(Client::connect(patient(&Server::start()))).unwrap_err();
    assert_blames_the_runtime(&error, ErrorKind::Config, Outcome::NotExecuted);
}

#[test]
fn connecting_on_a_tokio_runtime_that_has_shut_down_is_an_error() {
    let _turn = take_turn();
    let gone = Tokio::from(tokio().handle().clone());
    let error = block_on(Client::connect_on(gone, patient(&Server::start()))).unwrap_err();
    assert_blames_the_runtime(&error, ErrorKind::Closed, Outcome::NotExecuted);
}

#[test]
fn connecting_on_a_tokio_runtime_without_timers_is_an_error() {
    let _turn = take_turn();
    let (server, runtime) = (Server::start(), Builder::new_current_thread().enable_io().build());
    server.freeze();
    let error = runtime.unwrap().block_on(Client::connect(patient(&server))).unwrap_err();
    assert_blames_the_runtime(&error, ErrorKind::Closed, Outcome::NotExecuted);
}

#[test]
fn calls_fail_when_their_tokio_runtime_shuts_down() {
    let _turn = take_turn();
    let (server, runtime) = (Server::start(), tokio());
    let client = runtime.block_on(Client::connect(patient(&server))).unwrap();
    let mut subscription = runtime.block_on(client.subscribe("news")).unwrap();
    thread::scope(|scope| {
        let waiting = scope.spawn(|| block_on(client.call::<()>(cmd("BLPOP").arg("jobs").arg(0))));
        wait_until("BLPOP to block", || server.info_field("blocked_clients").unwrap() == "1");
        drop(runtime);
        let error = waiting.join().unwrap().unwrap_err();
        assert_blames_the_runtime(&error, ErrorKind::Closed, Outcome::Unknown);
    });
    let error = block_on(client.incr("n")).unwrap_err();
    assert_blames_the_runtime(&error, ErrorKind::Closed, Outcome::NotExecuted);
    assert!(block_on(subscription.next()).is_none());
    block_on(client.close());
    wait_until("the connections to close", || server.clients().is_empty());
}
