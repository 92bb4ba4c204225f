//! Translation between the wire's messages and the engine's calls.
//!
//! A malformed request becomes [`Request::Reject`], so that it ends its transaction in order like
//! any other error.

use std::time::Duration;

use bytes::Bytes;
use sennitdb_engine::{
    Begin, Blob, Changes, Error, ErrorKind, Filter, Isolation, Mutation, Read, Refusal,
    RefusalReason, Reply, Request, Response, Scan, Watch,
};
use sennitdb_proto::v1::{self, call, mutation, reply};
use tonic::Code;

use crate::access::Grant;
use crate::reserved::protect;

/// Values at least this long are shared with the store instead of copied.
const SHARED_BYTES: usize = 256;

/// What a call, and each of its keys or mutations, weighs on top of its encoding.
pub(crate) const CALL_BYTES: usize = 256;
const PART_BYTES: usize = 64;
/// More might pass the 4 MiB that a stock client accepts, which would then take its committed write
/// for a failed one.
const MOST_SUMS: usize = 300_000;
const IDEMPOTENCY_KEY_BYTES: usize = 1024;
/// A worker does not yield while it forgets keys.
const MOST_FORGOTTEN: usize = 1024;

const LEVELS: [(v1::Isolation, Isolation); 6] = [
    (v1::Isolation::Serializable, Isolation::Serializable),
    (v1::Isolation::Snapshot, Isolation::Snapshot),
    (v1::Isolation::RepeatableRead, Isolation::RepeatableRead),
    (v1::Isolation::ReadCommitted, Isolation::ReadCommitted),
    (v1::Isolation::ReadUncommitted, Isolation::ReadUncommitted),
    (v1::Isolation::Unspecified, Isolation::Serializable),
];

/// About how much memory a call takes until it is answered.
pub(crate) fn weight(request: &call::Request) -> usize {
    let parts = match request {
        call::Request::Read(read) => read.keys.len(),
        call::Request::Write(write) => write.mutations.len(),
        call::Request::Forget(forget) => forget.idempotency_keys.len(),
        _ => 0,
    };
    weight_of(request.encoded_len(), parts)
}

pub(crate) fn weight_of(encoded_bytes: usize, parts: usize) -> usize {
    CALL_BYTES + encoded_bytes + parts * PART_BYTES
}

/// The transaction that a call names, and what it asks.
pub(crate) fn request(request: call::Request, grant: &Grant) -> (u64, Request) {
    let (txn, request) = unchecked(request);
    let mut request = request.unwrap_or_else(Request::Reject);
    check(&mut request, grant);
    (txn, request)
}

/// Rejects a request that is beyond its caller's rights.
pub(crate) fn check(request: &mut Request, grant: &Grant) {
    grant.admit(request);
    protect(request);
}

pub(crate) fn sums(reply: &Reply) -> Vec<i64> {
    if reply.sums().len() <= MOST_SUMS { reply.sums().into() } else { Vec::new() }
}

pub(crate) fn unchecked(request: call::Request) -> (u64, Result<Request, Error>) {
    match request {
        call::Request::Begin(begin) => (begin.txn_id, self::begin(begin)),
        call::Request::Read(read) => (read.txn_id, Ok(self::read(&read))),
        call::Request::Write(write) => {
            let mutations = write.mutations.iter().map(mutation).collect::<Result<_, _>>();
            (write.txn_id, mutations.and_then(|it| self::write(it, &write.idempotency_key)))
        }
        call::Request::Scan(scan) => (scan.txn_id, Ok(self::scan(&scan))),
        call::Request::Commit(commit) => (commit.txn_id, self::commit(&commit.idempotency_key)),
        call::Request::Abort(abort) if abort.validate => (abort.txn_id, Ok(Request::Validate)),
        call::Request::Abort(abort) => (abort.txn_id, Ok(Request::Abort)),
        call::Request::Forget(forget) => (0, self::forget(&forget)),
    }
}

/// Mutations that come with another service's call, if a `Write` could have made them.
pub(crate) fn admitted(mutations: &[v1::Mutation], grant: &Grant) -> Result<Vec<Mutation>, Error> {
    let mutations = mutations.iter().map(mutation).collect::<Result<_, _>>()?;
    let mut request = Request::Write(mutations);
    check(&mut request, grant);
    match request {
        Request::Write(mutations) => Ok(mutations),
        Request::Reject(error) => Err(error),
        _ => unreachable!("a write is let through or rejected"),
    }
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::InvalidArgument, message)
}

/// A begin with no other options than these.
#[inline]
pub(crate) fn plain_begin(isolation: i32, read_only: bool) -> Option<Begin> {
    let mut begin = Begin::default();
    begin.isolation = LEVELS.iter().find(|(wire, _)| i32::from(*wire) == isolation)?.1;
    begin.read_only = read_only;
    Some(begin)
}

