//! `waypost publish`: hash the folder, send what the edge lacks, and switch.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Cursor, Read, Seek, SeekFrom};
use std::path::Path;

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use input::{printable, quote_path};
use protocol::edge::{ChangedFolder, Everywhere, FindLacking, FolderChange, LackingFile, ListVersions, UploadPieces};
use protocol::{PublishedFile, Upload, Version};
use serde::Serialize;

use super::folder::{Folder, Local, unreadable};
use super::{Reached, change_folder, progress, published, warn, whole};
use crate::cli::edge::Publish;
use crate::client::Client;
use crate::display::size;
use crate::output::{Rows, count, emit, remark};

/// In one request to the node.
const BATCH_BYTES: u64 = 512 << 10;
const BATCH_FILES: usize = 128;
const BATCH_HASHES: usize = 5000;
const MAX_WARNINGS: usize = 10;

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    version: Version,
    changed: bool,
    sent_files: usize,
    sent_bytes: u64,
}

pub fn run(config: &Path, Publish { dir, url, hidden, output }: Publish) -> anyhow::Result<()> {
    let client = Client::of(config)?;
    let folder = Folder::read(&dir, hidden)?;
    folder.skipped.iter().take(MAX_WARNINGS).for_each(|why| remark(&format!("warning: {}\n", printable(why))));
    if folder.skipped.len() > MAX_WARNINGS {
        remark(&format!("warning: {} more are left out\n", folder.skipped.len() - MAX_WARNINGS));
    }
    ensure!(
        !folder.files.is_empty(),
        "{} has no file to publish; `waypost published remove` takes files down",
        quote_path(&dir)
    );
    // A URL that the edge will refuse is better refused before the sending.
    client.ask(ListVersions { url: Some(url.clone()) })?;

    let listed = hash(&folder.files)?;
    let by_hash: HashMap<&String, &Local> = listed.iter().map(|file| &file.hash).zip(&folder.files).collect();
    let lacking = lacking(&client, by_hash.keys().map(|hash| (*hash).clone()).collect())?;
    let lacking: Vec<_> = lacking
        .into_iter()
        .filter_map(|LackingFile { hash, held_bytes }| Some((*by_hash.get(&hash)?, hash, held_bytes)))
        .collect();
    let sent_bytes = lacking.iter().map(|(file, _, held)| file.size.saturating_sub(*held)).sum();
    let bar = progress(sent_bytes, "sending {wide_bar} {decimal_bytes} of {decimal_total_bytes}, {eta} left")?;
    let mut sender = Sender { client: &client, bar, batch: Vec::new(), bytes: 0 };
    for (file, hash, held) in &lacking {
        let opened = File::open(&file.path).map_err(unreadable(&file.path))?;
        sender
            .send(opened, hash, *held..file.size)
            .with_context(|| format!("stopped at {}; the same command resumes", quote_path(&file.path)))?;
    }
    let listing = serde_json::to_vec(&listed)?;
    let name = blake3::hash(&listing).to_string();
    sender.send(Cursor::new(&listing), &name, 0..listing.len() as u64)?;
    sender.flush()?;
    drop(sender);

    let change = FolderChange::Publish { url, listing: name, is_addition: false };
    let Everywhere { result: ChangedFolder { version, is_new: changed }, reach } = change_folder(&client, change)?;
    warn(&version.warnings);
    let report = Report { version, changed, sent_files: lacking.len(), sent_bytes };
    let text = || {
        format!(
            "{}; sent {}, {}\n",
            published::text(&report.version, changed),
            count(lacking.len(), "file"),
            size(sent_bytes)
        )
    };
    let rows = || {
        let [url, version, _, files, bytes, _] = published::cells(&report.version);
        let row = [url, version, files, bytes, changed.to_string(), lacking.len().to_string(), sent_bytes.to_string()];
        Rows::new(["url", "version", "files", "bytes", "changed", "sent_files", "sent_bytes"], [row])
    };
    emit(output.format, &Reached { result: &report, reach: &reach }, text, rows)?;
    whole(&reach)
}

fn hash(files: &[Local]) -> anyhow::Result<Vec<PublishedFile>> {
    let bar = progress(
        files.iter().map(|file| file.size).sum(),
        "reading {wide_bar} {decimal_bytes} of {decimal_total_bytes}",
    )?;
    let hash = |file: &Local| {
        let mut hasher = blake3::Hasher::new();
        File::open(&file.path)
            .and_then(|opened| hasher.update_reader(bar.wrap_read(opened)))
            .map_err(unreadable(&file.path))?;
        ensure!(hasher.count() == file.size, "{} changed while it was read; publish again", quote_path(&file.path));
        Ok(PublishedFile { path: file.name.clone(), bytes: file.size, hash: hasher.finalize().to_string() })
    };
    files.iter().map(hash).collect()
}

fn lacking(client: &Client, hashes: Vec<String>) -> anyhow::Result<Vec<LackingFile>> {
    let mut lacking = Vec::new();
    for batch in hashes.chunks(BATCH_HASHES) {
        lacking.extend(client.ask(FindLacking { hashes: batch.to_vec() })?);
    }
    Ok(lacking)
}

struct Sender<'a> {
    client: &'a Client,
    bar: ProgressBar,
    batch: Vec<Upload>,
    bytes: u64,
}

impl Sender<'_> {
    fn send(&mut self, mut source: impl Read + Seek, hash: &str, range: std::ops::Range<u64>) -> anyhow::Result<()> {
        let mut offset = source.seek(SeekFrom::Start(range.start.min(range.end)))?;
        loop {
            let mut piece = vec![0; (range.end - offset).min(BATCH_BYTES - self.bytes) as usize];
            source.read_exact(&mut piece).context("it has become shorter, or cannot be read")?;
            let length = piece.len() as u64;
            let base64 = data_encoding::BASE64.encode(&piece);
            self.batch.push(Upload { hash: hash.into(), offset, base64, is_last: offset + length == range.end });
            offset += length;
            self.bytes += length;
            if self.bytes == BATCH_BYTES || self.batch.len() == BATCH_FILES {
                self.flush()?;
            }
            if offset == range.end {
                return Ok(());
            }
        }
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        self.client.ask(UploadPieces(std::mem::take(&mut self.batch)))?;
        self.bar.inc(std::mem::take(&mut self.bytes));
        Ok(())
    }
}
