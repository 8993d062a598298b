//! `waypost top`.

mod feed;
mod once;
mod screen;
mod views;

use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::Duration;

use feed::Feed;

use crate::cli::traffic::Top;
use crate::output::Format;
use crate::reading::warn;

pub fn run(config: &Path, arguments: Top) -> anyhow::Result<()> {
    let interactive = io::stdout().is_terminal() && arguments.output.format == Format::Text;
    let mut feed = Feed::open(config, &arguments, interactive)?;
    let interval = Duration::from_secs(arguments.redraw.into());
    if interactive {
        screen::run(&mut feed, interval)?;
    } else {
        once::run(&mut feed, interval, &arguments)?;
    }
    warn(&feed.warnings());
    Ok(())
}
