//! One HTTP/1.1 connection. It is our own, so that a hit's head is copied whole and its body can go by `sendfile`.

use std::io::{self, Cursor};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::{Method, StatusCode, Version};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep, sleep, timeout, timeout_at};

use super::parse::{self, Parsed, Refusal, Source};
use super::wire::{self, ClientStream, Pace};
use super::{Connection, IDLE_CHECK_EVERY, http2};
use crate::Engine;
use crate::body::{Body, Piece, Upload, UploadChannel};
use crate::message::{Detail, Interim, Reply, encode_field};
use crate::origin::Tunnel;
use crate::route::Exchange;

const READ_BYTES: usize = 4096;
/// Below this a body is copied behind its head, which is cheaper than a second buffer in the call.
const COPY_BELOW: usize = 4096;
/// A socket that is closed with input unread is reset, and the client may then lose the reply.
const LINGER: Duration = Duration::from_secs(2);
/// A client that has closed its end may still be reading, which only a write can show. So it is taken to have left when
/// there has been nothing to write for this long.
const HANG_UP_AFTER: Duration = Duration::from_secs(2);
const TUNNEL_IDLE: Duration = Duration::from_secs(600);
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

enum Next {
    Request(Parsed),
    Refuse(Refusal),
    Http2,
    End,
}

/// How a reply is to be sent.
#[derive(Clone, Copy)]
struct ReplyMode {
    is_http_10: bool,
    is_head: bool,
    keeps_alive: bool,
}

/// A request's body that has yet to be read.
struct Incoming<'a> {
    /// What has come behind the head.
    buffer: &'a mut BytesMut,
    length: Option<u64>,
    expects_continue: bool,
}

pub async fn serve<S: ClientStream + AsyncRead + 'static>(
    connection: Arc<Connection>,
    mut stream: S,
) -> io::Result<()> {
    let mut input = BytesMut::new();
    let mut output = Vec::new();
    let mut is_first = true;
    let (interim_sender, mut interims) = Interim::queue();
    let mut idle_check = pin!(sleep(idle_check_period(&connection)));
    loop {
        let next = read_head(&connection, &mut stream, &mut input, idle_check.as_mut(), std::mem::take(&mut is_first));
        let parsed = match next.await? {
            Next::Request(parsed) => parsed,
            Next::Refuse(Refusal { status, why }) => {
                let mut reply = connection.engine.router.refuse(status, Detail::Malformed, why);
                let mode = ReplyMode { is_http_10: false, is_head: false, keeps_alive: false };
                Box::pin(send(&connection, &mut stream, &mut output, &mut reply, mode, &mut 0)).await?;
                return Box::pin(linger(stream)).await;
            }
            Next::Http2 => {
                let (rest, out) = tokio::io::split(stream);
                let rewound = tokio::io::join(Cursor::new(input).chain(rest), out);
                return Box::pin(http2::serve(connection, rewound)).await;
            }
            Next::End => return timeout(LINGER, stream.shutdown()).await?,
        };
        let Parsed { mut request, length, expects_continue, keeps_alive } = parsed;
        let mode = ReplyMode {
            is_http_10: request.version == Version::HTTP_10,
            is_head: request.method == Method::HEAD,
            keeps_alive,
        };
        request.context = connection.context((!mode.is_http_10).then(|| interim_sender.clone()));
        if connection.account.is_heavy_while_over_three_quarters() {
            Box::pin(connection.account.wait_for_memory()).await;
        }
        let mut exchange = Exchange::begin(&connection.engine, request);
        let keeps_alive = if length == Some(0) {
            let mut reply = respond(&connection, &mut stream, &mut exchange, &mut interims).await?;
            let keeps_alive = send(&connection, &mut stream, &mut output, &mut reply, mode, &mut exchange.sent).await?;
            if let Body::Tunnel(origin) = reply.body {
                return Box::pin(tunnel(&connection, stream, input.freeze(), *origin, exchange)).await;
            }
            keeps_alive
        } else {
            let body = Incoming { buffer: &mut input, length, expects_continue };
            Box::pin(serve_with_body(&connection, &mut stream, body, &mut exchange, &mut interims, mode)).await?
        };
        drop(exchange);
        if !keeps_alive {
            let is_drained = length == Some(0) && input.is_empty();
            return if is_drained { timeout(LINGER, stream.shutdown()).await? } else { Box::pin(linger(stream)).await };
        }
    }
}

