//! Published folders and their versions. A version is a listing, so a switch is one small write.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use blake3::Hash;
use bus::{PublishedFile, Upload, Version};
use foldhash::HashSet;
use input::quote;
use plan::tenure::{Epoch, Fate, Tenures};
use serde::{Deserialize, Serialize};

use super::blobs::Blobs;
use super::{FOLDER, Files, Mount, is_within, layers};
use crate::{now, rfc3339};

/// It carries the version of the listings' format too.
const FILE: &str = "folders.json";
/// Version 1 lacks `covers` and `epoch`.
const VERSION: u32 = 2;
const KEPT_VERSIONS: usize = 10;
const MAX_WARNINGS: usize = 10;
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
    /// That of its host's tenure, at the last switch.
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
pub(super) struct Edition {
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
    /// Decoded.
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
}

pub(super) fn hash(text: &str) -> anyhow::Result<Hash> {
    Hash::from_hex(text).ok().with_context(|| format!("{} is not a hash", quote(text)))
}

impl Library {
    pub fn open(data_dir: &Path, tenures: Arc<Tenures>) -> anyhow::Result<Self> {
        let path = data_dir.join(FOLDER).join(FILE);
        let blobs = Blobs::new(data_dir.join(FOLDER));
        let saved = stored::read(&path, VERSION, "withdraw all that is published")?.unwrap_or_default();
        let mut library = Self { path, saved, blobs, tenures: Arc::default(), mounts: BTreeMap::new() };
        library.settle(tenures);
        Ok(library)
    }

    /// Withholds, brings back or erases the folders whose domains have changed hands.
    pub fn follow(&mut self, tenures: Arc<Tenures>) {
        if tenures.serial != self.tenures.serial {
            self.settle(tenures);
        }
    }

