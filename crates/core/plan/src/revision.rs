//! The part of the plan that the console and `push` change. It joins what a node's own files declare.
//!
//! Each entry is compiled from a folder of its own that exists only in memory, so it can name no file of the node.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use input::{
    CLOSED_ROOT, Diagnosis, Digest, Files, Fingerprint, Hint, LoadCache, Problem, ProblemKind, Problems, Seekable,
    Severity, Table, Value, quote,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use crate::differences::{Differences, RelativeRevision};
pub use crate::packed_entry::PackedEntry;
use crate::packed_entry::{EntryFiles, SETTINGS_FILE, folder_name};
use crate::settings::{self, Settings};
use crate::tenure::Tenures;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Zone,
    Site,
    Class,
    Pool,
    Service,
    Origin,
}

/// One table of the plan.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Entry {
    pub kind: Kind,
    pub name: String,
    /// The table's keys, as in the configuration.
    pub settings: Settings,
    /// The text of each file that they name, such as a zone's records.
    #[serde(default)]
    pub files: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revision {
    /// 0 before the first.
    pub number: u64,
    pub entries: Vec<PackedEntry>,
    /// They change with the accounts, so two revisions of one number may differ in these.
    #[serde(default, skip_serializing_if = "Tenures::is_unused")]
    pub tenures: Tenures,
}

/// A table in a node's own files.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Declared {
    pub entry: PackedEntry,
    pub file: Arc<Path>,
    pub line: u32,
}

/// A problem, placed within a revision where it is of one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Fault {
    pub is_error: bool,
    pub kind: Option<Kind>,
    pub name: Option<String>,
    /// The path to the setting.
    pub key: Vec<String>,
    /// One of the entry's files, or else of the node's.
    pub file: Option<String>,
    pub line: Option<u32>,
    pub message: String,
    /// The typed parts of `message`, if its kind is one that code acts on and the node is new enough to send them. They
    /// travel between nodes, but must be cleared before a client of the API sees the fault: a suggestion may name
    /// another customer's domain.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(skip)]
    pub diagnosis: Option<Diagnosis>,
    /// The node that has found the fault, if a rollout had it from another than its own. Customers are not told of it.
    #[serde(skip)]
    pub found_at: Option<String>,
}

impl Kind {
    pub const ALL: [Self; 6] = [Self::Zone, Self::Site, Self::Class, Self::Pool, Self::Service, Self::Origin];

    pub fn key(self) -> &'static str {
        match self {
            Self::Zone => "zone",
            Self::Site => "site",
            Self::Class => "class",
            Self::Pool => "pool",
            Self::Service => "service",
            Self::Origin => "origin",
        }
    }

    /// Whether the name of such an entry is a domain name.
    pub fn is_domain(self) -> bool {
        matches!(self, Self::Zone | Self::Service | Self::Origin)
    }

    /// Whether such an entry is a customer's when its name lies within the customer's domains.
    pub fn can_be_owned(self) -> bool {
        self.is_domain() || self == Self::Pool
    }

    pub fn has_servers(self) -> bool {
        matches!(self, Self::Pool | Self::Service)
    }

    /// A name in its one spelling.
    pub fn spelling(self, name: &str) -> Result<String, String> {
        if self.is_domain() { crate::names::domain(name).map(|name| name.to_string()) } else { Ok(name.into()) }
    }

    /// As [`Self::spelling`], but what is no name is left as it is. Most names are spelt right, and are not parsed.
    fn best_spelling(self, name: &str) -> Cow<'_, str> {
        let is_plain = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.');
        if name.bytes().all(is_plain) && !name.ends_with('.') {
            return name.into();
        }
        self.spelling(name).map_or(name.into(), Cow::Owned)
    }
}

impl Entry {
    /// One of a configuration's tables, without its files.
    pub fn of_table(kind: Kind, written_name: &str, table: &Table) -> Self {
        Self { kind, name: kind.best_spelling(written_name).into(), settings: table.to_json(), files: BTreeMap::new() }
    }

    /// The settings as TOML, one a line.
    pub fn text(&self) -> String {
        settings::text(&self.settings)
    }
}

/// The key under which the entries for unread tables are kept from one compile to the next.
#[derive(PartialEq, Eq, Hash)]
struct DeclaredEntries;

