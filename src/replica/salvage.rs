//! The way back when a cluster's majority is gone for good: one node's folder becomes a single
//! server's.

use std::path::Path;

use super::folder::{self, Contents};
use crate::api::Error;
use crate::base::Lsn;
use crate::base::sync::Arc;
use crate::log::segment::{self, Segment};
use crate::log::{Copier, Disk, Folder, Identity, checkpoint, decode_record};

/// Makes the folder of a stopped node a single server's, and returns the number of its last commit.
///
/// It keeps every entry that the node has, since one that it does not know to be committed may
/// have been acknowledged all the same.
pub fn salvage(data_dir: &Path) -> Result<u64, Error> {
    if !data_dir.is_dir() {
        return Err(Error::invalid(format!("there is no folder {data_dir:?}")));
    }
    salvage_on(Arc::new(Folder::open(data_dir)?))
}

pub(crate) fn salvage_on(disk: Arc<dyn Disk>) -> Result<u64, Error> {
    let (names, path) = (folder::list(&*disk)?, disk.path(""));
    if !checkpoint::is_replicas(&*disk, &names)? {
        return Err(Error::precondition(format!("{path:?} is not the folder of a cluster's node")));
    }
    if !names.iter().any(|name| name == checkpoint::NAME) {
        return Err(Error::precondition(format!("the node of {path:?} had not received any data")));
    }
    // Commits may be lost, so this is a new log, and no cursor of the old one fits it.
    let mut copier = Copier::begin(&disk, checkpoint::FORMAT, Lsn(0))?;
    let mut take = |records: &[u8]| {
        let mut rest = records;
        while decode_record(&mut rest, |_| true).is_some() && !rest.is_empty() {}
        copier.add(records).map(|()| rest.is_empty())
    };
    let mut contents = Contents::read(disk.clone(), &names, &mut take)?;
    let last = contents.journal.index.lock().last();
    let known = contents.state.map_or(0, |state| state.commit);
    contents.commit(known + 1..last.index + 1, &mut take)?;
    // The same goes for the epochs whose ruling it does not have.
    contents.journal.facts.lock().decided = u64::MAX;
    contents.settle(&mut take)?;

    for mark in names.iter().filter(|name| super::journal::parse_mark(name).is_some()) {
        disk.remove(mark).map_err(|cause| disk.error("remove", mark, &cause))?;
    }
    folder::remove_single_log(&*disk);
    Segment::prepare(&*disk, &Identity::new(), Lsn(0))?.publish(&*disk)?;
    copier.put_in_place(Lsn(0), &[])?;
    // Recovery removes whichever of them are left.
    let is_replicas =
        |name: &&String| name.ends_with(segment::REPLICATED) || *name == folder::INCOMING;
    names.iter().filter(is_replicas).for_each(|name| drop(disk.remove(name)));
    Ok(last.lsn)
}
