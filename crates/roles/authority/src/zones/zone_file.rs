//! The file in which a zone's edition, or a secondary's copy, is kept: a journal that starts with an image of the zone.
//!
//! ```text
//! file:    extent  nodes...  step...  change  change...
//! extent:  0  count of nodes (8)  their bytes (8)
//! nodes:   1  some of the image's nodes
//! step:    2  one step of the history
//! change:  3  serial (8)  updates' number (8)  flags (1)  length of the patch (4)  patch  step, if any
//! ```
//!
//! Numbers are big-endian. The first change has an empty patch, and ends the image.

use std::path::Path;
use std::sync::Arc;

use edition::{Amendment, Serial};
use stored::{Format, Journal, JournalReader, Rewrite};
use transfer::{History, Step};
use wire::{Name, name};
use zone::image::{self, ImageReader};
use zone::{Extent, Record, Zone};

pub const EDITION: Format = Format { magic: b"Waypost edition\n", version: 1 };
/// Version 1 was no journal, but the records in order, and then the BLAKE3 hash of all before it.
pub const COPY: Format = Format { magic: b"Waypost zone\n", version: 2 };

const EXTENT: u8 = 0;
const NODES: u8 = 1;
const STEP: u8 = 2;
const CHANGE: u8 = 3;

const IS_AHEAD: u8 = 1;
const IS_SIGNED_HERE: u8 = 1 << 1;
const HAS_HISTORY: u8 = 1 << 2;

/// An entry of nodes ends once it is past this.
const NODES_BYTES: usize = 1 << 20;

/// All that the file holds. It is cheap to clone.
#[derive(Clone)]
pub struct StoredZone {
    pub zone: Arc<Zone>,
    pub history: History,
    pub header: EditionHeader,
}

/// What is stored of an edition beside its records.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct EditionHeader {
    pub serial: Serial,
    /// The number of the updates that the edition was made with, or 0.
    pub updates_number: u64,
    pub is_signed_here: bool,
}

impl StoredZone {
    /// A secondary's copy has no history, and no use for a header.
    pub fn of_copy(zone: Arc<Zone>) -> Self {
        let header =
            EditionHeader { serial: Serial { count: 0, is_ahead: false }, updates_number: 0, is_signed_here: false };
        Self { zone, history: History::default(), header }
    }

    /// Writes the whole file under another name. This blocks for a time in proportion to the zone's size.
    pub fn write_image(&self, path: &Path, format: Format) -> Result<Rewrite, String> {
        let Extent { nodes, bytes } = self.zone.tally().extent;
        super::folder::claim_room(path, bytes)?;
        let mut file = Rewrite::begin(path, format)?;
        file.add(&[&[EXTENT][..], &(nodes as u64).to_be_bytes(), &(bytes as u64).to_be_bytes()].concat())?;
        let mut entry = vec![NODES];
        for node in image::nodes_of(&self.zone) {
            entry.extend_from_slice(node);
            if entry.len() >= NODES_BYTES {
                file.add(&entry)?;
                entry.truncate(1);
            }
        }
        file.add(&entry)?;
        for step in self.history.steps() {
            file.add(&[&[STEP], step.bytes()].concat())?;
        }
        file.add(&self.change_entry(&Amendment { names: Vec::new(), step: None }))?;
        Ok(file)
    }

    /// The entry that brings the file to this state from the one before the amendment.
    pub fn change_entry(&self, amendment: &Amendment) -> Vec<u8> {
        let EditionHeader { serial, updates_number, is_signed_here } = self.header;
        let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        let mut patch = Vec::new();
        image::write_patch(&self.zone, &amendment.names, &mut patch);
        let mut entry = vec![CHANGE];
        entry.extend(serial.count.to_be_bytes());
        entry.extend(updates_number.to_be_bytes());
        entry.push(
            flag(serial.is_ahead, IS_AHEAD)
                | flag(is_signed_here, IS_SIGNED_HERE)
                | flag(!self.history.is_empty(), HAS_HISTORY),
        );
        entry.extend((patch.len() as u32).to_be_bytes());
        entry.extend(patch);
        entry.extend_from_slice(amendment.step.as_ref().map_or(&[], Step::bytes));
        entry
    }
}

/// A file that further changes can be appended to.
#[derive(Clone)]
pub struct OpenFile {
    pub journal: Journal,
    /// How much of it is the image.
    pub image_bytes: u64,
}

impl OpenFile {
    /// The size of the changes that follow the image.
    pub fn change_bytes(&self) -> u64 {
        self.journal.bytes().saturating_sub(self.image_bytes)
    }
}

pub enum Found {
    Absent,
    /// The file may be written over, since the zone can be made or fetched again.
    Damaged,
    /// A crash may have torn off a last change, which had then not been served.
    Intact {
        stored: StoredZone,
        file: Option<OpenFile>,
    },
}

