use std::sync::Arc;
use std::time::Duration;
use std::{fs, panic};

use testkit::{Action, Certificates, Proxy, ScriptedServer};

use super::*;
use crate::slotwise::config::rustls_0_23::pki_types::{CertificateDer, pem::PemObject};
use crate::slotwise::config::{Tls, rustls_0_23 as rustls};

pub(super) fn trusting(certificates: &Certificates) -> Tls {
    Tls::new().ca_pem(certificates.ca.clone())
}

fn by_name(name: &str, server: &Server) -> Config {
    patient(&format!("rediss://{name}:{}", server.port())).resolver(loopback)
}

fn own_config(certificates: &Certificates) -> rustls::ClientConfig {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(certificates.ca.as_bytes()).unwrap()).unwrap();
    #[allow(deprecated, reason = "it is the provider that the client links")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = rustls::ClientConfig::builder_with_provider(provider);
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    builder.with_root_certificates(roots).with_no_client_auth()
}

#[test]
fn a_private_ca_is_trusted_from_bytes_a_file_or_a_rustls_config() {
    let server = Server::builder().tls().password("pw").start();
    let (url, file) = (server.url(), server.dir().join("ca.pem"));
    for config in [
        patient(&url).tls(trusting(server.certificates())),
        patient(&url).tls(Tls::new().ca_file(&file).system_roots(true)).protocol(Protocol::Resp2),
        patient(&url).tls(Tls::new().rustls_0_23_config(own_config(server.certificates()))),
        patient(&format!("{url}?tls_ca_file={}", file.display())),
    ] {
        round_trip(&connect(config), "key");
    }
}

/// The system's roots come from the environment, which only a new process can safely be given.
#[test]
fn the_systems_roots_are_trusted_by_default() {
    if let Ok(url) = std::env::var("SLOTWISE_TEST_CHILD_URL") {
        return round_trip(&connect(patient(&url)), "from the child");
    }
    let server = Server::builder().tls().start();
    let child = std::process::Command::new(std::env::current_exe().unwrap())
        .arg("the_systems_roots_are_trusted_by_default")
        .env("SLOTWISE_TEST_CHILD_URL", server.url())
        .env("SSL_CERT_FILE", server.dir().join("ca.pem"))
        .output()
        .unwrap();
    assert!(child.status.success(), "{}", String::from_utf8_lossy(&child.stdout));
    assert_eq!(server.call(["EXISTS", "from the child"]).int(), 1);
}

#[test]
fn an_untrusted_certificate_is_refused_before_the_password_is_sent() {
    let server = Server::builder().tls().start();
    let proxy = Proxy::start(server.addr());
    let config = patient(&format!("rediss://:hunter2@{}", proxy.addr()));
    let config = config.tls(trusting(&Certificates::loopback()));
    is_refused(config, ErrorKind::Tls, &["not trusted", "Tls::ca_file"]);
    assert_eq!(proxy.times_sent("hunter2"), 0);
}

#[test]
fn a_certificate_for_another_name_is_refused() {
    let server = Server::builder().tls_with(Certificates::for_names(["right.test"])).start();
    let tls = || trusting(server.certificates());
    for name in ["wrong.test", "127.0.0.1"] {
        let phrases = [name, "right.test", "Tls::server_name"];
        is_refused(by_name(name, &server).tls(tls()), ErrorKind::Tls, &phrases);
        round_trip(&connect(by_name(name, &server).tls(tls().server_name("right.test"))), "key");
    }
    let fixed = by_name("right.test", &server).tls(tls().server_name("wrong.test"));
    is_refused(fixed, ErrorKind::Tls, &["wrong.test"]);
}

#[test]
fn one_seed_cannot_pass_with_the_certificate_of_another() {
    let server = Server::builder().tls_with(Certificates::for_names(["other.test"])).start();
    let dead = testkit::Port::reserve();
    let config = patient(&format!("rediss://{},other.test:{}", server.addr(), dead.number()));
    let config = config.resolver(loopback).tls(trusting(server.certificates()));
    is_refused(config, ErrorKind::Tls, &["not valid for name \"127.0.0.1\""]);
}

