//! The flag `--timeout`.

use std::time::Duration;

use anyhow::{Result, anyhow};

use crate::common::exit::FAILED;
use crate::common::print;

/// How much longer a command gets that is blocked on a file, where it cannot be cancelled.
const GRACE: Duration = Duration::from_secs(1);

pub(crate) fn parse(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(365 * 24 * 3600);
    let time = humantime::parse_duration(text).ok().filter(|time| allowed.contains(time));
    time.ok_or("expected a time with its unit, such as 500ms or 10s")
}

/// Gives up on `work` after `limit`, saying that this is its `outcome`.
pub(crate) async fn within<T>(
    limit: Option<Duration>,
    outcome: &str,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let Some(limit) = limit else { return work.await };
    let message = format!("timed out after {}; {outcome}", humantime::format_duration(limit));
    let last_words = format!("error: {message}");
    std::thread::spawn(move || {
        std::thread::sleep(limit + GRACE);
        print::aside(last_words);
        std::process::exit(FAILED.into());
    });
    tokio::time::timeout(limit, work).await.map_err(|_| anyhow!(message))?
}
