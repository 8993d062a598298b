//! `waypost census fit`.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::Path;

use audience::Micros;
use input::Place;
use input::sheet::Sheet;
use serde::Serialize;
use wire::Name;

use super::passive::MAX_EVENTS;
use super::results::rounded;
use super::table_file::TableFile;
use super::{figure, lasting, log, most, present};
use crate::cli::census::{Fit, Recorded};
use crate::display::chart::{Chart, Range};
use crate::display::html::Page;
use crate::display::{Table, section, thousands};
use crate::output::{Rows, csv_name};
use crate::reading::{self, warn};

/// Flow start times. A table that also has one of the last two is traffic, as `report` reads it.
const STARTS: [&[&str]; 4] = [
    &["time", "start", "starttime", "timestamp", "ts", "firstseen"],
    &["client", "source", "src", "host", "ip", "sa", "srcaddr", "clientip"],
    &["name", "qname", "domain", "query"],
    &["bytes", "ibyt", "inbytes"],
];
/// How much of a file is looked at for their header, and how many names' waits are drawn.
const HEAD_BYTES: u64 = 1 << 16;
const PLOTTED: usize = 3;
/// A distance this small matters little, however sure it is; and fewer waits than this show nothing.
const CLOSE: f64 = 0.05;
const LEAST_WAITS: usize = 20;

#[derive(Serialize)]
struct Fits {
    fits: Vec<Fitted>,
}

#[derive(Serialize)]
struct Fitted {
    name: String,
    clients: usize,
    waits: usize,
    /// Of one client.
    rate_per_hour: f64,
    rate_low: f64,
    rate_high: f64,
    /// Kolmogorov and Smirnov's, and what chance would give.
    distance: f64,
    distance_by_chance: f64,
    /// `good`, `poor` or `unknown`.
    fit: &'static str,
    clients_leave: bool,
    histogram: Vec<Bin>,
}

#[derive(Serialize)]
struct Bin {
    from_seconds: f64,
    share: f64,
    fitted_share: f64,
}

/// Times by name and client.
#[derive(Default)]
struct Arrivals {
    times: HashMap<String, HashMap<String, Vec<Micros>>>,
    count: usize,
    end: Micros,
}

impl Arrivals {
    fn add(&mut self, time: Micros, arrival: Option<(String, String)>) {
        if self.count < MAX_EVENTS {
            self.end = self.end.max(time);
            self.count += usize::from(arrival.is_some());
            arrival
                .into_iter()
                .for_each(|(name, client)| self.times.entry(name).or_default().entry(client).or_default().push(time));
        }
    }
}

pub fn run(arguments: &Fit) -> anyhow::Result<()> {
    let (Arrivals { mut times, count, end }, mut warnings) = gather(arguments)?;
    warnings.extend(
        (count == MAX_EVENTS)
            .then(|| format!("only the first {MAX_EVENTS} arrivals are used; narrow them with --name")),
    );
    // A stray time would make every client seem to have been silent until then.
    let mut all: Vec<Micros> = times.values().flat_map(HashMap::values).flatten().copied().chain([end]).collect();
    all.sort_unstable();
    let mut tail = all[all.len() - all.len() / 100 - 2.min(all.len())..].array_windows();
    let stray = tail.find(|[last, next]| all.len() > 20 && next - last > last - all[0]).map(|[last, _]| *last);
    warnings.extend(
        stray.map(|_| {
            "the last few times lie far after all the others; the recording is taken to end before them".into()
        }),
    );
    let end = stray.unwrap_or(end);
    times.values_mut().flat_map(HashMap::values_mut).for_each(|times| times.retain(|time| *time <= end));
    let burst = arguments.burst.as_micros() as Micros;
    let mut fits: Vec<Fitted> = times
        .into_iter()
        .filter_map(|(name, clients)| Some(fitted(name, audience::fit::fit(clients.into_values(), end, burst)?)))
        .collect();
    fits.sort_by(|a, b| (b.waits, &a.name).cmp(&(a.waits, &b.name)));
    if fits.is_empty() {
        warn(&warnings);
        anyhow::bail!(
            "no client was seen twice, in {count} arrivals; record for longer, check --name and --type, or for flow records give --address"
        );
    }
    let fits = Fits { fits };
    present(
        arguments.shown.format,
        &fits,
        || page(&fits.fits[..fits.fits.len().min(most(arguments.shown.top))]),
        || rows(&fits.fits),
    )?;
    warn(&warnings);
    Ok(())
}

