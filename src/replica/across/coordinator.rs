//! The coordinator of epochs, which runs on the leader of shard 0 (Waudby, sections 6.2 and 6.3).
//!
//! Each shard reports an epoch once all its records of that epoch are durable, and says whom it has
//! dealt with in it. Those dealings make a graph, whose connected components are the *commit groups*.
//! A group commits when all its members have reported, and rolls back if one cannot:
//!
//! ```text
//! A ── B      C ── D ── E      F          D has failed: C and E roll back, A and B commit,
//!                  ╳                      and F has nothing to report
//! ```
//!
//! That is *multi-commit*. Under the plain *epoch* commit, all shards are one group.
//!
//! A ruling counts once shard 0's Raft group has committed it. The reports are only in memory, since the
//! shards repeat them. To roll back is always safe, so no time limit here has to be right.

use std::collections::{BTreeMap, BTreeSet};

use super::LOST_TICKS;
use super::facts::{Facts, Ruling};
use crate::shard::{Epoch, ShardId, Tally};

/// A group that is not complete after this long rolls back, even if all its members are heard from.
const PATIENCE_TICKS: u64 = 3 * LOST_TICKS;

#[derive(Default)]
pub(in crate::replica) struct Coordinator {
    /// The rulings, with those that are not committed yet.
    made: Facts,
    reports: BTreeMap<ShardId, Report>,
    /// The shards that have been called for an epoch, and whether they have said that they are absent.
    called: BTreeMap<(Epoch, ShardId), bool>,
    heard: BTreeMap<ShardId, u64>,
    /// Those that have kept a group waiting in vain, and have not been heard from since.
    lost: BTreeSet<ShardId>,
    pub now: u64,
    /// The shards that are in every group. Under multi-commit there are none.
    pub everyone: BTreeSet<ShardId>,
    /// Whether a shard is called as soon as it is missed. Otherwise it will report of its own accord.
    pub calls_at_once: bool,
    pub checks_tallies: bool,
    /// To be logged, and to be sent.
    pub new_rulings: Vec<Ruling>,
    pub calls: Vec<(ShardId, Epoch)>,
}

struct Report {
    epoch: Epoch,
    tally: Tally,
    since: u64,
}

/// What is known of a commit group.
#[derive(Default)]
struct Group {
    reported: BTreeSet<ShardId>,
    missing: BTreeSet<ShardId>,
    has_failed: bool,
}

impl Coordinator {
    pub(in crate::replica) fn new(committed: &Facts) -> Self {
        Self {
            made: Facts { rulings: committed.rulings.clone(), ..Facts::default() },
            ..Self::default()
        }
    }

    pub(in crate::replica) fn hear(&mut self, shard: ShardId) {
        self.heard.insert(shard, self.now);
        self.lost.remove(&shard);
    }

    pub(in crate::replica) fn take_report(&mut self, shard: ShardId, epoch: Epoch, tally: Tally) {
        let pending = self.reports.get(&shard).map_or(0, |report| report.epoch);
        if epoch > pending.max(self.made.ruling(shard).decided) {
            self.reports.insert(shard, Report { epoch, tally, since: self.now });
            self.consider(shard, self.calls_at_once);
            self.reconsider(|other| other < epoch);
        }
    }

    pub(in crate::replica) fn take_absence(&mut self, shard: ShardId, epoch: Epoch) {
        if let Some(is_absent) = self.called.get_mut(&(epoch, shard)) {
            *is_absent = true;
            self.reconsider(|other| other == epoch);
        }
    }

    pub(in crate::replica) fn take_resignation(&mut self, shard: ShardId, epoch: Epoch) {
        if epoch > self.made.ruling(shard).decided {
            self.rule(shard, epoch, false);
            self.reconsider(|other| other <= epoch);
        }
    }

    pub(in crate::replica) fn tick(&mut self) {
        let (mut seen, mut epochs) = (BTreeSet::new(), BTreeSet::new());
        for shard in Vec::from_iter(self.reports.keys().copied()) {
            if !seen.contains(&shard) {
                seen.extend(self.consider(shard, true));
            }
        }
        epochs.extend(self.reports.values().map(|report| report.epoch));
        self.called.retain(|(epoch, _), _| epochs.contains(epoch));
    }

    /// Looks again at the groups of some epochs.
    fn reconsider(&mut self, is_meant: impl Fn(Epoch) -> bool) {
        let (mut seen, reports) = (BTreeSet::new(), self.reports.iter());
        for shard in Vec::from_iter(reports.filter(|it| is_meant(it.1.epoch)).map(|it| *it.0)) {
            if !seen.contains(&shard) {
                seen.extend(self.consider(shard, false));
            }
        }
    }

