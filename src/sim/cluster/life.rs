//! The life of a cluster: founding, joining, leaving, refusals, and the way back to one server.

use std::time::Duration;

use prost::Message;

use super::cases::value;
use super::{Cluster, config, shown};
use crate::base::sync::Arc;
use crate::replica::wire::Packet;
use crate::replica::{Role, salvage_on};
use crate::sim::Sim;
use crate::sim::schedule::request;
use crate::{Call, Config, ErrorKind, Request, Response, Tag};

impl Cluster {
    fn outage(&mut self, host: usize) -> String {
        self.process(host).node.lock().status().outage.unwrap_or_default()
    }

    fn refusals(&mut self, host: usize) -> String {
        self.process(host).node.lock().status().refusals.join("\n")
    }

    fn term(&mut self, host: usize) -> u64 {
        self.process(host).node.lock().status().term
    }

    fn call_stale(&mut self, host: usize, call: &str) -> super::Outcome {
        self.process(host).stale.submit_to(0, vec![Call::new(Tag(0, 1), 0, request(call))]);
        self.answer(host, Tag(0, 1))
    }

    /// Gives a node the folder of a single server that has made these calls.
    fn inherit(&mut self, host: usize, calls: &[&str]) {
        let mut single =
            Sim::open_at(config(), Default::default(), Duration::from_secs(1 << 30)).unwrap();
        calls.iter().for_each(|call| _ = single.call(0, request(call)).unwrap());
        self.hosts[host].disk = single.disk;
        self.restart(host);
    }
}

#[track_caller]
fn assert_says(text: impl ToString, words: &str) {
    assert!(text.to_string().contains(words), "{}", text.to_string());
}

#[test]
fn no_node_founds_a_cluster_by_itself_and_only_one_is_founded() {
    let mut cluster = Cluster::unfounded(3, &config(), 0, None);
    cluster.inherit(1, &["put k=1", "rule k* min=0", "once first add k 1"]);
    cluster.run(200);
    assert_says(cluster.outage(0), "cluster init");
    assert_says(cluster.init(0).unwrap_err(), "\"n1\" has data; send init there");
    cluster.init(1).unwrap();
    cluster.run(6);
    assert_says(cluster.init(1).unwrap_err(), "already part of a cluster");
    assert_says(cluster.init(2).unwrap_err(), "already part of a cluster");
    cluster.until(Cluster::is_healthy);

    cluster.hosts[1].kill();
    let leader = cluster.elect(&[0, 2]);
    assert_eq!(cluster.get(leader, "k"), "2");
    assert_eq!(cluster.call(leader, "add k -3").unwrap_err().kind(), ErrorKind::FailedPrecondition);
    let again = cluster.call(leader, "once first add k 1");
    assert_eq!(again.unwrap(), Response::DuplicateWrite { first_wrote: true });
}

#[test]
fn a_crash_during_init_leaves_the_data_in_a_folder_of_one_kind_or_the_other() {
    for survived in 0..20 {
        let mut cluster = Cluster::unfounded(1, &config(), survived, None);
        cluster.inherit(0, &["put k=1"]);
        cluster.hosts[0].disk.fail(survived, u64::MAX);
        let is_founded = cluster.init(0).is_ok();
        cluster.hosts[0].cut_power(&mut cluster.random);
        cluster.start(0).unwrap();
        assert!(cluster.init(0).is_err() || !is_founded);
        cluster.elect(&[0]);
        assert_eq!(cluster.get(0, "k"), "1");
        assert!(is_founded || survived < 19);
    }
}

#[test]
fn a_node_that_does_not_fit_is_refused_with_the_cause() {
    let mut cluster = Cluster::new(3);
    let newcomer = cluster.add_host();
    cluster.hosts[newcomer].config = Config { protocol: "2pl".into(), ..config() };
    cluster.restart(newcomer);
    cluster.run(20);
    assert_says(
        cluster.refusals(newcomer),
        "\"protocol adaptive\", and this node \"protocol 2pl\"",
    );
    assert_says(cluster.refusals(0), "\"protocol 2pl\", and this node \"protocol adaptive\"");

    cluster.hosts[newcomer].config = config();
    cluster.inherit(newcomer, &["put mine=1"]);
    cluster.run(20);
    assert_says(cluster.outage(newcomer), "data of its own");
    assert_says(cluster.refusals(0), "data of its own");

    cluster.isolate(newcomer);
    cluster.run(40);
    cluster.init(newcomer).unwrap();
    cluster.cuts.clear();
    cluster.run(20);
    assert_says(cluster.refusals(0), "belongs to another cluster");
    assert_says(cluster.refusals(newcomer), "belongs to another cluster");
    assert_eq!(cluster.get(0, "mine"), "-");

    for name in ["n0", "n1"] {
        cluster.hosts[newcomer].identity.name = name.into();
        cluster.wipe(newcomer);
        cluster.run(100);
        assert_says(
            cluster.outage(newcomer),
            &format!("another that is running has the name \"{name}\""),
        );
    }
    cluster.hosts.pop();
    assert!(cluster.is_healthy());

    cluster.hosts[2].kill();
    cluster.hosts[2].identity.name = "other".into();
    assert_says(cluster.start(2).unwrap_err(), "belongs to the node \"n2\"");
    assert_says(
        Sim::open(config(), cluster.hosts[2].disk.clone()).err().unwrap(),
        "start it with --node",
    );
}

