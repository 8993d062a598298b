//! `waypost census fit`.

use audience::fit::{Bin, Fit, Verdict};
use audience::{Arrivals, Micros, duration_text, number_text};
use chart::{BarChart, Range};
use serde::Serialize;

use super::present;
use crate::cli::census as cli;
use crate::display::html::{Page, Tile};
use crate::display::{Section, Table, section, thousands};
use crate::output::{Rows, csv_name, word};
use crate::reading::{self, Traffic, warn};

/// How many names' waits are drawn.
const PLOTTED: usize = 3;

#[derive(Serialize)]
struct Fits<'a> {
    fits: &'a [Fit],
}

pub fn run(arguments: &cli::Fit) -> anyhow::Result<()> {
    let mut warnings = Vec::new();
    let arrivals = gather(arguments, &mut warnings)?;
    let count = arrivals.count();
    let fits = arrivals.fit(&mut warnings);
    if fits.is_empty() {
        warn(&warnings);
        anyhow::bail!(
            "no client was seen twice, in {count} arrivals; record for longer, check --name and --type, or for flow records give --address"
        );
    }
    let shown = &fits[..fits.len().min(arguments.shown.max_rows())];
    present(arguments.shown.format, &Fits { fits: &fits }, || page(shown), || rows(&fits))?;
    warn(&warnings);
    Ok(())
}

fn gather(arguments: &cli::Fit, warnings: &mut Vec<String>) -> anyhow::Result<Arrivals> {
    let cli::Fit { recorded, addresses, burst, .. } = arguments;
    let mut arrivals = Arrivals::new(recorded.selection(), addresses.clone(), burst.as_micros() as Micros);
    let (tables, captures): (Vec<_>, Vec<_>) =
        recorded.files.iter().cloned().partition(|path| census::is_table_of_starts(path));
    for path in &tables {
        arrivals.read_starts(census::open_table(path), warnings)?;
    }
    if !captures.is_empty() {
        let about_input = reading::each(&captures, &recorded.ports, |traffic| match traffic {
            Traffic::Lookup(lookup) => arrivals.add_lookup(lookup),
            Traffic::Flow(flow) => arrivals.add_flow(flow),
        })?;
        // Where the wanted flows were found, it does not matter that the input held no DNS.
        if addresses.is_empty() || arrivals.count() == 0 {
            warnings.extend(about_input);
        }
    }
    Ok(arrivals)
}

/// There is at least one fit, and the page is mostly about the first.
fn page(fits: &[Fit]) -> Page<'static> {
    let first = &fits[0];
    Page {
        command: "census fit",
        title: "One client's rate",
        overview: format!(
            "For {}, give --client-rate {}/h to the other census commands.",
            first.name,
            number_text(first.rate_per_hour).replace(',', "")
        ),
        tiles: vec![
            Tile { figure: number_text(first.rate_per_hour), label: "queries an hour", class: "" },
            Tile { figure: thousands(first.clients as u64), label: "clients", class: "" },
            Tile { figure: word(first.verdict), label: "fit", class: "" },
        ],
        findings: Vec::new(),
        caveats: caveats(first),
        charts: fits.iter().take(PLOTTED).filter_map(waits_chart).collect(),
        sections: vec![rates_section(fits), waits_section(first)],
    }
}

fn caveats(fit: &Fit) -> Vec<String> {
    let mut caveats = Vec::new();
    if fit.verdict == Verdict::Poor {
        caveats.push(
            "The waits are not exponential: clients differ, or ask on a timer. Counts of clients from this rate are rough.",
        );
    }
    if fit.waits < 100 {
        caveats.push("There are few waits. An estimate within 20% takes about 100.");
    }
    if fit.clients_leave {
        caveats.push("Many clients fell silent for good, so only the waits between their queries are counted.");
    }
    caveats.into_iter().map(String::from).collect()
}

fn rates_section(fits: &[Fit]) -> Section {
    let row = |fit: &Fit| {
        let cells = [
            fit.name.clone(),
            thousands(fit.clients as u64),
            thousands(fit.waits as u64),
            format!(
                "{} ({} to {})",
                number_text(fit.rate_per_hour),
                number_text(fit.rate_low),
                number_text(fit.rate_high)
            ),
            format!("{:.3}", fit.distance),
            word(fit.verdict),
        ];
        (cells, None)
    };
    section(
        "One client's rate",
        "The distance is the most by which the share of waits under any length differs from an exponential's.",
        [Table::new(["Name", "#Clients", "#Waits", "#Queries an hour", "#Distance", "Fit"], fits.iter().map(row))],
    )
}

fn waits_section(fit: &Fit) -> Section {
    let tallest = fit.histogram.iter().map(|bin| bin.share).fold(0.0, f64::max);
    let row = |bin: &Bin| ([bin_label(bin), percent(bin.fitted_share), percent(bin.share)], Some(bin.share / tallest));
    let table = Table::new(["Wait", "#Exponential", "#Seen"], fit.histogram.iter().map(row));
    section(&format!("Waits for {}", fit.name), "", [table])
}

fn waits_chart(fit: &Fit) -> Option<BarChart> {
    let range = |bin: &Bin| Range {
        tip: format!("{}: {} seen, {} fitted", bin_label(bin), percent(bin.share), percent(bin.fitted_share)),
        label: bin_label(bin),
        low: None,
        mark: Some(100.0 * bin.fitted_share),
        high: Some(100.0 * bin.share),
    };
    let ranges: Vec<Range> = fit.histogram.iter().map(range).collect();
    let title = format!("Waits for {}, in percent; the last bar has all that are longer", fit.name);
    BarChart::ranges(title, "seen", "exponential", &ranges, number_text)
}

fn bin_label(bin: &Bin) -> String {
    format!("from {}", duration_text(bin.from_seconds))
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn rows(fits: &[Fit]) -> Rows {
    let row = |fit: &Fit| {
        [
            csv_name(&fit.name).into(),
            fit.clients.to_string(),
            fit.waits.to_string(),
            fit.rate_per_hour.to_string(),
            fit.rate_low.to_string(),
            fit.rate_high.to_string(),
            fit.distance.to_string(),
            word(fit.verdict),
        ]
    };
    Rows::new(
        ["name", "clients", "waits", "rate_per_hour", "rate_low", "rate_high", "distance", "fit"],
        fits.iter().map(row),
    )
}
