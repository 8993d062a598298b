//! `waypost census passive`.

use std::path::Path;

use audience::MAX_EVENTS;
use audience::passive::{Refill, Refills};
use audience::results::Results;
use net::Clock;
use wire::Name;

use super::page;
use crate::cli::census::{Passive, Recorded};
use crate::config::{self, Invalid};
use crate::output::count;
use crate::reading::{self, Traffic, warn};

/// Where the traffic came from.
struct Source {
    /// Whose traffic it is, such as "2 nodes", if that is known.
    owners: Option<String>,
    warnings: Vec<String>,
}

pub fn run(config: &Path, arguments: &Passive) -> anyhow::Result<()> {
    let Passive { recorded, ttl, wanted, .. } = arguments;
    let mut refills = Refills::new(*ttl);
    let Source { owners, mut warnings } = if recorded.files.is_empty() {
        read_clickhouse(config, arguments, &mut refills)?
    } else {
        read_files(recorded, &mut refills)?
    };
    if refills.taken() == MAX_EVENTS {
        warnings.push(format!("only the first {MAX_EVENTS} queries are used; narrow them with --name"));
    }
    if refills.taken() == 0 {
        warn(&warnings);
        if refills.without_ttl() > 0 {
            anyhow::bail!("no response shows a TTL; give it with --ttl");
        }
        anyhow::bail!("there is no {} query with a time and a source to go by", recorded.rtype);
    }
    if refills.without_ttl() > 0 {
        let queries = count(refills.without_ttl(), "query");
        warnings.push(format!("left out {queries} without a TTL in the response; give one with --ttl"));
    }

    let log = refills.into_log();
    let mut results = Results::of(&log, &wanted.settings(), None);
    let whose = owners.map(|owners| format!(" This is that of {owners}.")).unwrap_or_default();
    results.notes.insert(0, format!("Resolvers spread their refills over all of a zone's name servers, so without the traffic of every one the estimates are far too low.{whose}"));
    page::show(&results, &log, wanted, "census passive")?;
    warn(&warnings);
    Ok(())
}

fn read_clickhouse(config: &Path, arguments: &Passive, refills: &mut Refills) -> anyhow::Result<Source> {
    let Passive { recorded, last, .. } = arguments;
    let absent = || Invalid("error: name the captures, or with -c a node that has `clickhouse` in [history]".into());
    let (clickhouse, _) =
        config.exists().then(|| config::find_clickhouse(config)).transpose()?.flatten().ok_or_else(absent)?;
    let warning = crate::commands::cluster::settle(config, &clickhouse)?;
    let now = Clock::SYSTEM.unix_seconds();
    let times = now.saturating_sub(last.as_secs()) as i64..now as i64 + 1;
    let nodes = clickhouse.lookups().refills(&recorded.names, recorded.rtype, times, MAX_EVENTS, |row| {
        if let Ok(name) = Name::parse(&row.name) {
            refills.add(row.client, name, Refill { time: row.time, ttl: row.ttl });
        }
    })?;
    for node in &nodes {
        refills.cover(node.first);
        refills.cover(node.last);
    }
    Ok(Source { owners: Some(count(nodes.len(), "node")), warnings: warning.into_iter().collect() })
}

fn read_files(recorded: &Recorded, refills: &mut Refills) -> anyhow::Result<Source> {
    let selection = recorded.selection();
    let warnings = reading::each(&recorded.files, &recorded.ports, |traffic| {
        if let Traffic::Lookup(lookup) = traffic {
            refills.add_lookup(lookup, &selection);
        }
    })?;
    let servers = refills.server_count();
    Ok(Source { owners: (servers > 0).then(|| count(servers, "server address")), warnings })
}
