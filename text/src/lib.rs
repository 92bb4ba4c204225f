//! Reads text files as people save them, for the SennitDB programs.
//!
//! | the file                                  | is read as                          |
//! | ----------------------------------------- | ----------------------------------- |
//! | starts with a byte-order mark             | what the mark says                  |
//! | starts with many zeros at every other byte | UTF-16                             |
//! | is valid UTF-8                            | UTF-8                               |
//! | is UTF-8 with stray bytes                 | an error that gives the line        |
//! | looks like Western European text          | Windows-1252, with a [`Form::note`] |
//! | anything else                             | an error that gives the best guess  |

#![forbid(unsafe_code)]

use std::io::{self, BufRead, BufReader, Read, Seek};

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// How much of a file that is not UTF-8 goes into the guess, counted in lines that are not ASCII.
const SAMPLE_BYTES: usize = 1 << 20;

/// How a file is encoded. Every byte of it has been checked against that.
#[derive(Debug)]
#[non_exhaustive]
pub struct Form {
    /// Its encoding.
    pub encoding: &'static Encoding,
    /// What to tell the user, if the encoding is a guess.
    pub note: Option<String>,
}

/// Finds the encoding of `file`, or checks the `given` one, and rewinds it. A byte-order mark
/// overrides both.
///
/// An error of the kind `InvalidData` names a line, and never quotes one.
pub fn examine(
    file: &mut (impl Read + Seek),
    given: Option<&'static Encoding>,
) -> io::Result<Form> {
    let mut start = Vec::new();
    file.by_ref().take(4096).read_to_end(&mut start)?;
    let invalid = |why: String| io::Error::new(io::ErrorKind::InvalidData, why);
    if start.starts_with(b"\xff\xfe\0\0") || start.starts_with(b"\0\0\xfe\xff") {
        return Err(invalid("it is UTF-32".into()));
    }
    let marked = Encoding::for_bom(&start).map(|(encoding, _)| encoding);
    let known = marked.or(given).or_else(|| unmarked_utf16(&start));
    let encoding = known.unwrap_or(UTF_8);
    let form = match first_bad_line(file, encoding)? {
        None => Form { encoding, note: None },
        Some(line) if known.is_some() => {
            return Err(invalid(format!("line {line} is not valid {}", encoding.name())));
        }
        Some(line) => {
            let not_utf8 = |what: &str| format!("line {line} is not UTF-8, {what}");
            let encoding = guess(file)?.map_err(|why| invalid(not_utf8(&why)))?;
            Form { encoding, note: Some(not_utf8("so the file is read as Windows-1252")) }
        }
    };
    file.rewind().map(|()| form)
}

/// The text of a small file, and the note about its encoding if there is one.
pub fn decode(bytes: &[u8]) -> io::Result<(String, Option<String>)> {
    let Form { encoding, note } = examine(&mut io::Cursor::new(bytes), None)?;
    Ok((encoding.decode_with_bom_removal(bytes).0.into_owned(), note))
}

/// [`decode`] for a file whose comments start with `#`. If only whole lines of those are in an
/// uncertain encoding, they are left out.
pub fn decode_commented(bytes: &[u8]) -> io::Result<(String, Option<String>)> {
    decode(bytes).or_else(|error| {
        let is_comment = |line: &[u8]| line.trim_ascii_start().starts_with(b"#");
        let is_break = |byte: &u8| matches!(byte, b'\n' | b'\r');
        let lines = bytes.split_inclusive(is_break).map(|line| {
            let text_bytes = line.len() - usize::from(line.last().is_some_and(is_break));
            if is_comment(line) { &line[text_bytes..] } else { line }
        });
        String::from_utf8(lines.collect::<Vec<_>>().concat())
            .ok()
            .filter(|text| !text.contains('\0'))
            .map(|text| (text.trim_start_matches('\u{feff}').into(), None))
            .ok_or(error)
    })
}