#[test]
fn a_client_certificate_is_presented_and_a_missing_or_foreign_one_is_named() {
    for version in ["TLSv1.2", "TLSv1.3"] {
        let builder = Server::builder().tls().require_client_certificate();
        let server = builder.config(format!("tls-protocols {version}")).start();
        let (url, own) = (server.url(), server.certificates());
        let presenting = |it: &Certificates| {
            let tls = trusting(own).client_cert_pem(it.client_cert.clone(), it.client_key.clone());
            patient(&url).tls(tls)
        };
        round_trip(&connect(presenting(own)), "key");

        let both = server.dir().join("both.pem");
        fs::write(&both, format!("{}{}", own.client_key, own.client_cert)).unwrap();
        let dir = server.dir().display();
        let options = format!("tls_ca_file={dir}/ca.pem&tls_cert_file={dir}/both.pem");
        round_trip(&connect(patient(&format!("{url}?{options}"))), "key");

        is_refused(patient(&url).tls(trusting(own)), ErrorKind::Tls, &["client certificate"]);
        is_refused(presenting(&Certificates::loopback()), ErrorKind::Tls, &["client certificate"]);
    }
}

#[test]
fn a_key_that_does_not_fit_is_refused_and_never_shown() {
    let (own, other) = (Certificates::loopback(), Certificates::loopback());
    let with_key = |key: &str| {
        let tls = trusting(&own).client_cert_pem(own.client_cert.clone(), key);
        patient("rediss://127.0.0.1:1").tls(tls)
    };
    is_refused(with_key(&other.client_key), ErrorKind::Tls, &["cannot be used together"]);
    let error = is_refused(with_key("hunter2"), ErrorKind::Tls, &["no unencrypted private key"]);
    assert!(!format!("{error:?}").contains("hunter2"));
}

#[test]
fn tls_meeting_a_plain_server_says_so_and_never_falls_back() {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let config = patient(&format!("rediss://:hunter2@{}", proxy.addr()));
    let config = config.tls(trusting(&Certificates::loopback()));
    is_refused(config.connect_timeout(Duration::from_secs(2)), ErrorKind::Tls, &["redis://"]);
    assert_eq!(proxy.times_sent("hunter2") + proxy.times_sent("HELLO"), 0);
}

#[test]
fn plain_meeting_a_tls_server_says_so() {
    let server = Server::builder().tls().start();
    let error = Client::connect(patient(&format!("redis://{}", server.addr()))).done().unwrap_err();
    assert!(error.to_string().contains("rediss://"), "{error}");

    // Some TLS stacks answer with an alert before they hang up.
    let alerting = ScriptedServer::start(|_| Action::raw(b"\x15\x03\x01\x00\x02\x02\x46"));
    is_refused(patient(&alerting.url()), ErrorKind::Protocol, &["rediss://"]);
}

/// These tests build rustls so that it cannot pick a provider, just as when two are linked.
#[test]
#[allow(deprecated, reason = "the builder that guesses is what would panic")]
fn tls_works_where_rustls_would_panic_for_want_of_a_provider() {
    assert!(panic::catch_unwind(rustls::ClientConfig::builder).is_err());
    let server = Server::builder().tls().start();
    round_trip(&connect(patient(&server.url()).tls(trusting(server.certificates()))), "key");
    assert!(rustls::crypto::CryptoProvider::get_default().is_none());
}

#[test]
fn large_values_cross_tls_in_both_directions_at_once() {
    let server = Server::builder().tls().start();
    let proxy = Proxy::with_buffer_size(server.addr(), 4096);
    let config = patient(&format!("rediss://{}", proxy.addr()));
    let client = connect(config.tls(trusting(server.certificates())));
    let value: Bytes = (0..1 << 20).map(|n: u32| (n % 251) as u8).collect();
    let mut batch = Pipeline::new();
    let echoes = [(); 3].map(|()| batch.call::<Bytes>(cmd("ECHO").arg(value.clone())));
    let mut replies = client.run(batch).done().unwrap();
    assert!(echoes.into_iter().all(|echo| replies.take(echo).unwrap() == value));
}

