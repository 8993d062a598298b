//! Published folders and their versions. A version is a listing, so a switch is one small write.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use blake3::Hash;
use foldhash::HashSet;
use input::quote;
use net::Clock;
use plan::tenure::{Epoch, Fate, Tenures};
use protocol::edge::LackingFile;
use protocol::{PublishedFile, Upload, Version};
use serde::{Deserialize, Serialize};

use super::blobs::{Blobs, is_bad_content};
use super::{FOLDER, FileContent, Files, Mount, is_within, layers};
use crate::rfc3339;

/// This file carries the version of the listings' format too.
const FILE: &str = "folders.json";
/// Version 1 lacks `covers` and `epoch`.
const VERSION: u32 = 2;
const KEPT_VERSIONS: usize = 10;
const MAX_WARNINGS: usize = 10;
const MAX_FOLDERS: usize = 10_000;
const MAX_LISTING_BYTES: u64 = 512 << 20;

/// Why the library did not do as it was asked.
#[derive(Debug, thiserror::Error)]
pub enum LibraryError {
    /// The request is at fault: it names no folder or version that exists, or what it brings is malformed.
    #[error("{0}")]
    Refused(String),
    /// This edge is at fault: a file cannot be read or written, or is missing or damaged.
    #[error("{0}")]
    Disk(String),
}

impl LibraryError {
    pub(super) fn refused(why: impl ToString) -> Self {
        Self::Refused(why.to_string())
    }

