//! The arguments of `census`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use audience::Selection;
use audience::cells::{resolver_address, ttl};
use audience::results::{ClientRate, Settings};
use clap::{ArgGroup, Args, Subcommand, ValueEnum};
use plan::names::domain;
use wire::{Name, Rtype};

#[derive(Subcommand)]
pub enum Census {
    /// Look into the caches of resolvers that you run, or have leave to measure, and log what is there
    #[command(
        after_help = "Example:\n  waypost census probe www.example.com --resolver 10.0.0.53 --canary canary.example.com --log census.csv"
    )]
    Probe(Probe),
    /// Work out rates and audiences from such logs
    #[command(
        after_help = "Examples:\n  waypost census estimate census.csv --client-rate 2.63/h\n  waypost census estimate fra.csv nyc.csv --resolvers list.csv --format html > census.html"
    )]
    Estimate(Estimate),
    /// Find one client's rate for a name, from traffic in which clients can be told apart
    #[command(
        after_help = "Examples:\n  waypost census fit clients.pcap --name www.example.com\n  waypost census fit starts.csv"
    )]
    Fit(Fit),
    /// Estimate what lies behind each resolver's cache, from the traffic of all a zone's name servers
    #[command(after_help = "Example:\n  waypost census passive ns1.pcap ns2.pcap --client-rate 2.63/h")]
    Passive(Passive),
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum CensusFormat {
    Text,
    Json,
    Csv,
    /// One self-contained page with charts
    Html,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum RankBy {
    /// The weighted mean wait for a refill, which favours names that are asked for at every resolver
    Wait,
    /// The sum of the rates at all resolvers
    Population,
}

#[derive(Args)]
pub struct Shown {
    /// How to print the result
    #[arg(long, value_enum, default_value_t = CensusFormat::Text, ignore_case = true)]
    pub format: CensusFormat,
    /// The length of each table in text and on the page; 0 for all
    #[arg(long, value_name = "N", default_value_t = 30)]
    pub top: usize,
}

#[derive(Args)]
pub struct Wanted {
    /// How often one client asks, such as 2.63/h; or NAME=2.63/h for one name. `census fit` finds it
    #[arg(long = "client-rate", value_name = "RATE", value_parser = client_rate)]
    pub client_rates: Vec<ClientRate>,
    /// How near the truth an estimate should be, 95 times in 100
    #[arg(long, value_name = "PERCENT", default_value = "20", value_parser = precision)]
    pub precision: f64,
    /// What the names are ranked by
    #[arg(long, value_enum, value_name = "MEASURE", default_value_t = RankBy::Wait, ignore_case = true)]
    pub rank_by: RankBy,
    #[command(flatten)]
    pub shown: Shown,
}

#[derive(Args)]
#[command(group(ArgGroup::new("where").required(true).multiple(true).args(["resolvers", "resolver_list"])))]
pub struct Probe {
    /// The names to count. With none, the resolvers are only qualified
    #[arg(value_name = "NAME", value_parser = domain, requires = "log")]
    pub names: Vec<Name>,
    /// A file of more: one a line, or CSV with `name` and `ttl`
    #[arg(long = "names", value_name = "FILE", requires = "log")]
    pub name_list: Option<PathBuf>,
    /// A resolver to ask
    #[arg(long = "resolver", value_name = "IP[:PORT]", value_parser = resolver_address, value_delimiter = ',')]
    pub resolvers: Vec<SocketAddr>,
    /// A file of more: one a line, or CSV with `resolver`, `weight` and `country`
    #[arg(long = "resolvers", value_name = "FILE")]
    pub resolver_list: Option<PathBuf>,
    /// A name that nobody else asks for, with a TTL of 10 to 60 s, by which each resolver is tried first
    #[arg(long, value_name = "NAME", value_parser = domain)]
    pub canary: Name,
    /// The canary's TTL in its zone, by which a resolver's cap on TTLs is found
    #[arg(long, value_name = "DURATION", value_parser = ttl)]
    pub canary_ttl: Option<u32>,
    /// The log to add to, which any NAME needs. If it is there, the run goes on from it
    #[arg(long, value_name = "FILE")]
    pub log: Option<PathBuf>,
    /// The names' TTL. Without it, each resolver is made to resolve each name once
    #[arg(long, value_name = "DURATION", value_parser = ttl)]
    pub ttl: Option<u32>,
    /// The record type asked for
    #[arg(long = "type", value_name = "TYPE", default_value = "A", value_parser = super::rtype)]
    pub rtype: Rtype,
    /// Stop after this long, even short of the precision
    #[arg(long, value_name = "DURATION", default_value = "7d", value_parser = duration)]
    pub duration: Duration,
    /// The most queries a second, to all resolvers together
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = queries_per_second)]
    pub rate: u32,
    /// Draw this many usable resolvers of each country from the list
    #[arg(long, value_name = "K", requires = "resolver_list", value_parser = clap::value_parser!(u32).range(1..))]
    pub per_country: Option<u32>,
    /// Draw them anew this often
    #[arg(long, value_name = "DURATION", requires = "per_country", value_parser = duration)]
    pub redraw: Option<Duration>,
    #[command(flatten)]
    pub wanted: Wanted,
}

