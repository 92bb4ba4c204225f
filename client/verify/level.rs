//! The levels that a run can ask for.

use clap::ValueEnum;
use sennitdb_client::Isolation;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Level {
    Serializable,
    RepeatableRead,
    Snapshot,
    ReadCommitted,
    ReadUncommitted,
    /// A random level for each transaction, judged by Adya's mixing-correct rule
    Mixed,
}

impl Level {
    /// The levels that the transactions choose from.
    pub(super) fn choices(self) -> &'static [Isolation] {
        use Isolation::*;
        match self {
            Self::Serializable => &[Serializable],
            Self::RepeatableRead => &[RepeatableRead],
            Self::Snapshot => &[Snapshot],
            Self::ReadCommitted => &[ReadCommitted],
            Self::ReadUncommitted => &[ReadUncommitted],
            Self::Mixed => &[
                Serializable,
                Serializable,
                RepeatableRead,
                Snapshot,
                ReadCommitted,
                ReadUncommitted,
            ],
        }
    }
}
