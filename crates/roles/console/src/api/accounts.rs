//! Customers' accounts.

use plan::names::is_within;
use rusqlite::{Connection, params};
use schemars::JsonSchema;
use serde::Deserialize;

use super::common::{Listing, Nothing, Paging, holds};
use crate::account::{Account, Details, State, Terms};
use crate::caller::{Caller, Need};
use crate::jobs::invoicing;
use crate::problem::{Problem, Result};
use crate::store::{Json, count};
use crate::{App, clock};

const MAX_ACCOUNTS: usize = 20_000;
const MAX_PENDING: usize = 500;
const MAX_DOMAINS: usize = 100;

#[derive(Deserialize, JsonSchema)]
pub struct AccountQuestion {
    /// Only those whose name or domain holds this.
    pub q: Option<String>,
    #[serde(flatten)]
    pub paging: Paging,
}

pub fn list(caller: &Caller, AccountQuestion { q, paging }: AccountQuestion) -> Result<Listing<Account>> {
    caller.need(Need::Books)?;
    let mut all = caller.app.db.read(|db| Account::select(db, "?1 IS NULL OR id = ?1", [caller.account_id()]))?;
    all.retain(|it| it.terms.domains.iter().chain([&it.details.name]).any(|name| holds(name, &q)));
    all.sort_by_cached_key(|it| (it.terms.state as u8, it.details.name.to_lowercase()));
    Ok(paging.of(all))
}

#[derive(Deserialize, JsonSchema)]
pub struct OneAccount {
    pub account: i64,
}

pub fn get(caller: &Caller, OneAccount { account }: OneAccount) -> Result<Account> {
    caller.need(Need::Books)?;
    if caller.account_id().is_some_and(|own| own != account) {
        return Err(Problem::missing("account"));
    }
    caller.app.db.read(|db| Account::read(db, account))
}

#[derive(Deserialize, JsonSchema)]
pub struct NewAccount {
    pub details: Details,
    pub terms: Terms,
}

pub fn create(caller: &Caller, NewAccount { details, terms }: NewAccount) -> Result<Account> {
    caller.need(Need::Admin)?;
    let app = &caller.app;
    let blank = Account {
        id: 0,
        created: String::new(),
        details: details.clone().checked("details.")?,
        terms: Terms::default(),
    };
    let granted = Account { terms: app.db.read(|db| checked(app, db, &blank, terms.clone()))?, ..blank.clone() };
    super::handover::follow(caller, &blank, &granted)?;
    changing_terms(app, |db| {
        let account = Account::read(db, insert(db, details.clone(), Vec::new())?)?;
        grant(app, db, &account, terms.clone())
    })
}

/// A pending account that asks for these domains.
pub fn insert(db: &Connection, details: Details, domains: Vec<String>) -> Result<i64> {
    let (details, terms) = (details.checked("details.")?, Terms { domains: spelt(domains)?, ..Terms::default() });
    if count(db, "FROM accounts", [])? >= MAX_ACCOUNTS
        || count(db, "FROM accounts WHERE terms ->> 'state' = 'pending'", [])? >= MAX_PENDING
    {
        return Err(Problem::busy("there are too many accounts, or too many wait for approval"));
    }
    Ok(db.prepare("INSERT INTO accounts (created, details, terms) VALUES (?, ?, ?)")?.insert(params![
        clock::now(),
        Json(details),
        Json(terms)
    ])?)
}

#[derive(Deserialize, JsonSchema)]
pub struct NewDetails {
    pub account: i64,
    pub details: Details,
}

pub fn set_details(caller: &Caller, NewDetails { account, details }: NewDetails) -> Result<Account> {
    let (old, details) = (get(caller, OneAccount { account })?, details.checked("details.")?);
    caller
        .app
        .db
        .write(|db| db.execute("UPDATE accounts SET details = ? WHERE id = ?", params![Json(&details), account]))?;
    Ok(Account { details, ..old })
}

#[derive(Deserialize, JsonSchema)]
pub struct NewTerms {
    pub account: i64,
    pub terms: Terms,
}

pub fn set_terms(caller: &Caller, NewTerms { account, terms }: NewTerms) -> Result<Account> {
    caller.need(Need::Admin)?;
    let (app, old) = (&caller.app, get(caller, OneAccount { account })?);
    let terms = app.db.read(|db| checked(app, db, &old, terms))?;
    super::handover::follow(caller, &old, &Account { terms: terms.clone(), ..old.clone() })?;
    // What was used at the old prices is billed at those.
    if old.is_served()
        && old.terms.price_list.is_some()
        && (old.terms.price_list != terms.price_list || terms.state == State::Closed)
    {
        invoicing::close_now(app, account)?;
    } else if terms.price_list.is_some() {
        app.jobs.recorder.lock().catch_up(app)?;
    }
    changing_terms(app, |db| grant(app, db, &old, terms.clone()))
}

