//! What the gate needs to know of a request's method.

use super::response::Kind;
use crate::cluster::Shape;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Service {
    Database,
    /// `Admin` or `Cluster`.
    Admin,
    Health,
    /// Reflection and `GetMap`, which each node answers itself, for any role.
    Other,
}

#[derive(Clone, Copy)]
pub(super) struct Method {
    pub service: Service,
    pub kind: Kind,
    pub shape: Shape,
    /// It reads the node's own snapshot, which may be stale.
    pub is_stale: bool,
    /// In a cluster, only the leader can answer it.
    pub needs_leader: bool,
}

impl Method {
    pub(super) fn of<B>(request: &http::Request<B>) -> Self {
        let (service, name) = request.uri().path().rsplit_once('/').unwrap_or_default();
        let service = match service {
            "/sennitdb.v1.Database" => Service::Database,
            "/sennitdb.v1.Cluster" if name == "GetMap" => Service::Other,
            "/sennitdb.v1.Admin" | "/sennitdb.v1.Cluster" => Service::Admin,
            "/grpc.health.v1.Health" => Service::Health,
            _ => Service::Other,
        };
        let kind = match (service, name) {
            (Service::Database, "Session") => Kind::Session,
            (Service::Database, "Watch") => Kind::Watch,
            _ => Kind::Other,
        };
        let shape = match (kind, name) {
            (Kind::Session, _) => Shape::Session,
            (Kind::Watch, _) | (_, "Backup") => Shape::Stream,
            _ => Shape::Unary,
        };
        let asks_this_node =
            request.headers().get(sennitdb_proto::STALE).is_some_and(|it| it == "true");
        let is_stale = asks_this_node && service == Service::Database && kind != Kind::Watch;
        let needs_leader = match (service, name) {
            (Service::Admin, "Init" | "ListNodes") | (Service::Health | Service::Other, _) => false,
            (Service::Admin, "Status" | "Checkpoint") => !asks_this_node,
            _ => !is_stale,
        };
        Self { service, kind, shape, is_stale, needs_leader }
    }
}
