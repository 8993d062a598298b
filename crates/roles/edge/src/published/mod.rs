//! Folders that are served with no origin.

mod blobs;
mod copying;
pub mod layers;
mod library;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use blake3::Hash;
use bytes::Bytes;
use cache::streams::{self, Stream};
use cache::{Millis, target};
use http::{StatusCode, header};
pub use library::{Change, Library, LibraryError, Location};
use parking_lot::Mutex;
use protocol::edge::LackingFile;
use protocol::{CallError, PublishedFile};

use crate::body::{OpenFile, Piece, blocking};
use crate::budget::Account;
use crate::message::{Detail, Head, Reply, Request, Verdict, fields_of, value};
use crate::sites::{Address, Planned, Site, SiteTable, Sites};
use crate::store::{self, INLINE_BYTES, Record, Store};

pub const FOLDER: &str = "published";
pub const INDEX: &str = "index.html";

/// A folder's files, by their paths within it.
pub type Files = BTreeMap<String, FileContent>;

/// Identifies the bytes of a published file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FileContent {
    pub size: u64,
    pub hash: Hash,
}

impl FileContent {
    fn listed_as(&self, path: String) -> PublishedFile {
        PublishedFile { path, bytes: self.size, hash: self.hash.to_string() }
    }
}

/// A published file, and the folder that serves it.
pub struct ServedFile<'a> {
    pub mount: &'a Mount,
    pub content: FileContent,
}

/// A folder's current version.
#[derive(Clone)]
pub struct Mount {
    pub host: String,
    /// The folder's path, decoded. It starts and ends with a slash.
    pub prefix: String,
    pub files: Arc<Files>,
    /// Whether it stands for all below its prefix, so that no file of an outer folder is served there.
    pub covers: bool,
    /// When the folder last changed version, in seconds since 1970.
    pub modified: u64,
}

impl Mount {
    /// As in "cdn.example.com/docs/".
    fn url(&self) -> String {
        format!("{}{}", self.host, self.prefix)
    }

    /// The paths, within this folder, of its files that lie below `prefix`, which is its own or a longer one.
    fn paths_below<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = &'a String> {
        prefix.strip_prefix(&self.prefix).into_iter().flat_map(|start| {
            self.files.range(start.to_owned()..).map(|(path, _)| path).take_while(move |path| path.starts_with(start))
        })
    }

    fn has_files_below(&self, prefix: &str) -> bool {
        self.paths_below(prefix).next().is_some()
    }

    pub fn modified(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(self.modified.min(1 << 37))
    }
}

/// The files that are served at or below `url`, in the order of their URLs, from the one after the URL `after`.
pub fn list(sites: &Sites, url: &str, after: &str, limit: usize) -> Vec<PublishedFile> {
    let mut found = Vec::new();
    for site in &sites.all {
        for mount in &site.mounts {
            let folder = format!("{}{}", site.origin.name, mount.prefix);
            let from = url.max(after).strip_prefix(&folder).unwrap_or_default();
            let named = mount.files.range(from.to_owned()..).map(|(path, file)| (format!("{folder}{path}"), file));
            let files = named.filter(|(path, _)| **path > *after && is_within(path, url)).take(limit);
            found.extend(files.map(|(path, content)| content.listed_as(path)));
        }
    }
    found.sort_by(|left, right| left.path.cmp(&right.path));
    found.truncate(limit);
    found
}

/// A live event is served before published files, so those that lie in its path are never seen.
fn event_warnings(sites: &Sites, url: &str) -> Vec<String> {
    let Some(site) = url.split('/').next().and_then(|host| sites.by_host.get(host)) else { return Vec::new() };
    let Some(mount) = site.mounts.iter().find(|mount| mount.url() == url) else { return Vec::new() };
    let hides_some =
        |path: &str| mount.has_files_below(path) || mount.prefix.starts_with(path) && !mount.files.is_empty();
    let hiding = site.events.iter().map(|live| &live.event).filter(|event| hides_some(&event.path));
    hiding
        .map(|event| {
            format!(
                "the files below {} are not served, since the event {} is",
                input::quote(&event.path),
                input::quote(&event.name)
            )
        })
        .collect()
}

