//! Schedules, and the script language that they are written and printed in.
//!
//! ```text
//! data x=1 y=1                   the state before the first step
//! t1 begin snapshot              optional; also: read-only, timeout=MS, key=K, losses=N
//! t1 get x y; put x=2            one step of transaction 1, of two calls
//! t2 scan a..m limit=1 &         `&`: take the next step before this one has come to rest
//! t1 commit
//! rule stock* escrow min=0      also: max=N, and `unrule stock*`
//! collect                        also: checkpoint (one step of one), sleep MS
//! ```
//!
//! The calls are `get`, `claim` (a read for update) and `peek` (an unchecked one); `put k=v`,
//! `delete k`, `clear RANGE`, `add k N` and `check k[=v]`, which ` + ` joins into one write;
//! `scan RANGE [limit=N] [reverse] [keys] [count] [values=RANGE]`; `ttl MS WRITE` and
//! `once KEY WRITE`; `commit [key=K]`, `validate` and `abort`.
//! `quit-if found` and `quit-if missing` abort if the last read did, or did
//! not, find something. A range is `a..b`, `a..` or `prefix*`. Transaction 0 autocommits.

use std::fmt;
use std::time::Duration;

use super::State;
use crate::base::Moment;
use crate::txn::Age;
use crate::{Begin, Blob, Filter, Isolation, KeyClass, Mutation, Read, Request, Rule, Scan};

pub(super) const LEVELS: [(&str, Isolation); 5] = [
    ("serializable", Isolation::Serializable),
    ("repeatable-read", Isolation::RepeatableRead),
    ("snapshot", Isolation::Snapshot),
    ("read-committed", Isolation::ReadCommitted),
    ("read-uncommitted", Isolation::ReadUncommitted),
];

pub(super) const CLASSES: [(&str, KeyClass); 4] = [
    ("optimistic", KeyClass::Optimistic),
    ("reconcile", KeyClass::Reconcile),
    ("pessimistic", KeyClass::Pessimistic),
    ("escrow", KeyClass::Escrow),
];

#[derive(Clone, Default)]
pub(super) struct Schedule {
    pub data: State,
    pub steps: Vec<Step>,
}

#[derive(Clone)]
pub(super) enum Step {
    Txn {
        txn: u64,
        ops: Vec<Op>,
        settles: bool,
    },
    /// A change of rules, which runs to its end.
    Rule(Request),
    Collect,
    Checkpoint,
    Sleep(u64),
}

#[derive(Clone, Debug)]
pub(super) enum Op {
    Call(Request),
    QuitIf { found: bool },
}

impl Schedule {
    pub(super) fn parse(script: &str) -> Self {
        let mut schedule = Self::default();
        for line in
            script.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'))
        {
            let (head, rest) = line.split_once(' ').unwrap_or((line, ""));
            match head {
                "data" => schedule.data.extend(rest.split_whitespace().map(pair)),
                "rule" | "unrule" => schedule.steps.push(Step::Rule(request(line))),
                "collect" => schedule.steps.push(Step::Collect),
                "checkpoint" => schedule.steps.push(Step::Checkpoint),
                "sleep" => schedule.steps.push(Step::Sleep(rest.parse().unwrap())),
                _ => schedule.steps.push(Step::Txn {
                    txn: head.strip_prefix('t').and_then(|n| n.parse().ok()).expect(line),
                    ops: rest.trim_end_matches('&').split(';').map(Op::parse).collect(),
                    settles: !rest.ends_with('&'),
                }),
            }
        }
        schedule
    }

    /// Every schedule that keeps the steps of each transaction in their order.
    pub(super) fn interleavings(&self) -> Vec<Self> {
        fn extend(prefix: &Schedule, rest: &[Step], all: &mut Vec<Schedule>) {
            if rest.is_empty() {
                all.push(prefix.clone());
            }
            for (index, step) in rest.iter().enumerate() {
                if rest[..index].iter().all(|earlier| earlier.txn() != step.txn()) {
                    let mut longer = prefix.clone();
                    longer.steps.push(step.clone());
                    extend(&longer, &[&rest[..index], &rest[index + 1..]].concat(), all);
                }
            }
        }
        let mut all = Vec::new();
        extend(&Self { steps: Vec::new(), ..self.clone() }, &self.steps, &mut all);
        all
    }
}

impl Step {
    pub(super) fn txn(&self) -> Option<u64> {
        if let Self::Txn { txn, .. } = self { Some(*txn) } else { None }
    }
}

impl Op {
    fn parse(text: &str) -> Self {
        match text.trim().strip_prefix("quit-if ") {
            Some(condition) => Self::QuitIf { found: condition == "found" },
            None => Self::Call(request(text)),
        }
    }
}

