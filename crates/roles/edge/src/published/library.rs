//! Published folders and their versions. A version is a listing, so a switch is one small write.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use blake3::Hash;
use bus::{PublishedFile, Upload, Version};
use foldhash::HashSet;
use input::quote;
use serde::{Deserialize, Serialize};

use super::blobs::Blobs;
use super::{FOLDER, Files, Mount};
use crate::{now, rfc3339};

/// It carries the version of the listings' format too.
const FILE: &str = "folders.json";
const VERSION: u32 = 1;
const KEPT_VERSIONS: usize = 10;
const MAX_FOLDERS: usize = 10_000;
const MAX_LISTING_BYTES: u64 = 512 << 20;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Saved {
    /// By host and prefix, as in "cdn.example.com/docs/".
    pub folders: BTreeMap<String, Folder>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Folder {
    pub current: u64,
    /// In seconds. It rises with every switch, a rollback too, or a client would be told that its newer copy is good.
    pub modified: u64,
    pub versions: BTreeMap<u64, Edition>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Edition {
    published: String,
    pub listing: String,
    files: usize,
    bytes: u64,
}

pub struct Library {
    path: PathBuf,
    pub(super) saved: Saved,
    pub(super) blobs: Blobs,
    mounts: BTreeMap<String, Arc<Mount>>,
}

pub(super) fn hash(text: &str) -> anyhow::Result<Hash> {
    Hash::from_hex(text).ok().with_context(|| format!("{} is not a hash", quote(text)))
}

impl Library {
    pub fn open(data_dir: &Path) -> anyhow::Result<Self> {
        let (path, blobs) = (data_dir.join(FOLDER).join(FILE), Blobs::new(data_dir.join(FOLDER)));
        let saved = stored::read(&path, VERSION, "withdraw all that is published")?.unwrap_or_default();
        let mut library = Self { path, saved, blobs, mounts: BTreeMap::new() };
        for (url, folder) in &library.saved.folders {
            // One folder's damage must not take the node's other work down.
            match library.mount(url, folder) {
                Ok(mount) => _ = library.mounts.insert(url.clone(), mount),
                Err(error) => tracing::error!(
                    "{} is not served: {error:#}; publish it again, or roll it back",
                    input::printable(url)
                ),
            }
        }
        Ok(library)
    }

    pub fn mounts(&self) -> Vec<Arc<Mount>> {
        self.mounts.values().cloned().collect()
    }

    fn mount(&self, url: &str, folder: &Folder) -> anyhow::Result<Arc<Mount>> {
        let edition = folder.versions.get(&folder.current).context("its current version is missing")?;
        let (host, prefix) = url.split_at(url.find('/').context("it has no path")?);
        Ok(Arc::new(Mount {
            host: host.into(),
            prefix: prefix.into(),
            files: self.listing(&edition.listing)?,
            modified: folder.modified,
        }))
    }

    pub(super) fn listing(&self, name: &str) -> anyhow::Result<Files> {
        let name = hash(name)?;
        let bytes = self.blobs.read(&name, MAX_LISTING_BYTES).inspect_err(|error| {
            if error.kind() == std::io::ErrorKind::Other {
                self.blobs.remove(&name);
            }
        });
        let listed: Vec<PublishedFile> = serde_json::from_slice(&bytes.context("its list of files cannot be read")?)?;
        ensure!(listed.len() <= PublishedFile::MAX_COUNT, "it has more than {} files", PublishedFile::MAX_COUNT);
        let file = |file: PublishedFile| {
            ensure!(
                file.path.split('/').all(|part| !["", ".", ".."].contains(&part)),
                "{} is not a path within a folder",
                quote(&file.path)
            );
            Ok((file.path, (file.bytes, hash(&file.hash)?)))
        };
        listed.into_iter().map(file).collect()
    }

    pub fn lacking(&self, hashes: Vec<String>) -> anyhow::Result<Vec<(String, u64)>> {
        let held = hashes.into_iter().map(|name| Ok(self.blobs.lacking(&hash(&name)?).map(|held| (name, held))));
        held.filter_map(Result::transpose).collect()
    }

    pub fn upload(&mut self, pieces: &[Upload]) -> anyhow::Result<()> {
        pieces.iter().try_for_each(|piece| {
            let bytes = data_encoding::BASE64.decode(piece.base64.as_bytes())?;
            let appended = self.blobs.append(&hash(&piece.hash)?, piece.offset, &bytes, piece.is_last);
            appended.map_err(|error| {
                anyhow::anyhow!("cannot store in {}: {}", self.path.with_file_name("").display(), input::cause(&error))
            })
        })
    }

    pub fn publish(&mut self, url: &str, listing: &str) -> anyhow::Result<(Version, bool)> {
        ensure!(
            self.saved.folders.len() < MAX_FOLDERS || self.saved.folders.contains_key(url),
            "{MAX_FOLDERS} folders are published already"
        );
        let files = self.listing(listing)?;
        self.verify(&files)?;
        self.add(url, files)
    }

    /// What is damaged is removed, so that the next `publish` sends it again.
    fn verify(&self, files: &Files) -> anyhow::Result<()> {
        let bad: Vec<_> = files.iter().filter(|(_, (size, hash))| self.blobs.size(hash) != Some(*size)).collect();
        bad.iter().for_each(|(_, (_, hash))| self.blobs.remove(hash));
        bad.first().map_or(Ok(()), |(path, _)| {
            bail!("the edge's copy of {} is missing or damaged; publish again", quote(path))
        })
    }

    fn add(&mut self, url: &str, files: Files) -> anyhow::Result<(Version, bool)> {
        let mut folder = self.saved.folders.get(url).cloned().unwrap_or_default();
        if self.mounts.get(url).is_some_and(|mount| mount.files == files) {
            return Ok((describe(url, &folder, folder.current), false));
        }
        let listed: Vec<_> = files
            .iter()
            .map(|(path, (bytes, hash))| PublishedFile { path: path.clone(), bytes: *bytes, hash: hash.to_string() })
            .collect();
        let listing =
            self.blobs.put(&serde_json::to_vec(&listed)?).context("cannot store the list of files")?.to_string();
        self.blobs.sync();
        let bytes = files.values().map(|(bytes, _)| bytes).sum();
        folder.current = folder.versions.last_key_value().map_or(1, |(last, _)| last + 1);
        folder
            .versions
            .insert(folder.current, Edition { published: rfc3339(now()), listing, files: files.len(), bytes });
        let dropped = (folder.versions.len() > KEPT_VERSIONS).then(|| folder.versions.pop_first()).flatten();
        let version = self.switch(url, folder)?;
        if let Some((_, edition)) = dropped {
            self.collect(&edition);
        }
        Ok((version, true))
    }

    fn switch(&mut self, url: &str, mut folder: Folder) -> anyhow::Result<Version> {
        folder.modified = (now() / 1000).max(folder.modified + 1);
        self.serve(url, folder)
    }

    pub(super) fn serve(&mut self, url: &str, folder: Folder) -> anyhow::Result<Version> {
        let (mount, version, mut saved) =
            (self.mount(url, &folder)?, describe(url, &folder, folder.current), self.saved.clone());
        saved.folders.insert(url.into(), folder);
        stored::write(&self.path, VERSION, &saved).map_err(anyhow::Error::msg)?;
        self.saved = saved;
        self.mounts.insert(url.into(), mount);
        Ok(version)
    }

    /// Removes what only that version had. If any listing cannot be read, nothing is removed.
    pub(super) fn collect(&self, dropped: &Edition) -> Option<()> {
        let hashes = |edition: &Edition| -> Option<Vec<Hash>> {
            Some(
                self.listing(&edition.listing)
                    .ok()?
                    .into_values()
                    .map(|(_, hash)| hash)
                    .chain(hash(&edition.listing))
                    .collect(),
            )
        };
        let mut named = HashSet::default();
        for edition in self.saved.folders.values().flat_map(|folder| folder.versions.values()) {
            named.extend(hashes(edition)?);
        }
        hashes(dropped)?.iter().filter(|hash| !named.contains(hash)).for_each(|hash| self.blobs.remove(hash));
        self.blobs.sweep(&named);
        Some(())
    }

    /// The innermost folder that holds `url`, and the rest of it.
    fn holder<'a>(&self, url: &'a str) -> anyhow::Result<(String, &'a str)> {
        let holds = |folder: &&String| url.starts_with(*folder) || folder.strip_suffix('/') == Some(url);
        let folder = self.saved.folders.keys().rfind(holds);
        let folder = folder.with_context(|| {
            format!("{} is in no published folder; `waypost published versions` lists them", quote(url))
        })?;
        Ok((folder.clone(), url.get(folder.len()..).unwrap_or_default()))
    }

    /// Makes a version without that file, or without all below that folder.
    pub fn remove(&mut self, url: &str) -> anyhow::Result<(Version, bool)> {
        let (folder, rest) = self.holder(url)?;
        let mut files = self.mounts.get(&folder).map(|mount| mount.files.clone()).unwrap_or_default();
        let before = files.len();
        files.retain(|path, _| !is_within(path, rest));
        ensure!(files.len() < before, "no file is published at {}; `waypost published list` shows them", quote(url));
        self.add(&folder, files)
    }

    pub fn rollback(&mut self, url: &str, to: Option<u64>) -> anyhow::Result<(Version, bool)> {
        let (url, rest) = self.holder(url)?;
        ensure!(rest.is_empty(), "only a whole folder has versions; name {}", quote(&url));
        let mut folder = self.saved.folders[&url].clone();
        let kept = folder.versions.keys().map(u64::to_string).collect::<Vec<_>>().join(", ");
        let (version, edition) = match to {
            Some(to) => folder
                .versions
                .get_key_value(&to)
                .with_context(|| format!("there is no version {to}; those kept are {kept}"))?,
            None => folder
                .versions
                .range(..folder.current)
                .next_back()
                .with_context(|| format!("no version is kept from before {}", folder.current))?,
        };
        if *version == folder.current {
            return Ok((describe(&url, &folder, folder.current), false));
        }
        self.verify(&self.listing(&edition.listing)?)?;
        folder.current = *version;
        Ok((self.switch(&url, folder)?, true))
    }

    pub fn versions(&self, url: &str) -> Vec<Version> {
        let is_named = |(folder, _): &(&String, &Folder)| is_within(folder, url) || url.starts_with(*folder);
        let folders = self.saved.folders.iter().filter(is_named);
        folders
            .flat_map(|(url, folder)| folder.versions.keys().map(move |version| describe(url, folder, *version)))
            .collect()
    }

    /// In the order of their URLs.
    pub fn files(&self, url: &str, after: &str, most: usize) -> Vec<PublishedFile> {
        let mut found = Vec::new();
        for (folder, mount) in &self.mounts {
            let from = url.max(after).strip_prefix(folder).unwrap_or_default();
            let named = mount.files.range(from.to_owned()..).map(|(path, file)| (format!("{folder}{path}"), file));
            let files = named.filter(|(path, _)| **path > *after && is_within(path, url)).take(most);
            found.extend(files.map(|(path, (bytes, hash))| PublishedFile {
                path,
                bytes: *bytes,
                hash: hash.to_string(),
            }));
        }
        found.sort_by(|one, other| one.path.cmp(&other.path));
        found.truncate(most);
        found
    }
}

/// Whether `path` is `above`, or lies in the folder of that name.
fn is_within(path: &str, above: &str) -> bool {
    let above = above.trim_end_matches('/');
    above.is_empty() || path.strip_prefix(above).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

fn describe(url: &str, folder: &Folder, version: u64) -> Version {
    let Edition { published, files, bytes, .. } = folder.versions[&version].clone();
    Version { url: url.into(), version, published, files, bytes, current: version == folder.current }
}
