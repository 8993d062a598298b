//! The queries of one connection over TCP (RFC 7766) or TLS (RFC 7858). No reply waits for that to an earlier query.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};

use crate::connections::Connection;
use crate::tcp::{Answerer, MAX_DEFERRED, Server};
use crate::{Action, Client, Responder, Stream, later, respond};

/// Replies are gathered up to this size and then written, so a client that does not read holds little more.
const WRITE_AT_BYTES: usize = 16 << 10;
const READ_BYTES: usize = 2048;

pub struct Pipeline<'a, R> {
    server: &'a Server<R>,
    client: Client,
    connection: &'a Connection,
    /// What has been read and not yet answered. It may end in the middle of a query.
    input: Vec<u8>,
    /// Replies that have yet to be written, each after its length.
    output: Vec<u8>,
    deferred: JoinSet<Vec<u8>>,
    /// The rest of a reply in many messages. No further query is answered until it has ended.
    transfer: Option<Stream>,
    has_replied: bool,
    /// This turns false when the client has closed its side or been idle too long, or the node stops.
    is_reading: bool,
    /// Only a reply moves the deadline on, so trickling bytes holds no connection open.
    deadline: Instant,
}

impl<'a, R: Responder> Pipeline<'a, R> {
    pub fn new(server: &'a Server<R>, client: Client, connection: &'a Connection) -> Self {
        Self {
            server,
            client,
            connection,
            input: Vec::new(),
            output: Vec::new(),
            deferred: JoinSet::new(),
            transfer: None,
            has_replied: false,
            is_reading: true,
            deadline: Instant::now() + server.idle_timeout(),
        }
    }

    /// Answers until no more is to be read and no reply is owed. `round_trip` is asked once, at the first reply.
    pub async fn serve<S: AsyncRead + AsyncWrite + Unpin>(
        &mut self,
        stream: &mut S,
        round_trip: impl Fn(&S) -> Option<Duration>,
    ) -> io::Result<()> {
        loop {
            if let Some(message) = self.transfer.as_mut().and_then(Iterator::next) {
                frame(&message, &mut self.output);
                // A quick reader would otherwise have the thread to itself.
                tokio::task::yield_now().await;
            } else {
                self.transfer = None;
                self.answer_queries();
            }
            if !self.output.is_empty() {
                if !self.has_replied
                    && let Some(time) = round_trip(stream)
                {
                    self.server.answerer.borrow_mut().responder.round_trip(self.client.address, time);
                }
                self.write_replies(stream).await?;
            } else if self.transfer.is_none() {
                if self.is_finished() {
                    return Ok(());
                }
                self.wait_for_work(stream).await?;
            }
        }
    }

    /// Takes whole queries from the input, until the output or the deferred replies are at their bound, or a transfer starts.
    fn answer_queries(&mut self) {
        let Answerer { responder, buffer } = &mut *self.server.answerer.borrow_mut();
        let mut rest = &self.input[..];
        while self.transfer.is_none()
            && self.deferred.len() < MAX_DEFERRED
            && self.output.len() < WRITE_AT_BYTES
            && let Some((len, after)) = rest.split_first_chunk()
            && let Some((query, after)) = after.split_at_checked(u16::from_be_bytes(*len).into())
        {
            match respond(responder, query, self.client, buffer) {
                Action::Reply(len) => frame(&buffer[..len], &mut self.output),
                Action::Later(reply) => {
                    if let Some(runtime) = later::runtime(responder) {
                        self.deferred.spawn_on(reply, runtime);
                    }
                }
                Action::Stream(messages) => self.transfer = Some(messages),
                Action::Silence => {}
            }
            rest = after;
        }
        let taken = self.input.len() - rest.len();
        self.input.drain(..taken);
    }

    async fn write_replies(&mut self, stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        self.has_replied = true;
        self.server.activity.connections.touch(self.connection);
        let write = async {
            stream.write_all(&self.output).await?;
            stream.flush().await
        };
        timeout(self.server.idle_timeout(), write).await??;
        self.output.clear();
        self.deadline = Instant::now() + self.server.idle_timeout();
        Ok(())
    }

    fn is_finished(&self) -> bool {
        self.deferred.is_empty() && (!self.is_reading || Instant::now() >= self.deadline)
    }

    /// Waits for a deferred reply, for more input, or for a reason to read no more.
    async fn wait_for_work(&mut self, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
        self.input.reserve(READ_BYTES);
        let may_read = self.is_reading && self.deferred.len() < MAX_DEFERRED;
        tokio::select! {
            biased;
            Some(reply) = self.deferred.join_next() => frame(&reply?, &mut self.output),
            read = timeout_at(self.deadline, stream.read_buf(&mut self.input)), if may_read => {
                self.is_reading = matches!(read, Ok(Ok(1..)));
            }
            () = self.server.stopped(), if self.is_reading && self.has_replied => self.is_reading = false,
            () = self.server.stopped_with_grace(), if self.is_reading => self.is_reading = false,
        }
        Ok(())
    }
}

/// Adds `reply` to `output`, after its length. An empty reply stands for silence.
fn frame(reply: &[u8], output: &mut Vec<u8>) {
    if !reply.is_empty() {
        output.extend_from_slice(&(reply.len() as u16).to_be_bytes());
        output.extend_from_slice(reply);
    }
}
