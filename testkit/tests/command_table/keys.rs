//! Keys as the client finds them, against `COMMAND GETKEYS`.
//!
//! The calls are made up from the grammar that `COMMAND DOCS` gives for each command.

use std::collections::BTreeSet;

use slotwise_core::cmd;
use testkit::{Flavour, Reply, Server};

/// Enough for each pair of options to turn up together many times.
const CALLS_PER_COMMAND: u64 = 48;

/// These are routed by an argument that is not a key, so `GETKEYS` does not name it.
const ROUTED_BY_NAME: [&str; 4] = ["clusterscan", "spublish", "ssubscribe", "sunsubscribe"];

#[test]
fn keys_agree_with_getkeys_for_every_command() {
    for flavour in Flavour::ALL {
        let server = Server::builder().flavour(flavour).start();
        let mut checked = 0;
        for command in server.run("COMMAND").items() {
            for entry in command.items()[9].items().iter().chain([command]) {
                checked += usize::from(check(&server, entry));
            }
        }
        assert!(checked > 170, "only {checked} commands of {flavour:?} had keys");
    }
}

/// Checks one command, and says whether it has keys.
fn check(server: &Server, entry: &Reply) -> bool {
    let (name, arity) = (entry.items()[0].text(), entry.items()[1].int());
    let docs = server.call(["COMMAND", "DOCS", &name]);
    let grammar = docs.items()[1].field("arguments").map_or(&[][..], Reply::items);
    let calls = (0..CALLS_PER_COMMAND).map(|seed| {
        let mut call =
            Call { words: name.split('|').map(String::from).collect(), seed, repeats: 0 };
        call.repeats = 1 + call.choose(3);
        grammar.iter().for_each(|argument| call.argument(argument));
        // Modules give no grammar, and some no arity either.
        let least = if arity < 0 && grammar.is_empty() { 2 } else { 0 };
        while call.words.len() < least.max(arity.unsigned_abs() as usize) {
            call.words.push(format!("word{}", call.words.len()));
        }
        call.words
    });

    let mut found_keys = false;
    for words in calls.collect::<BTreeSet<_>>() {
        let command = cmd(&words[0]).args(&words[1..]);
        assert_eq!(command.name(), name.to_uppercase().replace('|', " "), "not in the table");
        let ours: Vec<_> = command.keys().map(String::from_utf8_lossy).collect();
        let getkeys = ["COMMAND", "GETKEYS"].into_iter().chain(words.iter().map(String::as_str));
        let theirs = match server.try_call(getkeys).unwrap() {
            _ if name == "clusterscan" || name == "spublish" => words[1..2].to_vec(),
            _ if ROUTED_BY_NAME.contains(&&*name) => words[1..].to_vec(),
            // The grammar allows both a key and `KEYS`, which the command itself refuses.
            _ if name == "migrate" && !words[3].is_empty() && words.contains(&"KEYS".into()) => {
                continue;
            }
            // Redis 7.0 finds no keys at all if there is no source.
            Reply::Error(_) if name == "pfmerge" => words[1..].to_vec(),
            Reply::Error(_) => Vec::new(),
            keys => keys.texts(),
        };
        assert_eq!(ours, theirs, "{words:?}");
        found_keys |= !ours.is_empty();
    }
    assert_eq!(found_keys, !entry.items()[8].items().is_empty(), "{name}");
    found_keys
}

/// One call, as it is being made up.
struct Call {
    words: Vec<String>,
    seed: u64,
    /// The length of every list in it, so that counts match what they count.
    repeats: usize,
}

impl Call {
    fn choose(&mut self, among: usize) -> usize {
        self.seed = self.seed.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (self.seed >> 33) as usize % among
    }

    fn argument(&mut self, argument: &Reply) {
        let flags = argument.field("flags").map(Reply::texts).unwrap_or_default();
        let has = |flag: &str| flags.iter().any(|it| it == flag);
        if has("optional") && self.choose(2) == 0 {
            return;
        }
        for repeat in 0..if has("multiple") { self.repeats } else { 1 } {
            if repeat == 0 || has("multiple_token") {
                self.words.extend(argument.field("token").map(|it| it.text().replace('"', "")));
            }
            self.value(argument);
        }
    }

    fn value(&mut self, argument: &Reply) {
        let parts = argument.field("arguments").map_or(&[][..], Reply::items);
        match &*argument.field("type").unwrap().text() {
            "pure-token" => {}
            "block" => parts.iter().for_each(|part| self.argument(part)),
            "oneof" => {
                let choice = self.choose(parts.len());
                self.argument(&parts[choice]);
            }
            "integer" | "double" | "unix-time" => self.words.push(self.repeats.to_string()),
            kind => self.words.push(format!("{kind}{}", self.words.len())),
        }
    }
}
