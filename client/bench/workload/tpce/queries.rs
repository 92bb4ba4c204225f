//! The transactions that survey accounts and the market. Only Asset-Eval writes.

use std::ops::Range;

use bytes::Bytes;

use super::inputs::Watched;
use super::schema::{ACCOUNTS_PER_CUSTOMER, Status, Table, Trade, fields, reference};
use super::state::Total;
use super::transaction::{ALL, Transaction, unique};
use crate::bench::connection::Fault;
use crate::common::keyspace::LARGEST_PART;

/// The ids that one field of the rows refers to.
fn references(rows: &[Bytes], field: usize) -> Result<Vec<u32>, Fault> {
    rows.iter().map(|row| reference(row, field)).collect::<Result<_, _>>().map(unique)
}

impl Transaction<'_> {
    pub(super) async fn asset_eval(
        &mut self,
        accounts: Range<u32>,
        serial: u64,
    ) -> Result<(), Fault> {
        let assets = self.assets(accounts.clone()).await?;
        let base = u64::from(LARGEST_PART) + 1;
        let parts = [accounts.start, (serial / base) as u32, (serial % base) as u32];
        self.put(Table::AssetHistory, &parts, &[accounts.len() as i64, assets]);
        self.count(Total::Evaluations, 1);
        Ok(())
    }

    /// The cash of the accounts, and their holdings at the last prices.
    pub(super) async fn assets(&mut self, accounts: Range<u32>) -> Result<i64, Fault> {
        let mut assets = 0;
        for (_, account) in self.range(Table::Account, &[], accounts.clone(), ALL).await? {
            let [_, _, _, balance] = fields(&account)?;
            assets += balance;
        }
        let held = self.range(Table::HoldingSummary, &[], accounts, ALL).await?;
        let securities = unique(held.iter().map(|(key, _)| self.keys.part(key, 1)).collect());
        let prices = self.get_each(Table::LastTrade, &securities).await?;
        for (key, summary) in &held {
            let security = self.keys.part(key, 1);
            let last_trade = &prices[securities.partition_point(|other| *other < security)];
            let ([quantity], [price]) = (fields(summary)?, fields(last_trade)?);
            assets += quantity * price;
        }
        Ok(assets)
    }

    /// The pending requests of some brokers, and the sector of each.
    pub(super) async fn broker_volume(&mut self, brokers: &[u32]) -> Result<(), Fault> {
        self.get_each(Table::Broker, brokers).await?;
        let mut securities = Vec::new();
        for broker in brokers {
            securities.extend(self.ids(Table::RequestByBroker, &[*broker]).await?);
        }
        let securities = self.get_each(Table::Security, &unique(securities)).await?;
        let companies = self.get_each(Table::Company, &references(&securities, 0)?).await?;
        let industries = self.get_each(Table::Industry, &references(&companies, 1)?).await?;
        self.get_each(Table::Sector, &references(&industries, 0)?).await.map(drop)
    }

    /// The assets of a customer, and perhaps the history of one account's last ten trades.
    pub(super) async fn customer_position(
        &mut self,
        mut customer: u32,
        by_tax_id: bool,
        history_of: Option<u32>,
    ) -> Result<(), Fault> {
        if by_tax_id {
            customer = reference(&self.get_one(Table::CustomerByTaxId, &[customer]).await?, 0)?;
        }
        self.get_one(Table::Customer, &[customer]).await?;
        let first = customer * ACCOUNTS_PER_CUSTOMER;
        self.assets(first..first + ACCOUNTS_PER_CUSTOMER).await?;
        let Some(account) = history_of else { return Ok(()) };
        let keys = self.keys;
        let mut wanted =
            Status::ALL.map(|status| keys.of(Table::StatusType, &[status as u32])).to_vec();
        for (key, _) in self.latest_trades(account, 10).await? {
            for status in Status::ALL {
                wanted.push(
                    keys.of(Table::TradeHistory, &[account, keys.part(&key, 1), status as u32]),
                );
            }
        }
        self.find(&wanted).await.map(drop)
    }

    /// The last prices of some securities, and those of an earlier day.
    pub(super) async fn market_watch(&mut self, watched: Watched, day: u32) -> Result<(), Fault> {
        let securities = match watched {
            Watched::ListOf { customer } => {
                let list = reference(&self.get_one(Table::WatchList, &[customer]).await?, 0)?;
                self.ids(Table::WatchItem, &[list]).await?
            }
            Watched::Account(account) => self.ids(Table::HoldingSummary, &[account]).await?,
            Watched::Industry(industry) => {
                self.get_one(Table::Industry, &[industry]).await?;
                let mut securities = Vec::new();
                for company in self.ids(Table::CompanyByIndustry, &[industry]).await? {
                    for (_, issue) in self.list(Table::SecurityByCompany, &[company]).await? {
                        securities.push(reference(&issue, 0)?);
                    }
                }
                securities
            }
        };
        let mut wanted = Vec::new();
        for security in securities {
            wanted.push(self.keys.of(Table::LastTrade, &[security]));
            wanted.push(self.keys.of(Table::Security, &[security]));
            wanted.push(self.keys.of(Table::DailyMarket, &[security, day]));
        }
        self.get(&wanted).await.map(drop)
    }

    /// All that is known of a security and its company.
    pub(super) async fn security_detail(
        &mut self,
        security: u32,
        days: Range<u32>,
    ) -> Result<(), Fault> {
        let keys = self.keys;
        let key = |table, id| keys.of(table, &[id]);
        let found =
            self.get(&[key(Table::Security, security), key(Table::LastTrade, security)]).await?;
        let (company, exchange) = (reference(&found[0], 0)?, reference(&found[0], 1)?);
        let places =
            self.get(&[key(Table::Company, company), key(Table::Exchange, exchange)]).await?;
        let mut wanted = Vec::new();
        for address in self.get_each(Table::Address, &references(&places, 0)?).await? {
            wanted.push(key(Table::ZipCode, reference(&address, 0)?));
        }
        for (rival, industry) in self.list(Table::Competitor, &[company]).await? {
            wanted.push(key(Table::Company, keys.part(&rival, 1)));
            wanted.push(key(Table::Industry, reference(&industry, 0)?));
        }
        self.list(Table::Financial, &[company]).await?;
        self.range(Table::DailyMarket, &[security], days, ALL).await?;
        for item in self.ids(Table::NewsXref, &[company]).await? {
            wanted.push(key(Table::NewsItem, item));
        }
        self.get(&wanted).await.map(drop)
    }

    /// The last 50 trades of an account, with the names of all that they refer to.
    pub(super) async fn trade_status(&mut self, account: u32) -> Result<(), Fault> {
        let (mut securities, mut kinds, mut statuses) = (Vec::new(), Vec::new(), Vec::new());
        for (_, row) in self.latest_trades(account, 50).await? {
            let trade = Trade::decode(&row)?;
            securities.push(trade.security);
            kinds.push(trade.kind as u32);
            statuses.push(trade.status as u32);
        }
        let securities = self.get_each(Table::Security, &unique(securities)).await?;
        let account = self.get_one(Table::Account, &[account]).await?;
        let mut wanted = Vec::new();
        for (table, ids) in [
            (Table::Broker, vec![reference(&account, 0)?]),
            (Table::Customer, vec![reference(&account, 1)?]),
            (Table::Exchange, references(&securities, 1)?),
            (Table::TradeType, unique(kinds)),
            (Table::StatusType, unique(statuses)),
        ] {
            wanted.extend(ids.into_iter().map(|id| self.keys.of(table, &[id])));
        }
        self.get(&wanted).await.map(drop)
    }
}
