//! Following the message boundaries in a gRPC body, to refuse a message before it is decoded.

use prost::encoding::decode_varint;

use super::parts::Parts;

/// A compression flag and a 32-bit length.
const PREFIX_BYTES: usize = 5;
/// Field 1 as a varint, which is `txn_id` in every unary request of the `Database` service.
const TXN_ID_TAG: u8 = 0x08;
const TXN_ID_BYTES: usize = 11;
/// A message may have this many fields, or one for every `PART_BYTES` if that is more.
const MOST_PARTS: usize = 1 << 21;
const PART_BYTES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    TooLarge { bytes: usize, limit: usize },
    TooManyParts { limit: usize },
    NoRoom,
}

pub(super) struct Framing {
    limit: usize,
    is_session: bool,
    /// The prefix of the current message, and its first bytes.
    head: Vec<u8>,
    /// What is left of it after the prefix.
    remaining: usize,
    parts: Option<Parts>,
    refusal: Option<Refusal>,
}

impl Framing {
    pub(super) fn new(limit: usize, is_session: bool) -> Self {
        Self { limit, is_session, head: Vec::new(), remaining: 0, parts: None, refusal: None }
    }

    pub(super) fn is_between_messages(&self) -> bool {
        self.head.is_empty()
    }

    fn length(&self) -> Option<usize> {
        let length = self.head.get(1..PREFIX_BYTES)?.try_into().ok()?;
        Some(u32::from_be_bytes(length) as usize)
    }

    /// Returns how many leading bytes of `data` may be passed on. The decoder never gets the whole
    /// of a refused message, nor the whole prefix of one that it should not reserve room for.
    ///
    /// `has_room` is asked about each message that goes on beyond `data`.
    pub(super) fn feed(&mut self, data: &[u8], mut has_room: impl FnMut(usize) -> bool) -> usize {
        let (mut passed, mut rest) = (0, data);
        while !rest.is_empty() && self.refusal().is_none() {
            let in_prefix = self.length().is_none();
            let size = if in_prefix { 1 } else { self.remaining.min(rest.len()) };
            let (piece, later) = rest.split_at(size);
            let wanted = (PREFIX_BYTES + TXN_ID_BYTES).saturating_sub(self.head.len());
            self.head.extend_from_slice(&piece[..size.min(wanted)]);
            match self.length() {
                Some(bytes) if in_prefix => {
                    self.begin(bytes, || bytes <= later.len() || has_room(bytes))
                }
                Some(_) => self.take(piece),
                None => {}
            }
            if self.refusal.is_none() {
                passed += size;
                if self.remaining == 0 && self.length().is_some() {
                    self.head.clear();
                }
            }
            rest = later;
        }
        passed
    }

    fn begin(&mut self, bytes: usize, has_room: impl FnOnce() -> bool) {
        self.remaining = bytes;
        // A field takes at least two bytes. A session's keys and mutations are two levels down.
        self.parts =
            (bytes > 2 * MOST_PARTS).then(|| Parts::new(if self.is_session { 2 } else { 0 }));
        if bytes > self.limit {
            self.refusal = Some(Refusal::TooLarge { bytes, limit: self.limit });
        } else if !has_room() {
            self.refusal = Some(Refusal::NoRoom);
        }
    }

    fn take(&mut self, piece: &[u8]) {
        self.remaining -= piece.len();
        let limit = MOST_PARTS.max(self.limit / PART_BYTES);
        if let Some(parts) = &mut self.parts {
            parts.feed(piece);
            if parts.count > limit {
                self.refusal.get_or_insert(Refusal::TooManyParts { limit });
            }
        }
    }

    /// Why a message is refused, and its transaction, once enough of it has been seen.
    pub(super) fn refusal(&self) -> Option<(Refusal, u64)> {
        let refusal = self.refusal?;
        let front = self.head.get(PREFIX_BYTES..PREFIX_BYTES + TXN_ID_BYTES.min(self.length()?))?;
        let txn = front.strip_prefix(&[TXN_ID_TAG]).and_then(|mut id| decode_varint(&mut id).ok());
        Some((refusal, txn.unwrap_or(0)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_transaction_of_an_oversized_message_however_the_body_is_cut() {
        let small = [&[0, 0, 0, 0, 20][..], &[9; 20]].concat();
        let large = [&[0, 0, 0, 0, 21, TXN_ID_TAG, 0x81, 0x01][..], &[9; 18]].concat();
        let body = [&small[..], &[0; PREFIX_BYTES], &small, &large].concat();
        for size in 1..body.len() {
            let mut framing = Framing::new(20, false);
            let passed: usize = body.chunks(size).map(|chunk| framing.feed(chunk, |_| true)).sum();
            assert_eq!(framing.refusal(), Some((Refusal::TooLarge { bytes: 21, limit: 20 }, 129)));
            assert_eq!(passed, body.len() - large.len() + PREFIX_BYTES - 1);
        }
    }

    #[test]
    fn asks_for_room_only_for_a_message_that_has_not_fully_arrived() {
        let (mut framing, message) = (Framing::new(20, false), [0, 0, 0, 0, 2, TXN_ID_TAG, 7]);
        assert_eq!(framing.feed(&message, |_| false), 7);
        assert_eq!(
            framing.feed(&message[..6], |_| false) + framing.feed(&message[6..], |_| false),
            4
        );
        assert_eq!(framing.refusal(), Some((Refusal::NoRoom, 7)));
    }
}
