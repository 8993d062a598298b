//! What becomes of the names within the domains that an account loses or is given.
//!
//! What it loses is withheld, and comes back with the domain. What it is given is first cleared of all that another
//! account left there. The console sees to the plan's entries and the drains. Each node sees to what it stores, by the
//! [tenures](plan::tenure).
//!
//! Three records keep track of this. The [`DomainHolders`] say which account has each domain or had it last. A tenure is the
//! part of a holding that nodes are told, and names no account. The table `former` says until when each earlier holder
//! had a name, and so from when a customer is shown its figures and logs.

use std::collections::BTreeSet;

use protocol::audit::NetworkChange;
use protocol::{Role, Version};
use rusqlite::{Connection, params};

use super::audit;
use super::consequences::Consequences;
use super::inheritance::Inheritance;
use super::published::{self, host_of};
use super::withheld::{self, Withdrawal};
use crate::account::Account;
use crate::caller::Caller;
use crate::domain_holders::{self, DomainHolders};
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

impl Handover {
    pub fn prepare(caller: &Caller, old: &Account, new: &Account) -> Result<Self> {
        if old.domains() == new.domains() && old.terms.private_networks == new.terms.private_networks {
            return Ok(Self::default());
        }
        let outline = editing::latest(&caller.app)?;
        let status = caller.app.node.status()?;
        // With every edge out of reach, what the provider has published would be erased unseen.
        let gains = new.domains().iter().any(|domain| !old.owns(domain));
        let has_edges = status.nodes.iter().any(|node| node.roles.contains(&Role::Edge));
        let must_ask = caller.app.node.has_live_edge() || gains && has_edges;
        let mut folders = if must_ask { published::own_versions(caller)? } else { Vec::new() };
        folders.retain(|version| version.current);
        let is_lost =
            |folder: &&Version| folder.files > 0 && old.owns(host_of(&folder.url)) && !new.owns(host_of(&folder.url));
        let lost_folders = folders.iter().filter(is_lost).map(|folder| folder.url.clone()).collect();
        let inheritance = caller.app.db.read(|db| Inheritance::of(db, new, &outline, &status, &folders))?;
        // An account's entries may reach private networks only once the terms that allow it are stored.
        let mut meanwhile = new.clone();
        meanwhile.terms.private_networks &= old.terms.private_networks || !old.is_served();
        let mut withdrawal = Withdrawal::of(&outline.revision, old, &meanwhile);
        inheritance.erased_entries.iter().for_each(|entry| withdrawal.erase(entry));
        withdrawal.check(caller)?;
        Ok(Self { withdrawal, lost_folders, inheritance })
    }

    pub fn describe(&self, db: &Connection, old: &Account, new: &Account, all: &mut Consequences) -> Result<()> {
        all.add("The account loses these domains.", old.domains().iter().filter(|domain| !new.owns(domain)).cloned());
        let entries = self.withdrawal.items.iter().map(ToString::to_string);
        all.add(
            "These go offline at once. They come back if the account gets the domain again before another account does.",
            entries.chain(self.lost_folders.iter().map(|url| format!("the files at {url}"))),
        );

        let holdings = DomainHolders::read(db)?;
        let mut erased = BTreeSet::new();
        for (domain, holder) in new.domains().iter().flat_map(|domain| holdings.others_within(domain, new.id)) {
            let holder = Account::read(db, holder)?.details.name;
            erased.insert(format!("the published files, live segments, keys and updates of {holder} in {domain}"));
        }
        erased.extend(withheld::of_others(db, new)?.iter().map(|(_, item)| item.to_string()));
        erased.extend(self.inheritance.erased.iter().cloned());
        all.add("These are erased for good.", erased);
        let drains = self.inheritance.drains.iter().map(ToString::to_string);
        all.add("These drains, and exceptions to drains, are forgotten.", drains);
        // By itself this needs no review, since all of it goes on being served.
        if !all.items.is_empty() {
            all.add(
                "These are the provider's now, and pass to the account with their figures and access logs.",
                self.inheritance.passing.iter().cloned(),
            );
        }
        Ok(())
    }

    /// Says what has passed from the provider to the account, if anything has.
    fn notice(&self) -> Option<String> {
        let passing = &self.inheritance.passing;
        let named: Vec<&str> = passing.iter().take(MAX_NAMED).map(String::as_str).collect();
        let more =
            if passing.len() > MAX_NAMED { format!(", and {} more", passing.len() - MAX_NAMED) } else { "".into() };
        (!named.is_empty()).then(|| {
            format!(
                "the account can now change what was the provider's, and read its figures and access logs: {}{more}",
                named.join(", ")
            )
        })
    }

