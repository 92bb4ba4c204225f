//! TPC-C's transactions (clauses 2.4.2 to 2.8.2), and those that the papers add.
//!
//! Each asks in one round trip for all the keys that it knows so far.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::inputs::{Customer, Job, Kind, Wanted};
use super::schema::{Activity, DISTRICTS, History, Line, Order, Stock, Table};
use super::state::Tpcc;
use crate::bench::connection::{Access, Connection, Fault, Span, decode_number, encode_number};
use crate::bench::workload::contract::Ending;
use crate::bench::workload::rows::{decode_fields, read_numbers, under};

const BONUS: i64 = 500;
/// A deck's four restockings of 20 items then replace a little more than its New Orders take.
const RESTOCKED: i64 = 30;
/// More rows than any of the small look-ups can find.
const ALL: u32 = 100_000;

type Outcome = Result<Ending, Fault>;

async fn commit(txn: &mut dyn Connection) -> Outcome {
    txn.commit().await.map(|()| Ending::Committed)
}

/// Below serializable, a row that another row refers to may not be there yet, or any more.
fn present(value: &Option<Bytes>) -> Result<Option<&Bytes>, Fault> {
    value.as_ref().map(Some).ok_or_else(|| Fault::Conflict("inconsistent-read".into()))
}

impl Tpcc {
    pub(super) async fn run(&self, job: &Job, txn: &mut dyn Connection) -> Outcome {
        let at = [job.warehouse, job.district];
        txn.start(if matches!(job.kind, Kind::OrderStatus { .. } | Kind::StockLevel { .. }) {
            Access::ReadOnly
        } else {
            Access::ReadWrite
        });
        match job.kind {
            Kind::NewOrder { customer, ref lines } => {
                self.new_order(txn, at, customer, lines).await
            }
            Kind::Payment { home, customer, amount } => {
                self.payment(txn, at, home, customer, amount).await
            }
            Kind::OrderStatus { customer } => self.order_status(txn, at, customer).await,
            Kind::Delivery { carrier } => self.delivery(txn, job.warehouse, carrier).await,
            Kind::StockLevel { threshold } => self.stock_level(txn, at, threshold).await,
            Kind::CreditCheck { customer } => self.credit_check(txn, at, customer).await,
            Kind::Reward { first, customers } => self.reward(txn, at, first, customers).await,
            Kind::Restock { ref items } => {
                items.iter().for_each(|item| {
                    txn.add(self.keys.of(Table::StockQuantity, &[job.warehouse, *item]), RESTOCKED)
                });
                commit(txn).await.inspect(|_| {
                    _ = self.acknowledged.stock.fetch_add(RESTOCKED * items.len() as i64, Relaxed)
                })
            }
        }
    }

