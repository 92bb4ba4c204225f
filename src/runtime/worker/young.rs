//! Counting the open transactions that began in the last few milliseconds.
//!
//! Those are likely to commit soon, so a flush may wait for them. Older ones are mostly idle.

use crate::base::Moment;

/// A transaction is young in the period that it began in, and in the next.
const PERIOD_MS: u64 = 4;

#[derive(Default)]
pub(super) struct Young {
    period: u64,
    /// Of this period and of the one before.
    counts: [usize; 2],
}

impl Young {
    /// The count that a transaction which began then is in, if any.
    fn count_of(&mut self, began: Moment) -> Option<&mut usize> {
        let period = began.as_millis() / PERIOD_MS;
        if period > self.period {
            self.counts = [0, if period == self.period + 1 { self.counts[0] } else { 0 }];
            self.period = period;
        }
        self.counts.get_mut(usize::try_from(self.period - period).ok()?)
    }

    pub(super) fn add(&mut self, began: Moment) {
        self.count_of(began).into_iter().for_each(|count| *count += 1);
    }

    pub(super) fn remove(&mut self, began: Moment) {
        self.count_of(began).into_iter().for_each(|count| *count -= 1);
    }

    pub(super) fn count(&mut self, now: Moment) -> usize {
        self.count_of(now);
        self.counts.iter().sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transaction_counts_until_it_ends_or_grows_old() {
        let (mut young, at) =
            (Young::default(), |ms| Moment::at(std::time::Duration::from_millis(ms)));
        [0, 1, 5].into_iter().for_each(|began| young.add(at(began)));
        young.remove(at(1));
        assert_eq!([7, 8].map(|now| young.count(at(now))), [2, 1]);
        young.remove(at(0));
        assert_eq!([8, 100].map(|now| young.count(at(now))), [1, 0]);
    }
}
