//! Greetings: how nodes find each other, and whom they refuse.
//!
//! A node takes Raft's messages only from a run whose greeting it has accepted, and only if the
//! sender has accepted its own. That is what keeps a node with an old copy of its folder from voting.
//! Every packet says how many frames its sender has synced, and a greeting also says how many it had
//! when it started. If that is fewer than a peer remembers, the node has forgotten something:
//!
//! ```text
//! run 1   ── 40 ── 41 ── 42 ──╳                 the peers remember 42
//! run 2   ── 40 ──▶  "forgetful"  ──▶  a new id, which joins as a learner under the old name
//! ```

use std::collections::BTreeMap;

use super::{Life, Node, start_raft};
use crate::api::size;
use crate::replica::outside::{Lane, is_name};
use crate::replica::parts::Guard;
use crate::replica::stored::State;
use crate::replica::wire::{self, Body, Greeting, Packet, Verdict};
use crate::shard::FIRST_SHARD;

/// A node of a later shard names that as its first setting. A release that knows no shards then refuses
/// it, instead of taking it for one of its own.
const SHARD: &str = "shard ";

impl Node {
    /// Those that would change what a transaction means when the lead moves.
    pub(super) fn settings(&self) -> Vec<String> {
        let (config, limits) = (&self.parts.config, &self.parts.config.limits);
        let own = [
            format!("protocol {}", config.protocol),
            format!("idempotency-window {}", humantime::format_duration(limits.idempotency_window)),
            format!("max-key-size {}", size(limits.key_bytes)),
            format!("max-value-size {}", size(limits.value_bytes)),
            format!("max-transaction-size {}", size(limits.transaction_bytes)),
        ];
        let commit = [format!("commit {}", self.parts.node.sharding.commit.name())];
        [&own[..], &self.parts.node.settings, &commit].concat()
    }

    pub(super) fn differing_setting(&self, theirs: &[String]) -> Option<String> {
        let ours = self.settings();
        let theirs = theirs.iter().skip_while(|setting| setting.starts_with(SHARD));
        let (ours, theirs) = ours.iter().zip(theirs).find(|(ours, theirs)| ours != theirs)?;
        Some(format!("has the setting {theirs:?}, and this node {ours:?}; they must be the same"))
    }

    fn greeting(&self) -> Greeting {
        let last = self.parts.journal.index.lock().last();
        let shard = (self.shard() != FIRST_SHARD).then(|| format!("{SHARD}{}", self.shard()));
        Greeting {
            name: self.parts.node.name.clone(),
            address: self.parts.node.address.clone(),
            newest_version: wire::SHARDS_VERSION,
            settings: shard.into_iter().chain(self.settings()).collect(),
            flushes_at_start: self.flushes_at_start,
            has_own_data: self.has_own_data,
            is_answer: false,
            verdict: Verdict::None.into(),
            leader: self.address_of(self.raft.raft.leader_id).unwrap_or_default().into(),
            term: self.raft.raft.term,
            led_term: self.led_term,
            last,
            applied: self.parts.log.applied().position,
            is_healthy: self.announced.is_healthy,
        }
    }

    /// What a node says of itself goes before what the log says of it.
    pub(super) fn address_of(&self, id: u64) -> Option<&str> {
        match self.peers.get(id) {
            _ if id == self.id() => Some(&self.parts.node.address),
            Some(peer) => Some(&peer.greeting.address),
            None => self.members.find(id).map(|member| &*member.address),
        }
    }

    pub(super) fn greet_all(&mut self) {
        if matches!(self.verdict, Verdict::Forgetful | Verdict::NameTaken) {
            return;
        }
        let members = self.members.present.iter().filter_map(|member| self.address_of(member.id));
        let leaders = self.peers.all_reachable(self.ticks).map(|(_, peer)| &*peer.greeting.leader);
        let known = self.parts.node.join.iter().map(String::as_str).chain(members).chain(leaders);
        let mut echoes = BTreeMap::from_iter(known.map(|address| (address, 0)));
        // A node that is in no group yet may know its shard's nodes only from another shard.
        let listed = self.directory.nodes().filter(|it| it.0 == self.shard() && self.cluster == 0);
        echoes.extend(listed.map(|(_, address)| (address, 0)));
        // Where a new node has taken the address of an old one, the later counts.
        let mut peers = Vec::from_iter(self.peers.all_reachable(self.ticks).map(|(_, peer)| peer));
        peers.sort_by_key(|peer| (peer.heard, peer.first_heard));
        for peer in peers {
            echoes.entry(&peer.greeting.address).and_modify(|echo| *echo = peer.run);
        }
        echoes.retain(|address, _| !address.is_empty() && *address != self.parts.node.address);
        let greeting = self.greeting();
        for (address, echo) in echoes {
            self.send_to(address, echo, Lane::Control, Body::Greeting(greeting.clone()));
        }
    }

