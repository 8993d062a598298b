//! One HTTP/2 connection (RFC 9113).

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::{Buf, Bytes};
use cache::{fields, target};
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderValue, Method, Response, StatusCode, Version, header};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::parse::Refusal;
use super::wire::{Pace, poll_once, while_waiting, within};
use super::{Connection, IDLE_CHECK_EVERY, MAX_FIELDS, MAX_HEAD_BYTES};
use crate::body::{Block, Body, Upload, Uploader};
use crate::budget::{Charge, Resource, Shed};
use crate::message::{ConnectionContext, Detail, Head, Interim, Reply, Request, host_of, value};
use crate::route::Exchange;

const MAX_STREAMS: u32 = 128;
const WINDOW_BYTES: u32 = 512 << 10;
const CONNECTION_WINDOW_BYTES: u32 = 2 * WINDOW_BYTES;
const SEND_BUFFER_BYTES: usize = 128 << 10;
/// What a stream's state and task take, and what each of its fields takes beside its own bytes.
const STREAM_BYTES: usize = 5 << 10;
const FIELD_BYTES: usize = 128;
/// A stream that has to wait holds little at first. Without counting what it may soon hold, any number could start.
const EXPECTED_BYTES: u64 = 256 << 10;
/// After this a stream counts only as what it does hold, so that streams which wait for news hold up no others.
const EXPECTED_FOR: Duration = Duration::from_secs(1);
/// A connection may have this many streams even while its client has more than its share of memory.
const ASSURED_STREAMS: usize = 8;

/// What the streams of one connection share.
struct Session {
    connection: Arc<Connection>,
    upload_window: Mutex<UploadWindow>,
}

/// The part of the connection's receive window that the client can fill while its uploads are held up.
struct UploadWindow {
    /// What those uploads could send, added up. It may be more than the window.
    claimed: u64,
    charge: Charge,
}

/// The claim of one upload that is held up. It ends when this is dropped.
struct WindowClaim<'a> {
    window: &'a Mutex<UploadWindow>,
    bytes: u64,
}

impl UploadWindow {
    fn set_claimed(&mut self, claimed: u64) {
        self.claimed = claimed;
        self.charge.resize(claimed.min(CONNECTION_WINDOW_BYTES.into()));
    }
}

impl Drop for WindowClaim<'_> {
    fn drop(&mut self) {
        let mut window = self.window.lock();
        let claimed = window.claimed - self.bytes;
        window.set_claimed(claimed);
    }
}

/// Bytes that the library has queued, which may be for longer than their stream's task lasts.
struct Frame {
    bytes: Bytes,
    /// The last frame of a block has the charge for all of it.
    _charge: Option<Charge>,
}

impl Buf for Frame {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}

impl Session {
    /// An upload can send no more ahead than its `length`, or than the window of its stream.
    fn claim_upload_window(&self, length: Option<u64>) -> WindowClaim<'_> {
        let bytes = length.unwrap_or(u64::MAX).min(WINDOW_BYTES.into());
        let mut window = self.upload_window.lock();
        let claimed = window.claimed + bytes;
        window.set_claimed(claimed);
        WindowClaim { window: &self.upload_window, bytes }
    }

    /// Whether a new stream is refused because the connection has too many already. `running` includes the streams that
    /// the client has reset: they free their places at once, but what they began goes on.
    fn must_refuse_stream(&self, running: usize) -> bool {
        running >= 2 * MAX_STREAMS as usize
            || running >= ASSURED_STREAMS && self.connection.account.is_heavy_while_over_three_quarters()
    }

    fn refuse_stream(&self, mut respond: SendResponse<Frame>) {
        self.connection.engine.budget.count(Shed::StreamRefused);
        respond.send_reset(Reason::REFUSED_STREAM);
    }
}

fn head_bytes(request: &http::Request<RecvStream>) -> u64 {
    let fields = request.headers().iter().map(|(name, value)| FIELD_BYTES + name.as_str().len() + value.len());
    let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    (STREAM_BYTES + target + fields.sum::<usize>()) as u64
}

