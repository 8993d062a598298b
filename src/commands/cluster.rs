//! `waypost forget` and `waypost migrate`.

use std::path::Path;

use anyhow::Context;
use input::printable;
use protocol::history::Settle;
use protocol::node::Forget;

use crate::client;
use crate::config;
use crate::output::{Format, Rows, count, emit, remark};
use crate::reading::warn;

pub fn forget(config: &Path, node: String) -> anyhow::Result<()> {
    client::ask(config, Forget { node: node.clone() })?;
    remark(&format!("forgot {}; it joins again if it is started\n", printable(&node)));
    Ok(())
}

pub fn migrate(config: &Path, format: Format) -> anyhow::Result<()> {
    let absent = || config::Invalid("error: name the server first, with `clickhouse` in [history]".into());
    let (clickhouse, node) = config::find_clickhouse(config)?.ok_or_else(absent)?;
    let moved = clickhouse
        .copy_from(&config::find_data_dir(config)?, &node)
        .context("the history is not all copied; the same command goes on")?;
    let counts = [(moved.points, "figure"), (moved.events, "event"), (moved.days, "saved day")];
    let text = || {
        let [points, events, days] = counts.map(|(number, noun)| count(number as usize, noun));
        format!("copied {points}, {events} and {days} to ClickHouse; the data folder still has them\n")
    };
    emit(format, &moved, text, || {
        Rows::new(["points", "events", "days"], [counts.map(|(number, _)| number.to_string())])
    })?;
    warn(&moved.warnings);
    Ok(())
}

/// Has a running node bring ClickHouse up to date, and returns a warning if it could not.
pub fn settle(config: &Path, clickhouse: &history::clickhouse::ClickHouse) -> anyhow::Result<Option<String>> {
    // The node would wait long for one that is down.
    clickhouse.days().last_day()?;
    let settled = client::ask(config, Settle { days: true });
    let error = settled.err().filter(|error| !error.is::<client::NotRunning>());
    Ok(error.map(|error| format!("the latest lookups may be missing: {error:#}")))
}
