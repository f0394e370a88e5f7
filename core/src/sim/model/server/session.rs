//! What a server remembers about one connection.

use std::collections::BTreeSet;
use std::{sync::Arc, time::Duration};

use bytes::Bytes;

use super::super::{Env, LinkId, Network, PushKind, RequestId};
use super::reply::{bulk, count, matches, word};
use crate::{Protocol, Value};

pub(super) struct Session {
    pub(super) link: LinkId,
    /// As `CLIENT ID` gives it. A server counts afresh when it restarts.
    pub(super) id: usize,
    pub(super) protocol: Protocol,
    /// It must send `AUTH` before anything else.
    pub(super) auth_expired: bool,
    pub(super) asking: bool,
    pub(super) readonly: bool,
    pub(super) multi: Option<Multi>,
    pub(super) watched: Vec<Bytes>,
    /// A watched key has changed.
    pub(super) conflict: bool,
    pub(super) blocked: Option<Blocked>,
    /// The command that a pause is holding back.
    pub(super) paused: Option<RequestId>,
    /// The replication offset that `WAIT` waits for.
    pub(super) offset: u64,
    /// The offset of the last change that the command now running has made.
    pub(super) last_change: Option<u64>,
    /// `None` for the default user.
    pub(super) user: Option<Bytes>,
    /// The keys to send invalidations for, if tracking is on.
    pub(super) tracked: Option<BTreeSet<Bytes>>,
    channels: BTreeSet<Bytes>,
    patterns: BTreeSet<Bytes>,
    shard_channels: BTreeSet<Bytes>,
}

#[derive(Default)]
pub(super) struct Multi {
    pub(super) queued: Vec<RequestId>,
    /// A command was refused, so `EXEC` will be too.
    pub(super) spoiled: bool,
}

#[derive(Clone)]
pub(super) struct Blocked {
    pub(super) request: RequestId,
    /// With the ids that `$` stood for when it arrived.
    pub(super) args: Arc<[Bytes]>,
    pub(super) until: Duration,
    /// The session's offset when it arrived.
    pub(super) offset: u64,
    /// It found nothing when it arrived.
    pub(super) has_waited: bool,
}

/// Something published.
pub(crate) struct Message {
    pub(crate) sharded: bool,
    pub(crate) channel: Bytes,
    pub(crate) payload: Bytes,
}

impl Session {
    pub(super) fn new(link: LinkId, id: usize) -> Self {
        Self {
            link,
            id,
            protocol: Protocol::Resp2,
            auth_expired: false,
            asking: false,
            readonly: false,
            multi: None,
            watched: Vec::new(),
            conflict: false,
            blocked: None,
            paused: None,
            offset: 0,
            last_change: None,
            user: None,
            tracked: None,
            channels: BTreeSet::new(),
            patterns: BTreeSet::new(),
            shard_channels: BTreeSet::new(),
        }
    }

    /// Ends the watch, and says whether a key changed during it.
    pub(super) fn unwatch(&mut self) -> bool {
        self.watched.clear();
        std::mem::take(&mut self.conflict)
    }

    /// Under RESP2, a connection with subscriptions can do little else.
    pub(super) fn only_listens(&self) -> bool {
        self.protocol == Protocol::Resp2
            && self.channels.len() + self.patterns.len() + self.shard_channels.len() > 0
    }

    /// Notes that `key` has changed; or, without one, that any may have.
    pub(super) fn touch(&mut self, env: &mut Env, net: &mut Network, key: Option<&Bytes>) {
        self.conflict |= self.watched.iter().any(|watched| key.is_none_or(|key| key == watched));
        let Some(tracked) = &mut self.tracked else { return };
        let keys = match key {
            Some(key) if !tracked.remove(key) => return,
            Some(key) => Value::Array(vec![key.clone().into()]),
            None => {
                tracked.clear();
                Value::Null
            }
        };
        if self.protocol == Protocol::Resp3 {
            let kind = PushKind::Invalidation(key.cloned());
            net.push(env, self.link, kind, vec![word("invalidate"), keys], self.protocol);
        }
    }

    /// Runs any of the six commands that subscribe and unsubscribe. Each channel gets a reply.
    pub(super) fn subscribe(&mut self, args: &[Bytes]) -> Vec<Value> {
        let name = &args[0][..];
        let sharded = matches!(name, b"SSUBSCRIBE" | b"SUNSUBSCRIBE");
        let (set, others) = match name {
            _ if sharded => (&mut self.shard_channels, 0),
            [b'P', ..] => (&mut self.patterns, self.channels.len()),
            _ => (&mut self.channels, self.patterns.len()),
        };
        let channels: Vec<_> = match &args[1..] {
            [] if set.is_empty() => vec![None],
            [] => set.iter().cloned().map(Some).collect(),
            named => named.iter().cloned().map(Some).collect(),
        };
        let confirm = |channel: Option<Bytes>| {
            match &channel {
                Some(channel) if name.ends_with(b"UNSUBSCRIBE") => set.remove(channel),
                Some(channel) => set.insert(channel.clone()),
                None => false,
            };
            let kind = Value::Bulk(name.to_ascii_lowercase().into());
            Value::Push(vec![kind, bulk(channel), count(set.len() + others)])
        };
        channels.into_iter().map(confirm).collect()
    }

    /// Returns how many subscriptions the message matched.
    pub(super) fn deliver(&self, env: &mut Env, net: &mut Network, message: &Message) -> usize {
        let Message { sharded, channel, payload } = message;
        let (set, kind) = match sharded {
            true => (&self.shard_channels, "smessage"),
            false => (&self.channels, "message"),
        };
        let direct = set.contains(channel).then(|| vec![word(kind)]);
        let patterns = self.patterns.iter().filter(|pattern| !sharded && matches(pattern, channel));
        let patterns = patterns.map(|pattern| vec![word("pmessage"), pattern.clone().into()]);
        let mut sent = 0;
        for mut items in direct.into_iter().chain(patterns) {
            items.extend([channel.clone().into(), payload.clone().into()]);
            let kind = PushKind::Message { channel: channel.clone(), payload: payload.clone() };
            net.push(env, self.link, kind, items, self.protocol);
            sent += 1;
        }
        sent
    }

    /// Ends the subscriptions to sharded channels that are no longer `here`.
    pub(super) fn evict(&mut self, env: &mut Env, net: &mut Network, here: impl Fn(&[u8]) -> bool) {
        while let Some(channel) = self.shard_channels.iter().find(|name| !here(name)).cloned() {
            self.shard_channels.remove(&channel);
            let left = count(self.shard_channels.len());
            let items = vec![word("sunsubscribe"), channel.clone().into(), left];
            net.push(env, self.link, PushKind::Evicted { channel }, items, self.protocol);
        }
    }
}