fn begin(request: v1::BeginRequest) -> Result<Request, Error> {
    let mut begin = plain_begin(request.isolation, request.read_only)
        .ok_or_else(|| invalid(format!("{} is not an isolation level", request.isolation)))?;
    begin.timeout = (request.timeout_ms > 0).then(|| Duration::from_millis(request.timeout_ms));
    begin.label = (!request.label.is_empty()).then(|| request.label.into());
    begin.idempotency_key = idempotency_key(&request.idempotency_key)?;
    begin.retry_token = Blob::new(&request.retry_token);
    Ok(Request::Begin(begin))
}

pub(crate) fn commit(key: &[u8]) -> Result<Request, Error> {
    Ok(idempotency_key(key)?.map_or(Request::Commit, Request::CommitOnce))
}

pub(crate) fn write(mutations: Vec<Mutation>, key: &[u8]) -> Result<Request, Error> {
    Ok(match idempotency_key(key)? {
        Some(key) => Request::WriteOnce { key, mutations },
        None => Request::Write(mutations),
    })
}

fn forget(request: &v1::ForgetRequest) -> Result<Request, Error> {
    if request.idempotency_keys.len() > MOST_FORGOTTEN {
        return Err(invalid(format!("at most {MOST_FORGOTTEN} keys can be forgotten in one call")));
    }
    let keys = request.idempotency_keys.iter().filter_map(|key| idempotency_key(key).transpose());
    keys.collect::<Result<_, _>>().map(Request::Forget)
}

fn idempotency_key(key: &[u8]) -> Result<Option<Blob>, Error> {
    match key.len() {
        0 => Ok(None),
        1..=IDEMPOTENCY_KEY_BYTES => Ok(Some(key.into())),
        bytes => {
            Err(invalid(format!("an idempotency key of {bytes} bytes is over the limit of 1 KiB")))
        }
    }
}

fn read(request: &v1::ReadRequest) -> Request {
    let mut read = Read::default();
    read.keys = request.keys.iter().map(|key| Blob::new(key)).collect();
    read.for_update = request.for_update;
    read.unchecked = request.unchecked;
    Request::Read(read)
}

fn mutation(mutation: &v1::Mutation) -> Result<Mutation, Error> {
    Ok(match &mutation.kind {
        Some(mutation::Kind::Put(put)) => {
            let (key, value) = (Blob::new(&put.key), Blob::new(&put.value));
            Mutation::PutExpiring { key, value, ttl_ms: put.ttl_ms }
        }
        Some(mutation::Kind::Delete(delete)) => Mutation::Delete { key: Blob::new(&delete.key) },
        Some(mutation::Kind::DeleteRange(range)) => {
            Mutation::DeleteRange { start: Blob::new(&range.start), end: Blob::new(&range.end) }
        }
        Some(mutation::Kind::Add(add)) => {
            Mutation::AddExpiring { key: Blob::new(&add.key), delta: add.delta, ttl_ms: add.ttl_ms }
        }
        Some(mutation::Kind::Check(check)) => Mutation::Check {
            key: Blob::new(&check.key),
            value: check.value.as_deref().map(Blob::new),
        },
        None => {
            return Err(invalid("a mutation must be a put, delete, delete_range, add or check"));
        }
    })
}

fn scan(request: &v1::ScanRequest) -> Request {
    let mut scan = Scan::default();
    (scan.start, scan.end) = (Blob::new(&request.start), Blob::new(&request.end));
    scan.limit = request.limit as usize;
    (scan.reverse, scan.keys_only) = (request.reverse, request.keys_only);
    scan.count_only = request.count_only;
    scan.filter = request.filter.as_ref().map(|wire| {
        let mut filter = Filter::default();
        (filter.offset, filter.length) = (wire.offset as usize, wire.length as usize);
        (filter.start, filter.end) = (Blob::new(&wire.start), Blob::new(&wire.end));
        filter
    });
    Request::Scan(scan)
}

pub(crate) fn watch(request: &v1::WatchRequest) -> Watch {
    let mut watch = Watch::default();
    (watch.start, watch.end) = (Blob::new(&request.start), Blob::new(&request.end));
    watch.cursor = (!request.cursor.is_empty()).then(|| Blob::new(&request.cursor));
    (watch.initial, watch.keys_only) = (request.initial, request.keys_only);
    watch
}

pub(crate) fn changes(Changes { changes, cursor, .. }: Changes) -> v1::WatchResponse {
    let changes = changes.into_iter().map(|change| v1::Change {
        key: bytes(change.key),
        value: change.value.map(bytes),
        expired: change.expired,
    });
    v1::WatchResponse { changes: changes.collect(), cursor: cursor.map(bytes).unwrap_or_default() }
}

pub(crate) fn ttl_ms(value: &Blob) -> u64 {
    value.ttl().map_or(0, |ttl| ttl.as_millis() as u64)
}

