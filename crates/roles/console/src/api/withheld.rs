//! The entries of the plan that an account has lost with a domain. They wait here until it gets the domain back, or
//! another account is given it.

use std::collections::{BTreeMap, HashSet};

use plan::revision::{Entry, Fault, Kind, PackedEntry, Revision};
use protocol::Outline;
use rusqlite::{Connection, params};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::audit;
use super::dependants::{self, Dependency};
use crate::account::Account;
use crate::caller::Caller;
use crate::domain_holders::DomainHolders;
use crate::editing::{self, Change, Named};
use crate::problem::{Problem, Result};
use crate::store::{Json, rows};

/// The keys of an origin that name other hosts.
const HOST_KEYS: [&str; 2] = ["aliases", "path_hosts"];

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Item {
    Entry(Entry),
    /// A host that was in one of the [`HOST_KEYS`] of an origin that stays.
    Host {
        origin: String,
        key: String,
        host: String,
    },
    /// What a service or a pool that stays had from one that went.
    Dependency(Dependency),
}

impl Item {
    /// The name whose loss took it out.
    fn name(&self) -> &str {
        match self {
            Self::Entry(entry) => &entry.name,
            Self::Host { host, .. } => host,
            Self::Dependency(dependency) => &dependency.needs,
        }
    }

    /// The entry that it is, or is a part of.
    pub fn entry(&self) -> (Kind, String) {
        match self {
            Self::Entry(entry) => (entry.kind, entry.name.clone()),
            Self::Host { origin, .. } => (Kind::Origin, origin.clone()),
            Self::Dependency(dependency) => (dependency.kind, dependency.name.clone()),
        }
    }

    /// The key that tells this item from the others of the same name.
    fn place(&self) -> String {
        match self {
            Self::Entry(entry) => entry.kind.key().into(),
            Self::Host { origin, key, .. } => format!("{key} {origin}"),
            Self::Dependency(dependency) => dependency.to_string(),
        }
    }

    fn store(&self, db: &Connection, account: i64) -> rusqlite::Result<()> {
        let insert = "INSERT OR REPLACE INTO withheld (account, name, place, item) VALUES (?, ?, ?, ?)";
        db.execute(insert, params![account, self.name(), self.place(), Json(self)]).map(drop)
    }

    fn forget(&self, db: &Connection, account: i64) -> rusqlite::Result<()> {
        let delete = "DELETE FROM withheld WHERE account = ? AND name = ? AND place = ?";
        db.execute(delete, params![account, self.name(), self.place()]).map(drop)
    }
}

impl std::fmt::Display for Item {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Entry(entry) => write!(f, "{} {}", entry.kind.key(), entry.name),
            Self::Host { origin, key, host } => write!(f, "{host} in the {key} of {origin}"),
            Self::Dependency(dependency) => dependency.fmt(f),
        }
    }
}

/// A change to the plan, and what it takes out.
#[derive(Default)]
pub struct Withdrawal {
    change: Change,
    pub items: Vec<Item>,
}

impl Withdrawal {
    /// Takes out what the account no longer has, so that nothing is served unbilled or passes to the next holder. It
    /// also sets `public_only` on what the account does have.
    pub fn of(revision: &Revision, old: &Account, new: &Account) -> Self {
        let is_lost = |name: &str| old.owns(name) && !new.owns(name);
        let mut change = change_on(revision, "New terms for an account");
        let mut items = Vec::new();
        let mut kept = Vec::new();
        for entry in revision.entries.iter().filter(|entry| entry.kind.can_be_owned()) {
            if is_lost(&entry.name) {
                items.push(Item::Entry(entry.unpack()));
            } else if new.owns(&entry.name) {
                let mut confined = entry.unpack();
                items.extend(confine(&mut confined, new, is_lost));
                kept.push(confined);
            }
        }
        items.extend(dependants::prune(&mut kept, |_, name| is_lost(name)));
        for item in &items {
            if let Item::Entry(entry) = item {
                change.remove.push(Named { kind: entry.kind, name: entry.name.clone() });
            }
        }
        let unchanged: HashSet<_> = revision.entries.iter().map(|entry| entry.digest()).collect();
        change.put.extend(kept.into_iter().map(PackedEntry::from).filter(|entry| !unchanged.contains(&entry.digest())));
        Self { change, items }
    }

