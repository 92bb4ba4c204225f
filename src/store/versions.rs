//! A record's committed versions. The newest is in the record, and the older ones are in a chain.
//!
//! ```text
//! record: 7 @ 31 ─▶ 8 @ 24, note of 31 ─▶ deleted @ 9, note of 24
//! ```
//!
//! A commit may leave a *note* for the readers who miss its write. It is kept with the version that
//! was overwritten, since it is of no use once nobody can read that one. So a key that has not been
//! written lately has no chain, and takes one allocation.
//!
//! The newest version is copied out under a lock of its own. Readers walk the chain without a lock.
//! A node that is cut off is freed by `crossbeam-epoch` once every thread that was pinned at the
//! time, for a walk or a worker's step, has let go.
//!
//! The safety of every `unsafe` block rests on three rules:
//!
//! 1. A node has one owner: the link that points to it, or whoever swapped it out of that link.
//! 2. A node that was ever reachable is freed only through [`Link::retire`], or when the whole
//!    chain is dropped, which needs `&mut`.
//! 3. The record's own link changes only under the lock of the newest version.

#![allow(unsafe_code)]

use crossbeam_epoch::{self as epoch, Atomic, Guard, Owned, Shared};

use super::block::Guarded;
use super::{Timestamp, version_bytes};
use crate::base::sync::{Acquire, Relaxed, Release, SeqCst, race_point};
use crate::base::{Blob, Date};

/// One committed state of a key.
#[derive(Clone, Debug, Default)]
pub(crate) struct Version {
    /// `None` for a deleted key.
    pub value: Option<Blob>,
    /// When it was committed; [`Timestamp::NEVER`] stands for the absence before the first write.
    pub committed: Timestamp,
}

/// What the protocol wants readers who miss a version to know about its writer. It is a time before
/// the commit.
pub(crate) type Note = Option<Timestamp>;

/// What has to be known about a value that a newer version has replaced.
#[derive(Clone, Copy)]
pub(crate) struct Replaced {
    pub bytes: isize,
    pub expires: Option<Date>,
}

/// The versions of one record.
pub(crate) struct Versions<'r> {
    newest: Guarded<'r, Version>,
    older: &'r Link,
}

#[derive(Default)]
pub(super) struct Link(Atomic<Node>);

struct Node {
    version: Version,
    /// That of the version which overwrote it, or [`Timestamp::MAX`] for none.
    note: Timestamp,
    older: Link,
}

impl Version {
    fn bytes(&self) -> isize {
        if self.committed == Timestamp::NEVER { 0 } else { version_bytes(self.value.as_ref()) }
    }
}

impl Node {
    fn note(&self) -> Note {
        Some(self.note).filter(|note| *note != Timestamp::MAX)
    }

    /// It and the older ones.
    fn onwards<'g>(first: Option<&'g Self>, guard: &'g Guard) -> impl Iterator<Item = &'g Self> {
        std::iter::successors(first, move |node| node.older.follow(guard))
    }

    fn bytes_onwards(first: Option<&Self>, guard: &Guard) -> isize {
        Self::onwards(first, guard).map(|node| node.version.bytes()).sum()
    }
}

impl Link {
    fn follow<'g>(&'g self, guard: &'g Guard) -> Option<&'g Node> {
        race_point();
        // SAFETY: the node was reachable after `guard` was pinned, and `self` is borrowed, so by
        // rule 2 it outlives `'g`. `Acquire` pairs with the store that published it.
        unsafe { self.0.load(Acquire, guard).as_ref() }
    }

    /// Cuts the chain here, and frees what was behind when no reader can be there. Returns that.
    fn retire<'g>(&'g self, guard: &'g Guard) -> Option<&'g Node> {
        let tail = self.0.swap(Shared::null(), SeqCst, guard);
        // SAFETY: the swap made this thread the tail's only owner (rule 1), and no walk that starts
        // from now on can reach it. It is not freed while `guard` is pinned, and may be dropped on
        // any thread.
        unsafe { tail.as_ref().inspect(|_| guard.defer_destroy(tail)) }
    }
}

impl<'r> Versions<'r> {
    pub(super) fn new(newest: Guarded<'r, Version>, older: &'r Link) -> Self {
        Self { newest, older }
    }

    pub(crate) fn newest(&self) -> Version {
        self.newest.with(|newest| newest.clone())
    }

    pub(super) fn prefetch_value(&self) {
        self.newest.with(|newest| newest.value.iter().for_each(Blob::prefetch));
    }

    /// When the newest version was committed.
    pub(crate) fn newest_time(&self) -> Timestamp {
        self.newest.with(|newest| newest.committed)
    }

