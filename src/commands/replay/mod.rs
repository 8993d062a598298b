//! `waypost replay`: recorded queries through this configuration, beside the plan that is live.

use std::collections::HashMap;
use std::path::Path;

use analysis::{Addr, Lookup, Pairer};
use anyhow::bail;
use authority::{Assumptions, Steering};
use capture::{Reader, Settings};
use input::{did_you_mean, quote};
use protocol::{Asked, Status};
use steer::{Comparison, Sides, Spread, Tally};
use wire::Name;

use crate::cli::Replay;
use crate::client;
use crate::config::{self, Config, Invalid};
use crate::display::{self, Table, section, text, thousands};
use crate::output::{Rows, emit};
use crate::reading::{Reading, warn};

/// So many distinct queries are gathered before they are tried, and so many go to the node at a time.
const GATHERED: usize = 200_000;
const SENT: usize = 2000;

/// What the candidate is compared with.
enum Live<'a> {
    Node(&'a Path),
    Here(Box<Steering>),
}

pub fn run(config: &Path, arguments: &Replay) -> anyhow::Result<()> {
    let mut warnings = Vec::new();
    let node = status(config, arguments.live.as_deref())?;
    let candidate = state(config, node.as_ref(), &arguments.fail, &mut warnings)?;
    let live = match &node {
        Some((path, _)) => Live::Node(path),
        None => {
            let path = arguments.live.as_deref().unwrap_or(config);
            warnings
                .push(format!("no node is running, so `live` is {} as written, with every server up", path.display()));
            Live::Here(Box::new(state(path, None, &[], &mut Vec::new())?))
        }
    };

    let settings = Settings { ports: arguments.ports.clone(), ..Settings::default() };
    let mut reading = Reading::start(Reader::open(&arguments.files, settings).map_err(anyhow::Error::msg)?)?;
    reading.show_progress();
    let mut pairer = Pairer::new(analysis::Limits::default().unpaired, analysis::Input::Recorded);
    let mut gathered = HashMap::new();
    let mut tally = Tally::default();
    while let Some(batch) = reading.next()? {
        for event in &batch.events {
            if let analysis::Event::Message(message) = event {
                pairer.take(message, batch, &mut |lookup| gather(lookup, &mut gathered));
            }
        }
        if gathered.len() >= GATHERED {
            compare(&mut gathered, &live, &candidate, &mut tally)?;
        }
    }
    pairer.finish(&mut |lookup| gather(lookup, &mut gathered));
    compare(&mut gathered, &live, &candidate, &mut tally)?;

    let comparison = tally.finish(if arguments.top == 0 { usize::MAX } else { arguments.top });
    warnings.extend(reading.warnings(comparison.queries == 0));
    warnings
        .extend((comparison.queries > 0 && comparison.sites.is_empty()).then(|| "no query is for a service".into()));
    emit(arguments.output.format, &comparison, || page(&comparison, &arguments.fail), || rows(&comparison))?;
    warn(&warnings);
    Ok(())
}

/// The running node's, with the configuration through which it is reached.
fn status<'a>(config: &'a Path, live: Option<&'a Path>) -> anyhow::Result<Option<(&'a Path, Status)>> {
    let path = live.unwrap_or(config);
    match client::Client::of(path)?.status() {
        Ok(status) => Ok(Some((path, status))),
        Err(error) if error.is::<client::NotRunning>() => Ok(None),
        Err(error) => Err(error),
    }
}

/// A configuration as it would stand on the node: with the node's drains, latencies, pins and signals.
fn state(
    path: &Path,
    node: Option<&(&Path, Status)>,
    failed: &[String],
    warnings: &mut Vec<String>,
) -> anyhow::Result<Steering> {
    let (config, problems) = config::load(path);
    let Some(Config { settings, plan, .. }) = config else { bail!(Invalid::listing(&problems)) };
    let find = |site: &String| {
        plan.site(site).ok_or_else(|| {
            let hint = did_you_mean(site, plan.topology.sites.iter().map(|site| site.name.as_str()));
            Invalid(format!(
                "error: --fail names unknown site {}{}",
                quote(site),
                hint.map(|hint| format!("; {hint}")).unwrap_or_default()
            ))
        })
    };
    let failed_sites = failed.iter().map(find).collect::<Result<_, _>>()?;
    let data_dir = node.map_or(Ok(settings.data_dir), |(path, _)| config::find_data_dir(path))?;
    let status = node.map(|(_, status)| status);
    let now = net::Clock::SYSTEM.now();
    let assumed = authority::assumed(plan, Assumptions { data_dir: &data_dir, status, failed_sites, now })?;
    warnings.extend(assumed.warnings);
    Ok(assumed.steering)
}

