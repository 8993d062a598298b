//! Customers' accounts.

use plan::names::is_within;
use rusqlite::{Connection, params};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use shares::Party;

use super::common::{Listing, Nothing, Paging, matches_search};
use super::consequences::{self, Consequences};
use super::handover::{self, Handover};
use super::{version, withheld};
use crate::account::{Account, Details, State, Terms};
use crate::caller::{Caller, Permission};
use crate::jobs::invoicing;
use crate::problem::{Problem, Result};
use crate::store::{Json, count, rows};
use crate::{App, clock, domain_holders};

const MAX_ACCOUNTS: usize = 20_000;
const MAX_PENDING: usize = 500;
const MAX_PENDING_OF_ONE_PROVIDER: usize = 100;
const MAX_DOMAINS: usize = 100;

#[derive(Deserialize, JsonSchema)]
pub struct AccountQuestion {
    /// Only those whose name or domain holds this.
    pub q: Option<String>,
    #[serde(flatten)]
    pub paging: Paging,
}

pub fn list(caller: &Caller, AccountQuestion { q, paging }: AccountQuestion) -> Result<Listing<Account>> {
    caller.require(Permission::ManageAccount)?;
    let mut all = caller.app.db.read(|db| Account::select(db, "?1 IS NULL OR id = ?1", [caller.account_id()]))?;
    all.retain(|account| {
        account.terms.domains.iter().chain([&account.details.name]).any(|name| matches_search(name, &q))
    });
    all.sort_by_cached_key(|account| (account.terms.state as u8, account.details.name.to_lowercase()));
    Ok(paging.of(all))
}

#[derive(Deserialize, JsonSchema)]
pub struct OneAccount {
    pub account: i64,
}

pub fn get(caller: &Caller, OneAccount { account }: OneAccount) -> Result<Account> {
    caller.require(Permission::ManageAccount)?;
    if caller.account_id().is_some_and(|own_id| own_id != account) {
        return Err(Problem::missing("account"));
    }
    caller.app.db.read(|db| {
        let withheld = withheld::of_account(db, account)?.iter().map(ToString::to_string).collect();
        Ok(Account { withheld, ..Account::read(db, account)? })
    })
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "SavedAccount")]
pub struct Saved {
    #[serde(flatten)]
    pub account: Account,
    /// What did not follow from the change as it should.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct NewAccount {
    pub details: Details,
    pub terms: Terms,
    /// As for `set_terms`.
    pub reviewed: Option<String>,
}

pub fn create(caller: &Caller, NewAccount { details, terms, reviewed }: NewAccount) -> Result<Saved> {
    caller.require(Permission::Admin)?;
    let app = &caller.app;
    let _lock = app.granting.lock();
    // The id is part of the name that an account without a domain is given.
    let last_id = "SELECT coalesce((SELECT seq FROM sqlite_sequence WHERE name = 'accounts'), 0)";
    app.db.catch_up()?;
    let id = 1 + app.db.read(|db| db.query_row(last_id, [], |row| row.get::<_, i64>(0)))?;
    let blank = Account { id, details: details.clone().checked("details.")?, ..Account::default() };
    let handover = prepare(caller, &blank, terms.clone(), reviewed.as_ref())?;
    handover.begin(caller, blank.id)?;
    let account = write_terms(app, |db| {
        let account = Account::read(db, insert(db, details.clone(), Vec::new())?)?;
        if account.id != id && terms.domains.is_empty() {
            return Err(Problem::conflict("another account was made meanwhile; try again"));
        }
        grant(app, db, &account, terms.clone(), &handover)
    })?;
    Ok(Saved { warnings: handover::finish(caller, &handover, &blank, &account), account })
}

/// Fails if the network of `address` has its share of the accounts that wait for approval. Loopback is exempt, since a
/// proxy there speaks for all its clients.
pub fn check_room_for_sign_up(db: &Connection, address: &str) -> Result<()> {
    let network = |address: &str| {
        address.parse().ok().filter(|address: &std::net::IpAddr| !address.is_loopback()).map(Party::provider_network)
    };
    let Some(own) = network(address) else { return Ok(()) };
    let query = "SELECT address FROM accounts CROSS JOIN audit ON audit.account = accounts.id
        WHERE terms ->> 'state' = 'pending' AND action = 'sign_up'";
    let pending: Vec<(String,)> = rows(db, query, [])?;
    if pending.iter().filter(|(address,)| network(address) == Some(own)).count() >= MAX_PENDING_OF_ONE_PROVIDER {
        return Err(Problem::busy("too many accounts from your network wait for approval"));
    }
    Ok(())
}