    /// The size of the newest version, if it has a value.
    pub(crate) fn newest_bytes(&self) -> Option<isize> {
        self.newest.with(|newest| newest.value.is_some().then(|| newest.bytes()))
    }

    /// The newest version committed at or before `time`.
    pub(crate) fn at(&self, time: Timestamp) -> Version {
        self.as_of(time, |_, _| {})
    }

    /// The same, and `skipped` sees the newer ones, newest first. Its last call therefore gets the
    /// version that overwrote the one returned.
    pub(crate) fn as_of(
        &self,
        time: Timestamp,
        mut skipped: impl FnMut(&Version, Note),
    ) -> Version {
        if let Some(newest) = self.newest.with(|it| (it.committed <= time).then(|| it.clone())) {
            return newest;
        }
        self.find(&mut |version, note| {
            let is_visible = version.committed <= time;
            if !is_visible {
                skipped(version, note);
            }
            is_visible
        })
    }

    /// The newest version that `accept` agrees to.
    pub(crate) fn find(&self, accept: &mut dyn FnMut(&Version, Note) -> bool) -> Version {
        let guard = epoch::pin();
        let (newest, mut older) = self.newest.with(|it| (it.clone(), self.older.follow(&guard)));
        if accept(&newest, older.and_then(Node::note)) {
            return newest;
        }
        while let Some(node) = older {
            older = node.older.follow(&guard);
            if accept(&node.version, older.and_then(Node::note)) {
                return node.version.clone();
            }
        }
        Version::default()
    }

    /// The size of all versions.
    pub(super) fn bytes(&self) -> isize {
        let guard = epoch::pin();
        let (newest, older) = self.newest.with(|it| (it.bytes(), self.older.follow(&guard)));
        newest + Node::bytes_onwards(older, &guard)
    }

    /// Adds the newest version, and describes the one before it if that had a value. A note that is
    /// not before the commit counts as none.
    pub(crate) fn push(&self, version: Version, note: Timestamp) -> Option<Replaced> {
        let note = if note < version.committed { note } else { Timestamp::MAX };
        let guard = epoch::pin();
        self.newest.with(|newest| {
            let version = std::mem::replace(newest, version);
            let replaced = (version.value.as_ref())
                .map(|value| Replaced { bytes: version.bytes(), expires: value.expires() });
            // A key's first version needs a node behind it only to carry its note.
            if version.committed != Timestamp::NEVER || note != Timestamp::MAX {
                // The chain passes from the record's link to the new node's (rules 1 and 3).
                let older = Link(self.older.0.load(Relaxed, &guard).into());
                self.older.0.store(Owned::new(Node { version, note, older }), Release);
            }
            replaced
        })
    }

    /// During recovery, when there is no chain: replaces the value. Returns the size of the old one.
    pub(super) fn reset(&self, value: Blob) -> Option<isize> {
        let version = Version { value: Some(value), committed: Timestamp::RECOVERED };
        let old = self.newest.with(|newest| std::mem::replace(newest, version));
        old.value.is_some().then(|| old.bytes())
    }

    /// Leaves only the newest version, if that has a value and the older ones are `needless` behind its
    /// time. Then runs `done` before another version can be added, and returns the size of what went.
    pub(super) fn settle(
        &self,
        Pin(guard): &Pin,
        needless: impl FnOnce(Timestamp) -> bool,
        done: impl FnOnce(),
    ) -> Option<isize> {
        let retired = self.newest.with(|newest| {
            newest.value.as_ref()?;
            let retired = match self.older.follow(guard) {
                Some(_) => needless(newest.committed).then(|| self.older.retire(guard))?,
                None => None,
            };
            done();
            Some(retired)
        });
        retired.map(|retired| Node::bytes_onwards(retired, guard))
    }

    /// Drops the versions that no snapshot at or after `horizon` can read, and returns their size.
    pub(super) fn trim(&self, horizon: Timestamp) -> isize {
        let guard = epoch::pin();
        let all =
            self.newest.with(|it| (it.committed <= horizon).then(|| self.older.retire(&guard)));
        let retired = all.unwrap_or_else(|| {
            let mut nodes = Node::onwards(self.older.follow(&guard), &guard);
            nodes.find(|node| node.version.committed <= horizon)?.older.retire(&guard)
        });
        Node::bytes_onwards(retired, &guard)
    }
}

/// While the result is held, this thread's walks share one pin and save a fence each. Nothing that
/// is retired meanwhile is freed.
pub(crate) fn pin() -> Pin {
    Pin(epoch::pin())
}

pub(crate) struct Pin(Guard);

