//! The stamps that committed scans leave on ranges of keys.
//!
//! A writer needs only the latest stamp on its key, so the ranges are flattened into steps. A
//! look-up then costs the same however many scans have passed over the key.
//!
//! ```text
//! scans    [a ····· m) at 7    [f ····· t) at 9    [c · h) at 8
//! steps    a: 7    c: 8    f: 9    t: none
//! ```
//!
//! Steps are not expired one by one. They are kept in two generations, and the older is dropped as
//! a whole, once no snapshot is older than its stamps or the younger has become too large.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::base::{Blob, KeyRange};
use crate::store::Timestamp;

const STEP_BYTES: usize = 64;
/// The most that one generation takes. Tests use a bound that two scans exceed.
pub(super) const GENERATION_BYTES: usize = if cfg!(test) { 3 * STEP_BYTES } else { 256 * 1024 };

#[derive(Default)]
pub(super) struct RangeStamps {
    young: Generation,
    old: Generation,
}

#[derive(Default)]
struct Generation {
    /// Each stamp holds from its key up to the next.
    steps: BTreeMap<Blob, Timestamp>,
    latest: Timestamp,
    bytes: usize,
}

impl Generation {
    fn at(&self, key: &[u8]) -> Timestamp {
        let step = self.steps.range::<[u8], _>((Unbounded, Included(key))).next_back();
        step.map_or(Timestamp::NEVER, |(_, stamp)| *stamp)
    }

    fn raise(&mut self, range: &KeyRange, stamp: Timestamp) {
        self.latest = self.latest.max(stamp);
        for bound in range.end_key().into_iter().chain([&range.start]) {
            if self.steps.insert(bound.clone(), self.at(bound)).is_none() {
                self.bytes += STEP_BYTES + bound.heap_bytes();
            }
        }
        let inside = (Included(&range.start), range.end_key().map_or(Unbounded, Excluded));
        let mut before = None;
        let needless = self.steps.extract_if(inside, |_, step| {
            *step = stamp.max(*step);
            before.replace(*step) == Some(*step)
        });
        self.bytes -= needless.map(|(key, _)| STEP_BYTES + key.heap_bytes()).sum::<usize>();
    }
}

impl RangeStamps {
    pub(super) fn is_empty(&self) -> bool {
        self.young.steps.is_empty() && self.old.steps.is_empty()
    }

    pub(super) fn at(&self, key: &[u8]) -> Timestamp {
        self.young.at(key).max(self.old.at(key))
    }

    /// Returns the latest stamp that it has dropped to stay within two generations of `most_bytes`.
    pub(super) fn add(
        &mut self,
        range: &KeyRange,
        stamp: Timestamp,
        most_bytes: usize,
    ) -> Timestamp {
        self.young.raise(range, stamp);
        if self.young.bytes > most_bytes { self.age() } else { Timestamp::NEVER }
    }

    /// Drops the generations with no stamp after `horizon`, and returns their latest stamp.
    pub(super) fn expire(&mut self, horizon: Timestamp) -> Timestamp {
        let mut dropped = Timestamp::NEVER;
        while self.old.latest <= horizon && !self.is_empty() {
            dropped = dropped.max(self.age());
        }
        dropped
    }

    fn age(&mut self) -> Timestamp {
        std::mem::replace(&mut self.old, std::mem::take(&mut self.young)).latest
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn a_key_has_the_latest_stamp_of_the_ranges_around_it() {
        let mut random = StdRng::seed_from_u64(1);
        let (mut stamps, mut model) = (RangeStamps::default(), [Timestamp::NEVER; 60]);
        for scan in 0..2_000 {
            let (start, end) = (random.random_range(0..50u8), random.random_range(0..60u8));
            let end = if end > start { Blob::new(&[end]) } else { Blob::default() };
            let range = KeyRange::new(&Blob::new(&[start]), &end);
            let stamp = Timestamp(scan + random.random_range(1..20));
            assert_eq!(stamps.add(&range, stamp, 60 * STEP_BYTES), Timestamp::NEVER);
            for (key, expected) in (0..).zip(&mut model) {
                *expected = if range.contains(&[key]) { stamp.max(*expected) } else { *expected };
                assert_eq!(stamps.at(&[key]), *expected);
            }
        }
    }

    #[test]
    fn long_bounds_stay_within_the_limit_and_no_stamp_is_lost() {
        let (mut stamps, mut floor) = (RangeStamps::default(), Timestamp::NEVER);
        let key = |scan: u64| format!("{scan:4000}").into_bytes();
        for scan in 1..500 {
            floor = floor.max(stamps.add(&KeyRange::only(&key(scan)), Timestamp(scan), 40_000));
            let keys = stamps.young.steps.keys().chain(stamps.old.steps.keys());
            assert!(keys.map(|key| key.len()).sum::<usize>() < 100_000);
        }
        assert!((1..500).all(|scan| stamps.at(&key(scan)).max(floor) >= Timestamp(scan)));
        assert_eq!((stamps.expire(Timestamp(499)), stamps.is_empty()), (Timestamp(499), true));
    }
}
