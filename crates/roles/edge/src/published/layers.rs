//! What is served where one published folder lies within another.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::Mount;

/// Puts one site's folders in the order in which they are searched: the innermost first. Two have the same prefix
/// only if one was published for a host that has since become an alias, and they keep the order that they came in.
pub fn sort(mounts: &mut [Mount]) {
    mounts.sort_by_key(|mount| Reverse(mount.prefix.len()));
}

/// One site's folders, each without the files that a folder within it hides. No path is then in two of them, so HTTP,
/// FTP and listings cannot disagree.
pub fn served(mut mounts: Vec<Mount>) -> Vec<Mount> {
    sort(&mut mounts);
    let mut by_prefix: BTreeMap<String, Vec<Mount>> = BTreeMap::new();
    for inner in mounts.into_iter().rev() {
        for (slash, _) in inner.prefix.match_indices('/') {
            for outer in by_prefix.get_mut(&inner.prefix[..=slash]).into_iter().flatten() {
                hide(outer, &inner);
            }
        }
        by_prefix.entry(inner.prefix.clone()).or_default().push(inner);
    }
    let mut served: Vec<Mount> = by_prefix.into_values().flatten().collect();
    sort(&mut served);
    served
}

fn hide(outer: &mut Mount, inner: &Mount) {
    let below: Vec<String> = outer.paths_below(&inner.prefix).cloned().collect();
    if !below.is_empty() {
        // A path may pass from one folder to the other, and its `Last-Modified` must not go back when it does.
        outer.modified = outer.modified.max(inner.modified);
    }
    let depth = inner.prefix.len() - outer.prefix.len();
    for path in below.iter().filter(|path| inner.covers || inner.files.contains_key(&path[depth..])) {
        Arc::make_mut(&mut outer.files).remove(path);
    }
}
