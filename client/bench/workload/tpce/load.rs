//! The initial population. The old trades go through the same bookkeeping as those of the run.

use std::collections::{BTreeMap, VecDeque};

use rand::prelude::*;

use super::holdings::{Fill, Lot, order_rows, portion, result_rows};
use super::inputs::{QUANTITIES, distinct, price};
use super::schema::{
    ACCOUNTS_PER_CUSTOMER, CUSTOMERS_PER_BROKER, DAYS, EXCHANGES, INDUSTRIES, OLD_TRADES,
    OPENING_BALANCE, SECTORS, Status, TAX_RATES, TIERS, Table, Trade, TradeId, TradeType,
    ZIP_CODES, broker_of, tier,
};
use super::state::{Submitted, Tpce};
use crate::bench::connection::Row;
use crate::bench::workload::skew::part_random;

/// About how many there are in all tables together.
pub(super) const ROWS_PER_CUSTOMER: u64 = 1_140;
const COMPETITORS: u32 = 3;
const QUARTERS: u32 = 20;

/// Makes one part of the data.
struct Loader<'a> {
    tpce: &'a Tpce,
    random: SmallRng,
    rows: Vec<Row>,
}

impl Tpce {
    pub(super) fn initial_rows(&self) -> impl Iterator<Item = Row> {
        let (companies, brokers) = (self.scale.companies, self.scale.brokers);
        (0..=companies + brokers).flat_map(move |part| {
            let random = part_random(self.seed, part.into());
            let mut loader = Loader { tpce: self, random, rows: Vec::new() };
            match part.checked_sub(companies) {
                None => loader.company(part),
                Some(broker) if broker < brokers => loader.broker(broker),
                Some(_) => loader.fixed_tables(),
            }
            loader.rows
        })
    }

    /// The open trades that wait for a Trade-Result when the run starts.
    pub(super) fn opening_market(&self) -> VecDeque<Submitted> {
        (0..self.scale.customers)
            .map(|customer| self.open_trade(customer))
            .filter(|(_, trade)| trade.status == Status::Submitted)
            .map(|(id, trade)| Submitted { id, price: trade.price })
            .collect()
    }

    fn open_trade(&self, customer: u32) -> (TradeId, Trade) {
        let account = customer * ACCOUNTS_PER_CUSTOMER;
        let random = &mut part_random(self.seed, 1 << 32 | u64::from(customer));
        let trade = self.trade(account, random);
        let charge = charge(tier(customer), trade.kind);
        (TradeId { account, number: OLD_TRADES }, Trade { charge, ..trade })
    }
}

fn charge(tier: u32, kind: TradeType) -> i64 {
    i64::from(TIERS - tier) * if kind.first_status() == Status::Pending { 500 } else { 300 }
}

fn commission_rate(tier: u32, quantity: i64) -> i64 {
    50 - 10 * i64::from(tier) - quantity / 100
}

fn tax_rate(id: u32) -> i64 {
    500 + 100 * i64::from(id)
}

/// Those of the customer's country and region.
fn tax_rates_of(customer: u32) -> [u32; 2] {
    [customer % 2, 2 + customer % (TAX_RATES - 2)]
}

