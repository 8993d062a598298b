//! Published folders as they pass from edge to edge.

use anyhow::Context;
use blake3::Hash;
use bus::Upload;
use serde_json::Value;

use super::library::{Folder, Library, hash};

const PIECE_BYTES: u64 = 512 << 10;

impl Library {
    /// The records of all folders, or those that the last change of the folder at `url` may have switched.
    pub fn records(&self, url: Option<&str>) -> anyhow::Result<Vec<(String, u64, Value)>> {
        let since = url.and_then(|url| self.saved.folders.get(url)).map_or(0, |folder| folder.modified);
        let wanted = self.saved.folders.iter().filter(|(_, folder)| folder.modified >= since);
        wanted.map(|(url, folder)| Ok((url.clone(), folder.rank(), serde_json::to_value(folder)?))).collect()
    }

    /// Returns what it lacks for that, and whether what it serves has changed. An older record changes nothing.
    pub fn adopt(&mut self, url: &str, record: Value, whole: bool) -> anyhow::Result<(Vec<(String, u64)>, bool)> {
        // The cluster may still have the record of a domain's last holder.
        let Some(folder) = serde_json::from_value::<Folder>(record)?.remains(url, &self.tenures) else {
            return Ok((Vec::new(), false));
        };
        let own = self.saved.folders.get(url).cloned();
        let mut needed = Vec::<Hash>::new();
        for (_, edition) in folder.versions.iter().filter(|(version, _)| whole || **version == folder.current) {
            needed.push(hash(&edition.listing)?);
            needed.extend(self.listing(&edition.listing).into_iter().flatten().map(|(_, (_, hash))| hash));
        }
        needed.sort_by_key(|hash| *hash.as_bytes());
        needed.dedup();
        let lacking: Vec<_> =
            needed.iter().filter_map(|hash| Some((hash.to_string(), self.blobs.lacking(hash)?))).collect();
        let is_new = lacking.is_empty() && own.as_ref().is_none_or(|own| own.rank() <= folder.rank() && *own != folder);
        if is_new {
            self.blobs.sync();
            self.serve([(url.into(), folder)].into())?;
        }
        Ok((lacking, is_new))
    }

    /// It stops at the first file that it lacks.
    pub fn pieces(&self, wanted: &[(String, u64)]) -> anyhow::Result<Vec<Upload>> {
        let mut pieces = Vec::new();
        let mut room = PIECE_BYTES;
        for (name, offset) in wanted {
            let Some(size) = self.blobs.size(&hash(name)?).filter(|_| room > 0) else { break };
            let (offset, length) = (size.min(*offset), size.saturating_sub(*offset).min(room));
            let bytes = self.blobs.piece(&hash(name)?, offset, length).context("a published file cannot be read")?;
            let base64 = data_encoding::BASE64.encode(&bytes);
            pieces.push(Upload { hash: name.clone(), offset, base64, is_last: offset + length == size });
            room -= length;
        }
        Ok(pieces)
    }
}
