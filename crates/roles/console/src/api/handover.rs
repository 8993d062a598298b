//! What becomes of the names within the domains that an account loses or is given.
//!
//! What it loses is withheld, and comes back with the domain. What it is given is first cleared of all that another
//! account left there. The console sees to the plan's entries and the drains. Each node sees to what it stores, by the
//! [tenures](plan::tenure).

use std::collections::BTreeSet;

use bus::{DrainRule, Outline, Request, Role, Status, Version};
use plan::revision::{Entry, Kind};
use rusqlite::{Connection, params};

use super::consequences::Consequences;
use super::published::{self, host_of};
use super::withheld::{self, Item, Withdrawal};
use crate::account::Account;
use crate::caller::Caller;
use crate::holdings::{self, Carried, Holdings};
use crate::problem::{Problem, Result};
use crate::store::rows;
use crate::{clock, editing};

/// The domains that accounts have or have had. Every node is told of each.
const MAX_HOLDINGS: usize = 200_000;
const MAX_NAMED: usize = 10;
/// Stands for the provider in the table of a domain's former holders.
const PROVIDER: i64 = 0;

/// Worked out before anything is changed, so that it can be reviewed.
#[derive(Default)]
pub struct Handover {
    withdrawal: Withdrawal,
    /// The published folders that go out of service.
    lost_folders: Vec<String>,
    inheritance: Inheritance,
}

/// What there is within the names that are new to the account.
#[derive(Default)]
struct Inheritance {
    carried: Carried,
    /// The provider's zones, services, origins and published folders, in words.
    passing: BTreeSet<String>,
    /// Entries in the plan that are exactly as another account left them.
    erased_entries: Vec<Entry>,
    /// The versions of the provider's published folders that are not in service, in words.
    erased_versions: BTreeSet<String>,
    /// Names that the provider has served and serves no more. The account is not shown their figures and logs.
    retired: BTreeSet<String>,
    drains: Vec<DrainRule>,
}

impl Handover {
    pub fn prepare(caller: &Caller, old: &Account, new: &Account) -> Result<Self> {
        if old.domains() == new.domains() && old.terms.private_networks == new.terms.private_networks {
            return Ok(Self::default());
        }
        let outline = editing::latest(&caller.app)?;
        let status = caller.app.node.status()?;
        // With every edge out of reach, what the provider has published would be erased unseen.
        let gains = new.domains().iter().any(|domain| !old.has(domain));
        let has_edges = status.nodes.iter().any(|node| node.roles.contains(&Role::Edge));
        let must_ask = caller.app.node.edges().is_ok() || gains && has_edges;
        let mut folders = if must_ask { published::own_versions(caller)? } else { Vec::new() };
        folders.retain(|version| version.current);
        let is_lost =
            |folder: &&Version| folder.files > 0 && old.has(host_of(&folder.url)) && !new.has(host_of(&folder.url));
        let lost_folders = folders.iter().filter(is_lost).map(|folder| folder.url.clone()).collect();
        let inheritance = caller.app.db.read(|db| Inheritance::of(db, new, &outline, &status, &folders))?;
        let mut withdrawal = Withdrawal::of(&outline.revision, old, new);
        inheritance.erased_entries.iter().for_each(|entry| withdrawal.erase(entry));
        withdrawal.check(caller)?;
        Ok(Self { withdrawal, lost_folders, inheritance })
    }

    pub fn describe(&self, db: &Connection, old: &Account, new: &Account, all: &mut Consequences) -> Result<()> {
        all.add("The account loses these domains.", old.domains().iter().filter(|domain| !new.has(domain)).cloned());
        let entries = self.withdrawal.items.iter().map(ToString::to_string);
        all.add(
            "These go offline at once. They come back if the account gets the domain again before another account does.",
            entries.chain(self.lost_folders.iter().map(|url| format!("the files at {url}"))),
        );

        let holdings = Holdings::read(db)?;
        let mut erased = BTreeSet::new();
        for (domain, holder) in new.domains().iter().flat_map(|domain| holdings.others_within(domain, new.id)) {
            let holder = Account::read(db, holder)?.details.name;
            erased.insert(format!("the published files, live segments, keys and updates of {holder} in {domain}"));
        }
        erased.extend(withheld::of_others(db, new)?.iter().map(|(_, item)| item.to_string()));
        erased.extend(self.inheritance.erased_versions.iter().cloned());
        all.add("These are erased for good.", erased);
        let drains = self.inheritance.drains.iter().map(ToString::to_string);
        all.add("These drains, and exceptions to drains, are forgotten.", drains);
        // By itself this needs no review, since all of it goes on being served.
        if !all.items.is_empty() {
            all.add("These are the provider's now, and pass to the account.", self.inheritance.passing.iter().cloned());
        }
        Ok(())
    }

