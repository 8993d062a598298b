//! `waypost drain` and `waypost undrain`.

use std::path::Path;

use input::printable;
use protocol::{Command, DrainReport, DrainRule};

use super::status;
use crate::cli::Drain;
use crate::client;
use crate::config::Invalid;
use crate::output::{emit, remark};

pub fn run<C: Command<Reply = DrainReport>>(
    config: &Path,
    arguments: Drain,
    call: fn(DrainRule) -> C,
) -> anyhow::Result<()> {
    let (server, site) = match (arguments.server, arguments.site) {
        (Some(server), None) => (Some(server), None),
        // `drain --site fra` and `drain fra --site` say the same.
        (None, Some(Some(site))) | (Some(site), Some(None)) => (None, Some(site)),
        _ => return Err(Invalid("error: name either one server, or one site after --site".into()).into()),
    };
    let rule = DrainRule { server, site, service: arguments.service.map(|name| name.to_string()) };
    let mut report = client::ask(config, call(rule))?;
    // In JSON, `warnings` has all of them, and `node_warnings` says which are about nodes.
    report.warnings.extend(report.node_warnings.clone());
    emit(
        arguments.output.format,
        &report,
        || status::servers_text(&report.servers),
        || status::csv_rows(&report.servers),
    )?;
    report.warnings.iter().for_each(|warning| remark(&format!("warning: {}\n", printable(warning))));
    Ok(())
}
