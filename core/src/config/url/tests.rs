use core::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::ErrorKind;
use crate::config::*;
use crate::topology::{Ring, RingHash, RingNaming, RingShard};

fn hosts<const N: usize>(list: [&str; N]) -> [Address; N] {
    list.map(|text| text.parse().unwrap())
}

fn local() -> Config {
    Config::new(hosts(["host:6379"]))
}

fn sentinel() -> Sentinel {
    Sentinel::new("main", hosts(["host:26379"]))
}

/// All that a `Config` holds, with the secrets that its `Debug` leaves out.
fn contents(config: &Config) -> (String, [Option<Credentials>; 2]) {
    let for_sentinels = match &config.deployment {
        Deployment::Sentinel(sentinel) => sentinel.credentials.clone(),
        _ => None,
    };
    (format!("{config:?}"), [config.credentials.clone(), for_sentinels])
}

#[track_caller]
fn reads(url: &str, expected: Config) {
    assert_eq!(contents(&Config::from_url(url).unwrap()), contents(&expected), "{url}");
}

#[track_caller]
fn refuses(url: &str, cause: &str) {
    let error = Config::from_url(url).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    assert!(error.to_string().contains(cause), "{url} gave: {error}");
    assert!(!format!("{error:?}").contains("hunter"), "{url} gave: {error}");
}

#[test]
fn each_scheme_picks_its_deployment() {
    let pair = || hosts(["a:7000", "b:6379"]);
    for (plain, secure) in [("redis", "rediss"), ("valkey", "valkeys")] {
        let forms = [
            ("", Config::new(pair())),
            ("+cluster", Config::cluster(pair())),
            ("-cluster", Config::cluster(pair())),
            ("+ring", Config::ring(Ring::new(pair()).unwrap())),
        ];
        for (suffix, config) in forms {
            reads(&format!("{plain}{suffix}://a:7000,b"), config.clone());
            reads(&format!("{secure}{suffix}://a:7000,b"), config.tls(Tls::new()));
        }
    }
    reads("a:7000,b", Config::new(pair()));
    reads("redis:6379", Config::new(hosts(["redis:6379"])));
    reads("redis+sentinel://host/main/2", Config::sentinel(sentinel()).database(2));
}

#[test]
fn conversions_read_urls_too() {
    let url = "redis://host";
    for config in [url.parse(), Config::from_url(url)] {
        assert_eq!(contents(&config.unwrap()), contents(&local()));
    }
}

#[test]
fn a_unix_socket_takes_credentials_and_options() {
    let socket = |path| Config::new([Address::unix(path)]);
    for url in ["unix:///run/R.sock", "redis+unix:///run/R.sock", "unix:/run/R.sock", "/run/R.sock"]
    {
        reads(url, socket("/run/R.sock"));
    }
    reads("unix:///a%20b/c@/d?db=3", socket("/a b/c@/d").database(3));
    reads("unix://me:p@/w@/s", socket("/s").credentials(Credentials::new("me", "p@/w")));
    reads("unix:///s?password=pw", socket("/s").credentials(Credentials::password("pw")));
}

#[test]
fn what_pasting_adds_is_ignored() {
    for url in [
        "REDIS://HOST",
        "redis://host/",
        "redis://host:6379/0/",
        "redis://host/?",
        "redis://host?db=0&",
        "redis://@host",
        "redis://:@host",
        "  redis://host\r\n",
        "\"redis://host\"\n",
        "'redis://host'",
        "\u{feff}redis://host",
    ] {
        reads(url, local());
    }
    reads("redis://a:1, b:2", Config::new(hosts(["a:1", "b:2"])));
    reads("redis://host?Read-From=PreferReplicas", local().read_from(ReadFrom::PreferReplicas));
}

#[test]
fn ipv6_goes_in_brackets() {
    reads(
        "redis://[::1],[0:0::A]:7000/1",
        Config::new(hosts(["::1:6379", "::a:7000"])).database(1),
    );
    reads("[fe80::1%25eth0]:1", Config::new([Address::new("fe80::1%eth0", 1)]));
    refuses("redis://::1:6379", "brackets");
    refuses("redis://[::1", "not closed");
    refuses("redis://[host]", "not an IPv6");
}