impl Pin {
    /// How many chains may be retired between two calls of [`Pin::free_some`], which frees eight
    /// times as many. The library frees by itself only as often as threads pin anew.
    pub(super) const PACE: usize = 64;

    pub(super) fn free_some(&mut self) {
        self.0.repin();
        self.0.flush();
    }
}

/// Frees retired versions now, instead of on some later read. What another thread's pin still
/// covers is left to a later call.
pub(super) fn reclaim() {
    // Garbage expires two epochs after it is handed over, and each flush advances at most one.
    for _ in 0..4 {
        epoch::pin().flush();
    }
}

impl Drop for Link {
    /// Frees the nodes in a loop, since recursion would overflow the stack on a long chain.
    fn drop(&mut self) {
        let mut link = std::mem::take(&mut self.0);
        // SAFETY: `&mut self` shows that nobody walks this chain, and each link owns its node.
        while let Some(mut node) = unsafe { link.try_into_owned() } {
            link = std::mem::take(&mut node.older.0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Record;

    /// Each version has its time as its value, and the time before that as its note.
    fn add(record: &Record<()>, time: u64) {
        let value = Some(Blob::new(&time.to_le_bytes().repeat(4)));
        record.versions().push(Version { value, committed: Timestamp(time) }, Timestamp(time - 1));
    }

    fn chain(times: impl IntoIterator<Item = u64>) -> Record<()> {
        let record = Record::new(b"key");
        times.into_iter().for_each(|time| add(&record, time));
        record
    }

    /// The time of the version read, and the time and note of each that was skipped.
    fn read(record: &Record<()>, time: u64) -> (u64, Vec<(u64, Option<u64>)>) {
        let mut skipped = Vec::new();
        let skip =
            |newer: &Version, note: Note| skipped.push((newer.committed.0, note.map(|it| it.0)));
        let Version { value, committed } = record.versions().as_of(Timestamp(time), skip);
        assert!(value.is_none_or(|value| *value == committed.0.to_le_bytes().repeat(4)));
        (committed.0, skipped)
    }

    #[cfg(feature = "race-tests")]
    #[test]
    fn races_of_a_read_a_commit_and_a_trim() {
        let test = || {
            let record = chain([2, 4]);
            let (writer, collector) = (record.clone(), record.clone());
            let writer = shuttle::thread::spawn(move || [6, 8].map(|time| add(&writer, time)));
            let collector = shuttle::thread::spawn(move || collector.versions().trim(Timestamp(5)));
            let (seen, skipped) = read(&record, 5);
            assert!(seen == 4 && [(8, Some(7)), (6, Some(5))].ends_with(&skipped), "{skipped:?}");
            writer.join().unwrap();
            let one_version = record.versions().newest_bytes().unwrap();
            assert_eq!(collector.join().unwrap(), one_version);
            assert_eq!(record.versions().bytes(), 3 * one_version);
        };
        shuttle::check_random(test, 5_000);
    }

    #[cfg(not(feature = "race-tests"))]
    mod alone {
        use super::*;

        #[test]
        fn a_read_sees_its_version_and_the_ones_it_skips() {
            let record = chain([2, 5, 9]);
            assert_eq!(read(&record, 9), (9, vec![]));
            assert_eq!(read(&record, 4), (2, vec![(9, Some(8)), (5, Some(4))]));
            assert_eq!(read(&record, 1), (0, vec![(9, Some(8)), (5, Some(4)), (2, Some(1))]));
        }

        #[test]
        fn trimming_keeps_what_the_horizon_reads() {
            let record = chain([2, 5, 9]);
            record.versions().trim(Timestamp(8));
            assert_eq!(read(&record, 8), (5, vec![(9, Some(8))]));
            assert_eq!(read(&record, 4).0, 0);
            let one_version = record.versions().newest_bytes();
            assert_eq!(record.versions().settle(&pin(), |_| false, || panic!()), None);
            assert_eq!(record.versions().settle(&pin(), |time| time.0 == 9, || ()), one_version);
            assert_eq!(Some(record.versions().bytes()), one_version);
        }

        #[test]
        fn a_first_version_without_a_note_leaves_nothing_to_collect() {
            let (record, committed) = (chain([]), Timestamp(3));
            record.versions().push(Version { value: Some("v".into()), committed }, committed);
            assert_eq!(record.versions().settle(&pin(), |_| false, || ()), Some(0));
            assert_eq!(record.versions().at(Timestamp(2)).value, None);
        }

        #[test]
        fn a_long_chain_is_dropped_without_recursion() {
            assert_eq!(chain(1..=500_000).versions().newest_time(), Timestamp(500_000));
        }
    }
}
