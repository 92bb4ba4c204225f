//! The node: Raft's state machine, and every decision around it.
//!
//! Packets, ticks and the reports of the step machines come in as calls. Each ends in
//! [`Node::advance`], which hands out whatever Raft then wants sent, written or applied. Time is only
//! the count of ticks, and no promise rests on it.

mod charters;
mod doubt;
mod epochs;
mod founding;
mod gossip;
mod greetings;
mod handover;
mod inbound;
mod membership;
mod peers;
mod ready;
mod status;
mod tenure;
mod transfer;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use raft::eraftpb::HardState;
use raft::{RaftState, RawNode, StateRole};

pub(super) use doubt::Doubt;
use epochs::Office;
use peers::Peers;
use ready::Unsaved;
use tenure::Tenure;
use transfer::{Receiving, Sending};

use super::across::directory::Directory;
use super::across::facts::Backlog;
use super::outside::{Standing, Traffic};
use super::parts::Parts;
use super::storage::Storage;
use super::stored::{Members, State};
use super::wire::Verdict;
use crate::api::Error;
use crate::base::sync::Arc;
use crate::log::Duty;
use crate::shard::ShardId;

pub(crate) const TICK: Duration = Duration::from_millis(50);
const HEARTBEAT_TICKS: usize = 2;
/// A follower stands for election after this long without a leader, and up to half as long again.
const ELECTION_TICKS: usize = 20;
const GREETING_TICKS: u64 = 5;
/// What may be on its way to one follower.
const MESSAGE_BYTES: u64 = if cfg!(test) { 300 } else { 1 << 20 };
const MESSAGES_IN_FLIGHT: usize = if cfg!(test) { 4 } else { 32 };

/// What a node starts from.
pub(super) struct Origin {
    pub state: Option<State>,
    pub flushes: u64,
    pub backlog: Backlog,
    pub has_own_data: bool,
    pub seed: u64,
}

pub(crate) struct Node {
    parts: Arc<Parts>,
    raft: RawNode<Storage>,
    /// 0 until it has founded a cluster, or a leader has let it in.
    cluster: u64,
    /// See [`State::database`].
    database: u64,
    /// As of the last entry that Raft has handed out as committed.
    members: Arc<Members>,
    peers: Peers,
    ticks: u64,
    dice: Dice,
    election_ticks: usize,
    /// Random for each start, and for each new id.
    run: u64,
    /// The frames of the journal now, and when the run began.
    flushes: u64,
    flushes_at_start: u64,
    /// One for each write that the writer has not yet reported.
    unsaved: VecDeque<Unsaved>,
    /// The state in the last write, and the tick from which that write needs another behind it.
    saved: State,
    seal_due: Option<u64>,
    /// The commit index that a restart would find, and the index of the last change of members.
    synced_commit: u64,
    changed_at: u64,
    tenure: Option<Tenure>,
    /// The committed entries that wait for the ruling on an epoch, and the term of the last.
    backlog: Backlog,
    committed_term: u64,
    office: Office,
    directory: Directory,
    /// The shards that this node has begun to remove, each with its group.
    leaving: BTreeSet<(ShardId, u64)>,
    traffic: Traffic,
    led_term: u64,
    /// The number of the last read index of an earlier tenure.
    last_read: u64,
    /// The roll-backs and replacements of the store that are not done.
    upheavals: usize,
    sending: BTreeMap<u64, Sending>,
    receiving: Receiving,
    /// Two earlier commit indexes of the leader. A learner that has reached the older one votes.
    milestones: [u64; 2],
    doubt: Option<Doubt>,
    /// What the cluster has said of this node.
    verdict: Verdict,
    life: Life,
    /// It led when it began to leave.
    was_leading: bool,
    has_own_data: bool,
    has_caught_up: bool,
    announced: Standing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Life {
    Running,
    /// It writes its first checkpoint, and lets no cluster take it in meanwhile.
    Founding,
    /// It will stop soon, and does not want to lead.
    Leaving,
    /// It has stopped or its disk has failed. It sends nothing.
    Over,
}

struct Dice(u64);

impl Dice {
    /// Never 0, which stands for no id.
    fn roll(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(1);
        BuildHasherDefault::<DefaultHasher>::new().hash_one(self.0).max(1)
    }
}

impl Node {
    pub(super) fn new(parts: Arc<Parts>, origin: Origin) -> Self {
        let mut dice = Dice(origin.seed);
        let state = origin.state.unwrap_or_else(|| State { id: dice.roll(), ..State::default() });
        let members = origin.backlog.last_members().unwrap_or(parts.log.applied().members);
        let mut node = Self {
            raft: start_raft(&parts, state, &members),
            cluster: state.cluster,
            database: state.database,
            members,
            peers: Peers::default(),
            ticks: 0,
            election_ticks: ELECTION_TICKS,
            run: dice.roll(),
            dice,
            flushes: origin.flushes,
            flushes_at_start: origin.flushes,
            unsaved: VecDeque::new(),
            saved: state,
            seal_due: None,
            synced_commit: state.commit,
            changed_at: 0,
            tenure: None,
            backlog: origin.backlog,
            committed_term: 0,
            office: Office::default(),
            directory: Directory::default(),
            leaving: BTreeSet::new(),
            traffic: Traffic::default(),
            led_term: 0,
            last_read: 0,
            upheavals: 0,
            sending: BTreeMap::new(),
            receiving: Receiving::default(),
            milestones: [u64::MAX; 2],
            doubt: state.has_doubt.then(|| Doubt::new(state.term)),
            verdict: Verdict::None,
            life: Life::Running,
            was_leading: false,
            has_own_data: origin.has_own_data,
            has_caught_up: false,
            announced: Standing::default(),
            parts,
        };
        node.load_charters();
        node
    }