    /// Says what has passed from the provider to the account, if anything has.
    fn notice(&self) -> Option<String> {
        let passing = &self.inheritance.passing;
        let named: Vec<&str> = passing.iter().take(MAX_NAMED).map(String::as_str).collect();
        let more =
            if passing.len() > MAX_NAMED { format!(", and {} more", passing.len() - MAX_NAMED) } else { "".into() };
        (!named.is_empty())
            .then(|| format!("the account can now change what was the provider's: {}{more}", named.join(", ")))
    }

    /// The steps that come before the new terms are stored.
    pub fn begin(&self, caller: &Caller, account: i64) -> Result<()> {
        self.withdrawal.apply(caller, account)?;
        let mut drains = self.inheritance.drains.iter();
        drains.try_for_each(|rule| caller.app.node.ask(Request::Undrain(rule.clone())).map(drop))
    }

    /// Notes who has each domain from now on. It is for the transaction that stores the new terms, before it does so.
    pub fn record(&self, db: &Connection, old: &Account, new: &Account) -> Result<()> {
        if old.domains() == new.domains() && old.terms.state == new.terms.state {
            return Ok(());
        }
        let mut holdings = Holdings::read(db)?;
        let count_before = holdings.count();
        holdings.assign(new.id, new.domains(), &self.inheritance.carried, holdings::next_epoch(db)?);
        if holdings.count() > MAX_HOLDINGS.max(count_before) {
            return Err(Problem::field(
                "terms.domains",
                format!("accounts may have had {MAX_HOLDINGS} domains in all"),
            ));
        }
        holdings.save(db)?;

        let lost = old.domains().iter().filter(|domain| !new.domains().contains(domain)).map(|domain| (domain, old.id));
        for (name, holder) in lost.chain(self.inheritance.retired.iter().map(|name| (name, PROVIDER))) {
            let insert = "INSERT OR REPLACE INTO former (domain, account, until) VALUES (?, ?, ?)";
            db.execute(insert, params![name, holder, clock::now()])?;
        }
        Ok(withheld::erase_of_others(db, new)?)
    }
}

/// The steps that come after the new terms are stored. They cannot undo that, so what goes wrong is a warning.
pub fn finish(caller: &Caller, handover: &Handover, old: &Account, new: &Account) -> Vec<String> {
    let mut warnings = tell_nodes(caller);
    warnings.extend(handover.notice());
    // The customer could still add an entry to a lost domain until the terms were stored.
    let withdraw_latecomers = || {
        let outline = editing::latest(&caller.app)?;
        Withdrawal::of(&outline.revision, old, new).apply(caller, new.id)
    };
    if old.domains().iter().any(|domain| !new.has(domain))
        && let Err(why) = withdraw_latecomers()
    {
        warnings.push(format!("the plan may still have entries in the domains that were taken away: {}", why.detail));
    }
    match withheld::restore(caller, new) {
        Ok(more) => warnings.extend(more),
        Err(why) => warnings.push(format!("what was withheld is not back yet: {}; save the terms again", why.detail)),
    }
    warnings
}

/// Tells the nodes of a change to an account. If that fails, the job of the plan tries again.
pub fn tell_nodes(caller: &Caller) -> Vec<String> {
    let told = editing::latest(&caller.app).and_then(|_| crate::jobs::share_owners(&caller.app));
    let warning = |why: Problem| match caller.account {
        None => format!("it is saved, but the nodes have not taken it up yet: {}", why.detail),
        Some(_) => "it is saved, but the network has not taken it up yet".into(),
    };
    told.err().map(warning).into_iter().collect()
}

