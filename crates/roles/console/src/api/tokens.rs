//! API tokens. One belongs to the user who made it, directly or through other tokens, and goes with that user.

use rusqlite::{Connection, Params, Row, params};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::audit::list;
use super::common::Listing;
use super::logins::{OfAccount, Warnings, ensure_room, grantable, target_account};
use crate::account::Account;
use crate::caller::{Caller, Permission, Role};
use crate::problem::{Problem, Result};
use crate::scope::Scope;
use crate::store::{Json, count};
use crate::{account, clock, secrets};

#[derive(Clone, Serialize, JsonSchema)]
pub struct Token {
    pub id: i64,
    pub name: String,
    pub role: Role,
    pub account: Option<i64>,
    pub created: String,
    /// Null for one from a release that did not record it.
    pub made_by: Option<String>,
    #[serde(flatten)]
    pub scope: Scope,
}

impl Token {
    /// `condition` is the SQL that follows WHERE.
    pub fn select(db: &Connection, condition: &str, values: impl Params) -> rusqlite::Result<Vec<Self>> {
        let query = format!("SELECT id, name, role, account, created, maker, scope FROM tokens WHERE {condition}");
        db.prepare_cached(&query)?.query_map(values, Self::of_row)?.collect()
    }

    fn of_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        let Json(role) = row.get("role")?;
        let scope: Option<Json<Scope>> = row.get("scope")?;
        Ok(Self {
            id: row.get("id")?,
            name: row.get("name")?,
            role,
            account: row.get("account")?,
            created: clock::text(row.get("created")?),
            made_by: row.get("maker")?,
            scope: scope.map(|Json(scope)| scope).unwrap_or_default(),
        })
    }

    pub fn read(db: &Connection, id: i64) -> Result<Self> {
        Self::select(db, "id = ?", [id])?.pop().ok_or(Problem::missing("token"))
    }

    /// As in `the payments token "card processor"`.
    pub fn label(&self) -> String {
        format!("the {} token \u{201c}{}\u{201d}", self.role.noun(), self.name)
    }

    pub fn labels(tokens: &[Self]) -> String {
        list(&Vec::from_iter(tokens.iter().map(Self::label)))
    }
}

pub fn tokens(caller: &Caller, OfAccount { account, paging }: OfAccount) -> Result<Listing<Token>> {
    let account = [target_account(caller, account)?];
    let of_account = "(?1 IS NULL OR account = ?1)";
    caller.app.db.read(|db| {
        let items = Token::select(db, &format!("{of_account} ORDER BY id DESC {}", paging.sql()), account)?;
        Ok(paging.listing(items, count(db, &format!("FROM tokens WHERE {of_account}"), account)?))
    })
}

#[derive(Deserialize, JsonSchema)]
pub struct NewToken {
    /// What it is for.
    pub name: String,
    pub role: Role,
    pub account: Option<i64>,
    #[serde(flatten)]
    pub scope: Scope,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Secret {
    pub id: i64,
    pub token: String,
}

pub fn create(caller: &Caller, NewToken { name, role, account, scope }: NewToken) -> Result<Secret> {
    let account = grantable(caller, role, account)?;
    let name = account::required("name", &name)?;
    let scope = checked_scope(caller, role, account, scope)?;
    let token = format!("waypost_{}", secrets::random()?);
    let id = caller.app.db.write(|db| {
        ensure_room(db, "tokens", account)?;
        let insert = "INSERT INTO tokens (digest, name, role, account, user, created, maker, maker_token, scope)
            VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)";
        Result::Ok(db.prepare(insert)?.insert(params![
            secrets::digest(&token),
            name,
            Json(role),
            account,
            caller.user,
            clock::now(),
            caller.name_for(account),
            caller.token,
            scope.as_ref().map(Json)
        ])?)
    })?;
    Ok(Secret { id, token })
}

/// Another role is refused a scope, since its token would not be confined to it.
fn checked_scope(caller: &Caller, role: Role, account: Option<i64>, scope: Scope) -> Result<Option<Scope>> {
    if role == Role::Deploy {
        let account = account.map(|id| caller.app.db.read(|db| Account::read(db, id))).transpose()?;
        return scope.checked(account.as_ref()).map(Some);
    } else if scope.is_empty() {
        return Ok(None);
    }
    let field = if scope.domains.is_empty() { "pools" } else { "domains" };
    Err(Problem::field(field, "only the role `deploy` is confined to domains and pools"))
}

#[derive(Deserialize, JsonSchema)]
pub struct OneToken {
    /// Its id.
    pub token: i64,
}

/// The links that the token made go with it. The tokens that it made stay, since a token is replaced by making its
/// successor with it and then revoking it.
pub fn revoke(caller: &Caller, OneToken { token }: OneToken) -> Result<Warnings> {
    caller.require(Permission::ManageAccount)?;
    caller.app.db.write(|db| {
        let values = params![token, caller.account_id()];
        if db.execute("DELETE FROM tokens WHERE id = ?1 AND (?2 IS NULL OR account = ?2)", values)? == 0 {
            return Err(Problem::missing("token"));
        }
        let mut warnings = Vec::new();
        let made = Token::select(db, "maker_token = ?", [token])?;
        if !made.is_empty() {
            warnings.push(format!("the tokens that it made still work: {}", Token::labels(&made)));
        }
        Ok(Warnings { warnings })
    })
}
