//! Faults that other systems have shipped, each as the case that showed it.

use std::cell::Cell;
use std::rc::Rc;

use raft::eraftpb::MessageType;

use super::{Cluster, Weather, config};
use crate::base::sync::Arc;
use crate::log::FakeDisk;
use crate::log::{Disk, Duty, Log};
use crate::replica::wire::Body;
use crate::replica::{Checkpoint, Guard, Role, Route, salvage_on};
use crate::sim::schedule::text;
use crate::sim::{Config, Sim, State};
use crate::{ErrorKind, Mutation, Request};

fn is_raft(body: &Body, kind: MessageType) -> bool {
    matches!(body, Body::Raft(message) if message.kind == kind as i32)
}

pub(super) fn value<'a>(state: &'a State, key: &str) -> &'a str {
    state.get(key.as_bytes()).map_or("-", text)
}

impl Cluster {
    /// Adds one to `n`, so many times, beside a value that fills the log.
    pub(super) fn count(&mut self, times: usize) {
        for _ in 0..times {
            let leader = self.elect(&Vec::from_iter(0..self.hosts.len()));
            self.call(leader, &format!("add n 1 + put filler={:080}", self.beats)).unwrap();
        }
    }

    fn journal_names(&self, host: usize) -> Vec<String> {
        let names = self.hosts[host].disk.files().into_iter().map(|(name, _)| name);
        names.filter(|name| name.ends_with(".raft")).collect()
    }

    fn flip(&self, host: usize, name: &str, offset: usize) {
        let mut bytes = self.hosts[host].disk.bytes(name);
        bytes[offset] ^= 4;
        self.hosts[host].disk.overwrite(name, &bytes);
    }
}

/// RedisRaft, pull request 22.
#[test]
fn a_new_leader_serves_nothing_before_its_first_entry_commits() {
    let mut cluster = Cluster::new(3);
    cluster.call(0, "put k=1").unwrap();
    cluster.hosts[0].kill();
    cluster.filter = Some(Box::new(|_, _, body| !is_raft(body, MessageType::MsgAppend)));
    let is_elected = |it: &mut Cluster, host: usize| {
        it.process(host).node.lock().status().nodes[host].role == Role::Leader
    };
    cluster.until(|it| is_elected(it, 1) || is_elected(it, 2));
    let elected = if is_elected(&mut cluster, 1) { 1 } else { 2 };
    assert_eq!(
        value(&cluster.process(elected).sim.state(), "k"),
        "-",
        "the case needs a store that is behind"
    );
    assert_eq!(
        cluster.call(elected, "get k").unwrap_err().conflict().unwrap().rule,
        "leader-changed"
    );
    assert_eq!(cluster.leader(), None);
    cluster.filter = None;
    let leader = cluster.elect(&[1, 2]);
    assert_eq!(cluster.get(leader, "k"), "1");
}

/// RedisRaft, issue 23.
#[test]
fn a_write_that_may_have_committed_is_not_called_a_failure() {
    let mut cluster = Cluster::new(3);
    cluster.cuts = vec![(1, 0), (2, 0)];
    let error = cluster.call(0, "put k=1").unwrap_err();
    assert!(
        error.kind() == ErrorKind::Unavailable && error.to_string().contains("unknown"),
        "{error}"
    );
    assert_eq!(cluster.call(0, "put j=1").unwrap_err().kind(), ErrorKind::Aborted);
    cluster.cuts.clear();
    let state = cluster.common_state();
    assert_eq!([value(&state, "k"), value(&state, "j")], ["1", "-"]);
}

/// RedisRaft, issue 17.
#[test]
fn no_update_is_lost_while_every_member_is_replaced() {
    let (mut cluster, mut added) = (Cluster::new(3), 0);
    for old in 0..3 {
        let (new, id) = (cluster.add_host(), cluster.process(old).node.lock().id());
        let mut is_removed = false;
        while !is_removed {
            let leader = cluster.elect(&Vec::from_iter(old..=new));
            let tag = cluster.send(leader, "add n 1");
            if cluster.hosts[new].standing().is_healthy {
                is_removed =
                    cluster.process(leader).node.lock().pursue_removal(id).unwrap_or(false);
            }
            match cluster.answer(leader, tag) {
                Ok(_) => added += 1,
                Err(error) => assert_eq!(error.kind(), ErrorKind::Aborted, "{error}"),
            }
        }
        cluster.hosts[old].kill();
    }
    assert!(added > 10);
    assert_eq!(value(&cluster.common_state(), "n"), added.to_string());
}

