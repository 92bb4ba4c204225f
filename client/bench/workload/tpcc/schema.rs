//! TPC-C's tables as keys and rows. Ids count from 0, and money is in cents.
//!
//! The columns that transactions change are in tables of their own, as clause 1.4.5 permits, so
//! that reading a tax rate does not conflict with adding to a total. Every target gets this layout.

use bytes::Bytes;

use crate::bench::connection::Fault;
use crate::bench::workload::rows::{decode_fields, encode_fields};
use crate::common::keyspace::{Cut, Keyspace};

pub(super) const DISTRICTS: u32 = 10;
/// What each customer has paid before the run.
pub(super) const OPENING_PAYMENT: i64 = 1000;
/// Each stock counter of the `classes` mix before the run.
pub(super) const OPENING_STOCK: i64 = 1000;

/// Each with the parts of its key and the fields of its row. "Number" is a decimal counter.
#[derive(Clone, Copy)]
pub(super) enum Table {
    /// the shard if there are several, item: price
    Item = b'i' as isize,
    /// warehouse: tax
    Warehouse = b'w' as isize,
    /// warehouse: number
    WarehouseYtd = b'W' as isize,
    /// warehouse, item: [`Stock`]
    Stock = b's' as isize,
    /// warehouse, item: number; in the `classes` mix only
    StockQuantity = b'S' as isize,
    /// warehouse, district: tax
    District = b'd' as isize,
    /// warehouse, district: number
    DistrictYtd = b'D' as isize,
    /// warehouse, district: number
    NextOrder = b'x' as isize,
    /// warehouse, district, customer: discount, credit limit
    Customer = b'c' as isize,
    /// warehouse, district, customer: 1 for bad credit
    CustomerCredit = b'k' as isize,
    /// warehouse, district, customer: number
    CustomerBalance = b'b' as isize,
    /// warehouse, district, customer: [`Activity`]
    CustomerActivity = b'a' as isize,
    /// warehouse, district, last name, customer: nothing
    CustomerByName = b'n' as isize,
    /// warehouse, district, a serial number: [`History`]
    History = b'h' as isize,
    /// warehouse, district, order: [`Order`]
    Order = b'o' as isize,
    /// warehouse, district, customer, order: nothing
    OrderByCustomer = b'O' as isize,
    /// warehouse, district, order: nothing
    NewOrder = b'q' as isize,
    /// warehouse, district, order, line: [`Line`]
    OrderLine = b'l' as isize,
}

pub(super) struct Keys(pub Keyspace);

impl Keys {
    /// A key, or with fewer parts a prefix.
    pub(super) fn of(&self, table: Table, parts: &[u32]) -> Bytes {
        self.0.key(table as u8, parts)
    }

    /// The shard's copy of an item.
    pub(super) fn item(&self, shard: u32, item: u32) -> Bytes {
        self.of(Table::Item, &[shard, item][usize::from(!self.0.spread.is_divided())..])
    }

    pub(super) fn cuts(&self, warehouses: u32) -> Vec<Cut> {
        use Table::*;
        let by_warehouse = [
            Warehouse,
            WarehouseYtd,
            Stock,
            StockQuantity,
            District,
            DistrictYtd,
            NextOrder,
            Customer,
            CustomerCredit,
            CustomerBalance,
            CustomerActivity,
            CustomerByName,
            History,
            Order,
            OrderByCustomer,
            NewOrder,
            OrderLine,
        ];
        let tables = by_warehouse.map(|table| (table, warehouses));
        let tables = tables.into_iter().chain([(Item, self.0.spread.count())]);
        tables.flat_map(|(table, rows)| self.0.cuts(table as u8, &[], rows)).collect()
    }

    pub(super) fn part(&self, key: &[u8], index: usize) -> u32 {
        self.0.part(key, index)
    }
}

/// Declares a row of 64-bit fields, with its size in the specification.
macro_rules! row {
    ($name:ident, $size:literal, $($field:ident),+) => {
        #[derive(Clone, Copy, Default)]
        pub(super) struct $name {
            $(pub $field: i64),+
        }

        impl $name {
            pub(super) fn encode(self) -> Bytes {
                encode_fields([$(self.$field),+], $size)
            }

            pub(super) fn decode(value: Option<&Bytes>) -> Result<Self, Fault> {
                decode_fields(value).map(|[$($field),+]| Self { $($field),+ })
            }
        }
    };
}

row!(Stock, 306, quantity, ytd, orders, remote_orders);
row!(Activity, 450, ytd_payment, payments, deliveries);
row!(History, 46, warehouse, district, customer, amount);
row!(Order, 24, customer, lines, carrier, all_local);
row!(Line, 54, item, supplier, quantity, amount, delivered);
