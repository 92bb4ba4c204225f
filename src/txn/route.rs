//! Whether a request's keys are on this shard, and whether they stay there until the commit.
//!
//! A transaction that reads a snapshot goes by the map as of that snapshot, so a move does not disturb
//! it. Any other is aborted if a key that it has touched moves before it commits.

use std::time::Duration;

use super::{Cx, Protocol, Step, Stop};
use crate::api::{Error, Isolation, Request, Response};
use crate::base::sync::Arc;
use crate::shard::{Map, Sharding, Touched, extents, range_moved};
use crate::store::Timestamp;

/// How often a transaction looks whether a step of a move is over.
pub(super) const FENCE_PAUSE: Duration = Duration::from_millis(1);

impl<'a, P: Protocol> Cx<'a, P> {
    /// What the shard shares, with the worker's view of it brought up to date. `None` where
    /// transactions cannot span shards.
    pub(crate) fn sharding(&mut self) -> Option<&'a Sharding> {
        let sharding = self.core.common.sharding.as_deref().filter(|_| P::SPANS_SHARDS)?;
        sharding.placement.refresh(&mut self.local.view);
        Some(sharding)
    }

    /// Whether all its reads are as of one time, which nothing can hold against it later.
    pub(crate) fn reads_snapshot(&self) -> bool {
        self.txn.is_bystander
            || self.txn.only_reads
                && !self.core.protocol.is_commit_ordered()
                && self.txn.handle.isolation != Isolation::ReadCommitted
    }

    /// Whether it has used nothing on this shard.
    pub(crate) fn is_untouched(&self) -> bool {
        let txn = &self.txn;
        txn.touched.as_ref().is_none_or(|touched| touched.is_empty())
            && !txn.is_untracked
            && txn.receipt.is_none()
            && txn.proposal.is_none()
    }

    /// Returns `None` if the request can run here, and otherwise a map that says where its keys are.
    pub(crate) fn locate(&mut self, request: &Request) -> Step<Option<Arc<Map>>, P> {
        if !P::SPANS_SHARDS || extents(request).next().is_none() {
            return Ok(None);
        }
        if self.txn.is_autocommit && !self.txn.only_reads {
            self.note_one_call_read(request);
        }
        // The time comes first: a step that has no fence up yet will have a later one.
        let snapshot = self.reads_snapshot().then(|| self.snapshot());
        let time = snapshot.unwrap_or_else(|| self.core.common.timeline.latest());
        let Some(Sharding { placement, .. }) = self.sharding() else { return Ok(None) };
        if !self.local.view.is_divided {
            self.txn.is_untracked = true;
            return Ok(None);
        }
        self.rest_on_map();

        let view = &self.local.view;
        if view.fence.as_ref().is_some_and(|fence| extents(request).any(|it| it.meets(fence))) {
            // The step waits for votes, and those may wait for what this transaction holds.
            let may_wait = snapshot.is_some() || self.txn.span.is_none() && self.is_untouched();
            return Err(if may_wait { Stop::Sleep(FENCE_PAUSE) } else { range_moved().into() });
        }
        let map = match snapshot {
            Some(time) if time < view.last_step.0 || self.txn.is_stale => {
                &placement.own_at(time).ok_or_else(range_moved)?
            }
            Some(_) => &view.own,
            None => &view.routes,
        };
        if !self.txn.is_expiry && !extents(request).all(|it| it.is_on(placement.shard, map)) {
            return Ok(Some(map.clone()));
        }
        let touched = self.touched(time);
        extents(request).for_each(|extent| touched.add(extent));
        Ok(None)
    }

    /// What it has touched. `time` counts if that is nothing so far.
    pub(super) fn touched(&mut self, time: Timestamp) -> &mut Touched {
        if std::mem::take(&mut self.txn.is_untracked) {
            let since = if self.reads_snapshot() { self.snapshot() } else { Timestamp::NEVER };
            self.txn.touched = Some(Touched::everything(since).into());
        }
        self.txn.touched.get_or_insert_with(|| Touched::nothing(time).into())
    }

    /// Fails if the response may have missed rows because they have moved.
    pub(crate) fn check_response(
        &mut self,
        request: &Request,
        response: &Response,
    ) -> Result<(), Error> {
        if let (Request::Scan(scan), Response::Page { entries, more: true }) = (request, response)
            && let Some((touched, last)) = self.txn.touched.as_mut().zip(entries.last())
            && !self.txn.is_untracked
        {
            touched.stop_at(&last.key, scan.reverse);
        }
        let is_as_of_snapshot = match request {
            Request::Read(read) => !read.unchecked && self.reads_snapshot(),
            Request::Scan(_) => self.reads_snapshot(),
            _ => return Ok(()),
        };
        if is_as_of_snapshot { Ok(()) } else { self.check_not_moved() }
    }

    /// For a commit that has its timestamp, and its keys staged.
    pub(super) fn check_placement(&mut self) -> Result<(), Error> {
        if self.sharding().is_none() || !self.local.view.is_divided {
            return Ok(());
        }
        self.rest_on_map();
        if self.reads_snapshot() { Ok(()) } else { self.check_not_moved() }
    }

    pub(super) fn check_not_moved(&mut self) -> Result<(), Error> {
        let Some(Sharding { placement, .. }) = self.sharding() else { return Ok(()) };
        if self.txn.is_untracked && self.local.view.is_divided {
            self.touched(Timestamp::NEVER);
        }
        let view = &self.local.view;
        let has_moved = self.txn.touched.as_ref().is_some_and(|touched| {
            view.fence.as_ref().is_some_and(|fence| touched.meets(fence))
                || view.last_step.0 > touched.since && placement.has_moved(touched)
        });
        if has_moved { Err(range_moved()) } else { Ok(()) }
    }

    /// That a key is here, even an absent one, is true only if the last step stands.
    fn rest_on_map(&mut self) {
        self.txn.rest_on_doubtful(self.local.view.last_step.1);
    }
}
