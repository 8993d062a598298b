//! The commands that manage the console.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::Output;

#[derive(Args)]
pub struct Push {
    /// A file of zones, sites, classes, pools, services and origins. The files that it names go with it
    pub plan: PathBuf,
    /// Why, for the list of revisions
    #[arg(long, value_name = "TEXT", default_value = "")]
    pub note: String,
    /// Show the diff and the replay, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Go ahead without a question, even if this removes most of the zones, pools, services or origins
    #[arg(long)]
    pub allow_removals: bool,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Args)]
pub struct Rollback {
    /// Its number [default: the last]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub revision: Option<u32>,
    /// Show the diff and the replay, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Also undo what later revisions have changed in the same entries
    #[arg(long)]
    pub force: bool,
    /// Go ahead without a question, even if this removes most of the zones, services or origins
    #[arg(long)]
    pub allow_removals: bool,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Subcommand)]
pub enum Token {
    /// Print a new token. It cannot be shown again
    #[command(
        after_help = "Example:\n  waypost token create --role admin\n  waypost token create --role deploy --domain example.com --pool web"
    )]
    Create {
        #[arg(long, value_parser = ["admin", "customer", "viewer", "payments", "deploy"])]
        role: String,
        /// The account that a customer, viewer or deploy token is confined to
        #[arg(long, value_name = "ID", required_if_eq("role", "customer"))]
        account: Option<u32>,
        /// A domain in which a deploy token may make changes. Repeat it for more
        #[arg(long = "domain", value_name = "NAME")]
        domains: Vec<String>,
        /// A pool that a deploy token may change. Repeat it for more
        #[arg(long = "pool", value_name = "NAME")]
        pools: Vec<String>,
        /// What it is for
        #[arg(long, value_name = "TEXT", default_value = "from the command line")]
        name: String,
        #[command(flatten)]
        output: Output,
    },
    /// List the tokens
    #[command(after_help = "Example:\n  waypost token list --format csv")]
    List(Output),
    /// End a token
    #[command(after_help = "Example:\n  waypost token revoke 3")]
    Revoke {
        /// As `token list` shows it
        id: u32,
    },
}

#[derive(Args)]
pub struct Invite {
    /// Of a new user, or of one who has lost their password
    #[arg(value_parser = mail_address)]
    pub email: String,
    /// For a new user [default: viewer]. A known user who has another role is refused
    #[arg(long, value_parser = ["admin", "customer", "viewer"])]
    pub role: Option<String>,
    /// The account that a customer or viewer is confined to
    #[arg(long, value_name = "ID", required_if_eq("role", "customer"))]
    pub account: Option<u32>,
    #[command(flatten)]
    pub output: Output,
}

/// This catches only a plain slip. The console checks the address in full.
fn mail_address(text: &str) -> Result<String, &'static str> {
    if text.contains('@') { Ok(text.into()) } else { Err("it must be a mail address") }
}

#[derive(Subcommand)]
pub enum Link {
    /// List the links that are open, and who made each
    #[command(after_help = "Example:\n  waypost link list --format csv")]
    List(Output),
    /// End a link
    #[command(after_help = "Example:\n  waypost link cancel 5ce397346be67e41")]
    Cancel {
        /// As `link list` shows it
        id: String,
    },
}
