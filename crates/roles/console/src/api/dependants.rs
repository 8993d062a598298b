//! The services and pools that an account keeps, but that took servers from ones that it has lost with a domain.
//!
//! They go on with their other servers. What they lose is withheld, like the entries that it came from.

use std::collections::HashSet;
use std::fmt;

use plan::revision::{Entry, Kind};
use plan::settings::Settings;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::withheld::Item;
use crate::editing::references::{self, Reference, items, servers};

/// A name in a service's `pools`, or a server that stood for another service.
#[derive(Clone, Serialize, Deserialize)]
pub struct Dependency {
    /// The kind and the name of the entry that had it.
    pub kind: Kind,
    pub name: String,
    /// The name of the pool or the service that went.
    pub needs: String,
    /// It is absent if `needs` is a pool.
    server: Option<Server>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Server {
    name: String,
    settings: Value,
}

impl Dependency {
    fn take_out(entry: &mut Entry, reference: Reference) -> Self {
        let server = match reference.server {
            Some(name) => {
                let all = entry.settings.get_mut("server").and_then(Value::as_object_mut);
                let settings = all.and_then(|all| all.remove(&name)).unwrap_or_default();
                Some(Server { name, settings })
            }
            None => {
                let mut pools = items(entry.settings.get("pools")).to_vec();
                pools.retain(|pool| pool.as_str().map(str::trim) != Some(&reference.name));
                entry.settings.insert("pools".into(), pools.into());
                entry.settings.retain(|key, value| key != "pools" || !items(Some(value)).is_empty());
                None
            }
        };
        Self { kind: entry.kind, name: entry.name.clone(), needs: reference.name, server }
    }

    /// A server that has been given the same name meanwhile stays as it is.
    pub fn put_back(&self, entry: &mut Entry) {
        if let Some(Server { name, settings }) = &self.server {
            if let Some(all) = entry.settings.entry("server").or_insert(Settings::new().into()).as_object_mut() {
                all.entry(name).or_insert_with(|| settings.clone());
            }
        } else if !references::of(entry).iter().any(|named| named.target() == (Kind::Pool, &self.needs)) {
            let mut pools = items(entry.settings.get("pools")).to_vec();
            pools.push(self.needs.as_str().into());
            entry.settings.insert("pools".into(), pools.into());
        }
    }
}

impl fmt::Display for Dependency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.server {
            Some(server) => write!(f, "server {} of {} {}", server.name, self.kind.key(), self.name),
            None => write!(f, "{} in the pools of {}", self.needs, self.name),
        }
    }
}

/// Whether a service or a pool has nowhere to get a server from, which the compiler refuses.
fn is_empty(entry: &Entry) -> bool {
    let has_list = |key: &str| !items(entry.settings.get(key)).is_empty();
    let registers = entry.settings.get("register").is_some_and(|flag| flag == true);
    let has_source =
        servers(&entry.settings).next().is_some() || has_list("pools") || has_list("discover") || registers;
    entry.kind.has_servers() && !has_source && !entry.settings.contains_key("include")
}

/// Takes out of the entries every use of a pool or a service that `is_gone`. An entry that is left without servers is
/// taken out whole, and so in turn is every use of that. Returns all that is taken out.
pub fn prune(entries: &mut Vec<Entry>, is_gone: impl Fn(Kind, &str) -> bool) -> Vec<Item> {
    let mut taken = Vec::new();
    let mut emptied = HashSet::<(Kind, String)>::new();
    loop {
        for entry in entries.iter_mut() {
            for named in references::of(entry) {
                if is_gone(named.kind, &named.name) || emptied.contains(&(named.kind, named.name.clone())) {
                    taken.push(Item::Dependency(Dependency::take_out(entry, named)));
                }
            }
        }
        let empty: Vec<Entry> = entries.extract_if(.., |entry| is_empty(entry)).collect();
        if empty.is_empty() {
            return taken;
        }
        emptied.extend(empty.iter().map(|entry| (entry.kind, entry.name.clone())));
        taken.extend(empty.into_iter().map(Item::Entry));
    }
}
