//! Cuts a zone file into entries, and those into words (RFC 1035, section 5.1).

/// More than the longest record needs, which is a bitmap naming every type.
const MAX_WORDS: usize = 70_000;

/// A word as written: its escapes are still in it, and its quotes are not.
#[derive(Clone, Copy, Debug)]
pub struct Word<'a> {
    pub text: &'a [u8],
    pub quoted: bool,
    /// No space parts it from the word before, as in `alpn="h2"`.
    pub attached: bool,
}

/// One directive or record, or a line that is only a comment.
#[derive(Default)]
pub struct Entry<'a> {
    pub line: u32,
    /// It starts with a space, and so has the owner of the record before.
    pub indented: bool,
    pub fault: Option<&'static str>,
    /// What follows its last `;`. Some providers' exports keep a part of the record there.
    pub comment: &'a [u8],
    /// No space parts that `;` from the word before.
    pub is_comment_attached: bool,
}

pub struct Lexer<'a> {
    text: &'a [u8],
    at: usize,
    line: u32,
}

/// The bytes that end an unquoted word, or escape the next.
const SPECIAL: [bool; 256] = {
    let mut table = [false; 256];
    let bytes = b" \t\n\x0b\x0c;()\"\\";
    let mut at = 0;
    while at < bytes.len() {
        table[bytes[at] as usize] = true;
        at += 1;
    }
    table
};

impl<'a> Lexer<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self { text, at: 0, line: 1 }
    }

    /// Reads the next entry, and puts its words in `words`.
    pub fn entry(&mut self, words: &mut Vec<Word<'a>>) -> Option<Entry<'a>> {
        while self.at < self.text.len() {
            words.clear();
            let indented = matches!(self.text[self.at], b' ' | b'\t');
            let mut entry = Entry { line: self.line, indented, ..Entry::default() };
            self.words(&mut entry, words);
            if !words.is_empty() || entry.fault.is_some() || !entry.comment.is_empty() {
                return Some(entry);
            }
        }
        None
    }

    fn words(&mut self, entry: &mut Entry<'a>, words: &mut Vec<Word<'a>>) {
        let mut depth = 0usize;
        let mut word_end = usize::MAX;
        // Only an entry's first fault is kept.
        let mut fault = |fault| entry.fault = entry.fault.or(Some(fault));
        while let Some(&byte) = self.text.get(self.at) {
            let start = self.at;
            self.at += 1;
            match byte {
                b' ' | b'\t' | 0x0b | 0x0c => {}
                b'\n' => {
                    self.line = self.line.saturating_add(1);
                    if depth == 0 {
                        return;
                    }
                }
                b';' => {
                    self.at += self.text[self.at..].iter().take_while(|&&byte| byte != b'\n').count();
                    entry.comment = &self.text[start + 1..self.at];
                    entry.is_comment_attached = start == word_end;
                }
                b'(' => depth += 1,
                b')' if depth == 0 => fault("a `)` has no `(` before it; remove it, or add the `(`"),
                b')' => depth -= 1,
                _ => {
                    let quoted = byte == b'"';
                    let text = if quoted {
                        let text = self.until(self.at, |byte| matches!(byte, b'"' | b'\n' | b'\\'));
                        match self.text.get(self.at) {
                            Some(b'"') => self.at += 1,
                            _ => fault(
                                "a quote is not closed on its line; close it, and put long text in ( \"several\" \"parts\" )",
                            ),
                        }
                        text
                    } else {
                        self.until(start, |byte| SPECIAL[usize::from(byte)])
                    };
                    if words.len() < MAX_WORDS {
                        words.push(Word { text, quoted, attached: start == word_end });
                    } else {
                        fault("this record has more than 70,000 words; is a `)` missing?");
                    }
                    word_end = self.at;
                }
            }
        }
        if depth > 0 {
            fault("a `(` is never closed; add the `)`");
        }
    }

    /// Takes from `start` up to an unescaped byte for which `stops` holds, as it must for a backslash.
    #[inline]
    fn until(&mut self, start: usize, stops: impl Fn(u8) -> bool) -> &'a [u8] {
        self.at = start;
        loop {
            self.at += self.text[self.at..].iter().take_while(|&&byte| !stops(byte)).count();
            match self.text[self.at..] {
                [b'\\', escaped, ..] => {
                    self.line = self.line.saturating_add(u32::from(escaped == b'\n'));
                    self.at += 2;
                }
                [b'\\'] => self.at += 1,
                _ => return &self.text[start..self.at],
            }
        }
    }
}
