//! What a response's media type says about who it is for.

use http::{HeaderMap, StatusCode};

use crate::fields;
use crate::streams::{self, Stream};

const STATIC_FAMILIES: [&str; 4] = ["audio/", "font/", "image/", "video/"];
const STATIC_TYPES: [&str; 10] = [
    "application/font-woff",
    "application/font-woff2",
    "application/javascript",
    "application/vnd.ms-fontobject",
    "application/wasm",
    "application/x-font-ttf",
    "application/x-font-woff",
    "application/x-javascript",
    "text/css",
    "text/javascript",
];
/// What a file server calls a file that it does not know, as a stream's segments often are.
const UNKNOWN_TYPES: [&str; 2] = ["application/octet-stream", "binary/octet-stream"];
const ENDLESS_TYPES: [&str; 3] = ["application/stream+json", "multipart/x-mixed-replace", "text/event-stream"];

/// The type decides, and never the URL alone: many applications give the account page for `/account/a.css`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Images, styles, scripts, fonts and media, which are taken to be the same for everyone.
    Static,
    /// Text, HTML, JSON or XML, and any redirect or error: what an application makes for whoever is logged in.
    Page,
    /// A download or a playlist. It may be one person's, but a copy that a stranger was given suits anyone.
    File,
    /// Events as they happen. Their start is of no use to whoever comes later.
    Endless,
}

impl Kind {
    pub fn of(status: StatusCode, fields: &HeaderMap, stream: Option<Stream>) -> Self {
        let media_type = fields::media_type(fields);
        let media_type = media_type.as_str();
        let is_text = media_type.starts_with("text/") || media_type.ends_with("json") || media_type.ends_with("xml");
        match stream {
            _ if ENDLESS_TYPES.contains(&media_type) => Self::Endless,
            _ if !status.is_success() => Self::Page,
            _ if streams::is_playlist("", media_type) => Self::File,
            _ if STATIC_TYPES.contains(&media_type) => Self::Static,
            _ if STATIC_FAMILIES.iter().any(|family| media_type.starts_with(family)) => Self::Static,
            Some(Stream::Settled) if UNKNOWN_TYPES.contains(&media_type) => Self::Static,
            _ if is_text || media_type.is_empty() => Self::Page,
            _ => Self::File,
        }
    }
}
