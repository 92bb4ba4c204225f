//! What each kind of call does across shards, and what goes on when a shard is lost.

use prost::Message;

use super::super::shown;
use super::Cluster;
use crate::log::{BackupReader, Item, Log};
use crate::replica::wire::{self, Body, Packet};
use crate::replica::{CommitMode, ShardConfig};
use crate::sim::schedule::request;
use crate::{Call, Config, Error, ErrorKind, Request, Response, Tag};

/// The keys before `g` are on shard 0, those before `p` on shard 1, and the rest on shard 2.
fn three(protocol: &str, commit: CommitMode) -> Cluster {
    let mut cluster = Cluster::of_shards(3, protocol, commit);
    cluster.call(0, "put a=1 g=2 h=3 i=4 p=5 z=6").unwrap();
    assert_eq!((cluster.move_range("g", "", 1), cluster.move_range("p", "", 2)), (5, 2));
    cluster.spread_map();
    cluster
}

fn rule_of(error: &Error) -> &str {
    error.conflict().map_or("none", |conflict| conflict.rule)
}

impl Cluster {
    fn keys(&mut self, host: usize, scan: &str) -> String {
        let Response::Page { entries, more } = self.call(host, scan).unwrap() else { panic!() };
        let keys = entries.iter().map(|entry| crate::sim::schedule::text(&entry.key));
        keys.chain(more.then_some("…")).collect()
    }

    fn sums(&mut self, host: usize, call: &str) -> Vec<i64> {
        let tag = self.send(host, call);
        self.until(|it| it.process(host).sim.replies.lock().iter().any(|reply| reply.tag == tag));
        self.process(host).sim.replies.lock().pop().unwrap().sums().into()
    }
}

#[test]
fn every_shard_reads_scans_and_writes_all_keys() {
    for (protocol, host) in [("adaptive", 0), ("wait-hit", 1), ("2pl", 2)] {
        let mut cluster = three(protocol, CommitMode::Multi);
        assert_eq!(cluster.get(host, "z a b h"), "6 1 - 3");
        assert_eq!(cluster.keys(host, "scan .."), "aghipz");
        assert_eq!(cluster.keys(host, "scan b.. limit=4"), "ghip…");
        assert_eq!(cluster.keys(host, "scan ..z limit=2 reverse"), "pi…");
        assert_eq!(
            cluster.call(host, "scan b.. count").unwrap(),
            Response::Count { count: 5, more: false }
        );
        assert_eq!(cluster.sums(host, "add z 1 + add a 1 + add h 1 + add z 1"), [7, 2, 4, 8]);
        assert_eq!(cluster.sums(host, "add g 1 + add h 1"), [3, 5]);
        cluster.call(host, "ttl 500 put b=1 j=1 q=1").unwrap();
        let Response::Values(values) = cluster.call(host, "get b j q").unwrap() else { panic!() };
        assert!(values.iter().flatten().filter(|value| value.expires().is_some()).count() == 3);
        cluster.call(host, "clear h..q").unwrap();
        cluster.run(30);
        assert_eq!(cluster.keys(host, "scan .."), "agz");
    }
}

#[test]
fn rules_hold_on_every_shard_and_on_one_that_comes_later() {
    let mut cluster = Cluster::of_shards(3, "adaptive", CommitMode::Multi);
    cluster.call(0, "put a=1 n=-1 z=1").unwrap();
    cluster.move_range("g", "", 1);
    let refused = cluster.call(0, "rule * min=0").unwrap_err();
    assert_eq!(refused.refusal().unwrap().key, "n".into());
    cluster.call(0, "put n=0").unwrap();
    cluster.call(0, "rule * min=0").unwrap();
    cluster.move_range("p", "", 2);
    for host in 0..3 {
        let refused = cluster.call(host, "add a 5 + add z -2").unwrap_err();
        let refusal = refused.refusal().unwrap();
        assert_eq!((&*refusal.key, refusal.bound, refusal.value), (&b"z"[..], Some(0), Some(-1)));
    }
    assert_eq!(cluster.get(1, "a z"), "1 1");
    assert_eq!(cluster.call(1, "unrule *").unwrap_err().kind(), ErrorKind::FailedPrecondition);
    cluster.call(0, "unrule *").unwrap();
    cluster.call(2, "add z -2").unwrap();
}

