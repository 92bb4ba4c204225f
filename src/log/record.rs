//! The encoding of one commit: its writes, then an end mark.

const END: u8 = 0;
const PUT: u8 = 1;
const DELETE: u8 = 2;

/// A key with its new value, or with `None` if it is deleted.
pub(super) type Write<'a> = (&'a [u8], Option<&'a [u8]>);

pub(crate) fn encode_record<'a>(out: &mut Vec<u8>, writes: impl Iterator<Item = Write<'a>>) {
    for (key, value) in writes {
        out.push(if value.is_some() { PUT } else { DELETE });
        encode_bytes(out, key);
        if let Some(value) = value {
            encode_bytes(out, value);
        }
    }
    out.push(END);
}

/// Hands the writes of the first record of `input` to `apply`, and moves `input` past it.
/// Returns `None` if the bytes are not a record.
pub(super) fn decode_record<'a>(
    input: &mut &'a [u8],
    mut apply: impl FnMut(Write<'a>),
) -> Option<()> {
    loop {
        match *input.split_off_first()? {
            END => return Some(()),
            PUT => apply((decode_bytes(input)?, Some(decode_bytes(input)?))),
            DELETE => apply((decode_bytes(input)?, None)),
            _ => return None,
        }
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
        encode_record(&mut bytes, writes.into_iter());

        let (mut input, mut decoded) = (&bytes[..], Vec::new());
        assert_eq!(decode_record(&mut input, |write| decoded.push(write)), Some(()));
        assert_eq!((&decoded[..], input.len()), (&writes[..], 0));
        for cut in 0..bytes.len() {
            assert_eq!(decode_record(&mut &bytes[..cut], |_| {}), None);
        }
    }
}
