//! The letters between this worker's transactions and their parts on other shards.
//!
//! # Deadlocks
//!
//! No shard sees a cycle of waits that runs through several. But in every such cycle, the oldest
//! transaction that spans shards waits for a younger one. So one that has waited for a moment *wounds*
//! the younger ones that it waits for, by a word to their homes. A home aborts its transaction only if
//! that is itself stuck, so a wait that leads nowhere costs nothing.

use std::time::Duration;

use super::{Activity, Worker};
use crate::api::{Begin, Call, Error, Reply, Request, Response, Tag};
use crate::base::Moment;
use crate::base::sync::Arc;
use crate::runtime::outlet::Outlet;
use crate::runtime::span::{Home, Role, Surrogate};
use crate::shard::{
    Answer, Ask, Body, Letter, LinkId, Opening, PartId, RANGE_MOVED, Rank, WOUNDED,
    idempotency_key, keeper, shard_lost,
};
use crate::txn::{Age, Cx, Handle, Protocol};

/// A wait that is shorter than this is taken to be no part of a deadlock.
pub(super) const STUCK: Duration = Duration::from_millis(5);
/// The longest time between two wounds.
pub(super) const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// No session has this number, and no name is looked up under it.
const SURROGATES: u64 = u64::MAX;

fn tag_of(part: PartId) -> Tag {
    Tag(part.serial, u64::from(part.worker) << 32 | u64::from(part.attempt))
}

fn part_of(Tag(serial, rest): Tag) -> PartId {
    PartId { worker: (rest >> 32) as u32, serial, attempt: rest as u32 }
}

impl<P: Protocol> Worker<P> {
    pub(super) fn send_letters(&mut self) {
        if !self.local.letters.is_empty() {
            self.hub.post().send(&self.local.letters);
            self.local.letters.clear();
        }
    }

    pub(super) fn take_letter(&mut self, Letter { link, part, body }: Letter) {
        match body {
            Body::Ask(Ask::Open(opening)) => self.open_surrogate(link, part, &opening),
            Body::Ask(ask) => self.take_ask(link, part, ask),
            Body::Answer(Answer::Map(map)) => {
                self.core.common.sharding.iter().for_each(|it| it.placement.hear(map.clone()));
            }
            Body::Answer(Answer::Wound) => self.take_wound(part),
            Body::Answer(answer) => self.take_answer(link, part, answer),
            Body::Lost => self.lose_link(link),
        }
    }

    /// Where the last replies of the link's surrogates go.
    fn outlet_for(&mut self, link: LinkId) -> Arc<Outlet> {
        let (post, accounts) = (self.hub.post(), &self.core.common.accounts);
        let make = || {
            let (post, account) = (post.clone(), accounts.open());
            let letter = move |reply: Reply| {
                let answer = Answer::Ended(reply.result.clone(), reply.sums().into());
                Letter { link, part: part_of(reply.tag), body: Body::Answer(answer) }
            };
            let sink =
                move |all: Vec<Reply>| post.send(&Vec::from_iter(all.into_iter().map(letter)));
            Arc::new(Outlet { session: SURROGATES, account, is_stale: false, sink: Arc::new(sink) })
        };
        self.outlets.entry(link).or_insert_with(make).clone()
    }

    fn open_surrogate(&mut self, link: LinkId, part: PartId, opening: &Opening) {
        let &Opening { isolation, losses, born, is_alone, .. } = opening;
        let (outlet, started) = (self.outlet_for(link), self.core.common.clock.started());
        let begin = Begin {
            isolation,
            read_only: opening.only_reads && !is_alone,
            label: opening.label.clone(),
            retry_token: Age { losses, born: Moment::at(born.saturating_sub(started)) }
                .to_token(started),
            ..Begin::default()
        };
        let name = if is_alone { Call::AUTOCOMMIT } else { 1 };
        let serial = match self.begin(&outlet, name, &begin) {
            Ok(serial) => serial,
            Err(error) => return self.outbox.send(&outlet, Reply::new(tag_of(part), Err(error))),
        };
        self.names.remove(SURROGATES, name);
        self.surrogates.insert((link, part), serial);
        let Some(open) = self.open.get_mut(&serial) else { return };
        // Its home decides how long it may take, and its link tells if the home is gone.
        open.expires = Moment::NEVER;
        open.role = Some(Role::Surrogate(Surrogate { link, part, asks: [].into() }).into());
        open.txn.charge.account = outlet.account.with_owner(opening.owner);
        let mut cx = Cx { core: &self.core, local: &mut self.local, txn: &mut open.txn };
        if let Some(sharding) = cx.sharding().filter(|_| !is_alone) {
            if !cx.local.view.is_divided {
                sharding.placement.divide();
            }
            cx.span().is_one_call = opening.is_one_call;
            cx.txn.is_bystander = opening.is_bystander;
            cx.txn.handle.rank.get_or_init(|| Rank { losses, born, link, part }.into());
        }
    }

    fn take_ask(&mut self, link: LinkId, part: PartId, ask: Ask) {
        let Some(&serial) = self.surrogates.get(&(link, part)) else { return };
        if matches!(ask, Ask::Abort) {
            return self.drop_surrogate(serial);
        }
        let Some(open) = self.open.get_mut(&serial) else { return };
        if let Some(Role::Surrogate(surrogate)) = open.role.as_deref_mut() {
            surrogate.asks.push_back(ask);
        }
        if matches!(open.activity, Activity::Idle(_)) {
            self.drive(serial);
        }
    }

