//! Counting the fields of a protobuf message as it arrives.
//!
//! Two bytes on the wire can be an empty call that takes a hundred times as much once decoded, so
//! a request's size alone does not bound its memory.

/// The bytes may be cut anywhere. Malformed ones give some count, and the decoder refuses them.
pub(super) struct Parts {
    pub count: usize,
    /// How many levels of nested messages are counted. Every field above that level that has a
    /// length must be a message.
    depth: usize,
    position: u64,
    /// Where each nested message that is open ends.
    ends: Vec<u64>,
    expected: Expected,
    /// The varint being read, and the number of its bits so far.
    varint: (u64, u32),
}

#[derive(Clone, Copy)]
enum Expected {
    Tag,
    Number,
    Length,
    Bytes(u64),
}

impl Parts {
    pub(super) fn new(depth: usize) -> Self {
        Self {
            count: 0,
            depth,
            position: 0,
            ends: Vec::new(),
            expected: Expected::Tag,
            varint: (0, 0),
        }
    }

    pub(super) fn feed(&mut self, mut data: &[u8]) {
        while let Some(&byte) = data.first() {
            // The decoder skips a field that it does not know, so what is in one must not reach beyond.
            while self.ends.pop_if(|end| *end == self.position).is_some() {
                (self.expected, self.varint) = (Expected::Tag, (0, 0));
            }
            let taken = match self.expected {
                Expected::Bytes(left) => left.min(data.len() as u64).min(self.room()),
                _ => 1,
            };
            self.position += taken;
            data = &data[taken as usize..];
            self.expected = match self.expected {
                Expected::Bytes(left) if left > taken => Expected::Bytes(left - taken),
                Expected::Bytes(_) => Expected::Tag,
                _ => self.read_varint(byte).map_or(self.expected, |value| self.after(value)),
            };
        }
    }

    /// What is left of the innermost message.
    fn room(&self) -> u64 {
        self.ends.last().unwrap_or(&u64::MAX) - self.position
    }

    fn read_varint(&mut self, byte: u8) -> Option<u64> {
        let (value, bits) = self.varint;
        let value = value | u64::from(byte & 0x7f).unbounded_shl(bits);
        self.varint = if byte < 0x80 { (0, 0) } else { (value, bits.saturating_add(7)) };
        (byte < 0x80).then_some(value)
    }

    fn after(&mut self, varint: u64) -> Expected {
        match self.expected {
            Expected::Tag => {
                self.count += 1;
                match varint & 7 {
                    0 => Expected::Number,
                    1 => Expected::Bytes(8),
                    2 => Expected::Length,
                    5 => Expected::Bytes(4),
                    _ => Expected::Tag,
                }
            }
            Expected::Length if self.ends.len() < self.depth => {
                self.ends.push(self.position + varint.min(self.room()));
                Expected::Tag
            }
            Expected::Length if varint > 0 => Expected::Bytes(varint),
            _ => Expected::Tag,
        }
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;
    use sennitdb_proto::v1::{Call, ReadRequest, SessionRequest, call};

    use super::*;

    #[test]
    fn counts_calls_and_keys_but_not_what_is_in_a_key_however_the_bytes_are_cut() {
        let keys = vec![[0x12, 0].repeat(100).into(), "".into(), "k".into()];
        let read = call::Request::Read(ReadRequest { txn_id: 300, keys, ..ReadRequest::default() });
        let read = Call { call_id: 1, quiet: false, request: Some(read) };
        let bytes =
            SessionRequest { calls: vec![read.clone(), Call::default(), read] }.encode_to_vec();
        for size in 1..bytes.len() {
            let mut parts = Parts::new(2);
            bytes.chunks(size).for_each(|chunk| parts.feed(chunk));
            // Each read is a call, its id, its request, a txn_id and three keys.
            assert_eq!(parts.count, 2 * 7 + 1);
        }
    }

    #[test]
    fn an_unknown_field_cannot_hide_the_calls_behind_it() {
        let unknown = [0x7a, 7, 0x0a, 5, 0x0a, 0xff, 0xff, 0xff, 0x7f];
        let (bytes, mut parts) = ([&unknown[..], &[0x0a, 0].repeat(100)].concat(), Parts::new(2));
        assert_eq!(SessionRequest::decode(&*bytes).unwrap().calls.len(), 100);
        parts.feed(&bytes);
        assert_eq!(parts.count, 3 + 100);
    }
}
