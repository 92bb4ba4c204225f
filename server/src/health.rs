//! The standard gRPC health check: serving means taking commits.

use std::sync::Arc;

use sennitdb_engine::Engine;
use sennitdb_proto::v1::{admin_server, database_server};
use tokio::sync::watch;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

/// Keeps the health check true, and returns when the server begins to shut down.
pub(crate) async fn report_health(
    engine: Arc<Engine>,
    reporter: HealthReporter,
    mut running: watch::Receiver<()>,
) {
    tokio::select! {
        _ = running.changed() => {}
        () = report_failure(&engine, &reporter) => {}
    }
    set_health(&reporter, ServingStatus::NotServing).await;
}

pub(crate) async fn set_health(reporter: &HealthReporter, status: ServingStatus) {
    for service in ["", database_server::SERVICE_NAME, admin_server::SERVICE_NAME] {
        reporter.set_service_status(service, status).await;
    }
}

/// Turns the health check off when the disk fails. Never returns: reads are still served.
async fn report_failure(engine: &Engine, reporter: &HealthReporter) {
    let (failed, failure) = tokio::sync::oneshot::channel();
    engine.on_failure(move || _ = failed.send(()));
    if failure.await.is_ok() {
        set_health(reporter, ServingStatus::NotServing).await;
    }
    std::future::pending().await
}
