//! The arguments of `rank`.

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ArgGroup, Args, ValueEnum};
use rank::{Day, Extra, Grouping, Level, Period};
use wire::Name;

use super::traffic::{end, memory, time};

const PERIOD: &str = "Period (whole UTC days)";
const VIEWS: &str = "In place of the list";
const SCORE: &str = "Score";
const COUNTING: &str = "Counting";
const MAX_WEIGHT: f64 = 1e6;

#[derive(Args)]
#[command(group(ArgGroup::new("view").args(["history", "rising", "reached_rank", "reached_bin", "unregistered"])))]
#[command(group(ArgGroup::new("change").args(["rising", "reached_rank", "reached_bin"])))]
pub struct Rank {
    /// Saved days, captures, logs or folders of them; `-` is standard input. With none, the node's own days
    #[arg(value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// How to print the result
    #[arg(long, value_enum, default_value_t = RankFormat::Text, ignore_case = true)]
    pub format: RankFormat,
    /// The length of the list; 0 for all [default: 20 as text, 100 as a page, or else all]
    #[arg(long, value_name = "N")]
    pub top: Option<usize>,
    /// List only domains at or below this name
    #[arg(long = "domain", value_name = "NAME", value_parser = Name::parse, value_delimiter = ',')]
    pub domains: Vec<Name>,
    /// Add a price to each row, from this rate card: CSV of `bin,price` or `rank,price`
    #[arg(long, value_name = "FILE", conflicts_with = "unregistered")]
    pub rates: Option<PathBuf>,
    /// Save each day in this folder, as Parquet
    #[arg(long, value_name = "DIR")]
    pub save: Option<PathBuf>,

    /// The first day
    #[arg(long, value_name = "DATE", value_parser = first_day, help_heading = PERIOD)]
    pub from: Option<Day>,
    /// The last day
    #[arg(long, value_name = "DATE", value_parser = last_day, help_heading = PERIOD)]
    pub to: Option<Day>,
    /// The earlier period to compare with [default: as many days, just before]
    #[arg(long, value_name = "DATE..DATE", value_parser = period, help_heading = PERIOD, requires = "change")]
    pub against: Option<Period>,
    /// The day of lookups that have no time
    #[arg(long, value_name = "DATE", value_parser = first_day, help_heading = PERIOD, requires = "files")]
    pub date: Option<Day>,

    /// One domain, day by day
    #[arg(long, value_name = "DOMAIN", value_parser = Name::parse, help_heading = VIEWS)]
    pub history: Option<Name>,
    /// Domains whose audience grew by more than chance. Without --from, the later half of the days meets the earlier
    #[arg(long, help_heading = VIEWS)]
    pub rising: bool,
    /// Domains that have this rank or better, and did not in the earlier period
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..), help_heading = VIEWS)]
    pub reached_rank: Option<u64>,
    /// Domains that are in this bin or higher, and were not in the earlier period
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=100), help_heading = VIEWS)]
    pub reached_bin: Option<u8>,
    /// The most asked-for domains that do not exist
    #[arg(long, help_heading = VIEWS)]
    pub unregistered: bool,

    /// The weights of the three counters
    #[arg(long, value_name = "WWW,EXACT,OTHER", default_value = "1,0.5,0.2", value_parser = weights, help_heading = SCORE)]
    pub weights: [f64; 3],
    /// Add a counter with its weight: mail=0.3 for text in the first label, or labels:4=0.1 for a number of labels
    #[arg(long = "counter", value_name = "RULE=WEIGHT", value_parser = counter, help_heading = SCORE)]
    pub counters: Vec<WeightedCounter>,
    /// Raise the weight of `other` with a domain's magnitude, by this factor at magnitude 10
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = factor, help_heading = SCORE)]
    pub other_boost: f64,
    /// Take this much of each share from hits weighted by TTL: 1 for hits alone, 0.5 for an even mix with sets
    #[arg(long, value_name = "FRACTION", default_value = "0", value_parser = fraction, help_heading = SCORE)]
    pub ttl_hits: f64,
    /// Count only sets that have used TCP, or returned a server's cookie
    #[arg(long, help_heading = SCORE)]
    pub proven: bool,
    /// Count only sets that were seen on so many days. With --proven, either is enough
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..), help_heading = SCORE)]
    pub min_days: Option<u16>,

    /// What makes resolvers one set [default: subnet, which is a /24 or /48]
    #[arg(long, value_name = "KIND", value_parser = one_of(Grouping::NAMES), ignore_case = true, help_heading = COUNTING)]
    pub by: Option<Grouping>,
    /// What is ranked: registrable domains, or top-level domains from all queries [default: domain]
    #[arg(long, value_parser = one_of(Level::NAMES), ignore_case = true, help_heading = COUNTING)]
    pub level: Option<Level>,
    /// A MaxMind or DB-IP database, for --by asn or country [default: the configuration's]
    #[arg(long, value_name = "FILE", help_heading = COUNTING, requires = "files")]
    pub geo: Vec<PathBuf>,
    /// A newer Public Suffix List
    #[arg(long, value_name = "FILE", help_heading = COUNTING)]
    pub suffixes: Option<PathBuf>,
    /// Disguise resolver sets with the secret in this file
    #[arg(long, value_name = "FILE", help_heading = COUNTING)]
    pub hash_key: Option<PathBuf>,
    /// Blocklist zones that are known already, one on each line
    #[arg(long, value_name = "FILE", help_heading = COUNTING, requires = "files")]
    pub blocklists: Option<PathBuf>,
    /// A DNS port besides 53
    #[arg(long = "port", value_name = "N", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..), help_heading = COUNTING, requires = "files")]
    pub ports: Vec<u16>,
    /// The memory bound, past which counters go to temporary files in TMPDIR
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = memory, help_heading = COUNTING)]
    pub memory: u64,
    /// With 2, the input is read on one thread and counted on another
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..), help_heading = COUNTING)]
    pub threads: u16,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum RankFormat {
    Text,
    Json,
    Csv,
    /// `rank,domain` without a header
    Tranco,
    /// One self-contained page with charts
    Html,
}

