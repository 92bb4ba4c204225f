//! What every request passes before it reaches a service: the check of its credential, and the
//! limits on its body and on that of its response.

mod framing;
mod parts;
mod request;
mod response;

use std::convert::Infallible;
use std::sync::Arc;

use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::ServiceExt;

use crate::access::{Access, Role};
use crate::connection::Connection;
use crate::unary::Unary;
use request::Inbound;
use response::Outbound;

/// The largest request of a health check or of reflection, whose replies may repeat it.
const SMALL_REQUEST_BYTES: usize = 4096;

pub(crate) struct Gate {
    pub access: Access,
    pub routes: Routes,
    pub unary: Arc<Unary>,
    pub request_bytes: usize,
}

impl Gate {
    pub(crate) async fn pass(
        self: Arc<Self>,
        request: http::Request<Body>,
    ) -> Result<http::Response<Body>, Infallible> {
        Ok(self.try_pass(request).await.unwrap_or_else(Status::into_http))
    }

    async fn try_pass(
        &self,
        mut request: http::Request<Body>,
    ) -> Result<http::Response<Body>, Status> {
        let connection = request.extensions().get::<Arc<Connection>>().cloned();
        let connection =
            connection.ok_or_else(|| Status::internal("the request has no connection"))?;
        let (service, method) = request.uri().path().rsplit_once('/').unwrap_or_default();
        let (is_admin, is_health) =
            (service == "/sennitdb.v1.Admin", service == "/grpc.health.v1.Health");
        let is_session = method == "Session";

        let is_database = service == "/sennitdb.v1.Database";
        let limit = if is_database || is_admin { self.request_bytes } else { SMALL_REQUEST_BYTES };
        let (mut owner, mut permit) = (None, None);
        match self.access.identify(&request, connection.clone()) {
            Ok(caller) if is_admin && caller.grant.role < Role::Admin => {
                return Err(Status::permission_denied("the Admin service needs the role admin"));
            }
            Ok(caller) => {
                connection.recognise();
                owner = Some((self.unary.clone(), caller.clone())).filter(|_| is_database);
                request.extensions_mut().insert(caller);
            }
            Err(_) if is_health => {
                let too_many = |_| Status::resource_exhausted("too many health checks are open");
                permit =
                    Some(connection.anonymous_calls.clone().try_acquire_owned().map_err(too_many)?);
            }
            Err(refusal) => return Err(refusal),
        }

        let request = request.map(|body| {
            Body::new(Inbound::new(body, connection.clone(), (limit, is_session), owner))
        });
        let Ok(mut response) = self.routes.clone().oneshot(request).await;
        let kept = response.extensions_mut().remove();
        Ok(response
            .map(|body| Body::new(Outbound::new(body, connection.unsent.clone(), kept, permit))))
    }
}