fn gather(Fit { recorded, addresses, burst, .. }: &Fit) -> anyhow::Result<(Arrivals, Vec<String>)> {
    let Recorded { files: paths, names, ports, .. } = recorded;
    let arrivals = RefCell::new(Arrivals::default());
    let label = names.first().map_or("(flows)".into(), Name::to_string);
    let (starts, traffic): (Vec<_>, Vec<_>) = paths.iter().cloned().partition(|path| holds_starts(path));
    let mut warnings = Vec::new();
    for path in &starts {
        read_starts(path, &label, &mut arrivals.borrow_mut(), &mut warnings)?;
    }
    if !traffic.is_empty() {
        let of_lookup = |lookup: &analysis::Lookup<'_>| {
            let is_wanted = addresses.is_empty() && recorded.wants(lookup);
            arrivals.borrow_mut().add(
                lookup.time,
                is_wanted.then(|| (Name::from_wire(lookup.name).to_string(), lookup.client.ip().to_string())),
            );
        };
        let mut latest = HashMap::new();
        let of_flow = |flow: &analysis::Packet| {
            let client = [(flow.server, flow.client), (flow.client, flow.server)]
                .into_iter()
                .find(|(server, _)| addresses.contains(&server.ip()));
            // A capture has each packet of a flow, and only a pause ends that.
            let is_new =
                |last: Option<Micros>| last.is_none_or(|last| flow.time.abs_diff(last) > burst.as_micros() as Micros);
            let client =
                client.filter(|(_, client)| latest.len() < MAX_EVENTS && is_new(latest.insert(*client, flow.time)));
            arrivals.borrow_mut().add(flow.time, client.map(|(_, client)| (label.clone(), client.ip().to_string())));
        };
        let told = reading::each(&traffic, ports, of_lookup, of_flow)?;
        warnings.extend(told.into_iter().filter(|_| addresses.is_empty() || arrivals.borrow().count == 0));
    }
    Ok((arrivals.into_inner(), warnings))
}

fn read_starts(path: &Path, label: &str, arrivals: &mut Arrivals, warnings: &mut Vec<String>) -> anyhow::Result<()> {
    let mut file = TableFile::open(path)?;
    let start = file.start()?;
    let Some(sheet) = Sheet::with_header(&start, STARTS, 2) else { return Ok(()) };
    let mut first_fault = None;
    let mut bad = 0;
    file.each_row(&sheet, |line, [time, client, ..]| {
        match (log::moment(&time.unwrap_or_default()), client.filter(|client| !client.is_empty())) {
            (Ok(time), Some(client)) => arrivals.add(time, Some((label.into(), client.to_lowercase()))),
            (time, _) => {
                let why = time.err().unwrap_or("the client is empty".into());
                let first = first_fault.get_or_insert_with(|| format!("{}: {why}", Place::whole(path).at(line)));
                bad += 1;
                anyhow::ensure!(
                    bad < input::MAX_ERRORS.max(arrivals.count),
                    "{first}; {bad} rows cannot be read, which is past the limit"
                );
            }
        }
        Ok(())
    })?;
    warnings.extend(first_fault.map(|fault| format!("{fault}; it is left out, of {bad} such rows")));
    Ok(())
}

fn holds_starts(path: &Path) -> bool {
    let head =
        path.is_file().then(|| capture::read_start(path, HEAD_BYTES).and_then(input::text::normalise).ok()).flatten();
    head.is_some_and(|head| {
        Sheet::with_header(&input::text::decode(&head), STARTS, 2).is_some_and(|sheet| !sheet.has(2) && !sheet.has(3))
    })
}