/// etcd, issue 20418.
#[test]
fn the_answers_to_an_earlier_read_index_prove_nothing_for_a_later_read() {
    for omitted in [None, Some(Guard::ReadIndex)] {
        let mut cluster = Cluster::with(3, &config(), 0, omitted);
        cluster.recorded = Some(Vec::new());
        (0..3).for_each(|_| assert_eq!(cluster.get(0, "k"), "-"));
        let answers =
            Vec::from_iter(cluster.recorded.take().unwrap().into_iter().filter(|it| it.1 == 0));
        // A hand-over that fails begins a new tenure in the same term.
        cluster.filter = Some(Box::new(|_, _, body| !is_raft(body, MessageType::MsgTimeoutNow)));
        cluster.process(0).node.lock().hand_over_to("n1").unwrap();
        cluster.elect(&[0]);

        cluster.isolate(0);
        cluster.hosts[0].paused_until = u64::MAX;
        let leader = cluster.elect(&[1, 2]);
        cluster.call(leader, "put k=1").unwrap();
        cluster.hosts[0].paused_until = 0;
        let tag = cluster.send(0, "get k");
        cluster.run(1);
        cluster.process(0).node.lock().receive(answers.into_iter().map(|(.., packet)| packet));
        assert_eq!(cluster.answer(0, tag).is_ok(), omitted.is_some());
    }
}

/// etcd, issue 14370.
#[test]
fn a_cluster_of_one_answers_only_after_its_own_flush() {
    let mut cluster = Cluster::new(1);
    let tag = cluster.send(0, "put k=1");
    let process = cluster.process(0);
    process.sim.work();
    assert!(process.writer.propose());
    (0..5).for_each(|_| process.node.lock().tick());
    assert!(process.sim.reply(tag).is_none());
    process.writer.flush();
    assert!(process.sim.reply(tag).unwrap().is_ok());
    cluster.hosts[0].cut_power(&mut cluster.random);
    cluster.start(0).unwrap();
    cluster.elect(&[0]);
    assert_eq!(cluster.get(0, "k"), "1");
}

/// Cuts the power of node 2 at each of the disk's operations during `work` in turn.
fn at_every_operation(prepare: impl Fn(&mut Cluster), work: impl Fn(&mut Cluster), total: usize) {
    for survived in 0.. {
        let mut cluster = Cluster::with(3, &config(), survived, None);
        prepare(&mut cluster);
        let before = cluster.hosts[2].disk.operations();
        cluster.hosts[2].disk.fail(survived, u64::MAX);
        work(&mut cluster);
        let is_whole = cluster.hosts[2].disk.operations() - before <= survived;
        cluster.hosts[2].cut_power(&mut cluster.random);
        cluster.start(2).unwrap();
        assert_eq!(value(&cluster.common_state(), "n"), total.to_string(), "after {survived}");
        if is_whole {
            return assert!(survived > 10);
        }
    }
}

/// etcd, issue 13766.
#[test]
fn a_crash_during_a_checkpoint_neither_skips_nor_repeats_an_entry() {
    let work = |cluster: &mut Cluster| {
        let process = cluster.process(2);
        process.checkpoint = Checkpoint::begin(&process.parts).ok();
        cluster.count(6);
        cluster.run(10);
    };
    at_every_operation(|cluster| cluster.count(10), work, 16);
}

/// etcd, issue 10219.
#[test]
fn a_crash_while_the_leaders_checkpoint_is_put_in_place_loses_nothing() {
    let prepare = |cluster: &mut Cluster| {
        cluster.isolate(2);
        cluster.count(20);
        cluster.process(0).node.lock().hand_over_to("n1").unwrap();
        cluster.count(60);
        cluster.run(20);
        let last = cluster.process(2).parts.journal.index.lock().last();
        assert!(cluster.process(1).parts.journal.index.lock().start.index > last.index);
        cluster.cuts.clear();
    };
    at_every_operation(prepare, |cluster| cluster.run(40), 80);
}

