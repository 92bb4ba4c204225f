//! A simulation of the protocol of 5.3.1 and 5.4.1, update by update.
//!
//! An update leaves a provisional record on its edge, and is *in flight* from its write at one end
//! to its write at the other. The cancellation rule then comes to this. An update is cancelled if
//! it was ever in flight together with one in the other direction, or if it has overtaken one in
//! its own. Of two that cross, both are cancelled: as in the formulas, the record of the first to
//! arrive is not erased before the second sees it.
//!
//! A queue that happens to grow long feeds itself and never drains. The formulas use only its mean
//! length, so a run saturates at a lower rate than they say, and a longer run at a lower one still.

use std::collections::VecDeque;

use ahash::AHashMap;

use super::{Model, Outcome, Simulation};
use crate::OutOfRange;
use crate::agenda::Agenda;
use crate::dice::Dice;
use crate::edges::{self, EdgeId};
use crate::range::{self, Result, require};

/// The length of a run, in updates.
const UPDATES: f64 = 1_500_000.0;
/// The first part of a run is not measured.
const WARM_UP: f64 = 0.05;
/// A stable queue with a load of 0.98 is this long once in 600 million arrivals.
const SATURATED_QUEUE: usize = 1000;
/// Records looked at. Only a few edges under a great load come near it.
const MOST_WORK: usize = 20_000_000;
const HALVINGS: usize = 6;

impl Model {
    /// The outcome at this many transactions per second, unless they saturate the arbiter.
    pub fn simulate(&self, arrivals: f64, simulation: Simulation) -> Result<Outcome> {
        self.run(arrivals, simulation)?
            .ok_or_else(|| OutOfRange("the simulated arbiter saturates".into()))
    }

    /// The arrival rate from which a run saturates the arbiter. It varies by some percent with the
    /// seed. `None` if the formulas know no such rate, or if a quarter more than theirs is stable.
    pub fn simulate_saturation(&self, simulation: Simulation) -> Result<Option<f64>> {
        let Some(predicted) = self.saturation() else { return Ok(None) };
        let (mut stable, mut saturated) = (0.0, 1.25 * predicted);
        if self.run(saturated, simulation)?.is_some() {
            return Ok(None);
        }
        for _ in 0..HALVINGS {
            let middle = f64::midpoint(stable, saturated);
            match self.run(middle, simulation)? {
                Some(_) => stable = middle,
                None => saturated = middle,
            }
        }
        Ok(Some(f64::midpoint(stable, saturated)))
    }

    /// `None` if the arbiter saturates.
    fn run(&self, arrivals: f64, simulation: Simulation) -> Result<Option<Outcome>> {
        range::arrivals(arrivals)?;
        let transactions = UPDATES / self.given.updates;
        let at_once = arrivals * self.given.updates * self.given.update_time;
        require!(
            at_once <= WARM_UP * transactions / 4.0,
            "{at_once:.0} transactions would run at once, which are too many to simulate"
        );
        let mut run = Run::new(self, arrivals, simulation);
        if !run.play(WARM_UP * transactions)? {
            return Ok(None);
        }
        run.totals = Totals::default();
        let Totals { ended, collided, arbitrated, hit, waited } = match run.play(transactions)? {
            true => run.totals,
            false => return Ok(None),
        };
        let outcome = Outcome {
            collision_aborts: arrivals * collided / ended,
            arbiter_aborts: arrivals * hit / ended,
            arbitrated: arbitrated / ended,
            load: arrivals * arbitrated / ended * self.given.service_time,
            response_time: waited / ended,
        };
        Ok((outcome.load < 1.0).then_some(outcome))
    }
}

type TransactionId = u64;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Arrival,
    FirstWrite(TransactionId),
    SecondWrite(TransactionId),
    Ruling,
}

#[derive(Default)]
struct Transaction {
    arrival: f64,
    updates: usize,
    /// Those that it has begun to update.
    edges: Vec<EdgeId>,
    predecessors: Vec<TransactionId>,
    is_on_hit_list: bool,
}

struct Record {
    owner: TransactionId,
    /// The direction, while it is in flight.
    flight: Option<bool>,
    has_crossed: bool,
}

#[derive(Default)]
struct Totals {
    ended: f64,
    collided: f64,
    arbitrated: f64,
    hit: f64,
    waited: f64,
}

struct Run<'a> {
    model: &'a Model,
    arrivals: f64,
    keep_predecessors: bool,
    dice: Dice,
    agenda: Agenda<Event>,
    next_id: TransactionId,
    open: AHashMap<TransactionId, Transaction>,
    /// Oldest first.
    records: AHashMap<EdgeId, Vec<Record>>,
    /// The arbiter is serving its head.
    queue: VecDeque<TransactionId>,
    work: usize,
    totals: Totals,
}

