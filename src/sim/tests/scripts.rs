//! Script tests. Each case in `tests/scripts` runs under every protocol and is judged; what the
//! clients saw is kept under its `--` line. `UPDATE_SCRIPTS=1` rewrites those transcripts.
//!
//! Beside its steps a case may say:
//!
//! - `every-order`: run all interleavings, and record in how many some transaction is refused.
//! - `postgres-refuses N`: `adaptive`, `ssn` and `ssi` must refuse no more orders than that.
//! - `expect PROTOCOL refuses N`: it refuses exactly that many orders.
//! - `expect PROTOCOL commits TXN...`: exactly these commit, under its default settings.

use std::fmt::Write;
use std::path::Path;

use super::explore::assert_passes;
use super::{each_protocol, each_variant};
use crate::sim::judge::{self, Anomaly};
use crate::sim::run::History;
use crate::sim::schedule::{LEVELS, Schedule};
use crate::{Config, ErrorKind};

/// Checks that the file at `path` is what `render` makes of it.
fn assert_current(path: &str, render: impl FnOnce(&str) -> String) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(path);
    let stored = std::fs::read_to_string(&path).unwrap();
    let rendered = render(&stored);
    if std::env::var_os("UPDATE_SCRIPTS").is_some() {
        return std::fs::write(path, rendered).unwrap();
    }
    for (number, (stored, rendered)) in (1..).zip(stored.lines().zip(rendered.lines())) {
        assert_eq!(
            stored, rendered,
            "line {number} of {path:?}; if that is right, set UPDATE_SCRIPTS=1"
        );
    }
    assert_eq!(stored.lines().count(), rendered.lines().count(), "the length of {path:?}");
}

fn run_file(name: &str) {
    assert_current(&format!("tests/scripts/{name}.txt"), |file| {
        let mut cases = file.split("\n== ");
        let mut rendered = cases.next().unwrap().to_owned();
        for case in cases {
            let (title, rest) = case.split_once('\n').unwrap();
            let (script, _) = rest.split_once("\n--\n").expect(title);
            write!(rendered, "\n== {title}\n{script}\n--\n{}", run_case(title, script)).unwrap();
        }
        rendered
    });
}

/// The transcripts of a case. Protocols that behave alike share one.
fn run_case(title: &str, script: &str) -> String {
    let is_directive = |line: &&str| {
        ["every-order", "postgres-refuses", "expect"].iter().any(|d| line.starts_with(d))
    };
    let (directives, steps): (Vec<&str>, Vec<&str>) = script.lines().partition(is_directive);
    let schedule = Schedule::parse(&steps.join("\n"));
    let orders =
        if directives.contains(&"every-order") { schedule.interleavings() } else { vec![schedule] };

    let mut transcripts: Vec<(String, Vec<String>)> = Vec::new();
    for config in each_variant() {
        let histories: Vec<_> =
            orders.iter().map(|order| assert_passes(&config, order, &judge::check)).collect();
        let refused = histories.iter().filter(|history| has_refusal(history)).count();
        if config.settings.is_empty() {
            directives
                .iter()
                .for_each(|directive| check(title, directive, &config, &histories[0], refused));
        }
        let transcript = match &histories[..] {
            [history] => format!("\n{history}"),
            _ => format!(" {refused} of {} orders refused\n", orders.len()),
        };
        let name = config
            .settings
            .iter()
            .fold(config.protocol.clone(), |name, (k, v)| format!("{name} {k}={v}"));
        match transcripts.iter_mut().find(|(known, _)| *known == transcript) {
            // A variant is named only where it differs from its protocol's defaults.
            Some((_, names)) if names.contains(&config.protocol) => {}
            Some((_, names)) => names.push(name),
            None => transcripts.push((transcript, vec![name])),
        }
    }
    transcripts
        .into_iter()
        .map(|(transcript, names)| format!("{}:{transcript}", names.join(", ")))
        .collect()
}

pub(super) fn has_refusal(history: &History) -> bool {
    history
        .txns
        .iter()
        .any(|txn| txn.error().is_some_and(|error| error.kind() == ErrorKind::Aborted))
}