pub async fn serve(connection: Arc<Connection>, stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
    let mut builder = h2::server::Builder::new();
    builder.max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_HEAD_BYTES as u32);
    builder.initial_window_size(WINDOW_BYTES).initial_connection_window_size(CONNECTION_WINDOW_BYTES);
    let handshake = builder.max_send_buffer_size(SEND_BUFFER_BYTES).handshake::<_, Frame>(stream);
    let mut peer = timeout(connection.engine.limits.client_timeout, handshake).await?.map_err(io::Error::other)?;
    let upload_window = Mutex::new(UploadWindow { claimed: 0, charge: connection.account.charge(Resource::Bodies, 0) });
    let session = Arc::new(Session { connection: connection.clone(), upload_window });
    let mut tasks = JoinSet::new();
    let mut idle = Duration::ZERO;
    let mut is_leaving = false;
    loop {
        let accepted = timeout(IDLE_CHECK_EVERY, peer.accept()).await;
        while tasks.try_join_next().is_some() {}
        match accepted {
            Ok(Some(Ok((_, respond)))) if session.must_refuse_stream(tasks.len()) => session.refuse_stream(respond),
            Ok(Some(Ok((request, respond)))) => {
                idle = Duration::ZERO;
                let head = connection.account.charge(Resource::Heads, head_bytes(&request));
                tasks.spawn(run_stream(session.clone(), request, respond, head));
            }
            Ok(_) => break,
            Err(_) => idle = if tasks.is_empty() { idle + IDLE_CHECK_EVERY } else { Duration::ZERO },
        }
        if is_leaving && idle > connection.engine.limits.stall_timeout() {
            break;
        }
        if !is_leaving
            && (!idle.is_zero() && connection.should_close_idle(idle) || connection.engine.connections.is_closing())
        {
            is_leaving = true;
            idle = Duration::ZERO;
            peer.graceful_shutdown();
        }
    }
    // Others may be waiting for what one of these has asked the origin.
    drop(peer);
    while tasks.join_next().await.is_some() {}
    Ok(())
}

/// Answers a stream once its client may have the memory for that.
async fn run_stream(
    session: Arc<Session>,
    request: http::Request<RecvStream>,
    respond: SendResponse<Frame>,
    _head: Charge,
) -> io::Result<()> {
    let Connection { account, engine, .. } = &*session.connection;
    // An upload that waited would use up the connection's window, and so stop those that have started.
    let must_wait = !account.may_start_stream() && request.body().is_end_stream();
    if must_wait && !account.wait_to_start_stream(engine.limits.client_timeout).await {
        session.refuse_stream(respond);
        return Ok(());
    }
    let mut answering = pin!(answer(&session, request, respond));
    if let Poll::Ready(result) = poll_once(answering.as_mut()).await {
        return result;
    }
    let expected = account.charge(Resource::Expected, EXPECTED_BYTES);
    if let Ok(result) = timeout(EXPECTED_FOR, answering.as_mut()).await {
        return result;
    }
    drop(expected);
    answering.await
}

async fn answer(
    session: &Arc<Session>,
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Frame>,
) -> io::Result<()> {
    let (parts, body) = request.into_parts();
    let connection = &*session.connection;
    let engine = &connection.engine;
    let is_head = parts.method == Method::HEAD;
    let length = parts.headers.get(header::CONTENT_LENGTH).and_then(|length| fields::number(length.as_bytes()));
    let expects_continue = parts.headers.contains_key(header::EXPECT);
    let (interim_sender, mut interims) = Interim::queue();
    let context = connection.context(Some(interim_sender));
    let mut exchange = match read_request(connection, parts, context) {
        Ok(request) => Exchange::begin(engine, request),
        Err(Refusal { status, why }) => {
            return send(connection, respond, engine.router.refuse(status, Detail::Malformed, why), is_head, &mut 0)
                .await;
        }
    };
    let mut reading = JoinSet::new();
    let mut upload = None;
    if !(body.is_end_stream() || length == Some(0)) {
        let channel = Upload::channel(length);
        upload = Some(channel.upload);
        reading.spawn(receive(session.clone(), body, length, channel.uploader));
        if expects_continue {
            send_interim(&mut respond, &Interim { status: StatusCode::CONTINUE, head: Head::new(Default::default()) });
        }
    }
    let reply = {
        let mut responding = pin!(exchange.respond(upload));
        loop {
            tokio::select! {
                biased;
                reply = &mut responding => break reply,
                Some(interim) = interims.recv() => send_interim(&mut respond, &interim),
            }
        }
    };
    while let Ok(interim) = interims.try_recv() {
        send_interim(&mut respond, &interim);
    }
    send(connection, respond, reply, is_head, &mut exchange.sent).await
}

fn send_interim(respond: &mut SendResponse<Frame>, interim: &Interim) {
    let mut response = Response::new(());
    *response.status_mut() = interim.status;
    *response.headers_mut() = interim.head.fields.clone();
    // If the stream is gone, sending the final response fails too. Until then others may be waiting for that response.
    let _ = respond.send_informational(response);
}

