//! The clock and the pending events of a discrete-event simulation.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

pub(crate) struct Agenda<Event> {
    now: f64,
    /// Times are never negative, so their bits sort as they do.
    pending: BinaryHeap<Reverse<(u64, Event)>>,
}

impl<Event: Ord> Agenda<Event> {
    pub(crate) fn new() -> Self {
        Self { now: 0.0, pending: BinaryHeap::new() }
    }

    pub(crate) fn now(&self) -> f64 {
        self.now
    }

    pub(crate) fn after(&mut self, delay: f64, event: Event) {
        self.pending.push(Reverse(((self.now + delay).to_bits(), event)));
    }

    /// Takes the earliest event, and moves the clock to it.
    pub(crate) fn advance(&mut self) -> Option<Event> {
        let Reverse((time, event)) = self.pending.pop()?;
        self.now = f64::from_bits(time);
        Some(event)
    }
}
