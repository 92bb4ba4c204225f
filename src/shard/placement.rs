//! What a shard owns now, what it has owned of late, and where it sends calls for other keys.
//!
//! A shard takes part in every step that changes what it owns, so the map of its last step is right
//! about its own ranges. For the others it goes by the newest map that it has heard of.
//!
//! A step first puts up a *fence* around its keys, and then reads them, waiting for those that are
//! staged. A commit stages its keys and then looks at the fence. So every commit either sees the fence
//! and aborts, or is seen by the step.

use std::collections::{BTreeSet, VecDeque};

use super::{FIRST_SHARD, Handover, MOST_SHARDS, Map, ShardId, Touched};
use crate::api::Error;
use crate::base::sync::{Arc, AtomicU64, Mutex, SeqCst};
use crate::base::{KeyRange, Lsn};
use crate::store::Timestamp;

/// A transaction that began before so many steps is aborted.
const REMEMBERED_STEPS: usize = if cfg!(test) { 16 } else { 4096 };

pub(crate) struct Placement {
    pub shard: ShardId,
    revision: AtomicU64,
    state: Mutex<State>,
}

/// Each worker keeps a copy, and pays one load to see that it is fresh.
#[derive(Clone, Default)]
pub(crate) struct View {
    revision: u64,
    /// Until then the cluster is one shard, and transactions keep no track of their keys.
    pub is_divided: bool,
    /// The map of the shard's last step, and the newest that is known.
    pub own: Arc<Map>,
    pub routes: Arc<Map>,
    /// The timestamp and the log record of the shard's last step.
    pub last_step: (Timestamp, Lsn),
    pub fence: Option<KeyRange>,
}

#[derive(Default)]
struct State {
    view: View,
    /// Oldest first. The slice of the first one does not count, so that there always is one.
    steps: VecDeque<Step>,
    /// A map from another shard, where it was settled.
    heard: Arc<Map>,
    /// On the first shard, those that may be given a range.
    members: BTreeSet<ShardId>,
    /// On the first shard, the target of the step that is under way.
    target: Option<ShardId>,
}

#[derive(Default)]
struct Step {
    time: Timestamp,
    lsn: Lsn,
    slice: KeyRange,
    map: Arc<Map>,
}

impl State {
    fn last(&self) -> &Step {
        self.steps.back().expect("the first step is never removed")
    }
}

fn newer<'a>(a: &'a Arc<Map>, b: &'a Arc<Map>) -> &'a Arc<Map> {
    if b.version() > a.version() { b } else { a }
}

impl Placement {
    pub(super) fn new(shard: ShardId) -> Self {
        let placement = Self { shard, revision: AtomicU64::new(0), state: Mutex::default() };
        placement.restart_at(Arc::default());
        placement
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let (last, fence) = (state.last(), state.view.fence.clone());
        let routes = newer(&last.map, &state.heard).clone();
        state.view = View {
            revision: state.view.revision + 1,
            is_divided: state.view.is_divided || self.shard != FIRST_SHARD || routes.version() > 0,
            own: last.map.clone(),
            routes,
            last_step: (last.time, last.lsn),
            fence,
        };
        self.revision.store(state.view.revision, SeqCst);
        result
    }

    pub(crate) fn refresh(&self, copy: &mut View) {
        if copy.revision != self.revision.load(SeqCst) {
            *copy = self.state.lock().view.clone();
        }
    }

    /// Called before any transaction here has to do with another shard.
    pub(crate) fn divide(&self) {
        self.change(|state| state.view.is_divided = true);
    }

    /// The map of the shard's last step.
    pub(crate) fn own(&self) -> Arc<Map> {
        self.state.lock().last().map.clone()
    }

    /// The same for a snapshot. `None` if that is older than the steps that are remembered.
    pub(crate) fn own_at(&self, time: Timestamp) -> Option<Arc<Map>> {
        self.state.lock().steps.iter().rfind(|step| step.time <= time).map(|step| step.map.clone())
    }

    /// The newest map that no roll-back can undo, if the log is settled up to there.
    pub(crate) fn settled(&self, settled: Lsn) -> Arc<Map> {
        let state = self.state.lock();
        let own = state.steps.iter().rfind(|step| step.lsn <= settled);
        own.map_or(&state.heard, |own| newer(&own.map, &state.heard)).clone()
    }