fn gather(lookup: &Lookup<'_>, gathered: &mut HashMap<Asked, u64>) {
    if lookup.opcode == 0 && !lookup.name.is_empty() {
        let source = if lookup.client == Addr::UNKNOWN { [0; 4].into() } else { lookup.client.ip() };
        let name = Name::from_wire(lookup.name).to_string();
        let rtype = lookup.rtype.unwrap_or(wire::Rtype::A).0;
        *gathered.entry(Asked { name, rtype, source, subnet: lookup.subnet.get() }).or_default() +=
            u64::from(lookup.count);
    }
}

fn compare(
    gathered: &mut HashMap<Asked, u64>,
    live: &Live<'_>,
    candidate: &Steering,
    tally: &mut Tally,
) -> anyhow::Result<()> {
    let mut all: Vec<(Asked, u64)> = gathered.drain().collect();
    all.sort_unstable();
    for chunk in all.chunks(SENT) {
        let queries: Vec<Asked> = chunk.iter().map(|(asked, _)| asked.clone()).collect();
        let after = candidate.preview(&queries);
        let before: Vec<Option<Spread>> = match live {
            Live::Here(state) => state.preview(&queries),
            Live::Node(path) => client::ask(path, protocol::authority::Preview(queries))?,
        };
        for (((_, count), live), candidate) in chunk.iter().zip(&before).zip(&after) {
            tally.add(Sides { live: live.as_ref(), candidate: candidate.as_ref() }, *count);
        }
    }
    Ok(())
}

fn page(comparison: &Comparison, failed: &[String]) -> String {
    let Comparison { queries, live, candidate, moved_share, networks, networks_moved, .. } = comparison;
    let percent = |share: f64| format!("{:.1}%", 100.0 * share);
    let ms = |ms: Option<f64>| ms.map_or("-".into(), |ms| format!("{ms:.1} ms"));
    let failure = if failed.is_empty() { String::new() } else { format!(", with {} failed", failed.join(" and ")) };
    let overview = format!(
        "{}; services answer {} of them live, and {} under the candidate{failure}. {} of those would go elsewhere, from {} of {}.",
        input::large_count(*queries, "query"),
        thousands(live.steered),
        thousands(candidate.steered),
        percent(*moved_share),
        thousands(*networks_moved),
        input::large_count(*networks, "network")
    );
    let sites = comparison.sites.iter().map(|site| {
        (
            [
                input::printable(&site.site),
                percent(site.live_share),
                percent(site.candidate_share),
                ms(site.live_ms),
                ms(site.candidate_ms),
            ],
            None,
        )
    });
    let total = (["All".into(), String::new(), String::new(), ms(live.latency_ms), ms(candidate.latency_ms)], None);
    let note = format!(
        "Shares are of queries, not of the traffic that follows. Latency is known for {} of them live, and {} under the candidate.",
        percent(live.latency_known_share),
        percent(candidate.latency_known_share)
    );
    let moves = comparison.moves.iter().map(|one| {
        let [from, to] = [&one.from, &one.to].map(|places| input::printable(places));
        (
            [
                one.network.clone(),
                one.service.clone(),
                from,
                to,
                thousands(one.queries),
                ms(one.live_ms),
                ms(one.candidate_ms),
            ],
            None,
        )
    });
    let servers = comparison.servers.iter().map(|server| {
        let cells = [
            server.service.clone(),
            input::printable(&server.server),
            server.target.clone(),
            input::printable(server.site.as_deref().unwrap_or("-")),
            percent(server.live_share),
            percent(server.candidate_share),
        ];
        (cells, None)
    });
    let mut sections: Vec<display::Section> = vec![
        section(
            "Sites",
            &note,
            [Table::new(["Site", "#Live", "#Candidate", "#Live latency", "#Candidate latency"], sites.chain([total]))],
        ),
        section(
            "Servers",
            "Shares are of each service's queries. The services in which most would move come first; --top sets how many.",
            [Table::new(["Service", "Server", "Target", "Site", "#Live", "#Candidate"], servers)],
        ),
        section(
            "Networks that move",
            "The busiest first; --top sets how many.",
            [Table::new(["Network", "Service", "From", "To", "#Queries", "#Live", "#Candidate"], moves)],
        ),
    ];
    sections.retain(|section| !section.tables.is_empty() && !comparison.sites.is_empty());
    text::page("Replay", &overview, &[], &sections)
}

fn rows(comparison: &Comparison) -> Rows {
    let ms = |ms: Option<f64>| ms.map(|ms| format!("{ms:.1}")).unwrap_or_default();
    let rows = comparison.sites.iter().map(|site| {
        [
            site.site.clone(),
            format!("{:.4}", site.live_share),
            format!("{:.4}", site.candidate_share),
            ms(site.live_ms),
            ms(site.candidate_ms),
        ]
    });
    Rows::new(["site", "live_share", "candidate_share", "live_ms", "candidate_ms"], rows)
}
