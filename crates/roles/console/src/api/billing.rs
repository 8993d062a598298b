//! Price lists, invoices and payments.

use billing::{Amount, Currency, Prices};
use rusqlite::{Connection, params};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::accounts::{self, OneAccount};
use super::common::{Listing, Nothing, Paging};
use super::consequences::{self, Consequences};
use super::logins::{OfAccount, target_account};
use super::plan::Numbered;
use super::version;
use crate::account::{self, Account};
use crate::caller::{Caller, Permission};
use crate::clock::{self, Seconds};
use crate::jobs::invoicing::{self, Document};
use crate::problem::{Problem, Result};
use crate::store::{Json, count, row, rows};

const MAX_PRICE_LISTS: usize = 1000;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct PriceList {
    pub name: String,
    pub prices: Prices,
    /// For the `base` of a change.
    pub version: String,
}

impl PriceList {
    fn new(name: String, prices: Prices) -> Self {
        Self { name, version: version::of(&prices), prices }
    }
}

pub fn price_lists(caller: &Caller, paging: Paging) -> Result<Listing<PriceList>> {
    caller.require(Permission::ManageAccount)?;
    let all = caller.app.db.read(|db| rows(db, "SELECT name, prices FROM price_lists ORDER BY name", []))?;
    let is_visible = |list: &PriceList| {
        caller.account.as_ref().is_none_or(|account| account.terms.price_list.as_ref() == Some(&list.name))
    };
    Ok(paging.of(all.into_iter().map(|(name, Json(prices))| PriceList::new(name, prices)).filter(is_visible)))
}

#[derive(Deserialize, JsonSchema)]
pub struct NewPrices {
    pub name: String,
    pub prices: Prices,
    /// Refuse a name that is taken.
    #[serde(default)]
    pub is_new: bool,
    /// The old prices were a mistake, so the new ones also hold for what is not billed yet. The period and the currency
    /// must stay.
    #[serde(default)]
    pub is_correction: bool,
    /// The `version` that was read. If the list has changed since, the reply is 409.
    pub base: Option<String>,
    /// As for `set_terms`.
    pub reviewed: Option<String>,
}

/// New prices hold from now. The accounts on the list are first billed until now, at the old ones.
pub fn set_price_list(caller: &Caller, mut new: NewPrices) -> Result<PriceList> {
    caller.require(Permission::Admin)?;
    let app = &caller.app;
    new.name = account::required("name", &new.name)?;
    if new.prices.tax_percent > Amount::from(100) {
        return Err(Problem::field("prices.tax_percent", "it must be from 0 to 100"));
    }
    if !app.db.read(|db| new.accounts_to_bill(db))?.is_empty() {
        invoicing::gather_usage(app)?;
    }
    let _turn = app.invoicing.lock();
    app.db.write(|db| {
        for account in new.accounts_to_bill(db)? {
            invoicing::bill_until_now(app, db, &account)?;
        }
        db.execute("INSERT OR REPLACE INTO price_lists VALUES (?, ?)", params![new.name, Json(&new.prices)])?;
        if count(db, "FROM price_lists", [])? > MAX_PRICE_LISTS {
            return Err(Problem::conflict(format!("there are {MAX_PRICE_LISTS} price lists already")));
        }
        Ok(())
    })?;
    Ok(PriceList::new(new.name, new.prices))
}

