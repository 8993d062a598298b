//! Users, API tokens and the audit log.

use rusqlite::{Connection, params};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::accounts::{self, OneAccount};
use super::common::{Listing, Nothing, Paging};
use crate::caller::{Caller, Need, Role};
use crate::clock::{self, DAY, Seconds};
use crate::jobs::outbox::{Channel, Letter};
use crate::problem::{Problem, Result};
use crate::store::{Json, count, row, rows};
use crate::{account, secrets};

const LINK_LIFETIME: Seconds = 7 * DAY;
/// Of users, and of tokens: for one account, and for the provider.
const MOST: [usize; 2] = [50, 1000];

#[derive(Deserialize, JsonSchema)]
pub struct OfAccount {
    /// All that the caller sees, if it is left out.
    pub account: Option<i64>,
    #[serde(flatten)]
    pub paging: Paging,
}

/// The account that a caller acts on: their own, or for an administrator any or none.
pub fn whose(caller: &Caller, account: Option<i64>) -> Result<Option<i64>> {
    caller.need(Need::Books)?;
    account.or(caller.account_id()).map(|account| Ok(accounts::get(caller, OneAccount { account })?.id)).transpose()
}

/// A page of a table that has an `account`, the newest first.
fn listed<R, T>(
    caller: &Caller,
    OfAccount { account, paging }: OfAccount,
    [columns, table]: [&str; 2],
    shown: fn(R) -> T,
) -> Result<Listing<T>>
where
    R: for<'a> TryFrom<&'a rusqlite::Row<'a>, Error = rusqlite::Error>,
{
    let account = whose(caller, account)?;
    let rest = format!("FROM {table} {}", account.map(|id| format!("WHERE account = {id}")).unwrap_or_default());
    caller.app.db.read(|db| {
        let items = rows(db, &format!("SELECT {columns} {rest} ORDER BY id DESC {}", paging.sql()), [])?;
        Ok(paging.listing(items.into_iter().map(shown).collect(), count(db, &rest, [])?))
    })
}

/// Nobody can give more than they have.
fn grantable(caller: &Caller, role: Role, account: Option<i64>) -> Result<Option<i64>> {
    match (role, whose(caller, account)?) {
        (Role::Admin | Role::Payments, _) if caller.account.is_some() => {
            Err(Problem::forbidden("that role is the provider's"))
        }
        (Role::Admin | Role::Payments, Some(_)) => Err(Problem::field("role", "that role has no account")),
        (Role::Customer, None) => Err(Problem::field("account", "a customer needs an account")),
        (_, account) => Ok(account),
    }
}

fn ensure_room(db: &Connection, table: &str, account: Option<i64>) -> Result<()> {
    let most = MOST[usize::from(account.is_none())];
    let has_room = count(db, &format!("FROM {table} WHERE account IS ?"), [account])? < most;
    has_room.then_some(()).ok_or(Problem::conflict(format!("there are {most} {table} already; remove one")))
}

#[derive(Serialize, JsonSchema)]
pub struct User {
    pub id: i64,
    pub email: String,
    pub role: Role,
    pub account: Option<i64>,
    /// False until the invitation is taken up.
    pub has_password: bool,
}

pub fn users(caller: &Caller, question: OfAccount) -> Result<Listing<User>> {
    let user = |(id, email, Json(role), account, has_password)| User { id, email, role, account, has_password };
    listed(caller, question, ["id, email, role, account, password IS NOT NULL", "users"], user)
}

