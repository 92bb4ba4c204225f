//! Idle transactions that others are waiting for.
//!
//! A transaction made of unary calls may go on over another connection, so the end of one does not
//! end it. But its client has more likely exited, and nobody should wait out the idle limit for
//! that. So the worker looks at it from time to time, and aborts it if it is in anyone's way.
//!
//! It does the same for a silent client that holds locks which the protocol took unasked.

use std::time::Duration;

use super::{Activity, Worker};
use crate::api::{Account, Error};
use crate::txn::Protocol;

/// The time between two looks, and so the least that a client has to come back.
pub(super) const LOOK_PAUSE: Duration = Duration::from_millis(500);

impl<P: Protocol> Worker<P> {
    pub(super) fn watch_abandoned(&mut self, gone: &Account) {
        let theirs = self.open.iter().filter(|(_, open)| open.caller().is(gone));
        let serials: Vec<u64> = theirs.map(|(serial, _)| *serial).collect();
        serials.into_iter().for_each(|serial| self.set_alarm(serial));
    }

    pub(super) fn look_at_idle(&mut self, serial: u64) {
        const WHY: &str = "the connection of the transaction's latest call closed, and another \
                           transaction needed what it held";
        let Some(open) = self.open.get_mut(&serial) else { return };
        open.looked_at = self.local.now;
        let Activity::Idle(since) = open.activity else { return self.set_alarm(serial) };
        let idle = self.local.now.since(since);
        if open.caller().has_hung_up() && idle >= LOOK_PAUSE && open.is_in_the_way() {
            open.txn.handle.doom(|| Error::aborted_without_key("abandoned", WHY));
        } else if open.idle_patience().is_some_and(|patience| idle >= patience)
            && let Err(error) = open.check_idle()
        {
            open.txn.handle.doom(|| error);
        }
        self.wake(serial);
        self.set_alarm(serial);
    }
}
