//! The edge's part of `waypost status`.

use input::printable;
use protocol::{CertificateStatus, EdgeStatus, EventStatus, HostStatus};

use crate::display::{percent, size};
use crate::output::{Rows, word};

/// Of more hosts, only those that have been asked for are shown.
const ALL_SHOWN: usize = 50;

pub fn text(edge: &EdgeStatus) -> String {
    let listeners = [("http", &edge.listen), ("https", &edge.listen_tls), ("ftp", &edge.listen_ftp)];
    let listen: Vec<String> = listeners
        .iter()
        .flat_map(|(scheme, addresses)| addresses.iter().map(move |address| format!("{scheme}://{address}")))
        .collect();
    let counts = [
        ("connections refused", edge.connections_refused),
        ("requests refused", edge.requests_refused),
        ("log lines dropped", edge.log_lines_dropped),
        ("disk errors", edge.disk_errors),
        ("files evicted for the disk's reserve", edge.disk_evicted_for_reserve),
    ];
    let counts: String =
        counts.iter().filter(|(_, count)| *count > 0).map(|(what, count)| format!(", {what} {count}")).collect();
    let fault = edge
        .disk_fault
        .as_ref()
        .map(|why| format!(", which CANNOT BE WRITTEN: {}", printable(why)))
        .unwrap_or_default();
    let listen = listen.join(", ");
    let memory = size(edge.memory_bytes);
    let disk = size(edge.disk_bytes);
    let mut head = format!(
        "edge     {listen}; connections {}{counts}\ncontent  {memory} in memory, {disk} on disk{fault}\n",
        edge.connections
    );

    let shed = edge.shed.iter().filter(|(_, count)| **count > 0);
    let shed: Vec<String> = shed.map(|(action, count)| format!("{} {count}", action.replace('_', " "))).collect();
    if !shed.is_empty() {
        head += &format!("shed     {}\n", printable(&shed.join(", ")));
    }
    let host = |host: &HostStatus| {
        let rate = if host.requests > 0 { percent(host.hits, host.requests) } else { String::new() };
        let fault = host.origin_fault.as_ref().map(|why| format!("the origin fails: {why}")).unwrap_or_default();
        [
            host.host.clone(),
            host.requests.to_string(),
            rate,
            host.errors.to_string(),
            size(host.bytes),
            size(host.origin_bytes),
            fault,
        ]
    };
    let event = |event: &EventStatus| {
        let url = format!("{}{}", event.host, event.path);
        let source = if event.pushed { "pushed" } else { "pulled" };
        [
            event.name.clone(),
            url,
            source.into(),
            word(event.state),
            event.files.to_string(),
            size(event.bytes),
            event.last_push.clone().unwrap_or("-".into()),
        ]
    };
    let certificate = |one: &CertificateStatus| {
        [
            one.names.join(", "),
            one.source.clone(),
            one.expires.clone().unwrap_or("not yet issued".into()),
            one.fault.clone().unwrap_or_default(),
        ]
    };
    let hosts = edge.hosts.iter().filter(|host| host.requests > 0 || edge.hosts.len() <= ALL_SHOWN);
    let tables = [
        (
            edge.hosts.len(),
            Rows::new(["HOST", "REQUESTS", "HIT RATE", "ERRORS", "SENT", "FROM ORIGIN", ""], hosts.map(host)),
        ),
        (
            edge.events.len(),
            Rows::new(["EVENT", "AT", "SOURCE", "STATE", "FILES", "SIZE", "LAST FILE"], edge.events.iter().map(event)),
        ),
        (
            edge.certificates.len(),
            Rows::new(["CERTIFICATE FOR", "FROM", "EXPIRES", ""], edge.certificates.iter().map(certificate)),
        ),
    ];
    tables.iter().filter(|(rows, _)| *rows > 0).fold(head, |text, (_, table)| text + "\n" + &table.text())
}
