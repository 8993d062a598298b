//! Published folders as they pass from edge to edge.

use blake3::Hash;
use protocol::Upload;
use protocol::edge::LackingFile;
use serde_json::Value;

use super::library::{Folder, Library, LibraryError, hash};

const PIECE_BYTES: u64 = 512 << 10;

/// What came of offering the library another edge's record of a folder.
pub struct Adoption {
    /// The files that must be copied first, as [`Library::lacking`] gives them.
    pub lacking: Vec<LackingFile>,
    /// Whether what is served has changed.
    pub is_new: bool,
}

/// A folder's versions, as edges share them.
pub struct FolderRecord {
    pub url: String,
    /// It is higher for a later record of the same folder.
    pub rank: u64,
    pub record: Value,
}

impl Library {
    /// The records of all folders, or those that the last change of the folder at `url` may have switched.
    pub fn records(&self, url: Option<&str>) -> Result<Vec<FolderRecord>, LibraryError> {
        let since = url.and_then(|url| self.saved.folders.get(url)).map_or(0, |folder| folder.modified);
        let wanted = self.saved.folders.iter().filter(|(_, folder)| folder.modified >= since);
        wanted
            .map(|(url, folder)| {
                let record = serde_json::to_value(folder).map_err(LibraryError::disk)?;
                Ok(FolderRecord { url: url.clone(), rank: folder.rank(), record })
            })
            .collect()
    }

    /// Takes another edge's record of a folder, once all its files are here. An older record changes nothing.
    pub fn adopt(&mut self, url: &str, record: Value, with_old_versions: bool) -> Result<Adoption, LibraryError> {
        let offered: Folder = serde_json::from_value(record).map_err(LibraryError::refused)?;
        // The cluster may still have the record of a domain's last holder.
        let Some(folder) = offered.remains(url, &self.tenures) else {
            return Ok(Adoption { lacking: Vec::new(), is_new: false });
        };
        let local = self.saved.folders.get(url).cloned();
        let mut needed = Vec::<Hash>::new();
        for (_, saved_version) in
            folder.versions.iter().filter(|(version, _)| with_old_versions || **version == folder.current)
        {
            needed.push(hash(&saved_version.listing)?);
            needed.extend(self.listing(&saved_version.listing).into_iter().flatten().map(|(_, file)| file.hash));
        }
        needed.sort_by_key(|hash| *hash.as_bytes());
        needed.dedup();
        let lacking: Vec<_> = needed
            .iter()
            .filter_map(|hash| Some(LackingFile { hash: hash.to_string(), held_bytes: self.blobs.lacking(hash)? }))
            .collect();
        let is_new =
            lacking.is_empty() && local.as_ref().is_none_or(|local| local.rank() <= folder.rank() && *local != folder);
        if is_new {
            self.blobs.sync();
            self.serve([(url.into(), folder)].into())?;
        }
        Ok(Adoption { lacking, is_new })
    }

    /// Reads from the wanted files, each from its offset, for another edge. It stops at the first file that is not here.
    pub fn pieces(&self, wanted: &[LackingFile]) -> Result<Vec<Upload>, LibraryError> {
        let mut pieces = Vec::new();
        let mut room = PIECE_BYTES;
        for LackingFile { hash: name, held_bytes: offset } in wanted {
            let hash = hash(name)?;
            let Some(size) = self.blobs.size(&hash) else { break };
            if room == 0 {
                break;
            }
            let offset = size.min(*offset);
            let length = room.min(size - offset);
            let bytes = self
                .blobs
                .piece(&hash, offset, length)
                .map_err(|error| LibraryError::Disk(format!("a published file cannot be read: {error}")))?;
            let base64 = data_encoding::BASE64.encode(&bytes);
            pieces.push(Upload { hash: name.clone(), offset, base64, is_last: offset + length == size });
            room -= length;
        }
        Ok(pieces)
    }
}
