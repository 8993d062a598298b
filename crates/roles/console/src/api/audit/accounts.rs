//! The audit log's words for accounts, price lists and invoices.

use rusqlite::Connection;
use serde::Serialize;
use serde_json::Value;

use super::description::{Description, list};
use crate::account::Account;
use crate::api::accounts::{NewDetails, NewTerms, OneAccount, Saved};
use crate::api::billing::{Invoice, NewPrices, OnePriceList, Payment};
use crate::api::plan::Numbered;
use crate::caller::Caller;
use crate::jobs::invoicing::Document;
use crate::problem::{Problem, Result};
use crate::store::{Json, count, row, rows};

fn fields(record: &impl Serialize) -> serde_json::Map<String, Value> {
    match serde_json::to_value(record) {
        Ok(Value::Object(fields)) => fields,
        _ => Default::default(),
    }
}

fn in_words(value: &Value) -> String {
    match value {
        Value::Bool(is_on) => if *is_on { "yes" } else { "no" }.into(),
        Value::String(text) if !text.is_empty() => text.lines().collect::<Vec<_>>().join(", "),
        Value::Array(items) if !items.is_empty() => list(&Vec::from_iter(items.iter().map(in_words))),
        Value::Null | Value::String(_) | Value::Array(_) => "none".into(),
        Value::Number(_) | Value::Object(_) => value.to_string(),
    }
}

/// Each field of a record, as in "state: active; price list: none".
fn settings(record: &impl Serialize) -> String {
    let setting = |(name, value): (&String, &Value)| format!("{}: {}", name.replace('_', " "), in_words(value));
    fields(record).iter().map(setting).collect::<Vec<_>>().join("; ")
}

/// The fields that differ, as in "Changed WHAT: state from active to suspended".
fn differences<T: Serialize>(accounts: Vec<i64>, what: &str, old: &T, new: &T) -> Description {
    let old = fields(old);
    let mut changes = Vec::new();
    for (name, value) in fields(new) {
        let before = in_words(old.get(&name).unwrap_or(&Value::Null));
        if old.get(&name) != Some(&value) {
            changes.push(format!("{} from {before} to {}", name.replace('_', " "), in_words(&value)));
        }
    }
    if changes.is_empty() {
        Description::of(accounts, format!("Saved {what} unchanged"))
    } else {
        Description::of(accounts, format!("Changed {what}: {}", changes.join("; ")))
    }
}

fn read(caller: &Caller, account: i64) -> Result<Account> {
    caller.app.db.read(|db| Account::read(db, account))
}

pub fn create(_: &Caller, saved: &Saved) -> Result<Description> {
    let Account { id, details, terms, .. } = &saved.account;
    Ok(Description::of([*id], format!("Opened the account {}; {}", details.name, settings(terms))))
}

pub fn sign_up(Account { id, details, terms, .. }: &Account) -> Description {
    let domains = if terms.domains.is_empty() { "no domain of its own".into() } else { list(&terms.domains) };
    Description::of([*id], format!("Asked for the account {}, with {domains}", details.name))
}

pub fn set_details(caller: &Caller, input: &NewDetails) -> Result<Description> {
    let old = read(caller, input.account)?;
    let new = input.details.clone().checked("")?;
    Ok(differences(vec![old.id], &format!("the details of {}", old.details.name), &old.details, &new))
}

pub fn set_terms(caller: &Caller, input: &NewTerms) -> Result<Description> {
    let old = read(caller, input.account)?;
    let new = caller.app.db.read(|db| crate::api::accounts::checked(&caller.app, db, &old, input.terms.clone()))?;
    Ok(differences(vec![old.id], &format!("the terms of {}", old.details.name), &old.terms, &new))
}

pub fn reject(caller: &Caller, input: &OneAccount) -> Result<Description> {
    let Account { id, details, .. } = read(caller, input.account)?;
    let users: Vec<(String,)> = caller.app.db.read(|db| rows(db, "SELECT email FROM users WHERE account = ?", [id]))?;
    let users: Vec<_> = users.into_iter().map(|(email,)| email).collect();
    let description = Description::of([id], format!("Rejected the account {}", details.name));
    Ok(if users.is_empty() { description } else { description.remark(&format!("that removed {}", list(&users))) })
}

/// New prices concern every account that is on the list.
pub fn set_price_list(caller: &Caller, input: &NewPrices) -> Result<Description> {
    let name = crate::account::required("name", &input.name)?;
    caller.app.db.read(|db| {
        let Some((Json(old),)) = row(db, "SELECT prices FROM price_lists WHERE name = ?", [&name])? else {
            return Ok(Description::of([], format!("Added the price list {name}; {}", settings(&input.prices))));
        };
        let payers = Account::select(db, "terms ->> 'price_list' = ?", [&name])?;
        let payers = payers.iter().filter(|account| account.is_served()).map(|account| account.id).collect();
        Ok(differences(payers, &format!("the price list {name}"), &old, &input.prices))
    })
}

pub fn remove_price_list(_: &Caller, input: &OnePriceList) -> Result<Description> {
    Ok(Description::of([], format!("Removed the price list {}", input.name)))
}

/// `sentence` is given words such as "invoice 7 of Acme, for 12.00 EUR".
pub fn of_invoice(db: &Connection, number: i64, sentence: impl FnOnce(&str) -> String) -> Result<Description> {
    let found: Option<(i64, Json<Document>)> =
        row(db, "SELECT account, document FROM invoices WHERE number = ?", [number])?;
    let (account, Json(Document { customer, charges, .. })) = found.ok_or(Problem::missing("invoice"))?;
    let invoice = format!("invoice {number} of {customer}, for {} {}", charges.total, charges.currency);
    Ok(Description::of([account], sentence(&invoice)))
}

pub fn invoice_now(caller: &Caller, invoice: &Invoice) -> Result<Description> {
    caller.app.db.read(|db| of_invoice(db, invoice.number, |invoice| format!("Billed ahead of time, by {invoice}")))
}

pub fn mark_paid(caller: &Caller, Payment { number, reference, .. }: &Payment) -> Result<Description> {
    caller.app.db.read(|db| {
        if count(db, "FROM payments WHERE invoice = ?", [number])? > 0 {
            return Ok(Description::nothing());
        }
        let payment = if reference.is_empty() { String::new() } else { format!(", by payment {reference}") };
        of_invoice(db, *number, |invoice| format!("Marked {invoice}, as paid{payment}"))
    })
}

pub fn send_invoice(caller: &Caller, input: &Numbered) -> Result<Description> {
    caller.app.db.read(|db| of_invoice(db, input.number, |invoice| format!("Mailed {invoice}, again")))
}
