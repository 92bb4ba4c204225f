//! A transaction's age, which outlives its attempts, and the retry token that carries it.
//!
//! Of two transactions the older is the one that has lost more attempts, and then the one whose
//! first attempt began earlier. So to lose again, a transaction must meet a rival that has lost as
//! often, and those get rarer with each round.
//!
//! A token is not signed. Both of its numbers are capped when it is read, so a forged one gets no
//! more than a transaction that has really lost for a while.

use std::cmp::Reverse;
use std::time::Duration;

use crate::base::{Blob, Moment};

/// With this many losses a transaction is *aged*.
const AGED_LOSSES: u8 = 4;
const MOST_LOSSES: u8 = 8;
/// No transaction counts as having begun earlier than this before its current attempt.
const OLDEST: Duration = Duration::from_secs(60);
/// The first byte of a token. The losses follow, and then the birth in microseconds since 1970.
const TOKEN_FORMAT: u8 = 1;

/// A transaction that has read more keys and rows than this is *long*.
pub(crate) const LONG_KEYS: usize = if cfg!(test) { 8 } else { 64 };

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Age {
    pub losses: u8,
    /// When its first attempt began.
    pub born: Moment,
}

impl Age {
    /// The age of an attempt that begins `now`, on an engine that `started` at that time since
    /// 1970. A token that is empty or of another format makes it a first attempt.
    pub(crate) fn from_token(token: &[u8], started: Duration, now: Moment) -> Self {
        let Ok([TOKEN_FORMAT, losses, birth @ ..]) = <[u8; 10]>::try_from(token) else {
            return Self { losses: 0, born: now };
        };
        let born = Duration::from_micros(u64::from_be_bytes(birth)).saturating_sub(started);
        let born = Moment::at(born.clamp(now.uptime().saturating_sub(OLDEST), now.uptime()));
        Self { losses: losses.min(MOST_LOSSES), born }
    }

    pub(crate) fn to_token(self, started: Duration) -> Blob {
        let birth = (started + self.born.uptime()).as_micros() as u64;
        Blob::new(&[&[TOKEN_FORMAT, self.losses][..], &birth.to_be_bytes()].concat())
    }

    /// The attempts of a long transaction are too dear to waste, so one loss makes it aged.
    pub(crate) fn after_loss(self, keys_read: usize) -> Self {
        let least = if keys_read > LONG_KEYS { AGED_LOSSES } else { 0 };
        Self { losses: (self.losses + 1).clamp(least, MOST_LOSSES), ..self }
    }

    pub(crate) fn is_aged(self) -> bool {
        self.losses >= AGED_LOSSES
    }

    /// Greater for the older.
    pub(super) fn rank(self) -> impl Ord {
        (self.losses, Reverse(self.born))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STARTED: Duration = Duration::from_secs(1_800_000_000);
    const NOW: Moment = Moment::at(Duration::from_secs(100));

    #[test]
    fn a_token_keeps_the_age() {
        let age = Age { losses: 3, born: Moment::at(Duration::from_millis(99_250)) };
        assert_eq!(Age::from_token(&age.to_token(STARTED), STARTED, NOW), age);
    }

    #[test]
    fn a_forged_or_stale_token_is_capped_or_ignored() {
        let forged = |byte| [&[TOKEN_FORMAT, 255][..], &[byte; 8]].concat();
        let age = |token: &[u8]| Age::from_token(token, STARTED, NOW);
        assert_eq!(
            age(&forged(0)),
            Age { losses: MOST_LOSSES, born: Moment::at(NOW.uptime() - OLDEST) }
        );
        assert_eq!(age(&forged(255)), Age { losses: MOST_LOSSES, born: NOW });
        assert_eq!(age(&forged(0)).after_loss(0).losses, MOST_LOSSES);
        for token in [&b""[..], b"text", &[2; 10], &[TOKEN_FORMAT; 11]] {
            assert_eq!(age(token), Age { losses: 0, born: NOW });
        }
    }
}
