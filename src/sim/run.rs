//! Runs a schedule as its clients would, and records what they saw.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::time::Duration;

use super::schedule::{Op, Schedule, Step, show_pairs, text};
use super::stage::Stage;
use super::{Outcome, Sim, State, judge};
use crate::{
    Begin, Blob, Config, Error, Isolation, Mutation, RefusalReason, Request, Response, Rule,
};

/// Time enough for any protocol's own pauses, and too little for a wait to time out.
const PATIENCE: Duration = Duration::from_secs(2);

/// Everything that the clients of a schedule saw.
#[derive(Clone)]
pub(super) struct History {
    pub initial: State,
    pub txns: Vec<Observed>,
    pub last: State,
    /// Each set of rules that was in force, with the number of replies before it.
    pub rules: Vec<(usize, Vec<Rule>)>,
    /// Whether the protocol reserves the adds to keys of the escrow class.
    pub escrows: bool,
    pub protocol: String,
}

#[derive(Clone)]
pub(super) struct Observed {
    pub name: u64,
    /// The level granted.
    pub level: Isolation,
    pub calls: Vec<Answered>,
    /// The number of replies, to anyone, that came before its first call.
    pub began: usize,
    /// The number of replies that came before the one that confirmed its commit.
    pub committed: Option<usize>,
}

#[derive(Clone)]
pub(super) struct Answered {
    pub request: Request,
    pub outcome: Outcome,
    /// The reply did not come within the step that made the call.
    pub waited: bool,
    /// The number of replies, to anyone, before the call was made and before it was answered.
    pub sent: usize,
    pub answered: usize,
}

impl Observed {
    pub(super) fn error(&self) -> Option<&Error> {
        self.calls.last().and_then(|call| call.outcome.as_ref().err())
    }

    /// Whether it was told for good that the data rules out its writes.
    pub(super) fn is_refused(&self) -> bool {
        self.error()
            .and_then(Error::refusal)
            .is_some_and(|why| why.reason != RefusalReason::ReadOnly)
    }

    pub(super) fn refused_key(&self) -> Option<&Blob> {
        self.error()?.refusal().filter(|_| self.is_refused()).map(|why| &why.key)
    }

    pub(super) fn is_validated(&self) -> bool {
        self.calls
            .last()
            .is_some_and(|call| matches!(call.request, Request::Validate) && call.outcome.is_ok())
    }

    /// The number of replies, to anyone, that came before its last.
    pub(super) fn ended(&self) -> usize {
        self.calls.last().map_or(self.began, |call| call.answered)
    }
}

struct Client {
    observed: Observed,
    queued: VecDeque<Op>,
    /// The call that awaits its reply, and whether it has had to wait.
    pending: Option<(Request, bool)>,
    tag: crate::Tag,
    sent: usize,
    ended: bool,
}

struct Runner<S> {
    sim: S,
    clients: BTreeMap<u64, Client>,
    replies: usize,
    rules: Vec<(usize, Vec<Rule>)>,
    /// The changes of rules that await their reply.
    changes: Vec<(crate::Tag, Request)>,
}

/// Fails if the schedule gets stuck, leaves something behind, or does not survive a restart.
pub(super) fn run(config: &Config, schedule: &Schedule) -> Result<History, String> {
    run_on(Sim::new(config.clone()), config, schedule)
}