    async fn new_order(
        &self,
        txn: &mut dyn Connection,
        [w, d]: [u32; 2],
        customer: u32,
        lines: &[Wanted],
    ) -> Outcome {
        let key = |table, parts: &[u32]| self.keys.of(table, parts);
        let stock_key = |line: &Wanted| key(Table::Stock, &[line.supplier, line.item]);
        let mut keys = vec![
            key(Table::NextOrder, &[w, d]),
            key(Table::Warehouse, &[w]),
            key(Table::District, &[w, d]),
            key(Table::Customer, &[w, d, customer]),
            key(Table::CustomerCredit, &[w, d, customer]),
        ];
        let shard = self.inputs.shard_of(w);
        keys.extend(lines.iter().map(|line| self.keys.item(shard, line.item)));
        keys.extend(lines.iter().filter(|_| !self.counts_stock()).map(stock_key));
        let found = txn.read(&keys).await?;
        let (items, stocks) = found[5..].split_at(lines.len());
        if items.contains(&None) {
            return Ok(Ending::RolledBack);
        }

        let order = decode_number(found[0].as_ref())? as u32;
        let all_local = lines.iter().all(|line| line.supplier == w).into();
        txn.put(key(Table::NextOrder, &[w, d]), encode_number(i64::from(order) + 1));
        txn.put(
            key(Table::Order, &[w, d, order]),
            Order { customer: customer.into(), lines: lines.len() as i64, carrier: 0, all_local }
                .encode(),
        );
        txn.put(key(Table::OrderByCustomer, &[w, d, customer, order]), Bytes::new());
        txn.put(key(Table::NewOrder, &[w, d, order]), Bytes::new());
        for (number, line @ &Wanted { supplier, item, quantity }) in lines.iter().enumerate() {
            match stocks.get(number) {
                Some(stock) => txn.put(
                    stock_key(line),
                    take(Stock::decode(stock.as_ref())?, quantity, supplier != w).encode(),
                ),
                None => txn.add(key(Table::StockQuantity, &[supplier, item]), -quantity),
            }
            let [price] = decode_fields(items[number].as_ref())?;
            let row = Line {
                item: item.into(),
                supplier: supplier.into(),
                quantity,
                amount: quantity * price,
                delivered: 0,
            };
            txn.put(key(Table::OrderLine, &[w, d, order, number as u32]), row.encode());
        }
        txn.commit().await?;
        self.acknowledged.orders.fetch_add(1, Relaxed);
        self.acknowledged.stock.fetch_sub(lines.iter().map(|line| line.quantity).sum(), Relaxed);
        Ok(Ending::Committed)
    }

    /// Of the customers with a last name, the one in the middle is meant.
    async fn find(
        &self,
        txn: &mut dyn Connection,
        [w, d]: [u32; 2],
        customer: Customer,
    ) -> Result<u32, Fault> {
        match customer {
            Customer::ById(id) => Ok(id),
            Customer::ByName(name) => {
                let named = txn
                    .scan(under(self.keys.of(Table::CustomerByName, &[w, d, name]), ALL))
                    .await?;
                let middle = named
                    .get(named.len().saturating_sub(1) / 2)
                    .map(|(key, _)| self.keys.part(key, 3));
                middle.ok_or_else(|| {
                    Fault::Fatal(anyhow::anyhow!("no customer has the last name {name}"))
                })
            }
        }
    }

    fn add_to_totals(&self, txn: &mut dyn Connection, [w, d]: [u32; 2], amount: i64) {
        txn.add(self.keys.of(Table::WarehouseYtd, &[w]), amount);
        txn.add(self.keys.of(Table::DistrictYtd, &[w, d]), amount);
    }

    /// Books `amount` to a customer, and commits.
    async fn book(
        &self,
        txn: &mut dyn Connection,
        [w, d]: [u32; 2],
        customer: [u32; 3],
        amount: i64,
    ) -> Outcome {
        let [warehouse, district, id] = customer.map(i64::from);
        let serial = self.last_history.fetch_add(1, Relaxed);
        txn.add(self.keys.of(Table::CustomerBalance, &customer), -amount);
        let key = self.keys.of(Table::History, &[w, d, serial >> 16, serial & 0xffff]);
        txn.put(key, History { warehouse, district, customer: id, amount }.encode());
        commit(txn).await.inspect(|_| _ = self.acknowledged.paid.fetch_add(amount, Relaxed))
    }

    async fn payment(
        &self,
        txn: &mut dyn Connection,
        at: [u32; 2],
        home: [u32; 2],
        customer: Customer,
        amount: i64,
    ) -> Outcome {
        self.add_to_totals(txn, at, amount);
        let customer = [home[0], home[1], self.find(txn, home, customer).await?];
        let [activity, details, credit] =
            [Table::CustomerActivity, Table::Customer, Table::CustomerCredit]
                .map(|table| self.keys.of(table, &customer));
        let keys = [
            activity.clone(),
            details,
            credit,
            self.keys.of(Table::Warehouse, &at[..1]),
            self.keys.of(Table::District, &at),
        ];
        let old = Activity::decode(txn.read(&keys).await?[0].as_ref())?;
        txn.put(
            activity,
            Activity { ytd_payment: old.ytd_payment + amount, payments: old.payments + 1, ..old }
                .encode(),
        );
        self.book(txn, at, customer, amount).await
    }

