//! Reading a snapshot as the bytes of a backup.
//!
//! The commits up to a timestamp include all that they read from, so a snapshot is a state that a
//! crash could have left, whichever the protocol. Reading it takes no lock and causes no conflict.

use std::ops::ControlFlow;

use super::{Cx, Protocol, Step};
use crate::api::{Error, Response};
use crate::base::KeyRange;
use crate::log::BackupWriter;
use crate::rules;

pub(super) struct Backup {
    writer: BackupWriter,
    rest: Option<KeyRange>,
}

impl<P: Protocol> Cx<'_, P> {
    pub(super) fn back_up(&mut self) -> Step<Response, P> {
        let mut backup = match self.txn.backup.take() {
            Some(backup) => backup,
            None => Box::new(self.start_backup()?),
        };
        let filled = self.fill(&mut backup);
        let more = backup.rest.is_some();
        let piece = filled.map(|()| Response::Backup { bytes: backup.writer.take(more), more });
        self.txn.backup = Some(backup);
        piece
    }

    fn start_backup(&mut self) -> Result<Backup, Error> {
        if !self.txn.handle.read_only || self.txn.snapshot.is_some() {
            return Err(Error::precondition("a backup needs a read-only transaction of its own"));
        }
        // The rules must be those of the snapshot, or the data might break them.
        let table = loop {
            let (version, snapshot) = (self.rules().version, self.snapshot());
            if self.rules().version == version {
                break self.rules().current.clone();
            }
            self.local.snapshots.close(&self.core.common.timeline, snapshot);
            self.txn.snapshot = None;
        };
        let mut writer = BackupWriter::new();
        writer.push(rules::KEY, &table.encode());
        Ok(Backup { writer, rest: Some(KeyRange::default()) })
    }

    /// Adds rows until a piece is full or there are no more.
    fn fill(&mut self, Backup { writer, rest }: &mut Backup) -> Step<(), P> {
        let snapshot = self.snapshot();
        self.each_record(rest, |cx, record| {
            if writer.is_full() {
                return Ok(ControlFlow::Break(()));
            }
            cx.value(record, snapshot)?.inspect(|value| writer.push(record.key(), value));
            Ok(ControlFlow::Continue(()))
        })
    }
}
