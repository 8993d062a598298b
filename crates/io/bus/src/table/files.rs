//! A node's copy of a table on its disk: all items in `NAME.json`, and those that have changed since in `NAME.journal`.
//!
//! Of two items for a key the same one always wins. So it does no harm if a crash leaves the journal with older ones.

use std::path::PathBuf;

use stored::{Durability, Format, Journal, JournalReader, Rewrite};

use super::copy::{Item, Items};
use super::unsent::Unsent;

/// The version of both JSON files.
const VERSION: u32 = 1;
const JOURNAL: Format = Format { magic: b"Waypost table\n", version: 1 };
/// The copy is written whole while it is smaller than this, and after that whenever the journal has outgrown it.
const MIN_BYTES_JOURNALED: u64 = 8 << 10;

#[derive(Clone)]
pub struct Files {
    copy_path: PathBuf,
    journal_path: PathBuf,
    /// It exists only while some command has not reached the bus.
    unsent_path: PathBuf,
    copy_bytes: u64,
    /// Absent while the next change is to write the whole copy.
    journal: Option<Journal>,
}

pub struct Opened {
    pub files: Files,
    pub items: Items,
    pub unsent: Option<Unsent>,
}

/// What is to be written of the copy.
pub enum Saving {
    Whole(Items),
    Changed(Vec<(String, Item)>),
}

impl Files {
    pub fn open(copy_path: PathBuf) -> anyhow::Result<Opened> {
        let journal_path = copy_path.with_extension("journal");
        let unsent_path = copy_path.with_extension("unsent.json");
        let mut items: Option<Items> = stored::read(&copy_path, VERSION, "have it fetched again")?;
        let unsent = stored::read(&unsent_path, VERSION, "let changes made at other nodes win over those in it")?;
        if let Some(items) = &mut items
            && let Some(mut reader) = JournalReader::open(&journal_path, JOURNAL)?
        {
            // The bus has whatever a damaged journal has lost.
            while let Some(Ok(changed)) = reader.next_entry()?.map(serde_json::from_slice::<Vec<(String, Item)>>) {
                changed.into_iter().for_each(|(key, item)| items.replay(key, item));
            }
        }
        let files = Self { copy_path, journal_path, unsent_path, copy_bytes: 0, journal: None };
        Ok(Opened { files, items: items.unwrap_or_default(), unsent })
    }

    /// Whether the next save may be of the changed items alone.
    pub fn takes_changes(&self) -> bool {
        self.journal.as_ref().is_some_and(|journal| journal.bytes() < self.copy_bytes)
    }

    /// Makes the next save write the whole copy.
    pub fn close_journal(&mut self) {
        self.journal = None;
    }

    /// In this order, a crash between the files loses no command.
    pub fn write(&mut self, unsent: &Unsent, saving: &Saving) -> Result<(), String> {
        if !unsent.is_empty() {
            stored::write(&self.unsent_path, VERSION, unsent)?;
            return self.write_copy(saving);
        }
        self.write_copy(saving)?;
        remove(&self.unsent_path)
    }

    fn write_copy(&mut self, saving: &Saving) -> Result<(), String> {
        match (saving, self.journal.take()) {
            (Saving::Changed(items), Some(mut journal)) => {
                journal.append(&serde_json::to_vec(items).map_err(|why| why.to_string())?, Durability::Now)?;
                self.journal = Some(journal);
            }
            (Saving::Changed(_), None) => return Err(format!("{} is not open", self.journal_path.display())),
            (Saving::Whole(items), _) => {
                stored::write(&self.copy_path, VERSION, items)?;
                self.copy_bytes = self.copy_path.metadata().map_or(0, |metadata| metadata.len());
                if self.copy_bytes < MIN_BYTES_JOURNALED {
                    return remove(&self.journal_path);
                }
                self.journal = Some(Rewrite::begin(&self.journal_path, JOURNAL)?.commit()?);
            }
        }
        Ok(())
    }
}

fn remove(path: &std::path::Path) -> Result<(), String> {
    match std::fs::remove_file(path) {
        Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
            Err(format!("cannot remove {}: {error}", path.display()))
        }
        _ => Ok(()),
    }
}
