//! The memory limit, and clients that take more than their share.

use std::time::Duration;

use super::*;
use crate::ErrorKind::*;
use crate::{Call, Session};

const LIMIT: usize = 256 * 1024;

fn capped(mut config: Config) -> Sim {
    config.limits.memory_bytes = LIMIT;
    config.checkpoint_log_bytes = 1 << 30;
    Sim::new(config)
}

fn put(key: impl std::fmt::Display) -> String {
    format!("put k{key}={}", "v".repeat(1000))
}

/// Writes until that is refused, and returns the number of keys.
fn fill(sim: &mut Sim) -> usize {
    (0..1000).find(|key| sim.try_calls(0, &put(key)).is_err()).unwrap()
}

/// A second client.
struct Other(Session);

impl Other {
    fn of(sim: &Sim) -> Self {
        Self(Sim::new_session(&sim.machine, &sim.replies))
    }

    fn call(&self, sim: &mut Sim, txn: u64, calls: &str) -> Outcome {
        let make = |call| {
            let tag = Tag(u64::MAX, txn);
            self.0.submit_to(txn as usize % 2, vec![Call::new(tag, txn, request(call))]);
            sim.settle();
            sim.reply(tag).unwrap()
        };
        calls.split(';').map(make).reduce(Result::and).unwrap()
    }
}

#[test]
fn a_full_store_refuses_growth_and_serves_everything_else() {
    for mut sim in each_protocol().map(capped) {
        let keys = fill(&mut sim);
        let data = sim.machine.shared.status().data_bytes as usize;
        assert!((LIMIT - 8192..=LIMIT).contains(&data), "{data}");
        for growth in [put("new"), put(0) + &"v".repeat(8192)] {
            let error = sim.refused(1, &format!("begin; {growth}"), ResourceExhausted);
            assert!(error.to_string().contains("memory limit of 256 KiB"), "{error}");
        }
        sim.ok(1, &format!("begin; get k1 absent; scan ..; {}; commit", put(0)));
        sim.ok(1, &format!("begin; delete k0; {}; commit", put("z")));
        sim.ok(0, "clear k..l");
        assert_eq!(fill(&mut sim), keys);
        sim.assert_clean();
    }
}

#[test]
fn data_beyond_a_lowered_limit_opens_whole_and_can_be_deleted() {
    let mut sim = capped(config("orpe"));
    fill(&mut sim);
    sim.config.limits.memory_bytes /= 4;
    let mut smaller = sim.restart().unwrap();
    assert_eq!(smaller.state(), sim.state());
    smaller.refused(0, "add n 1", ResourceExhausted);
    smaller.ok(0, "clear k..l; add n 1");
    smaller.assert_clean();
}

#[test]
fn reads_that_would_be_tracked_without_end_are_refused() {
    for mut sim in each_protocol().map(capped) {
        sim.ok(1, "begin");
        let failure = (0..5000).find_map(|key| sim.try_calls(1, &format!("get absent{key}")).err());
        assert_eq!(failure.unwrap().kind(), ResourceExhausted);
        sim.assert_clean();
    }
}

#[test]
fn a_client_that_fills_the_memory_with_open_writes_gives_way_to_another() {
    for mut sim in each_protocol().map(capped) {
        sim.ok(1, "begin");
        (0..100).for_each(|key| drop(sim.ok(1, &put(key))));
        let other = Other::of(&sim);
        for key in 100..250 {
            other.call(&mut sim, 0, &put(key)).unwrap();
        }
        sim.refused(1, "commit", NotFound);
        assert_eq!(sim.state().len(), 150);
        sim.assert_clean();
    }
}

#[test]
fn a_client_that_opens_transactions_without_end_harms_only_itself() {
    let mut config = config("ssn");
    config.limits.open_transactions = 40;
    let mut sim = Sim::new(config);
    let other = Other::of(&sim);
    for round in 1..=10 {
        // All on the worker that the other client does not use.
        let names = (0..50).map(|txn| 2 * (50 * round + txn));
        assert!(names.map(|txn| sim.try_calls(txn, "begin")).last().unwrap().is_err());
        other.call(&mut sim, 2 * round + 1, "begin; get k").unwrap();
        assert!(sim.machine.shared.status().open_transactions <= 40);
    }
    (1..=10).for_each(|round| drop(other.call(&mut sim, 2 * round + 1, "commit").unwrap()));
}

