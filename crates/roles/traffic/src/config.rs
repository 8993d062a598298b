//! The `[traffic]` table.

use std::sync::Arc;
use std::time::Duration;

use analysis::Limits;
use input::{Files, Place, Problems, Table, Value, quote_path};
use netmap::Geography;
use rank::{Extra, Grouping, HashKey, Level, Recipe, Suffixes};

const DEFAULT_DISK: u64 = 10 << 30;
const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone, PartialEq, Eq)]
pub struct Config {
    pub(crate) memory: u64,
    pub(crate) send_lookups: bool,
    /// Absent if no days are saved.
    pub(crate) days: Option<DaysConfig>,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct DaysConfig {
    pub recipe: Recipe,
    pub key: Option<HashKey>,
    pub suffixes: Arc<Suffixes>,
    /// How many days before today are kept; absent for all.
    pub keep: Option<u16>,
    pub disk: u64,
}

impl Config {
    /// `geography` is absent if the plan has errors.
    pub fn read(mut table: Table, files: &dyn Files, geography: Option<&Geography>, problems: &mut Problems) -> Self {
        let mut size = |key| table.take(key).and_then(|value| value.size(Limits::LEAST_BYTES, problems));
        let memory = size("memory").unwrap_or(Limits::DEFAULT_BYTES);
        let disk = size("disk").unwrap_or(DEFAULT_DISK);
        let mut flag = |key| table.take(key).and_then(|value| value.flag(problems));
        let save_days = flag("save_days").unwrap_or(true);
        let send_lookups = flag("send_lookups").unwrap_or(true);
        let keep = table.take("keep").and_then(|value| value.duration(DAY..=DAY * 36_500, problems));
        let key = table.take("hash_key").and_then(|value| {
            read_file(&value, problems, |path| {
                HashKey::new(files.read(path, HashKey::MAX_BYTES).map_err(|error| error.to_string())?)
            })
        });
        let suffixes = table.take("suffixes").and_then(|value| {
            let path = value.path(problems)?;
            input::reuse(files, path.clone(), problems, |files, problems| {
                let text = read_file(&value, problems, |path| files.read_text(path, Suffixes::MAX_BYTES))?;
                let whole = Place::whole(&path);
                let parsed = Suffixes::parse(&text).map_err(|rank::ParseError { line, why }| {
                    problems.error(&line.map_or(whole.clone(), |line| whole.at(line)), why)
                });
                parsed.ok().map(Arc::new)
            })
        });
        let recipe = Recipe { key: key.as_ref().map(HashKey::fingerprint), ..recipe(&mut table, geography, problems) };
        table.finish("[traffic]", problems);
        let keep = keep.map(|keep| keep.as_secs().div_ceil(DAY.as_secs()) as u16);
        Self {
            memory,
            send_lookups,
            days: save_days.then(|| DaysConfig { recipe, key, suffixes: suffixes.unwrap_or_default(), keep, disk }),
        }
    }
}

fn recipe(table: &mut Table, geography: Option<&Geography>, problems: &mut Problems) -> Recipe {
    let level = table.take("level").and_then(|value| value.choice(&Level::NAMES, problems)).unwrap_or_default();
    let by = table.take("by").and_then(|value| {
        let by = value.choice(&Grouping::NAMES, problems)?;
        if geography.is_some_and(|geography| !by.is_served_by(geography)) {
            problems.error(
                &value.place,
                format!("`by` is \"{}\", but no `geo` database gives that; add one that does", by.name()),
            );
        }
        Some(by)
    });
    let counters =
        table.list("counters").iter().filter_map(|value| value.parsed(Extra::FORM, problems, Extra::parse)).collect();
    let recipe = Recipe { level, by: by.unwrap_or_default(), counters, key: None };
    if let Some(fault) = recipe.fault() {
        problems.error(&table.place, fault);
    }
    recipe
}

/// Reads the file that a value names. A failure is reported as a problem of that value.
fn read_file<T>(
    value: &Value,
    problems: &mut Problems,
    read: impl FnOnce(&std::path::Path) -> Result<T, String>,
) -> Option<T> {
    let path = value.path(problems)?;
    read(&path).map_err(|why| problems.error(&value.place, format!("cannot use {}: {why}", quote_path(&path)))).ok()
}
