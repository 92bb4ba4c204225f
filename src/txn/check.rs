//! The checks that a request must pass before any of it runs.

use crate::api::{Error, Limits, Mutation, Request, size};
use crate::base::{Blob, Quoted};

const LABEL_BYTES: usize = 256;
/// Ten years. A date given by mistake for a time to live is well beyond it.
const LONGEST_TTL_MS: u64 = 3653 * 24 * 60 * 60 * 1000;

pub(crate) fn check(request: &Request, limits: &Limits) -> Result<(), Error> {
    match request {
        Request::Begin(begin) => {
            within("label", begin.label.as_ref().map_or(0, |label| label.len()), LABEL_BYTES)
        }
        Request::Read(read) if read.for_update && read.unchecked => {
            Err(Error::invalid("a read cannot be both for_update and unchecked"))
        }
        Request::Read(read) => read.keys.iter().try_for_each(|key| check_key(key, limits)),
        Request::Write(mutations) | Request::WriteOnce { mutations, .. } => {
            mutations.iter().try_for_each(|m| check_mutation(m, limits))
        }
        Request::Scan(scan) => {
            check_range(&scan.start, &scan.end, limits)?;
            scan.filter.as_ref().map_or(Ok(()), |f| check_order("filter", &f.start, &f.end))
        }
        Request::Move { start, end, .. } => check_range(start, end, limits),
        Request::SetRule(_)
        | Request::DeleteRule(_)
        | Request::Commit
        | Request::CommitOnce(_)
        | Request::Backup
        | Request::BackupWithKeys
        | Request::Forget(_)
        | Request::Validate
        | Request::Abort
        | Request::Reject(_) => Ok(()),
    }
}

fn check_mutation(mutation: &Mutation, limits: &Limits) -> Result<(), Error> {
    let ttl_ms = mutation.ttl_ms();
    if ttl_ms > LONGEST_TTL_MS {
        return Err(Error::invalid(format!(
            "a ttl_ms of {ttl_ms} would keep the key for longer than the limit of ten years"
        )));
    }
    match mutation {
        Mutation::Put { key, value }
        | Mutation::PutExpiring { key, value, .. }
        | Mutation::Check { key, value: Some(value) } => {
            check_key(key, limits)?;
            within("value", value.len(), limits.value_bytes)
        }
        Mutation::Delete { key }
        | Mutation::Add { key, .. }
        | Mutation::AddExpiring { key, .. }
        | Mutation::Check { key, value: None } => check_key(key, limits),
        Mutation::DeleteRange { start, end } => check_range(start, end, limits),
    }
}

fn check_key(key: &Blob, limits: &Limits) -> Result<(), Error> {
    if key.is_empty() {
        return Err(Error::invalid("a key must not be empty"));
    }
    within("key", key.len(), limits.key_bytes)
}

pub(crate) fn check_range(start: &Blob, end: &Blob, limits: &Limits) -> Result<(), Error> {
    // A scan resumes at the last key plus a zero byte, so a bound may be one byte longer.
    within("range bound", start.len().max(end.len()), limits.key_bytes.saturating_add(1))?;
    check_order("range", start, end)
}

fn check_order(what: &str, start: &Blob, end: &Blob) -> Result<(), Error> {
    if end.is_empty() || start <= end {
        return Ok(());
    }
    let (start, end) = (Quoted(start), Quoted(end));
    Err(Error::invalid(format!("the {what}'s start {start} is after its end {end}")))
}

#[inline]
pub(super) fn within(what: &str, bytes: usize, limit: usize) -> Result<(), Error> {
    if bytes <= limit { Ok(()) } else { Err(too_large(what, bytes, limit)) }
}

#[cold]
fn too_large(what: &str, bytes: usize, limit: usize) -> Error {
    Error::invalid(format!("a {what} of {bytes} bytes is over the limit of {}", size(limit)))
}