    /// Rules on the group of a shard that has reported, if it can. Returns the members that have.
    fn consider(&mut self, shard: ShardId, calls: bool) -> BTreeSet<ShardId> {
        let Some(&Report { epoch, .. }) = self.reports.get(&shard) else { return BTreeSet::new() };
        let Group { reported, missing, mut has_failed } = self.group(shard, epoch);
        let since = reported.iter().map(|member| self.reports[member].since).min().unwrap_or(0);
        for &late in &missing {
            let heard = self.heard.get(&late).map_or(since, |heard| since.max(*heard));
            if self.now - heard >= LOST_TICKS {
                self.lost.insert(late);
            }
            has_failed |= self.lost.contains(&late) || self.now - since >= PATIENCE_TICKS;
        }
        if has_failed || missing.is_empty() {
            reported.iter().for_each(|member| self.rule(*member, epoch, !has_failed));
            return reported;
        }
        for late in missing.into_iter().filter(|_| calls) {
            if self.called.insert((epoch, late), false).is_none() || self.now > since {
                self.calls.push((late, epoch));
            }
        }
        reported
    }

    fn group(&self, shard: ShardId, epoch: Epoch) -> Group {
        let report_of = |shard| self.reports.get(&shard).filter(|report| report.epoch == epoch);
        let is_past = |shard| {
            self.made.ruling(shard).decided >= epoch
                || self.reports.get(&shard).is_some_and(|report| report.epoch > epoch)
                || self.called.get(&(epoch, shard)) == Some(&true)
        };
        let (mut group, mut next) = (Group::default(), vec![shard]);
        for &other in &self.everyone {
            let ruling = self.made.ruling(other);
            group.has_failed |= ruling.decided == epoch && ruling.committed < epoch;
            if report_of(other).is_some() {
                next.push(other);
            } else if !is_past(other) && !self.lost.contains(&other) {
                group.missing.insert(other);
            }
        }
        while let Some(member) = next.pop() {
            let Some(report) = report_of(member).filter(|_| group.reported.insert(member)) else {
                continue;
            };
            for (link, count) in &report.tally {
                let partner = if link.home == member { link.surrogate } else { link.home };
                match report_of(partner) {
                    Some(theirs) => {
                        group.has_failed |=
                            self.checks_tallies && theirs.tally.get(link) != Some(count);
                        next.push(partner);
                    }
                    None if is_past(partner) => group.has_failed |= self.checks_tallies,
                    None => _ = group.missing.insert(partner),
                }
            }
        }
        group
    }

    fn rule(&mut self, shard: ShardId, epoch: Epoch, commits: bool) {
        if self.reports.get(&shard).is_some_and(|report| report.epoch <= epoch) {
            self.reports.remove(&shard);
        }
        let committed = if commits { epoch } else { self.made.ruling(shard).committed };
        let ruling = Ruling { shard, decided: epoch, committed };
        self.made.add_ruling(ruling);
        self.new_rulings.push(ruling);
    }
}

#[cfg(all(test, not(feature = "race-tests")))]
mod tests {
    use super::*;
    use crate::shard::LinkId;

    fn tally(dealings: &[(ShardId, ShardId, u64)]) -> Tally {
        let line = |&(home, surrogate, count)| (LinkId { home, surrogate, number: 1 }, count);
        dealings.iter().map(line).collect()
    }

    fn coordinator(everyone: &[ShardId]) -> Coordinator {
        let everyone = everyone.iter().copied().collect();
        Coordinator { everyone, checks_tallies: true, ..Coordinator::default() }
    }

    /// Each shard that has been ruled on since the last call, and whether it commits.
    fn outcomes(coordinator: &mut Coordinator) -> Vec<(ShardId, bool)> {
        coordinator.new_rulings.drain(..).map(|it| (it.shard, it.committed == it.decided)).collect()
    }

    /// Shards 0 and 1 have dealt with each other, and 2 with 3, which is dead.
    fn with_a_dead_shard(everyone: &[ShardId]) -> Vec<(ShardId, bool)> {
        let mut coordinator = coordinator(everyone);
        coordinator.take_report(0, 1, tally(&[(0, 1, 4)]));
        coordinator.take_report(2, 1, tally(&[(2, 3, 1)]));
        assert_eq!(outcomes(&mut coordinator), []);
        coordinator.take_report(1, 1, tally(&[(0, 1, 4)]));
        coordinator.now = LOST_TICKS;
        coordinator.tick();
        outcomes(&mut coordinator)
    }

    #[test]
    fn multi_commit_rolls_back_one_group_and_epoch_commit_all() {
        assert_eq!(with_a_dead_shard(&[]), [(0, true), (1, true), (2, false)]);
        assert_eq!(with_a_dead_shard(&[0, 1, 2, 3]), [(0, false), (1, false), (2, false)]);
    }

    #[test]
    fn a_missing_part_rolls_its_group_back_and_a_late_report_changes_nothing() {
        let mut coordinator = coordinator(&[]);
        coordinator.take_report(1, 1, tally(&[(1, 2, 4)]));
        coordinator.take_report(2, 1, tally(&[(1, 2, 3)]));
        assert_eq!(outcomes(&mut coordinator), [(1, false), (2, false)]);

        coordinator.take_report(1, 2, tally(&[(1, 2, 1)]));
        coordinator.take_resignation(2, 2);
        assert_eq!(outcomes(&mut coordinator), [(2, false), (1, false)]);
        coordinator.take_report(2, 2, tally(&[(1, 2, 1)]));
        assert_eq!(outcomes(&mut coordinator), []);
    }
}
