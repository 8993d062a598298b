//! What there already is within the names that an account is given, and which of it the account may have.
//!
//! What the provider serves there passes to the account. But nodes store files, keys, updates and pins by name, and
//! cannot tell the provider's from those of an earlier account. So under a name that another account had last, nothing
//! that the nodes store passes on.

use std::collections::BTreeSet;

use bus::{DrainRule, Outline, Status, Version};
use plan::revision::{Entry, Kind};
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
    /// The provider's zones, services, origins and published folders, in words.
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
struct Heir<'a> {
    account: &'a Account,
    holdings: DomainHolders,
}

impl Heir<'_> {
    fn gains(&self, name: &str) -> bool {
        self.account.owns(name) && self.holdings.holder(name) != Some(self.account.id)
    }

    /// For a name that it gains.
    fn succeeds_an_account(&self, name: &str) -> bool {
        self.holdings.holder(name).is_some()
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
        let heir = Heir { account, holdings: DomainHolders::read(db)? };
        let mut found = Self::default();
        for (_, item) in withheld::of_others(db, account)? {
            if let Item::Entry(entry) = item
                && outline.revision.entries.contains(&entry)
            {
                found.erased_entries.push(entry);
            }
        }
        found.sort_entries(&heir, outline, status);
        for folder in folders.iter().filter(|folder| heir.gains(host_of(&folder.url))) {
            found.sort_folder(&heir, folder);
        }
        let query = "SELECT DISTINCT name FROM changes WHERE account IS NULL AND new IS NULL";
        let removed_by_provider = rows(db, query, [])?.into_iter().map(|(name,): (String,)| name);
        found.hidden_pasts.extend(removed_by_provider.filter(|name| heir.gains(name)));
        found.drains = left_over_drains(&heir, status);
        Ok(found)
    }

    fn sort_entries(&mut self, heir: &Heir<'_>, outline: &Outline, status: &Status) {
        let declared = outline.declared.iter().map(|declared| &declared.entry);
        let planned = outline.revision.entries.iter().chain(declared).map(|entry| (entry.kind, &entry.name));
        // Another node's own files may declare more.
        let zones = status.zones.iter().map(|zone| (Kind::Zone, &zone.zone));
        let live = status.edges.iter().flat_map(|edge| &edge.events).map(|event| (Kind::Origin, &event.host));
        let all = planned.chain(zones).chain(live);
        for (kind, name) in all.filter(|(kind, name)| kind.is_domain() && heir.gains(name)) {
            if !self.erased_entries.iter().any(|entry| entry.kind == kind && entry.name == *name) {
                self.passing.insert(format!("{} {name}", kind.key()));
            }
            if heir.succeeds_an_account(name) {
                self.hidden_pasts.insert(name.clone());
                self.erased.extend((kind == Kind::Zone).then(|| format!("any keys and updates of zone {name}")));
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

    fn sort_folder(&mut self, heir: &Heir<'_>, folder: &Version) {
        let url = &folder.url;
        let host = host_of(url);
        if folder.files == 0 {
            self.erased.insert(format!("the kept versions of {url}"));
            self.hidden_pasts.insert(host.into());
        } else if heir.succeeds_an_account(host) {
            self.erased.insert(format!("the files at {url}"));
            self.hidden_pasts.insert(host.into());
        } else {
            self.passing.insert(format!("the files at {url}"));
            self.carried.hosts.insert(host.into());
            self.erased.extend((folder.version > 1).then(|| format!("the other versions of {url}")));
        }
    }
}

/// The provider's drain on a service that passes on stays, since it may be all that keeps clients from a dead server.
fn left_over_drains(heir: &Heir<'_>, status: &Status) -> Vec<DrainRule> {
    let is_served = |name: &String| status.services.iter().any(|service| service.service == *name);
    let is_gone = |name: &String| heir.gains(name) && !is_served(name);
    let is_left_over = |name: &String| is_gone(name) || heir.gains(name) && heir.succeeds_an_account(name);
    let drains = status.drains.iter().filter(|rule| rule.service.as_ref().is_some_and(is_left_over));
    let exceptions = status.drain_exceptions.iter().filter(|rule| rule.service.as_ref().is_some_and(is_gone));
    BTreeSet::from_iter(drains.chain(exceptions).cloned()).into_iter().collect()
}