fn idle_check_period(connection: &Connection) -> Duration {
    IDLE_CHECK_EVERY.min(connection.engine.limits.client_timeout)
}

/// Waits for the head of the next request. `idle_check` lasts as long as the connection, which is cheaper than setting
/// and clearing a timer for each request.
async fn read_head(
    connection: &Connection,
    stream: &mut (impl AsyncRead + Unpin),
    input: &mut BytesMut,
    mut idle_check: Pin<&mut Sleep>,
    is_first: bool,
) -> io::Result<Next> {
    let client_timeout = connection.engine.limits.client_timeout;
    let idle_since = Instant::now();
    connection.account.note_progress(idle_since);
    while input.is_empty() {
        input.reserve(READ_BYTES);
        tokio::select! {
            biased;
            read = stream.read_buf(input) => match read {
                Ok(1..) => break,
                _ => return Ok(Next::End),
            },
            () = &mut idle_check => {}
        }
        let period = idle_check_period(connection);
        let idle = idle_since.elapsed();
        if idle < period {
            // The timer was set before the last request.
            idle_check.as_mut().reset(idle_since + period);
            continue;
        }
        idle_check.as_mut().reset(Instant::now() + period);
        if is_first && idle >= client_timeout || connection.should_close_idle(idle) {
            return Ok(Next::End);
        }
    }
    let mut deadline = None;
    loop {
        if is_first && input.starts_with(HTTP2_PREFACE) {
            return Ok(Next::Http2);
        }
        match parse::head(input, connection.client, connection.is_secure) {
            Ok(Some(parsed)) => return Ok(Next::Request(parsed)),
            Ok(None) => input.reserve(READ_BYTES),
            Err(refusal) => return Ok(Next::Refuse(refusal)),
        }
        match timeout_at(*deadline.get_or_insert_with(|| Instant::now() + client_timeout), stream.read_buf(input)).await
        {
            Ok(Ok(1..)) => {}
            Ok(_) => return Ok(Next::End),
            Err(_) => {
                return Ok(Next::Refuse(Refusal::new(
                    StatusCode::REQUEST_TIMEOUT,
                    "the request's head came too slowly",
                )));
            }
        }
    }
}

/// The reply to a request without a body. Interim responses are sent as they come.
async fn respond(
    connection: &Connection,
    wire: &mut impl ClientStream,
    exchange: &mut Exchange<'_>,
    interims: &mut mpsc::Receiver<Interim>,
) -> io::Result<Reply> {
    let mut responding = pin!(exchange.respond(None));
    let reply = loop {
        tokio::select! {
            biased;
            reply = &mut responding => break reply,
            Some(interim) = interims.recv() => send_interim(connection, wire, &interim).await?,
        }
    };
    while let Ok(interim) = interims.try_recv() {
        send_interim(connection, wire, &interim).await?;
    }
    Ok(reply)
}

async fn send_interim(
    connection: &Connection,
    wire: &mut impl ClientStream,
    Interim { status, head }: &Interim,
) -> io::Result<()> {
    let reason = if status.as_u16() == 103 { Some("Early Hints") } else { status.canonical_reason() };
    let line = format!("HTTP/1.1 {} {}\r\n", status.as_str(), reason.unwrap_or_default());
    wire::write(wire, [line.as_bytes(), &head.encoded, b"\r\n"], connection.pace()).await
}