/// The one of `names` that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, names: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    names.into_iter().min_by_key(|name| strsim::damerau_levenshtein(name, &word))
}

/// The number, from 1, of the line that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}

fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let zeros = |side| start.iter().skip(side).step_by(2).filter(|byte| **byte == 0).count();
    let is_high_byte = |side| zeros(side) > start.len() / 8 && zeros(side) > 8 * zeros(1 - side);
    [UTF_16BE, UTF_16LE].into_iter().zip(0..).find(|(_, side)| is_high_byte(*side)).map(|(e, _)| e)
}

fn first_bad_line(
    file: &mut (impl Read + Seek),
    encoding: &'static Encoding,
) -> io::Result<Option<usize>> {
    file.rewind()?;
    let (mut file, mut decoder) = (BufReader::new(file), encoding.new_decoder_with_bom_removal());
    let (mut text, mut line, mut previous) = (vec![0; 32 * 1024], 1, 0);
    loop {
        let bytes = file.fill_buf()?;
        let is_last = bytes.is_empty();
        let (result, read, written) =
            decoder.decode_to_utf8_without_replacement(bytes, &mut text, is_last);
        for &byte in &text[..written] {
            line += usize::from(byte == b'\r' || byte == b'\n' && previous != b'\r');
            previous = byte;
        }
        match result {
            DecoderResult::Malformed(..) => return Ok(Some(line)),
            _ if is_last => return Ok(None),
            _ => file.consume(read),
        }
    }
}

/// Windows-1252 if all the evidence points to it, and otherwise the reason for doubt.
fn guess(file: &mut (impl Read + Seek)) -> io::Result<Result<&'static Encoding, String>> {
    // The other bytes from 0x80 to 0x9f are rare in Windows-1252, and are the common accented
    // letters of DOS and of the classic Mac.
    const USUAL: &[u8] = b"\x80\x85\x8c\x91\x92\x93\x94\x95\x96\x97\x99\x9c";
    file.rewind()?;
    let (mut file, mut sample) = (BufReader::new(file), Vec::new());
    let (mut has_rare_bytes, mut utf8_characters, mut stray_bytes) = (false, 0, 0);
    loop {
        let mut line = Vec::new();
        if file.by_ref().take(SAMPLE_BYTES as u64).read_until(b'\n', &mut line)? == 0 {
            break;
        } else if line.is_ascii() {
            continue;
        } else if str::from_utf8(&line).is_ok() {
            return Ok(Err("but other lines are, so the file mixes encodings".into()));
        }
        for chunk in line.utf8_chunks() {
            utf8_characters += sure_characters(chunk.valid());
            stray_bytes += usize::from(!chunk.invalid().is_empty());
        }
        has_rare_bytes |=
            line.iter().any(|byte| (0x80..0xa0).contains(byte) && !USUAL.contains(byte));
        if sample.len() < SAMPLE_BYTES {
            sample.append(&mut line);
        }
    }
    let mut detector = chardetng::EncodingDetector::new();
    detector.feed(&sample, true);
    let likeliest = detector.guess(None, false);

    // The code pages of Asia have many pairs of bytes that are UTF-8 by chance.
    let is_utf8 = match likeliest == WINDOWS_1252 || stray_bytes == 1 {
        true => utf8_characters > 0,
        false => utf8_characters > 3 * stray_bytes,
    };
    Ok(match likeliest {
        _ if is_utf8 => Err("but the text around is, so it has a stray byte".into()),
        _ if likeliest != WINDOWS_1252 => {
            Err(format!("and its code page is uncertain: it may be {}", likeliest.name()))
        }
        _ if has_rare_bytes => {
            Err("and its code page is uncertain: it may be windows-1252, macintosh or DOS's".into())
        }
        _ => Ok(WINDOWS_1252),
    })
}

