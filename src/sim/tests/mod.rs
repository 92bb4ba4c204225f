//! Tests of the whole engine, driven step by step.

mod abandoned;
mod across;
mod adaptation;
mod adaptive;
mod aocc;
mod backup;
mod checks;
mod contract;
mod crashes;
mod expiry;
mod explore;
mod failed_disk;
mod idempotency;
mod janitor;
mod large;
mod memory;
mod one_call;
mod readers;
mod receipts;
mod recovery;
mod refusals;
mod rules;
mod scripts;
mod ssi;
mod uncommitted;
mod waiting;
mod watch;

use super::schedule::{request, text};
use super::{
    Outcome, Sim, chosen_variants, config, each_protocol, each_variant, generate, scaled, thinning,
};
use crate::{Config, Error, ErrorKind, Response, Tag};

impl Sim {
    /// Queues calls written in the script language, and returns the tag of the last.
    fn send(&mut self, txn: u64, calls: &str) -> Tag {
        calls.split(';').map(|call| self.submit(txn, request(call))).last().unwrap()
    }

    /// Makes calls that must not have to wait, up to the first that fails.
    #[track_caller]
    fn try_calls(&mut self, txn: u64, calls: &str) -> Outcome {
        let mut last = Response::Written;
        for call in calls.split(';') {
            last = self.call(txn, request(call))?;
        }
        Ok(last)
    }

    /// Makes calls that must succeed, and returns what the last one read.
    #[track_caller]
    fn ok(&mut self, txn: u64, calls: &str) -> String {
        show(&self.try_calls(txn, calls).unwrap())
    }

    #[track_caller]
    fn refused(&mut self, txn: u64, calls: &str, kind: ErrorKind) -> Error {
        let error = self.try_calls(txn, calls).unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
        error
    }

    fn checkpoint(&mut self) {
        while !self.step_checkpoint().unwrap() {}
    }

    /// Starts a new engine on what this one has written, with one file replaced.
    fn reopen(&self, name: &str, bytes: &[u8]) -> Result<Self, Error> {
        let disk = self.disk.after_kill();
        disk.overwrite(name, bytes);
        Self::open(self.config.clone(), disk)
    }

    #[track_caller]
    fn assert_clean(&mut self) {
        assert_eq!(self.leftovers(), [""; 0], "under {}", self.config.protocol);
    }
}

/// The rule by which a call was aborted.
#[track_caller]
fn rule(outcome: Option<Outcome>) -> &'static str {
    outcome.unwrap().unwrap_err().conflict().unwrap().rule
}

/// The values of a read, or the rows of a scan with `...` if there may be more.
fn show(response: &Response) -> String {
    let words: Vec<String> = match response {
        Response::Values(values) => {
            values.iter().map(|v| v.as_ref().map_or("-", text).into()).collect()
        }
        Response::Page { entries, more } => {
            let rows =
                entries.iter().map(|entry| format!("{}={}", text(&entry.key), text(&entry.value)));
            rows.chain(more.then(|| "...".into())).collect()
        }
        Response::Duplicate { first_wrote } => {
            vec![if *first_wrote { "Duplicate" } else { "Duplicate of nothing" }.into()]
        }
        other => vec![format!("{other:?}")],
    };
    words.join(" ")
}