    /// Also takes out an entry that is another account's, which the provider has put back by a rollback.
    pub fn erase(&mut self, entry: &Entry) {
        self.change.put.retain(|put| put.kind != entry.kind || put.name != entry.name);
        self.change.remove.push(Named { kind: entry.kind, name: entry.name.clone() });
    }

    fn is_empty(&self) -> bool {
        self.change.put.is_empty() && self.change.remove.is_empty()
    }

    /// The items are stored first, so that a crash cannot lose them.
    pub fn apply(&self, caller: &Caller, account: i64) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        caller.app.db.write(|db| self.items.iter().try_for_each(|item| item.store(db, account)))?;
        audit::network::apply(caller, "apply_change", self.change.clone()).map(drop).map_err(as_fault_of_domains)
    }

    /// Fails if what stays in the plan needs something that goes.
    pub fn check(&self, caller: &Caller) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        editing::review(caller, self.change.clone()).map(drop).map_err(as_fault_of_domains)
    }
}

fn as_fault_of_domains(why: Problem) -> Problem {
    Problem::field("terms.domains", format!("change this first: {}", why.detail))
}

fn change_on(revision: &Revision, note: &str) -> Change {
    Change { base: revision.number, note: note.into(), allow_removals: true, ..Change::default() }
}

/// Sets `public_only` as the account's terms say, and takes out the hosts that are lost. Returns those.
fn confine(entry: &mut Entry, account: &Account, is_lost: impl Fn(&str) -> bool) -> Vec<Item> {
    if account.terms.private_networks {
        entry.settings.remove("public_only");
    } else if entry.kind != Kind::Zone {
        entry.settings.insert("public_only".into(), true.into());
    }
    let mut items = Vec::new();
    for key in HOST_KEYS {
        let mut hosts = hosts_in(entry, key);
        let lost: Vec<String> = hosts.extract_if(.., |host| is_lost(host)).collect();
        if !lost.is_empty() {
            set_hosts(entry, key, hosts);
        }
        items.extend(lost.into_iter().map(|host| Item::Host { origin: entry.name.clone(), key: key.into(), host }));
    }
    items
}

/// The hosts that a key of an origin names, each in its canonical spelling.
pub fn hosts_in(entry: &Entry, key: &str) -> Vec<String> {
    let values = match entry.settings.get(key) {
        Some(Value::Array(hosts)) => hosts.iter().collect(),
        single => Vec::from_iter(single),
    };
    values.into_iter().filter_map(|host| plan::host_name(host.as_str()?.trim())).collect()
}

fn set_hosts(entry: &mut Entry, key: &str, hosts: Vec<String>) {
    if hosts.is_empty() {
        entry.settings.remove(key);
    } else {
        entry.settings.insert(key.into(), hosts.into());
    }
}

/// What accounts other than `account` have left within its domains, each with the account that left it.
pub fn of_others(db: &Connection, account: &Account) -> rusqlite::Result<Vec<(i64, Item)>> {
    let mut found = Vec::new();
    for domain in account.domains() {
        let query = "SELECT account, item FROM withheld
            WHERE account != ?1 AND substr('.' || name, -1 - length(?2)) = '.' || ?2 ORDER BY name, place";
        found
            .extend(rows(db, query, params![account.id, domain])?.into_iter().map(|(other, Json(item))| (other, item)));
    }
    Ok(found)
}

pub fn erase_of_others(db: &Connection, account: &Account) -> rusqlite::Result<()> {
    of_others(db, account)?.into_iter().try_for_each(|(other, item)| item.forget(db, other))
}

pub fn of_account(db: &Connection, account: i64) -> rusqlite::Result<Vec<Item>> {
    let query = "SELECT item FROM withheld WHERE account = ? ORDER BY name, place";
    Ok(rows(db, query, [account])?.into_iter().map(|(Json(item),)| item).collect())
}