impl Loader<'_> {
    fn insert(&mut self, table: Table, parts: &[u32], fields: &[i64]) {
        self.rows.push(self.tpce.keys.row(table, parts, fields));
    }

    fn fixed_tables(&mut self) {
        (0..ZIP_CODES).for_each(|code| self.insert(Table::ZipCode, &[code], &[]));
        (0..SECTORS).for_each(|sector| self.insert(Table::Sector, &[sector], &[]));
        (0..INDUSTRIES)
            .for_each(|id| self.insert(Table::Industry, &[id], &[(id % SECTORS).into()]));
        (0..TAX_RATES).for_each(|id| self.insert(Table::TaxRate, &[id], &[tax_rate(id)]));
        for status in Status::ALL {
            self.insert(Table::StatusType, &[status as u32], &[]);
        }
        for exchange in 0..EXCHANGES {
            let address = self.tpce.scale.companies + exchange;
            self.insert(Table::Exchange, &[exchange], &[address.into()]);
            self.insert(Table::Address, &[address], &[exchange.into()]);
        }
        for kind in TradeType::ALL {
            self.insert(Table::TradeType, &[kind as u32], &[]);
            for tier in 0..TIERS {
                self.insert(Table::Charge, &[tier, kind as u32], &[charge(tier, kind)]);
                for exchange in 0..EXCHANGES {
                    for quantity in QUANTITIES {
                        let parts = [tier, kind as u32, exchange, quantity as u32];
                        let rate = commission_rate(tier, quantity);
                        self.insert(Table::CommissionRate, &parts, &[rate]);
                    }
                }
            }
        }
    }

    /// With its securities.
    fn company(&mut self, company: u32) {
        let (scale, industry) = (self.tpce.scale, company % INDUSTRIES);
        self.insert(Table::Company, &[company], &[company.into(), industry.into()]);
        self.insert(Table::CompanyByName, &[company], &[company.into()]);
        self.insert(Table::CompanyByIndustry, &[industry, company], &[]);
        self.insert(Table::Address, &[company], &[(company % ZIP_CODES).into()]);
        for other in distinct(COMPETITORS, scale.companies - 1, &mut self.random) {
            let rival = other + u32::from(other >= company);
            self.insert(Table::Competitor, &[company, rival], &[(rival % INDUSTRIES).into()]);
        }
        (0..QUARTERS).for_each(|quarter| self.insert(Table::Financial, &[company, quarter], &[]));
        for item in [2 * company, 2 * company + 1] {
            self.insert(Table::NewsXref, &[company, item], &[]);
            self.insert(Table::NewsItem, &[item], &[]);
        }
        for security in (company..scale.securities).step_by(scale.companies as usize) {
            let (issue, exchange) = (security / scale.companies, security % EXCHANGES);
            self.insert(Table::Security, &[security], &[company.into(), exchange.into()]);
            self.insert(Table::SecurityByCompany, &[company, issue], &[security.into()]);
            let mut close = 0;
            for day in 0..DAYS {
                close = price(&mut self.random);
                self.insert(Table::DailyMarket, &[security, day], &[close]);
            }
            self.insert(Table::LastTrade, &[security], &[close, 0]);
        }
    }

    /// With its customers.
    fn broker(&mut self, broker: u32) {
        let first = broker * CUSTOMERS_PER_BROKER;
        let (mut trades, mut commission) = (0, 0);
        for customer in first..self.tpce.scale.customers.min(first + CUSTOMERS_PER_BROKER) {
            self.customer(customer);
            for index in 0..ACCOUNTS_PER_CUSTOMER {
                commission += self.account(customer * ACCOUNTS_PER_CUSTOMER + index);
                trades += i64::from(OLD_TRADES);
            }
        }
        self.insert(Table::Broker, &[broker], &[trades, commission]);
    }

    fn customer(&mut self, customer: u32) {
        self.insert(Table::Customer, &[customer], &[tier(customer).into()]);
        self.insert(Table::CustomerByTaxId, &[customer], &[customer.into()]);
        for rate in tax_rates_of(customer) {
            self.insert(Table::CustomerTaxRate, &[customer, rate], &[]);
        }
        self.insert(Table::WatchList, &[customer], &[customer.into()]);
        let length = self.random.random_range(50..=150);
        for security in distinct(length, self.tpce.scale.securities, &mut self.random) {
            self.insert(Table::WatchItem, &[customer, security], &[]);
        }
        let (id, trade) = self.tpce.open_trade(customer);
        self.insert(Table::Trade, &id.parts(), &trade.fields());
        self.rows.extend(order_rows(&self.tpce.keys, id, &trade));
    }

    /// With its old trades. Returns their commission.
    fn account(&mut self, account: u32) -> i64 {
        let (customer, is_taxable) =
            (account / ACCOUNTS_PER_CUSTOMER, self.random.random_bool(0.8));
        let (mut balance, mut commission) = (OPENING_BALANCE, 0);
        let mut holdings = BTreeMap::<u32, Vec<Lot>>::new();
        for number in 0..OLD_TRADES {
            let mut trade = self.tpce.trade(account, &mut self.random);
            let lots = holdings.entry(trade.security).or_default();
            let fill = Fill::new(number, &trade, lots.clone());
            for &(lot, _) in &fill.changed {
                match lots.iter_mut().find(|old| old.opened_by == lot.opened_by) {
                    Some(old) => *old = lot,
                    None => lots.push(lot),
                }
            }
            lots.retain(|lot| lot.quantity != 0);
            let rate = commission_rate(tier(customer), trade.quantity);
            trade.status = Status::Completed;
            trade.charge = charge(tier(customer), trade.kind);
            trade.commission = portion(trade.quantity * trade.price, rate);
            if is_taxable && fill.gain > 0 {
                trade.tax = portion(fill.gain, tax_rates_of(customer).map(tax_rate).iter().sum());
            }
            self.old_trade(TradeId { account, number }, &trade, &fill);
            balance += if trade.is_cash { trade.settlement() } else { 0 };
            commission += trade.commission;
        }
        for (security, lots) in holdings.into_iter().filter(|(_, lots)| !lots.is_empty()) {
            let mut held = 0;
            for Lot { opened_by, quantity, price } in lots {
                self.insert(Table::Holding, &[account, security, opened_by], &[quantity, price]);
                held += quantity;
            }
            self.insert(Table::HoldingSummary, &[account, security], &[held]);
        }
        let fields = [broker_of(account).into(), customer.into(), is_taxable.into(), balance];
        self.insert(Table::Account, &[account], &fields);
        (0..2).for_each(|person| self.insert(Table::AccountPermission, &[account, person], &[]));
        commission
    }

    fn old_trade(&mut self, id: TradeId, trade: &Trade, fill: &Fill) {
        self.rows.extend(order_rows(&self.tpce.keys, id, trade));
        if trade.kind.first_status() == Status::Pending {
            let parts = [id.account, id.number, Status::Submitted as u32];
            self.insert(Table::TradeHistory, &parts, &[]);
        }
        self.rows.extend(result_rows(&self.tpce.keys, id, trade, fill));
    }
}
