//! The plan that is pushed. Its entries are read only as far as the console asks for them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use input::{Digest, Files, Fingerprint, Place, Problems, beside, quote_path, read_document_lazily};
use plan::revision::{Entry, Kind, PackedEntry};
use protocol::console::{Digests, SentEntry};
use serde_json::Value;

use crate::config::Invalid;
use crate::disk::Disk;

/// The keys whose values are files of text.
const FILE_KEYS: [&str; 4] = ["file", "list", "ca", "token_file"];
/// Those that name files too within a pool's `discover`.
const SOURCE_FILE_KEYS: [&str; 5] = ["path", "kubeconfig", "password_file", "chain", "key"];
const MAX_FILE_BYTES: u64 = 64 << 20;
/// Of all the files that a plan names. No revision may be larger.
const MAX_PLAN_BYTES: usize = 128 << 20;
const MAX_FILES: usize = 1000;

pub struct PlanFiles {
    parts: Vec<Part>,
    problems: Problems,
    /// Of [`MAX_PLAN_BYTES`].
    bytes_left: usize,
}

/// One table of the plan.
struct Part {
    kind: Kind,
    place: Place,
    /// Stands for the entry in a push. The console remembers which entry each digest stood for, so the digest must
    /// change whenever the entry would. At first it is made from what is cheap to know, as [`Progress`] tells. If
    /// reading finds a file that it does not cover, the entry's own digest replaces it.
    digest: Digest,
    /// Whether the fingerprints of the files that the settings name have gone into `digest`.
    covers_named_files: bool,
    progress: Progress,
}

enum Progress {
    /// The digest is that of the table's text.
    Unparsed(input::Value),
    /// The digest is that of the settings, and of what the file system says of the files that they name.
    WithoutFiles(Entry),
    Read(PackedEntry),
    Faulty,
}

impl PlanFiles {
    pub fn open(path: &Path) -> Result<Self, Invalid> {
        let mut problems = Problems::default();
        let Some(mut root) = read_document_lazily(path, &Disk, &mut problems) else {
            return Err(Invalid::listing(&problems));
        };
        let mut plan = Self { parts: Vec::new(), problems, bytes_left: MAX_PLAN_BYTES };
        for kind in Kind::ALL {
            root.entries(kind.key(), &mut plan.problems).into_iter().for_each(|table| plan.add(kind, table));
        }
        for key in ["data_dir", "geo"] {
            if let Some(value) = root.take(key) {
                let advice = "keep it in each node's own configuration";
                plan.problems
                    .error(&value.place, format!("`{key}` is a node's setting, and cannot be pushed; {advice}"));
            }
        }
        root.finish("a pushed plan", &mut plan.problems);
        if plan.problems.errors() > 0 {
            plan.read_all()?;
        }
        Ok(plan)
    }

    fn add(&mut self, kind: Kind, table: input::Value) {
        let place = table.place.clone();
        if let Some(digest) = table.digest() {
            return self.parts.push(Part {
                kind,
                place,
                digest,
                covers_named_files: false,
                progress: Progress::Unparsed(table),
            });
        }
        let Some(entry) = parse(kind, table, &mut self.problems) else { return };
        let of_settings = PackedEntry::from(entry.clone()).digest();
        let fingerprint = |name: &PathBuf| {
            let fingerprint = Disk.fingerprint(&beside(&place.file, name))?;
            (fingerprint != Fingerprint::Absent).then(|| format!("{fingerprint:?}"))
        };
        let fingerprints: Option<String> = named_files(&entry).iter().map(fingerprint).collect();
        let digest = match fingerprints.as_deref() {
            Some("") | None => of_settings,
            Some(fingerprints) => Digest::of_parts([&of_settings.0[..], fingerprints.as_bytes()]),
        };
        let covers_named_files = fingerprints.is_some();
        self.parts.push(Part { kind, place, digest, covers_named_files, progress: Progress::WithoutFiles(entry) });
        if !covers_named_files {
            self.read(self.parts.len() - 1);
        }
    }

    pub fn digests(&self) -> Digests {
        Digests(self.parts.iter().map(|part| part.digest).collect())
    }

    /// Reads the entries that the console lacks, and returns the positions of those to send. An entry that gets another
    /// digest by being read is not among them, since the console may know it by that one.
    pub fn read_lacking(&mut self, positions: &[usize]) -> Result<Vec<usize>, Invalid> {
        let mut to_send = Vec::new();
        for &position in positions {
            let Some(digest) = self.parts.get(position).map(|part| part.digest) else { continue };
            self.read(position);
            if self.parts[position].digest == digest {
                to_send.push(position);
            }
        }
        if self.problems.errors() > 0 || positions.len() == self.parts.len() {
            self.read_all()?;
        }
        Ok(to_send)
    }

    /// Of the parts at these positions, those that have been read.
    pub fn entries_at(&self, positions: &BTreeSet<usize>) -> Vec<SentEntry> {
        let sent = |&position: &usize| {
            let json = serde_json::to_string(self.parts[position].entry()?).ok()?;
            Some(SentEntry { position, json })
        };
        positions.iter().filter_map(sent).collect()
    }