fn changing_terms(app: &App, change: impl Fn(&Connection) -> Result<Account>) -> Result<Account> {
    let _turn = app.invoicing.lock();
    let account = app.db.write(change)?;
    *app.owners.lock() = None;
    // If this fails, the job of the plan sees to it.
    crate::jobs::share_owners(app).ok();
    Ok(account)
}

fn grant(app: &App, db: &Connection, old: &Account, terms: Terms) -> Result<Account> {
    let account = Account { terms: checked(app, db, old, terms)?, ..old.clone() };
    db.execute("UPDATE accounts SET terms = ? WHERE id = ?", params![Json(&account.terms), account.id])?;
    for lost in old.domains().iter().filter(|domain| !account.domains().contains(domain)) {
        db.execute("INSERT OR REPLACE INTO former VALUES (?, ?, ?)", params![lost, account.id, clock::now()])?;
    }
    invoicing::set_billed(app, db, account.id, account.is_served() && account.terms.price_list.is_some())?;
    Ok(account)
}

fn spelt(domains: Vec<String>) -> Result<Vec<String>> {
    let wrong = |why: String| Problem::field("terms.domains", why);
    let host = |text: &str| {
        let is_domain = |host: &String| host.contains('.') && host.parse::<std::net::IpAddr>().is_err();
        plan::host_name(text)
            .filter(is_domain)
            .ok_or_else(|| wrong(format!("{} is not a domain such as example.com", input::quote(text))))
    };
    let mut domains: Vec<_> =
        domains.iter().flat_map(|text| text.split_whitespace()).map(host).collect::<Result<_>>()?;
    domains.sort();
    domains.dedup();
    Some(domains)
        .filter(|domains| domains.len() <= MAX_DOMAINS)
        .ok_or(wrong(format!("an account may have {MAX_DOMAINS} domains")))
}

/// An account that is served without a domain is given a name under the provider's.
fn checked(app: &App, db: &Connection, old: &Account, terms: Terms) -> Result<Terms> {
    let mut new = Account { terms: Terms { domains: spelt(terms.domains)?, ..terms }, ..old.clone() };
    match &new.terms.price_list {
        _ if new.terms.state == State::Pending && old.terms.state != State::Pending => {
            return Err(Problem::field("terms.state", "it cannot be pending again; suspend or close it"));
        }
        Some(name) if count(db, "FROM price_lists WHERE name = ?", [name])? == 0 => {
            return Err(Problem::field("terms.price_list", "there is no such price list"));
        }
        None if new.terms.ranking => {
            return Err(Problem::field("terms.ranking", "rankings are for paying accounts; choose a price list"));
        }
        _ => {}
    }
    let others = Account::select(db, "id != ?", [old.id])?;
    let holder = |name: &str| {
        others
            .iter()
            .find(|other| other.domains().iter().any(|theirs| is_within(name, theirs) || is_within(theirs, name)))
    };
    if new.is_served() && new.terms.domains.is_empty() {
        let absent =
            Problem::field("terms.domains", "name a domain, or set `domain` in [console] to give out names under that");
        let words = old.details.name.to_lowercase();
        let words: Vec<_> = words.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
        // The number keeps it apart from every other account's, and from the provider's own names, such as www.
        let label: String = words.first().unwrap_or(&"customer").chars().take(30).collect();
        new.terms.domains.push(format!("{label}-{}.{}", old.id, app.config.domain.as_ref().ok_or(absent)?));
    }
    for domain in new.domains() {
        let why = match holder(domain) {
            Some(other) => format!("{domain} overlaps a domain of {}", other.details.name),
            None if app.config.domain.as_ref().is_some_and(|own| is_within(own, domain)) => {
                format!("{domain} holds the provider's own domain")
            }
            None => continue,
        };
        return Err(Problem::field("terms.domains", why));
    }
    Ok(new.terms)
}

pub fn reject(caller: &Caller, OneAccount { account }: OneAccount) -> Result<Nothing> {
    caller.need(Need::Admin)?;
    caller.app.db.write(|db| match Account::read(db, account)?.terms.state {
        State::Pending => Ok(db.execute("DELETE FROM accounts WHERE id = ?", [account]).map(|_| Nothing {})?),
        _ => Err(Problem::conflict("only a pending account can be removed; close it instead")),
    })
}
