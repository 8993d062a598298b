//! Which account has each domain or had it last, and since when. Nodes are told of this as [`Tenures`].

use std::collections::{BTreeMap, BTreeSet};

use plan::names::is_within;
use plan::tenure::{Epoch, Tenure, Tenures, closest};
use rusqlite::{Connection, params};

use crate::account::{Account, State};
use crate::clock;
use crate::store::{Json, rows};

#[derive(Clone, Debug, PartialEq)]
pub struct HeldDomain {
    pub account: i64,
    pub tenure: Tenure,
}

/// The holder of each domain. A name belongs to the longest domain here that contains it. Every domain here that lies
/// within an account's present domains is held by that account.
#[derive(Clone, Default)]
pub struct DomainHolders(BTreeMap<String, HeldDomain>);

/// What the provider serves within a domain that an account is given. It goes on being served, as the account's.
#[derive(Default)]
pub struct CarriedOver {
    pub hosts: BTreeSet<String>,
    pub zones: BTreeSet<String>,
    pub services: BTreeSet<String>,
}

impl DomainHolders {
    pub fn read(db: &Connection) -> rusqlite::Result<Self> {
        let stored = Self::stored(db)?;
        if stored.0.is_empty() { Self::of_epoch_zero(db) } else { Ok(stored) }
    }

    fn stored(db: &Connection) -> rusqlite::Result<Self> {
        let all = rows(db, "SELECT domain, account, tenure FROM tenures", [])?.into_iter();
        Ok(Self(all.map(|(domain, account, Json(tenure))| (domain, HeldDomain { account, tenure })).collect()))
    }

    /// A database of version 1 has no tenures, but says who has each domain and who has had it.
    fn of_epoch_zero(db: &Connection) -> rusqlite::Result<Self> {
        let mut holders = Self::default();
        let mut add = |domain: &str, account: i64, ended: Option<Epoch>| {
            holders.0.retain(|name, _| !is_within(name, domain));
            holders.0.insert(domain.into(), HeldDomain { account, tenure: Tenure { ended, ..Tenure::default() } });
        };
        for (domain, account) in rows::<(String, i64)>(db, "SELECT domain, account FROM former ORDER BY until", [])? {
            add(&domain, account, Some(0));
        }
        for account in Account::all(db)? {
            for domain in account.domains() {
                add(domain, account.id, None);
            }
        }
        Ok(holders)
    }

