//! The kinds of anomaly, and which levels allow them.

use super::level::Level;

/// From the worst to the mildest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Garbage,
    Internal,
    LostWrite,
    Stale,
    G0,
    G1a,
    G1b,
    G1c,
    /// G-single through a predicate, which repeatable read allows.
    GSinglePredicate,
    GSingle,
    GNonadjacentPredicate,
    GNonadjacent,
    G2Item,
    G2,
}

pub(super) struct Anomaly {
    pub kind: Kind,
    /// One sentence for each step of the proof.
    pub evidence: Vec<String>,
}

impl Kind {
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Garbage => ("garbage-read", "a value that nobody wrote"),
            Self::Internal => ("internal", "a transaction misses its own write"),
            Self::LostWrite => ("lost-write", "a committed write is gone"),
            Self::Stale => ("stale-read", "an acknowledged commit is not seen"),
            Self::G0 => ("G0", "dirty write"),
            Self::G1a => ("G1a", "aborted read"),
            Self::G1b => ("G1b", "intermediate read"),
            Self::G1c => ("G1c", "circular information flow"),
            Self::GSingle => ("G-single-item", "read skew or lost update"),
            Self::GSinglePredicate => ("G-single", "phantom"),
            Self::GNonadjacent => ("G-nonadjacent-item", "long fork"),
            Self::GNonadjacentPredicate => ("G-nonadjacent", "long fork through a range"),
            Self::G2Item => ("G2-item", "write skew"),
            Self::G2 => ("G2", "write skew through a range"),
        }
    }

    pub(super) fn name(self) -> &'static str {
        self.words().0
    }

    pub(super) fn meaning(self) -> &'static str {
        self.words().1
    }

    /// With mixed levels nothing is allowed, since only the edges that count are searched.
    pub(super) fn is_allowed_at(self, level: Level) -> bool {
        match level {
            Level::Serializable | Level::Mixed => false,
            Level::RepeatableRead => {
                matches!(self, Self::GSinglePredicate | Self::GNonadjacentPredicate | Self::G2)
            }
            Level::Snapshot => self >= Self::G2Item,
            Level::ReadCommitted => self > Self::G1c,
            Level::ReadUncommitted => self > Self::G0,
        }
    }
}