#[test]
fn clients_with_equal_shares_do_not_end_each_others_transactions() {
    let mut config = config("ssn");
    config.limits.open_transactions = 3;
    let mut sim = Sim::new(config);
    let clients = [(); 4].map(|()| Other::of(&sim));
    let begun = clients.each_ref().map(|client| client.call(&mut sim, 1, "begin").is_ok());
    assert_eq!(begun, [true, true, true, false]);
}

#[test]
fn one_old_transaction_cannot_grow_the_memory_without_bound() {
    for mut sim in each_protocol().map(capped) {
        sim.ok(0, "put read=1");
        sim.ok(1, "begin; get read");
        let mut most = 0;
        for round in 0..600 {
            sim.ok(0, &put(round % 3));
            sim.ok(0, &format!("put t{round}=1; delete t{round}; get absent{round}"));
            sim.sleep(Duration::from_millis(45));
            sim.collect();
            most = most.max(sim.machine.shared.status().history_bytes as usize);
        }
        assert!(most < LIMIT / 8 + 8192, "{most} bytes under {}", sim.config.protocol);
        match sim.try_calls(1, "get read; commit") {
            Ok(_) => assert!(most < 4096, "it was pinning history"),
            Err(error) => assert_eq!(error.conflict().unwrap().rule, "snapshot-too-old"),
        }
        sim.assert_clean();
    }
}

#[test]
fn a_young_snapshot_survives_a_burst_of_history() {
    let mut sim = capped(config("ssn"));
    fill(&mut sim);
    sim.ok(1, "begin read-only; get k0");
    sim.ok(0, "clear k..l");
    sim.sleep(Duration::from_millis(900));
    sim.collect();
    assert_eq!(sim.ok(1, "get k1").len(), 1000);
}

#[test]
fn the_largest_transaction_is_recovered_and_the_log_pushes_back_behind_it() {
    let mut sim = Sim::new(Config { checkpoint_log_bytes: 1 << 40, ..config("ssn") });
    let limits = sim.config.limits.clone();
    let value = crate::Blob::new(&vec![7; limits.value_bytes - 1]);
    let puts = (0..limits.transaction_bytes / limits.value_bytes).map(|key| crate::Mutation::Put {
        key: crate::Blob::new(&[key as u8]),
        value: value.clone(),
    });
    let largest = crate::Request::Write(puts.collect());
    sim.ok(1, "begin");
    sim.call(1, largest.clone()).unwrap();
    sim.refused(1, "delete z", ResourceExhausted);

    sim.submit(0, largest);
    sim.work();
    let behind = ["put late=1", "rule r* min=0", "commit key=k"].map(|call| sim.send(0, call));
    sim.work();
    assert_eq!((sim.state().len(), sim.rules().len()), (32, 0));
    sim.flush();
    assert!(behind.iter().all(|tag| sim.reply(*tag).is_none()));
    sim.sleep(Duration::from_millis(2));
    assert!(behind.iter().all(|tag| sim.reply(*tag).unwrap().is_ok()));
    assert!(sim.restart().unwrap().state() == sim.state());
}

#[test]
fn long_bounds_long_absent_keys_and_shared_deletes_are_all_charged() {
    let long = "x".repeat(4000);
    let first_refusal = |sim: &mut Sim, calls: &dyn Fn(u64) -> (u64, String)| {
        let refusal = (1..200).find_map(|n| sim.try_calls(calls(n).0, &calls(n).1).err());
        assert_eq!(refusal.map(|error| error.kind()), Some(ResourceExhausted));
    };
    let mut sim = capped(config("aocc"));
    sim.ok(1, "begin");
    first_refusal(&mut sim, &|n| (1, format!("scan {n}a..{n}b values={long}..")));

    let mut sim = capped(config("2pl"));
    sim.ok(1, "begin");
    first_refusal(&mut sim, &|n| (n % 2, format!("get {}{long}", n / 2)));

    let mut sim = capped(config("aocc"));
    fill(&mut sim);
    first_refusal(&mut sim, &|n| (n.min(10), "begin; clear k..l".into()));
}

#[test]
fn thousands_of_transactions_on_one_range_and_one_key_overflow_no_stack() {
    const STACK_BYTES: usize = 128 * 1024;
    let crowd = || {
        for mut sim in each_protocol().map(Sim::new) {
            for calls in ["begin; scan a..b", "begin; claim k"] {
                let count = if sim.config.protocol.ends_with("sgt") && calls.ends_with('k') {
                    500
                } else {
                    3000
                };
                (1..=count).for_each(|txn| _ = sim.send(txn, calls));
                sim.settle();
                sim.reconnect();
            }
            sim.assert_clean();
        }
    };
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(crowd).unwrap().join().unwrap();
}
