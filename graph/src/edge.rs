//! What callers name: edges, their ends, and what can be done to one.

use std::fmt;

use bytes::Bytes;

use crate::Error;

const NAME_BYTES: usize = 1024;
/// A pointer holds the values of its provisional updates too, and must fit one value of the store.
const VALUE_BYTES: usize = 64 << 10;

/// Two vertices can have one edge for each label in each direction.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Edge {
    /// The vertex that it leaves.
    pub source: Bytes,
    /// Its kind, which may be empty.
    pub label: Bytes,
    /// The vertex that it reaches.
    pub target: Bytes,
}

/// One of an edge's two pointers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The one among the outgoing edges of the source.
    Source,
    /// The one among the incoming edges of the target.
    Target,
}

/// A write to one edge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Makes the edge, or replaces its value.
    Put(Bytes),
    /// Replaces its value. The whole call fails if there is no such edge.
    Update(Bytes),
    /// Removes the edge, if it is there.
    Delete,
}

impl Edge {
    pub(crate) fn vertex(&self, end: End) -> &Bytes {
        match end {
            End::Source => &self.source,
            End::Target => &self.target,
        }
    }

    /// Fails if a name is empty or too long.
    pub fn check(&self) -> Result<(), Error> {
        check_vertex(&self.source)?;
        check_vertex(&self.target)?;
        check_label(&self.label)
    }
}

impl End {
    pub(crate) const BOTH: [Self; 2] = [Self::Source, Self::Target];

    pub(crate) fn other(self) -> Self {
        match self {
            Self::Source => Self::Target,
            Self::Target => Self::Source,
        }
    }
}

impl Action {
    /// What the edge has afterwards.
    pub(crate) fn value(&self) -> Option<&Bytes> {
        match self {
            Self::Put(value) | Self::Update(value) => Some(value),
            Self::Delete => None,
        }
    }

    /// Fails if the value is too long.
    pub fn check(&self) -> Result<(), Error> {
        within("an edge's value", self.value().map_or(0, Bytes::len), VALUE_BYTES)
    }
}

pub(crate) fn check_vertex(vertex: &[u8]) -> Result<(), Error> {
    if vertex.is_empty() {
        return Err(Error::Invalid("a vertex's name must not be empty".into()));
    }
    within("a vertex's name", vertex.len(), NAME_BYTES)
}

pub(crate) fn check_label(label: &[u8]) -> Result<(), Error> {
    within("a label", label.len(), NAME_BYTES)
}

pub(crate) fn within(what: &str, bytes: usize, limit: usize) -> Result<(), Error> {
    let over = || Error::Invalid(format!("{what} of {bytes} bytes is over the limit of {limit}"));
    (bytes <= limit).then_some(()).ok_or_else(over)
}

/// Bytes in a message: in quotes, with nothing that a terminal would act on, and not too many.
pub(crate) struct Quoted<'a>(pub &'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (shown, rest) = self.0.split_at(self.0.len().min(80));
        f.write_str("\"")?;
        for chunk in shown.utf8_chunks() {
            write!(f, "{}{}", chunk.valid().escape_debug(), chunk.invalid().escape_ascii())?;
        }
        f.write_str(if rest.is_empty() { "\"" } else { "\"…" })
    }
}

impl fmt::Display for Edge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [source, label, target] =
            [&self.source, &self.label, &self.target].map(|it| Quoted(it));
        write!(f, "{label} from {source} to {target}")
    }
}
