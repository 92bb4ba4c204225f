//! One leg of a watch, on the leader of its shard.

use std::task::{Context, Poll};

use crate::api::{Account, Changes, Error, Watch};
use crate::base::sync::Arc;
use crate::base::{Blob, KeyRange, Lsn};
use crate::shard::{Handover, ShardId, Sharding};
use crate::watch::{Watcher, Watches, cursor};

/// What a shard is asked for.
#[derive(Clone, Debug)]
pub struct Leg {
    /// It has the whole range. The shard's log has only the keys that the shard owns.
    pub watch: Watch,
    /// Without a cursor, it starts before any step that is later than this version of the map.
    pub(super) as_of: u64,
    /// It gives no cursor before it has reached the present end of the log.
    pub(super) catches_up: bool,
    /// It sends the rows that steps bring to the shard.
    pub(super) wants_rows: bool,
}

/// The next that a leg has to tell.
#[derive(Debug)]
pub struct Report {
    pub(super) changes: Changes,
    /// It comes next in the log, after the changes and their cursor.
    pub(super) step: Option<Step>,
    /// No range had moved as of the cursor.
    pub(super) is_undivided: bool,
}

/// A step of a move, as far as it concerns one leg. It names no key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::watch) struct Step {
    /// That of the map which it makes.
    pub(super) version: u64,
    /// So many of the next changes are the rows that it brings.
    pub(super) rows: u64,
    /// It takes the shard's last part of the range.
    pub(super) ends_leg: bool,
    /// It gives another shard its first part: that shard, and a cursor there from before the step.
    pub(super) starts_leg: Option<(ShardId, Blob)>,
}

/// What makes a follower a leg.
#[derive(Clone, Copy)]
pub(in crate::watch) struct Marker {
    shard: ShardId,
    wants_rows: bool,
}

impl Marker {
    pub(in crate::watch) fn concerns(self, handover: &Handover, range: &KeyRange) -> bool {
        [handover.from, handover.to].contains(&self.shard) && handover.slice.overlaps(range)
    }

    /// Whether the rows of the step's record are sent.
    pub(in crate::watch) fn sends_rows(self, handover: &Handover) -> bool {
        self.wants_rows && handover.to == self.shard
    }

    pub(in crate::watch) fn mark(self, handover: &Handover, range: &KeyRange, rows: u64) -> Step {
        let Handover { slice, from, to, map, cursor } = handover;
        let parts_of = |shard| map.pieces(range).filter(move |(_, owner)| *owner == shard);
        let is_first = parts_of(*to).all(|(part, _)| slice.hull(&part) == *slice);
        let gives = *from == self.shard;
        Step {
            version: map.version(),
            rows,
            ends_leg: gives && parts_of(*from).next().is_none(),
            starts_leg: (gives && is_first).then(|| (*to, cursor.clone())),
        }
    }
}

/// An open leg. Dropping it ends the leg.
pub struct LegWatcher {
    watcher: Watcher,
    sharding: Arc<Sharding>,
}

impl LegWatcher {
    /// The leg's range must have been checked.
    pub(crate) fn open(
        watches: &Arc<Watches>,
        sharding: &Arc<Sharding>,
        account: &Account,
        leg: &Leg,
    ) -> Result<Self, Error> {
        let (history, placement) = (&watches.history, &sharding.placement);
        let start = || {
            let base = match &leg.watch.cursor {
                Some(cursor) => cursor::resolve(cursor, history)?,
                None => {
                    let range = KeyRange::new(&leg.watch.start, &leg.watch.end);
                    let base = placement.end_of_version(leg.as_of, &range, || history.appended());
                    let is_kept = |base: &Lsn| history.check_kept(*base).is_ok();
                    let why = "the range has moved, and the node that was asked has yet to hear";
                    base.filter(is_kept).ok_or_else(|| Error::unavailable(why))?
                }
            };
            Ok(base..if leg.catches_up { history.appended() } else { base })
        };
        let marker = Marker { shard: placement.shard, wants_rows: leg.wants_rows };
        let watcher = watches.open_from(account, &leg.watch, Some(marker), start)?;
        Ok(Self { watcher, sharding: sharding.clone() })
    }

    /// Like [`Watcher::poll_next`].
    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Result<Report, Error>> {
        self.watcher.poll_marked(context).map_ok(|(changes, step)| Report {
            changes,
            step,
            is_undivided: self.sharding.placement.own().version() == 0,
        })
    }
}

impl std::fmt::Debug for LegWatcher {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("LegWatcher").finish_non_exhaustive()
    }
}
