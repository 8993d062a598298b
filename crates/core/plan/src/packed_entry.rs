//! An entry in the form in which revisions hold it: small, shared, and known by a digest.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use input::{CLOSED_ROOT, Digest, Files, Fingerprint, MemoryFiles, Place, Problems, Table, UnreadTable, Value, beside};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::revision::{Entry, Kind};
use crate::settings::{self, Settings};

/// The name of the file that stands for an entry's settings.
pub(crate) const SETTINGS_FILE: &str = "(settings)";

/// An [`Entry`] that no longer changes. Copying or comparing one takes the same short time whatever its size, so a
/// revision costs little beside the one before it. It is written and read as the `Entry` is.
#[derive(Clone, Debug)]
pub struct PackedEntry(Arc<Contents>);

#[derive(Debug)]
pub struct Contents {
    pub kind: Kind,
    pub name: String,
    /// As JSON, which takes a twentieth of the memory of its tree.
    settings: Box<str>,
    files: BTreeMap<String, Arc<PackedFile>>,
    digest: Digest,
    /// The name again, and the path of the settings, as every compile needs them.
    shared_name: Arc<str>,
    path: Arc<Path>,
}

#[derive(Debug)]
pub(crate) struct PackedFile {
    text: String,
    digest: [u8; 32],
}

impl PackedEntry {
    /// The entry as a table of the configuration. A service is left unread, since it may have been compiled before.
    pub(crate) fn to_value(&self, problems: &mut Problems) -> Option<Value> {
        if self.kind == Kind::Service {
            Some(Value::of_unread_table(self.shared_name.clone(), self.place(), self.0.clone()))
        } else {
            Some(Value::of_table(&self.name, self.read(problems)?))
        }
    }
}

impl Contents {
    /// No two entries of a revision have the same.
    pub fn key(&self) -> (Kind, &str) {
        (self.kind, &self.name)
    }

    /// It covers the kind, the name, the settings and the files.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The size of its settings and files.
    pub fn bytes(&self) -> usize {
        self.settings.len() + self.files.iter().map(|(name, file)| name.len() + file.text.len()).sum::<usize>()
    }

    pub fn settings(&self) -> Settings {
        // The text was written from such a map, so it can be read as one.
        serde_json::from_str(&self.settings).unwrap_or_default()
    }

    /// The entry, to be shown or edited.
    pub fn unpack(&self) -> Entry {
        let files = self.files.iter().map(|(name, file)| (name.clone(), file.text.clone())).collect();
        Entry { files, ..self.without_files() }
    }

    pub fn without_files(&self) -> Entry {
        Entry { kind: self.kind, name: self.name.clone(), settings: self.settings(), files: BTreeMap::new() }
    }

    /// Where its settings are, as a whole.
    pub(crate) fn place(&self) -> Place {
        Place { file: self.path.clone(), line: 0 }
    }

    /// Its files, by the paths at which its settings find them.
    pub(crate) fn files(&self) -> impl Iterator<Item = (PathBuf, Arc<PackedFile>)> {
        self.files.iter().map(|(name, file)| (beside(&self.path, Path::new(name)), file.clone()))
    }
}

/// The last part of the path of an entry's folder, which is below the closed root and the kind.
pub(crate) fn folder_name(entry_name: &str) -> Cow<'_, str> {
    if entry_name.trim_matches('.').is_empty() {
        format!("%{entry_name}").into()
    } else if entry_name.bytes().any(|byte| byte == b'%' || byte == b'/') {
        entry_name.replace('%', "%25").replace('/', "%2F").into()
    } else {
        entry_name.into()
    }
}

impl UnreadTable for Contents {
    fn digest(&self) -> Digest {
        self.digest
    }

    fn read(&self, problems: &mut Problems) -> Option<Table> {
        let files = EntryFolder {
            settings: MemoryFiles::default().with(&*self.path, settings::text(&self.settings())),
            others: self.files().collect(),
        };
        input::read_document(&self.path, &files, problems)
    }
}

impl From<Entry> for PackedEntry {
    fn from(Entry { kind, name, settings, files }: Entry) -> Self {
        let settings = serde_json::Value::Object(settings).to_string();
        let pack = |text: String| Arc::new(PackedFile { digest: blake3::hash(text.as_bytes()).into(), text });
        let files: BTreeMap<_, _> = files.into_iter().map(|(name, text)| (name, pack(text))).collect();
        let of_files = files.iter().flat_map(|(name, file)| [name.as_bytes(), &file.digest]);
        let digest = Digest::of_parts([kind.key(), &name, &settings].map(str::as_bytes).into_iter().chain(of_files));
        let path: PathBuf = [CLOSED_ROOT, kind.key(), &folder_name(&name), SETTINGS_FILE].iter().collect();
        let shared_name = name.as_str().into();
        Self(Arc::new(Contents {
            kind,
            name,
            settings: settings.as_str().into(),
            files,
            digest,
            shared_name,
            path: path.into(),
        }))
    }
}

impl Deref for PackedEntry {
    type Target = Contents;

    fn deref(&self) -> &Contents {
        &self.0
    }
}

impl PartialEq for PackedEntry {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.digest == other.digest
    }
}

impl Eq for PackedEntry {}

impl Serialize for PackedEntry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.unpack().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for PackedEntry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Entry::deserialize(deserializer).map(Self::from)
    }
}

impl JsonSchema for PackedEntry {
    fn schema_name() -> Cow<'static, str> {
        Entry::schema_name()
    }

    fn schema_id() -> Cow<'static, str> {
        Entry::schema_id()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        Entry::json_schema(generator)
    }
}

/// The files of entries, by their paths below the closed root.
#[derive(Default)]
pub(crate) struct EntryFiles(BTreeMap<PathBuf, Arc<PackedFile>>);

impl FromIterator<(PathBuf, Arc<PackedFile>)> for EntryFiles {
    fn from_iter<I: IntoIterator<Item = (PathBuf, Arc<PackedFile>)>>(files: I) -> Self {
        Self(files.into_iter().collect())
    }
}

impl Files for EntryFiles {
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        match self.0.get(path) {
            Some(file) if file.text.len() as u64 > limit => Err(io::ErrorKind::FileTooLarge.into()),
            Some(file) => Ok(file.text.clone().into()),
            None => Err(io::ErrorKind::NotFound.into()),
        }
    }

    fn fingerprint(&self, path: &Path) -> Option<Fingerprint> {
        Some(self.0.get(path).map_or(Fingerprint::Absent, |file| Fingerprint::Digest(file.digest)))
    }
}

/// All that one entry's settings can include.
struct EntryFolder {
    settings: MemoryFiles,
    others: EntryFiles,
}

impl Files for EntryFolder {
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        match self.settings.read(path, limit) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.others.read(path, limit),
            read => read,
        }
    }
}