#[test]
fn a_password_may_be_escaped_or_not() {
    let cases: [(&str, &[u8]); 10] = [
        ("p%40ss%2Fw%3Ard", b"p@ss/w:rd"),
        ("%FF%00", b"\xff\0"),
        ("p@ss", b"p@ss"),
        ("a:b", b"a:b"),
        ("ab/cd+ef==", b"ab/cd+ef=="),
        ("123/456", b"123/456"),
        ("a#b?c", b"a#b?c"),
        ("p@s/s#@", b"p@s/s#@"),
        ("a?b=c&d", b"a?b=c&d"),
        ("100% Sure", b"100% Sure"),
    ];
    for (typed, meant) in cases {
        let with = |config: Config| config.credentials(Credentials::new("Me", meant));
        reads(&format!("redis://Me:{typed}@host"), with(local()));
        reads(
            &format!("redis://Me:{typed}@host/1?zone=a@b"),
            with(local().database(1).zone("a@b")),
        );
        reads(&format!("redis://:{typed}@host"), local().credentials(Credentials::password(meant)));
    }
    reads("redis://me@host", local().credentials(Credentials::new("me", "")));
}

#[test]
fn an_at_sign_in_an_option_does_not_move_the_host() {
    reads("redis://host:6379?client_name=a@b", local().client_name("a@b"));
    refuses("redis://host:6379?name=a@b", "unclear which `@`");
    refuses("redis://:hunter@host?name=a@b", "unclear which `@`");
    refuses("redis+sentinel://host:26379/a@b/0", "unclear which `@`");
    refuses("redis://hunter/2@host", "unclear which `@`");
}

#[test]
fn sentinels_have_their_own_credentials() {
    let config =
        Config::sentinel(sentinel()).sentinel_credentials(Credentials::new("watcher", "s@#"));
    reads(
        "redis+sentinel://app:p/w@host/main?sentinel_user=watcher&sentinel_password=s@#",
        config.credentials(Credentials::new("app", "p/w")),
    );
}

#[test]
fn sentinels_share_tls_unless_told_otherwise() {
    let url = |options| format!("rediss+sentinel://host/main?{options}");
    let both = |data: Tls, own: Tls| Config::sentinel(sentinel()).sentinel_tls(own).tls(data);
    let ca = || Tls::new().ca_file("ca");
    reads(&url("tls_ca_file=ca"), both(ca(), Tls { shared: true, ..ca() }));
    reads(&url("tls_ca_file=ca&sentinel_tls_server_name=s"), both(ca(), ca().server_name("s")));
    reads(&url("sentinel_tls=false"), Config::sentinel(sentinel()).tls(Tls::new()));
    reads(&url("tls=false"), Config::sentinel(sentinel()).sentinel_tls(Tls::new()));
    let changed = Config::from_url(&url("")).unwrap().sentinel_tls(ca());
    assert_eq!(contents(&changed), contents(&both(Tls::new(), ca())));
}

