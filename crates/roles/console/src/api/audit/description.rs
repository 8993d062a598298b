//! The words of one entry of the audit log, for the provider and for each account that it concerns.

use std::collections::BTreeMap;

/// A list names at most this many things, and counts the rest.
const MAX_NAMED: usize = 20;

pub struct Description {
    /// The whole description, which the provider reads.
    pub(super) detail: String,
    /// What each account reads, which names nothing of another's.
    pub(super) views: BTreeMap<i64, String>,
}

/// One of several things that a change has touched.
pub struct Affected {
    /// The account that the thing belongs to, unless it is the provider's.
    pub account: Option<i64>,
    pub words: String,
}

impl Description {
    /// For an operation that found nothing to change. It makes no entry.
    pub fn nothing() -> Self {
        Self::of([], String::new())
    }

    pub(super) fn is_nothing(&self) -> bool {
        self.detail.is_empty()
    }

    /// A description that each of `accounts` may read whole.
    pub fn of(accounts: impl IntoIterator<Item = i64>, detail: String) -> Self {
        Self { views: accounts.into_iter().map(|account| (account, detail.clone())).collect(), detail }
    }

    /// Describes things that may be of several accounts. `sentence` is given a list of all of them for the provider,
    /// and a list of its own for each account.
    pub fn of_items(items: &[Affected], sentence: impl Fn(&str) -> String) -> Self {
        let mut by_account = BTreeMap::<i64, Vec<&str>>::new();
        for Affected { account, words } in items {
            if let Some(account) = account {
                by_account.entry(*account).or_default().push(words);
            }
        }
        let all: Vec<&str> = items.iter().map(|item| item.words.as_str()).collect();
        Self {
            detail: sentence(&list(&all)),
            views: by_account.into_iter().map(|(account, words)| (account, sentence(&list(&words)))).collect(),
        }
    }

    /// Adds what only the provider may read.
    pub fn remark(mut self, remark: &str) -> Self {
        self.detail += &format!("; {remark}");
        self
    }

    /// For a change that has not reached every node. Only the provider reads `why`, since that names nodes.
    pub fn unfinished(mut self, why: &str) -> Self {
        for words in self.views.values_mut().chain([&mut self.detail]) {
            *words += " (not confirmed everywhere)";
        }
        self.remark(why)
    }
}

/// "a, b, c", or "a, b, c and 7 more".
pub fn list(names: &[impl AsRef<str>]) -> String {
    let named = names.iter().take(MAX_NAMED).map(AsRef::as_ref).collect::<Vec<_>>().join(", ");
    match names.len().saturating_sub(MAX_NAMED) {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}