    /// The last record up to which the shard has had the part of `range` that it has in this version
    /// of the map. `appended` gives the end of the log. `None` if the step after it is not remembered.
    pub(crate) fn end_of_version(
        &self,
        version: u64,
        range: &KeyRange,
        appended: impl FnOnce() -> Lsn,
    ) -> Option<Lsn> {
        let state = self.state.lock();
        let first_later = state.steps.partition_point(|step| step.map.version() <= version);
        match state.steps.range(first_later..).find(|step| step.slice.overlaps(range)) {
            _ if first_later == 0 => None,
            // A step that was followed has no record's number.
            Some(step) => step.lsn.0.checked_sub(1).map(Lsn),
            None => Some(appended()),
        }
    }

    /// Whether a step has moved any of these keys since they were first touched.
    pub(crate) fn has_moved(&self, touched: &Touched) -> bool {
        let state = self.state.lock();
        let mut later = state.steps.iter().enumerate().rev();
        let found = later.find(|(position, step)| {
            step.time <= touched.since || *position == 0 || touched.meets(&step.slice)
        });
        found.is_some_and(|(_, step)| step.time > touched.since)
    }

    /// Takes a map that is settled.
    pub(crate) fn hear(&self, map: Arc<Map>) {
        if map.version() > self.state.lock().heard.version() {
            self.change(|state| state.heard = newer(&state.heard, &map).clone());
        }
    }

    /// Returns false if another step has its fence up.
    pub(crate) fn put_up_fence(&self, around: &KeyRange) -> bool {
        self.change(|state| {
            let is_free = state.view.fence.is_none();
            state.view.is_divided = true;
            state.view.fence.get_or_insert_with(|| around.clone());
            is_free
        })
    }

    pub(crate) fn take_down_fence(&self) {
        self.change(|state| state.view.fence = None);
    }

    /// Has `log` append the step's record, and puts its map in force. Under one lock, so that a
    /// checkpoint which starts after the record has the map.
    pub(crate) fn enact(
        &self,
        handover: &Handover,
        time: Timestamp,
        log: impl FnOnce() -> Result<Lsn, Error>,
    ) -> Result<Lsn, Error> {
        self.change(|state| {
            let (lsn, slice, map) = (log()?, handover.slice.clone(), handover.map.clone());
            state.steps.push_back(Step { time, lsn, slice, map });
            if state.steps.len() > REMEMBERED_STEPS && state.steps[1].lsn < lsn {
                state.steps.pop_front();
            }
            Ok(lsn)
        })
    }

    /// Takes a step that is settled, as a follower does.
    pub(crate) fn follow(&self, handover: Handover, time: Timestamp) {
        let Handover { slice, map, .. } = handover;
        self.change(|state| {
            state.steps.push_back(Step { time, lsn: Lsn::default(), slice, map });
            state.steps.drain(..state.steps.len().saturating_sub(REMEMBERED_STEPS));
        });
    }

    /// Takes back the steps after this record.
    pub(crate) fn undo(&self, settled: Lsn) {
        self.change(|state| {
            while state.steps.len() > 1 && state.last().lsn > settled {
                state.steps.pop_back();
            }
        });
    }

    /// Forgets all steps, when the store is loaded or replaced.
    pub(crate) fn restart_at(&self, map: Arc<Map>) {
        self.change(|state| state.steps = [Step { map, ..Step::default() }].into());
    }

    pub(crate) fn set_members(&self, members: BTreeSet<ShardId>) {
        self.state.lock().members = members;
    }

    pub(crate) fn is_member(&self, shard: ShardId) -> bool {
        self.state.lock().members.contains(&shard)
    }

    /// Keeps the shard from being removed until [`Placement::release_target`].
    pub(crate) fn claim_target(&self, shard: ShardId) -> Result<(), Error> {
        if shard >= MOST_SHARDS {
            let why = format!("there is no shard {shard}; their numbers are below {MOST_SHARDS}");
            return Err(Error::invalid(why));
        }
        let mut state = self.state.lock();
        if shard != FIRST_SHARD && !state.members.contains(&shard) {
            return Err(Error::precondition(format!(
                "there is no shard {shard}; start a node with --shard {shard}, and wait until it is \
                 healthy"
            )));
        }
        state.target = Some(shard);
        Ok(())
    }

    pub(crate) fn release_target(&self) {
        self.state.lock().target = None;
    }

    /// Lets no further range move to the shard. Fails unless it is empty for good.
    pub(crate) fn retire(&self, shard: ShardId, settled: Lsn) -> Result<(), Error> {
        let mut state = self.state.lock();
        let unsettled = state.steps.iter().rev().take_while(|step| step.lsn > settled).count();
        let mut possible = state.steps.iter().rev().take(unsettled + 1);
        if state.target == Some(shard) || possible.any(|step| step.map.shards().contains(&shard)) {
            return Err(Error::precondition(format!(
                "shard {shard} still owns keys; move its ranges to other shards first"
            )));
        }
        state.members.remove(&shard);
        Ok(())
    }
}
