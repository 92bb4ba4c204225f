//! Keys that expire. The tests of watches hold expiry to a model, across crashes.

use std::time::Duration;

use super::*;
use crate::base::Date;
use crate::store::data_bytes;
use crate::{Blob, RefusalReason};

const fn ms(ms: u64) -> Duration {
    Duration::from_millis(ms)
}

impl Sim {
    /// Each key, with `@` and its date if it expires.
    pub(super) fn dates(&self) -> String {
        let show = |(key, value): (Blob, Blob)| {
            let date = value.expires().map(|Date(ms)| format!("@{ms}")).unwrap_or_default();
            format!("{}{date}", text(&key))
        };
        Vec::from_iter(self.state().into_iter().map(show)).join(" ")
    }
}

#[test]
fn a_key_goes_just_after_its_time_which_counts_from_the_commit() {
    for mut sim in each_variant().map(Sim::new) {
        sim.ok(1, "begin; ttl 100 put a=1; ttl 200 add b 1");
        sim.sleep(ms(50));
        sim.ok(1, "commit");
        for (pause, left) in [(100, "a@150 b@250"), (1, "b@250"), (99, "b@250"), (1, "")] {
            sim.sleep(ms(pause));
            assert_eq!(sim.dates(), left, "{}", sim.config.protocol);
        }
        let status = sim.machine.shared.status();
        assert_eq!((status.expired_keys, status.expiring_keys, status.commits), (2, 0, 1));
        sim.assert_clean();
    }
}

#[test]
fn a_put_replaces_the_expiry_and_an_add_sets_it_only_on_a_new_key() {
    for mut sim in each_variant().map(Sim::new) {
        sim.ok(0, "ttl 100 put a=1 b=1 c=1 d=1 e=1; put f=1");
        sim.ok(0, "put a=2; ttl 300 put b=2; add c 1; ttl 300 add d 1 f 1 g 1");
        sim.ok(0, "delete e + add e 1 + add h 1 + ttl 5 add h 1 + ttl 7 add i 1 + add i 1");
        assert_eq!(sim.dates(), "a b@300 c@100 d@100 e f g@300 h i@7");
        sim.sleep(ms(200));
        assert_eq!(sim.dates(), "a b@300 e f g@300 h");
        sim.assert_clean();
    }
}

#[test]
fn a_value_that_was_read_does_not_carry_its_expiry_to_another_key() {
    let mut sim = Sim::new(config("adaptive"));
    sim.ok(0, "ttl 100 put a=1");
    let value = sim.state().pop_first().unwrap().1;
    let put = crate::Mutation::Put { key: "b".into(), value };
    sim.call(0, crate::Request::Write(vec![put])).unwrap();
    assert_eq!(sim.dates(), "a@100 b");
}

#[test]
fn a_renewal_at_the_last_moment_either_aborts_or_keeps_the_key() {
    for config in each_variant() {
        for read in ["get", "claim"] {
            let mut sim = Sim::new(config.clone());
            sim.ok(0, "ttl 100 put lease=1");
            sim.ok(1, &format!("begin; {read} lease"));
            sim.sleep(ms(110));
            let commit = sim.send(1, "ttl 100000 put lease=2; commit");
            sim.sleep(ms(20_000));
            let is_renewed = sim.reply(commit).unwrap().is_ok();
            assert_eq!(sim.state().len(), usize::from(is_renewed), "{} {read}", config.protocol);
            sim.assert_clean();
        }
    }
}

#[test]
fn keys_that_are_held_keep_no_other_from_expiring_and_go_once_they_are_free() {
    for mut sim in each_variant().map(Sim::new) {
        // They are more than may wait at once.
        let held = Vec::from_iter((0..30).map(|key| format!("k{key}")));
        sim.ok(0, &format!("ttl 100 put {}=1; ttl 150 put y=1 z=1", held.join("=1 ")));
        sim.ok(1, &format!("begin; claim {}", held.join(" ")));
        sim.sleep(ms(200));
        assert!(!sim.dates().contains(['y', 'z']), "{}", sim.config.protocol);
        sim.sleep(ms(12_000));
        sim.ok(1, "abort");
        sim.sleep(ms(1000));
        assert_eq!(sim.dates(), "", "{}", sim.config.protocol);
        sim.assert_clean();
    }
}

#[test]
fn reservations_that_overlap_cannot_keep_a_key_beyond_its_time() {
    for mut sim in ["adaptive", "orpe"].map(|protocol| Sim::new(config(protocol))) {
        sim.ok(0, "rule k* escrow min=0; ttl 100 put k=1000");
        sim.ok(1, "begin; add k -1");
        sim.sleep(ms(3000));
        assert_eq!(sim.machine.shared.status().aborts.len(), 0);
        assert_eq!(rule(Some(sim.try_calls(2, "begin; add k -1"))), "reserved");
        sim.ok(1, "commit");
        sim.sleep(ms(1000));
        assert_eq!(sim.dates(), "");
    }
}

#[test]
fn calls_are_answered_while_many_keys_expire() {
    let mut sim = Sim::new(config("adaptive"));
    (0..500).for_each(|key| drop(sim.ok(0, &format!("ttl 10 put k{key}=1"))));
    *sim.clock.0.lock() = crate::base::Moment::at(ms(11));
    sim.step();
    let read = sim.send(0, "get other");
    sim.step();
    assert!(sim.reply(read).is_some() && sim.machine.shared.status().keys > 490);
    sim.work();
    assert_eq!(sim.dates(), "");
}

