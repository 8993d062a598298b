//! dnstap: protocol buffers in Frame Streams.

use std::io::BufRead;

use analysis::{Addr, Batch, Event, Micros, Route, SECOND, Transport};
use prost::Message as _;

use crate::stream::Stream;
use crate::{Notes, Source};

/// A frame holds two DNS messages at most.
const MAX_FRAME_BYTES: usize = 1 << 20;
const CONTENT_TYPE: &[u8] = b"protobuf:dnstap.Dnstap";

/// The control frames of Frame Streams.
pub const ACCEPT: u8 = 1;
pub const START: u8 = 2;
pub const STOP: u8 = 3;
pub const READY: u8 = 4;
pub const FINISH: u8 = 5;

pub(crate) struct Frames {
    stream: Stream,
    /// The type of a control frame that the caller has yet to see.
    pub control: Option<u8>,
}

impl Frames {
    pub fn new(stream: Stream) -> Self {
        Self { stream, control: None }
    }
}

impl Source for Frames {
    /// Returns after each control frame.
    fn fill(&mut self, batch: &mut Batch, notes: &mut Notes) -> Result<bool, String> {
        while !batch.is_full() {
            let bytes = self.stream.available();
            let number = |at: usize| {
                bytes.get(at..).and_then(<[u8]>::first_chunk).map(|number| u32::from_be_bytes(*number) as usize)
            };
            // A length of 0 marks a control frame, whose own length follows.
            let is_control = number(0) == Some(0);
            let len = if is_control { number(4) } else { number(0) };
            let start = if is_control { 8 } else { 4 };
            if len > Some(MAX_FRAME_BYTES) {
                notes.warn(None, || {
                    "the dnstap stream is damaged; the results are for what comes before the damage".into()
                });
                return Ok(false);
            }
            let Some(frame) = len.and_then(|len| bytes.get(start..start + len)) else {
                if !batch.events.is_empty() {
                    break;
                } else if !self.stream.more() {
                    self.stream.warn_if_cut("frame", notes);
                    return Ok(false);
                }
                continue;
            };
            let whole = start + frame.len();
            if !is_control {
                add_data_frame(frame, batch);
            } else if frame.len() > 12 && !frame.windows(CONTENT_TYPE.len()).any(|part| part == CONTENT_TYPE) {
                return Err(format!("its frames are `{}`, not dnstap", frame[12..frame.len().min(80)].escape_ascii()));
            } else {
                self.control = frame.get(3).copied();
            }
            self.stream.consume(whole);
            if is_control {
                break;
            }
        }
        Ok(true)
    }
}

/// The fields of dnstap.proto that are used.
#[derive(prost::Message)]
pub struct Dnstap {
    #[prost(bytes = "vec", tag = "1")]
    identity: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    version: Vec<u8>,
    #[prost(message, optional, tag = "14")]
    message: Option<Tapped>,
    #[prost(uint32, tag = "15")]
    kind: u32,
}

impl Dnstap {
    /// Appends one data frame.
    pub fn write(message: Tapped, node: &str, frames: &mut Vec<u8>) {
        let version = concat!("waypost ", env!("CARGO_PKG_VERSION")).into();
        let whole = Self { identity: node.into(), version, message: Some(message), kind: 1 };
        frames.extend((whole.encoded_len() as u32).to_be_bytes());
        // A vector always has room.
        let _ = whole.encode(frames);
    }
}

/// A control frame of one kind, with the content type if that kind has one.
pub fn control_frame(kind: u8) -> Vec<u8> {
    let field = [&1u32.to_be_bytes()[..], &(CONTENT_TYPE.len() as u32).to_be_bytes(), CONTENT_TYPE].concat();
    let body = [&[0, 0, 0, kind][..], if matches!(kind, STOP | FINISH) { &[] } else { &field }].concat();
    [&(body.len() as u64).to_be_bytes(), &body[..]].concat()
}

#[derive(Clone, prost::Message)]
pub struct Tapped {
    /// Odd for each kind of query, even for its response.
    #[prost(uint32, tag = "1")]
    pub kind: u32,
    #[prost(uint32, tag = "2")]
    pub family: u32,
    #[prost(uint32, tag = "3")]
    pub protocol: u32,
    #[prost(bytes = "vec", tag = "4")]
    pub client: Vec<u8>,
    #[prost(bytes = "vec", tag = "5")]
    pub server: Vec<u8>,
    #[prost(uint32, tag = "6")]
    pub client_port: u32,
    #[prost(uint32, tag = "7")]
    pub server_port: u32,
    #[prost(uint64, tag = "8")]
    pub query_seconds: u64,
    #[prost(fixed32, tag = "9")]
    pub query_nanoseconds: u32,
    #[prost(bytes = "vec", tag = "10")]
    pub query: Vec<u8>,
    #[prost(uint64, tag = "12")]
    pub response_seconds: u64,
    #[prost(fixed32, tag = "13")]
    pub response_nanoseconds: u32,
    #[prost(bytes = "vec", tag = "14")]
    pub response: Vec<u8>,
}

fn add_data_frame(frame: &[u8], batch: &mut Batch) {
    let Ok(Dnstap { message: Some(tapped), .. }) = Dnstap::decode(frame) else {
        return batch.events.push(Event::Undecodable(0));
    };
    let source = Addr::from_bytes(&tapped.client).unwrap_or(Addr::UNKNOWN);
    let destination = Addr::from_bytes(&tapped.server).unwrap_or(Addr::UNKNOWN);
    let transport = match tapped.protocol {
        1 => Transport::Udp,
        2 => Transport::Tcp,
        3 => Transport::Tls,
        4 => Transport::Https,
        5 | 6 => Transport::DnsCrypt,
        7 => Transport::Quic,
        _ => Transport::Unknown,
    };
    let route = Route {
        source,
        destination,
        source_port: tapped.client_port as u16,
        destination_port: tapped.server_port as u16,
        transport,
    };
    let asked = micros(tapped.query_seconds, tapped.query_nanoseconds);
    let answered = micros(tapped.response_seconds, tapped.response_nanoseconds);
    let is_query = tapped.kind % 2 == 1;
    if is_query {
        batch.add_message(asked, route, &tapped.query, 0);
    } else {
        batch.add_message(if answered > 0 { answered } else { asked }, route.reversed(), &tapped.response, 0);
    }
}

fn micros(seconds: u64, nanoseconds: u32) -> Micros {
    seconds.saturating_mul(SECOND).saturating_add(u64::from(nanoseconds / 1000))
}
