//! The `geo` databases.

use std::io::Cursor;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use input::{Files, Fingerprint, Place, Problems, Table, quote_path, reuse};
use netmap::{Contents, DatabaseError, Geography};

struct Named {
    path: PathBuf,
    place: Place,
}

#[derive(Clone)]
struct Loaded {
    geography: Arc<Geography>,
    /// Of each database, or nothing for one that cannot be read.
    contents: Vec<Option<Contents>>,
}

/// All the databases as one, or nothing if one cannot be read.
pub fn read(root: &mut Table, files: &dyn Files, problems: &mut Problems) -> Option<Arc<Geography>> {
    let errors = problems.errors();
    let values = root.list("geo").into_iter();
    let databases: Vec<Named> =
        values.filter_map(|value| Some(Named { path: value.path(problems)?, place: value.place })).collect();
    let paths: Vec<PathBuf> = databases.iter().map(|database| database.path.clone()).collect();
    let loaded = reuse(files, paths, problems, |files, problems| load(&databases, files, problems));
    for (database, contents) in databases.iter().zip(loaded.contents) {
        if contents == Some(Contents::NoFacts) {
            let fault = "has no country, continent, AS number or location in a field that is known, so it does nothing";
            let path = quote_path(&database.path);
            problems.warn(&database.place, format!("{path} {fault}; use a city, country or ASN database"));
        }
    }
    (problems.errors() == errors).then_some(loaded.geography)
}

fn load(databases: &[Named], files: &dyn Files, problems: &mut Problems) -> Loaded {
    let mut geography = Geography::default();
    let mut contents = Vec::new();
    for Named { path, place } in databases {
        let added = add(&mut geography, path, files);
        contents
            .push(added.map_err(|why| problems.error(place, format!("cannot read {}: {why}", quote_path(path)))).ok());
    }
    Loaded { geography: Arc::new(geography), contents }
}

/// Parts of two versions of a file may well make a valid database with wrong places, so a file that changes while it is
/// read is refused.
fn add(geography: &mut Geography, path: &Path, files: &dyn Files) -> Result<Contents, String> {
    let added;
    let has_changed;
    if let Some(before) = files.fingerprint(path) {
        let file = files.open(path, Geography::MAX_BYTES).map_err(|error| error.to_string())?;
        added = geography.add(file);
        has_changed = files.fingerprint(path) != Some(before);
    } else {
        // The file was written a moment ago, and may still be being written. Only a second reading can tell.
        let read = || files.read(path, Geography::MAX_BYTES).map_err(|error| error.to_string());
        let first = read()?;
        let of_first = Fingerprint::of_content(&first);
        added = geography.add(Cursor::new(first));
        let second = read()?;
        // A pipe has no fingerprint either, and is empty the second time.
        has_changed = !second.is_empty() && Fingerprint::of_content(&second) != of_first;
    }
    if has_changed {
        return Err("it changed while it was being read; try again".into());
    }
    added.map_err(|error| match error {
        DatabaseError::Unreadable(error) => input::cause(&error),
        fault => format!("{fault}; it must be an unpacked .mmdb file"),
    })
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// A file without a fingerprint, which is longer at each reading.
    struct Growing(Cell<usize>);

    impl Files for Growing {
        fn read(&self, _path: &Path, _limit: u64) -> std::io::Result<Vec<u8>> {
            self.0.update(|length| length + 1);
            Ok(vec![0; self.0.get()])
        }
    }

    #[test]
    fn a_file_that_is_being_written_is_refused() {
        let added = add(&mut Geography::default(), Path::new("city.mmdb"), &Growing(Cell::new(0)));
        assert!(added.is_err_and(|why| why.contains("it changed while")));
    }
}
