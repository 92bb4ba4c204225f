//! A run of consecutive records in memory, which can be read from any entry on.

use std::sync::OnceLock;

use super::record::{Item, decode_item, decode_record};
use crate::base::Lsn;

/// A position in the log: after the record `after`, and the first `offset` bytes of the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub after: Lsn,
    pub offset: usize,
}

impl Place {
    pub(crate) fn after(after: Lsn) -> Self {
        Self { after, offset: 0 }
    }
}

/// The records after `base`, up to `last`. They are well formed, and there is no mark among them.
pub(crate) struct Batch {
    pub base: Lsn,
    pub last: Lsn,
    bytes: Vec<u8>,
    /// Where each record starts. It is worked out only for a reader that begins in the middle.
    starts: OnceLock<Vec<usize>>,
}

impl Batch {
    pub(crate) fn new(base: Lsn, last: Lsn, bytes: Vec<u8>) -> Self {
        Self { base, last, bytes, starts: OnceLock::new() }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Whether the record that follows `after` is here.
    pub(super) fn continues(&self, after: Lsn) -> bool {
        (self.base..self.last).contains(&after)
    }

    fn start_after(&self, after: Lsn) -> usize {
        let find_starts = || {
            let mut rest = &self.bytes[..];
            let next = || {
                let start = self.bytes.len() - rest.len();
                decode_record(&mut rest, |_| true).map(|()| start)
            };
            std::iter::from_fn(next).collect()
        };
        match (after.0 - self.base.0) as usize {
            0 => 0,
            index => self.starts.get_or_init(find_starts)[index],
        }
    }

    /// The entries from `from`, which it must hold, to the end of the record `until`. Each comes
    /// with the place before it.
    pub(crate) fn items(&self, from: Place, until: Lsn) -> impl Iterator<Item = (Place, Item<'_>)> {
        let (mut next, mut rest) =
            (from, &self.bytes[self.start_after(from.after) + from.offset..]);
        std::iter::from_fn(move || {
            while next.after < until {
                let (place, left) = (next, rest.len());
                if let Some(item) = decode_item(&mut rest)? {
                    next.offset += left - rest.len();
                    return Some((place, item));
                }
                next = Place::after(Lsn(place.after.0 + 1));
            }
            None
        })
    }
}