#[derive(Args)]
pub struct Estimate {
    /// Logs of `census probe`, from any number of sites; `-` is standard input [default: those of the cluster's nodes]
    #[arg(value_name = "LOG")]
    pub logs: Vec<PathBuf>,
    /// The list of resolvers, whose `weight` counts in the ranking
    #[arg(long = "resolvers", value_name = "FILE")]
    pub resolver_list: Option<PathBuf>,
    /// Another ranking to compare with, in Tranco's format: `rank,domain`
    #[arg(long, value_name = "FILE")]
    pub compare: Option<PathBuf>,
    #[command(flatten)]
    pub wanted: Wanted,
}

#[derive(Args)]
pub struct Recorded {
    /// Captures, logs or folders, as for `report`; `-` is standard input
    #[arg(value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// Only these names [default: each name]
    #[arg(long = "name", value_name = "NAME", value_parser = domain, value_delimiter = ',')]
    pub names: Vec<Name>,
    /// The record type asked for
    #[arg(long = "type", value_name = "TYPE", default_value = "A", value_parser = super::rtype)]
    pub rtype: Rtype,
    /// A DNS port besides 53
    #[arg(long = "port", value_name = "N", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    pub ports: Vec<u16>,
}

#[derive(Args)]
#[command(mut_arg("files", |files| files.required(true)))]
pub struct Fit {
    #[command(flatten)]
    pub recorded: Recorded,
    /// Count the flows to these servers, and not lookups. A CSV file of `time,client` needs none
    #[arg(long = "address", value_name = "IP", value_delimiter = ',')]
    pub addresses: Vec<IpAddr>,
    /// What a client does within this long counts once, as retries and parallel connections should
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = duration)]
    pub burst: Duration,
    #[command(flatten)]
    pub shown: Shown,
}

#[derive(Args)]
pub struct Passive {
    #[command(flatten)]
    pub recorded: Recorded,
    /// Without a file, the lookups of all authorities are read from ClickHouse: those of this long
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = duration, conflicts_with = "files")]
    pub last: Duration,
    /// The names' TTL in the caches [default: that of the responses]
    #[arg(long, value_name = "DURATION", value_parser = ttl)]
    pub ttl: Option<u32>,
    #[command(flatten)]
    pub wanted: Wanted,
}

impl Shown {
    pub fn max_rows(&self) -> usize {
        if self.top == 0 { usize::MAX } else { self.top }
    }
}

impl Wanted {
    pub fn settings(&self) -> Settings {
        let rank_by = match self.rank_by {
            RankBy::Wait => audience::RankBy::Wait,
            RankBy::Population => audience::RankBy::Population,
        };
        Settings { client_rates: self.client_rates.clone(), precision: self.precision, rank_by }
    }
}

impl Recorded {
    pub fn selection(&self) -> Selection {
        Selection { names: self.names.clone(), rtype: self.rtype }
    }
}

fn queries_per_second(text: &str) -> Result<u32, &'static str> {
    let rate = text.trim_end_matches("/s").parse().ok().filter(|rate| (1..=50_000).contains(rate));
    rate.ok_or("it must be a whole number from 1 to 50000")
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    input::parse_duration(text)
        .filter(|time| time.as_secs() < 1 << 32)
        .ok_or("it must be a duration with its unit, such as 90s or 12h")
}

/// Reads a percentage, and gives it as a fraction.
fn precision(text: &str) -> Result<f64, &'static str> {
    let percent =
        text.trim_end_matches('%').trim().parse::<f64>().ok().filter(|percent| (1.0..=90.0).contains(percent));
    percent.map(|percent| percent / 100.0).ok_or("it must be a percentage from 1 to 90, such as 20")
}

/// Reads `RATE` or `NAME=RATE`.
fn client_rate(text: &str) -> Result<ClientRate, String> {
    let (name, rate) = match text.rsplit_once('=') {
        Some((name, rate)) => (Some(domain(name)?), rate),
        None => (None, text),
    };
    let per_second =
        input::parse_rate(rate).ok_or("it must be a rate above 0 with its unit, such as 2.63/h, 5/day or 1/10m")?;
    Ok(ClientRate { name, per_second })
}