#[test]
fn a_tls_cluster_is_followed_through_redirects_and_a_failover() {
    let cluster = Cluster::builder(3, 1).tls().require_client_certificate().start();
    let own = cluster.certificates();
    let tls = trusting(own).client_cert_pem(own.client_cert.clone(), own.client_key.clone());
    let client = connect(patient(&cluster.url()).tls(tls));
    follow_redirects(&client, &cluster);

    let seed = cluster.node(0);
    let (heir, key) = (cluster.replica_of(&seed), cluster.key_on(&seed, "orphan"));
    cluster.wait_for_sync();
    seed.kill();
    cluster.wait_for_promotion(&heir);
    round_trip(&client, &key);
    assert_eq!(heir.call(["EXISTS", &key]).int(), 1);
}

#[test]
fn nodes_announced_by_address_may_hold_the_seeds_name() {
    let cluster = steady_cluster(2, 0).tls_with(Certificates::for_names(["seed.test"])).start();
    let own = cluster.certificates();
    for tls in [trusting(own), Tls::new().rustls_0_23_config(own_config(own))] {
        round_trips(&connect(by_name("seed.test", &cluster.node(0)).tls(tls)), &cluster);
    }
}

#[test]
fn nodes_announced_by_address_may_hold_the_names_that_they_announce() {
    let cluster = steady_cluster(2, 0)
        .tls_with(Certificates::for_names(["node0.test", "node1.test", "127.0.0.9"]))
        .each(|n, node| node.config(format!("cluster-announce-hostname node{n}.test")))
        .start();
    // The seed is known by an address, so it has no name to lend to the others.
    let seed = address_of(&cluster.node(0));
    let config = patient("rediss://127.0.0.9:1").tls(trusting(cluster.certificates()));
    let to_seed = move |node: &Address| if node.port() == Some(1) { &seed } else { node }.clone();
    round_trips(&connect(config.address_map(to_seed)), &cluster);
}

#[test]
fn the_name_can_be_chosen_for_each_node() {
    let cluster = steady_cluster(2, 0).tls_with(Certificates::for_names(["right.test"])).start();
    let (good, bad) = (cluster.node(0), cluster.node(1));
    let misnamed = address_of(&bad);
    let name = move |node: &Address| (*node == misnamed).then(|| "wrong.test".into());
    let tls = trusting(cluster.certificates()).server_name("right.test").server_name_map(name);
    let client = connect(patient(&cluster.url()).tls(tls));
    round_trip(&client, &cluster.key_on(&good, "key"));
    let error = client.incr(cluster.key_on(&bad, "key")).done().unwrap_err();
    assert_eq!((error.kind(), error.node()), (ErrorKind::Tls, Some(&address_of(&bad))));
    assert!(error.to_string().contains("wrong.test"), "{error}");
}

#[test]
fn the_address_map_does_not_change_the_name() {
    let server = Server::builder().tls_with(Certificates::for_names(["inside.test"])).start();
    let mapped = |from: &str, to: &str| {
        let to = Address::new(to, server.port());
        by_name(from, &server).tls(trusting(server.certificates())).address_map(move |_| to.clone())
    };
    round_trip(&connect(mapped("inside.test", "outside.test")), "key");
    is_refused(mapped("outside.test", "inside.test"), ErrorKind::Tls, &["\"outside.test\""]);
}

#[test]
fn a_tls_server_that_stalls_is_waited_for_and_not_taken_for_a_plain_one() {
    let server = Server::builder().tls().start();
    let proxy = Proxy::start(server.addr());
    let config = patient(&format!("rediss://{}", proxy.addr()));
    let config = config.tls(trusting(server.certificates()));
    let client = connect(config.connect_timeout(Duration::from_secs(2)));
    proxy.accept_and_ignore();
    proxy.cut();
    let dials = proxy.accepted();
    std::thread::scope(|scope| {
        let call = scope.spawn(|| client.get::<i64>("key").done());
        wait_until("a handshake is given up", || proxy.accepted() > dials + 1);
        proxy.heal();
        assert_eq!(call.join().unwrap().unwrap(), None);
    });
}
