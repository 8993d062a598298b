//! Finds the entries that a push names by their digests.

use foldhash::{HashMap, HashSet};
use input::Digest;
use parking_lot::Mutex;
use plan::revision::{PackedEntry, Revision};
use protocol::console::SentEntry;

use crate::problem::{Problem, Result};

/// For each digest in the last push, the digest of the entry that it stood for. The command takes most of its digests
/// from the text of its files, so that it need not parse them.
#[derive(Default)]
pub struct LastPush(Mutex<HashMap<Digest, Digest>>);

pub enum Found {
    All(Vec<PackedEntry>),
    /// The positions of the digests whose entries must be sent.
    Lacking(Vec<usize>),
}

impl LastPush {
    pub fn find(&self, digests: &[Digest], sent: Vec<SentEntry>, live: &Revision) -> Result<Found> {
        let is_all_sent = sent.len() == digests.len();
        let live: HashMap<Digest, &PackedEntry> = live.entries.iter().map(|entry| (entry.digest(), entry)).collect();
        let mut last = self.0.lock();
        let known = |digest| live.get(last.get(digest).unwrap_or(digest)).map(|entry| PackedEntry::clone(entry));
        let mut entries: Vec<Option<PackedEntry>> = digests.iter().map(known).collect();
        for SentEntry { position, json } in sent {
            let slot =
                entries.get_mut(position).ok_or_else(|| Problem::invalid("an entry of the push has no digest"))?;
            let entry = serde_json::from_str(&json);
            *slot = Some(entry.map_err(|why| Problem::invalid(format!("an entry of the push cannot be read: {why}")))?);
        }
        let lacking: Vec<usize> = (0..entries.len()).filter(|at| entries[*at].is_none()).collect();
        if !lacking.is_empty() {
            return Ok(Found::Lacking(lacking));
        }
        let entries: Vec<PackedEntry> = entries.into_iter().flatten().collect();
        let mut names = HashSet::with_capacity_and_hasher(entries.len(), Default::default());
        if !is_all_sent && !entries.iter().all(|entry| names.insert(entry.key())) {
            // The command finds the two when it reads all its entries, and can say where they are.
            return Ok(Found::Lacking((0..entries.len()).collect()));
        }
        *last = digests.iter().copied().zip(entries.iter().map(|entry| entry.digest())).collect();
        Ok(Found::All(entries))
    }
}