/// The tables that `root` has of the plan. `files` are those that it was read through.
pub fn declared(root: &Table, files: &dyn Files) -> Vec<Declared> {
    let mut all = Vec::new();
    input::with_previous(files, DeclaredEntries, |earlier: &[Arc<HashMap<Digest, PackedEntry>>]| {
        let services = root.values_in(Kind::Service.key()).len();
        let mut by_digest = HashMap::with_capacity_and_hasher(services, Default::default());
        for kind in Kind::ALL {
            for value in root.values_in(kind.key()) {
                let known = value.digest().and_then(|digest| earlier.iter().find_map(|known| known.get(&digest)));
                let Some(entry) = known.cloned().or_else(|| pack(kind, value)) else { continue };
                by_digest.extend(value.digest().map(|digest| (digest, entry.clone())));
                all.push(Declared { entry, file: value.place.file.clone(), line: value.place.line });
            }
        }
        by_digest
    });
    all
}

/// Gives nothing for what is not a table, which the compiler reports.
fn pack(kind: Kind, value: &Value) -> Option<PackedEntry> {
    let serde_json::Value::Object(settings) = value.to_json() else { return None };
    Some(Entry { kind, name: kind.best_spelling(&value.key).into(), settings, files: BTreeMap::new() }.into())
}

/// A revision's files in front of the node's.
pub struct Overlay<'a> {
    of_revision: EntryFiles,
    of_node: &'a dyn Files,
}

impl Overlay<'_> {
    fn holder_of(&self, path: &Path) -> &dyn Files {
        if path.starts_with(CLOSED_ROOT) { &self.of_revision } else { self.of_node }
    }
}

impl Files for Overlay<'_> {
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        self.holder_of(path).read(path, limit)
    }

    fn read_text(&self, path: &Path, limit: u64) -> Result<Vec<u8>, String> {
        self.holder_of(path).read_text(path, limit)
    }

    fn open(&self, path: &Path, limit: u64) -> io::Result<Box<dyn Seekable>> {
        self.holder_of(path).open(path, limit)
    }

    fn fingerprint(&self, path: &Path) -> Option<Fingerprint> {
        self.holder_of(path).fingerprint(path)
    }

    fn load_cache(&self) -> Option<&LoadCache> {
        self.of_node.load_cache()
    }
}

impl Revision {
    /// The size of its entries' settings and files.
    pub fn bytes(&self) -> usize {
        self.entries.iter().map(|entry| entry.bytes()).sum()
    }

    /// A release from before pools cannot read a revision that has one.
    pub fn has_pools(&self) -> bool {
        self.entries.iter().any(|entry| entry.kind == Kind::Pool)
    }

    /// Whether it is worth storing and sending as its differences from another.
    pub fn is_large(&self) -> bool {
        const LARGE_BYTES: usize = 64 << 10;
        let mut bytes = 0;
        self.entries.iter().any(|entry| {
            bytes += entry.bytes();
            bytes >= LARGE_BYTES
        })
    }

    /// Revisions with equal digests have the same entries in the same order.
    pub fn digest_of_entries(&self) -> Digest {
        Digest::of(&self.entries.iter().flat_map(|entry| entry.digest().0).collect::<Vec<u8>>())
    }

    /// The later entries of the two, with the later tenures. Two consoles may each be ahead in one.
    pub fn merged(self, other: Self) -> Self {
        let (later, earlier) = if other.number > self.number { (other, self) } else { (self, other) };
        if earlier.tenures.serial > later.tenures.serial { Self { tenures: earlier.tenures, ..later } } else { later }
    }

