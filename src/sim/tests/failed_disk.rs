//! What can still be read after the log has failed.

use std::time::Duration;

use rand::prelude::*;

use super::*;
use crate::Durability;
use crate::base::Clock;
use crate::log::Disk;
use crate::runtime::stepper::Next;

impl Sim {
    /// Fails the next write of the log, and all after it.
    fn fill_disk(&mut self) {
        self.disk.fail(0, u64::MAX);
        self.settle();
        assert!(self.machine.shared.status().failure.is_some());
    }

    /// Runs the calls, through any short pauses, and collects garbage, all with no flush.
    fn run_ahead_of_log(&mut self) {
        for _ in 0..20 {
            self.work();
            self.collect();
            let later = self.clock.now().after(Duration::from_millis(5));
            *self.clock.0.lock() = later;
        }
    }

    /// Every row, on which all the ways to read them must agree.
    #[track_caller]
    fn salvage(&mut self) -> String {
        let file = self.backup(1, Self::collect);
        let rows = self.restored(&file).ok(0, "scan ..");
        for begin in ["begin read-only snapshot", "begin read-only"] {
            assert_eq!(self.ok(1, &format!("{begin}; scan ..")), rows, "{}", self.config.protocol);
            self.ok(1, "commit");
        }
        assert_eq!(self.ok(0, "scan .."), rows, "{}", self.config.protocol);
        rows
    }

    /// Has transaction 1 start a commit that is long to validate. Returns its tag, and whether it
    /// has stopped between taking its timestamp and reaching the log.
    pub(super) fn start_slow_commit(&mut self, write: &str, commit: &str) -> (Tag, bool) {
        self.ok(1, &format!("begin; get r1 r2 r3 r4 r5 r6 r7 r8; {write}"));
        let common = self.machine.shared.common.clone();
        let (before, tag) = (common.timeline.latest(), self.send(1, commit));
        while common.timeline.latest() == before {
            self.machine.workers[1].step();
        }
        (tag, self.machine.shared.status().log_queued_bytes == 0)
    }
}

#[test]
fn backups_exports_and_reads_give_the_last_durable_state() {
    for mut sim in each_variant().map(Sim::new) {
        sim.ok(0, "put gone=1 same=1; add n 503; rule n* max=600; commit key=kept");
        let rules = sim.rules();
        let calls =
            ["add n 1", "add n 1", "delete gone", "put new=1", "rule n* max=505", "unrule n*"];
        let mut lost = calls.map(|call| sim.send(0, call)).to_vec();
        lost.push(sim.send(1, "begin; put keyed=1; commit key=lost"));
        sim.run_ahead_of_log();
        sim.fill_disk();
        for tag in lost {
            assert_eq!(sim.reply(tag).unwrap().unwrap_err().kind(), ErrorKind::Unavailable);
        }
        sim.collect();
        assert_eq!(sim.salvage(), "gone=1 n=503 same=1");
        assert_eq!(sim.ok(0, "get n gone new"), "503 1 -");

        let file = sim.backup(1, |_| {});
        let mut restored = sim.restored(&file);
        assert_eq!(restored.rules(), rules);
        assert_eq!(restored.ok(0, "commit key=kept"), "Duplicate of nothing");
        assert_eq!(restored.ok(0, "commit key=lost"), "Committed");
        sim.collect();
        assert!(sim.machine.workers.iter_mut().all(|worker| worker.collect() == Next::OnMessage));
    }
}

#[test]
fn a_lost_commit_is_left_out_though_a_durable_one_has_a_later_timestamp() {
    let mut overtaken = 0;
    for mut sim in each_variant().map(Sim::new) {
        sim.ok(0, "put early=0 late=0");
        let (early, is_overtaken) = sim.start_slow_commit("put early=1", "commit");
        let late = sim.send(0, "put late=1");
        (0..10).for_each(|_| _ = sim.machine.workers[0].step());
        sim.flush();
        if is_overtaken && sim.reply(late).is_some() {
            overtaken += 1;
            sim.run_ahead_of_log();
            sim.fill_disk();
            assert!(sim.reply(early).unwrap().is_err());
            assert_eq!(sim.salvage(), "early=0 late=1");
        }
    }
    assert!(overtaken > 0);
}

