//! The random choices that benchmarks specify, most of them skewed.

use anyhow::Result;
use rand::prelude::*;
use rand_distr::Zipf;

/// Picks rank `r` of `n`, counted from 0, with a probability proportional to `1 / (r + 1)^θ`.
pub(super) struct Zipfian {
    ranks: Zipf<f64>,
    rows: u32,
}

impl Zipfian {
    pub(super) fn new(rows: u32, theta: f64) -> Result<Self> {
        Ok(Self { ranks: Zipf::new(rows.into(), theta)?, rows })
    }

    pub(super) fn rank(&self, random: &mut SmallRng) -> u32 {
        (self.ranks.sample(random) as u32).clamp(1, self.rows) - 1
    }

    /// A row, with the popular ones scattered over the table as in YCSB.
    pub(super) fn row(&self, random: &mut SmallRng) -> u32 {
        self.scatter(self.rank(random))
    }

    /// A prime above every table's size makes this a permutation.
    fn scatter(&self, rank: u32) -> u32 {
        (u64::from(rank) * 2_654_435_761 % u64::from(self.rows)) as u32
    }
}

/// `NURand(A, 0, count - 1)` of TPC-C (clause 2.1.6), which TATP uses too. `shift` is its constant C.
pub(super) fn non_uniform(a: u32, shift: u32, count: u32, random: &mut SmallRng) -> u32 {
    ((random.random_range(0..=a) | random.random_range(0..count)) + shift) % count
}

/// One of `choices`, each as often as its weight says.
pub(super) fn weighted<T: Copy>(choices: &[(u32, T)], random: &mut SmallRng) -> T {
    choices.choose_weighted(random, |choice| choice.0).unwrap_or(&choices[0]).1
}

/// A number below `count` other than `first`.
pub(super) fn another(first: u32, count: u32, random: &mut SmallRng) -> u32 {
    (first + random.random_range(1..count)) % count
}

/// A generator for one part of the data, the same whenever it is made.
pub(super) fn part_random(seed: u64, part: u64) -> SmallRng {
    SmallRng::seed_from_u64(seed.rotate_left(40) ^ part)
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    /// Pearson's test of 200,000 draws against `weights`, at about one false alarm in a million.
    #[track_caller]
    pub(in crate::bench::workload) fn assert_distributed(
        weights: &[f64],
        draw: impl FnMut(&mut SmallRng) -> u32,
    ) {
        assert!(fits(weights, draw));
    }

    fn fits(weights: &[f64], mut draw: impl FnMut(&mut SmallRng) -> u32) -> bool {
        const DRAWS: u32 = 200_000;
        let (mut random, mut counts) = (SmallRng::seed_from_u64(1), vec![0.0; weights.len()]);
        (0..DRAWS).for_each(|_| counts[draw(&mut random) as usize] += 1.0);
        let scale = f64::from(DRAWS) / weights.iter().sum::<f64>();
        let statistic: f64 = counts
            .iter()
            .zip(weights)
            .map(|(count, w)| (count - w * scale).powi(2) / (w * scale).max(1e-9))
            .sum();
        let freedom = weights.len() as f64 - 1.0;
        statistic < freedom + 5.0 * (2.0 * freedom).sqrt() + 10.0
    }

    #[test]
    fn zipfian_ranks_follow_their_definition() {
        let weights =
            |theta: f64| Vec::from_iter((1..=100).map(|rank| f64::from(rank).powf(-theta)));
        for theta in [0.0, 0.6, 0.99, 1.0, 1.5] {
            let zipfian = Zipfian::new(100, theta).unwrap();
            assert_distributed(&weights(theta), |random| zipfian.rank(random));
            assert!(!fits(&weights(theta + 0.05), |random| zipfian.rank(random)));
        }
    }

    #[test]
    fn scattering_loses_no_row() {
        for rows in [2, 1000, 4096, 99_991] {
            let zipfian = Zipfian::new(rows, 0.5).unwrap();
            let scattered: std::collections::BTreeSet<_> =
                (0..rows).map(|rank| zipfian.scatter(rank)).collect();
            assert!(scattered.into_iter().eq(0..rows));
        }
    }

    #[test]
    fn nurand_follows_its_definition() {
        let mut weights = [0.0; 300];
        for (first, second) in
            (0..=63).flat_map(|first| (0..300).map(move |second| (first, second)))
        {
            weights[((first | second) + 17) % 300] += 1.0;
        }
        assert_distributed(&weights, |random| non_uniform(63, 17, 300, random));
    }
}
