//! The workload on a map, one transaction at a time.

use std::collections::BTreeMap;

use bytes::Bytes;
use clap::{Args as _, FromArgMatches};
use tonic::async_trait;

use super::holdings::{Fill, Lot};
use super::schema::{Table, Trade, TradeType, fields};
use super::*;
use crate::bench::args::Args;
use crate::bench::connection::{Change, Mode, Span};
use crate::common::keyspace::Keyspace;
use crate::common::spread::Spread;

#[derive(Default)]
struct Map {
    rows: BTreeMap<Bytes, Bytes>,
    changes: BTreeMap<Bytes, Option<Bytes>>,
    is_read_only: bool,
}

#[async_trait]
impl Connection for Map {
    fn begin(&mut self, mode: Mode) {
        self.changes.clear();
        self.is_read_only = mode.access == Access::ReadOnly;
    }

    async fn read(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault> {
        Ok(keys.iter().map(|key| self.rows.get(key).cloned()).collect())
    }

    async fn scan(&mut self, span: Span) -> Result<Vec<Row>, Fault> {
        let rows = self.rows.range(span.start..span.end);
        let mut rows = Vec::from_iter(rows.map(|(key, value)| (key.clone(), value.clone())));
        if span.reverse {
            rows.reverse();
        }
        rows.truncate(span.limit as usize);
        Ok(rows)
    }

    fn change(&mut self, change: Change) {
        let (key, value) = match change {
            Change::Put(key, value) => (key, Some(value)),
            Change::Delete(key) => (key, None),
            Change::Add(..) => unreachable!(),
        };
        assert!(!self.is_read_only && self.changes.insert(key, value).is_none());
    }

    async fn commit(&mut self) -> Result<(), Fault> {
        for (key, value) in std::mem::take(&mut self.changes) {
            match value {
                Some(value) => self.rows.insert(key, value),
                None => self.rows.remove(&key),
            };
        }
        Ok(())
    }

    async fn rollback(&mut self) -> Result<(), Fault> {
        Ok(())
    }

    async fn read_alone(&mut self, key: Bytes) -> Result<Option<Bytes>, Fault> {
        Ok(self.rows.get(&key).cloned())
    }
}

fn sure<T>(outcome: Result<T, Fault>) -> T {
    outcome.map_err(anyhow::Error::from).unwrap()
}

fn workload(customers: u32) -> anyhow::Result<Tpce> {
    let syntax = Args::augment_args(clap::Command::new("bench"));
    let matches = syntax.get_matches_from(["bench", "tpce", "--keys", &customers.to_string()]);
    Tpce::new(&Keyspace::random("test", Spread::default()), &Args::from_arg_matches(&matches)?)
}

async fn after(transactions: u32, customers: u32) -> (Tpce, Map) {
    let (tpce, mut random) = (workload(customers).unwrap(), SmallRng::seed_from_u64(1));
    let mut map = Map { rows: tpce.rows().collect(), ..Map::default() };
    assert_eq!(map.rows.len(), tpce.rows().count());
    for _ in 0..transactions {
        sure(tpce.attempt(&tpce.job(&mut random), &mut map).await);
    }
    (tpce, map)
}

#[test]
fn the_mix_is_the_papers() {
    let (tpce, mut random) = (workload(100).unwrap(), SmallRng::seed_from_u64(1));
    let mut drawn = BTreeMap::<_, u32>::new();
    for _ in 0..100_000 {
        let job = tpce.job(&mut random);
        *drawn.entry(job.name()).or_default() += 1;
        if let Job::TradeResult(submitted) = job {
            tpce.market.lock().push_back(submitted);
        }
    }
    for (name, thousandths) in [
        ("broker-volume", 49),
        ("customer-position", 80),
        ("market-feed", 10),
        ("market-watch", 130),
        ("security-detail", 140),
        ("trade-lookup", 80),
        ("trade-order", 101),
        ("trade-result", 100),
        ("trade-status", 90),
        ("trade-update", 20),
        ("asset-eval", 200),
    ] {
        let expected: u32 = thousandths * 100;
        assert!(drawn[name].abs_diff(expected) < 4 * expected.isqrt(), "{name}: {drawn:?}");
    }
}

#[test]
fn a_trade_closes_the_oldest_or_the_newest_lots_and_opens_one_with_the_rest() {
    let lot = |opened_by, quantity, price| Lot { opened_by, quantity, price };
    let any = workload(2).unwrap().trade(0, &mut SmallRng::seed_from_u64(1));
    let fill = |kind, quantity, is_lifo, lots: &[Lot]| {
        let fill = Fill::new(9, &Trade { kind, quantity, is_lifo, price: 25, ..any }, lots.into());
        (fill.changed, fill.gain)
    };
    let (long, sell) = ([lot(1, 100, 20), lot(2, 200, 30)], TradeType::MarketSell);
    assert_eq!(fill(sell, 100, false, &long), (vec![(lot(1, 0, 20), 100)], 500));
    assert_eq!(fill(sell, 100, true, &long), (vec![(lot(2, 100, 30), 200)], -500));
    let closed = vec![(lot(1, 0, 20), 100), (lot(2, 0, 30), 200), (lot(9, -100, 25), 0)];
    assert_eq!(fill(sell, 400, false, &long), (closed, -500));
    let (short, buy) = ([lot(1, -200, 30)], TradeType::LimitBuy);
    assert_eq!(fill(buy, 100, false, &short), (vec![(lot(1, -100, 30), -200)], 500));
    assert_eq!(fill(buy, 100, false, &long), (vec![(lot(9, 100, 25), 0)], 0));
}

#[tokio::test]
async fn an_evaluation_records_the_cash_and_the_holdings_of_its_accounts() {
    let (tpce, mut map) = after(0, 4).await;
    let row = |table, parts: &[u32]| map.rows.get(&tpce.keys.of(table, parts));
    let mut assets = 0;
    for account in 3..7 {
        assets += sure(fields::<4>(row(Table::Account, &[account]).unwrap()))[3];
        for security in 0..tpce.scale.securities {
            let [price] = sure(fields(row(Table::LastTrade, &[security]).unwrap()));
            let summary = row(Table::HoldingSummary, &[account, security]);
            assets += price * summary.map_or(0, |row| sure(fields::<1>(row))[0]);
        }
    }
    sure(tpce.attempt(&Job::AssetEval { accounts: 3..7, serial: 5 }, &mut map).await);
    let recorded = &map.rows[&tpce.keys.of(Table::AssetHistory, &[3, 0, 5])];
    assert_eq!(sure(fields(recorded)), [4, assets]);
}

#[tokio::test]
async fn the_audit_notices_damage_to_each_table_that_transactions_write() {
    let (tpce, mut map) = after(1500, 2).await;
    sure(tpce.audit(&mut map).await).unwrap();
    // The table, the field to change in its first row or none to delete the row, and the finding.
    for (table, field, finding) in [
        (Table::Broker, Some(0), "condition 1"),
        (Table::Broker, Some(1), "condition 2"),
        (Table::Holding, None, "condition 3"),
        (Table::HoldingSummary, Some(0), "condition 3"),
        (Table::Trade, None, "condition 1"),
        (Table::Trade, Some(0), "the sum of its completed trades"),
        (Table::Trade, Some(10), "edits of trades"),
        (Table::HoldingHistory, None, "holding history"),
        (Table::Account, Some(3), "a balance"),
        (Table::Settlement, None, "is settled"),
        (Table::CashTransaction, Some(0), "a balance"),
        (Table::TradeHistory, None, "each status"),
        (Table::TradeRequest, None, "have requests"),
        (Table::RequestByBroker, None, "indexed by broker"),
        (Table::TradeBySecurity, None, "indexed by security"),
        (Table::LastTrade, Some(1), "shares on the ticker"),
        (Table::AssetHistory, None, "evaluations"),
    ] {
        let key = map.rows.range(tpce.keys.of(table, &[])..).next().unwrap().0.clone();
        let sound = map.rows.remove(&key).unwrap();
        if let Some(field) = field {
            let mut row = sound.to_vec();
            row[8 * field] ^= 1;
            map.rows.insert(key.clone(), row.into());
        }
        let verdict = sure(tpce.audit(&mut map).await);
        assert!(verdict.as_ref().is_err_and(|it| it.contains(finding)), "{table:?}: {verdict:?}");
        map.rows.insert(key, sound);
    }
}

#[tokio::test]
async fn the_audit_notices_a_lost_commit_of_each_kind() {
    let ((tpce, mut map), mut random) = (after(0, 10).await, SmallRng::seed_from_u64(2));
    for kind in ["trade-order", "trade-result", "market-feed", "trade-update", "asset-eval"] {
        let mut jobs = std::iter::repeat_with(|| tpce.job(&mut random));
        let (job, before) = (jobs.find(|job| job.name() == kind).unwrap(), map.rows.clone());
        // The search has taken trades from the market.
        *tpce.market.lock() = tpce.opening_market();
        sure(tpce.attempt(&job, &mut map).await);
        let verdict = sure(tpce.audit(&mut Map { rows: before, ..Map::default() }).await);
        assert!(verdict.is_err_and(|it| it.contains("were acknowledged")), "{kind}");
        sure(tpce.audit(&mut map).await).unwrap();
    }
}

#[test]
fn more_accounts_than_a_key_can_number_are_refused() {
    assert!(workload(4_000_000).is_err_and(|error| error.to_string().contains("at most")));
}
