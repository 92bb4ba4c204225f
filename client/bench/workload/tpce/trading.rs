//! The life of a trade: Trade-Order, Market-Feed and Trade-Result.

use anyhow::anyhow;

use super::holdings::{Fill, Lot, order_rows, portion, result_rows};
use super::inputs::{Order, Tick};
use super::schema::{Status, Table, Trade, TradeId, TradeType, fields, reference};
use super::state::{Submitted, Total};
use super::transaction::Transaction;
use crate::bench::connection::Fault;
use crate::common::keyspace::LARGEST_PART;

/// What Trade-Order and Trade-Result both find out about a trade.
struct Terms {
    /// The fields of the account's row, and of its broker's.
    account: [i64; 4],
    broker: [i64; 2],
    /// How many shares of the security the account has.
    held: i64,
    fill: Fill,
    /// With its charge, commission and tax.
    trade: Trade,
}

impl Transaction<'_> {
    pub(super) async fn trade_order(&mut self, order: &Order) -> Result<(), Fault> {
        let Order { id, mut trade, .. } = *order;
        if id.number > LARGEST_PART {
            return Err(Fault::Fatal(anyhow!("an account has too many trades; raise --keys")));
        }
        if order.by_proxy {
            self.get_one(Table::AccountPermission, &[id.account, 1]).await?;
        }
        if let Some([name, issue]) = order.named {
            let company = reference(&self.get_one(Table::CompanyByName, &[name]).await?, 0)?;
            let security = self.get_one(Table::SecurityByCompany, &[company, issue]).await?;
            trade.security = reference(&security, 0)?;
        }
        let [last_price] = fields(&self.get_one(Table::LastTrade, &[trade.security]).await?)?;
        if trade.status == Status::Submitted {
            trade.price = last_price;
            self.submitted.push(Submitted { id, price: last_price });
        }
        // The tax is only an estimate until the trade is completed.
        let trade = Trade { tax: 0, ..self.terms(id, trade).await?.trade };
        if !trade.is_cash {
            self.assets(id.account..id.account + 1).await?;
        }
        self.put(Table::Trade, &id.parts(), &trade.fields());
        self.put_all(order_rows(self.keys, id, &trade));
        self.count(Total::Orders, 1);
        Ok(())
    }

    /// Sets new prices, and submits the pending trades whose limits they reach.
    pub(super) async fn market_feed(&mut self, ticker: &[Tick]) -> Result<(), Fault> {
        let securities = Vec::from_iter(ticker.iter().map(|tick| tick.security));
        let last_trades = self.get_each(Table::LastTrade, &securities).await?;
        for (&Tick { security, price, quantity }, last_trade) in ticker.iter().zip(&last_trades) {
            let [_, volume] = fields(last_trade)?;
            self.put(Table::LastTrade, &[security], &[price, volume + quantity]);
            self.count(Total::Volume, quantity);
            for (key, request) in self.list(Table::TradeRequest, &[security]).await? {
                let [kind, bid, broker] = fields(&request)?;
                if TradeType::decode(kind)?.is_triggered(bid, price) {
                    let (account, number) = (self.keys.part(&key, 1), self.keys.part(&key, 2));
                    let parts = [broker as u32, security, account, number];
                    self.delete(Table::TradeRequest, &parts[1..]);
                    self.delete(Table::RequestByBroker, &parts);
                    self.submitted.push(Submitted { id: TradeId { account, number }, price });
                }
            }
        }
        let ids = Vec::from_iter(self.submitted.iter().map(|submitted| submitted.id));
        let keys = Vec::from_iter(ids.iter().map(|id| self.keys.of(Table::Trade, &id.parts())));
        for (row, id) in self.get(&keys).await?.iter().zip(ids) {
            let trade = Trade { status: Status::Submitted, ..Trade::decode(row)? };
            self.put(Table::Trade, &id.parts(), &trade.fields());
            self.put(Table::TradeHistory, &[id.account, id.number, trade.status as u32], &[]);
            self.count(Total::Triggers, 1);
        }
        Ok(())
    }

    /// Completes a trade: changes the holdings, pays the broker, and settles with the customer.
    pub(super) async fn trade_result(&mut self, submitted: Submitted) -> Result<(), Fault> {
        let Submitted { id, price } = submitted;
        let ordered = Trade::decode(&self.get_one(Table::Trade, &id.parts()).await?)?;
        let completed = Trade { status: Status::Completed, price, ..ordered };
        let Terms { account, broker: [trades, commission], held, fill, trade } =
            self.terms(id, completed).await?;

        let position = [id.account, trade.security];
        match held + trade.shares() {
            0 => self.delete(Table::HoldingSummary, &position),
            held => self.put(Table::HoldingSummary, &position, &[held]),
        }
        for (lot, _) in &fill.changed {
            let parts = [id.account, trade.security, lot.opened_by];
            match lot.quantity {
                0 => self.delete(Table::Holding, &parts),
                quantity => self.put(Table::Holding, &parts, &[quantity, lot.price]),
            }
        }
        self.put_all(result_rows(self.keys, id, &trade, &fill));
        let [broker, customer, taxable, balance] = account;
        self.put(Table::Broker, &[broker as u32], &[trades + 1, commission + trade.commission]);
        if trade.is_cash {
            let balance = balance + trade.settlement();
            self.put(Table::Account, &[id.account], &[broker, customer, taxable, balance]);
        }
        self.count(Total::Results, 1);
        self.count(Total::Settled, trade.settlement());
        Ok(())
    }

    async fn terms(&mut self, id: TradeId, mut trade: Trade) -> Result<Terms, Fault> {
        let (keys, kind, position) = (self.keys, trade.kind as u32, [id.account, trade.security]);
        let wanted = [
            keys.of(Table::Account, &[id.account]),
            keys.of(Table::Security, &[trade.security]),
            keys.of(Table::TradeType, &[kind]),
        ];
        let found = self.get(&wanted).await?;
        let (account, exchange) = (fields(&found[0])?, reference(&found[1], 1)?);
        let [broker, customer, taxable, _] = account.map(|field| field as u32);

        let summary = self.find(&[keys.of(Table::HoldingSummary, &position)]).await?.pop();
        let [held] = summary.flatten().map_or(Ok([0]), |row| fields(&row))?;
        let mut lots = Vec::new();
        if held.signum() * trade.shares().signum() < 0 {
            for (key, row) in self.list(Table::Holding, &position).await? {
                let [quantity, price] = fields(&row)?;
                lots.push(Lot { opened_by: keys.part(&key, 2), quantity, price });
            }
        }
        let fill = Fill::new(id.number, &trade, lots);
        if taxable != 0 && fill.gain > 0 {
            trade.tax = portion(fill.gain, self.tax_rate(customer).await?);
        }

        let tier = reference(&self.get_one(Table::Customer, &[customer]).await?, 0)?;
        let wanted = [
            keys.of(Table::Charge, &[tier, kind]),
            keys.of(Table::CommissionRate, &[tier, kind, exchange, trade.quantity as u32]),
            keys.of(Table::Broker, &[broker]),
        ];
        let found = self.get(&wanted).await?;
        let ([charge], [rate]) = (fields(&found[0])?, fields(&found[1])?);
        (trade.charge, trade.commission) = (charge, portion(trade.quantity * trade.price, rate));
        Ok(Terms { account, broker: fields(&found[2])?, held, fill, trade })
    }

    async fn tax_rate(&mut self, customer: u32) -> Result<i64, Fault> {
        let (ids, mut sum) = (self.ids(Table::CustomerTaxRate, &[customer]).await?, 0);
        for row in self.get_each(Table::TaxRate, &ids).await? {
            let [rate] = fields(&row)?;
            sum += rate;
        }
        Ok(sum)
    }
}
