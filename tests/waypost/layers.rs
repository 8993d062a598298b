//! Imports point one way: the binary, roles, io, core.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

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