    pub(crate) fn id(&self) -> u64 {
        self.raft.raft.id
    }

    fn is_leader(&self) -> bool {
        self.raft.raft.state == StateRole::Leader
    }

    fn state(&self) -> State {
        let HardState { term, vote, commit, .. } = self.raft.raft.hard_state();
        let (cluster, id, has_doubt) = (self.cluster, self.id(), self.doubt.is_some());
        let (shard, database) = (self.shard(), self.database);
        State { cluster, id, term, vote, commit, has_doubt, shard, database }
    }

    /// Whether it takes part in Raft. One that has forgotten something waits for its new id.
    fn takes_part(&self) -> bool {
        self.cluster != 0 && self.life != Life::Over && self.verdict != Verdict::Forgetful
    }

    pub(crate) fn tick(&mut self) {
        if self.life != Life::Over && self.ticks.is_multiple_of(GREETING_TICKS) {
            self.greet_all();
            self.gossip();
        }
        self.ticks += 1;
        if self.takes_part() {
            self.weigh_doubt();
            self.tick_raft();
            self.tick_tenure();
            self.tick_epochs();
            self.tick_transfers();
            self.tend_members();
            self.seal();
        }
        self.parts.links.tick(self.ticks);
        self.peers.forget_strangers(&self.members, self.ticks);
        self.advance();
    }

    fn tick_raft(&mut self) {
        let (is_leader, raft) = (self.is_leader(), &mut self.raft.raft);
        // Raft would draw the timeout itself, but no test could then replay a seed.
        if raft.election_elapsed == 0 {
            self.election_ticks = ELECTION_TICKS + self.dice.roll() as usize % (ELECTION_TICKS / 2);
        }
        raft.set_randomized_election_timeout(self.election_ticks);
        let is_alone = self.members.voters().map(|voter| voter.id).eq([raft.id]);
        match (is_leader, is_alone) {
            // The only voter wins at once, and Raft requires that it has flushed its log by then.
            (false, true) if !self.unsaved.is_empty() || self.life != Life::Running => {}
            (false, true) => _ = self.raft.campaign(),
            _ => _ = self.raft.tick(),
        }
    }

    /// Takes the node out of the cluster until it is restarted. After a failed write or sync the
    /// journal's contents are unknown, and a later sync that succeeds would not prove otherwise.
    pub(super) fn break_down(&mut self, cause: &Error) {
        if self.parts.log.breakdown().is_none() {
            let failure =
                Error::unavailable(format!("this node is stopped until a restart: {cause}"));
            tracing::error!("{failure}");
            self.parts.log.set_breakdown(failure);
        }
        self.life = Life::Over;
        self.advance();
    }

    /// Ends its part in the cluster. The writer has one last frame to write.
    pub(crate) fn stop(&mut self) {
        if self.takes_part() {
            self.save(None, Vec::new());
        }
        self.life = Life::Over;
        self.advance();
        self.parts.log.begin_upheaval();
    }

    /// The applier has rolled the store back, or replaced it.
    pub(super) fn end_upheaval(&mut self) {
        self.upheavals -= 1;
        self.advance();
    }

    fn update_duty(&mut self) {
        let log = &self.parts.log;
        if log.current_duty() == Duty::Changing
            && self.tenure.is_none()
            && self.upheavals == 0
            && self.life != Life::Over
            && log.applied().position.index > 0
        {
            log.set_duty(Duty::Following);
        }
    }
}

fn start_raft(parts: &Arc<Parts>, state: State, members: &Members) -> RawNode<Storage> {
    let config = raft::Config {
        id: state.id,
        applied: state.commit,
        heartbeat_tick: HEARTBEAT_TICKS,
        election_tick: ELECTION_TICKS,
        // A node that is cut off disturbs nobody when it returns, and a leader without a majority
        // steps down.
        pre_vote: true,
        check_quorum: true,
        // Followers learn of a commit with the next entry or heartbeat.
        skip_bcast_commit: true,
        max_size_per_msg: MESSAGE_BYTES,
        max_inflight_msgs: MESSAGES_IN_FLIGHT,
        ..raft::Config::default()
    };
    let State { term, vote, commit, .. } = state;
    let initial =
        RaftState::new(HardState { term, vote, commit, ..HardState::default() }, members.to_raft());
    let silence = slog::Logger::root(slog::Discard, slog::o!());
    let raft = RawNode::new(&config, Storage::new(parts.clone(), initial), &silence);
    raft.expect("the settings are valid, and the members came from the log")
}
