//! Recovery: load the checkpoint, then replay the log after it.
//!
//! Reading a segment stops at its first frame that is not whole. That frame is a torn write, and
//! was never acknowledged, exactly if nothing was written after it. Otherwise the file is damaged,
//! and recovery refuses to go on. It changes no file until it has read them all.

use std::collections::VecDeque;

use super::disk::Disk;
use super::frame::FrameReader;
use super::record::{Item, decode_marks, decode_record};
use super::{Identity, checkpoint, segment};
use crate::api::Error;
use crate::base::Lsn;

/// What recovery found on disk.
#[derive(Default)]
pub(crate) struct Recovered {
    pub last: Lsn,
    /// The base and size of each segment still needed, oldest first.
    pub(super) segments: VecDeque<(Lsn, u64)>,
    /// The same for the segments before those, as far back as they are of this database.
    pub(super) history: VecDeque<(Lsn, u64)>,
    pub(super) checkpoint_bytes: u64,
    /// `None` for a new folder, and for one whose format has no identity.
    pub identity: Option<Identity>,
}

/// Hands every stored entry to `apply`, in order, which says whether it is well formed. Of the
/// segments that a restart does not need, it keeps enough to have `history_bytes` of log in all.
pub(crate) fn recover(
    disk: &dyn Disk,
    history_bytes: u64,
    apply: &mut dyn FnMut(Item) -> bool,
) -> Result<Recovered, Error> {
    // A killed server may have left a rename unsynced. What is read here must not vanish later.
    disk.sync().map_err(|cause| disk.error("sync", "", &cause))?;
    let names = disk.list().map_err(|cause| disk.error("list", "", &cause))?;
    if checkpoint::is_replicas(disk, &names)? {
        return Err(Error::precondition(format!(
            "the data folder {:?} belongs to a node of a cluster; start it with --node, or make it \
             a single server's with `sennitdb cluster salvage`",
            disk.path("")
        )));
    }
    let mut bases: Vec<Lsn> = names.iter().filter_map(|name| segment::parse_name(name)).collect();
    bases.sort();

    let mut recovered = Recovered::default();
    let (mut base, mut end) = (Lsn(0), Lsn(0));
    if names.iter().any(|name| name == checkpoint::NAME) {
        (base, end, recovered.checkpoint_bytes) = load_checkpoint(disk, apply)?;
    } else if bases.is_empty() {
        return Ok(recovered);
    }

    let Some(first) = bases.iter().rposition(|first| *first <= base) else {
        return Err(Error::unavailable(format!(
            "the data folder {:?} lacks the checkpoint or the log segment that comes before record {}",
            disk.path(""),
            bases.first().unwrap_or(&base).0.saturating_add(1),
        )));
    };
    for (index, &segment_base) in bases.iter().enumerate().skip(first) {
        let name = segment::name(segment_base);
        let mut reader = FrameReader::open(disk, &name, segment::FORMAT)?;
        if reader.base != segment_base {
            return Err(reader.damaged("its header does not match its name"));
        }
        recovered.last = replay(&mut reader, base, &mut recovered.identity, apply)?;
        match bases.get(index + 1) {
            Some(&next) if next == recovered.last => {}
            Some(next) => {
                let (last, next) = (recovered.last.0, next.0);
                let gap = format!("it ends at record {last}, and the next segment follows {next}");
                return Err(reader.damaged(&gap));
            }
            None if recovered.last < end => {
                return Err(reader.damaged("it ends before the last commit in the checkpoint"));
            }
            None if reader.has_later_frame()? => {
                return Err(reader.damaged("acknowledged commits are followed by later writes"));
            }
            None => cut_tail(&reader).map_err(|cause| disk.error("write", &name, &cause))?,
        }
        recovered.segments.push_back((segment_base, reader.offset));
    }

    find_history(disk, &bases[..first], history_bytes, &mut recovered);
    let is_temporary = |name: &String| {
        [checkpoint::TEMPORARY, segment::TEMPORARY].contains(&&**name)
            || name.ends_with(segment::REPLICATED)
    };
    let needless = bases[..first - recovered.history.len()].iter().map(|base| segment::name(*base));
    for name in needless.chain(names.into_iter().filter(is_temporary)) {
        disk.remove(&name).map_err(|cause| disk.error("remove", &name, &cause))?;
    }
    Ok(recovered)
}

/// A restore that was cut short leaves segments of the database that it replaced, which are no
/// history of this one.
fn find_history(disk: &dyn Disk, older: &[Lsn], wanted_bytes: u64, recovered: &mut Recovered) {
    let mut kept_bytes: u64 = recovered.segments.iter().map(|(_, bytes)| bytes).sum();
    let ours = recovered.identity.as_ref().map(|identity| identity.database);
    for &base in older.iter().rev() {
        match segment::describe(disk, base) {
            Some((identity, bytes))
                if Some(identity.database) == ours && kept_bytes < wanted_bytes =>
            {
                recovered.history.push_front((base, bytes));
                kept_bytes += bytes;
            }
            _ => return,
        }
    }
}

/// Returns the log positions at which the copy began and ended, and the file's size.
fn load_checkpoint(
    disk: &dyn Disk,
    apply: &mut dyn FnMut(Item) -> bool,
) -> Result<(Lsn, Lsn, u64), Error> {
    let mut reader = FrameReader::open(disk, checkpoint::NAME, checkpoint::FORMAT)?;
    while let Some(lsn) = reader.next()? {
        let mut payload = &reader.payload[..];
        if payload.is_empty() {
            return Ok((reader.base, lsn, reader.size));
        }
        while !payload.is_empty() {
            decode_record(&mut payload, &mut *apply).ok_or_else(|| reader.malformed())?;
        }
    }
    Err(reader.damaged("a frame is missing or fails its checksum"))
}

/// Applies the segment's records after `base`, and returns the position of its last one.
fn replay(
    reader: &mut FrameReader,
    base: Lsn,
    identity: &mut Option<Identity>,
    apply: &mut dyn FnMut(Item) -> bool,
) -> Result<Lsn, Error> {
    let mut last = reader.base;
    while let Some(lsn) = reader.next()? {
        let mut payload = &reader.payload[..];
        *identity =
            decode_marks(&mut payload).ok_or_else(|| reader.malformed())?.or(identity.take());
        while !payload.is_empty() {
            last.0 = last.0.saturating_add(1);
            let decoded = decode_record(&mut payload, |item| last <= base || apply(item));
            decoded.ok_or_else(|| reader.malformed())?;
        }
        if last != lsn {
            return Err(reader.malformed());
        }
    }
    Ok(last)
}

/// Drops the torn tail and makes the last whole frame durable.
fn cut_tail(reader: &FrameReader) -> std::io::Result<()> {
    reader.rewrite_last()?;
    reader.file.truncate(reader.offset)?;
    reader.file.sync()
}