/// Parses one call.
pub(super) fn request(text: &str) -> Request {
    let words: Vec<&str> = text.split_whitespace().collect();
    let option = |name: &str| words.iter().find_map(|word| word.strip_prefix(name));
    let keys = || words[1..].iter().map(|key| Blob::from(*key));
    let mutations = |text: &str| match request(text) {
        Request::Write(mutations) => mutations,
        _ => panic!("it is no write: {text}"),
    };
    match words[0] {
        "once" => {
            Request::WriteOnce { key: words[1].into(), mutations: mutations(&words[2..].join(" ")) }
        }
        _ if text.contains(" + ") => {
            Request::Write(text.split(" + ").flat_map(mutations).collect())
        }
        "ttl" => {
            let ttl_ms = words[1].parse().unwrap();
            let expiring = |mutation| match mutation {
                Mutation::Put { key, value } => Mutation::PutExpiring { key, value, ttl_ms },
                Mutation::Add { key, delta } => Mutation::AddExpiring { key, delta, ttl_ms },
                _ => panic!("only a put or an add takes a ttl: {text}"),
            };
            Request::Write(mutations(&words[2..].join(" ")).into_iter().map(expiring).collect())
        }
        "check" => {
            let (key, value) = words[1].split_once('=').unzip();
            let (key, value) = (key.unwrap_or(words[1]).into(), value.map(Blob::from));
            Request::Write(vec![Mutation::Check { key, value }])
        }
        "begin" => Request::Begin(Begin {
            isolation: LEVELS
                .iter()
                .find(|(name, _)| words.contains(name))
                .map_or(Isolation::Serializable, |l| l.1),
            read_only: words.contains(&"read-only"),
            timeout: option("timeout=").map(|ms| Duration::from_millis(ms.parse().unwrap())),
            label: option("label=").map(Into::into),
            idempotency_key: option("key=").map(Into::into),
            retry_token: option("losses=").map_or(Blob::default(), |n| token(n.parse().unwrap())),
        }),
        verb @ ("get" | "claim" | "peek") => Request::Read(Read {
            keys: keys().collect(),
            for_update: verb == "claim",
            unchecked: verb == "peek",
        }),
        "put" => Request::Write(
            words[1..]
                .iter()
                .map(|w| pair(w))
                .map(|(key, value)| Mutation::Put { key, value })
                .collect(),
        ),
        "delete" => Request::Write(keys().map(|key| Mutation::Delete { key }).collect()),
        "add" => {
            let add = |words: &[&str]| Mutation::Add {
                key: words[0].into(),
                delta: words[1].parse().unwrap(),
            };
            Request::Write(words[1..].chunks(2).map(add).collect())
        }
        "clear" => {
            let (start, end) = range(words[1]);
            Request::Write(vec![Mutation::DeleteRange { start, end }])
        }
        "scan" => Request::Scan(Scan {
            start: range(words[1]).0,
            end: range(words[1]).1,
            limit: option("limit=").map_or(0, |limit| limit.parse().unwrap()),
            reverse: words.contains(&"reverse"),
            keys_only: words.contains(&"keys"),
            count_only: words.contains(&"count"),
            filter: option("values=").map(range).map(|(start, end)| Filter {
                start,
                end,
                ..Filter::default()
            }),
        }),
        "rule" => Request::SetRule(Rule {
            prefix: range(words[1]).0,
            class: CLASSES.iter().find(|(name, _)| words.contains(name)).map(|class| class.1),
            min: option("min=").map(|min| min.parse().unwrap()),
            max: option("max=").map(|max| max.parse().unwrap()),
        }),
        "unrule" => Request::DeleteRule(range(words[1]).0),
        "commit" => option("key=").map_or(Request::Commit, |key| Request::CommitOnce(key.into())),
        "validate" => Request::Validate,
        "abort" => Request::Abort,
        _ => panic!("unknown call: {text}"),
    }
}

/// The retry token of a transaction that began with the engine, and has lost this often.
pub(super) fn token(losses: u8) -> Blob {
    Age { losses, born: Moment::default() }.to_token(Duration::ZERO)
}

fn pair(text: &str) -> (Blob, Blob) {
    text.split_once('=').map(|(key, value)| (key.into(), value.into())).expect(text)
}

fn range(text: &str) -> (Blob, Blob) {
    let Some(prefix) = text.strip_suffix('*') else {
        return text.split_once("..").map(|(start, end)| (start.into(), end.into())).expect(text);
    };
    let mut end = prefix.as_bytes().to_vec();
    end.last_mut().into_iter().for_each(|last| *last += 1);
    (prefix.into(), Blob::new(&end))
}

pub(super) fn text(bytes: &Blob) -> &str {
    str::from_utf8(bytes).unwrap()
}

