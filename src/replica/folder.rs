//! Reading a replica's data folder: its checkpoint, and the journal from there on.

use std::ops::Range;

use prost::Message;

use super::across::facts::Backlog;
use super::journal::{self, Journal, Replayed};
use super::log::Applied;
use super::stored::{State, Summary};
use crate::api::Error;
use crate::base::Lsn;
use crate::base::sync::Arc;
use crate::log::frame::FrameReader;
use crate::log::{Disk, Identity, checkpoint, segment};

/// The number of the frame that holds a checkpoint's summary.
pub(super) const SUMMARY: Lsn = Lsn(u64::MAX);
/// A checkpoint that is arriving from the leader.
pub(super) const INCOMING: &str = "incoming.tmp";
const READ_BYTES: usize = 4 << 20;

/// Reads a replica's checkpoint a frame at a time.
pub(super) struct CheckpointReader(pub FrameReader);

pub(super) enum Part<'a> {
    Records(&'a [u8]),
    /// The last.
    Summary(Summary),
}

impl CheckpointReader {
    pub(super) fn open(disk: &dyn Disk, name: &str) -> Result<Self, Error> {
        FrameReader::open(disk, name, checkpoint::REPLICATED).map(Self)
    }

    pub(super) fn next(&mut self) -> Result<Part<'_>, Error> {
        match self.0.next()? {
            None => Err(self.0.damaged("a frame is missing or fails its checksum")),
            Some(SUMMARY) => {
                let is_whole = |summary: &Summary| {
                    Identity::decode(&summary.identity).is_some()
                        && summary.members.voters().next().is_some()
                };
                let summary = Summary::decode(&*self.0.payload).ok().filter(is_whole);
                summary.map(Part::Summary).ok_or_else(|| self.0.malformed())
            }
            Some(_) => Ok(Part::Records(&self.0.payload)),
        }
    }

    /// Hands all records to `take`, which says whether they are well formed.
    pub(super) fn read_all(&mut self, take: Take) -> Result<Summary, Error> {
        loop {
            match self.next()? {
                Part::Summary(summary) => return Ok(summary),
                Part::Records(records) if take(records)? => {}
                Part::Records(_) => return Err(self.0.malformed()),
            }
        }
    }
}

pub(super) type Take<'a> = &'a mut dyn FnMut(&[u8]) -> Result<bool, Error>;

/// What a replica's folder holds.
pub(super) struct Contents {
    pub journal: Journal,
    /// `None` if the node has never been in a cluster.
    pub state: Option<State>,
    pub flushes: u64,
    pub applied: Applied,
    /// The committed entries after that.
    pub backlog: Backlog,
    tail: Option<FrameReader>,
    needless: Vec<String>,
}

/// The names of the files, once no rename among them can be undone any more.
pub(super) fn list(disk: &dyn Disk) -> Result<Vec<String>, Error> {
    disk.sync().map_err(|cause| disk.error("sync", "", &cause))?;
    disk.list().map_err(|cause| disk.error("list", "", &cause))
}

impl Contents {
    pub(super) fn none(disk: Arc<dyn Disk>) -> Self {
        let journal = Journal::new(disk, journal::Index::default());
        let (state, flushes, applied, backlog, tail, needless) = Default::default();
        Self { journal, state, flushes, applied, backlog, tail, needless }
    }

