//! `waypost published`.

use std::path::Path;

use anyhow::bail;
use bus::{EdgeReply, EdgeRequest, PublishedFile, Version};
use input::printable;
use serde_json::json;

use super::{Edge, ODD_REPLY, Reached, warn, whole};
use crate::cli::edge::{Published, Selection};
use crate::display::size;
use crate::output::{Rows, count, emit};

const PAGE: usize = 2000;
const COLUMNS: [&str; 6] = ["url", "version", "published", "files", "bytes", "current"];
const NOTHING: &str = "nothing is published there\n";

pub fn run(config: &Path, command: Published) -> anyhow::Result<()> {
    let edge = Edge::of(config)?;
    let (request, output) = match command {
        Published::List(selection) => return list(&edge, selection),
        Published::Versions(selection) => return versions(&edge, selection),
        Published::Remove { url, output } => (EdgeRequest::Remove { url }, output),
        Published::Rollback { url, to, output } => (EdgeRequest::Rollback { url, to }, output),
    };
    let (EdgeReply::Published(version, changed), reach) = edge.change(request)? else { bail!(ODD_REPLY) };
    warn(&version.warnings);
    let result = Reached { result: &version, reach: &reach };
    emit(output.format, &result, || text(&version, changed) + "\n", || Rows::new(COLUMNS, [cells(&version)]))?;
    whole(&reach)
}

pub fn text(version: &Version, changed: bool) -> String {
    let url = printable(&version.url);
    let files = count(version.files, "file");
    let bytes = size(version.bytes);
    format!("{url} is {} version {}: {files}, {bytes}", if changed { "now" } else { "still" }, version.version)
}

pub fn cells(one: &Version) -> [String; 6] {
    [
        one.url.clone(),
        one.version.to_string(),
        one.published.clone(),
        one.files.to_string(),
        one.bytes.to_string(),
        one.current.to_string(),
    ]
}

fn versions(edge: &Edge, Selection { url, output }: Selection) -> anyhow::Result<()> {
    let EdgeReply::Versions(versions) = edge.ask(EdgeRequest::Versions { url })? else { bail!(ODD_REPLY) };
    let row = |one: &Version| {
        let [url, version, published, files, ..] = cells(one);
        [url, version, published, files, size(one.bytes), if one.current { "current" } else { "" }.into()]
    };
    let table = Rows::new(["FOLDER", "VERSION", "PUBLISHED", "FILES", "SIZE", ""], versions.iter().map(row));
    let text = || if versions.is_empty() { NOTHING.into() } else { table.text() };
    emit(output.format, &json!({ "versions": versions }), text, || Rows::new(COLUMNS, versions.iter().map(cells)))
}

fn list(edge: &Edge, Selection { url, output }: Selection) -> anyhow::Result<()> {
    let mut files: Vec<PublishedFile> = Vec::new();
    loop {
        let request =
            EdgeRequest::Files { url: url.clone(), after: files.last().map(|file| file.path.clone()), most: PAGE };
        let EdgeReply::Files(page) = edge.ask(request)? else { bail!(ODD_REPLY) };
        if page.is_empty() {
            break;
        }
        files.extend(page);
    }
    let text = || match files.is_empty() {
        true => NOTHING.into(),
        false => Rows::new(["SIZE", "FILE"], files.iter().map(|file| [size(file.bytes), file.path.clone()])).text(),
    };
    let rows = || {
        Rows::new(
            ["path", "bytes", "hash"],
            files.iter().map(|file| [file.path.clone(), file.bytes.to_string(), file.hash.clone()]),
        )
    };
    emit(output.format, &json!({ "files": files }), text, rows)
}
