//! TPC-EH's tables as keys and rows. Ids count from 0, money is in cents, and rates are in
//! ten-thousandths.

use bytes::Bytes;

use crate::bench::connection::{Fault, Row, malformed};
use crate::bench::workload::rows::decode_fields;
use crate::common::keyspace::{Cut, Keyspace};

pub(super) const ACCOUNTS_PER_CUSTOMER: u32 = 5;
pub(super) const CUSTOMERS_PER_BROKER: u32 = 100;
pub(super) const SECURITIES_PER_ACCOUNT: u32 = 10;
/// The trades that each account has completed before the run.
pub(super) const OLD_TRADES: u32 = 20;
pub(super) const OPENING_BALANCE: i64 = 1_000_000_000;
pub(super) const DAYS: u32 = 30;
pub(super) const EXCHANGES: u32 = 4;
pub(super) const INDUSTRIES: u32 = 102;
pub(super) const SECTORS: u32 = 12;
pub(super) const TAX_RATES: u32 = 10;
pub(super) const TIERS: u32 = 3;
pub(super) const ZIP_CODES: u32 = 100;

/// Each with the parts of its key and the fields of its row. "Trade" is the number of a trade in
/// its account, and "edits" counts the Trade-Updates of a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Table {
    /// customer: tier
    Customer = b'A' as isize,
    /// tax id: customer
    CustomerByTaxId,
    /// customer, tax rate: nothing
    CustomerTaxRate,
    /// customer: list
    WatchList,
    /// list, security: nothing
    WatchItem,
    /// account: broker, customer, 1 if taxable, balance
    Account,
    /// account, person: nothing
    AccountPermission,
    /// the first account, a serial number in two parts: accounts, assets
    AssetHistory,
    /// account, security, the trade that opened it: quantity, price
    Holding,
    /// account, trade, holding: quantity before, quantity after
    HoldingHistory,
    /// account, holding, trade: nothing
    HistoryByHolding,
    /// account, security: quantity
    HoldingSummary,
    /// account, trade: [`Trade`]
    Trade,
    /// account, trade, status: nothing
    TradeHistory,
    /// account, trade: amount, edits
    Settlement,
    /// account, trade: amount, edits
    CashTransaction,
    /// broker: trades, commission
    Broker,
    /// broker, security, account, trade: quantity, bid
    RequestByBroker,
    /// security, account, trade: type, bid, broker
    TradeRequest,
    /// security, trade, account: nothing
    TradeBySecurity,
    /// security: company, exchange
    Security,
    /// security: price, volume
    LastTrade,
    /// security, day: closing price
    DailyMarket,
    /// company: address, industry
    Company,
    /// name: company
    CompanyByName,
    /// company, issue: security
    SecurityByCompany,
    /// company, competitor: industry
    Competitor = b'a' as isize,
    /// company, quarter: nothing
    Financial,
    /// company, item: nothing
    NewsXref,
    /// item: nothing
    NewsItem,
    /// address: postal code. The companies have the first, and the exchanges the rest.
    Address,
    /// postal code: nothing
    ZipCode,
    /// exchange: address
    Exchange,
    /// industry: sector
    Industry,
    /// industry, company: nothing
    CompanyByIndustry,
    /// sector: nothing
    Sector,
    /// tier, type: charge
    Charge,
    /// tier, type, exchange, quantity: rate
    CommissionRate,
    /// tax rate: rate
    TaxRate,
    /// status: nothing
    StatusType,
    /// type: nothing
    TradeType,
}

impl Table {
    /// Roughly that of its rows in TPC-E. An index has only its fields.
    fn row_bytes(self) -> usize {
        use Table::*;
        match self {
            NewsItem => 1000,
            Customer | Company => 280,
            Security | Exchange | Financial | Trade => 140,
            Account | AccountPermission | Address | Broker | CashTransaction | ZipCode => 80,
            DailyMarket | Holding | Industry | LastTrade | Settlement | TaxRate => 48,
            Sector | StatusType | TradeHistory | TradeType => 16,
            _ => 0,
        }
    }
}

/// The sizes of the tables that grow with the customers.
#[derive(Clone, Copy)]
pub(super) struct Scale {
    pub customers: u32,
    pub accounts: u32,
    pub brokers: u32,
    pub companies: u32,
    pub securities: u32,
}

impl Scale {
    pub(super) fn new(customers: u32) -> Self {
        Self {
            customers,
            accounts: customers * ACCOUNTS_PER_CUSTOMER,
            brokers: customers.div_ceil(CUSTOMERS_PER_BROKER),
            companies: customers.div_ceil(2),
            securities: (customers * 685).div_ceil(1000),
        }
    }
}

/// A fifth of the customers are in the lowest tier, and a fifth in the highest.
pub(super) fn tier(customer: u32) -> u32 {
    [0, 1, 1, 1, 2][customer as usize % 5]
}

pub(super) fn broker_of(account: u32) -> u32 {
    account / ACCOUNTS_PER_CUSTOMER / CUSTOMERS_PER_BROKER
}

pub(super) struct Keys(pub Keyspace);

impl Keys {
    /// A key, or with fewer parts a prefix.
    pub(super) fn of(&self, table: Table, parts: &[u32]) -> Bytes {
        self.0.key(table as u8, parts)
    }

