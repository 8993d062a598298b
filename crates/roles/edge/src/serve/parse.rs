//! HTTP/1.1 requests (RFC 9112). Whatever two servers might read differently is refused.

use std::io;
use std::mem::MaybeUninit;
use std::net::IpAddr;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use cache::{fields, target};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version, header};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::timeout;

use super::{MAX_FIELDS, MAX_HEAD_BYTES};
use crate::body::Uploader;
use crate::message::{ConnectionContext, Request, host_of};

const MAX_LINE_BYTES: usize = 4096;
const READ_BYTES: usize = 64 << 10;

/// Why a request is malformed, and the status that says so.
pub struct Refusal {
    pub status: StatusCode,
    pub why: &'static str,
}

impl Refusal {
    pub const URL_TOO_LONG: Self = Self::new(StatusCode::URI_TOO_LONG, "the URL is longer than 8 KiB");
    pub const HEAD_TOO_LARGE: Self =
        Self::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "the request's head is larger than 32 KiB");
    pub const TOO_MANY_FIELDS: Self =
        Self::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "the request has more than 128 fields");

    pub const fn new(status: StatusCode, why: &'static str) -> Self {
        Self { status, why }
    }
}

pub struct Parsed {
    pub request: Request,
    /// The length of the body, or `None` if it is chunked.
    pub length: Option<u64>,
    pub expects_continue: bool,
    pub keeps_alive: bool,
}

fn bad<T>(why: &'static str) -> Result<T, Refusal> {
    Err(Refusal::new(StatusCode::BAD_REQUEST, why))
}

/// Takes a head from the buffer, if a whole one is there.
pub fn head(buffer: &mut BytesMut, client: IpAddr, is_secure: bool) -> Result<Option<Parsed>, Refusal> {
    let mut lines = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut head = httparse::Request::new(&mut []);
    let size = match head.parse_with_uninit_headers(&buffer[..buffer.len().min(MAX_HEAD_BYTES)], &mut lines) {
        Ok(httparse::Status::Complete(size)) => size,
        Ok(_) if buffer.len() < MAX_HEAD_BYTES => return Ok(None),
        Ok(_) if head.path.is_none() => return Err(Refusal::URL_TOO_LONG),
        Ok(_) => return Err(Refusal::HEAD_TOO_LARGE),
        Err(httparse::Error::TooManyHeaders) => return Err(Refusal::TOO_MANY_FIELDS),
        Err(_) => return bad("the request is not well-formed HTTP/1.1"),
    };
    // The search has no branch and no early exit, so that the compiler can vectorise it.
    let is_bare_line_feed = |(before, byte): (&u8, &u8)| (*byte == b'\n') & (*before != b'\r');
    if buffer[..size].iter().zip(&buffer[1..size]).fold(false, |any, pair| any | is_bare_line_feed(pair)) {
        return bad("a line ends without its carriage return");
    }
    let Ok(method) = Method::from_bytes(head.method.unwrap_or_default().as_bytes()) else {
        return bad("the method is malformed");
    };
    let version = if head.version == Some(0) { Version::HTTP_10 } else { Version::HTTP_11 };
    let request_target = head.path.unwrap_or_default();
    if request_target.len() > target::MAX_BYTES {
        return Err(Refusal::URL_TOO_LONG);
    }

    let mut authority = None;
    let mut fields = HeaderMap::new();
    for line in head.headers.iter() {
        if line.name.eq_ignore_ascii_case("host") {
            if authority.replace(line.value).is_some() {
                return bad("there are two Host fields");
            }
        } else if let (Ok(name), Ok(value)) =
            (HeaderName::from_bytes(line.name.as_bytes()), HeaderValue::from_bytes(line.value))
        {
            fields.append(name, value);
        } else {
            return bad("a field is malformed");
        }
    }
    let Some(authority) = authority.or((version == Version::HTTP_10).then_some(b"")) else {
        return bad("there is no Host field");
    };
    let (authority, target) = absolute(request_target).unwrap_or_else(|| (authority, request_target.into()));
    let Some(host) = host_of(authority) else { return bad("the host is malformed") };

    let length = framing(&fields, version)?;
    let is_http_10 = version == Version::HTTP_10;
    let says = |word| fields::lists(&fields, header::CONNECTION, word);
    let keeps_alive = !says("close") && (!is_http_10 || says("keep-alive"));
    let wants_websocket =
        says("upgrade") && fields::lists(&fields, header::UPGRADE, "websocket") && length == Some(0) && !is_http_10;
    let expects_continue = fields.remove(header::EXPECT).is_some() && !is_http_10;
    fields::remove_one_hop(&mut fields);
    buffer.advance(size);
    let context = ConnectionContext::default();
    let request = Request { method, version, host, target, fields, client, is_secure, wants_websocket, context };
    Ok(Some(Parsed { request, length, expects_continue, keeps_alive }))
}