/// Puts back what was withheld within the domains that the account has now. Returns a warning for each item that does
/// not fit the plan any more. Those stay withheld, and are tried again when the terms are next saved.
pub fn restore(caller: &Caller, account: &Account) -> Result<Vec<String>> {
    let mut due = caller.app.db.read(|db| of_account(db, account.id))?;
    due.retain(|item| {
        let (_, entry_name) = item.entry();
        account.owns(item.name()) && account.owns(&entry_name)
    });
    let holders = caller.app.db.read(DomainHolders::read)?;
    let mut warnings = Vec::new();
    while !due.is_empty() {
        let outline = editing::latest(&caller.app)?;
        let restoration = Restoration::of(&outline, account, &holders, &due);
        let Err(problem) = audit::network::apply(caller, "apply_change", restoration.change) else {
            caller.app.db.write(|db| {
                due.iter().try_for_each(|item| item.forget(db, account.id))?;
                restoration.still_lost.iter().try_for_each(|item| item.store(db, account.id))
            })?;
            warnings.extend(restoration.warnings);
            break;
        };
        // The items that the compiler has refused stay withheld, and the others are tried again without them.
        let count_before = due.len();
        let mut to_retry = Vec::new();
        for item in due {
            let (kind, name) = item.entry();
            match problem.faults.iter().find(|fault| fault.kind == Some(kind) && fault.name.as_ref() == Some(&name)) {
                Some(Fault { message: why, .. }) => {
                    warnings.push(format!("{item} is still withheld: {why}; mend that, and save the terms again"))
                }
                None => to_retry.push(item),
            }
        }
        if to_retry.len() == count_before {
            return Err(problem);
        }
        due = to_retry;
    }
    Ok(warnings)
}

struct Restoration {
    change: Change,
    /// What the restored entries name in domains that the account has not got back, and what cannot be served without that.
    still_lost: Vec<Item>,
    warnings: Vec<String>,
}

impl Restoration {
    fn of(
        Outline { revision, declared }: &Outline,
        account: &Account,
        holders: &DomainHolders,
        items: &[Item],
    ) -> Self {
        let is_declared = |entry: &Entry| {
            declared.iter().any(|other| other.entry.kind == entry.kind && other.entry.name == entry.name)
        };
        let live =
            |kind: Kind, name: &str| Some(revision.entries.iter().find(|other| other.key() == (kind, name))?.unpack());
        let mut restored = BTreeMap::<(Kind, String), Entry>::new();
        let mut still_lost = Vec::new();
        let mut warnings = Vec::new();
        for item in items {
            let Item::Entry(entry) = item else { continue };
            let present = live(entry.kind, &entry.name);
            if present.is_none() && !is_declared(entry) {
                let mut entry = entry.clone();
                still_lost.extend(confine(&mut entry, account, |host| !account.owns(host)));
                restored.insert(item.entry(), entry);
            } else if present.as_ref() != Some(entry) {
                warnings.push(format!("{item} has been made anew meanwhile, so the old one is not put back"));
            }
        }
        for item in items {
            let Item::Host { origin, key, host } = item else { continue };
            // The customer may have removed the origin meanwhile.
            let Some(mut entry) = restored.get(&item.entry()).cloned().or_else(|| live(Kind::Origin, origin)) else {
                continue;
            };
            let mut hosts = hosts_in(&entry, key);
            if !hosts.contains(host) {
                hosts.push(host.clone());
                set_hosts(&mut entry, key, hosts);
                restored.insert(item.entry(), entry);
            }
        }
        for item in items {
            let Item::Dependency(dependency) = item else { continue };
            let holder = restored.get(&item.entry()).cloned().or_else(|| live(dependency.kind, &dependency.name));
            if let Some(mut entry) = holder {
                dependency.put_back(&mut entry);
                restored.insert(item.entry(), entry);
            }
        }
        let present = revision.entries.iter().chain(declared.iter().map(|declared| &declared.entry));
        let present: HashSet<_> = present.map(|entry| entry.key()).collect();
        let mut entries: Vec<Entry> = restored.values().cloned().collect();
        // A name in a domain that the account has not got back may be another's pool or service by now.
        let is_gone = |kind: Kind, name: &str| {
            let exists = present.contains(&(kind, name)) || restored.contains_key(&(kind, name.into()));
            !exists || !account.owns(name) && holders.holder(name).is_some()
        };
        still_lost.extend(dependants::prune(&mut entries, is_gone));
        let change = Change {
            put: entries.into_iter().map(Into::into).collect(),
            ..change_on(revision, "Put back what an account had in a domain")
        };
        Self { change, still_lost, warnings }
    }
}