#[test]
fn an_idempotency_key_takes_effect_once_whichever_shards_its_uses_touch() {
    let mut cluster = three("adaptive", CommitMode::Multi);
    for (key, first_wrote) in [("order", true), ("\0shard\x02x", true)] {
        assert_eq!(cluster.call(1, &format!("once {key} add h 1")).unwrap(), Response::Written);
        for host in 0..3 {
            let again = cluster.call(host, &format!("once {key} add z 1"));
            assert_eq!(again.unwrap(), Response::DuplicateWrite { first_wrote });
            let begun = cluster.ask(host, 7, request(&format!("begin key={key}")));
            assert_eq!(begun.unwrap(), Response::DuplicateBegin { first_wrote });
            let unknown = cluster.ask(host, 8, request(&format!("commit key={key}")));
            assert_eq!(unknown.unwrap(), Response::Duplicate { first_wrote });
        }
    }
    assert_eq!(cluster.get(0, "h z"), "5 6");
    assert_eq!(
        cluster.ask(1, 8, request("commit key=new")).unwrap_err().kind(),
        ErrorKind::NotFound
    );
    cluster.ask(1, 9, request("begin key=new")).unwrap();
    cluster.ask(1, 9, request("put h=0")).unwrap();
    assert_eq!(cluster.ask(1, 9, request("commit")).unwrap(), Response::Committed);
    assert_eq!(
        cluster.call(2, "commit key=new").unwrap(),
        Response::Duplicate { first_wrote: true }
    );
}

#[test]
fn a_backup_is_one_state_although_transfers_and_moves_go_on() {
    let mut cluster = three("adaptive", CommitMode::Multi);
    cluster.call(0, "rule a* min=-9").unwrap();
    cluster.call(1, "once first add h 1").unwrap();
    cluster.ask(0, 1, request("begin snapshot read-only")).unwrap();
    let (mut file, mut target) = (Vec::new(), 0);
    // Its first piece is not its last, so it has to keep its snapshot.
    (0..300).for_each(|row| _ = cluster.send(0, &format!("put b{row:03}={}", "0".repeat(2000))));
    cluster.run(100);
    while let Response::Backup { bytes, more } = cluster.ask(0, 1, Request::BackupWithKeys).unwrap()
    {
        file.extend(bytes);
        cluster.call(2, "add a -1 + add z 1").unwrap();
        cluster.move_range("h", "q", target % 3);
        target += 1;
        if !more {
            break;
        }
    }
    cluster.ask(0, 1, Request::Commit).unwrap();
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("backup"), file).unwrap();
    let (mut rows, mut receipts) = (Vec::new(), 0);
    let mut note = |item: Item| {
        match item {
            Item::Put { key, value, .. } if key.len() == 1 => rows.push([key, value].concat()),
            Item::Note(_) => receipts += 1,
            _ => {}
        }
        true
    };
    BackupReader::open(&folder.path().join("backup")).unwrap().check(&mut note).unwrap();
    assert_eq!((String::from_utf8(rows.concat()).unwrap(), receipts), ("a1g2h4i4p5z6".into(), 1));
    let contents = crate::check_backup(&folder.path().join("backup")).unwrap();
    assert_eq!((contents.keys, contents.rules, target > 2), (306, 1, true));
}

/// Reads a backup to its end, and returns how many keys it has.
fn finish_backup(cluster: &mut Cluster, mut file: Vec<u8>, mut tag: Tag) -> u64 {
    while let Response::Backup { bytes, more } = cluster.answer(0, tag).unwrap() {
        file.extend(bytes);
        if !more {
            break;
        }
        cluster.call(1, "put y=1 zz=1").unwrap();
        tag = cluster.submit(0, 1, Request::Backup);
    }
    let saved = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&saved, file).unwrap();
    crate::check_backup(saved.path()).unwrap().keys
}

