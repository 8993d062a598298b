//! An ICMP echo.

use std::net::IpAddr;

use super::{Measurement, best_of_two};
use crate::path::{Path, REPLY_TIMEOUT};

pub async fn measure(path: &Path, address: IpAddr) -> Measurement {
    let pinger = path.pinger(address)?;
    // A request that cannot leave gives no figure. That may hold for this one network, so it is no fault of the method.
    best_of_two(path, || async { Ok(pinger.echo(address, 0, REPLY_TIMEOUT).await.unwrap_or(None)) }).await
}
