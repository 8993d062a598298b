//! `waypost rank`.

mod captures;
mod gather;
mod notes;
mod print;
mod views;

use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use gather::Gathered;
use history::days::{DayFolder, Kind};
use input::Files;
use rank::{Counter, Day, Method, Period, PeriodChoice, Ranker, RateCard, Trust};

use crate::cli::rank::{Rank, RankFormat};
use crate::config::Invalid;
use crate::disk::Disk;
use crate::output::{count, remark};

pub fn run(config: &Path, arguments: &Rank) -> anyhow::Result<()> {
    let mut method = method(arguments)?;
    // Wrong usage is refused before any file is opened.
    periods_to_read(arguments, None)?;
    if arguments.format == RankFormat::Tranco && arguments.history.is_some() {
        bail!(usage("Tranco's format has no place for a history; use --format csv"));
    }
    let rates =
        arguments.rates.as_deref().map(|path| parse_file(path, RateCard::MAX_BYTES, RateCard::parse)).transpose()?;
    let folder = arguments.save.as_deref().map(DayFolder::create).transpose()?;
    let mut gathered = gather::gather(config, arguments)?;
    if let Some(folder) = folder {
        save(&folder, &mut gathered, arguments.memory)?;
    }

    if gathered.has_only_trusted_sets {
        method.trust = Trust::default();
    }
    let Gathered { mut sorted, rules, .. } = gathered;
    let periods = period_choice(arguments).settle(&sorted.days)?;
    sorted.days.retain(|day, _| periods.before.iter().chain([&periods.now]).any(|period| period.contains(*day)));
    if let Some((day, _)) =
        sorted.days.iter().find(|(_, facts)| facts.summary.is_some() && method.trust != Trust::default())
    {
        bail!("{day} is given only as a summary, which has no resolver sets to test; name its detailed file");
    }
    let ranker = Ranker::new(sorted, method)?;
    let totals = || ranker.survey().totals.values();
    ensure!(
        arguments.ttl_hits == 0.0
            || totals().all(|all| all.whole == 0)
            || totals().any(|all| all.ttl.iter().any(|ttl| *ttl > 0)),
        "the input has no TTLs, so hits cannot be weighted by them; --ttl-hits needs captured responses"
    );

    let notes = notes::of(&ranker, &periods, arguments, &rules.recipe);
    views::show(views::Context { arguments, rules: &rules, rates, periods, notes, warnings: gathered.warnings }, ranker)
}

fn period_choice(arguments: &Rank) -> PeriodChoice {
    let &Rank { from, to, against, rising, reached_rank, reached_bin, .. } = arguments;
    PeriodChoice { from, to, against, compares: rising || reached_rank.is_some() || reached_bin.is_some() }
}

/// `latest` is the last day that there is, if that is known.
fn periods_to_read(arguments: &Rank, latest: Option<Day>) -> Result<Vec<Period>, Invalid> {
    period_choice(arguments).to_read(latest).map_err(|fault| usage(&fault.to_string()))
}

fn method(arguments: &Rank) -> Result<Method, Invalid> {
    let &Rank { other_boost, ttl_hits, proven, min_days, .. } = arguments;
    let counters = arguments.counter_rules();
    if let Some(fault) = (rank::Recipe { counters, ..Default::default() }).fault() {
        return Err(usage(&fault));
    }
    let within = arguments.domains.iter().map(ToString::to_string).collect();
    let mut method =
        Method { other_boost, ttl_hits, trust: Trust { proven, least_days: min_days }, within, ..Method::default() };
    method.weights[..3].copy_from_slice(&arguments.weights);
    for (position, counter) in arguments.counters.iter().enumerate() {
        method.weights[Counter::extra(position).at()] = counter.weight;
    }
    if method.weights.iter().any(|weight| weight.is_normal()) {
        Ok(method)
    } else {
        Err(usage("at least one weight must be above 0"))
    }
}

fn save(
    folder: &DayFolder,
    Gathered { sorted, rules, warnings, .. }: &mut Gathered,
    memory: u64,
) -> anyhow::Result<()> {
    ensure!(
        !sorted.days.contains_key(&Day::UNDATED),
        "some lookups have no time, so they cannot be saved; give their day with --date"
    );
    if let Some(file) = folder.clash(sorted, &rules.recipe) {
        bail!(
            "nothing was saved: {} has some of this traffic, and more; name {} as an input too",
            file.display(),
            folder.path.display()
        );
    }
    // Each day is saved as two files.
    let saved = folder.save(sorted, &rules.recipe, &[Kind::Detailed, Kind::Summary], memory / 2)?.len() / 2;
    let days: Vec<Day> = sorted.days.keys().copied().collect();
    if let Err(error) = folder.prune(&days) {
        warnings.push(format!("files that are no longer needed could not be removed: {error}"));
    }
    if saved < days.len() {
        warnings.push("days that are given only as summaries were not saved again".into());
    }
    remark(&format!("saved {} in {}\n", count(saved, "day"), input::printable(&folder.path.to_string_lossy())));
    Ok(())
}

/// Reads a file that people type or save.
fn parse_file<T>(
    path: &Path,
    limit: u64,
    parse: impl FnOnce(&[u8]) -> Result<T, rank::ParseError>,
) -> anyhow::Result<T> {
    let text = Disk
        .read_text(path, limit)
        .map_err(anyhow::Error::msg)
        .with_context(|| format!("cannot read {}", path.display()))?;
    parse(&text).map_err(|rank::ParseError { line, why }| {
        anyhow!("{}{}: {why}", path.display(), line.map(|line| format!(":{line}")).unwrap_or_default())
    })
}

fn usage(message: &str) -> Invalid {
    Invalid(format!("error: {message}"))
}
