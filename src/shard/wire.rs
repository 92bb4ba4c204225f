//! Letters as Protocol Buffers. Each kind uses the few fields that it needs. A tag, and the number of
//! a kind, is never given another meaning.

use std::time::Duration;

use prost::{Enumeration, Message};

use super::{Answer, Ask, Body, Decision, Handover, Letter, LinkId, Map, Opening, PartId, Vote};
use crate::api::{
    Entry, Error, ErrorKind, Filter, Isolation, KeyClass, Mutation, Owner, Read, Refusal,
    RefusalReason, Request, Response, Rule, Scan,
};
use crate::base::{Blob, Date, Expiry, KeyRange};
use crate::store::Timestamp;

#[derive(Message)]
struct Envelope {
    #[prost(uint32, tag = "1")]
    worker: u32,
    #[prost(uint64, tag = "2")]
    serial: u64,
    #[prost(uint32, tag = "3")]
    attempt: u32,
    #[prost(message, required, tag = "4")]
    body: Item,
}

/// An ask, an answer, a request, a response, a mutation, a row or an error.
#[derive(Message)]
struct Item {
    #[prost(enumeration = "Kind", tag = "1")]
    kind: i32,
    #[prost(uint64, repeated, tag = "2")]
    numbers: Vec<u64>,
    #[prost(bytes = "vec", repeated, tag = "3")]
    strings: Vec<Vec<u8>>,
    #[prost(message, repeated, tag = "4")]
    items: Vec<Item>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
enum Kind {
    /// A row, a value, or whatever else its place says.
    Plain = 0,
    Open = 1,
    Run = 2,
    CheckKey = 3,
    Pin = 4,
    ReadAt = 5,
    Give = 6,
    Take = 7,
    Record = 8,
    Validate = 9,
    Decision = 10,
    Finish = 11,
    Abort = 12,
    Fine = 20,
    Done = 21,
    Refused = 22,
    Elsewhere = 23,
    Pinned = 24,
    Given = 25,
    Taken = 26,
    Verified = 27,
    Ended = 28,
    Wound = 29,
    Map = 30,
    Leaving = 31,
    Read = 40,
    Write = 41,
    Scan = 42,
    Commit = 43,
    SetRule = 44,
    DeleteRule = 45,
    Put = 50,
    Delete = 51,
    DeleteRange = 52,
    Add = 53,
    Check = 54,
    Values = 60,
    Written = 61,
    Page = 62,
    Count = 63,
    Committed = 64,
    Duplicate = 65,
    Error = 70,
}

const ISOLATIONS: [Isolation; 5] = {
    use Isolation::*;
    [Serializable, Snapshot, RepeatableRead, ReadCommitted, ReadUncommitted]
};
const CLASSES: [Option<KeyClass>; 5] = {
    use KeyClass::*;
    [None, Some(Optimistic), Some(Reconcile), Some(Pessimistic), Some(Escrow)]
};
const ERROR_KINDS: [ErrorKind; 9] = {
    use ErrorKind::*;
    [
        Unavailable,
        Aborted,
        FailedPrecondition,
        InvalidArgument,
        NotFound,
        ResourceExhausted,
        Unimplemented,
        PermissionDenied,
        OutOfRange,
    ]
};
const REASONS: [RefusalReason; 7] = {
    use RefusalReason::*;
    [WrongState, BelowMinimum, AboveMaximum, NotANumber, Overflow, ReadOnly, CheckFailed]
};

fn code<T: PartialEq>(table: &[T], value: &T) -> u64 {
    table.iter().position(|listed| listed == value).unwrap_or(0) as u64
}

impl Letter {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let body = match &self.body {
            Body::Ask(ask) => Item::of_ask(ask),
            Body::Answer(answer) => Item::of_answer(answer),
            Body::Lost => Item::default(),
        };
        let PartId { worker, serial, attempt } = self.part;
        Envelope { worker, serial, attempt, body }.encode_to_vec()
    }

