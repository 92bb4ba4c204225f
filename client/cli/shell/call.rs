//! What a transaction can be asked, and the lines that it answers with.

use futures_util::TryStreamExt;
use sennitdb_client::{Error, Scan, Transaction};

use super::words::word;
use crate::commit::Once;
use crate::common::text::plural;
use crate::data::delete_prefix;
use crate::entries::{json_entry, json_key};

/// The most rows of a scan that has no limit of its own.
const MOST_ROWS: usize = 1000;

pub(super) struct Call {
    pub action: Action,
    pub style: Style,
    pub once: Once,
}

pub(super) enum Action {
    Get { keys: Vec<Vec<u8>>, for_update: bool },
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    DeletePrefix(Vec<u8>),
    Add(Vec<u8>, i64),
    Scan { scan: Scan, is_limited: bool },
    Commit,
    Abort,
}

#[derive(Default)]
pub(super) struct Style {
    pub hex: bool,
    pub json: bool,
    pub keys_only: bool,
}

impl From<Action> for Call {
    fn from(action: Action) -> Self {
        Self { action, style: Style::default(), once: Once::default() }
    }
}

impl Style {
    fn row(&self, key: &[u8], value: Option<&[u8]>) -> String {
        let show =
            |bytes: &[u8]| if self.hex { word(hex::encode(bytes).as_bytes()) } else { word(bytes) };
        match (self.json, self.keys_only) {
            (true, true) => json_key(key),
            (true, false) => json_entry(key, value),
            (false, true) => show(key),
            (false, false) => format!("{} = {}", show(key), value.map_or("(absent)".into(), show)),
        }
    }
}

impl Call {
    /// It leaves a commit or an abort to the transaction's owner.
    pub(super) async fn run(&self, txn: &mut Transaction) -> Result<Vec<String>, Error> {
        let (style, mut answer) = (&self.style, String::from("ok"));
        match &self.action {
            Action::Get { keys, for_update } => {
                let values = match for_update {
                    true => txn.get_for_update(keys).await?,
                    false => txn.get_many(keys).await?,
                };
                let entries = keys.iter().zip(values);
                return Ok(entries.map(|(key, value)| style.row(key, value.as_deref())).collect());
            }
            Action::Scan { scan, is_limited } => {
                let scan =
                    if *is_limited { scan.clone() } else { scan.clone().limit(MOST_ROWS + 1) };
                let rows = txn.scan(scan).map_ok(|entry| style.row(&entry.key, Some(&entry.value)));
                let mut rows: Vec<_> = rows.try_collect().await?;
                if rows.is_empty() && !style.json {
                    rows.push("(no keys)".into());
                } else if rows.len() > MOST_ROWS && !is_limited {
                    rows[MOST_ROWS] = "(and more; sennitdb scan prints them all)".into();
                }
                return Ok(rows);
            }
            Action::Put(key, value) => txn.put(key, value),
            Action::Delete(key) => txn.delete(key),
            Action::DeletePrefix(prefix) => {
                let keys = delete_prefix(txn, prefix).await?;
                answer = match style.json {
                    true => serde_json::json!({ "keys": keys }).to_string(),
                    false => format!("deleted {}", plural(keys, "key")),
                };
            }
            Action::Add(key, amount) => {
                txn.add(key, *amount);
                if style.json {
                    answer = style.row(key, txn.get(key).await?.as_deref());
                }
            }
            Action::Commit | Action::Abort => {}
        }
        txn.flush().await.map(|()| vec![answer])
    }
}
