//! `waypost published`.

use std::path::Path;

use input::printable;
use protocol::edge::{ChangedFolder, Everywhere, FolderChange, ListFiles, ListVersions};
use protocol::{PublishedFile, Version};
use serde_json::json;

use super::{Reached, change_folder, warn, whole};
use crate::cli::edge::{Published, Selection};
use crate::client::Client;
use crate::display::size;
use crate::output::{Rows, count, emit};

const PAGE: usize = 2000;
const COLUMNS: [&str; 6] = ["url", "version", "published", "files", "bytes", "current"];
const NOTHING: &str = "nothing is published there\n";

pub fn run(config: &Path, command: Published) -> anyhow::Result<()> {
    let client = Client::of(config)?;
    let (change, output) = match command {
        Published::List(selection) => return list(&client, selection),
        Published::Versions(selection) => return versions(&client, selection),
        Published::Remove { url, output } => (FolderChange::Remove { url }, output),
        Published::Rollback { url, to, output } => (FolderChange::Rollback { url, to }, output),
    };
    let Everywhere { result: ChangedFolder { version, is_new }, reach } = change_folder(&client, change)?;
    warn(&version.warnings);
    let result = Reached { result: &version, reach: &reach };
    emit(output.format, &result, || text(&version, is_new) + "\n", || Rows::new(COLUMNS, [cells(&version)]))?;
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

fn versions(client: &Client, Selection { url, output }: Selection) -> anyhow::Result<()> {
    let versions = client.ask(ListVersions { url })?;
    let row = |one: &Version| {
        let [url, version, published, files, ..] = cells(one);
        [url, version, published, files, size(one.bytes), if one.current { "current" } else { "" }.into()]
    };
    let table = Rows::new(["FOLDER", "VERSION", "PUBLISHED", "FILES", "SIZE", ""], versions.iter().map(row));
    let text = || if versions.is_empty() { NOTHING.into() } else { table.text() };
    emit(output.format, &json!({ "versions": versions }), text, || Rows::new(COLUMNS, versions.iter().map(cells)))
}

fn list(client: &Client, Selection { url, output }: Selection) -> anyhow::Result<()> {
    let mut files: Vec<PublishedFile> = Vec::new();
    loop {
        let after = files.last().map(|file| file.path.clone());
        let page = client.ask(ListFiles { url: url.clone(), after, max_files: PAGE })?;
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
