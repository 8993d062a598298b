//! The audit log's words for users, password links and tokens.

use super::description::{Affected, Description};
use crate::account::Account;
use crate::api::links::{Link, OneLink};
use crate::api::logins::{Invite, NewPassword, NewRole, OneUser, User};
use crate::api::tokens::{OneToken, Secret, Token};
use crate::caller::{Caller, Role};
use crate::problem::{Problem, Result};

/// "viewer of Acme", or "administrator".
fn role_in_words(caller: &Caller, role: Role, account: Option<i64>) -> Result<String> {
    let Some(account) = account else { return Ok(role.noun().into()) };
    Ok(format!("{} of {}", role.noun(), caller.app.db.read(|db| Account::read(db, account))?.details.name))
}

/// A user's removal or demotion. An administrator may have made tokens for customers, who are told that they lose them.
fn with_revoked_tokens(user: &User, change: &str, tokens: &[Token]) -> Description {
    if tokens.is_empty() {
        return Description::of(user.account, change.into());
    }
    let item = |token: &Token| Affected { account: token.account, words: token.label() };
    Description::of_items(&Vec::from_iter(tokens.iter().map(item)), |tokens| {
        format!("{change}, which revoked {tokens}")
    })
}

pub fn invite(caller: &Caller, input: &Invite) -> Result<Description> {
    let email = crate::account::email("email", &input.email)?;
    if let Some(user) = caller.app.db.read(|db| User::by_email(db, &email))? {
        return Ok(Description::of(user.account, format!("Made a password link for {email}")));
    }
    let account = input.account.or(caller.account_id());
    let role_in_words = role_in_words(caller, input.role.unwrap_or(Role::Viewer), account)?;
    Ok(Description::of(account, format!("Invited {email} as {role_in_words}")))
}

pub fn set_role(caller: &Caller, input: &NewRole) -> Result<Description> {
    let user = caller.app.db.read(|db| User::read(db, input.user))?;
    if user.role == input.role {
        return Ok(Description::nothing());
    }
    let change = format!("Changed {} from {} to {}", user.email, user.role.noun(), input.role.noun());
    Ok(with_revoked_tokens(&user, &change, &user.tokens_lost_as(input.role)))
}

pub fn remove_user(caller: &Caller, input: &OneUser) -> Result<Description> {
    let user = caller.app.db.read(|db| User::read(db, input.user))?;
    let role_in_words = role_in_words(caller, user.role, user.account)?;
    let account = user.account.map(|id| caller.app.db.read(|db| Account::read(db, id))).transpose()?;
    let is_alerted = account.is_some_and(|account| account.details.alert_email == user.email);
    let alerts = if is_alerted { " and the address for its alerts" } else { "" };
    Ok(with_revoked_tokens(&user, &format!("Removed {}, {role_in_words}{alerts}", user.email), &user.tokens))
}

pub fn set_password(caller: &Caller, _: &NewPassword) -> Result<Description> {
    let user = caller.app.db.read(|db| User::read(db, caller.user.ok_or(Problem::missing("user"))?))?;
    Ok(Description::of(user.account, format!("Changed the password of {}", user.email)))
}

pub fn cancel_link(caller: &Caller, input: &OneLink) -> Result<Description> {
    let link = caller.app.db.read(|db| Link::read(db, &input.link))?;
    Ok(match link.email {
        Some(email) => Description::of(link.account, format!("Cancelled the password link for {email}")),
        None => Description::of([], "Cancelled the link that creates the first administrator".into()),
    })
}

pub fn create_token(caller: &Caller, made: &Secret) -> Result<Description> {
    of_token(caller, "Made", made.id)
}

pub fn revoke_token(caller: &Caller, input: &OneToken) -> Result<Description> {
    of_token(caller, "Revoked", input.token)
}

fn of_token(caller: &Caller, verb: &str, id: i64) -> Result<Description> {
    let Token { name, role, account, scope, .. } = caller.app.db.read(|db| Token::read(db, id))?;
    let role = role_in_words(caller, role, account)?;
    let scope = if scope.is_empty() { String::new() } else { format!(", for {scope}") };
    Ok(Description::of(account, format!("{verb} token {id} ({name}), with the role {role}{scope}")))
}