    /// `rules` are the names that an abort may have.
    pub(crate) fn decode(link: LinkId, bytes: &[u8], rules: &[&'static str]) -> Option<Self> {
        let Envelope { worker, serial, attempt, body } = Envelope::decode(bytes).ok()?;
        let body = match body.kind < Kind::Fine as i32 {
            true => Body::Ask(body.to_ask()?),
            false => Body::Answer(body.to_answer(rules)?),
        };
        Some(Self { link, part: PartId { worker, serial, attempt }, body })
    }
}

/// Writing.
impl Item {
    fn new(kind: Kind) -> Self {
        Self { kind: kind.into(), ..Self::default() }
    }

    fn with(mut self, numbers: impl IntoIterator<Item = u64>) -> Self {
        self.numbers.extend(numbers);
        self
    }

    fn and<B: AsRef<[u8]>>(mut self, strings: impl IntoIterator<Item = B>) -> Self {
        self.strings.extend(strings.into_iter().map(|string| string.as_ref().to_vec()));
        self
    }

    fn over(mut self, items: impl IntoIterator<Item = Self>) -> Self {
        self.items.extend(items);
        self
    }

    fn of_optional(number: Option<i64>) -> Self {
        Self::default().with(number.map(i64::cast_unsigned))
    }

    fn of_range(kind: Kind, range: &KeyRange) -> Self {
        Self::new(kind).and([range.start.clone(), range.end_key().cloned().unwrap_or_default()])
    }

    fn of_value(value: Option<&Blob>) -> Self {
        let expiry = value.and_then(Blob::expiry).map(|expiry| match expiry {
            Expiry::After(ms) => [0, ms],
            Expiry::At(Date(ms)) => [1, ms],
        });
        Self::default().and(value).with(expiry.into_iter().flatten())
    }

    fn of_row(row: &Entry) -> Self {
        Self::of_value(Some(&row.value)).and([&row.key])
    }

    fn of_ask(ask: &Ask) -> Self {
        match ask {
            Ask::Open(it) => Self::new(Kind::Open)
                .with([code(&ISOLATIONS, &it.isolation), it.losses.into()])
                .with([it.born.as_micros() as u64, it.owner.map_or(0, Owner::number)])
                .with([it.only_reads, it.is_bystander, it.is_one_call, it.is_alone].map(u64::from))
                .and(it.label.as_deref()),
            Ask::Run(request) => Self::new(Kind::Run).over([Self::of_request(request)]),
            Ask::Check(key) => Self::new(Kind::CheckKey).and([key]),
            Ask::Pin => Self::new(Kind::Pin),
            Ask::ReadAt(time) => Self::new(Kind::ReadAt).with([time.0]),
            Ask::Give(range) => Self::of_range(Kind::Give, range),
            Ask::Take(range, rows, rules) => {
                Self::of_range(Kind::Take, range).and([rules]).over(rows.iter().map(Self::of_row))
            }
            Ask::Record(handover) => Self::new(Kind::Record).and([handover.encode()]),
            Ask::Validate { withdraws } => Self::new(Kind::Validate).with([(*withdraws).into()]),
            Ask::Commit(it) => Self::new(Kind::Decision)
                .with([it.time.0, it.epoch])
                .with([it.wrote, it.withdraws].map(u64::from)),
            Ask::Finish(request) => Self::new(Kind::Finish).over([Self::of_request(request)]),
            Ask::Abort => Self::new(Kind::Abort),
        }
    }

    fn of_request(request: &Request) -> Self {
        let write =
            |all: &[Mutation]| Self::new(Kind::Write).over(all.iter().map(Self::of_mutation));
        match request {
            Request::Read(it) => Self::new(Kind::Read)
                .with([it.for_update, it.unchecked].map(u64::from))
                .and(&it.keys),
            Request::Write(mutations) => write(mutations),
            Request::WriteOnce { key, mutations } => write(mutations).and([key]),
            Request::Scan(it) => {
                let filter = it.filter.as_ref().map(|it| {
                    let field = [it.offset as u64, it.length as u64];
                    Self::default().with(field).and([&it.start, &it.end])
                });
                let scan = Self::new(Kind::Scan).and([&it.start, &it.end]).with([it.limit as u64]);
                scan.with([it.reverse, it.keys_only, it.count_only].map(u64::from)).over(filter)
            }
            Request::SetRule(it) => Self::new(Kind::SetRule)
                .and([&it.prefix])
                .with([code(&CLASSES, &it.class)])
                .over([it.min, it.max].map(Self::of_optional)),
            Request::DeleteRule(prefix) => Self::new(Kind::DeleteRule).and([prefix]),
            Request::Commit => Self::new(Kind::Commit),
            _ => unreachable!("a home sends no other request"),
        }
    }

