//! An ICMP echo.

use std::net::IpAddr;

use super::{Measurement, best_of_two};
use crate::path::{PATIENCE, Path};

pub async fn measure(path: &Path, address: IpAddr) -> Measurement {
    let pinger = path.pinger(address)?;
    best_of_two(path, || async { Ok(pinger.echo(address, 0, PATIENCE).await) }).await
}
