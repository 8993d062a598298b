//! Links by which someone chooses a password.
//!
//! Whoever holds a link can take over the login that it is for. So a user has at most one, and it lasts only while its
//! maker could make it again: the database removes it with the user or the token that made it.

use hyper::StatusCode;
use rusqlite::{Connection, Params, params};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::{Listing, Nothing};
use super::logins::{self, OfAccount, User, target_account};
use crate::account::Account;
use crate::caller::{Caller, Permission, Role};
use crate::clock::{self, DAY, Seconds};
use crate::jobs::outbox::{Channel, OutgoingMessage};
use crate::problem::{Problem, Result};
use crate::store::{count, rows};
use crate::{App, secrets};

const LIFETIME: Seconds = 7 * DAY;
const SETUP_LIFETIME: Seconds = DAY;
/// A link's id is the start of its digest, which is the same on every console and does not give the link away.
const ID_COLUMN: &str = "substr(digest, 1, 16)";

#[derive(Serialize, JsonSchema)]
pub struct Link {
    pub id: String,
    /// This and `email` are null for the link that creates the first administrator.
    pub user: Option<i64>,
    pub email: Option<String>,
    pub account: Option<i64>,
    /// Null for one from a release that did not record it.
    pub made_by: Option<String>,
    pub expires: String,
}

/// The links that work, as SQL from FROM to the end of a condition.
///
/// Version 1 of the database did not record who made a link. Such a link works only while the audit log shows that
/// nobody at all has lost access or changed a password since it was made. That is decided at each use and not by the
/// migration, since a console of version 1 may still be making links and removing users.
fn working_links() -> String {
    format!(
        "FROM links LEFT JOIN users ON users.id = user LEFT JOIN accounts ON accounts.id = users.account
        WHERE expires > unixepoch() AND terms ->> 'state' IS NOT 'closed' AND CASE
            WHEN user IS NULL THEN NOT EXISTS (SELECT 1 {administrators})
            WHEN maker IS NULL THEN NOT EXISTS (SELECT 1 FROM audit WHERE audit.id >= (expires - {LIFETIME}) * 1000000
                AND action IN ('remove_user', 'set_role', 'revoke_token', 'set_password'))
            ELSE true END",
        administrators = logins::ADMINISTRATORS
    )
}

impl Link {
    /// Selects among the links that work. `condition` is a further SQL condition, and may end in ORDER BY or LIMIT.
    fn select(db: &Connection, condition: &str, values: impl Params) -> rusqlite::Result<Vec<Self>> {
        let link = |(id, user, email, account, made_by, expires)| Self {
            id,
            user,
            email,
            account,
            made_by,
            expires: clock::text(expires),
        };
        let query = format!(
            "SELECT {ID_COLUMN}, user, email, users.account, maker, expires {} AND {condition}",
            working_links()
        );
        Ok(rows(db, &query, values)?.into_iter().map(link).collect())
    }

    pub fn read(db: &Connection, id: &str) -> Result<Self> {
        Self::select(db, &format!("{ID_COLUMN} = ?"), [id])?.pop().ok_or(Problem::missing("link"))
    }

    pub fn for_user(db: &Connection, user: i64) -> rusqlite::Result<Option<Self>> {
        Ok(Self::select(db, "user = ?", [user])?.pop())
    }

    pub fn by_secret(db: &Connection, secret: &str) -> Result<Self> {
        let gone = "this link has been used or cancelled, or has expired; ask for a new one";
        Self::select(db, "digest = ?", [secrets::digest(secret)])?.pop().ok_or(Problem::new(StatusCode::GONE, gone))
    }

    pub fn maker(&self) -> &str {
        self.made_by.as_deref().unwrap_or("someone")
    }
}

pub fn links(caller: &Caller, OfAccount { account, paging }: OfAccount) -> Result<Listing<Link>> {
    let account = [target_account(caller, account)?];
    let of_account = "(?1 IS NULL OR users.account = ?1)";
    caller.app.db.read(|db| {
        let items = Link::select(db, &format!("{of_account} ORDER BY expires DESC, digest {}", paging.sql()), account)?;
        Ok(paging.listing(items, count(db, &format!("{} AND {of_account}", working_links()), account)?))
    })
}

#[derive(Deserialize, JsonSchema)]
pub struct OneLink {
    /// Its id.
    pub link: String,
}