impl Inheritance {
    /// `folders` has the current version of each published folder.
    fn of(db: &Connection, account: &Account, outline: &Outline, status: &Status, folders: &[Version]) -> Result<Self> {
        let holdings = Holdings::read(db)?;
        let is_new = |name: &str| account.has(name) && holdings.holder(name) != Some(account.id);
        let mut found = Self::default();
        let declared = outline.declared.iter().map(|declared| &declared.entry);
        let planned = outline.revision.entries.iter().chain(declared).map(|entry| (entry.kind, &entry.name));
        // Another node's own files may declare more.
        let zones = status.zones.iter().map(|zone| (Kind::Zone, &zone.zone));
        let live = status.edges.iter().flat_map(|edge| &edge.events).map(|event| (Kind::Origin, &event.host));
        let mut left_by_others = BTreeSet::new();
        for (_, item) in withheld::of_others(db, account)? {
            let Item::Entry(entry) = item else { continue };
            left_by_others.insert((entry.kind, entry.name.clone()));
            found.erased_entries.extend(outline.revision.entries.contains(&entry).then_some(entry));
        }
        for (kind, name) in planned.chain(zones).chain(live).filter(|(kind, name)| kind.is_domain() && is_new(name)) {
            if found.erased_entries.iter().any(|entry| entry.kind == kind && entry.name == *name) {
                continue;
            }
            found.passing.insert(format!("{} {name}", kind.key()));
            // A zone or service that the provider has made anew still has the keys, updates and pins of the old one.
            let is_remade = left_by_others.contains(&(kind, name.clone()));
            match kind {
                Kind::Origin => found.carried.hosts.insert(name.clone()),
                Kind::Zone if !is_remade => found.carried.zones.insert(name.clone()),
                Kind::Service if !is_remade => found.carried.services.insert(name.clone()),
                _ => continue,
            };
        }
        for folder in folders.iter().filter(|folder| is_new(host_of(&folder.url))) {
            if folder.files > 0 {
                found.passing.insert(format!("the files at {}", folder.url));
                found.carried.hosts.insert(host_of(&folder.url).into());
                found
                    .erased_versions
                    .extend((folder.version > 1).then(|| format!("the other versions of {}", folder.url)));
            } else {
                found.erased_versions.insert(format!("the kept versions of {}", folder.url));
                found.retired.insert(host_of(&folder.url).into());
            }
        }
        let removed = rows(db, "SELECT DISTINCT name FROM changes WHERE account IS NULL AND new IS NULL", [])?;
        found.retired.extend(removed.into_iter().map(|(name,): (String,)| name).filter(|name| is_new(name)));
        // The provider's drain on a service that passes on may be all that keeps clients from a dead server.
        let is_served = |name: &String| status.services.iter().any(|service| service.service == *name);
        let is_left_over = |name: &String| is_new(name) && (holdings.holder(name).is_some() || !is_served(name));
        let drains = status.drains.iter().filter(|rule| rule.service.as_ref().is_some_and(is_left_over));
        let exceptions = status.drain_exceptions.iter();
        let exceptions = exceptions.filter(|rule| rule.service.as_ref().is_some_and(|it| is_new(it) && !is_served(it)));
        found.drains = BTreeSet::from_iter(drains.chain(exceptions).cloned()).into_iter().collect();
        Ok(found)
    }
}

/// Refuses to roll back a revision if that would put an account's entries in a domain that another account has now.
pub fn refuse_moved_entries(caller: &Caller, revision: i64) -> Result<()> {
    let query = "SELECT name, account FROM changes
        WHERE revision = ?1 AND account IS NOT NULL AND (?2 IS NULL OR account = ?2)";
    let changed = caller.app.db.read(|db| rows::<(String, i64)>(db, query, params![revision, caller.account_id()]))?;
    let owners = caller.app.owners()?;
    match changed.iter().find(|(name, account)| owners.of(name).is_some_and(|owner| owner != *account)) {
        Some((name, _)) => Err(Problem::conflict(format!(
            "{name} has passed to another account since then, and that is given nothing of its last holder's"
        ))),
        None => Ok(()),
    }
}
