//! The results of a one-call write's adds.
//!
//! A deferred add learns its result only at the commit, and then only that of the last add to the
//! key. The adds to one key are therefore chained, and the earlier results are worked out backwards.

use smallvec::SmallVec;

use super::Delta;
use crate::base::Blob;
use crate::rules::number;

/// It is boxed, since every open transaction has one and few use it.
#[derive(Default)]
pub(crate) struct Sums(Option<Box<SmallVec<[Sum; 2]>>>);

struct Sum {
    /// The add's position among the call's mutations.
    position: usize,
    amount: i64,
    result: i64,
    /// The add before it in the same [`Delta`].
    earlier: Option<u32>,
}

impl Sums {
    /// Notes the add that `delta` has just been given.
    pub(super) fn push(&mut self, position: usize, amount: i64, delta: &mut Delta) {
        let sums = self.0.get_or_insert_default();
        let earlier = delta.last_sum.replace(sums.len() as u32);
        sums.push(Sum { position, amount, result: 0, earlier });
    }

    /// `value` is what the adds of `delta` have left under their key.
    pub(super) fn settle(&mut self, delta: &Delta, value: Option<&Blob>) {
        let (Some(mut index), Some(sums)) = (delta.last_sum, &mut self.0) else { return };
        let mut result = number(value).unwrap_or_default();
        loop {
            let sum = &mut sums[index as usize];
            sum.result = result;
            let Some(earlier) = sum.earlier else { return };
            (index, result) = (earlier, result.wrapping_sub(sum.amount));
        }
    }

    /// Takes over results that were worked out on several shards.
    pub(crate) fn replace(&mut self, results: Vec<i64>) {
        let sum = |(position, result)| Sum { position, amount: 0, result, earlier: None };
        let sums = SmallVec::from_iter(results.into_iter().enumerate().map(sum));
        self.0 = (!sums.is_empty()).then(|| sums.into());
    }

    /// The results in the order of the call's mutations, if it has any adds.
    pub(crate) fn take(&mut self) -> Option<Box<[i64]>> {
        let mut sums = self.0.take()?;
        sums.sort_unstable_by_key(|sum| sum.position);
        Some(sums.iter().map(|sum| sum.result).collect())
    }
}
