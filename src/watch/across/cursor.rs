//! The cursor of a watch across shards: a version byte, a checksum of the range, the place of each
//! leg, and a checksum of all those.
//!
//! Which legs there are depends on the range, so the cursor is good for no other.

use prost::Message;

use crate::api::{Error, Watch};
use crate::base::Blob;
use crate::shard::{FIRST_SHARD, MOST_SHARDS, ShardId};
use crate::watch::cursor::garbled;

const VERSION: u8 = 2;
/// A shard has more than one leg only while the watch is behind on ranges that have come and gone.
pub(super) const MOST_LEGS: usize = 2 * MOST_SHARDS as usize;

/// Where a leg goes on.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Bookmark {
    #[prost(uint32, tag = "1")]
    pub shard: ShardId,
    /// The shard's own. It is empty until the leg has given one.
    #[prost(bytes = "vec", tag = "2")]
    pub cursor: Vec<u8>,
    /// The version of a step after the cursor. Nothing up to the end of that step is news.
    #[prost(uint64, optional, tag = "3")]
    pub passed: Option<u64>,
}

#[derive(Message)]
struct Stored {
    #[prost(fixed32, tag = "1")]
    range: u32,
    #[prost(message, repeated, tag = "2")]
    legs: Vec<Bookmark>,
}

fn range_checksum(watch: &Watch) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&(watch.start.len() as u64).to_be_bytes());
    hasher.update(&watch.start);
    hasher.update(&watch.end);
    hasher.finalize()
}

pub(super) fn encode(watch: &Watch, legs: Vec<Bookmark>) -> Blob {
    let mut bytes = vec![VERSION];
    bytes.extend(Stored { range: range_checksum(watch), legs }.encode_to_vec());
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    Blob::new(&bytes)
}

fn unpack(cursor: &[u8]) -> Option<Stored> {
    let (checked, checksum) = cursor.split_last_chunk()?;
    let body = checked.strip_prefix(&[VERSION]).filter(|body| body.len() <= 64 * MOST_LEGS)?;
    let stored = Stored::decode(body).ok()?;
    let is_whole = crc32fast::hash(checked).to_be_bytes() == *checksum
        && (1..=MOST_LEGS).contains(&stored.legs.len())
        && stored.legs.iter().all(|leg| leg.shard < MOST_SHARDS && !leg.cursor.is_empty());
    is_whole.then_some(stored)
}

pub(in crate::watch) fn is_of_shards(cursor: &[u8]) -> bool {
    unpack(cursor).is_some()
}

/// Any other kind of cursor is from when the first shard had every key, and is for that to check.
pub(super) fn decode(watch: &Watch, cursor: &[u8]) -> Result<Vec<Bookmark>, Error> {
    match unpack(cursor) {
        Some(stored) if stored.range == range_checksum(watch) => Ok(stored.legs),
        Some(_) => Err(Error::invalid(
            "the cursor is from a watch of another range; with shards, a cursor resumes only the \
             range that it was given for",
        )),
        None if cursor.first().is_none_or(|version| *version == VERSION) => Err(garbled()),
        None => Ok(vec![Bookmark { shard: FIRST_SHARD, cursor: cursor.into(), passed: None }]),
    }
}
