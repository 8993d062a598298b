//! What it costs to change a zone, and to start with a large one. All updates are simulated.

pub mod answering;
pub mod cost;
pub mod neighbours;
pub mod rate;
pub mod restart;
mod updater;

use std::fmt::Write;
use std::net::Ipv4Addr;

use crate::servers::{ZONE_HEAD, Zones};

const ZONE: &str = "bench.test";
/// A name that every zone of hosts has.
const FIRST_HOST: &str = "host0.bench.test";

fn hosts_text(hosts: u32) -> anyhow::Result<String> {
    let mut text = String::from(ZONE_HEAD);
    for host in 0..hosts {
        writeln!(text, "host{host} A {}", Ipv4Addr::from_bits(0x0a00_0000 + host))?;
    }
    Ok(text)
}

/// The zone with one address record for each of so many hosts.
fn zone_of_hosts(hosts: u32) -> anyhow::Result<Zones> {
    Zones::write([(ZONE.into(), hosts_text(hosts)?)])
}

fn signing_key(is_signed: bool) -> &'static str {
    if is_signed { "sign = true\n" } else { "" }
}
