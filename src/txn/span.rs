//! One shard's part of a transaction that spans several: its vote, and what follows the decision.
//!
//! ```text
//! prepare ─▶ stage keys ─▶ timestamp ─▶ validate ─▶ vote ··· decision ─▶ log ─▶ add versions
//!                          └ only a proposal ┘      └ holds its reads and writes ┘
//! ```
//!
//! To the other transactions of the shard, a part that has voted looks like any commit that has its
//! timestamp, except that the timestamp may still rise. So whoever conflicts with it waits for its end,
//! and by then the shard's clock has passed the timestamp that was agreed.

use std::ops::ControlFlow;
use std::time::Duration;

use super::commit::{Stage, Verdict};
use super::route::FENCE_PAUSE;
use super::{Cx, Digest, Patience, Progress, Protocol, Rec, Step, Stop, receipts};
use crate::api::Error;
use crate::base::sync::SeqCst;
use crate::base::{Lsn, Moment};
use crate::shard::{Decision, Epoch, Handover, LinkId, SNAPSHOT_MOVED, Sharding, Ticket, Vote};
use crate::store::Timestamp;

/// A vote keeps its shard from ending the epoch, so the other parts wait for no longer than this.
const VOTED_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Span {
    /// The transaction is a single call, although this part is not run as one.
    pub is_one_call: bool,
    pub manner: Manner,
    /// The links to its other parts, or to its home.
    pub links: Vec<LinkId>,
    /// The time of its reads, if that is after its snapshot.
    pub(super) reads_at: Option<Timestamp>,
    ticket: Option<(Ticket, Epoch)>,
    pub(super) decision: Option<Decision>,
    /// No other commit can use this idempotency key.
    reserved: Option<Digest>,
    /// The last vote that it waits to be decided.
    awaited: Option<Ticket>,
    /// When it first had to pause although other parts may have voted.
    paused: Option<Moment>,
    /// It is a step of a move, and its rows go past the protocol and the rules.
    pub(super) is_mover: bool,
    pub(super) has_fence: bool,
    pub(super) has_target: bool,
    pub(super) handover: Option<Box<Handover>>,
}

/// How a part commits.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Manner {
    /// Its home has not said yet, so not even a refusal commits.
    #[default]
    Untold,
    ByVote,
    /// As a transaction on one shard does.
    Alone,
}

impl<'a, P: Protocol> Cx<'a, P> {
    pub(crate) fn span(&mut self) -> &mut Span {
        self.txn.span.get_or_insert_default()
    }

