//! What a response's media type says about who it is for.

use http::{HeaderMap, StatusCode};

use crate::fields;
use crate::streams;

const STATIC_FAMILIES: [&str; 4] = ["audio/", "font/", "image/", "video/"];
const STATIC_TYPES: [&str; 11] = [
    "application/font-woff",
    "application/font-woff2",
    "application/javascript",
    "application/vnd.ms-fontobject",
    "application/mp4",
    "application/wasm",
    "application/x-font-ttf",
    "application/x-font-woff",
    "application/x-javascript",
    "text/css",
    "text/javascript",
];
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
    pub fn of(status: StatusCode, fields: &HeaderMap) -> Self {
        let media_type = fields::media_type(fields);
        let media_type = media_type.as_str();
        let is_text = media_type.starts_with("text/") || media_type.ends_with("json") || media_type.ends_with("xml");
        let is_static =
            STATIC_TYPES.contains(&media_type) || STATIC_FAMILIES.iter().any(|family| media_type.starts_with(family));
        if ENDLESS_TYPES.contains(&media_type) {
            Self::Endless
        } else if !status.is_success() {
            Self::Page
        } else if streams::is_playlist("", media_type) {
            Self::File
        } else if is_static {
            Self::Static
        } else if is_text || media_type.is_empty() {
            Self::Page
        } else {
            Self::File
        }
    }
}
