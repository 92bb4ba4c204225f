//! The ids of the transactions of unary calls. An id also tells on which shard its transaction began.
//!
//! | shard | ids |
//! | --- | --- |
//! | 0, or a single server | from 2⁶¹ up |
//! | any other | its number times 2⁵³, and then the next 2⁵³ |

use sennitdb_engine::replica::{MOST_SHARDS, ShardId};

/// From here on, a double holds only even numbers.
const INEXACT: u64 = 1 << f64::MANTISSA_DIGITS;
const FIRST_SHARDS_IDS: u64 = INEXACT * MOST_SHARDS as u64;

/// From a cryptographic generator: an id can be neither guessed nor met again after a restart. It
/// is large and odd, so a client that rounds ids fails every time, and in a way that can be told.
pub(crate) fn new(home: ShardId) -> u64 {
    let id = match u64::from(home) {
        0 => rand::random_range(FIRST_SHARDS_IDS..=u64::MAX),
        home => rand::random_range(home * INEXACT..(home + 1) * INEXACT),
    };
    id | 1
}

/// `None` for 0, and for any other number that no shard gives out.
pub(crate) fn home(id: u64) -> Option<ShardId> {
    (id >= INEXACT && !looks_rounded(id)).then_some(if id < FIRST_SHARDS_IDS {
        (id / INEXACT) as ShardId
    } else {
        0
    })
}

pub(crate) fn looks_rounded(id: u64) -> bool {
    id >= INEXACT && id.is_multiple_of(2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_names_its_shard_and_does_not_survive_rounding() {
        for shard in 0..MOST_SHARDS {
            let id = new(shard);
            assert_eq!(home(id), Some(shard));
            assert!(looks_rounded(id as f64 as u64));
        }
        assert_eq!([0, 7, INEXACT - 1, INEXACT + 2].map(home), [None; 4]);
    }
}
