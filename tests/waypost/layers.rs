//! The structure of the code. Imports point one way: the binary, roles, io, core. No type is spread over many files.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const LAYERS: [&str; 3] = ["core", "io", "roles"];
/// What would give the core a socket, a thread pool or a clock.
const NOT_FOR_THE_CORE: [&str; 6] = ["tokio", "hyper", "socket2", "nix", "libc", "rusqlite"];

#[test]
fn no_crate_imports_from_above_no_role_another_and_the_architecture_page_lists_each() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut crates = BTreeMap::new();
    for (layer, folder) in LAYERS.iter().enumerate() {
        for path in fs::read_dir(root.join("crates").join(folder)).unwrap().map(|entry| entry.unwrap().path()) {
            let Ok(manifest) = fs::read_to_string(path.join("Cargo.toml")) else { continue };
            let own =
                manifest.split_once("[dependencies]").unwrap().1.lines().take_while(|line| !line.starts_with('['));
            let imports: Vec<String> = own.filter_map(|line| line.split(['.', ' ']).next()).map(String::from).collect();
            crates.insert(path.file_name().unwrap().to_str().unwrap().to_owned(), (layer, imports));
        }
    }
    assert!(crates["authority"].1.contains(&"zone".into()));
    let page = fs::read_to_string(root.join("docs/architecture.md")).unwrap();
    assert_eq!(page.matches("| `crates/").count(), crates.len());
    for (name, (layer, imports)) in &crates {
        assert!(page.contains(&format!("| `crates/{}/{name}` |", LAYERS[*layer])), "{name}");
        for import in imports {
            let is_allowed = match crates.get(import) {
                Some((theirs, _)) => theirs <= layer && LAYERS[*theirs] != "roles",
                None => *layer > 0 || !NOT_FOR_THE_CORE.contains(&&**import),
            };
            assert!(is_allowed, "{name} imports {import}");
        }
    }
}

/// A type whose methods fill more files than this should be split into parts, each with its own state.
const MAX_FILES_OF_A_TYPE: usize = 4;

#[test]
fn no_type_has_its_methods_in_more_than_four_files() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut crates = vec![root.to_owned()];
    crates.extend(LAYERS.iter().flat_map(|layer| entries(&root.join("crates").join(layer))));
    let mut most_files = 0;
    let mut too_spread = Vec::new();
    for folder in crates.iter().filter(|folder| folder.join("src").is_dir()) {
        for (name, files) in files_with_methods(&folder.join("src")) {
            most_files = most_files.max(files.len());
            if files.len() > MAX_FILES_OF_A_TYPE {
                too_spread.push(format!("{name} has methods in {files:#?}"));
            }
        }
    }
    assert!(most_files > 1, "the search for `impl` blocks has stopped working");
    assert!(too_spread.is_empty(), "{}", too_spread.join("\n"));
}

#[test]
fn an_impl_line_gives_its_type_unless_it_is_of_a_trait() {
    assert_eq!(inherent_type("impl Zone {"), Some("Zone"));
    assert_eq!(inherent_type("impl<T: Fn() -> Vec<u8>> super::Table<'_, T> {"), Some("Table"));
    assert_eq!(inherent_type("impl<T> From<T> for Zone {"), None);
    assert_eq!(inherent_type("implied"), None);
}

/// For each type of one crate, the files that have an inherent `impl` block of it. Types are known only by name, so
/// where several share a name, the files that define them count as one.
fn files_with_methods(source: &Path) -> BTreeMap<String, BTreeSet<PathBuf>> {
    let mut files = BTreeMap::<String, BTreeSet<PathBuf>>::new();
    let mut definitions = BTreeMap::<String, Vec<PathBuf>>::new();
    for path in rust_files(source) {
        for line in fs::read_to_string(&path).unwrap().lines() {
            if let Some(name) = inherent_type(line) {
                files.entry(name.into()).or_default().insert(path.clone());
            } else if let Some(name) = defined_type(line) {
                definitions.entry(name.into()).or_default().push(path.clone());
            }
        }
    }
    for (name, files) in &mut files {
        for namesake in definitions.get(name).into_iter().flatten().skip(1) {
            files.remove(namesake);
        }
    }
    files
}

/// The type of a line such as `impl<T> Table<T> {`.
fn inherent_type(line: &str) -> Option<&str> {
    let rest = line.strip_prefix("impl").filter(|rest| rest.starts_with([' ', '<']) && !rest.contains(" for "))?;
    // The type follows the first space that is outside the generic parameters.
    let is_outside = |before: &str| before.matches('<').count() == before.replace("->", "").matches('>').count();
    let (space, _) = rest.match_indices(' ').find(|(space, _)| is_outside(&rest[..*space]))?;
    rest[space + 1..].split(['<', ' ']).next()?.rsplit("::").next()
}

/// The type of a line such as `pub struct Table<T> {`.
fn defined_type(line: &str) -> Option<&str> {
    let item = if line.starts_with("pub") { line.split_once(' ')?.1 } else { line };
    item.strip_prefix("struct ").or(item.strip_prefix("enum "))?.split(['<', '(', ' ', ';']).next()
}

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for path in entries(folder) {
        if path.is_dir() {
            files.extend(rust_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files
}

fn entries(folder: &Path) -> BTreeSet<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}
