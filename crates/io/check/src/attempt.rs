//! One test of one server, on a connection of its own.

use std::io;

use bus::Outcome;
use plan::Check;
use steer::Target;
use tokio::net::TcpStream;

use crate::http;
use crate::tls::Connector;

/// `tls` is given for an https check, and only for one.
pub async fn attempt(check: &Check, tls: Option<&Connector>) -> Outcome {
    let mut stage = "connection";
    match tokio::time::timeout(check.timeout, converse(check, tls, &mut stage)).await {
        Ok(Ok(())) => Outcome::Passed,
        Ok(Err(outcome)) => outcome,
        Err(_) => Outcome::Failed(format!("no {stage} within {:?}", check.timeout)),
    }
}

async fn converse(check: &Check, tls: Option<&Connector>, stage: &mut &'static str) -> Result<(), Outcome> {
    let stream = match &check.target {
        Target::Address(address) => TcpStream::connect((*address, check.port)).await,
        Target::Alias(name) => TcpStream::connect((name.to_string(), check.port)).await,
    };
    let stream = stream.map_err(blame)?;
    let Some(request) = &check.http else { return Ok(()) };
    let _ = stream.set_nodelay(true);
    let default_port = if tls.is_some() { 443 } else { 80 };
    let host = request.host.clone().unwrap_or_else(|| match check.port {
        port if port == default_port => check.host(),
        port => format!("{}:{port}", check.host()),
    });
    match tls {
        None => {
            *stage = "reply";
            http::get(stream, request, &host).await
        }
        Some(tls) => {
            *stage = "TLS handshake";
            let name = request.host.as_ref().and_then(|host| host.split(':').next());
            let stream = tls.connect(name.map_or_else(|| check.target.to_string(), String::from), stream).await;
            *stage = "reply";
            http::get(stream.map_err(Outcome::Failed)?, request, &host).await
        }
    }
    .map_err(Outcome::Failed)
}

/// A node that runs out of files or ports must not take that for the death of every server.
fn blame(error: io::Error) -> Outcome {
    let ours = [libc::EMFILE, libc::ENFILE, libc::ENOMEM, libc::ENOBUFS, libc::EADDRNOTAVAIL, libc::EAFNOSUPPORT];
    let why = error.to_string().to_lowercase();
    let why = why.split(" (os error").next().unwrap_or_default();
    match error.raw_os_error() {
        Some(code) if ours.contains(&code) => Outcome::Unknown(format!("this node cannot connect: {why}")),
        _ => Outcome::Failed(why.into()),
    }
}
