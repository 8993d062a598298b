//! A transfer from a primary, a message at a time. Nothing comes of it until it is whole.

use std::collections::HashMap;
use std::sync::Arc;

use wire::message::Message;
use wire::{CLASS_IN, Name, Rcode, Rtype, name};
use zone::Record;
use zone::records::{self, Timers, is_later};

/// What a record takes in memory beside its owner and data, which counts towards the limit.
const RECORD_BYTES: u64 = 80;

pub struct Incoming {
    zone: Name,
    /// Our copy, if there is one.
    old: Option<Arc<[Record]>>,
    asked_for_ixfr: bool,
    max_bytes: u64,
    bytes: u64,
    /// The SOA record that opened the transfer, which has the primary's serial.
    newest: Option<Record>,
    part: Part,
    /// The records in the order in which they came. An AXFR has only additions.
    changes: Vec<Change>,
}

struct Change {
    record: Record,
    is_added: bool,
}

/// How far a transfer has come. SOA records mark the borders between its parts (RFC 1995, section 4).
#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    /// It is not yet known whether the primary sends the whole zone, or the differences.
    Start,
    Whole,
    Removals,
    /// The additions of one IXFR step, which leads to this serial.
    Additions(u32),
    Done {
        is_whole: bool,
    },
    NothingNew(u32),
}

pub enum Received {
    /// Our copy is no older than the primary's, which has this serial.
    NothingNew(u32),
    /// The new zone, [tidy](records::tidy). `is_whole` says that the primary sent all of it, and not the differences.
    Zone { records: Vec<Record>, is_whole: bool },
}

fn serial(soa: &Record) -> u32 {
    Timers::of(&soa.data).serial
}

fn size(record: &Record) -> u64 {
    (record.owner.len() + record.data.len()) as u64 + RECORD_BYTES
}

impl Incoming {
    pub fn new(zone: Name, old: Option<Arc<[Record]>>, asked_for_ixfr: bool, max_bytes: u64) -> Self {
        Self { zone, old, asked_for_ixfr, max_bytes, bytes: 0, newest: None, part: Part::Start, changes: Vec::new() }
    }

    fn our_serial(&self) -> Option<u32> {
        records::soa(self.old.as_ref()?).map(serial)
    }

    pub fn is_done(&self) -> bool {
        matches!(self.part, Part::Done { .. } | Part::NothingNew(_))
    }

    pub fn take(&mut self, message: &[u8]) -> Result<(), String> {
        let Message { header, question, sections: [answers, ..] } =
            Message::parse(message).or(Err("its reply is malformed"))?;
        if let rcode @ 1.. = header.flags & 0xf {
            return Err(format!("it answers {}", Rcode::text(rcode)));
        } else if !header.is_response() || question.is_some_and(|(name, ..)| name != self.zone) || answers.is_empty() {
            return Err("its reply is not a transfer of this zone".into());
        }
        for entry in answers {
            let record = if entry.class == CLASS_IN {
                Record::checked(&entry.owner, entry.rtype, entry.ttl, &entry.data)
            } else {
                None
            };
            let record =
                record.ok_or_else(|| format!("its {} record of `{}` is malformed", entry.rtype, entry.owner))?;
            self.bytes += size(&record);
            self.check_size(self.bytes)?;
            self.add(record)?;
        }
        Ok(())
    }

    fn check_size(&self, bytes: u64) -> Result<(), String> {
        let too_large = || format!("the zone is larger than {} MiB; raise its `max_size`", self.max_bytes >> 20);
        if bytes <= self.max_bytes { Ok(()) } else { Err(too_large()) }
    }

    fn add(&mut self, record: Record) -> Result<(), String> {
        let soa = (record.rtype == Rtype::SOA && *record.owner == *self.zone.wire()).then(|| serial(&record));
        let ours = self.our_serial();
        let newest = self.newest.as_ref().map(serial);
        self.part = match (self.part, soa) {
            (Part::NothingNew(_), _) => self.part,
            (Part::Done { .. }, _) => return Err("records follow the end of the transfer".into()),
            (Part::Start, None) if newest.is_none() => {
                return Err("the transfer does not start with the SOA record".into());
            }
            (Part::Start, Some(soa)) if newest.is_none() => {
                self.newest = Some(record);
                if ours.is_some_and(|ours| !is_later(soa, ours)) { Part::NothingNew(soa) } else { Part::Start }
            }
            (Part::Start | Part::Whole, Some(_)) if soa == newest => Part::Done { is_whole: true },
            (Part::Additions(reached), Some(soa)) if reached == soa && Some(soa) == newest => {
                Part::Done { is_whole: false }
            }
            (Part::Start, Some(_)) if soa == ours && self.asked_for_ixfr => Part::Removals,
            (Part::Additions(reached), Some(soa)) if reached == soa => Part::Removals,
            (Part::Removals, Some(soa)) => Part::Additions(soa),
            (_, Some(_)) => return Err("the transfer's serials do not follow each other".into()),
            (part, None) => {
                // Some primaries send glue from outside the zone.
                if name::is_within(&record.owner, self.zone.wire()) {
                    self.changes.push(Change { record, is_added: part != Part::Removals });
                }
                if part == Part::Start { Part::Whole } else { part }
            }
        };
        Ok(())
    }

    pub fn finish(mut self) -> Result<Received, String> {
        let (mut records, is_whole) = match self.part {
            Part::NothingNew(serial) => return Ok(Received::NothingNew(serial)),
            Part::Done { is_whole: true } => (self.changes.drain(..).map(|change| change.record).collect(), true),
            Part::Done { is_whole: false } => (self.apply_steps()?, false),
            _ => return Err("the transfer broke off".into()),
        };
        self.check_size(records.iter().map(size).sum())?;
        records.extend(self.newest);
        records::tidy(&mut records);
        Ok(Received::Zone { records, is_whole })
    }

    /// Our copy with an IXFR's steps applied, less its SOA record.
    fn apply_steps(&self) -> Result<Vec<Record>, String> {
        let old = self.old.as_deref().unwrap_or_default();
        fn key(record: &Record) -> (&[u8], Rtype, &[u8]) {
            (&record.owner, record.rtype, &record.data)
        }
        // For each record that the steps name: the record as it was last added, or nothing if it was last removed.
        let mut final_states = HashMap::new();
        for Change { record, is_added } in &self.changes {
            let was_there = match final_states.insert(key(record), is_added.then_some(record)) {
                Some(state) => state.is_some(),
                None => *is_added || records::named(old, &record.owner).iter().any(|held| key(held) == key(record)),
            };
            if !is_added && !was_there {
                return Err("the changes do not fit our copy".into());
            }
        }
        let kept = old.iter().filter(|record| record.rtype != Rtype::SOA && !final_states.contains_key(&key(record)));
        Ok(kept.chain(final_states.values().copied().flatten()).cloned().collect())
    }
}