#[test]
fn a_backup_that_began_on_one_shard_outlasts_the_first_move() {
    let mut cluster = Cluster::of_shards(2, "adaptive", CommitMode::Multi);
    (0..20).for_each(|row| _ = cluster.call(0, &format!("put k{row}=1")).unwrap());
    cluster.ask(0, 1, request("begin snapshot read-only")).unwrap();
    let first = cluster.ask(0, 1, Request::Backup).unwrap();
    let Response::Backup { bytes, more: true } = first else { panic!("{first:?}") };
    cluster.move_range("k", "", 1);
    let next = cluster.submit(0, 1, Request::Backup);
    assert_eq!(finish_backup(&mut cluster, bytes, next), 20);
}

#[test]
fn a_part_that_waits_does_not_hold_up_the_epoch_of_one_that_has_voted() {
    let mut cluster = three("2pl", CommitMode::Multi);
    cluster.ask(0, 1, request("begin")).unwrap();
    cluster.ask(0, 1, request("put a=0")).unwrap();
    let (stuck, began) = (cluster.send(0, "put a=1 h=1"), cluster.beats);
    cluster.run(3);
    cluster.call(1, "put i=1 z=1").unwrap();
    assert!(cluster.beats - began < 40);
    assert_eq!(rule_of(&cluster.answer(0, stuck).unwrap_err()), "wait-timeout");
}

#[test]
fn a_duplicate_that_waits_for_its_epoch_first_gives_up_the_votes_in_it() {
    let epoch = Some(std::time::Duration::from_secs(2));
    let config = super::super::config();
    let mut cluster = Cluster::sharded(&[1, 1, 1], &config, (CommitMode::Multi, epoch), 0);
    cluster.move_range("g", "", 1);
    cluster.move_range("p", "", 2);
    cluster.spread_map();
    let tags = [1, 10].map(|delta| {
        let tag = cluster.send(0, &format!("once \0shard\x02x add a {delta} + add h {delta}"));
        cluster.run(5);
        tag
    });
    let outcomes = tags.map(|tag| cluster.answer(0, tag).unwrap());
    assert_eq!(outcomes, [Response::Written, Response::DuplicateWrite { first_wrote: true }]);
    assert_eq!(cluster.get(0, "a h"), "1 1");
}

#[test]
fn large_commits_do_not_wait_for_each_others_turns_across_shards() {
    let (mut cluster, large) = (three("2pl", CommitMode::Multi), "0".repeat(5000));
    cluster.call(1, "add h 0 + add z 0").unwrap();
    cluster.call(2, "add h 0 + add z 0").unwrap();
    let began = cluster.beats;
    let tags = [1, 2].map(|it| cluster.send(it, &format!("put h{it}={large} z{it}={large}")));
    tags.into_iter().zip([1, 2]).for_each(|(tag, host)| _ = cluster.answer(host, tag).unwrap());
    assert!(cluster.beats - began < 10);
}

#[test]
fn a_shard_logs_its_first_rows_and_the_rules_as_one_record() {
    let mut cluster = Cluster::of_shards(2, "adaptive", CommitMode::Multi);
    cluster.call(0, "put z=1").unwrap();
    cluster.call(0, "rule * min=0").unwrap();
    let before = cluster.process(1).parts.log.settled();
    cluster.move_range("g", "", 1);
    cluster.run(10);
    let target = cluster.process(1);
    assert_eq!((target.sim.state().len(), target.sim.rules().len()), (1, 1));
    assert_eq!(target.parts.log.settled().0, before.0 + 1);
}

#[test]
fn a_timeout_does_not_leave_a_commit_on_another_shard_in_doubt() {
    let mut cluster = three("adaptive", CommitMode::Multi);
    cluster.ask(0, 1, request("begin timeout=1000")).unwrap();
    cluster.ask(0, 1, request("put h=1")).unwrap();
    cluster.hosts[1].disk_stuck_until = cluster.beats + 30;
    assert_eq!(cluster.ask(0, 1, request("commit")).unwrap(), Response::Committed);
}

