//! Who asks, and what they may do.

use std::sync::{Arc, OnceLock};

use history::whole_of;
use input::quote;
use plan::revision::Kind;
use protocol::Call;
use rusqlite::params;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::account::{Account, State};
use crate::problem::{Problem, Reader, Result};
use crate::scope::Scope;
use crate::store::{Json, row};
use crate::{App, clock, secrets};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Admin,
    /// Of one account.
    Customer,
    /// Reads only: one account, or else the whole network.
    Viewer,
    /// A token that can only mark invoices paid.
    Payments,
    /// A token that can change only what lies in its `domains`, and its `pools`.
    Deploy,
}

impl Role {
    pub fn noun(self) -> &'static str {
        match self {
            Self::Admin => "administrator",
            Self::Customer => "customer",
            Self::Viewer => "viewer",
            Self::Payments => "payments",
            Self::Deploy => "deploy",
        }
    }
}

/// What an operation requires of its caller. A caller with an account or a scope is always confined to that as well.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Permission {
    Read,
    /// To read what belongs to no single customer, such as the nodes and the resolver.
    ReadNetwork,
    /// To change what is served.
    Write,
    /// To see and change an account's details and logins, and to see its invoices.
    ManageAccount,
    Admin,
    /// To mark an invoice as paid.
    MarkPaid,
}

#[derive(Clone)]
pub struct Caller {
    pub app: Arc<App>,
    /// The caller's name and address, as the audit log records them.
    pub name: String,
    pub address: String,
    /// The user who has logged in, or who made the token. A token that a token has made is the same user's.
    pub user: Option<i64>,
    /// The id of the token, if the caller has shown one.
    pub token: Option<i64>,
    /// The digest of the session or token.
    pub credential: String,
    pub role: Role,
    pub account: Option<Account>,
    /// Only a deploy token has one. If it has an account too, it is confined to what lies in both.
    pub scope: Option<Scope>,
    /// Why the history could not be read. Only a page's caller has this, since a page is shown without the history and
    /// says why, whereas an API request fails.
    pub history_fault: Option<Arc<OnceLock<String>>>,
}

impl Caller {
    pub fn reader(&self) -> Reader {
        if self.is_confined() { Reader::Customer } else { Reader::Provider }
    }

    /// Makes a call of another role. An error comes in words that this caller may read.
    pub fn ask<C: Call>(&self, call: C) -> Result<C::Reply> {
        self.app.node.call(call).map_err(|error| Problem::of_call(error, self.reader()))
    }

    pub fn of_session(app: &Arc<App>, secret: &str, address: &str) -> Result<Option<Self>> {
        let query = "SELECT email, id, NULL, role, account, NULL FROM sessions JOIN users ON id = user
            WHERE digest = ? AND expires > unixepoch() AND sessions.password_changes = users.password_changes";
        Self::find(app, query, secret, address)
    }

    pub fn of_token(app: &Arc<App>, secret: &str, address: &str) -> Result<Option<Self>> {
        let query = "SELECT 'token ' || id || ' (' || name || ')', user, id, role, account, scope
            FROM tokens WHERE digest = ?";
        Self::find(app, query, secret, address)
    }

    /// Reads the history. For a page, a failure gives an empty result and is kept in `history_fault`.
    pub fn history<T: Default>(&self, read: impl FnOnce(&dyn history::Store) -> anyhow::Result<T>) -> Result<T> {
        let Some(fault) = &self.history_fault else { return Ok(self.app.history().and_then(read)?) };
        if fault.get().is_some() {
            // A history that is away may take long to fail, so one page tries it only once.
            return Ok(T::default());
        }
        match self.app.history().and_then(read) {
            Ok(result) => Ok(result),
            Err(why) => {
                fault.get_or_init(|| format!("{why:#}"));
                Ok(T::default())
            }
        }
    }

