//! Large and numerous transactions must not make the others slow, or the engine large.

use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::runtime::inbox::Message;
use crate::{Begin, Request};

impl Sim {
    /// Whatever keeps the transaction's handle then keeps a reference to `label`.
    fn begin_as(&mut self, txn: u64, label: &Arc<str>) {
        let begin = Begin { label: Some(label.clone()), ..Begin::default() };
        self.call(txn, Request::Begin(begin)).unwrap();
    }
}

#[test]
fn small_transactions_keep_flowing_through_every_part_of_a_large_commit_or_abort() {
    const KEYS: usize = 400;
    for (verb, end) in [("put", "commit"), ("add", "commit"), ("put", "abort")] {
        for mut sim in each_protocol().map(Sim::new) {
            let write =
                |key| if verb == "put" { format!(" k{key}=1") } else { format!(" k{key} 1") };
            sim.ok(1, &format!("begin; {verb}{}", (0..KEYS).map(write).collect::<String>()));
            let large = sim.send(1, end);
            let (mut small, mut keys) = (0, 0);
            while sim.reply(large).map(Result::unwrap).is_none() {
                let read = sim.send(3, "begin; get other; abort");
                sim.step();
                sim.flush();
                small += usize::from(sim.reply(read).is_some());
                let before = std::mem::replace(&mut keys, sim.machine.shared.status().keys);
                assert!(keys - before <= 16, "{} versions in one step", keys - before);
            }
            // A turn has eight steps here. A commit passes over its keys at least five times.
            let least = if end == "commit" { 5 * KEYS / 9 } else { KEYS / 9 };
            assert!(small >= least, "{small} beside a {end} under {}", sim.config.protocol);
            assert_eq!(
                sim.restart().unwrap().state().len(),
                if end == "commit" { KEYS } else { 0 }
            );
            sim.assert_clean();
        }
    }
}

#[test]
fn a_commit_that_is_logged_is_completed_whatever_happens_to_its_transaction() {
    for stops in [false, true] {
        let mut sim = Sim::new(config("rc-ssn"));
        let rows: String = (0..100).map(|key| format!(" k{key}=1")).collect();
        sim.ok(1, &format!("begin timeout=1000; put{rows}"));
        let commit = sim.send(1, "commit");
        while sim.machine.shared.status().keys == 0 {
            sim.step();
        }
        let abort = sim.send(1, "abort");
        *sim.clock.0.lock() = crate::base::Moment::at(Duration::from_secs(60));
        if stops {
            let stop = Message::Stop;
            assert!(sim.machine.shared.hub.inboxes[1].send(stop).is_ok());
        }
        sim.settle();
        assert_eq!(sim.reply(commit).unwrap().unwrap(), Response::Committed);
        assert!(sim.reply(abort).is_some());
        assert_eq!(sim.state().len(), 100);
    }
}

#[test]
fn an_open_writer_does_not_keep_the_readers_of_its_value_that_have_gone() {
    for protocol in ["wait-hit", "sgt", "msgt"] {
        let mut sim = Sim::new(config(protocol));
        sim.ok(2, "begin; put k=1");
        let label = Arc::<str>::from("reader");
        for serial in 1..=200 {
            sim.begin_as(1, &label);
            let waiting = sim.send(1, "get k; commit");
            sim.settle();
            let abort = Message::Abort(serial, std::sync::mpsc::channel().0);
            assert!(sim.machine.shared.hub.inboxes[1].send(abort).is_ok());
            sim.settle();
            assert_eq!(rule(sim.reply(waiting)), "operator");
            sim.collect();
        }
        sim.replies.lock().clear();
        let kept = Arc::strong_count(&label);
        assert!(kept < 20, "{kept} under {protocol}");
    }
}

#[test]
fn large_commits_take_turns() {
    let mut sim = Sim::new(config("rc-ssn"));
    let value = "v".repeat(500);
    let commits = [1, 3, 5, 7].map(|txn| {
        sim.ok(txn, "begin");
        (0..10).for_each(|key| drop(sim.ok(txn, &format!("put {txn}/{key}={value}"))));
        txn
    });
    commits.into_iter().for_each(|txn| _ = sim.send(txn, "commit"));
    for committed in 1..=4 {
        sim.work();
        assert_eq!(sim.machine.shared.status().commits, committed);
        sim.clock.advance(Duration::from_millis(1));
    }
    sim.flush();
    sim.assert_clean();
}

#[test]
fn a_large_transaction_that_aborts_is_no_longer_charged_while_it_lets_go() {
    let mut sim = Sim::new(config("rc-ssn"));
    let rows: String = (0..100).map(|key| format!(" k{key}=1")).collect();
    sim.ok(1, &format!("begin; put{rows}"));
    sim.send(1, "abort");
    sim.step();
    let status = sim.machine.shared.status();
    assert_eq!((status.open_transactions, status.transaction_bytes), (1, 0));
}

#[test]
fn writers_do_not_meet_the_scans_that_have_finished_behind_an_idle_transaction() {
    for mut sim in ["ssn", "rc-ssn", "ssi", "2pl", "sgt"].map(config).map(Sim::new) {
        sim.ok(2, "begin; get idle");
        let label = Arc::<str>::from("scanner");
        for _ in 0..50 {
            sim.ok(0, "add k 1");
            sim.begin_as(1, &label);
            sim.ok(1, "scan k*; commit");
            assert_eq!(Arc::strong_count(&label), 1, "{}", sim.config.protocol);
        }
    }
}