    pub fn save(&self, db: &Connection) -> rusqlite::Result<()> {
        let stored = Self::stored(db)?;
        for domain in stored.0.keys().filter(|domain| !self.0.contains_key(*domain)) {
            db.execute("DELETE FROM tenures WHERE domain = ?", [domain])?;
        }
        for (domain, held) in self.0.iter().filter(|(domain, held)| stored.0.get(*domain) != Some(held)) {
            let insert = "INSERT OR REPLACE INTO tenures (domain, account, tenure) VALUES (?, ?, ?)";
            db.execute(insert, params![domain, held.account, Json(&held.tenure)])?;
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// The account that has a name, or had it last.
    pub fn holder(&self, name: &str) -> Option<i64> {
        closest(&self.0, name).map(|held| held.account)
    }

    /// The parts of `domain` that an account other than `account` had last, each with that account.
    pub fn others_within(&self, domain: &str, account: i64) -> Vec<(String, i64)> {
        let below = self.0.keys().map(String::as_str).filter(|name| *name != domain && is_within(name, domain));
        let parts = below.chain([domain]).filter_map(|name| Some((name.to_owned(), self.holder(name)?)));
        parts.filter(|(_, holder)| *holder != account).collect()
    }

    /// Gives the account these domains, and ends its tenure of all else.
    pub fn assign(&mut self, account: i64, domains: &[String], carried: &CarriedOver, epoch: Epoch) {
        for domain in domains {
            self.give(account, domain, carried, epoch);
        }
        for (name, held) in self.0.iter_mut().filter(|(_, held)| held.account == account) {
            let is_held = domains.iter().any(|domain| is_within(name, domain));
            held.tenure.ended = if is_held { None } else { held.tenure.ended.or(Some(epoch)) };
        }
    }

    /// What the account itself had last goes on in its old tenure. All else begins a new one.
    fn give(&mut self, account: i64, domain: &str, carried: &CarriedOver, epoch: Epoch) {
        let below = self.0.keys().map(String::as_str).filter(|name| is_within(name, domain));
        let parts: BTreeSet<&str> = below.chain([domain]).collect();
        let held_after = |part: &str| match closest(&self.0, part) {
            Some(held) if held.account == account => held.clone(),
            last => {
                let last = last.map(|last| last.tenure.clone()).unwrap_or_default();
                let hosts = carried.hosts.iter().filter(|host| is_within(host, part));
                let zones = carried.zones.iter().filter(|zone| is_within(zone, part));
                let services = carried.services.iter().filter(|service| is_within(service, part));
                let tenure = Tenure {
                    began: epoch,
                    carried_hosts: hosts.map(|host| (host.clone(), last.host_epoch(host))).collect(),
                    carried_zones: zones.map(|zone| (zone.clone(), last.zone_epoch(zone))).collect(),
                    carried_services: services.map(|name| (name.clone(), last.service_epoch(name))).collect(),
                    ..Tenure::default()
                };
                HeldDomain { account, tenure }
            }
        };
        let given: Vec<_> = parts.into_iter().map(|part| (part.to_owned(), held_after(part))).collect();
        self.0.extend(given);
    }
}

/// The epoch of the last change that nodes must hear of. The accounts of a database of version 1 count as one.
pub fn serial(db: &Connection) -> rusqlite::Result<Epoch> {
    let query = "SELECT coalesce((SELECT serial FROM tenure_serial),
        EXISTS (SELECT 1 FROM accounts WHERE terms ->> 'state' != 'pending'))";
    db.query_row(query, [], |row| row.get(0)).map(i64::unsigned_abs)
}

/// Starts a new epoch, for a change to an account's domains, state or products.
pub fn next_epoch(db: &Connection) -> rusqlite::Result<Epoch> {
    let epoch = (serial(db)? + 1).max(clock::now().unsigned_abs());
    db.execute("INSERT OR REPLACE INTO tenure_serial (id, serial) VALUES (1, ?)", [epoch as i64])?;
    Ok(epoch)
}

pub fn tenures(db: &Connection) -> rusqlite::Result<Tenures> {
    // The serial is read first: if a change comes between, the nodes are told again.
    let serial = serial(db)?;
    let accounts: BTreeMap<i64, Account> = Account::all(db)?.into_iter().map(|account| (account.id, account)).collect();
    let with_refusals = |HeldDomain { account, mut tenure }| {
        if tenure.ended.is_none()
            && let Some(holder) = accounts.get(&account)
        {
            let is_suspended = holder.terms.state == State::Suspended;
            tenure.refuses_pushes = is_suspended || !holder.details.delivery;
            tenure.refuses_updates = is_suspended || !holder.details.steering;
        }
        tenure
    };
    let domains = DomainHolders::read(db)?.0.into_iter().map(|(domain, held)| (domain, with_refusals(held)));
    Ok(Tenures { serial, domains: domains.collect() })
}

#[cfg(test)]
mod tests {
    use plan::tenure::Fate;

    use super::*;

    const NAMES: [&str; 6] = ["m.test", "a.m.test", "b.m.test", "x.a.m.test", "y.x.a.m.test", "n.test"];

    /// The plain model: a file belongs to whoever stored it, and is gone once another account has had its name.
    struct File {
        host: &'static str,
        account: i64,
        epoch: Epoch,
        is_gone: bool,
    }

    #[test]
    fn whatever_way_domains_move_an_account_is_served_exactly_its_own_files() {
        for seed in 0..200 {
            let mut state: u64 = seed;
            let mut below = |bound: u64| {
                state = wire::mix(state.wrapping_add(1));
                state % bound
            };
            let mut holders = DomainHolders::default();
            let mut granted = BTreeMap::<i64, Vec<String>>::new();
            let mut files = Vec::<File>::new();
            for epoch in 1..40 {
                let account = below(3) as i64;
                granted.remove(&account);
                let is_free = |name: &&str| {
                    granted.values().flatten().all(|taken| !is_within(name, taken) && !is_within(taken, name))
                };
                let domains: Vec<String> =
                    NAMES.into_iter().filter(|_| below(4) == 0).filter(is_free).map(String::from).collect();
                holders.assign(account, &domains, &CarriedOver::default(), epoch);
                granted.insert(account, domains);

                let has = |account: i64, host: &str| granted[&account].iter().any(|domain| is_within(host, domain));
                let tenure = |host: &str| closest(&holders.0, host).unwrap().tenure.clone();
                for file in &mut files {
                    file.is_gone |= file.account != account && has(account, file.host);
                    let expected = match (file.is_gone, has(file.account, file.host)) {
                        (true, _) => Fate::Erased,
                        (false, true) => Fate::Served,
                        (false, false) => Fate::Withheld,
                    };
                    assert_eq!(tenure(file.host).fate(file.host, file.epoch), expected, "seed {seed}, epoch {epoch}");
                }
                let hosts = NAMES.into_iter().filter(|host| has(account, host));
                files.extend(hosts.map(|host| File { host, account, epoch: tenure(host).current(), is_gone: false }));
            }
        }
    }
}
