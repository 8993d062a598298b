//! ClickHouse's HTTP interface, for threads that may block.

use std::io::{self, BufReader, Read};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{anyhow, bail};
use ask::web;
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::{Method, header};
use tokio::runtime::Runtime;
use tokio::time::timeout;
use url::Url;

use super::ClickHouse;

const CONNECT_PATIENCE: Duration = Duration::from_secs(3);
/// For a reply to begin, and for each later piece of it.
const PATIENCE: Duration = Duration::from_secs(120);
/// A reply waits until the query has ended well, or an error could follow a status of 200. An insert into a Distributed
/// table waits for the shards. Grouping goes to disk past a gibibyte.
const SETTINGS: [(&str, &str); 3] = [
    ("wait_end_of_query", "1"),
    ("insert_distributed_sync", "1"),
    ("max_bytes_before_external_group_by", "1073741824"),
];

pub struct Body {
    runtime: Runtime,
    rest: Incoming,
    piece: Bytes,
    _connection: web::Sender,
}

impl Read for Body {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.piece.is_empty() {
            match self.runtime.block_on(async { timeout(PATIENCE, self.rest.frame()).await })? {
                Some(frame) => self.piece = frame.map_err(io::Error::other)?.into_data().unwrap_or_default(),
                None => return Ok(0),
            }
        }
        let length = out.len().min(self.piece.len());
        out[..length].copy_from_slice(&self.piece.split_to(length));
        Ok(length)
    }
}

impl ClickHouse {
    /// To the next server, if one cannot be reached. The query is `statement` and then `body`.
    pub(super) fn post_to_any(&self, statement: &str, body: Bytes) -> anyhow::Result<BufReader<Body>> {
        let (urls, first, mut why) = (&self.server.urls, self.preferred.load(Relaxed), String::new());
        for at in (first..first + urls.len()).map(|at| at % urls.len()) {
            match self.exchange(&urls[at], statement, body.clone()) {
                Ok(reply) => return reply.inspect(|_| self.preferred.store(at, Relaxed)),
                Err(cause) => why = unreachable(&urls[at], &cause),
            }
        }
        bail!(why)
    }

    pub(super) fn post(&self, url: &Url, query: String) -> anyhow::Result<BufReader<Body>> {
        self.exchange(url, "", query.into()).map_err(|cause| anyhow!(unreachable(url, &cause)))?
    }

    /// The outer error is that no reply came.
    fn exchange(&self, server: &Url, statement: &str, body: Bytes) -> Result<anyhow::Result<BufReader<Body>>, String> {
        let mut url = server.clone();
        url.query_pairs_mut()
            .extend_pairs(SETTINGS)
            .extend_pairs((!statement.is_empty()).then_some(("query", statement)));
        let mut request = web::request(Method::POST, &url).header(header::CONTENT_LENGTH, body.len());
        if let Some((user, password)) = &self.server.login {
            let login = data_encoding::BASE64.encode(format!("{user}:{password}").as_bytes());
            request = request.header(header::AUTHORIZATION, format!("Basic {login}"));
        }
        let request = request.body(Full::new(body)).map_err(|error| error.to_string())?;
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(|error| error.to_string())?;
        let (response, connection) = runtime.block_on(async {
            let connect = async {
                let (host, port) = (url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or(80));
                web::open(web::connect(host, port, false).await.map_err(|error| input::cause(&error))?, &url, &self.tls)
                    .await
            };
            let mut sender = timeout(CONNECT_PATIENCE, connect).await.map_err(|_| "no connection in time")??;
            let response = timeout(PATIENCE, sender.send_request(request)).await.map_err(|_| "no reply in time")?;
            Ok::<_, String>((response.map_err(|error| error.to_string())?, sender))
        })?;
        let (status, rest) = (response.status(), response.into_body());
        let body =
            BufReader::with_capacity(1 << 16, Body { runtime, rest, piece: Bytes::new(), _connection: connection });
        if status.is_success() {
            return Ok(Ok(body));
        }
        let mut text = Vec::new();
        let _ = body.take(400).read_to_end(&mut text);
        let said = input::printable(String::from_utf8_lossy(&text).lines().next().unwrap_or_default());
        Ok(Err(anyhow!("ClickHouse at {server} says {}: {said}", status.as_u16())))
    }
}

fn unreachable(url: &Url, cause: &str) -> String {
    format!("cannot reach ClickHouse at {url}: {cause}")
}