/// Adds a pending account that asks for these domains, and returns its id.
pub fn insert(db: &Connection, details: Details, domains: Vec<String>) -> Result<i64> {
    let details = details.checked("details.")?;
    let terms = Terms { domains: normalised_domains(domains)?, ..Terms::default() };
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
    /// The `details_version` that was read. If they have changed since, the reply is 409.
    pub base: Option<String>,
}

pub fn set_details(caller: &Caller, NewDetails { account, details, base }: NewDetails) -> Result<Saved> {
    let id = get(caller, OneAccount { account })?.id;
    let details = details.checked("details.")?;
    let has_new_products = caller.app.db.write(|db| {
        let old = Account::read(db, id)?;
        version::check(base.as_ref(), &old.details_version, "the account's details")?;
        db.execute("UPDATE accounts SET details = ? WHERE id = ?", params![Json(&details), id])?;
        let has_new_products = old.details.steering != details.steering || old.details.delivery != details.delivery;
        if has_new_products && old.is_served() {
            domain_holders::next_epoch(db)?;
        }
        Result::Ok(has_new_products)
    })?;
    let warnings = if has_new_products { handover::tell_nodes(caller) } else { Vec::new() };
    Ok(Saved { account: get(caller, OneAccount { account })?, warnings })
}

#[derive(Deserialize, JsonSchema)]
pub struct NewTerms {
    pub account: i64,
    pub terms: Terms,
    /// The `terms_version` that was read. If they have changed since, the reply is 409.
    pub base: Option<String>,
    /// With any text here, a change that takes names away, erases something or makes an invoice is not made: the reply
    /// is 409, with its `consequences`. Give their `reviewed` to accept them. If it is left out, there is no review.
    pub reviewed: Option<String>,
}

const TERMS: &str = "the account's terms";

pub fn set_terms(caller: &Caller, NewTerms { account, terms, base, reviewed }: NewTerms) -> Result<Saved> {
    caller.require(Permission::Admin)?;
    let app = &caller.app;
    let _lock = app.granting.lock();
    app.db.catch_up()?;
    let old = get(caller, OneAccount { account })?;
    version::check(base.as_ref(), &old.terms_version, TERMS)?;
    let handover = prepare(caller, &old, terms.clone(), reviewed.as_ref())?;
    let gather_usage = || {
        let is_billed = terms.price_list.is_some() || leaves_price_list(&old, &terms);
        if is_billed { invoicing::gather_usage(app) } else { Ok(()) }
    };
    // If the history is away, that is found out before anything is erased.
    gather_usage()?;
    let store = || {
        handover.begin(caller, old.id)?;
        gather_usage()?;
        write_terms(app, |db| {
            let stored = Account::read(db, old.id)?;
            // The handover was worked out from the old terms, which another console may have changed since.
            version::check(Some(&old.terms_version), &stored.terms_version, TERMS)?;
            grant(app, db, &stored, terms.clone(), &handover)
        })
    };
    match store() {
        Ok(account) => Ok(Saved { warnings: handover::finish(caller, &handover, &old, &account), account }),
        Err(mut problem) => {
            let is_undone = get(caller, OneAccount { account }).and_then(|stored| handover::abandon(caller, &stored));
            if !matches!(is_undone, Ok(true)) {
                problem.detail += "; some of the account's entries are withheld or changed until its terms are saved";
            }
            Err(problem)
        }
    }
}

/// Checks the terms, and has their consequences reviewed. It changes nothing.
fn prepare(caller: &Caller, old: &Account, terms: Terms, reviewed: Option<&String>) -> Result<Handover> {
    let app = &caller.app;
    let new = Account { terms: app.db.read(|db| checked(app, db, old, terms))?, ..old.clone() };
    let handover = Handover::prepare(caller, old, &new)?;
    consequences::check(reviewed, || {
        let mut consequences = Consequences::default();
        let is_closing = new.terms.state == State::Closed && old.terms.state != State::Closed;
        consequences.add(
            "This account is closed. Its users and tokens are shut out until it is reopened.",
            is_closing.then(|| old.details.name.clone()),
        );
        app.db.read(|db| handover.describe(db, old, &new, &mut consequences))?;
        consequences.add(
            "All that is not billed yet goes on an invoice now, at the prices of this list. An invoice cannot be changed.",
            if leaves_price_list(old, &new.terms) { old.terms.price_list.clone() } else { None },
        );
        Ok(consequences)
    })?;
    Ok(handover)
}

