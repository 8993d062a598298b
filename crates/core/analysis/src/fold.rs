//! Shortening a tree that has been reported, so that it fits a window.

use crate::TreeRow;

/// Folds the lightest leaves into their parents until the tree has `limit` rows.
pub fn fold_tree(mut rows: Vec<TreeRow>, limit: usize) -> Vec<TreeRow> {
    while rows.len() > limit {
        let is_leaf =
            |at: &usize| rows[*at].depth > 0 && rows.get(at + 1).is_none_or(|next| next.depth <= rows[*at].depth);
        let Some(lightest) = (0..rows.len()).rev().filter(is_leaf).min_by_key(|at| rows[*at].subtree) else { break };
        let leaf = rows.remove(lightest);
        if let Some(parent) = rows[..lightest].iter_mut().rfind(|row| row.depth < leaf.depth) {
            parent.own += leaf.own;
        }
    }
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folded_tree_still_accounts_for_everything() {
        let rows = [
            (".", 0, 1, 20),
            ("com", 1, 2, 12),
            ("a.com", 2, 7, 7),
            ("b.com", 2, 3, 3),
            ("org", 1, 5, 7),
            ("c.org", 2, 2, 2),
        ];
        let rows = rows.map(|(name, depth, own, subtree)| TreeRow { name: name.into(), depth, exact: 0, own, subtree });
        let folded: Vec<(String, u64)> = fold_tree(rows.into(), 4).into_iter().map(|row| (row.name, row.own)).collect();
        assert_eq!(folded, [(".", 1), ("com", 5), ("a.com", 7), ("org", 7)].map(|(name, own)| (name.to_owned(), own)));
    }
}
