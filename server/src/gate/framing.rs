//! Following the message boundaries in a gRPC body, to refuse a message before it is decoded.

use prost::encoding::decode_varint;

use super::parts::Parts;
use crate::messages;

/// Field 1 as a varint, which is `txn_id` in every unary request that has one.
const TXN_ID_TAG: u8 = 0x08;
pub(super) const TXN_ID_BYTES: usize = 11;
/// A message may have this many fields, or one for every `PART_BYTES` if that is more.
const MOST_PARTS: usize = 1 << 21;
const PART_BYTES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    TooLarge { bytes: usize, limit: usize },
    TooManyParts { limit: usize },
}

pub(super) struct Framing {
    limit: usize,
    is_session: bool,
    /// How many messages have begun.
    messages: u64,
    /// The prefix of the current one.
    prefix: Vec<u8>,
    /// What is left of it after that.
    remaining: usize,
    /// The first bytes of the first.
    front: Vec<u8>,
    held_bytes: usize,
    parts: Option<Parts>,
    refusal: Option<Refusal>,
}

impl Framing {
    pub(super) fn new(limit: usize, is_session: bool) -> Self {
        let (prefix, front, parts, refusal) = Default::default();
        Self {
            limit,
            is_session,
            messages: 0,
            prefix,
            remaining: 0,
            front,
            held_bytes: 0,
            parts,
            refusal,
        }
    }

    /// The size of what the decoder holds or waits for, and the number of the latest message. It
    /// keeps a unary request until the body ends, and hands on a session's as each is complete.
    pub(super) fn held(&self) -> (usize, u64) {
        let is_handed_on = self.is_session && self.length().is_none();
        (if is_handed_on { 0 } else { self.held_bytes }, self.messages)
    }

    fn length(&self) -> Option<usize> {
        messages::length(&self.prefix)
    }

    /// Returns how many leading bytes of `data` may be passed on. The decoder never gets the whole
    /// of a refused message, nor the whole prefix of one that it should not reserve room for.
    pub(super) fn feed(&mut self, data: &[u8]) -> usize {
        let (mut passed, mut rest) = (0, data);
        while !rest.is_empty() && self.refusal().is_none() {
            let in_prefix = self.length().is_none();
            let (piece, later) =
                rest.split_at(if in_prefix { 1 } else { self.remaining.min(rest.len()) });
            if in_prefix {
                self.prefix.extend_from_slice(piece);
                self.length().into_iter().for_each(|bytes| self.begin(bytes));
            } else {
                self.take(piece);
            }
            if self.refusal.is_none() {
                passed += piece.len();
                if self.remaining == 0 && self.length().is_some() {
                    self.prefix.clear();
                }
            }
            rest = later;
        }
        passed
    }

    fn begin(&mut self, bytes: usize) {
        (self.messages, self.remaining) = (self.messages + 1, bytes);
        self.held_bytes = if self.is_session { bytes } else { bytes.max(self.held_bytes) };
        // A field takes at least two bytes. A session's keys and mutations are two levels down.
        self.parts =
            (bytes > 2 * MOST_PARTS).then(|| Parts::new(if self.is_session { 2 } else { 0 }));
        if bytes > self.limit {
            self.refusal = Some(Refusal::TooLarge { bytes, limit: self.limit });
        }
    }

    fn take(&mut self, piece: &[u8]) {
        self.remaining -= piece.len();
        if self.messages == 1 {
            self.front.extend(piece.iter().take(TXN_ID_BYTES - self.front.len()));
        }
        let limit = MOST_PARTS.max(self.limit / PART_BYTES);
        if let Some(parts) = &mut self.parts {
            parts.feed(piece);
            if parts.count > limit {
                self.refusal.get_or_insert(Refusal::TooManyParts { limit });
            }
        }
    }

    /// Why a message is refused, once enough of it has been seen to know its transaction.
    pub(super) fn refusal(&self) -> Option<Refusal> {
        self.refusal.filter(|_| {
            self.messages > 1 || self.remaining == 0 || self.front.len() == TXN_ID_BYTES
        })
    }

    /// That of a unary request, or 0.
    pub(super) fn txn_id(&self) -> u64 {
        txn_id(&self.front)
    }
}

/// That of the unary request which starts with these bytes, or 0.
pub(super) fn txn_id(front: &[u8]) -> u64 {
    let id = front.strip_prefix(&[TXN_ID_TAG]);
    id.and_then(|mut id| decode_varint(&mut id).ok()).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::messages::PREFIX_BYTES;

    #[test]
    fn finds_an_oversized_message_and_its_transaction_however_the_body_is_cut() {
        let small = [&[0, 0, 0, 0, 20][..], &[9; 20]].concat();
        let large = [&[0, 0, 0, 0, 21, TXN_ID_TAG, 0x81, 0x01][..], &[9; 18]].concat();
        let stream = [&small[..], &[0; PREFIX_BYTES], &small, &large].concat();
        for (body, txn_id) in [(&large, 129), (&stream, 0)] {
            for size in 1..body.len() {
                let mut framing = Framing::new(20, false);
                let passed: usize = body.chunks(size).map(|chunk| framing.feed(chunk)).sum();
                assert_eq!(framing.refusal(), Some(Refusal::TooLarge { bytes: 21, limit: 20 }));
                assert_eq!(
                    (passed, framing.txn_id()),
                    (body.len() - large.len() + PREFIX_BYTES - 1, txn_id)
                );
            }
        }
    }

    #[test]
    fn a_unary_request_is_held_until_its_body_ends() {
        for (is_session, afterwards) in [(false, 2), (true, 0)] {
            let mut framing = Framing::new(20, is_session);
            framing.feed(&[0, 0, 0, 0, 2, 9]);
            assert_eq!(framing.held(), (2, 1));
            framing.feed(&[9, 0, 0, 0, 0, 0]);
            assert_eq!(framing.held(), (afterwards, 2));
        }
    }
}
