//! Prometheus's `http_sd`.

use std::time::Duration;

use net::http::StatusCode;
use plan::discover::HttpSource;
use tokio::sync::Semaphore;
use tokio::time::sleep;

use crate::target_groups::{self, Format};
use crate::web::{Credentials, WebClient};
use crate::{Listing, Report, SourceError};

/// After a failure the server is asked again at least this often.
const LONGEST_RETRY: Duration = Duration::from_secs(10);

/// The requests that may be under way, each with a descriptor. Sources with `public_only` are usually customers', and
/// have their own share so that they cannot delay the provider's.
static REQUESTS: Semaphore = Semaphore::const_new(32);
static PUBLIC_REQUESTS: Semaphore = Semaphore::const_new(32);

pub async fn follow(source: &HttpSource, public_only: bool, report: Report<'_>) {
    let mut client = WebClient::new(public_only);
    loop {
        // Neither semaphore is ever closed.
        let turn = if public_only { &PUBLIC_REQUESTS } else { &REQUESTS }.acquire().await;
        let reading = fetch(source, &mut client).await;
        drop(turn);
        let pause = if reading.is_ok() { source.every } else { source.every.min(LONGEST_RETRY) };
        report(reading);
        sleep(pause).await;
    }
}

async fn fetch(source: &HttpSource, client: &mut WebClient) -> Result<Listing, SourceError> {
    let server = source.server.clone();
    let credentials = net::blocking(move || Credentials::read(&server)).await?;
    let interval = source.every.as_secs_f64().to_string();
    let fields = [("x-prometheus-refresh-interval-seconds", &*interval)];
    let reply = client.get(&source.server.url, None, credentials, &fields).await?;
    if reply.status != StatusCode::OK {
        return Err(SourceError::Refused { status: reply.status, reason: None });
    }
    let body = reply.whole_body(target_groups::MAX_BYTES).await?;
    net::blocking(move || target_groups::parse(body, Format::Json)).await
}