fn check(title: &str, directive: &str, config: &Config, first: &History, refused: usize) {
    let protocol = config.protocol.as_str();
    match directive.split(' ').collect::<Vec<_>>()[..] {
        ["postgres-refuses", most] if matches!(protocol, "adaptive" | "ssn" | "ssi") => {
            assert!(
                refused <= most.parse().unwrap(),
                "{title}: {protocol} refuses {refused} orders"
            );
        }
        ["expect", named, "commits", ref expected @ ..] if named == protocol => {
            let committed = first.txns.iter().filter(|txn| txn.committed.is_some());
            let committed: Vec<_> = committed.map(|txn| format!("t{}", txn.name)).collect();
            assert_eq!(committed, expected, "{title}: {protocol}\n{first}");
        }
        ["expect", named, "refuses", count] if named == protocol => {
            assert_eq!(refused.to_string(), count, "{title}")
        }
        ["expect", named, "commits" | "refuses", ..] => {
            assert!(each_protocol().any(|c| c.protocol == named))
        }
        ["every-order"] | ["postgres-refuses", _] => {}
        _ => panic!("{title}: unknown directive {directive}"),
    }
}

#[test]
fn classes() {
    run_file("classes");
}

#[test]
fn hermitage() {
    run_file("hermitage");
}

#[test]
fn optimistic() {
    run_file("optimistic");
}

#[test]
fn papers() {
    run_file("papers");
}

#[test]
fn pitfalls() {
    run_file("pitfalls");
}

#[test]
fn postgres() {
    run_file("postgres");
}

/// Each anomaly with two programs that can show it, and the mildest verdict that counts as it.
const ANOMALIES: [(&str, [&str; 2], Anomaly); 9] = [
    ("dirty write (G0)", ["put x=1; put y=1; commit", "put x=2; put y=2; commit"], Anomaly::Dirty),
    ("aborted read (G1a)", ["put x=1; abort", "get x; commit"], Anomaly::Dirty),
    ("intermediate read (G1b)", ["put x=1; put x=2; commit", "get x; commit"], Anomaly::Dirty),
    ("circular flow (G1c)", ["put x=1; get y; commit", "put y=2; get x; commit"], Anomaly::Dirty),
    ("lost update (P4)", ["get x; put x=1; commit", "get x; put x=2; commit"], Anomaly::LostUpdate),
    ("read skew (G-single)", ["get x; get y; commit", "put x=2 y=2; commit"], Anomaly::ReadSkew),
    ("phantom (PMP)", ["scan r*; scan r*; commit", "put r=2; commit"], Anomaly::ReadSkew),
    (
        "write skew (G2-item)",
        ["get x; put y=1; commit", "get y; put x=2; commit"],
        Anomaly::WriteSkew,
    ),
    (
        "range write skew (G2)",
        ["scan r*; put r1=1; commit", "scan r*; put r2=2; commit"],
        Anomaly::WriteSkew,
    ),
];

/// The levels, as requested, at which some interleaving of the programs shows the anomaly.
fn levels_showing(config: &Config, programs: [&str; 2], mildest: Anomaly) -> String {
    let shows = |level: &str| {
        let lines = (1..).zip(programs).map(|(txn, program)| {
            format!("t{txn} begin {level}; {}\n", program.replace("; ", &format!("\nt{txn} ")))
        });
        let orders = Schedule::parse(&format!("data x=0 y=0\n{}", lines.collect::<String>()))
            .interleavings();
        orders.iter().any(|order| {
            judge::classify(&assert_passes(config, order, &judge::check)) >= Some(mildest)
        })
    };
    let levels =
        LEVELS.iter().zip(["SER", "RR", "SI", "RC", "RU"]).filter(|((level, _), _)| shows(level));
    let levels: Vec<_> = levels.map(|(_, short)| short).collect();
    if levels.is_empty() { "never".into() } else { levels.join(" ") }
}

#[test]
fn the_table_of_anomalies_in_the_manual_is_true() {
    let mut columns: Vec<(Vec<String>, Vec<String>)> = Vec::new();
    for config in each_protocol() {
        let cells = ANOMALIES
            .map(|(_, programs, mildest)| levels_showing(&config, programs, mildest))
            .to_vec();
        match columns.iter_mut().find(|(_, known)| *known == cells) {
            Some((names, _)) => names.push(format!("`{}`", config.protocol)),
            None => columns.push((vec![format!("`{}`", config.protocol)], cells)),
        }
    }
    let row = |first: &str, cells: Vec<String>| format!("| {first} | {} |\n", cells.join(" | "));
    let mut table = row("anomaly", columns.iter().map(|(names, _)| names.join(", ")).collect());
    table += &row("---", vec!["---".into(); columns.len()]);
    for (index, (name, ..)) in ANOMALIES.iter().enumerate() {
        table += &row(name, columns.iter().map(|(_, cells)| cells[index].clone()).collect());
    }
    assert_current("docs/isolation.md", |page| {
        let (before, rest) = page.split_once("| anomaly |").unwrap();
        format!("{before}{table}\n{}", rest.split_once("\n\n").unwrap().1)
    });
}
