//! TPC-C's twelve consistency conditions (clause 3.3.2), and the totals of the acknowledged commits.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::Ordering::Relaxed;

use super::schema::{
    Activity, DISTRICTS, History, Line, OPENING_PAYMENT, OPENING_STOCK, Order, Stock, Table,
};
use super::state::Tpcc;
use crate::bench::connection::{Connection, Fault, Row, decode_number};
use crate::bench::workload::findings::{Audit, Findings};
use crate::bench::workload::rows::scan_all;

/// What the history and the delivered orders say of one customer.
#[derive(Clone, Copy, Default)]
struct Books {
    paid: i64,
    rewarded: i64,
    delivered: i64,
}

struct Auditor<'a> {
    tpcc: &'a Tpcc,
    txn: &'a mut dyn Connection,
    findings: Findings,
    books: HashMap<[u32; 3], Books>,
    /// The orders placed and delivered during the run.
    orders: i64,
    deliveries: i64,
}

impl Tpcc {
    pub(super) async fn check_consistency(&self, txn: &mut dyn Connection) -> Result<Audit, Fault> {
        let mut auditor = Auditor {
            tpcc: self,
            txn,
            findings: Findings::default(),
            books: HashMap::new(),
            orders: 0,
            deliveries: 0,
        };
        let (warehouses, mut paid, mut stock) = (self.inputs.warehouses, 0, 0);
        for warehouse in 0..warehouses {
            paid += auditor.warehouse(warehouse).await?;
            stock += auditor.stock_change(warehouse).await?;
        }
        for warehouse in 0..warehouses {
            for district in 0..DISTRICTS {
                auditor.customers([warehouse, district]).await?;
            }
        }
        paid -=
            i64::from(warehouses * DISTRICTS) * i64::from(self.inputs.customers) * OPENING_PAYMENT;
        let known = &self.acknowledged;
        for (what, found, expected) in [
            ("new orders", auditor.orders, &known.orders),
            ("deliveries", auditor.deliveries, &known.deliveries),
            ("cents paid", paid, &known.paid),
            ("change of stock", stock, &known.stock),
        ] {
            let expected = expected.load(Relaxed);
            auditor.findings.check(found == expected, || {
                format!("the data shows {found} {what}, and {expected} were acknowledged")
            });
        }
        Ok(auditor.findings.verdict(
            "the twelve consistency conditions hold, and the totals match the acknowledged commits"
                .into(),
        ))
    }
}

