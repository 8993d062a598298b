//! Folders that are served with no origin.

mod blobs;
mod copying;
pub mod layers;
mod library;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use blake3::Hash;
use bus::PublishedFile;
use bytes::Bytes;
use cache::streams::{self, Stream};
use cache::{Millis, target};
use http::{StatusCode, header};
pub use library::{Change, Library, Location};

use crate::Engine;
use crate::body::{Piece, blocking};
use crate::message::{Head, Reply, Request, Verdict, fields_of, value};
use crate::sites::{Site, Sites};
use crate::store::{self, INLINE_BYTES, Record};

pub const FOLDER: &str = "published";
pub const INDEX: &str = "index.html";

/// Each file's size and hash, by its path within the folder.
pub type Files = BTreeMap<String, (u64, Hash)>;

/// A folder's current version.
#[derive(Clone)]
pub struct Mount {
    pub host: String,
    /// Decoded. It starts and ends with a slash.
    pub prefix: String,
    pub files: Arc<Files>,
    /// Whether it stands for all below its prefix, so that no file of an outer folder is served there.
    pub covers: bool,
    /// In seconds.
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

impl Site {
    /// The innermost folder that has a file at this decoded path, and the file.
    pub fn file(&self, path: &str) -> Option<(&Mount, u64, Hash)> {
        self.mounts.iter().find_map(|mount| {
            let (size, hash) = mount.files.get(path.strip_prefix(&mount.prefix)?)?;
            Some((mount, *size, *hash))
        })
    }
}

/// The files that are served at or below `url`, in the order of their URLs, from the one after the URL `after`.
pub fn list(sites: &Sites, url: &str, after: &str, most: usize) -> Vec<PublishedFile> {
    let mut found = Vec::new();
    for site in &sites.all {
        for mount in &site.mounts {
            let folder = format!("{}{}", site.origin.name, mount.prefix);
            let from = url.max(after).strip_prefix(&folder).unwrap_or_default();
            let named = mount.files.range(from.to_owned()..).map(|(path, file)| (format!("{folder}{path}"), file));
            let files = named.filter(|(path, _)| **path > *after && is_within(path, url)).take(most);
            found.extend(files.map(|(path, (bytes, hash))| PublishedFile {
                path,
                bytes: *bytes,
                hash: hash.to_string(),
            }));
        }
    }
    found.sort_by(|one, other| one.path.cmp(&other.path));
    found.truncate(most);
    found
}

/// A live event is served before published files, so those that lie in its path are never seen.
pub fn event_warnings(sites: &Sites, url: &str) -> Vec<String> {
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

/// Nothing where no file is published, since the origin may have one.
pub async fn respond(engine: &Engine, site: &Site, request: &Request, path: &str) -> Option<Reply> {
    let name = if path.ends_with('/') { format!("{path}{INDEX}") } else { path.into() };
    let Some((mount, size, hash)) = site.file(&name) else {
        site.file(&format!("{path}/{INDEX}")).filter(|_| request.is_read())?;
        // It is relative, so that it holds where a path's first segment names the host.
        let (path, query) = request.target.split_at(target::path(&request.target).len());
        let location = format!("./{}/{query}", path.rsplit('/').next()?);
        return Some(
            Reply::own(StatusCode::MOVED_PERMANENTLY, "published", "this is a folder")
                .with(header::LOCATION, &target::encoded(&location)),
        );
    };
    if !request.is_read() {
        return site.pools.is_empty().then(Reply::read_only);
    }
    let piece = match engine.open_published(size, hash).await {
        Ok(piece) => piece,
        Err(error) => {
            tracing::error!(
                "cannot read the published file {}: {}",
                input::quote(format!("{}{name}", mount.host)),
                input::cause(&error)
            );
            return Some(Reply::own(StatusCode::INTERNAL_SERVER_ERROR, "published", "the file cannot be read"));
        }
    };
    let stream = match &piece {
        Piece::Memory(bytes) if streams::is_playlist(&name, "") => Some(Stream::of_playlist(bytes)),
        _ => Stream::of_segment(&name, ""),
    };
    let default = site.origin.rules.of(&request.target).default_ttl;
    let lifetime = stream.map_or(default.unwrap_or(0), |stream| stream.lifetime(default, 0));
    let reply = file_reply(&name, (&hash.to_hex()[..32], Some(mount.modified())), (size, lifetime), "published");
    Some(reply.filled_as_owner(request, piece))
}

/// The reply for a file of the edge's own, still without its body.
pub fn file_reply(
    name: &str,
    (tag, modified): (&str, Option<SystemTime>),
    (size, lifetime): (u64, Millis),
    detail: &'static str,
) -> Reply {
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

impl Engine {
    pub fn published_path(&self, hash: &Hash) -> PathBuf {
        blobs::path(&self.data_dir.join(FOLDER), hash)
    }

    /// Small files share the cache's memory.
    async fn open_published(&self, size: u64, hash: Hash) -> io::Result<Piece> {
        let id = store::id([b"published", hash.as_bytes()]);
        if let Some(Record::Bytes(bytes)) = self.store.recall(id) {
            return Ok(Piece::Memory(bytes));
        }
        let path = self.published_path(&hash);
        let piece = blocking(move || {
            let mut file = File::open(&path)?;
            if size > INLINE_BYTES {
                return Ok(Piece::File(Arc::new(file), 0..size));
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
            self.store.remember(id, Record::Bytes(bytes.clone()));
        }
        Ok(piece)
    }
}
