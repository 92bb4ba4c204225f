//! Cutting a request into a piece for each shard, and putting their answers together.

use std::collections::BTreeMap;

use super::{FIRST_SHARD, Map, ShardId};
use crate::api::{Mutation, Read, Request, Response};
use crate::base::{Blob, KeyRange};

/// An idempotency key that starts with this and a byte is kept by the shard of that number.
const KEPT_BY: &[u8] = b"\0shard";

/// Something that a request names.
pub(crate) enum Extent<'a> {
    Key(&'a Blob),
    Range(KeyRange),
}

impl Extent<'_> {
    pub(crate) fn is_on(&self, shard: ShardId, map: &Map) -> bool {
        match self {
            Self::Key(key) => map.owner(key) == shard,
            Self::Range(range) => map.pieces(range).all(|(_, owner)| owner == shard),
        }
    }

    pub(crate) fn meets(&self, slice: &KeyRange) -> bool {
        match self {
            Self::Key(key) => slice.contains(key),
            Self::Range(range) => range.overlaps(slice),
        }
    }
}

fn extent(mutation: &Mutation) -> Extent<'_> {
    match mutation {
        Mutation::DeleteRange { start, end } => Extent::Range(KeyRange::new(start, end)),
        Mutation::Put { key, .. }
        | Mutation::PutExpiring { key, .. }
        | Mutation::Delete { key }
        | Mutation::Add { key, .. }
        | Mutation::AddExpiring { key, .. }
        | Mutation::Check { key, .. } => Extent::Key(key),
    }
}

pub(crate) fn extents(request: &Request) -> impl Iterator<Item = Extent<'_>> {
    let (keys, mutations, range): (&[Blob], &[Mutation], _) = match request {
        Request::Read(read) => (&read.keys, &[], None),
        Request::Write(mutations) | Request::WriteOnce { mutations, .. } => (&[], mutations, None),
        Request::Scan(scan) => (&[], &[], Some(KeyRange::new(&scan.start, &scan.end))),
        _ => (&[], &[], None),
    };
    keys.iter().map(Extent::Key).chain(mutations.iter().map(extent)).chain(range.map(Extent::Range))
}

pub(crate) fn idempotency_key(request: &Request) -> Option<&Blob> {
    match request {
        Request::Begin(begin) => begin.idempotency_key.as_ref(),
        Request::CommitOnce(key) | Request::WriteOnce { key, .. } => Some(key),
        _ => None,
    }
}

/// The shard with the receipt for an idempotency key. It cannot follow from the transaction's keys,
/// since the next use of the idempotency key may come with others.
pub(crate) fn keeper(key: &[u8]) -> ShardId {
    split_keeper(key).0.last().map_or(FIRST_SHARD, |shard| (*shard).into())
}

/// The start of an idempotency key that names the shard which keeps it, and the rest. The first is
/// empty if the key names none.
pub fn split_keeper(key: &[u8]) -> (&[u8], &[u8]) {
    let is_named = key.starts_with(KEPT_BY);
    key.split_at_checked(KEPT_BY.len() + 1).filter(|_| is_named).unwrap_or((&[], key))
}

/// The pieces of a read or a write, each in the order of the whole.
pub(crate) fn split(request: &Request, map: &Map) -> Vec<(ShardId, Request)> {
    match request {
        Request::Read(read) => {
            let mut keys = BTreeMap::<_, Vec<_>>::new();
            read.keys
                .iter()
                .for_each(|key| keys.entry(map.owner(key)).or_default().push(key.clone()));
            let piece = |(shard, keys)| (shard, Request::Read(Read { keys, ..*read }));
            keys.into_iter().map(piece).collect()
        }
        Request::Write(mutations) | Request::WriteOnce { mutations, .. } => {
            let mut pieces = BTreeMap::<_, Vec<_>>::new();
            let mut add = |shard, mutation| pieces.entry(shard).or_default().push(mutation);
            for mutation in mutations {
                match extent(mutation) {
                    Extent::Key(key) => add(map.owner(key), mutation.clone()),
                    Extent::Range(range) => map.pieces(&range).for_each(|(piece, shard)| {
                        let end = piece.end_key().cloned().unwrap_or_default();
                        add(shard, Mutation::DeleteRange { start: piece.start, end });
                    }),
                }
            }
            pieces.into_iter().map(|(shard, piece)| (shard, Request::Write(piece))).collect()
        }
        _ => Vec::new(),
    }
}

/// Takes for each key the next item of its shard. `None` if there are too few.
fn interleave<'a, T>(
    keys: impl Iterator<Item = &'a [u8]>,
    map: &Map,
    lists: impl Iterator<Item = (ShardId, Vec<T>)>,
) -> Option<Vec<T>> {
    let mut lists = BTreeMap::from_iter(lists.map(|(shard, list)| (shard, list.into_iter())));
    keys.map(|key| lists.get_mut(&map.owner(key))?.next()).collect()
}

/// The answer to a request from those to its pieces.
pub(crate) fn merge(
    request: &Request,
    map: &Map,
    responses: Vec<(ShardId, Response)>,
) -> Option<Response> {
    let Request::Read(read) = request else { return Some(Response::Written) };
    let values = responses.into_iter().filter_map(|(shard, response)| match response {
        Response::Values(values) => Some((shard, values)),
        _ => None,
    });
    interleave(read.keys.iter().map(|key| &**key), map, values).map(Response::Values)
}

/// The results of a one-call write's adds, from those on each shard.
pub(crate) fn merge_sums(
    request: &Request,
    map: &Map,
    sums: Vec<(ShardId, Vec<i64>)>,
) -> Option<Vec<i64>> {
    let (Request::Write(mutations) | Request::WriteOnce { mutations, .. }) = request else {
        return None;
    };
    let adds = mutations.iter().filter(|it| it.is_add()).filter_map(Mutation::key);
    interleave(adds, map, sums.into_iter())
}
