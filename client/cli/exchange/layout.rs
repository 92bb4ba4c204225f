//! The flags that say where in a file the keys and values are.

use clap::ValueEnum;

#[derive(clap::Args)]
#[command(next_help_heading = "Layout")]
pub(super) struct Layout {
    /// The column or JSON field of the keys; with --no-header, its number [default: key, or 1]
    #[arg(long, value_name = "NAME")]
    pub key_column: Option<String>,
    /// That of the values [default: value, or 2]
    #[arg(long, value_name = "NAME")]
    pub value_column: Option<String>,
    /// That of the dates at which the keys expire [default: sennitdb_expires_at, if it is there]
    #[arg(long, value_name = "NAME", conflicts_with = "no_header")]
    pub expiry_column: Option<String>,
    /// Stores the whole row as a JSON object, with a field for each column
    #[arg(long, conflicts_with_all = ["value_column", "no_header"])]
    pub row_as_json: bool,
    #[command(flatten)]
    pub dialect: Dialect,
    /// The keys are the sources of edges, and the values their targets.
    #[arg(skip)]
    pub is_edge_list: bool,
}

/// How any table is written.
#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Layout")]
pub(super) struct Dialect {
    /// The first row is data
    #[arg(long)]
    pub no_header: bool,
    /// What parts the cells: one character, or tab [default: that of the header]
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    pub delimiter: Option<char>,
    /// What to do with spaces around cells without quotes [default: trim if the header has them]
    #[arg(long)]
    pub spaces: Option<Spaces>,
    /// What to do with quotes around cells [default: drop]
    #[arg(long)]
    pub quotes: Option<Quotes>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Spaces {
    Keep,
    Trim,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Quotes {
    /// They are text like any other, as in plain TSV
    Keep,
    /// They enclose a cell, as in CSV
    Drop,
}

impl Layout {
    pub(super) fn of_edges([source, target]: [&Option<String>; 2], dialect: &Dialect) -> Self {
        Self {
            key_column: source.clone(),
            value_column: target.clone(),
            expiry_column: None,
            row_as_json: false,
            dialect: dialect.clone(),
            is_edge_list: true,
        }
    }

    /// What the two columns are called unless the user names them.
    pub(super) fn usual_names(&self) -> [&'static str; 2] {
        if self.is_edge_list { ["source", "target"] } else { ["key", "value"] }
    }

    pub(super) fn expiry_name(&self) -> &str {
        self.expiry_column.as_deref().unwrap_or(super::expiry::NAME).trim()
    }

    /// Those of the key's column and the value's.
    pub(super) fn names(&self) -> [&str; 2] {
        let [key, value] = self.usual_names();
        [self.key_column.as_deref().unwrap_or(key), self.value_column.as_deref().unwrap_or(value)]
    }
}

fn delimiter(text: &str) -> Result<char, &'static str> {
    let character = if ["tab", "\\t"].contains(&text) { Some('\t') } else { text.parse().ok() };
    character
        .filter(|c| !"\"\r\n".contains(*c))
        .ok_or("expected one character other than a quote, or tab")
}
