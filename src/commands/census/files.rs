//! The lists that users give: resolvers, names, and another ranking.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::path::Path;

use input::sheet::{Sheet, may_mark_thousands};
use input::{Place, Problems, quote};
use wire::Name;

use super::table_file::TableFile;
use crate::cli::census::ttl;
use crate::config::Invalid;

pub const MAX_ROWS: usize = 100_000;
pub const NAME: &[&str] = &["name", "domain", "qname", "host"];
pub const RESOLVER: &[&str] = &["resolver", "address", "ip", "ipaddress", "server"];

pub struct Listed<T> {
    pub address: T,
    pub weight: f64,
    pub country: String,
}

/// With a decimal point or comma.
pub fn number(cell: &str) -> Option<f64> {
    cell.replace(',', ".").parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0)
}

pub fn name(cell: &str) -> Result<Name, String> {
    let name = Some(cell.trim_start_matches('\'')).filter(|name| !name.is_empty()).ok_or("the name is empty")?;
    plan::names::domain(name).map_err(|why| format!("{} is not a domain name: {why}", quote(cell)))
}

/// `parse` reads a resolver.
pub fn resolvers<T: Clone + Eq + Hash>(
    path: &Path,
    parse: fn(&str) -> Result<T, &'static str>,
) -> anyhow::Result<Vec<Listed<T>>> {
    let mut seen = HashSet::new();
    read(
        path,
        [RESOLVER, &["weight", "clients"], &["country", "countrycode", "cc", "region"]],
        MAX_ROWS,
        |[address, mut weight, mut country], separator| {
            let address = parse(&address).map_err(|why| format!("{}: {why}", quote(&address)))?;
            // Without a header, the two may come in either order.
            if weight.len() == 2 && weight.chars().all(char::is_alphabetic) {
                std::mem::swap(&mut weight, &mut country);
            }

            let parsed = if weight.is_empty() {
                Some(1.0)
            } else {
                Some(weight.trim_end_matches('%').trim())
                    .filter(|weight| !may_mark_thousands(weight, separator))
                    .and_then(number)
            };
            let weight = parsed.ok_or_else(|| {
                format!("the weight {} must be a number, without a separator for thousands", quote(&weight))
            })?;
            Ok(seen.insert(address.clone()).then_some(Listed { address, weight, country }))
        },
    )
}

pub fn names(path: &Path) -> anyhow::Result<Vec<(Name, Option<u32>)>> {
    read(path, [NAME, &["ttl"]], MAX_ROWS, |[first, second], _| {
        // A ranking has its names second.
        if first.parse::<u64>().is_ok() {
            return Ok(Some((name(&second)?, None)));
        }
        let stated = (!second.is_empty())
            .then(|| ttl(second.trim_end_matches(".0")).map_err(|why| format!("the TTL {}: {why}", quote(&second))));
        Ok(Some((name(&first)?, stated.transpose()?)))
    })
}

/// Each domain's best rank.
pub fn ranking(path: &Path) -> anyhow::Result<HashMap<Name, u64>> {
    let ranks = read(path, [&["rank", "globalrank", "position"], NAME], 20_000_000, |[rank, domain], _| {
        let rank: u64 = rank
            .trim_end_matches(".0")
            .parse()
            .map_err(|_| format!("the rank {} must be a whole number, as in `1,example.com`", quote(&rank)))?;
        Ok(name(&domain).ok().map(|name| (name, rank)))
    })?;
    let mut best = HashMap::new();
    ranks.into_iter().for_each(|(name, rank)| {
        _ = best.entry(name).and_modify(|best: &mut u64| *best = rank.min(*best)).or_insert(rank)
    });
    Ok(best)
}

/// A list with or without a header. Every bad row is named. `row` also gets the separator.
fn read<T, const N: usize>(
    path: &Path,
    columns: [&[&str]; N],
    most: usize,
    mut row: impl FnMut([String; N], u8) -> Result<Option<T>, String>,
) -> anyhow::Result<Vec<T>> {
    let mut problems = Problems::default();
    let mut items = Vec::new();
    let mut rows = 0;
    let mut file = TableFile::open(path)?;
    let start = file.start()?;
    let sheet = Sheet::with_header(&start, columns, 1).unwrap_or_else(|| Sheet::bare(&start));
    file.each_row(&sheet, |line, cells| {
        rows += 1;
        if rows > most {
            return Err(Invalid(format!("{}: there may be {most} rows at most", Place::whole(path).at(line))).into());
        }
        match row(cells.map(Option::unwrap_or_default), sheet.separator) {
            Ok(item) => items.extend(item),
            Err(why) => problems.error(&Place::whole(path).at(line), why),
        }
        if problems.is_flooded() { Err(Invalid(problems.to_string().trim_end().into()).into()) } else { Ok(()) }
    })?;
    if items.is_empty() && problems.errors() == 0 {
        problems.error(&Place::whole(path), "the list is empty");
    }
    if problems.errors() > 0 { Err(Invalid(problems.to_string().trim_end().into()).into()) } else { Ok(items) }
}
