//! Final errors: what they say, and that they are true of some serial order.

use super::*;
use crate::ErrorKind::*;
use crate::RefusalReason::*;

fn details(
    error: &Error,
) -> impl PartialEq<(crate::RefusalReason, String, Option<String>, Option<i64>, Option<i64>)>
+ std::fmt::Debug {
    let refusal = error.refusal().unwrap();
    let prefix = refusal.prefix.as_ref().map(|prefix| text(prefix).to_owned());
    (refusal.reason, text(&refusal.key).to_owned(), prefix, refusal.bound, refusal.value)
}

#[test]
fn a_refusal_names_its_reason_key_rule_bound_and_value() {
    for mut sim in each_protocol().map(Sim::new) {
        sim.ok(0, "rule s* min=0 max=9; put s1=1 t=text big=9223372036854775807");
        for (calls, reason, key, prefix, bound, value) in [
            ("begin; add s1 -3; commit", BelowMinimum, "s1", Some("s"), Some(0), Some(-2)),
            ("begin; put s2=10", AboveMaximum, "s2", Some("s"), Some(9), Some(10)),
            ("begin; put s2=text", NotANumber, "s2", Some("s"), None, None),
            ("begin; add t 1; commit", NotANumber, "t", None, None, None),
            ("begin; add big 1; commit", Overflow, "big", None, None, None),
            ("begin read-only; put a=1", ReadOnly, "", None, None, None),
            ("rule s1* min=5", BelowMinimum, "s1", Some("s1"), Some(5), Some(1)),
        ] {
            let error = sim.refused(calls.starts_with("begin").into(), calls, FailedPrecondition);
            assert_eq!(details(&error), (reason, key.into(), prefix.map(Into::into), bound, value));
            assert_eq!(error.to_string().contains("the rule for the prefix"), prefix.is_some());
        }
        assert_eq!(sim.machine.shared.status().commits, 2);
        sim.assert_clean();
    }
}

#[test]
fn a_refusal_that_rests_on_reads_of_two_states_is_an_abort() {
    for protocol in ["rc-ssn", "aocc"] {
        for last in ["add c -130", "put c=-30", "validate"] {
            let mut sim = Sim::new(config(protocol));
            sim.ok(0, "put a=50 b=50 c=100; rule c* min=0");
            assert_eq!(sim.ok(1, "begin; get a"), "50");
            sim.ok(0, "put a=20 b=80");
            assert_eq!(sim.ok(1, "get b"), "80");
            sim.refused(1, last, Aborted);
            sim.assert_clean();
        }
    }
}

#[test]
fn a_deferred_add_is_not_refused_where_a_stale_scan_has_led() {
    for class in ["", "escrow"] {
        let mut sim = Sim::new(config("orpe"));
        sim.ok(0, &format!("put place=old stock-old=1; rule stock* {class} min=0"));
        assert_eq!(sim.ok(1, "begin; scan place*"), "place=old");
        sim.ok(0, "put place=new stock-old=0 stock-new=1");
        sim.refused(1, "add stock-old -1; commit", Aborted);
        sim.refused(1, "begin; scan place*; add stock-old -1; commit", FailedPrecondition);
    }
}

#[test]
fn no_final_error_rests_on_an_uncommitted_value() {
    for protocol in ["wait-hit", "sgt", "msgt"] {
        let mut sim = Sim::new(config(protocol));
        sim.ok(0, "rule c* min=0");
        sim.ok(2, "begin; put a=-5");
        assert_eq!(sim.ok(1, "begin; get a"), "-5");
        sim.refused(1, "put c=-5", Aborted);

        let validation = sim.send(1, "begin; get a; validate");
        sim.settle();
        sim.ok(2, "abort");
        assert_eq!(rule(sim.reply(validation)), "cascade");
    }
}

#[test]
fn a_transaction_that_withdraws_leaves_no_write_and_harms_no_reader() {
    for mut sim in each_protocol().map(Sim::new) {
        sim.ok(0, "put a=1 b=1; rule c* min=0");
        let name = sim.config.protocol.clone();
        sim.ok(2, if name == "2pl" { "begin; get b" } else { "begin; get a b" });
        assert_eq!(sim.ok(1, "begin; put a=2; scan ..; validate"), "Aborted", "{name}");
        sim.refused(1, "begin; put a=2; scan ..; put c=-1", FailedPrecondition);
        assert_eq!((sim.ok(2, "commit"), sim.ok(0, "get a")), ("Committed".into(), "1".into()));
        sim.refused(1, "validate", NotFound);
        sim.assert_clean();
    }
}

#[test]
fn a_validation_waits_until_what_was_read_is_durable() {
    let mut sim = Sim::new(config("rc-ssn"));
    sim.send(0, "put a=1");
    sim.work();
    let validation = sim.send(1, "begin; get a; validate");
    sim.work();
    assert!(sim.reply(validation).is_none());
    sim.flush();
    assert!(sim.reply(validation).unwrap().is_ok());
}