/// How many characters show that `text` was saved as UTF-8. In Windows-1252 a word's last letter
/// and the punctuation after it, as in `Fuß“`, can be UTF-8 by chance.
fn sure_characters(text: &str) -> usize {
    const PUNCTUATION: &[u8] = b"\x85\x91\x92\x93\x94\x96\x97\x99\xa0\xab\xae\xbb";
    let is_sure = |(at, character): &(usize, char)| {
        let ends_word = text[..*at].ends_with(|before: char| before.is_ascii_alphabetic());
        match &text.as_bytes()[*at..][..character.len_utf8()] {
            [_] => false,
            // Latin letters and punctuation start so, and few words end in Â, Ã, Ä, Å or â.
            [0xc2..=0xc5 | 0xe2, ..] => true,
            bytes => !(ends_word && bytes[1..].iter().all(|byte| PUNCTUATION.contains(byte))),
        }
    };
    text.char_indices().filter(is_sure).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "name,price\r\ncafé crème,3 €\r\n";

    #[test]
    fn every_usual_form_gives_the_same_text() {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{TEXT}");
            let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
            for bytes in
                [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
            {
                assert_eq!(decode(&bytes).unwrap(), (TEXT.into(), None));
            }
        }
        let note = "line 2 is not UTF-8, so the file is read as Windows-1252";
        assert_eq!(decode(&WINDOWS_1252.encode(TEXT).0).unwrap(), (TEXT.into(), Some(note.into())));
    }

    #[test]
    fn a_stray_byte_in_utf8_is_refused_with_its_line() {
        for text in ["Tôdô", "é", "it’s", "свежие яблоки", "键", "🙂"] {
            for (stray, ending) in [(0xe9, "\n"), (0xa0, "\r\n"), (0x92, "\r"), (0xff, "\n")] {
                let bytes = [format!("a{ending}b = {text} ").as_bytes(), &[stray], b"\n"].concat();
                for error in [decode(&bytes), decode_commented(&bytes)].map(Result::unwrap_err) {
                    let error = error.to_string();
                    assert!(error.starts_with("line 2 ") && error.contains("stray"), "{error}");
                }
            }
        }
    }

    #[test]
    fn a_comment_in_an_uncertain_encoding_ends_at_any_kind_of_line_break() {
        for end in ["\n", "\r\n", "\r"] {
            let file = [&b"# T\xc3\xb4d\xc3\xb4 \xff"[..], end.as_bytes(), b"a = 1"].concat();
            assert_eq!(decode_commented(&file).unwrap().0, format!("{end}a = 1"));
        }
    }

    #[test]
    fn windows_1252_that_is_partly_utf8_by_chance_is_still_read() {
        for text in ["un «\u{a0}café\u{a0}» très serré", "der “große Fuß” für Müller"]
        {
            assert_eq!(decode(&WINDOWS_1252.encode(text).0).unwrap().0, text);
        }
    }

    #[test]
    fn what_is_uncertain_is_refused_with_its_line_and_the_best_guess() {
        let russian = encoding_rs::WINDOWS_1251.encode("key\nсвежие яблоки и груши\n").0;
        let late_utf8 = [&b"caf\xe9\n".repeat(SAMPLE_BYTES / 4)[..], "café".as_bytes()].concat();
        let cases: [(&[u8], &str); 6] = [
            (&late_utf8, "mixes encodings"),
            (
                &russian,
                "line 2 is not UTF-8, and its code page is uncertain: it may be windows-1251",
            ),
            (b"a\n\ncaf\x8e cr\x8fme\n", "line 3 is not UTF-8, and its code page is uncertain"),
            (b"caf\xc3\xa9\ncaf\xe9\n", "mixes encodings"),
            (b"\xef\xbb\xbfa\ncaf\xe9\n", "line 2 is not valid UTF-8"),
            (b"\xff\xfea\0\n\0b", "line 2 is not valid UTF-16LE"),
        ];
        for (bytes, cause) in cases {
            let error = decode(bytes).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
