//! TPC-C's initial population (clause 4.3.3).

use bytes::Bytes;
use rand::prelude::*;

use super::schema::{
    Activity, DISTRICTS, History, Line, OPENING_PAYMENT, OPENING_STOCK, Order, Stock, Table,
};
use super::state::Tpcc;
use crate::bench::connection::{Row, encode_number};
use crate::bench::workload::rows::encode_fields;
use crate::bench::workload::skew::part_random;

impl Tpcc {
    /// The orders of a district that have been delivered before the run: the first 70%.
    pub(super) fn opening_deliveries(&self) -> u32 {
        self.inputs.customers * 7 / 10
    }

    pub(super) fn initial_rows(&self) -> impl Iterator<Item = Row> {
        let items = (0..self.inputs.spread.count()).flat_map(move |shard| {
            let mut random = part_random(self.seed, 0);
            (0..self.inputs.items).map(move |item| {
                (
                    self.keys.item(shard, item),
                    encode_fields([random.random_range(100..=10_000)], 82),
                )
            })
        });
        items
            .chain((0..self.inputs.warehouses).flat_map(|warehouse| self.warehouse_rows(warehouse)))
    }

    fn warehouse_rows(&self, warehouse: u32) -> impl Iterator<Item = Row> {
        let mut random = part_random(self.seed, u64::from(warehouse + 1) << 8);
        let ytd = i64::from(DISTRICTS * self.inputs.customers) * OPENING_PAYMENT;
        let own = [
            (
                self.keys.of(Table::Warehouse, &[warehouse]),
                encode_fields([random.random_range(0..=2000)], 89),
            ),
            (self.keys.of(Table::WarehouseYtd, &[warehouse]), encode_number(ytd)),
        ];
        let stock = (0..self.inputs.items).map(move |item| match self.counts_stock() {
            true => (
                self.keys.of(Table::StockQuantity, &[warehouse, item]),
                encode_number(OPENING_STOCK),
            ),
            false => (
                self.keys.of(Table::Stock, &[warehouse, item]),
                Stock { quantity: random.random_range(10..=100), ..Stock::default() }.encode(),
            ),
        });
        own.into_iter()
            .chain(stock)
            .chain((0..DISTRICTS).flat_map(move |district| self.district_rows(warehouse, district)))
    }

    fn district_rows(&self, warehouse: u32, district: u32) -> Vec<Row> {
        let random =
            &mut part_random(self.seed, u64::from(warehouse + 1) << 8 | u64::from(district + 1));
        let (customers, mut rows) = (self.inputs.customers, Vec::new());
        let mut insert = |table, parts: &[u32], value| {
            rows.push((self.keys.of(table, &[&[warehouse, district], parts].concat()), value))
        };
        insert(Table::District, &[], encode_fields([random.random_range(0..=2000)], 95));
        insert(Table::DistrictYtd, &[], encode_number(i64::from(customers) * OPENING_PAYMENT));
        insert(Table::NextOrder, &[], encode_number(customers.into()));
        for customer in 0..customers {
            let history = History {
                warehouse: warehouse.into(),
                district: district.into(),
                customer: customer.into(),
                amount: OPENING_PAYMENT,
            };
            insert(
                Table::Customer,
                &[customer],
                encode_fields([random.random_range(0..=5000), 5_000_000], 190),
            );
            insert(
                Table::CustomerCredit,
                &[customer],
                encode_number(random.random_bool(0.1).into()),
            );
            insert(Table::CustomerBalance, &[customer], encode_number(-OPENING_PAYMENT));
            insert(
                Table::CustomerActivity,
                &[customer],
                Activity { ytd_payment: OPENING_PAYMENT, payments: 1, deliveries: 0 }.encode(),
            );
            insert(
                Table::CustomerByName,
                &[self.inputs.loaded_name(customer, random), customer],
                Bytes::new(),
            );
            insert(Table::History, &[customer], history.encode());
        }
        let mut buyers: Vec<u32> = (0..customers).collect();
        buyers.shuffle(random);
        for (order, customer) in (0..).zip(buyers) {
            let (lines, delivered) =
                (random.random_range(5..=15), order < self.opening_deliveries());
            let carrier = if delivered { random.random_range(1..=10) } else { 0 };
            insert(
                Table::Order,
                &[order],
                Order { customer: customer.into(), lines: lines.into(), carrier, all_local: 1 }
                    .encode(),
            );
            insert(Table::OrderByCustomer, &[customer, order], Bytes::new());
            if !delivered {
                insert(Table::NewOrder, &[order], Bytes::new());
            }
            for number in 0..lines {
                let (item, amount) = (
                    random.random_range(0..self.inputs.items).into(),
                    if delivered { 0 } else { random.random_range(1..=999_999) },
                );
                insert(
                    Table::OrderLine,
                    &[order, number],
                    Line {
                        item,
                        supplier: warehouse.into(),
                        quantity: 5,
                        amount,
                        delivered: delivered.into(),
                    }
                    .encode(),
                );
            }
        }
        rows
    }
}
