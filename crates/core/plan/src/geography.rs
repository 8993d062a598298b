//! The `geo` databases.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use input::{Files, Place, Problems, Table, quote_path, reuse};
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

fn add(geography: &mut Geography, path: &Path, files: &dyn Files) -> Result<Contents, String> {
    let before = files.fingerprint(path);
    let file = files.open(path, Geography::MAX_BYTES).map_err(|error| error.to_string())?;
    let added = geography.add(file);
    // The file is read in parts, and parts of two versions may well make a valid database with wrong places.
    if before.is_some() && files.fingerprint(path) != before {
        return Err("it changed while it was being read; try again".into());
    }
    added.map_err(|error| match error {
        DatabaseError::Unreadable(error) => input::cause(&error),
        fault => format!("{fault}; it must be an unpacked .mmdb file"),
    })
}
