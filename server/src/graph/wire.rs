//! Translation between the service's messages and the graph's own types.

use std::time::Duration;

use bytes::Bytes;
use sennitdb_graph::{Action, Definition, Edge, End, Error, Protocol};
use sennitdb_proto::v1::{self, EdgeEnd, EdgeProtocol, RefusalReason, edge_write};
use tonic::{Code, Status};

/// The least that the thesis evaluates.
const USUAL_DELTA_MS: u32 = 50;

/// The protocol, and the delay of a hop.
pub(super) fn settings(settings: &v1::GraphSettings) -> Result<(Protocol, Duration), Status> {
    let unknown =
        |_| Status::invalid_argument(format!("{} is not an edge protocol", settings.protocol));
    let protocol =
        match (EdgeProtocol::try_from(settings.protocol).map_err(unknown)?, settings.delta_ms) {
            (EdgeProtocol::Delta, 0) => {
                Protocol::Delta(Duration::from_millis(USUAL_DELTA_MS.into()))
            }
            (EdgeProtocol::Delta, ms) => Protocol::Delta(Duration::from_millis(ms.into())),
            (_, 1..) => return Err(Status::invalid_argument("only the protocol delta takes a Δ")),
            (EdgeProtocol::Unspecified | EdgeProtocol::Transaction, _) => Protocol::Transaction,
            (EdgeProtocol::Ordered, _) => Protocol::Ordered,
            (EdgeProtocol::Reciprocal, _) => Protocol::Reciprocal,
            (EdgeProtocol::None, _) => Protocol::None,
        };
    Ok((protocol, Duration::from_micros(settings.hop_delay_us.into())))
}

pub(super) fn info(graph: &Definition) -> v1::GraphInfo {
    const HALF: &str =
        "an edge can become half-corrupted, so that its two vertices disagree about it";
    let (protocol, warning) = match graph.protocol {
        Protocol::Transaction => (EdgeProtocol::Transaction, String::new()),
        Protocol::Ordered => (EdgeProtocol::Ordered, String::new()),
        Protocol::Reciprocal => (EdgeProtocol::Reciprocal, String::new()),
        Protocol::Delta(delta) => (
            EdgeProtocol::Delta,
            format!(
                "under delta, {HALF}, if two writes of it meet and one takes longer than {delta:?} \
                 between its ends, as a slow disk or a change of leader can cause"
            ),
        ),
        Protocol::None => (
            EdgeProtocol::None,
            format!(
                "under none, {HALF}, whenever two writes of it meet or one fails, and a call may take \
                 effect in part; it is only for measuring"
            ),
        ),
    };
    let settings = v1::GraphSettings {
        name: graph.name.clone(),
        protocol: protocol.into(),
        delta_ms: graph.protocol.delta().as_millis() as u32,
        hop_delay_us: graph.hop_delay.as_micros() as u32,
    };
    v1::GraphInfo { settings: Some(settings), warning, is_dropping: graph.is_dropping }
}

pub(super) fn edge(v1::Edge { source, label, target, .. }: &v1::Edge) -> Edge {
    Edge { source: source.clone(), label: label.clone(), target: target.clone() }
}

pub(super) fn to_edge(Edge { source, label, target }: Edge, value: Bytes) -> v1::Edge {
    v1::Edge { source, label, target, value }
}

pub(super) fn end(number: i32) -> Result<End, Status> {
    match EdgeEnd::try_from(number) {
        Ok(EdgeEnd::Unspecified | EdgeEnd::Source) => Ok(End::Source),
        Ok(EdgeEnd::Target) => Ok(End::Target),
        Err(_) => Err(Status::invalid_argument(format!("{number} is not an end of an edge"))),
    }
}

pub(super) fn action(write: &v1::EdgeWrite) -> Result<(Edge, Action), Status> {
    match &write.kind {
        Some(edge_write::Kind::Put(it)) => Ok((edge(it), Action::Put(it.value.clone()))),
        Some(edge_write::Kind::Update(it)) => Ok((edge(it), Action::Update(it.value.clone()))),
        Some(edge_write::Kind::Delete(it)) => Ok((edge(it), Action::Delete)),
        None => Err(Status::invalid_argument("a write of an edge must be a put, update or delete")),
    }
}

fn refused(reason: RefusalReason, message: String) -> Status {
    let refusal = Some(v1::Refusal { reason: reason.into(), ..v1::Refusal::default() });
    v1::Failure { code: Code::FailedPrecondition.into(), message, conflict: None, refusal }.into()
}

pub(super) fn refusal(message: String) -> Status {
    refused(RefusalReason::WrongState, message)
}

pub(super) fn status(error: Error) -> Status {
    let message = error.to_string();
    match error {
        Error::Invalid(_) => Status::invalid_argument(message),
        Error::Aborted { rule, .. } => {
            let conflict =
                Some(v1::Conflict { rule: rule.name().into(), ..v1::Conflict::default() });
            v1::Failure { code: Code::Aborted.into(), message, conflict, refusal: None }.into()
        }
        Error::NoEdge(_) => refused(RefusalReason::CheckFailed, message),
        Error::NoGraph(_) => Status::not_found(message),
        Error::Exists(_) | Error::Dropping(_) => refusal(message),
        Error::Damaged(_) => Status::data_loss(message),
        Error::Store(cause) => {
            cause.downcast().map_or_else(|_| Status::internal(message), |it| *it)
        }
    }
}