/// Takes the result out of `reply`, which goes on counting for its memory.
pub(crate) fn response(reply: &mut Reply, grant: &Grant) -> reply::Response {
    match std::mem::replace(&mut reply.result, Ok(Response::Written)) {
        Ok(Response::Begun(granted)) => reply::Response::Begin(v1::BeginResponse {
            isolation: wire_isolation(granted),
            ..v1::BeginResponse::default()
        }),
        Ok(Response::DuplicateBegin { first_wrote }) => reply::Response::Begin(v1::BeginResponse {
            duplicate: true,
            first_wrote,
            ..v1::BeginResponse::default()
        }),
        Ok(Response::Values(values)) => {
            let values = values.into_iter().map(|value| v1::Value {
                ttl_ms: value.as_ref().map_or(0, ttl_ms),
                value: value.map(bytes),
            });
            reply::Response::Read(v1::ReadResponse { values: values.collect() })
        }
        Ok(Response::Written) => {
            reply::Response::Write(v1::WriteResponse { sums: sums(reply), ..Default::default() })
        }
        Ok(Response::DuplicateWrite { first_wrote }) => reply::Response::Write(v1::WriteResponse {
            duplicate: true,
            first_wrote,
            sums: Vec::new(),
        }),
        Ok(Response::Page { entries, more }) => {
            let entries = entries.into_iter().map(|e| v1::Entry {
                ttl_ms: ttl_ms(&e.value),
                key: bytes(e.key),
                value: bytes(e.value),
            });
            reply::Response::Scan(v1::ScanResponse { entries: entries.collect(), more, count: 0 })
        }
        Ok(Response::Count { count, more }) => {
            reply::Response::Scan(v1::ScanResponse { entries: Vec::new(), more, count })
        }
        Ok(Response::Committed) => reply::Response::Commit(v1::CommitResponse::default()),
        Ok(Response::Duplicate { first_wrote }) => {
            reply::Response::Commit(v1::CommitResponse { duplicate: true, first_wrote })
        }
        Ok(Response::Aborted) => reply::Response::Abort(v1::AbortResponse {}),
        Ok(_) => reply::Response::Failure(v1::Failure {
            code: Code::Internal.into(),
            message: "the engine gave a reply that this server does not know".into(),
            ..v1::Failure::default()
        }),
        Err(error) => {
            let mut failure = failure(&error);
            grant.redact(&mut failure);
            reply::Response::Failure(failure)
        }
    }
}

pub(crate) fn wire_isolation(isolation: Isolation) -> i32 {
    LEVELS.iter().find(|(_, level)| *level == isolation).map_or(0, |(wire, _)| (*wire).into())
}

pub(crate) fn bytes(blob: Blob) -> Bytes {
    if blob.len() < SHARED_BYTES { Bytes::copy_from_slice(&blob) } else { Bytes::from_owner(blob) }
}

pub(crate) fn failure(error: &Error) -> v1::Failure {
    let code = match error.kind() {
        ErrorKind::Aborted => Code::Aborted,
        ErrorKind::FailedPrecondition => Code::FailedPrecondition,
        ErrorKind::InvalidArgument => Code::InvalidArgument,
        ErrorKind::NotFound => Code::NotFound,
        ErrorKind::ResourceExhausted => Code::ResourceExhausted,
        ErrorKind::Unavailable => Code::Unavailable,
        ErrorKind::Unimplemented => Code::Unimplemented,
        ErrorKind::PermissionDenied => Code::PermissionDenied,
        ErrorKind::OutOfRange => Code::OutOfRange,
        _ => Code::Internal,
    };
    let conflict = error.conflict().map(|conflict| v1::Conflict {
        rule: conflict.rule.into(),
        key: bytes(conflict.key.clone()),
        key_truncated: false,
        other_label: conflict.other_label.as_deref().unwrap_or_default().into(),
        retry_token: bytes(conflict.retry_token.clone()),
    });
    v1::Failure {
        code: code.into(),
        message: error.to_string(),
        conflict,
        refusal: error.refusal().map(refusal),
    }
}

fn refusal(refusal: &Refusal) -> v1::Refusal {
    let reason = match refusal.reason {
        RefusalReason::BelowMinimum => v1::RefusalReason::BelowMinimum,
        RefusalReason::AboveMaximum => v1::RefusalReason::AboveMaximum,
        RefusalReason::NotANumber => v1::RefusalReason::NotANumber,
        RefusalReason::Overflow => v1::RefusalReason::Overflow,
        RefusalReason::ReadOnly => v1::RefusalReason::ReadOnly,
        RefusalReason::CheckFailed => v1::RefusalReason::CheckFailed,
        _ => v1::RefusalReason::WrongState,
    };
    v1::Refusal {
        reason: reason.into(),
        key: bytes(refusal.key.clone()),
        key_truncated: false,
        prefix: refusal.prefix.clone().map(bytes),
        bound: refusal.bound,
        value: refusal.value,
    }
}

/// Whether a quiet call that ends so needs no reply.
pub(crate) fn goes_without_saying(result: &Result<Response, Error>) -> bool {
    use Response::{DuplicateBegin, DuplicateWrite};
    !matches!(result, Err(_) | Ok(DuplicateBegin { .. } | DuplicateWrite { .. }))
}
