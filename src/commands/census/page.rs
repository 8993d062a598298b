//! Estimates as text, as a page, and as CSV.

use audience::{Estimate, Series};

use super::log::Log;
use super::results::{Audience, Figures, Pair, Results};
use super::{figure, lasting, most, present};
use crate::cli::census::{CensusFormat, RankBy, Wanted};
use crate::display::chart::{Chart, Range};
use crate::display::html::Page;
use crate::display::{Section, Table, section, thousands};
use crate::output::{Rows, count, csv_name};

/// How many names' convergence is drawn, and at how many points.
const CONVERGING: usize = 4;
const POINTS: usize = 40;

pub fn show(results: &Results, log: &Log, wanted: &Wanted, command: &'static str) -> anyhow::Result<()> {
    let page = || {
        let is_passive = log.recording.is_some();
        let resolvers = log.series.len();
        let sum = |of: fn(&Pair) -> u64| results.estimates.iter().map(of).sum::<u64>();
        let (probes, noun, tile) = if is_passive {
            (sum(|pair| pair.hits as u64), "query", "queries")
        } else {
            (sum(|pair| pair.probes as u64), "probe", "probes")
        };
        let clients =
            if wanted.client_rates.is_empty() { " With --client-rate, they are given as clients too." } else { "" };
        Page {
            command,
            title: "Census",
            overview: format!(
                "{} at {}, from {}. Rates are queries an hour that reach the resolver, with 95% intervals.{clients}",
                count(results.names.len(), "name"),
                count(resolvers, "resolver"),
                input::large_count(probes, noun)
            ),
            tiles: [
                (results.names.len() as u64, "names"),
                (resolvers as u64, "resolvers"),
                (probes, tile),
                (sum(|pair| pair.refills), "refills"),
            ]
            .map(|(figure, label)| (thousands(figure), label, ""))
            .into(),
            findings: results
                .names
                .iter()
                .take(3)
                .filter(|_| wanted.shown.format == CensusFormat::Html)
                .filter_map(finding)
                .collect(),
            caveats: results.notes.clone(),
            charts: if wanted.shown.format == CensusFormat::Html {
                charts(results, log, most(wanted.shown.top))
            } else {
                Vec::new()
            },
            sections: sections(results, most(wanted.shown.top), is_passive),
        }
    };
    present(wanted.shown.format, results, page, || rows(results))
}

fn finding(own: &Audience) -> Option<String> {
    let [rate, clients] = own.figures.words();
    let seen = format!("seen at {}", count(own.footprint, "resolver"));
    own.rank.map(|_| {
        if clients == "-" {
            format!("{}: {rate} queries an hour, {seen}.", own.name)
        } else {
            format!("{}: {clients} clients, {seen}.", own.name)
        }
    })
}

impl Figures {
    /// The rate and the clients, each with its interval or as a bound.
    pub fn words(&self) -> [String; 2] {
        let word = |figures: [Option<f64>; 3]| match figures {
            [Some(own), Some(low), Some(high)] => format!("{} ({} to {})", figure(own), figure(low), figure(high)),
            [_, Some(low), _] => format!("at least {}", figure(low)),
            [_, _, Some(high)] => format!("at most {}", figure(high)),
            _ => "-".into(),
        };
        [[self.rate_per_hour, self.rate_low, self.rate_high], [self.clients, self.clients_low, self.clients_high]]
            .map(word)
    }

    fn range(&self, label: String) -> Range {
        Range {
            tip: format!("{label}: {}", self.words()[0]),
            label,
            low: self.rate_low,
            own: self.rate_per_hour,
            high: self.rate_high,
        }
    }
}

