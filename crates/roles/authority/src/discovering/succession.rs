//! When a node writes its own reading of a subject to the table, and so becomes the subject's reader.
//!
//! While a node's reading agrees with the table, it does nothing. If the two differ, it writes when it is the reader
//! already, when the reader has failed or is gone, or when its own file has changed. In each case its reading must be newer
//! than the table's last change by another node, so that no list is replaced by an older one.

use std::time::Duration;

use tokio::time::Instant;

/// A difference usually ends by itself within this time, because the reader has seen the same change.
const PATIENCE: Duration = Duration::from_millis(500);
/// While a difference lasts, the reader is asked this often whether it still reads the subject.
const ASK_EVERY: Duration = Duration::from_secs(2);

/// Who the table says is the reader.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reader {
    Nobody,
    ThisNode,
    Another,
    /// Another node, which has written that it fails.
    FailingNode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Wait,
    Write,
    /// Get a new reading, since the last one is older than what the table has.
    ReadAgain,
    AskReader,
}

#[derive(Default)]
pub struct Succession {
    /// Whether there has been a reading since another node last changed the table.
    is_reading_fresh: bool,
    /// Whether the node's own file has changed since then.
    has_local_news: bool,
    /// Absent while the reading agrees with the table.
    difference: Option<Difference>,
}

struct Difference {
    since: Instant,
    next_question: Instant,
    is_reader_gone: bool,
    is_reading_again: bool,
}

impl Succession {
    pub fn note_reading(&mut self, is_local_news: bool) {
        self.is_reading_fresh = true;
        self.has_local_news |= is_local_news;
    }

    pub fn note_change_by_another(&mut self) {
        *self = Self::default();
    }

    pub fn note_agreement(&mut self) {
        self.difference = None;
        self.has_local_news = false;
    }

    /// The reader has not replied, or has said that it does not read the subject.
    pub fn note_reader_gone(&mut self) {
        if let Some(difference) = &mut self.difference {
            difference.is_reader_gone = true;
        }
    }

    /// What to do about a reading that differs from the table.
    pub fn step(&mut self, reader: Reader, now: Instant) -> Step {
        let difference = self.difference.get_or_insert(Difference {
            since: now,
            next_question: now + PATIENCE,
            is_reader_gone: false,
            is_reading_again: false,
        });
        let has_lasted = now >= difference.since + PATIENCE;
        let may_write = match reader {
            Reader::Nobody | Reader::FailingNode => true,
            // The list of a node that has just taken over may arrive before the row that names that node.
            Reader::ThisNode => self.is_reading_fresh || has_lasted,
            Reader::Another => difference.is_reader_gone || self.has_local_news && has_lasted,
        };
        if may_write && self.is_reading_fresh {
            Step::Write
        } else if may_write && !difference.is_reading_again {
            difference.is_reading_again = true;
            Step::ReadAgain
        } else if !may_write && reader == Reader::Another && now >= difference.next_question {
            difference.next_question = now + ASK_EVERY;
            Step::AskReader
        } else {
            Step::Wait
        }
    }
}

#[test]
fn a_reading_from_before_the_readers_last_list_never_replaces_that() {
    let start = Instant::now();
    let mut succession = Succession::default();
    succession.note_reading(false);
    succession.note_change_by_another();
    assert_eq!(succession.step(Reader::Another, start), Step::Wait);
    assert_eq!(succession.step(Reader::Another, start + PATIENCE), Step::AskReader);
    succession.note_reader_gone();
    assert_eq!(succession.step(Reader::Another, start + PATIENCE), Step::ReadAgain);
    assert_eq!(succession.step(Reader::Another, start + 100 * PATIENCE), Step::Wait);
    succession.note_reading(false);
    assert_eq!(succession.step(Reader::Another, start + 100 * PATIENCE), Step::Write);
}
