//! Keeping a spreadsheet from running exported text, in a way that import undoes exactly.
//!
//! A spreadsheet may split a file at another separator than its own. It then does not see the
//! quotes of the second column, and starts a cell after each such separator and line break. So a
//! formula can start in the middle of a value too:
//!
//! | a formula that follows                               | gets in front |
//! | ---------------------------------------------------- | ------------- |
//! | the start of a cell, a semicolon or a line feed      | `'`           |
//! | a comma, a tab, a lone CR, or a separator and quotes | `'(text)`     |
//!
//! The second mark is longer because files exist in which `a,'=1` means just that.

const MARK: &str = "'(text)";
const SEPARATORS: [char; 5] = [',', ';', '\t', '\r', '\n'];
const SIGNS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// Marks what a spreadsheet might run, in a cell of a file with this delimiter.
pub(super) fn defuse(text: &str, delimiter: char) -> String {
    parts(&mark(text, delimiter))
        .flat_map(|(is_first, part)| [if is_formula(is_first, part) { "'" } else { "" }, part])
        .collect()
}

/// Undoes [`defuse`], whatever the delimiter was.
pub(super) fn rearm(text: &str) -> String {
    let original = |(is_first, part)| {
        Some(part)
            .filter(|_| is_formula(is_first, part))
            .and_then(|part: &str| part.strip_prefix('\''))
            .unwrap_or(part)
    };
    let marked: String = parts(text).map(original).collect();
    let pieces = marked.split_inclusive(SEPARATORS).enumerate();
    pieces.map(|(at, piece)| piece.strip_prefix(MARK).filter(|_| at > 0).unwrap_or(piece)).collect()
}

/// Whether the text shows that [`defuse`] has written it.
pub(super) fn is_marked(text: &str) -> bool {
    text.contains(MARK)
}

/// A mark that is in the text already gets another, so that taking one off is always right.
fn mark(text: &str, delimiter: char) -> String {
    let (mut marked, mut rest) = (String::with_capacity(text.len()), text);
    while let Some(at) = rest.find(SEPARATORS) {
        let separator = char::from(rest.as_bytes()[at]);
        marked.push_str(&rest[..=at]);
        rest = &rest[at + 1..];
        let cell = rest.split([separator, '\r', '\n']).next().unwrap_or_default();
        let bare = cell.trim_start_matches(|c: char| c == '"' || c.is_whitespace());
        let gets_apostrophe = || {
            ";\n".contains(separator)
                && parts(rest).next().is_some_and(|(_, part)| is_formula(false, part))
        };
        let is_exposed = bare.starts_with(SIGNS) && !is_negative_number(cell) && !gets_apostrophe();
        if rest.starts_with(MARK) || separator != delimiter && is_exposed {
            marked.push_str(MARK);
        }
    }
    marked + rest
}

/// The parts before which an apostrophe may go.
fn parts(text: &str) -> impl Iterator<Item = (bool, &str)> {
    text.split_inclusive([';', '\n']).enumerate().map(|(index, part)| (index == 0, part))
}

/// Whether a spreadsheet might run the part, were the apostrophes in front of it not there.
fn is_formula(is_first: bool, part: &str) -> bool {
    let text = part.trim_start_matches('\'');
    is_first && text.starts_with(['\t', '\r', '\n'])
        || text.trim_start().starts_with(SIGNS)
            && !is_negative_number(text.trim_end_matches([';', '\r', '\n']))
}

fn is_negative_number(text: &str) -> bool {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    text.strip_prefix('-').is_some_and(|number| number.splitn(2, '.').all(is_digits))
}

#[cfg(test)]
mod tests {
    use super::super::cells::{Cells, quote};
    use super::*;

    fn texts() -> impl Iterator<Item = String> {
        const PARTS: [&str; 15] =
            ["", "'", "=", "-", "1", ".", " ", "\"", ",", "\t", "\r", "\n", ";", "a", MARK];
        let pairs = || PARTS.into_iter().flat_map(|a| PARTS.map(|b| [a, b].concat()));
        pairs().flat_map(move |start| pairs().map(move |end| start.clone() + &end))
    }

    fn assert_is_text(shown: &str, written: &str) {
        let shown = shown.trim();
        assert!(!shown.starts_with(['=', '-']) || shown.parse::<f64>().is_ok(), "{written:?}");
    }

    #[test]
    fn any_text_comes_back_and_none_starts_as_a_formula() {
        for (text, delimiter) in texts().flat_map(|text| [(text.clone(), ','), (text, '\t')]) {
            let cell = quote(&defuse(&text, delimiter));
            let (written, mut row) = (format!("{cell}{delimiter}{cell}\n"), Cells::new(delimiter));
            let complete: Vec<bool> =
                written.split_inclusive('\n').map(|line| row.push(line).unwrap()).collect();
            assert_eq!(complete.iter().position(|is| *is), Some(complete.len() - 1));
            assert_eq!(Vec::from_iter(row.cells.iter().map(|cell| rearm(&cell.text))), [&*text; 2]);
            row.cells[0].text.split([';', '\n']).for_each(|shown| assert_is_text(shown, &written));
        }
    }

    #[test]
    fn none_is_a_formula_when_the_file_is_split_at_another_separator() {
        for (text, delimiter) in texts().flat_map(|text| [(text.clone(), ','), (text, '\t')]) {
            let written = format!("k{delimiter}{}", quote(&defuse(&text, delimiter)));
            for other in [',', ';', '\t'].into_iter().filter(|other| *other != delimiter) {
                for shown in written.split([other, '\r', '\n']) {
                    let is_padding = |c: char| c == '"' || c.is_whitespace();
                    assert_is_text(shown.trim_matches(is_padding), &written);
                }
            }
        }
    }
}
