//! What a credential allows: a role, on all keys or on those under some prefixes.

use sennitdb_engine::replica::{Map, ShardId, split_keeper};
use sennitdb_engine::{Begin, Blob, Error, ErrorKind, Mutation, Request, Watch};
use sennitdb_proto::v1::Failure;
use sha2::{Digest, Sha256};

/// Each role may do all that the ones before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Read,
    Write,
    Admin,
}

#[derive(PartialEq)]
pub(crate) struct Grant {
    pub role: Role,
    /// Sorted. None at all means every key.
    pub(super) prefixes: Vec<Vec<u8>>,
    /// Goes before its idempotency keys, so that it cannot use up those of other keys' writers.
    pub(super) namespace: Vec<u8>,
}

impl Grant {
    pub(crate) fn new(role: Role, mut prefixes: Vec<Vec<u8>>) -> Self {
        prefixes.sort();
        prefixes.dedup();
        let namespace = prefixes.iter().fold(Vec::new(), |earlier, prefix| {
            Sha256::new()
                .chain_update(Sha256::digest(earlier))
                .chain_update(prefix)
                .finalize()
                .to_vec()
        });
        Self { role, prefixes, namespace }
    }

    /// A request that is not allowed becomes one that ends its transaction with the reason.
    pub(crate) fn admit(&self, request: &mut Request) {
        if let Err(why) = self.check(request) {
            return *request = Request::Reject(Error::new(ErrorKind::PermissionDenied, why));
        }
        let keys = match request {
            _ if self.namespace.is_empty() => &mut [],
            Request::CommitOnce(key)
            | Request::WriteOnce { key, .. }
            | Request::Begin(Begin { idempotency_key: Some(key), .. }) => std::slice::from_mut(key),
            Request::Forget(keys) => keys,
            _ => &mut [],
        };
        for key in keys {
            let (keeper, rest) = split_keeper(key);
            *key = Blob::new(&[keeper, &self.namespace, rest].concat());
        }
        // Any other transaction may be given locks, which would let a reader hold up writers.
        if let Request::Begin(begin) = request {
            begin.read_only |= self.role == Role::Read;
        }
    }

    /// Every role may watch what it may scan.
    pub(crate) fn admit_watch(&self, watch: &Watch) -> Result<(), String> {
        if self.prefixes.is_empty() { Ok(()) } else { self.check_range(&watch.start, &watch.end) }
    }

    /// The prefixes apply to a graph's name.
    pub(crate) fn admit_graph(&self, name: &str, needed: Role) -> Result<(), String> {
        if self.role < needed {
            return Err("the token may only read; changing a graph needs the role write".into());
        }
        let name = Blob::from(name);
        let outside = || format!("the graph {name:?} is outside the token's prefixes");
        (self.prefixes.is_empty() || self.covers(&name)).then_some(()).ok_or_else(outside)
    }

    fn check(&self, request: &Request) -> Result<(), String> {
        let writes = match request {
            Request::Begin(begin) => begin.idempotency_key.is_some(),
            Request::Scan(_)
            | Request::Validate
            | Request::Commit
            | Request::Abort
            | Request::Reject(_) => false,
            Request::Read(read) => read.for_update,
            Request::Write(mutations) if !mutations.is_empty() => {
                mutations.iter().any(|mutation| !matches!(mutation, Mutation::Check { .. }))
            }
            _ => true,
        };
        if writes && self.role < Role::Write {
            return Err("the token may only read; writes, reads for update and idempotency keys need the role write".into());
        }
        match request {
            _ if self.prefixes.is_empty() => Ok(()),
            Request::Read(read) => read.keys.iter().try_for_each(|key| self.check_key(key)),
            Request::Scan(scan) => self.check_range(&scan.start, &scan.end),
            Request::Write(mutations) | Request::WriteOnce { mutations, .. } => {
                mutations.iter().try_for_each(|mutation| match mutation {
                    Mutation::Put { key, .. }
                    | Mutation::Delete { key }
                    | Mutation::Add { key, .. }
                    | Mutation::PutExpiring { key, .. }
                    | Mutation::AddExpiring { key, .. }
                    | Mutation::Check { key, .. } => self.check_key(key),
                    Mutation::DeleteRange { start, end } => self.check_range(start, end),
                    _ => Err("the token may not make this kind of mutation".into()),
                })
            }
            Request::Begin(_)
            | Request::Commit
            | Request::Validate
            | Request::CommitOnce(_)
            | Request::Forget(_)
            | Request::Abort
            | Request::Reject(_) => Ok(()),
            _ => Err("the token may not make this kind of call".into()),
        }
    }

    fn covers(&self, key: &[u8]) -> bool {
        self.prefixes.iter().any(|prefix| key.starts_with(prefix))
    }

