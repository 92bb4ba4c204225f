//! What the gate needs to know of a request's method.

use super::response::Kind;
use crate::cluster::Shape;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Service {
    Database,
    Graph,
    /// `Admin` or `Cluster`.
    Admin,
    Health,
    /// Reflection and `GetMap`, which each node answers itself, for any role.
    Other,
}

/// Which shard's leader runs a call in a cluster.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Leader {
    Own,
    First,
    /// That of the shard on which its transaction began.
    OfTransaction,
    /// That of the node which a `Lead` names.
    OfHeir,
    /// That of the node which a `Remove` names, or of shard 0 if a whole shard is to go.
    OfRemoved,
}

#[derive(Clone, Copy)]
pub(super) struct Method {
    pub service: Service,
    pub kind: Kind,
    pub shape: Shape,
    /// It reads the node's own snapshot, which may be stale.
    pub is_stale: bool,
    /// `None` if any node can answer it.
    pub leader: Option<Leader>,
}

impl Method {
    pub(super) fn of<B>(request: &http::Request<B>) -> Self {
        let (service, name) = request.uri().path().rsplit_once('/').unwrap_or_default();
        let service = match service {
            "/sennitdb.v1.Database" => Service::Database,
            "/sennitdb.v1.Graph" => Service::Graph,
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
        let leader = match (service, name) {
            (Service::Admin, "Init" | "ListNodes") | (Service::Health | Service::Other, _) => None,
            (Service::Admin, "Status" | "Checkpoint") if asks_this_node => None,
            _ if is_stale => None,
            (Service::Admin, "SetRule" | "DeleteRule" | "ListRules" | "Backup" | "Move") => {
                Some(Leader::First)
            }
            (Service::Admin, "Lead") => Some(Leader::OfHeir),
            (Service::Admin, "Remove") => Some(Leader::OfRemoved),
            (Service::Database, "Read" | "Write" | "Scan" | "Commit" | "Abort")
            | (Service::Graph, "WriteEdges" | "GetEdge" | "ListEdges") => {
                Some(Leader::OfTransaction)
            }
            _ => Some(Leader::Own),
        };
        Self { service, kind, shape, is_stale, leader }
    }
}