    fn settle(&mut self, tenures: Arc<Tenures>) {
        self.tenures = tenures;
        let mut dropped = Vec::new();
        for (url, folder) in std::mem::take(&mut self.saved.folders) {
            let remains = folder.clone().remains(&url, &self.tenures);
            let is_kept = |version: &u64| remains.as_ref().is_some_and(|kept| kept.versions.contains_key(version));
            dropped.extend(folder.versions.into_iter().filter(|(version, _)| !is_kept(version)).map(|(_, it)| it));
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
            self.collect(&dropped);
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

    fn mount(&self, url: &str, folder: &Folder) -> anyhow::Result<Mount> {
        let edition = folder.versions.get(&folder.current).context("its current version is missing")?;
        let (host, prefix) = url.split_at(url.find('/').context("it has no path")?);
        Ok(Mount {
            host: host.into(),
            prefix: prefix.into(),
            files: self.listing(&edition.listing)?.into(),
            covers: edition.covers,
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

    /// The location's path ends with a slash. `is_addition` is as in [`bus::EdgeRequest::Publish`].
    pub fn publish(&mut self, location: &Location, listing: &str, is_addition: bool) -> anyhow::Result<Change> {
        let url = location.url();
        ensure!(
            self.saved.folders.len() < MAX_FOLDERS || self.saved.folders.contains_key(&url),
            "{MAX_FOLDERS} folders are published already"
        );
        let files = self.listing(listing)?;
        self.verify(&files)?;
        let is_outer = |mount: &Mount| mount.url() != url && mount.has_files_below(&location.path);
        let must_cover = self.layers(location).iter().any(is_outer);
        let current = self.mounts.get(&url).cloned();
        let folder = match &current {
            Some(current) if *current.files == files && (current.covers || !must_cover) => self.folder(&url),
            _ => self.with_version(&url, &files, true)?,
        };
        self.take_over(location, &url, folder, current.filter(|_| !is_addition))
    }

    /// What is damaged is removed, so that the next `publish` sends it again.
    fn verify(&self, files: &Files) -> anyhow::Result<()> {
        let bad: Vec<_> = files.iter().filter(|(_, (size, hash))| self.blobs.size(hash) != Some(*size)).collect();
        bad.iter().for_each(|(_, (_, hash))| self.blobs.remove(hash));
        bad.first().map_or(Ok(()), |(path, _)| {
            bail!("the edge's copy of {} is missing or damaged; publish again", quote(path))
        })
    }

    fn folder(&self, url: &str) -> Folder {
        self.saved.folders.get(url).cloned().unwrap_or_default()
    }

    /// The folder with a new current version, whose listing is stored. Nothing is switched yet.
    fn with_version(&mut self, url: &str, files: &Files, covers: bool) -> anyhow::Result<Folder> {
        let listed: Vec<_> = files
            .iter()
            .map(|(path, (bytes, hash))| PublishedFile { path: path.clone(), bytes: *bytes, hash: hash.to_string() })
            .collect();
        let listing =
            self.blobs.put(&serde_json::to_vec(&listed)?).context("cannot store the list of files")?.to_string();
        self.blobs.sync();
        let bytes = files.values().map(|(bytes, _)| bytes).sum();
        let mut folder = self.folder(url);
        folder.current = folder.versions.last_key_value().map_or(1, |(last, _)| last + 1);
        let edition = Edition { published: rfc3339(now()), listing, files: files.len(), bytes, covers };
        folder.versions.insert(folder.current, edition);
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
    ) -> anyhow::Result<Change> {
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

    /// All get the same time, which is later than that of any folder that has served one of their paths.
    fn switch(&mut self, location: &Location, mut switches: Switches) -> anyhow::Result<()> {
        let is_above = |mount: &&Mount| location.path.starts_with(&mount.prefix);
        let above = self.layers(location).iter().filter(is_above).map(|mount| mount.modified).max();
        let latest = switches.values().map(|folder| folder.modified).chain(above).max().unwrap_or(0);
        let modified = (now() / 1000).max(latest + 1);
        for (url, folder) in &mut switches {
            folder.modified = modified;
            folder.epoch = folder.epoch.max(self.tenures.of(host_of(url)).current());
        }
        self.serve(switches)
    }

    /// Switches them all with one write, and clears away the versions that are no longer kept.
    pub(super) fn serve(&mut self, switches: Switches) -> anyhow::Result<()> {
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
        stored::write(&self.path, VERSION, &saved).map_err(anyhow::Error::msg)?;
        self.saved = saved;
        self.mounts.extend(mounts);
        if !dropped.is_empty() {
            self.collect(&dropped);
        }
        Ok(())
    }

    /// Removes what only those versions had. If a kept version's listing cannot be read, nothing is removed.
    fn collect(&self, dropped: &[Edition]) -> Option<()> {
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
        let unnamed: Vec<Hash> = dropped.iter().filter_map(hashes).flatten().filter(|it| !named.contains(it)).collect();
        unnamed.iter().for_each(|hash| self.blobs.remove(hash));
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

    /// Takes down a file, or all below a folder. Each folder that serves some of that gets a version without it.
    pub fn remove(&mut self, location: &Location) -> anyhow::Result<Change> {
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
            self.holder(&url)?;
            bail!("no file is published at {}; `waypost published list` shows them", quote(url));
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

    pub fn rollback(&mut self, location: &Location, to: Option<u64>) -> anyhow::Result<Change> {
        let named = location.url();
        let (url, rest) = self.holder(&named)?;
        ensure!(rest.is_empty(), "only a whole folder has versions; name {}", quote(&url));
        let mut folder = self.saved.folders[&url].clone();
        let kept = folder.versions.keys().map(u64::to_string).collect::<Vec<_>>().join(", ");
        // A withheld folder serves nothing, so the version before that is the one that it last served.
        let is_withheld = folder.fate(&url, &self.tenures) == Fate::Withheld;
        let (version, edition) = match to.or(is_withheld.then_some(folder.current)) {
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
        self.verify(&self.listing(&edition.listing)?)?;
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
    let Edition { published, files, bytes, .. } = folder.versions[&version].clone();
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