impl Auditor<'_> {
    async fn rows(&mut self, table: Table, parts: &[u32]) -> Result<Vec<Row>, Fault> {
        scan_all(self.txn, self.tpcc.keys.of(table, parts)).await
    }

    async fn number(&mut self, table: Table, parts: &[u32]) -> Result<i64, Fault> {
        decode_number(self.txn.read_alone(self.tpcc.keys.of(table, parts)).await?.as_ref())
    }

    fn condition(&mut self, number: u32, at: &[u32], holds: bool) {
        self.findings.check(holds, || format!("consistency condition {number} fails at {at:?}"));
    }

    /// Returns the warehouse's takings.
    async fn warehouse(&mut self, w: u32) -> Result<i64, Fault> {
        let (mut districts, mut history) = (0, 0);
        for at in (0..DISTRICTS).map(|d| [w, d]) {
            let (ytd, booked) =
                (self.number(Table::DistrictYtd, &at).await?, self.history(at).await?);
            self.condition(9, &at, ytd == booked);
            (districts, history) = (districts + ytd, history + booked);
            self.orders(at).await?;
        }
        let ytd = self.number(Table::WarehouseYtd, &[w]).await?;
        self.condition(1, &[w], ytd == districts);
        self.condition(8, &[w], ytd == history);
        Ok(ytd)
    }

    async fn history(&mut self, at: [u32; 2]) -> Result<i64, Fault> {
        let mut total = 0;
        for (_, row) in self.rows(Table::History, &at).await? {
            let History { warehouse, district, customer, amount } = History::decode(Some(&row))?;
            let books =
                self.books.entry([warehouse, district, customer].map(|id| id as u32)).or_default();
            *(if amount > 0 { &mut books.paid } else { &mut books.rewarded }) += amount.abs();
            total += amount;
        }
        Ok(total)
    }

    async fn orders(&mut self, at @ [w, d]: [u32; 2]) -> Result<(), Fault> {
        let (tpcc, next) = (self.tpcc, self.number(Table::NextOrder, &at).await?);
        let id = |(key, _): &Row| tpcc.keys.part(key, 2);
        let undelivered: BTreeSet<u32> =
            self.rows(Table::NewOrder, &at).await?.iter().map(id).collect();
        let (orders, lines) =
            (self.rows(Table::Order, &at).await?, self.rows(Table::OrderLine, &at).await?);
        let is_last = |order: u32| i64::from(order) == next - 1;
        self.condition(
            2,
            &at,
            orders.last().map(id).is_some_and(is_last)
                && undelivered.last().copied().is_none_or(is_last),
        );
        let span =
            undelivered.first().zip(undelivered.last()).map_or(0, |(first, last)| last - first + 1);
        self.condition(3, &at, span as usize == undelivered.len());

        let lines_of: HashMap<u32, &[Row]> =
            lines.chunk_by(|a, b| id(a) == id(b)).map(|lines| (id(&lines[0]), lines)).collect();
        let mut ordered_lines = 0;
        for row in &orders {
            let (order, own) =
                (Order::decode(Some(&row.1))?, lines_of.get(&id(row)).copied().unwrap_or_default());
            let at = [w, d, id(row)];
            self.condition(5, &at, (order.carrier == 0) == undelivered.contains(&id(row)));
            self.condition(6, &at, order.lines == own.len() as i64);
            ordered_lines += order.lines;
            for (_, line) in own {
                let line = Line::decode(Some(line))?;
                self.condition(7, &at, (line.delivered == 0) == (order.carrier == 0));
                self.books.entry([w, d, order.customer as u32]).or_default().delivered +=
                    line.amount * line.delivered;
            }
        }
        self.condition(4, &at, ordered_lines == lines.len() as i64);

        // The specification's condition 11 holds before any delivery; the customers count those.
        let activity = self.rows(Table::CustomerActivity, &at).await?;
        let deliveries = activity
            .iter()
            .map(|(_, row)| Activity::decode(Some(row)).map(|row| row.deliveries))
            .sum::<Result<i64, _>>()?;
        self.condition(
            11,
            &at,
            orders.len() as i64 - undelivered.len() as i64
                == i64::from(tpcc.opening_deliveries()) + deliveries,
        );
        self.orders += next - i64::from(tpcc.inputs.customers);
        self.deliveries += deliveries;
        Ok(())
    }

    /// Runs after all history has been read, since a payment may be made at another warehouse.
    async fn customers(&mut self, at @ [w, d]: [u32; 2]) -> Result<(), Fault> {
        let (balances, activity) = (
            self.rows(Table::CustomerBalance, &at).await?,
            self.rows(Table::CustomerActivity, &at).await?,
        );
        for ((key, balance), (_, activity)) in balances.iter().zip(&activity) {
            let customer = [w, d, self.tpcc.keys.part(key, 2)];
            let Books { paid, rewarded, delivered } =
                self.books.get(&customer).copied().unwrap_or_default();
            let balance = decode_number(Some(balance))? - rewarded;
            self.condition(10, &customer, balance == delivered - paid);
            self.condition(
                12,
                &customer,
                balance + Activity::decode(Some(activity))?.ytd_payment == delivered,
            );
        }
        Ok(())
    }

    async fn stock_change(&mut self, w: u32) -> Result<i64, Fault> {
        if !self.tpcc.counts_stock() {
            return self
                .rows(Table::Stock, &[w])
                .await?
                .iter()
                .map(|(_, row)| Stock::decode(Some(row)).map(|stock| -stock.ytd))
                .sum();
        }
        let mut change = 0;
        for (_, row) in self.rows(Table::StockQuantity, &[w]).await? {
            let quantity = decode_number(Some(&row))?;
            self.findings.check(quantity >= 0, || {
                format!("a stock of warehouse {w} has fallen to {quantity}")
            });
            change += quantity - OPENING_STOCK;
        }
        Ok(change)
    }
}
