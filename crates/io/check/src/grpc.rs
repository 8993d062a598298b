//! gRPC's health protocol: one call of `grpc.health.v1.Health/Check`, whose reply must be SERVING.
//!
//! The request and the reply each have one field, so they are encoded here and need no library for protocol buffers.

use h2::client::SendRequest;
use input::quote;
use net::http::header::{CONTENT_TYPE, HeaderMap, HeaderValue, TE};
use net::http::{Bytes, Request, StatusCode};
use plan::Http;
use protocol::Outcome;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::attempt::{Attempt, Verdict};
use crate::http::{describe, host_field, request_fields, start_tls};

/// The name of HTTP/2 in ALPN.
pub const ALPN: &[u8] = b"h2";
const MAX_HEAD_BYTES: u32 = 64 << 10;
/// This is less than a stream's first window, so the server never needs to be given more.
const MAX_REPLY_BYTES: usize = 16 << 10;
/// A message starts with a byte that says whether it is compressed, and four that give its length.
const PREFIX_BYTES: usize = 5;

// A field starts with its number times eight, plus one of these wire types.
const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
const LENGTH_DELIMITED: u64 = 2;
const FIXED_32: u64 = 5;
const SERVICE_FIELD: u64 = 1 << 3 | LENGTH_DELIMITED;
const STATUS_FIELD: u64 = 1 << 3 | VARINT;

/// The values of `HealthCheckResponse.ServingStatus`, from 0 on.
const SERVING_STATUSES: [&str; 4] = ["UNKNOWN", "SERVING", "NOT_SERVING", "SERVICE_UNKNOWN"];
const SERVING: u64 = 1;

pub async fn check(attempt: &mut Attempt<'_>, http: &Http, service: &str) -> Verdict {
    let scheme = if attempt.tls.is_some() { "https" } else { "http" };
    let uri = format!("{scheme}://{}{}", host_field(attempt, http), http.path);
    let mut request = Request::post(uri).body(()).map_err(describe)?;
    let fields = request.headers_mut();
    *fields = request_fields(http)?;
    fields.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    fields.insert(TE, HeaderValue::from_static("trailers"));

    let stream = attempt.connect().await?;
    match attempt.tls {
        None => call_over(stream, request, service).await,
        Some(tls) => call_over(start_tls(attempt, tls, http, stream).await?, request, service).await,
    }
}

async fn call_over(stream: impl AsyncRead + AsyncWrite + Unpin, request: Request<()>, service: &str) -> Verdict {
    let handshake =
        h2::client::Builder::new().enable_push(false).max_header_list_size(MAX_HEAD_BYTES).handshake(stream);
    let (sender, connection) = handshake.await.map_err(not_grpc)?;
    // The connection does the reading and writing. If it ends first, the call is woken with the reply or the cause.
    let drive = async {
        let _reported_by_the_call = connection.await;
        std::future::pending().await
    };
    tokio::select! {
        verdict = call(sender, request, service) => verdict,
        never = drive => never,
    }
}

async fn call(sender: SendRequest<Bytes>, request: Request<()>, service: &str) -> Verdict {
    let mut sender = sender.ready().await.map_err(not_grpc)?;
    let (response, mut request_body) = sender.send_request(request, false).map_err(not_grpc)?;
    request_body.send_data(encode_request(service).into(), true).map_err(not_grpc)?;
    let (head, mut body) = response.await.map_err(not_grpc)?.into_parts();
    if head.status != StatusCode::OK {
        return Err(Outcome::Failed(format!("HTTP status {}", head.status.as_u16())));
    }
    // A call that fails at once has its status in the head, and no body.
    if let Some(failure) = call_failure(&head.headers, service) {
        return Err(Outcome::Failed(failure));
    }
    let mut reply = Vec::new();
    while let Some(part) = body.data().await {
        reply.extend_from_slice(&part.map_err(not_grpc)?);
        if reply.len() > MAX_REPLY_BYTES {
            return Err(Outcome::Failed("its reply is too long for a health service's".into()));
        }
    }
    let trailers = body.trailers().await.map_err(not_grpc)?.unwrap_or_default();
    if let Some(failure) = call_failure(&trailers, service) {
        return Err(Outcome::Failed(failure));
    }
    match serving_status(&reply).filter(|_| trailers.contains_key("grpc-status")) {
        Some(SERVING) => Ok(None),
        Some(status) => {
            let name = usize::try_from(status).ok().and_then(|status| SERVING_STATUSES.get(status));
            Err(Outcome::Failed(format!("it says {}", name.map_or(status.to_string(), ToString::to_string))))
        }
        None => Err(Outcome::Failed("its reply is not that of a gRPC health service".into())),
    }
}

fn not_grpc(error: h2::Error) -> Outcome {
    Outcome::Failed(format!("no gRPC reply over HTTP/2: {error} (see the check's `port` and `tls`)"))
}

/// Why the call has failed, if these fields have a status other than OK. The server's own message is left out, since
/// it may repeat a secret from the request.
fn call_failure(fields: &HeaderMap, service: &str) -> Option<String> {
    Some(match fields.get("grpc-status")?.as_bytes() {
        b"0" => return None,
        b"5" => format!("it does not know the service {} (NOT_FOUND)", quote(service)),
        b"7" => "it refuses the call (PERMISSION_DENIED)".into(),
        b"12" => "it has no health service (UNIMPLEMENTED)".into(),
        b"14" => "it is UNAVAILABLE".into(),
        b"16" => "it refuses the call (UNAUTHENTICATED)".into(),
        other => format!("gRPC status {}", quote(other)),
    })
}

fn encode_request(service: &str) -> Vec<u8> {
    let mut message = Vec::new();
    if !service.is_empty() {
        put_varint(SERVICE_FIELD, &mut message);
        put_varint(service.len() as u64, &mut message);
        message.extend_from_slice(service.as_bytes());
    }
    [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat()
}

/// The status in a reply of one message, which is not compressed since the request offers no compression. Fields that
/// a later version of the protocol may add are passed over.
fn serving_status(reply: &[u8]) -> Option<u64> {
    let ([0, length @ ..], mut message) = reply.split_first_chunk::<PREFIX_BYTES>()? else { return None };
    if u32::from_be_bytes(*length) as usize != message.len() {
        return None;
    }
    let mut status = 0;
    while !message.is_empty() {
        let field = take_varint(&mut message)?;
        let bytes_to_skip = match field & 7 {
            VARINT => {
                let value = take_varint(&mut message)?;
                if field == STATUS_FIELD {
                    status = value;
                }
                0
            }
            FIXED_64 => 8,
            LENGTH_DELIMITED => usize::try_from(take_varint(&mut message)?).ok()?,
            FIXED_32 => 4,
            _ => return None,
        };
        message = message.get(bytes_to_skip..)?;
    }
    Some(status)
}

/// Seven bits a byte, the lowest first. The high bit says that more follow.
fn put_varint(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_read_past_unknown_fields_and_a_damaged_one_gives_no_status() {
        let reply = b"\0\0\0\0\x0e\x12\x02hi\x08\x01\x18\x96\x01\x25abcd";
        assert_eq!(serving_status(reply), Some(SERVING));
        assert_eq!(serving_status(b"\0\0\0\0\0"), Some(0));
        assert!((0..reply.len()).all(|length| serving_status(&reply[..length]).is_none()));
        for damaged in [&b"\x01\0\0\0\x02\x08\x01"[..], b"\0\0\0\0\x02\x12\x7f", b"\0\0\0\0\x02\x08\x81"] {
            assert_eq!(serving_status(damaged), None);
        }
    }
}
