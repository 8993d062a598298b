//! A rate card: the price of advertising, by bin or by rank.

use std::ops::RangeInclusive;

use input::quote;
use input::sheet::may_mark_thousands;
use input::text::cells;

use crate::{ParseError, Place};

const MAX_ROWS: usize = 1000;
const FORM: &str = "a header of `bin,price` or `rank,price`";

#[derive(Debug)]
pub struct RateCard(Vec<Rate>);

#[derive(Debug)]
struct Rate {
    basis: Basis,
    /// Both ends belong to the range.
    first: u64,
    last: u64,
    /// A decimal number, kept as text so that it stays exact.
    price: String,
}

/// What a row's range is of. Rows by rank are tried first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Basis {
    Rank,
    Bin,
}

struct Price {
    amount: String,
    /// The sign or code beside the amount. It is empty if there is none.
    currency: String,
}

impl RateCard {
    pub const MAX_BYTES: u64 = 1 << 20;

    /// Reads CSV with any usual separator. What stands above the header is a title.
    pub fn parse(text: &[u8]) -> Result<Self, ParseError> {
        let text = input::text::decode(text);
        let mut lines = text.lines().zip(1..).filter(|(line, _)| !line.trim_start().starts_with('#'));
        let header = lines.find_map(|(line, _)| b",;\t|".iter().find_map(|separator| Header::parse(line, *separator)));
        let header = header.ok_or(ParseError::of_file(format!("a rate card needs {FORM}")))?;
        let mut rates = Vec::<Rate>::new();
        let mut currency = None;
        for (line, number) in lines {
            let cells = cells(line, header.separator);
            if cells.iter().all(String::is_empty) {
                continue;
            }
            let (rate, sign) = header.rate(&cells).map_err(|why| ParseError::at_line(number, why))?;
            let why = if rates.len() == MAX_ROWS {
                format!("there may be {MAX_ROWS} rows at most")
            } else if rates.iter().any(|other| rate.clashes_with(other)) {
                "its range is the same as an earlier one, or crosses it; keep one of the two".into()
            } else if !sign.is_empty() && *currency.get_or_insert(sign.clone()) != sign {
                "its currency is not that of the earlier rows; use one currency".into()
            } else {
                rates.push(rate);
                continue;
            };
            return Err(ParseError::at_line(number, why));
        }
        rates.sort_by_key(|rate| (rate.basis, rate.last - rate.first));
        if rates.is_empty() { Err(ParseError::of_file("the rate card has no rows")) } else { Ok(Self(rates)) }
    }

    /// The price of the narrowest range that fits. Ranks come before bins.
    pub fn price(&self, place: &Place) -> Option<&str> {
        let fits = |rate: &&Rate| {
            let value = match rate.basis {
                Basis::Rank => place.rank,
                Basis::Bin => place.bin.into(),
            };
            (rate.first..=rate.last).contains(&value)
        };
        self.0.iter().find(fits).map(|rate| rate.price.as_str())
    }
}

impl Rate {
    /// One range may lie within another. Ranges that are equal, or that cross, leave it unclear which price holds.
    fn clashes_with(&self, other: &Self) -> bool {
        let is_equal = self.first == other.first && self.last == other.last;
        self.basis == other.basis && (is_equal || self.ends_within(other) || other.ends_within(self))
    }

    /// Whether this range starts before the other, and ends inside it.
    fn ends_within(&self, other: &Self) -> bool {
        self.first < other.first && other.first <= self.last && self.last < other.last
    }
}

/// The positions of the columns.
struct Header {
    separator: u8,
    columns: usize,
    bin: Option<usize>,
    rank: Option<usize>,
    price: usize,
}

impl Header {
    fn parse(line: &str, separator: u8) -> Option<Self> {
        let cells = cells(line, separator);
        let column = |heading: &str| {
            cells.iter().position(|cell| {
                let first_word = cell.split(|c: char| !c.is_ascii_alphabetic()).next().unwrap_or_default();
                first_word.trim_end_matches(['s', 'S']).eq_ignore_ascii_case(heading)
            })
        };
        let header =
            Self { separator, columns: cells.len(), bin: column("bin"), rank: column("rank"), price: column("price")? };
        (header.bin.is_some() || header.rank.is_some()).then_some(header)
    }

