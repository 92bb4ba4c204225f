//! The default protocol: what it promises, and how it schedules.

mod ageing;
mod explored;
mod hot_keys;
mod snapshots;

use std::time::Duration;

use super::{Sim, config, rule};

fn open(data: &str) -> Sim {
    let mut sim = Sim::new(config("adaptive"));
    sim.ok(0, &format!("put {data}"));
    sim
}

impl Sim {
    /// Queues calls, of which the last must have to wait.
    #[track_caller]
    fn waits(&mut self, txn: u64, calls: &str) -> crate::Tag {
        let tag = self.send(txn, calls);
        self.settle();
        assert!(self.reply(tag).is_none(), "{calls} does not wait");
        tag
    }

    /// What a call that had to wait has read.
    #[track_caller]
    fn answer(&mut self, tag: crate::Tag) -> String {
        super::show(&self.reply(tag).expect("it still waits").unwrap())
    }

    /// Has transactions 91 and 92 run the same calls side by side, so that the second loses.
    #[track_caller]
    fn collide(&mut self, read: &str, write: &str) -> crate::Error {
        self.ok(91, &format!("begin; {read}"));
        self.ok(92, &format!("begin; {read}"));
        self.ok(91, &format!("{write}; commit"));
        self.refused(92, &format!("{write}; commit"), crate::ErrorKind::Aborted)
    }

    fn heat(&mut self, key: &str) {
        (0..2).for_each(|_| drop(self.collide(&format!("get {key}"), &format!("put {key}=0"))));
    }

    fn sleep_ms(&mut self, ms: u64) {
        self.sleep(Duration::from_millis(ms));
    }
}