#[derive(Clone)]
pub struct WeightedCounter {
    pub rule: Extra,
    pub weight: f64,
}

impl Rank {
    /// The rules of the counters that `--counter` adds.
    pub fn counter_rules(&self) -> Vec<Extra> {
        self.counters.iter().map(|counter| counter.rule.clone()).collect()
    }
}

fn one_of<T: Copy + Default + Send + Sync + 'static, const N: usize>(
    names: [(&'static str, T); N],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(names.map(|(name, _)| name)).map(move |typed| {
        names.iter().find(|(name, _)| name.eq_ignore_ascii_case(&typed)).map_or(T::default(), |(_, value)| *value)
    })
}

const DATE: &str = "it must be a date such as 2026-12-21, since rankings count whole days";

fn first_day(text: &str) -> Result<Day, &'static str> {
    let start = time(text).map_err(|_| DATE)?;
    let day = Day::of(start);
    if day.start() == start && day != Day::UNDATED { Ok(day) } else { Err(DATE) }
}

fn last_day(text: &str) -> Result<Day, &'static str> {
    first_day(text)?;
    Ok(Day::of(end(text)? - 1))
}

fn period(text: &str) -> Result<Period, &'static str> {
    let (first, last) = text.split_once("..").unwrap_or((text, text));
    match (first_day(first), last_day(last)) {
        (Ok(first), Ok(last)) if first <= last => Ok(Period { first, last }),
        _ => Err("it must be a date, or two such as 2026-12-01..2026-12-07"),
    }
}

/// `-0` is read as 0.
fn number(text: &str, min: f64, max: f64) -> Option<f64> {
    text.trim().parse::<f64>().ok().filter(|number| (min..=max).contains(number)).map(f64::abs)
}

fn weights(text: &str) -> Result<[f64; 3], &'static str> {
    let weights: Option<Vec<f64>> = text.split(',').map(|weight| number(weight, 0.0, MAX_WEIGHT)).collect();
    weights
        .and_then(|weights| weights.try_into().ok())
        .ok_or("it must be three numbers from 0 to a million, such as 1,0.5,0.2")
}

fn counter(text: &str) -> Result<WeightedCounter, String> {
    let (rule, weight) = text.split_once('=').ok_or("it must be a rule and a weight, such as mail=0.3")?;
    let rule =
        Extra::parse(rule).ok_or(format!("the rule must be {}; --weights sets www, exact and other", Extra::FORM))?;
    let weight = number(weight, 0.0, MAX_WEIGHT).ok_or("the weight must be a number from 0 to a million")?;
    Ok(WeightedCounter { rule, weight })
}

fn factor(text: &str) -> Result<f64, &'static str> {
    number(text, 1.0, 1000.0).ok_or("it must be a number from 1 to 1000")
}

fn fraction(text: &str) -> Result<f64, &'static str> {
    number(text, 0.0, 1.0).ok_or("it must be a number from 0 to 1")
}
