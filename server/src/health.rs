//! The standard gRPC health check: serving means taking commits.
//!
//! tonic's own service answers `NOT_FOUND` to a `Watch` of an unknown name, against the standard,
//! and never ends one.

use futures_util::{StreamExt, stream};
use sennitdb_engine::Engine;
use sennitdb_proto::v1::{admin_server, database_server};
use tokio::sync::watch;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::Health;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

const SERVICES: [&str; 3] = ["", database_server::SERVICE_NAME, admin_server::SERVICE_NAME];

pub(crate) struct HealthService {
    /// Its sender is dropped when the server begins to shut down.
    status: watch::Receiver<ServingStatus>,
}

impl HealthService {
    pub(crate) fn start(engine: &Engine, mut running: watch::Receiver<()>) -> Self {
        let (report, status) = watch::channel(ServingStatus::Serving);
        let (failed, failure) = tokio::sync::oneshot::channel();
        engine.on_failure(move || _ = failed.send(()));
        tokio::spawn(async move {
            tokio::select! { _ = running.changed() => {}, Ok(()) = failure => {} }
            report.send_replace(ServingStatus::NotServing);
            // After a failure, reads are still served.
            let _ = running.changed().await;
        });
        Self { status }
    }
}

fn response(status: ServingStatus) -> HealthCheckResponse {
    HealthCheckResponse { status: status.into() }
}

#[tonic::async_trait]
impl Health for HealthService {
    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        if !SERVICES.contains(&&*request.get_ref().service) {
            return Err(Status::not_found(format!("the services are {SERVICES:?}")));
        }
        Ok(Response::new(response(*self.status.borrow())))
    }

    type WatchStream = BoxStream<HealthCheckResponse>;

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let is_known = SERVICES.contains(&&*request.get_ref().service);
        let mut status = self.status.clone();
        status.mark_changed();
        let statuses = stream::unfold(status, |mut status| async {
            status.changed().await.ok()?;
            let latest = *status.borrow_and_update();
            Some((latest, status))
        });
        let told = statuses.enumerate().filter_map(move |(earlier, status)| async move {
            match is_known {
                true => Some(status),
                false => (earlier == 0).then_some(ServingStatus::ServiceUnknown),
            }
        });
        let end = stream::iter([Err(Status::unavailable("the server is shutting down"))]);
        Ok(Response::new(Box::pin(told.map(|status| Ok(response(status))).chain(end))))
    }
}
