//! A customer's account, and whose each name is.

use history::Owners;
use plan::names::is_within;
use rusqlite::Connection;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::version;
use crate::clock::{self, Seconds};
use crate::problem::{Problem, Result};
use crate::store::{Json, rows};

#[derive(Clone, Debug, Default, Serialize, JsonSchema)]
pub struct Account {
    pub id: i64,
    pub created: String,
    pub details: Details,
    pub terms: Terms,
    /// For the `base` of a change to the details.
    pub details_version: String,
    /// For the `base` of a change to the terms.
    pub terms_version: String,
    /// The entries that went offline with their domains. Only `get_account` lists them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub withheld: Vec<String>,
}

/// What the customer says.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Details {
    pub name: String,
    /// Zones and services.
    pub steering: bool,
    /// Origins, and the edge's content.
    pub delivery: bool,
    /// The billing address, in lines.
    pub address: String,
    pub invoice_by: InvoiceBy,
    pub invoice_email: String,
    /// Printed on each invoice, such as an order or tax number.
    pub reference: String,
    /// Is told when the account's servers change state.
    pub alert_email: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum InvoiceBy {
    #[default]
    Email,
    /// The provider prints it.
    Post,
}

/// What the provider grants.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Terms {
    pub state: State,
    /// With all names below them. While the account is pending, they are only asked for.
    pub domains: Vec<String>,
    pub price_list: Option<String>,
    /// It needs a price list.
    pub ranking: bool,
    /// Its checks, origins and page checks may reach private addresses.
    pub private_networks: bool,
}

/// A suspended account is served and billed, but cannot change what is served.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "AccountState")]
pub enum State {
    #[default]
    Pending,
    Active,
    Suspended,
    Closed,
}

impl Account {
    /// `condition` is the SQL that follows WHERE.
    pub fn select(db: &Connection, condition: &str, values: impl rusqlite::Params) -> rusqlite::Result<Vec<Self>> {
        let account = |(id, created, Json(details), Json(terms)): (i64, Seconds, _, _)| Self {
            id,
            created: clock::text(created),
            details_version: version::of(&details),
            terms_version: version::of(&terms),
            details,
            terms,
            withheld: Vec::new(),
        };
        let all = rows(db, &format!("SELECT id, created, details, terms FROM accounts WHERE {condition}"), values)?;
        Ok(all.into_iter().map(account).collect())
    }

    pub fn all(db: &Connection) -> rusqlite::Result<Vec<Self>> {
        Self::select(db, "true", [])
    }

    pub fn read(db: &Connection, id: i64) -> Result<Self> {
        Self::select(db, "id = ?", [id])?.pop().ok_or(Problem::missing("account"))
    }

    pub fn is_served(&self) -> bool {
        matches!(self.terms.state, State::Active | State::Suspended)
    }

    /// The domains that the account has now. A pending or closed account has none.
    pub fn domains(&self) -> &[String] {
        if self.is_served() { &self.terms.domains } else { &[] }
    }

    /// Whether a name, in its canonical spelling, lies within the account's domains.
    pub fn owns(&self, name: &str) -> bool {
        self.domains().iter().any(|domain| is_within(name, domain))
    }
}

/// Which account has each domain now.
pub fn owners(db: &Connection) -> rusqlite::Result<Owners> {
    let accounts = Account::all(db)?;
    let domains =
        accounts.iter().flat_map(|account| account.domains().iter().map(|domain| (domain.clone(), account.id)));
    Ok(Owners(domains.collect()))
}

impl Details {
    /// Validates and tidies the details. `field_prefix` goes before the name of a field at fault.
    pub fn checked(self, field_prefix: &str) -> Result<Self> {
        let field = |name: &str| format!("{field_prefix}{name}");
        let name = required(&field("name"), &self.name)?;
        if !(self.steering || self.delivery) {
            return Err(Problem::field(&field("steering"), "choose steering, delivery or both"));
        }
        let lines: Vec<_> =
            self.address.trim().lines().map(|line| plain(&field("address"), line)).collect::<Result<_>>()?;
        if lines.len() > 10 {
            return Err(Problem::field(&field("address"), "use 10 lines at most"));
        }
        let optional_email =
            |name, text: &str| if text.trim().is_empty() { Ok(String::new()) } else { email(&field(name), text) };
        let invoice_email = match self.invoice_by {
            InvoiceBy::Email => email(&field("invoice_email"), &self.invoice_email)?,
            InvoiceBy::Post if lines.is_empty() => {
                return Err(Problem::field(&field("address"), "invoices by post need an address"));
            }
            InvoiceBy::Post => optional_email("invoice_email", &self.invoice_email)?,
        };
        let reference = plain(&field("reference"), &self.reference)?;
        let alert_email = optional_email("alert_email", &self.alert_email)?;
        Ok(Self { name, address: lines.join("\n"), invoice_email, reference, alert_email, ..self })
    }
}

/// Checks that a text is one short line with no invisible characters, and trims it.
pub fn plain(field: &str, text: &str) -> Result<String> {
    let text = text.replace(['\u{a0}', '\u{202f}', '\t'], " ");
    // Persian and Indic scripts need the two joiners.
    let visible = text.trim().replace(['\u{200c}', '\u{200d}'], "");
    let is_plain = text.chars().count() <= 200 && input::printable(&visible) == visible;
    if !is_plain {
        return Err(Problem::field(field, "use up to 200 visible characters on a line"));
    }
    Ok(text.trim().into())
}

/// As [`plain`], but the text may not be empty.
pub fn required(field: &str, text: &str) -> Result<String> {
    let text = plain(field, text)?;
    if text.is_empty() {
        return Err(Problem::field(field, "this is needed"));
    }
    Ok(text)
}

pub fn email(field: &str, text: &str) -> Result<String> {
    let address = plain(field, text)?.to_lowercase();
    let is_address = address.parse::<lettre::Address>().is_ok() && !address.contains([' ', '"']);
    if !is_address {
        return Err(Problem::field(field, "give a mail address, such as name@example.com"));
    }
    Ok(address)
}
