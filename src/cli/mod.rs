//! The command line.

pub mod census;
pub mod console;
pub mod edge;
pub mod gradual;
pub mod rank;
pub mod resolver;
pub mod traffic;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use wire::{Name, Rtype};

use crate::output::Format;

/// DNS that steers each client to the best healthy server, and can always say why.
#[derive(Parser)]
#[command(version, after_help = "Start with `waypost demo`, or `waypost init` for a zone of your own.")]
pub struct Cli {
    /// The configuration file; `-` is standard input
    #[arg(short, long, global = true, value_name = "FILE", default_value = crate::config::DEFAULT_PATH)]
    pub config: PathBuf,
    /// In a cluster: ask this node alone, with `status`, `explain`, `cache`, `report`, `top` or `prefill`, or give it a `drain`, `undrain`, `shift` or `rollback`
    #[arg(long, global = true, value_name = "NAME")]
    pub node: Option<String>,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a node, its console and three edges on loopback, and watch answers move as you fail them
    #[command(after_help = "Example:\n  waypost demo --listen 127.0.0.1:5353")]
    Demo {
        /// A loopback address to answer on [default: 127.0.0.1:5300, or a free port]
        #[arg(long, value_name = "ADDRESS:PORT", value_parser = loopback)]
        listen: Option<SocketAddr>,
    },
    /// Write a commented starter configuration and zone
    #[command(after_help = "Example:\n  waypost init /etc/waypost")]
    Init {
        /// The folder to write them in
        #[arg(default_value = ".")]
        dir: PathBuf,
    },
    /// Run a node. SIGHUP reloads it, SIGUSR2 starts a new process in its place, and SIGTERM stops it
    #[command(after_help = "Example:\n  waypost serve -c /etc/waypost/waypost.toml")]
    Serve {
        /// Replace the node that is running with this configuration, without dropping a query
        #[arg(long)]
        take_over: bool,
    },
    /// Compile the configuration and report every problem
    #[command(after_help = "Example:\n  waypost check -c /etc/waypost/waypost.toml")]
    Check(Output),
    /// Show the running node, its servers and their checks
    #[command(after_help = "Example:\n  waypost status --format json")]
    Status(Output),
    /// Show each steering step for one client, from the running node
    #[command(after_help = "Example:\n  waypost explain www.example.test --client 10.1.2.3")]
    Explain(Explain),
    /// Take a server or a site out of answers, for a time or until it is undrained
    #[command(
        after_help = "Examples:\n  waypost drain fra-a\n  waypost drain fra-a --service www.example.test\n  waypost drain --site fra --at 2027-01-31T22:00Z --for 2h --reason 'New switches'"
    )]
    Drain(gradual::Drain),
    /// Put a drained server or site back, and cancel its scheduled drains
    #[command(after_help = "Examples:\n  waypost undrain fra-a\n  waypost undrain --site fra")]
    Undrain(gradual::Undrain),
    /// Move a share of a service's answers to one server, step by step. It goes back if the server fails its checks
    #[command(
        after_help = "Examples:\n  waypost shift www.example.test canary --to 50% --over 30m\n  waypost shift www.example.test canary --cancel"
    )]
    Shift(gradual::Shift),
    /// Print the DS record that a signed zone's parent should have, from the running node
    #[command(after_help = "Examples:\n  waypost ds example.com\n  waypost ds --format json")]
    Ds {
        /// [default: every zone that the node signs]
        #[arg(value_parser = Name::parse)]
        zone: Option<Name>,
        #[command(flatten)]
        output: Output,
    },
    /// Show how recorded queries would be spread under this configuration, beside the plan that is live
    #[command(
        after_help = "Examples:\n  waypost replay dns.pcap --fail fra\n  waypost replay dns.pcap -c next.toml --live waypost.toml"
    )]
    Replay(Replay),
    /// Inspect or flush the running resolver's cache
    #[command(
        subcommand,
        after_help = "Examples:\n  waypost cache show www.example.com\n  waypost cache flush example.com --below"
    )]
    Cache(resolver::Cache),
    /// Drop an object, a directory or a whole host from the edge's cache
    #[command(
        after_help = "Examples:\n  waypost purge https://cdn.example.com/app.js\n  waypost purge https://cdn.example.com/images/ --prefix"
    )]
    Purge(edge::Purge),
    /// Fetch URLs into the edge's cache before any client asks
    #[command(
        after_help = "Examples:\n  waypost prefill https://cdn.example.com/sitemap.xml\n  waypost prefill https://cdn.example.com/ --spider\n  waypost prefill --list urls.txt"
    )]
    Prefill(edge::Prefill),
    /// Serve a folder from the edge, with no origin
    #[command(after_help = "Example:\n  waypost publish site/ https://www.example.com/")]
    Publish(edge::Publish),
    /// List, remove or roll back what has been published
    #[command(
        subcommand,
        after_help = "Examples:\n  waypost published versions\n  waypost published rollback https://www.example.com/"
    )]
    Published(edge::Published),
    /// Make a plan live, as a revision. It replaces the last one's entries, but for those of customers
    #[command(
        after_help = "Examples:\n  waypost push plan.toml --dry-run\n  waypost push plan.toml --note 'Add Singapore'"
    )]
    Push(console::Push),
    /// Undo the last revision, or the one named, by making a new one
    #[command(after_help = "Examples:\n  waypost rollback\n  waypost rollback 12 --dry-run")]
    Rollback(console::Rollback),
    /// Make, list or revoke tokens for the console's API
    #[command(subcommand, after_help = "Example:\n  waypost token create --role admin")]
    Token(console::Token),
    /// Print a link by which a user of the console chooses a password
    #[command(after_help = "Example:\n  waypost invite ops@example.com --role admin")]
    Invite(console::Invite),
    /// List or cancel the password links that are open
    #[command(subcommand, after_help = "Example:\n  waypost link list")]
    Link(console::Link),
    /// Copy the console's accounts and history, the revision, the drains, and zones' keys and updates, while the node may be running
    #[command(after_help = "Example:\n  waypost backup /var/backups/waypost-monday")]
    Backup {
        /// A new folder
        dir: PathBuf,
    },
    /// Take a node that is gone for good off the cluster's list
    #[command(after_help = "Example:\n  waypost forget fra-3")]
    Forget {
        /// As `status` shows it
        name: String,
    },
    /// Copy the node's embedded history and saved days to the ClickHouse of its [history] table
    #[command(after_help = "Example:\n  waypost migrate -c /etc/waypost/waypost.toml")]
    Migrate(Output),
    /// Work out classes of clients
    #[command(subcommand, after_help = "Example:\n  waypost classes suggest upstream.pcap")]
    Classes(resolver::Classes),
    /// Print one row for each DNS message in captures or logs
    #[command(after_help = "Example:\n  waypost dump dns.pcap.gz --format csv --rcode SERVFAIL")]
    Dump(traffic::Dump),
    /// Analyse recorded traffic: what is asked, by whom, how much is junk, and whose bytes they are
    #[command(
        after_help = "Examples:\n  waypost report dns.pcap\n  waypost report captures/ --format html > report.html"
    )]
    Report(Box<traffic::Report>),
    /// Watch traffic live in the terminal, with dnstop's flags and keys
    #[command(after_help = "Examples:\n  sudo waypost top -l 3 eth0\n  waypost top -Q -R dns.pcap | less")]
    Top(traffic::Top),
    /// Rank domains by how many resolvers ask for them
    #[command(
        after_help = "Examples:\n  waypost rank monday.pcap.zst --save days\n  waypost rank days --from 2026-12-01 --to 2026-12-07 --format csv\n  waypost rank days --rising"
    )]
    Rank(Box<rank::Rank>),
    /// Estimate how many clients use a name, from resolvers' caches alone
    #[command(subcommand, after_help = "Example:\n  waypost census estimate census.csv --client-rate 2.63/h")]
    Census(Box<census::Census>),
    /// For packagers, and not a stable interface: write man pages, shell completions and the reference
    #[command(hide = true)]
    Manuals { dir: PathBuf },
}

