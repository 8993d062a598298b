//! Folders that are served with no origin.

mod blobs;
mod copying;
mod library;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use blake3::Hash;
use bytes::Bytes;
use cache::streams::{self, Stream};
use cache::{Millis, target};
use http::{StatusCode, header};
pub use library::Library;

use crate::Engine;
use crate::body::{Piece, blocking};
use crate::message::{Head, Reply, Request, Verdict, fields_of, value};
use crate::sites::Site;
use crate::store::{self, INLINE_BYTES, Record};

pub const FOLDER: &str = "published";
const INDEX: &str = "index.html";

/// Each file's size and hash, by its path within the folder.
pub type Files = BTreeMap<String, (u64, Hash)>;

/// A folder's current version.
pub struct Mount {
    pub host: String,
    /// Decoded. It starts and ends with a slash.
    pub prefix: String,
    pub files: Files,
    /// In seconds.
    pub modified: u64,
}

impl Mount {
    pub fn modified(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(self.modified.min(1 << 37))
    }
}

impl Site {
    /// The innermost folder that has a file at this decoded path, and the file.
    pub fn file(&self, path: &str) -> Option<(&Mount, u64, Hash)> {
        self.mounts.iter().find_map(|mount| {
            let (size, hash) = mount.files.get(path.strip_prefix(&mount.prefix)?)?;
            Some((&**mount, *size, *hash))
        })
    }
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
