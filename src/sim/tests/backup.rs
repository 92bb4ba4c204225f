//! Backups taken under load, and restores that are interrupted.

use std::time::Duration;

use rand::prelude::*;

use super::*;
use crate::Request;
use crate::log::FakeDisk;
use crate::runtime::fuzz;

impl Sim {
    /// Takes a backup, and calls `meanwhile` between its pieces.
    pub(super) fn backup(&mut self, txn: u64, mut meanwhile: impl FnMut(&mut Self)) -> Vec<u8> {
        self.ok(txn, "begin read-only");
        let mut file = Vec::new();
        loop {
            let Ok(Response::Backup { bytes, more }) = self.call(txn, Request::BackupWithKeys)
            else {
                panic!("the backup failed");
            };
            file.extend(bytes);
            if !more {
                self.ok(txn, "commit");
                return file;
            }
            meanwhile(self);
        }
    }

    pub(super) fn restored(&self, backup: &[u8]) -> Self {
        let disk = FakeDisk::default();
        fuzz::restore(backup, &disk, false).unwrap();
        Self::open(self.config.clone(), disk).unwrap()
    }
}

fn thirty_keys(config: Config) -> Sim {
    let mut sim = Sim::new(config);
    (10..40).for_each(|key| drop(sim.ok(0, &format!("put k{key}=5"))));
    sim.ok(0, "rule k* escrow min=0");
    sim
}

#[test]
fn a_backup_is_the_committed_state_and_the_rules_of_its_start_and_delays_nobody() {
    for mut sim in each_protocol().map(thirty_keys) {
        let (state, rules, mut pieces) = (sim.state(), sim.rules(), 0);
        sim.ok(3, "begin; put k20=7 uncommitted=1");
        let file = sim.backup(1, |sim| {
            pieces += 1;
            sim.ok(0, &format!("add k10 1 k39 1; delete k30; put z{pieces}=1; rule z* max=9"));
            sim.collect();
        });
        let restored = sim.restored(&file);
        assert!(pieces > 5);
        assert_eq!((restored.state(), restored.rules()), (state, rules));
        sim.ok(3, "commit");
        sim.assert_clean();
    }
}

#[test]
fn a_backup_has_the_idempotency_keys_of_its_commits_and_of_no_later_one() {
    for mut sim in each_protocol().map(thirty_keys) {
        let use_keys = |sim: &mut Sim, name: &str| {
            let fence = sim.ok(0, &format!("commit key=fence-{name}"));
            [fence, sim.ok(2, &format!("begin; add n 1; commit key={name}"))]
        };
        use_keys(&mut sim, "before");
        sim.ok(0, "commit key=just-before");
        let mut pieces = 0;
        let file = sim.backup(1, |sim| {
            use_keys(sim, &pieces.to_string());
            pieces += 1;
        });
        let mut restored = sim.restored(&file).restart().unwrap();
        assert_eq!(use_keys(&mut restored, "before"), ["Duplicate of nothing", "Duplicate"]);
        assert_eq!(restored.ok(0, "commit key=just-before"), "Duplicate of nothing");
        for piece in 0..pieces {
            assert_eq!(use_keys(&mut restored, &piece.to_string()), ["Committed"; 2]);
        }
        assert_eq!(restored.state(), sim.state());
    }
}

#[test]
fn a_backup_has_the_key_of_a_commit_that_had_yet_to_reach_the_log_at_its_start() {
    let mut overtaken = 0;
    for mut sim in each_variant().map(Sim::new) {
        sim.ok(2, "begin read-only");
        overtaken += usize::from(sim.start_slow_commit("put z=1", "commit key=slow").1);
        let mut tag = sim.submit(2, Request::BackupWithKeys);
        sim.machine.workers[0].step();
        let mut file = Vec::new();
        loop {
            sim.settle();
            let Some(Ok(Response::Backup { bytes, more })) = sim.reply(tag) else { panic!() };
            file.extend(bytes);
            if !more {
                break;
            }
            tag = sim.submit(2, Request::BackupWithKeys);
        }
        let mut restored = sim.restored(&file);
        assert_eq!(
            [restored.ok(0, "get z"), restored.ok(0, "commit key=slow")],
            ["1", "Duplicate"]
        );
    }
    assert!(overtaken > 0);
}

#[test]
fn a_backup_may_outlast_the_lifetime_of_a_transaction_but_needs_one_of_its_own() {
    let mut config = config("ssn");
    config.limits.lifetime = Duration::from_secs(15);
    let mut sim = thirty_keys(config);
    let file = sim.backup(1, |sim| sim.sleep(Duration::from_secs(10)));
    assert_eq!(sim.restored(&file).state(), sim.state());
    for begin in ["begin", "begin read-only; get k10"] {
        sim.ok(1, begin);
        assert_eq!(
            sim.call(1, Request::BackupWithKeys).unwrap_err().kind(),
            ErrorKind::FailedPrecondition
        );
    }
}

#[test]
fn a_restore_replaces_data_only_if_asked_and_only_with_a_whole_backup() {
    let mut sim = thirty_keys(config("ssn"));
    let (file, state) = (sim.backup(1, |_| {}), sim.state());
    sim.ok(0, "put newer=1");
    let (disk, files) = (sim.disk.after_kill(), sim.disk.files());
    let error = fuzz::restore(&file, &disk, false).unwrap_err();
    assert!(error.to_string().contains("already holds a database"), "{error}");
    for bad in [&file[..file.len() - 1], &[&file[..], &[0]].concat()] {
        assert!(fuzz::restore(bad, &disk, true).is_err());
    }
    assert_eq!(disk.files(), files);
    let contents = fuzz::restore(&file, &disk, true).unwrap();
    assert_eq!((contents.keys, contents.rules), (30, 1));
    assert_eq!(Sim::open(sim.config, disk).unwrap().state(), state);
}

#[test]
fn power_loss_in_a_restore_never_mixes_old_and_new_and_a_second_try_succeeds() {
    let mut sim = thirty_keys(config("ssn"));
    let (file, new) = (sim.backup(1, |_| {}), sim.state());
    sim.checkpoint();
    sim.ok(0, "delete k10; put newer=1");
    let mut random = StdRng::seed_from_u64(1);
    for operations in 0.. {
        let disk = sim.disk.after_kill();
        disk.fail(operations, u64::MAX);
        let is_done = fuzz::restore(&file, &disk, true).is_ok();
        for _ in 0..20 {
            let disk = disk.after_power_loss(&mut random);
            let open = |disk| Sim::open(sim.config.clone(), disk).ok().map(|sim| sim.state());
            let found = open(disk.after_kill());
            let is_old_or_refused = found.as_ref().is_none_or(|found| *found == sim.state());
            assert!(found.as_ref() == Some(&new) || !is_done && is_old_or_refused);
            fuzz::restore(&file, &disk, true).unwrap();
            assert_eq!(open(disk).as_ref(), Some(&new));
        }
        if is_done {
            break;
        }
    }
}
