//! Changing the store from outside any transaction, as a replica does while it does not lead.
//!
//! No transaction writes meanwhile, so the protocol need not hear of it. Each record's versions are
//! added under the next timestamp, which is handed out only afterwards. A snapshot therefore has all
//! of a record or none, without any key being staged.
//!
//! A roll-back works the same way. It removes no version, but adds one with the key's last settled
//! value, which the collector has kept for this.

use super::key_state::KeyState;
use super::{Core, Protocol, Rec, Receipt, StoredReceipts, Usage};
use crate::base::sync::Arc;
use crate::base::{Blob, KeyRange, Lsn};
use crate::log::{Item, Log, decode_record, stored_value};
use crate::rules::{self, Table};
use crate::shard::Handover;
use crate::store::{Collector, Timestamp, Version, data_bytes, key_bytes, pin, version_bytes};

/// The records looked at in a collection, on top of those that were written since the last.
const COLLECTION_RECORDS: usize = 256;

/// A [`StoreMirror`] with its protocol's type erased.
pub(crate) trait Mirror: Send {
    /// Applies settled records. Returns false if they are malformed.
    fn apply(&mut self, records: &[u8]) -> bool;

    /// Takes back records that `log` has not settled. They must come in order, and `times` has
    /// the timestamp of each.
    fn undo(&mut self, records: &[u8], times: &[Timestamp], log: &dyn Log);

    /// Deletes the rules and the keys in a leading part of `range`, and returns the rest.
    fn clear(&mut self, range: &KeyRange) -> Option<KeyRange>;

    /// Applies the records of a checkpoint, whose receipts it only gathers.
    fn load(&mut self, records: &[u8], receipts: &mut StoredReceipts) -> bool;

    fn replace_receipts(&mut self, receipts: StoredReceipts);

    /// Collects some garbage, and returns whether any is left.
    fn collect(&mut self) -> bool;
}

pub(crate) struct StoreMirror<P: Protocol> {
    core: Arc<Core<P>>,
    collector: Collector<KeyState<P>>,
    uncollected: usize,
    usage: Usage,
}

impl<P: Protocol> StoreMirror<P> {
    pub(crate) fn new(core: Arc<Core<P>>) -> Self {
        Self { core, collector: Collector::new(), uncollected: 0, usage: Usage::default() }
    }

    fn write(&mut self, key: &[u8], value: Option<Blob>) {
        let store = &self.core.store;
        let record = store.find(key).unwrap_or_else(|| store.create(key, &mut self.collector));
        store.ordered.insert(&record);
        self.add_version(&record, value);
    }

    fn add_version(&mut self, record: &Rec<P>, value: Option<Blob>) {
        let Core { common, store, .. } = &*self.core;
        let committed = Timestamp(common.timeline.latest().0 + 1);
        let expires = value.as_ref().and_then(Blob::expires);
        expires.inspect(|_| store.expiries.note_use());
        let (has_value, added) = (value.is_some(), data_bytes(record.key(), value.as_ref()));
        self.usage.stored += version_bytes(value.as_ref());
        // It is settled, so nobody who reads it has a flush to wait for.
        record.set_lsn(Lsn::default(), false);
        let replaced = record.versions().push(Version { value, committed }, Timestamp::MAX);
        store.expiries.replace(record, replaced.and_then(|old| old.expires), expires);
        let new_keys = i64::from(has_value) - i64::from(replaced.is_some());
        common.stats[common.stats.len() - 1].keys.add(new_keys);
        self.usage.data += added - key_bytes(record.key(), replaced.map(|old| old.bytes));
        self.collector.watch(record, committed);
    }

    /// Hands each entry to `visit`, and makes each record visible when it is whole.
    fn each_item(
        &mut self,
        mut rest: &[u8],
        mut visit: impl FnMut(&mut Self, Item) -> bool,
    ) -> bool {
        let _pinned = pin();
        while !rest.is_empty() {
            if decode_record(&mut rest, |item| visit(self, item)).is_none() {
                return false;
            }
            self.core.common.timeline.next();
        }
        true
    }

