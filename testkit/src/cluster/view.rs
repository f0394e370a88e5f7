//! What one node believes about the cluster.

use std::ops::RangeInclusive;

use crate::{Reply, Server};

/// A line of `CLUSTER NODES`.
#[derive(Debug)]
pub(super) struct Member {
    pub(super) id: String,
    /// Newer servers give the client port as 0 if it is for TLS and the question did not use that.
    pub(super) bus_port: u16,
    /// The id of the node it replicates.
    pub(super) primary: Option<String>,
    pub(super) slots: Vec<RangeInclusive<u16>>,
    flags: Vec<String>,
}

impl Member {
    fn parse(line: &str) -> Option<Self> {
        let fields: Vec<_> = line.split(' ').collect();
        let range = |text: &&str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(first.parse().ok()?..=last.parse().ok()?)
        };
        Some(Self {
            id: fields[0].into(),
            bus_port: fields.get(1)?.split(['@', ',']).nth(1)?.parse().ok()?,
            flags: fields.get(2)?.split(',').map(String::from).collect(),
            primary: Some(*fields.get(3)?).filter(|&id| id != "-").map(String::from),
            slots: fields.get(8..)?.iter().filter_map(range).collect(),
        })
    }

    pub(super) fn is(&self, flag: &str) -> bool {
        self.flags.iter().any(|own| own == flag)
    }

    pub(super) fn owns(&self, slot: u16) -> bool {
        self.slots.iter().any(|range| range.contains(&slot))
    }
}

/// The members that `node` knows, in order of bus port; none if it is down.
pub(super) fn members(node: &Server) -> Vec<Member> {
    let Ok(nodes @ Reply::Bulk(_)) = node.try_call(["CLUSTER", "NODES"]) else { return vec![] };
    let mut members: Vec<_> = nodes.text().lines().filter_map(Member::parse).collect();
    members.retain(|member| !member.is("handshake"));
    members.sort_by_key(|member| member.bus_port);
    members
}

/// What `node` says of itself, unless it is down.
pub(super) fn myself(node: &Server) -> Option<Member> {
    members(node).into_iter().find(|member| member.is("myself"))
}

pub(super) fn id(node: &Server) -> String {
    node.run("CLUSTER MYID").text()
}

/// Whether `node` serves requests.
pub(super) fn is_ok(node: &Server) -> bool {
    matches!(node.try_call(["CLUSTER", "INFO"]), Ok(info @ Reply::Bulk(_))
        if info.text().contains("cluster_state:ok"))
}

/// Whether `node` names `other` in `CLUSTER SLOTS`, which lags behind `CLUSTER NODES`.
pub(super) fn advertises(node: &Server, other: &Server) -> bool {
    let Ok(Reply::Array(ranges)) = node.try_call(["CLUSTER", "SLOTS"]) else { return false };
    let mut listed = ranges.iter().flat_map(|range| &range.items()[2..]);
    let id = myself(other).map(|it| it.id);
    listed.any(|entry| Some(entry.items()[2].text()) == id)
}

/// The epoch with which `node` claims its slots.
pub(super) fn epoch(node: &Server) -> u64 {
    info_number(node, "cluster_my_epoch:")
}

/// The highest epoch that `node` has heard of.
pub(super) fn current_epoch(node: &Server) -> u64 {
    info_number(node, "cluster_current_epoch:")
}

fn info_number(node: &Server, label: &str) -> u64 {
    let info = node.run("CLUSTER INFO").text();
    let number = info.lines().find_map(|line| line.strip_prefix(label)?.parse().ok());
    number.unwrap_or_else(|| panic!("no {label} in {info}"))
}