#[test]
fn every_option_sets_its_own_setting() {
    let ms = Duration::from_millis;
    let query = "user=u&password=p&credentials_interval=1ms&database=2&client_name=n&lib_info=off&protocol=2\
        &lazy=true&connect_timeout=2ms&request_timeout=3ms&max_attempts=4&silence_timeout=5ms\
        &block_slice=45ms\
        &ping_interval=6ms&refresh_interval=7ms&retry=at_least_once&when_down=fail\
        &read_from=same_zone&zone=z&wait_replicas=2&wait_fsync=true\
        &queue_bytes=8&when_full=fail&subscription_bytes=9&engines=10&tcp_nodelay=false\
        &tcp_keepalive=off&latency_stats=1&trace_arguments=yes&limit_depth=11\
        &limit_string_bytes=12&limit_elements=13&limit_reply_bytes=14&pool_max_size=15\
        &pool_min_idle=16&pool_max_idle=17&pool_max_wait=18ms&pool_idle_timeout=19ms\
        &pool_check_after=20ms&cache=on&cache_max_bytes=21&cache_max_age=22ms&tls=true\
        &tls_ca_file=a&tls_system_roots=true&tls_cert_file=b&tls_key_file=c&tls_server_name=d\
        &tls_pin_file=d&tls_pin_sha256=a,b&tls_danger_accept_any_certificate=on&sentinel_service=main\
        &sentinel_user=su&sentinel_password=sp&sentinel_tls=true&sentinel_tls_ca_file=e\
        &sentinel_tls_system_roots=false&sentinel_tls_cert_file=f&sentinel_tls_key_file=g\
        &sentinel_tls_server_name=h&sentinel_tls_pin_file=h&sentinel_tls_pin_sha256=e,f\
        &sentinel_tls_danger_accept_any_certificate=off";
    let tls = |[ca, cert, key, name]: [&str; 4], roots| {
        let tls = Tls::new()
            .ca_file(ca)
            .client_cert_files(cert, key)
            .server_name(name)
            .system_roots(roots);
        tls.pin_file(name).pin_sha256(ca).pin_sha256(cert).danger_accept_any_certificate(roots)
    };
    let pool = Pool::new().max_size(15).min_idle(16).max_idle(17).max_wait(ms(18));
    let expected = Config::sentinel(sentinel())
        .credentials(Credentials::new("u", "p"))
        .credentials_interval(ms(1))
        .database(2)
        .client_name("n")
        .lib_info(false)
        .protocol(Protocol::Resp2)
        .lazy(true)
        .connect_timeout(ms(2))
        .request_timeout(ms(3))
        .max_attempts(4)
        .silence_timeout(ms(5))
        .block_slice(ms(45))
        .ping_interval(ms(6))
        .refresh_interval(ms(7))
        .retry(Retry::AtLeastOnce)
        .read_from(ReadFrom::SameZone)
        .zone("z")
        .queue_bytes(8)
        .when_full(WhenFull::Fail)
        .when_down(crate::config::WhenDown::Fail)
        .wait_replicas(2)
        .wait_fsync(true)
        .subscription_bytes(9)
        .engines(10)
        .tcp_nodelay(false)
        .tcp_keepalive(None)
        .latency_stats(true)
        .trace_arguments(true)
        .limits(Limits::default().depth(11).string_bytes(12).elements(13).reply_bytes(14))
        .pool(pool.idle_timeout(ms(19)).check_after(ms(20)))
        .cache(Cache::new().max_bytes(21).max_age(ms(22)))
        .tls(tls(["a", "b", "c", "d"], true))
        .sentinel_credentials(Credentials::new("su", "sp"))
        .sentinel_tls(tls(["e", "f", "g", "h"], false));
    reads(&format!("redis+sentinel://host?{query}"), expected);

    let of_ring =
        "ring_weights=1,2&ring_names=x,y&ring_hash=md5&ring_key_tags=on&ring_naming=jedis2";
    let [a, b] = hosts(["a:6379", "b:6379"]).map(RingShard::new);
    let ring = Ring::builder([a.name("x"), b.name("y").weight(2)]).hash(RingHash::Md5);
    let ring = ring.key_tags(true).naming(RingNaming::Jedis2).build().unwrap();
    reads(&format!("redis+ring://a,b?{of_ring}"), Config::ring(ring));

    let tried =
        query.split('&').chain(of_ring.split('&')).filter_map(|pair| pair.split('=').next());
    assert!(tried.eq(options::names()));
}

#[test]
fn durations_and_sizes_take_units() {
    let spans = [("250ms", 250), ("1.5s", 1500), ("2m", 120_000), ("1H", 3_600_000), ("0", 0)];
    for (text, millis) in spans {
        let expected = local().ping_interval(Duration::from_millis(millis));
        reads(&format!("host?ping_interval={text}"), expected);
    }
    for (text, bytes) in [("100", 100), ("2KiB", 2048), ("0.5mb", 1 << 19), ("1GB", 1 << 30)] {
        reads(&format!("host?queue_bytes={text}"), local().queue_bytes(bytes));
    }
    for text in ["5", "", "s", "-1s", "1e3s", "1.2.3s", "5parsecs", "99999999999999999999999d"] {
        refuses(&format!("host?request_timeout={text}"), "`request_timeout` must be a duration");
    }
}

#[test]
fn an_unknown_option_lists_the_known_ones() {
    let message = Config::from_url("redis://host?patience=1s").unwrap_err().to_string();
    assert!(message.contains("`patience` is not an option"), "{message}");
    assert!(options::names().all(|name| message.contains(name)), "{message}");
}