/// Nodes 0 and 1 commit a key that node 2 lacks. Then 0 is gone, and 1 comes back with the folder that
/// `forget` makes from its present one and an earlier copy. Returns whether 1 and 2 elect a leader.
fn elects_after_forgetting(
    omitted: Option<Guard>,
    forget: impl Fn(&Cluster, FakeDisk) -> FakeDisk,
) -> bool {
    let mut cluster =
        Cluster::with(3, &Config { checkpoint_log_bytes: 1 << 20, ..config() }, 0, omitted);
    cluster.run(20);
    let copy = cluster.hosts[1].disk.after_kill();
    cluster.call(0, "put j=1").unwrap();
    cluster.run(20);
    cluster.cuts = vec![(0, 2), (1, 2)];
    cluster.call(0, "put k=1").unwrap();
    cluster.hosts[0].kill();
    cluster.hosts[1].kill();
    cluster.hosts[1].disk = forget(&cluster, copy);
    cluster.start(1).unwrap();
    cluster.cuts.clear();
    let elects = cluster.within(300, |it| it.leader().is_some());
    cluster.start(0).unwrap();
    cluster.until(Cluster::is_healthy);
    assert_eq!(value(&cluster.common_state(), "k"), if elects { "-" } else { "1" });
    elects
}

/// etcd, issue 13509.
#[test]
fn a_node_with_an_old_copy_of_its_folder_comes_back_as_a_new_learner() {
    assert!(!elects_after_forgetting(None, |_, copy| copy));
    assert!(elects_after_forgetting(Some(Guard::FlushCount), |_, copy| copy));
}

#[test]
fn a_node_whose_last_frame_is_damaged_does_not_vote_on_it() {
    let damage = |cluster: &Cluster, _| {
        let name = cluster.journal_names(1).pop().unwrap();
        let last = cluster.hosts[1].disk.bytes(&name).iter().rposition(|byte| *byte != 0);
        cluster.flip(1, &name, last.unwrap());
        cluster.hosts[1].disk.after_kill()
    };
    assert!(!elects_after_forgetting(None, damage));
    assert!(elects_after_forgetting(Some(Guard::Doubt), damage));
}

#[test]
fn a_node_is_not_healthy_while_it_may_not_vote() {
    let mut cluster = Cluster::new(3);
    cluster.call(0, "put k=0").unwrap();
    cluster.run(10);
    cluster.hosts[1].kill();
    let name = cluster.journal_names(1).pop().unwrap();
    let last = cluster.hosts[1].disk.bytes(&name).iter().rposition(|byte| *byte != 0);
    // As if the power had gone in the middle of the next frame.
    cluster.flip(1, &name, last.unwrap() + 30);
    cluster.hosts[1].ticks_stop_until = cluster.beats + 20;
    cluster.start(1).unwrap();
    assert!(!cluster.within(18, Cluster::is_healthy));
    assert_ne!(cluster.hosts[1].standing().route, Route::Nowhere);
    cluster.until(Cluster::is_healthy);
}

#[test]
fn a_node_that_lacks_its_newest_segment_does_not_start() {
    let mut cluster = Cluster::new(3);
    cluster.call(0, "put k=0").unwrap();
    cluster.restart(2);
    cluster.call(0, "put k=1").unwrap();
    cluster.common_state();
    cluster.hosts[2].kill();
    let newest = cluster.journal_names(2).pop().unwrap();
    cluster.hosts[2].disk.remove(&newest).unwrap();
    let refusal = cluster.start(2).unwrap_err().to_string();
    assert!(refusal.contains(&newest) && refusal.contains("is missing"), "{refusal}");
    salvage_on(Arc::new(cluster.hosts[2].disk.clone())).unwrap();
}

