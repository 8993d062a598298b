//! DNS over TLS (RFC 7858): one connection to a server, which all queries to it share.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use net::tls::Connector;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout, timeout_at};

use crate::Query;

/// How long a connection is kept without a query, and how long it may take to connect, or to give any reply.
const IDLE: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(4);
const MAX_WAITING: usize = 8192;

type Errand = (Vec<u8>, oneshot::Sender<Result<Vec<u8>, String>>);

pub struct Pipe {
    server: (SocketAddr, String, Connector),
    errands: Mutex<Option<mpsc::Sender<Errand>>>,
}

impl PartialEq for Pipe {
    fn eq(&self, other: &Self) -> bool {
        (self.server.0, &self.server.1) == (other.server.0, &other.server.1)
    }
}

impl Pipe {
    /// The server's certificate must be for `name`. Nothing is sent until a query is.
    pub fn new(address: SocketAddr, name: String, connector: Connector) -> Self {
        Self { server: (address, name, connector), errands: Mutex::new(None) }
    }

    /// A server may close a connection at any time, so a query that meets that is sent once more.
    pub async fn exchange(&self, query: &Query) -> io::Result<Vec<u8>> {
        for _ in 0..2 {
            let (sender, reply) = oneshot::channel();
            if self.open().send((query.bytes().to_vec(), sender)).await.is_ok()
                && let Ok(reply) = reply.await
            {
                return query.accept(reply.map_err(io::Error::other)?);
            }
        }
        Err(io::Error::other("it closed the connection"))
    }

    fn open(&self) -> mpsc::Sender<Errand> {
        let mut errands = self.errands.lock().unwrap_or_else(PoisonError::into_inner);
        errands.take_if(|errands| errands.is_closed());
        let start = || {
            let (sender, queue) = mpsc::channel(MAX_WAITING);
            tokio::spawn(carry(self.server.clone(), queue));
            sender
        };
        errands.get_or_insert_with(start).clone()
    }
}

async fn carry((address, name, connector): (SocketAddr, String, Connector), mut queue: mpsc::Receiver<Errand>) {
    let connect = async {
        let stream = TcpStream::connect(address).await.map_err(|error| error.kind().to_string())?;
        let _ = stream.set_nodelay(true);
        connector.connect(name, stream, "the name after `#`, and `ca`").await.map_err(|error| error.to_string())
    };
    match timeout(PATIENCE, connect).await.unwrap_or(Err("no connection in time".into())) {
        Ok(stream) => _ = converse(stream, queue).await,
        Err(why) => {
            queue.close();
            while let Some((_, sender)) = queue.recv().await {
                let _ = sender.send(Err(why.clone()));
            }
        }
    }
}

/// Queries are numbered anew, since their own IDs may clash.
async fn converse(
    mut stream: impl AsyncReadExt + AsyncWriteExt + Unpin,
    mut queue: mpsc::Receiver<Errand>,
) -> io::Result<()> {
    let mut waiting = HashMap::new();
    let mut input = Vec::new();
    let mut id = 0u16;
    let mut deadline = Instant::now() + IDLE;
    let mut is_owed = false;
    loop {
        input.reserve(4096);
        tokio::select! {
                    errand = queue.recv() => {
                        let Some((query, sender)) = errand else { return Ok(()) };
                        if !std::mem::replace(&mut is_owed, true) {
                            deadline = Instant::now() + PATIENCE;
                        }
                        id = id.wrapping_add(1);
                        waiting.insert(id, ([query[0], query[1]], sender));
                        let framed = [&(query.len() as u16).to_be_bytes(), &id.to_be_bytes(), &query[2..]].concat();
                        timeout(PATIENCE, async { stream.write_all(&framed).await.and(stream.flush().await) }).await??;
                    }
                    read = timeout_at(deadline, stream.read_buf(&mut input)) => {
                        if read?? == 0 {
                            return Ok(());
                        }
                        while let Some(reply) = take_message(&mut input) {
        deadline = Instant::now() + IDLE;
        is_owed = false;
                            if let Some((number, rest)) = reply.split_first_chunk()
                                && let Some((own, sender)) = waiting.remove(&u16::from_be_bytes(*number))
                            {
                                let _ = sender.send(Ok([&own, rest].concat()));
                            }
                        }
                    }
                }
    }
}

fn take_message(input: &mut Vec<u8>) -> Option<Vec<u8>> {
    let end = 2 + usize::from(u16::from_be_bytes(*input.first_chunk()?));
    (input.len() >= end).then(|| input.drain(..end).skip(2).collect())
}
