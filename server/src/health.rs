//! The standard gRPC health check: serving means taking commits.
//!
//! A cluster's node is serving once it has a leader, votes, and has caught up. It also has the service
//! `leader`, by which clients and load balancers can find the one that leads.
//!
//! tonic's own service answers `NOT_FOUND` to a `Watch` of an unknown name, against the standard,
//! and never ends one.

use futures_util::{StreamExt, stream};
use sennitdb_engine::Engine;
use sennitdb_engine::replica::{Route, Standing};
use sennitdb_proto::LEADER_SERVICE;
use sennitdb_proto::v1::{admin_server, database_server};
use tokio::sync::watch;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::Health;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

use crate::cluster::Cluster;

const SERVICES: [&str; 3] = ["", database_server::SERVICE_NAME, admin_server::SERVICE_NAME];

pub(crate) struct HealthService {
    /// Their senders are dropped when the server begins to shut down.
    status: watch::Receiver<ServingStatus>,
    leader: Option<watch::Receiver<ServingStatus>>,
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
        Self { status, leader: None }
    }

    pub(crate) fn of_node(cluster: &Cluster, mut running: watch::Receiver<()>) -> Self {
        let [(report, status), (report_lead, leader)] =
            [(); 2].map(|()| watch::channel(ServingStatus::NotServing));
        let mut view = cluster.view.clone();
        let publish = move |standing: &Standing| {
            for (to, holds) in
                [(&report, standing.is_healthy), (&report_lead, standing.route == Route::Here)]
            {
                let status = if holds { ServingStatus::Serving } else { ServingStatus::NotServing };
                to.send_if_modified(|known| std::mem::replace(known, status) != status);
            }
        };
        tokio::spawn(async move {
            loop {
                publish(&view.borrow_and_update().standing);
                tokio::select! { Ok(()) = view.changed() => {}, _ = running.changed() => break }
            }
            publish(&Standing::default());
        });
        Self { status, leader: Some(leader) }
    }

    fn status_of(&self, service: &str) -> Option<&watch::Receiver<ServingStatus>> {
        let leader = self.leader.as_ref().filter(|_| service == LEADER_SERVICE);
        leader.or(SERVICES.contains(&service).then_some(&self.status))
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
        let unknown = || Status::not_found(format!("the services are {SERVICES:?}"));
        let status = self.status_of(&request.get_ref().service).ok_or_else(unknown)?;
        Ok(Response::new(response(*status.borrow())))
    }

    type WatchStream = BoxStream<HealthCheckResponse>;

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let known = self.status_of(&request.get_ref().service);
        let (is_known, mut status) = (known.is_some(), known.unwrap_or(&self.status).clone());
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
