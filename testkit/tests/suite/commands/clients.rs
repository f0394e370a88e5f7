use super::*;

#[test]
fn a_leased_connection_is_named_and_described() {
    on(Valkey91, |client| {
        let c = client.lease().done().unwrap();
        gives!(c.client_getname(), None);
        gives!(c.client_setname("worker"), ());
        gives!(c.client_getname(), some("worker"));
        gives!(c.client_no_evict(true), ());
        gives!(c.client_no_touch(true), ());
        let (id, info) = (c.client_id().done().unwrap(), c.client_info().done().unwrap());
        assert_eq!((info.get_int("id"), info.get("flags")), (Some(id as i64), Some("eT")));
        fails!(client.client_setname("shared"), InvalidCommand, "`Config::client_name`");
    });
}

#[test]
fn connections_are_listed_and_killed() {
    alone(|c, server| {
        let mut other = Connection::open(server.addr()).unwrap();
        let id = other.run("CLIENT ID").int();
        other.run("SUBSCRIBE a");
        assert!(c.client_list().done().unwrap().iter().any(|it| it.get_int("id") == Some(id)));
        let subscribers = || ClientFilter::new().kind(ClientKind::PubSub);
        let [info] = &c.client_list_with(subscribers()).done().unwrap()[..] else { panic!() };
        gives!(c.client_list_with(ClientFilter::new().kind(ClientKind::Replica)), []);
        gives!(c.client_kill(ClientFilter::new().kind(ClientKind::Primary)), 0);
        gives!(c.client_kill(ClientFilter::new().id(id as u64).kind(ClientKind::Normal)), 0);
        let exactly = subscribers().user("default").address(info.get("addr").unwrap());
        gives!(c.client_kill(exactly.local_address(server.addr().to_string())), 1);
        fails!(c.client_kill(ClientFilter::new()), Server, "wrong number of arguments");
    });
    on(Valkey91, |c| gives!(c.client_kill(ClientFilter::new().older_than(HOUR)), 0));
}

#[test]
fn a_blocked_connection_is_unblocked() {
    alone(|c, server| {
        let mut other = server.connection();
        let id = other.run("CLIENT ID").int() as u64;
        gives!(c.client_unblock(id, Unblock::Timeout), false);
        for how in [Unblock::Timeout, Unblock::Error] {
            other.send(["BLPOP", "l", "0"]).unwrap();
            wait_until("it blocks", || server.info_field("blocked_clients") == some("1"));
            gives!(c.client_unblock(id, how), true);
            assert_eq!(other.receive().unwrap().is_nil(), how == Unblock::Timeout);
        }
    });
}

#[test]
fn writes_are_paused_and_let_go() {
    alone(|c, server| {
        gives!(c.client_pause(INSTANT, Pause::All), ());
        gives!(c.client_pause(HOUR, Pause::Writes), ());
        let mut other = server.connection();
        other.send(["INCR", "n"]).unwrap();
        wait_until("it is held back", || server.info_field("blocked_clients") == some("1"));
        gives!(c.client_unpause(), ());
        assert_eq!(other.receive().unwrap().int(), 1);
    });
}

#[test]
fn users_are_created_described_and_deleted() {
    everywhere(|c| {
        gives!(c.acl_whoami(), "default");
        gives!(c.acl_getuser("ada"), None);
        gives!(c.acl_setuser("ada", ["on", ">secret", "~a*", "&news", "+get", "(~b* +set)"]), ());
        assert!(c.acl_users().done().unwrap().contains(&"ada".into()));
        assert!(c.acl_list().done().unwrap().iter().any(|line| line.starts_with("user ada on")));
        let user = c.acl_getuser("ada").done().unwrap().unwrap();
        assert!(user.flags.contains(&"on".into()));
        assert!(!format!("{user:?}").contains(&user.password_hashes[0]));
        assert_eq!((&*user.rules.keys, &*user.rules.channels), ("~a*", "&news"));
        assert_eq!(user.selectors[0].commands, "-@all +set");
        gives!(c.acl_dryrun("ada", &cmd("GET").arg("a")), None);
        assert!(
            c.acl_dryrun("ada", &cmd("DEL").arg("a")).done().unwrap().unwrap().contains("'del'")
        );
        gives!(c.acl_deluser(["ada", "nobody"]), 1);
        assert!(c.acl_cat().done().unwrap().contains(&"hash".into()));
        assert!(c.acl_cat_with("hash").done().unwrap().contains(&"hget".into()));
        assert_eq!(c.acl_genpass(64).done().unwrap().len(), 16);
    });
}

#[test]
fn refusals_are_logged() {
    alone(|c, server| {
        server.connection().try_call(["AUTH", "eve", "guess"]).unwrap();
        let [entry] = &c.acl_log(10).done().unwrap()[..] else { panic!() };
        assert_eq!((entry.count, &*entry.reason, &*entry.user), (1, "auth", "eve"));
        assert_eq!((entry.client.get("cmd"), entry.age < HOUR), (Some("auth"), true));
        gives!(c.acl_log_reset(), ());
        gives!(c.acl_log(10), []);
    });
}

#[test]
fn users_cannot_be_saved_or_loaded_without_a_file() {
    alone(|c, server| {
        fails!(c.acl_save(), Server, "ACL file");
        fails!(c.acl_load(), Server, "ACL file");
        assert_eq!((server.calls("acl save"), server.calls("acl load")), (1, 1));
    });
}
