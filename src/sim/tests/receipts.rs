//! How long idempotency keys are kept, and who gets room for them.

use std::time::Duration;

use super::*;
use crate::base::Clock;
use crate::log::{FakeDisk, Log, encode_note, end_record};
use crate::txn::{Digest, Receipt};
use crate::{Call, Request};

const MINUTE: Duration = Duration::from_secs(60);
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
const TODAY: Duration = YEAR.saturating_mul(56);

impl Sim {
    fn restart_at(&self, date: Duration) -> Self {
        Self::open_at(self.config.clone(), self.disk.after_kill(), date).unwrap()
    }

    fn add_once(&mut self, key: &str) -> String {
        self.ok(1, &format!("begin; add n 1; commit key={key}"))
    }

    /// Uses up new keys for `owner`, each over a new connection, until that is refused.
    fn use_keys(&mut self, owner: &str) -> (usize, Error) {
        let mut attempts = (0..1000).map(|key| {
            let account = self.machine.shared.common.accounts.open().on_behalf_of(owner);
            let key = format!("{owner} {:?} {key}", self.clock.now());
            let commit = Call::new(Tag::default(), 0, Request::CommitOnce(key.as_str().into()));
            self.session.submit_as(&account, [commit]);
            self.settle();
            self.reply(Tag::default()).unwrap()
        });
        attempts.by_ref().enumerate().find_map(|(used, reply)| Some((used, reply.err()?))).unwrap()
    }
}

#[test]
fn no_step_of_the_clock_shortens_the_window_or_keeps_a_key_for_ever() {
    let dates = [Duration::ZERO, TODAY - 5 * MINUTE, TODAY, TODAY + 11 * MINUTE, TODAY + YEAR];
    let runs =
        dates.iter().flat_map(|a| dates.iter().flat_map(move |b| dates.map(|c| [*a, *b, c])));
    for (case, [first, second, third]) in runs.enumerate() {
        let mut sim = Sim::open_at(config("ssn"), FakeDisk::default(), first).unwrap();
        assert_eq!(sim.add_once("old"), "Committed");
        sim.sleep(4 * MINUTE);
        sim = sim.restart_at(second);
        assert_eq!([sim.add_once("old"), sim.add_once("new")], ["Duplicate", "Committed"]);
        sim.sleep(4 * MINUTE);
        if case % 2 == 0 {
            sim.checkpoint();
        }
        sim = sim.restart_at(third);
        sim.sleep(2 * MINUTE);
        assert_eq!([sim.add_once("old"), sim.add_once("new")], ["Duplicate"; 2], "case {case}");
        sim.sleep(4 * MINUTE);
        assert_eq!(sim.add_once("new"), "Duplicate", "case {case}");
        sim.sleep(5 * MINUTE);
        assert_eq!([sim.add_once("old"), sim.add_once("new")], ["Committed"; 2], "case {case}");
    }
}

#[test]
fn a_key_that_was_dated_by_the_wall_clock_outlives_one_from_before_that_was_set_back() {
    let mut sim = Sim::new(config("ssn"));
    for (key, date) in [("ahead", TODAY + YEAR), ("recent", TODAY)] {
        let (digest, issued_ms) = (Digest::of(key.as_bytes()), date.as_millis() as u64);
        let mut record = Vec::new();
        encode_note(
            &mut record,
            &Receipt { issued_ms, digest, wrote: true, is_spent: false }.to_note(),
        );
        end_record(&mut record);
        sim.machine.shared.log.as_ref().unwrap().append(&record, None).unwrap();
    }
    sim.flush();
    let mut sim = sim.restart_at(TODAY + MINUTE);
    assert_eq!([sim.add_once("ahead"), sim.add_once("recent")], ["Duplicate"; 2]);
}

#[test]
fn an_idle_engine_frees_expired_keys_for_good_and_then_writes_nothing() {
    let mut sim = Sim::new(config("ssn"));
    (0..50).for_each(|key| drop(sim.add_once(&key.to_string())));
    let flushes = |sim: &Sim| sim.machine.shared.status().log_flushes;
    let before = flushes(&sim);
    (0..601).for_each(|_| sim.sleep(Duration::from_secs(1)));
    assert_eq!(sim.machine.shared.status().idempotency_keys, 0);
    assert_eq!(sim.restart().unwrap().machine.shared.status().idempotency_keys, 0);
    assert!(flushes(&sim) - before <= 17);
    let operations = sim.disk.operations();
    (0..100).for_each(|_| sim.sleep(MINUTE));
    assert_eq!(sim.disk.operations(), operations);
}

#[test]
fn an_owner_that_uses_ever_new_keys_leaves_room_for_the_others() {
    let mut config = config("ssn");
    config.limits.memory_bytes = 8 * 128 * 64;
    let mut sim = Sim::new(config);
    for _ in 0..2 {
        let (used, error) = sim.use_keys("greedy");
        assert_eq!((used, error.kind()), (32, ErrorKind::ResourceExhausted));
        assert!(error.to_string().contains("its share of the limit of 64"), "{error}");
        assert_eq!([sim.use_keys("second").0, sim.use_keys("third").0], [16, 8]);
        sim.sleep(MINUTE);
        assert_eq!(sim.use_keys("greedy").0, 0);
        sim.sleep(10 * MINUTE);
    }
}

#[test]
fn keys_take_room_from_the_data_until_they_expire_and_a_full_store_still_takes_them() {
    let mut config = config("ssn");
    config.limits.memory_bytes = 8 * 128 * 100;
    let mut sim = Sim::new(config);
    let fill = |sim: &mut Sim, prefix: &str| {
        let put = |key| format!("put {prefix}{key}={}", "v".repeat(1000));
        (0..1000).find(|key| sim.try_calls(0, &put(*key)).is_err()).unwrap()
    };
    (0..99).for_each(|key| drop(sim.ok(0, &format!("commit key={key}"))));
    fill(&mut sim, "a");
    assert!(sim.machine.shared.status().data_bytes <= 7 * 128 * 100);
    sim.ok(1, "begin; delete a0; commit key=last");
    sim.sleep(11 * MINUTE);
    assert!(fill(&mut sim, "b") >= 10);
}
