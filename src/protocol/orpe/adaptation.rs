//! Moving keys between the classes O and P at run time (section VI, Rule 3).
//!
//! A key is followed from its first conflict. Each transaction that loses it, or commits a write or
//! a lock of it, then gives a sample of its commit rate `cr`:
//!
//! - O to P, when `cr < γ - δ` and some transaction has *updated* it: read it and then written it.
//!   With a barrier β, an earlier queue must have drained too.
//! - P to O, when `cr > γ + δ` and nobody is queued, or when the expected wait passes β.
//!   That is an estimate, so a transaction that has really waited for β gives up.
//!
//! Under P nearly everything commits, so by the paper's own measure a key returns to O while it is
//! still hot, and the class oscillates (section VII B). The remedy is to look at the queue. Here a
//! commit that leaves others queued counts as a failure, as theirs would have been under O.
//!
//! Formula 4 also counts the victims of deadlocks, and `cr` here does not. They wait for keys that
//! are locked already and have a queue, so counting them could only keep in P what stays there anyway.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::api::{Error, Fraction, Setting, Settings, Time};
use crate::base::{HotTable, Moment};

pub(super) const TARGET: Setting = Setting::new::<Fraction>(
    "orpe-gamma",
    "0.9",
    "The commit rate below which a key is locked; 0 never locks one",
)
.live();
pub(super) const HYSTERESIS: Setting = Setting::new::<Fraction>(
    "orpe-delta",
    "0.05",
    "How far the rate must pass that target to move a key",
)
.live();
pub(super) const BARRIER: Setting = Setting::new::<Time>(
    "orpe-beta",
    "0s",
    "The expected wait at which a key stops being locked; 0s for none",
)
.live();

/// The weight of the latest sample in the running means.
const WEIGHT: f64 = 1.0 / 16.0;
/// A rate never quite reaches 1, so a key returns to O above this even if γ + δ is higher.
const HIGHEST_THRESHOLD: f64 = 0.999;

#[derive(Clone, Copy)]
struct Policy {
    lock_below: f64,
    unlock_above: f64,
    barrier: Duration,
}

struct Heat {
    is_locked: bool,
    is_updated: bool,
    commit_rate: f64,
    /// The mean time from a transaction's read of the key to its end.
    service: Option<Duration>,
}

impl Default for Heat {
    fn default() -> Self {
        Self { is_locked: false, is_updated: false, commit_rate: 1.0, service: None }
    }
}

impl Heat {
    /// Formula 6, compared with the barrier.
    fn waits_longer(&self, queued: usize, barrier: Duration) -> bool {
        !barrier.is_zero()
            && self.service.unwrap_or_default().saturating_mul(queued as u32 + 1) > barrier
    }
}

/// How a transaction that used a key has ended.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    /// It lost a conflict on this key.
    pub lost: bool,
    /// It both read and wrote the key.
    pub is_update: bool,
    /// The transactions queued for the key's lock.
    pub queued: usize,
    pub service: Duration,
}

/// A move that has just been made.
pub(super) enum Move {
    ToPessimistic,
    ToOptimistic,
}

pub(super) struct Adaptation {
    keys: HotTable<Heat>,
    policy: Mutex<Policy>,
    /// A copy of the policy's barrier in microseconds, for reads.
    barrier_us: AtomicU64,
}

impl Adaptation {
    pub(super) fn new(settings: &Settings) -> Result<Self, Error> {
        let policy =
            Mutex::new(Policy { lock_below: 0.0, unlock_above: 0.0, barrier: Duration::ZERO });
        let adaptation = Self { keys: HotTable::new(), policy, barrier_us: AtomicU64::new(0) };
        adaptation.configure(settings).map(|()| adaptation)
    }

    pub(super) fn configure(&self, settings: &Settings) -> Result<(), Error> {
        let (Fraction(target), Fraction(hysteresis)) =
            (settings.get(&TARGET)?, settings.get(&HYSTERESIS)?);
        let Time(barrier) = settings.get(&BARRIER)?;
        let unlock_above =
            if target > 0.0 { (target + hysteresis).min(HIGHEST_THRESHOLD) } else { -1.0 };
        *self.policy.lock() = Policy { lock_below: target - hysteresis, unlock_above, barrier };
        self.barrier_us.store(barrier.as_micros() as u64, Relaxed);
        Ok(())
    }

    pub(super) fn is_locked(&self, key: &[u8], now: Moment) -> bool {
        self.keys.visit(key, now, |heat| heat.is_locked).unwrap_or(false)
    }

    /// Whether the key has had conflicts, but no transaction has been seen to update it.
    pub(super) fn awaits_update(&self, key: &[u8], now: Moment) -> bool {
        self.keys.visit(key, now, |heat| !heat.is_updated).unwrap_or(false)
    }

    /// The barrier, or zero for none.
    pub(super) fn barrier(&self) -> Duration {
        Duration::from_micros(self.barrier_us.load(Relaxed))
    }

    /// Moves a locked key to O if a newcomer, behind `queued` others, would pass the barrier.
    /// Waiting for the next commit to notice would let the queue grow meanwhile.
    pub(super) fn hits_barrier(
        &self,
        key: &[u8],
        now: Moment,
        queued: impl FnOnce() -> usize,
    ) -> bool {
        let barrier = self.barrier();
        let queued = if barrier.is_zero() { return false } else { queued() };
        let moved = self.keys.visit(key, now, |heat| {
            let moves = heat.is_locked && heat.waits_longer(queued, barrier);
            heat.is_locked &= !moves;
            moves
        });
        moved.unwrap_or(false)
    }

    /// Takes a sample. `sample` is asked for only if the key is followed, or `lost` makes it so.
    pub(super) fn observe(
        &self,
        key: &[u8],
        now: Moment,
        lost: bool,
        sample: impl FnOnce() -> Sample,
    ) -> Option<Move> {
        if !lost {
            self.keys.visit(key, now, |_| ())?;
        }
        let (Sample { lost, is_update, queued, service }, policy) = (sample(), *self.policy.lock());
        self.keys.update(key, now, |heat| {
            heat.is_updated |= is_update;
            let success = if lost || queued > 0 { 0.0 } else { 1.0 };
            heat.commit_rate += WEIGHT * (success - heat.commit_rate);
            heat.service = Some(
                heat.service
                    .map_or(service, |mean| mean.mul_f64(1.0 - WEIGHT) + service.mul_f64(WEIGHT)),
            );
            // Locking again only once the queue has drained keeps the class from flapping around β.
            let was_locked = heat.is_locked;
            heat.is_locked = if was_locked {
                let is_off = policy.unlock_above < 0.0;
                !(is_off
                    || queued == 0 && heat.commit_rate > policy.unlock_above
                    || heat.waits_longer(queued, policy.barrier))
            } else {
                heat.is_updated
                    && heat.commit_rate < policy.lock_below
                    && (queued == 0 || policy.barrier.is_zero())
                    && !heat.waits_longer(queued, policy.barrier)
            };
            (heat.is_locked != was_locked).then_some(if was_locked {
                Move::ToOptimistic
            } else {
                Move::ToPessimistic
            })
        })
    }
}