    fn of_mutation(mutation: &Mutation) -> Self {
        let item = match mutation {
            Mutation::Put { key, value } | Mutation::PutExpiring { key, value, .. } => {
                Self::new(Kind::Put).and([key, value])
            }
            Mutation::Delete { key } => Self::new(Kind::Delete).and([key]),
            Mutation::DeleteRange { start, end } => Self::new(Kind::DeleteRange).and([start, end]),
            Mutation::Add { key, delta } | Mutation::AddExpiring { key, delta, .. } => {
                Self::new(Kind::Add).and([key]).with([delta.cast_unsigned()])
            }
            Mutation::Check { key, value } => Self::new(Kind::Check).and([key]).and(value),
        };
        item.with(Some(mutation.ttl_ms()).filter(|ms| *ms > 0))
    }

    fn of_answer(answer: &Answer) -> Self {
        let sums = |sums: &[i64]| Vec::from_iter(sums.iter().map(|sum| sum.cast_unsigned()));
        match answer {
            Answer::Fine => Self::new(Kind::Fine),
            Answer::Done(response) => Self::new(Kind::Done).over([Self::of_response(response)]),
            Answer::Refused(error) => Self::new(Kind::Refused).over([Self::of_error(error)]),
            Answer::Elsewhere(map) => Self::new(Kind::Elsewhere).and([map.encode()]),
            Answer::Pinned(time) => Self::new(Kind::Pinned).with([time.0]),
            Answer::Given(range, rows) => {
                Self::of_range(Kind::Given, range).over(rows.iter().map(Self::of_row))
            }
            Answer::Taken(cursor) => Self::new(Kind::Taken).and([cursor]),
            Answer::Verified(it) => Self::new(Kind::Verified)
                .with([it.time.0, it.epoch, it.wrote.into()])
                .with(sums(&it.sums))
                .over(it.refusal.as_ref().map(Self::of_error)),
            Answer::Ended(result, added) => Self::new(Kind::Ended)
                .with(sums(added))
                .over([result.as_ref().map_or_else(Self::of_error, Self::of_response)]),
            Answer::Leaving => Self::new(Kind::Leaving),
            Answer::Wound => Self::new(Kind::Wound),
            Answer::Map(map) => Self::new(Kind::Map).and([map.encode()]),
        }
    }

    fn of_response(response: &Response) -> Self {
        match response {
            Response::Values(values) => {
                Self::new(Kind::Values).over(values.iter().map(|it| Self::of_value(it.as_ref())))
            }
            Response::Page { entries, more } => {
                Self::new(Kind::Page).with([(*more).into()]).over(entries.iter().map(Self::of_row))
            }
            Response::Count { count, more } => {
                Self::new(Kind::Count).with([(*more).into(), *count])
            }
            Response::Duplicate { first_wrote } | Response::DuplicateWrite { first_wrote } => {
                Self::new(Kind::Duplicate).with([(*first_wrote).into()])
            }
            Response::Written => Self::new(Kind::Written),
            Response::Committed => Self::new(Kind::Committed),
            _ => unreachable!("a surrogate gives no other response"),
        }
    }

    fn of_error(error: &Error) -> Self {
        let item = Self::new(Kind::Error).with([code(&ERROR_KINDS, &error.kind())]);
        let item = item.and([error.to_string()]);
        match (error.conflict(), error.refusal()) {
            (Some(it), _) => item.and([it.rule.as_bytes(), &it.key]).and(it.other_label.as_deref()),
            (_, Some(it)) => {
                (item.with([code(&REASONS, &it.reason)]).and([&it.key]).and(&it.prefix))
                    .over([it.bound, it.value].map(Self::of_optional))
            }
            (None, None) => item,
        }
    }
}

/// Reading. `None` means that it is malformed.
impl Item {
    fn number(&self, position: usize) -> Option<u64> {
        self.numbers.get(position).copied()
    }

