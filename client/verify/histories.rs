//! The checker on histories with known anomalies, with the `adya` crate as a second opinion.

use sennitdb_client::Isolation;

use super::anomaly::Kind;
use super::history::{History, Op, Txn};
use super::level::Level;
use super::{check, elle};

/// Transactions are parted by `|`, and all overlap unless `>` puts one after those without, or `>>`
/// after those too. `*` overlaps them all. `r1=23` reads key 1 as `[2, 3]`, `s1=` scans past the
/// absent key 1, `a1=23` appends 3 to `[2]`, and `d1=23` deletes `[2]` with the number 3. `!`
/// aborts, and `rc` or `ru` sets the level.
fn history(text: &str) -> History {
    let parse = |(number, txn): (usize, &str)| {
        let words: Vec<&str> = txn.split_whitespace().collect();
        let op = |word: &&str| {
            let (head, digits) = word.split_once('=')?;
            let (key, list) =
                (head[1..].parse().unwrap(), digits.bytes().map(|d| u64::from(d - b'0')).collect());
            Some(match &head[..1] {
                "a" => Op::Append { key, list },
                "d" => Op::Delete { key, list },
                read => Op::Read { key, list, by_scan: read == "s" },
            })
        };
        let era = words.iter().find(|word| word.starts_with('>')).map_or(0, |word| word.len());
        let began = (number + 100 * era) as u64;
        Txn {
            session: number as u32,
            level: if words.contains(&"rc") {
                Isolation::ReadCommitted
            } else if words.contains(&"ru") {
                Isolation::ReadUncommitted
            } else {
                Isolation::Serializable
            },
            ops: words.iter().filter_map(op).collect(),
            committed: !words.contains(&"!"),
            began,
            ended: began + if words.contains(&"*") { 1000 } else { 50 },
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

const KNOWN_WITH_DELETES: [(&str, Option<Kind>); 16] = [
    // Absent before, between and after two lives.
    ("r1= a1=1 | r1= | > r1=1 d1=12 r1= | > s1= | > r1= a1=3 | > r1=3 d1=34 | >> r1=", None),
    // A reader that overlaps a whole life may be on either side of it.
    ("* r1= r2=3 | r1= a1=1 | > r1=1 d1=12 a2=3 | >> r1= r2=3", None),
    ("* r1= r2= | r1= a1=1 a2=3 | > r1=1 d1=12 | >> r1= r2=3", None),
    // So may a creator, whatever its number says.
    ("* r1= a1=1 | r1= a1=2 | > r1=2 d1=23 | >> r1=1", None),
    // Writes that leave the key as they found it, absent or present.
    ("r1= d1=1 | r1= a1=2 d1=23 | r1= a1=4 | > r1=4 d1=45 r1= a1=456 | >> r1=456", None),
    ("a1=1 | > r1=1 d1=12 r1=1 | >> r1=", Some(Kind::Internal)),
    ("a1=1 | > d1=12 a2=43 | > r1= a1=5 a2=4 | >> r1=5 r2=43", Some(Kind::G0)),
    ("a1=1 | > r1=1 d1=12 r2=3 | > a2=3 s1= | >> r1= r2=3", Some(Kind::G1c)),
    // Read skew: it sees one write of a transaction, and misses another.
    ("a1=1 | > d1=12 a2=3 | > r1=1 r2=3 | >> r1= r2=3", Some(Kind::GSingle)),
    ("a1=1 | > d1=12 a2=3 | > s1= r2= | >> r1= r2=3", Some(Kind::GSingle)),
    // A row that moves is found in neither place.
    ("a1=1 | > d1=12 a2=3 | > s1= s2= | >> r1= r2=3", Some(Kind::GSinglePredicate)),
    // Lost updates: a delete against an append, and two who create a key again.
    ("a1=1 | > r1=1 d1=12 | > r1=1 a1=13 | >> r1=13", Some(Kind::GSingle)),
    ("a1=1 | d1=12 | > r1= a1=3 | > r1= a1=4 | >> r1=4", Some(Kind::GSingle)),
    // Write skew: each deletes the row that the other counts on, or fills the other's gap.
    ("a1=1 a2=2 | > s2=2 d1=13 | > s1=1 d2=24 | >> r1= r2=", Some(Kind::G2Item)),
    ("a1=1 a2=2 | d1=13 d2=24 | > s2= a1=5 | > s1= a2=6 | >> r1=5 r2=6", Some(Kind::G2)),
    (
        "a1=1 a2=2 | > d1=13 | > d2=24 | > r1= r2=2 | > r2= r1=1 | >> r1= r2=",
        Some(Kind::GNonadjacent),
    ),
];

#[test]
fn each_known_anomaly_with_deletes_is_found_under_its_name() {
    for (text, expected) in KNOWN_WITH_DELETES {
        assert_eq!(kinds(text, Level::Serializable).first().copied(), expected, "{text}");
    }
}

#[test]
fn a_key_that_is_wrongly_absent_or_back_is_blamed_on_the_mildest_cause() {
    for (text, expected) in [
        ("a1=1 | > d1=12 | >> r1=1 | >> r1=", Kind::Stale),
        ("a1=1 | > d1=12 | >> r1=1", Kind::LostWrite),
        ("a1=1 | > r1= | >> d1=12 | >> r1=", Kind::Stale),
        ("a1=1 | d1=12 | > a1=3 | >> s1= | >> r1=3", Kind::Stale),
        ("a1=1 | > d1=12 ! | >> r1=", Kind::LostWrite),
        ("a1=1 | > d1=12 ! | > s1= | >> r1=1", Kind::G1a),
        ("a1=1 | > d1=12 a1=123 | > r1= | >> r1=123", Kind::G1b),
        ("a1=1 d1=12 | r1=1 | > r1=", Kind::G1b),
        ("a1=1 | d1=12 | r1=12 | > r1=", Kind::Garbage),
    ] {
        assert_eq!(kinds(text, Level::Serializable), [expected], "{text}");
    }
    assert_eq!(kinds("a1=1 | > d1=12 ! | > ru r1= | >> r1=1", Level::Mixed), []);
}

#[test]
fn the_evidence_names_a_delete() {
    let found = check::find(&history("a1=1 a2=2 | > d1=13 d2=24 | > r1= r2=2"), Level::Snapshot);
    let expected = [
        "T2 comes before T1: it read key 2 without T1's delete",
        "T1 comes before T2: T2 read key 1 after its delete",
    ];
    assert_eq!((found.len(), &found[0].evidence[..]), (1, &expected.map(String::from)[..]));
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
    for (text, expected) in KNOWN.into_iter().chain(KNOWN_WITH_DELETES) {
        let mut saved = Vec::new();
        elle::write(&history(text), &mut saved).unwrap();
        let parsed = adya::History::from_json(str::from_utf8(&saved).unwrap()).unwrap();
        let options = adya::Opts { models: vec!["serializable".into()], ..Default::default() };
        let report = adya::check(&parsed, adya::Workload::ListAppend, &options);
        assert_eq!(report.valid == adya::Valid::True, expected.is_none(), "{text}");
    }
}
