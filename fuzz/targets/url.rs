//! No URL causes a panic, and no password shows in an error or in `Debug`.

#![no_main]

use libfuzzer_sys::fuzz_target;
use slotwise_core::{Address, Config};

const SECRET: &str = "zq7secret7qz";

fuzz_target!(|text: &str| {
    let _ = format!("{:?}{:?}", Config::from_url(text), text.parse::<Address>());

    let escaped: String = text.bytes().map(|byte| format!("%{byte:02x}")).collect();
    for (before, after) in [
        ("redis://user:", "@host:7000/1"),
        ("rediss+sentinel://:", "@one,two/main?lazy=true"),
        ("unix://:", "@/run/redis.sock"),
    ] {
        let shown = |password| {
            let config = Config::from_url(&format!("{before}{SECRET}{password}{SECRET}{after}"));
            assert!(!format!("{config:?}").contains(SECRET), "{config:?}");
            config
        };
        assert!(shown(&*escaped).is_ok());
        // With a `?`, the text can spell a URL of its own, in which the rest is no password.
        if !text.contains('?') {
            let _ = shown(text);
        }
    }
});
