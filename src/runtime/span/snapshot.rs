//! One snapshot over several shards.
//!
//! Shards' clocks are apart. A reader that took each shard's own latest time could see a transaction
//! on one shard and miss it on another, and two such readers could see two transactions in opposite
//! orders, which is a *long fork*. So a reader first has each shard *pin* its latest time, and then reads
//! all of them at the highest:
//!
//! ```text
//! shard A   pins 40 ─┐            ┌─ moves its clock to 70, and reads at 70
//! shard B   pins 70 ─┴─ highest ──┴─ reads at 70
//! ```
//!
//! If the reader comes to a further shard later, its time may rise again. Each shard then checks that
//! what it has read has not changed in between.

use std::collections::BTreeSet;

use super::Turn;
use super::home::{Home, owners};
use crate::api::Request;
use crate::shard::{Answer, Ask, Guard, ShardId};
use crate::store::Timestamp;
use crate::txn::{Cx, Protocol, Step};

#[derive(Clone)]
pub(super) struct Pinning {
    /// The shards that are taking their snapshots.
    fresh: BTreeSet<ShardId>,
    /// The time of the reads must be no earlier.
    least: Timestamp,
}

impl Home {
    /// Has the shards that the request needs take a snapshot.
    pub(super) fn pin<P: Protocol>(&mut self, cx: &mut Cx<P>, request: &Request) -> Pinning {
        // The map comes first, so that the snapshots are no older than it is.
        cx.shard();
        let is_first = self.map.is_none();
        let map = self.map.get_or_insert_with(|| cx.local.view.routes.clone());
        let is_backup = matches!(request, Request::Backup | Request::BackupWithKeys);
        let mut shards = match is_backup || is_first && Self::reads_all_shards(cx) {
            true => map.shards(),
            false => owners(request, map),
        };
        shards.retain(|shard| {
            *shard != self.parts.home && self.parts.find(*shard).is_none_or(|part| !part.is_pinned)
        });
        shards.iter().for_each(|shard| self.parts.ask(cx, *shard, Ask::Pin));
        // The map may have this shard's last step.
        let least = if is_first { cx.local.view.last_step.0 } else { Timestamp::NEVER };
        Pinning { fresh: shards, least }
    }

    /// Waits for the snapshots, and asks all shards to read at the highest time.
    pub(super) fn agree_on_snapshot<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        Pinning { fresh, least }: &Pinning,
    ) -> Step<(), P> {
        let answers = self.parts.gather(turn)?;
        let pins = answers.into_iter().filter_map(|(_, answer)| match answer {
            Answer::Pinned(time) => Some(time),
            _ => None,
        });
        let (cx, parts) = (&mut turn.cx, &mut self.parts);
        if !cx.shard().has(Guard::AgreedSnapshot) {
            return Ok(());
        }
        let before = cx.snapshot();
        let time = pins.fold(before.max(*least), Ord::max);
        let pinned = parts.others.iter().filter(|part| part.is_pinned).map(|it| it.link.surrogate);
        for shard in Vec::from_iter(pinned.chain([parts.home])) {
            if time > before || fresh.contains(&shard) {
                parts.ask(cx, shard, Ask::ReadAt(time));
            }
        }
        Ok(())
    }
}
