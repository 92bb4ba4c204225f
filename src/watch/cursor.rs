//! Cursors: a version byte, the numbers of the database, of a commit and of the run that made it, and
//! a checksum of those.

use crate::api::{Error, ErrorKind};
use crate::base::{Blob, Lsn};
use crate::log::{History, Identity};

const VERSION: u8 = 1;
const BYTES: usize = 29;

pub(crate) fn encode(identity: &Identity, after: Lsn) -> Blob {
    Blob::new(&pack([identity.database, after.0, identity.run_of(after).unwrap_or(0)]))
}

fn pack(numbers: [u64; 3]) -> [u8; BYTES] {
    let mut bytes = [VERSION; BYTES];
    bytes[1..25].copy_from_slice(numbers.map(u64::to_be_bytes).as_flattened());
    let checksum = crc32fast::hash(&bytes[..25]);
    bytes[25..].copy_from_slice(&checksum.to_be_bytes());
    bytes
}

fn unpack(cursor: &[u8]) -> Option<[u64; 3]> {
    let number = |at: usize| Some(u64::from_be_bytes(cursor.get(at..at + 8)?.try_into().ok()?));
    Some([number(1)?, number(9)?, number(17)?]).filter(|numbers| pack(*numbers) == *cursor)
}

/// The commit that a watch with this cursor resumes after.
pub(super) fn resolve(cursor: &[u8], history: &History) -> Result<Lsn, Error> {
    if super::across::is_of_shards(cursor) {
        return Err(unusable("is from a cluster with shards, and so from another database"));
    }
    let [database, after, run] = unpack(cursor).ok_or_else(garbled)?;
    let (identity, after) = (history.feed.identity(), Lsn(after));
    let why = if database != identity.database {
        "is from another database, from before a restore, or from before a restart with durability off"
    } else if after > history.appended() || identity.run_of(after).is_some_and(|ours| ours != run) {
        "names a commit that this database never had, so its folder must have been replaced by an older copy"
    } else {
        return history.check_kept(after).map(|()| after);
    };
    Err(unusable(why))
}

pub(super) fn garbled() -> Error {
    Error::invalid("the cursor is not one that a watch has given, or was altered")
}

fn unusable(why: &str) -> Error {
    let message = format!("the cursor {why}; start again with the initial contents");
    Error::new(ErrorKind::OutOfRange, message)
}
