//! What each request means, and how bad ones are refused, under every protocol.

use std::time::Duration;

use super::*;
use crate::ErrorKind::*;
use crate::{Blob, Filter, Mutation, Read, Request, Scan};

fn sims() -> impl Iterator<Item = Sim> {
    each_protocol().map(Sim::new)
}

fn put(key: &[u8], value: &[u8]) -> Request {
    Request::Write(vec![Mutation::Put { key: key.into(), value: value.into() }])
}

#[test]
fn a_transaction_reads_and_scans_its_own_writes() {
    for mut sim in sims() {
        sim.ok(0, "put a=1 b=2 c=3 d=4");
        sim.ok(1, "begin; put b=20 bb=; delete c; add d 5 e -7");
        assert_eq!(sim.ok(1, "get a b bb c d e f"), "1 20  - 9 -7 -");
        assert_eq!(sim.ok(1, "scan .."), "a=1 b=20 bb= d=9 e=-7");
        assert_eq!(sim.ok(1, "clear b..e; put c=30; scan .. reverse"), "e=-7 c=30 a=1");
        assert_eq!(sim.ok(1, "abort"), "Aborted");
        assert_eq!(sim.ok(0, "scan .."), "a=1 b=2 c=3 d=4");
        sim.assert_clean();
    }
}

#[test]
fn ranges_are_half_open_in_both_directions() {
    for mut sim in sims() {
        sim.ok(0, "put a=1 b=2 c=3 d=4 e=5");
        assert_eq!(sim.ok(0, "scan b..d"), "b=2 c=3");
        assert_eq!(sim.ok(0, "scan b..d reverse"), "c=3 b=2");
        assert_eq!(sim.ok(0, "scan b..b"), "");
        assert_eq!(sim.ok(0, "scan b.. limit=2"), "b=2 c=3 ...");
        assert_eq!(sim.ok(0, "scan .. limit=2 reverse keys"), "e= d= ...");
        assert_eq!(sim.ok(0, "scan d.. limit=3"), "d=4 e=5");
        assert_eq!(sim.ok(0, "scan .. values=3..5 limit=1"), "c=3 ...");
    }
}

#[test]
fn a_filter_looks_at_one_field_of_the_value() {
    for mut sim in sims() {
        sim.ok(0, "put a=x10y b=x20y c=x30y d=x2");
        let mut matching = |offset, length| {
            let filter = Some(Filter { offset, length, start: "2".into(), end: "30".into() });
            show(&sim.call(0, Request::Scan(Scan { filter, ..Scan::default() })).unwrap())
        };
        assert_eq!(matching(1, 2), "b=x20y");
        assert_eq!(matching(1, 0), "b=x20y d=x2");
        assert_eq!(matching(usize::MAX, usize::MAX), "");
    }
}

#[test]
fn a_page_stays_under_four_mebibytes_and_has_at_least_one_row() {
    for mut sim in sims() {
        for key in [b"a", b"b", b"c"] {
            sim.call(0, put(key, &vec![b'v'; 2 << 20])).unwrap();
        }
        let Ok(Response::Page { entries, more }) = sim.try_calls(0, "scan ..") else { panic!() };
        assert_eq!((entries.len(), more), (1, true));
        assert_eq!(sim.ok(0, "scan .. keys"), "a= b= c=");
    }
}

