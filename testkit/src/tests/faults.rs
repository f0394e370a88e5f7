use crate::*;

fn proxied() -> (Server, Proxy, Connection) {
    let server = Server::start();
    let proxy = Proxy::start(server.addr());
    let mut client = Connection::open(proxy.addr()).unwrap();
    client.run("PING");
    (server, proxy, client)
}

#[test]
fn a_cut_after_a_request_lets_all_of_it_run() {
    let (server, proxy, mut client) = proxied();
    proxy.cut_after_request("APPEND");
    assert!(client.try_call(["APPEND", "k", &"x".repeat(300_000)]).is_err());
    assert_eq!(server.run("STRLEN k").int(), 300_000);
    assert_eq!(Connection::open(proxy.addr()).unwrap().run("APPEND k x").int(), 300_001);
    assert_eq!((proxy.accepted(), proxy.times_sent("APPEND")), (2, 2));
}

#[test]
fn a_cut_before_a_request_keeps_it_from_the_server() {
    let (server, proxy, mut client) = proxied();
    proxy.cut_before_request("INCR");
    assert!(client.try_call(["INCR", "k"]).is_err());
    assert!(server.run("GET k").is_nil());
}

#[test]
fn a_reply_can_be_held_in_mid_frame() {
    let (_server, proxy, mut client) = proxied();
    proxy.hold_replies_after(3);
    client.send(["PING"]).unwrap();
    wait_until("the rest of +PONG is held", || proxy.held_bytes() == 4);
    proxy.release_replies();
    assert_eq!(client.receive().unwrap().text(), "PONG");
}

#[test]
fn a_black_hole_swallows_requests_and_the_servers_close() {
    let (server, proxy, mut client) = proxied();
    proxy.black_hole_existing();
    client.send(["INCR", "k"]).unwrap();
    wait_until("the proxy has the request", || proxy.times_sent("INCR") == 1);
    assert_eq!(server.kill_clients(), 1);
    assert!(Connection::open(proxy.addr()).unwrap().run("GET k").is_nil());
    wait_until("only the black-holed connection is open", || proxy.open() == 1);
    assert!(client.is_idle());
}

#[test]
fn a_proxy_refuses_until_it_is_healed() {
    let (_server, proxy, mut client) = proxied();
    proxy.refuse();
    assert!(Connection::open(proxy.addr()).is_err());
    assert_eq!(client.run("PING").text(), "PONG");
    proxy.heal();
    assert_eq!(Connection::open(proxy.addr()).unwrap().run("PING").text(), "PONG");
}

#[test]
fn large_values_pass_through_small_buffers() {
    let server = Server::start();
    let proxy = Proxy::with_buffer_size(server.addr(), 4096);
    let value = "x".repeat(1 << 20);
    assert!(Connection::open(proxy.addr()).unwrap().call(["ECHO", &value]).text() == value);
}

#[test]
fn a_scripted_server_follows_its_script() {
    let server = ScriptedServer::start(|request| match request {
        _ if request.is("get") => Action::bulk(request.arg(1)),
        _ if request.is("quit") => Action::Close,
        _ => request.as_cluster_node(),
    });
    let mut client = Connection::open(server.addr()).unwrap();
    assert_eq!(client.run("HELLO 2").field("mode"), Some(&"cluster".into()));
    assert_eq!(client.run("CLUSTER SLOTS").items()[0].items()[1].int(), 16_383);
    assert_eq!(client.run("GET k").text(), "k");
    assert!(client.try_call(["QUIT"]).is_err());
    assert_eq!((server.accepted(), server.calls("GET k")), (1, 1));
}
