//! What every request passes before it reaches a service: the check of its credential, its
//! deadline, the way to the leader in a cluster, and the limits on its body and on that of its
//! response.

mod deadline;
mod destination;
mod framing;
mod method;
mod parts;
mod peek;
mod request;
mod response;

use std::convert::Infallible;
use std::sync::Arc;

use sennitdb_engine::Engine;
use tokio::sync::{OwnedSemaphorePermit, watch};
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::ServiceExt;

use crate::access::{Access, Caller, Lease, Role, not_run};
use crate::cluster::{Call, Cluster, Placed, Shape};
use crate::connection::Connection;
use crate::messages::{self, Reader};
use crate::peers::{PACKETS_PATH, REPLY_WINDOW_BYTES};
use crate::session::SessionStream;
use crate::txn_id;
use crate::unary::Unary;
use method::{Leader, Method, Service};
use request::Inbound;
use response::{Kind, Outbound};

/// The largest request of a health check or of reflection, whose replies may repeat it.
const SMALL_REQUEST_BYTES: usize = 4096;
/// What an open call takes, most of it in the buffers that tonic gives it.
const CALL_BYTES: usize = 16 << 10;
/// The same for a `Session` or a `Watch`, which have no such buffers.
const STREAM_BYTES: usize = 8 << 10;

pub(crate) struct Gate {
    pub access: Arc<Access>,
    pub engine: Arc<Engine>,
    pub cluster: Option<Arc<Cluster>>,
    pub routes: Routes,
    pub unary: Arc<Unary>,
    pub request_bytes: usize,
    /// Its sender is dropped when the server begins to shut down.
    pub running: watch::Receiver<()>,
}

impl Gate {
    /// The deadline applies until the response begins. From then on, keeping it is up to the client.
    pub(crate) async fn pass(
        self: Arc<Self>,
        connection: Arc<Connection>,
        request: http::Request<Body>,
    ) -> Result<http::Response<Body>, Infallible> {
        let allowed = deadline::allowed_time(request.headers());
        let passing = std::pin::pin!(self.try_pass(connection, request));
        let answer = match allowed {
            Some(time) => tokio::time::timeout(time, passing).await.unwrap_or_else(|_| {
                Err(Status::deadline_exceeded("the call's deadline has passed"))
            }),
            None => passing.await,
        };
        Ok(answer.unwrap_or_else(Status::into_http))
    }

    async fn try_pass(
        &self,
        connection: Arc<Connection>,
        request: http::Request<Body>,
    ) -> Result<http::Response<Body>, Status> {
        if let Some(cluster) = self.cluster.as_ref().filter(|_| connection.is_peer()) {
            if request.uri().path() == PACKETS_PATH {
                connection.recognise();
                return Err(cluster
                    .take_packets(Reader::new(request.into_body()), self.running.clone())
                    .await);
            }
            if !connection.may_carry_calls() {
                return Err(not_run("the leader has reached max-connections"));
            }
        }
        let mut method = Method::of(&request);
        // The node that a client calls runs its watch, and asks the leaders for the parts.
        method.leader.take_if(|_| method.kind == Kind::Watch && !connection.is_peer());
        let mut caller =
            match self.access.identify(request.headers(), connection.clone(), self.anyones()) {
                Ok(caller)
                    if method.service == Service::Admin && caller.grant.role < Role::Admin =>
                {
                    let service = request.uri().path().split(['.', '/']).nth(3).unwrap_or_default();
                    return Err(Status::permission_denied(format!(
                        "the {service} service needs the role admin"
                    )));
                }
                Ok(caller) => caller,
                Err(_) if method.service == Service::Health => {
                    let too_many =
                        |_| Status::resource_exhausted("too many health checks are open");
                    let permit =
                        connection.anonymous_calls.clone().try_acquire_owned().map_err(too_many)?;
                    return self.serve(connection, request, method, Err(permit)).await;
                }
                Err(refusal) => return Err(refusal),
            };
        connection.recognise();
        caller.is_stale = method.is_stale;
        // A call for which there is no room is refused below.
        let cluster = self.cluster.as_ref().filter(|_| connection.streams.has_room());
        let Some((cluster, leader)) = cluster.zip(method.leader) else {
            return self.serve(connection, request, method, Ok(caller)).await;
        };
        let open = connection.streams.charge(CALL_BYTES + REPLY_WINDOW_BYTES as usize);
        match Box::pin(place(cluster, &caller, request, (leader, method.shape))).await? {
            Placed::Here(request, tenure) => {
                caller.lease.tenure = tenure;
                drop(open);
                self.serve(connection, request, method, Ok(caller)).await
            }
            Placed::Answered(response) => Ok(response.map(|body| {
                Body::new(Outbound::new(body, connection, method.kind, None, (open, None)))
            })),
        }
    }

