//! `waypost drain` and `waypost undrain`.

use std::path::Path;

use anyhow::bail;
use bus::{DrainRule, Reply, Request};
use input::printable;

use super::status;
use crate::cli::Drain;
use crate::client;
use crate::config::Invalid;
use crate::output::{emit, remark};

pub fn run(config: &Path, arguments: Drain, request: fn(DrainRule) -> Request) -> anyhow::Result<()> {
    let (server, site) = match (arguments.server, arguments.site) {
        (Some(server), None) => (Some(server), None),
        // `drain --site fra` and `drain fra --site` say the same.
        (None, Some(Some(site))) | (Some(site), Some(None)) => (None, Some(site)),
        _ => return Err(Invalid("error: name either one server, or one site after --site".into()).into()),
    };
    let rule = DrainRule { server, site, service: arguments.service.map(|name| name.to_string()) };
    let Reply::Drains(report) = client::ask(config, &request(rule))? else { bail!(super::ODD_REPLY) };
    emit(
        arguments.output.format,
        &report,
        || status::servers_text(&report.servers),
        || status::csv_rows(&report.servers),
    )?;
    report.warnings.iter().for_each(|warning| remark(&format!("warning: {}\n", printable(warning))));
    Ok(())
}
