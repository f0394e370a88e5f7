use std::future::{pending, ready};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::*;
use crate::slotwise::command::Wait;
use crate::slotwise::config::Credentials;
use crate::slotwise::stats::Event;

const EVERYTHING: &str = "~* &* +@all";

/// A provider whose answers a test controls.
#[derive(Clone)]
struct Vault(Arc<Mutex<(Answer, usize)>>);

#[derive(Clone, Copy)]
enum Answer {
    Token(&'static str, &'static str),
    Fail,
    Hang,
    Panic,
}

impl Vault {
    fn new(answer: Answer) -> Self {
        Self(Arc::new(Mutex::new((answer, 0))))
    }

    fn set(&self, answer: Answer) {
        *self.0.lock().unwrap() = (answer, 0);
    }

    /// How often it has given its present answer.
    fn asked(&self) -> usize {
        self.0.lock().unwrap().1
    }

    fn config(&self, server: &Server) -> Config {
        let vault = self.clone();
        patient(&format!("redis://{}", server.addr())).credentials_provider(move || {
            let mut state = vault.0.lock().unwrap();
            state.1 += 1;
            let answer = state.0;
            async move {
                match answer {
                    Answer::Token(user, password) => Ok(Credentials::new(user, password)),
                    Answer::Fail => Err("the vault is sealed"),
                    Answer::Hang => pending().await,
                    Answer::Panic => panic!("the provider has a bug"),
                }
            }
        })
    }
}

fn guarded() -> Server {
    let builder = Server::builder().password("unused");
    builder.user("old", "one", EVERYTHING).user("new", "two", EVERYTHING).start()
}

fn whoami(client: &Client) -> String {
    client.call(cmd("ACL").arg("WHOAMI")).done().unwrap()
}

#[test]
fn a_password_or_an_acl_user_opens_every_node() {
    let cluster = steady_cluster(2, 0).password("pw").user("app", "secret", EVERYTHING).start();
    for protocol in PROTOCOLS {
        for (userinfo, user) in
            [(":pw", "default"), ("default:pw", "default"), ("app:secret", "app")]
        {
            let url = format!("redis://{userinfo}@{}", cluster.node(0).addr());
            let client = connect(patient(&url).protocol(protocol));
            round_trips(&client, &cluster);
            assert_eq!(whoami(&client), user);
        }
    }
}

#[test]
fn a_user_who_needs_no_password_is_given_by_name_alone() {
    let server = Server::builder().password("pw").config("user app on nopass ~* +@all").start();
    assert_eq!(whoami(&connect(patient(&format!("redis://app@{}", server.addr())))), "app");
}

#[test]
fn each_dial_asks_the_provider() {
    let (server, vault) = (guarded(), Vault::new(Answer::Token("old", "one")));
    let client = connect(vault.config(&server).credentials_interval(PATIENCE * 10));
    assert_eq!(whoami(&client), "old");

    vault.set(Answer::Token("new", "two"));
    // This also closes the user's connections.
    server.run("ACL DELUSER old");
    assert_eq!(client.get::<i64>("key").done().unwrap(), None);
    assert_eq!(whoami(&client), "new");
}

#[test]
fn live_connections_authenticate_again_when_the_token_rotates() {
    for protocol in PROTOCOLS {
        let (server, vault) = (guarded(), Vault::new(Answer::Token("old", "one")));
        let config = vault.config(&server).credentials_interval(Duration::from_millis(50));
        let client = connect(config.protocol(protocol));
        let id = || client.call::<i64>(cmd("CLIENT").arg("ID")).done().unwrap();
        let before = id();
        let mut subscription = client.subscribe("news").done().unwrap();
        client.blpop::<String>("list", Wait::from(Duration::from_millis(10))).done().unwrap();
        assert_eq!(server.clients().len(), 3);

        vault.set(Answer::Token("new", "two"));
        // RESP2 allows a subscriber no AUTH. It goes on until the server drops it.
        let able = if protocol == Protocol::Resp2 { 2 } else { 3 };
        wait_until("the connections are the new user's", || {
            server.clients().iter().filter(|connection| connection["user"] == "new").count() == able
        });
        server.run("ACL DELUSER old");
        assert_eq!(id(), before);
        wait_until("the subscriber listens", || server.run("PUBLISH news hello").int() == 1);
        let message = next_message(&mut subscription).or_else(|gap| {
            assert_eq!(protocol, Protocol::Resp2, "{gap:?}");
            next_message(&mut subscription)
        });
        assert_eq!(message.unwrap().payload(), "hello");
    }
}

#[test]
fn a_provider_that_fails_hangs_or_panics_stalls_neither_traffic_nor_dials() {
    for trouble in [Answer::Fail, Answer::Panic, Answer::Hang] {
        let (server, vault) = (guarded(), Vault::new(Answer::Token("old", "one")));
        let config = vault.config(&server).credentials_interval(Duration::from_millis(50));
        let client = connect(config.connect_timeout(Duration::from_secs(4)));
        let mut events = client.events();
        vault.set(trouble);
        wait_until("the provider is in trouble", || vault.asked() > 0);
        if !matches!(trouble, Answer::Hang) {
            while !matches!(next_event(&mut events), Event::CredentialsFailed { .. }) {}
        }
        assert_eq!(client.get::<i64>("key").done().unwrap(), None);
        server.kill_clients();
        assert_eq!(client.get::<i64>("key").done().unwrap(), None);
    }
}

#[test]
fn a_provider_that_never_gave_a_token_fails_connect_with_its_reason() {
    let server = guarded();
    let config = |answer| Vault::new(answer).config(&server);
    is_refused(config(Answer::Fail), ErrorKind::Auth, &["provider", "the vault is sealed"]);
    is_refused(config(Answer::Panic), ErrorKind::Auth, &["provider", "panicked"]);
    let hasty = config(Answer::Hang).connect_timeout(Duration::from_secs(2));
    is_refused(hasty, ErrorKind::Auth, &["provider did not answer"]);
}

#[test]
fn a_lazy_client_recovers_when_its_provider_does() {
    let (server, vault) = (guarded(), Vault::new(Answer::Fail));
    let client = connect(vault.config(&server).lazy(true));
    assert_eq!(client.ready().done().unwrap_err().kind(), ErrorKind::Auth);
    vault.set(Answer::Token("new", "two"));
    round_trip(&client, "key");
}

#[test]
fn a_token_that_the_server_rejects_leaves_live_connections_working() {
    let (server, vault) = (guarded(), Vault::new(Answer::Token("old", "one")));
    let client = connect(vault.config(&server).credentials_interval(Duration::from_millis(50)));
    vault.set(Answer::Token("new", "not yet valid"));
    wait_until("the server rejects it", || server.errors("WRONGPASS") > 0);
    round_trip(&client, "key");
}

#[test]
fn a_provider_takes_the_place_of_the_urls_password() {
    let server = guarded();
    let token = || ready(Ok::<_, String>(Credentials::new("new", "two")));
    assert_eq!(whoami(&connect(patient(&server.url()).credentials_provider(token))), "new");
}
