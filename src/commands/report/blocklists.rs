//! A file of blocklist zones: one on each line, after a comment that gives the format's version.

use std::io::Write;
use std::path::{Path, PathBuf};

use analysis::Blocklists;
use anyhow::{Context, bail};
use input::{Files, quote};
use wire::Name;

use crate::disk::Disk;

const HEADING: &str = "# waypost blocklists, version ";
const VERSION: u32 = 1;
const MAX_BYTES: u64 = 16 << 20;

/// A file written by hand needs no heading.
pub fn load(path: &Path) -> anyhow::Result<Blocklists> {
    parse(&read(path)?, path)
}

fn read(path: &Path) -> anyhow::Result<String> {
    let bytes = Disk.read_text(path, MAX_BYTES);
    Ok(input::text::decode(
        &bytes.map_err(anyhow::Error::msg).with_context(|| format!("cannot read {}", path.display()))?,
    )
    .into())
}

fn parse(text: &str, path: &Path) -> anyhow::Result<Blocklists> {
    let mut lists = Blocklists::default();
    for (line, number) in
        text.lines().map(|line| line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')).zip(1..)
    {
        let place = || format!("{}:{number}", path.display());
        let version = line.strip_prefix(HEADING).and_then(|rest| rest.split_whitespace().next());
        if let Some(version) = version {
            let version =
                version.parse().with_context(|| format!("{}: {} is no format version", place(), quote(version)))?;
            stored::check_version(format!("{}: the file", place()), version, VERSION)?;
        }
        let zone = line.split('#').next().unwrap_or_default().trim();
        if zone.contains(|c: char| c.is_whitespace() || c.is_control() || ",;\"`/".contains(c)) {
            bail!("{}: {} is not one zone; write each alone on its line", place(), quote(zone));
        } else if !zone.is_empty() {
            let zone =
                Name::parse(zone).with_context(|| format!("{}: {} is not a domain name", place(), quote(zone)))?;
            if !lists.add(zone.wire()) && lists.is_full() {
                bail!("{}: there may be {} zones at most", place(), Blocklists::MAX_ZONES);
            }
        }
    }
    Ok(lists)
}

/// A file to add to. It is read before the analysis, so that a wrong path costs no time and harms no other file.
pub struct Saved {
    path: PathBuf,
    text: String,
    known: Vec<Name>,
}

impl Saved {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let text = if path.exists() { read(path)? } else { String::new() };
        Ok(Self { path: path.canonicalize().unwrap_or(path.into()), known: parse(&text, path)?.zones(), text })
    }

    /// Keeps what the file holds, comments too, and replaces it as a whole.
    pub fn add(self, lists: &Blocklists) -> anyhow::Result<()> {
        let heading = if self.text.contains(HEADING) { String::new() } else { format!("{HEADING}{VERSION}\n") };
        let new = lists.zones().into_iter().filter(|zone| !self.known.contains(zone));
        let new = new.map(|zone| zone.to_string().chars().map(escaped).collect::<String>());
        let text: String = self.text.lines().map(String::from).chain(new).map(|line| line + "\n").collect();
        let write = || {
            let usual = self
                .path
                .metadata()
                .map_or(std::os::unix::fs::PermissionsExt::from_mode(0o644), |metadata| metadata.permissions());
            let mut file =
                tempfile::Builder::new().permissions(usual).tempfile_in(input::beside(&self.path, Path::new(".")))?;
            file.write_all((heading + &text).as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(&self.path).map(drop).map_err(|error| error.error)
        };
        write().with_context(|| format!("cannot write {}", self.path.display()))
    }
}

/// A zone comes from the network, and may hold what this format gives a meaning to.
fn escaped(c: char) -> String {
    if "#,`/".contains(c) { format!("\\{:03}", c as u8) } else { c.into() }
}