/// Reads the request's body while the reply is made and sent, since an origin may answer before it has read all.
async fn serve_with_body(
    connection: &Connection,
    stream: &mut (impl ClientStream + AsyncRead),
    Incoming { buffer, length, mut expects_continue }: Incoming<'_>,
    exchange: &mut Exchange<'_>,
    interims: &mut mpsc::Receiver<Interim>,
    mut mode: ReplyMode,
) -> io::Result<bool> {
    let stall_timeout = connection.engine.limits.stall_timeout();
    let UploadChannel { upload, uploader, mut is_wanted } = Upload::channel(length);
    let mut output = Vec::new();
    let mut reply = {
        let (source, mut sink) = tokio::io::split(&mut *stream);
        let mut reading = pin!(Source { stream: source, buffer, stall_timeout }.body(length, uploader));
        // Once the body has been read, this says whether all of it came.
        let mut is_read = None;
        let mut reply = {
            let mut responding = pin!(exchange.respond(Some(upload)));
            loop {
                tokio::select! {
                    biased;
                    result = &mut reading, if is_read.is_none() => is_read = Some(result.is_ok()),
                    reply = &mut responding => break reply,
                    wanted = &mut is_wanted, if expects_continue => {
                        expects_continue = false;
                        if wanted.is_ok() {
                            wire::write(&mut sink, [b"HTTP/1.1 100 Continue\r\n\r\n"], connection.pace()).await?;
                        }
                    }
                    Some(interim) = interims.recv() => send_interim(connection, &mut sink, &interim).await?,
                }
            }
        };
        while let Ok(interim) = interims.try_recv() {
            send_interim(connection, &mut sink, &interim).await?;
        }
        mode.keeps_alive &= is_read == Some(true);
        if is_read.is_none() {
            let mut sending = pin!(send(connection, &mut sink, &mut output, &mut reply, mode, &mut exchange.sent));
            return tokio::select! {
                keeps_alive = &mut sending => keeps_alive,
                _ = reading => sending.await,
            };
        }
        reply
    };
    // Only the whole stream can tell when the client hangs up.
    send(connection, stream, &mut output, &mut reply, mode, &mut exchange.sent).await
}

/// Sends a reply, and says whether another request may follow. `output` is a buffer for the head.
async fn send(
    connection: &Connection,
    wire: &mut impl ClientStream,
    output: &mut Vec<u8>,
    reply: &mut Reply,
    mut mode: ReplyMode,
    sent: &mut u64,
) -> io::Result<bool> {
    let pace = connection.pace();
    let has_body = reply.is_framed() && !mode.is_head;
    let is_chunked = has_body && reply.length.is_none() && !mode.is_http_10;
    let is_delimited_by_close = has_body && reply.length.is_none() && mode.is_http_10;
    if is_delimited_by_close || connection.engine.connections.is_closing() {
        mode.keeps_alive = false;
    }
    encode_head(reply, &connection.engine, mode, is_chunked, output);

    if let Some(piece) = reply.body.take_whole()
        && has_body
    {
        let size = piece.size();
        match piece {
            Piece::Memory(bytes) if bytes.len() < COPY_BELOW => {
                output.extend_from_slice(&bytes);
                wire::write(wire, [output], pace).await?;
            }
            piece => wire::send(wire, output, piece, b"", pace).await?,
        }
        *sent += size;
        return Ok(mode.keeps_alive);
    }
    wire::write(wire, [output], pace).await?;
    if has_body {
        // A body that only the connection's end delimits would look whole after an orderly close. So until it is whole,
        // a close is a reset, whatever ends the connection.
        if is_delimited_by_close {
            set_linger(wire, Some(Duration::ZERO))?;
        }
        Box::pin(stream_body(wire, reply, is_chunked, pace, sent)).await?;
        if is_delimited_by_close {
            set_linger(wire, None)?;
        }
    }
    Ok(mode.keeps_alive)
}

fn set_linger(wire: &impl ClientStream, linger: Option<Duration>) -> io::Result<()> {
    wire.plain_socket().map_or(Ok(()), |socket| socket2::SockRef::from(socket).set_linger(linger))
}

