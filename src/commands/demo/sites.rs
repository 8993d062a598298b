//! Three real web servers on loopback, standing in for three sites.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Context;
use hyper::{Method, StatusCode};
use tokio::net::TcpListener;

use crate::node::http;

const PORT_ATTEMPTS: usize = 32;

pub struct Site {
    pub name: &'static str,
    pub address: Ipv4Addr,
    failed: AtomicBool,
}

impl Site {
    pub fn set_failed(&self, failed: bool) {
        self.failed.store(failed, Relaxed);
    }

    fn page(&self, method: &Method, path: &str) -> (StatusCode, String) {
        match (method, path) {
            (&Method::POST, "/fail" | "/restore") => {
                self.set_failed(path == "/fail");
                (StatusCode::OK, "done\n".into())
            }
            _ if self.failed.load(Relaxed) => {
                (StatusCode::SERVICE_UNAVAILABLE, format!("site {} has failed\n", self.name))
            }
            (_, "/health") => (StatusCode::OK, "ok\n".into()),
            _ => (StatusCode::OK, format!("Hello from site {}.\n", self.name)),
        }
    }
}

/// Starts the servers, each on its own address and all on one free port, which is returned.
pub async fn start() -> anyhow::Result<(Vec<Arc<Site>>, u16)> {
    let sites: Vec<Arc<Site>> = [("fra", 11), ("nyc", 12), ("sin", 13)]
        .map(|(name, host)| {
            Arc::new(Site { name, address: Ipv4Addr::new(127, 0, 0, host), failed: AtomicBool::new(false) })
        })
        .into();
    let mut bound = bind(&sites).await;
    for _ in 1..PORT_ATTEMPTS {
        if bound.is_err() {
            bound = bind(&sites).await;
        }
    }
    let (listeners, port) = bound.context("cannot start the demo's web servers on 127.0.0.11 to 127.0.0.13")?;
    for (listener, site) in listeners.into_iter().zip(sites.clone()) {
        tokio::spawn(http::serve(listener, move |method, path| std::future::ready(site.page(&method, &path))));
    }
    Ok((sites, port))
}

async fn bind(sites: &[Arc<Site>]) -> io::Result<(Vec<TcpListener>, u16)> {
    let (mut listeners, mut port) = (Vec::new(), 0);
    for site in sites {
        let listener = TcpListener::bind((site.address, port)).await?;
        port = listener.local_addr()?.port();
        listeners.push(listener);
    }
    Ok((listeners, port))
}