    pub fn all_entries(&mut self) -> Result<Vec<Entry>, Invalid> {
        self.read_all()?;
        Ok(self.parts.iter().filter_map(Part::entry).map(|entry| entry.unpack()).collect())
    }

    /// What is wrong with the plan itself is reported even if no node can be asked.
    pub fn own_faults_before(&mut self, error: anyhow::Error) -> anyhow::Error {
        self.read_all().map_or_else(Into::into, |()| error)
    }

    /// Fails with everything that is wrong in the files.
    fn read_all(&mut self) -> Result<(), Invalid> {
        (0..self.parts.len()).for_each(|position| self.read(position));
        let mut seen = HashMap::new();
        for part in &self.parts {
            if let Some(first) = part.entry().and_then(|entry| seen.insert(entry.key(), &part.place)) {
                let message = format!("this {} is already defined at {first}; keep one of the two", part.kind.key());
                self.problems.error(&part.place, message);
            }
        }
        if self.problems.errors() > 0 { Err(Invalid::listing(&self.problems)) } else { Ok(()) }
    }

    /// If the part's digest does not cover all the files that the entry has, it gets the entry's own.
    fn read(&mut self, position: usize) {
        let part = &mut self.parts[position];
        let mut entry = match std::mem::replace(&mut part.progress, Progress::Faulty) {
            Progress::Unparsed(table) => {
                let Some(entry) = parse(part.kind, table, &mut self.problems) else { return };
                entry
            }
            Progress::WithoutFiles(entry) => entry,
            finished => return part.progress = finished,
        };
        match files(&entry, &part.place.file, &mut self.bytes_left) {
            Ok(files) => entry.files = files,
            Err(why) => self.problems.error(&part.place, why),
        }
        let covered = if part.covers_named_files { named_files(&entry) } else { Vec::new() };
        let is_covered = entry.files.keys().all(|name| covered.iter().any(|path| path == Path::new(name)));
        let entry = PackedEntry::from(entry);
        if !is_covered {
            part.digest = entry.digest();
        }
        part.progress = Progress::Read(entry);
    }
}

impl Part {
    fn entry(&self) -> Option<&PackedEntry> {
        if let Progress::Read(entry) = &self.progress { Some(entry) } else { None }
    }
}

fn parse(kind: Kind, table: input::Value, problems: &mut Problems) -> Option<Entry> {
    let name = table.key.clone();
    Some(Entry::of_table(kind, &name, &table.into_table(problems)?))
}

/// What an entry names, and what its zone files include, by their paths from the file that `declares` it.
fn files(entry: &Entry, declares: &Path, bytes_left: &mut usize) -> Result<BTreeMap<String, String>, String> {
    if entry.settings.contains_key("routes") {
        return Err("`routes` cannot be pushed; keep this site in the nodes' own files".into());
    }
    let mut wanted = named_files(entry);
    let mut files = BTreeMap::new();
    while let Some(name) = wanted.pop() {
        let path = beside(declares, &name);
        let key = name.to_string_lossy().into_owned();
        if files.contains_key(&key) {
            continue;
        } else if files.len() == MAX_FILES {
            return Err(format!("an entry may name {MAX_FILES} files"));
        } else if *bytes_left == 0 {
            return Err(format!("the plan's files are past the limit of {} MiB", MAX_PLAN_BYTES >> 20));
        }
        let bytes =
            Disk.read_text(&path, MAX_FILE_BYTES).map_err(|why| format!("cannot read {}: {why}", quote_path(&path)))?;
        *bytes_left = bytes_left.saturating_sub(bytes.len());
        let text = input::text::decode(&bytes).into_owned();
        let may_include = entry.kind == Kind::Zone;
        for line in text.lines().filter(|line| may_include && line.contains('$')) {
            if let [directive, included, ..] =
                line.split([' ', '\t', '"', ';']).filter(|word| !word.is_empty()).collect::<Vec<_>>()[..]
                && directive.eq_ignore_ascii_case("$include")
            {
                let near = beside(&name, Path::new(included));
                wanted.push(if beside(declares, &near).exists() { near } else { included.into() });
            }
        }
        files.insert(key, text);
    }
    Ok(files)
}

fn named_files(entry: &Entry) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for (key, value) in &entry.settings {
        let more_keys = if key == "discover" { &SOURCE_FILE_KEYS[..] } else { &[] };
        named(key, value, more_keys, &mut paths);
    }
    paths
}

/// `more_keys` name files too, beside the [`FILE_KEYS`].
fn named(key: &str, value: &Value, more_keys: &[&str], paths: &mut Vec<PathBuf>) {
    match value {
        Value::String(path) if FILE_KEYS.contains(&key) || more_keys.contains(&key) => paths.push(path.trim().into()),
        Value::Array(items) => items.iter().for_each(|item| named(key, item, more_keys, paths)),
        // A server may have any name.
        Value::Object(servers) if key == "server" => servers.values().for_each(|server| named("", server, &[], paths)),
        // These three have keys of the user's choosing, with text.
        Value::Object(table) if !["labels", "latency", "headers"].contains(&key) => {
            table.iter().for_each(|(key, value)| named(key, value, more_keys, paths))
        }
        _ => {}
    }
}