#[test]
fn only_a_commit_is_told_that_it_is_a_duplicate() {
    let mut cluster = three("adaptive", CommitMode::Multi);
    cluster.ask(1, 1, request("begin key=order")).unwrap();
    cluster.call(2, "once order put z=1").unwrap();
    let [write, commit] =
        ["put h=1", "commit key=order"].map(|it| cluster.submit(1, 1, request(it)));
    assert_eq!(cluster.answer(1, write).unwrap(), Response::Written);
    assert_eq!(cluster.answer(1, commit).unwrap(), Response::Duplicate { first_wrote: true });
    cluster.ask(1, 2, request("begin key=other")).unwrap();
    cluster.call(2, "once other put z=2").unwrap();
    let [write, commit] = ["put h=1", "commit"].map(|it| cluster.submit(1, 2, request(it)));
    assert_eq!(cluster.answer(1, write).unwrap(), Response::Written);
    assert_eq!(cluster.answer(1, commit).unwrap(), Response::Duplicate { first_wrote: true });
}

#[test]
fn the_loss_of_a_shard_stops_only_the_transactions_that_need_it() {
    for commit in [CommitMode::Multi, CommitMode::Epoch] {
        let mut cluster = three("adaptive", commit);
        cluster.hosts[2].kill();
        let lost = cluster.call(0, "add a 1 + add z 1").unwrap_err();
        assert!(rule_of(&lost) == "shard-lost" && lost.to_string().contains("shard 2"), "{lost}");
        // Under epoch commit, the first epoch after the death rolls back.
        let first = cluster.call(1, "put i=0");
        assert_eq!(first.is_ok(), commit == CommitMode::Multi);
        cluster.run(20);
        cluster.call(1, "add a 1 + add h 1").unwrap();
        assert_eq!(cluster.keys(1, "scan .. limit=2"), "ag…");
        cluster.start(2).unwrap();
        cluster.until(Cluster::are_shards_healthy);
        assert_eq!(cluster.get(2, "a h z"), "2 4 6");
    }
}

#[test]
fn without_shard_0_the_others_go_on_with_what_is_not_in_doubt() {
    let mut cluster = three("adaptive", CommitMode::Multi);
    cluster.hosts[0].kill();
    let crossing = cluster.send(1, "add h 1 + add z 1");
    cluster.run(10);
    let (dependent, reader) = (cluster.send(1, "add h 1"), cluster.send(2, "get z"));
    cluster.call(1, "add g 1").unwrap();
    cluster.call(1, "add p 1").unwrap();
    cluster.run(200);
    assert!(
        [(1, crossing), (1, dependent), (2, reader)].iter().all(|it| cluster
            .process(it.0)
            .sim
            .reply(it.1)
            .is_none())
    );

    cluster.start(0).unwrap();
    cluster.answer(1, crossing).unwrap();
    cluster.answer(1, dependent).unwrap();
    assert_eq!(shown(&cluster.answer(2, reader).unwrap()), "7");
}

#[test]
fn a_roll_back_takes_the_dependents_of_a_lost_part_and_spares_the_rest() {
    let mut cluster = three("adaptive", CommitMode::Multi);
    cluster.call(1, "add h 0 + add z 0").unwrap();
    cluster.trap = Some(super::Trap::holding("Commit"));
    let crossing = cluster.send(1, "add h 10 + add z 10");
    cluster.run(5);
    cluster.hosts[2].kill();
    let dependent = cluster.send(1, "add h 100 + add i 100");
    cluster.call(1, "add g 1").unwrap();
    cluster.call(1, "add a 1").unwrap();
    for tag in [crossing, dependent] {
        assert_eq!(rule_of(&cluster.answer(1, tag).unwrap_err()), "epoch-rolled-back");
    }
    cluster.start(2).unwrap();
    for _ in 0..2 {
        cluster.until(Cluster::are_shards_healthy);
        assert_eq!(cluster.get(0, "a g h i z"), "2 3 3 4 6");
        cluster.restart(1);
    }
}

#[test]
fn a_leader_that_is_elected_again_logs_the_ruling_that_it_had() {
    let config = super::super::config();
    let mut cluster = Cluster::sharded(&[1, 2], &config, (CommitMode::Multi, None), 0);
    cluster.move_range("g", "", 1);
    let leader = cluster.leader_of(1).unwrap();
    let follower = 3 - leader;
    cluster.trap = Some(super::Trap::holding("Ruling"));
    let crossing = cluster.send(leader, "put a=1 z=1");
    cluster.until(|it| it.trap.as_ref().unwrap().victim.is_some());
    // Two rounds that cannot finish keep it from proposing anything further.
    (cluster.hosts[leader].paused_until, cluster.cuts) = (0, vec![(leader, follower), (0, leader)]);
    for write in ["put x=1", "put y=1"] {
        cluster.send(leader, write);
        cluster.run(2);
    }
    cluster.cuts.pop();
    cluster.answer(leader, crossing).unwrap();
    cluster.until(|it| !it.hosts[leader].leads());
    cluster.cuts.clear();
    assert_eq!(cluster.elect(&[1, 2]), leader);
    cluster.until(|it| it.process(follower).sim.state().len() == 3);
}