    fn size(&self, position: usize) -> Option<usize> {
        self.number(position)?.try_into().ok()
    }

    fn flag(&self, position: usize) -> Option<bool> {
        self.number(position).map(|number| number != 0)
    }

    fn blob(&self, position: usize) -> Option<Blob> {
        self.strings.get(position).map(|bytes| Blob::new(bytes))
    }

    fn text(&self, position: usize) -> Option<&str> {
        str::from_utf8(self.strings.get(position)?).ok()
    }

    fn optional(&self, position: usize) -> Option<i64> {
        self.items.get(position)?.number(0).map(u64::cast_signed)
    }

    fn range(&self) -> Option<KeyRange> {
        Some(KeyRange::new(&self.blob(0)?, &self.blob(1)?))
    }

    fn value(&self) -> Option<Blob> {
        let expiry = match self.numbers[..] {
            [0, ms] => Some(Expiry::After(ms)),
            [_, ms] => Some(Expiry::At(Date(ms))),
            _ => None,
        };
        Some(self.blob(0)?.with_expiry(expiry))
    }

    fn rows(&self) -> Option<Vec<Entry>> {
        self.items.iter().map(|it| Some(Entry { key: it.blob(1)?, value: it.value()? })).collect()
    }

    fn sums(&self, first: usize) -> Vec<i64> {
        self.numbers.iter().skip(first).map(|sum| sum.cast_signed()).collect()
    }

    fn to_ask(&self) -> Option<Ask> {
        Some(match self.kind() {
            Kind::Open => Ask::Open(Opening {
                isolation: *ISOLATIONS.get(self.size(0)?)?,
                losses: self.number(1)?.try_into().ok()?,
                born: Duration::from_micros(self.number(2)?),
                owner: Owner::from_number(self.number(3)?),
                only_reads: self.flag(4)?,
                is_bystander: self.flag(5)?,
                is_one_call: self.flag(6)?,
                is_alone: self.flag(7)?,
                label: self.text(0).map(Into::into),
            }),
            Kind::Run => Ask::Run(self.items.first()?.to_request()?),
            Kind::CheckKey => Ask::Check(self.blob(0)?),
            Kind::Pin => Ask::Pin,
            Kind::ReadAt => Ask::ReadAt(Timestamp(self.number(0)?)),
            Kind::Give => Ask::Give(self.range()?),
            Kind::Take => Ask::Take(self.range()?, self.rows()?, self.blob(2)?),
            Kind::Record => Ask::Record(Handover::decode(self.strings.first()?)?.into()),
            Kind::Validate => Ask::Validate { withdraws: self.flag(0)? },
            Kind::Decision => Ask::Commit(Decision {
                time: Timestamp(self.number(0)?),
                epoch: self.number(1)?,
                wrote: self.flag(2)?,
                withdraws: self.flag(3)?,
            }),
            Kind::Finish => Ask::Finish(self.items.first()?.to_request()?),
            Kind::Abort => Ask::Abort,
            _ => return None,
        })
    }

    fn to_request(&self) -> Option<Request> {
        Some(match self.kind() {
            Kind::Read => Request::Read(Read {
                keys: self.strings.iter().map(|key| Blob::new(key)).collect(),
                for_update: self.flag(0)?,
                unchecked: self.flag(1)?,
            }),
            Kind::Write => {
                let mutations = self.items.iter().map(Self::to_mutation).collect::<Option<_>>()?;
                match self.blob(0) {
                    Some(key) => Request::WriteOnce { key, mutations },
                    None => Request::Write(mutations),
                }
            }
            Kind::Scan => Request::Scan(Scan {
                start: self.blob(0)?,
                end: self.blob(1)?,
                limit: self.size(0)?,
                reverse: self.flag(1)?,
                keys_only: self.flag(2)?,
                count_only: self.flag(3)?,
                filter: match self.items.first() {
                    None => None,
                    Some(it) => {
                        let (offset, length) = (it.size(0)?, it.size(1)?);
                        Some(Filter { offset, length, start: it.blob(0)?, end: it.blob(1)? })
                    }
                },
            }),
            Kind::SetRule => Request::SetRule(Rule {
                prefix: self.blob(0)?,
                class: *CLASSES.get(self.size(0)?)?,
                min: self.optional(0),
                max: self.optional(1),
            }),
            Kind::DeleteRule => Request::DeleteRule(self.blob(0)?),
            Kind::Commit => Request::Commit,
            _ => return None,
        })
    }

