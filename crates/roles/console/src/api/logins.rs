//! Users: inviting them, their roles and passwords, and removing them with all that they held.

use rusqlite::{Connection, Params, params};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use shares::Party;

use super::accounts::{self, OneAccount};
use super::common::{Listing, Nothing, Paging};
use super::links::{self, Invitation};
use super::tokens::Token;
use super::version;
use crate::account::{self, Account, State};
use crate::caller::{Caller, Permission, Role};
use crate::problem::{Problem, Result};
use crate::store::{Json, count, row, rows};
use crate::throttle::Limit;
use crate::{clock, secrets};

/// An account may have this many users, and as many tokens.
const MAX_FOR_AN_ACCOUNT: usize = 50;
const MAX_FOR_THE_PROVIDER: usize = 1000;
/// A customer's link may cause a mail, so they can make this many for one address at once, and then one a minute.
const LINKS_AT_ONCE: i64 = 10;
/// All mail leaves in one queue, so this bounds how much of one customer's can stand before an alert.
const LINKS_OF_ONE_ACCOUNT: i64 = 200;
/// Those who can log in as an administrator, as SQL from FROM on.
pub const ADMINISTRATORS: &str = "FROM users WHERE role = '\"admin\"' AND password IS NOT NULL";

#[derive(Deserialize, JsonSchema)]
pub struct OfAccount {
    /// All that the caller sees, if it is left out.
    pub account: Option<i64>,
    #[serde(flatten)]
    pub paging: Paging,
}

#[derive(Serialize, JsonSchema)]
pub struct Warnings {
    /// What else has changed, or has not, that the caller may want to see to.
    pub warnings: Vec<String>,
}

/// The account that a caller acts on: their own, or for an administrator any or none.
pub fn target_account(caller: &Caller, account: Option<i64>) -> Result<Option<i64>> {
    caller.require(Permission::ManageAccount)?;
    account.or(caller.account_id()).map(|account| Ok(accounts::get(caller, OneAccount { account })?.id)).transpose()
}

/// Checks that the caller may give out this role, and returns the account that it is for. Nobody can give more than
/// they have.
pub fn grantable(caller: &Caller, role: Role, account: Option<i64>) -> Result<Option<i64>> {
    match (role, target_account(caller, account)?) {
        (Role::Admin | Role::Payments, _) if caller.account.is_some() => {
            Err(Problem::forbidden("that role is the provider's"))
        }
        (Role::Admin | Role::Payments, Some(_)) => Err(Problem::field("role", "that role has no account")),
        (Role::Customer, None) => Err(Problem::field("account", "a customer needs an account")),
        (_, account) => Ok(account),
    }
}

fn grantable_to_user(caller: &Caller, role: Role, account: Option<i64>) -> Result<Option<i64>> {
    let account = grantable(caller, role, account)?;
    if matches!(role, Role::Payments | Role::Deploy) {
        Err(Problem::field("role", "that role is only for tokens"))
    } else {
        Ok(account)
    }
}

pub fn ensure_room(db: &Connection, table: &str, account: Option<i64>) -> Result<()> {
    let limit = if account.is_some() { MAX_FOR_AN_ACCOUNT } else { MAX_FOR_THE_PROVIDER };
    if count(db, &format!("FROM {table} WHERE account IS ?"), [account])? >= limit {
        return Err(Problem::conflict(format!("there are {limit} {table} already; remove one")));
    }
    Ok(())
}

#[derive(Serialize, JsonSchema)]
pub struct User {
    pub id: i64,
    pub email: String,
    pub role: Role,
    pub account: Option<i64>,
    /// False until the invitation is taken up.
    pub has_password: bool,
    /// Those that the user has made, directly or through other tokens. They are revoked when the user is removed.
    pub tokens: Vec<Token>,
    /// Of the role and the tokens, for `base`.
    pub version: String,
}

