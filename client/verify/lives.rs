//! Where a read of an absent key lies among the key's lives.
//!
//! A list names its writers, but an absent key looks the same before its first append and after
//! each delete. A *life* of a key lasts from the append that creates it to the delete that ends it,
//! and is named by the first number of its list. A reader that finds the key absent has read before
//! each life or after it, and the clock can rule out either side:
//!
//! ```text
//!                 create ──┤            ├── delete
//! ├──────── R1 ───────────────────┤                      before: the delete had not begun
//!                              ├──────── R2 ────────┤    after: the create was acknowledged
//!        ├─────────────────── R3 ───────────────────┤    unknown
//! ```
//!
//! Nothing is concluded from an unknown position, so the checker may miss an anomaly that rests on
//! one, and never invents one.

use std::collections::HashMap;

use super::history::{History, Key, Op};

/// A life that other transactions could see: its creator committed, and left the key in place.
pub(super) struct Life<'h> {
    /// The first number of its list.
    pub name: u64,
    pub creator: usize,
    /// The committed deletes that ended it, each with its list. There should be at most one.
    pub ends: Vec<(usize, &'h [u64])>,
}

pub(super) enum Position<'h> {
    Before,
    After { deleter: usize, list: &'h [u64] },
    Unknown,
}

pub(super) struct Lives<'h> {
    history: &'h History,
    lives: HashMap<Key, Vec<Life<'h>>>,
    /// The transactions that deleted each key and then aborted, or wrote the key again.
    undone: HashMap<Key, Vec<usize>>,
}

impl<'h> Lives<'h> {
    pub(super) fn new(history: &'h History) -> Self {
        let mut lives = HashMap::<Key, Vec<Life>>::new();
        for (creator, txn) in history.committed() {
            for (key, list) in txn.ops.iter().filter_map(Op::written) {
                if let [name] = list[..]
                    && !txn.deletes(key)
                {
                    lives.entry(key).or_default().push(Life { name, creator, ends: Vec::new() });
                }
            }
        }
        let mut undone = HashMap::<Key, Vec<usize>>::new();
        for (deleter, txn) in history.txns.iter().enumerate() {
            for op in &txn.ops {
                let Op::Delete { key, list } = op else { continue };
                let mut of_key = lives.get_mut(key).into_iter().flatten();
                if !(txn.committed && txn.last_write(*key) == Some(op)) {
                    undone.entry(*key).or_default().push(deleter);
                } else if let Some(life) = of_key.find(|life| list.first() == Some(&life.name)) {
                    life.ends.push((deleter, list));
                }
            }
        }
        Self { history, lives, undone }
    }

    pub(super) fn of(&self, key: Key) -> &[Life<'h>] {
        self.lives.get(&key).map_or(&[], Vec::as_slice)
    }

    /// Where `reader` was when it found the key absent, before it wrote the key itself.
    pub(super) fn position(&self, reader: usize, life: &Life<'h>) -> Position<'h> {
        let txns = &self.history.txns;
        let mut ends = life.ends.iter().filter(|(deleter, _)| self.could_see(reader, *deleter));
        match (ends.next(), ends.next()) {
            _ if reader == life.creator => Position::Before,
            (None, _) => Position::Before,
            (Some(&(deleter, list)), None) if txns[life.creator].ended < txns[reader].began => {
                Position::After { deleter, list }
            }
            _ => Position::Unknown,
        }
    }

    /// A transaction whose delete of the key did not last, and which `reader` may have seen.
    pub(super) fn undone_delete(&self, reader: usize, key: Key) -> Option<usize> {
        self.undone.get(&key)?.iter().copied().rfind(|deleter| self.could_see(reader, *deleter))
    }

    fn could_see(&self, reader: usize, writer: usize) -> bool {
        reader != writer && self.history.txns[writer].began < self.history.txns[reader].ended
    }
}
