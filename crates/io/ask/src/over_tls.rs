//! DNS over TLS (RFC 7858): one connection to a server, which all queries to it share.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use net::tls::{ClientStream, Connector, HandshakeError};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout, timeout_at};

use crate::Query;

/// How long a connection is kept without a query.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long the server may take to connect, to take a query, or to give any reply while one is owed.
const SERVER_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_QUEUED: usize = 8192;
const READ_BYTES: usize = 4096;

/// Asks one server over TLS. It connects when it has a query, and again whenever the connection has ended.
pub struct TlsClient {
    server: Server,
    /// The way to the task that has the connection. The queue closes when that task ends, even by a panic.
    queue: Mutex<Option<mpsc::Sender<QueuedQuery>>>,
}

#[derive(Clone)]
struct Server {
    address: SocketAddr,
    name: String,
    connector: Connector,
}

#[derive(Debug, thiserror::Error)]
enum ConnectError {
    #[error("{0}")]
    Tcp(io::ErrorKind),
    #[error("{0}")]
    Tls(HandshakeError),
    #[error("no connection in time")]
    TimedOut,
}

/// Sending on this fails only if the asker has given up, which is harmless. Dropping it has the asker try again.
type ReplySender = oneshot::Sender<Result<Vec<u8>, Arc<ConnectError>>>;

struct QueuedQuery {
    message: Vec<u8>,
    reply_to: ReplySender,
}

impl PartialEq for TlsClient {
    fn eq(&self, other: &Self) -> bool {
        self.server.address == other.server.address && self.server.name == other.server.name
    }
}

impl TlsClient {
    /// The server's certificate must be for `name`.
    pub fn new(address: SocketAddr, name: String, connector: Connector) -> Self {
        Self { server: Server { address, name, connector }, queue: Mutex::new(None) }
    }

    /// A server may close a connection at any time, so a query that meets that is sent once more.
    pub async fn exchange(&self, query: &Query) -> io::Result<Vec<u8>> {
        for _ in 0..2 {
            let (reply_to, reply) = oneshot::channel();
            if self.open_queue().send(QueuedQuery { message: query.bytes().to_vec(), reply_to }).await.is_ok()
                && let Ok(reply) = reply.await
            {
                return query.accept(reply.map_err(io::Error::other)?);
            }
        }
        Err(io::Error::other("it closed the connection"))
    }

    /// The queue of the running connection, or else of a new one.
    fn open_queue(&self) -> mpsc::Sender<QueuedQuery> {
        let mut queue = self.queue.lock();
        if let Some(open) = queue.as_ref().filter(|queue| !queue.is_closed()) {
            return open.clone();
        }
        let (sender, receiver) = mpsc::channel(MAX_QUEUED);
        tokio::spawn(self.server.clone().carry(receiver));
        queue.insert(sender).clone()
    }
}

impl Server {
    /// Connects, and carries the queries of `queue` for as long as that connection lasts.
    async fn carry(self, mut queue: mpsc::Receiver<QueuedQuery>) {
        match timeout(SERVER_TIMEOUT, self.connect()).await.unwrap_or(Err(ConnectError::TimedOut)) {
            Ok(stream) => {
                // However the connection ends, those who still wait see their senders dropped, and ask again.
                let _ = Connection::new(stream).run(queue).await;
            }
            Err(error) => {
                let error = Arc::new(error);
                queue.close();
                while let Some(query) = queue.recv().await {
                    let _ = query.reply_to.send(Err(error.clone()));
                }
            }
        }
    }

    async fn connect(self) -> Result<ClientStream, ConnectError> {
        let stream = TcpStream::connect(self.address).await.map_err(|error| ConnectError::Tcp(error.kind()))?;
        net::tcp::send_without_delay(&stream);
        self.connector.connect(self.name, stream, "the name after `#`, and `ca`").await.map_err(ConnectError::Tls)
    }
}

struct Connection {
    stream: ClientStream,
    /// What has been read of the next replies.
    input: Vec<u8>,
    /// Queries are numbered anew on the connection, since their own IDs may clash.
    last_id: u16,
    /// The queries that have no reply yet, by their IDs on the connection.
    in_flight: HashMap<u16, InFlight>,
    /// Whether a query has been sent since the last reply came.
    is_reply_owed: bool,
    /// The connection is closed if nothing has come by then.
    deadline: Instant,
}

struct InFlight {
    original_id: [u8; 2],
    reply_to: ReplySender,
}

impl Connection {
    fn new(stream: ClientStream) -> Self {
        let deadline = Instant::now() + IDLE_TIMEOUT;
        Self { stream, input: Vec::new(), last_id: 0, in_flight: HashMap::new(), is_reply_owed: false, deadline }
    }

    async fn run(mut self, mut queue: mpsc::Receiver<QueuedQuery>) -> io::Result<()> {
        loop {
            self.input.reserve(READ_BYTES);
            tokio::select! {
                query = queue.recv() => match query {
                    Some(query) => self.send(query).await?,
                    None => return Ok(()),
                },
                read = timeout_at(self.deadline, self.stream.read_buf(&mut self.input)) => match read?? {
                    0 => return Ok(()),
                    _ => self.deliver_replies(),
                },
            }
        }
    }

    async fn send(&mut self, QueuedQuery { message, reply_to }: QueuedQuery) -> io::Result<()> {
        if !self.is_reply_owed {
            self.is_reply_owed = true;
            self.deadline = Instant::now() + SERVER_TIMEOUT;
        }
        self.last_id = self.last_id.wrapping_add(1);
        self.in_flight.insert(self.last_id, InFlight { original_id: [message[0], message[1]], reply_to });
        let framed = [&(message.len() as u16).to_be_bytes(), &self.last_id.to_be_bytes(), &message[2..]].concat();
        let write = async {
            self.stream.write_all(&framed).await?;
            self.stream.flush().await
        };
        timeout(SERVER_TIMEOUT, write).await?
    }

    fn deliver_replies(&mut self) {
        while let Some(mut reply) = take_message(&mut self.input) {
            self.deadline = Instant::now() + IDLE_TIMEOUT;
            self.is_reply_owed = false;
            if let Some(id) = reply.first_chunk_mut()
                && let Some(query) = self.in_flight.remove(&u16::from_be_bytes(*id))
            {
                *id = query.original_id;
                let _ = query.reply_to.send(Ok(reply));
            }
        }
    }
}

/// Takes the first message from `input`, if all of it has come.
fn take_message(input: &mut Vec<u8>) -> Option<Vec<u8>> {
    let end = 2 + usize::from(u16::from_be_bytes(*input.first_chunk()?));
    if input.len() < end {
        return None;
    }
    Some(input.drain(..end).skip(2).collect())
}
