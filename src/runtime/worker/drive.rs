//! Running a transaction's calls, parking it, and ending it.

use super::inspect::OPERATOR;
use super::open::{LastWord, Waited};
use super::outbox::Footing;
use super::{Activity, DEADLOCK, NO_ALARM, WAIT_TIMEOUT, Worker};
use crate::api::{Call, Error, ErrorKind, LEADER_CHANGED, Response};
use crate::base::Moment;
use crate::shard::{Answer, RANGE_MOVED};
use crate::txn::{ENGINE_ABORT_RULES, Handle, Link, Protocol, Stop, TURN_KEYS, Wait};

/// A guest leaves a larger transaction alone, since appending its log record does not yield.
const GUEST_WRITE_BYTES: usize = 64 * 1024;

impl<P: Protocol> Worker<P> {
    /// Runs the transaction's calls until it has none left, must stop, or ends.
    pub(super) fn drive(&mut self, serial: u64) {
        let Some(open) = self.open.get_mut(&serial) else { return };
        if open.last_word.is_some() {
            return self.wind_up(serial);
        }
        let activity = loop {
            let is_large = open.txn.write_bytes > GUEST_WRITE_BYTES;
            if let Some(keys) = self.guest_keys.as_mut().filter(|keys| **keys == 0 || is_large) {
                *keys = 0;
                break Activity::Ready;
            }
            let may_have_work = !open.calls.is_empty() || open.role.is_some();
            let step = if may_have_work { open.run(&self.core, &mut self.local) } else { None };
            if let (Some(keys), Some(_)) = (&mut self.guest_keys, &step) {
                *keys = keys.saturating_sub(TURN_KEYS - self.local.keys_left());
            }
            match step {
                None => {
                    // A doom that came during the last call found it busy, and woke nothing.
                    if open.txn.handle.doomed().is_some() {
                        open.end(&self.core, &mut self.local);
                    }
                    break Activity::Idle(self.local.now);
                }
                Some(Ok(response)) => {
                    if open.is_autocommit() || response.is_last() {
                        return self.conclude(serial, Ok(response));
                    }
                    if let Some(reply) = open.answer(Ok(response)) {
                        self.outbox.send(&open.outlet, reply);
                    }
                }
                Some(Err(Stop::Fail(error))) => return self.fail(serial, error),
                Some(Err(Stop::Wait(wait))) => return self.park(serial, &wait),
                Some(Err(Stop::Sleep(pause))) => {
                    break Activity::Sleeping(self.local.now.after(pause));
                }
                Some(Err(Stop::Yield)) => break Activity::Ready,
            }
        };
        self.set_activity(serial, activity);
    }

    fn set_activity(&mut self, serial: u64, activity: Activity) {
        let Some(open) = self.open.get_mut(&serial) else { return };
        open.activity = activity;
        if activity == Activity::Ready {
            self.ready.push_back(serial);
        }
        open.advance_alarm(&mut self.alarms, &self.core.common.limits);
    }

    fn park(&mut self, serial: u64, wait: &Wait<P::Shared>) {
        let (Some(open), Some(first)) = (self.open.get_mut(&serial), wait.blockers.first()) else {
            return self.set_activity(serial, Activity::Ready);
        };
        let me = &open.txn.handle;
        if wait.steps_back.is_some() {
            first.note_awaited();
            if self.local.view.is_divided {
                me.wait_behind(first);
            }
        } else if let Some(rival) = me.start_waiting(&wait.blockers, &wait.key) {
            let why = "each of the transactions waits for the other to end";
            if !P::AGES {
                let error = Error::aborted(DEADLOCK, &wait.key, rival.label.clone(), why);
                return self.fail(serial, error);
            }
            if let Some(Link { txn: victim, key, blocker }) = Handle::youngest_in_cycle(me) {
                let why = format_args!("{why}, and this one is the younger");
                victim.doom(|| Error::aborted(DEADLOCK, &key, blocker.label.clone(), why));
                self.local.woken.push(victim.id);
            }
        }
        if !first.wake_at_end(me, wait.steps_back) {
            me.stop_waiting();
            return self.set_activity(serial, Activity::Ready);
        }
        // Moving up in the queue for a key does not restart the clock.
        let same_key = open.waited.take().filter(|waited| waited.key == wait.key);
        if same_key.is_none() {
            self.hub.contention.count_wait(&wait.key, self.local.now);
        }
        let since = same_key.map_or(self.local.now, |waited| waited.since);
        open.waited = Some(Box::new(Waited {
            key: wait.key.clone(),
            since,
            parked: self.local.now,
            patience: wait.patience,
            blocker: first.id,
            blocker_label: first.label.clone(),
        }));
        self.set_activity(serial, Activity::Parked);
    }

