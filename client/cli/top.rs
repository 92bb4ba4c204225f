//! `sennitdb top`: what the server is doing now.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use anyhow::Result;
use console::Term;
use sennitdb_client::{Client, Histogram, StatusResponse};
use serde_json::{Value, json};

use crate::common::print;
use crate::common::text::{self, count, counts, one_line};
use crate::keyboard;
use crate::listing::{self, Row};
use crate::status::memory;

const LISTED: u32 = 5;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sennitdb top
  sennitdb top --interval 10s --count 6 --json")]
pub(crate) struct Args {
    /// The time between two readings
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = interval)]
    interval: Duration,
    /// Stops after this many [default: at q or Ctrl-C]
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Prints one JSON object for each
    #[arg(long)]
    json: bool,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(50)..=Duration::from_secs(3600);
    let time = humantime::parse_duration(text).ok().filter(|time| allowed.contains(time));
    time.ok_or("expected a time from 50ms to 1h")
}

/// What happened between two readings, and the state at the second.
struct Reading {
    status: StatusResponse,
    commits_per_second: f64,
    aborts_per_second: BTreeMap<String, f64>,
    /// The rates of the protocol's own counters.
    decisions_per_second: BTreeMap<String, f64>,
    /// The median and the 99th percentile, in milliseconds.
    latency: Option<[f64; 2]>,
    flush: Option<[f64; 2]>,
    hot_keys: Vec<Row>,
    oldest: Vec<Row>,
}

pub(crate) async fn run(client: &Client, args: &Args) -> Result<bool> {
    tokio::select! {
        shown = show(client, args) => shown?,
        quit = keyboard::quit() => quit?,
    }
    Ok(true)
}

async fn show(client: &Client, args: &Args) -> Result<()> {
    let terminal = Some(Term::stdout()).filter(Term::is_term);
    let (mut before, mut since) = (client.status().await?, Instant::now());
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        tokio::time::sleep(args.interval).await;
        let status = client.status().await?;
        let seconds = std::mem::replace(&mut since, Instant::now()).elapsed().as_secs_f64();
        let reading = Reading::new(client, &before, status, seconds).await?;
        let is_read = match &terminal {
            _ if args.json => print::line(text::json(&reading.to_json()))?,
            Some(terminal) => draw(terminal, &reading.to_text()).map(|()| true)?,
            None => print::line(reading.to_text())?,
        };
        if !is_read {
            break;
        }
        before = reading.status;
    }
    Ok(())
}

fn draw(terminal: &Term, text: &str) -> io::Result<()> {
    let (height, width) = terminal.size();
    let lines = text.lines().take(usize::from(height).saturating_sub(1));
    let cut: String =
        lines.map(|line| format!("{}\n", console::truncate_str(line, width.into(), ">"))).collect();
    terminal.clear_screen()?;
    terminal.write_str(&cut)
}

impl Reading {
    async fn new(
        client: &Client,
        before: &StatusResponse,
        status: StatusResponse,
        seconds: f64,
    ) -> Result<Self> {
        // A restart has set the counters back.
        let from_zero = StatusResponse::default();
        let before = if status.uptime_ms < before.uptime_ms { &from_zero } else { before };
        let rate = |now: u64, before: u64| now.saturating_sub(before) as f64 / seconds;
        let rates = |now: &BTreeMap<String, u64>, before: &BTreeMap<String, u64>| {
            let rates = now.iter().map(|(name, now)| {
                (name.clone(), rate(*now, before.get(name).copied().unwrap_or(0)))
            });
            rates.filter(|(_, rate)| *rate > 0.0).collect()
        };
        Ok(Self {
            commits_per_second: rate(status.commits, before.commits),
            aborts_per_second: rates(&status.aborts, &before.aborts),
            decisions_per_second: rates(&status.protocol_counters, &before.protocol_counters),
            latency: percentiles(before.commit_latency.as_ref(), status.commit_latency.as_ref()),
            flush: percentiles(before.flush_latency.as_ref(), status.flush_latency.as_ref()),
            hot_keys: client.hot_keys(LISTED).await?.iter().map(listing::hot_key).collect(),
            oldest: client.transactions(LISTED).await?.iter().map(listing::transaction).collect(),
            status,
        })
    }

