//! How long a call that has been let in may go on.

use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture};
use sennitdb_proto::NOT_RUN;
use tokio::sync::watch;
use tonic::Status;
use tonic::metadata::MetadataValue;

/// It ends when the server shuts down, the call's token is revoked, or the node stops leading its
/// cluster. Each of these drops the sender of a channel on which nothing is ever sent.
#[derive(Clone)]
pub(crate) struct Lease {
    pub running: watch::Receiver<()>,
    pub token: Option<watch::Receiver<()>>,
    pub tenure: Option<watch::Receiver<()>>,
}

impl Lease {
    pub(crate) fn check(&self) -> Result<(), Status> {
        let is_over = |channel: &watch::Receiver<()>| channel.has_changed().is_err();
        if self.tenure.as_ref().is_some_and(is_over) {
            Err(deposed())
        } else if is_over(&self.running) {
            Err(shutting_down())
        } else if self.token.as_ref().is_some_and(is_over) {
            Err(revoked())
        } else {
            Ok(())
        }
    }

    pub(crate) async fn end(mut self) -> Status {
        let [revocation, deposition] = [&mut self.token, &mut self.tenure]
            .map(|it| OptionFuture::from(it.as_mut().map(watch::Receiver::changed)));
        tokio::select! {
            biased;
            Some(_) = deposition => deposed(),
            _ = self.running.changed() => shutting_down(),
            Some(_) = revocation => revoked(),
        }
    }
}

/// A lease whose end a body can wait for.
pub(crate) struct Leased {
    lease: Lease,
    /// Made only once the body has to be waited for, which that of most calls never has.
    end: Option<BoxFuture<'static, Status>>,
}

impl Leased {
    pub(crate) fn new(lease: Lease) -> Self {
        Self { lease, end: None }
    }

    pub(crate) fn check(&self) -> Result<(), Status> {
        self.lease.check()
    }

    pub(crate) fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<Status> {
        self.end.get_or_insert_with(|| self.lease.clone().end().boxed()).poll_unpin(cx)
    }
}

pub(crate) fn shutting_down() -> Status {
    Status::unavailable("the server is shutting down")
}

fn revoked() -> Status {
    Status::unauthenticated("the token has been removed or changed since the call began")
}

pub(crate) fn deposed() -> Status {
    not_run("the cluster's leader has changed")
}

/// For a call or a stream that has answered all that it has run, so that nothing is in doubt.
pub(crate) fn not_run(why: impl Into<String>) -> Status {
    let mut status = Status::unavailable(why);
    status.metadata_mut().insert(NOT_RUN.0, MetadataValue::from_static(NOT_RUN.1));
    status
}
