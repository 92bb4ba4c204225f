//! The engine's one error type.

use std::fmt::{self, Display, Write};
use std::sync::Arc;

use crate::base::{Blob, Quoted};

/// Why a call, or opening the engine, failed. Any error ends the transaction it belongs to.
#[derive(Clone, Debug)]
pub struct Error(Arc<Details>);

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    conflict: Option<Conflict>,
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
}

impl Error {
    /// Makes an error that has no conflict details.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Arc::new(Details { kind, message: message.into(), conflict: None }))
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
        let conflict = Some(Conflict { rule, key: key.into(), other_label });
        Self(Arc::new(Details { kind: ErrorKind::Aborted, message, conflict }))
    }

    pub(crate) fn aborted_without_key(rule: &'static str, message: &str) -> Self {
        let conflict = Some(Conflict { rule, key: Blob::default(), other_label: None });
        Self(Arc::new(Details { kind: ErrorKind::Aborted, message: message.into(), conflict }))
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidArgument, message)
    }

    pub(crate) fn precondition(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::FailedPrecondition, message)
    }

    pub(crate) fn exhausted(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::ResourceExhausted, message)
    }

    pub(crate) fn unavailable(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unavailable, message)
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
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}