    fn to_text(&self) -> String {
        let StatusResponse { protocol, durability, failure, .. } = &self.status;
        let times = |times: Option<[f64; 2]>| {
            times.map_or("-".into(), |[p50, p99]| format!("p50 {p50:.2} ms, p99 {p99:.2} ms"))
        };
        let rounded = |rates: &BTreeMap<String, f64>| {
            let whole = rates.iter().map(|(name, rate)| (name.clone(), rate.ceil() as u64));
            counts(&BTreeMap::from_iter(whole))
        };
        let [keys, open, connections] =
            [self.status.keys, self.status.open_transactions, self.status.connections].map(count);
        let rows = [
            (
                "server",
                format!(
                    "{protocol}, durability {durability}; keys {keys}, open transactions {open}, connections {connections}"
                ),
            ),
            ("failure", failure.clone()),
            ("commits/s", count(self.commits_per_second.round() as u64)),
            ("aborts/s", rounded(&self.aborts_per_second)),
            ("protocol/s", rounded(&self.decisions_per_second)),
            ("latency", times(self.latency)),
            ("flush", times(self.flush)),
            ("memory", memory(&self.status)),
        ];
        let shown = rows.iter().filter(|(_, value)| !value.is_empty());
        let figures: String =
            shown.map(|(name, value)| format!("{name:<10} {}\n", one_line(value))).collect();
        let (hot_keys, oldest) = (listing::to_text(&self.hot_keys), listing::to_text(&self.oldest));
        format!("{figures}\nHottest keys\n{hot_keys}\nOldest transactions\n{oldest}")
    }

    fn to_json(&self) -> Value {
        let times =
            |times: Option<[f64; 2]>| times.map(|[p50, p99]| json!({ "p50": p50, "p99": p99 }));
        json!({
            "commits_per_second": self.commits_per_second,
            "aborts_per_second": self.aborts_per_second,
            "protocol_counters_per_second": self.decisions_per_second,
            "latency_ms": times(self.latency),
            "flush_ms": times(self.flush),
            "hot_keys": listing::to_json(&self.hot_keys),
            "oldest_transactions": listing::to_json(&self.oldest),
            "status": crate::status::to_json(&self.status),
        })
    }
}

/// The median and the 99th percentile of what was added to a histogram, in milliseconds. Within a
/// bucket the durations are taken to be evenly spread.
fn percentiles(before: Option<&Histogram>, now: Option<&Histogram>) -> Option<[f64; 2]> {
    let earlier = |index: usize| before.and_then(|h| h.buckets.get(index)).map_or(0, |b| b.count);
    let added = now?.buckets.iter().enumerate().map(|(index, bucket)| {
        (bucket.up_to_us as f64 / 1000.0, bucket.count.saturating_sub(earlier(index)) as f64)
    });
    let points: Vec<(f64, f64)> = [(0.0, 0.0)].into_iter().chain(added).collect();
    let total = points.last().map(|(_, count)| *count).filter(|total| *total > 0.0)?;
    let at = |share: f64| {
        let [(low, below), (high, up_to)] =
            *points.array_windows().find(|[_, next]| next.1 >= share * total)?;
        Some(low + (high - low) * (share * total - below) / (up_to - below))
    };
    Some([at(0.5)?, at(0.99)?])
}

#[cfg(test)]
mod tests {
    use sennitdb_proto::v1::Bucket;

    use super::*;

    #[test]
    fn percentiles_are_of_the_interval_alone() {
        let histogram = |counts: [u64; 2]| Histogram {
            buckets: Vec::from_iter(
                [1000, 3000]
                    .into_iter()
                    .zip(counts)
                    .map(|(up_to_us, count)| Bucket { up_to_us, count }),
            ),
            ..Histogram::default()
        };
        let (before, now) = (histogram([900, 900]), histogram([900, 1000]));
        assert_eq!(percentiles(Some(&before), Some(&now)), Some([2.0, 2.98]));
        assert_eq!(percentiles(Some(&now), Some(&now)), None);
    }
}
