//! What a schedule runs on: one engine, or several that are the shards of a cluster.

use std::time::Duration;

use super::{Sim, State, judge};
use crate::{Reply, Request, Rule, Tag};

pub(super) trait Stage {
    /// Whether it is several engines, whose replies may be late and come in any order.
    const IS_SPREAD: bool = false;

    fn submit(&mut self, txn: u64, request: Request) -> Tag;

    /// Runs a little, and runs until it has to wait.
    fn step(&mut self);
    fn settle(&mut self);

    fn sleep(&mut self, time: Duration);
    fn collect(&mut self);

    /// Takes a step of some work in the background.
    fn do_chore(&mut self);

    fn take_replies(&mut self) -> Vec<Reply>;

    /// The committed state, unless commits are under way.
    fn state(&self) -> Option<State>;

    /// Whether its protocol reserves adds.
    fn escrows(&self) -> bool;

    /// Checks what is left after all transactions, and returns the last state.
    fn finish(&mut self, rules: &[Rule]) -> Result<State, String>;
}

impl Stage for Sim {
    fn submit(&mut self, txn: u64, request: Request) -> Tag {
        Sim::submit(self, txn, request)
    }

    fn step(&mut self) {
        Sim::step(self);
    }

    fn settle(&mut self) {
        Sim::settle(self);
    }

    fn sleep(&mut self, time: Duration) {
        Sim::sleep(self, time);
    }

    fn collect(&mut self) {
        Sim::collect(self);
    }

    fn do_chore(&mut self) {
        self.step_checkpoint().unwrap();
    }

    fn take_replies(&mut self) -> Vec<Reply> {
        std::mem::take(&mut *self.replies.lock())
    }

    fn state(&self) -> Option<State> {
        Some(Sim::state(self))
    }

    fn escrows(&self) -> bool {
        self.machine.shared.status().protocol_counters.contains_key("reserved-adds")
    }

    fn finish(&mut self, rules: &[Rule]) -> Result<State, String> {
        let (last, leftovers) = (Sim::state(self), self.leftovers());
        if !leftovers.is_empty() {
            return Err(format!("left behind: {}", leftovers.join(", ")));
        }
        let restarted = self.restart().map_err(|error| error.to_string())?;
        let recovered = Sim::state(&restarted);
        judge::check_bounds(rules, &recovered)?;
        if restarted.rules() != rules {
            return Err(format!("a restart finds the rules {:?}", restarted.rules()));
        }
        if recovered != last {
            return Err(format!("a restart finds {recovered:?} instead of {last:?}"));
        }
        Ok(last)
    }
}