impl User {
    /// `condition` is the SQL that follows WHERE.
    fn select(db: &Connection, condition: &str, values: impl Params) -> rusqlite::Result<Vec<Self>> {
        let user = |(id, email, Json(role), account, has_password): (i64, _, Json<Role>, _, _)| {
            // Those of the payments role come first, since a list may be cut short and nobody notices when one stops.
            let tokens = Token::select(db, "user = ? ORDER BY role != ?, id", params![id, Json(Role::Payments)])?;
            let version = version::of(&(id, role, account, &tokens));
            Ok(Self { id, email, role, account, has_password, tokens, version })
        };
        let query = format!("SELECT id, email, role, account, password IS NOT NULL FROM users WHERE {condition}");
        rows(db, &query, values)?.into_iter().map(user).collect()
    }

    pub fn read(db: &Connection, id: i64) -> Result<Self> {
        Self::select(db, "id = ?", [id])?.pop().ok_or(Problem::missing("user"))
    }

    pub fn by_email(db: &Connection, email: &str) -> rusqlite::Result<Option<Self>> {
        Ok(Self::select(db, "email = ?", [email])?.pop())
    }

    /// Reads a user whom the caller manages, and checks that they are still at the version `base`.
    fn to_change(db: &Connection, caller: &Caller, id: i64, base: Option<&str>) -> Result<Self> {
        let user = Self::read(db, id)?;
        if caller.account.is_some() && caller.account_id() != user.account {
            return Err(Problem::missing("user"));
        }
        version::check(base, user.version.as_str(), &format!("the role or the tokens of {}", user.email))?;
        Ok(user)
    }

    /// The tokens that could do more than the user can with that role.
    pub fn tokens_lost_as(&self, role: Role) -> Vec<Token> {
        self.tokens.iter().filter(|token| role == Role::Viewer && token.role != Role::Viewer).cloned().collect()
    }

    fn ensure_not_last_administrator(&self, db: &Connection) -> Result<()> {
        if self.role == Role::Admin && self.has_password && administrators(db)? == 1 {
            return Err(Problem::conflict("that is the last administrator"));
        }
        Ok(())
    }
}

pub fn administrators(db: &Connection) -> rusqlite::Result<usize> {
    count(db, ADMINISTRATORS, [])
}

pub fn users(caller: &Caller, OfAccount { account, paging }: OfAccount) -> Result<Listing<User>> {
    let account = [target_account(caller, account)?];
    let of_account = "(?1 IS NULL OR account = ?1)";
    caller.app.db.read(|db| {
        let items = User::select(db, &format!("{of_account} ORDER BY id DESC {}", paging.sql()), account)?;
        Ok(paging.listing(items, count(db, &format!("FROM users WHERE {of_account}"), account)?))
    })
}

#[derive(Deserialize, JsonSchema)]
pub struct Invite {
    pub email: String,
    /// If it is left out, a new user is a viewer. A known user is refused unless this and `account` are theirs, or
    /// are left out.
    pub role: Option<Role>,
    pub account: Option<i64>,
    /// A known user's `version`, as it was read. If they have been changed or removed since, the reply is 409.
    pub base: Option<String>,
}

pub fn invite(caller: &Caller, Invite { email, role, account, base }: Invite) -> Result<Invitation> {
    caller.require(Permission::ManageAccount)?;
    let email = account::email("email", &email)?;
    // The provider need not name a known customer's account. It must name a viewer's, since a viewer without an account
    // would see the whole network.
    let known = caller.app.db.read(|db| User::by_email(db, &email))?;
    let may_imply_account = role == Some(Role::Customer) && caller.account.is_none();
    let implied = if may_imply_account { known.and_then(|user| user.account) } else { None };
    let account = grantable_to_user(caller, role.unwrap_or(Role::Viewer), account.or(implied))?;
    if let Some(inviting_account) = caller.account_id() {
        let limits = [
            Limit { key: format!("link {inviting_account} {email}"), tries: LINKS_AT_ONCE },
            Limit { key: format!("links {inviting_account}"), tries: LINKS_OF_ONE_ACCOUNT },
        ];
        caller.app.throttle.take(&limits, &[Party::new("account", inviting_account)], clock::now())?;
    }
    caller.app.db.write(|db| {
        let known = User::by_email(db, &email)?;
        if base.is_some() && base.as_ref() != known.as_ref().map(|known| &known.version) {
            return Err(version::stale(format!("someone has changed or removed {email} meanwhile")));
        }
        let mut warnings = Vec::new();
        let user = match known {
            Some(known) => {
                ensure_same_role_and_account(db, caller, &known, role, account)?;
                known
            }
            None => {
                if role.is_none() {
                    warnings.push(new_viewer_warning(&email, account));
                }
                User::read(db, add_user(db, &email, role.unwrap_or(Role::Viewer), account, None)?)?
            }
        };
        if !user.tokens.is_empty() {
            let tokens = Token::labels(&user.tokens);
            warnings
                .push(format!("a new password does not end {tokens}; if the login was stolen, revoke what it made"));
        }
        let user_account = user.account.map(|id| Account::read(db, id)).transpose()?;
        if user_account.is_some_and(|account| account.terms.state == State::Closed) {
            return Err(Problem::conflict("the account is closed, so its users cannot log in"));
        }
        Ok(Invitation { warnings, ..links::make(db, caller, &user)? })
    })
}

