//! Captures, logs and saved days, to sorted cells.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use capture::{Reader, Settings};
use history::clickhouse::{ClickHouse, Ranked};
use history::days::{DayFolder, SavedDay, merge_into};
use indicatif::{ProgressBar, ProgressFinish};
use input::Files;
use netmap::Geography;
use protocol::traffic::{DaysSaved, SaveDays};
use rank::{CellCollector, Grouping, HashKey, Recipe, Rules, SortedCells, Suffixes, Trust};

use super::captures::Captures;
use super::{parse_file, periods_to_read, usage};
use crate::cli::rank::Rank;
use crate::client;
use crate::config::{self, Invalid};
use crate::disk::Disk;
use crate::display::thousands;

pub struct Gathered {
    pub sorted: SortedCells,
    pub rules: Rules,
    pub warnings: Vec<String>,
    /// ClickHouse leaves out the resolver sets that are not trusted, so they need no second test.
    pub has_only_trusted_sets: bool,
}

pub fn gather(config: &Path, arguments: &Rank) -> anyhow::Result<Gathered> {
    let mut warnings = Vec::new();
    if arguments.files.is_empty()
        && config.exists()
        && let Some((clickhouse, _)) = config::find_clickhouse(config)?
    {
        return from_clickhouse(config, &clickhouse, arguments);
    }
    let paths =
        if arguments.files.is_empty() { vec![save_node_days(config, &mut warnings)?] } else { arguments.files.clone() };
    let find = || {
        let files = capture::files(&paths).map_err(anyhow::Error::msg)?;
        anyhow::Ok(files.into_iter().filter(|path| SavedDay::is_meant(path)).collect::<Vec<_>>())
    };
    // A node removes pieces once it has merged them, so the files are found again once their folders are held.
    let folders: BTreeSet<PathBuf> = find()?.iter().map(|path| input::beside(path, Path::new("."))).collect();
    let _held: Vec<_> = folders.iter().filter_map(|folder| DayFolder::hold(folder)).collect();
    let saved = find()?;
    let mut days = saved.iter().map(|path| SavedDay::open(path)).collect::<anyhow::Result<Vec<_>>>()?;

    let settings = Settings {
        awaits_failures: true,
        ports: arguments.ports.clone(),
        skipped: saved.into_iter().collect(),
        origins: true,
        ..Settings::default()
    };
    let mut reader = None;
    if !arguments.files.is_empty() {
        let opened = Reader::open(&paths, settings.clone()).map_err(anyhow::Error::msg)?;
        if opened.is_empty() {
            warnings.extend(opened.notes.warnings());
        } else {
            reader = Some(opened);
        }
    }
    // Captures may hold later days than the saved ones.
    let latest = if reader.is_none() { days.iter().map(|day| day.header.day).max() } else { None };
    let periods = periods_to_read(arguments, latest)?;
    days.retain(|day| periods.iter().any(|period| period.contains(day.header.day)));

    let rules = Rules { periods, ..rules(config, arguments, &days, reader.is_some())? };
    let captures = Captures { arguments, rules: &rules, saved: &days };
    let mut collector = match reader {
        Some(reader) => captures.count(reader, settings, &mut warnings)?,
        None => captures.collector(),
    };
    let bar = ProgressBar::new(days.len() as u64).with_finish(ProgressFinish::AndClear);
    merge_into(&mut collector, days, &rules.recipe, || bar.inc(1))?;
    Ok(Gathered { sorted: collector.finish()?, rules, warnings, has_only_trusted_sets: false })
}

fn from_clickhouse(config: &Path, clickhouse: &ClickHouse, arguments: &Rank) -> anyhow::Result<Gathered> {
    ensure!(
        arguments.save.is_none(),
        usage("the days are in ClickHouse, so --save has none to write; name the captures")
    );
    let mut warnings = Vec::from_iter(crate::commands::cluster::settle(config, clickhouse)?);
    let periods = periods_to_read(arguments, clickhouse.days().last_day()?)?;
    let choose = |newest: Recipe| Recipe {
        level: arguments.level.unwrap_or(newest.level),
        by: arguments.by.unwrap_or(newest.by),
        counters: arguments.counter_rules(),
        key: newest.key,
    };
    let trust = Trust { proven: arguments.proven, least_days: arguments.min_days };
    let collector = CellCollector::new(arguments.memory, history::scratch_in(&std::env::temp_dir()));
    let Ranked { sorted, recipe, warnings: more } = clickhouse.days().rank(&periods, trust, choose, collector)?;
    warnings.extend(more);
    Ok(Gathered { sorted, rules: Rules { recipe, periods, ..Rules::default() }, warnings, has_only_trusted_sets: true })
}

