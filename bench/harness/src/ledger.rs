//! What a writer was told, held against what the server has.

use std::collections::BTreeSet;
use std::iter::Sum;
use std::ops::Range;

use serde::{Deserialize, Serialize};

/// The outcomes of pushing ever larger numbers to one list.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    acknowledged: Vec<Range<u64>>,
    failed_calls: u64,
    pub first_error: Option<String>,
}

#[derive(Clone, Copy, Default)]
pub struct Verdict {
    pub acknowledged: u64,
    pub failed_calls: u64,
    /// Values that the list holds more than once.
    pub twice: u64,
    /// Values that first appear straight after a larger one.
    pub misordered: u64,
    /// Values that were acknowledged and are not in the list.
    pub missing: u64,
}

impl Ledger {
    pub fn record(&mut self, values: Range<u64>, outcome: &anyhow::Result<()>) {
        match (outcome, self.acknowledged.last_mut()) {
            (Ok(()), Some(last)) if last.end == values.start => last.end = values.end,
            (Ok(()), _) => self.acknowledged.push(values),
            (Err(error), _) => {
                self.failed_calls += 1;
                self.first_error.get_or_insert_with(|| crate::job::brief(error));
            }
        }
    }

    pub fn judge(&self, list: impl IntoIterator<Item = u64>) -> Verdict {
        let (mut seen, mut twice) = (Vec::new(), BTreeSet::new());
        let (mut misordered, mut previous) = (0, 0);
        for value in list {
            seen.resize(seen.len().max(value as usize + 1), false);
            if std::mem::replace(&mut seen[value as usize], true) {
                twice.insert(value);
            } else {
                misordered += u64::from(value < previous);
                previous = value;
            }
        }
        let acknowledged = || self.acknowledged.iter().cloned().flatten();
        let missing = acknowledged().filter(|&value| seen.get(value as usize) != Some(&true));
        Verdict {
            acknowledged: acknowledged().count() as u64,
            failed_calls: self.failed_calls,
            twice: twice.len() as u64,
            misordered,
            missing: missing.count() as u64,
        }
    }
}

impl Sum for Verdict {
    fn sum<I: Iterator<Item = Self>>(verdicts: I) -> Self {
        verdicts.fold(Self::default(), |a, b| Self {
            acknowledged: a.acknowledged + b.acknowledged,
            failed_calls: a.failed_calls + b.failed_calls,
            twice: a.twice + b.twice,
            misordered: a.misordered + b.misordered,
            missing: a.missing + b.missing,
        })
    }
}
