//! Price lists, invoices and payments.

use billing::{Amount, Currency, Prices};
use rusqlite::{Connection, params};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::accounts::{self, OneAccount};
use super::common::{Listing, Nothing, Paging};
use super::logins::{OfAccount, whose};
use super::plan::Numbered;
use crate::account::{self, Account};
use crate::caller::{Caller, Need};
use crate::clock::{self, Seconds};
use crate::jobs::invoicing::{self, Document};
use crate::problem::{Problem, Result};
use crate::store::{Json, count, row, rows};

const MAX_PRICE_LISTS: usize = 1000;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct PriceList {
    pub name: String,
    pub prices: Prices,
}

pub fn price_lists(caller: &Caller, paging: Paging) -> Result<Listing<PriceList>> {
    caller.need(Need::Books)?;
    let all = caller.app.db.read(|db| rows(db, "SELECT name, prices FROM price_lists ORDER BY name", []))?;
    let is_own =
        |list: &PriceList| caller.account.as_ref().is_none_or(|own| own.terms.price_list.as_ref() == Some(&list.name));
    Ok(paging.of(all.into_iter().map(|(name, Json(prices))| PriceList { name, prices }).filter(is_own)))
}

#[derive(Deserialize, JsonSchema)]
pub struct NewPrices {
    pub name: String,
    pub prices: Prices,
    /// Refuse a name that is taken.
    #[serde(default)]
    pub is_new: bool,
}

/// New prices hold for all that is not billed yet.
pub fn set_price_list(caller: &Caller, NewPrices { name, prices, is_new }: NewPrices) -> Result<PriceList> {
    caller.need(Need::Admin)?;
    let name = account::required("name", &name)?;
    if prices.tax_percent > Amount::from(100) {
        return Err(Problem::field("prices.tax_percent", "it must be from 0 to 100"));
    }
    caller.app.db.write(|db| {
        if is_new && count(db, "FROM price_lists WHERE name = ?", [&name])? > 0 {
            return Err(Problem::field("name", "there is a price list of that name; edit it, or choose another name"));
        }
        db.execute("INSERT OR REPLACE INTO price_lists VALUES (?, ?)", params![name, Json(&prices)])?;
        let has_room = count(db, "FROM price_lists", [])? <= MAX_PRICE_LISTS;
        has_room.then_some(()).ok_or(Problem::conflict(format!("there are {MAX_PRICE_LISTS} price lists already")))
    })?;
    Ok(PriceList { name, prices })
}

#[derive(Deserialize, JsonSchema)]
pub struct OnePriceList {
    pub name: String,
}

pub fn remove_price_list(caller: &Caller, OnePriceList { name }: OnePriceList) -> Result<Nothing> {
    caller.need(Need::Admin)?;
    caller.app.db.write(|db| match Account::select(db, "terms ->> 'price_list' = ? LIMIT 1", [&name])?.first() {
        Some(user) => Err(Problem::conflict(format!("{} is on that price list", user.details.name))),
        None if db.execute("DELETE FROM price_lists WHERE name = ?", [&name])? == 0 => {
            Err(Problem::missing("price list"))
        }
        None => Ok(Nothing {}),
    })
}

#[derive(Serialize, JsonSchema)]
pub struct Draft {
    /// Null if the account is not billed.
    pub draft: Option<Document>,
}

pub fn draft(caller: &Caller, account: OneAccount) -> Result<Draft> {
    Ok(Draft { draft: invoicing::draft(&caller.app, &accounts::get(caller, account)?)? })
}

#[derive(Serialize, JsonSchema)]
pub struct Invoice {
    pub number: i64,
    pub account: i64,
    #[serde(flatten)]
    pub document: Document,
    pub paid: Option<String>,
    pub payment_reference: Option<String>,
    /// When a mail server last took it.
    pub mailed: Option<String>,
    /// Why it is not sent yet. For the provider.
    pub mail_error: Option<String>,
}

/// `?1` is an account.
const OWN: &str = "FROM invoices LEFT JOIN payments ON invoice = number WHERE (?1 IS NULL OR account = ?1)";

