//! The commands that move answers without a new plan: `drain`, `undrain` and `shift`.

use std::time::Duration;

use clap::{ArgGroup, Args};
use protocol::gradual::{self, Millis};
use wire::Name;

use super::Output;

/// The servers that a drain is about.
#[derive(Args)]
#[command(group(ArgGroup::new("subject").required(true).multiple(true).args(["server", "site"])))]
pub struct Drained {
    /// Every server of this name, in every service
    pub server: Option<String>,
    /// Only in this service
    #[arg(long, value_name = "NAME", value_parser = Name::parse)]
    pub service: Option<Name>,
    /// Every server at this site, in place of SERVER
    #[arg(long, value_name = "SITE")]
    pub site: Option<Option<String>>,
}

#[derive(Args)]
pub struct Drain {
    #[command(flatten)]
    pub drained: Drained,
    /// End by itself after this long, such as 90s or 2h [default: when it is undrained]
    #[arg(long = "for", value_name = "DURATION", value_parser = gradual::parse_length)]
    pub length: Option<Duration>,
    /// Start at this time, such as 2027-01-31T22:00+01:00 or 22:00. Without a zone it is in UTC [default: now]
    #[arg(long, value_name = "TIME", value_parser = start)]
    pub at: Option<Millis>,
    /// Why, for `status`, the console and the audit log
    #[arg(long, value_name = "TEXT")]
    pub reason: Option<String>,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Args)]
pub struct Undrain {
    #[command(flatten)]
    pub drained: Drained,
    /// Cancel only the drain that was scheduled for this time
    #[arg(long, value_name = "TIME", value_parser = start)]
    pub at: Option<Millis>,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Args)]
pub struct Shift {
    #[arg(value_parser = Name::parse)]
    pub service: Name,
    /// One of its servers, usually of weight 0. Without one, `--cancel` cancels all of the service's shifts
    #[arg(required_unless_present = "cancel")]
    pub server: Option<String>,
    /// The share of answers that the server is to have, from 0% to 100%
    #[arg(long, value_name = "SHARE", value_parser = gradual::parse_percent, allow_hyphen_values = true)]
    #[arg(required_unless_present = "cancel")]
    pub to: Option<f64>,
    /// How long it takes to get there, such as 30s or 2h [default: at once]
    #[arg(long, value_name = "DURATION", value_parser = gradual::parse_length)]
    pub over: Option<Duration>,
    /// End the shift, so that the service's weights decide again
    #[arg(long, conflicts_with_all = ["to", "over"])]
    pub cancel: bool,
    #[command(flatten)]
    pub output: Output,
}

fn start(text: &str) -> Result<Millis, &'static str> {
    gradual::parse_start(text, net::Clock::SYSTEM.unix_millis())
}
