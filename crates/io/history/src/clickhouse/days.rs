//! Saved days, and rankings from them. SQL counts the distinct resolver sets of each domain, day and counter, which
//! gives what a summary file holds; scores follow from those as they do from a file.

use std::collections::BTreeMap;

use rank::{COUNTERS, Cell, CellCollector, Counter, Day, DayFacts, Figures, Period, Recipe, SetId, SortedCells, Trust};

use super::connection::Connection;
use super::rows::{Reader, row};
use super::{Table, any_of, list, quoted};
use crate::Outlet;

/// The size of one parcel, before it is compressed.
const PARCEL_BYTES: usize = 2 << 20;
/// Queries name no later day than this, which is in 2104, to stay within the range of old servers' dates.
const LAST_DAY: u16 = 49_000;

/// The days of some periods, summarised.
pub struct Ranked {
    pub sorted: SortedCells,
    pub recipe: Recipe,
    pub warnings: Vec<String>,
}

/// Gives `put` the rows of the sorted days, a parcel's worth at a time. `piece` is a number that no other traffic has.
pub(super) fn write(
    sorted: &mut SortedCells,
    recipe: &Recipe,
    piece: u64,
    mut put: impl FnMut(Table, &[u8]) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let recipe = serde_json::to_string(recipe)?;
    let out = &mut Vec::new();
    sorted.cells(|domain, Cell { day, set, counter, proven, hits, ttl }| {
        row!(out; day.0, recipe, domain, counter.0, set.0, piece, hits, ttl, u8::from(*proven));
        if out.len() < PARCEL_BYTES {
            Ok(())
        } else {
            put(Table::Days, &std::mem::take(out)).map_err(std::io::Error::other)
        }
    })?;
    put(Table::Days, &std::mem::take(out))?;
    for (day, DayFacts { lookups, counted, minimised, unplaced, .. }) in &sorted.days {
        row!(out; day.0, recipe, piece, lookups, counted, minimised, unplaced);
    }
    put(Table::DayFacts, out)
}

/// Spools the days for ClickHouse. After a failure, the caller may try again with the same `piece`.
pub fn send_days(outlet: &Outlet, sorted: &mut SortedCells, recipe: &Recipe, piece: u64) -> anyhow::Result<()> {
    write(sorted, recipe, piece, |table, rows| outlet.add_rows(table, rows))
}

/// Reads the days that nodes have sent.
pub struct DayTables<'a> {
    connection: &'a Connection,
}

/// A recipe by which some days were counted.
struct UsedRecipe {
    json: String,
    last_day: Day,
}

/// One result row: the sums of one day and counter.
struct Sums {
    /// Empty where the sums are over all domains.
    domain: String,
    day: Day,
    counter: Counter,
    sets: u64,
    hits: u64,
    ttl: u64,
}

impl Sums {
    const COLUMNS: &str =
        "toInt64(toUInt16(day)), toInt64(kind), toInt64(uniqExact(resolver_set)), toInt64(sum(h)), toInt64(sum(t))";

    /// The row has the domain, and then [`Self::COLUMNS`].
    fn read(row: &mut Reader<'_>) -> std::io::Result<Self> {
        Ok(Self {
            domain: row.text()?,
            day: Day(row.number()? as u16),
            counter: Counter(row.number()? as u8),
            sets: row.number()? as u64,
            hits: row.number()? as u64,
            ttl: row.number()? as u64,
        })
    }
}

impl<'a> DayTables<'a> {
    pub(super) fn new(connection: &'a Connection) -> Self {
        Self { connection }
    }

    pub fn last_day(&self) -> anyhow::Result<Option<Day>> {
        let every_day = "1";
        Ok(self.recipes(every_day)?.first().map(|recipe| recipe.last_day))
    }

    /// Summarises the days of the `periods`. `choose` is given the newest recipe, and says which is wanted.
    pub fn rank(
        &self,
        periods: &[Period],
        trust: Trust,
        choose: impl FnOnce(Recipe) -> Recipe,
        mut collector: CellCollector,
    ) -> anyhow::Result<Ranked> {
        let days = any_of(periods, |period| {
            format!("(day >= toDate({}) AND day <= toDate({}))", period.first.0, period.last.0.min(LAST_DAY))
        });
        let used = self.recipes(&days)?;
        // A recipe that cannot be read, such as a newer release's, is passed over.
        let readable: Vec<(Recipe, &str)> =
            used.iter().filter_map(|used| Some((serde_json::from_str(&used.json).ok()?, used.json.as_str()))).collect();
        let recipe = choose(readable.first().map(|(newest, _)| newest.clone()).unwrap_or_default());

        let mut usable = Vec::new();
        let mut warnings = Vec::new();
        for (stored, json) in readable {
            // Added counters that the ranking does not want can count as `other`.
            if stored == recipe || (Recipe { counters: Vec::new(), ..stored }) == recipe {
                usable.push(json);
            } else {
                warnings.push(format!("some traffic is left out, since it was counted as {json}"));
            }
        }
        if !usable.is_empty() {
            let condition = format!("({days}) AND recipe IN ({})", list(usable, quoted));
            let cells = self.cells_subquery(&condition, trust, Counter::extra(recipe.counters.len()));
            self.read_facts(&condition, &mut collector)?;
            self.read_domains(&cells, &mut collector)?;
            // The totals are read last, so that they include any piece that has come meanwhile.
            self.read_totals(&cells, &mut collector)?;
        }
        Ok(Ranked { sorted: collector.finish()?, recipe, warnings })
    }