    fn check_key(&self, key: &Blob) -> Result<(), String> {
        let outside = || format!("the key {key:?} is outside the token's prefixes");
        self.covers(key).then_some(()).ok_or_else(outside)
    }

    /// Prefixes are UTF-8, so none is empty or ends in the byte 255.
    fn check_range(&self, start: &Blob, end: &Blob) -> Result<(), String> {
        let holds = |prefix: &Vec<u8>| {
            let mut after = prefix.clone();
            after.last_mut().into_iter().for_each(|last| *last += 1);
            start.starts_with(prefix) && !end.is_empty() && **end <= *after
        };
        let outside = || {
            format!("the range from {start:?} to {end:?} is not within one of the token's prefixes")
        };
        self.prefixes.iter().any(holds).then_some(()).ok_or_else(outside)
    }

    /// The first key of each range, with its shard. A bound is often a real key, so those outside the
    /// prefixes are left out, and the keys there are put with a neighbouring range.
    pub(crate) fn view_of(&self, map: &Map) -> Vec<(Blob, ShardId)> {
        let bounds = map.ranges().map(|(start, ..)| start);
        let visible = bounds.filter(|start| self.prefixes.is_empty() || self.covers(start));
        let starts = visible.chain(self.prefixes.iter().map(|prefix| Blob::new(prefix)));
        let mut starts = Vec::from_iter(starts.map(|start| (start.clone(), map.owner(&start))));
        starts.sort();
        starts.dedup_by_key(|(_, shard)| *shard);
        starts.iter_mut().take(1).for_each(|(first, _)| *first = Blob::default());
        starts
    }

    /// Takes out of a conflict whatever might name a key outside the prefixes: the key itself, the
    /// rival's label, which is free text, and the explanation, which may repeat either.
    pub(crate) fn redact(&self, failure: &mut Failure) {
        let Some(conflict) = failure.conflict.as_mut().filter(|_| !self.prefixes.is_empty()) else {
            return;
        };
        conflict.other_label.clear();
        if self.covers(&conflict.key) {
            failure.message = format!("{} on key {:?}", conflict.rule, Blob::new(&conflict.key));
        } else if !conflict.key.is_empty() {
            conflict.key.clear();
            failure.message = format!("{} on a key outside the token's prefixes", conflict.rule);
        }
    }
}

#[cfg(test)]
mod tests {
    use sennitdb_proto::v1::Conflict;

    use super::*;

    #[test]
    fn a_reader_begins_only_read_only_transactions() {
        for (role, read_only) in [(Role::Read, true), (Role::Write, false)] {
            let mut admitted = Request::Begin(Begin::default());
            Grant::new(role, Vec::new()).admit(&mut admitted);
            assert!(matches!(admitted, Request::Begin(begin) if begin.read_only == read_only));
        }
    }

    fn shop() -> Grant {
        Grant::new(Role::Write, vec![b"shop/".into(), b"till/".into()])
    }

    #[test]
    fn an_idempotency_key_is_set_apart_and_still_names_its_shard() {
        for (head, rest) in [("", "k"), ("", "\0shard"), ("\0shard\x02", ""), ("\0shard\x02", "k")]
        {
            let mut admitted = Request::CommitOnce([head, rest].concat().as_str().into());
            shop().admit(&mut admitted);
            let expected = [head.as_bytes(), &shop().namespace, rest.as_bytes()].concat();
            assert!(matches!(admitted, Request::CommitOnce(key) if *key == *expected));
        }
    }

    #[test]
    fn a_range_must_lie_within_one_prefix() {
        let allows =
            |start: &str, end: &str| shop().check_range(&start.into(), &end.into()).is_ok();
        assert!(allows("shop/", "shop0") && allows("till/a", "till/b"));
        for (start, end) in
            [("shop/", ""), ("shop/", "shop0\0"), ("shop.", "shop0"), ("shop/", "till0"), ("", "")]
        {
            assert!(!allows(start, end), "{start}..{end}");
        }
    }

    #[test]
    fn a_conflict_names_no_key_outside_the_prefixes() {
        for (key, message, kept) in [
            ("bank/1", "hit on a key outside the token's prefixes", ""),
            ("shop/1", "hit on key \"shop/1\"", "shop/1"),
        ] {
            let conflict = |key: &'static str, label: &str| {
                let (rule, other_label) = ("hit".into(), label.into());
                Some(Conflict { rule, key: key.into(), other_label, ..Conflict::default() })
            };
            let mut failure = Failure {
                code: 10,
                message: "bank/1".into(),
                conflict: conflict(key, "bank/1"),
                refusal: None,
            };
            shop().redact(&mut failure);
            assert_eq!((&*failure.message, failure.conflict), (message, conflict(kept, "")));
        }
    }
}