    /// Hands `take` the records of the checkpoint, and of the entries that are known to be committed.
    /// It changes no file.
    pub(super) fn read(disk: Arc<dyn Disk>, names: &[String], take: Take) -> Result<Self, Error> {
        let Replayed { mut index, state, flushes, tail, needless } =
            journal::replay(&*disk, names)?;
        let lacking = |what: &str| {
            Error::unavailable(format!("the data folder {:?} is damaged: {what}", disk.path("")))
        };
        let mut state = state.ok_or_else(|| lacking("it has a checkpoint and no journal"))?;
        let mut applied = Applied::default();
        if names.iter().any(|name| name == checkpoint::NAME) {
            let mut reader = CheckpointReader::open(&*disk, checkpoint::NAME)?;
            let summary = reader.read_all(take)?;
            if summary.cluster != state.cluster {
                return Err(lacking("its checkpoint and its journal are of different clusters"));
            }
            applied =
                Applied { position: summary.position, members: summary.members.clone().into() };
            index.checkpoint = Some((summary.into(), reader.0.size));
        }
        let checkpointed = applied.position;
        if index.start.index > checkpointed.index {
            return Err(lacking(
                "the checkpoint or a segment of the journal is missing or cut short",
            ));
        }
        // A crash may have come between putting the leader's checkpoint in place and saying so.
        if index.position(checkpointed.index) != Some(checkpointed) {
            index.restart_at(checkpointed);
        }
        if state.term < checkpointed.term {
            (state.term, state.vote) = (checkpointed.term, 0);
        }
        state.commit = state.commit.clamp(checkpointed.index, index.last().index);

        let facts = index.checkpoint.as_ref().and_then(|(summary, _)| summary.facts.clone());
        let (journal, backlog) = (Journal::new(disk, index), Backlog::default());
        *journal.facts.lock() = facts.unwrap_or_default();
        let mut contents =
            Self { journal, state: Some(state), flushes, applied, backlog, tail, needless };
        contents.commit(checkpointed.index + 1..state.commit + 1, take)?;
        Ok(contents)
    }

    /// Takes the next entries as committed.
    pub(super) fn commit(&mut self, mut next: Range<u64>, take: Take) -> Result<(), Error> {
        let mut members = self.backlog.last_members().unwrap_or(self.applied.members.clone());
        while !next.is_empty() {
            for entry in self.journal.read(next.clone(), READ_BYTES)? {
                next.start = entry.index + 1;
                entry.change.iter().for_each(|change| Arc::make_mut(&mut members).apply(change));
                self.backlog.push(&self.journal, entry, members.clone());
            }
            self.settle(take)?;
        }
        Ok(())
    }

    /// Hands `take` the records that are not in doubt.
    pub(super) fn settle(&mut self, take: Take) -> Result<(), Error> {
        while let Some((entry, members)) = self.backlog.pop(&self.journal) {
            if !take(&entry.records)? {
                let folder = self.journal.disk.path("");
                let why = format!("entry {} in {folder:?} is malformed", entry.index);
                return Err(Error::unavailable(why));
            }
            self.applied = Applied { position: entry.position(), members };
        }
        Ok(())
    }

    /// Makes what was read durable, removes what a crash has left, and caches the entries that are
    /// not known to be committed.
    pub(super) fn tidy(&mut self, names: &[String]) -> Result<(), Error> {
        let disk = &*self.journal.disk;
        if let Some(tail) = self.tail.take() {
            let synced = tail.rewrite_last().and_then(|()| tail.file.sync());
            synced.map_err(|cause| disk.error("write", &journal::name(tail.base.0), &cause))?;
        }
        let is_left_over = |name: &&String| {
            [checkpoint::TEMPORARY, segment::TEMPORARY, INCOMING].contains(&name.as_str())
                || segment::parse_name(name).is_some()
        };
        for name in names.iter().filter(is_left_over).chain(&self.needless) {
            disk.remove(name).map_err(|cause| disk.error("remove", name, &cause))?;
        }
        let open = self.journal.read(self.applied.position.index + 1..u64::MAX, usize::MAX)?;
        self.journal.index.lock().fill_cache(open);
        Ok(())
    }
}

/// Deletes the segments that the folder had as a single server's. A start does so if this fails.
pub(super) fn remove_single_log(disk: &dyn Disk) {
    let names = disk.list().unwrap_or_default().into_iter();
    names.filter(|name| segment::parse_name(name).is_some()).for_each(|it| drop(disk.remove(&it)));
}
