//! Showing how far a long command has come.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// It draws on standard error, and only if that is a terminal.
pub(crate) fn progress_bar(phase: &'static str, length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} {bar:40} {percent:>3}%  {msg}");
    ProgressBar::new(length)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_prefix(phase)
        .with_finish(ProgressFinish::AndClear)
}

/// For work of unknown length. `amount` is a placeholder of indicatif's, such as `{bytes}`.
pub(crate) fn progress_count(phase: &'static str, amount: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!("{{prefix}} {amount}"));
    progress_bar(phase, 0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()))
}
