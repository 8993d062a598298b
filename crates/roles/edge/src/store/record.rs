//! What the cache holds, and its form on disk.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytes::{Buf, Bytes};
use cache::{Millis, Receipt, Terms};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use super::Id;
use super::disk::Parts;
use super::hot::Hot;
use crate::message::Head;

/// What a record and one of its fields take in memory, beside their own bytes.
const RECORD_BYTES: usize = 512;
const FIELD_BYTES: usize = 200;

#[derive(Clone)]
pub enum Record {
    Object(Arc<Object>),
    Varies(Arc<Varies>),
    /// Until then, requests do not wait for each other, since the last response could not be shared. Never on disk.
    Unshared(Millis),
    /// A slice, or a small published file.
    Bytes(Bytes),
}

/// A stored response.
pub struct Object {
    /// As the client spelt it. Other spellings have the same id, so that one purge finds them, but are other objects.
    pub target: String,
    pub status: StatusCode,
    pub head: Arc<Head>,
    pub terms: Terms,
    /// The latest purge that it is known to have outlived.
    pub stamp: AtomicU64,
    pub content: Content,
    pub hot: Hot,
}

#[derive(Clone)]
pub enum Content {
    Inline(Bytes),
    /// Each response has a new `body`, from which its slices' ids are made. So two versions cannot be mixed.
    Sliced {
        body: Id,
        length: Option<u64>,
    },
}

/// It stands in a URL's place, and leads to its variants. They cannot be found again once it is gone.
pub struct Varies {
    pub names: Vec<HeaderName>,
    pub salt: Id,
}

/// On disk: its length and itself as JSON, then for an object the length of its fields, those, and an inline body.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Label {
    Object { target: String, status: u16, receipt: Receipt, stamp: u64, sliced: Option<(Id, u64)> },
    Varies { names: Vec<String>, salt: Id },
}

impl Object {
    pub fn length(&self) -> Option<u64> {
        match &self.content {
            Content::Inline(bytes) => Some(bytes.len() as u64),
            Content::Sliced { length, .. } => *length,
        }
    }

    pub fn with_content(&self, content: Content) -> Arc<Self> {
        let target = self.target.clone();
        let head = self.head.clone();
        let terms = self.terms.clone();
        Arc::new(Self {
            target,
            status: self.status,
            head,
            terms,
            stamp: self.stamp().into(),
            content,
            hot: Hot::default(),
        })
    }

    pub fn stamp(&self) -> u64 {
        self.stamp.load(std::sync::atomic::Ordering::Relaxed)
    }
}

/// Reads lines that [`Head`] has encoded. The values share the lines' memory and nothing else's.
pub fn decode_fields(encoded: &[u8]) -> Option<HeaderMap> {
    let encoded = Bytes::copy_from_slice(encoded);
    let field = |line: &[u8]| {
        let (name, value) = line.strip_suffix(b"\r\n")?.split_at(line.iter().position(|byte| *byte == b':')?);
        Some((
            HeaderName::from_bytes(name).ok()?,
            HeaderValue::from_maybe_shared(encoded.slice_ref(value.get(2..)?)).ok()?,
        ))
    };
    let mut fields = HeaderMap::new();
    for line in encoded.split_inclusive(|byte| *byte == b'\n') {
        let (name, value) = field(line)?;
        fields.try_append(name, value).ok()?;
    }
    Some(fields)
}

impl Record {
    pub fn weight(&self) -> u64 {
        let own = match self {
            Self::Object(object) => {
                let inline = if let Content::Inline(bytes) = &object.content { bytes.len() } else { 0 };
                object.target.len() + 2 * object.head.encoded.len() + FIELD_BYTES * object.head.fields.len() + inline
            }
            Self::Varies(varies) => varies.names.iter().map(|name| FIELD_BYTES + name.as_str().len()).sum(),
            Self::Unshared(_) => 0,
            Self::Bytes(bytes) => bytes.len(),
        };
        (RECORD_BYTES + own) as u64
    }

    pub fn encode(&self) -> Option<Parts> {
        let (label, fields, body) = match self {
            Self::Unshared(_) => return None,
            Self::Bytes(bytes) => return Some([Bytes::new(), bytes.clone()]),
            Self::Varies(varies) => {
                let names = varies.names.iter().map(HeaderName::to_string).collect();
                (Label::Varies { names, salt: varies.salt }, &[][..], Bytes::new())
            }
            Self::Object(object) => {
                let (sliced, inline) = match &object.content {
                    Content::Inline(bytes) => (None, bytes.clone()),
                    Content::Sliced { body, length } => (Some((*body, (*length)?)), Bytes::new()),
                };
                let target = object.target.clone();
                let status = object.status.as_u16();
                let receipt = object.terms.receipt;
                (
                    Label::Object { target, status, receipt, stamp: object.stamp(), sliced },
                    &object.head.encoded[..],
                    inline,
                )
            }
        };
        let counted = |part: &[u8]| [&(part.len() as u32).to_be_bytes()[..], part].concat();
        Some([[counted(&serde_json::to_vec(&label).ok()?), counted(fields)].concat().into(), body])
    }

    /// Reads anything but a slice.
    pub fn decode(mut bytes: Bytes) -> Option<Self> {
        let mut counted = || {
            let size = bytes.try_get_u32().ok()? as usize;
            (size <= bytes.len()).then(|| bytes.split_to(size))
        };
        let label = serde_json::from_slice(&counted()?).ok()?;
        let fields = decode_fields(&counted()?)?;
        Some(match label {
            Label::Varies { names, salt } => {
                let names = names.iter().map(|name| name.parse().ok()).collect::<Option<_>>()?;
                Self::Varies(Arc::new(Varies { names, salt }))
            }
            Label::Object { target, status, receipt, stamp, sliced } => {
                let status = StatusCode::from_u16(status).ok()?;
                let content = sliced
                    .map_or(Content::Inline(bytes), |(body, length)| Content::Sliced { body, length: Some(length) });
                let terms = Terms::new(status, &fields, receipt);
                Self::Object(Arc::new(Object {
                    target,
                    status,
                    head: Head::new(fields),
                    terms,
                    stamp: stamp.into(),
                    content,
                    hot: Hot::default(),
                }))
            }
        })
    }
}
