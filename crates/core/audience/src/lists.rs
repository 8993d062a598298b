//! The lists that users give: resolvers, names, and another ranking.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;

use input::sheet::{Sheet, may_mark_thousands};
use input::{Problems, quote};
use wire::Name;

use crate::{ReadError, TableText, cells};

pub(crate) const MAX_ROWS: usize = 100_000;
const MAX_RANKING_ROWS: usize = 20_000_000;
pub(crate) const NAME_HEADINGS: &[&str] = &["name", "domain", "qname", "host"];
pub(crate) const RESOLVER_HEADINGS: &[&str] = &["resolver", "address", "ip", "ipaddress", "server"];

pub struct ListedResolver<T> {
    pub address: T,
    /// How much the resolver counts in the ranking.
    pub weight: f64,
    /// Empty if the list gives none.
    pub country: String,
}

pub struct ListedName {
    pub name: Name,
    pub ttl: Option<u32>,
}

/// Reads a list of resolvers. One that is listed twice keeps its first row.
pub fn resolvers<T: Clone + Eq + Hash>(
    text: TableText,
    parse_address: fn(&str) -> Result<T, &'static str>,
) -> Result<Vec<ListedResolver<T>>, ReadError> {
    let columns = [RESOLVER_HEADINGS, &["weight", "clients"], &["country", "countrycode", "cc", "region"]];
    let mut seen = HashSet::new();
    read(text, columns, MAX_ROWS, |[address, mut weight, mut country], separator| {
        let address = parse_address(&address).map_err(|why| format!("{}: {why}", quote(&address)))?;
        // Without a header, the weight and the country may come in either order.
        if weight.len() == 2 && weight.chars().all(char::is_alphabetic) {
            std::mem::swap(&mut weight, &mut country);
        }
        let weight = parse_weight(&weight, separator).ok_or_else(|| {
            format!("the weight {} must be a number, without a separator for thousands", quote(&weight))
        })?;
        let is_new = seen.insert(address.clone());
        Ok(is_new.then_some(ListedResolver { address, weight, country }))
    })
}

fn parse_weight(cell: &str, separator: u8) -> Option<f64> {
    if cell.is_empty() {
        return Some(1.0);
    }
    let number = cell.trim_end_matches('%').trim();
    if may_mark_thousands(number, separator) { None } else { cells::number(number) }
}

pub fn names(text: TableText) -> Result<Vec<ListedName>, ReadError> {
    read(text, [NAME_HEADINGS, &["ttl"]], MAX_ROWS, |[first, second], _| {
        // A ranking may serve as the list, and has its names second.
        if first.parse::<u64>().is_ok() {
            return Ok(Some(ListedName { name: cells::name(&second)?, ttl: None }));
        }
        let name = cells::name(&first)?;
        if second.is_empty() {
            return Ok(Some(ListedName { name, ttl: None }));
        }
        let ttl =
            cells::ttl(second.trim_end_matches(".0")).map_err(|why| format!("the TTL {}: {why}", quote(&second)))?;
        Ok(Some(ListedName { name, ttl: Some(ttl) }))
    })
}

/// Reads a ranking, and gives each domain's best rank. A row whose domain is not a name is passed over.
pub fn ranking(text: TableText) -> Result<HashMap<Name, u64>, ReadError> {
    let columns = [&["rank", "globalrank", "position"], NAME_HEADINGS];
    let ranks = read(text, columns, MAX_RANKING_ROWS, |[rank, domain], _| {
        let rank: u64 = rank
            .trim_end_matches(".0")
            .parse()
            .map_err(|_| format!("the rank {} must be a whole number, as in `1,example.com`", quote(&rank)))?;
        Ok(cells::name(&domain).ok().map(|name| (name, rank)))
    })?;
    let mut best_ranks = HashMap::new();
    for (name, rank) in ranks {
        let best = best_ranks.entry(name).or_insert(rank);
        *best = rank.min(*best);
    }
    Ok(best_ranks)
}

/// Reads a list with or without a header, and names every bad row. `parse_row` gets a row's cells and their separator.
fn read<T, const N: usize>(
    mut text: TableText,
    columns: [&[&str]; N],
    max_rows: usize,
    mut parse_row: impl FnMut([String; N], u8) -> Result<Option<T>, String>,
) -> Result<Vec<T>, ReadError> {
    let invalid = |problems: &Problems| ReadError::InvalidList(problems.to_string().trim_end().into());
    let file = text.place.clone();
    let start = text.first_piece()?;
    let sheet = Sheet::with_header(&start, columns, 1).unwrap_or_else(|| Sheet::bare(&start));
    let mut problems = Problems::default();
    let mut items = Vec::new();
    let mut rows = 0;
    text.each_row(&sheet, |line, cells| {
        rows += 1;
        if rows > max_rows {
            return Err(ReadError::InvalidList(format!("{}: there may be {max_rows} rows at most", file.at(line))));
        }
        match parse_row(cells.map(Option::unwrap_or_default), sheet.separator) {
            Ok(item) => items.extend(item),
            Err(why) => problems.error(&file.at(line), why),
        }
        if problems.is_flooded() { Err(invalid(&problems)) } else { Ok(()) }
    })?;
    if items.is_empty() && problems.errors() == 0 {
        problems.error(&file, "the list is empty");
    }
    if problems.errors() > 0 { Err(invalid(&problems)) } else { Ok(items) }
}
