//! What a node remembers of the others, which it has from their greetings.

use std::collections::BTreeMap;

use crate::replica::stored::Members;
use crate::replica::wire::{Greeting, Packet};

/// A node that has been silent for this long counts as unreachable.
pub(super) const SILENCE_TICKS: u64 = 30;
/// One that is no member is forgotten after this long, and so is a refusal.
const MEMORY_TICKS: u64 = 100;
const MOST_PEERS: usize = 64;

#[derive(Default)]
pub(super) struct Peers {
    by_id: BTreeMap<u64, Peer>,
    /// By address, when a node was last refused and why.
    refusals: BTreeMap<String, (u64, String)>,
}

pub(super) struct Peer {
    pub cluster: u64,
    pub run: u64,
    /// The highest count of frames that it has told of.
    pub flushes: u64,
    /// Its latest.
    pub greeting: Greeting,
    /// The run of this node that it knew of when it sent that.
    pub echo: u64,
    pub first_heard: u64,
    pub heard: u64,
    /// When this run last spoke as this node's leader, or answered it as a follower.
    pub in_step: Option<u64>,
    last_append: LastAppend,
}

/// The term and the index that an append has followed, and the tick until which it is not repeated.
type LastAppend = ((u64, u64), u64);

impl Peers {
    pub(super) fn last_append(&mut self, id: u64) -> Option<&mut LastAppend> {
        self.by_id.get_mut(&id).map(|peer| &mut peer.last_append)
    }

    pub(super) fn get(&self, id: u64) -> Option<&Peer> {
        self.by_id.get(&id)
    }

    /// The peer, if it has been heard from of late.
    pub(super) fn reachable(&self, id: u64, now: u64) -> Option<&Peer> {
        self.get(id).filter(|peer| now - peer.heard < SILENCE_TICKS)
    }

    pub(super) fn all_reachable(&self, now: u64) -> impl Iterator<Item = (u64, &Peer)> {
        self.by_id.keys().filter_map(move |id| Some((*id, self.reachable(*id, now)?)))
    }

    /// Notes a greeting that was accepted, and returns whether its run is new to this node.
    pub(super) fn greet(&mut self, packet: &Packet, greeting: Greeting, now: u64) -> bool {
        let known = self.by_id.remove(&packet.from);
        if self.by_id.len() >= MOST_PEERS {
            return false;
        }
        self.refusals.remove(&greeting.address);
        let peer = Peer {
            cluster: packet.cluster,
            run: packet.run,
            flushes: known.as_ref().map_or(0, |it| it.flushes).max(packet.flushes),
            greeting,
            echo: packet.echo,
            first_heard: known.as_ref().map_or(now, |it| it.first_heard),
            heard: now,
            in_step: known.as_ref().filter(|it| it.run == packet.run).and_then(|it| it.in_step),
            last_append: known.as_ref().map(|it| it.last_append).unwrap_or_default(),
        };
        self.by_id.insert(packet.from, peer);
        known.is_none_or(|known| known.run != packet.run)
    }

    /// Notes any other packet, and returns whether it is from a run whose greeting was accepted.
    pub(super) fn hear(&mut self, packet: &Packet, now: u64) -> bool {
        let peer = self.by_id.get_mut(&packet.from).filter(|peer| peer.run == packet.run);
        peer.map(|peer| (peer.heard, peer.flushes) = (now, peer.flushes.max(packet.flushes)))
            .is_some()
    }

    pub(super) fn note_in_step(&mut self, id: u64, now: u64) {
        self.by_id.entry(id).and_modify(|peer| peer.in_step = Some(now));
    }

    /// The cause is logged when it is new.
    pub(super) fn refuse(&mut self, address: &str, why: String, now: u64) {
        if self.refusals.len() < MOST_PEERS || self.refusals.contains_key(address) {
            let known = self.refusals.insert(address.into(), (now, why.clone()));
            if known.is_none_or(|(_, known)| known != why) {
                tracing::warn!("{why}");
            }
        }
    }

    pub(super) fn refusals(&self) -> impl Iterator<Item = &String> {
        self.refusals.values().map(|(_, why)| why)
    }

    pub(super) fn forget_strangers(&mut self, members: &Members, now: u64) {
        self.by_id
            .retain(|id, peer| members.find(*id).is_some() || now - peer.heard < MEMORY_TICKS);
        self.refusals.retain(|_, (at, _)| now - *at < MEMORY_TICKS);
    }
}
