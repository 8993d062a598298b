//! IP networks, as users write them.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::{Problems, Value};

/// Reads a prefix, or a single address.
pub fn network(value: &Value, problems: &mut Problems) -> Option<IpNet> {
    parse_network(value.as_text().unwrap_or_default().trim()).map_or_else(|wanted| value.wrong(&wanted, problems), Some)
}

/// The error says what the text must be.
pub fn parse_network(text: &str) -> Result<IpNet, String> {
    let parse = || {
        // The address is read alone first, since the standard library refuses the leading zeros that some read as octal.
        let address: IpAddr = text.split('/').next()?.parse().ok()?;
        if text.contains('/') { text.parse().ok() } else { Some(IpNet::from(address)) }
    };
    let network: IpNet = parse().ok_or("a prefix such as \"10.1.0.0/16\" or \"2001:db8::/32\"")?;
    if network != network.trunc() {
        return Err(format!("the start of its prefix; did you mean `{}`?", network.trunc()));
    }
    Ok(network)
}