/// Has a running node save what it holds, and returns its folder.
fn save_node_days(config: &Path, warnings: &mut Vec<String>) -> anyhow::Result<PathBuf> {
    if config == Path::new(config::DEFAULT_PATH) && !config.exists() {
        bail!(usage("name the captures or saved days to rank, or a node's configuration with -c"));
    }
    let data_dir = config::find_data_dir(config)?;
    match client::ask_for_traffic(config, SaveDays) {
        Ok(DaysSaved { dropped, simulated, is_sent }) => {
            warnings.extend(is_sent.then(|| {
                "the node sends its days to ClickHouse; rank them at a node that has `clickhouse` in [history]".into()
            }));
            warnings.extend(simulated.then(|| "this is the demo: its own queries are simulated traffic".into()));
            warnings.extend((dropped > 0).then(|| {
                format!(
                    "since it started, the node has left out {} lookups that it could not keep up with",
                    thousands(dropped)
                )
            }));
        }
        Err(error) if !error.is::<client::NotRunning>() => {
            warnings.push(format!("the latest lookups may be missing: {error:#}"))
        }
        _ => {}
    }
    let folder = data_dir.join(history::days::FOLDER);
    ensure!(
        folder.try_exists().unwrap_or(true),
        "there are no saved days in {}; name a file, run the node with a [traffic] table, or in a cluster set `clickhouse` in [history]",
        folder.display()
    );
    Ok(folder)
}

/// The node's own days need no flags. Hashed days need no key, unless captures are to be counted with them.
fn rules(config: &Path, arguments: &Rank, days: &[SavedDay], has_captures: bool) -> anyhow::Result<Rules> {
    let key = arguments.hash_key.as_deref().map(|path| {
        let key = Disk.read(path, HashKey::MAX_BYTES).map_err(|error| error.to_string()).and_then(HashKey::new);
        key.map_err(anyhow::Error::msg).with_context(|| format!("cannot use the key {}", path.display()))
    });
    let key = key.transpose()?;
    let newest = days.iter().max_by_key(|day| day.header.day).map(|day| &day.header.recipe);
    let defaults = match newest {
        Some(recipe) if arguments.files.is_empty() => recipe.clone(),
        _ => Recipe::default(),
    };
    let saved_fingerprint = if has_captures { None } else { newest.and_then(|recipe| recipe.key.clone()) };
    let recipe = Recipe {
        level: arguments.level.unwrap_or(defaults.level),
        by: arguments.by.unwrap_or(defaults.by),
        counters: arguments.counter_rules(),
        key: key.as_ref().map(HashKey::fingerprint).or(saved_fingerprint),
    };
    let suffixes =
        arguments.suffixes.as_deref().map(|path| parse_file(path, Suffixes::MAX_BYTES, Suffixes::parse)).transpose()?;
    let geography = if has_captures { geography(config, &arguments.geo, recipe.by)? } else { Arc::default() };
    let undated = arguments.date.unwrap_or_default();
    Ok(Rules { recipe, key, suffixes: suffixes.unwrap_or_default().into(), geography, undated, periods: Vec::new() })
}

fn geography(config: &Path, databases: &[PathBuf], by: Grouping) -> anyhow::Result<Arc<Geography>> {
    let mut geography = Geography::default();
    if by.is_served_by(&geography) {
        return Ok(geography.into());
    }
    for path in databases {
        let file = Disk.open(path, Geography::MAX_BYTES).with_context(|| format!("cannot read {}", path.display()))?;
        geography.add(file).map_err(|why| anyhow::anyhow!("cannot use {}: {why}", path.display()))?;
    }
    let geography = if databases.is_empty() && config.exists() {
        let (config, problems) = config::load(config);
        config.ok_or_else(|| Invalid::listing(&problems))?.plan.geography
    } else {
        geography.into()
    };
    ensure!(
        by.is_served_by(&geography),
        usage(&format!("--by {0} needs a database that gives each address's {0}; name one with --geo", by.name()))
    );
    Ok(geography)
}
