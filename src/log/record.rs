//! The encoding of one commit: its writes, its note if it has one, then an end mark.

const END: u8 = 0;
const PUT: u8 = 1;
const DELETE: u8 = 2;
const NOTE: u8 = 3;

/// A key with its new value, or with `None` if it is deleted.
type Write<'a> = (&'a [u8], Option<&'a [u8]>);

/// Bytes that are stored with a commit but under no key. Their meaning is up to the layer above.
pub(crate) type Note = [u8; 25];

/// One entry of a record.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Item<'a> {
    Write(&'a [u8], Option<&'a [u8]>),
    Note(&'a Note),
}

/// Adds to the record that the next [`encode_record`] completes.
pub(crate) fn encode_note(out: &mut Vec<u8>, note: &Note) {
    out.push(NOTE);
    out.extend(note);
}

/// Adds to the record that the next [`encode_record`] completes.
pub(crate) fn encode_write(out: &mut Vec<u8>, key: &[u8], value: Option<&[u8]>) {
    out.push(if value.is_some() { PUT } else { DELETE });
    encode_bytes(out, key);
    if let Some(value) = value {
        encode_bytes(out, value);
    }
}

pub(crate) fn encode_record<'a>(out: &mut Vec<u8>, writes: impl Iterator<Item = Write<'a>>) {
    writes.for_each(|(key, value)| encode_write(out, key, value));
    out.push(END);
}

/// Hands the entries of the first record of `input` to `apply`, and moves `input` past it.
/// Returns `None` if the bytes are not a record, or `apply` refuses an entry.
pub(super) fn decode_record<'a>(
    input: &mut &'a [u8],
    mut apply: impl FnMut(Item<'a>) -> bool,
) -> Option<()> {
    loop {
        let is_accepted = match *input.split_off_first()? {
            END => return Some(()),
            PUT => apply(Item::Write(decode_bytes(input)?, Some(decode_bytes(input)?))),
            DELETE => apply(Item::Write(decode_bytes(input)?, None)),
            NOTE => apply(Item::Note(input.split_off(..size_of::<Note>())?.try_into().ok()?)),
            _ => false,
        };
        is_accepted.then_some(())?;
    }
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
        let long = [7; 300];
        let writes: [Write; 3] = [(b"a", Some(b"")), (b"b", None), (&long, Some(&long))];
        let mut bytes = Vec::new();
        let note = std::array::from_fn(|index| index as u8);
        encode_note(&mut bytes, &note);
        encode_record(&mut bytes, writes.into_iter());

        let (mut input, mut decoded) = (&bytes[..], Vec::new());
        assert_eq!(
            decode_record(&mut input, |item| {
                decoded.push(item);
                true
            }),
            Some(())
        );
        let writes = writes.map(|(key, value)| Item::Write(key, value));
        assert_eq!((&decoded[0], &decoded[1..], input.len()), (&Item::Note(&note), &writes[..], 0));
        for cut in 0..bytes.len() {
            assert_eq!(decode_record(&mut &bytes[..cut], |_| true), None);
        }
    }
}
