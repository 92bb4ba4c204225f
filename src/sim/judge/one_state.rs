//! Whether every attempt, aborted or not, has read one state.

use super::{Judge, Placed, Sighting, place};
use crate::Isolation;
use crate::sim::run::Observed;

/// The protocols that promise it.
const PROTOCOLS: [&str; 3] = ["adaptive", "ssn", "ssi"];

impl<'a> Judge<'a> {
    pub(super) fn check_one_state(&self) -> Result<(), String> {
        if !PROTOCOLS.contains(&&*self.history.protocol) {
            return Ok(());
        }
        let is_torn = |txn: &&Observed| {
            matches!(txn.level, Isolation::Serializable | Isolation::Snapshot)
                && !self.commit_order().iter().any(|placed| self.has_read(txn, placed))
                && !self.has_serial_state(&|placed| self.has_read(txn, placed))
        };
        let torn = self.history.txns.iter().filter(|txn| txn.committed.is_none()).find(is_torn);
        torn.map_or(Ok(()), |txn| Err(format!("t{} has read no one state", txn.name)))
    }

    fn has_read(&self, txn: &Observed, placed: &Placed) -> bool {
        let fits = |seen: &Sighting| seen.unchecked || (seen.fits)(placed.after.get(seen.key));
        self.replayer.replay(txn, &placed.after, &[], &fits).is_some()
    }

    /// Whether running some of the committed transactions, one after the other, gives a state that
    /// `fits`. Each that is serializable must see there what it really saw.
    pub(super) fn has_serial_state(&self, fits: &dyn Fn(&Placed) -> bool) -> bool {
        self.leads_to(fits, &self.start()[0], &self.txns)
    }

    fn leads_to(
        &self,
        fits: &dyn Fn(&Placed) -> bool,
        last: &Placed,
        rest: &[&'a Observed],
    ) -> bool {
        fits(last)
            || (0..rest.len()).any(|index| {
                let (txn, others) = (rest[index], [&rest[..index], &rest[index + 1..]].concat());
                (txn.level != Isolation::Serializable || self.has_read(txn, last))
                    && self.writes_on(txn, &last.after, &|_| true).is_some_and(|writes| {
                        self.leads_to(fits, &place(txn, writes, &last.after), &others)
                    })
            })
    }
}