fn fitted(name: String, fit: audience::fit::Fit) -> Fitted {
    let [rate_per_hour, rate_low, rate_high] =
        [fit.rate, fit.limits[0], fit.limits[1]].map(|rate| rounded(3600.0 * rate));
    let bin = |&(from, share, fitted): &(f64, f64, f64)| Bin {
        from_seconds: rounded(from),
        share: rounded(share),
        fitted_share: rounded(fitted),
    };
    Fitted {
        name,
        clients: fit.clients,
        waits: fit.waits,
        rate_per_hour,
        rate_low,
        rate_high,
        distance: rounded(fit.distance),
        distance_by_chance: rounded(fit.by_chance),
        fit: match fit.waits {
            ..LEAST_WAITS => "unknown",
            _ if fit.distance <= fit.by_chance.max(CLOSE) => "good",
            _ => "poor",
        },
        clients_leave: fit.clients_leave,
        histogram: fit.histogram.iter().map(bin).collect(),
    }
}

fn page(fits: &[Fitted]) -> Page<'static> {
    let first = &fits[0];
    let percent = |share: f64| format!("{:.1}%", 100.0 * share);
    let row = |one: &Fitted| {
        let rate = format!("{} ({} to {})", figure(one.rate_per_hour), figure(one.rate_low), figure(one.rate_high));
        (
            [
                one.name.clone(),
                thousands(one.clients as u64),
                thousands(one.waits as u64),
                rate,
                format!("{:.3}", one.distance),
                one.fit.into(),
            ],
            None,
        )
    };
    let about = "The distance is the most by which the share of waits under any length differs from an exponential's.";
    let mut sections = vec![section(
        "One client's rate",
        about,
        [Table::new(["Name", "#Clients", "#Waits", "#Queries an hour", "#Distance", "Fit"], fits.iter().map(row))],
    )];
    let label = |bin: &Bin| format!("from {}", lasting(bin.from_seconds));
    let tallest = first.histogram.iter().map(|bin| bin.share).fold(0.0, f64::max);
    let bins = first
        .histogram
        .iter()
        .map(|bin| ([label(bin), percent(bin.fitted_share), percent(bin.share)], Some(bin.share / tallest)));
    sections.push(section(
        &format!("Waits for {}", first.name),
        "",
        [Table::new(["Wait", "#Exponential", "#Seen"], bins)],
    ));
    let chart = |one: &Fitted| {
        let range = |bin: &Bin| Range {
            tip: format!("{}: {} seen, {} fitted", label(bin), percent(bin.share), percent(bin.fitted_share)),
            label: label(bin),
            low: None,
            own: Some(100.0 * bin.fitted_share),
            high: Some(100.0 * bin.share),
        };
        let ranges: Vec<Range> = one.histogram.iter().map(range).collect();
        Chart::ranges(
            format!("Waits for {}, in percent; the last bar has all that are longer", one.name),
            "seen",
            "exponential",
            &ranges,
            figure,
        )
    };
    let caveats = [
        (
            first.fit == "poor",
            "The waits are not exponential: clients differ, or ask on a timer. Counts of clients from this rate are rough.",
        ),
        (first.waits < 100, "There are few waits. An estimate within 20% takes about 100."),
        (
            first.clients_leave,
            "Many clients fell silent for good, so only the waits between their queries are counted.",
        ),
    ];
    Page {
        command: "census fit",
        title: "One client's rate",
        overview: format!(
            "For {}, give --client-rate {}/h to the other census commands.",
            first.name,
            figure(first.rate_per_hour).replace(',', "")
        ),
        tiles: vec![
            (figure(first.rate_per_hour), "queries an hour", ""),
            (thousands(first.clients as u64), "clients", ""),
            (first.fit.into(), "fit", ""),
        ],
        findings: Vec::new(),
        caveats: caveats.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text.into()).collect(),
        charts: fits.iter().take(PLOTTED).filter_map(chart).collect(),
        sections,
    }
}

fn rows(fits: &[Fitted]) -> Rows {
    let row = |one: &Fitted| {
        let [rate, low, high, distance] =
            [one.rate_per_hour, one.rate_low, one.rate_high, one.distance].map(|figure| figure.to_string());
        [
            csv_name(&one.name).into(),
            one.clients.to_string(),
            one.waits.to_string(),
            rate,
            low,
            high,
            distance,
            one.fit.into(),
        ]
    };
    Rows::new(
        ["name", "clients", "waits", "rate_per_hour", "rate_low", "rate_high", "distance", "fit"],
        fits.iter().map(row),
    )
}
