//! Rules and bounds under every protocol, and the operator's views.

use std::sync::mpsc::channel;
use std::time::Duration;

use super::*;
use crate::ErrorKind::*;
use crate::KeyClass;
use crate::runtime::inbox::Message;
use crate::txn::TxnId;

#[test]
fn bounds_hold_for_every_kind_of_write_and_survive_a_restart() {
    for mut sim in each_protocol().map(Sim::new) {
        sim.ok(0, "put n1=5; rule n* min=1 max=9; rule n2* min=-3");
        sim.checkpoint();
        let mut sim = sim.restart().unwrap();
        for (call, cause) in [
            ("add n1 -5", "0 is below the minimum of 1"),
            ("add n1 5", "10 is above the maximum of 9"),
            ("put n1=text", "not a decimal"),
            ("delete n1", "cannot delete key \"n1\""),
            ("clear n..o", "cannot delete key \"n1\""),
        ] {
            let error =
                sim.refused(1, &format!("begin; put other=1; {call}; commit"), FailedPrecondition);
            assert!(error.to_string().contains(cause), "{error}");
        }
        assert_eq!(sim.ok(0, "add n1 4 n2 -3; scan .."), "n1=9 n2=-3");
        sim.assert_clean();
    }
}

#[test]
fn a_change_that_stored_data_breaks_is_refused_with_the_key() {
    for mut sim in each_protocol().map(Sim::new) {
        sim.ok(0, "put a1=1 a2=2 a3=3 a4=4 ab=-1");
        assert!(sim.refused(0, "rule a* min=0", FailedPrecondition).to_string().contains("\"ab\""));
        sim.ok(0, "rule ab*; rule a* min=0");
        assert!(sim.refused(0, "unrule ab*", FailedPrecondition).to_string().contains("\"ab\""));
        sim.refused(0, "unrule z*", NotFound);
        sim.refused(0, "rule z* min=2 max=1", InvalidArgument);
        sim.refused(1, "begin; rule z*", InvalidArgument);
        assert_eq!(sim.restart().unwrap().rules().len(), 2);
        sim.ok(0, "unrule a*; unrule ab*; put a1=-1");
        assert_eq!(sim.restart().unwrap().rules(), []);
    }
}

#[test]
fn a_commit_cannot_slip_in_behind_the_check_of_a_new_rule() {
    for mut sim in each_protocol().map(Sim::new) {
        sim.ok(0, "put n1=1 n2=1 n3=1 n4=1 n5=1 n6=1 n7=1 n8=1 n9=1");
        sim.ok(1, "begin; put n1=-1");
        let change = sim.send(0, "rule n* min=0");
        sim.step();
        let commit = sim.send(1, "commit");
        sim.settle();
        assert_eq!(rule(sim.reply(commit)), "rule-change");
        assert!(sim.reply(change).unwrap().is_ok());
    }
}

#[test]
fn a_rule_cannot_take_away_what_is_reserved() {
    let mut sim = Sim::new(config("orpe"));
    sim.ok(0, "put n=5; rule n* escrow min=0");
    sim.ok(1, "begin; add n -4");
    let tighter = sim.send(0, "rule n* escrow min=2");
    sim.sleep(Duration::from_secs(6));
    let error = sim.reply(tighter).unwrap().unwrap_err();
    assert_eq!(
        (error.conflict().unwrap().rule, &error.conflict().unwrap().key),
        ("reserved", &"n".into())
    );
    sim.ok(0, "unrule n*");
    sim.ok(1, "commit");
    assert_eq!(sim.ok(0, "get n"), "1");
}

#[test]
fn a_disconnect_releases_a_reservation() {
    let mut sim = Sim::new(config("orpe"));
    sim.ok(0, "put n=5; rule n* escrow min=0");
    sim.ok(1, "begin; add n -5");
    sim.refused(2, "begin; add n -1", Aborted);
    sim.reconnect();
    sim.ok(2, "begin; add n -5; commit");
}

#[test]
fn the_hottest_keys_come_first_with_their_class() {
    let mut sim = Sim::new(config("orpe"));
    for key in ["warm", "hot", "hot", "hot"] {
        sim.ok(1, &format!("begin; get {key}"));
        sim.ok(0, &format!("put {key}=0"));
        sim.refused(1, &format!("put {key}=1; commit"), Aborted);
    }
    sim.ok(1, "begin; get hot");
    sim.send(2, "begin; get hot");
    sim.settle();
    let keys = sim.machine.shared.hot_keys(5);
    let shown: Vec<_> =
        keys.iter().map(|hot| (text(&hot.key), hot.conflicts, hot.waits, hot.class)).collect();
    assert_eq!(
        shown,
        [("hot", 3, 1, Some(KeyClass::Pessimistic)), ("warm", 1, 0, Some(KeyClass::Optimistic))]
    );
}