/// Makes a request of a stream's head.
fn read_request(
    connection: &Connection,
    parts: http::request::Parts,
    context: ConnectionContext,
) -> Result<Request, Refusal> {
    let mut fields = parts.headers;
    let target = parts.uri.path_and_query().map_or("", |target| target.as_str());
    let in_field = fields.remove(header::HOST).map(|host| host_of(host.as_bytes()));
    let in_authority = parts.uri.authority().map(|authority| host_of(authority.as_str().as_bytes()));
    let is_contradictory = in_authority.is_some() && in_field.is_some() && in_authority != in_field;
    let host = if is_contradictory { None } else { in_authority.or(in_field).flatten() };
    // HTTP/2 lets a client split `Cookie` into several fields, and HTTP/1.1 does not (section 8.2.3).
    let crumbs: Vec<&[u8]> = fields.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if crumbs.len() > 1
        && let Ok(cookie) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..]))
    {
        fields.insert(header::COOKIE, cookie);
    }
    fields.remove(header::EXPECT);
    fields::remove_one_hop(&mut fields);
    if fields.len() > MAX_FIELDS {
        return Err(Refusal::TOO_MANY_FIELDS);
    }
    if target.len() > target::MAX_BYTES {
        return Err(Refusal::URL_TOO_LONG);
    }
    Ok(Request {
        method: parts.method,
        version: Version::HTTP_2,
        host: host
            .ok_or(Refusal::new(StatusCode::BAD_REQUEST, "the host is missing or malformed, or is given twice"))?,
        target: target.into(),
        fields,
        client: connection.client,
        is_secure: connection.is_secure,
        wants_websocket: false,
        context,
    })
}

async fn receive(
    session: Arc<Session>,
    mut body: RecvStream,
    length: Option<u64>,
    uploader: Uploader,
) -> io::Result<()> {
    let stall_timeout = session.connection.engine.limits.stall_timeout();
    while let Some(chunk) = timeout(stall_timeout, body.data()).await? {
        let chunk = chunk.map_err(io::Error::other)?;
        let size = chunk.len();
        while_waiting(pin!(uploader.send(chunk)), || session.claim_upload_window(length)).await?;
        body.flow_control().release_capacity(size).map_err(io::Error::other)?;
    }
    uploader.finish().await;
    Ok(())
}

async fn send(
    connection: &Connection,
    mut respond: SendResponse<Frame>,
    mut reply: Reply,
    is_head: bool,
    sent: &mut u64,
) -> io::Result<()> {
    let mut response = Response::new(());
    *response.status_mut() = reply.status;
    let fields = response.headers_mut();
    fields.reserve(reply.head.fields.len() + reply.extra.len() + 4);
    let shared = reply.head.fields.iter().map(|(name, value)| (name.clone(), value.clone()));
    for (name, value) in shared.chain(std::mem::take(&mut reply.extra)) {
        fields.append(name, value);
    }
    if !reply.head.has_date {
        fields.append(header::DATE, value(httpdate::fmt_http_date(connection.engine.clock.now())));
    }
    if let Some(age) = reply.age {
        fields.append(header::AGE, HeaderValue::from(age));
    }
    if reply.is_framed()
        && let Some(length) = reply.length
    {
        fields.append(header::CONTENT_LENGTH, HeaderValue::from(length));
    }
    fields.append("cache-status", value(format!("{}{}", connection.engine.name, reply.verdict)));

    let has_body = reply.is_framed() && !is_head && reply.length != Some(0);
    let mut stream = respond.send_response(response, !has_body).map_err(io::Error::other)?;
    if has_body && stream_body(&mut stream, &mut reply, connection.pace(), sent).await.is_err() {
        stream.send_reset(Reason::INTERNAL_ERROR);
    }
    Ok(())
}

async fn stream_body(
    stream: &mut SendStream<Frame>,
    reply: &mut Reply,
    pace: Pace<'_>,
    sent: &mut u64,
) -> io::Result<()> {
    loop {
        if matches!(reply.body, Body::Sliced(_)) && pace.account.is_heavy_while_over_three_quarters() {
            Box::pin(pace.account.wait_for_other_streams()).await;
        }
        let next = tokio::select! {
            biased;
            next = reply.body.next() => next?,
            // The origin may stay silent for long after the client has left.
            _ = poll_fn(|context| stream.poll_reset(context)) => return Err(io::ErrorKind::ConnectionAborted.into()),
        };
        let Some(mut piece) = next else { break };
        while let Some(Block { bytes: mut block, charge }) = piece.next_block(pace.account).await? {
            let mut charge = Some(charge);
            while !block.is_empty() {
                stream.reserve_capacity(block.len());
                while stream.capacity() == 0 {
                    let room = async {
                        poll_fn(|context| stream.poll_capacity(context))
                            .await
                            .and_then(Result::ok)
                            .ok_or(io::ErrorKind::BrokenPipe.into())
                    };
                    within(pace, room).await?;
                }
                let bytes = block.split_to(stream.capacity().min(block.len()));
                *sent += bytes.len() as u64;
                let frame = Frame { bytes, _charge: charge.take_if(|_| block.is_empty()) };
                let is_last = Some(*sent) == reply.length;
                stream.send_data(frame, is_last).map_err(io::Error::other)?;
                if is_last {
                    return Ok(());
                }
            }
        }
    }
    match reply.length {
        Some(_) => Err(io::ErrorKind::UnexpectedEof.into()),
        None => stream.send_data(Frame { bytes: Bytes::new(), _charge: None }, true).map_err(io::Error::other),
    }
}