    fn to_mutation(&self) -> Option<Mutation> {
        let (key, value) = (self.blob(0)?, self.blob(1));
        Some(match (self.kind(), &self.numbers[..]) {
            (Kind::Put, []) => Mutation::Put { key, value: value? },
            (Kind::Put, &[ttl_ms]) => Mutation::PutExpiring { key, value: value?, ttl_ms },
            (Kind::Add, &[delta]) => Mutation::Add { key, delta: delta.cast_signed() },
            (Kind::Add, &[delta, ttl_ms]) => {
                Mutation::AddExpiring { key, delta: delta.cast_signed(), ttl_ms }
            }
            (Kind::Delete, _) => Mutation::Delete { key },
            (Kind::DeleteRange, _) => Mutation::DeleteRange { start: key, end: value? },
            (Kind::Check, _) => Mutation::Check { key, value },
            _ => return None,
        })
    }

    fn to_answer(&self, rules: &[&'static str]) -> Option<Answer> {
        let inner = self.items.first();
        Some(match self.kind() {
            Kind::Fine => Answer::Fine,
            Kind::Done => Answer::Done(inner?.to_response()?),
            Kind::Refused => Answer::Refused(inner?.to_error(rules)?),
            Kind::Elsewhere => Answer::Elsewhere(Map::decode(self.strings.first()?)?.into()),
            Kind::Pinned => Answer::Pinned(Timestamp(self.number(0)?)),
            Kind::Given => Answer::Given(self.range()?, self.rows()?),
            Kind::Taken => Answer::Taken(self.blob(0)?),
            Kind::Verified => Answer::Verified(Vote {
                time: Timestamp(self.number(0)?),
                epoch: self.number(1)?,
                wrote: self.flag(2)?,
                refusal: if let Some(error) = inner { Some(error.to_error(rules)?) } else { None },
                sums: self.sums(3),
            }),
            Kind::Ended if inner?.kind() == Kind::Error => {
                Answer::Ended(Err(inner?.to_error(rules)?), Vec::new())
            }
            Kind::Ended => Answer::Ended(Ok(inner?.to_response()?), self.sums(0)),
            Kind::Leaving => Answer::Leaving,
            Kind::Wound => Answer::Wound,
            Kind::Map => Answer::Map(Map::decode(self.strings.first()?)?.into()),
            _ => return None,
        })
    }

    fn to_response(&self) -> Option<Response> {
        Some(match self.kind() {
            Kind::Values => Response::Values(self.items.iter().map(Self::value).collect()),
            Kind::Page => Response::Page { entries: self.rows()?, more: self.flag(0)? },
            Kind::Count => Response::Count { count: self.number(1)?, more: self.flag(0)? },
            Kind::Duplicate => Response::Duplicate { first_wrote: self.flag(0)? },
            Kind::Written => Response::Written,
            Kind::Committed => Response::Committed,
            _ => return None,
        })
    }

    fn to_error(&self, rules: &[&'static str]) -> Option<Error> {
        let (kind, message) = (*ERROR_KINDS.get(self.size(0)?)?, self.text(0)?);
        Some(match (kind, self.size(1)) {
            (ErrorKind::Aborted, _) => {
                let rule = rules.iter().find(|rule| Some(**rule) == self.text(1));
                let error = Error::aborted_without_key(rule.unwrap_or(&super::SHARD_LOST), message);
                error.with_cause(self.blob(2).unwrap_or_default(), self.text(3).map(Into::into))
            }
            (_, Some(reason)) => {
                let (key, prefix) = (self.blob(1)?, self.blob(2));
                let (bound, value) = (self.optional(0), self.optional(1));
                let refusal = Refusal { reason: *REASONS.get(reason)?, key, prefix, bound, value };
                Error::refused(refusal, message)
            }
            (kind, None) => Error::new(kind, message),
        })
    }
}