/// Whether `path` is `above`, or lies in the folder of that name.
fn is_within(path: &str, above: &str) -> bool {
    let above = above.trim_end_matches('/');
    above.is_empty() || path.strip_prefix(above).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// The published files: it serves them, and keeps the table of sites in step with the [`Library`].
pub struct PublishedFiles {
    folder: PathBuf,
    /// This stays locked while the sites are made anew, so that they cannot be made from an older state of the library.
    library: Mutex<Library>,
    sites: Arc<SiteTable>,
    /// Small files share the cache's memory.
    store: Arc<Store>,
}

impl PublishedFiles {
    pub fn new(data_dir: &Path, library: Library, sites: Arc<SiteTable>, store: Arc<Store>) -> Self {
        Self { folder: data_dir.join(FOLDER), library: Mutex::new(library), sites, store }
    }

    /// Makes the sites anew for another plan, without the folders whose domains have changed hands.
    pub fn follow_plan(&self, planned: Planned) {
        let mut library = self.library.lock();
        library.follow(planned.tenures.clone());
        self.sites.set_plan(planned, library.mounts());
    }

    /// Does `work` with the library locked, on a thread that may wait for the disk. What changes the folders that are
    /// served goes through [`Self::switch`] or [`Self::adopt`] instead.
    pub async fn with_library<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Library) -> T + Send + 'static,
    ) -> T {
        let files = self.clone();
        net::blocking(move || work(&mut files.library.lock())).await
    }

    /// Changes a folder's version, and serves the new one.
    pub async fn switch(
        self: &Arc<Self>,
        switch: impl FnOnce(&mut Library) -> Result<Change, LibraryError> + Send + 'static,
    ) -> Result<Change, LibraryError> {
        let sites = self.sites.clone();
        self.with_library(move |library| {
            let Change { mut version, is_new } = switch(library)?;
            if is_new {
                sites.set_mounts(library.mounts());
                tracing::info!("serving version {} of {}", version.version, input::printable(&version.url));
            }
            version.warnings.extend(event_warnings(&sites.load(), &version.url));
            Ok(Change { version, is_new })
        })
        .await
    }

    /// As [`Library::adopt`], and serves the result. Returns the files that are still lacking.
    pub async fn adopt(
        self: &Arc<Self>,
        url: String,
        record: serde_json::Value,
        with_old_versions: bool,
    ) -> Result<Vec<LackingFile>, LibraryError> {
        let sites = self.sites.clone();
        self.with_library(move |library| {
            let adoption = library.adopt(&url, record, with_old_versions)?;
            if adoption.is_new {
                sites.set_mounts(library.mounts());
            }
            Ok(adoption.lacking)
        })
        .await
    }

    /// A user's URL as the library knows it. Its host need not be in the plan.
    pub fn locate(&self, url: &str) -> Result<Location, CallError> {
        let address = Address::parse(url).map_err(CallError::refused)?;
        let mut location = match self.sites.load().locate(&address) {
            Ok((site, target)) => {
                Location { host: site.origin.name.clone(), aliases: site.origin.aliases.clone(), path: target }
            }
            Err(not_served) if address.host.parse::<std::net::IpAddr>().is_ok() => return Err(not_served.into()),
            Err(not_served) => Location {
                host: plan::host_name(&address.host).ok_or(not_served)?,
                aliases: Vec::new(),
                path: address.target,
            },
        };
        match String::from_utf8(target::decoded(&location.path).into_owned()) {
            Ok(decoded) if !location.path.contains('?') && !decoded.contains("//") => location.path = decoded,
            _ => {
                return Err(CallError::refused(format!(
                    "{} has a query, or a path that no file can have",
                    input::quote(url)
                )));
            }
        }
        Ok(location)
    }

    /// Where the content with this hash is on disk.
    pub fn path(&self, hash: &Hash) -> PathBuf {
        blobs::path(&self.folder, hash)
    }

    /// Gives no reply where no file is published, since the origin may have one.
    pub async fn respond(&self, site: &Site, request: &Request, path: &str) -> Option<Reply> {
        let name = if path.ends_with('/') { format!("{path}{INDEX}") } else { path.into() };
        let Some(ServedFile { mount, content }) = site.file(&name) else {
            let is_folder = site.file(&format!("{path}/{INDEX}")).is_some();
            return if is_folder && request.is_read() { redirect_to_folder(request) } else { None };
        };
        if !request.is_read() {
            return site.pools.is_empty().then(Reply::read_only);
        }
        let piece = match self.open(content, request.account()).await {
            Ok(Some(piece)) => piece,
            Ok(None) => return Some(Reply::busy()),
            Err(error) => {
                tracing::error!(
                    "cannot read the published file {}: {}",
                    input::quote(format!("{}{name}", mount.host)),
                    input::cause(&error)
                );
                return Some(Reply::generated(
                    StatusCode::INTERNAL_SERVER_ERROR,
                    Detail::Published,
                    "the file cannot be read",
                ));
            }
        };
        let stream = match &piece {
            Piece::Memory(bytes) if streams::is_playlist(&name, "") => Some(Stream::of_playlist(bytes)),
            _ => Stream::of_segment(&name, ""),
        };
        let default_ttl = site.origin.rules.of(&request.target).default_ttl;
        let lifetime = stream.map_or(default_ttl.unwrap_or(0), |stream| stream.lifetime(default_ttl, 0));
        let hash = content.hash.to_hex();
        let file =
            FileHead { name: &name, tag: &hash[..32], modified: Some(mount.modified()), size: content.size, lifetime };
        Some(file_reply(file, Detail::Published).filled_as_owner(request, piece))
    }

    /// There is no piece if the client has waited in vain for a descriptor.
    async fn open(&self, FileContent { size, hash }: FileContent, account: &Arc<Account>) -> io::Result<Option<Piece>> {
        let id = store::id([b"published", hash.as_bytes()]);
        if let Some(Record::Bytes(bytes)) = self.store.get_from_memory(id) {
            return Ok(Some(Piece::Memory(bytes)));
        }
        let Some(descriptor) = account.descriptor().await else { return Ok(None) };
        let path = self.path(&hash);
        let piece = blocking(move || {
            let mut file = File::open(&path)?;
            if size > INLINE_BYTES {
                return Ok(Piece::File(OpenFile::new(file, descriptor), 0..size));
            }
            let mut bytes = vec![0; size as usize];
            file.read_exact(&mut bytes)?;
            if blake3::hash(&bytes) != hash {
                std::fs::remove_file(path)?;
                return Err(io::Error::other("it does not match its hash; publish again"));
            }
            Ok(Piece::Memory(Bytes::from(bytes)))
        });
        let piece = piece.await?;
        if let Piece::Memory(bytes) = &piece {
            self.store.put_in_memory(id, Record::Bytes(bytes.clone()));
        }
        Ok(Some(piece))
    }
}