    pub(super) fn disk(why: impl ToString) -> Self {
        Self::Disk(why.to_string())
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Saved {
    /// By host and prefix, as in "cdn.example.com/docs/".
    pub folders: BTreeMap<String, Folder>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Folder {
    pub current: u64,
    /// The time of the last switch, in seconds since 1970. It rises with every switch, a rollback too, or a client would be told that its newer copy is good.
    pub modified: u64,
    pub versions: BTreeMap<u64, SavedVersion>,
    /// The epoch of its host's tenure at the last switch.
    #[serde(default)]
    epoch: Epoch,
}

impl Folder {
    /// Of two records of one folder, the later has the higher rank. Any of a new holder's is later than the last one's.
    pub fn rank(&self) -> u64 {
        self.epoch << 32 | self.modified
    }

    fn fate(&self, url: &str, tenures: &Tenures) -> Fate {
        tenures.of(host_of(url)).fate(host_of(url), self.epoch)
    }

    /// What may be kept of it, now that its host has the holder that it has.
    pub fn remains(mut self, url: &str, tenures: &Tenures) -> Option<Self> {
        match self.fate(url, tenures) {
            Fate::Erased => return None,
            Fate::Carried => self.versions.retain(|version, _| *version == self.current),
            Fate::Served | Fate::Withheld => {}
        }
        Some(self)
    }
}

fn host_of(url: &str) -> &str {
    url.split('/').next().unwrap_or_default()
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct SavedVersion {
    published: String,
    pub listing: String,
    files: usize,
    bytes: u64,
    /// As [`Mount::covers`]. Without it, an outer folder's files are served wherever this version has none.
    #[serde(default)]
    covers: bool,
}

/// What a command's URL names.
pub struct Location {
    /// The name of the host's origin, if it has one.
    pub host: String,
    /// A folder that was published for one of these before it became an alias is served for the origin too.
    pub aliases: Vec<String>,
    /// The URL's path, decoded.
    pub path: String,
}

impl Location {
    pub fn url(&self) -> String {
        format!("{}{}", self.host, self.path)
    }
}

/// What came of a publication, a removal or a rollback.
pub struct Change {
    pub version: Version,
    /// False if all was already as asked.
    pub is_new: bool,
}

/// Folders as they are about to be, by URL.
type Switches = BTreeMap<String, Folder>;

pub struct Library {
    path: PathBuf,
    pub(super) saved: Saved,
    pub(super) blobs: Blobs,
    pub(super) tenures: Arc<Tenures>,
    /// The folders that are served. A withheld one has no mount.
    mounts: BTreeMap<String, Mount>,
    clock: Clock,
}

pub(super) fn hash(text: &str) -> Result<Hash, LibraryError> {
    Hash::from_hex(text).map_err(|_| LibraryError::Refused(format!("{} is not a hash", quote(text))))
}

impl Library {
    pub fn open(data_dir: &Path, tenures: Arc<Tenures>, clock: Clock) -> anyhow::Result<Self> {
        let path = data_dir.join(FOLDER).join(FILE);
        let blobs = Blobs::new(data_dir.join(FOLDER));
        let saved = stored::read(&path, VERSION, "withdraw all that is published")?.unwrap_or_default();
        let mut library = Self { path, saved, blobs, tenures: Arc::default(), mounts: BTreeMap::new(), clock };
        library.apply_tenures(tenures);
        Ok(library)
    }

    /// Withholds, brings back or erases the folders whose domains have changed hands.
    pub fn follow(&mut self, tenures: Arc<Tenures>) {
        if tenures.serial != self.tenures.serial {
            self.apply_tenures(tenures);
        }
    }

    fn apply_tenures(&mut self, tenures: Arc<Tenures>) {
        self.tenures = tenures;
        let mut dropped = Vec::new();
        for (url, folder) in std::mem::take(&mut self.saved.folders) {
            let remains = folder.clone().remains(&url, &self.tenures);
            let is_kept = |version: &u64| remains.as_ref().is_some_and(|kept| kept.versions.contains_key(version));
            for (version, saved_version) in folder.versions {
                if !is_kept(&version) {
                    dropped.push(saved_version);
                }
            }
            self.saved.folders.extend(remains.map(|kept| (url, kept)));
        }
        let mut mounted = std::mem::take(&mut self.mounts);
        let mut mounts = BTreeMap::new();
        for (url, folder) in self.in_service() {
            // One folder's damage must not take the node's other work down.
            match mounted.remove(url).map_or_else(|| self.mount(url, folder), Ok) {
                Ok(mount) => _ = mounts.insert(url.clone(), mount),
                Err(error) => tracing::error!(
                    "{} is not served: {error:#}; publish it again, or roll it back",
                    input::printable(url)
                ),
            }
        }
        self.mounts = mounts;
        if !dropped.is_empty() {
            // The files go first. After a crash, or if the write fails, the next start finds the folders again.
            self.collect_garbage(&dropped);
            if let Err(why) = stored::write(&self.path, VERSION, &self.saved) {
                tracing::error!("{why}; it still names folders of a domain's last holder, which are not served");
            }
        }
    }

    /// All folders but the withheld.
    fn in_service(&self) -> impl Iterator<Item = (&String, &Folder)> {
        self.saved.folders.iter().filter(|(url, folder)| folder.fate(url, &self.tenures) != Fate::Withheld)
    }

    pub fn mounts(&self) -> Vec<Mount> {
        self.mounts.values().cloned().collect()
    }

    fn mount(&self, url: &str, folder: &Folder) -> Result<Mount, LibraryError> {
        let saved_version = folder
            .versions
            .get(&folder.current)
            .ok_or_else(|| LibraryError::refused("its current version is missing"))?;
        let (host, prefix) = url.split_at(url.find('/').ok_or_else(|| LibraryError::refused("it has no path"))?);
        Ok(Mount {
            host: host.into(),
            prefix: prefix.into(),
            files: self.listing(&saved_version.listing)?.into(),
            covers: saved_version.covers,
            modified: folder.modified,
        })
    }

    /// The folders of the location's site, the innermost first.
    fn layers(&self, location: &Location) -> Vec<Mount> {
        let hosts = [&location.host].into_iter().chain(&location.aliases);
        let of_host = hosts.flat_map(|host| self.mounts.values().filter(move |mount| mount.host == *host));
        let mut mounts: Vec<Mount> = of_host.cloned().collect();
        layers::sort(&mut mounts);
        mounts
    }

    pub(super) fn listing(&self, name: &str) -> Result<Files, LibraryError> {
        let name = hash(name)?;
        let bytes = match self.blobs.read(&name, MAX_LISTING_BYTES) {
            Ok(bytes) => bytes,
            Err(error) => {
                if is_bad_content(&error) {
                    // The next `publish` then sends it again.
                    self.blobs.remove(&name);
                }
                return Err(LibraryError::Disk(format!("its list of files cannot be read: {error}")));
            }
        };
        let listed: Vec<PublishedFile> = serde_json::from_slice(&bytes).map_err(LibraryError::refused)?;
        if listed.len() > PublishedFile::MAX_COUNT {
            return Err(LibraryError::Refused(format!("it has more than {} files", PublishedFile::MAX_COUNT)));
        }
        let entry = |file: PublishedFile| {
            if file.path.split('/').any(|part| ["", ".", ".."].contains(&part)) {
                return Err(LibraryError::Refused(format!("{} is not a path within a folder", quote(&file.path))));
            }
            Ok((file.path, FileContent { size: file.bytes, hash: hash(&file.hash)? }))
        };
        listed.into_iter().map(entry).collect()
    }

    /// Those of the files that are not complete here, each with the number of its bytes that have come.
    pub fn lacking(&self, hashes: Vec<String>) -> Result<Vec<LackingFile>, LibraryError> {
        let mut lacking = Vec::new();
        for name in hashes {
            if let Some(held) = self.blobs.lacking(&hash(&name)?) {
                lacking.push(LackingFile { hash: name, held_bytes: held });
            }
        }
        Ok(lacking)
    }

    pub fn upload(&mut self, pieces: &[Upload]) -> Result<(), LibraryError> {
        for piece in pieces {
            let bytes = data_encoding::BASE64.decode(piece.base64.as_bytes()).map_err(LibraryError::refused)?;
            if let Err(error) = self.blobs.append(&hash(&piece.hash)?, piece.offset, &bytes, piece.is_last) {
                let why =
                    format!("cannot store in {}: {}", self.path.with_file_name("").display(), input::cause(&error));
                return Err(if is_bad_content(&error) { LibraryError::Refused(why) } else { LibraryError::Disk(why) });
            }
        }
        Ok(())
    }

    /// The location's path ends with a slash. With `is_addition`, a folder that was published by itself within this one
    /// gives way only where the new version has files, and not also where the outgoing version had some.
    pub fn publish(&mut self, location: &Location, listing: &str, is_addition: bool) -> Result<Change, LibraryError> {
        let url = location.url();
        if self.saved.folders.len() >= MAX_FOLDERS && !self.saved.folders.contains_key(&url) {
            return Err(LibraryError::Refused(format!("{MAX_FOLDERS} folders are published already")));
        }
        let files = self.listing(listing)?;
        self.verify(&files)?;
        let is_outer = |mount: &Mount| mount.url() != url && mount.has_files_below(&location.path);
        let must_cover = self.layers(location).iter().any(is_outer);
        let current = self.mounts.get(&url).cloned();
        let folder = match &current {
            Some(current) if *current.files == files && (current.covers || !must_cover) => self.folder(&url),
            _ => self.with_version(&url, &files, true)?,
        };
        let outgoing = if is_addition { None } else { current };
        self.take_over(location, &url, folder, outgoing)
    }

    /// Checks that every file is here, with the right size. What is damaged is removed, so that the next `publish` sends it again.
    fn verify(&self, files: &Files) -> Result<(), LibraryError> {
        let mut first_damaged = None;
        let damaged: Vec<_> = files.iter().filter(|(_, file)| self.blobs.size(&file.hash) != Some(file.size)).collect();
        for (path, file) in damaged {
            self.blobs.remove(&file.hash);
            first_damaged.get_or_insert(path);
        }
        let Some(path) = first_damaged else { return Ok(()) };
        Err(LibraryError::Disk(format!("the edge's copy of {} is missing or damaged; publish again", quote(path))))
    }

    fn folder(&self, url: &str) -> Folder {
        self.saved.folders.get(url).cloned().unwrap_or_default()
    }

    /// The folder with a new current version, whose listing is stored. Nothing is switched yet.
    fn with_version(&mut self, url: &str, files: &Files, covers: bool) -> Result<Folder, LibraryError> {
        let listed: Vec<_> = files.iter().map(|(path, file)| file.listed_as(path.clone())).collect();
        let json = serde_json::to_vec(&listed).map_err(LibraryError::disk)?;
        let stored = self.blobs.put(&json);
        let listing =
            stored.map_err(|error| LibraryError::Disk(format!("cannot store the list of files: {error}")))?.to_string();
        self.blobs.sync();
        let bytes = files.values().map(|file| file.size).sum();
        let mut folder = self.folder(url);
        folder.current = folder.versions.last_key_value().map_or(1, |(last, _)| last + 1);
        let saved_version =
            SavedVersion { published: rfc3339(self.clock.unix_millis()), listing, files: files.len(), bytes, covers };
        folder.versions.insert(folder.current, saved_version);
        if folder.versions.len() > KEPT_VERSIONS {
            folder.versions.pop_first();
        }
        Ok(folder)
    }

    /// Serves `folder` at `url`, also in the place of the folders that were published by themselves within it.
    ///
    /// An inner folder gives way if the incoming or the `outgoing` version has files there, since its path is then part
    /// of what is being replaced. It gets an empty version, so a rollback brings it back. Any other inner folder is
    /// taken to be somebody else's, as `/docs/` may be beside a site at `/`, and stays.
    fn take_over(
        &mut self,
        location: &Location,
        url: &str,
        folder: Folder,
        outgoing: Option<Mount>,
    ) -> Result<Change, LibraryError> {
        let incoming = self.mount(url, &folder)?;
        let mut switches = Switches::new();
        let mut warnings = Vec::new();
        for inner in self.layers(location) {
            let inner_url = inner.url();
            if inner_url == url || !inner.prefix.starts_with(&incoming.prefix) {
                continue;
            }
            let gives_way = [&incoming].into_iter().chain(&outgoing).any(|outer| outer.has_files_below(&inner.prefix));
            let has_files = !inner.files.is_empty();
            if gives_way && (has_files || inner.covers) {
                switches.insert(inner_url.clone(), self.with_version(&inner_url, &Files::new(), false)?);
            }
            if has_files {
                let fate = if gives_way { "is replaced too" } else { "is still served" };
                warnings.push(format!("{} was published by itself, and {fate}", quote(&inner_url)));
            }
        }
        let version = Version { warnings: abridged(warnings), ..describe(url, &folder, folder.current) };
        // A withheld folder has no mount. Only the provider can name one, and so puts it back in service.
        let is_served = self.mounts.contains_key(url) && self.saved.folders.get(url) == Some(&folder);
        let is_new = !switches.is_empty() || !is_served;
        if is_new {
            switches.insert(url.into(), folder);
            self.switch(location, switches)?;
        }
        Ok(Change { version, is_new })
    }

    /// Stamps the folders and serves them. All get the same time, which is later than that of any folder that has served one of their paths.
    fn switch(&mut self, location: &Location, mut switches: Switches) -> Result<(), LibraryError> {
        let is_above = |mount: &&Mount| location.path.starts_with(&mount.prefix);
        let above = self.layers(location).iter().filter(is_above).map(|mount| mount.modified).max();
        let latest = switches.values().map(|folder| folder.modified).chain(above).max().unwrap_or(0);
        let modified = self.clock.unix_seconds().max(latest + 1);
        for (url, folder) in &mut switches {
            folder.modified = modified;
            folder.epoch = folder.epoch.max(self.tenures.of(host_of(url)).current());
        }
        self.serve(switches)
    }

    /// Switches them all with one write, and clears away the versions that are no longer kept.
    pub(super) fn serve(&mut self, switches: Switches) -> Result<(), LibraryError> {
        let mut saved = self.saved.clone();
        let mut mounts = Vec::new();
        let mut dropped = Vec::new();
        for (url, folder) in switches {
            if folder.fate(&url, &self.tenures) != Fate::Withheld {
                mounts.push((url.clone(), self.mount(&url, &folder)?));
            }
            let before = self.folder(&url).versions.into_values();
            dropped.extend(before.filter(|old| folder.versions.values().all(|kept| kept != old)));
            saved.folders.insert(url, folder);
        }
        stored::write(&self.path, VERSION, &saved).map_err(LibraryError::Disk)?;
        self.saved = saved;
        self.mounts.extend(mounts);
        if !dropped.is_empty() {
            self.collect_garbage(&dropped);
        }
        Ok(())
    }

    /// The hashes of a version's files and of its listing. `None` if the listing cannot be read.
    fn hashes_of(&self, saved_version: &SavedVersion) -> Option<Vec<Hash>> {
        let files = self.listing(&saved_version.listing).ok()?;
        Some(files.into_values().map(|file| file.hash).chain(hash(&saved_version.listing)).collect())
    }

    /// Removes what only the dropped versions had. If a kept version's listing cannot be read, nothing is removed.
    fn collect_garbage(&self, dropped: &[SavedVersion]) {
        let mut in_use = HashSet::default();
        for saved_version in self.saved.folders.values().flat_map(|folder| folder.versions.values()) {
            let Some(hashes) = self.hashes_of(saved_version) else { return };
            in_use.extend(hashes);
        }
        // All the listings are read before any is removed, since two versions may share one.
        let candidates: Vec<Hash> =
            dropped.iter().filter_map(|saved_version| self.hashes_of(saved_version)).flatten().collect();
        for hash in candidates.iter().filter(|hash| !in_use.contains(hash)) {
            self.blobs.remove(hash);
        }
        self.blobs.sweep(&in_use);
    }

    /// The innermost folder that holds `url`, and the rest of the URL.
    fn innermost_folder<'a>(&self, url: &'a str) -> Result<(String, &'a str), LibraryError> {
        let holds = |folder: &&String| url.starts_with(*folder) || folder.strip_suffix('/') == Some(url);
        let Some(folder) = self.saved.folders.keys().rfind(holds) else {
            let why = format!("{} is in no published folder; `waypost published versions` lists them", quote(url));
            return Err(LibraryError::Refused(why));
        };
        Ok((folder.clone(), url.get(folder.len()..).unwrap_or_default()))
    }

    /// Takes down a file, or all below a folder. Each folder that serves some of that gets a version without it.
    pub fn remove(&mut self, location: &Location) -> Result<Change, LibraryError> {
        let url = location.url();
        let mut switches = Switches::new();
        let mut versions = Vec::new();
        for mount in self.layers(location) {
            let mut files = Files::clone(&mount.files);
            files.retain(|path, _| !is_within(&format!("{}{path}", mount.prefix), &location.path));
            if files.len() < mount.files.len() {
                let folder = self.with_version(&mount.url(), &files, mount.covers)?;
                versions.push(describe(&mount.url(), &folder, folder.current));
                switches.insert(mount.url(), folder);
            }
            // What the folders around this one have there is hidden, and stays so.
            if mount.covers && is_within(&location.path, &mount.prefix) {
                break;
            }
        }
        let Some(outermost) = versions.pop() else {
            self.innermost_folder(&url)?;
            let why = format!("no file is published at {}; `waypost published list` shows them", quote(url));
            return Err(LibraryError::Refused(why));
        };
        self.switch(location, switches)?;
        let warning = |inner: &Version| {
            format!(
                "{} was published by itself, and is changed too: it is now version {}",
                quote(&inner.url),
                inner.version
            )
        };
        let version = Version { warnings: abridged(versions.iter().map(warning).collect()), ..outermost };
        Ok(Change { version, is_new: true })
    }

    pub fn rollback(&mut self, location: &Location, to: Option<u64>) -> Result<Change, LibraryError> {
        let named = location.url();
        let (url, rest) = self.innermost_folder(&named)?;
        if !rest.is_empty() {
            return Err(LibraryError::Refused(format!("only a whole folder has versions; name {}", quote(&url))));
        }
        let mut folder = self.saved.folders[&url].clone();
        let kept = folder.versions.keys().map(u64::to_string).collect::<Vec<_>>().join(", ");
        // A withheld folder serves nothing, so the version before that is the one that it last served.
        let is_withheld = folder.fate(&url, &self.tenures) == Fate::Withheld;
        let (version, saved_version) =
            match to.or(is_withheld.then_some(folder.current)) {
                Some(to) => folder
                    .versions
                    .get_key_value(&to)
                    .ok_or_else(|| LibraryError::Refused(format!("there is no version {to}; those kept are {kept}")))?,
                None => folder.versions.range(..folder.current).next_back().ok_or_else(|| {
                    LibraryError::Refused(format!("no version is kept from before {}", folder.current))
                })?,
            };
        self.verify(&self.listing(&saved_version.listing)?)?;
        folder.current = *version;
        self.take_over(location, &url, folder, self.mounts.get(&url).cloned())
    }

    pub fn versions(&self, url: &str) -> Vec<Version> {
        let is_named = |(folder, _): &(&String, &Folder)| is_within(folder, url) || url.starts_with(*folder);
        let folders = self.in_service().filter(is_named);
        folders
            .flat_map(|(url, folder)| folder.versions.keys().map(move |version| describe(url, folder, *version)))
            .collect()
    }
}

fn abridged(mut warnings: Vec<String>) -> Vec<String> {
    if warnings.len() > MAX_WARNINGS {
        let more = warnings.split_off(MAX_WARNINGS).len();
        warnings.push(format!("{more} more were published by themselves; `waypost published versions` lists them"));
    }
    warnings
}

fn describe(url: &str, folder: &Folder, version: u64) -> Version {
    let SavedVersion { published, files, bytes, .. } = folder.versions[&version].clone();
    Version {
        url: url.into(),
        version,
        published,
        files,
        bytes,
        current: version == folder.current,
        warnings: Vec::new(),
    }
}

#[test]
fn a_folder_that_the_first_release_shared_is_read_and_keeps_its_rank() {
    let samples = include_str!("../../../../../tests/fixtures/messages-1/streams.json");
    let samples: serde_json::Value = serde_json::from_str(samples).unwrap();
    let item = &samples["content"][1];
    let folder = Folder::deserialize(&item["value"]).unwrap();
    assert!(folder.versions.contains_key(&folder.current));
    assert_eq!(item["stamp"], folder.rank());
}
