//! Why a call on a graph fails.

use bytes::Bytes;

use crate::edge::{Edge, Quoted};

/// Only after [`Error::Store`] may the call have taken effect.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The call is malformed, or over a limit.
    #[error("{0}")]
    Invalid(String),
    /// The graph's protocol has aborted the write. A retry may succeed.
    #[error("{} on the edge {edge}: {}", rule.name(), rule.explanation())]
    Aborted {
        /// What has fired.
        rule: Rule,
        /// Where it has, or else the write's first edge.
        edge: Edge,
    },
    /// An update names an edge that is not there.
    #[error("there is no edge {0} to update")]
    NoEdge(Edge),
    /// The name is not that of a graph.
    #[error("there is no graph named {}", Quoted(.0.as_bytes()))]
    NoGraph(String),
    /// A graph cannot be created under this name.
    #[error("there is already a graph named {}", Quoted(.0.as_bytes()))]
    Exists(String),
    /// The same, until it is gone.
    #[error("the graph {} is being dropped; if that was interrupted, drop it again", Quoted(.0.as_bytes()))]
    Dropping(String),
    /// A graph's key holds something that no graph has written.
    #[error("the key {} of a graph is damaged, or from a later release", Quoted(.0))]
    Damaged(Bytes),
    /// The [`Store`](crate::Store) has failed.
    #[error(transparent)]
    Store(Box<dyn std::error::Error + Send + Sync>),
}

/// The reasons for which the thesis's protocols abort a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Rule {
    /// The cancellation rule of `reciprocal` and `ordered`.
    Collision,
    /// The arbiter of `ordered`.
    HitList,
    /// The wait of `delta`.
    WithinDelta,
    /// The sequence numbers of `delta`.
    OutOfSequence,
    /// A pointer has no room for another provisional update.
    Crowded,
    /// Somebody took the writer for dead.
    Abandoned,
}

impl Rule {
    /// As clients see it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Collision => "collision",
            Self::HitList => "hit-list",
            Self::WithinDelta => "within-delta",
            Self::OutOfSequence => "out-of-sequence",
            Self::Crowded => "crowded",
            Self::Abandoned => "abandoned",
        }
    }

    fn explanation(self) -> &'static str {
        match self {
            Self::Collision => "another write had begun on it, and had not been seen to finish",
            Self::HitList => "a write that came later to one of its edges has committed first",
            Self::WithinDelta => "another write had reached its second end less than Δ before",
            Self::OutOfSequence => "it would have overtaken a write that began at the same end",
            Self::Crowded => "too many other writes of it are under way",
            Self::Abandoned => "it took so long that it was taken for dead",
        }
    }
}