#[test]
fn an_operator_sees_who_waits_for_whom_and_can_abort_the_blocker() {
    for config in
        each_protocol().filter(|config| !["aocc", "wait-hit"].contains(&&*config.protocol))
    {
        let mut sim = Sim::new(config);
        sim.ok(1, "begin label=blocker; claim k; put k=1");
        sim.sleep(Duration::from_secs(2));
        let waiter = sim.send(3, "begin label=waiter; claim k");
        let (hub, (list, listed)) = (sim.machine.shared.hub.clone(), channel());
        assert!(hub.inboxes[1].send(Message::List(10, list)).is_ok());
        sim.settle();
        let [blocker, waiting] = &listed.recv().unwrap()[..] else { panic!() };
        let waits_for = waiting.waits_for.as_ref().unwrap();
        assert_eq!((blocker.age.as_secs(), blocker.idle.as_secs(), blocker.writes), (2, 2, 1));
        assert_eq!(
            (waits_for.transaction, text(&waits_for.key), waits_for.label.as_deref()),
            (blocker.id, "k", Some("blocker"))
        );

        let (TxnId { worker, serial }, (abort, aborted)) =
            (TxnId::from_number(blocker.id, 2), channel());
        assert!(hub.inboxes[worker].send(Message::Abort(serial, abort)).is_ok());
        sim.settle();
        assert!(aborted.recv().unwrap() && sim.reply(waiter).unwrap().is_ok());
        assert_eq!(sim.refused(1, "commit", Aborted).conflict().unwrap().rule, "operator");
    }
}

#[test]
fn a_bound_that_breaks_only_because_a_read_is_stale_is_an_abort() {
    for read in ["get b", "scan a..c"] {
        let mut sim = Sim::new(config("orpe"));
        sim.ok(0, "put b=100; rule b* min=0");
        sim.ok(1, &format!("begin; {read}; add b -100"));
        sim.ok(0, "add b -50");
        sim.refused(1, "commit", Aborted);
        sim.refused(1, &format!("begin; {read}; add b -100; commit"), FailedPrecondition);
    }

    let mut sim = Sim::new(config("orpe"));
    sim.ok(0, "put o=0; rule o* optimistic min=0; rule p* pessimistic");
    sim.ok(1, "begin; get other");
    sim.ok(0, "put o=5 p=restocked");
    sim.refused(1, "get p; add o -1", Aborted);
}

#[test]
fn an_add_to_a_reconciled_key_does_not_wait_for_a_lock() {
    let mut sim = Sim::new(config("orpe"));
    sim.ok(0, "rule r* reconcile");
    sim.ok(1, "begin; claim r");
    sim.ok(2, "begin; add r 1; commit");
    sim.refused(1, "put r=5; commit", Aborted);
}

#[test]
fn commits_lock_their_puts_and_adds_in_one_order() {
    let mut sim = Sim::new(config("orpe"));
    sim.ok(1, "begin; claim a b");
    let commits = [
        sim.send(2, "begin; add a 1; put b=1; commit"),
        sim.send(3, "begin; put a=1; add b 1; commit"),
    ];
    sim.settle();
    sim.ok(1, "commit");
    assert!(commits.into_iter().all(|commit| sim.reply(commit).unwrap().is_ok()));
}

#[test]
fn a_reservation_does_not_hold_up_a_rule_that_leaves_its_bounds_alone() {
    let mut sim = Sim::new(config("orpe"));
    sim.ok(0, "rule ab* escrow min=5");
    sim.ok(1, "begin; add ab 10");
    sim.ok(0, "rule ab* escrow min=5; rule a* min=7");
    sim.ok(1, "commit");
}

#[test]
fn an_add_after_a_range_delete_is_not_refused_over_a_row_that_came_between() {
    for protocol in ["rc-ssn", "aocc", "orpe"] {
        for class in ["", "escrow", "pessimistic"] {
            let mut sim = Sim::new(config(protocol));
            sim.ok(0, &format!("rule e* {class} max=40"));
            sim.ok(1, "begin; clear d..");
            sim.ok(0, "add e 32");
            sim.refused(1, "add e 16; commit", Aborted);
        }
    }
}

/// Transaction 2 has staged `n` and is slow to validate, and the commit of transaction 1, which
/// has a reservation on `n`, waits for it. Only worker 1 is run from here on.
fn reservation_behind_a_slow_commit() -> (Sim, Tag) {
    let mut sim = Sim::new(config("orpe"));
    sim.ok(0, "put n=5; rule n* escrow min=0");
    sim.ok(1, "begin; add n -1");
    sim.ok(2, "begin; get a b c d e f g h i j; add n -1");
    sim.send(2, "commit");
    sim.machine.workers[0].step();
    let commit = sim.send(1, "commit");
    sim.machine.workers[1].step();
    sim.flush();
    assert!(sim.reply(commit).is_none());
    (sim, commit)
}

#[test]
fn a_reservation_commits_however_long_other_commits_keep_its_key() {
    let (mut sim, commit) = reservation_behind_a_slow_commit();
    sim.clock.advance(sim.config.limits.wait * 2);
    sim.machine.workers[1].step();
    sim.settle();
    assert_eq!(sim.reply(commit).unwrap().unwrap(), Response::Committed);
    assert_eq!(sim.ok(0, "get n"), "3");
}

#[test]
fn an_operator_can_abort_a_commit_that_waits_to_stage() {
    let (mut sim, commit) = reservation_behind_a_slow_commit();
    let (abort, aborted) = channel();
    assert!(sim.machine.shared.hub.inboxes[1].send(Message::Abort(1, abort)).is_ok());
    sim.machine.workers[1].step();
    assert!(aborted.recv().unwrap());
    assert_eq!(rule(sim.reply(commit)), "operator");
    sim.settle();
    assert_eq!(sim.ok(0, "get n"), "4");
    sim.assert_clean();
}