#[test]
fn a_key_that_is_always_ahead_of_the_log_keeps_its_durable_version_and_few_others() {
    for seed in 0..40 {
        let (mut random, mut sim) = (StdRng::seed_from_u64(seed), Sim::new(config("rc-ssn")));
        let (mut sent, mut durable) = (0, 0);
        for round in 0..100 {
            sent += 1;
            sim.send(random.random_range(1..=2), "begin; add n 1; commit");
            sim.work();
            sim.collect();
            if round < 95 && (round % 4 == 0 || random.random_bool(0.3)) {
                sim.flush();
                durable = sent;
            }
            assert!(sim.machine.shared.status().history_bytes < 20 * 48, "seed {seed}");
        }
        sim.fill_disk();
        sim.collect();
        assert_eq!(sim.salvage(), format!("n={durable}"), "seed {seed}");
    }
}

#[test]
fn a_reader_that_met_a_lost_value_before_the_failure_cannot_commit() {
    let mut sim = Sim::new(config("rc-ssn"));
    sim.send(0, "put k=1");
    sim.work();
    let read = sim.send(1, "begin read-only snapshot; get k");
    sim.work();
    assert_eq!(show(&sim.reply(read).unwrap().unwrap()), "1");
    sim.fill_disk();
    sim.refused(1, "commit", ErrorKind::Unavailable);
}

#[test]
fn under_async_durability_a_backup_saves_every_acknowledged_commit() {
    let mut sim = Sim::new(Config { durability: Durability::Async, ..config("rc-ssn") });
    sim.ok(0, "put n=1");
    let acknowledged = sim.send(0, "add n 1");
    sim.run_ahead_of_log();
    assert!(sim.reply(acknowledged).unwrap().is_ok());
    sim.fill_disk();
    sim.refused(0, "add n 1", ErrorKind::Unavailable);
    assert_eq!(sim.salvage(), "n=2");
}

#[test]
fn what_was_lost_does_not_make_a_backup_too_old() {
    let mut config = config("rc-ssn");
    config.limits.memory_bytes = 64 << 10;
    let mut sim = Sim::new(config);
    (0..10).for_each(|key| drop(sim.ok(0, &format!("put k{key}=1"))));
    let state = sim.state();
    for _ in 0..20 {
        sim.send(0, &format!("put k0={}", "v".repeat(1000)));
        sim.work();
    }
    sim.fill_disk();
    let file = sim.backup(1, |sim| {
        sim.refused(0, "put k1=2", ErrorKind::Unavailable);
        sim.sleep(Duration::from_secs(2));
        sim.collect();
    });
    assert_eq!(sim.restored(&file).state(), state);
}

#[test]
fn the_loss_of_any_file_stops_an_idle_engine() {
    let filled = || {
        let mut sim = Sim::new(config("ssn"));
        sim.checkpoint();
        (0..10).for_each(|key| drop(sim.ok(0, &format!("put k{key}=1"))));
        sim
    };
    let names = filled().disk.list().unwrap();
    assert!(names.len() > 2);
    for name in names {
        let mut sim = filled();
        sim.sleep(Duration::from_millis(500));
        assert_eq!(sim.machine.shared.status().failure, None);
        sim.disk.remove(&name).unwrap();
        sim.sleep(Duration::from_millis(500));
        assert!(sim.machine.shared.status().failure.unwrap().contains(&name));
        sim.refused(0, "put k0=2", ErrorKind::Unavailable);
        assert!(sim.step_checkpoint().is_err());
        assert_eq!(sim.salvage().matches("=1").count(), 10);
    }
}
