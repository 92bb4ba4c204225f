//! Telling one log from another, so that a commit's number names one commit only.
//!
//! A new folder and a restored one each get a random *database* number. That is not enough, since a
//! folder can be copied, and the copies then give the same numbers to different commits. So each
//! start of the server also begins a *run*, with a random number of its own:
//!
//! ```text
//! the original   ── run A ──┬──── run A ────▶      commit 9 was made by run A
//! a copy                    └──── run B ────▶      commit 9 was made by run B
//! ```

use std::hash::{BuildHasher, RandomState};

use crate::base::Lsn;

/// Earlier runs than these are forgotten.
const MOST_RUNS: usize = 32;

/// Every segment begins with it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub database: u64,
    /// The last commit before each run, and the run's number. The oldest comes first.
    runs: Vec<(Lsn, u64)>,
}

fn random() -> u64 {
    RandomState::new().hash_one(std::time::SystemTime::now())
}

impl Identity {
    pub(crate) fn new() -> Self {
        Self { database: random(), runs: Vec::new() }
    }

    /// Begins a run after the commit `last`, in place of any that has made no commit.
    pub(crate) fn with_new_run(mut self, last: Lsn) -> Self {
        self.runs.retain(|(base, _)| *base < last);
        self.runs.push((last, random()));
        self.runs.drain(..self.runs.len().saturating_sub(MOST_RUNS));
        self
    }

    /// The run that has made a commit, if that is known.
    pub(crate) fn run_of(&self, commit: Lsn) -> Option<u64> {
        self.runs.iter().rfind(|(base, _)| *base < commit).map(|(_, run)| *run)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let runs = self.runs.iter().flat_map(|(base, run)| [base.0, *run]);
        [self.database].into_iter().chain(runs).flat_map(u64::to_le_bytes).collect()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let ([database, runs @ ..], []) = bytes.as_chunks() else { return None };
        let (runs, []) = runs.as_chunks() else { return None };
        let run =
            |[base, run]: &[[u8; 8]; 2]| (Lsn(u64::from_le_bytes(*base)), u64::from_le_bytes(*run));
        Some(Self { database: u64::from_le_bytes(*database), runs: runs.iter().map(run).collect() })
    }
}
