//! TPC-E's three consistency conditions, the agreement of the trades with all that follows from
//! them, and the totals of the acknowledged commits.
//!
//! Each rule equates two sums. One table adds to the rule's balance and another subtracts, so at
//! the end every balance must be zero.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::schema::{OLD_TRADES, OPENING_BALANCE, Status, Table, Trade, broker_of, fields};
use super::state::{Total, Tpce};
use crate::bench::connection::{Connection, Fault};
use crate::bench::workload::findings::{Audit, Findings};
use crate::bench::workload::rows::scan_all;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rule {
    BrokerTrades,
    BrokerCommission,
    Holdings,
    Position,
    HoldingHistory,
    Balance,
    Settlement,
    Cash,
    History,
    Request,
    RequestIndex,
    SecurityIndex,
}

impl Rule {
    fn text(self) -> &'static str {
        match self {
            Self::BrokerTrades => "consistency condition 1 (a broker counts its completed trades)",
            Self::BrokerCommission => "consistency condition 2 (a broker has their commission)",
            Self::Holdings => "consistency condition 3 (a summary is the sum of its holdings)",
            Self::Position => "the rule that a summary is the sum of its completed trades",
            Self::HoldingHistory => "the rule that a trade's shares are in the holding history",
            Self::Balance => "the rule that a balance is the sum of its cash transactions",
            Self::Settlement => "the rule that a completed trade is settled",
            Self::Cash => "the rule that a completed cash trade is paid",
            Self::History => "the rule that a trade's history has each status that it has had",
            Self::Request => "the rule that just the pending trades have requests",
            Self::RequestIndex => "the rule that each request is indexed by broker",
            Self::SecurityIndex => "the rule that each trade is indexed by security",
        }
    }
}

const AUDITED: [Table; 14] = [
    Table::Trade,
    Table::TradeHistory,
    Table::TradeBySecurity,
    Table::TradeRequest,
    Table::RequestByBroker,
    Table::Settlement,
    Table::CashTransaction,
    Table::HoldingHistory,
    Table::Holding,
    Table::HoldingSummary,
    Table::Account,
    Table::Broker,
    Table::LastTrade,
    Table::AssetHistory,
];

#[derive(Default)]
struct Books {
    /// By rule, and by the ids of what the rule is about.
    balances: BTreeMap<(Rule, [u32; 2]), i64>,
    totals: [i64; Total::ALL.len()],
}

impl Tpce {
    pub(super) async fn check_consistency(&self, txn: &mut dyn Connection) -> Result<Audit, Fault> {
        let (mut books, mut findings) = (Books::default(), Findings::default());
        for table in AUDITED {
            for (key, row) in scan_all(txn, self.keys.of(table, &[])).await? {
                books.enter(table, [0, 1, 2, 3].map(|index| self.keys.part(&key, index)), &row)?;
            }
        }
        for ((rule, at), balance) in books.balances {
            findings
                .check(balance == 0, || format!("{} is off by {balance} at {at:?}", rule.text()));
        }
        for (total, what) in Total::ALL {
            let found = books.totals[total as usize];
            let expected = self.acknowledged[total as usize].load(Relaxed);
            findings.check(found == expected, || {
                format!("the data shows {found} {what}, and {expected} were acknowledged")
            });
        }
        let passed = "the three consistency conditions hold, the books agree with the trades, and \
                      the totals match the acknowledged commits";
        Ok(findings.verdict(passed.into()))
    }
}

impl Books {
    fn add(&mut self, rule: Rule, at: [u32; 2], amount: i64) {
        *self.balances.entry((rule, at)).or_default() += amount;
    }

    fn count(&mut self, total: Total, amount: i64) {
        self.totals[total as usize] += amount;
    }

    /// Takes in one row, with the parts of its key.
    fn enter(&mut self, table: Table, parts: [u32; 4], row: &Bytes) -> Result<(), Fault> {
        let [first, second, third, fourth] = parts;
        let at = [first, second];
        match table {
            Table::Trade => self.enter_trade(at, &Trade::decode(row)?),
            Table::TradeHistory => self.add(Rule::History, at, -(1 << third.min(8))),
            Table::TradeBySecurity => self.add(Rule::SecurityIndex, [third, second], -1),
            Table::TradeRequest => {
                self.add(Rule::Request, [second, third], -1);
                self.add(Rule::RequestIndex, [second, third], 1);
            }
            Table::RequestByBroker => self.add(Rule::RequestIndex, [third, fourth], -1),
            Table::Settlement => {
                let [amount, edits] = fields(row)?;
                self.add(Rule::Settlement, at, -amount);
                self.count(Total::Edits, edits);
            }
            Table::CashTransaction => {
                let [amount, edits] = fields(row)?;
                self.add(Rule::Cash, at, -amount);
                self.add(Rule::Balance, [first, 0], amount);
                self.count(Total::Edits, edits);
            }
            Table::HoldingHistory => {
                let [before, after] = fields(row)?;
                self.add(Rule::HoldingHistory, at, before - after);
            }
            Table::Holding => self.add(Rule::Holdings, at, fields::<1>(row)?[0]),
            Table::HoldingSummary => {
                let [quantity] = fields(row)?;
                self.add(Rule::Holdings, at, -quantity);
                self.add(Rule::Position, at, -quantity);
            }
            Table::Account => {
                let [_, _, _, balance] = fields(row)?;
                self.add(Rule::Balance, at, OPENING_BALANCE - balance);
            }
            Table::Broker => {
                let [trades, commission] = fields(row)?;
                self.add(Rule::BrokerTrades, at, -trades);
                self.add(Rule::BrokerCommission, at, -commission);
            }
            Table::LastTrade => self.count(Total::Volume, fields::<2>(row)?[1]),
            Table::AssetHistory => self.count(Total::Evaluations, 1),
            _ => {}
        }
        Ok(())
    }

    fn enter_trade(&mut self, at @ [account, number]: [u32; 2], trade: &Trade) {
        let (first, status) = (trade.kind.first_status(), trade.status);
        let (is_pending, was_open) = (status == Status::Pending, number >= OLD_TRADES);
        // A bit for each status from its first to its present one.
        self.add(Rule::History, at, (2 << status as u32) - (1 << first as u32));
        self.add(Rule::SecurityIndex, at, 1);
        self.add(Rule::Request, at, is_pending.into());
        self.count(Total::Edits, trade.edits);
        self.count(Total::Orders, (number > OLD_TRADES).into());
        self.count(Total::Triggers, (was_open && first == Status::Pending && !is_pending).into());
        if status != Status::Completed {
            return;
        }
        self.add(Rule::BrokerTrades, [broker_of(account), 0], 1);
        self.add(Rule::BrokerCommission, [broker_of(account), 0], trade.commission);
        self.add(Rule::Position, [account, trade.security], trade.shares());
        self.add(Rule::HoldingHistory, at, trade.shares());
        self.add(Rule::Settlement, at, trade.settlement());
        self.add(Rule::Cash, at, if trade.is_cash { trade.settlement() } else { 0 });
        if was_open {
            self.count(Total::Results, 1);
            self.count(Total::Settled, trade.settlement());
        }
    }
}