    pub(super) fn row(&self, table: Table, parts: &[u32], fields: &[i64]) -> Row {
        let mut value = Vec::with_capacity(table.row_bytes().max(8 * fields.len()));
        fields.iter().for_each(|field| value.extend_from_slice(&field.to_le_bytes()));
        value.resize(table.row_bytes().max(value.len()), b'x');
        (self.of(table, parts), value.into())
    }

    pub(super) fn part(&self, key: &[u8], index: usize) -> u32 {
        self.0.part(key, index)
    }

    pub(super) fn cuts(&self, scale: Scale) -> Vec<Cut> {
        use Table::*;
        let by_account = [
            Account,
            AccountPermission,
            AssetHistory,
            Holding,
            HoldingHistory,
            HistoryByHolding,
            HoldingSummary,
            Trade,
            TradeHistory,
            Settlement,
            CashTransaction,
        ];
        let by_customer = [Customer, CustomerByTaxId, CustomerTaxRate, WatchList, WatchItem];
        let by_company = [Company, CompanyByName, SecurityByCompany, Competitor, Financial];
        // The tables, their number of entities, and how many ids in a row belong to one entity.
        let groups: [(&[Table], u32, u32); 9] = [
            (&by_customer, scale.customers, 1),
            (&by_account, scale.customers, ACCOUNTS_PER_CUSTOMER),
            (&[Broker, RequestByBroker], scale.brokers, 1),
            (&[TradeRequest, TradeBySecurity], scale.securities, 1),
            (&[Security, LastTrade, DailyMarket], scale.securities, 1),
            (&by_company, scale.companies, 1),
            (&[NewsXref, Address], scale.companies, 1),
            (&[NewsItem], scale.companies, 2),
            // The small tables that follow this one go with it, to the first shard.
            (&[ZipCode], 1, 1),
        ];
        let mut cuts = Vec::new();
        for (tables, entities, ids) in groups {
            for shard in 0..self.0.spread.count() {
                let Some(first) = self.0.spread.block(shard, entities).next() else { continue };
                for table in tables {
                    cuts.push(Cut { start: self.of(*table, &[first * ids]), shard });
                }
            }
        }
        cuts
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TradeId {
    pub account: u32,
    pub number: u32,
}

impl TradeId {
    pub(super) fn parts(self) -> [u32; 2] {
        [self.account, self.number]
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    Pending,
    Submitted,
    Completed,
}

impl Status {
    pub(super) const ALL: [Self; 3] = [Self::Pending, Self::Submitted, Self::Completed];
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TradeType {
    MarketBuy,
    MarketSell,
    LimitBuy,
    LimitSell,
    StopLoss,
}

impl TradeType {
    pub(super) const ALL: [Self; 5] =
        [Self::MarketBuy, Self::MarketSell, Self::LimitBuy, Self::LimitSell, Self::StopLoss];

    pub(super) fn decode(field: i64) -> Result<Self, Fault> {
        Self::ALL.get(field as usize).copied().ok_or_else(malformed)
    }

    pub(super) fn first_status(self) -> Status {
        match self {
            Self::MarketBuy | Self::MarketSell => Status::Submitted,
            Self::LimitBuy | Self::LimitSell | Self::StopLoss => Status::Pending,
        }
    }

    pub(super) fn buys(self) -> bool {
        matches!(self, Self::MarketBuy | Self::LimitBuy)
    }

    /// Whether a pending trade goes to the market at this price.
    pub(super) fn is_triggered(self, bid: i64, price: i64) -> bool {
        if self == Self::LimitSell { price >= bid } else { price <= bid }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Trade {
    pub security: u32,
    pub kind: TradeType,
    pub status: Status,
    pub quantity: i64,
    /// The bid, until the trade is completed.
    pub price: i64,
    /// False for a purchase on margin.
    pub is_cash: bool,
    /// Whether it closes the newest holdings first.
    pub is_lifo: bool,
    pub charge: i64,
    pub commission: i64,
    pub tax: i64,
    pub edits: i64,
}

impl Trade {
    pub(super) fn fields(&self) -> [i64; 11] {
        [
            self.security.into(),
            self.kind as i64,
            self.status as i64,
            self.quantity,
            self.price,
            self.is_cash.into(),
            self.is_lifo.into(),
            self.charge,
            self.commission,
            self.tax,
            self.edits,
        ]
    }

    pub(super) fn decode(row: &Bytes) -> Result<Self, Fault> {
        let [security, kind, status, quantity, price, cash, lifo, charge, commission, tax, edits] =
            fields(row)?;
        Ok(Self {
            security: security as u32,
            kind: TradeType::decode(kind)?,
            status: *Status::ALL.get(status as usize).ok_or_else(malformed)?,
            quantity,
            price,
            is_cash: cash != 0,
            is_lifo: lifo != 0,
            charge,
            commission,
            tax,
            edits,
        })
    }

    /// What it adds to the account's holdings.
    pub(super) fn shares(&self) -> i64 {
        if self.kind.buys() { self.quantity } else { -self.quantity }
    }

    /// What the customer gets for it, which is below zero for a purchase.
    pub(super) fn settlement(&self) -> i64 {
        -self.shares() * self.price - self.charge - self.commission - self.tax
    }
}

/// The first fields of a row.
pub(super) fn fields<const N: usize>(row: &Bytes) -> Result<[i64; N], Fault> {
    decode_fields(Some(row))
}

/// A field that refers to another row.
pub(super) fn reference(row: &Bytes, index: usize) -> Result<u32, Fault> {
    let field = row.as_chunks().0.get(index).ok_or_else(malformed)?;
    Ok(i64::from_le_bytes(*field) as u32)
}
