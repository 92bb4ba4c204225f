//! When a worker has to look at its transactions, if nothing else happens to them.
//!
//! Most transactions end long before any deadline. So a new one starts with an alarm that it shares
//! with the others, and gets one of its own only if it needs an earlier one, or outlives that.

use std::collections::BTreeSet;

use crate::base::Moment;

pub(super) const NO_ALARM: Moment = Moment::NEVER;

#[derive(Default)]
pub(super) struct Alarms {
    /// Each with the serial number of its transaction.
    own: BTreeSet<(Moment, u64)>,
    shared: Option<Moment>,
}

impl Alarms {
    /// The shared alarm, which is set for `usual` if there is none.
    pub(super) fn share(&mut self, usual: Moment) -> Moment {
        *self.shared.get_or_insert(usual)
    }

    /// Takes the shared alarm if it is due. Whoever has it must then be [given](Alarms::set) a copy.
    pub(super) fn take_shared(&mut self, now: Moment) -> Option<Moment> {
        self.shared.take_if(|shared| *shared <= now)
    }

    /// Changes the transaction's `alarm`.
    pub(super) fn set(&mut self, serial: u64, alarm: &mut Moment, new: Moment) {
        self.own.remove(&(*alarm, serial));
        *alarm = new;
        if new != NO_ALARM {
            self.own.insert((new, serial));
        }
    }

    /// Takes an alarm that is due, and returns whose it was.
    pub(super) fn pop(&mut self, now: Moment) -> Option<u64> {
        self.own.first().filter(|(alarm, _)| *alarm <= now)?;
        self.own.pop_first().map(|(_, serial)| serial)
    }

    pub(super) fn next(&self) -> Option<Moment> {
        self.own.first().map(|(alarm, _)| *alarm).into_iter().chain(self.shared).min()
    }
}
