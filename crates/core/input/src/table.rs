//! A TOML table that is read by taking its keys, so that what is left over is known to be unknown.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::HashMap;

use crate::value::Kind;
use crate::{Place, Problems, Value, did_you_mean, quote};

const MAX_LISTEN: usize = 64;
/// Added at the end of a file, these fall into its last table.
const TOP_KEYS: [&str; 3] = ["data_dir", "include", "geo"];

#[derive(Clone, Debug)]
pub struct Table {
    pub place: Place,
    values: Vec<Value>,
    asked: Vec<&'static str>,
}

impl Table {
    pub(crate) fn new(values: Vec<Value>, place: Place) -> Self {
        Self { place, values, asked: Vec::new() }
    }

    pub fn take(&mut self, key: &'static str) -> Option<Value> {
        self.asked.push(key);
        let at = self.values.iter().position(|value| &*value.key == key)?;
        Some(self.values.remove(at))
    }

    /// Whether the table has this key, and it has not been taken.
    pub fn has(&self, key: &str) -> bool {
        self.values.iter().any(|value| &*value.key == key)
    }

    /// The items of a list, which may be absent. A lone value counts as a list of one.
    pub fn list(&mut self, key: &'static str) -> Vec<Value> {
        self.take(key).map(Value::into_list).unwrap_or_default()
    }

    pub fn table(&mut self, key: &'static str, problems: &mut Problems) -> Option<Table> {
        self.take(key)?.into_table(problems)
    }

    /// The entries of a table whose keys are names that the user chose.
    pub fn entries(&mut self, key: &'static str, problems: &mut Problems) -> Vec<Value> {
        self.table(key, problems).map(|table| table.values).unwrap_or_default()
    }

    /// The keys of the table at `key`, which stays to be taken.
    pub fn names_in(&self, key: &str) -> Vec<String> {
        self.values_in(key).iter().map(|value| value.key.to_string()).collect()
    }

    /// The entries of the table at `key`, which stays to be taken.
    pub fn values_in(&self, key: &str) -> &[Value] {
        match self.values.iter().find(|value| &*value.key == key).map(|value| &value.kind) {
            Some(Kind::Table(table)) => &table.values,
            _ => &[],
        }
    }

    /// Adds entries to the table at `key`, which is made if there is none.
    pub fn add_entries(&mut self, key: &str, mut entries: Vec<Value>) {
        let Some(first) = entries.first() else { return };
        match self.values.iter_mut().find(|value| &*value.key == key).map(|value| &mut value.kind) {
            Some(Kind::Table(outer)) => outer.values.append(&mut entries),
            // Whoever takes the key reports that.
            Some(_) => {}
            None => {
                let place = first.place.clone();
                self.values.push(Value::of_table(key, Table::new(entries, place)));
            }
        }
    }

    /// The value at `key`, if the table has that key and no other.
    pub(crate) fn into_only(mut self, key: &str) -> Option<Value> {
        self.values.pop().filter(|value| &*value.key == key && self.values.is_empty())
    }

    /// The keys that have not been taken. A date becomes text.
    pub fn to_json(&self) -> serde_json::Map<String, serde_json::Value> {
        self.values.iter().map(|value| (value.key.to_string(), value.to_json())).collect()
    }

    /// A whole number from 1 to `most`.
    pub fn count(&mut self, key: &'static str, most: u32, problems: &mut Problems) -> Option<usize> {
        self.take(key)?.integer(1..=most, problems).map(|count| count as usize)
    }

    /// A role's `listen` addresses.
    pub fn listen(&mut self, default: SocketAddr, problems: &mut Problems) -> Vec<SocketAddr> {
        self.addresses("listen", default, problems).unwrap_or(vec![default])
    }

    /// Addresses to listen on, such as `example`.
    pub fn addresses(
        &mut self,
        key: &'static str,
        example: SocketAddr,
        problems: &mut Problems,
    ) -> Option<Vec<SocketAddr>> {
        let value = self.take(key)?;
        let place = value.place.clone();
        let values = value.into_list();
        if !(1..=MAX_LISTEN).contains(&values.len()) {
            problems.error(&place, format!("`{key}` must have 1 to {MAX_LISTEN} addresses, such as [\"{example}\"]"));
        }
        let mut addresses: Vec<SocketAddr> = Vec::new();
        for value in values.iter().take(MAX_LISTEN) {
            let wanted = format!("an IP address with a port, such as \"{example}\" or \"[::1]:{}\"", example.port());
            let Some(new) = value.parsed(&wanted, problems, |text| text.parse::<SocketAddr>().ok()) else { continue };
            let overlaps = |old: &&SocketAddr| {
                let wildcard =
                    old.is_ipv4() == new.is_ipv4() && (old.ip().is_unspecified() || new.ip().is_unspecified());
                new.port() != 0 && old.port() == new.port() && (**old == new || wildcard)
            };
            match addresses.iter().find(overlaps) {
                Some(old) => {
                    problems.error(&value.place, format!("`{new}` overlaps `{old}` in `{key}`; keep one of the two"))
                }
                None => addresses.push(new),
            }
        }
        Some(addresses)
    }

    /// The dotted name that was meant, where `[zone.example.test]` was written without quotes and so became nested
    /// tables. `own` lists the keys that such a table really has.
    pub fn unquoted_name(&self, own: &[&str]) -> Option<String> {
        let value = self.values.first()?;
        let Kind::Table(inner) = &value.kind else { return None };
        let is_own = |value: &Value| did_you_mean(&value.key, own.iter().copied()).is_some();
        if self.values.iter().any(is_own) {
            return None;
        }
        Some(inner.unquoted_name(own).map_or(value.key.to_string(), |rest| format!("{}.{rest}", value.key)))
    }

    /// Reports each key that nobody has taken.
    pub fn finish(self, within: &str, problems: &mut Problems) {
        for value in &self.values {
            let misplaced = TOP_KEYS.contains(&&*value.key).then(|| "move it above the first table of the file".into());
            let hint = misplaced
                .or_else(|| did_you_mean(&value.key, self.asked.iter().copied()))
                .unwrap_or_else(|| format!("the keys are {}", self.asked.join(", ")));
            problems.error(&value.place, format!("unknown key {} in {within}; {hint}", quote(&*value.key)));
            if problems.is_flooded() {
                break;
            }
        }
    }

    /// Adds the keys of included files, in their order. Tables join; any other key may be set only once.
    pub(crate) fn merge(&mut self, others: Vec<Table>, problems: &mut Problems) {
        if others.is_empty() {
            return;
        }
        let mut positions: HashMap<Arc<str>, usize> =
            self.values.iter().map(|value| value.key.clone()).zip(0..).collect();
        let mut joining = BTreeMap::<usize, Vec<Table>>::new();
        for theirs in others.into_iter().flat_map(|other| other.values) {
            let at = *positions.entry(theirs.key.clone()).or_insert(self.values.len());
            match self.values.get(at) {
                None => self.values.push(theirs),
                Some(ours) if ours.is_table() && theirs.is_table() => {
                    joining.entry(at).or_default().extend(theirs.into_table(problems));
                }
                Some(ours) => problems.error(
                    &theirs.place,
                    format!("{} is already set at {}; keep one of the two", quote(&*theirs.key), ours.place),
                ),
            }
        }
        for (at, theirs) in joining {
            let ours = &mut self.values[at].kind;
            if let Kind::Unread(unread) = ours
                && let Some(table) = unread.read(problems)
            {
                *ours = Kind::Table(table);
            }
            if let Kind::Table(ours) = ours {
                ours.merge(theirs, problems);
            }
        }
    }
}
