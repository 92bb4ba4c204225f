//! `--compare`: every protocol and peer on the same workload.
//!
//! The machine's speed drifts, so the contenders take turns within each round, and each round
//! starts one further along. Every run gets a new server and new data. A peer enters twice:
//! interactive, and in its best form.

mod ranking;

use std::io::{self, Write};

use anyhow::{Context, Result, anyhow, bail};
use clap::{Command, FromArgMatches};
use sennitdb_engine::protocols;

use super::args::{Args, Clients, Form, spelling};
use super::report::Report;
use super::run::run_once;
use super::target::{Inexpressible, peer_name};
use crate::common::login::Login;
use crate::common::stop::Stop;
use crate::common::text::{count, one_line};
pub(super) use ranking::{Comparison, Contender, Point};

/// One protocol or peer, and how to run it.
struct Entrant {
    name: String,
    /// A peer's URL, and the form in which it runs.
    peer: Option<(String, Form)>,
    /// Its runs at each point of the sweep.
    runs: Vec<Vec<Report>>,
}

pub(super) async fn run(args: &Args, syntax: &Command, stop: &Stop) -> Result<Comparison> {
    let points = points(args, syntax)?;
    let mut entrants = entrants(args, &points)?;
    let mut left_out = Vec::new();
    'rounds: for round in 0..args.rounds as usize {
        for (index, (value, args)) in points.iter().enumerate() {
            let mut order: Vec<_> = entrants
                .iter_mut()
                .filter(|entrant| left_out.iter().all(|(name, _)| *name != entrant.name))
                .collect();
            let first = round % order.len();
            order.rotate_left(first);
            for entrant in order {
                let report =
                    match run_once(&Login::plain(String::new()), &entrant.args(args, index), stop)
                        .await
                    {
                        // A run that Ctrl-C has cut short is not comparable.
                        Ok(report) => report.filter(|_| !stop.is_set()),
                        Err(_) if stop.is_set() => break 'rounds,
                        Err(error) if entrant.peer.is_some() => {
                            let why = if error.is::<Inexpressible>() {
                                error.to_string()
                            } else {
                                one_line(&format!("{} failed: {error:#}", entrant.name))
                            };
                            left_out.push((entrant.name.clone(), why));
                            entrant.runs.iter_mut().for_each(Vec::clear);
                            continue;
                        }
                        Err(error) => return Err(error.context(entrant.name.clone())),
                    };
                let Some(report) = report else { break 'rounds };
                let (rate, name) = (count(report.commits_per_second as u64), &entrant.name);
                let _ =
                    writeln!(io::stderr(), "round {} {value} {name}: {rate} commits/s", round + 1);
                entrant.runs[index].push(report);
            }
        }
    }
    let values: Vec<_> = points.into_iter().map(|(value, _)| value).collect();
    let runs =
        entrants.into_iter().map(|entrant| (entrant.name, entrant.peer.is_some(), entrant.runs));
    let sweep = args.sweep.as_ref().map(|(name, _)| name.clone());
    let mut left_out = Vec::from_iter(left_out.into_iter().map(|(_, why)| why));
    // Both forms of a peer may have the same reason.
    left_out.dedup();
    Comparison::new(spelling(&args.workload), sweep, &values, runs, left_out, args.rate.is_some())
        .context("interrupted before anything was measured")
}

fn entrants(args: &Args, points: &[(String, Args)]) -> Result<Vec<Entrant>> {
    if !matches!(args.target.as_deref(), None | Some("local" | "engine")) {
        bail!("with --compare, --target must be local or engine; name other databases with --peer");
    }
    let all: Vec<&str> = protocols().iter().map(|protocol| protocol.name).collect();
    let is_divided = points.iter().any(|(_, args)| args.sharding.shards > Some(1));
    let able = protocols().iter().filter(|protocol| protocol.spans_shards || !is_divided);
    let chosen: Vec<&str> = match &args.protocol {
        Some(names) => names.split(',').map(str::trim).collect(),
        None => able.map(|protocol| protocol.name).collect(),
    };
    if let Some(unknown) = chosen.iter().find(|name| !all.contains(name)) {
        bail!("there is no protocol named {unknown:?}; the protocols are {}", all.join(", "));
    }
    if args.peers.is_empty() && (args.form.is_some() || args.clients.is_some()) {
        bail!("with --compare, --form and --clients need a --peer");
    }
    let entrant = |name, peer| Entrant { name, peer, runs: vec![Vec::new(); points.len()] };
    let mut entrants: Vec<_> = chosen.into_iter().map(|name| entrant(name.into(), None)).collect();
    for (index, url) in args.peers.iter().enumerate() {
        let peer =
            peer_name(url).context("--peer must be a postgres://, redis:// or etcd:// URL")?;
        let earlier = args.peers[..index].iter().filter(|url| peer_name(url) == Some(peer)).count();
        let name = if earlier == 0 { peer.into() } else { format!("{peer} {}", earlier + 1) };
        for (form, suffix) in [(Form::Interactive, ""), (Form::Best, ", best form")] {
            if args.form.is_none_or(|chosen| chosen == form) {
                entrants.push(entrant(name.clone() + suffix, Some((url.clone(), form))));
            }
        }
    }
    Ok(entrants)
}

impl Entrant {
    fn args(&self, common: &Args, point: usize) -> Args {
        let mut args = common.clone();
        match &self.peer {
            None => {
                (args.target, args.protocol) =
                    (args.target.or(Some("local".into())), Some(self.name.clone()));
                (args.form, args.clients) = (None, None);
            }
            Some((url, form)) => {
                (args.target, args.form) = (Some(url.clone()), Some(*form));
                // The first round finds the best count of clients for the others.
                if args.rate.is_none() && args.clients.is_none_or(|given| given == Clients::Best) {
                    let found = self.runs[point].first().map(|run| Clients::Count(run.clients));
                    args.clients = found.or(Some(Clients::Best));
                }
                (
                    args.protocol,
                    args.settings,
                    args.durability,
                    args.workers,
                    args.temp_dir,
                    args.replicas,
                    args.sharding,
                    args.connections,
                    args.unary,
                ) = Default::default();
            }
        }
        args
    }
}

/// Each value of the sweep with the arguments for it: the command line with one flag added.
fn points(args: &Args, syntax: &Command) -> Result<Vec<(String, Args)>> {
    const FIXED: &str = "protocol target peer form rounds sweep report threads addr timeout set";
    let Some((name, values)) = &args.sweep else { return Ok(vec![(String::new(), args.clone())]) };
    if FIXED.split(' ').any(|fixed| fixed == name) {
        bail!("--sweep cannot vary --{name}");
    }
    let is_setting = protocols()
        .iter()
        .flat_map(|protocol| protocol.settings)
        .any(|setting| setting.name == name);
    let point = |value: &str| {
        let flag =
            if is_setting { format!("--set={name}={value}") } else { format!("--{name}={value}") };
        let args = args_with(&flag, syntax).map_err(|why| anyhow!("cannot sweep {name}: {why}"))?;
        args.check_workload_flags().map(|()| (value.to_owned(), args))
    };
    values.split(',').map(str::trim).map(point).collect()
}

/// Parses the command line again with one more flag, which overrides an earlier one.
fn args_with(flag: &str, syntax: &Command) -> Result<Args, String> {
    let parsed = syntax
        .clone()
        .try_get_matches_from(std::env::args_os().chain([flag.into()]))
        .and_then(|line| Args::from_arg_matches(line.subcommand_matches("bench").unwrap_or(&line)));
    parsed.map_err(|error| {
        error.to_string().lines().next().unwrap_or_default().replace("error: ", "")
    })
}