pub(super) fn run_on<S: Stage>(
    sim: S,
    config: &Config,
    schedule: &Schedule,
) -> Result<History, String> {
    let mut runner = Runner {
        sim,
        clients: BTreeMap::new(),
        replies: 0,
        rules: vec![(0, Vec::new())],
        changes: Vec::new(),
    };
    let load = schedule
        .data
        .iter()
        .map(|(key, value)| Mutation::Put { key: key.clone(), value: value.clone() });
    runner.sim.submit(0, Request::Write(load.collect()));
    let loaded = std::iter::repeat_with(|| {
        runner.sim.settle();
        runner.sim.take_replies().pop()
    });
    loaded.flatten().next().unwrap().result.unwrap();
    for step in &schedule.steps {
        runner.take(step);
        if runner.changes.is_empty()
            && !matches!(step, Step::Txn { settles: false, .. } | Step::Collect | Step::Checkpoint)
            && let Some(state) = runner.sim.state()
        {
            judge::check_bounds(&runner.rules.last().unwrap().1, &state)?;
        }
    }
    for client in runner.clients.values_mut() {
        client.queued.push_back(Op::Call(Request::Abort));
    }
    runner.settle();
    runner.sleep(PATIENCE);
    // Letters that are late can make each of a client's calls wait.
    for _ in 0..100 {
        if S::IS_SPREAD && runner.clients.values().any(|client| !client.ended) {
            runner.sim.sleep(Duration::from_millis(10));
            runner.settle();
        }
    }
    if S::IS_SPREAD {
        runner.sim.sleep(Duration::from_millis(200));
    }
    if let Some((name, _)) = runner.clients.iter().find(|(_, client)| !client.ended) {
        return Err(format!("t{name} is stuck"));
    }

    let Runner { mut sim, clients, rules, .. } = runner;
    let (last, escrows) = (sim.finish(&rules.last().unwrap().1)?, sim.escrows());
    let txns = clients.into_values().map(|client| client.observed).collect();
    let (initial, protocol) = (schedule.data.clone(), config.protocol.clone());
    Ok(History { initial, txns, last, rules, escrows, protocol })
}

impl<S: Stage> Runner<S> {
    fn take(&mut self, step: &Step) {
        match step {
            Step::Rule(change) => {
                self.changes.push((self.sim.submit(0, change.clone()), change.clone()));
                while !self.changes.is_empty() {
                    self.settle();
                    self.sim.sleep(Duration::from_millis(if self.changes.is_empty() {
                        0
                    } else {
                        1000
                    }));
                }
            }
            Step::Collect => self.sim.collect(),
            Step::Checkpoint => self.sim.do_chore(),
            Step::Sleep(ms) => self.sleep(Duration::from_millis(*ms)),
            Step::Txn { txn, ops, settles } => {
                // Each autocommit step is a transaction of its own, named from 100 up.
                let name = if *txn == 0 { 100 + self.clients.len() as u64 } else { *txn };
                let client = self
                    .clients
                    .entry(name)
                    .or_insert_with(|| Client::new(name, ops, self.replies));
                client.queued.extend(ops.iter().cloned());
                if *settles {
                    self.settle();
                } else {
                    self.exchange(S::step);
                }
            }
        }
    }

    fn sleep(&mut self, time: Duration) {
        const SLICES: u32 = 20;
        for slice in 0..SLICES {
            // Clients get to answer between the slices, for as long as any is waiting.
            let idle = self.clients.values().all(|client| client.pending.is_none());
            self.sim.sleep(time / SLICES * if idle { SLICES - slice } else { 1 });
            self.settle();
            if idle {
                return;
            }
        }
    }

    fn settle(&mut self) {
        while self.exchange(S::settle) {}
        for (_, waited) in self.clients.values_mut().filter_map(|client| client.pending.as_mut()) {
            *waited = true;
        }
    }

    /// Sends each client's next call, runs the engine, and returns whether any reply came.
    fn exchange(&mut self, run: impl FnOnce(&mut S)) -> bool {
        for (name, client) in &mut self.clients {
            if let Some(request) = client.next_call() {
                let tag = self
                    .sim
                    .submit(if client.is_autocommit() { 0 } else { *name }, request.clone());
                (client.pending, client.tag, client.sent) =
                    (Some((request, false)), tag, self.replies);
            }
        }
        run(&mut self.sim);
        let replies = self.sim.take_replies();
        let any = !replies.is_empty();
        for reply in replies {
            if let Some((_, change)) = self.changes.pop_if(|(tag, _)| *tag == reply.tag) {
                // A call that was made before this reply may have committed before the change.
                self.replies += usize::from(S::IS_SPREAD);
                self.rules.extend(
                    reply
                        .result
                        .is_ok()
                        .then(|| (self.replies, changed(&self.rules.last().unwrap().1, change))),
                );
                continue;
            }
            let client = self.clients.values_mut().find(|client| client.tag == reply.tag).unwrap();
            client.receive(reply.result, self.replies);
            self.replies += 1;
        }
        any
    }
}