async fn stream_body(
    wire: &mut impl ClientStream,
    reply: &mut Reply,
    is_chunked: bool,
    pace: Pace<'_>,
    sent: &mut u64,
) -> io::Result<()> {
    while let Some(piece) = next_piece(wire, &mut reply.body).await? {
        let size = piece.size();
        if reply.length.is_some_and(|length| *sent + size > length) {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let before = if is_chunked && size > 0 { format!("{size:x}\r\n") } else { String::new() };
        let after: &[u8] = if before.is_empty() { b"" } else { b"\r\n" };
        wire::send(wire, before.as_bytes(), piece, after, pace).await?;
        *sent += size;
    }
    if reply.length.is_some_and(|length| *sent != length) {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    wire::write(wire, [if is_chunked { b"0\r\n\r\n" } else { b"" }], pace).await
}

async fn next_piece(wire: &mut impl ClientStream, body: &mut Body) -> io::Result<Option<Piece>> {
    let mut next = pin!(body.next());
    loop {
        match timeout(HANG_UP_AFTER, &mut next).await {
            Ok(piece) => return piece,
            Err(_) if wire.has_hung_up() => return Err(io::ErrorKind::ConnectionAborted.into()),
            Err(_) => {}
        }
    }
}

fn encode_head(reply: &Reply, engine: &Engine, mode: ReplyMode, is_chunked: bool, out: &mut Vec<u8>) {
    fn put<const N: usize>(out: &mut Vec<u8>, parts: [&str; N]) {
        parts.iter().for_each(|part| out.extend_from_slice(part.as_bytes()));
    }
    out.clear();
    put(out, ["HTTP/1.1 ", reply.status.as_str(), " ", reply.status.canonical_reason().unwrap_or_default(), "\r\n"]);
    out.extend_from_slice(&reply.head.encoded);
    reply.extra.iter().for_each(|(name, value)| encode_field(name, value, out));
    if !reply.head.has_date {
        put(out, ["Date: ", &httpdate::fmt_http_date(engine.clock.now()), "\r\n"]);
    }
    if let Some(age) = reply.age {
        put(out, ["Age: ", itoa::Buffer::new().format(age), "\r\n"]);
    }
    if reply.is_framed()
        && let Some(length) = reply.length
    {
        put(out, ["Content-Length: ", itoa::Buffer::new().format(length), "\r\n"]);
    } else if is_chunked {
        put(out, ["Transfer-Encoding: chunked\r\n"]);
    }
    match mode {
        _ if matches!(reply.body, Body::Tunnel(_)) => put(out, ["Connection: Upgrade\r\nUpgrade: websocket\r\n"]),
        ReplyMode { keeps_alive: false, .. } => put(out, ["Connection: close\r\n"]),
        ReplyMode { is_http_10: true, .. } => put(out, ["Connection: keep-alive\r\n"]),
        _ => {}
    }
    put(out, ["Cache-Status: ", &engine.name]);
    reply.verdict.parameters(|part| put(out, [part]));
    put(out, ["\r\n\r\n"]);
}

/// Closes our end, and discards what the client still sends, for at most [`LINGER`].
async fn linger(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
    let drain = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await.map(drop)
    };
    timeout(LINGER, drain).await?
}

/// Passes bytes both ways, until both have ended or neither has moved for long.
async fn tunnel(
    connection: &Connection,
    client: impl AsyncRead + AsyncWrite,
    already_read: Bytes,
    Tunnel { upgrade, lease: _lease }: Tunnel,
    mut exchange: Exchange<'_>,
) -> io::Result<()> {
    async fn pass(
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
        count: &AtomicU64,
        pace: Pace<'_>,
    ) -> io::Result<()> {
        let mut block = vec![0; 16 << 10];
        while let size @ 1.. = from.read(&mut block).await? {
            wire::write(&mut to, [&block[..size]], pace).await?;
            pace.account.note_progress(Instant::now());
            count.fetch_add(size as u64, Relaxed);
        }
        to.shutdown().await
    }
    exchange.release();
    let (from_origin, to_origin) = tokio::io::split(TokioIo::new(upgrade.await.map_err(io::Error::other)?));
    let (from_client, to_client) = tokio::io::split(client);
    let bytes_up = AtomicU64::new(0);
    let bytes_down = AtomicU64::new(0);
    let pace = Pace { stall_timeout: TUNNEL_IDLE, ..connection.pace() };
    let up = pass(Cursor::new(already_read).chain(from_client), to_origin, &bytes_up, pace);
    let down = pass(from_origin, to_client, &bytes_down, pace);
    let idling = async {
        let mut moved_before = None;
        loop {
            let moved = Some(bytes_up.load(Relaxed) + bytes_down.load(Relaxed));
            if moved == moved_before {
                break;
            }
            moved_before = moved;
            sleep(TUNNEL_IDLE).await;
        }
    };
    tokio::select! {
        _ = async { tokio::try_join!(up, down) } => {}
        () = idling => {}
    }
    exchange.sent = bytes_down.load(Relaxed);
    Ok(())
}