/// Whoever names no role may have meant a known user, and mistyped the address.
fn new_viewer_warning(email: &str, account: Option<i64>) -> String {
    let scope = if account.is_some() { "the account" } else { "the whole network" };
    format!(
        "{email} had no login, and is now a viewer of {scope}; if that is not meant, remove them on the Access page"
    )
}

/// An invitation never moves a known user, so one that names another role or account than theirs is refused.
fn ensure_same_role_and_account(
    db: &Connection,
    caller: &Caller,
    known: &User,
    role: Option<Role>,
    account: Option<i64>,
) -> Result<()> {
    if (role.is_some() || account.is_some()) && account != known.account {
        let why = match known.account {
            _ if caller.account.is_some() => "that address has a login elsewhere".into(),
            Some(id) => {
                format!("that is a user of account {id} ({}); remove them first", Account::read(db, id)?.details.name)
            }
            None => "that is one of the provider's own users; remove them first".into(),
        };
        return Err(Problem::field("email", why));
    }
    if role.is_some_and(|role| role != known.role) {
        let way_out = "change it on the Access page, or ask for a new link without naming a role";
        return Err(Problem::field("role", format!("{} has the role {}; {way_out}", known.email, known.role.noun())));
    }
    Ok(())
}

pub fn add_user(db: &Connection, email: &str, role: Role, account: Option<i64>, password: Option<&str>) -> Result<i64> {
    ensure_room(db, "users", account)?;
    if count(db, "FROM users WHERE email = ?", [email])? > 0 {
        return Err(Problem::field("email", "that address has a login already"));
    }
    let insert = "INSERT INTO users (email, role, account, password, created) VALUES (?, ?, ?, ?, ?)";
    Ok(db.prepare(insert)?.insert(params![email, Json(role), account, password, clock::now()])?)
}

#[derive(Deserialize, JsonSchema)]
pub struct NewRole {
    pub user: i64,
    /// `viewer`; or `admin` for one of the provider's users, and `customer` for an account's.
    pub role: Role,
    /// The user's `version`, as it was read. If it has changed since, the reply is 409.
    pub base: Option<String>,
}

/// Someone who becomes a viewer loses the links that they made, and the tokens that can do more than read.
pub fn set_role(caller: &Caller, NewRole { user, role, base }: NewRole) -> Result<Warnings> {
    caller.require(Permission::ManageAccount)?;
    caller.app.db.write(|db| {
        let user = User::to_change(db, caller, user, base.as_deref())?;
        grantable_to_user(caller, role, user.account)?;
        if role == Role::Viewer {
            user.ensure_not_last_administrator(db)?;
            db.execute("DELETE FROM links WHERE maker_user = ?", [user.id])?;
        }
        let lost = user.tokens_lost_as(role);
        for token in &lost {
            db.execute("DELETE FROM tokens WHERE id = ?", [token.id])?;
        }
        db.execute("UPDATE users SET role = ? WHERE id = ?", params![Json(role), user.id])?;
        Result::Ok(Warnings { warnings: revoked(&lost).into_iter().collect() })
    })
}

fn revoked(tokens: &[Token]) -> Option<String> {
    (!tokens.is_empty()).then(|| format!("that revoked {}", Token::labels(tokens)))
}

