//! The commands that manage the edge's content.

use std::path::PathBuf;

use clap::{ArgGroup, Args, Subcommand, value_parser};

use super::Output;

#[derive(Args)]
pub struct Purge {
    /// An object, with all its variants and in both schemes
    #[arg(value_name = "URL", value_parser = url)]
    pub url: String,
    /// Purge every URL that starts with this one: a directory, or with the path `/` the whole host
    #[arg(long)]
    pub prefix: bool,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Args)]
#[command(group(ArgGroup::new("source").required(true).multiple(true).args(["urls", "list"])))]
pub struct Prefill {
    /// With the scheme that clients use. An XML sitemap stands for all that it lists
    #[arg(value_name = "URL", value_parser = url)]
    pub urls: Vec<String>,
    /// A file with one URL a line; `-` is standard input
    #[arg(long, value_name = "FILE")]
    pub list: Option<PathBuf>,
    /// The URLs are sitemaps, whatever their names and types
    #[arg(long)]
    pub sitemap: bool,
    /// Also fetch what pages, style sheets and HLS playlists refer to, within the site
    #[arg(long)]
    pub spider: bool,
    /// How many links away the spider goes. A page's images, scripts and styles come with it
    #[arg(long, value_name = "N", default_value_t = 5, requires = "spider")]
    pub depth: u32,
    /// The most URLs to fetch
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub limit: u32,
    /// How many are fetched at once
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u32).range(1..=64))]
    pub jobs: u32,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Args)]
pub struct Publish {
    /// The folder. It replaces what was published at the URL
    pub dir: PathBuf,
    /// Where its files appear. The host needs no origin
    #[arg(value_name = "URL", value_parser = url)]
    pub url: String,
    /// Also publish names that start with a dot. `.well-known` always is
    #[arg(long)]
    pub hidden: bool,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Subcommand)]
pub enum Published {
    /// List the files that are served
    #[command(after_help = "Example:\n  waypost published list https://www.example.com/")]
    List(Selection),
    /// List the versions that are kept
    #[command(after_help = "Example:\n  waypost published versions")]
    Versions(Selection),
    /// Make a version without a file, or without all below a folder
    #[command(after_help = "Example:\n  waypost published remove https://www.example.com/old.html")]
    Remove {
        #[arg(value_name = "URL", value_parser = url)]
        url: String,
        #[command(flatten)]
        output: Output,
    },
    /// Serve an earlier version of a folder again
    #[command(after_help = "Example:\n  waypost published rollback https://www.example.com/")]
    Rollback {
        /// The URL at which the folder is published
        #[arg(value_name = "URL", value_parser = url)]
        url: String,
        /// Any version that is kept [default: the one before the current]
        #[arg(long, value_name = "VERSION")]
        to: Option<u64>,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Args)]
pub struct Selection {
    /// Only at or below this
    #[arg(value_name = "URL", value_parser = url)]
    pub url: Option<String>,
    #[command(flatten)]
    pub output: Output,
}

fn url(text: &str) -> Result<String, String> {
    edge::Address::parse(text).map(|_| text.into())
}
