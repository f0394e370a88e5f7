//! Which slots a scan of a cluster has seen all of.
//!
//! A server's cursor finds every key that stays on that server. So a slot is covered when one node
//! held it through a whole scan; or, if it was migrating, when its source was scanned and then its
//! target, since keys move only that way.

use alloc::{string::String, vec, vec::Vec};

use crate::Address;
use crate::slot::Slot;
use crate::sorted::SortedMap;

/// What one node says of its own slots, from `CLUSTER NODES`.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Holdings {
    id: String,
    owned: Vec<bool>,
    /// With the id of each slot's source.
    importing: SortedMap<Slot, String>,
    migrating: SortedMap<Slot, Address>,
}

impl Holdings {
    pub(super) fn owning(slots: impl IntoIterator<Item = Slot>) -> Self {
        let mut owned = vec![false; Slot::COUNT.into()];
        slots.into_iter().for_each(|slot| owned[slot.index()] = true);
        Self { id: String::new(), owned, importing: SortedMap::new(), migrating: SortedMap::new() }
    }

    pub(super) fn owns_any(&self) -> bool {
        self.owned.contains(&true)
    }

    /// Reads what the node at `source` answered. `known` picks the spelling of another's address.
    pub(super) fn parse(
        text: &str,
        source: &Address,
        known: impl Fn(&Address) -> bool,
    ) -> Option<Self> {
        let slot = |number: &str| Slot::new(number.parse().ok()?);
        let is_myself =
            |line: &&str| line.split(' ').nth(2).is_some_and(|flags| flags.contains("myself"));
        let mut words = text.lines().find(is_myself)?.split(' ');
        let mut holdings = Self { id: words.next()?.into(), ..Self::owning([]) };
        for word in words.skip(7) {
            let mark =
                word.strip_prefix('[').and_then(|word| word.strip_suffix(']')).unwrap_or_default();
            if let Some((number, id)) = mark.split_once("->-") {
                let endpoint =
                    text.lines().find_map(|line| line.strip_prefix(id)?.split(' ').nth(1))?;
                let (host, port) = endpoint.split('@').next()?.rsplit_once(':')?;
                let name = endpoint.split(',').nth(1).filter(|name| !name.is_empty());
                let by_name = name.and_then(|name| source.announced(name, port.parse().ok()?));
                let target =
                    by_name.filter(&known).or(source.announced(host, port.parse().ok()?))?;
                holdings.migrating.insert(slot(number)?, target);
            } else if let Some((number, id)) = mark.split_once("-<-") {
                holdings.importing.insert(slot(number)?, id.into());
            } else {
                let (first, last) = word.split_once('-').unwrap_or((word, word));
                holdings.owned.get_mut(slot(first)?.index()..=slot(last)?.index())?.fill(true);
            }
        }
        Some(holdings)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Progress {
    Unseen,
    /// The node with the id `source` has been scanned, and some keys may have gone to `target` first.
    Following {
        source: String,
        target: Address,
    },
    Seen,
}

#[derive(Debug)]
pub(super) struct Coverage(Vec<Progress>);

/// The slots that a scan of one node is on course to cover.
#[derive(Debug)]
pub(super) struct Claim(Vec<(Slot, SlotClaim)>);

#[derive(Debug)]
struct SlotClaim {
    /// The id of the node that was scanned first. An import from any other is a later migration.
    followed_from: Option<String>,
    /// Where the slot stands when this scan ends.
    outcome: Progress,
}

impl Coverage {
    pub(super) fn new() -> Self {
        Self(vec![Progress::Unseen; Slot::COUNT.into()])
    }

    /// The nodes that have something left to scan. A slot with no owner has no keys to find.
    pub(super) fn remaining(
        &self,
        owner: impl Fn(Slot) -> Option<Address>,
    ) -> impl Iterator<Item = Address> {
        Slot::all().zip(&self.0).filter_map(move |(slot, progress)| match progress {
            Progress::Unseen => owner(slot),
            Progress::Following { target, .. } => Some(target.clone()),
            Progress::Seen => None,
        })
    }

    /// Gives up following keys to `node`, which leaves their slots to be scanned from the start.
    pub(super) fn stop_following(&mut self, node: &Address) {
        let followed = self
            .0
            .iter_mut()
            .filter(|it| matches!(it, Progress::Following { target, .. } if target == node));
        followed.for_each(|progress| *progress = Progress::Unseen);
    }

    /// Begins a scan of `node`. Whatever it does not cover must be scanned again from the start.
    pub(super) fn claim(&mut self, node: &Address, holdings: &Holdings) -> Claim {
        let slot_claim = |(slot, progress): (Slot, &Progress)| {
            let followed_from = match progress {
                Progress::Unseen => None,
                Progress::Following { source, target } if target == node => Some(source.clone()),
                Progress::Following { .. } | Progress::Seen => return None,
            };
            Some((slot, SlotClaim { followed_from, outcome: Progress::Seen }))
        };
        let mut claim = Claim(Slot::all().zip(&self.0).filter_map(slot_claim).collect());
        claim.check(holdings);
        self.stop_following(node);
        claim
    }

    /// Ends a scan that reached the end of its cursor.
    pub(super) fn complete(&mut self, claim: Claim) {
        for (slot, slot_claim) in claim.0 {
            self.0[slot.index()] = slot_claim.outcome;
        }
    }
}

impl Claim {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn has(&self, key: &[u8]) -> bool {
        self.0.binary_search_by_key(&Slot::of(key), |(slot, _)| *slot).is_ok()
    }

    /// Drops the slots that the node no longer holds, and notes those that it is giving away.
    pub(super) fn check(&mut self, holdings: &Holdings) {
        self.0.retain_mut(|(slot, slot_claim)| {
            if let Some(target) = holdings.migrating.get(slot) {
                slot_claim.outcome =
                    Progress::Following { source: holdings.id.clone(), target: target.clone() };
            }
            let source = holdings.importing.get(slot);
            holdings.owned[slot.index()]
                || (source.is_some() && source == slot_claim.followed_from.as_ref())
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(port: u16) -> Address {
        Address::new("10.0.0.1", port)
    }

    fn holdings(slots: &str) -> Holdings {
        let text = format!(
            "bb 10.0.0.1:2@10002 master - 0 0 2 connected\naa :1@10001 myself,master - 0 0 1 connected {slots}"
        );
        Holdings::parse(&text, &node(1), |_| false).unwrap()
    }

    fn next(coverage: &Coverage) -> Option<Address> {
        coverage.remaining(|_| Some(node(1))).next()
    }

    #[test]
    fn a_slot_that_leaves_during_the_scan_is_not_covered() {
        let mut coverage = Coverage::new();
        let mut claim = coverage.claim(&node(1), &holdings("0-16383"));
        claim.check(&holdings("1-16383"));
        claim.check(&holdings("0-16383"));
        coverage.complete(claim);
        assert_eq!(coverage.remaining(|_| Some(node(1))).count(), 1);
    }

    #[test]
    fn a_target_that_imports_the_slot_from_elsewhere_by_now_does_not_cover_it() {
        let mut coverage = Coverage::new();
        let claim = coverage.claim(&node(1), &holdings("0-16383 [7->-bb]"));
        coverage.complete(claim);
        assert!(coverage.claim(&node(2), &holdings("[7-<-cc]")).is_empty());
        assert_eq!(next(&coverage), Some(node(1)));
    }

    #[test]
    fn a_migrating_slot_is_covered_by_its_source_and_then_its_target() {
        let mut coverage = Coverage::new();
        assert!(coverage.claim(&node(2), &holdings("[7-<-aa]")).is_empty());

        let claim = coverage.claim(&node(1), &holdings("0-16383 [7->-bb]"));
        coverage.complete(claim);
        assert_eq!(next(&coverage), Some(node(2)));

        let claim = coverage.claim(&node(2), &holdings("[7-<-aa]"));
        coverage.complete(claim);
        assert_eq!(next(&coverage), None);
    }
}