#[test]
fn a_malformed_url_names_the_cause_and_not_the_password() {
    for (url, cause) in [
        (" \n", "empty"),
        ("http://:hunter@host", "`http` is not a known scheme"),
        ("rediss+unix:///s", "not a known scheme"),
        ("URL=redis://:hunter@host", "must start with a scheme"),
        ("redis:/host", "followed by `://`"),
        ("\"redis://:hunter@host", "quote"),
        ("redis://:hunter\n@host", "line break"),
        ("redis://", "host is missing"),
        ("redis://:hunter@:6379", "host is missing"),
        ("redis://a,,b", "in address 2, the host is missing"),
        ("redis://:hunter", "host is missing"),
        ("redis://me:hunter", "port must be a number"),
        ("redis://host:65536", "port must be a number"),
        ("redis://host:0", "port must be a number"),
        ("redis://${HOST}", "host name may hold only"),
        ("redis://:hunter@a:1,redis://:hunter@b:2", "several URLs"),
        ("redis://host/hunter", "database number"),
        ("redis://host/-1", "database number"),
        ("redis://host#top", "`#`"),
        ("redis://host/1?db=2", "`database` is given twice"),
        ("redis://:hunter@host?password=hunter", "`password` is given twice"),
        ("redis://host?password=a&hunter=2", "%26"),
        ("redis://host?lazy=hunter", "`true` or `false`"),
        ("redis://host?retry=hunter", "one of at_most_once, at_least_once"),
        ("redis://host?sentinel_password=hunter", "needs a redis+sentinel:// URL"),
        ("redis://host?ring_hash=md5", "needs a redis+ring:// URL"),
        ("redis://host?tls_ca_file=ca", "use rediss://"),
        ("rediss://host?tls=false", "leaves it off"),
        ("rediss://host?tls_key_file=key", "needs a `cert_file`"),
        ("redis+sentinel://:hunter@host", "service name is missing"),
        ("redis+sentinel://host/main?sentinel_tls_ca_file=ca", "need `sentinel_tls=true`"),
        ("redis+ring://a,b?ring_weights=1", "a list of 2"),
        ("redis+ring://a,b?ring_weights=1,0", "weight of 0"),
        ("unix://hunter.sock", "absolute"),
        ("unix:///", "directory"),
    ] {
        refuses(url, cause);
    }
}

#[test]
fn a_connection_string_is_read_as_its_console_means_it() {
    let azure = |password: &str| {
        let config = Config::new(hosts(["host:6380"])).tls(Tls::new());
        config.credentials(Credentials::password(password))
    };
    for password in ["hunter2=", "S3cr@x", "a%41+/b://c?d#e"] {
        let text = format!("host:6380,password={password},ssl=True,abortConnect=False");
        reads(&text, azure(password).lazy(true));
        reads(&format!("rediss://host:6380,password={password}"), azure(password));
        reads(&format!("host, SSL=true , Password={password},"), azure(password));
        reads(&format!("password={password},ssl=true,host:6380"), azure(password));
    }
    let tuned = local().database(2).client_name("n").connect_timeout(Duration::from_millis(700));
    reads(
        "host,defaultDatabase=2,name=n,connectTimeout=700,syncTimeout=1,asyncTimeout=2,allowAdmin=true",
        tuned.request_timeout(Duration::from_millis(2)),
    );
    reads("host,serviceName=main", Config::sentinel(sentinel()));
    reads("me:a,x=b@host", local().credentials(Credentials::new("me", "a,x=b")));
    reads("redis://me:a,ssl=b@host", local().credentials(Credentials::new("me", "a,ssl=b")));
}