#[derive(Args)]
pub struct Output {
    /// How to print the result
    #[arg(long, value_enum, default_value_t = Format::Text, ignore_case = true)]
    pub format: Format,
}

#[derive(Args)]
pub struct Explain {
    /// A service's name, or any name that leads to one
    #[arg(value_parser = Name::parse)]
    pub name: Name,
    /// The client's address
    #[arg(long, value_name = "IP", value_parser = client)]
    pub client: IpAddr,
    /// The resolver that asks for the client, whose measurements stand in where the client has none
    #[arg(long, value_name = "IP")]
    pub resolver: Option<IpAddr>,
    /// The record type asked for
    #[arg(long = "type", value_name = "TYPE", default_value = "A", value_parser = rtype)]
    pub rtype: Rtype,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Args)]
pub struct Replay {
    /// Captures, logs or folders; `-` is standard input
    #[arg(value_name = "FILE", required = true)]
    pub files: Vec<PathBuf>,
    /// Take every server at this site to be down, under the candidate
    #[arg(long, value_name = "SITE", value_delimiter = ',')]
    pub fail: Vec<String>,
    /// The live node's configuration, if it is not found through the candidate's `data_dir`
    #[arg(long, value_name = "FILE")]
    pub live: Option<PathBuf>,
    /// How many of the services, and of the networks that move, are listed; 0 for all
    #[arg(long, value_name = "N", default_value_t = 10)]
    pub top: usize,
    /// A DNS port besides 53
    #[arg(long = "port", value_name = "N", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    pub ports: Vec<u16>,
    #[command(flatten)]
    pub output: Output,
}

/// An address, or a prefix as it would be given to `dig +subnet`.
fn client(text: &str) -> Result<IpAddr, &'static str> {
    let address =
        text.split_once('/').filter(|(_, len)| len.parse::<u8>().is_ok()).map_or(text, |(address, _)| address);
    address.parse().map_err(|_| "it must be an IP address, such as 198.51.100.7")
}

fn rtype(text: &str) -> Result<Rtype, &'static str> {
    Rtype::parse(text.as_bytes()).ok_or("it must be a record type, such as A, AAAA or CNAME")
}

fn loopback(text: &str) -> Result<SocketAddr, &'static str> {
    let address = text.parse().ok().filter(|address: &SocketAddr| address.ip().is_loopback());
    address.ok_or("it must be a loopback address with a port, such as 127.0.0.1:5353")
}