impl NewPrices {
    /// Checks the change against the list as it is stored, and returns those who are first billed at its old prices.
    fn accounts_to_bill(&self, db: &Connection) -> Result<Vec<Account>> {
        let stored = row::<(Json<Prices>,)>(db, "SELECT prices FROM price_lists WHERE name = ?", [&self.name])?;
        let old = match stored {
            Some(_) if self.is_new => {
                let why = "there is a price list of that name; edit it, or choose another name";
                return Err(Problem::field("name", why));
            }
            Some((Json(old),)) => old,
            None if self.base.is_some() => {
                return Err(version::stale("someone has removed the price list meanwhile".into()));
            }
            None => return Ok(Vec::new()),
        };
        version::check(self.base.as_ref(), &version::of(&old), "the price list")?;
        let on_list = "terms ->> 'price_list' = ? AND billed_until IS NOT NULL ORDER BY id";
        let accounts = Account::select(db, on_list, [&self.name])?;
        if old == self.prices || accounts.is_empty() {
            return Ok(Vec::new());
        }
        if self.is_correction && (old.period != self.prices.period || old.currency != self.prices.currency) {
            return Err(Problem::field("is_correction", "a new period or currency can only hold from now"));
        }
        let what = if self.is_correction {
            "The new prices also hold for all that these accounts have used since their last invoices."
        } else {
            "Each of these accounts gets an invoice now, at the old prices, for all that is not billed yet. An invoice \
             cannot be changed. The new prices and period hold from now."
        };
        let mut all = Consequences::default();
        all.add(what, accounts.iter().map(|account| account.details.name.clone()));
        consequences::check(self.reviewed.as_ref(), || Ok(all))?;
        Ok(if self.is_correction { Vec::new() } else { accounts })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct OnePriceList {
    pub name: String,
}

pub fn remove_price_list(caller: &Caller, OnePriceList { name }: OnePriceList) -> Result<Nothing> {
    caller.require(Permission::Admin)?;
    caller.app.db.write(|db| {
        if let Some(account) = Account::select(db, "terms ->> 'price_list' = ? LIMIT 1", [&name])?.first() {
            return Err(Problem::conflict(format!("{} is on that price list", account.details.name)));
        }
        if db.execute("DELETE FROM price_lists WHERE name = ?", [&name])? == 0 {
            return Err(Problem::missing("price list"));
        }
        Ok(Nothing {})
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

/// The invoices of the account `?1`, or all of them if that is null.
const VISIBLE_INVOICES: &str =
    "FROM invoices LEFT JOIN payments ON invoice = number WHERE (?1 IS NULL OR account = ?1)";

fn select(caller: &Caller, db: &Connection, query_end: &str, values: impl rusqlite::Params) -> Result<Vec<Invoice>> {
    let invoice = |(number, account, Json(document), paid, payment_reference): (i64, _, _, Option<Seconds>, _)| {
        let mail = row(db, "SELECT sent, error FROM outbox WHERE invoice = ? ORDER BY id DESC LIMIT 1", [number])?;
        let (mailed, error): (Option<Seconds>, Option<String>) = mail.unwrap_or_default();
        let paid = paid.map(clock::text);
        let mailed = mailed.map(clock::text);
        let mail_error = if caller.account.is_none() { error } else { None };
        Ok(Invoice { number, account, document, paid, payment_reference, mailed, mail_error })
    };
    rows(db, &format!("SELECT number, account, document, time, reference {VISIBLE_INVOICES} {query_end}"), values)?
        .into_iter()
        .map(invoice)
        .collect()
}

pub fn invoices(caller: &Caller, OfAccount { account, paging }: OfAccount) -> Result<Listing<Invoice>> {
    let account = [target_account(caller, account)?];
    let order = format!("ORDER BY number DESC {}", paging.sql());
    caller
        .app
        .db
        .read(|db| Ok(paging.listing(select(caller, db, &order, account)?, count(db, VISIBLE_INVOICES, account)?)))
}

fn read_invoice(caller: &Caller, db: &Connection, number: i64) -> Result<Invoice> {
    select(caller, db, "AND number = ?2", params![caller.account_id(), number])?
        .pop()
        .ok_or(Problem::missing("invoice"))
}

pub fn invoice(caller: &Caller, Numbered { number }: Numbered) -> Result<Invoice> {
    caller.require(Permission::ManageAccount)?;
    caller.app.db.read(|db| read_invoice(caller, db, number))
}

#[derive(Deserialize, JsonSchema)]
pub struct InvoiceNow {
    pub account: i64,
    /// The `from` of the draft that was read. If the account has been billed since, the reply is 409.
    pub base: Option<String>,
}

pub fn invoice_now(caller: &Caller, InvoiceNow { account, base }: InvoiceNow) -> Result<Invoice> {
    caller.require(Permission::Admin)?;
    let account = accounts::get(caller, OneAccount { account })?;
    let number = invoicing::close_now(&caller.app, account.id, base.as_deref())?;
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
    caller.require(Permission::MarkPaid)?;
    let reference = account::plain("reference", &reference)?;
    caller.app.db.write(|db| {
        let Invoice { document, paid, payment_reference, .. } = read_invoice(caller, db, number)?;
        let now = clock::now();
        let charges = document.charges;
        let is_wrong_amount = amount.is_some_and(|amount| Amount::try_from(charges.total.clone()) != Ok(amount));
        if is_wrong_amount || currency.as_ref().is_some_and(|currency| *currency != charges.currency) {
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
    caller.require(Permission::Admin)?;
    let app = &caller.app;
    app.db.write(|db| {
        let invoice = read_invoice(caller, db, number)?;
        let to = Account::read(db, invoice.account)?.details.invoice_email;
        if app.config.mail.is_none() || to.is_empty() {
            return Err(Problem::conflict("that needs a [console.mail] table, and an account with a mail address"));
        }
        db.execute("DELETE FROM outbox WHERE invoice = ? AND sent IS NULL", [number])?;
        invoicing::post(app, db, number, &invoice.document, &to).map(|()| Nothing {})
    })
}