    /// The steps that come before the new terms are stored.
    pub fn begin(&self, caller: &Caller, account: i64) -> Result<()> {
        self.withdrawal.apply(caller, account)?;
        for rule in &self.inheritance.drains {
            caller.ask(protocol::authority::Undrain(rule.clone()))?;
            let description =
                audit::network::describe(&caller.app, &NetworkChange::Undrain(rule.clone()), clock::now());
            audit::record_described(caller, "undrain", description);
        }
        Ok(())
    }

    /// Notes who has each domain from now on. It is for the transaction that stores the new terms, before it does so.
    pub fn record(&self, db: &Connection, old: &Account, new: &Account) -> Result<()> {
        if old.domains() == new.domains() && old.terms.state == new.terms.state {
            return Ok(());
        }
        let mut holdings = DomainHolders::read(db)?;
        let count_before = holdings.count();
        holdings.assign(new.id, new.domains(), &self.inheritance.carried, domain_holders::next_epoch(db)?);
        if holdings.count() > MAX_HOLDINGS.max(count_before) {
            return Err(Problem::field(
                "terms.domains",
                format!("accounts may have had {MAX_HOLDINGS} domains in all"),
            ));
        }
        holdings.save(db)?;

        let lost = old.domains().iter().filter(|domain| !new.domains().contains(domain)).map(|domain| (domain, old.id));
        for (name, holder) in lost.chain(self.inheritance.hidden_pasts.iter().map(|name| (name, PROVIDER))) {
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
    // Until the terms were stored, the customer could still add entries under the old ones.
    let has_lost = old.domains().iter().any(|domain| !new.owns(domain));
    if (has_lost || old.terms.private_networks != new.terms.private_networks)
        && let Err(why) = fit_entries(caller, old, new)
    {
        warnings.push(format!("the plan may still have entries as the old terms allowed them: {}", why.detail));
    }
    match withheld::restore(caller, new) {
        Ok(more) => warnings.extend(more),
        Err(why) => warnings.push(format!("what was withheld is not back yet: {}; save the terms again", why.detail)),
    }
    warnings
}

/// Takes back the first steps of a handover whose terms could not be stored. Returns whether the plan is as it was.
pub fn abandon(caller: &Caller, account: &Account) -> Result<bool> {
    fit_entries(caller, account, account)?;
    Ok(withheld::restore(caller, account)?.is_empty())
}

/// Makes the plan's latest entries agree with the `new` terms.
fn fit_entries(caller: &Caller, old: &Account, new: &Account) -> Result<()> {
    let outline = editing::latest(&caller.app)?;
    Withdrawal::of(&outline.revision, old, new).apply(caller, new.id)
}

/// Tells the nodes of a change to an account. If that fails, the background job that syncs the plan tries again.
pub fn tell_nodes(caller: &Caller) -> Vec<String> {
    let told = editing::latest(&caller.app).and_then(|_| crate::jobs::share_owners(&caller.app));
    let warning = |why: Problem| match caller.account {
        None => format!("it is saved, but the nodes have not taken it up yet: {}", why.detail),
        Some(_) => "it is saved, but the network has not taken it up yet".into(),
    };
    told.err().map(warning).into_iter().collect()
}

/// Refuses to roll back a revision if that would put an account's entries in a domain that another account has now.
pub fn refuse_moved_entries(caller: &Caller, revision: i64) -> Result<()> {
    // An entry that was nobody's may be one that the provider served again after its account had lost the domain.
    let query = "SELECT name, account FROM changes
            WHERE revision = ?1 AND account IS NOT NULL AND (?2 IS NULL OR account = ?2)
        UNION SELECT name, former.account FROM changes
            JOIN former ON substr('.' || name, -1 - length(domain)) = '.' || domain
            WHERE revision = ?1 AND changes.account IS NULL AND ?2 IS NULL AND former.account != ?3";
    let values = params![revision, caller.account_id(), PROVIDER];
    let changed = caller.app.db.read(|db| rows::<(String, i64)>(db, query, values))?;
    let owners = caller.app.owners()?;
    match changed.iter().find(|(name, account)| owners.of(name).is_some_and(|owner| owner != *account)) {
        Some((name, _)) => Err(Problem::conflict(format!(
            "{name} has passed to another account since then, and that is given nothing of its last holder's"
        ))),
        None => Ok(()),
    }
}