/// Whether the account is billed, and will no longer be billed by the same price list.
fn leaves_price_list(old: &Account, terms: &Terms) -> bool {
    let is_billed = old.is_served() && old.terms.price_list.is_some();
    is_billed && (old.terms.price_list != terms.price_list || terms.state == State::Closed)
}

fn write_terms(app: &App, change: impl Fn(&Connection) -> Result<Account>) -> Result<Account> {
    let _lock = app.invoicing.lock();
    let account = app.db.write(change)?;
    *app.owners.lock() = None;
    Ok(account)
}

/// Stores an account's new terms, with their effects on its billing and its domains.
fn grant(app: &App, db: &Connection, old: &Account, terms: Terms, handover: &Handover) -> Result<Account> {
    let new = Account { terms: checked(app, db, old, terms)?, ..old.clone() };
    if leaves_price_list(old, &new.terms) {
        invoicing::bill_until_now(app, db, old)?;
    }
    handover.record(db, old, &new)?;
    db.execute("UPDATE accounts SET terms = ? WHERE id = ?", params![Json(&new.terms), new.id])?;
    if new.is_served() && new.terms.price_list.is_some() {
        invoicing::start_billing(app, db, new.id)?;
    } else {
        invoicing::stop_billing(db, new.id)?;
    }
    Account::read(db, new.id)
}

fn normalised_domains(domains: Vec<String>) -> Result<Vec<String>> {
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
    if domains.len() > MAX_DOMAINS {
        return Err(wrong(format!("an account may have {MAX_DOMAINS} domains")));
    }
    Ok(domains)
}

/// Validates new terms for an account, and returns them as they are to be stored. An account that is served without a
/// domain is given a name under the provider's.
pub(super) fn checked(app: &App, db: &Connection, old: &Account, terms: Terms) -> Result<Terms> {
    let mut new = Account { terms: Terms { domains: normalised_domains(terms.domains)?, ..terms }, ..old.clone() };
    if new.terms.state == State::Pending && old.terms.state != State::Pending {
        return Err(Problem::field("terms.state", "it cannot be pending again; suspend or close it"));
    }
    if let Some(name) = &new.terms.price_list
        && count(db, "FROM price_lists WHERE name = ?", [name])? == 0
    {
        return Err(Problem::field("terms.price_list", "there is no such price list"));
    }
    if new.terms.ranking && new.terms.price_list.is_none() {
        return Err(Problem::field("terms.ranking", "rankings are for paying accounts; choose a price list"));
    }
    let others = Account::select(db, "id != ?", [old.id])?;
    if new.is_served() && new.terms.domains.is_empty() {
        new.terms.domains.push(name_under_provider(app, old)?);
    }
    for domain in new.domains() {
        let overlaps = |other: &String| is_within(domain, other) || is_within(other, domain);
        if let Some(other) = others.iter().find(|other| other.domains().iter().any(overlaps)) {
            return Err(Problem::field(
                "terms.domains",
                format!("{domain} overlaps a domain of {}", other.details.name),
            ));
        }
        if app.config.domain.as_ref().is_some_and(|provider_domain| is_within(provider_domain, domain)) {
            return Err(Problem::field("terms.domains", format!("{domain} holds the provider's own domain")));
        }
    }
    Ok(new.terms)
}

/// A domain such as `acme-7.example.net`, from the first word of the account's name. The account's id keeps it apart
/// from every other account's, and from the provider's own names, such as www.
fn name_under_provider(app: &App, account: &Account) -> Result<String> {
    let Some(provider_domain) = &app.config.domain else {
        let way_out = "name a domain, or set `domain` in [console] to give out names under that";
        return Err(Problem::field("terms.domains", way_out));
    };
    let name = account.details.name.to_lowercase();
    let first_word = name.split(|c: char| !c.is_ascii_alphanumeric()).find(|word| !word.is_empty());
    let label: String = first_word.unwrap_or("customer").chars().take(30).collect();
    Ok(format!("{label}-{}.{provider_domain}", account.id))
}

pub fn reject(caller: &Caller, OneAccount { account }: OneAccount) -> Result<Nothing> {
    caller.require(Permission::Admin)?;
    caller.app.db.write(|db| match Account::read(db, account)?.terms.state {
        State::Pending => Ok(db.execute("DELETE FROM accounts WHERE id = ?", [account]).map(|_| Nothing {})?),
        _ => Err(Problem::conflict("only a pending account can be removed; close it instead")),
    })
}
