//! What a home and its surrogates say to each other.
//!
//! | here                 | in the thesis, section 3.6.1 |
//! | -------------------- | ---------------------------- |
//! | [`Ask::Run`]         | `REMOTE-OP`                  |
//! | [`Ask::Validate`]    | `VALIDATE`                   |
//! | [`Answer::Verified`] | `VERIFIED`                   |
//! | [`Answer::Ended`]    | `FAILED`                     |
//! | [`Ask::Commit`]      | `COMMIT`                     |
//! | [`Ask::Abort`]       | `ABORT`                      |
//!
//! There is no `COMMITTED`, since the ruling on the epoch says that and more.

use std::cmp::Reverse;
use std::time::Duration;

use super::{Epoch, Handover, Map, ShardId};
use crate::api::{Entry, Error, Isolation, Owner, Request, Response};
use crate::base::sync::Arc;
use crate::base::{Blob, KeyRange};
use crate::store::Timestamp;

/// Carries letters between the leaders of shards. On one link they arrive in order and once, until
/// both ends are told that it is [lost](Body::Lost).
pub(crate) trait Post: Send + Sync {
    /// It does not block.
    fn send(&self, letters: &[Letter]);
}

/// A connection from the leader of one shard, for the transactions whose home it is, to that of
/// another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LinkId {
    pub home: ShardId,
    pub surrogate: ShardId,
    /// The home never uses one twice. In an ask, the post fills it in.
    pub number: u64,
}

/// One attempt of a transaction, as its home knows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PartId {
    pub worker: u32,
    pub serial: u64,
    pub attempt: u32,
}

#[derive(Clone, Debug)]
pub(crate) struct Letter {
    pub link: LinkId,
    pub part: PartId,
    pub body: Body,
}

#[derive(Clone, Debug)]
pub(crate) enum Body {
    Ask(Ask),
    Answer(Answer),
    /// From the post, to every worker: nothing more will cross this link.
    Lost,
}

#[derive(Clone, Debug)]
pub(crate) enum Ask {
    /// The first.
    Open(Opening),
    /// A read, a scan, a write or a change of rules.
    Run(Request),
    /// Ends as a duplicate if this idempotency key is used, and otherwise gives it to the commit.
    Check(Blob),
    /// Takes a snapshot, and tells its time.
    Pin,
    /// Moves the snapshot forward to this time, if nothing that was read has changed.
    ReadAt(Timestamp),
    /// Fences off and deletes a leading part of the range, and tells its rows.
    Give(KeyRange),
    /// Fences off the range, and stores these rows and the encoded rules.
    Take(KeyRange, Vec<Entry>, Blob),
    /// Makes the commit a step of a move.
    Record(Box<Handover>),
    /// Votes. If it `withdraws`, the transaction commits only its reads.
    Validate {
        withdraws: bool,
    },
    Commit(Decision),
    /// Runs this as its last call, as if the transaction had begun there and used no other shard.
    Finish(Request),
    Abort,
}

#[derive(Clone, Debug)]
pub(crate) enum Answer {
    /// For an ask that has no result.
    Fine,
    Done(Response),
    /// The data rules out the request. The part has dropped its writes, and stays open.
    Refused(Error),
    /// The shard does not own the keys, and this map says who does.
    Elsewhere(Arc<Map>),
    Pinned(Timestamp),
    Given(KeyRange, Vec<Entry>),
    /// With a watch's cursor.
    Taken(Blob),
    Verified(Vote),
    /// The surrogate is gone. After an [`Ask::Finish`] this is the reply, with the results of its adds.
    Ended(Result<Response, Error>, Vec<i64>),
    /// The surrogate has ended without a commit, but its [`Answer::Ended`] has to wait for an epoch. The
    /// home must end the other parts now, since their votes may be what that epoch waits for.
    Leaving,
    /// It answers nothing: an older transaction is waiting for this one.
    Wound,
    /// It answers nothing: the newest map that is settled.
    Map(Arc<Map>),
}

/// What a surrogate knows of its transaction.
#[derive(Clone, Debug, Default)]
pub(crate) struct Opening {
    pub isolation: Isolation,
    pub label: Option<Arc<str>>,
    pub only_reads: bool,
    pub is_bystander: bool,
    pub is_one_call: bool,
    /// That call is the part's only ask, and it uses no other shard.
    pub is_alone: bool,
    pub losses: u8,
    /// When its first attempt began, as the time since 1970.
    pub born: Duration,
    pub owner: Option<Owner>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Vote {
    /// The earliest timestamp and the earliest epoch that the commit can have.
    pub time: Timestamp,
    pub epoch: Epoch,
    pub wrote: bool,
    /// Why the part has dropped its writes, if it has by itself.
    pub refusal: Option<Error>,
    pub sums: Vec<i64>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Decision {
    pub time: Timestamp,
    pub epoch: Epoch,
    /// Some part writes.
    pub wrote: bool,
    pub withdraws: bool,
}

/// A transaction's place among those that span shards. Every shard sees the same order, whatever its
/// clock says.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rank {
    pub losses: u8,
    pub born: Duration,
    /// On the home, both ends are the home.
    pub link: LinkId,
    pub part: PartId,
}

impl Rank {
    pub(crate) fn is_older_than(&self, other: &Self) -> bool {
        let seniority = |it: &Self| (it.losses, Reverse((it.born, it.link.home, it.part)));
        seniority(self) > seniority(other)
    }
}

impl Letter {
    /// Whether it is the last of its transaction on the link.
    pub(crate) fn is_last(&self) -> bool {
        matches!(
            self.body,
            Body::Ask(Ask::Commit(_) | Ask::Abort) | Body::Answer(Answer::Ended(..))
        )
    }
}
