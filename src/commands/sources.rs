//! The part of `waypost status` for the sources of pools' members, and for the hosts that are looked up.

use input::printable;
use protocol::Status;
use protocol::discovery::{HostLookupStatus, ReadingStatus, SourceStatus};

use crate::output::Rows;

/// A table of the sources, one of the hosts, and a line for each that fails, as far as there is anything in them.
pub fn text(status: &Status) -> Vec<String> {
    let mut parts = Vec::new();
    if status.sources().next().is_some() {
        let header = ["POOL", "SOURCE", "MEMBERS", "STATE", "READ BY", ""];
        parts.push(Rows::new(header, status.sources().map(source_row)).text());
    }
    if !status.host_lookups.is_empty() {
        let header = ["HOST", "ADDRESSES", "STATE", "READ BY", ""];
        parts.push(Rows::new(header, status.host_lookups.iter().map(host_row)).text());
    }
    let of_sources = status
        .sources()
        .filter_map(|source| Some(format!("source {} of pool {}: {}", source.source, source.pool, source.trouble()?)));
    let of_hosts =
        status.host_lookups.iter().filter_map(|host| Some(format!("host {}: {}", host.host, host.trouble()?)));
    let faults: String = of_sources.chain(of_hosts).map(|fault| format!("FAULT    {}\n", printable(&fault))).collect();
    parts.extend((!faults.is_empty()).then_some(faults));
    parts
}

fn source_row(source: &SourceStatus) -> [String; 6] {
    [
        source.pool.clone(),
        source.source.clone(),
        source.members.to_string(),
        state(&source.reading).into(),
        source.reading.read_by.clone().unwrap_or_default(),
        remark(&source.reading),
    ]
}

fn host_row(host: &HostLookupStatus) -> [String; 5] {
    let addresses: Vec<String> = host.addresses.iter().map(ToString::to_string).collect();
    [
        host.host.clone(),
        addresses.join(", "),
        if host.lapsed { "lapsed" } else { state(&host.reading) }.into(),
        host.reading.read_by.clone().unwrap_or_default(),
        remark(&host.reading),
    ]
}

fn state(reading: &ReadingStatus) -> &'static str {
    match reading {
        ReadingStatus { fault: Some(_), .. } => "failing",
        ReadingStatus { read_by: None, .. } => "awaited",
        _ => "fresh",
    }
}

fn remark(reading: &ReadingStatus) -> String {
    let own_fault = reading.own_fault.as_ref().filter(|_| reading.fault.is_none());
    let remarks: Vec<String> =
        reading.warning.iter().cloned().chain(own_fault.map(|why| format!("not read here: {why}"))).collect();
    remarks.join("; ")
}