/// Anyone may cancel the link that is for their own login.
pub fn cancel(caller: &Caller, OneLink { link }: OneLink) -> Result<Nothing> {
    if caller.person().is_none() {
        caller.require(Permission::ManageAccount)?;
    }
    caller.app.db.write(|db| {
        let Link { user, account, .. } = Link::read(db, &link)?;
        let is_own = user.is_some() && user == caller.person();
        let is_managed =
            caller.may(Permission::ManageAccount) && caller.account_id().is_none_or(|id| Some(id) == account);
        if !(is_own || is_managed) {
            return Err(Problem::missing("link"));
        }
        db.execute("DELETE FROM links WHERE user IS ?", [user])?;
        Ok(Nothing {})
    })
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Invitation {
    pub email: String,
    /// It works once, within seven days.
    pub link: String,
    /// An administrator's invitation is also mailed, if mail is set up.
    pub mailed: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// Makes a link in place of any that the user has, and tells the user.
pub fn make(db: &Connection, caller: &Caller, user: &User) -> Result<Invitation> {
    let app = &caller.app;
    let secret = secrets::random()?;
    let link = format!("{}/join/{secret}", app.url);
    let maker = caller.name_for(user.account);
    let mailed = caller.role == Role::Admin && app.config.mail.is_some();

    db.execute("DELETE FROM links WHERE user = ?", [user.id])?;
    let notice = format!(
        "{maker} has made a link that sets a new password for your login. If you did not ask for that, log in at {} \
         and cancel the link.\n",
        app.url
    );
    let mut message_id = None;
    if mailed {
        let notice = if user.has_password { format!("\n{notice}") } else { String::new() };
        let body = format!("Choose your password here. The link works once, within seven days.\n\n{link}\n{notice}");
        mail(app, db, &user.email, &body)?;
        message_id = Some(db.last_insert_rowid());
    } else {
        notify(app, db, user, &notice)?;
    }
    db.execute(
        "INSERT INTO links (digest, user, expires, maker, maker_user, maker_token, letter) VALUES (?, ?, ?, ?, ?, ?, ?)",
        params![secrets::digest(&secret), user.id, clock::now() + LIFETIME, maker, caller.user, caller.token, message_id],
    )?;
    Ok(Invitation { email: user.email.clone(), link, mailed, warnings: Vec::new() })
}

/// Makes the link that creates the first administrator, in place of the last such.
pub fn make_first(app: &App, db: &Connection) -> Result<String> {
    let secret = secrets::random()?;
    db.execute("DELETE FROM links WHERE user IS NULL", [])?;
    db.execute(
        "INSERT INTO links (digest, expires, maker) VALUES (?, ?, 'the console')",
        params![secrets::digest(&secret), clock::now() + SETUP_LIFETIME],
    )?;
    Ok(format!("{}/setup/{secret}", app.url))
}

/// Sets a user's password through their link, and tells them if that replaces one.
pub fn redeem(app: &App, db: &Connection, link: &Link, user: &User, hash: &str) -> Result<()> {
    logins::replace_password(db, user.id, hash)?;
    // The login may have been stolen, and then its links are the thief's.
    db.execute("DELETE FROM links WHERE maker_user = ?", [user.id])?;
    if user.role == Role::Admin {
        db.execute("DELETE FROM links WHERE user IS NULL", [])?;
    }
    let notice = format!(
        "The password of your login at {} was changed through a link that {} made. If that was not your doing, tell \
         an administrator at once.\n",
        app.url,
        link.maker()
    );
    notify(app, db, user, &notice)
}

/// Mails a user who has a password to lose. Anyone can sign up under any address, so nothing goes to the users of an
/// account that the provider has not approved.
fn notify(app: &App, db: &Connection, user: &User, notice: &str) -> Result<()> {
    let account = user.account.map(|id| Account::read(db, id)).transpose()?;
    if user.has_password && app.config.mail.is_some() && account.is_none_or(|account| account.is_served()) {
        mail(app, db, &user.email, notice)?;
    }
    Ok(())
}

fn mail(app: &App, db: &Connection, to: &str, body: &str) -> rusqlite::Result<()> {
    let subject = format!("Your login at {}", app.config.provider.name);
    OutgoingMessage { channel: Channel::Mail, to, subject: &subject, body, invoice: None }.post(db)
}