#[derive(Deserialize, JsonSchema)]
pub struct Invite {
    pub email: String,
    /// A user who is known keeps their role and account.
    pub role: Role,
    pub account: Option<i64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Invitation {
    pub email: String,
    /// It works once, within seven days.
    pub link: String,
    /// An administrator's invitation is also mailed, if mail is set up.
    pub mailed: bool,
}

pub fn invite(caller: &Caller, Invite { email, role, account }: Invite) -> Result<Invitation> {
    caller.need(Need::Books)?;
    let (app, email, secret) = (&caller.app, account::email("email", &email)?, secrets::random()?);
    let (link, mailed) =
        (format!("{}/join/{secret}", app.url), caller.role == Role::Admin && app.config.mail.is_some());
    let granted = grantable(caller, role, account);
    app.db.write(|db| {
        let user = match row::<(i64, Option<i64>)>(db, "SELECT id, account FROM users WHERE email = ?", [&email])? {
            Some((_, Some(theirs))) if role == Role::Admin => {
                return granted.clone().and(Err(Problem::field(
                    "email",
                    format!("that is a user of account {theirs}; remove them first"),
                )));
            }
            Some((user, theirs)) if caller.account_id().or(account).is_none_or(|own| Some(own) == theirs) => user,
            Some(_) => return granted.clone().and(Err(Problem::field("email", "that address has a login elsewhere"))),
            None if role == Role::Payments => return Err(Problem::field("role", "that role is only for tokens")),
            None => add_user(db, &email, (role, granted.clone()?), None)?,
        };
        db.execute("DELETE FROM links WHERE user = ?", [user])?;
        db.execute(
            "INSERT INTO links (digest, user, expires) VALUES (?, ?, ?)",
            params![secrets::digest(&secret), user, clock::now() + LINK_LIFETIME],
        )?;
        let subject = format!("Your login at {}", app.config.provider.0);
        let body = format!("Choose your password here. The link works once, within seven days.\n\n{link}\n");
        if mailed {
            Letter { channel: Channel::Mail, to: &email, subject: &subject, body: &body, invoice: None }.post(db)?;
        }
        Ok(())
    })?;
    Ok(Invitation { email, link, mailed })
}

pub fn add_user(
    db: &Connection,
    email: &str,
    (role, account): (Role, Option<i64>),
    password: Option<&str>,
) -> Result<i64> {
    ensure_room(db, "users", account)?;
    if count(db, "FROM users WHERE email = ?", [email])? > 0 {
        return Err(Problem::field("email", "that address has a login already"));
    }
    let insert = "INSERT INTO users (email, role, account, password, created) VALUES (?, ?, ?, ?, ?)";
    Ok(db.prepare(insert)?.insert(params![email, Json(role), account, password, clock::now()])?)
}

pub fn administrators(db: &Connection) -> rusqlite::Result<usize> {
    count(db, "FROM users WHERE role = ? AND password IS NOT NULL", [Json(Role::Admin)])
}

#[derive(Deserialize, JsonSchema)]
pub struct OneUser {
    pub user: i64,
}

fn remove(caller: &Caller, db: &Connection, what: &str, id: i64) -> Result<Nothing> {
    caller.need(Need::Books)?;
    let removed = db.execute(
        &format!("DELETE FROM {what}s WHERE id = ?1 AND (?2 IS NULL OR account = ?2)"),
        params![id, caller.account_id()],
    )?;
    if removed > 0 { Ok(Nothing {}) } else { Err(Problem::missing(what)) }
}

pub fn remove_user(caller: &Caller, OneUser { user }: OneUser) -> Result<Nothing> {
    caller.app.db.write(|db| {
        let (before, removed) = (administrators(db)?, remove(caller, db, "user", user)?);
        if before > 0 && administrators(db)? == 0 {
            Err(Problem::conflict("that is the last administrator"))
        } else {
            Ok(removed)
        }
    })
}

#[derive(Deserialize, JsonSchema)]
pub struct NewPassword {
    pub old_password: String,
    pub password: String,
}

/// It ends the user's other sessions.
pub fn set_password(caller: &Caller, NewPassword { old_password, password }: NewPassword) -> Result<Nothing> {
    let (app, user) = (&caller.app, caller.user.ok_or(Problem::forbidden("this token is no user's"))?);
    app.throttle.take(&[(format!("password {user}"), 5)], clock::now())?;
    let hash: Option<(Option<String>,)> =
        app.db.read(|db| row(db, "SELECT password FROM users WHERE id = ?", [user]))?;
    if !secrets::is_password(hash.and_then(|(hash,)| hash).as_deref(), &old_password) {
        return Err(Problem::field("old_password", "that is not your password"));
    }
    let hash = secrets::hash_password("password", &password)?;
    app.db.write(|db| {
        db.execute("UPDATE users SET password = ? WHERE id = ?", params![hash, user])?;
        db.execute("DELETE FROM sessions WHERE user = ? AND digest != ?", params![user, caller.credential])
    })?;
    Ok(Nothing {})
}

#[derive(Serialize, JsonSchema)]
pub struct Token {
    pub id: i64,
    pub name: String,
    pub role: Role,
    pub account: Option<i64>,
    pub created: String,
}

pub fn tokens(caller: &Caller, question: OfAccount) -> Result<Listing<Token>> {
    let token =
        |(id, name, Json(role), account, created)| Token { id, name, role, account, created: clock::text(created) };
    listed(caller, question, ["id, name, role, account, created", "tokens"], token)
}

#[derive(Deserialize, JsonSchema)]
pub struct NewToken {
    /// What it is for.
    pub name: String,
    pub role: Role,
    pub account: Option<i64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Secret {
    pub id: i64,
    pub token: String,
}

pub fn create_token(caller: &Caller, NewToken { name, role, account }: NewToken) -> Result<Secret> {
    let (account, name) = (grantable(caller, role, account)?, account::required("name", &name)?);
    let token = format!("waypost_{}", secrets::random()?);
    let values = params![secrets::digest(&token), name, Json(role), account, caller.user, clock::now()];
    let id = caller.app.db.write(|db| {
        ensure_room(db, "tokens", account)?;
        let insert = "INSERT INTO tokens (digest, name, role, account, user, created) VALUES (?, ?, ?, ?, ?, ?)";
        Result::Ok(db.prepare(insert)?.insert(values)?)
    })?;
    Ok(Secret { id, token })
}

#[derive(Deserialize, JsonSchema)]
pub struct OneToken {
    /// Its id.
    pub token: i64,
}

pub fn revoke_token(caller: &Caller, OneToken { token }: OneToken) -> Result<Nothing> {
    caller.app.db.write(|db| remove(caller, db, "token", token))
}

#[derive(Serialize, JsonSchema)]
pub struct Deed {
    pub time: String,
    pub account: Option<i64>,
    pub actor: String,
    pub address: String,
    pub action: String,
    pub detail: String,
}

pub fn audit(caller: &Caller, question: OfAccount) -> Result<Listing<Deed>> {
    let deed = |(time, account, actor, address, action, detail)| Deed {
        time: clock::text(time),
        account,
        actor,
        address,
        action,
        detail,
    };
    listed(caller, question, ["time, account, actor, address, action, detail", "audit"], deed)
}
