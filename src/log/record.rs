//! The encoding of a frame's payload: marks, if it has any, and then records.
//!
//! A *record* is one commit: its writes, its note if it has one, then an end byte. A *mark* says
//! something about the log itself, and takes no commit number.

use super::Identity;
use crate::base::{Blob, Date, Expiry};
use crate::shard::Handover;

const END: u8 = 0;
const PUT: u8 = 1;
const DELETE: u8 = 2;
const NOTE: u8 = 3;
const PUT_EXPIRING: u8 = 4;
const DELETE_EXPIRED: u8 = 5;
const MARK: u8 = 6;
const HANDOVER: u8 = 7;

/// The kinds of mark.
const IDENTITY: u8 = 1;

/// Bytes that are stored with a commit but under no key. Their meaning is up to the layer above.
pub(crate) type Note = [u8; 25];

/// One entry of a record.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Item<'a> {
    Put {
        key: &'a [u8],
        value: &'a [u8],
        expires: Option<Date>,
    },
    Delete {
        key: &'a [u8],
        expired: bool,
    },
    Note(&'a Note),
    /// The first of a record whose rows only change their shard: an encoded
    /// [`Handover`].
    Handover(&'a [u8]),
}

/// The value of an [`Item::Put`], as the store keeps it.
pub(crate) fn stored_value(value: &[u8], expires: Option<Date>) -> Blob {
    Blob::new(value).with_expiry(expires.map(Expiry::At))
}

pub(crate) fn encode_put(out: &mut Vec<u8>, key: &[u8], value: &[u8], expires: Option<Date>) {
    out.push(if expires.is_some() { PUT_EXPIRING } else { PUT });
    encode_bytes(out, key);
    encode_bytes(out, value);
    if let Some(date) = expires {
        out.extend(date.0.to_le_bytes());
    }
}

pub(crate) fn encode_delete(out: &mut Vec<u8>, key: &[u8], expired: bool) {
    out.push(if expired { DELETE_EXPIRED } else { DELETE });
    encode_bytes(out, key);
}

pub(crate) fn encode_note(out: &mut Vec<u8>, note: &Note) {
    out.push(NOTE);
    out.extend(note);
}

pub(crate) fn encode_handover(out: &mut Vec<u8>, handover: &Handover) {
    out.push(HANDOVER);
    encode_bytes(out, &handover.encode());
}

/// Makes a record of the entries encoded since the last one.
pub(crate) fn end_record(out: &mut Vec<u8>) {
    out.push(END);
}

pub(super) fn encode_identity(out: &mut Vec<u8>, identity: &Identity) {
    out.extend([MARK, IDENTITY]);
    encode_bytes(out, &identity.encode());
}

/// Moves `input` past the marks at its start, and returns the identity if they give one. Returns
/// `None` for a mark that is malformed or of an unknown kind.
pub(super) fn decode_marks(input: &mut &[u8]) -> Option<Option<Identity>> {
    let mut identity = None;
    while let [MARK, kind, rest @ ..] = *input {
        *input = rest;
        let bytes = decode_bytes(input).filter(|_| *kind == IDENTITY)?;
        identity = Some(Identity::decode(bytes)?);
    }
    Some(identity)
}

/// Takes the next entry off `input`, or the end of the record, for which the inner option is `None`.
pub(super) fn decode_item<'a>(input: &mut &'a [u8]) -> Option<Option<Item<'a>>> {
    Some(Some(match *input.split_off_first()? {
        END => return Some(None),
        PUT => Item::Put { key: decode_bytes(input)?, value: decode_bytes(input)?, expires: None },
        PUT_EXPIRING => Item::Put {
            key: decode_bytes(input)?,
            value: decode_bytes(input)?,
            expires: Some(Date(u64::from_le_bytes(input.split_off(..8)?.try_into().ok()?))),
        },
        DELETE => Item::Delete { key: decode_bytes(input)?, expired: false },
        DELETE_EXPIRED => Item::Delete { key: decode_bytes(input)?, expired: true },
        NOTE => Item::Note(input.split_off(..size_of::<Note>())?.try_into().ok()?),
        HANDOVER => Item::Handover(decode_bytes(input)?),
        _ => return None,
    }))
}

/// Hands the entries of the first record of `input` to `apply`, and moves `input` past it.
/// Returns `None` if the bytes are not a record, or `apply` refuses an entry.
pub(crate) fn decode_record<'a>(
    input: &mut &'a [u8],
    mut apply: impl FnMut(Item<'a>) -> bool,
) -> Option<()> {
    while let Some(item) = decode_item(input)? {
        apply(item).then_some(())?;
    }
    Some(())
}

/// The length in LEB128, then the bytes.
fn encode_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    let mut length = bytes.len();
    while length >= 0x80 {
        out.push(length as u8 | 0x80);
        length >>= 7;
    }
    out.push(length as u8);
    out.extend_from_slice(bytes);
}

fn decode_bytes<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut length = 0;
    for shift in (0..usize::BITS).step_by(7) {
        let byte = *input.split_off_first()?;
        length |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return input.split_off(..length);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_reads_back_and_no_prefix_of_it_does() {
        let (long, note, date) =
            ([7; 300], std::array::from_fn(|at| at as u8), Some(Date(1 << 41)));
        let mut bytes = Vec::new();
        encode_put(&mut bytes, b"a", b"", None);
        encode_delete(&mut bytes, b"b", false);
        encode_put(&mut bytes, &long, &long, date);
        encode_delete(&mut bytes, b"c", true);
        encode_note(&mut bytes, &note);
        end_record(&mut bytes);

        let mut expected = [
            Item::Put { key: b"a", value: b"", expires: None },
            Item::Delete { key: b"b", expired: false },
            Item::Put { key: &long, value: &long, expires: date },
            Item::Delete { key: b"c", expired: true },
            Item::Note(&note),
        ]
        .into_iter();
        let mut input = &bytes[..];
        assert_eq!(decode_record(&mut input, |item| expected.next() == Some(item)), Some(()));
        assert_eq!((expected.len(), input.len()), (0, 0));
        for cut in 0..bytes.len() {
            assert_eq!(decode_record(&mut &bytes[..cut], |_| true), None);
        }
    }

    #[test]
    fn a_mark_of_an_unknown_kind_is_refused() {
        let (mut bytes, identity) = (Vec::new(), Identity::new().with_new_run(crate::base::Lsn(7)));
        encode_identity(&mut bytes, &identity);
        assert_eq!(decode_marks(&mut &bytes[..]), Some(Some(identity)));
        bytes[1] += 1;
        assert_eq!(decode_marks(&mut &bytes[..]), None);
    }
}