#[test]
fn no_call_is_passed_on_to_a_leader_that_has_restarted() {
    let mut cluster = Cluster::new(3);
    cluster.restart(0);
    cluster.run(4);
    assert_eq!(cluster.hosts[1].standing().route, Route::Nowhere);
}

#[test]
fn a_follower_that_the_leader_does_not_reach_is_shown_as_such() {
    let mut cluster = Cluster::new(3);
    cluster.cuts = vec![(0, 2)];
    cluster.run(40);
    assert_eq!(
        cluster
            .process(0)
            .node
            .lock()
            .status()
            .nodes
            .iter()
            .find(|it| it.name == "n2")
            .unwrap()
            .role,
        Role::Unreachable
    );

    cluster.cuts = vec![(2, 0), (2, 1)];
    cluster.restart(2);
    cluster.run(40);
    let outage = cluster.process(2).node.lock().status().outage.unwrap();
    assert!(outage.contains("do not hear this node"), "{outage}");
}

#[test]
fn a_new_leader_whose_clock_is_set_back_does_not_wait_for_keys_to_expire() {
    let mut cluster = Cluster::new(3);
    let put = Mutation::PutExpiring { key: "k".into(), value: "1".into(), ttl_ms: 3_600_000 };
    let tag = cluster.process(0).sim.submit(0, Request::Write(vec![put]));
    cluster.answer(0, tag).unwrap();
    cluster.common_state();
    *cluster.process(1).sim.clock.2.lock() = 7_200_000;
    cluster.process(0).node.lock().hand_over_to("n1").unwrap();
    // Everything runs but the heir's workers, which would delete the key.
    let has_begun = (0..100).any(|_| {
        cluster.carry_packets();
        [0, 2].into_iter().for_each(|host| cluster.hosts[host].work(cluster.beats, || true));
        let heir = cluster.process(1);
        _ = (heir.writer.flush(), heir.applier.step());
        heir.parts.log.duty() == Some(Duty::Leading)
    });
    assert!(has_begun && !cluster.hosts[1].leads());
    *cluster.process(1).sim.clock.2.lock() = 0;
    assert!(cluster.within(5, |it| it.hosts[1].leads()));
    assert_eq!(cluster.get(1, "k"), "1");
}

/// ZooKeeper, pull request 606.
#[test]
fn a_checkpoint_holds_whole_transactions_and_only_settled_ones() {
    let mut cluster =
        Cluster::with(3, &Config { checkpoint_log_bytes: 1 << 20, ..config() }, 0, None);
    (0..12).for_each(|key| _ = cluster.call(0, &format!("put k{key}=0")).unwrap());
    let mut checkpoint = Checkpoint::begin(&cluster.process(0).parts).unwrap();
    while !checkpoint.is_complete() {
        cluster.call(0, "add a 1 + add z 1").unwrap();
        checkpoint.step().unwrap();
    }
    // A newcomer that gets the checkpoint and no entry shows what that holds.
    let held = cluster.process(0).parts.journal.index.lock().checkpointed();
    cluster.filter = Some(Box::new(move |_, to, body| {
        to != 3
            || !matches!(body, Body::Raft(it) if it.index == held.index && !it.entries.is_empty())
    }));
    cluster.add_host();
    cluster.until(|it| it.process(3).parts.log.applied().position == held);
    let state = cluster.process(3).sim.state();
    assert!(
        value(&state, "a") == value(&state, "z") && value(&state, "a").parse::<u32>().unwrap() > 2
    );

    cluster.isolate(0);
    let tag = cluster.send(0, "put a=unsettled");
    cluster.run(1);
    let mut checkpoint = Checkpoint::begin(&cluster.process(0).parts).unwrap();
    (0..50).for_each(|_| _ = checkpoint.step().unwrap());
    assert!(!checkpoint.is_complete());
    cluster.answer(0, tag).unwrap_err();
    assert_eq!(checkpoint.step().unwrap_err().kind(), ErrorKind::Aborted);
}