    /// One that has been told to commit goes on.
    fn drop_surrogate(&mut self, serial: u64) {
        let is_told = self.open.get(&serial).is_none_or(|open| {
            let asks = open.surrogate().into_iter().flat_map(|surrogate| &surrogate.asks);
            !open.calls.is_empty() || asks.into_iter().any(|ask| matches!(ask, Ask::Commit(_)))
        });
        if !is_told {
            self.conclude(serial, Ok(Response::Aborted));
        }
    }

    /// Lets a surrogate that fails tell its home, in the way that it would answer a commit.
    pub(super) fn prepare_to_fail(&mut self, serial: u64, error: &Error) {
        let Some(open) = self.open.get_mut(&serial).filter(|open| open.last_word.is_none()) else {
            return;
        };
        let Some(Role::Surrogate(surrogate)) = open.role.as_deref() else { return };
        if error.conflict().is_some_and(|conflict| conflict.rule == RANGE_MOVED) {
            let common = &self.core.common;
            let map = common.sharding.as_ref().map(|it| it.placement.settled(common.settled()));
            self.local.letters.extend(map.map(|map| surrogate.letter(Answer::Map(map))));
        }
        if open.calls.is_empty() {
            open.calls.push_back((tag_of(surrogate.part), Request::Commit));
        }
    }

    /// The home of an attempt that is still running.
    fn home_of(&mut self, part: PartId) -> Option<&mut Home> {
        let open = self.open.get_mut(&part.serial).filter(|open| open.last_word.is_none())?;
        open.home().filter(|home| home.id() == part)
    }

    fn take_answer(&mut self, link: LinkId, part: PartId, answer: Answer) {
        let Some(failure) = self.home_of(part).map(|home| home.receive(link, answer)) else {
            return;
        };
        let open = &self.open[&part.serial];
        if let Some(error) = failure.filter(|_| matches!(open.activity, Activity::Idle(_))) {
            open.txn.handle.doom(|| error);
        }
        self.wake(part.serial);
    }

    fn lose_link(&mut self, link: LinkId) {
        self.outlets.remove(&link);
        let theirs = self.surrogates.range((link, PartId::default())..);
        let theirs = theirs.take_while(|((other, _), _)| *other == link);
        for serial in Vec::from_iter(theirs.map(|(_, serial)| *serial)) {
            self.drop_surrogate(serial);
        }
        for serial in self.serials() {
            let Some(home) = self.open.get_mut(&serial).and_then(|open| open.home()) else {
                continue;
            };
            // One that has had no answer yet does not know the number of its link.
            let used = home.link_to(link.surrogate);
            if used.is_some_and(|used| used == link || used == LinkId { number: 0, ..link }) {
                let (part, error) = (home.id(), home.outcome_after(shard_lost(link.surrogate)));
                // In case it has gone out on a later link.
                self.local.letters.push(Letter { link, part, body: Body::Ask(Ask::Abort) });
                self.take_answer(link, part, Answer::Ended(Err(error), Vec::new()));
            }
        }
    }

    /// For a transaction that spans shards, and has been parked for a while.
    pub(super) fn wound_younger(&mut self, serial: u64) {
        let Some(open) = self.open.get_mut(&serial) else { return };
        open.looked_at = self.local.now;
        let (me, awaited) = (open.txn.handle.rank.get(), Handle::awaited_ranks(&open.txn.handle));
        let younger =
            awaited.into_iter().filter(|other| me.is_some_and(|me| me.is_older_than(other)));
        for Rank { link, part, .. } in Vec::from_iter(younger) {
            self.local.last_wound = Some(self.local.now);
            let wound = Letter { link, part, body: Body::Answer(Answer::Wound) };
            match link.home == link.surrogate {
                true => self.hub.deliver(vec![wound], true),
                false => self.local.letters.push(wound),
            }
        }
        self.set_alarm(serial);
    }

    fn take_wound(&mut self, part: PartId) {
        let now = self.local.now;
        self.local.last_wound = Some(now);
        let Some(home) = self.home_of(part).filter(|home| !home.has_let_go()) else { return };
        let (away, open) = (home.waited(now), &self.open[&part.serial]);
        let waited = open.waited.as_ref().filter(|_| open.activity == Activity::Parked);
        if waited.map_or(away, |waited| now.since(waited.since)) >= STUCK {
            let why = "an older transaction waited for this one, which was waiting itself; across \
                       shards that may be a deadlock";
            self.fail(part.serial, Error::aborted_without_key(WOUNDED, why));
        }
    }

    /// Whether another shard keeps the request's idempotency key.
    pub(super) fn is_kept_elsewhere(&self, request: &Request) -> bool {
        let sharding = self.core.common.sharding.as_ref().filter(|_| P::SPANS_SHARDS);
        let kept = sharding.zip(idempotency_key(request));
        kept.is_some_and(|(sharding, key)| keeper(key) != sharding.placement.shard)
    }

    /// Has a transaction that has just begun ask another shard whether the request's key is used.
    pub(super) fn ask_keeper(
        &mut self,
        serial: u64,
        (tag, request): (Tag, Request),
        if_unused: Result<Response, Error>,
    ) {
        let Some(open) = self.open.get_mut(&serial) else { return };
        open.txn.receipt = None;
        let mut cx = Cx { core: &self.core, local: &mut self.local, txn: &mut open.txn };
        let mut home = Home::new(&mut cx, 0);
        home.if_unused = Some(if_unused);
        open.role = Some(Role::Home(home.into()).into());
        let outlet = open.outlet.clone();
        self.enqueue(serial, &outlet, tag, request);
    }
}

impl Surrogate {
    pub(super) fn tag(&self) -> Tag {
        tag_of(self.part)
    }
}