#[test]
fn other_clients_urls_are_read_where_their_meaning_is_plain() {
    let (secure, seconds) = (|| local().tls(Tls::new()), Duration::from_secs_f64);
    let main = || Config::sentinel(sentinel());
    for (url, expected) in [
        ("redis-sentinel://host/2#main", main().database(2)),
        ("redis-sentinel://host#main", main()),
        ("redis-sentinel://host?timeout=1s#main", main().request_timeout(seconds(1.0))),
        (
            "redis-sentinel://host/2?timeout=1s#main",
            main().database(2).request_timeout(seconds(1.0)),
        ),
        ("redis-sentinel://host/2?sentinelMasterId=main", main().database(2)),
        ("redis-sentinel://:pw@host#main", main().credentials(Credentials::password("pw"))),
        ("redis-sentinel://host/0", Config::sentinel(Sentinel::new("0", hosts(["host:26379"])))),
        (
            "redis-sentinel://host/main?password=a#b",
            main().credentials(Credentials::password("a#b")),
        ),
        ("redis-socket:///s", Config::new([Address::unix("/s")])),
        ("redis+ssl://host?verifyPeer=FULL", secure()),
        (
            "redis://host?timeout=10s&clientName=n",
            local().request_timeout(seconds(10.0)).client_name("n"),
        ),
        (
            "redis://host?socket_timeout=2.5&decode_responses=True",
            local().request_timeout(seconds(2.5)),
        ),
        (
            "redis://host?dial_timeout=3&retry_on_timeout=False",
            local().connect_timeout(seconds(3.0)),
        ),
        (
            "rediss://host?ssl_ca_certs=ca&ssl_cert_reqs=required",
            local().tls(Tls::new().ca_file("ca")),
        ),
    ] {
        reads(url, expected);
    }
}

#[test]
fn what_is_not_plain_is_refused_with_the_nearest_option_and_no_password() {
    for (url, cause) in [
        ("redis://host?timeout=10", "with a unit"),
        ("redis://host?max_connections=5", "`pool_max_size`"),
        ("redis://host?retry_on_timeout=true", "`retry`"),
        ("redis://host?conect_timeout=1s", "the nearest is `connect_timeout`"),
        ("rediss://:hunter@host?ssl_cert_reqs=none", "tls_danger_accept_any_certificate"),
        ("rediss://:hunter@host/#insecure", "tls_danger_accept_any_certificate"),
        ("redis://rediss://:hunter@host", "two schemes"),
        ("redis-cli -h host -a x@hunter", "command line"),
        ("host:6380,password=x,hunter", "with a comma"),
        ("host:6380,password=x,hunter=2", "with a comma"),
        ("host:6380,channelPrefix=a,password=x@hunter", "`channelPrefix`"),
        ("host:6380;password=x@hunter", "before the `@`"),
        ("host=a;port=1;password=x@hunter", "before the `@`"),
        ("redis://host:6379 password=x@hunter", "before the `@`"),
        ("redis://host:6379/0&password=x@hunter", "before the `@`"),
    ] {
        refuses(url, cause);
    }
}

#[test]
fn debug_shows_no_secret() {
    let from_urls =
        ["redis://hunter@host", "redis+sentinel://me:hunter@host/main?sentinel_password=hunter"];
    let with_keys = [
        Tls::new().client_cert_pem("cert", "hunter"),
        Tls::new().client_cert_files("cert", "-----BEGIN PRIVATE KEY-----\nhunter"),
    ];
    let configs = from_urls.map(|url| Config::from_url(url).unwrap());
    for config in configs.into_iter().chain(with_keys.map(|tls| local().tls(tls))) {
        let shown = format!("{config:?}");
        assert!(!shown.contains("hunter") && !shown.contains("104, 117"), "{shown}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        cases: 2000,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_escaped_password_is_read_exactly(password in prop::collection::vec(any::<u8>(), 1..20)) {
        let escaped = percent_encoding::percent_encode(&password, percent_encoding::NON_ALPHANUMERIC);
        let expected = local().credentials(Credentials::password(password.clone()));
        reads(&format!("redis://:{escaped}@host"), expected);
    }

    #[test]
    fn an_unescaped_password_is_read_exactly_or_refused_unseen(
        password in "([@/?#:&=,1 ]|hunter){1,8}",
        (scheme, tail) in prop::sample::select(&[
            ("redis", "host"),
            ("redis", "host:1/2?lazy=true"),
            ("redis+sentinel", "host/main"),
            ("unix", "/socket"),
        ][..]),
    ) {
        match Config::from_url(&format!("{scheme}://me:{password}@{tail}")) {
            Ok(config) => prop_assert_eq!(config.credentials, Some(Credentials::new("me", password))),
            Err(error) => prop_assert!(!error.to_string().contains("hunter"), "{}", error),
        }
    }
}
