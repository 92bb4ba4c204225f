//! Scans over several shards, and the backup, which is one.

use super::Turn;
use super::home::Home;
use super::jobs::{Job, Worked};
use crate::api::{Entry, Error, Request, Response, Scan};
use crate::base::sync::Arc;
use crate::base::{Blob, KeyRange};
use crate::rules::Table;
use crate::shard::Ask;
use crate::txn::{Protocol, Step};

/// A page goes on into the next range only while it is smaller than this, so that it still fits a
/// client's 4 MiB.
const PAGE_GOES_ON_BYTES: usize = 512 << 10;
const ROW_OVERHEAD_BYTES: usize = 16;

pub(super) struct Scanning {
    scan: Scan,
    rest: Option<KeyRange>,
    /// The piece that a shard is scanning.
    asked: Option<KeyRange>,
    entries: Vec<Entry>,
    rows: usize,
    bytes: usize,
}

/// What is left of a backup of several shards.
pub(super) struct Backup {
    /// The rules that it holds, until they are known to be those of its snapshot.
    unconfirmed: Option<Arc<Table>>,
    /// The key at which its rows go on.
    next: Option<Blob>,
}

impl Home {
    /// Scans one range of the map after the other.
    pub(super) fn scan<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        request: &Request,
        scan: &Scan,
    ) -> Step<Option<Worked>, P> {
        let Job::Scanning(job) = &mut self.job else {
            self.start(turn, request)?;
            let rest = Some(KeyRange::new(&scan.start, &scan.end)).filter(|it| !it.is_empty());
            let (scan, entries) = (scan.clone(), Vec::new());
            let job = Scanning { scan, rest, asked: None, entries, rows: 0, bytes: 0 };
            self.job = Job::Scanning(job.into());
            return Ok(None);
        };
        if let (None, Some(rest)) = (&job.asked, &job.rest) {
            turn.cx.shard();
            let mut pieces = self.map.as_ref().unwrap_or(&turn.cx.local.view.routes).pieces(rest);
            let (piece, shard) = if scan.reverse { pieces.by_ref().last() } else { pieces.next() }
                .expect("what is left of the range is not empty");
            drop(pieces);
            let (start, end) = (piece.start.clone(), piece.end_key().cloned().unwrap_or_default());
            let limit = scan.limit.saturating_sub(job.rows);
            let ask = Ask::Run(Request::Scan(Scan { start, end, limit, ..job.scan.clone() }));
            job.asked = Some(piece);
            self.parts.ask(&mut turn.cx, shard, ask);
        }
        let response = match self.responses(turn)? {
            Ok(mut responses) => responses.pop().map(|(_, response)| response),
            Err(worked) => return Ok(worked),
        };
        let Job::Scanning(job) = &mut self.job else { return Ok(None) };
        Ok(job.add(response).map(Worked::Answer))
    }

    /// A backup is a scan of all keys, and then the receipts that shard 0 keeps.
    pub(super) fn back_up<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        request: &Request,
    ) -> Step<Option<Worked>, P> {
        if self.backup.is_none() {
            let rules =
                turn.cx.start_backup_of_shards(matches!(request, Request::BackupWithKeys))?;
            // It never takes part in conflicts, whichever level it has.
            turn.cx.txn.is_bystander = true;
            self.backup = Some(Backup { unconfirmed: Some(rules), next: Some(Blob::default()) });
        }
        let Some(start) = self.backup.as_ref().and_then(|backup| backup.next.clone()) else {
            // The rules and receipts of the snapshot are here once those who had voted are done.
            turn.cx.await_votes()?;
            return Ok(Some(Worked::Answer(turn.cx.run(turn.state, request, turn.progress)?)));
        };
        let scan = Scan { start, ..Scan::default() };
        if !matches!(self.job, Job::Scanning(_)) {
            return self.scan(turn, request, &scan);
        }
        if self.backup.as_ref().is_some_and(|backup| backup.unconfirmed.is_some()) {
            self.parts.gather(turn)?;
            turn.cx.await_votes()?;
            let rules = self.backup.as_mut().and_then(|backup| backup.unconfirmed.take());
            if !rules.is_some_and(|rules| Arc::ptr_eq(&rules, &turn.cx.rules().current)) {
                let why = "a rule was changed while the backup began";
                return Err(Error::aborted_without_key("rule-change", why).into());
            }
        }
        Ok(match self.scan(turn, &Request::Scan(scan.clone()), &scan)? {
            Some(Worked::Answer(Response::Page { entries, more })) => {
                let last = entries.last().filter(|_| more).map(|last| KeyRange::only(&last.key));
                let next = last.and_then(|last| last.end_key().cloned());
                self.backup = Some(Backup { unconfirmed: None, next });
                Some(Worked::Answer(turn.cx.add_to_backup(&entries)))
            }
            other => other,
        })
    }
}

impl Scanning {
    /// Takes the response for the piece that was asked for. Returns the scan's own once it is complete.
    fn add(&mut self, response: Option<Response>) -> Option<Response> {
        let mut more = false;
        match response {
            Some(Response::Page { mut entries, more: is_cut }) => {
                let weigh = |row: &Entry| row.key.len() + row.value.len() + ROW_OVERHEAD_BYTES;
                self.bytes += entries.iter().map(weigh).sum::<usize>();
                (self.rows, more) = (self.rows + entries.len(), is_cut);
                self.entries.append(&mut entries);
            }
            Some(Response::Count { count, more: is_cut }) => {
                (self.rows, more) = (self.rows + count as usize, is_cut);
            }
            _ => {}
        }
        let covered = self.rest.take().zip(self.asked.take());
        self.rest = covered.and_then(|(rest, piece)| rest.after(&piece, self.scan.reverse));
        let is_full =
            self.scan.limit > 0 && self.rows >= self.scan.limit || self.bytes >= PAGE_GOES_ON_BYTES;
        if !more && !is_full && self.rest.is_some() {
            return None;
        }
        let more = more || self.rest.is_some();
        Some(match self.scan.count_only {
            true => Response::Count { count: self.rows as u64, more },
            false => Response::Page { entries: std::mem::take(&mut self.entries), more },
        })
    }
}
