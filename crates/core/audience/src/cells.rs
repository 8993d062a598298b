//! Single values as users write them, in a table's cell or on the command line. Each error says what is wrong.

use std::net::SocketAddr;

use input::{printable, quote};
use wire::Name;

use crate::Micros;

const DNS_PORT: u16 = 53;
const MAX_TTL: u64 = 7 * 86_400;
/// Unix seconds have this many digits.
const DIGITS_OF_A_TIME: usize = 10;

/// A number that is not negative, with a decimal point or a decimal comma.
pub(crate) fn number(cell: &str) -> Option<f64> {
    cell.replace(',', ".").parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0)
}

/// A spreadsheet may have put an apostrophe before the name, to mark it as text.
pub(crate) fn name(cell: &str) -> Result<Name, String> {
    let name = cell.trim_start_matches('\'');
    if name.is_empty() {
        return Err("the name is empty".into());
    }
    wire::typed::domain(name).map_err(|why| format!("{} is not a domain name: {why}", quote(cell)))
}

pub(crate) fn time(cell: &str) -> Result<Micros, String> {
    let mut text = cell.to_owned();
    // A spreadsheet shows a large number with an exponent, and may then save no more digits than it shows.
    if cell.contains(['e', 'E'])
        && let Some(seconds) = number(cell)
    {
        let digits = cell.chars().take_while(|c| !c.is_alphabetic()).filter(char::is_ascii_digit).count();
        if digits < DIGITS_OF_A_TIME {
            return Err(format!(
                "the time {} has lost its seconds; format that column as a number before saving",
                quote(cell)
            ));
        }
        text = format!("{seconds:.6}");
    }
    input::time::parse_time(&text)
        .ok_or_else(|| format!("the time {} must be Unix seconds, or such as 2026-12-21T10:00:00Z", quote(cell)))
}

/// A TTL in seconds, from a bare number or from a duration with its unit.
pub fn ttl(text: &str) -> Result<u32, &'static str> {
    let with_unit = || input::parse_duration(text).filter(|time| time.subsec_nanos() == 0).map(|time| time.as_secs());
    match text.trim().parse().ok().or_else(with_unit) {
        Some(seconds @ 1..=MAX_TTL) => Ok(seconds as u32),
        _ => Err("it must be whole seconds, up to a week, such as 300 or 5m"),
    }
}

pub fn resolver_address(text: &str) -> Result<SocketAddr, &'static str> {
    if text.contains(['/', '*', '-']) {
        return Err("it must be one resolver's address; ranges are never scanned");
    }
    input::parse_server(text, DNS_PORT)
        .ok_or("it must be a host's IP address, perhaps with a port, such as 10.0.0.53 or [fd00::53]:5301")
}

/// What logs and results call the resolver at this address. The usual port is left out.
pub fn address_label(resolver: SocketAddr) -> String {
    if resolver.port() == DNS_PORT { resolver.ip().to_string() } else { resolver.to_string() }
}

/// The one spelling of a resolver that is given by its address, or by any other name.
pub fn resolver_label(cell: &str) -> String {
    match resolver_address(cell) {
        Ok(address) => address_label(address),
        Err(_) => printable(&cell.to_lowercase()),
    }
}