#[test]
fn packets_of_a_later_release_are_taken_unless_it_cannot_speak_this_version() {
    let mut cluster = Cluster::new(2);
    cluster.recorded = Some(Vec::new());
    cluster.run(10);
    let sent = cluster.recorded.take().unwrap().into_iter().filter(|it| it.1 == 0);
    let is_greeting = |it: &Packet| matches!(it.body, Some(super::Body::Greeting(_)));
    let mut packet = sent.map(|it| Packet::decode(it.2).unwrap()).find(is_greeting).unwrap();
    let Some(super::Body::Greeting(greeting)) = &mut packet.body else { unreachable!() };
    greeting.newest_version = 3;
    let with_new_field = [packet.encode_to_vec(), vec![0xf8, 0x07, 1]].concat();
    cluster.process(0).node.lock().receive([with_new_field.into()]);
    assert_eq!(cluster.refusals(0), "");
    packet.version = 3;
    cluster.process(0).node.lock().receive([packet.encode_to_vec().into()]);
    assert_says(cluster.refusals(0), "speaks version 3");
}

#[test]
fn without_a_majority_a_node_names_those_that_are_missing_and_still_reads_stale() {
    let mut cluster = Cluster::new(3);
    cluster.call(0, "put k=1").unwrap();
    cluster.common_state();
    assert_eq!(shown(&cluster.call_stale(1, "get k").unwrap()), "1");
    assert_eq!(cluster.call_stale(1, "put k=2").unwrap_err().kind(), ErrorKind::FailedPrecondition);
    cluster.hosts[1].kill();
    cluster.hosts[2].kill();
    assert_eq!(cluster.call(0, "put k=2").unwrap_err().kind(), ErrorKind::Unavailable);
    cluster.run(40);
    assert_says(
        cluster.outage(0),
        "needs 2 of its 3 voters, and the node \"n0\" cannot reach n1, n2",
    );
    assert_eq!(shown(&cluster.call_stale(0, "get k").unwrap()), "1");
}

#[test]
fn a_hand_over_leaves_no_commit_in_doubt() {
    let (mut cluster, mut added) = (Cluster::new(3), 0);
    for round in 0..30 {
        let (old, new) = (round % 3, (round + 1) % 3);
        let tags = Vec::from_iter((0..4).map(|_| cluster.send(old, "add n 1")));
        let process = cluster.process(old);
        (0..round % 5).for_each(|_| _ = process.sim.step());
        _ = round % 2 == 0 && process.writer.propose();
        process.node.lock().hand_over_to(&format!("n{new}")).unwrap();
        let began = cluster.beats;
        for tag in tags {
            match cluster.answer(old, tag) {
                Ok(_) => added += 1,
                Err(error) => assert_eq!(
                    error.conflict().map(|it| it.rule),
                    Some("leader-changed"),
                    "{error}"
                ),
            }
        }
        cluster.elect(&[new]);
        assert!(cluster.beats - began < 10, "it has waited for a timeout");
        cluster.run(2);
    }
    assert!(added > 20);
    assert_eq!(value(&cluster.common_state(), "n"), added.to_string());
}

#[test]
fn a_slow_disk_on_the_followers_deposes_no_leader() {
    let mut cluster = Cluster::new(3);
    let (term, until) = (cluster.term(0), cluster.beats + 80);
    (cluster.hosts[1].disk_stuck_until, cluster.hosts[2].disk_stuck_until) = (until, until);
    cluster.call(0, "put k=1").unwrap();
    assert!(cluster.beats >= until && cluster.term(0) == term);
}

