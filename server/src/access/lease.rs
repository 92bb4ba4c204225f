//! How long a call that has been let in may go on.

use tokio::sync::watch;
use tonic::Status;

/// It ends when the server shuts down or the call's token is revoked. Each of these drops the
/// sender of a channel on which nothing is ever sent.
#[derive(Clone)]
pub(crate) struct Lease {
    pub running: watch::Receiver<()>,
    pub token: Option<watch::Receiver<()>>,
}

impl Lease {
    pub(crate) fn check(&self) -> Result<(), Status> {
        match (self.running.has_changed(), self.token.as_ref().map(watch::Receiver::has_changed)) {
            (Err(_), _) => Err(shutting_down()),
            (_, Some(Err(_))) => Err(revoked()),
            _ => Ok(()),
        }
    }

    pub(crate) async fn end(mut self) -> Status {
        let revocation = futures_util::future::OptionFuture::from(
            self.token.as_mut().map(watch::Receiver::changed),
        );
        tokio::select! {
            _ = self.running.changed() => shutting_down(),
            Some(_) = revocation => revoked(),
        }
    }
}

fn shutting_down() -> Status {
    Status::unavailable("the server is shutting down")
}

fn revoked() -> Status {
    Status::unauthenticated("the token has been removed or changed since the call began")
}