    /// The recipes of the days that meet the condition, with the one in latest and widest use first.
    fn recipes(&self, condition: &str) -> anyhow::Result<Vec<UsedRecipe>> {
        let table = self.connection.path(Table::DayFacts);
        let query = format!(
            "SELECT recipe, toInt64(toUInt16(max(day))) AS last FROM {table} WHERE {condition} GROUP BY recipe ORDER BY last DESC, sum(lookups) DESC"
        );
        let mut found = Vec::new();
        self.connection.select(&query, |row| {
            found.push(UsedRecipe { json: row.text()?, last_day: Day(row.number()? as u16) });
            Ok(())
        })?;
        Ok(found)
    }

    fn read_facts(&self, condition: &str, collector: &mut CellCollector) -> anyhow::Result<()> {
        let query = format!(
            "SELECT toInt64(toUInt16(day)), toInt64(sum(a)), toInt64(sum(b)), toInt64(sum(c)), toInt64(sum(d)) FROM \
             (SELECT day, max(lookups) AS a, max(counted) AS b, max(minimised) AS c, max(unplaced) AS d FROM {} WHERE {condition} \
             GROUP BY day, recipe, piece) GROUP BY day",
            self.connection.path(Table::DayFacts)
        );
        self.connection.select(&query, |row| {
            let day = Day(row.number()? as u16);
            *collector.facts(day) = DayFacts {
                lookups: row.number()? as u64,
                counted: row.number()? as u64,
                minimised: row.number()? as u64,
                unplaced: row.number()? as u64,
                summary: Some(Figures { day, ..Figures::default() }.into()),
                ..DayFacts::default()
            };
            Ok(())
        })
    }

    /// A subquery for the cells of trusted resolver sets, in which a cell that was inserted twice counts once. Counters
    /// from `first_unwanted` on count as `other`.
    fn cells_subquery(&self, condition: &str, trust: Trust, first_unwanted: Counter) -> String {
        let table = self.connection.path(Table::Days);
        let mut trust_tests = Vec::new();
        if trust.proven {
            trust_tests.push("max(proven) = 1".to_owned());
        }
        if let Some(least_days) = trust.least_days {
            trust_tests.push(format!("uniqExact(day) >= {least_days}"));
        }
        let and_trusted = if trust_tests.is_empty() {
            String::new()
        } else {
            let tests = trust_tests.join(" OR ");
            format!(
                " AND resolver_set GLOBAL IN (SELECT resolver_set FROM {table} WHERE {condition} GROUP BY resolver_set HAVING {tests})"
            )
        };
        let counter = format!("toUInt8(if(counter >= {}, {}, counter))", first_unwanted.0, Counter::OTHER.0);
        let whole = Counter::WHOLE.0;
        let denied = Counter::DENIED.0;
        // Each cell counts under its own counter, and unless it is a denial, under that of them all.
        format!(
            "(SELECT day, domain, resolver_set, h, t, arrayJoin(if(counter = {denied}, [toUInt8({denied})], [{counter}, toUInt8({whole})])) AS kind FROM \
             (SELECT day, domain, counter, resolver_set, max(hits) AS h, max(ttl_seconds) AS t FROM {table} WHERE {condition}{and_trusted} \
             GROUP BY day, recipe, domain, counter, resolver_set, piece))"
        )
    }

    /// Adds each domain's sums, for the days whose facts have been read.
    fn read_domains(&self, cells: &str, collector: &mut CellCollector) -> anyhow::Result<()> {
        let query = format!("SELECT domain, {} FROM {cells} GROUP BY day, kind, domain", Sums::COLUMNS);
        self.connection.select(&query, |row| {
            let Sums { domain, day, counter, sets, hits, ttl } = Sums::read(row)?;
            if collector.days().contains_key(&day) {
                let cell = Cell { day, set: SetId(sets.into()), counter, proven: false, hits, ttl };
                collector.add(domain.as_bytes(), cell)?;
            }
            Ok(())
        })
    }

    /// Sets the sums over all domains, for the days whose facts have been read.
    fn read_totals(&self, cells: &str, collector: &mut CellCollector) -> anyhow::Result<()> {
        let query = format!("SELECT '', {} FROM {cells} GROUP BY day, kind", Sums::COLUMNS);
        let mut by_day = BTreeMap::<Day, Figures>::new();
        self.connection.select(&query, |row| {
            let Sums { day, counter, sets, hits, ttl, .. } = Sums::read(row)?;
            let totals = by_day.entry(day).or_insert(Figures { day, ..Figures::default() });
            let at = counter.at();
            if at < COUNTERS {
                totals.sets[at] = sets;
                totals.hits[at] = hits;
                totals.ttl[at] = ttl;
            } else {
                totals.whole = sets;
            }
            Ok(())
        })?;
        for (day, totals) in by_day {
            if collector.days().contains_key(&day) {
                collector.facts(day).summary = Some(totals.into());
            }
        }
        Ok(())
    }
}
