//! Of the commits with one idempotency key, one takes effect.

use std::time::Duration;

use super::*;

#[test]
fn a_second_commit_with_a_key_changes_nothing_also_after_a_checkpoint_and_a_restart() {
    for mut sim in each_protocol().map(Sim::new) {
        for key in 1..=5 {
            assert_eq!(sim.ok(1, &format!("begin; add n 1; commit key={key}")), "Committed");
        }
        for checkpoints in [false, true] {
            while checkpoints && !sim.step_checkpoint().unwrap() {}
            sim = sim.restart().unwrap();
            for key in 1..=5 {
                assert_eq!(sim.ok(2, &format!("begin; add n 1; commit key={key}")), "Duplicate");
            }
        }
        assert_eq!(sim.ok(0, "get n"), "5");
        sim.assert_clean();
    }
}

#[test]
fn of_two_commits_that_validate_side_by_side_one_takes_effect() {
    for mut sim in each_protocol().map(Sim::new) {
        for txn in [1, 2] {
            sim.ok(txn, &format!("begin; get a b c d e f g; put k{txn}=1"));
        }
        let commits = [1, 2].map(|txn| sim.send(txn, "commit key=same"));
        sim.settle();
        let mut outcomes = commits.map(|tag| show(&sim.reply(tag).unwrap().unwrap()));
        outcomes.sort();
        assert_eq!(
            (outcomes, sim.state().len()),
            (["Committed", "Duplicate"].map(String::from), 1)
        );
        sim.assert_clean();
    }
}

#[test]
fn a_duplicate_is_reported_in_place_of_any_other_failure_but_only_once_it_is_durable() {
    let mut sim = Sim::new(config("orpe"));
    sim.ok(2, "begin; get n; put n=2");
    let first = sim.send(1, "begin; put n=1; commit key=k");
    sim.work();
    let later = [2, 1, 7, 0].map(|txn| sim.send(txn, "commit key=k"));
    sim.work();
    assert!(later.iter().all(|tag| sim.reply(*tag).is_none()));
    sim.flush();
    assert_eq!(sim.reply(first).unwrap().unwrap(), Response::Committed);
    assert!(later.iter().all(|tag| show(&sim.reply(*tag).unwrap().unwrap()) == "Duplicate"));
    sim.refused(7, "commit key=other", ErrorKind::NotFound);
}

#[test]
fn an_empty_commit_uses_its_key_and_a_failed_one_does_not() {
    let mut sim = Sim::new(config("orpe"));
    assert_eq!(sim.ok(0, "commit key=fence"), "Committed");
    sim.ok(1, "begin; get n; put n=1");
    sim.ok(0, "put n=2");
    sim.refused(1, "commit key=lost", ErrorKind::Aborted);
    let mut sim = sim.restart().unwrap();
    assert_eq!(sim.ok(1, "begin; put n=3; commit key=fence"), "Duplicate of nothing");
    assert_eq!(sim.ok(1, "begin; put n=4; commit key=lost"), "Committed");
}

#[test]
fn keys_are_kept_for_their_window_and_rather_refused_than_forgotten_early() {
    let mut config = config("ssn");
    config.limits.memory_bytes = 8 * 128 * 20;
    let (window, mut sim) = (config.limits.idempotency_window, Sim::new(config));
    (0..20).for_each(|key| drop(sim.ok(0, &format!("commit key={key}"))));
    sim.sleep(window);
    let mut restarted = sim.restart().unwrap();
    for sim in [&mut sim, &mut restarted] {
        let error = sim.refused(1, "begin; put a=1; commit key=20", ErrorKind::ResourceExhausted);
        assert!(error.to_string().contains("limit of 20 idempotency keys"), "{error}");
        assert_eq!(
            (sim.ok(0, "commit key=0"), sim.ok(0, "get a")),
            ("Duplicate of nothing".into(), "-".into())
        );
        sim.sleep(Duration::from_millis(1));
        assert_eq!(sim.restart().unwrap().machine.shared.status().idempotency_keys, 0);
        for outcome in ["Committed", "Duplicate of nothing"] {
            (0..20)
                .rev()
                .for_each(|key| assert_eq!(sim.ok(0, &format!("commit key={key}")), outcome));
        }
    }
}

#[test]
fn an_order_that_exists_is_a_duplicate_at_its_begin_and_never_out_of_stock() {
    for mut sim in each_protocol().map(Sim::new) {
        sim.ok(0, "put stock=1; rule stock* min=0");
        for twin in [2, 3] {
            sim.ok(twin, "begin key=o1");
        }
        assert_eq!(sim.ok(1, "begin key=o1; add stock -1; commit"), "Committed");
        let again = sim.try_calls(1, "begin key=o1").unwrap();
        assert_eq!(again, Response::DuplicateBegin { first_wrote: true });
        // These began before the key was used.
        match sim.try_calls(2, "add stock -1; commit") {
            Ok(duplicate) => assert_eq!(show(&duplicate), "Duplicate"),
            Err(error) => assert_eq!(error.conflict().unwrap().rule, "duplicate"),
        }
        assert_eq!(rule(Some(sim.try_calls(3, "get stock; validate"))), "duplicate");
        sim.refused(1, "begin key=o2; commit key=o3", ErrorKind::InvalidArgument);
        sim.refused(1, "begin key=o2; add stock -1; commit", ErrorKind::FailedPrecondition);
        assert_eq!(sim.ok(1, "begin key=o2; commit key=o2"), "Committed");
        sim.assert_clean();
    }
}

#[test]
fn a_one_call_write_with_a_key_takes_effect_once() {
    for mut sim in each_protocol().map(Sim::new) {
        sim.ok(0, "put stock=1; rule stock* min=0");
        let twins = [0, 0].map(|txn| sim.send(txn, "once o1 add stock -1 sold 1 x 1"));
        sim.settle();
        let outcomes = twins.map(|tag| sim.reply(tag).unwrap().unwrap());
        let duplicate = Response::DuplicateWrite { first_wrote: true };
        assert!(outcomes.contains(&Response::Written) && outcomes.contains(&duplicate));
        let mut sim = sim.restart().unwrap();
        assert_eq!(sim.try_calls(0, "once o1 add stock -1").unwrap(), duplicate);
        sim.refused(1, "begin; once o2 add sold 1", ErrorKind::InvalidArgument);
        assert_eq!(sim.ok(0, "get stock sold"), "0 1");
    }
}

#[test]
fn a_checkpoint_keeps_the_age_of_a_key() {
    let mut sim = Sim::new(config("ssn"));
    let window = sim.config.limits.idempotency_window;
    sim.ok(0, "commit key=k");
    sim.sleep(window * 9 / 10);
    sim.checkpoint();
    let mut sim = sim.restart().unwrap();
    sim.sleep(window / 5);
    assert_eq!(sim.ok(0, "commit key=k"), "Committed");
}
