//! The edges of one call.

use bytes::Bytes;
use sennitdb_proto::v1::edge_write::Kind;
use sennitdb_proto::v1::{Edge, EdgeWrite};

use crate::scan::copy;

/// Writes to several edges, which take effect in order.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct EdgeWrites {
    pub(super) writes: Vec<EdgeWrite>,
    /// The call goes to its shard.
    pub(super) vertex: Option<Bytes>,
}

pub(super) fn edge(
    source: impl AsRef<[u8]>,
    label: impl AsRef<[u8]>,
    target: impl AsRef<[u8]>,
    value: impl AsRef<[u8]>,
) -> Edge {
    Edge { source: copy(source), label: copy(label), target: copy(target), value: copy(value) }
}

impl EdgeWrites {
    /// Makes an edge, or replaces its value.
    pub fn put(
        self,
        source: impl AsRef<[u8]>,
        label: impl AsRef<[u8]>,
        target: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Self {
        self.with(Kind::Put, edge(source, label, target, value))
    }

    /// Replaces an edge's value. The whole call fails if it is not there.
    pub fn update(
        self,
        source: impl AsRef<[u8]>,
        label: impl AsRef<[u8]>,
        target: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Self {
        self.with(Kind::Update, edge(source, label, target, value))
    }

    /// Removes an edge, if it is there.
    pub fn delete(
        self,
        source: impl AsRef<[u8]>,
        label: impl AsRef<[u8]>,
        target: impl AsRef<[u8]>,
    ) -> Self {
        self.with(Kind::Delete, edge(source, label, target, ""))
    }

    /// Has the shard of this vertex run the call, instead of that of the first edge's source.
    pub fn near(self, vertex: impl AsRef<[u8]>) -> Self {
        Self { vertex: Some(copy(vertex)), ..self }
    }

    fn with(mut self, kind: fn(Edge) -> Kind, edge: Edge) -> Self {
        self.vertex.get_or_insert_with(|| edge.source.clone());
        self.writes.push(EdgeWrite { kind: Some(kind(edge)) });
        self
    }
}
