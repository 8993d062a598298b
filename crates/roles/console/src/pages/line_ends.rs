//! A stored file's way through a text box, which shows every line end alike and sends every one back as CRLF.

use std::time::Duration;

use similar::{Algorithm, DiffOp};

const BYTE_ORDER_MARK: &str = "\u{feff}";
/// If the diff takes longer, some unchanged lines may be taken for new ones, and so get the file's usual line end.
const DIFF_TIMEOUT: Duration = Duration::from_secs(1);

struct Line<'a> {
    text: &'a str,
    /// Empty for a last line that has none.
    end: &'a str,
}

/// As the readers of files split them: at LF with any CRs before it, or else at a CR.
fn lines(mut rest: &str) -> Vec<Line<'_>> {
    let mut lines = Vec::new();
    while !rest.is_empty() {
        let (text, after) = rest.split_at(rest.find(['\r', '\n']).unwrap_or(rest.len()));
        let returns = after.bytes().take_while(|byte| *byte == b'\r').count();
        if after[returns..].starts_with('\n') {
            lines.push(Line { text, end: &after[..=returns] });
            rest = &after[returns + 1..];
        } else {
            lines.push(Line { text, end: &after[..returns.min(1)] });
            lines.extend((1..returns).map(|_| Line { text: "", end: "\r" }));
            rest = &after[returns..];
        }
    }
    lines
}

/// Without the marks that an editor would hide: a byte-order mark first, and the Ctrl-Z with which DOS ends a file.
fn without_marks(stored: &str) -> &str {
    let text = stored.strip_prefix(BYTE_ORDER_MARK).unwrap_or(stored);
    text.strip_suffix('\x1a').unwrap_or(text)
}

/// The text for the box. Its lines end in LF.
pub fn for_editing(stored: &str) -> String {
    lines(without_marks(stored))
        .iter()
        .flat_map(|line| [line.text, if line.end.is_empty() { "" } else { "\n" }])
        .collect()
}

/// What was typed, written as the stored file is: a line that has not changed keeps its own end, and any other gets
/// the end that most lines have.
pub fn restored(stored: &str, typed: &str) -> String {
    let old = lines(without_marks(stored));
    let new = lines(typed);
    let frequency = |end: &&str| old.iter().filter(|line| line.end == *end).count();
    let usual = ["\r", "\r\n", "\n"].into_iter().max_by_key(frequency).unwrap_or("\n");
    let mut ends = vec![usual; new.len()];
    let old_texts: Vec<_> = old.iter().map(|line| line.text).collect();
    let new_texts: Vec<_> = new.iter().map(|line| line.text).collect();
    let deadline = Some(std::time::Instant::now() + DIFF_TIMEOUT);
    for step in similar::capture_diff_slices_deadline(Algorithm::Myers, &old_texts, &new_texts, deadline) {
        if let DiffOp::Equal { old_index, new_index, len } = step {
            for (end, line) in ends[new_index..].iter_mut().zip(&old[old_index..old_index + len]) {
                *end = if line.end.is_empty() { usual } else { line.end };
            }
        }
    }
    let mut text = String::from(if stored.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK } else { "" });
    for (line, end) in new.iter().zip(ends) {
        // A CR just before an LF would be read as a part of that line end, and an empty line would be lost.
        let is_swallowed = line.text.is_empty() && text.ends_with('\r');
        text += line.text;
        text += match line.end {
            "" => "",
            _ if is_swallowed => "\r",
            _ => end,
        };
    }
    if stored.ends_with('\x1a') {
        text.push('\x1a');
    }
    text
}

#[test]
fn any_text_comes_back_as_it_was_and_any_edit_reads_as_it_was_typed() {
    let pieces = ["a", "b", " ", "é", "\n", "\r\n", "\r", "\r\r\n"];
    let text = |seed: u32| -> String {
        let random = blake3::hash(&seed.to_be_bytes());
        let body = random.as_bytes()[..seed as usize % 20].iter().map(|byte| pieces[usize::from(byte % 8)]);
        [if seed.is_multiple_of(3) { BYTE_ORDER_MARK } else { "" }].into_iter().chain(body).collect()
    };
    for seed in 0..2000 {
        let stored = text(seed);
        assert_eq!(for_editing(&stored).into_bytes(), input::text::normalise(stored.clone().into()).unwrap());
        assert_eq!(restored(&stored, &for_editing(&stored)), stored);
        let typed = for_editing(&text(seed + 7777));
        assert_eq!(for_editing(&restored(&stored, &typed)), typed, "{stored:?}");
    }
}