/// Adds the final slash. The location is relative, so that it holds where a path's first segment names the host.
fn redirect_to_folder(request: &Request) -> Option<Reply> {
    let (path, query) = request.target.split_at(target::path(&request.target).len());
    let location = format!("./{}/{query}", path.rsplit('/').next()?);
    let reply = Reply::generated(StatusCode::MOVED_PERMANENTLY, Detail::Published, "this is a folder");
    Some(reply.with(header::LOCATION, &target::encoded(&location)))
}

/// What the head of a reply says about a published or pushed file.
pub struct FileHead<'a> {
    /// The media type follows from the name's extension.
    pub name: &'a str,
    /// The entity tag, without its quotes.
    pub tag: &'a str,
    pub modified: Option<SystemTime>,
    pub size: u64,
    /// How long clients may keep the file.
    pub lifetime: Millis,
}

/// The reply for a published or pushed file, still without its body.
pub fn file_reply(FileHead { name, tag, modified, size, lifetime }: FileHead<'_>, detail: Detail) -> Reply {
    let lifetime = if lifetime < 1000 { "no-cache".into() } else { format!("max-age={}", lifetime / 1000) };
    let mut fields = fields_of([
        (header::CONTENT_TYPE, &media_type(name)),
        (header::ETAG, &format!("\"{tag}\"")),
        (header::CACHE_CONTROL, &lifetime),
        (header::ACCEPT_RANGES, "bytes"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ]);

    fields.extend(modified.map(|modified| (header::LAST_MODIFIED, value(httpdate::fmt_http_date(modified)))));
    Reply::new(StatusCode::OK, Head::new(fields), Some(size), Verdict::hit(detail))
}

fn media_type(name: &str) -> String {
    let known = match target::extension(name) {
        "m3u8" => "application/vnd.apple.mpegurl",
        "mpd" => "application/dash+xml",
        "ts" => "video/mp2t",
        "m4s" => "video/iso.segment",
        "m4a" | "cmfa" => "audio/mp4",
        "cmfv" => "video/mp4",
        other => mime_guess::from_ext(other).first_raw().unwrap_or("application/octet-stream"),
    };
    if known.starts_with("text/") { format!("{known}; charset=utf-8") } else { known.into() }
}
