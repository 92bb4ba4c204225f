//! `sennitdb import` and `sennitdb export`: keys and values as tables or as JSON. Lists of edges
//! are read from such files too.

mod cells;
mod doubts;
pub(crate) mod edge_list;
mod edge_rows;
mod expiry;
pub(crate) mod export;
mod formulas;
pub(crate) mod import;
mod json;
mod layout;
mod lines;
mod shape;
mod source;
mod table;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::SystemTime;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// Text in columns, for spreadsheets
    Csv,
    /// CSV with tabs
    Tsv,
    /// One JSON object a line; it holds any bytes
    Jsonl,
    /// One JSON array of such objects
    Json,
}

impl Format {
    fn by_name(path: &Path) -> Option<Self> {
        match &*extension(path)? {
            "csv" => Some(Self::Csv),
            "tsv" => Some(Self::Tsv),
            "jsonl" | "ndjson" => Some(Self::Jsonl),
            "json" => Some(Self::Json),
            _ => None,
        }
    }
}

fn extension(path: &Path) -> Option<String> {
    Some(path.extension()?.to_str()?.to_lowercase())
}

struct Row {
    /// Where it starts in the file.
    line: u64,
    key: Vec<u8>,
    value: Vec<u8>,
    expiry: Option<SystemTime>,
}

/// What the user should know about how a file was understood: the first case of each kind.
#[derive(Default)]
struct Notes(BTreeMap<&'static str, String>);

impl Notes {
    fn add(&mut self, kind: &'static str, note: impl FnOnce() -> String) {
        self.0.entry(kind).or_insert_with(note);
    }
}
