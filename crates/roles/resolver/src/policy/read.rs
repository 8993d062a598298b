//! `records` and `block`: finds each list's file and its kind.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use input::{Files, Place, Problems, Table, quote_path, reuse};

use super::layer::Layer;
use super::unpack::{MAX_BYTES, Unpacking};
use super::{Blocks, List, lines, policy_zone, records};

pub struct Reader<'a> {
    files: &'a dyn Files,
    /// The lists that have been read, since many classes may name the same file.
    known: HashMap<PathBuf, Arc<List>>,
}

impl<'a> Reader<'a> {
    pub fn new(files: &'a dyn Files) -> Self {
        Self { files, known: HashMap::new() }
    }

    /// A table's records, then its block lists in their order.
    pub fn lists(&mut self, table: &mut Table, problems: &mut Problems) -> Vec<Arc<List>> {
        let mut lists: Vec<_> = records::read(&table.list("records"), problems).map(Arc::new).into_iter().collect();
        let mut follows_blocks = false;
        for value in table.list("block") {
            let Some(path) = value.path(problems) else { continue };
            let read = || block_list(&path, &value.place, self.files, problems);
            let list = self.known.entry(path.clone()).or_insert_with(read).clone();
            if list.has_only_exceptions && follows_blocks {
                let what = "has only exceptions, which do not hold for earlier lists; put it before the other lists";
                problems.warn(&value.place, format!("{} {what}", quote_path(&path)));
            }
            follows_blocks |= !list.has_only_exceptions;
            lists.push(list);
        }
        lists
    }
}

/// The list is empty after an error.
fn block_list(path: &Path, named_at: &Place, files: &dyn Files, problems: &mut Problems) -> Arc<List> {
    let errors_before = problems.errors();
    // What a policy zone includes may lie beside the file that names the zone.
    let key = (path.to_owned(), named_at.file.clone());
    let list: Arc<List> = reuse(files, key, problems, |files, problems| {
        load(path, named_at, &Unpacking(files), problems).unwrap_or_default().into()
    });
    if list.layers.iter().all(Layer::is_empty) && problems.errors() == errors_before {
        problems.warn(named_at, format!("{} has no rule, so it blocks nothing", quote_path(path)));
    }
    list
}

/// Returns nothing after an error.
fn load(path: &Path, named_at: &Place, files: &dyn Files, problems: &mut Problems) -> Option<List> {
    let bytes = match files.read_text(path, MAX_BYTES) {
        Ok(bytes) => bytes,
        Err(_) if path.to_string_lossy().contains(":/") => {
            problems.error(named_at, "a list is not fetched; download it, and name the file");
            return None;
        }
        Err(why) => {
            problems.error(named_at, format!("cannot read {}: {why}", quote_path(path)));
            return None;
        }
    };
    let text = input::text::decode(&bytes);
    let why = format!("listed in {}", path.file_name().unwrap_or_default().to_string_lossy());
    if policy_zone::recognises(&text) {
        Some(policy_zone::read(path, named_at, files, &why, problems))
    } else {
        lines::read(&text, &Place::whole(path), Blocks::new(&why), problems)
    }
}
