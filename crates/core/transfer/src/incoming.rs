//! A transfer from a primary, a message at a time. Nothing comes of it until it is whole.

use std::collections::HashMap;
use std::sync::Arc;

use wire::message::Message;
use wire::{CLASS_IN, Name, Rcode, Rtype, name};
use zone::records::{Timers, is_later};
use zone::{Assembler, Change, Record, Zone};

/// What a record counts towards the limit, beside its owner and data.
const RECORD_BYTES: u64 = 80;
/// Each step's record is compared with all others of its name. Past this many, the whole zone is asked for.
const MAX_RECORDS_AT_NAME: usize = 10_000;

pub struct Incoming {
    zone: Name,
    /// Our copy, if there is one.
    old: Option<Arc<Zone>>,
    asked_for_ixfr: bool,
    max_bytes: u64,
    bytes: u64,
    records: usize,
    /// The SOA record that opened the transfer, which has the primary's serial.
    newest: Option<Record>,
    part: Part,
    /// The records of a whole zone.
    whole: Assembler,
    /// The records of an IXFR's steps, in the order in which they came.
    steps: Vec<StepRecord>,
}

struct StepRecord {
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
    Whole(Box<Zone>),
    /// What all the steps together make of our copy, and of its SOA record.
    Changes {
        change: Change,
        serial: u32,
    },
}

fn serial(soa: &Record) -> u32 {
    Timers::of(&soa.data).serial
}

fn size(record: &Record) -> u64 {
    (record.owner.len() + record.data.len()) as u64 + RECORD_BYTES
}

impl Incoming {
    pub fn new(zone: Name, old: Option<Arc<Zone>>, asked_for_ixfr: bool, max_bytes: u64) -> Self {
        let whole = Assembler::new(&zone);
        Self {
            zone,
            old,
            asked_for_ixfr,
            max_bytes,
            bytes: 0,
            records: 0,
            newest: None,
            part: Part::Start,
            whole,
            steps: Vec::new(),
        }
    }

    fn our_serial(&self) -> Option<u32> {
        self.old.as_ref().map(|old| old.serial())
    }

    /// How many records have come so far.
    pub fn records(&self) -> usize {
        self.records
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
            self.records += 1;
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
                let part = if part == Part::Start { Part::Whole } else { part };
                // Some primaries send glue from outside the zone.
                if name::is_within(&record.owner, self.zone.wire()) {
                    match part {
                        Part::Whole => self.whole.add(&record)?,
                        _ => self.steps.push(StepRecord { record, is_added: part != Part::Removals }),
                    }
                }
                part
            }
        };
        Ok(())
    }

    pub fn finish(mut self) -> Result<Received, String> {
        match (self.part, self.newest.take(), &self.old) {
            (Part::NothingNew(serial), ..) => Ok(Received::NothingNew(serial)),
            (Part::Done { is_whole: true }, Some(soa), _) => {
                self.whole.add(&soa)?;
                let zone =
                    self.whole.finish().map_err(|why| format!("its serial {} is refused: {why}", serial(&soa)))?;
                Ok(Received::Whole(zone.into()))
            }
            (Part::Done { is_whole: false }, Some(soa), Some(old)) => {
                let mut change = self.sum_of_steps(old)?;
                let at_apex = change.at(self.zone.wire());
                at_apex.cleared.push(Rtype::SOA);
                at_apex.added.push(soa.clone());
                Ok(Received::Changes { change, serial: serial(&soa) })
            }
            _ => Err("the transfer broke off".into()),
        }
    }

    /// The one change that has the effect of all the steps, apart from their SOA records.
    fn sum_of_steps(&self, old: &Zone) -> Result<Change, String> {
        let mut by_owner = HashMap::<&[u8], Vec<&StepRecord>>::new();
        for step in &self.steps {
            by_owner.entry(&step.record.owner).or_default().push(step);
        }
        let mut change = Change::default();
        let mut bytes = old.tally().record_bytes as u64 + RECORD_BYTES * old.tally().records as u64;
        for (owner, steps) in by_owner {
            let before = old.records_at(owner);
            let mut after = before.clone();
            for StepRecord { record, is_added } in steps {
                let count = after.len();
                after.retain(|held| !held.is_same(record));
                if *is_added {
                    after.push(record.clone());
                } else if after.len() == count {
                    return Err("the changes do not fit our copy".into());
                }
                if after.len() > MAX_RECORDS_AT_NAME.max(before.len()) {
                    return Err(format!("the changes put over {MAX_RECORDS_AT_NAME} records at one name"));
                }
            }
            bytes = bytes + after.iter().map(size).sum::<u64>() - before.iter().map(size).sum::<u64>();
            let at_name = change.at(owner);
            at_name.removed = before.iter().filter(|record| !after.contains(record)).cloned().collect();
            at_name.added = after.into_iter().filter(|record| !before.contains(record)).collect();
        }
        self.check_size(bytes)?;
        Ok(change)
    }
}
