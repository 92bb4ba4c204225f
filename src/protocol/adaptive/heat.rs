//! Which keys are worth locking when they are read.
//!
//! A lock helps a key on which updates are lost: two transactions read it, both write it, and one
//! aborts. It hurts a key whose readers leave it alone, since they would queue for nothing. So:
//!
//! - A key turns *hot* when it has cost two updates in quick succession.
//! - While it is hot, it is locked if enough of its readers go on to write it.
//! - It *cools* when nobody has lost it or queued for it for a while. Under a lock nearly everything
//!   commits, so the queue is what shows that the lock is still needed.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::api::{Error, KeyClass, Settings};
use crate::base::{HotTable, Moment};
use crate::txn::Classed;

const HOT_LOSSES: u8 = 2;
const COOLS_AFTER: Duration = Duration::from_secs(2);
/// The least share of a hot key's readers that must write it.
const LEAST_WRITERS: f32 = 1.0 / 3.0;
/// The weight of the latest reader in that share.
const WEIGHT: f32 = 1.0 / 16.0;

/// Lets tests reach every change of a key's heat at every point of a transaction.
#[cfg(test)]
pub(super) const FLAPPING: crate::api::Setting = crate::api::Setting::new::<bool>(
    "adaptive-flapping",
    "false",
    "Heats and cools keys at random",
);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reading {
    Cold,
    /// It is hot, but too few of its readers write it.
    MostlyRead,
    Locked,
}

#[derive(Default)]
struct Heat {
    losses: u8,
    /// When a transaction last lost it, or left others queued for it.
    contended: Moment,
    /// The running share of its readers that did not write it.
    mere_readers: f32,
}

impl Heat {
    fn has_cooled(&self, now: Moment) -> bool {
        now.since(self.contended) >= COOLS_AFTER
    }

    fn reading(&self, now: Moment) -> Reading {
        match () {
            () if self.losses < HOT_LOSSES || self.has_cooled(now) => Reading::Cold,
            () if 1.0 - self.mere_readers < LEAST_WRITERS => Reading::MostlyRead,
            () => Reading::Locked,
        }
    }

    fn count_reader(&mut self, wrote: bool) {
        self.mere_readers += WEIGHT * (f32::from(!wrote) - self.mere_readers);
    }
}

pub(super) struct Thermometer {
    keys: HotTable<Heat>,
    /// The millisecond by which every key will have cooled. It spares a quiet load the table.
    all_cold_ms: AtomicU64,
    #[cfg(test)]
    flaps: Option<AtomicU64>,
}

impl Thermometer {
    pub(super) fn new(_settings: &Settings) -> Result<Self, Error> {
        Ok(Self {
            keys: HotTable::new(),
            all_cold_ms: AtomicU64::new(0),
            #[cfg(test)]
            flaps: _settings.get::<bool>(&FLAPPING)?.then(AtomicU64::default),
        })
    }

    pub(super) fn is_any_hot(&self, now: Moment) -> bool {
        #[cfg(test)]
        if self.flaps.is_some() {
            return true;
        }
        now.as_millis() < self.all_cold_ms.load(Relaxed)
    }

    /// False only if [`Thermometer::read`] would find it cold.
    pub(super) fn may_be_hot(&self, key: &[u8], now: Moment) -> bool {
        #[cfg(test)]
        if self.flaps.is_some() {
            return true;
        }
        self.read(key, now) != Reading::Cold
    }

    pub(super) fn read(&self, key: &[u8], now: Moment) -> Reading {
        #[cfg(test)]
        if let Some(flaps) = &self.flaps {
            let mixed =
                flaps.fetch_add(u64::from(key[0]), Relaxed).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            return if mixed >> 61 < 5 { Reading::Locked } else { Reading::Cold };
        }
        self.keys.visit(key, now, |heat| heat.reading(now)).unwrap_or(Reading::Cold)
    }

    pub(super) fn explain(&self, key: &[u8], now: Moment) -> Classed {
        let (class, reason) = match self.read(key, now) {
            Reading::Cold => (KeyClass::Optimistic, "few updates of it have been lost of late"),
            Reading::MostlyRead => (KeyClass::Optimistic, "most of its readers do not write it"),
            Reading::Locked => (KeyClass::Pessimistic, "its readers write it, and kept colliding"),
        };
        Classed { class, reason }
    }

    /// Counts a lost update, and returns whether that has turned the key hot.
    pub(super) fn count_loss(&self, key: &[u8], now: Moment) -> bool {
        self.keys.update(key, now, |heat| {
            if heat.has_cooled(now) {
                *heat = Heat::default();
            }
            heat.losses = heat.losses.saturating_add(1);
            heat.count_reader(true);
            self.warm(heat, now);
            heat.losses == HOT_LOSSES
        })
    }

    /// Counts a transaction that read the key while it was hot, and has committed.
    pub(super) fn count_commit(&self, key: &[u8], now: Moment, wrote: bool, has_queue: bool) {
        self.keys.visit(key, now, |heat| {
            heat.count_reader(wrote);
            if has_queue {
                self.warm(heat, now);
            }
        });
    }

    fn warm(&self, heat: &mut Heat, now: Moment) {
        heat.contended = now;
        let cold_ms = now.after(COOLS_AFTER).as_millis() + 1;
        if heat.losses >= HOT_LOSSES && self.all_cold_ms.load(Relaxed) < cold_ms {
            self.all_cold_ms.fetch_max(cold_ms, Relaxed);
        }
    }
}