/// Reads the file. An error means that it must not be written over: it cannot be read, or is of a later version.
pub fn read(path: &Path, format: Format, origin: &Name) -> Result<Found, String> {
    let read = || {
        let Some(reader) = JournalReader::open(path, format)? else { return Ok(Found::Absent) };
        if reader.version() == Some(format.version) {
            return Ok(read_journal(reader, origin)?.unwrap_or(Found::Damaged));
        }
        let copy =
            if format.magic == COPY.magic { decode_copy_of_version_1(&std::fs::read(path)?, origin) } else { None };
        Ok(copy.map_or(Found::Damaged, |zone| Found::Intact { stored: StoredZone::of_copy(zone.into()), file: None }))
    };
    read().map_err(|why: anyhow::Error| format!("{why:#}"))
}

/// Fails as [`read`] would, but reads only the file's start.
pub fn check_version(path: &Path, format: Format) -> Result<(), String> {
    JournalReader::open(path, format).map_err(|why| format!("{why:#}"))?;
    Ok(())
}

/// Gives nothing if the file is damaged.
fn read_journal(mut reader: JournalReader, origin: &Name) -> anyhow::Result<Option<Found>> {
    let file_bytes = reader.file_bytes();
    let mut replay = Replay::Start;
    let mut image_bytes = None;
    while let Some(entry) = reader.next_entry()? {
        let Some(next) = replay.take(entry, origin, file_bytes) else { return Ok(None) };
        replay = next;
        if matches!(replay, Replay::Zone { header: Some(_), .. }) {
            image_bytes.get_or_insert(reader.position());
        }
    }
    let (Replay::Zone { zone, history, header: Some(header) }, Some(image_bytes)) = (replay, image_bytes) else {
        return Ok(None);
    };
    if reader.has_entries_beyond()? {
        return Ok(None);
    }
    let stored = StoredZone { zone: Arc::from(zone), history, header };
    Ok(Some(Found::Intact { stored, file: Some(OpenFile { journal: reader.into_journal(), image_bytes }) }))
}

/// How far the reading of a file has come.
enum Replay {
    Start,
    Image(Box<ImageReader>),
    /// The header is absent until the image has ended.
    Zone {
        zone: Box<Zone>,
        history: History,
        header: Option<EditionHeader>,
    },
}

impl Replay {
    /// Gives nothing if the entry is malformed or out of place.
    fn take(self, entry: &[u8], origin: &Name, file_bytes: u64) -> Option<Self> {
        let (&kind, mut rest) = entry.split_first()?;
        match (self, kind) {
            (Self::Start, EXTENT) => {
                let nodes = u64::from_be_bytes(take(&mut rest)?).min(file_bytes) as usize;
                let bytes = u64::from_be_bytes(take(&mut rest)?).min(file_bytes) as usize;
                Some(Self::Image(ImageReader::new(origin, Extent { nodes, bytes })?.into()))
            }
            (Self::Image(mut image), NODES) => image.take(rest).map(|()| Self::Image(image)),
            (Self::Image(image), _) => {
                Self::Zone { zone: image.finish()?.into(), history: History::default(), header: None }
                    .take(entry, origin, file_bytes)
            }
            (Self::Zone { zone, mut history, header: None }, STEP) => {
                history.push(Step::from_bytes(rest)?, &zone);
                Some(Self::Zone { zone, history, header: None })
            }
            (Self::Zone { zone, history, .. }, CHANGE) => Self::after_change(*zone, history, rest),
            _ => None,
        }
    }

    fn after_change(zone: Zone, mut history: History, mut rest: &[u8]) -> Option<Self> {
        let count = u64::from_be_bytes(take(&mut rest)?);
        let updates_number = u64::from_be_bytes(take(&mut rest)?);
        let [flags] = take(&mut rest)?;
        let patch_len = u32::from_be_bytes(take(&mut rest)?);
        let (patch, step) = rest.split_at_checked(patch_len as usize)?;
        let zone = image::patched(zone, patch)?;
        if flags & HAS_HISTORY == 0 {
            history = History::default();
        } else if !step.is_empty() {
            history.push(Step::from_bytes(step)?, &zone);
        }
        let serial = Serial { count, is_ahead: flags & IS_AHEAD != 0 };
        let header = EditionHeader { serial, updates_number, is_signed_here: flags & IS_SIGNED_HERE != 0 };
        Some(Self::Zone { zone: zone.into(), history, header: Some(header) })
    }
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

/// Returns nothing unless the hash is right, and the records are well formed and within the zone.
fn decode_copy_of_version_1(bytes: &[u8], origin: &Name) -> Option<Zone> {
    let (body, hash) = bytes.split_last_chunk::<32>()?;
    if blake3::hash(body) != *hash {
        return None;
    }
    let mut rest = body.get(COPY.magic.len() + size_of_val(&COPY.version)..)?;
    let mut assembler = zone::Assembler::new(origin);
    while !rest.is_empty() {
        let record = Record::decode(&mut rest).filter(|record| name::is_within(&record.owner, origin.wire()))?;
        assembler.add(&record).ok()?;
    }
    assembler.finish().ok()
}