    /// For a transaction that has a span.
    pub(crate) fn shard(&mut self) -> &'a Sharding {
        self.sharding().expect("only a shard's transactions span")
    }

    /// Fails if the idempotency key is used, and otherwise gives it to the commit.
    pub(crate) fn use_key(&mut self, key: &[u8]) -> Result<(), Error> {
        let digest = Digest::of(key);
        if *self.txn.receipt.get_or_insert(digest) != digest {
            return Err(receipts::differs());
        }
        let found = self.core.common.receipts.find(digest, self.local.now);
        found.map_or(Ok(()), |_| Err(receipts::used()))
    }

    /// Takes the part as far as its vote.
    pub(crate) fn vote(&mut self, state: &mut P::State, withdraws: bool) -> Step<Vote, P> {
        if self.span().manner == Manner::Untold && withdraws && self.txn.withdrawn.is_none() {
            self.withdraw(state, Ok(()));
        }
        self.span().manner = Manner::ByVote;
        self.commit(state)?;
        Ok(Vote {
            time: self.txn.handle.timestamp(),
            epoch: self.span().ticket.map_or(0, |(_, epoch)| epoch),
            wrote: !self.txn.writes.is_empty(),
            refusal: self.txn.withdrawn.clone().and_then(Result::err),
            sums: self.txn.sums.take().map(Vec::from).unwrap_or_default(),
        })
    }

    /// Sees to it that nothing can keep the part from committing any more. All that it builds on is in
    /// the log by now, so the current epoch is late enough.
    pub(super) fn prepare_vote(&mut self) -> Result<(), Error> {
        self.span().ticket = Some(self.shard().ledger.lock().vote());
        if let Some(digest) = self.txn.receipt {
            let owner = self.txn.charge.account.owner();
            self.core.common.receipts.reserve(digest, owner, self.local.now)?;
            self.span().reserved = Some(digest);
        }
        Ok(())
    }

    /// Shortens a wait of a part whose fellows may have voted.
    pub(crate) fn hurry(&mut self, stop: Stop<P::Shared>) -> Stop<P::Shared> {
        let now = self.local.now;
        match stop {
            Stop::Wait(_) => stop.with_patience(Patience::AtMost(VOTED_PATIENCE)),
            // The longest sleep is that of a home which waits for answers.
            Stop::Sleep(pause)
                if pause < Duration::MAX
                    && now.since(*self.span().paused.get_or_insert(now)) >= VOTED_PATIENCE =>
            {
                let why = "one shard could not take the commit for a second, while others had voted on it";
                Error::aborted_without_key("wait-timeout", why).into()
            }
            stop => stop,
        }
    }

    /// Commits a part that has voted. If it has withdrawn, it fails with its refusal all the same.
    pub(crate) fn decide(&mut self, state: &mut P::State, decision: Decision) -> Step<(), P> {
        if self.txn.stage == Stage::Voted {
            if decision.withdraws && self.txn.withdrawn.is_none() {
                self.withdraw(state, Ok(()));
            }
            self.txn.receipt.take_if(|_| decision.withdraws);
            let (committed, is_mover) = (decision.time, self.txn.is_mover());
            self.core.common.timeline.advance_to(committed);
            self.txn.handle.agree_on(committed);
            let note = self.core.protocol.agreed(self, committed, is_mover);
            self.span().decision = Some(decision);
            self.txn.stage = Stage::Logging(Verdict { committed, note });
        }
        self.commit(state)
    }

    /// Has `append` add a record in the epoch that it belongs to, which is 0 unless it is provisional.
    pub(super) fn append_in_epoch(
        &mut self,
        append: impl FnOnce(Epoch) -> Result<Lsn, Error>,
    ) -> Result<Lsn, Error> {
        let (common, txn) = (&self.core.common, &mut *self.txn);
        let Some(sharding) = &common.sharding else { return append(0) };
        let agreed = txn.span.as_ref().and_then(|span| span.decision).map(|it| it.epoch);
        let doubts_all = sharding.doubts_all.load(SeqCst);
        if agreed.is_none() && !doubts_all && txn.doubts <= common.settled() {
            return append(0);
        }
        let mut ledger = sharding.ledger.lock();
        let entered = agreed.or_else(|| doubts_all.then(|| ledger.current()));
        txn.epoch = entered.unwrap_or_else(|| ledger.for_dependents());
        let lsn = append(txn.epoch)?;
        if let Some(epoch) = entered {
            let span = txn.span.as_mut().filter(|_| agreed.is_some());
            ledger.enter(epoch, lsn, span.into_iter().flat_map(|span| span.links.drain(..)));
        }
        Ok(lsn)
    }

    /// Waits until every part that has voted by the first call is over.
    pub(crate) fn await_votes(&mut self) -> Step<(), P> {
        let ledger = self.shard().ledger.lock();
        let last = *self.span().awaited.get_or_insert(ledger.last_ticket());
        if ledger.has_votes_up_to(last) { Err(Stop::Sleep(FENCE_PAUSE)) } else { Ok(()) }
    }

    /// Makes `time` the time of its reads. Fails unless those so far are true of that time too.
    pub(crate) fn read_at(
        &mut self,
        state: &mut P::State,
        time: Timestamp,
        progress: &mut Progress,
    ) -> Step<(), P> {
        let before = self.snapshot();
        if time > before {
            self.touched(before);
            self.core.common.timeline.advance_to(time);
            self.span().reads_at = Some(time);
            self.core.protocol.snapshot_moved(state);
        }
        let Some(touched) = self.txn.touched.as_ref().filter(|it| it.since < time) else {
            return Ok(());
        };
        let (since, keys, ranges) = (touched.since, touched.keys.clone(), touched.ranges.clone());
        let check = |cx: &mut Self, record: &Rec<P>| -> Step<_, P> {
            record.settle()?;
            let written = record.versions().newest_time();
            if written <= since {
                return Ok(ControlFlow::Continue(()));
            }
            let why = "the other transaction wrote it between this one's read and its first use of \
                       another shard; a retry with its token reads all shards at one time";
            let writer = cx.core.common.labels.of(written);
            Err(Error::aborted(SNAPSHOT_MOVED, record.key(), writer, why).into())
        };
        // Reading again tells the protocol of the new time.
        for key in keys.iter().skip(progress.applied) {
            self.read_key(state, key)?;
            self.core.store.find(key).map(|record| check(self, &record)).transpose()?;
            progress.applied += 1;
        }
        for range in ranges.iter().skip(progress.claimed) {
            if progress.rest.is_none() {
                self.open_range(state, range, false);
                self.close_range(state, range, None);
                progress.rest = Some(range.clone()).filter(|range| !range.is_empty());
            }
            self.each_record(&mut progress.rest, check)?;
            progress.claimed += 1;
        }
        self.check_not_moved()?;
        self.touched(time).since = time;
        Ok(())
    }

    /// Lets go of all that it holds as a part. Its records are in the log, if it has any.
    pub(super) fn release_span(&mut self) {
        let (Some(span), Some(sharding)) = (self.txn.span.take(), &self.core.common.sharding)
        else {
            return;
        };
        if let Some((ticket, _)) = span.ticket {
            sharding.ledger.lock().end_vote(ticket);
            // The epoch may be complete now, which the node finds out at a flush.
            self.local.logged = true;
        }
        span.reserved.into_iter().for_each(|digest| self.core.common.receipts.release(digest));
        if span.has_fence {
            sharding.placement.take_down_fence();
        }
        if span.has_target {
            sharding.placement.release_target();
        }
    }
}
