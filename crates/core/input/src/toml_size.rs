//! Whether a TOML text is safe to parse.
//!
//! The parser holds every token, event and value of a file at once, which can take a hundred times the file's size. So
//! the tokens are counted first, which takes no memory.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use crate::thousands;

/// The largest plan in the documented limits, a million zones, has twelve million.
const MAX_TOKENS_OF_FILE: usize = 16_000_000;
const MAX_TOKENS_OF_ALL_FILES: usize = 64_000_000;
const MAX_ITEMS_OF_LIST: usize = 500_000;
const MAX_KEYS_UNDER_HEADER: usize = 1_000_000;
/// The parser's own limit. Only a mistake comes near it, since nothing that is read goes deeper than six.
const MAX_DEPTH: usize = 80;

/// The bytes of text that one token usually has.
const USUAL_TOKEN_LEN: usize = 2;
/// About what the parser takes at its peak, in bytes.
const BYTES_PER_TOKEN: usize = 52;
const BYTES_PER_VALUE: usize = 100;
const BYTES_PER_TABLE: usize = 200;

pub struct TooLarge {
    /// Where in the text the limit is passed.
    pub offset: usize,
    pub why: String,
}

/// The tokens of a configuration's files so far.
#[derive(Clone, Default)]
pub struct Allowance {
    tokens: usize,
}

#[derive(Default)]
struct Counts {
    tokens: usize,
    values: usize,
    tables: usize,
    keys_under_header: usize,
    /// For each open bracket or brace, the commas in it so far.
    open: Vec<usize>,
    /// The dots of the key that is being read.
    dots: usize,
    /// Whether the line has had its `=`, after which a bracket opens a list and not a header.
    is_in_value: bool,
}

impl Allowance {
    pub fn is_spent(&self) -> bool {
        self.tokens > MAX_TOKENS_OF_ALL_FILES
    }

    /// Counts text that is held as it is, and parsed only in small parts.
    pub fn add_unparsed(&mut self, bytes: usize) {
        self.tokens += bytes / USUAL_TOKEN_LEN;
    }

    pub fn admit(&mut self, text: &str) -> Result<(), TooLarge> {
        let mut counts = Counts::default();
        for token in Source::new(text).lex() {
            let span = token.span();
            counts.add(token.kind(), &text.as_bytes()[span.start()..span.end()]);
            if let Some(why) = counts.excess() {
                return Err(TooLarge { offset: span.start(), why });
            }
        }
        self.tokens += counts.tokens;
        if self.is_spent() {
            let most = thousands(MAX_TOKENS_OF_ALL_FILES as u64);
            let why = format!("with this file, the configuration is past its limit of {most} words and signs");
            return Err(TooLarge { offset: 0, why });
        }
        // Memory that the parser cannot get would end the process. Here the same lack is an error that can be told.
        let bytes = counts.tokens * BYTES_PER_TOKEN + counts.values * BYTES_PER_VALUE + counts.tables * BYTES_PER_TABLE;
        let mut trial = Vec::<u8>::new();
        let reserved = trial.try_reserve_exact(bytes);
        std::hint::black_box(&trial);
        reserved.map_err(|_| {
            let why = format!("reading this file takes about {} MiB, which is past this process's limit", bytes >> 20);
            TooLarge { offset: 0, why }
        })
    }
}

impl Counts {
    fn add(&mut self, kind: TokenKind, text: &[u8]) {
        self.tokens += 1;
        match kind {
            TokenKind::Dot => {
                self.dots += 1;
                self.tables += 1;
            }
            TokenKind::Equals => {
                self.dots = 0;
                self.values += 1;
                self.keys_under_header += usize::from(self.open.is_empty());
                self.is_in_value = true;
            }
            TokenKind::Comma => {
                self.dots = 0;
                self.values += 1;
                if let Some(commas) = self.open.last_mut() {
                    *commas += 1;
                }
            }
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => {
                if !self.is_in_value {
                    self.keys_under_header = 0;
                }
                self.tables += 1;
                self.open.push(0);
            }
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                self.open.pop();
            }
            TokenKind::Newline => {
                self.dots = 0;
                self.is_in_value &= !self.open.is_empty();
            }
            // Where each line starts is remembered too.
            TokenKind::MlBasicString | TokenKind::MlLiteralString => {
                self.tokens += text.iter().filter(|byte| **byte == b'\n').count();
            }
            _ => {}
        }
    }

    fn excess(&self) -> Option<String> {
        let most = |limit: usize| thousands(limit as u64);
        Some(if self.open.len() > MAX_DEPTH {
            format!("too many brackets are open here; the limit is {MAX_DEPTH}")
        } else if self.dots > MAX_DEPTH {
            format!("this key has too many parts; the limit is {MAX_DEPTH}")
        } else if self.open.last().is_some_and(|commas| *commas > MAX_ITEMS_OF_LIST) {
            format!("this list is past the limit of {} items", most(MAX_ITEMS_OF_LIST))
        } else if self.keys_under_header > MAX_KEYS_UNDER_HEADER {
            format!("this table is past the limit of {} keys", most(MAX_KEYS_UNDER_HEADER))
        } else if self.tokens > MAX_TOKENS_OF_FILE {
            format!(
                "the file is past the limit of {} words and signs; split it with `include`",
                most(MAX_TOKENS_OF_FILE)
            )
        } else {
            return None;
        })
    }
}