#[test]
fn any_error_ends_the_transaction_and_commits_nothing() {
    let cases = [
        ("add text 1", FailedPrecondition, "not a decimal"),
        ("add largest 1", FailedPrecondition, "does not fit"),
        ("put =1", InvalidArgument, "must not be empty"),
        ("scan z..a", InvalidArgument, r#"start "z" is after its end "a""#),
        ("scan row70..row20", InvalidArgument, "after its end"),
        ("scan row70..row20 reverse", InvalidArgument, "after its end"),
        ("clear z..a", InvalidArgument, "after its end"),
        ("scan .. values=9..1", InvalidArgument, "filter's start"),
        ("begin", InvalidArgument, "already open"),
    ];
    for mut sim in sims() {
        sim.ok(0, &format!("put text=ten largest={}", i64::MAX));
        (0..100).for_each(|row| drop(sim.ok(0, &format!("put row{row}=1"))));
        for (call, kind, cause) in cases {
            let error = sim.refused(1, &format!("begin; put k=1; {call}; commit"), kind);
            assert!(error.to_string().contains(cause), "{error}");
            sim.refused(1, "commit", NotFound);
            assert_eq!(sim.ok(0, "get k"), "-");
        }
        sim.assert_clean();
    }
}

#[test]
fn a_read_only_transaction_neither_writes_nor_claims() {
    for mut sim in sims() {
        for call in ["put k=1", "delete k", "add k 1", "clear a..z", "claim k"] {
            sim.refused(1, &format!("begin read-only; {call}"), FailedPrecondition);
        }
        let both = Read { keys: vec!["k".into()], for_update: true, unchecked: true };
        assert_eq!(sim.call(0, Request::Read(both)).unwrap_err().kind(), InvalidArgument);
    }
}

#[test]
fn each_size_limit_admits_its_value_and_names_itself_beyond() {
    let mut config = config("ssn");
    config.limits.transaction_bytes = 5 << 20;
    config.limits.read_bytes = 4 << 20;
    let mut sim = Sim::new(config);
    let (key, value) = (vec![b'k'; 16 << 10], vec![b'v'; 2 << 20]);
    let assert_refused = |outcome: Outcome, kind, limit: &str| {
        let error = outcome.unwrap_err();
        assert!(error.kind() == kind && error.to_string().ends_with(limit), "{error}");
    };

    sim.call(0, put(&key, &value)).unwrap();
    assert_refused(sim.call(0, put(&[&key[..], b"k"].concat(), b"")), InvalidArgument, "16 KiB");
    assert_refused(sim.call(0, put(b"k", &[&value[..], b"v"].concat())), InvalidArgument, "2 MiB");
    let after_longest_key =
        Scan { start: Blob::new(&[&key[..], &[0]].concat()), ..Scan::default() };
    assert_eq!(show(&sim.call(0, Request::Scan(after_longest_key)).unwrap()), "");

    let read =
        |times| Request::Read(Read { keys: vec![Blob::new(&key); times], ..Read::default() });
    sim.call(0, read(2)).unwrap();
    assert_refused(sim.call(0, read(3)), ResourceExhausted, "4 MiB");

    for (txn, excess) in [(1, 0), (2, 1)] {
        sim.ok(txn, "begin");
        for key in [b"a", b"b", b"b"] {
            sim.call(txn, put(key, &value)).unwrap();
        }
        let last = sim.call(txn, put(b"c", &value[..(1 << 20) - 3 + excess]));
        if excess == 0 {
            sim.ok(txn, "commit");
        } else {
            assert_refused(last, ResourceExhausted, "5 MiB");
        }
    }
    assert_eq!(sim.restart().unwrap().state(), sim.state());
}

#[test]
fn the_number_of_open_transactions_is_limited() {
    let mut config = config("ssn");
    config.limits.open_transactions = 2;
    let mut sim = Sim::new(config);
    sim.ok(1, "begin");
    sim.ok(2, "begin");
    assert!(sim.refused(3, "begin", ResourceExhausted).to_string().contains("limit of 2 open"));
    sim.ok(1, "abort");
    sim.ok(3, "begin");
}

#[test]
fn a_transaction_may_be_idle_for_just_under_the_limit() {
    for mut sim in sims() {
        sim.ok(1, "begin");
        sim.sleep(Duration::from_millis(29_999));
        sim.ok(1, "get k");
        sim.sleep(Duration::from_secs(30));
        sim.refused(1, "get k", NotFound);
    }
}

#[test]
fn a_transaction_expires_when_idle_too_old_or_past_its_own_timeout() {
    for mut sim in sims() {
        sim.ok(1, "begin; put idle=1");
        sim.ok(2, "begin; put busy=1");
        sim.ok(3, "begin timeout=40000; put hasty=1");
        for second in (20..600).step_by(20) {
            sim.sleep(Duration::from_secs(20));
            sim.ok(2, "get busy");
            assert_eq!(sim.try_calls(3, "get hasty").is_ok(), second < 40);
        }
        assert!(sim.refused(1, "commit", NotFound).to_string().contains("30s idle"));
        sim.sleep(Duration::from_secs(20));
        sim.refused(2, "commit", NotFound);
        assert_eq!((sim.machine.shared.status().expired, sim.state().len()), (3, 0));
        sim.assert_clean();
    }
}

#[test]
fn an_empty_commit_and_a_vanished_client_leave_nothing_behind() {
    for mut sim in sims() {
        sim.ok(0, "put a=1");
        assert_eq!(sim.ok(1, "begin; commit"), "Committed");
        sim.ok(0, "rule e* escrow max=1");
        sim.ok(2, "begin; get a absent; scan ..; put b=1; add a 1 e 1; claim c");
        sim.send(3, "begin; put a=3");
        sim.reconnect();
        assert_eq!(sim.ok(0, "scan .."), "a=1");
        sim.assert_clean();
    }
}

#[test]
fn replies_keep_their_order_behind_a_commit_that_waits_for_the_log() {
    let mut sim = Sim::new(config("ssn"));
    sim.send(1, "begin; put a=1; commit; get a; abort");
    sim.work();
    assert_eq!(sim.replies.lock().len(), 2);
    sim.flush();
    let order: Vec<_> = sim.replies.lock().iter().map(|r| (r.tag.0, r.result.is_ok())).collect();
    assert_eq!(order, [(1, true), (2, true), (3, true), (4, false), (5, true)]);
}

#[test]
fn a_conflict_names_the_rule_the_key_and_the_rival() {
    let mut sim = Sim::new(config("ssn"));
    sim.ok(1, "begin label=first; get x y; put x=1");
    sim.ok(2, "begin; get x y; put y=1");
    sim.ok(1, "commit");
    let error = sim.refused(2, "commit", Aborted);
    let conflict = error.conflict().unwrap();
    assert_eq!((conflict.rule, &conflict.key), ("exclusion-window", &"x".into()));
    assert_eq!(conflict.other_label.as_deref(), Some("first"));
    let message = error.to_string();
    assert!(message.starts_with(r#"exclusion-window on key "x" with transaction "first""#));
    assert!(message.contains(r#"its write of "y""#), "{message}");
}

#[test]
fn old_versions_stay_for_a_snapshot_and_go_with_it() {
    let mut sim = Sim::new(config("ssn"));
    sim.ok(0, "put a=1 b=1");
    sim.ok(1, "begin; get other");
    sim.ok(0, "put a=2; delete b; put a=3");
    assert!(!sim.leftovers().is_empty());
    assert_eq!(sim.ok(1, "scan .."), "a=1 b=1");
    sim.ok(1, "commit");
    sim.assert_clean();
}

#[test]
fn tracking_absent_keys_is_bounded() {
    for mut config in each_protocol() {
        config.limits.transaction_bytes = 8;
        let mut sim = Sim::new(config);
        for verb in ["get", "claim"] {
            sim.ok(1, &format!("begin; {verb} aaaa bbbb aaaa"));
            assert!(
                sim.refused(1, &format!("{verb} c"), ResourceExhausted)
                    .to_string()
                    .contains("8 bytes")
            );
            sim.assert_clean();
        }
    }
}

#[test]
fn pages_shrink_while_a_session_does_not_take_its_replies() {
    let mut sim = Sim::new(config("ssn"));
    let row =
        |n: u32| Mutation::Put { key: Blob::new(&n.to_be_bytes()), value: Blob::new(&[0; 1000]) };
    sim.call(0, Request::Write((0..2000).map(row).collect())).unwrap();
    let scans: Vec<_> = (0..200).map(|_| sim.send(0, "scan ..")).collect();
    sim.settle();
    let rows = |outcome: Option<Outcome>| match outcome {
        Some(Ok(Response::Page { entries, more })) if more == (entries.len() < 2000) => {
            entries.len()
        }
        other => panic!("{other:?}"),
    };
    let pages: Vec<_> = scans.into_iter().map(|tag| rows(sim.reply(tag))).collect();
    assert!(pages.iter().sum::<usize>() < 70_000 && !pages.contains(&0));
    assert_eq!(rows(Some(sim.try_calls(0, "scan .."))), 2000);
}