fn select(caller: &Caller, db: &Connection, rest: &str, values: impl rusqlite::Params) -> Result<Vec<Invoice>> {
    let invoice = |(number, account, Json(document), paid, payment_reference): (i64, _, _, Option<Seconds>, _)| {
        let mail = row(db, "SELECT sent, error FROM outbox WHERE invoice = ? ORDER BY id DESC LIMIT 1", [number])?;
        let (mailed, error): (Option<Seconds>, Option<String>) = mail.unwrap_or_default();
        let ([paid, mailed], mail_error) =
            ([paid, mailed].map(|time| time.map(clock::text)), error.filter(|_| caller.account.is_none()));
        Ok(Invoice { number, account, document, paid, payment_reference, mailed, mail_error })
    };
    rows(db, &format!("SELECT number, account, document, time, reference {OWN} {rest}"), values)?
        .into_iter()
        .map(invoice)
        .collect()
}

pub fn invoices(caller: &Caller, OfAccount { account, paging }: OfAccount) -> Result<Listing<Invoice>> {
    let (account, order) = ([whose(caller, account)?], format!("ORDER BY number DESC {}", paging.sql()));
    caller.app.db.read(|db| Ok(paging.listing(select(caller, db, &order, account)?, count(db, OWN, account)?)))
}

fn one(caller: &Caller, db: &Connection, number: i64) -> Result<Invoice> {
    select(caller, db, "AND number = ?2", params![caller.account_id(), number])?
        .pop()
        .ok_or(Problem::missing("invoice"))
}

pub fn invoice(caller: &Caller, Numbered { number }: Numbered) -> Result<Invoice> {
    caller.need(Need::Books)?;
    caller.app.db.read(|db| one(caller, db, number))
}

pub fn invoice_now(caller: &Caller, account: OneAccount) -> Result<Invoice> {
    caller.need(Need::Admin)?;
    let number = invoicing::close_now(&caller.app, accounts::get(caller, account)?.id)?;
    let number = number
        .ok_or(Problem::conflict("there is nothing to bill: the account has no price list, or has just been billed"))?;
    invoice(caller, Numbered { number })
}

#[derive(Deserialize, JsonSchema)]
pub struct Payment {
    pub number: i64,
    /// The payment's own id. The same again changes nothing, and another is refused.
    #[serde(default)]
    pub reference: String,
    /// If it is given, it must be the invoice's total.
    pub amount: Option<Amount>,
    pub currency: Option<Currency>,
}

#[derive(Serialize, JsonSchema)]
pub struct Paid {
    pub number: i64,
    pub paid: String,
}

pub fn mark_paid(caller: &Caller, Payment { number, reference, amount, currency }: Payment) -> Result<Paid> {
    caller.need(Need::Payments)?;
    let reference = account::plain("reference", &reference)?;
    caller.app.db.write(|db| {
        let (Invoice { document, paid, payment_reference, .. }, now) = (one(caller, db, number)?, clock::now());
        let charges = document.charges;
        let is_other = amount.is_some_and(|amount| Amount::try_from(charges.total.clone()) != Ok(amount));
        if is_other || currency.as_ref().is_some_and(|currency| *currency != charges.currency) {
            return Err(Problem::field("amount", format!("the invoice is for {} {}", charges.total, charges.currency)));
        }
        if payment_reference.is_some_and(|earlier| earlier != reference) {
            return Err(Problem::conflict("the invoice is paid already, by another payment"));
        }
        db.execute("INSERT OR IGNORE INTO payments VALUES (?, ?, ?)", params![number, now, reference])?;
        Ok(Paid { number, paid: paid.unwrap_or(clock::text(now)) })
    })
}

pub fn send(caller: &Caller, Numbered { number }: Numbered) -> Result<Nothing> {
    caller.need(Need::Admin)?;
    let app = &caller.app;
    app.db.write(|db| {
        let invoice = one(caller, db, number)?;
        let to = Account::read(db, invoice.account)?.details.invoice_email;
        if app.config.mail.is_none() || to.is_empty() {
            return Err(Problem::conflict("that needs a [console.mail] table, and an account with a mail address"));
        }
        db.execute("DELETE FROM outbox WHERE invoice = ? AND sent IS NULL", [number])?;
        invoicing::post(app, db, (number, &invoice.document), &to).map(|()| Nothing {})
    })
}