    /// Someone at the node's command line.
    pub fn operator(app: &Arc<App>, name: &str) -> Self {
        let name = input::printable(name);
        let address = "command line".into();
        Self {
            app: app.clone(),
            name,
            address,
            history_fault: None,
            user: None,
            token: None,
            credential: String::new(),
            role: Role::Admin,
            account: None,
            scope: None,
        }
    }

    fn find(app: &Arc<App>, query: &str, secret: &str, address: &str) -> Result<Option<Self>> {
        let credential = secrets::digest(secret);
        app.db.read(|db| {
            let Some((name, user, token, Json(role), account, scope)) =
                row::<(_, _, _, _, Option<i64>, Option<Json<Scope>>)>(db, query, [&credential])?
            else {
                return Ok(None);
            };
            let account = account.map(|id| Account::read(db, id)).transpose()?;
            let scope = (role == Role::Deploy).then(|| scope.map(|scope| scope.0).unwrap_or_default());
            let is_open = account.as_ref().is_none_or(|account| account.terms.state != State::Closed);
            Ok(is_open.then(|| Self {
                app: app.clone(),
                name,
                address: address.into(),
                history_fault: None,
                user,
                token,
                credential,
                role,
                account,
                scope,
            }))
        })
    }

    /// The user who is at the keyboard. A token's user has only made it, and may have handed it to anyone.
    pub fn person(&self) -> Option<i64> {
        if self.token.is_some() { None } else { self.user }
    }

    /// The name for customers to read. That of one of the provider's tokens may speak of another customer.
    pub fn public_name(&self) -> &str {
        if self.token.is_some() && self.account.is_none() { "the provider" } else { &self.name }
    }

    /// The name to store with a link or a token that the caller makes for an account, or for the provider.
    pub fn name_for(&self, account: Option<i64>) -> &str {
        if account.is_some() { self.public_name() } else { &self.name }
    }

    pub fn may(&self, permission: Permission) -> bool {
        match (self.role, permission) {
            (Role::Admin, _) | (Role::Payments, Permission::MarkPaid) => true,
            (Role::Customer, Permission::Read | Permission::ManageAccount) | (Role::Viewer, Permission::Read) => true,
            (Role::Customer, Permission::Write) => {
                self.account.as_ref().is_some_and(|account| account.terms.state == State::Active)
            }
            (Role::Deploy, Permission::Read) => true,
            (Role::Deploy, Permission::Write) => {
                self.account.as_ref().is_none_or(|account| account.terms.state == State::Active)
            }
            (Role::Viewer, Permission::ReadNetwork) => self.account.is_none(),
            _ => false,
        }
    }

    pub fn require(&self, permission: Permission) -> Result<()> {
        if self.may(permission) {
            Ok(())
        } else if matches!(self.role, Role::Customer | Role::Deploy) && permission == Permission::Write {
            Err(Problem::forbidden("the account is not active, so it can change nothing"))
        } else {
            Err(Problem::forbidden("your role does not allow that"))
        }
    }

    /// Whether the caller has the steering product. The provider has every product.
    pub fn steers(&self) -> bool {
        self.account.as_ref().is_none_or(|account| account.details.steering)
    }

    pub fn delivers(&self) -> bool {
        self.account.as_ref().is_none_or(|account| account.details.delivery)
    }

    /// Whether the caller may read the rankings.
    pub fn ranks(&self) -> bool {
        let is_granted = |account: &Account| account.terms.ranking && account.terms.state == State::Active;
        self.scope.is_none() && self.account.as_ref().is_none_or(is_granted)
    }

    pub fn account_id(&self) -> Option<i64> {
        self.account.as_ref().map(|account| account.id)
    }

    /// Whether the caller sees only some names, as a customer and a deploy token do, and nothing of the network itself.
    pub fn is_confined(&self) -> bool {
        self.account.is_some() || self.scope.is_some()
    }