    /// Adds the entries to a configuration, and returns the files to compile it with. An entry that the configuration
    /// has already is left out, with a warning.
    pub fn join<'a>(&self, root: &mut Table, node_files: &'a dyn Files, problems: &mut Problems) -> Overlay<'a> {
        for kind in Kind::ALL {
            let mut entries = self.entries.iter().filter(|entry| entry.kind == kind).peekable();
            if entries.peek().is_none() {
                continue;
            }
            let own = root.values_in(kind.key()).iter().filter(|value| value.is_table());
            let taken: HashSet<Cow<'_, str>> = own.map(|value| kind.best_spelling(&value.key)).collect();
            let mut tables = Vec::new();
            for entry in entries {
                if taken.contains(entry.name.as_str()) {
                    let name = quote(&entry.name);
                    let cause = format!("the node's files have {} {name} too, so this one is not used", kind.key());
                    let diagnosis = Diagnosis { kind: ProblemKind::HiddenByOwnFiles, cause, hint: None };
                    problems.diagnose(&entry.place(), Severity::Warning, diagnosis);
                } else {
                    tables.extend(entry.to_value(problems));
                }
            }
            drop(taken);
            root.add_entries(kind.key(), tables);
        }
        Overlay { of_revision: self.entries.iter().flat_map(|entry| entry.files()).collect(), of_node: node_files }
    }

    /// Places each problem within the entry that it is about, if it is about one.
    pub fn faults(&self, problems: &Problems) -> Vec<Fault> {
        let problems = problems.sorted();
        let in_entries =
            problems.iter().map(|problem| &problem.place.file).filter(|file| file.starts_with(CLOSED_ROOT));
        let folders: HashSet<&OsStr> = in_entries.filter_map(|file| file.iter().nth(2)).collect();
        let is_named =
            |entry: &&PackedEntry| !folders.is_empty() && folders.contains(OsStr::new(&*folder_name(&entry.name)));
        let named = self.entries.iter().filter(is_named);
        let entries = named.map(|entry| (folder_of(&entry.place().file), entry)).collect();
        problems.into_iter().map(|problem| Fault::of(problem, &entries)).collect()
    }
}

/// An entry's folder is the closed root, its kind and its name.
fn folder_of(file: &Path) -> PathBuf {
    file.iter().take(3).collect()
}

impl Fault {
    /// An error that is found without the compiler. `key` is empty if it is about the entry as a whole.
    pub fn of_setting(kind: Kind, name: &str, key: Vec<String>, message: String) -> Self {
        let kind = Some(kind);
        let name = Some(name.into());
        Self { is_error: true, kind, name, key, file: None, line: None, message, diagnosis: None, found_at: None }
    }

    /// `entries` are a revision's, by their folders.
    fn of(problem: &Problem, entries: &HashMap<PathBuf, &PackedEntry>) -> Self {
        let place = &problem.place;
        let folder = folder_of(&place.file);
        let entry = entries.get(&folder);
        let file = entry.and_then(|_| place.file.strip_prefix(&folder).ok()).unwrap_or(&place.file);
        let without_folder = |text: &str| text.replace(&format!("{}/", folder.display()), "");
        let mut fault = Self {
            found_at: None,
            is_error: problem.severity == Severity::Error,
            kind: entry.map(|entry| entry.kind),
            name: entry.map(|entry| entry.name.clone()),
            key: Vec::new(),
            file: None,
            line: None,
            message: without_folder(&problem.message),
            diagnosis: problem
                .diagnosis
                .clone()
                .map(|diagnosis| Diagnosis { cause: without_folder(&diagnosis.cause), ..diagnosis }),
        };
        if file != Path::new(SETTINGS_FILE) {
            fault.file = Some(file.to_string_lossy().into());
            fault.line = (place.line > 0).then_some(place.line);
        } else if let Some(entry) = entry
            && let Some(index) = place.line.checked_sub(1)
            && let Some((key, _)) = settings::lines(&entry.settings()).into_iter().nth(index as usize)
        {
            fault.key = key;
        }
        fault
    }

    /// Whether this warns that an entry is not used, because the node's own files have one of its kind and name.
    pub fn is_hidden_by_own_files(&self) -> bool {
        self.diagnosis.as_ref().is_some_and(|diagnosis| diagnosis.kind == ProblemKind::HiddenByOwnFiles)
    }

    /// Writes the message again with another hint, or with none. A fault without a diagnosis is left as it is.
    pub fn set_hint(&mut self, hint: Option<Hint>) {
        let Some(diagnosis) = &mut self.diagnosis else { return };
        diagnosis.hint = hint;
        self.message = diagnosis.to_string();
    }
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let entry = self.kind.zip(self.name.as_ref()).map(|(kind, name)| format!("{} {name}", kind.key()));
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        let within = self.file.as_ref().map_or(self.key.join("."), |file| format!("{file}{line}"));
        let place: Vec<String> = entry.into_iter().chain(Some(within).filter(|within| !within.is_empty())).collect();
        write!(f, "{}: {}", place.join(", "), self.message)
    }
}
