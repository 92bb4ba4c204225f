//! The client's one error type.

use std::fmt;

use sennitdb_proto::v1::{Conflict, Failure, Refusal};
use tonic::{Code, Status};

/// Why a call failed. Any error ends the transaction that it belongs to.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    conflict: Option<Box<Conflict>>,
    refusal: Option<Box<Refusal>>,
}

/// What to do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The transaction lost a conflict and changed nothing. A retry may succeed.
    Aborted,
    /// The data or the transaction's mode rules the call out.
    FailedPrecondition,
    /// The call or the address is malformed.
    InvalidArgument,
    /// The transaction has expired or ended.
    NotFound,
    /// A limit was reached.
    ResourceExhausted,
    /// The server could not be reached, and the transaction changed nothing. A retry may succeed.
    Unavailable,
    /// A commit or a one-call write was sent and not confirmed. It happened wholly or not at all,
    /// and running the transaction again might apply it twice.
    OutcomeUnknown,
    /// The server gave an answer that this client does not know.
    Other,
    /// The server needs a token, or does not know this one.
    Unauthenticated,
    /// The token's role or prefixes do not allow the call.
    PermissionDenied,
    /// A watch cannot go on from its cursor, which is older than the server's history or from
    /// another database. Start again with [`Watch::initial`](crate::Watch::initial).
    OutOfRange,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), conflict: None, refusal: None }
    }

    pub(crate) fn unexpected_reply() -> Self {
        Self::new(ErrorKind::Other, "the server's reply does not match the call")
    }

    pub(crate) fn outcome_unknown(cause: &Self) -> Self {
        Self::new(ErrorKind::OutcomeUnknown, format!("the commit's outcome is unknown: {cause}"))
    }

    pub(crate) fn from_failure(Failure { code, message, conflict, refusal, .. }: Failure) -> Self {
        let kind = match Code::from(code) {
            Code::Aborted => ErrorKind::Aborted,
            Code::FailedPrecondition => ErrorKind::FailedPrecondition,
            Code::InvalidArgument => ErrorKind::InvalidArgument,
            Code::NotFound => ErrorKind::NotFound,
            Code::ResourceExhausted => ErrorKind::ResourceExhausted,
            Code::Unavailable => ErrorKind::Unavailable,
            Code::Unauthenticated => ErrorKind::Unauthenticated,
            Code::PermissionDenied => ErrorKind::PermissionDenied,
            Code::OutOfRange => ErrorKind::OutOfRange,
            _ => ErrorKind::Other,
        };
        let is_unknown = message.is_empty() && Code::from(code) == Code::Unimplemented;
        let message =
            if is_unknown { "the server is too old to know this call".into() } else { message };
        Self { kind, message, conflict: conflict.map(Box::new), refusal: refusal.map(Box::new) }
    }

    /// A status with a source was made on this side, from a broken connection.
    pub(crate) fn from_status(status: Status) -> Self {
        match std::error::Error::source(&status) {
            Some(cause) => Self::unreachable("the connection to the server failed", cause),
            None => Self::from_failure(status.into()),
        }
    }

    /// Names the innermost cause, since the layers above it only say "transport error".
    pub(crate) fn unreachable(what: &str, mut cause: &dyn std::error::Error) -> Self {
        while let Some(inner) = cause.source() {
            cause = inner;
        }
        Self::new(ErrorKind::Unavailable, format!("{what}: {cause}"))
    }

    /// Adds what to do, if `advise` knows that for this message.
    pub(crate) fn advised(mut self, advise: impl FnOnce(&str) -> Option<&'static str>) -> Self {
        if let Some(advice) = advise(&self.message) {
            self.message = format!("{}; {advice}", self.message.trim_end_matches('.'));
        }
        self
    }

    /// The kind of error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The conflict behind an [`ErrorKind::Aborted`].
    pub fn conflict(&self) -> Option<&Conflict> {
        self.conflict.as_deref()
    }

    /// What is behind an [`ErrorKind::FailedPrecondition`], unless the server is too old to say.
    pub fn refusal(&self) -> Option<&Refusal> {
        self.refusal.as_deref()
    }

    /// Whether the transaction changed nothing and may succeed if it is run again.
    pub fn is_retryable(&self) -> bool {
        matches!(self.kind, ErrorKind::Aborted | ErrorKind::Unavailable)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
