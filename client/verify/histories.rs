//! The checker on histories with known anomalies, with the `adya` crate as a second opinion.

use sennitdb_client::Isolation;

use super::anomaly::Kind;
use super::check;
use super::history::{History, Op, Txn};
use super::level::Level;

/// Transactions are parted by `|`, and all overlap unless `>` puts one after those before it.
/// `r1=23` reads key 1 as `[2, 3]`, `s1=` scans past the absent key 1, and `a1=23` appends 3 to
/// `[2]`. `!` aborts, and `rc` sets the level.
fn history(text: &str) -> History {
    let parse = |(number, txn): (usize, &str)| {
        let words: Vec<&str> = txn.split_whitespace().collect();
        let op = |word: &&str| {
            let (head, digits) = word.split_once('=')?;
            let (key, list) =
                (head[1..].parse().unwrap(), digits.bytes().map(|d| u64::from(d - b'0')).collect());
            Some(if head.starts_with('a') {
                Op::Append { key, list }
            } else {
                Op::Read { key, list, by_scan: head.starts_with('s') }
            })
        };
        let began = number as u64 + if words.contains(&">") { 100 } else { 0 };
        Txn {
            session: number as u32,
            level: if words.contains(&"rc") {
                Isolation::ReadCommitted
            } else {
                Isolation::Serializable
            },
            ops: words.iter().filter_map(op).collect(),
            committed: !words.contains(&"!"),
            began,
            ended: began + 50,
        }
    };
    History { txns: text.split('|').enumerate().map(parse).collect() }
}

fn kinds(text: &str, level: Level) -> Vec<Kind> {
    check::find(&history(text), level).iter().map(|anomaly| anomaly.kind).collect()
}

/// Each ends with a reader of the final lists, from which Elle's method learns their order.
const KNOWN: [(&str, Option<Kind>); 14] = [
    ("r1= a1=1 | r1=1 a1=12 r1=12 | r1=1 s2= | a2=3 ! | > r1=12", None),
    ("r1=7 | > r2=", Some(Kind::Garbage)),
    ("a1=1 r1= | > r1=1", Some(Kind::Internal)),
    ("a1=1 a2=43 | a1=12 a2=4 | > r1=12 r2=43", Some(Kind::G0)),
    ("a1=1 ! | r1=1 | > r2=", Some(Kind::G1a)),
    ("a1=1 a1=12 | r1=1 | > r1=12", Some(Kind::G1b)),
    ("a1=1 r2=2 | a2=2 r1=1 | > r1=1 r2=2", Some(Kind::G1c)),
    ("r1= r2=2 | a1=1 a2=2 | > r1=1 r2=2", Some(Kind::GSingle)),
    ("r1= a1=1 | r1= a1=2 | r1=2", Some(Kind::GSingle)),
    ("s1= r2=2 | a1=1 a2=2 | > r1=1 r2=2", Some(Kind::GSinglePredicate)),
    ("a1=1 | a2=2 | r1=1 r2= | r2=2 r1= | > r1=1 r2=2", Some(Kind::GNonadjacent)),
    ("a1=1 | a2=2 | r1=1 s2= | r2=2 r1= | > r1=1 r2=2", Some(Kind::GNonadjacentPredicate)),
    ("r2= a1=1 | r1= a2=2 | > r1=1 r2=2", Some(Kind::G2Item)),
    ("s2= a1=1 | s1= a2=2 | > r1=1 r2=2", Some(Kind::G2)),
];

#[test]
fn each_known_anomaly_is_found_under_its_name() {
    for (text, expected) in KNOWN {
        assert_eq!(kinds(text, Level::Serializable).first().copied(), expected, "{text}");
    }
    assert_eq!(kinds("a1=1 | > r1= | > r1=1", Level::Serializable), [Kind::Stale]);
    assert_eq!(kinds("a1=1 | > r1=", Level::Serializable), [Kind::LostWrite]);
}

#[test]
fn the_cycle_shown_is_the_shortest() {
    let long_and_short = history("r1= a2=1 | r2= a3=2 | r3= a1=3 | r4= a5=4 | r5= a4=5");
    let found = check::find(&long_and_short, Level::Serializable);
    let expected = [
        "T3 comes before T4: it read key 4 without T4's append",
        "T4 comes before T3: it read key 5 without T3's append",
    ];
    assert_eq!((found.len(), &found[0].evidence[..]), (1, &expected.map(String::from)[..]));
}

#[test]
fn with_mixed_levels_only_obligatory_edges_count() {
    assert_eq!(kinds("rc r2= a1=1 | r1= a2=2", Level::Mixed), []);
    assert_eq!(kinds("r1= r2=2 | rc a1=1 a2=2", Level::Mixed), [Kind::GSingle]);
}

#[test]
fn an_independent_checker_agrees_on_the_saved_histories() {
    for (text, expected) in KNOWN {
        let mut saved = Vec::new();
        history(text).write_elle(&mut saved).unwrap();
        let parsed = adya::History::from_json(str::from_utf8(&saved).unwrap()).unwrap();
        let options = adya::Opts { models: vec!["serializable".into()], ..Default::default() };
        let report = adya::check(&parsed, adya::Workload::ListAppend, &options);
        assert_eq!(report.valid == adya::Valid::True, expected.is_none(), "{text}");
    }
}
