//! Three real edges on loopback, standing in for three sites, and the origin behind them.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};
use std::{fs, io};

use anyhow::Context;
use net::http::{Method, StatusCode};
use plan::revision::Revision;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tracing::instrument::WithSubscriber;
use tracing::subscriber::NoSubscriber;

use crate::wiring::{self, DemoPart, RunningNode, Start};

const SITES: [(&str, u8); 3] = [("fra", 11), ("nyc", 12), ("sin", 13)];
/// So that a miss looks like one.
const SHOP_DELAY: Duration = Duration::from_millis(25);
const PORT_ATTEMPTS: usize = 32;
const MAX_REPLY_BYTES: u64 = 64 << 10;

pub struct Site {
    pub name: &'static str,
    pub address: SocketAddr,
    pub config: PathBuf,
    failed: Arc<AtomicBool>,
    _edge: RunningNode,
}

impl Site {
    pub fn set_failed(&self, failed: bool) {
        self.failed.store(failed, Relaxed);
    }

    /// The edge's whole reply.
    pub async fn get(&self, host: &str, path: &str) -> io::Result<String> {
        let mut stream = TcpStream::connect(self.address).await?;
        let mut reply = String::new();
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {host}\r\n\r\n").as_bytes()).await?;
        stream.take(MAX_REPLY_BYTES).read_to_string(&mut reply).await.map(|_| reply)
    }
}

/// The origin's page for the edge that the path's first segment names.
fn page(failures: &[Arc<AtomicBool>], method: &Method, path: &str) -> (StatusCode, String) {
    let is_asking = |((name, _), failed)| Some((name, failed, path.strip_prefix('/')?.strip_prefix(name)?));
    let Some((name, failed, path)) = SITES.into_iter().zip(failures).find_map(is_asking) else {
        return (StatusCode::NOT_FOUND, "ask one of the edges\n".into());
    };
    match (method, path) {
        (&Method::POST, "/fail" | "/restore") => {
            failed.store(path == "/fail", Relaxed);
            (StatusCode::OK, "done\n".into())
        }
        _ if failed.load(Relaxed) => (StatusCode::SERVICE_UNAVAILABLE, format!("site {name} has failed\n")),
        (_, "/health") => (StatusCode::OK, "ok\n".into()),
        (_, "/news") => (
            StatusCode::OK,
            format!("The origin wrote this at {}.\n", humantime::format_rfc3339_seconds(SystemTime::now())),
        ),
        (_, "/shop/index.html") => {
            let photos: String =
                (1..=8).map(|_| format!("<img src=\"photo-{}.jpg\" alt=\"\">", fastrand::u16(..))).collect();
            (
                StatusCode::OK,
                format!("<!doctype html><title>Shop</title><link rel=\"stylesheet\" href=\"style.css\">{photos}\n"),
            )
        }
        _ if path.starts_with("/shop/") => (StatusCode::OK, " ".repeat(2000 * path.len())),
        _ => (StatusCode::OK, format!("Hello from site {name}.\n")),
    }
}

/// A port that is free on every edge's address, and on the canary's.
pub fn choose_port() -> anyhow::Result<u16> {
    (0..PORT_ATTEMPTS).find_map(|_| free_port().ok()).context("cannot listen on 127.0.0.11 to 127.0.0.14")
}

/// Starts the edges, each on its own address.
pub async fn start(folder: &Path, port: u16, revision: &Revision, part: &DemoPart) -> anyhow::Result<Vec<Site>> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let failures = SITES.map(|_| Arc::default());
    let origin = listener.local_addr()?;
    let mut sites = Vec::new();
    for ((name, host), failed) in SITES.into_iter().zip(failures.clone()) {
        let address = SocketAddr::from(([127, 0, 0, host], port));
        let config = folder.join(name).join("waypost.toml");
        let text = include_str!("edge.toml").replace("SITE", name).replace("EDGE_ADDRESS", &address.ip().to_string());
        fs::create_dir(folder.join(name))?;
        fs::write(&config, text.replace("WEB_PORT", &port.to_string()).replace("ORIGIN_ADDRESS", &origin.to_string()))?;
        super::write_revision(&folder.join(name), revision)?;
        // Only the steering node says that it is ready.
        let edge = wiring::start(&config, Start::Demo(part.clone())).with_subscriber(NoSubscriber::new()).await?;
        sites.push(Site { name, address, config, failed, _edge: edge });
    }
    let serving = net::http::server::serve_text(listener, move |method, path| {
        let reply = page(&failures, &method, &path);
        async move {
            tokio::time::sleep(if path.contains("/shop/") { SHOP_DELAY } else { Duration::ZERO }).await;
            reply
        }
    });
    tokio::spawn(net::Supervisor::of_process().clone().watch("demo origin", serving));
    Ok(sites)
}

fn free_port() -> io::Result<u16> {
    let edges = SITES.iter().map(|(_, host)| Ipv4Addr::new(127, 0, 0, *host));
    let mut addresses = edges.chain([super::canary::ADDRESS]);
    addresses.try_fold(0, |port, address| Ok(listen::bind_tcp((address, port).into())?.local_addr()?.port()))
}