    async fn order_status(
        &self,
        txn: &mut dyn Connection,
        [w, d]: [u32; 2],
        customer: Customer,
    ) -> Outcome {
        let customer = [w, d, self.find(txn, [w, d], customer).await?];
        let latest = txn
            .scan(Span {
                reverse: true,
                ..under(self.keys.of(Table::OrderByCustomer, &customer), 1)
            })
            .await?;
        if let Some(order) = latest.first().map(|(key, _)| [w, d, self.keys.part(key, 3)]) {
            txn.read(&[
                self.keys.of(Table::Customer, &customer),
                self.keys.of(Table::CustomerBalance, &customer),
                self.keys.of(Table::Order, &order),
            ])
            .await?;
            txn.scan(under(self.keys.of(Table::OrderLine, &order), ALL)).await?;
        }
        commit(txn).await
    }

    fn line_keys(&self, [w, d, order]: [u32; 3], lines: i64) -> impl Iterator<Item = Bytes> {
        (0..lines as u32).map(move |line| self.keys.of(Table::OrderLine, &[w, d, order, line]))
    }

    async fn read_orders(
        &self,
        txn: &mut dyn Connection,
        ids: &[[u32; 3]],
    ) -> Result<Vec<Order>, Fault> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let rows =
            txn.read(&Vec::from_iter(ids.iter().map(|id| self.keys.of(Table::Order, id)))).await?;
        rows.iter().map(|row| Order::decode(present(row)?)).collect()
    }

    async fn delivery(&self, txn: &mut dyn Connection, w: u32, carrier: i64) -> Outcome {
        let mut ids = Vec::new();
        for d in 0..DISTRICTS {
            let oldest = txn.scan(under(self.keys.of(Table::NewOrder, &[w, d]), 1)).await?;
            ids.extend(oldest.first().map(|(key, _)| [w, d, self.keys.part(key, 2)]));
        }
        let orders = self.read_orders(txn, &ids).await?;
        let buyer = |id: &[u32; 3], order: &Order| [w, id[1], order.customer as u32];
        let keys = ids.iter().zip(&orders).flat_map(|(id, order)| {
            self.line_keys(*id, order.lines)
                .chain([self.keys.of(Table::CustomerActivity, &buyer(id, order))])
        });
        let keys = Vec::from_iter(keys);
        let values = if keys.is_empty() { Vec::new() } else { txn.read(&keys).await? };
        let mut found = keys.into_iter().zip(values);
        for (id, order) in ids.iter().zip(&orders) {
            txn.delete(self.keys.of(Table::NewOrder, id));
            txn.put(self.keys.of(Table::Order, id), Order { carrier, ..*order }.encode());
            let mut total = 0;
            for (key, value) in found.by_ref().take(order.lines as usize) {
                let line = Line::decode(present(&value)?)?;
                total += line.amount;
                txn.put(key, Line { delivered: 1, ..line }.encode());
            }
            if let Some((key, value)) = found.next() {
                let old = Activity::decode(value.as_ref())?;
                txn.put(key, Activity { deliveries: old.deliveries + 1, ..old }.encode());
            }
            txn.add(self.keys.of(Table::CustomerBalance, &buyer(id, order)), total);
        }
        commit(txn)
            .await
            .inspect(|_| _ = self.acknowledged.deliveries.fetch_add(ids.len() as i64, Relaxed))
    }

    async fn stock_level(
        &self,
        txn: &mut dyn Connection,
        [w, d]: [u32; 2],
        threshold: i64,
    ) -> Outcome {
        let next = read_numbers(txn, [self.keys.of(Table::NextOrder, &[w, d])]).await?[0] as u32;
        let [start, end] = [next.saturating_sub(20), next]
            .map(|order| self.keys.of(Table::OrderLine, &[w, d, order]));
        let lines = txn.scan(Span { start, end, limit: ALL, reverse: false }).await?;
        let items =
            lines.iter().map(|(_, line)| Line::decode(Some(line)).map(|line| line.item as u32));
        let table = if self.counts_stock() { Table::StockQuantity } else { Table::Stock };
        let keys = Vec::from_iter(
            items
                .collect::<Result<BTreeSet<_>, _>>()?
                .into_iter()
                .map(|item| self.keys.of(table, &[w, item])),
        );
        let quantity = |row: &Option<Bytes>| {
            if self.counts_stock() {
                decode_number(row.as_ref())
            } else {
                Stock::decode(row.as_ref()).map(|stock| stock.quantity)
            }
        };
        let low = txn.read(&keys).await?.iter().try_fold(0, |low, row| {
            quantity(row).map(|quantity| low + u32::from(quantity < threshold))
        })?;
        std::hint::black_box(low);
        commit(txn).await
    }

    /// Rates the customer's credit by the balance and the orders not yet delivered.
    async fn credit_check(
        &self,
        txn: &mut dyn Connection,
        [w, d]: [u32; 2],
        customer: u32,
    ) -> Outcome {
        let customer = [w, d, customer];
        let placed = txn.scan(under(self.keys.of(Table::OrderByCustomer, &customer), ALL)).await?;
        let ids = Vec::from_iter(placed.iter().map(|(key, _)| [w, d, self.keys.part(key, 3)]));
        let orders = self.read_orders(txn, &ids).await?;
        let lines = ids
            .iter()
            .zip(orders)
            .filter(|(_, order)| order.carrier == 0)
            .flat_map(|(id, order)| self.line_keys(*id, order.lines));
        let own =
            [Table::Customer, Table::CustomerBalance].map(|table| self.keys.of(table, &customer));
        let found = txn.read(&Vec::from_iter(own.into_iter().chain(lines))).await?;
        let ([_, limit], mut owed) =
            (decode_fields(found[0].as_ref())?, decode_number(found[1].as_ref())?);
        for line in &found[2..] {
            owed += Line::decode(present(line)?)?.amount;
        }
        txn.put(
            self.keys.of(Table::CustomerCredit, &customer),
            encode_number((owed > limit).into()),
        );
        commit(txn).await
    }

    /// Pays a bonus to the top shopper in a range of customers. It is booked as a negative payment,
    /// with a history row, so that the consistency conditions still apply.
    async fn reward(
        &self,
        txn: &mut dyn Connection,
        [w, d]: [u32; 2],
        first: u32,
        customers: u32,
    ) -> Outcome {
        let start = self.keys.of(Table::CustomerActivity, &[w, d, first]);
        let rows = txn
            .scan(Span {
                start,
                ..under(self.keys.of(Table::CustomerActivity, &[w, d]), customers)
            })
            .await?;
        let spent = rows.iter().map(|(key, row)| {
            Activity::decode(Some(row))
                .map(|activity| (activity.ytd_payment, self.keys.part(key, 2)))
        });
        let (_, top) =
            spent.collect::<Result<Vec<_>, _>>()?.into_iter().max().unwrap_or((0, first));
        self.add_to_totals(txn, [w, d], -BONUS);
        self.book(txn, [w, d], [w, d, top], -BONUS).await
    }
}

/// A stock that would fall below 10 is refilled by 91.
fn take(stock: Stock, quantity: i64, is_remote: bool) -> Stock {
    let left = stock.quantity - quantity;
    Stock {
        quantity: if left >= 10 { left } else { left + 91 },
        ytd: stock.ytd + quantity,
        orders: stock.orders + 1,
        remote_orders: stock.remote_orders + i64::from(is_remote),
    }
}
