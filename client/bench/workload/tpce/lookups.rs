//! Trade-Lookup and Trade-Update, which go back to the trades from before the run.

use bytes::Bytes;

use super::inputs::{LOOKED_UP, Trades};
use super::schema::{OLD_TRADES, Status, Table, Trade, TradeId, fields};
use super::state::Total;
use super::transaction::{Transaction, present};
use crate::bench::connection::Fault;

/// Besides these, a look-up reads each trade's history.
const DETAILS: [Table; 3] = [Table::Trade, Table::Settlement, Table::CashTransaction];

/// A trade, with its row of each table in [`DETAILS`].
type Detailed = (TradeId, [Option<Bytes>; DETAILS.len()]);

impl Transaction<'_> {
    pub(super) async fn trade_lookup(&mut self, trades: &Trades) -> Result<(), Fault> {
        self.details(trades).await.map(drop)
    }

    /// The history of the holdings that an account's first trade since `from` has changed.
    pub(super) async fn holding_lookup(&mut self, from: TradeId) -> Result<(), Fault> {
        let (account, mut wanted) = (from.account, Vec::new());
        let first = self.range(Table::Trade, &[account], from.number..OLD_TRADES, 1).await?;
        let Some((key, _)) = first.first() else { return Ok(()) };
        for lot in self.ids(Table::HoldingHistory, &[account, self.keys.part(key, 1)]).await? {
            for trade in self.ids(Table::HistoryByHolding, &[account, lot]).await? {
                wanted.push(self.keys.of(Table::HoldingHistory, &[account, trade, lot]));
            }
        }
        wanted.truncate(LOOKED_UP as usize);
        self.get(&wanted).await.map(drop)
    }

    /// Each frame edits another table. Where TPC-E rewords a name, this counts the edit.
    pub(super) async fn trade_update(&mut self, trades: &Trades) -> Result<(), Fault> {
        for (id, [trade, settlement, cash]) in self.details(trades).await? {
            let (table, row) = match (trades, cash) {
                (Trades::Listed(_), _) => {
                    let mut trade = Trade::decode(&present(trade)?)?;
                    trade.edits += 1;
                    self.put(Table::Trade, &id.parts(), &trade.fields());
                    self.count(Total::Edits, 1);
                    continue;
                }
                (Trades::OfAccount { .. }, _) => (Table::Settlement, present(settlement)?),
                (Trades::OfSecurity { .. }, Some(cash)) => (Table::CashTransaction, cash),
                (Trades::OfSecurity { .. }, None) => continue,
            };
            let [amount, edits] = fields(&row)?;
            self.put(table, &id.parts(), &[amount, edits + 1]);
            self.count(Total::Edits, 1);
        }
        Ok(())
    }

    async fn details(&mut self, trades: &Trades) -> Result<Vec<Detailed>, Fault> {
        let (ids, mut wanted) = (self.select(trades).await?, Vec::new());
        for &TradeId { account, number } in &ids {
            wanted.extend(DETAILS.map(|table| self.keys.of(table, &[account, number])));
            for status in Status::ALL {
                wanted.push(self.keys.of(Table::TradeHistory, &[account, number, status as u32]));
            }
        }
        let found = self.find(&wanted).await?;
        let rows = found.chunks(DETAILS.len() + Status::ALL.len());
        let rows = rows.map(|rows| std::array::from_fn(|table| rows[table].clone()));
        Ok(ids.into_iter().zip(rows).collect())
    }

    async fn select(&mut self, trades: &Trades) -> Result<Vec<TradeId>, Fault> {
        let (table, first, from, account_part) = match *trades {
            Trades::Listed(ref ids) => return Ok(ids.clone()),
            Trades::OfAccount { from } => (Table::Trade, from.account, from.number, 0),
            Trades::OfSecurity { security, from } => (Table::TradeBySecurity, security, from, 2),
        };
        let rows = self.range(table, &[first], from..OLD_TRADES, LOOKED_UP).await?;
        let id = |key: &[u8]| TradeId {
            account: self.keys.part(key, account_part),
            number: self.keys.part(key, 1),
        };
        Ok(rows.iter().map(|(key, _)| id(key)).collect())
    }
}
