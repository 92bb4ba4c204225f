//! A call that writes edges: its checks, and the two protocols that need no provisional updates.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;

use crate::pointer::Pointer;
use crate::writer::Update;
use crate::{Action, Change, Edge, End, Error, Graph, Leftovers, Protocol, Store};

const MOST_IN_A_TRANSACTION: usize = 10_000;
/// Each takes four steps in a row, and all must be over before the writer is taken for dead.
const MOST_IN_STEPS: usize = 100;
const LONGEST_HOPS: Duration = Duration::from_secs(2);

/// A call's actions, with one for each edge.
struct Plan {
    updates: Vec<Update>,
    /// The edges that must be there before the call.
    required: Vec<Edge>,
}

impl Protocol {
    /// How many edges one call may write.
    fn most_edges(self) -> usize {
        if self == Self::Transaction { MOST_IN_A_TRANSACTION } else { MOST_IN_STEPS }
    }
}

impl Plan {
    fn of(actions: &[(Edge, Action)], most: usize) -> Result<Self, Error> {
        if actions.len() > most {
            let why = format!(
                "{} edges are over this graph's limit of {most} for one call",
                actions.len()
            );
            return Err(Error::Invalid(why));
        }
        let (mut plan, mut places) =
            (Self { updates: Vec::new(), required: Vec::new() }, HashMap::new());
        for (edge, action) in actions {
            edge.check().and_then(|()| action.check())?;
            let place = *places.entry(edge).or_insert(plan.updates.len());
            let (value, is_update) = (action.value().cloned(), matches!(action, Action::Update(_)));
            match plan.updates.get_mut(place) {
                Some((_, None)) if is_update => return Err(Error::NoEdge(edge.clone())),
                Some((_, earlier)) => *earlier = value,
                None => {
                    plan.required.extend(is_update.then(|| edge.clone()));
                    plan.updates.push((edge.clone(), value));
                }
            }
        }
        Ok(plan)
    }
}

impl<S: Store> Graph<'_, S> {
    /// Carries out the actions, in order. Under every protocol but `none`, all take effect or none does.
    /// Whatever the result, `leftovers` should go to [`Graph::tidy`] afterwards.
    pub async fn write(
        &self,
        actions: &[(Edge, Action)],
        leftovers: &mut Leftovers,
    ) -> Result<(), Error> {
        let protocol = self.definition.protocol;
        let plan = Plan::of(actions, protocol.most_edges())?;
        if protocol == Protocol::Transaction {
            return self.write_in_one_transaction(&plan).await;
        }
        match protocol {
            _ if plan.updates.is_empty() => Ok(()),
            Protocol::None => self.write_unprotected(&plan).await,
            _ if self.definition.hop_delay * plan.updates.len() as u32 > LONGEST_HOPS => {
                let why = format!("the hop delays of one call may add up to {LONGEST_HOPS:?}");
                Err(Error::Invalid(why))
            }
            _ => self.write_in_steps(&plan.updates, &plan.required, leftovers).await,
        }
    }

    fn change(&self, (edge, value): &Update, end: End) -> Change {
        Pointer::plain(value.as_ref()).to_change(self.keys.pointer(edge, end))
    }

    async fn write_in_one_transaction(
        &self,
        Plan { updates, required }: &Plan,
    ) -> Result<(), Error> {
        let (delay, mut changes) = (self.definition.hop_delay, Vec::new());
        for update in updates {
            changes.push(self.change(update, End::Source));
            changes.extend((!delay.is_zero()).then_some(Change::Pause(delay)));
            changes.push(self.change(update, End::Target));
        }
        if required.is_empty() {
            return self.store.write(changes).await;
        }
        let keys = Vec::from_iter(required.iter().map(|edge| self.keys.pointer(edge, End::Source)));
        let decide = |rows: &[Option<Bytes>]| match rows.iter().position(Option::is_none) {
            Some(absent) => Err(Error::NoEdge(required[absent].clone())),
            None => Ok((changes.clone(), ())),
        };
        self.store.update(&keys, decide).await
    }

    async fn write_unprotected(&self, Plan { updates, required }: &Plan) -> Result<(), Error> {
        for edge in required {
            let found = self.get(edge, self.first_end(edge)).await?;
            found.ok_or_else(|| Error::NoEdge(edge.clone()))?;
        }
        for update in updates {
            let first = self.first_end(&update.0);
            self.store.write(vec![self.change(update, first)]).await?;
            self.hop().await;
            self.store.write(vec![self.change(update, first.other())]).await?;
        }
        Ok(())
    }
}