#[test]
fn only_an_empty_shard_is_removed_and_its_number_can_be_used_again() {
    let mut cluster = three("2pl", CommitMode::Multi);
    let remove = |cluster: &mut Cluster| cluster.process(0).node.lock().pursue_shard_removal(2);
    assert!(remove(&mut cluster).unwrap_err().to_string().contains("still owns keys"));
    cluster.move_range("p", "", 1);
    cluster.until(|cluster| remove(cluster).unwrap());
    cluster.run(20);
    let status = cluster.process(2).node.lock().status();
    assert!(status.outage.unwrap().contains("shard 2 has been removed"));
    assert_eq!(cluster.process(1).node.lock().status().shards.len(), 2);
    let step = Request::Move { start: "p".into(), end: "".into(), to: 2 };
    assert!(cluster.ask(0, Call::AUTOCOMMIT, step).unwrap_err().to_string().contains("no shard 2"));

    cluster.wipe(2);
    cluster.until(Cluster::are_shards_healthy);
    cluster.move_range("h", "q", 2);
    cluster.run(20);
    let shards = cluster.process(1).node.lock().status().shards;
    let described =
        shards.iter().map(|it| format!("{:?} {} {:?}", it.ranges, it.keys, it.middle_key));
    assert_eq!(
        Vec::from_iter(described),
        [
            r#"[("", "g")] 1 None"#,
            r#"[("g", "h"), ("q", "")] 2 Some("z")"#,
            r#"[("h", "q")] 3 Some("i")"#
        ]
    );
}

#[test]
fn a_node_that_does_not_fit_its_shard_is_refused_with_the_cause() {
    let mut cluster = Cluster::of_shards(2, "adaptive", CommitMode::Multi);
    let newcomer = cluster.add_host();
    cluster.hosts[newcomer].identity.sharding =
        ShardConfig { shard: 2, commit: CommitMode::Epoch, epoch: None };
    cluster.restart(newcomer);
    cluster.run(40);
    let status = cluster.process(newcomer).node.lock().status();
    assert!(
        status.cluster == 0 && status.refusals.concat().contains("\"commit multi\""),
        "{status:?}"
    );

    cluster.hosts[1].kill();
    cluster.hosts[1].identity.sharding.shard = 3;
    assert!(
        cluster
            .start(1)
            .unwrap_err()
            .to_string()
            .contains("belongs to shard 1, and not to shard 3")
    );
    let unable = Config { protocol: "ssn".into(), ..super::super::config() };
    let refused = cluster.hosts[1].identity.check(&unable).unwrap_err().to_string();
    assert!(refused.ends_with("those that can are adaptive, 2pl, wait-hit"), "{refused}");
}

#[test]
fn a_divided_cluster_refuses_a_release_that_knows_no_shards() {
    let config = super::super::config();
    let mut cluster = Cluster::sharded(&[2, 1], &config, (CommitMode::Multi, None), 0);
    cluster.recorded = Some(Vec::new());
    cluster.restart(1);
    cluster.run(10);
    let sent = cluster.recorded.take().unwrap().into_iter().filter(|it| (it.0, it.1) == (1, 0));
    let older = sent.map(|it| Packet::decode(it.2).unwrap()).find_map(|mut packet| {
        let Some(Body::Greeting(greeting)) = &mut packet.body else { return None };
        greeting.newest_version = wire::VERSION;
        Some(packet.encode_to_vec().into())
    });
    let mut node = cluster.process(0).node.lock();
    assert!(node.status().refusals.is_empty());
    node.receive(older);
    assert!(node.status().refusals.concat().contains("a release that knows no shards"));
}