    /// Ends the transaction with `error`, or starts an autocommit call over after a conflict.
    pub(super) fn fail(&mut self, serial: u64, mut error: Error) {
        if P::SPANS_SHARDS {
            self.prepare_to_fail(serial, &error);
        }
        // Whatever else stands in the way of a commit, its client most needs to know this.
        let duplicate = (self.open.get(&serial))
            .and_then(|open| self.duplicate_of(&open.calls.front()?.1, open.txn.receipt));
        let Some(open) = self.open.get_mut(&serial).filter(|open| open.last_word.is_none()) else {
            return;
        };
        if let Some((duplicate, lsn)) = duplicate {
            open.txn.rests_on = lsn;
            return self.conclude(serial, Ok(duplicate));
        }
        if let Some(home) = open.home() {
            error = home.outcome_after(error);
        }
        if let Some(conflict) = error.conflict() {
            // A surrogate's keys may be on another shard by now, where only its home can go.
            let is_surrogate = open.surrogate().is_some();
            let is_final = [OPERATOR, LEADER_CHANGED].contains(&conflict.rule)
                || is_surrogate && conflict.rule == RANGE_MOVED;
            let may_restart = !is_final && !open.outlet.is_stale;
            // Its second attempt cannot lose, so this is only a change of method.
            if open.txn.is_one_call_read() && !open.txn.is_retry && may_restart {
                open.restart(&self.core, &mut self.local);
                return self.set_activity(serial, Activity::Ready);
            }
            let (common, now) = (&self.core.common, self.local.now);
            debug_assert!([P::ABORT_RULES, ENGINE_ABORT_RULES].concat().contains(&conflict.rule));
            if !open.txn.is_expiry && (!is_surrogate || open.is_autocommit()) {
                common.stats[self.local.worker].count_abort(conflict.rule);
                if !conflict.key.is_empty() {
                    self.hub.contention.count_conflict(&conflict.key, now);
                }
            }
            let has_time = now.since(open.began) < common.limits.wait && now < open.expires;
            if open.is_autocommit() && may_restart && conflict.rule != WAIT_TIMEOUT && has_time {
                let pause = open.restart(&self.core, &mut self.local);
                let retry = if pause.is_zero() {
                    Activity::Ready
                } else {
                    Activity::Sleeping(now.after(pause))
                };
                return self.set_activity(serial, retry);
            }
            if P::AGES || self.local.view.is_divided {
                error =
                    error.with_retry_token(open.age_after_loss().to_token(common.clock.started()));
            }
        }
        self.conclude(serial, Err(error));
    }

    /// Ends the transaction, and answers its current call, if it has one, with `result`.
    pub(super) fn conclude(&mut self, serial: u64, result: Result<Response, Error>) {
        let Some(open) = self.open.get_mut(&serial) else { return };
        self.slow.note(open, &result, self.local.now);
        // A refusal and a duplicate are statements about the data, just as a commit is.
        let is_verdict = open.txn.has_passed()
            || result.as_ref().is_ok_and(|response| *response != Response::Aborted)
            || result.as_ref().is_err_and(|e| e.kind() == ErrorKind::FailedPrecondition);
        // Another shard's verdict is settled, whatever becomes of this one's log.
        let is_verdict = is_verdict && !open.home().is_some_and(|home| home.has_relayed);
        if !open.txn.has_passed() && is_verdict {
            open.txn.epoch = self.core.common.epoch_over(open.txn.rests_on);
            let leaving = open.surrogate().filter(|_| open.txn.epoch > 0);
            self.local.letters.extend(leaving.map(|it| it.letter(Answer::Leaving)));
        }
        let committed = open.txn.has_passed() && open.txn.withdrawn.is_none();
        open.last_word = Some(LastWord { reply: open.answer(result), is_verdict, committed });
        self.wind_up(serial);
    }

    /// Spends a turn on ending a transaction whose outcome is decided, and after the last tells it.
    pub(super) fn wind_up(&mut self, serial: u64) {
        let Some(mut open) = self.open.remove(&serial) else { return };
        if !open.end_some(&self.core, &mut self.local) {
            open.txn.handle.stop_waiting();
            open.expires = Moment::NEVER;
            self.open.insert(serial, open);
            return self.set_activity(serial, Activity::Ready);
        }
        self.alarms.set(serial, &mut open.alarm, NO_ALARM);
        if open.txn.is_expiry {
            return;
        }
        if !open.is_autocommit() {
            self.names.remove(open.outlet.session, open.name);
        }
        if let Some(surrogate) = open.surrogate() {
            self.surrogates.remove(&(surrogate.link, surrogate.part));
        }
        self.young.remove(open.began);
        self.free_slot(&open.outlet.account);
        if let Some(LastWord { reply: Some(reply), is_verdict, committed }) = open.last_word.take()
        {
            self.core.common.stats[self.local.worker].commits.add(committed.into());
            if is_verdict && !open.txn.is_stale {
                let began = committed.then_some(open.began);
                let footing = Footing { until: open.txn.rests_on, epoch: open.txn.epoch };
                self.outbox.send_settled(&open.outlet, open.name, reply, footing, began);
            } else {
                self.outbox.send(&open.outlet, reply);
            }
        }
        while let Some((tag, request)) = open.calls.pop_front() {
            self.admit(&open.outlet, Call::new(tag, open.name, request));
        }
    }
}