#[derive(Deserialize, JsonSchema)]
pub struct OneUser {
    pub user: i64,
    /// The user's `version`, as it was read. If it has changed since, the reply is 409.
    pub base: Option<String>,
}

/// The database removes the user's sessions and tokens, and the links for them and by them.
pub fn remove_user(caller: &Caller, OneUser { user, base }: OneUser) -> Result<Warnings> {
    caller.require(Permission::ManageAccount)?;
    caller.app.db.write(|db| {
        let user = User::to_change(db, caller, user, base.as_deref())?;
        user.ensure_not_last_administrator(db)?;
        db.execute("DELETE FROM users WHERE id = ?", [user.id])?;
        let mut warnings = stop_mail(db, caller, &user)?;
        warnings.extend(revoked(&user.tokens));
        Result::Ok(Warnings { warnings })
    })
}

/// Stops an account's alerts to a former user. Returns warnings of that, and of mail that the console cannot stop.
fn stop_mail(db: &Connection, caller: &Caller, User { email, account, .. }: &User) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    if let Some(Account { id, mut details, .. }) = account.map(|id| Account::read(db, id)).transpose()? {
        if details.invoice_email == *email {
            warnings.push(format!("invoices still go to {email}; change that in the account's details"));
        }
        if details.alert_email == *email {
            details.alert_email.clear();
            db.execute("UPDATE accounts SET details = ? WHERE id = ?", params![Json(&details), id])?;
            warnings.push(format!(
                "alerts went to {email}, and now go to nobody; give an address in the account's details"
            ));
        }
    }
    let is_alerted = caller.app.config.alerts.mail.iter().any(|address| address.eq_ignore_ascii_case(email));
    if is_alerted && caller.account.is_none() {
        warnings.push(format!("alerts still go to {email}; change `alerts` in [console]"));
    }
    Ok(warnings)
}

#[derive(Deserialize, JsonSchema)]
pub struct NewPassword {
    pub old_password: String,
    pub password: String,
}

/// A new password ends the user's other sessions, and any link that would set their password.
pub fn set_password(caller: &Caller, NewPassword { old_password, password }: NewPassword) -> Result<Nothing> {
    let app = &caller.app;
    let id = caller.user.ok_or(Problem::forbidden("this token is no user's"))?;
    let user = app.db.read(|db| User::read(db, id))?;
    if user.role != caller.role || user.account != caller.account_id() {
        return Err(Problem::forbidden("this token has another role than the user who made it"));
    }
    app.throttle.take(&[Limit { key: format!("password {id}"), tries: 5 }], &[Party::new("user", id)], clock::now())?;
    let stored = |db: &Connection| {
        let found: Option<(Option<String>,)> = row(db, "SELECT password FROM users WHERE id = ?", [id])?;
        Result::Ok(found.and_then(|(hash,)| hash))
    };
    let wrong = || Problem::field("old_password", "that is not your password");
    let old_hash = app.db.read(stored)?;
    if !secrets::is_password(old_hash.as_deref(), &old_password) {
        return Err(wrong());
    }
    let hash = secrets::hash_password("password", &password)?;
    app.db.write(|db| {
        // Hashing takes a while, in which the password may have been replaced.
        if stored(db)? != old_hash {
            return Err(wrong());
        }
        let keep_session = "UPDATE sessions SET password_changes = password_changes + 1 WHERE digest = ?";
        db.execute(keep_session, [&caller.credential])?;
        Ok(replace_password(db, id, &hash)?)
    })?;
    Ok(Nothing {})
}

/// A session counts only while it has its user's number of password changes. So this also ends one that is being
/// opened with the old password at this moment, or at a console that is cut off.
pub fn replace_password(db: &Connection, user: i64, hash: &str) -> rusqlite::Result<()> {
    let update = "UPDATE users SET password = ?, password_changes = password_changes + 1 WHERE id = ?";
    db.execute(update, params![hash, user])?;
    db.execute("DELETE FROM links WHERE user = ?", [user])?;
    let current = "SELECT password_changes FROM users WHERE id = ?1";
    db.execute(&format!("DELETE FROM sessions WHERE user = ?1 AND password_changes != ({current})"), [user]).map(drop)
}
