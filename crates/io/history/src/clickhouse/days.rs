//! Saved days, and rankings from them. SQL counts the distinct resolver sets of each domain, day and counter, which
//! gives what a summary file holds; scores follow from those as they do from a file.

use std::collections::BTreeMap;

use rank::{COUNTERS, Cell, Counter, Day, DayFacts, Figures, Period, Recipe, SetId, Sorted, Tallies, Trust};

use super::rows::row;
use super::{ClickHouse, Table, list, quoted};
use crate::Outlet;

/// Of one parcel, before it is compressed.
const PARCEL_BYTES: usize = 2 << 20;

/// The days of some periods, summarised.
pub struct Ranked {
    pub sorted: Sorted,
    pub recipe: Recipe,
    pub warnings: Vec<String>,
}

/// `piece` is a number that no other traffic has.
pub(super) fn write(
    sorted: &mut Sorted,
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

/// It may be tried again with the same `piece`.
pub fn send_days(outlet: &Outlet, sorted: &mut Sorted, recipe: &Recipe, piece: u64) -> anyhow::Result<()> {
    write(sorted, recipe, piece, |table, rows| outlet.add_rows(table, rows))
}

impl ClickHouse {
    pub fn last_day(&self) -> anyhow::Result<Option<Day>> {
        Ok(self.recipes("1")?.first().map(|(_, day)| *day))
    }

    /// Each with its last day; the one in latest and widest use first.
    fn recipes(&self, days: &str) -> anyhow::Result<Vec<(String, Day)>> {
        let table = self.name(Table::DayFacts);
        let mut found = Vec::new();
        let query = format!(
            "SELECT recipe, toInt64(toUInt16(max(day))) AS last FROM {table} WHERE {days} GROUP BY recipe ORDER BY last DESC, sum(lookups) DESC"
        );
        self.select(&query, |row| {
            row.text().and_then(|recipe| row.number().map(|day| found.push((recipe, Day(day as u16)))))
        })?;
        Ok(found)
    }

    /// `choose` is given the newest recipe, and says which is wanted.
    pub fn rank(
        &self,
        periods: &[Period],
        trust: Trust,
        choose: impl FnOnce(Recipe) -> Recipe,
        mut tallies: Tallies,
    ) -> anyhow::Result<Ranked> {
        let days = list(periods, |period| {
            format!("(day >= toDate({}) AND day <= toDate({}))", period.first.0, period.last.0.min(49_000))
        })
        .replace("), (", ") OR (");
        let read = |(text, _): (String, Day)| Some((serde_json::from_str::<Recipe>(&text).ok()?, text));
        let all: Vec<_> = self.recipes(&days)?.into_iter().filter_map(read).collect();
        let recipe = choose(all.first().map(|(recipe, _)| recipe.clone()).unwrap_or_default());
        let fits = |own: &Recipe| *own == recipe || Recipe { counters: Vec::new(), ..own.clone() } == recipe;
        let (wanted, others): (Vec<_>, Vec<_>) = all.iter().partition(|(own, _)| fits(own));
        let warnings = others
            .iter()
            .map(|(_, text)| format!("some traffic is left out, since it was counted as {text}"))
            .collect();
        if !wanted.is_empty() {
            let rows = format!("({days}) AND recipe IN ({})", list(wanted, |(_, text)| quoted(text)));
            self.facts(&rows, &mut tallies)?;
            self.figures(&rows, trust, Counter::extra(recipe.counters.len()), &mut tallies)?;
        }
        Ok(Ranked { sorted: tallies.finish()?, recipe, warnings })
    }

    fn facts(&self, rows: &str, tallies: &mut Tallies) -> anyhow::Result<()> {
        let query = format!(
            "SELECT toInt64(toUInt16(day)), toInt64(sum(a)), toInt64(sum(b)), toInt64(sum(c)), toInt64(sum(d)) FROM \
             (SELECT day, max(lookups) AS a, max(counted) AS b, max(minimised) AS c, max(unplaced) AS d FROM {} WHERE {rows} \
             GROUP BY day, recipe, piece) GROUP BY day",
            self.name(Table::DayFacts)
        );
        self.select(&query, |row| {
            let day = Day(row.number()? as u16);
            let mut count = || row.number().map(|count| count as u64);
            let lookups = count()?;
            let counted = count()?;
            let minimised = count()?;
            let unplaced = count()?;
            let summary = Some(Figures { day, ..Figures::default() }.into());
            *tallies.facts(day) = DayFacts { lookups, counted, minimised, unplaced, summary, ..DayFacts::default() };
            Ok(())
        })
    }

    /// Counters from `unwanted` on count as `other`.
    fn figures(&self, rows: &str, trust: Trust, unwanted: Counter, tallies: &mut Tallies) -> anyhow::Result<()> {
        let table = self.name(Table::Days);
        let tests = [
            trust.proven.then(|| "max(proven) = 1".into()),
            trust.least_days.map(|least| format!("uniqExact(day) >= {least}")),
        ];
        let trusted = tests.into_iter().flatten().reduce(|one, other| format!("{one} OR {other}")).map(|tests| {
            format!(" AND resolver_set GLOBAL IN (SELECT resolver_set FROM {table} WHERE {rows} GROUP BY resolver_set HAVING {tests})")
        });
        let own = format!("toUInt8(if(counter >= {}, {}, counter))", unwanted.0, Counter::OTHER.0);
        let whole = Counter::WHOLE.0;
        // Each cell counts under its own counter, and unless it is a denial, under that of them all.
        let cells = format!(
            "(SELECT day, domain, resolver_set, h, t, arrayJoin(if(counter = {denied}, [toUInt8({denied})], [{own}, toUInt8({whole})])) AS kind FROM \
             (SELECT day, domain, counter, resolver_set, max(hits) AS h, max(ttl_seconds) AS t FROM {table} WHERE {rows}{} \
             GROUP BY day, recipe, domain, counter, resolver_set, piece))",
            trusted.unwrap_or_default(),
            denied = Counter::DENIED.0,
        );
        let sums =
            "toInt64(toUInt16(day)), toInt64(kind), toInt64(uniqExact(resolver_set)), toInt64(sum(h)), toInt64(sum(t))";
        let mut totals = BTreeMap::<Day, Figures>::new();
        // The totals last, so that they have any piece that has come meanwhile.
        for (domain, group) in [("domain", ", domain"), ("''", "")] {
            self.select(&format!("SELECT {domain}, {sums} FROM {cells} GROUP BY day, kind{group}"), |row| {
                let name = row.text()?;
                let mut count = || row.number().map(|count| count as u64);
                let day = Day(count()? as u16);
                let counter = Counter(count()? as u8);
                let sets = count()?;
                let hits = count()?;
                let ttl = count()?;
                if !group.is_empty() {
                    let cell = Cell { day, set: SetId(sets.into()), counter, proven: false, hits, ttl };
                    return if tallies.days().contains_key(&day) { tallies.add(name.as_bytes(), cell) } else { Ok(()) };
                }
                match (totals.entry(day).or_insert(Figures { day, ..Figures::default() }), counter.at()) {
                    (all, at @ ..COUNTERS) => (all.sets[at], all.hits[at], all.ttl[at]) = (sets, hits, ttl),
                    (all, _) => all.whole = sets,
                }
                Ok(())
            })?;
        }
        totals.retain(|day, _| tallies.days().contains_key(day));
        totals.into_iter().for_each(|(day, all)| tallies.facts(day).summary = Some(all.into()));
        Ok(())
    }
}