impl<'a> Run<'a> {
    fn new(model: &'a Model, arrivals: f64, simulation: Simulation) -> Self {
        let mut agenda = Agenda::new();
        agenda.after(0.0, Event::Arrival);
        Self {
            model,
            arrivals,
            keep_predecessors: simulation.keep_predecessors,
            dice: Dice::new(simulation.seed),
            agenda,
            next_id: 0,
            open: AHashMap::new(),
            records: AHashMap::new(),
            queue: VecDeque::new(),
            work: 0,
            totals: Totals::default(),
        }
    }

    /// Goes on until this many transactions have ended. Returns whether the arbiter has kept up.
    fn play(&mut self, transactions: f64) -> Result<bool> {
        while self.totals.ended < transactions
            && self.queue.len() < SATURATED_QUEUE
            && let Some(event) = self.agenda.advance()
        {
            match event {
                Event::Arrival => self.arrive(),
                Event::FirstWrite(id) => self.write_first_end(id),
                Event::SecondWrite(id) => self.write_second_end(id),
                Event::Ruling => self.rule(),
            }
            require!(self.work < MOST_WORK, "too many updates meet on one edge to simulate them");
        }
        Ok(self.queue.len() < SATURATED_QUEUE)
    }

    fn arrive(&mut self) {
        self.agenda.after(self.dice.exponential(self.arrivals.recip()), Event::Arrival);
        let updates = 1 + self.dice.weighted(self.model.lengths.iter().copied());
        let (arrival, edges) = (self.agenda.now(), Vec::with_capacity(updates));
        self.next_id += 1;
        self.open
            .insert(self.next_id, Transaction { arrival, updates, edges, ..Default::default() });
        self.begin_update(self.next_id);
    }

    /// What an update takes beyond its hop is spent before it writes.
    fn begin_update(&mut self, id: TransactionId) {
        let thinking = self.model.given.update_time - self.model.given.hop;
        if thinking > 0.0 {
            self.agenda.after(self.dice.exponential(thinking), Event::FirstWrite(id));
        } else {
            self.write_first_end(id);
        }
    }

    fn write_first_end(&mut self, id: TransactionId) {
        let Some(transaction) = self.open.get_mut(&id) else { return };
        let edge = edges::choose(&self.model.given.edges, &mut self.dice);
        let direction = self.dice.chance(0.5);
        let records = self.records.entry(edge).or_default();
        let mut has_crossed = false;
        for record in records.iter_mut().filter(|record| record.owner != id) {
            transaction.predecessors.push(record.owner);
            if record.flight == Some(!direction) {
                (record.has_crossed, has_crossed) = (true, true);
            }
        }
        self.work += records.len();
        records.push(Record { owner: id, flight: Some(direction), has_crossed });
        transaction.edges.push(edge);
        self.agenda.after(self.dice.exponential(self.model.given.hop), Event::SecondWrite(id));
    }

    fn write_second_end(&mut self, id: TransactionId) {
        let is_cancelled = self.land(id).unwrap_or_default();
        let transaction = &self.open[&id];
        let counts = |other| self.keep_predecessors || self.open.contains_key(other);
        if is_cancelled {
            self.totals.collided += 1.0;
            self.end(id);
        } else if transaction.edges.len() < transaction.updates {
            self.begin_update(id);
        } else if transaction.updates == 1 || !transaction.predecessors.iter().any(counts) {
            self.end(id);
        } else {
            self.totals.arbitrated += 1.0;
            self.queue.push_back(id);
            if self.queue.len() == 1 {
                self.serve();
            }
        }
    }

    /// Ends the flight of the transaction's update. Returns whether it is cancelled.
    fn land(&mut self, id: TransactionId) -> Option<bool> {
        let records = self.records.get_mut(self.open[&id].edges.last()?)?;
        let own = records.iter().rposition(|record| record.owner == id)?;
        let direction = records[own].flight.take();
        Some(records[own].has_crossed || records[..own].iter().any(|r| r.flight == direction))
    }

    fn serve(&mut self) {
        self.agenda.after(self.dice.exponential(self.model.given.service_time), Event::Ruling);
    }

    fn rule(&mut self) {
        let Some(transaction) = self.queue.pop_front().and_then(|id| self.end(id)) else { return };
        if transaction.is_on_hit_list {
            self.totals.hit += 1.0;
        } else {
            for id in transaction.predecessors {
                self.open.entry(id).and_modify(|other| other.is_on_hit_list = true);
            }
        }
        if !self.queue.is_empty() {
            self.serve();
        }
    }

    /// Commits or aborts. Either way, its records are no longer provisional.
    fn end(&mut self, id: TransactionId) -> Option<Transaction> {
        let transaction = self.open.remove(&id)?;
        for edge in &transaction.edges {
            let Some(records) = self.records.get_mut(edge) else { continue };
            records.retain(|record| record.owner != id);
            if records.is_empty() {
                self.records.remove(edge);
            }
        }
        self.totals.ended += 1.0;
        self.totals.waited += self.agenda.now() - transaction.arrival;
        Some(transaction)
    }
}
