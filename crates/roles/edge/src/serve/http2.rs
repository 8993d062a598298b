//! One HTTP/2 connection (RFC 9113).

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cache::{fields, target};
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderValue, Method, Response, StatusCode, Version, header};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::parse::Refusal;
use super::wire::within;
use super::{Connection, IDLE_CHECK_EVERY, MAX_FIELDS, MAX_HEAD_BYTES};
use crate::body::{Upload, Uploader};
use crate::message::{ConnectionContext, Detail, Head, Interim, Reply, Request, host_of, value};
use crate::route::Exchange;

const MAX_STREAMS: u32 = 128;
const WINDOW_BYTES: u32 = 512 << 10;
const SEND_BUFFER_BYTES: usize = 128 << 10;

pub async fn serve(connection: Arc<Connection>, stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
    let mut builder = h2::server::Builder::new();
    builder.max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_HEAD_BYTES as u32);
    builder.initial_window_size(WINDOW_BYTES).initial_connection_window_size(2 * WINDOW_BYTES);
    let handshake = builder.max_send_buffer_size(SEND_BUFFER_BYTES).handshake::<_, Bytes>(stream);
    let mut peer = timeout(connection.engine.limits.client_timeout, handshake).await?.map_err(io::Error::other)?;
    let mut tasks = JoinSet::new();
    let mut idle = Duration::ZERO;
    let mut is_leaving = false;
    loop {
        let accepted = timeout(IDLE_CHECK_EVERY, peer.accept()).await;
        while tasks.try_join_next().is_some() {}
        match accepted {
            // A stream that the client resets frees its place at once, but what it began goes on.
            Ok(Some(Ok((_, mut respond)))) if tasks.len() >= 2 * MAX_STREAMS as usize => {
                respond.send_reset(Reason::REFUSED_STREAM)
            }
            Ok(Some(Ok((request, respond)))) => {
                idle = Duration::ZERO;
                tasks.spawn(answer(connection.clone(), request, respond));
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
    tasks.detach_all();
    Ok(())
}

async fn answer(
    connection: Arc<Connection>,
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) -> io::Result<()> {
    let (parts, body) = request.into_parts();
    let engine = &connection.engine;
    let is_head = parts.method == Method::HEAD;
    let length = parts.headers.get(header::CONTENT_LENGTH).and_then(|length| fields::number(length.as_bytes()));
    let expects_continue = parts.headers.contains_key(header::EXPECT);
    let (interim_sender, mut interims) = Interim::queue();
    let context = ConnectionContext { logins: Some(connection.logins.clone()), interims: Some(interim_sender) };
    let mut exchange = match read_request(&connection, parts, context) {
        Ok(request) => Exchange::begin(engine, request),
        Err(Refusal { status, why }) => {
            return send(&connection, respond, engine.router.refuse(status, Detail::Malformed, why), is_head, &mut 0)
                .await;
        }
    };
    let mut reading = JoinSet::new();
    let mut upload = None;
    if !(body.is_end_stream() || length == Some(0)) {
        let channel = Upload::channel(length);
        upload = Some(channel.upload);
        reading.spawn(receive(body, channel.uploader, engine.limits.stall_timeout()));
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
    send(&connection, respond, reply, is_head, &mut exchange.sent).await
}

fn send_interim(respond: &mut SendResponse<Bytes>, interim: &Interim) {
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

async fn receive(mut body: RecvStream, uploader: Uploader, stall_timeout: Duration) -> io::Result<()> {
    while let Some(chunk) = timeout(stall_timeout, body.data()).await? {
        let chunk = chunk.map_err(io::Error::other)?;
        let size = chunk.len();
        uploader.send(chunk).await?;
        body.flow_control().release_capacity(size).map_err(io::Error::other)?;
    }
    uploader.finish().await;
    Ok(())
}

async fn send(
    connection: &Connection,
    mut respond: SendResponse<Bytes>,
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
    if has_body && stream_body(&mut stream, &mut reply, connection.engine.limits.stall_timeout(), sent).await.is_err() {
        stream.send_reset(Reason::INTERNAL_ERROR);
    }
    Ok(())
}

async fn stream_body(
    stream: &mut SendStream<Bytes>,
    reply: &mut Reply,
    stall_timeout: Duration,
    sent: &mut u64,
) -> io::Result<()> {
    loop {
        let next = tokio::select! {
            biased;
            next = reply.body.next() => next?,
            // The origin may stay silent for long after the client has left.
            _ = poll_fn(|context| stream.poll_reset(context)) => return Err(io::ErrorKind::ConnectionAborted.into()),
        };
        let Some(mut piece) = next else { break };
        while let Some(mut block) = piece.take().await? {
            while !block.is_empty() {
                stream.reserve_capacity(block.len());
                while stream.capacity() == 0 {
                    let room = async {
                        poll_fn(|context| stream.poll_capacity(context))
                            .await
                            .and_then(Result::ok)
                            .ok_or(io::ErrorKind::BrokenPipe.into())
                    };
                    within(stall_timeout, room).await?;
                }
                let frame = block.split_to(stream.capacity().min(block.len()));
                *sent += frame.len() as u64;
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
        None => stream.send_data(Bytes::new(), true).map_err(io::Error::other),
    }
}