/// The rules after a change that has succeeded, by prefix.
pub(super) fn changed(rules: &[Rule], change: Request) -> Vec<Rule> {
    let (prefix, new) = match change {
        Request::SetRule(rule) => (rule.prefix.clone(), Some(rule)),
        Request::DeleteRule(prefix) => (prefix, None),
        _ => unreachable!(),
    };
    let mut rules: Vec<_> =
        rules.iter().filter(|rule| rule.prefix != prefix).cloned().chain(new).collect();
    rules.sort_by_key(|rule| rule.prefix.clone());
    rules
}

impl Client {
    fn new(name: u64, first: &[Op], began: usize) -> Self {
        let observed = Observed {
            name,
            level: Isolation::Serializable,
            calls: Vec::new(),
            began,
            committed: None,
        };
        let mut client = Self {
            observed,
            queued: VecDeque::new(),
            pending: None,
            tag: crate::Tag::default(),
            sent: 0,
            ended: false,
        };
        if !client.is_autocommit() && !matches!(first.first(), Some(Op::Call(Request::Begin(_)))) {
            client.queued.push_back(Op::Call(Request::Begin(Begin::default())));
        }
        client
    }

    fn is_autocommit(&self) -> bool {
        self.observed.name >= 100
    }

    fn next_call(&mut self) -> Option<Request> {
        while self.pending.is_none() && !self.ended {
            match self.queued.pop_front()? {
                Op::Call(request) => return Some(request),
                Op::QuitIf { found } if found == self.found_something() => {
                    return Some(Request::Abort);
                }
                Op::QuitIf { .. } => {}
            }
        }
        None
    }

    fn found_something(&self) -> bool {
        match &self.observed.calls.last().unwrap().outcome {
            Ok(Response::Values(values)) => values.iter().any(Option::is_some),
            Ok(Response::Page { entries, .. }) => !entries.is_empty(),
            _ => panic!("quit-if must follow a read"),
        }
    }

    fn receive(&mut self, outcome: Outcome, position: usize) {
        let (request, waited) = self.pending.take().unwrap();
        let committed =
            outcome.as_ref().is_ok_and(|r| *r == Response::Committed || self.is_autocommit());
        self.observed.committed = committed.then_some(position);
        self.ended = committed || matches!(outcome, Err(_) | Ok(Response::Aborted));
        if let Ok(Response::Begun(level)) = outcome {
            self.observed.level = level;
        }
        self.observed.calls.push(Answered {
            request,
            outcome,
            waited,
            sent: self.sent,
            answered: position,
        });
    }
}

/// One line for each transaction, with what it read and how it ended, and one for the final state.
impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for txn in &self.txns {
            let events: Vec<String> = txn.calls.iter().filter_map(Answered::describe).collect();
            writeln!(f, "  t{}: {}", txn.name, events.join(", "))?;
        }
        writeln!(f, "  end: {}", show_pairs(self.last.iter()))
    }
}

impl Answered {
    fn describe(&self) -> Option<String> {
        let call = Op::Call(self.request.clone()).to_string();
        let verb = call.split(' ').next()?;
        let result = match (&self.request, &self.outcome) {
            (_, Err(error)) => match error.conflict() {
                Some(conflict) => format!("{} at {verb}", conflict.rule.to_uppercase()),
                None => format!("{:?} at {verb}", error.kind()),
            },
            (Request::Read(read), Ok(Response::Values(values))) => {
                let shown = values.iter().map(|value| value.as_ref().map_or("-", text));
                let pairs: Vec<_> =
                    read.keys.iter().zip(shown).map(|(k, v)| format!("{}={v}", text(k))).collect();
                pairs.join(" ")
            }
            (_, Ok(Response::Page { entries, .. })) => {
                format!("[{}]", show_pairs(entries.iter().map(|e| (&e.key, &e.value))))
            }
            (_, Ok(Response::Committed)) => "commits".into(),
            (Request::Validate, Ok(_)) => "is validated".into(),
            (_, Ok(Response::Aborted)) => "rolls back".into(),
            _ => return self.waited.then(|| format!("waits at {verb}")),
        };
        Some(if self.waited { format!("waits, {result}") } else { result })
    }
}
