//! The arguments of `dump`, `report` and `top`.

use std::net::IpAddr;
use std::path::PathBuf;

use analysis::{Filter, Kind, Limits, Micros, Prefix};
use clap::{Args, ValueEnum};
use ipnet::IpNet;
use wire::{Name, Rtype};

use super::{Output, rtype};

#[derive(Args)]
pub struct Dump {
    /// Captures, logs or folders, merged by time; `-` is standard input, and unix:PATH listens for dnstap
    #[arg(value_name = "FILE", required = true)]
    pub files: Vec<PathBuf>,
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args)]
pub struct Report {
    /// Captures, logs, flow records or folders, merged by time; `-` is standard input, and unix:PATH listens for dnstap
    /// until Ctrl-C. With none, the running node's own traffic
    #[arg(value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// How to print the result
    #[arg(long, value_enum, default_value_t = ReportFormat::Text, ignore_case = true)]
    pub format: ReportFormat,
    /// The length of each list; 0 for all
    #[arg(long, value_name = "N", default_value_t = 10)]
    pub top: usize,
    /// The share of all lookups that earns a row of a tree [default: 1 for domains, 5 for addresses]
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    pub threshold: Option<f64>,
    /// The step of the time series, such as 10s or 5m [default: to suit]
    #[arg(long, value_name = "DURATION", value_parser = seconds)]
    pub interval: Option<u64>,
    #[command(flatten)]
    pub common: Common,
    /// Only lookups of this kind: canonical, overloaded or unwanted
    #[arg(long = "kind", value_name = "KIND", value_parser = kind, value_delimiter = ',', help_heading = FILTERS, requires = "files")]
    pub kinds: Vec<Kind>,
    /// Blocklist zones that are known already, one on each line
    #[arg(long, value_name = "FILE", help_heading = ANALYSIS, requires = "files")]
    pub blocklists: Option<PathBuf>,
    /// Add the blocklist zones that are found to this file
    #[arg(long, value_name = "FILE", help_heading = ANALYSIS, requires = "files")]
    pub save_blocklists: Option<PathBuf>,
    /// Learn the names of addresses only from these resolvers
    #[arg(long = "resolver", value_name = "NETWORK", value_parser = network, value_delimiter = ',', help_heading = ANALYSIS, requires = "files")]
    pub resolvers: Vec<Prefix>,
    /// Show which names this address had, and when
    #[arg(long, value_name = "IP", help_heading = ANALYSIS, requires = "files")]
    pub names_of: Option<IpAddr>,
    /// With --names-of: only the names that it had at this time
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = ANALYSIS, requires = "names_of")]
    pub at: Option<Micros>,
    /// The memory bound, past which rare names and clients fold into their parents
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = memory, help_heading = ANALYSIS)]
    pub memory: u64,
    /// With 2, the input is read on one thread and analysed on another
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..), help_heading = ANALYSIS)]
    pub threads: u16,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum ReportFormat {
    Text,
    Json,
    Csv,
    /// The two trees, for Graphviz
    #[value(alias = "graphviz")]
    Dot,
    /// One self-contained page with charts
    Html,
}

const FILTERS: &str = "Filters (repeat one, or use commas, for alternatives)";
const ANALYSIS: &str = "Analysis";

#[derive(Args)]
pub struct Common {
    /// A DNS port besides 53
    #[arg(long = "port", value_name = "N", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..), requires = "files")]
    pub ports: Vec<u16>,
    /// Disguise addresses, keeping shared prefixes shared, with a key that is then thrown away
    #[arg(long, alias = "anonymize")]
    pub anonymise: bool,
    /// Only from this time on: RFC 3339, a date, or Unix time
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = FILTERS, requires = "files")]
    pub from: Option<Micros>,
    /// Only before this time, or to the end of this date
    #[arg(long, value_name = "TIME", value_parser = end, help_heading = FILTERS, requires = "files")]
    pub to: Option<Micros>,
    /// Only traffic with one end in this network
    #[arg(long = "network", value_name = "NETWORK", value_parser = network, value_delimiter = ',', help_heading = FILTERS, requires = "files")]
    pub networks: Vec<Prefix>,
    /// Only names at or below this one
    #[arg(long = "domain", value_name = "NAME", value_parser = Name::parse, value_delimiter = ',', help_heading = FILTERS, requires = "files")]
    pub domains: Vec<Name>,
    /// Only questions of this type
    #[arg(long = "type", value_name = "TYPE", value_parser = rtype, value_delimiter = ',', help_heading = FILTERS, requires = "files")]
    pub types: Vec<Rtype>,
    /// Only this response code
    #[arg(long = "rcode", value_name = "RCODE", value_parser = rcode, value_delimiter = ',', help_heading = FILTERS, requires = "files")]
    pub rcodes: Vec<u16>,
}

impl Common {
    pub fn filter(&self) -> Result<Filter, crate::config::Invalid> {
        if self.from.zip(self.to).is_some_and(|(from, to)| from >= to) {
            return Err(crate::config::Invalid("error: --from must be before --to".into()));
        }
        let networks = self.networks.clone();
        let domains = self.domains.clone();
        let types = self.types.clone();
        let rcodes = self.rcodes.clone();
        Ok(Filter { from: self.from, to: self.to, networks, domains, types, rcodes, kinds: Vec::new() })
    }
}