/// The host and the target in a whole URL. That host counts, not the `Host` field (section 3.2.2).
fn absolute(request_target: &str) -> Option<(&[u8], String)> {
    if request_target.starts_with('/') {
        return None;
    }
    let (scheme, rest) = request_target.split_once("://")?;
    let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let target = if target.starts_with('/') { target.into() } else { format!("/{target}") };
    ["http", "https"].iter().any(|known| known.eq_ignore_ascii_case(scheme)).then_some((authority.as_bytes(), target))
}

/// The length of the request's body, or `None` if it is chunked (section 6.3).
fn framing(fields: &HeaderMap, version: Version) -> Result<Option<u64>, Refusal> {
    let mut lengths = fields.get_all(header::CONTENT_LENGTH).iter();
    let mut codings = fields.get_all(header::TRANSFER_ENCODING).iter();
    match (lengths.next(), codings.next()) {
        (None, None) => Ok(Some(0)),
        (Some(_), Some(_)) => bad("there is both a Content-Length and a Transfer-Encoding"),
        _ if lengths.next().or(codings.next()).is_some() => bad("the body's length is given twice"),
        (Some(length), None) => match fields::number(length.as_bytes()) {
            Some(length) if length < 1 << 62 => Ok(Some(length)),
            _ => bad("the Content-Length is not a number"),
        },
        (None, Some(coding)) if coding.as_bytes().eq_ignore_ascii_case(b"chunked") && version == Version::HTTP_11 => {
            Ok(None)
        }
        (None, Some(_)) => bad("the only Transfer-Encoding is chunked, in HTTP/1.1"),
    }
}

/// A connection's input, within a body.
pub struct Source<'a, R> {
    pub stream: R,
    pub buffer: &'a mut BytesMut,
    pub stall_timeout: Duration,
}

impl<R: AsyncRead + Unpin> Source<'_, R> {
    /// Reads a body of that length, or a chunked one.
    pub async fn body(mut self, length: Option<u64>, uploader: Uploader) -> io::Result<()> {
        match length {
            Some(length) => self.copy(length, &uploader).await?,
            None => self.chunks(&uploader).await?,
        }
        uploader.finish().await;
        Ok(())
    }

    async fn chunks(&mut self, uploader: &Uploader) -> io::Result<()> {
        loop {
            let line = self.line().await?;
            let digits = line[..].split(|byte| *byte == b';').next().unwrap_or_default().trim_ascii_end();
            let digits = str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'));
            let size =
                digits.and_then(|digits| u64::from_str_radix(digits, 16).ok()).ok_or(io::ErrorKind::InvalidData)?;
            if size == 0 {
                break;
            }
            self.copy(size, uploader).await?;
            if !self.line().await?.is_empty() {
                return Err(io::ErrorKind::InvalidData.into());
            }
        }
        for _trailer in 0..MAX_FIELDS {
            if self.line().await?.is_empty() {
                return Ok(());
            }
        }
        Err(io::ErrorKind::InvalidData.into())
    }

    async fn line(&mut self) -> io::Result<BytesMut> {
        loop {
            match self.buffer.iter().take(MAX_LINE_BYTES).position(|byte| matches!(byte, b'\r' | b'\n')) {
                Some(end) if self.buffer[end..].starts_with(b"\r\n") => {
                    let line = self.buffer.split_to(end);
                    self.buffer.advance(2);
                    return Ok(line);
                }
                Some(end) if self.buffer[end..] == *b"\r" => self.fill().await?,
                None if self.buffer.len() < MAX_LINE_BYTES => self.fill().await?,
                _ => return Err(io::ErrorKind::InvalidData.into()),
            }
        }
    }

    async fn copy(&mut self, mut left: u64, uploader: &Uploader) -> io::Result<()> {
        while left > 0 {
            if self.buffer.is_empty() {
                self.fill().await?;
            }
            let chunk = self.buffer.split_to(left.min(self.buffer.len() as u64) as usize).freeze();
            left -= chunk.len() as u64;
            uploader.send(chunk).await?;
        }
        Ok(())
    }

    async fn fill(&mut self) -> io::Result<()> {
        self.buffer.reserve(READ_BYTES);
        match timeout(self.stall_timeout, self.stream.read_buf(self.buffer)).await?? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }
}
