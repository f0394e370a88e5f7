//! Talking to a stage's nodes, and keeping a transcript.

use bytes::BytesMut;
use slotwise_core::resp::Decoder;
use slotwise_core::{Value, cmd};
use testkit::slot_of;

use crate::stage::Stage;

/// A story being told on a stage.
pub(crate) struct Telling<S: Stage> {
    pub(crate) stage: S,
    wires: Vec<(S::Socket, Decoder, BytesMut)>,
    pub(crate) transcript: Vec<String>,
}

#[derive(Clone, Copy)]
pub(crate) struct Wire(usize);

impl<S: Stage> Telling<S> {
    pub(crate) fn new(stage: S) -> Self {
        Self { stage, wires: Vec::new(), transcript: Vec::new() }
    }

    pub(crate) fn connect(&mut self, node: usize, protocol: u8) -> Wire {
        let wire = self.attach(self.stage.open(node));
        let hello = self.ask(wire, &format!("HELLO {protocol}"));
        let fields = ["proto", "mode", "role"].map(|name| hello.get(name).unwrap().clone());
        self.note("HELLO", &Value::Array(fields.into()));
        assert_eq!(hello.get("id"), Some(&self.ask(wire, "CLIENT ID")));
        wire
    }

    pub(crate) fn attach(&mut self, socket: S::Socket) -> Wire {
        self.wires.push((socket, Decoder::default(), BytesMut::new()));
        Wire(self.wires.len() - 1)
    }

    /// A `~` stands for a space inside an argument, and a `|` for a line's end.
    pub(crate) fn send(&mut self, wire: Wire, line: &str) {
        let (mut words, mut bytes) = (line.split(' '), Vec::new());
        let command = cmd(words.next().unwrap());
        words
            .fold(command, |command, word| command.arg(word.replace('~', " ").replace('|', "\n")))
            .encode(&mut bytes);
        self.stage.write(&mut self.wires[wire.0].0, &bytes);
    }

    pub(crate) fn receive(&mut self, wire: Wire) -> Value {
        let (socket, decoder, input) = &mut self.wires[wire.0];
        loop {
            if let Some(value) = decoder.decode(input).unwrap() {
                return value;
            }
            let mut buffer = [0; 4096];
            match self.stage.read(socket, &mut buffer) {
                0 => return "the connection ends".into(),
                length => input.extend_from_slice(&buffer[..length]),
            }
        }
    }

    pub(crate) fn ask(&mut self, wire: Wire, line: &str) -> Value {
        self.send(wire, line);
        self.receive(wire)
    }

    /// Runs each of the commands between semicolons, and notes its reply.
    pub(crate) fn say(&mut self, wire: Wire, lines: &str) {
        for line in lines.split(';').map(str::trim) {
            let reply = self.ask(wire, line);
            self.note(line, &reply);
        }
    }

    /// Notes the next thing to arrive.
    pub(crate) fn hear(&mut self, wire: Wire) {
        let value = self.receive(wire);
        self.note("(then)", &value);
    }

    /// Notes what a node says of its role, of who serves `key`, and of the slots that are moving.
    pub(crate) fn survey(&mut self, wire: Wire, key: &str) {
        let role = self.ask(wire, "ROLE");
        self.note("ROLE", &role.as_slice().unwrap()[0]);

        let map = self.ask(wire, "CLUSTER SLOTS");
        let mut ranges = map.as_slice().unwrap().iter().map(|range| range.as_slice().unwrap());
        let slot = Some(i64::from(slot_of(key)));
        let range = ranges.find(|range| (range[0].as_int()..=range[1].as_int()).contains(&slot));
        let address = |node: &Value| {
            let [host, port, ..] = node.as_slice().unwrap() else { panic!("{node:?} is no node") };
            format!("{}:{}", host.as_str().unwrap(), port.as_int().unwrap()).into()
        };
        self.note(
            "CLUSTER SLOTS",
            &Value::Array(range.unwrap()[2..].iter().map(address).collect()),
        );

        let nodes = self.ask(wire, "CLUSTER NODES");
        let me = nodes.as_str().unwrap().lines().find(|line| line.contains("myself")).unwrap();
        let marks = me.split(' ').filter(|word| word.starts_with('['));
        // A mark ends with a node's id, of 40 digits, and a bracket.
        let marks = marks.map(|mark| mark[..mark.len() - 41].into());
        self.note("CLUSTER NODES", &Value::Array(marks.collect()));
    }