    fn replay(&mut self, records: &[u8], mut receive: impl FnMut(Receipt)) -> bool {
        self.each_item(records, |mirror, item| {
            match item {
                Item::Put { key: rules::KEY, value, .. } => {
                    let rules = &mirror.core.common.rules;
                    return Table::decode(value).map(|table| rules.adopt(table.into())).is_some();
                }
                Item::Delete { key: rules::KEY, .. } => return false,
                Item::Put { key, value, expires } => {
                    mirror.write(key, Some(stored_value(value, expires)));
                }
                Item::Delete { key, .. } => mirror.write(key, None),
                Item::Note(note) => receive(Receipt::from_note(note)),
                Item::Handover(step) => {
                    let common = &mirror.core.common;
                    let time = Timestamp(common.timeline.latest().0 + 1);
                    let step = common.sharding.as_ref().zip(Handover::decode(step));
                    return step.map(|(it, step)| it.placement.follow(step, time)).is_some();
                }
            }
            true
        })
    }
}

impl<P: Protocol> Mirror for StoreMirror<P> {
    fn apply(&mut self, records: &[u8]) -> bool {
        let common = self.core.common.clone();
        self.replay(records, |receipt| common.receipts.follow(receipt, common.clock.now()))
    }

    fn undo(&mut self, records: &[u8], times: &[Timestamp], log: &dyn Log) {
        let core = self.core.clone();
        let before = core.common.timeline.latest();
        self.each_item(records, |mirror, item| {
            // The clock has moved on by one for each record so far.
            let time = times[(core.common.timeline.latest().0 - before.0) as usize];
            match item {
                Item::Put { key: rules::KEY, .. } => {
                    core.common.rules.adopt(core.common.rules.settled(log));
                }
                Item::Put { key, .. } | Item::Delete { key, .. } => {
                    let found = core.store.find(key);
                    if let Some(record) = found.filter(|it| it.lsn() > log.settled()) {
                        let settled = record.versions().find(&mut |it, _| it.committed < time);
                        mirror.add_version(&record, settled.value);
                    }
                }
                Item::Note(note) => core.common.receipts.undo(Receipt::from_note(note)),
                Item::Handover(_) => {
                    core.common.sharding.iter().for_each(|it| it.placement.undo(log.settled()));
                }
            }
            true
        });
    }

    fn clear(&mut self, range: &KeyRange) -> Option<KeyRange> {
        let core = self.core.clone();
        if range.start.is_empty() {
            core.common.rules.adopt(Arc::default());
            core.common.sharding.iter().for_each(|it| it.placement.restart_at(Arc::default()));
        }
        let window = core.store.ordered.window(range, false);
        for record in core.store.ordered.records(&window, false, usize::MAX) {
            if record.versions().newest_bytes().is_some() {
                self.add_version(&record, None);
            }
        }
        core.common.timeline.next();
        range.after(&window, false)
    }

    fn load(&mut self, records: &[u8], receipts: &mut StoredReceipts) -> bool {
        self.replay(records, |receipt| receipts.add(receipt))
    }

    fn replace_receipts(&mut self, receipts: StoredReceipts) {
        self.core.common.receipts.replace(receipts, self.core.common.clock.now());
    }

    fn collect(&mut self) -> bool {
        let Core { common, protocol, store } = &*self.core;
        let (collector, reach) = (&mut self.collector, common.reach());
        let most = 2 * collector.len().saturating_sub(self.uncollected) + COLLECTION_RECORDS;
        collector.collect(store, reach, most, |record| protocol.forget(record, reach.horizon));
        collector.hand_over();
        self.uncollected = collector.len();
        self.usage.stored += std::mem::take(&mut collector.stored_bytes);
        common.memory.publish(&mut self.usage);
        self.uncollected > 0
    }
}
