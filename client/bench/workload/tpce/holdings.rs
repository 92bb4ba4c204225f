//! What a trade does to an account, both before the run and in it.
//!
//! An account holds a security in lots, which are all long or all short. A trade closes lots of the
//! opposite sign, and opens a new one with what is left: selling 400 from lots of 100 and 200
//! closes both and opens one of -100.

use super::schema::{Keys, Status, Table, Trade, TradeId, broker_of};
use crate::bench::connection::Row;

/// A row of the table of holdings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Lot {
    /// The number of the trade that opened it.
    pub opened_by: u32,
    pub quantity: i64,
    pub price: i64,
}

/// The effect of a trade on the lots.
#[derive(Default)]
pub(super) struct Fill {
    /// Each lot that it changes, with the quantity that the lot had before.
    pub changed: Vec<(Lot, i64)>,
    /// The profit on what it closes.
    pub gain: i64,
}

impl Fill {
    /// `lots` has the oldest first.
    pub(super) fn new(number: u32, trade: &Trade, mut lots: Vec<Lot>) -> Self {
        if trade.is_lifo {
            lots.reverse();
        }
        let (mut fill, mut left) = (Self::default(), trade.shares());
        for lot in lots {
            if lot.quantity.signum() * left.signum() < 0 {
                let closed = left.signum() * left.abs().min(lot.quantity.abs());
                fill.gain += closed * (lot.price - trade.price);
                fill.changed.push((Lot { quantity: lot.quantity + closed, ..lot }, lot.quantity));
                left -= closed;
            }
        }
        if left != 0 {
            fill.changed.push((Lot { opened_by: number, quantity: left, price: trade.price }, 0));
        }
        fill
    }
}

/// The rows that a trade gains when it is ordered, other than its own.
pub(super) fn order_rows(keys: &Keys, id: TradeId, trade: &Trade) -> Vec<Row> {
    let (TradeId { account, number }, Trade { security, kind, quantity, price, .. }) = (id, *trade);
    let mut rows = vec![
        keys.row(Table::TradeBySecurity, &[security, number, account], &[]),
        keys.row(Table::TradeHistory, &[account, number, kind.first_status() as u32], &[]),
    ];
    if trade.status == Status::Pending {
        let broker = broker_of(account);
        let parts = [broker, security, account, number];
        rows.push(keys.row(Table::TradeRequest, &parts[1..], &[kind as i64, price, broker.into()]));
        rows.push(keys.row(Table::RequestByBroker, &parts, &[quantity, price]));
    }
    rows
}

/// The rows that a trade gains when it is completed, and its own.
pub(super) fn result_rows(keys: &Keys, id: TradeId, trade: &Trade, fill: &Fill) -> Vec<Row> {
    let TradeId { account, number } = id;
    let mut rows = vec![
        keys.row(Table::Trade, &id.parts(), &trade.fields()),
        keys.row(Table::TradeHistory, &[account, number, Status::Completed as u32], &[]),
        keys.row(Table::Settlement, &id.parts(), &[trade.settlement(), 0]),
    ];
    if trade.is_cash {
        rows.push(keys.row(Table::CashTransaction, &id.parts(), &[trade.settlement(), 0]));
    }
    for &(Lot { opened_by, quantity, .. }, before) in &fill.changed {
        let parts = [account, number, opened_by];
        rows.push(keys.row(Table::HoldingHistory, &parts, &[before, quantity]));
        rows.push(keys.row(Table::HistoryByHolding, &[account, opened_by, number], &[]));
    }
    rows
}

/// `rate` ten-thousandths of an amount.
pub(super) fn portion(amount: i64, rate: i64) -> i64 {
    amount * rate / 10_000
}
