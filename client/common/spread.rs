//! How a run of `bench` or `verify` divides its rows among shards, and which of its transactions
//! cross from one to another.
//!
//! Each table is cut into equal blocks of rows, one for each shard. A shard is known here by its
//! position among those of the run, which is its number unless one has been removed.

use std::ops::Range;

use rand::prelude::*;

/// The share of crossing transactions that go to the partner (Waudby, 6.4).
const LOYALTY: f64 = 0.9;

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Affinity {
    /// Any other shard
    #[default]
    Random,
    /// Shards 2k and 2k+1 choose each other nine times in ten, and otherwise any other
    Paired,
}

/// The default leaves the data wherever it falls.
#[derive(Clone, Default)]
pub(crate) struct Spread {
    /// Their numbers.
    pub shards: Vec<u32>,
    /// With `None`, a workload chooses its rows as it does on a single server.
    pub crossing: Option<f64>,
    pub affinity: Affinity,
}

impl Spread {
    pub(crate) fn count(&self) -> u32 {
        self.shards.len().max(1) as u32
    }

    pub(crate) fn is_divided(&self) -> bool {
        self.shards.len() > 1
    }

    /// The share of transactions that are to cross, if it is set and there is anywhere to cross to.
    pub(crate) fn crossing(&self) -> Option<f64> {
        self.crossing.filter(|_| self.is_divided())
    }

    /// Which of a table's `rows` the shard has.
    pub(crate) fn block(&self, shard: u32, rows: u32) -> Range<u32> {
        let first = |shard| (u64::from(shard) * u64::from(rows)).div_ceil(self.count().into());
        first(shard) as u32..first(shard + 1) as u32
    }

    pub(crate) fn shard_of(&self, row: u32, rows: u32) -> u32 {
        (u64::from(row) * u64::from(self.count()) / u64::from(rows)) as u32
    }

    /// The second shard of a transaction, which is its `home` unless it crosses. Only the share
    /// `able` of all transactions come here, so they cross more often, to make up for the rest.
    pub(crate) fn second_shard(&self, home: u32, able: f64, random: &mut SmallRng) -> u32 {
        let partner = home ^ 1;
        if !self.crossing().is_some_and(|share| random.random_bool((share / able).min(1.0))) {
            home
        } else if self.affinity == Affinity::Paired
            && partner < self.count()
            && random.random_bool(LOYALTY)
        {
            partner
        } else {
            (home + random.random_range(1..self.count())) % self.count()
        }
    }

    /// A row of the shard other than `taken`. Its block must have one.
    pub(crate) fn row_on(&self, shard: u32, rows: u32, taken: u32, random: &mut SmallRng) -> u32 {
        let block = self.block(shard, rows);
        if !block.contains(&taken) {
            return random.random_range(block);
        }
        let row = random.random_range(block.start..block.end - 1);
        row + u32::from(row >= taken)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spread(shards: u32, crossing: f64, affinity: Affinity) -> Spread {
        Spread { shards: (0..shards).collect(), crossing: Some(crossing), affinity }
    }

    #[test]
    fn the_blocks_cover_a_table_evenly() {
        for (shards, rows) in [(1, 5), (3, 2), (3, 10), (7, 100), (64, 16_000_000)] {
            let (spread, mut next) = (spread(shards, 0.0, Affinity::Random), 0);
            for shard in 0..shards {
                let block = spread.block(shard, rows);
                assert!(block.start == next && (block.len() as u32).abs_diff(rows / shards) <= 1);
                let ends = block.clone().next().into_iter().chain(block.clone().next_back());
                ends.for_each(|row| assert_eq!(spread.shard_of(row, rows), shard));
                next = block.end;
            }
            assert_eq!(next, rows);
        }
    }

    #[test]
    fn the_second_shard_follows_the_share_and_the_affinity() {
        let percents = |spread: Spread, home, able| {
            let (mut random, mut counts) = (SmallRng::seed_from_u64(1), [0u32; 5]);
            for _ in 0..100_000 {
                counts[spread.second_shard(home, able, &mut random) as usize] += 1;
            }
            counts.map(|count| (count + 500) / 1000)
        };
        assert_eq!(percents(spread(5, 0.2, Affinity::Random), 3, 1.0), [5, 5, 5, 80, 5]);
        assert_eq!(percents(spread(5, 0.2, Affinity::Random), 3, 0.5), [10, 10, 10, 60, 10]);
        assert_eq!(percents(spread(5, 0.8, Affinity::Paired), 3, 1.0), [2, 2, 74, 20, 2]);
        assert_eq!(percents(spread(5, 1.0, Affinity::Paired), 4, 1.0), [25, 25, 25, 25, 0]);
        assert_eq!(percents(spread(1, 1.0, Affinity::Paired), 0, 1.0), [100, 0, 0, 0, 0]);
    }

    #[test]
    fn a_second_row_is_on_its_shard_and_not_the_first() {
        let (spread, mut random) = (spread(3, 0.0, Affinity::Random), SmallRng::seed_from_u64(1));
        for (taken, expected) in [(4, vec![3, 5]), (5, vec![3, 4]), (0, vec![3, 4, 5])] {
            let rows = (0..100).map(|_| spread.row_on(1, 9, taken, &mut random));
            assert!(std::collections::BTreeSet::from_iter(rows).into_iter().eq(expected));
        }
    }
}
