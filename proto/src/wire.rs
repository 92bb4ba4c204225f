//! The fields of a message, written and read without building the message.
//!
//! It serves the `Session` stream of this project's server and client, and is no part of the API.
//! Field numbers are below 16, so that a field's key is one byte.

use prost::encoding::{WireType, decode_varint, encoded_len_varint};

const fn key(field: u8, wire_type: WireType) -> u8 {
    field << 3 | wire_type as u8
}

const fn zigzag(number: i64) -> u64 {
    (number << 1 ^ number >> 63).cast_unsigned()
}

/// Takes the fields of a message: a `Vec<u8>` to write them, and a `usize` to add up their size.
pub trait Sink {
    /// A field's key, and the number after it.
    fn start(&mut self, key: u8, number: u64);
    /// A number that belongs to the field that is open.
    fn raw_number(&mut self, number: u64);
    /// Bytes that belong to the field that is open.
    fn raw(&mut self, bytes: &[u8]);

    /// Like `prost`, it leaves out a zero.
    #[inline]
    fn number(&mut self, field: u8, number: u64) {
        if number != 0 {
            self.start(key(field, WireType::Varint), number);
        }
    }

    /// An `sint64`.
    #[inline]
    fn signed(&mut self, field: u8, number: i64) {
        self.number(field, zigzag(number));
    }

    /// A `repeated sint64`.
    fn packed_signed(&mut self, field: u8, numbers: &[i64]) {
        if !numbers.is_empty() {
            self.open(field, numbers.iter().map(|it| encoded_len_varint(zigzag(*it))).sum());
            numbers.iter().for_each(|number| self.raw_number(zigzag(*number)));
        }
    }

    /// The start of a field that has so many bytes.
    #[inline]
    fn open(&mut self, field: u8, bytes: usize) {
        self.start(key(field, WireType::LengthDelimited), bytes as u64);
    }

    /// A whole field of bytes, even if there are none.
    #[inline]
    fn bytes(&mut self, field: u8, bytes: &[u8]) {
        self.open(field, bytes.len());
        self.raw(bytes);
    }
}

impl Sink for usize {
    #[inline]
    fn start(&mut self, _: u8, number: u64) {
        *self += 1 + encoded_len_varint(number);
    }

    #[inline]
    fn raw_number(&mut self, number: u64) {
        *self += encoded_len_varint(number);
    }

    #[inline]
    fn raw(&mut self, bytes: &[u8]) {
        *self += bytes.len();
    }
}

impl Sink for Vec<u8> {
    #[inline]
    fn start(&mut self, key: u8, number: u64) {
        match number {
            ..0x80 => self.extend_from_slice(&[key, number as u8]),
            _ => {
                self.push(key);
                self.raw_number(number);
            }
        }
    }

    /// `prost` would write each byte through `BufMut`, which takes several times as long.
    fn raw_number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.push(number as u8);
    }

    #[inline]
    fn raw(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// The size of the fields that `put` writes.
#[inline]
pub fn size(put: impl FnOnce(&mut usize)) -> usize {
    let mut bytes = 0;
    put(&mut bytes);
    bytes
}

/// The size of a field with so many bytes.
#[inline]
pub fn field_size(bytes: usize) -> usize {
    size(|size| size.open(1, bytes)) + bytes
}

/// What is left of a message whose fields are expected in order, as every library writes them.
///
/// Each method takes the named field if that is next and whole. So anything unexpected stays and
/// makes [`Fields::end`] fail, and the caller can then leave the message to `prost`.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    /// The number that follows `key`, and what follows that.
    #[inline(always)]
    fn after(&self, key: u8) -> Option<(u64, &'a [u8])> {
        match self.0.strip_prefix(&[key])? {
            [small @ ..0x80, rest @ ..] => Some(((*small).into(), rest)),
            rest => long_number(rest),
        }
    }

    /// Zero if it is absent.
    #[inline]
    pub fn number(&mut self, field: u8) -> u64 {
        let Some((number, rest)) = self.after(key(field, WireType::Varint)) else { return 0 };
        self.0 = rest;
        number
    }

    /// A `bool`.
    #[inline]
    pub fn flag(&mut self, field: u8) -> bool {
        self.number(field) != 0
    }

    /// An `sint64`.
    #[inline]
    pub fn signed(&mut self, field: u8) -> i64 {
        let zigzag = self.number(field);
        (zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed()
    }

    /// Bytes or a message, if the field is there.
    #[inline]
    pub fn present(&mut self, field: u8) -> Option<&'a [u8]> {
        let (length, rest) = self.after(key(field, WireType::LengthDelimited))?;
        let bytes;
        (bytes, self.0) = rest.split_at_checked(length.try_into().ok()?)?;
        Some(bytes)
    }

    /// Empty if it is absent.
    #[inline]
    pub fn bytes(&mut self, field: u8) -> &'a [u8] {
        self.present(field).unwrap_or_default()
    }

    /// The one field that is left, which is a message, with its number.
    #[inline]
    pub fn last(mut self) -> Option<(u8, Self)> {
        let field = self.0.first().filter(|key| **key < 0x80)? >> 3;
        let message = self.present(field)?;
        self.end().map(|()| (field, Self(message)))
    }

    /// `None` if anything is left.
    #[inline]
    pub fn end(&self) -> Option<()> {
        self.0.is_empty().then_some(())
    }
}

/// A number whose first byte, if it has one, is not its last. Ids stay within four for a long time.
fn long_number(mut bytes: &[u8]) -> Option<(u64, &[u8])> {
    let bits = |byte: &u8, place: u32| u64::from(byte & 0x7f) << (7 * place);
    match bytes {
        [a, b @ ..0x80, rest @ ..] => Some((bits(a, 0) | bits(b, 1), rest)),
        [a, b, c @ ..0x80, rest @ ..] => Some((bits(a, 0) | bits(b, 1) | bits(c, 2), rest)),
        [a, b, c, d @ ..0x80, rest @ ..] => {
            Some((bits(a, 0) | bits(b, 1) | bits(c, 2) | bits(d, 3), rest))
        }
        _ => decode_varint(&mut bytes).ok().map(|number| (number, bytes)),
    }
}