    fn anyones(&self) -> Lease {
        Lease { running: self.running.clone(), token: None, tenure: None }
    }

    /// Runs a call on this server. A health check may come without a caller, under a permit.
    async fn serve(
        &self,
        connection: Arc<Connection>,
        mut request: http::Request<Body>,
        Method { service, kind, leader, .. }: Method,
        caller: Result<Caller, OwnedSemaphorePermit>,
    ) -> Result<http::Response<Body>, Status> {
        let is_large = matches!(service, Service::Database | Service::Graph | Service::Admin);
        let limit = if is_large { self.request_bytes } else { SMALL_REQUEST_BYTES };
        let (mut owner, mut permit) = (None, None);
        let lease = match caller {
            Ok(caller) => {
                owner = Some((self.unary.clone(), caller.clone())).filter(|_| {
                    matches!(service, Service::Database | Service::Graph) && kind == Kind::Other
                });
                request.extensions_mut().insert(caller.clone());
                caller.lease
            }
            Err(anonymous) => {
                permit = Some(anonymous);
                self.anyones()
            }
        };
        let is_unplaced = leader.is_some() && self.cluster.is_some() && lease.tenure.is_none();
        let request = request.map(|body| {
            Inbound::new(body, connection.clone(), (limit, kind == Kind::Session), owner, lease)
        });
        if is_unplaced || !connection.streams.has_room() {
            let home = txn_id::home(request.into_body().discard().await);
            let why = "too many calls are open at once for max-memory; end some, or raise it";
            // That has not ended a transaction which is on another node.
            let is_elsewhere = |cluster: &Arc<Cluster>| {
                !cluster.is_led_here() || home.is_some_and(|home| home != cluster.replica.shard())
            };
            let is_elsewhere = is_unplaced && self.cluster.iter().any(is_elsewhere);
            return Err(if is_elsewhere { not_run(why) } else { Status::resource_exhausted(why) });
        }
        let open =
            connection.streams.charge(if kind == Kind::Other { CALL_BYTES } else { STREAM_BYTES });
        let mut response = self.route(request.map(Body::new), kind).await?;
        let kept = response.extensions_mut().remove();
        Ok(response
            .map(|body| Body::new(Outbound::new(body, connection, kind, kept, (open, permit)))))
    }

    async fn route(
        &self,
        request: http::Request<Body>,
        kind: Kind,
    ) -> Result<http::Response<Body>, Status> {
        let caller = request.extensions().get::<Caller>().filter(|_| kind != Kind::Other);
        let Some(caller) = caller.cloned() else {
            let Ok(response) = self.routes.clone().oneshot(request).await;
            return Ok(response);
        };
        let requests = Reader::new(request.into_body());
        Ok(match kind {
            Kind::Watch => {
                let cluster = self.cluster.as_ref();
                crate::watch::respond(&self.engine, cluster, &self.unary, caller, requests).await?
            }
            _ => messages::respond_with_frames(SessionStream::new(&self.engine, caller, requests)),
        })
    }
}

async fn place(
    cluster: &Cluster,
    caller: &Caller,
    request: http::Request<Body>,
    (leader, shape): (Leader, Shape),
) -> Result<Placed, Status> {
    let (mut head, body) = request.into_parts();
    let (shard, body) = destination::find(cluster, caller, leader, body).await?;
    if leader == Leader::OfRemoved {
        // The request may have been replaced.
        head.headers.remove(http::header::CONTENT_LENGTH);
    }
    cluster
        .place(Call { caller, request: http::Request::from_parts(head, body), shape, shard })
        .await
}
