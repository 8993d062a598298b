//! What is wrong with a rate card or a suffix list.

#[derive(Debug)]
pub struct ParseError {
    /// The line at fault, counted from 1. There is none if the fault is of the whole file.
    pub line: Option<u32>,
    pub why: String,
}

impl ParseError {
    pub(crate) fn at_line(line: u32, why: impl Into<String>) -> Self {
        Self { line: Some(line), why: why.into() }
    }

    pub(crate) fn of_file(why: impl Into<String>) -> Self {
        Self { line: None, why: why.into() }
    }
}