#[test]
fn keys_expire_when_memory_and_open_transactions_are_at_their_limits() {
    let mut config = config("adaptive");
    (config.limits.memory_bytes, config.limits.open_transactions) = (16 << 10, 1);
    let mut sim = Sim::new(config);
    let stored = (0..).take_while(|key| sim.try_calls(0, &format!("ttl 10 put k{key}=1")).is_ok());
    assert!(stored.count() > 20);
    sim.ok(1, "begin");
    sim.sleep(ms(11));
    assert_eq!(sim.dates(), "");
}

#[test]
fn expiry_follows_the_wall_clock_when_that_is_set() {
    let mut sim = Sim::open_at(config("adaptive"), Default::default(), ms(10_000)).unwrap();
    sim.ok(0, "ttl 100 put a=1; ttl 3600000 put b=1");
    *sim.clock.2.lock() = -5000;
    sim.sleep(ms(5100));
    assert_eq!(sim.dates(), "a@10100 b@3610000");
    assert!(sim.work() <= crate::runtime::stepper::Next::After(ms(500)));
    *sim.clock.2.lock() = 3_600_000;
    sim.sleep(ms(1));
    assert_eq!(sim.dates(), "");
}

#[test]
fn dates_outlive_checkpoints_restarts_and_backups_and_overdue_keys_are_gone_at_the_start() {
    let mut sim = Sim::new(config("adaptive"));
    sim.ok(0, "ttl 100 put a=1; ttl 900 put b=1; put c=1");
    sim.checkpoint();
    sim.ok(0, "ttl 100 put d=1; ttl 900 put e=1");
    let backup = sim.backup(1, |_| {});
    assert_eq!((backup[8], sim.restored(&backup).dates()), (4, sim.dates()));
    let mut later = Sim::open_at(sim.config.clone(), sim.disk.after_kill(), ms(500)).unwrap();
    assert_eq!(later.dates(), "b@900 c e@900");
    // They stay gone even if the clock is then set back.
    assert_eq!(
        Sim::open(sim.config.clone(), later.disk.after_kill()).unwrap().dates(),
        later.dates()
    );
    later.sleep(ms(401));
    assert_eq!(later.dates(), "c");
    later.assert_clean();
}

#[test]
fn a_key_whose_bounds_exclude_zero_cannot_expire() {
    use ErrorKind::FailedPrecondition;
    for mut sim in each_variant().map(Sim::new) {
        sim.ok(0, "put a=5; rule a* min=1; rule b* max=-1; rule c* min=0 max=9; ttl 9 put c=1 d=1");
        for (write, reason, bound) in [
            ("put a=5", RefusalReason::BelowMinimum, 1),
            ("add a 1", RefusalReason::BelowMinimum, 1),
            ("add b -2", RefusalReason::AboveMaximum, -1),
        ] {
            let error = sim.refused(0, &format!("ttl 9 {write}"), FailedPrecondition);
            let refusal = error.refusal().unwrap();
            assert_eq!(
                (refusal.reason, refusal.bound, refusal.value),
                (reason, Some(bound), Some(0))
            );
        }
        let error = sim.refused(0, "rule d* min=1", FailedPrecondition);
        assert!(error.to_string().contains("an expiry would take the key to 0"), "{error}");
    }
}

#[test]
fn a_rule_that_is_set_meanwhile_stops_the_commit_of_an_expiry() {
    for config in each_variant() {
        for (class, write) in [("", "put k=5"), ("", "add k 5"), ("escrow", "add k 5")] {
            let mut sim = Sim::new(config.clone());
            sim.ok(0, &format!("rule k* {class}"));
            sim.ok(1, &format!("begin; ttl 100 {write}"));
            let rule = sim.send(0, &format!("rule k* {class} min=1"));
            sim.settle();
            let commit = sim.send(1, "commit");
            sim.sleep(ms(50));
            let [is_set, has_committed] = [rule, commit].map(|tag| sim.reply(tag).unwrap().is_ok());
            assert_ne!(is_set, has_committed, "{} {write}", config.protocol);
        }
    }
}

#[test]
fn an_absurd_ttl_is_refused() {
    let mut sim = Sim::new(config("adaptive"));
    sim.ok(0, "ttl 315360000000 put ten-years=1");
    for write in ["1798000000000 put k=1", "18446744073709551615 add k 1"] {
        let error = sim.refused(0, &format!("ttl {write}"), ErrorKind::InvalidArgument);
        assert!(error.to_string().contains("ten years"), "{error}");
    }
}

#[test]
fn only_a_key_that_expires_pays_for_it() {
    let mut sim = Sim::new(config("adaptive"));
    sim.ok(0, "ttl 100 put a=1 b=1; put a=1");
    let sizes = Vec::from_iter(sim.state().iter().map(|(key, value)| data_bytes(key, Some(value))));
    assert_eq!((size_of::<Blob>(), sim.machine.shared.status().expiring_keys), (24, 1));
    assert!(sizes[0] < sizes[1], "{sizes:?}");
}