fn sections(results: &Results, top: usize, is_passive: bool) -> Vec<Section> {
    let maybe = |figure: Option<String>| figure.unwrap_or("-".into());
    let cut = |all: usize| {
        if all > top { format!(" The first {top} of {all} are shown; --top shows more.") } else { String::new() }
    };
    let name = |own: &Audience| {
        let [rate, clients] = own.figures.words();
        let rank = maybe(own.rank.map(|rank| rank.to_string()));
        (
            [
                rank,
                own.name.clone(),
                rate,
                clients,
                format!("{} of {}", own.footprint, own.resolvers),
                maybe(own.mean_wait_seconds.map(lasting)),
            ],
            None,
        )
    };
    let names = Table::new(
        ["#Rank", "Name", "#Queries an hour", "#Clients", "#Footprint", "#Mean wait"],
        results.names.iter().take(top).map(name),
    );
    let measure = match results.ranked_by {
        RankBy::Wait => "the weighted mean wait for a refill",
        RankBy::Population => "the population",
    };
    let about = format!(
        "The population is the sum over resolvers, and the footprint is those with any hit. The rank goes by {measure}."
    );
    let mut sections = vec![section("Names", &format!("{about}{}", cut(results.names.len())), [names])];

    let mut moved: Vec<&Audience> = results.names.iter().filter(|own| own.places_higher.is_some()).collect();
    moved.sort_by_key(|own| std::cmp::Reverse(own.places_higher.map(i64::abs)));
    let agreement =
        results.rank_correlation.map(|rho| format!(" Their rank correlation is {rho:.2}.")).unwrap_or_default();
    let difference = |own: &&Audience| {
        let [here, there] = [own.rank.map(|rank| rank as u64), own.outside_rank].map(|rank| maybe(rank.map(thousands)));
        ([own.name.clone(), here, there, format!("{:+}", own.places_higher.unwrap_or(0))], None)
    };
    let differences =
        Table::new(["Name", "#Here", "#There", "#Places higher here"], moved.iter().take(top).map(difference));
    sections.push(section(
        "Beside the other ranking",
        &format!("Places are counted among the {} in both.{agreement}", count(moved.len(), "name")),
        [differences],
    ));

    let mut pairs: Vec<&Pair> = results.estimates.iter().collect();
    pairs.sort_by(|a, b| b.figures.size().total_cmp(&a.figures.size()));
    let pair = |pair: &&Pair| {
        let [rate, clients] = pair.figures.words();
        let last =
            if is_passive { maybe(pair.lookups.map(thousands)) } else { pair.corrections.join(", ").replace('_', " ") };
        ([pair.resolver.clone(), pair.name.clone(), thousands(pair.refills), rate, clients, last], None)
    };
    let columns = [
        "Resolver",
        "Name",
        "#Refills",
        "#Queries an hour",
        "#Clients",
        if is_passive { "#Lookups" } else { "Allowed for" },
    ];
    sections.push(section(
        "By resolver",
        cut(pairs.len()).trim(),
        [Table::new(columns, pairs.iter().take(top).map(pair))],
    ));

    let unusable = results
        .resolvers
        .iter()
        .filter(|one| !one.usable)
        .map(|one| ([one.resolver.clone(), one.reason.clone()], None));
    sections.push(section(
        "Not measured",
        "Nothing is known of the clients of these.",
        [Table::new(["Resolver", "Why"], unusable)],
    ));
    // A column that says nothing is left out.
    for table in sections.iter_mut().flat_map(|section| &mut section.tables) {
        for at in (0..table.columns.len()).rev() {
            if table.columns[at].0 != "Queries an hour"
                && table.rows.iter().all(|row| ["", "-"].contains(&&*row.cells[at]))
            {
                table.columns.remove(at);
                table.rows.iter_mut().for_each(|row| _ = row.cells.remove(at));
            }
        }
    }
    sections.retain(|section| !section.tables.is_empty());
    sections
}

fn charts(results: &Results, log: &Log, top: usize) -> Vec<Chart> {
    let names: Vec<Range> = results.names.iter().take(top).map(|own| own.figures.range(own.name.clone())).collect();
    let converging = results.names.iter().filter_map(|own| {
        let pair = results
            .estimates
            .iter()
            .filter(|pair| pair.name == own.name && pair.refills >= 10)
            .max_by_key(|pair| pair.refills)?;
        let all = &log.series[&pair.resolver];
        let whole = &all[&pair.name];
        let habits = audience::estimate_all(&all.values().collect::<Vec<_>>())
            .swap_remove(all.keys().position(|name| *name == pair.name)?)
            .habits;
        let point = |at: usize| {
            let observations = whole.observations[..whole.observations.len() * at / POINTS].to_vec();
            let estimate = Estimate::of(&Series { observations, ..*whole }, habits);
            (estimate.refills >= 4.0)
                .then(|| Figures::of(estimate.rate, None).range(format!("after {}", lasting(estimate.seconds))))
        };
        let title = format!("How the estimate settled: {} at {}, in queries an hour", pair.name, pair.resolver);
        Chart::ranges(title, "95% interval", "estimate", &(1..=POINTS).filter_map(point).collect::<Vec<_>>(), figure)
    });
    let all =
        Chart::ranges("Queries an hour, by name".into(), "95% interval, or up to a bound", "estimate", &names, figure);
    all.into_iter().chain(converging.take(CONVERGING)).collect()
}

fn rows(results: &Results) -> Rows {
    let names: std::collections::HashMap<_, _> = results.names.iter().map(|own| (&own.name, own)).collect();
    let cell = |figure: Option<f64>| figure.map(|figure| figure.to_string()).unwrap_or_default();
    let row = |pair: &Pair| {
        let own = pair.figures;
        let all = names[&pair.name];
        [
            pair.resolver.clone(),
            csv_name(&pair.name).into(),
            pair.refills.to_string(),
            cell(own.rate_per_hour),
            cell(own.rate_low),
            cell(own.rate_high),
            cell(own.clients),
            own.bound.unwrap_or_default().into(),
            cell(own.clients_low),
            cell(own.clients_high),
            pair.more_refills.to_string(),
            cell(pair.lookups.map(|lookups| lookups as f64)),
            cell(all.rank.map(|rank| rank as f64)),
            cell(all.figures.clients),
            all.footprint.to_string(),
        ]
    };
    let header = [
        "resolver",
        "name",
        "refills",
        "rate_per_hour",
        "rate_low",
        "rate_high",
        "clients",
        "bound",
        "clients_low",
        "clients_high",
        "more_refills",
        "lookups",
        "name_rank",
        "name_population",
        "name_footprint",
    ];
    Rows::new(header, results.estimates.iter().map(row))
}
