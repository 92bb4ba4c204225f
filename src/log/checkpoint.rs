//! Checkpoints: a copy of every key, made while commits go on, that replaces the older log.
//!
//! The copy is *fuzzy*. It notes the log position, then takes each key's newest value as it comes
//! by, so it needs no snapshot and keeps no old version alive. Replaying the log from the noted
//! position brings every key that changed meanwhile up to date:
//!
//! ```text
//! log   ─────────┬────── x=2, y=2 ──────┬──────▶
//!              base                    end
//! copy           x=1 ············· y=2            copy + log after base: x=2, y=2
//! ```
//!
//! Alone, the copy may hold half a transaction. It therefore replaces the previous checkpoint
//! only when the log is durable up to `end`.

use super::frame::{Format, FrameReader};
use super::{Copier, Disk, RedoLog, Source, segment};
use crate::api::Error;
use crate::base::Lsn;
use crate::base::sync::Arc;

pub(crate) const FORMAT: Format = Format { magic: *b"SENNITCP", version: 3 };
/// That of a replica's checkpoint, which a single server cannot use.
pub(crate) const REPLICATED: Format = Format { version: 4, ..FORMAT };
pub(crate) const NAME: &str = "checkpoint";
pub(crate) const TEMPORARY: &str = "checkpoint.tmp";

/// A checkpoint in the making. Dropping it before it is complete removes its file.
pub(crate) struct Checkpoint {
    log: Arc<RedoLog>,
    base: Lsn,
    /// Known once all is copied.
    end: Option<Lsn>,
    copier: Copier,
}

impl Checkpoint {
    pub(crate) fn begin(log: &Arc<RedoLog>) -> Result<Self, Error> {
        log.check()?;
        let base = log.appended();
        let copier = Copier::begin(&log.disk, FORMAT, base)?;
        Ok(Self { log: log.clone(), base, end: None, copier })
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.copier.is_in_place()
    }

    /// Does a bounded amount of work. Returns false if it has to wait for a commit or the log.
    pub(crate) fn step(&mut self, source: &dyn Source) -> Result<bool, Error> {
        self.log.check()?;
        match self.end {
            None => {
                let moved = self.copier.step(source)?;
                self.end = self.copier.has_copied().then(|| self.log.appended());
                Ok(moved)
            }
            Some(end) if self.log.durable() >= end && !self.is_complete() => {
                let bytes = self.copier.put_in_place(end, &[])?;
                self.log.checkpointed(self.base, bytes).map(|()| true)
            }
            Some(_) => Ok(false),
        }
    }
}

/// Whether the folder with these files is a replica's. The checkpoint decides, so one rename turns
/// a folder of either kind into the other, and any segments of the other kind are left-overs.
pub(crate) fn is_replicas(disk: &dyn Disk, names: &[String]) -> Result<bool, Error> {
    if names.iter().any(|name| name == NAME) {
        return Ok(FrameReader::open(disk, NAME, REPLICATED)?.version == REPLICATED.version);
    }
    Ok(names.iter().any(|name| name.ends_with(segment::REPLICATED))
        && names.iter().all(|name| segment::parse_name(name).is_none()))
}
