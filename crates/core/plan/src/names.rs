//! The names that head the plan's tables.

use foldhash::HashMap;
use input::{Place, Problems, Table, Value, printable, quote};
use wire::Name;
pub use wire::typed::domain;

pub(crate) const MAX_LABEL_BYTES: usize = 255;

/// The entries of `[kind.NAME]`, as far as `limit`.
pub fn entries(table: &mut Table, kind: &'static str, limit: usize, problems: &mut Problems) -> Vec<Value> {
    let mut entries = table.entries(kind, problems);
    if let Some(extra) = entries.get(limit) {
        problems
            .error(&extra.place, format!("{kind} {} is past the limit of {limit}; remove some", quote(&*extra.key)));
        entries.truncate(limit);
    }
    entries
}

/// The name of a site, class or server. It is shown in many places, so it must be plain to see.
pub fn label(entry: &Value, kind: &str, problems: &mut Problems) -> String {
    let name = &*entry.key;
    if !is_label(name) {
        let rule = format!("use 1 to {MAX_LABEL_BYTES} visible characters, with no space at either end");
        problems.error(&entry.place, format!("{} cannot be a {kind}'s name; {rule}", quote(name)));
    }
    name.into()
}

/// Whether this may be the name of a site, class, pool or server.
pub fn is_label(name: &str) -> bool {
    (1..=MAX_LABEL_BYTES).contains(&name.len()) && name.trim() == name && printable(name) == name
}

/// Whether a name is `domain`, or lies below it. Both must be as they are printed, so that every dot is between labels.
pub fn is_within(name: &str, domain: &str) -> bool {
    domain == "." || name.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

/// The tables of `[kind."domain.name"]`, each name once. `keys` are those that such a table has. `kind` is its
/// whole heading, of which `root` has the last part.
pub fn domain_tables(
    root: &mut Table,
    kind: &'static str,
    keys: &[&str],
    limit: usize,
    problems: &mut Problems,
) -> Vec<(Name, Table)> {
    let key = kind.rsplit('.').next().unwrap_or(kind);
    let entries = entries(root, key, limit, problems);
    let mut names = DomainNames::new(kind, keys, entries.len());
    entries.into_iter().filter_map(|entry| names.read(entry, problems)).collect()
}

/// Reads the names of the tables of one kind, and sees that none comes twice.
pub(crate) struct DomainNames<'a> {
    kind: &'static str,
    keys: &'a [&'a str],
    seen: HashMap<Name, Place>,
}

impl<'a> DomainNames<'a> {
    /// `kind` and `keys` are as for [`domain_tables`].
    pub fn new(kind: &'static str, keys: &'a [&'a str], count: usize) -> Self {
        Self { kind, keys, seen: HashMap::with_capacity_and_hasher(count, Default::default()) }
    }

    pub fn read(&mut self, entry: Value, problems: &mut Problems) -> Option<(Name, Table)> {
        let kind = self.kind;
        let written = entry.key.clone();
        let place = entry.place.clone();
        if self.keys.contains(&&*written) && entry.as_text().is_some() {
            problems
                .error(&place, format!("`{written}` is in a {kind} without a name; head it [{kind}.\"example.com\"]"));
            return None;
        }
        let table = entry.into_table(problems)?;
        let fault = match (table.unquoted_name(self.keys), domain(&written)) {
            (Some(rest), _) => format!("is cut off at its first dot; quote the name: [{kind}.\"{written}.{rest}\"]"),
            (_, Err(why)) => format!("is not a domain name: {why}"),
            (_, Ok(name)) => return self.claim(&name, &written, &place, problems).then_some((name, table)),
        };
        problems.error(&place, format!("{kind} {} {fault}", quote(&*written)));
        None
    }

    /// Says whether the name is new, and reports it if it is not.
    pub fn claim(&mut self, name: &Name, written: &str, place: &Place, problems: &mut Problems) -> bool {
        let Some(first) = self.seen.insert(name.clone(), place.clone()) else { return true };
        let fault = format!("is already defined at {first}; keep one of the two");
        problems.error(place, format!("{} {} {fault}", self.kind, quote(written)));
        false
    }
}
