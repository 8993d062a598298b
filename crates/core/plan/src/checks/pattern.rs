//! A check's `pattern`: a regular expression that a body must match.
//!
//! A customer may write both the pattern and the page, and all checks share a thread. The usual engines take time in
//! proportion to the pattern's size times the page's in the worst case, which would be many seconds. So the search is
//! an automaton that takes one step for each byte, and that gives up if it has to build too many states. It also needs
//! no copy of the body.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use input::{Files, Problems, Value, printable};
use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::{start, syntax};

const MAX_TEXT_BYTES: usize = 1024;
const MAX_COMPILED_BYTES: usize = 256 << 10;
/// The room for the states of one search, and how often that may be emptied before the search gives up.
const STATES_BYTES: usize = 512 << 10;
const MAX_CLEARINGS: usize = 3;

#[derive(Clone)]
pub struct Pattern {
    text: Arc<str>,
    automaton: Arc<DFA>,
}

/// The pattern needs more states for this body than a search may build.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooComplex;

/// A search through one body, which comes in parts.
pub struct PatternSearch<'a> {
    automaton: &'a DFA,
    states: Cache,
    position: Result<LazyStateID, TooComplex>,
}

/// The key under which a compiled pattern is shared by all the checks that have it.
#[derive(PartialEq, Eq, Hash)]
struct PatternText(String);

impl Pattern {
    pub(super) fn read(value: &Value, files: &dyn Files, problems: &mut Problems) -> Option<Self> {
        let Some(text) = value.as_text().filter(|text| (1..=MAX_TEXT_BYTES).contains(&text.len())) else {
            return value.wrong(&format!("a regular expression in quotes, of 1 to {MAX_TEXT_BYTES} bytes"), problems);
        };
        match input::reuse(files, PatternText(text.into()), problems, |_, _| Self::compile(text)) {
            Ok(pattern) => Some(pattern),
            Err(why) => value.wrong(&format!("a regular expression, but {}", printable(&why)), problems),
        }
    }

    fn compile(text: &str) -> Result<Self, String> {
        let syntax = syntax::Config::new().unicode(false).utf8(false).multi_line(true).crlf(true);
        let parsed = syntax::parse_with(text, &syntax).map_err(|error| {
            // The library draws the pattern with a marker under the fault, and gives the cause in the last line.
            let drawing = error.to_string();
            format!("it has a fault: {}", drawing.lines().last().unwrap_or_default().trim_start_matches("error: "))
        })?;
        if parsed.properties().look_set().contains_word_unicode() {
            return Err("`\\b` cannot be used with the flag `u`".into());
        }
        let too_large = || String::from("it is too large; use smaller counts in its repetitions");
        let limits = thompson::Config::new()
            .utf8(false)
            .which_captures(WhichCaptures::None)
            .nfa_size_limit(Some(MAX_COMPILED_BYTES));
        let program = thompson::Compiler::new().configure(limits).build_from_hir(&parsed).map_err(|_| too_large())?;
        let budget = DFA::config().cache_capacity(STATES_BYTES).minimum_cache_clear_count(Some(MAX_CLEARINGS));
        let automaton = DFA::builder().configure(budget).build_from_nfa(program).map_err(|_| too_large())?;
        Ok(Self { text: text.into(), automaton: automaton.into() })
    }

    pub fn search(&self) -> PatternSearch<'_> {
        let mut states = self.automaton.create_cache();
        let position = self.automaton.start_state(&mut states, &start::Config::new()).map_err(|_| TooComplex);
        PatternSearch { automaton: &self.automaton, states, position }
    }
}

impl PatternSearch<'_> {
    /// Takes the next part of the body.
    pub fn feed(&mut self, part: &[u8]) {
        for &byte in part {
            let Some(position) = self.open_position() else { return };
            self.position = self.automaton.next_state(&mut self.states, position, byte).map_err(|_| TooComplex);
        }
    }

    /// Whether no more of the body can change the result.
    pub fn is_over(&self) -> bool {
        self.open_position().is_none()
    }

    /// Whether the body has matched. `is_whole` says that it has ended, and was not merely read no further.
    pub fn finish(mut self, is_whole: bool) -> Result<bool, TooComplex> {
        if is_whole && let Some(position) = self.open_position() {
            self.position = self.automaton.next_eoi_state(&mut self.states, position).map_err(|_| TooComplex);
        }
        self.position.map(|position| position.is_match())
    }

    fn open_position(&self) -> Option<LazyStateID> {
        self.position.ok().filter(|position| !position.is_match() && !position.is_dead())
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for Pattern {}

impl Hash for Pattern {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text.hash(state);
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}/", printable(&self.text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The body comes a byte at a time, so every match straddles parts.
    fn matches(pattern: &str, body: &[u8]) -> Result<bool, TooComplex> {
        let pattern = Pattern::compile(pattern).unwrap();
        let mut search = pattern.search();
        body.chunks(1).for_each(|part| search.feed(part));
        search.finish(true)
    }

    #[test]
    fn a_pattern_is_sought_anywhere_and_its_anchors_go_by_lines() {
        for (pattern, body, expected) in [
            (r#""status":\s*"(ok|warn)""#, &b"{\"status\":  \"warn\"}"[..], true),
            ("^ok$", b"ok", true),
            ("^ok$", b"db\r\nok\r\n", true),
            ("^ok$", b"not ok\n", false),
            (r"\Aok", b"db\nok", false),
            (r"(?i)\bREADY\b", b"\xff\xfe ready.", true),
            ("grün", "ist grün".as_bytes(), true),
            (r"(?u)^\p{L}+$", "grün".as_bytes(), true),
            ("^$", b"", true),
        ] {
            assert_eq!(matches(pattern, body), Ok(expected), "{pattern}");
        }
    }

    #[test]
    fn the_end_of_what_was_read_is_not_the_end_of_the_body() {
        let pattern = Pattern::compile("ok$").unwrap();
        let mut search = pattern.search();
        search.feed(b"ok");
        assert_eq!(search.finish(false), Ok(false));
    }

    #[test]
    fn a_pattern_that_would_backtrack_is_searched_and_one_that_explodes_is_given_up() {
        assert_eq!(matches("^(a+)+b", &[b'a'; 100_000]), Ok(false));
        let mut random = fastrand::Rng::with_seed(1);
        let noise: Vec<u8> = (0..100_000).map(|_| random.u8(b'a'..=b'b')).collect();
        assert_eq!(matches("a[ab]{30}c", &noise), Err(TooComplex));
    }
}