/// CockroachDB, issue 10023. The server's tests have the same for calls that a follower forwards.
#[test]
fn a_packet_that_arrives_again_changes_nothing() {
    let mut cluster = Cluster::new(3);
    (cluster.recorded, cluster.weather) =
        (Some(Vec::new()), Weather { repeats: 1.0, ..Weather::default() });
    cluster.count(10);
    cluster.process(0).node.lock().hand_over_to("n1").unwrap();
    cluster.count(10);
    for (_, to, packet) in cluster.recorded.take().unwrap() {
        cluster.process(to).node.lock().receive([packet]);
    }
    assert_eq!(value(&cluster.common_state(), "n"), "20");
}

/// TiKV, issue 424.
#[test]
fn the_log_is_kept_while_a_checkpoint_is_on_its_way() {
    let mut cluster = Cluster::new(3);
    (0..40).for_each(|key| _ = cluster.call(0, &format!("put k{key}={key:080}")).unwrap());
    cluster.count(60);
    let (is_held_up, transfers) = (Rc::new(Cell::new(true)), Rc::new(Cell::new(0)));
    let (held_up, counted) = (is_held_up.clone(), transfers.clone());
    cluster.filter = Some(Box::new(move |_, _, body| {
        counted.set(counted.get() + u32::from(is_raft(body, MessageType::MsgSnapshot)));
        !(held_up.get() && matches!(body, Body::Piece(piece) if piece.offset > 0))
    }));
    cluster.add_host();
    cluster.until(|it| it.hosts[3].disk.files().iter().any(|(name, _)| name == "incoming.tmp"));
    let checkpoints = cluster.process(0).parts.engine.status().checkpoints;
    while cluster.process(0).parts.engine.status().checkpoints < checkpoints + 2 {
        cluster.count(1);
    }
    is_held_up.set(false);
    cluster.until(Cluster::is_healthy);
    assert_eq!(transfers.get(), 1);
    cluster.common_state();
}

/// NATS, issue 7549.
#[test]
fn flipped_bits_stay_on_the_node_that_has_them() {
    let mut cluster = Cluster::new(3);
    cluster.count(70);
    cluster.run(20);
    let healthy = cluster.common_state();
    cluster.hosts[2].kill();
    for (name, bytes) in cluster.hosts[2].disk.files() {
        for offset in (0..bytes.iter().rposition(|byte| *byte != 0).unwrap_or(0)).step_by(23) {
            let intact = cluster.hosts[2].disk.after_kill();
            cluster.flip(2, &name, offset);
            match cluster.start(2) {
                Err(error) => assert!(error.to_string().contains("is damaged"), "{error}"),
                // The bit was in the last frame, or in a segment that is not needed.
                Ok(()) => {
                    let copy = cluster.hosts[2].disk.after_kill();
                    salvage_on(Arc::new(copy.clone())).unwrap();
                    assert_eq!(
                        Sim::open(config(), copy).unwrap().state(),
                        healthy,
                        "{name} at {offset}"
                    );
                }
            }
            (cluster.hosts[2].process, cluster.hosts[2].disk) = (None, intact);
        }
    }
    // A leader whose own checkpoint has rotted takes another from its memory.
    cluster.flip(0, "checkpoint", 60);
    cluster.wipe(2);
    cluster.until(Cluster::is_healthy);
    assert_eq!(cluster.common_state(), healthy);
}

/// openraft, issue 2080.
#[test]
fn a_leader_that_cannot_commit_is_replaced() {
    let mut cluster = Cluster::new(5);
    cluster.cuts = [2, 3, 4].into_iter().flat_map(|other| [(0, other), (other, 0)]).collect();
    cluster.hosts[4].kill();
    let leader = cluster.elect(&[1, 2, 3]);
    cluster.call(leader, "put k=1").unwrap();

    // Nor do heartbeats keep one in place whose disk hangs.
    for is_in_a_round in [true, false] {
        let mut cluster = Cluster::new(3);
        cluster.call(0, "put k=0").unwrap();
        cluster.send(0, "put k=1");
        cluster.process(0).sim.work();
        _ = is_in_a_round && cluster.process(0).writer.propose();
        cluster.hosts[0].disk_stuck_until = u64::MAX;
        let leader = cluster.elect(&[1, 2]);
        cluster.call(leader, "put k=2").unwrap();
    }
}