impl fmt::Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flag = |set: bool, name: &str| set.then(|| name.to_owned());
        let span = |start, end| format!("{}..{}", text(start), text(end));
        let words: Vec<Option<String>> = match self {
            Self::QuitIf { found } => {
                vec![flag(true, "quit-if"), flag(*found, "found"), flag(!found, "missing")]
            }
            Self::Call(Request::Begin(begin)) => vec![
                LEVELS
                    .iter()
                    .find(|level| level.1 == begin.isolation)
                    .map(|level| format!("begin {}", level.0)),
                flag(begin.read_only, "read-only"),
                begin.timeout.map(|timeout| format!("timeout={}", timeout.as_millis())),
                begin.retry_token.get(1).map(|losses| format!("losses={losses}")),
            ],
            Self::Call(Request::Read(read)) => {
                let verb = if read.for_update {
                    "claim"
                } else if read.unchecked {
                    "peek"
                } else {
                    "get"
                };
                [verb]
                    .into_iter()
                    .chain(read.keys.iter().map(text))
                    .map(|word| Some(word.into()))
                    .collect()
            }
            Self::Call(Request::Write(mutations)) => {
                let parts: Vec<_> = (mutations.iter())
                    .map(|mutation| match mutation {
                        Mutation::Put { key, value } => {
                            ("put", format!("{}={}", text(key), text(value)))
                        }
                        Mutation::Delete { key } => ("delete", text(key).into()),
                        Mutation::DeleteRange { start, end } => ("clear", span(start, end)),
                        Mutation::Add { key, delta } => ("add", format!("{} {delta}", text(key))),
                        Mutation::PutExpiring { key, value, ttl_ms } => {
                            ("ttl", format!("{ttl_ms} put {}={}", text(key), text(value)))
                        }
                        Mutation::AddExpiring { key, delta, ttl_ms } => {
                            ("ttl", format!("{ttl_ms} add {} {delta}", text(key)))
                        }
                        Mutation::Check { key, value: None } => ("check", text(key).into()),
                        Mutation::Check { key, value: Some(value) } => {
                            ("check", format!("{}={}", text(key), text(value)))
                        }
                    })
                    .collect();
                let is_one_verb =
                    |a: &(&str, _), b: &(&str, _)| a.0 == b.0 && !["ttl", "check"].contains(&a.0);
                let runs = parts.chunk_by(is_one_verb).map(|run| {
                    run.iter().fold(run[0].0.to_owned(), |words, part| words + " " + &part.1)
                });
                vec![Some(Vec::from_iter(runs).join(" + "))]
            }
            Self::Call(Request::Scan(scan)) => vec![
                Some(format!("scan {}", span(&scan.start, &scan.end))),
                flag(scan.limit > 0, &format!("limit={}", scan.limit)),
                flag(scan.reverse, "reverse"),
                flag(scan.keys_only, "keys"),
                flag(scan.count_only, "count"),
                scan.filter
                    .as_ref()
                    .map(|filter| format!("values={}", span(&filter.start, &filter.end))),
            ],
            Self::Call(Request::SetRule(rule)) => vec![
                Some(format!("rule {}*", text(&rule.prefix))),
                CLASSES
                    .iter()
                    .find(|class| Some(class.1) == rule.class)
                    .map(|class| class.0.into()),
                rule.min.map(|min| format!("min={min}")),
                rule.max.map(|max| format!("max={max}")),
            ],
            Self::Call(Request::DeleteRule(prefix)) => {
                vec![Some(format!("unrule {}*", text(prefix)))]
            }
            Self::Call(Request::CommitOnce(key)) => vec![Some(format!("commit key={}", text(key)))],
            Self::Call(Request::WriteOnce { key, mutations }) => {
                let write = Self::Call(Request::Write(mutations.clone()));
                vec![Some(format!("once {} {write}", text(key)))]
            }
            Self::Call(Request::Validate) => vec![flag(true, "validate")],
            Self::Call(Request::Backup | Request::BackupWithKeys) => vec![flag(true, "backup")],
            Self::Call(Request::Commit) => vec![flag(true, "commit")],
            Self::Call(
                Request::Abort | Request::Reject(_) | Request::Forget(_) | Request::Move { .. },
            ) => {
                vec![flag(true, "abort")]
            }
        };
        f.write_str(&words.into_iter().flatten().collect::<Vec<_>>().join(" "))
    }
}

/// `x=1 y=2`, or `nothing`.
pub(super) fn show_pairs<'a>(pairs: impl Iterator<Item = (&'a Blob, &'a Blob)>) -> String {
    let pairs: Vec<_> =
        pairs.map(|(key, value)| format!("{}={}", text(key), text(value))).collect();
    if pairs.is_empty() { "nothing".into() } else { pairs.join(" ") }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.data.is_empty() {
            writeln!(f, "data {}", show_pairs(self.data.iter()))?;
        }
        self.steps.iter().try_for_each(|step| match step {
            Step::Txn { txn, ops, settles } => {
                let ops: Vec<_> = ops.iter().map(Op::to_string).collect();
                writeln!(f, "t{txn} {}{}", ops.join("; "), if *settles { "" } else { " &" })
            }
            Step::Rule(change) => writeln!(f, "{}", Op::Call(change.clone())),
            Step::Collect => writeln!(f, "collect"),
            Step::Checkpoint => writeln!(f, "checkpoint"),
            Step::Sleep(ms) => writeln!(f, "sleep {ms}"),
        })
    }
}
