//! The engine's one error type.

use std::fmt::{self, Display, Write};
use std::sync::Arc;

use crate::base::{Blob, Quoted};

pub(crate) const LEADER_CHANGED: &str = "leader-changed";

/// Why a call, or opening the engine, failed. Any error ends the transaction it belongs to.
#[derive(Clone, Debug)]
pub struct Error(Arc<Details>);

#[derive(Clone, Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    conflict: Option<Conflict>,
    refusal: Option<Refusal>,
}

/// What a caller can do about an [`Error`]. The kinds follow gRPC's status codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The transaction lost a conflict; a retry may succeed.
    Aborted,
    /// The data or the transaction's mode rules the call out.
    FailedPrecondition,
    /// The call or a setting is malformed.
    InvalidArgument,
    /// The transaction is unknown, finished or expired.
    NotFound,
    /// A limit was reached.
    ResourceExhausted,
    /// The storage has failed or the engine is stopping. A commit may or may not have happened.
    Unavailable,
    /// The call asks for something that this version cannot do.
    Unimplemented,
    /// The caller may not make the call. The engine itself never says so.
    PermissionDenied,
    /// A watch's cursor is older than the history that is kept, or from another database.
    OutOfRange,
}

/// The conflict that aborted a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conflict {
    /// The name of the rule that fired, such as `write-conflict`.
    pub rule: &'static str,
    /// The key that the transactions met on. For a phantom it is the key written into the range.
    /// It is empty if the abort was not over a key, as when an operator asked for it.
    pub key: Blob,
    /// The other transaction's label, if it had one and it is still known.
    pub other_label: Option<Arc<str>>,
    /// Put in the next attempt's [`Begin::retry_token`](crate::Begin::retry_token), it keeps the
    /// transaction from losing for ever. It is empty under a protocol that has no use for it.
    pub retry_token: Blob,
}

/// Why the data, or a mode, rules a call out.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// What is wrong.
    pub reason: RefusalReason,
    /// The key whose value is at fault. It is empty if there is none.
    pub key: Blob,
    /// The prefix of the rule that would be broken, if one would.
    pub prefix: Option<Blob>,
    /// The minimum or maximum that would be passed.
    pub bound: Option<i64>,
    /// The number that the key would have, if that fits 64 bits.
    pub value: Option<i64>,
}

/// The kinds of [`Refusal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RefusalReason {
    /// The value would be below its rule's minimum.
    BelowMinimum,
    /// The value would be above its rule's maximum.
    AboveMaximum,
    /// An add or a bound meets a value that is not a decimal 64-bit integer.
    NotANumber,
    /// The sum does not fit 64 bits.
    Overflow,
    /// A read-only transaction tried to write or claim a key.
    ReadOnly,
    /// The state of the transaction, the engine or a folder does not allow the call.
    WrongState,
    /// The key of a [`Mutation::Check`](crate::Mutation::Check) is not as the check says.
    CheckFailed,
}

impl Refusal {
    pub(crate) fn new(reason: RefusalReason) -> Self {
        Self { reason, key: Blob::default(), prefix: None, bound: None, value: None }
    }
}

impl Error {
    /// Makes an error that has no conflict details.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Arc::new(Details { kind, message: message.into(), conflict: None, refusal: None }))
    }

    /// An abort. `explanation` completes the sentence that starts with the rule and the key.
    pub(crate) fn aborted(
        rule: &'static str,
        key: &[u8],
        other_label: Option<Arc<str>>,
        explanation: impl Display,
    ) -> Self {
        let mut message = format!("{rule} on key {}", Quoted(key));
        // Writing to a `String` cannot fail.
        if let Some(label) = &other_label {
            let _ = write!(message, " with transaction {}", Quoted(label.as_bytes()));
        }
        let _ = write!(message, ": {explanation}");
        let conflict =
            Some(Conflict { rule, key: key.into(), other_label, retry_token: Blob::default() });
        Self(Arc::new(Details { kind: ErrorKind::Aborted, message, conflict, refusal: None }))
    }

    pub(crate) fn aborted_without_key(rule: &'static str, message: &str) -> Self {
        let (key, retry_token) = Default::default();
        let conflict = Some(Conflict { rule, key, other_label: None, retry_token });
        Self(Arc::new(Details {
            kind: ErrorKind::Aborted,
            message: message.into(),
            conflict,
            refusal: None,
        }))
    }

    pub(crate) fn with_retry_token(mut self, token: Blob) -> Self {
        if let Some(conflict) = &mut Arc::make_mut(&mut self.0).conflict {
            conflict.retry_token = token;
        }
        self
    }

    pub(crate) fn with_cause(mut self, key: Blob, other_label: Option<Arc<str>>) -> Self {
        if let Some(conflict) = &mut Arc::make_mut(&mut self.0).conflict {
            (conflict.key, conflict.other_label) = (key, other_label);
        }
        self
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidArgument, message)
    }

    pub(crate) fn precondition(message: impl Into<String>) -> Self {
        Self::refused(Refusal::new(RefusalReason::WrongState), message)
    }

    pub(crate) fn refused(refusal: Refusal, message: impl Into<String>) -> Self {
        let (kind, message) = (ErrorKind::FailedPrecondition, message.into());
        Self(Arc::new(Details { kind, message, conflict: None, refusal: Some(refusal) }))
    }

    pub(crate) fn exhausted(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::ResourceExhausted, message)
    }

    pub(crate) fn unavailable(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    /// For a transaction that has changed nothing, on a replica that does not lead any more.
    pub(crate) fn leader_changed() -> Self {
        Self::aborted_without_key(
            LEADER_CHANGED,
            "the cluster's leader changed during the transaction",
        )
    }

    pub(crate) fn stopping() -> Self {
        Self::unavailable("the server is shutting down")
    }

    /// The kind of error.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The conflict behind an [`ErrorKind::Aborted`].
    pub fn conflict(&self) -> Option<&Conflict> {
        self.0.conflict.as_ref()
    }

    /// The details of an [`ErrorKind::FailedPrecondition`].
    pub fn refusal(&self) -> Option<&Refusal> {
        self.0.refusal.as_ref()
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}
