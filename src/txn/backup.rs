//! Reading a snapshot as the bytes of a backup.
//!
//! The commits up to a timestamp include all that they read from, so a snapshot is a state that a
//! crash could have left, whichever the protocol. Reading it takes no lock and causes no conflict.
//!
//! The receipts come after the rows. A commit of the snapshot may still be on its way to the log
//! when the backup starts, but its keys are staged, so the walk over the rows waits for it.

use std::ops::ControlFlow;

use super::{Cx, Digest, Protocol, Step};
use crate::api::{Entry, Error, Response};
use crate::base::KeyRange;
use crate::base::sync::Arc;
use crate::log::BackupWriter;
use crate::rules::{self, Table};
use crate::shard::range_moved;

pub(super) struct Backup {
    writer: BackupWriter,
    /// The rows that are left.
    rest: Option<KeyRange>,
    /// The last receipt that was looked at.
    receipt: Option<Digest>,
    /// How many receipts had been issued before the snapshot, if it is to have receipts.
    issued: Option<u64>,
}

impl Backup {
    fn new(table: &Table, issued: Option<u64>, has_expiries: bool) -> Self {
        let mut writer = BackupWriter::new(issued.is_some(), has_expiries);
        writer.push(rules::KEY, &table.encode(), None);
        Self { writer, rest: None, receipt: None, issued }
    }
}

impl<P: Protocol> Cx<'_, P> {
    pub(super) fn back_up(&mut self, with_receipts: bool) -> Step<Response, P> {
        let mut backup = match self.txn.backup.take() {
            Some(backup) => backup,
            None => Box::new(self.start_backup(with_receipts)?),
        };
        let more = self.fill(&mut backup);
        let piece = more.map(|more| Response::Backup { bytes: backup.writer.take(more), more });
        self.txn.backup = Some(backup);
        piece
    }

    fn start_backup(&mut self, with_receipts: bool) -> Result<Backup, Error> {
        self.check_fit_for_backup()?;
        let issued = with_receipts.then(|| self.core.common.receipts.issued());
        // The rules must be those of the snapshot, or the data might break them.
        let table = loop {
            if let Some(table) = self.core.common.surviving_rules() {
                break table;
            }
            let (version, snapshot) = (self.rules().version, self.snapshot());
            if self.rules().version == version {
                break self.rules().current.clone();
            }
            self.local.snapshots.close(&self.core.common.timeline, snapshot);
            self.txn.snapshot = None;
        };
        if self.sharding().is_some() && self.local.view.is_divided {
            let why = "a backup of several shards must be taken on the leader of shard 0";
            return Err(if self.txn.is_stale { Error::precondition(why) } else { range_moved() });
        }
        let has_expiries = self.core.store.expiries.is_in_use();
        Ok(Backup { rest: Some(KeyRange::default()), ..Backup::new(&table, issued, has_expiries) })
    }

    /// Starts a backup whose rows come from [`Cx::add_to_backup`], before it has a snapshot. Returns
    /// the rules, which must still be in force once it has.
    pub(crate) fn start_backup_of_shards(
        &mut self,
        with_receipts: bool,
    ) -> Result<Arc<Table>, Error> {
        self.check_fit_for_backup()?;
        let issued = with_receipts.then(|| self.core.common.receipts.issued());
        let table = self.rules().current.clone();
        self.txn.backup = Some(Backup::new(&table, issued, true).into());
        Ok(table)
    }

    /// Returns the next piece.
    pub(crate) fn add_to_backup(&mut self, rows: &[Entry]) -> Response {
        let Backup { writer, .. } = &mut **self.txn.backup.as_mut().expect("the backup has begun");
        rows.iter().for_each(|row| writer.push(&row.key, &row.value, row.value.expires()));
        Response::Backup { bytes: writer.take(true), more: true }
    }

    fn check_fit_for_backup(&self) -> Result<(), Error> {
        if !self.txn.handle.read_only || self.txn.snapshot.is_some() {
            return Err(Error::precondition("a backup needs a read-only transaction of its own"));
        }
        Ok(())
    }

    /// Adds entries until a piece is full, and returns whether there may be more.
    fn fill(&mut self, Backup { writer, rest, receipt, issued }: &mut Backup) -> Step<bool, P> {
        let (common, snapshot) = (&self.core.common, self.snapshot());
        self.each_record(rest, |cx, record| {
            if writer.is_full() {
                return Ok(ControlFlow::Break(()));
            }
            cx.value(record, snapshot)?
                .inspect(|value| writer.push(record.key(), value, value.expires()));
            Ok(ControlFlow::Continue(()))
        })?;
        let Some(issued) = *issued else { return Ok(rest.is_some()) };
        while !writer.is_full() {
            let receipts = common.receipts.after(*receipt);
            if receipts.is_empty() {
                return Ok(false);
            }
            for (digest, kept) in receipts {
                self.spend()?;
                let is_lost = common.failure().is_some() && kept.lsn > common.settled();
                if kept.is_in(snapshot, issued) && !is_lost {
                    writer.push_note(&kept.receipt(digest).to_note());
                    self.txn.rest_on_doubtful(kept.lsn);
                }
                *receipt = Some(digest);
            }
        }
        Ok(true)
    }
}
