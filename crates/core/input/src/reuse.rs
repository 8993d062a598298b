//! What one compile has made of its files, kept so that the next need not read them again.
//!
//! A reader wraps its costly step in [`reuse`]. Whoever starts a compile reads through a [`ReusingFiles`], and hands
//! the [`CompileCache`] that this leaves to the next compile. A load that the later compile does not ask for is not
//! carried over, so its memory is freed along with the earlier [`CompileCache`].

use std::any::{Any, TypeId};
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash, Hasher};
use std::io;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::{Files, Fingerprint, Problems, Seekable};

/// Gives what `load` gives, without calling it if this compile or an earlier one has made the same thing.
///
/// Two loads are the same if their keys are equal, their keys and values have the same types, and every file that the
/// earlier one read through its [`Files`] is unchanged. So `key` must hold everything else that the value or its
/// warnings depend on: the path, the settings, and any [`crate::Place`] that a warning may cite. The warnings are
/// reported again at each reuse. A load that reports an error, or fails to read a file that is there, is never
/// reused. One that has looked for a file in vain is reused for as long as that file is absent.
///
/// The value is cloned at each reuse, so anything large belongs behind an [`Arc`]. Loads may nest. One that reads a file
/// by other means depends on it by asking for its [`Files::fingerprint`] first.
pub fn reuse<K, V>(
    files: &dyn Files,
    key: K,
    problems: &mut Problems,
    load: impl FnOnce(&dyn Files, &mut Problems) -> V,
) -> V
where
    K: Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    let Some(cache) = files.load_cache() else { return load(files, problems) };
    let key_hash = BuildHasherDefault::<DefaultHasher>::new().hash_one((TypeId::of::<Made<K, V>>(), &key));
    for earlier in cache.candidates(key_hash) {
        if let Some(made) = earlier.made.downcast_ref::<Made<K, V>>()
            && made.key == key
            && earlier.sources.iter().all(|source| source.is_unchanged(files))
        {
            problems.append(&earlier.warnings);
            cache.keep(&earlier);
            return made.value.clone();
        }
    }

    let recorder = Recorder { files, sources: RefCell::default(), is_repeatable: Cell::new(true) };
    let mut found = problems.continuation();
    let outer_parts = cache.parts.replace(Some(Vec::new()));
    let value = load(&recorder, &mut found);
    let parts = cache.parts.replace(outer_parts).unwrap_or_default();
    let found = found.without_errors_of(problems);
    problems.append(&found);
    if found.errors() == 0 && recorder.is_repeatable.get() {
        let made = Box::new(Made { key, value: value.clone() });
        cache.keep(&Arc::new(Load { key_hash, made, sources: recorder.sources.take(), warnings: found, parts }));
    }
    value
}

/// For work that is quicker when it can start from its last result, though its input has changed. `make` is given
/// what it gave for the same key in the earlier compiles, that of the plan being served first.
pub fn with_previous<K, V>(files: &dyn Files, key: K, make: impl FnOnce(&[Arc<V>]) -> V)
where
    K: Eq + Hash + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    let Some(cache) = files.load_cache() else { return drop(make(&[])) };
    let key_hash = BuildHasherDefault::<DefaultHasher>::new().hash_one((TypeId::of::<Made<K, Arc<V>>>(), &key));
    let value_of = |load: Arc<Load>| {
        let made = load.made.downcast_ref::<Made<K, Arc<V>>>()?;
        (made.key == key).then(|| made.value.clone())
    };
    let mut earlier: Vec<Arc<V>> = cache.candidates(key_hash).filter_map(value_of).collect();
    earlier.dedup_by(|one, other| Arc::ptr_eq(one, other));
    let made = Box::new(Made { key, value: Arc::new(make(&earlier)) });
    cache.keep(&Arc::new(Load {
        key_hash,
        made,
        sources: Vec::new(),
        warnings: Problems::default(),
        parts: Vec::new(),
    }));
}

/// A shared value as part of a key. It equals only itself, so a large value is compared in no time.
pub struct Identity<T: ?Sized>(pub Arc<T>);

impl<T: ?Sized> PartialEq for Identity<T> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl<T: ?Sized> Eq for Identity<T> {}

impl<T: ?Sized> Hash for Identity<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).cast::<()>().hash(state);
    }
}

impl<T: ?Sized> Clone for Identity<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: ?Sized> Deref for Identity<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// The loads by the hashes of their keys. Should two keys share a hash, one of them is merely loaded again.
type LoadsByHash = HashMap<u64, Arc<Load>>;

/// Everything that one compile made or reused. A clone shares it.
#[derive(Clone, Default)]
pub struct CompileCache(Arc<LoadsByHash>);