#[test]
fn a_removed_node_stays_out_and_the_last_majority_is_not_given_up() {
    let mut cluster = Cluster::new(3);
    let ids = [0, 1, 2].map(|host| cluster.process(host).node.lock().id());
    cluster.hosts[2].kill();
    cluster.run(40);
    assert_eq!(cluster.process(0).node.lock().status().nodes[2].role, Role::Unreachable);
    assert_says(cluster.process(0).node.lock().pursue_removal(ids[1]).unwrap_err(), "no majority");
    assert_says(
        cluster.process(0).node.lock().hand_over_to("n2").unwrap_err(),
        "cannot be reached",
    );
    assert_says(cluster.process(0).node.lock().member_named("n9").unwrap_err(), "n0, n1, n2");
    for gone in [2, 1] {
        cluster.until(|it| it.process(0).node.lock().pursue_removal(ids[gone]).unwrap());
        cluster.restart(gone);
        cluster.run(60);
        assert_says(cluster.outage(gone), "has been removed");
    }
    assert_says(cluster.process(0).node.lock().pursue_removal(ids[0]).unwrap_err(), "last voter");
    cluster.call(0, "put k=1").unwrap();
    cluster.wipe(1);
    cluster.wipe(2);
    cluster.until(Cluster::is_healthy);
}

#[test]
fn the_last_folder_becomes_a_single_server_with_all_that_it_was_sent() {
    for survived in 0..16 {
        let mut cluster = Cluster::with(3, &config(), survived, None);
        cluster.count(50);
        cluster.hosts[1].kill();
        assert_ne!(
            value(&cluster.process(2).sim.state(), "n"),
            "50",
            "the case needs a follower that is behind"
        );
        cluster.hosts[2].kill();
        cluster.hosts[2].disk.fail(survived, u64::MAX);
        let is_done = salvage_on(Arc::new(cluster.hosts[2].disk.clone())).is_ok();
        assert!(is_done || survived < 15);
        cluster.hosts[2].cut_power(&mut cluster.random);
        let disk = cluster.hosts[2].disk.clone();
        assert!(salvage_on(Arc::new(disk.clone())).is_err() || !is_done);
        assert_eq!(value(&Sim::open(config(), disk).unwrap().state(), "n"), "50");

        cluster.restart(2);
        cluster.wipe(0);
        cluster.wipe(1);
        cluster.init(2).unwrap();
        cluster.until(Cluster::is_healthy);
        assert_eq!(value(&cluster.common_state(), "n"), "50");
    }
}

#[test]
fn idempotency_keys_last_their_window_under_any_leader_unless_they_are_forgotten() {
    let mut config = config();
    config.limits.idempotency_window = Duration::from_secs(20);
    let mut cluster = Cluster::with(3, &config, 0, None);
    (0..10).for_each(|key| _ = cluster.call(0, &format!("once key{key} add n 1")).unwrap());
    let spent = (1..10).map(|key| format!("key{key}").as_str().into()).collect();
    let tag = cluster.process(0).sim.submit(0, Request::Forget(spent));
    cluster.answer(0, tag).unwrap();
    cluster.run(200);
    cluster.restart(1);
    cluster.wipe(2);
    cluster.until(Cluster::is_healthy);
    for heir in [1, 2] {
        assert_eq!(cluster.process(heir).parts.engine.status().idempotency_keys, 1);
        *cluster.process(heir).sim.clock.2.lock() = 1 << 30;
        cluster.process(heir - 1).node.lock().hand_over_to(&format!("n{heir}")).unwrap();
        cluster.elect(&[heir]);
        let again = cluster.call(heir, "once key0 add n 1");
        assert_eq!(again.unwrap(), Response::DuplicateWrite { first_wrote: true });
    }
    cluster.run(250);
    assert_eq!(cluster.call(2, "once key0 add n 1").unwrap(), Response::Written);
}

#[test]
fn only_a_leader_expires_keys_and_a_new_one_does_so_before_it_serves() {
    let mut cluster = Cluster::new(3);
    (0..9).for_each(|key| _ = cluster.call(0, &format!("ttl 2000 put k{key}=1")).unwrap());
    cluster.common_state();
    cluster.hosts[0].kill();
    cluster.isolate(1);
    cluster.run(100);
    assert_eq!(cluster.process(1).sim.state().len(), 9);
    cluster.cuts.clear();
    let leader = cluster.elect(&[1, 2]);
    assert_eq!(cluster.process(leader).parts.engine.status().keys, 0);
    assert!(cluster.common_state().is_empty());
}