    /// Reads one row. Also returns the currency that its price is marked with.
    fn rate(&self, cells: &[String]) -> Result<(Rate, String), String> {
        if cells.iter().skip(self.columns).any(|cell| !cell.is_empty()) {
            return Err("the row has more cells than the header; write a price as 1200.50".into());
        }
        let cell = |at: Option<usize>| cells.get(at?).map(String::as_str).filter(|cell| !cell.is_empty());
        let (basis, text) = match (cell(self.bin), cell(self.rank)) {
            (Some(bin), None) => (Basis::Bin, bin),
            (None, Some(rank)) => (Basis::Rank, rank),
            _ => return Err("the row must have either a bin or a rank".into()),
        };
        let range = parse_range(text, basis).ok_or_else(|| {
            let wanted = match basis {
                Basis::Bin => "a bin from 1 to 100",
                Basis::Rank => "a rank from 1 up, without separators",
            };
            format!("{} must be {wanted}, or a range such as 51-90", quote(text))
        })?;
        let text = cell(Some(self.price)).unwrap_or_default();
        let Price { amount, currency } = parse_price(text, self.separator)
            .ok_or_else(|| format!("the price {} must be a number such as 1200.50", quote(text)))?;
        Ok((Rate { basis, first: *range.start(), last: *range.end(), price: amount }, currency))
    }
}

/// A single number stands for that bin or rank and all better ones.
fn parse_range(text: &str, basis: Basis) -> Option<RangeInclusive<u64>> {
    let highest = if basis == Basis::Bin { 100 } else { u64::MAX };
    let number =
        |text: &str| text.trim().trim_end_matches(".0").parse::<u64>().ok().filter(|n| (1..=highest).contains(n));
    let Some((from, to)) = text.split_once(['-', '\u{2013}']).or(text.split_once("..")) else {
        let mark = number(text)?;
        return Some(if basis == Basis::Bin { mark..=highest } else { 1..=mark });
    };
    let from = number(from)?;
    let to = number(to)?;
    Some(from.min(to)..=from.max(to))
}

/// The amount may have a decimal point or a decimal comma.
fn parse_price(text: &str, separator: u8) -> Option<Price> {
    let is_sign = |c: char| !c.is_ascii() || c == '$' || c == ' ' || c.is_ascii_uppercase();
    let number = text.trim_matches(is_sign);
    let (whole, fraction) = number.split_once(['.', ',']).unwrap_or((number, "0"));
    let digits = |part: &str| (1..=18).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit());
    let sign = text.replace(number, "").trim().to_owned();
    // `5K` is no currency.
    let is_currency = matches!(sign.bytes().filter(u8::is_ascii_uppercase).count(), 0 | 3) || sign.contains('$');
    let clear = digits(whole) && digits(fraction) && !may_mark_thousands(number, separator) && is_currency;
    clear.then(|| Price { amount: number.replace(',', "."), currency: sign })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Score;

    fn prices(card: &str, places: &[(u64, u8)]) -> String {
        let card = RateCard::parse(card.as_bytes()).unwrap();
        let price = |&(rank, bin): &(u64, u8)| card.price(&Place { rank, bin, score: Score::default() }).unwrap_or("-");
        places.iter().map(price).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn the_narrowest_range_gives_the_price_and_ranks_come_first() {
        let card = "Rates for 2027\n\nRank;Bins;Price (EUR)\n10;;99,50 €\n;90;20\n;50;5.25\n;10-19;1\n;;\n";
        assert_eq!(prices(card, &[(10, 1), (11, 90), (11, 89), (11, 20), (11, 19)]), "99.50 20 5.25 - 1");
    }

    #[test]
    fn three_digits_after_a_point_are_a_fraction_only_where_they_cannot_be_thousands() {
        assert_eq!(
            prices("bin,price\n1,1.250", &[(1, 1)]) + " " + &prices("bin;price\n1;0,125", &[(1, 1)]),
            "1.250 0.125"
        );
        assert_eq!(RateCard::parse(b"bin;price\n1;2,50\n9;1.250").unwrap_err().line, Some(3));
    }

    #[test]
    fn a_row_that_could_be_misread_is_refused_by_its_line() {
        for row in
            ["90,1,200", "90,\"1,200\"", "101,5", "90,-5", "90,5K", "40-60,2", "50,3", "90,£5", "90,", "Jan-10,1"]
        {
            assert_eq!(
                RateCard::parse(format!("bin,price\n50,$1\n{row}").as_bytes()).unwrap_err().line,
                Some(3),
                "{row}"
            );
        }
    }
}