/// One call of [`reuse`] that may be repeated.
struct Load {
    key_hash: u64,
    /// A [`Made`].
    made: Box<dyn Any + Send + Sync>,
    sources: Vec<Source>,
    warnings: Problems,
    /// The loads nested in this one. They are carried over with it, for the day when only some of them change.
    parts: Vec<Arc<Load>>,
}

struct Made<K, V> {
    key: K,
    value: V,
}

/// A file, as it was when a load read it.
struct Source {
    path: PathBuf,
    fingerprint: Fingerprint,
}

impl Source {
    fn is_unchanged(&self, files: &dyn Files) -> bool {
        files.fingerprint(&self.path) == Some(self.fingerprint)
    }
}

/// The loads of a compile that is under way, and those of earlier ones.
pub struct LoadCache {
    earlier: Vec<CompileCache>,
    current: RefCell<LoadsByHash>,
    /// While a load runs, the loads that are nested in it.
    parts: RefCell<Option<Vec<Arc<Load>>>>,
}

impl LoadCache {
    fn candidates(&self, key_hash: u64) -> impl Iterator<Item = Arc<Load>> {
        let current = self.current.borrow().get(&key_hash).cloned();
        current.into_iter().chain(self.earlier.iter().filter_map(move |loads| loads.0.get(&key_hash).cloned()))
    }

    fn keep(&self, load: &Arc<Load>) {
        if let Some(parts) = &mut *self.parts.borrow_mut() {
            parts.push(load.clone());
        }
        insert_with_parts(&mut self.current.borrow_mut(), load);
    }
}

fn insert_with_parts(loads: &mut LoadsByHash, load: &Arc<Load>) {
    loads.insert(load.key_hash, load.clone());
    for part in &load.parts {
        insert_with_parts(loads, part);
    }
}

/// The files of one compile, through which [`reuse`] finds what earlier compiles have made.
pub struct ReusingFiles<'a> {
    files: &'a dyn Files,
    cache: LoadCache,
}

impl<'a> ReusingFiles<'a> {
    pub fn new(files: &'a dyn Files, earlier: Vec<CompileCache>) -> Self {
        Self { files, cache: LoadCache { earlier, current: RefCell::default(), parts: RefCell::default() } }
    }

    /// What this compile has made or reused.
    pub fn finish(self) -> CompileCache {
        CompileCache(Arc::new(self.cache.current.into_inner()))
    }
}

impl Files for ReusingFiles<'_> {
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        self.files.read(path, limit)
    }

    fn read_text(&self, path: &Path, limit: u64) -> Result<Vec<u8>, String> {
        self.files.read_text(path, limit)
    }

    fn open(&self, path: &Path, limit: u64) -> io::Result<Box<dyn Seekable>> {
        self.files.open(path, limit)
    }

    fn fingerprint(&self, path: &Path) -> Option<Fingerprint> {
        self.files.fingerprint(path)
    }

    fn load_cache(&self) -> Option<&LoadCache> {
        Some(&self.cache)
    }
}

/// Notes the files that one load depends on.
struct Recorder<'a> {
    files: &'a dyn Files,
    sources: RefCell<Vec<Source>>,
    /// False once a file has had no fingerprint, or could not be read although it is there.
    is_repeatable: Cell<bool>,
}

impl Recorder<'_> {
    /// The fingerprint is taken before the file is read, so that a change during the reading shows at the next compile.
    fn record<T, E>(&self, path: &Path, read: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        let is_absent = self.fingerprint(path) == Some(Fingerprint::Absent);
        let result = read();
        // The fingerprint must account for the result: an absent file fails to be read, and any other does not.
        if result.is_err() != is_absent {
            self.is_repeatable.set(false);
        }
        result
    }
}

impl Files for Recorder<'_> {
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        self.record(path, || self.files.read(path, limit))
    }

    fn read_text(&self, path: &Path, limit: u64) -> Result<Vec<u8>, String> {
        self.record(path, || self.files.read_text(path, limit))
    }

    fn open(&self, path: &Path, limit: u64) -> io::Result<Box<dyn Seekable>> {
        self.record(path, || self.files.open(path, limit))
    }

    /// A nested load that is reused reads nothing, but asks for the fingerprints of its files.
    fn fingerprint(&self, path: &Path) -> Option<Fingerprint> {
        let fingerprint = self.files.fingerprint(path);
        match fingerprint {
            Some(fingerprint) => self.sources.borrow_mut().push(Source { path: path.into(), fingerprint }),
            None => self.is_repeatable.set(false),
        }
        fingerprint
    }

    fn load_cache(&self) -> Option<&LoadCache> {
        self.files.load_cache()
    }
}
