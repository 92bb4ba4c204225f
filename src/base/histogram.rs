//! Histograms of durations.

use std::time::Duration;

use super::Counter;

/// The upper bounds of all buckets but the last, which has none.
const BOUNDS_US: [u64; 22] = [
    50,
    100,
    200,
    350,
    500,
    750,
    1_000,
    1_500,
    2_500,
    5_000,
    7_500,
    10_000,
    25_000,
    50_000,
    100_000,
    250_000,
    500_000,
    1_000_000,
    2_500_000,
    10_000_000,
    60_000_000,
    600_000_000,
];

/// How long things have taken since the engine was opened.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Histogram {
    /// Rising bounds, each with the number of durations at or below it.
    pub buckets: Vec<(Duration, u64)>,
    /// The number of all durations.
    pub count: u64,
    /// Their sum.
    pub sum: Duration,
}

/// A histogram that one thread adds to and any thread reads.
#[derive(Default)]
pub(crate) struct Timings {
    counts: [Counter; BOUNDS_US.len() + 1],
    sum_us: Counter,
}

impl Timings {
    pub(crate) fn record(&self, took: Duration) {
        let us = took.as_micros() as u64;
        self.counts[BOUNDS_US.partition_point(|bound| *bound < us)].add(1);
        self.sum_us.add(us.cast_signed());
    }

    pub(crate) fn add_to(&self, histogram: &mut Histogram) {
        if histogram.buckets.is_empty() {
            histogram.buckets = BOUNDS_US.map(|bound| (Duration::from_micros(bound), 0)).into();
        }
        let mut so_far = 0;
        for (index, count) in self.counts.iter().enumerate() {
            so_far += count.get();
            *histogram.buckets.get_mut(index).map_or(&mut histogram.count, |(_, n)| n) += so_far;
        }
        histogram.sum += Duration::from_micros(self.sum_us.get());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_are_cumulative_and_include_their_bounds() {
        let (timings, mut histogram) = (Timings::default(), Histogram::default());
        [0, 50, 51, 3_600_000_000]
            .into_iter()
            .for_each(|us| timings.record(Duration::from_micros(us)));
        (0..2).for_each(|_| timings.add_to(&mut histogram));
        let counts = [0, 1, 21].map(|index| histogram.buckets[index].1);
        assert_eq!(
            (counts, histogram.count, histogram.sum.as_micros()),
            ([4, 6, 6], 8, 7_200_000_202)
        );
    }
}
