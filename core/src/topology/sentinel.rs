use alloc::{format, vec::Vec};

use super::{Shard, malformed, port};
use crate::{Address, Command, Error, ErrorKind, Value, cmd};

/// What one sentinel says of a service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SentinelView {
    shard: Shard,
    epoch: u64,
    sentinels: Vec<Address>,
}

impl SentinelView {
    /// The commands to send a sentinel, in order, for [`from_replies`](Self::from_replies).
    pub fn questions(service: &str) -> Vec<Command> {
        // The epoch is asked first: a failover between the two then makes the view look older than
        // it is, and never makes the old primary look current.
        ["MASTER", "GET-MASTER-ADDR-BY-NAME", "REPLICAS", "SENTINELS"]
            .map(|question| cmd("SENTINEL").arg(question).arg(service))
            .into()
    }

    /// Reads what the sentinel at `source` answered to the [`questions`](Self::questions).
    ///
    /// Only the primary's address is required, since an ACL may refuse the rest.
    ///
    /// # Errors
    ///
    /// If the sentinel does not know the service, or does not name its primary.
    pub fn from_replies(
        service: &str,
        replies: impl IntoIterator<Item = Result<Value, Error>>,
        source: &Address,
    ) -> Result<Self, Error> {
        let mut replies = replies.into_iter();
        let [state, primary, replicas, sentinels] =
            [(); 4].map(|()| replies.next().unwrap_or(Ok(Value::Null)));
        let primary = primary?;
        if primary.is_null() {
            let reason = format!("the sentinel watches no service called {service:?}");
            return Err(Error::new(ErrorKind::Config, reason).at(source));
        }
        let primary = match primary.as_slice() {
            Some([host, number]) => address(source, Some(host), Some(number)),
            _ => None,
        };
        let primary = primary.ok_or_else(|| malformed("SENTINEL").at(source))?;
        let epoch = state.ok().and_then(|state| state.get("config-epoch")?.as_int());
        Ok(Self {
            shard: Shard::new(primary, reachable(&replicas.unwrap_or_default(), source)),
            epoch: epoch.and_then(|epoch| epoch.try_into().ok()).unwrap_or(0),
            sentinels: reachable(&sentinels.unwrap_or_default(), source),
        })
    }

    /// The primary, and the replicas that the sentinel can reach.
    pub fn shard(&self) -> &Shard {
        &self.shard
    }

    /// Rises with each failover, so that of two views the later can be told.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// The other sentinels that this one can reach.
    pub fn sentinels(&self) -> &[Address] {
        &self.sentinels
    }
}

fn address(source: &Address, host: Option<&Value>, number: Option<&Value>) -> Option<Address> {
    source.announced(host?.as_str()?, port(number?)?)
}

fn reachable(instances: &Value, source: &Address) -> Vec<Address> {
    let is_up = |instance: &&Value| {
        let flags = instance.get("flags").and_then(Value::as_str).unwrap_or_default();
        !flags.split(',').any(|flag| matches!(flag, "s_down" | "o_down"))
    };
    let instances = instances.as_slice().unwrap_or_default().iter().filter(is_up);
    instances.filter_map(|it| address(source, it.get("ip"), it.get("port"))).collect()
}
