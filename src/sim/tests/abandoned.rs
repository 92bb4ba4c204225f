//! Transactions whose client has hung up.

use std::time::Duration;

use super::*;
use crate::{Account, Call};

const SECOND: Duration = Duration::from_secs(1);

impl Sim {
    /// Makes calls over a connection of their own, as a unary client does, and returns that.
    fn over_new_connection(&mut self, txn: u64, calls: &str) -> Account {
        let connection = self.machine.shared.common.accounts.open();
        for call in calls.split(';') {
            let tag = Tag(u64::MAX, txn);
            self.session.submit_as(&connection, [Call::new(tag, txn, request(call))]);
            self.settle();
            self.reply(tag).unwrap().unwrap();
        }
        connection
    }
}

/// With one worker, a call finds its transaction however it is submitted.
fn open(config: Config) -> Sim {
    Sim::new(Config { workers: 1.try_into().unwrap(), ..config })
}

#[test]
fn a_holder_whose_connection_has_gone_gives_way_within_a_second() {
    for mut sim in each_protocol().map(open) {
        sim.ok(0, "put n=1; rule n* escrow min=0");
        sim.over_new_connection(1, "begin");
        sim.over_new_connection(1, "add n -1").hang_up();
        sim.sleep(10 * SECOND);
        let add = sim.send(0, "add n -1");
        sim.sleep(SECOND);
        let name = sim.config.protocol.clone();
        assert_eq!(sim.reply(add).expect(&name).unwrap(), Response::Written);
        let expected = if name == "aocc" { "stale-read" } else { "abandoned" };
        assert_eq!(rule(Some(sim.try_calls(1, "commit"))), expected);
        sim.assert_clean();
    }
}

#[test]
fn a_transaction_in_nobodys_way_may_take_a_connection_for_each_call() {
    for mut sim in each_protocol().map(open) {
        for call in ["begin", "add n 1", "commit"] {
            sim.over_new_connection(1, call).hang_up();
            sim.ok(0, "put other=1");
            sim.sleep(20 * SECOND);
        }
        assert_eq!(sim.ok(0, "get n"), "1");
    }
}

#[test]
fn a_holder_that_has_moved_to_a_live_connection_keeps_its_keys() {
    let mut sim = open(config("rc-ssn"));
    sim.over_new_connection(1, "begin; add n 1").hang_up();
    let _live = sim.over_new_connection(1, "get a");
    let add = sim.send(0, "add n 1");
    sim.sleep(3 * SECOND);
    assert!(sim.reply(add).is_none());
    sim.ok(1, "commit");
    assert_eq!(sim.ok(0, "get n"), "2");
}
