//! The arguments of `cache` and `classes`.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::{ArgGroup, Args, Subcommand};
use wire::{Name, Rtype};

use super::Output;

#[derive(Subcommand)]
pub enum Cache {
    /// List what is cached, and for whom; or show what one client gets, and why
    #[command(
        after_help = "Examples:\n  waypost cache show example.com --below\n  waypost cache show www.example.com --client 10.1.2.3"
    )]
    Show {
        #[command(flatten)]
        selection: Selection,
        /// Follow the name as it is answered for this client, for A unless --type says otherwise
        #[arg(long, value_name = "IP", value_parser = super::client, requires = "name", conflicts_with_all = ["below", "class"])]
        client: Option<IpAddr>,
        /// With --client: the subscriber ID that its forwarder adds
        #[arg(long, value_name = "ID", requires = "client")]
        subscriber: Option<String>,
        /// How many entries are listed; 0 for all, up to 100,000
        #[arg(long, value_name = "N", default_value_t = 100)]
        top: usize,
    },
    /// Remove entries, so that they are fetched anew
    #[command(
        after_help = "Examples:\n  waypost cache flush www.example.com\n  waypost cache flush --class north\n  waypost cache flush --all",
        group(ArgGroup::new("subject").required(true).multiple(true).args(["name", "class", "all"]))
    )]
    Flush {
        #[command(flatten)]
        selection: Selection,
        /// Every name, of every class
        #[arg(long, conflicts_with_all = ["name", "class"])]
        all: bool,
    },
}

#[derive(Args)]
pub struct Selection {
    /// Only this name
    #[arg(value_parser = plan::names::domain)]
    pub name: Option<Name>,
    /// And every name below it
    #[arg(long, requires = "name")]
    pub below: bool,
    /// Only this record type
    #[arg(long = "type", value_name = "TYPE", value_parser = super::rtype)]
    pub rtype: Option<Rtype>,
    /// Only what is tailored to this class
    #[arg(long, value_name = "CLASS")]
    pub class: Option<String>,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Subcommand)]
pub enum Classes {
    /// Find networks that get the same answers, and print classes for them
    #[command(after_help = "Example:\n  waypost classes suggest upstream.pcap >> plan.toml")]
    Suggest {
        /// Captures or logs with responses, or folders of them; `-` is standard input
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
        /// A DNS port besides 53
        #[arg(long = "port", value_name = "N", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
        ports: Vec<u16>,
        #[command(flatten)]
        output: Output,
    },
}
