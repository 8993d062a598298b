//! ClickHouse's HTTP interface, for threads that may block.

use std::io::{self, BufReader, Read};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use http_body_util::BodyExt;
use net::http::client::{self, Connection};
use net::http::{Bytes, Incoming, Method, StatusCode, header};
use tokio::runtime::Runtime;
use tokio::time::timeout;
use url::Url;

use super::error::{Error, TransportError, exception_code};
use super::rows::{self, Reader};
use crate::config::Server;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a reply may take to begin, and each later piece of it to come.
const REPLY_TIMEOUT: Duration = Duration::from_secs(120);
/// A question about one server's own state takes it no work, so the reply is given less time.
const INSPECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Of a reply that has no rows, this much is searched for an exception.
const MAX_MESSAGE_BYTES: u64 = 64 << 10;
/// A reply waits until the query has ended well, or an error could follow a status of 200. An insert into a Distributed
/// table waits for the shards. Grouping goes to disk past a gibibyte.
const SETTINGS: [Setting; 3] = [
    ("wait_end_of_query", "1"),
    ("insert_distributed_sync", "1"),
    ("max_bytes_before_external_group_by", "1073741824"),
];

/// A name and a value.
pub type Setting = (&'static str, &'static str);

pub struct Request {
    /// The start of the query, if the body is only its data.
    statement: String,
    body: Bytes,
    settings: Vec<Setting>,
    reply_timeout: Duration,
}

impl Request {
    pub fn statement(sql: String) -> Self {
        Self { statement: String::new(), body: sql.into(), settings: Vec::new(), reply_timeout: REPLY_TIMEOUT }
    }

    pub fn select(query: &str) -> Self {
        Self::statement(rows::marked(query))
    }

    pub fn insert(table: &str, rows: Bytes) -> Self {
        let statement = format!("INSERT INTO {table} FORMAT RowBinary");
        Self { statement, body: rows, settings: Vec::new(), reply_timeout: REPLY_TIMEOUT }
    }

    pub fn with_settings(self, settings: Vec<Setting>) -> Self {
        Self { settings, ..self }
    }
}

/// A reply whose status says that all is well. Its body may yet say otherwise.
pub struct Reply {
    server: Url,
    body: BufReader<Body>,
}

impl Reply {
    /// For a `SELECT`: gives `take` each row.
    pub fn each_row(mut self, mut take: impl FnMut(&mut Reader<'_>) -> io::Result<()>) -> anyhow::Result<()> {
        Reader::each(&mut self.body, &mut take)
    }

    /// For a statement that gives no rows: returns once it has ended well.
    pub fn finish(self) -> Result<(), Error> {
        let mut message = Vec::new();
        let read = self.body.take(MAX_MESSAGE_BYTES).read_to_end(&mut message);
        if exception_code(&String::from_utf8_lossy(&message)).is_some() {
            return Err(Error::refused(&self.server, 200, &message));
        }
        read.map(drop).map_err(|cause| Error::unreachable(&self.server, TransportError::Io(cause)))
    }
}

/// A reply's body, for a reader that blocks. Each read runs the connection's runtime until there is a piece to give.
struct Body {
    runtime: Runtime,
    rest: Incoming,
    piece: Bytes,
    _connection: Connection,
}

impl Read for Body {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.piece.is_empty() {
            match self.runtime.block_on(async { timeout(REPLY_TIMEOUT, self.rest.frame()).await })? {
                Some(frame) => self.piece = frame.map_err(io::Error::other)?.into_data().unwrap_or_default(),
                None => return Ok(0),
            }
        }
        let length = out.len().min(self.piece.len());
        out[..length].copy_from_slice(&self.piece.split_to(length));
        Ok(length)
    }
}

pub struct Client {
    /// The servers of the cluster. There is at least one.
    urls: Vec<Url>,
    /// The value of the `Authorization` field, if there is a login.
    authorization: Option<String>,
    http: client::Client,
    /// Which of the servers last took a request.
    preferred: AtomicUsize,
}

impl Client {
    pub fn new(server: &Server) -> Self {
        let is_secure = server.urls.iter().any(|url| url.scheme() == "https");
        Self {
            urls: server.urls.clone(),
            authorization: server.login.as_ref().map(|(user, password)| basic_authorization(user, password)),
            http: if is_secure { client::Client::new(&server.trust) } else { client::Client::without_tls() },
            preferred: 0.into(),
        }
    }

    /// Sends the request to the server that last took one, and on to the next if that cannot be reached, is busy or is
    /// read-only.
    pub fn send_to_any(&self, request: &Request) -> Result<Reply, Error> {
        let first = self.preferred.load(Relaxed);
        let mut index = first;
        loop {
            let next = (index + 1) % self.urls.len();
            match self.send(&self.urls[index], request) {
                Err(error) if error.is_about_the_server() && next != first => index = next,
                reply => return reply.inspect(|_| self.preferred.store(index, Relaxed)),
            }
        }
    }

    /// A statement without a result, at one server.
    pub fn execute(&self, server: &Url, sql: String) -> Result<(), Error> {
        self.send(server, &Request::statement(sql))?.finish()
    }

    /// The rows of a small query about one server's own state.
    pub fn inspect<T>(
        &self,
        server: &Url,
        query: &str,
        read: impl Fn(&mut Reader<'_>) -> io::Result<T>,
    ) -> anyhow::Result<Vec<T>> {
        let request = Request { reply_timeout: INSPECT_TIMEOUT, ..Request::select(query) };
        let mut found = Vec::new();
        self.send(server, &request)?.each_row(|row| read(row).map(|value| found.push(value)))?;
        Ok(found)
    }

    fn send(&self, server: &Url, request: &Request) -> Result<Reply, Error> {
        let (status, body) = self.exchange(server, request).map_err(|cause| Error::unreachable(server, cause))?;
        if status.is_success() {
            return Ok(Reply { server: server.clone(), body: BufReader::with_capacity(1 << 16, body) });
        }
        let mut message = Vec::new();
        // The status has already said that it failed, so a part of the reason will do.
        let _ = body.take(MAX_MESSAGE_BYTES).read_to_end(&mut message);
        Err(Error::refused(server, status.as_u16(), &message))
    }

    fn exchange(&self, server: &Url, request: &Request) -> Result<(StatusCode, Body), TransportError> {
        let mut url = server.clone();
        url.query_pairs_mut().extend_pairs(SETTINGS).extend_pairs(&request.settings);
        if !request.statement.is_empty() {
            url.query_pairs_mut().append_pair("query", &request.statement);
        }
        let mut head = client::request(Method::POST, &url).header(header::CONTENT_LENGTH, request.body.len());
        if let Some(authorization) = &self.authorization {
            head = head.header(header::AUTHORIZATION, authorization);
        }
        let message = head.body(request.body.clone().into()).map_err(TransportError::Request)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(TransportError::Io)?;
        let mut connection = runtime
            .block_on(async { timeout(CONNECT_TIMEOUT, self.http.connect(&url)).await })
            .map_err(|_| TransportError::ConnectTimedOut)?
            .map_err(TransportError::Connect)?;
        let response = runtime
            .block_on(async { timeout(request.reply_timeout, connection.send(message)).await })
            .map_err(|_| TransportError::ReplyTimedOut)?
            .map_err(TransportError::Http)?;
        let status = response.status();
        Ok((status, Body { runtime, rest: response.into_body(), piece: Bytes::new(), _connection: connection }))
    }
}

fn basic_authorization(user: &str, password: &str) -> String {
    format!("Basic {}", data_encoding::BASE64.encode(format!("{user}:{password}").as_bytes()))
}