    /// The domains that the caller is confined to, if any.
    pub fn confined_to(&self) -> Option<Vec<String>> {
        match &self.scope {
            Some(scope) => Some(scope.domains.iter().filter(|domain| self.sees(domain)).cloned().collect()),
            None => self.account.as_ref().map(|account| account.domains().to_vec()),
        }
    }

    /// Whether the caller may see a name, which must be in its canonical spelling.
    pub fn sees(&self, name: &str) -> bool {
        self.account.as_ref().is_none_or(|account| account.owns(name))
            && self.scope.as_ref().is_none_or(|scope| scope.has_name(name))
    }

    /// A pool is an account's if its name lies within the account's domains, as `web.example.com` does.
    pub fn sees_pool(&self, pool: &str) -> bool {
        self.account.as_ref().is_none_or(|account| account.owns(pool))
            && self.scope.as_ref().is_none_or(|scope| scope.has_pool(pool))
    }

    pub fn sees_entry(&self, kind: Kind, name: &str) -> bool {
        match kind {
            Kind::Site | Kind::Class => !self.is_confined(),
            Kind::Pool => self.sees_pool(name),
            Kind::Zone | Kind::Service | Kind::Origin => self.sees(name),
        }
    }

    /// Whether the caller may register servers in a pool, remove them and drain them.
    pub fn may_change_pool(&self, pool: &str) -> bool {
        self.may(Permission::Write) && self.sees_pool(pool)
    }

    /// As [`Self::may_change_pool`]. The refusal is the same whether or not the plan has the pool.
    pub fn require_pool(&self, pool: &str) -> Result<()> {
        self.require(Permission::Write)?;
        if self.may_change_pool(pool) { Ok(()) } else { Err(Problem::forbidden("you may not change that pool")) }
    }

    /// What a confined caller is called in a refusal.
    pub fn noun(&self) -> &'static str {
        if self.scope.is_some() { "a deploy token" } else { "a customer" }
    }

    pub fn domains_in_words(&self) -> &'static str {
        if self.scope.is_some() { "the token's domains" } else { "the account's domains" }
    }

    /// Says why a confined caller cannot change or use an entry that they do not see.
    pub fn out_of_reach(&self, kind: Kind, name: &str) -> String {
        let entry = format!("{} {}", kind.key(), quote(name));
        if kind != Kind::Pool {
            return format!("{entry} is not within {}", self.domains_in_words());
        } else if self.scope.is_some() {
            return format!("{entry} is not among the token's pools");
        }
        let domain = self.account.as_ref().and_then(|account| account.domains().first());
        let example = format!("web.{}", domain.map_or("example.com", String::as_str));
        format!("{entry} is not the account's; its pools have names within its domains, such as `{example}`")
    }

    /// The canonical spelling of a name that the caller may see. Any other gives "there is no such `what`".
    pub fn visible_name(&self, what: &str, name: &str) -> Result<String> {
        let name = plan::names::domain(name.trim()).ok().map(|name| name.to_string());
        name.filter(|name| self.sees(name)).ok_or(Problem::missing(what))
    }

    /// When another account last had the name. What happened until then is not the caller's to see.
    pub fn previous_holder_until(&self, name: &str) -> Result<clock::Seconds> {
        let Some(account) = self.account_id() else { return Ok(0) };
        let query = "SELECT coalesce(max(until), 0) FROM former WHERE account != ? AND substr('.' || ?, -1 - length(domain)) = '.' || domain";
        Ok(self.app.db.read(|db| db.query_row(query, params![account, name], |row| row.get(0)))?)
    }

    /// The subject under which the history has the sum of everything that the caller sees. It has none for a scope.
    pub fn total_subject(&self) -> Result<String> {
        if self.scope.is_some() {
            return Err(Problem::forbidden("a deploy token must give a `subject` within its domains"));
        }
        Ok(self.account_id().map(whole_of).unwrap_or_default())
    }
}
