//! Which edges to list.

use sennitdb_proto::v1::{EdgeEnd, ListEdgesRequest};

use crate::scan::copy;

/// Some edges of a graph. They come in the order of the vertex, the label and the other vertex.
#[derive(Clone, Debug)]
#[must_use]
pub struct Edges {
    pub(super) request: ListEdgesRequest,
}

impl Edges {
    /// Those that leave the vertex.
    pub fn outgoing(vertex: impl AsRef<[u8]>) -> Self {
        Self::at(vertex.as_ref(), EdgeEnd::Source)
    }

    /// Those that reach the vertex.
    pub fn incoming(vertex: impl AsRef<[u8]>) -> Self {
        Self::at(vertex.as_ref(), EdgeEnd::Target)
    }

    /// All of the graph's.
    pub fn all() -> Self {
        Self { request: ListEdgesRequest { all_vertices: true, ..ListEdgesRequest::default() } }
    }

    fn at(vertex: &[u8], end: EdgeEnd) -> Self {
        let (vertex, end) = (copy(vertex), end.into());
        Self { request: ListEdgesRequest { vertex, end, ..ListEdgesRequest::default() } }
    }

    /// Only those with this label.
    pub fn label(mut self, label: impl AsRef<[u8]>) -> Self {
        self.request.label = Some(copy(label));
        self
    }

    /// Fetches at most this many at a time, instead of 1,000.
    pub fn page_size(mut self, edges: u32) -> Self {
        self.request.limit = edges.max(1);
        self
    }

    /// Goes on after the [page](crate::Graph::page) that has this cursor.
    pub fn after(mut self, cursor: impl AsRef<[u8]>) -> Self {
        self.request.cursor = copy(cursor);
        self
    }
}
