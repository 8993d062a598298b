//! The parts of long entries that a log's reader has come across.
//!
//! A part lies before the entry that lists it, with other nodes' messages in between. Remembering it means that it is
//! fetched only once, and that the log is not trimmed past it while its entry has yet to be taken.

use std::collections::BTreeMap;
use std::time::Duration;

use bus::frame::MAX_BYTES;

/// The key of entries that have none. Older releases also give it as the writer of their parts.
pub const ALL: &str = "all";
/// A writer gives up on a message sooner than this. So after such a silence, the entry will not come.
const ABANDONED_AFTER: Duration = Duration::from_secs(90);

/// A message whose subject is `part.WRITER.POSITION`.
pub struct Part {
    pub writer: String,
    pub is_first: bool,
    /// By the server's clock, in nanoseconds.
    pub time: u64,
    pub payload: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    AwaitsEntry,
    /// In the entry of that sequence number.
    Listed(u64),
    Abandoned,
}

struct Known {
    writer: String,
    state: State,
    payload: Option<Vec<u8>>,
    /// False once the servers may have lost it, and given its number to another message.
    is_certain: bool,
}

#[derive(Default)]
pub struct Parts {
    by_sequence: BTreeMap<u64, Known>,
    /// The time of the last part, for each writer whose entry is awaited.
    writers: BTreeMap<String, u64>,
    payload_bytes: usize,
}

impl Parts {
    pub fn add(&mut self, sequence: u64, part: Part) {
        // A node writes one entry at a time, so a new beginning ends its last attempt.
        if part.is_first && part.writer != ALL {
            self.abandon(&part.writer, sequence);
        }
        self.settle(sequence, State::Abandoned);
        let last_time = self.writers.entry(part.writer.clone()).or_default();
        *last_time = part.time.max(*last_time);
        let payload = (self.payload_bytes + part.payload.len() <= MAX_BYTES).then_some(part.payload);
        self.payload_bytes += payload.as_ref().map_or(0, Vec::len);
        let known = Known { writer: part.writer, state: State::AwaitsEntry, payload, is_certain: true };
        self.by_sequence.insert(sequence, known);
    }

    pub fn has(&self, sequence: u64) -> bool {
        self.by_sequence.get(&sequence).is_some_and(|known| known.is_certain)
    }

    pub fn payload(&self, sequence: u64) -> Option<Vec<u8>> {
        self.by_sequence.get(&sequence)?.payload.clone()
    }

    /// Takes note that an entry has been put together from these.
    pub fn list(&mut self, sequences: &[u64], entry: u64) {
        sequences.iter().for_each(|sequence| self.settle(*sequence, State::Listed(entry)));
    }

    /// Takes note that the reader has had all messages until this time of the server's.
    pub fn reach(&mut self, time: u64) {
        let is_silent = |_: &String, last: &mut u64| Duration::from_nanos(time.saturating_sub(*last)) > ABANDONED_AFTER;
        let silent: Vec<_> = self.writers.extract_if(.., is_silent).collect();
        silent.iter().for_each(|(writer, _)| self.abandon(writer, u64::MAX));
    }

    /// The first part that an entry from `first_kept` on needs, or may need once it comes.
    pub fn first_needed(&self, first_kept: u64) -> Option<u64> {
        let is_needed = |known: &Known| match known.state {
            State::AwaitsEntry => true,
            State::Listed(entry) => entry >= first_kept,
            State::Abandoned => false,
        };
        self.by_sequence.range(..first_kept).find(|(_, known)| is_needed(known)).map(|(sequence, _)| *sequence)
    }

    /// For when the servers may have lost messages.
    pub fn doubt(&mut self) {
        for known in self.by_sequence.values_mut() {
            known.payload = None;
            known.is_certain = false;
        }
        self.payload_bytes = 0;
    }

    /// Forgets those that have left the log. Without `keeps_settled`, it also forgets those that await no entry.
    pub fn tidy(&mut self, first: u64, keeps_settled: bool) {
        self.by_sequence
            .retain(|sequence, known| *sequence >= first && (keeps_settled || known.state == State::AwaitsEntry));
        self.payload_bytes = self.by_sequence.values().flat_map(|known| &known.payload).map(Vec::len).sum();
    }

    fn abandon(&mut self, writer: &str, before: u64) {
        let is_open = |known: &Known| known.writer == writer && known.state == State::AwaitsEntry;
        let open = self.by_sequence.range(..before).filter(|(_, known)| is_open(known));
        let open: Vec<u64> = open.map(|(sequence, _)| *sequence).collect();
        open.into_iter().for_each(|sequence| self.settle(sequence, State::Abandoned));
    }

    fn settle(&mut self, sequence: u64, state: State) {
        if let Some(known) = self.by_sequence.get_mut(&sequence) {
            known.state = state;
            self.payload_bytes -= known.payload.take().map_or(0, |payload| payload.len());
        }
    }
}

#[test]
fn a_part_is_needed_until_its_entry_is_taken_or_its_writer_has_given_up() {
    let part = |writer: &str, is_first| Part { writer: writer.into(), is_first, time: 0, payload: vec![1] };
    let mut parts = Parts::default();
    parts.add(1, part("a", true));
    parts.add(2, part("b", true));
    parts.add(3, part("a", false));
    parts.list(&[1, 3], 5);
    assert_eq!([5, 6].map(|first_kept| parts.first_needed(first_kept)), [Some(1), Some(2)]);

    parts.add(6, part("b", true));
    assert_eq!(parts.first_needed(9), Some(6));
    parts.reach(2 * ABANDONED_AFTER.as_nanos() as u64);
    assert_eq!((parts.first_needed(9), parts.payload_bytes), (None, 0));
}
