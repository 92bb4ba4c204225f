//! A graph in a store, and the one way in which the thesis's protocols change a pointer.

use bytes::Bytes;

use crate::keys::Keys;
use crate::outcome::Outcome;
use crate::pointer::{Pointer, WriterId, decode};
use crate::{Change, Definition, Edge, End, Error, Protocol, Store};

/// The calls on one graph.
pub struct Graph<'a, S> {
    pub(crate) store: &'a S,
    pub(crate) definition: &'a Definition,
    pub(crate) keys: Keys,
    /// Lets a writer without predecessors pass the arbiter by, as the thesis does.
    #[cfg(test)]
    pub(crate) takes_shortcut: bool,
}

/// What a step finds at one end of an edge. These rows are neighbours, and so on one shard.
#[derive(Clone, PartialEq)]
pub(crate) struct Site {
    pub pointer: Pointer,
    /// Under Delta: the last provisional update here is younger than Δ.
    pub is_stamped: bool,
    /// That of the step's writer, if it has asked for it.
    pub outcome: Option<Outcome>,
}

impl<'a, S: Store> Graph<'a, S> {
    /// The definition is the caller's to keep up to date.
    pub fn new(store: &'a S, definition: &'a Definition) -> Self {
        Self {
            store,
            definition,
            keys: Keys(definition.number),
            #[cfg(test)]
            takes_shortcut: false,
        }
    }

    /// Has `act` look at one end of an edge and change it, in one transaction. `home_of` is a writer
    /// whose outcome is kept at that end.
    pub(crate) async fn step<T>(
        &self,
        (edge, end): (&Edge, End),
        home_of: Option<&WriterId>,
        mut act: impl FnMut(&mut Site) -> T,
    ) -> Result<T, Error> {
        let (protocol, pointer) = (self.definition.protocol, self.keys.pointer(edge, end));
        let stamp = matches!(protocol, Protocol::Delta(_)).then(|| self.keys.stamp(edge, end));
        let outcome = home_of.map(|writer| self.outcome_key(writer));
        let keys = Vec::from_iter([&pointer].into_iter().chain(&stamp).chain(&outcome).cloned());
        let decide = |rows: &[Option<Bytes>]| {
            let last = rows[rows.len() - 1].as_ref();
            let before = Site {
                pointer: Pointer::of(&pointer, rows[0].as_ref())?,
                is_stamped: stamp.is_some() && rows[1].is_some(),
                outcome: outcome.as_ref().map(|key| decode(key, last)).transpose()?.flatten(),
            };
            let (mut site, mut changes) = (before.clone(), Vec::new());
            let result = act(&mut site);
            if site.pointer != before.pointer {
                changes.push(site.pointer.to_change(pointer.clone()));
            }
            if let Some(stamp) = stamp.clone() {
                if site.pointer.provisional.len() > before.pointer.provisional.len() {
                    changes.push(Change::PutFor(stamp, protocol.delta()));
                } else if site.is_stamped && site.pointer.is_quiet() {
                    changes.push(Change::Delete(stamp));
                }
            }
            if let Some((key, new)) = outcome.clone().zip(site.outcome)
                && before.outcome.as_ref() != Some(&new)
            {
                changes.push(new.to_change(key));
            }
            Ok((changes, result))
        };
        self.store.update(&keys, decide).await
    }

    pub(crate) async fn pointer(&self, edge: &Edge, end: End) -> Result<Pointer, Error> {
        let key = [self.keys.pointer(edge, end)];
        Pointer::of(&key[0], self.store.read(&key).await?[0].as_ref())
    }

    /// The graph's stated delay between the two ends of an edge.
    pub(crate) async fn hop(&self) {
        if !self.definition.hop_delay.is_zero() {
            self.store.pause(self.definition.hop_delay).await;
        }
    }

    /// The end on this shard, which saves a hop. The thesis has either with equal chance.
    pub(crate) fn first_end(&self, edge: &Edge) -> End {
        match End::BOTH.map(|end| self.store.is_near(&self.keys.pointer(edge, end))) {
            [true, false] => End::Source,
            [false, true] => End::Target,
            _ => End::BOTH[self.store.random() as usize % 2],
        }
    }
}