    pub(super) fn take_greeting(&mut self, packet: &Packet, greeting: Greeting) {
        if packet.from == self.id() || packet.from == 0 || !is_name(&greeting.name) {
            return;
        }
        let (address, is_answer) = (greeting.address.clone(), greeting.is_answer);
        let (mut verdict, mut is_news) = (Verdict::None, true);
        if let Some(why) = self.objection(packet, &greeting) {
            let why = format!("the node {:?} at {address:?} {why}", greeting.name);
            self.peers.refuse(&address, why, self.ticks);
        } else {
            if packet.echo == self.run {
                self.take_verdict(greeting.verdict());
            }
            verdict = self.judge(packet, &greeting);
            if verdict == Verdict::None {
                is_news = self.peers.greet(packet, greeting, self.ticks);
                verdict = self.judge_applicant(packet.from);
            }
        }
        // A member is greeted in any case, but a new run should not have to wait for that.
        let is_member = self.members.find(packet.from).is_some();
        if !is_answer && (is_news || !is_member) {
            let answer = Greeting { is_answer: true, verdict: verdict.into(), ..self.greeting() };
            self.send_to(&address, packet.run, Lane::Control, Body::Greeting(answer));
        }
    }

    /// What keeps the two nodes apart. Each of them finds it for itself.
    fn objection(&self, packet: &Packet, greeting: &Greeting) -> Option<String> {
        if !(packet.version..=greeting.newest_version).contains(&wire::VERSION) {
            Some(format!(
                "speaks version {} of the peers' protocol, and this node version {}; upgrade one \
                 release at a time",
                packet.version,
                wire::VERSION
            ))
        } else if self.is_divided() && greeting.newest_version < wire::SHARDS_VERSION {
            // It would drop from each entry what it does not know.
            Some("runs a release that knows no shards; upgrade it".into())
        } else if self.cluster != 0 && ![0, self.cluster].contains(&packet.cluster) {
            Some(format!(
                "belongs to another cluster ({:016x}, not {:016x})",
                packet.cluster, self.cluster
            ))
        } else if let Some(why) = self.differing_setting(&greeting.settings) {
            Some(why)
        } else if self.cluster != 0 && greeting.has_own_data {
            Some("has data of its own, and only an empty node can join".into())
        } else {
            None
        }
    }

    /// What this node knows against the other, and that one cannot know.
    fn judge(&self, packet: &Packet, greeting: &Greeting) -> Verdict {
        let has_forgotten = self.peers.get(packet.from).is_some_and(|known| {
            known.run != packet.run && greeting.flushes_at_start < known.flushes
        });
        if self.members.departed.contains(&packet.from) {
            Verdict::Removed
        } else if has_forgotten && self.parts.has(Guard::FlushCount) {
            Verdict::Forgetful
        } else {
            Verdict::None
        }
    }

    fn take_verdict(&mut self, verdict: Verdict) {
        // An applicant that has been let in since hears of no later objection.
        let is_outdated = [Verdict::NameTaken, Verdict::ClusterFull].contains(&verdict)
            && self.members.find(self.id()).is_some();
        let is_open = [Verdict::None, Verdict::ClusterFull].contains(&self.verdict);
        if verdict != Verdict::None && verdict != self.verdict && is_open && !is_outdated {
            self.verdict = verdict;
            self.outage().into_iter().for_each(|(why, _)| tracing::error!("{why}"));
        }
    }

    /// A node that has forgotten something keeps its log, which is as good as any learner's.
    pub(super) fn renew_id(&mut self) {
        if self.verdict != Verdict::Forgetful || !self.unsaved.is_empty() || self.life == Life::Over
        {
            return;
        }
        self.fence();
        let commit = self.raft.raft.raft_log.applied;
        let state = State { id: self.dice.roll(), vote: 0, commit, ..self.state() };
        self.raft = start_raft(&self.parts, state, &self.members);
        (self.run, self.flushes_at_start) = (self.dice.roll(), self.flushes);
        (self.verdict, self.doubt, self.has_caught_up) = (Verdict::None, None, false);
        self.sending.clear();
        self.save(None, Vec::new());
        tracing::warn!(
            "the folder lacks what this node has told others, so it joins as a new learner"
        );
    }
}