/// The one-letter flags are dnstop's.
#[derive(Args)]
pub struct Top {
    /// An interface (or `any`), or files as `report` takes them. With none, the running node's own traffic
    #[arg(value_name = "DEVICE|FILE")]
    pub files: Vec<PathBuf>,
    /// Count IPv4 messages
    #[arg(short = '4', requires = "files")]
    pub v4: bool,
    /// Count IPv6 messages
    #[arg(short = '6', requires = "files")]
    pub v6: bool,
    /// Count queries (the default)
    #[arg(short = 'Q', requires = "files")]
    pub queries: bool,
    /// Count responses. With -Q too, they give only the rcodes and destinations
    #[arg(short = 'R', requires = "files")]
    pub responses: bool,
    /// Disguise addresses
    #[arg(short = 'a', long, alias = "anonymize")]
    pub anonymise: bool,
    /// A pcap filter expression; needs libpcap
    #[arg(short = 'b', value_name = "EXPRESSION", requires = "files")]
    pub expression: Option<String>,
    /// Ignore this source address or network
    #[arg(short = 'i', value_name = "ADDRESS", value_parser = network, requires = "files")]
    pub ignored: Vec<Prefix>,
    /// Count only names at or below this one
    #[arg(short = 'n', value_name = "NAME", value_parser = Name::parse, requires = "files")]
    pub domain: Option<Name>,
    /// Count only such messages
    #[arg(short = 'f', value_enum, value_name = "FILTER", ignore_case = true, requires = "files")]
    pub filter: Option<TopFilter>,
    /// Count names to this many labels
    #[arg(short = 'l', value_name = "LEVEL", default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=9))]
    pub levels: u8,
    /// Do not count sources with names
    #[arg(short = 'X')]
    pub no_pairs: bool,
    /// Seconds between redraws; when piped, how long a live source is watched
    #[arg(short = 'r', value_name = "SECONDS", default_value_t = 1, value_parser = audience::cells::ttl)]
    pub redraw: u32,
    /// Do not put the interface in promiscuous mode
    #[arg(short = 'p')]
    pub not_promiscuous: bool,
    /// Print progress on standard error, even if that is no terminal
    #[arg(short = 'P')]
    pub progress: bool,
    /// Ignored: tables size themselves
    #[arg(short = 'B', value_name = "BUCKETS")]
    pub buckets: Option<u64>,
    /// The same as -l 2
    #[arg(short = 's', hide = true)]
    pub second_level: bool,
    /// A DNS port besides 53
    #[arg(long = "port", value_name = "N", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..), requires = "files")]
    pub ports: Vec<u16>,
    /// The memory bound
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = memory)]
    pub memory: u64,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum TopFilter {
    UnknownTlds,
    #[value(name = "A-for-A")]
    AForA,
    #[value(name = "rfc1918-ptr")]
    PrivatePtr,
    Refused,
    QtypeAny,
}

fn network(text: &str) -> Result<Prefix, &'static str> {
    let network = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map(Prefix::from).map_err(|_| "it must be an address or a prefix, such as 10.1.0.0/16")
}

pub fn time(text: &str) -> Result<Micros, &'static str> {
    // So few digits are a year or a date, not a moment in 1970.
    let short_number = text.len() < 9 && text.bytes().all(|byte| byte.is_ascii_digit());
    match input::time::parse_time(text) {
        Some(time) if !short_number => Ok(time),
        _ => Err("it must be a time such as 2026-12-21T10:00:00Z, a date such as 2026-12-21, or Unix time"),
    }
}

/// A date alone means the end of that day.
pub fn end(text: &str) -> Result<Micros, &'static str> {
    let is_date = !text.contains(':') && text.contains(['-', '/']) && text.trim().len() <= 10;
    Ok(time(text)? + if is_date { 86_400 * analysis::SECOND } else { 0 })
}

fn rcode(text: &str) -> Result<u16, &'static str> {
    analysis::parse_rcode(text).ok_or("it must be a response code, such as NXDOMAIN")
}

fn kind(text: &str) -> Result<Kind, &'static str> {
    Kind::ALL
        .into_iter()
        .find(|kind| kind.name().eq_ignore_ascii_case(text))
        .ok_or("it must be canonical, overloaded or unwanted")
}

fn percent(text: &str) -> Result<f64, &'static str> {
    text.trim_end_matches('%')
        .parse()
        .ok()
        .filter(|percent| (0.0..=100.0).contains(percent))
        .ok_or("it must be a percentage from 0 to 100")
}

fn seconds(text: &str) -> Result<u64, &'static str> {
    let duration = input::parse_duration(text)
        .filter(|duration| duration.subsec_nanos() == 0 && (1..=u32::MAX.into()).contains(&duration.as_secs()));
    duration.map(|duration| duration.as_secs()).ok_or("it must be whole seconds with a unit, such as 10s or 5m")
}

pub fn memory(text: &str) -> Result<u64, &'static str> {
    input::parse_size(text)
        .filter(|bytes| *bytes >= Limits::LEAST_BYTES)
        .ok_or("it must be a size of 1MiB or more, such as 256MiB or 2GiB")
}
