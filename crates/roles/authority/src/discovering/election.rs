//! When a node writes its own reading of a source or host to the table, and so becomes its publisher.
//!
//! While a node's reading agrees with the table, it does nothing. If the two differ, it writes when it is the publisher
//! already, when the publisher has failed or is gone, or when its own file has changed later than the publisher's. In each
//! case its reading must be newer than the table's last change by another node, so that no list is replaced by an older one.

use std::time::Duration;

use tokio::time::Instant;

/// A difference usually ends by itself within this time, because the publisher has seen the same change.
const PATIENCE: Duration = Duration::from_millis(500);
/// While a difference lasts, the publisher is asked this often whether it still reads the source or host.
const ASK_EVERY: Duration = Duration::from_secs(2);
/// A node with an older file gives the publisher this long to restart, or to have its file mended.
const PATIENCE_WITH_OLDER_FILE: Duration = Duration::from_secs(60);

/// Who the table says is the publisher.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Publisher {
    Nobody,
    ThisNode,
    Another,
    /// Another node, which has written that it fails.
    FailingNode,
}

/// How this node's file compares with the one that the table's list came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FileAge {
    Newer,
    Older,
    /// Neither file is known to be the later one, or the list is not from a node's own file.
    Undecided,
}

/// What has come of asking the publisher whether it reads the source or host.
#[derive(Clone, Copy)]
pub enum PublisherReply {
    Reads,
    /// It has not replied, or has said that it does not.
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Wait,
    Write,
    /// Get a new reading, since the last one is older than what the table has.
    ReadAgain,
    AskPublisher,
}

#[derive(Default)]
pub struct PublisherElection {
    /// Whether there has been a reading since another node last changed the table.
    is_reading_fresh: bool,
    /// Absent while the reading agrees with the table.
    difference: Option<Difference>,
}

struct Difference {
    since: Instant,
    next_question: Instant,
    publisher_gone_since: Option<Instant>,
    is_reading_again: bool,
}

impl PublisherElection {
    pub fn note_reading(&mut self) {
        self.is_reading_fresh = true;
    }

    pub fn note_change_by_another(&mut self) {
        *self = Self::default();
    }

    pub fn note_agreement(&mut self) {
        self.difference = None;
    }

    pub fn note_reply(&mut self, reply: PublisherReply, now: Instant) {
        let Some(difference) = &mut self.difference else { return };
        difference.publisher_gone_since = match reply {
            PublisherReply::Reads => None,
            PublisherReply::Gone => difference.publisher_gone_since.or(Some(now)),
        };
    }

    /// What to do about a reading that differs from the table.
    pub fn step(&mut self, publisher: Publisher, own_file: FileAge, now: Instant) -> Step {
        let difference = self.difference.get_or_insert(Difference {
            since: now,
            next_question: now + PATIENCE,
            publisher_gone_since: None,
            is_reading_again: false,
        });
        let has_lasted = now >= difference.since + PATIENCE;
        let may_succeed =
            |vacant_since: Instant| own_file != FileAge::Older || now >= vacant_since + PATIENCE_WITH_OLDER_FILE;
        let may_write = match publisher {
            Publisher::Nobody => true,
            // The list of a node that has just taken over may arrive before the row that names that node.
            Publisher::ThisNode => self.is_reading_fresh || has_lasted,
            Publisher::FailingNode => may_succeed(difference.since),
            Publisher::Another => {
                difference.publisher_gone_since.is_some_and(may_succeed) || own_file == FileAge::Newer && has_lasted
            }
        };
        if may_write && self.is_reading_fresh {
            Step::Write
        } else if may_write && !difference.is_reading_again {
            difference.is_reading_again = true;
            Step::ReadAgain
        } else if !may_write && publisher == Publisher::Another && now >= difference.next_question {
            difference.next_question = now + ASK_EVERY;
            Step::AskPublisher
        } else {
            Step::Wait
        }
    }
}

#[test]
fn a_reading_from_before_the_publishers_last_list_never_replaces_that() {
    let start = Instant::now();
    let step = |election: &mut PublisherElection, after: Duration| {
        election.step(Publisher::Another, FileAge::Undecided, start + after)
    };
    let mut election = PublisherElection::default();
    election.note_reading();
    election.note_change_by_another();
    assert_eq!(step(&mut election, Duration::ZERO), Step::Wait);
    assert_eq!(step(&mut election, PATIENCE), Step::AskPublisher);
    election.note_reply(PublisherReply::Gone, start + PATIENCE);
    assert_eq!(step(&mut election, PATIENCE), Step::ReadAgain);
    assert_eq!(step(&mut election, 100 * PATIENCE), Step::Wait);
    election.note_reading();
    assert_eq!(step(&mut election, 100 * PATIENCE), Step::Write);
}