    /// Notes what a node says of each member. `ids` are those of the nodes, in order.
    pub(crate) fn census(&mut self, wire: Wire, ids: &[Value]) {
        let number = |id: &str| ids.iter().position(|it| it.as_str() == Some(id));
        let mut members = Vec::new();
        for line in self.ask(wire, "CLUSTER NODES").as_str().unwrap().lines() {
            let words: Vec<_> = line.split(' ').collect();
            let (node, primary, has_slots) = (number(words[0]), number(words[3]), words.len() > 8);
            members
                .push(format!("NODES {node:?} {} {primary:?} {} {has_slots}", words[2], words[7]));
        }
        for range in self.ask(wire, "CLUSTER SLOTS").as_slice().unwrap() {
            let id = |node: &Value| number(node.as_slice().unwrap()[2].as_str().unwrap());
            members.push(format!(
                "SLOTS {:?}",
                Vec::from_iter(range.as_slice().unwrap()[2..].iter().map(id))
            ));
        }
        for shard in self.ask(wire, "CLUSTER SHARDS").as_slice().unwrap() {
            for node in shard.get("nodes").unwrap().as_slice().unwrap() {
                let [id, role, health] =
                    ["id", "role", "health"].map(|name| node.get(name).unwrap().as_str().unwrap());
                members.push(format!(
                    "SHARDS {:?} {role} {}",
                    number(id),
                    health.starts_with("fail")
                ));
            }
        }
        members.sort();
        self.note("members", &members.join("; ").into());
    }

    /// Notes whom a node calls primaries, with or without slots, and whose config epoch is the highest.
    pub(crate) fn claims(&mut self, wire: Wire, ids: &[Value]) {
        let info = self.ask(wire, "CLUSTER INFO");
        let field = |name| info.as_str().unwrap().lines().find_map(|line| line.strip_prefix(name));
        let (nodes, mut claims) = (self.ask(wire, "CLUSTER NODES"), Vec::new());
        let lines =
            Vec::from_iter(nodes.as_str().unwrap().lines().map(|it| Vec::from_iter(it.split(' '))));
        let highest = lines.iter().map(|words| words[6].parse::<u64>().unwrap()).max().unwrap();
        for words in lines.iter().filter(|words| words[2].contains("master")) {
            let node = ids.iter().position(|id| id.as_str() == Some(words[0])).unwrap();
            let (has_slots, is_latest) = (words.len() > 8, words[6] == highest.to_string());
            claims.push(format!("node{node} slots: {has_slots}, latest: {is_latest}"));
        }
        claims.sort();
        assert!(field("cluster_current_epoch:").unwrap().parse::<u64>().unwrap() >= highest);
        let size = ["cluster_known_nodes:", "cluster_size:"].map(field);
        self.note("claims", &format!("{claims:?} {size:?}").into());
    }

    /// Notes what a node says of its link to its primary, or of its replicas.
    pub(crate) fn replication(&mut self, wire: Wire) {
        let role = self.ask(wire, "ROLE");
        match role.as_slice().unwrap() {
            [name, _, _, state, offset] => {
                let unknown = Value::Int((offset.as_int() == Some(-1)).into());
                self.note("ROLE", &Value::Array(vec![name.clone(), state.clone(), unknown]));
            }
            parts => self.note("ROLE", &parts[0]),
        }
        let info = self.ask(wire, "INFO replication");
        let wanted = [
            "#",
            "role:",
            "master_link_status:",
            "master_link_down_",
            "master_sync_in_progress:",
            "connected_slaves:",
        ];
        let lines = info
            .as_str()
            .unwrap()
            .lines()
            .filter(|line| wanted.iter().any(|it| line.starts_with(it)));
        self.note("INFO", &Vec::from_iter(lines).join(" ").into());
    }

    pub(crate) fn note(&mut self, what: &str, value: &Value) {
        // Valkey words some errors with its own name.
        let mut line = format!("{what} => {value:?}").replace("Valkey", "Redis");
        // It also leaves out some advice, and a failed script's digest.
        line = line.replace(" Please use EVAL.", "");
        if let (Some(start), Some(end)) = (line.find(" script: "), line.find("on @user_script")) {
            line.replace_range(start..end, " ");
        }
        for node in 0..6 {
            line =
                line.replace(&format!("{}\"", self.stage.address(node)), &format!("node{node}\""));
        }
        self.transcript.push(line);
    }
}
