//! What there already is within the names that an account is given, and which of it the account may have.
//!
//! What the provider serves there passes to the account. But nodes store files, keys, updates and pins by name, and
//! cannot tell the provider's from those of an earlier account. So under a name that another account had last, nothing
//! that the nodes store passes on.

use std::collections::BTreeSet;

use plan::revision::{Entry, Kind};
use protocol::gradual::TimedDrainStatus;
use protocol::{DrainRule, Outline, Status, Version};
use rusqlite::Connection;

use super::published::host_of;
use super::withheld::{self, Item};
use crate::account::Account;
use crate::domain_holders::{CarriedOver, DomainHolders};
use crate::problem::Result;
use crate::store::rows;

#[derive(Default)]
pub struct Inheritance {
    pub carried: CarriedOver,
    /// The provider's zones, pools, services, origins and published folders, in words.
    pub passing: BTreeSet<String>,
    /// Entries in the plan that are exactly as another account left them.
    pub erased_entries: Vec<Entry>,
    /// The published files and the keys that go, in words.
    pub erased: BTreeSet<String>,
    /// Names whose figures and logs from before the handover the account is not shown.
    pub hidden_pasts: BTreeSet<String>,
    /// The drains and exceptions that are forgotten.
    pub drains: Vec<DrainRule>,
}

/// The account that is given names, and who has had which until now.
struct NewHolder<'a> {
    account: &'a Account,
    holders: DomainHolders,
}

impl NewHolder<'_> {
    fn gains(&self, name: &str) -> bool {
        self.account.owns(name) && self.holders.holder(name) != Some(self.account.id)
    }

    /// Whether another account had the name last. This is asked only of a name that the account gains.
    fn follows_another_account(&self, name: &str) -> bool {
        self.holders.holder(name).is_some()
    }
}

impl Inheritance {
    /// `folders` has the current version of each published folder.
    pub fn of(
        db: &Connection,
        account: &Account,
        outline: &Outline,
        status: &Status,
        folders: &[Version],
    ) -> Result<Self> {
        let new_holder = NewHolder { account, holders: DomainHolders::read(db)? };
        let mut found = Self::default();
        for (_, item) in withheld::of_others(db, account)? {
            if let Item::Entry(entry) = item
                && outline.revision.entries.contains(&entry.clone().into())
            {
                found.erased_entries.push(entry);
            }
        }
        found.classify_entries(&new_holder, outline, status);
        for folder in folders.iter().filter(|folder| new_holder.gains(host_of(&folder.url))) {
            found.classify_folder(&new_holder, folder);
        }
        let query = "SELECT DISTINCT name FROM changes WHERE account IS NULL AND new IS NULL";
        let removed_by_provider = rows(db, query, [])?.into_iter().map(|(name,): (String,)| name);
        found.hidden_pasts.extend(removed_by_provider.filter(|name| new_holder.gains(name)));
        found.drains = left_over_drains(&new_holder, status);
        Ok(found)
    }

    fn classify_entries(&mut self, new_holder: &NewHolder<'_>, outline: &Outline, status: &Status) {
        let declared = outline.declared.iter().map(|declared| &declared.entry);
        let planned = outline.revision.entries.iter().chain(declared).map(|entry| (entry.kind, &entry.name));
        // Another node's own files may declare more.
        let zones = status.zones.iter().map(|zone| (Kind::Zone, &zone.zone));
        let live = status.edges.iter().flat_map(|edge| &edge.events).map(|event| (Kind::Origin, &event.host));
        let all = planned.chain(zones).chain(live);
        for (kind, name) in all.filter(|(kind, name)| kind.can_be_owned() && new_holder.gains(name)) {
            if !self.erased_entries.iter().any(|entry| entry.kind == kind && entry.name == *name) {
                self.passing.insert(format!("{} {name}", kind.key()));
            }
            if kind == Kind::Pool {
                continue;
            } else if new_holder.follows_another_account(name) {
                self.hidden_pasts.insert(name.clone());
                if kind == Kind::Zone {
                    self.erased.insert(format!("any keys and updates of zone {name}"));
                }
                continue;
            }
            let carried = match kind {
                Kind::Zone => &mut self.carried.zones,
                Kind::Service => &mut self.carried.services,
                _ => &mut self.carried.hosts,
            };
            carried.insert(name.clone());
        }
    }

    fn classify_folder(&mut self, new_holder: &NewHolder<'_>, folder: &Version) {
        let url = &folder.url;
        let host = host_of(url);
        if folder.files == 0 {
            self.erased.insert(format!("the kept versions of {url}"));
            self.hidden_pasts.insert(host.into());
        } else if new_holder.follows_another_account(host) {
            self.erased.insert(format!("the files at {url}"));
            self.hidden_pasts.insert(host.into());
        } else {
            self.passing.insert(format!("the files at {url}"));
            self.carried.hosts.insert(host.into());
            if folder.version > 1 {
                self.erased.insert(format!("the other versions of {url}"));
            }
        }
    }
}

/// The provider's drain on a service that passes on stays, since it may be all that keeps clients from a dead server.
fn left_over_drains(new_holder: &NewHolder<'_>, status: &Status) -> Vec<DrainRule> {
    let is_served = |name: &String| status.services.iter().any(|service| service.service == *name);
    let is_gone = |name: &String| new_holder.gains(name) && !is_served(name);
    let is_left_over =
        |name: &String| is_gone(name) || new_holder.gains(name) && new_holder.follows_another_account(name);
    let timed: Vec<DrainRule> = status.timed_drains.iter().map(TimedDrainStatus::rule).collect();
    let drains = status.drains.iter().chain(&timed).filter(|rule| rule.service.as_ref().is_some_and(is_left_over));
    let exceptions = status.drain_exceptions.iter().filter(|rule| rule.service.as_ref().is_some_and(is_gone));
    BTreeSet::from_iter(drains.chain(exceptions).cloned()).into_iter().collect()
}
