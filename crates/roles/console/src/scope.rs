//! The domains and pools that a deploy token is confined to.

use input::quote;
use plan::names::is_within;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::account::{self, Account};
use crate::problem::{Problem, Result};

/// A token may name this many domains, and as many pools.
const MAX_NAMES: usize = 100;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Scope {
    /// For the role `deploy`: the domains in which it may make changes, with all names below them.
    pub domains: Vec<String>,
    /// For the role `deploy`: the pools that it may change. They need not exist yet.
    pub pools: Vec<String>,
}

impl Scope {
    pub fn is_empty(&self) -> bool {
        self.domains.is_empty() && self.pools.is_empty()
    }

    /// Whether a name, in its canonical spelling, lies within one of the domains.
    pub fn has_name(&self, name: &str) -> bool {
        self.domains.iter().any(|domain| is_within(name, domain))
    }

    pub fn has_pool(&self, pool: &str) -> bool {
        self.pools.iter().any(|listed| listed == pool)
    }

    /// Validates and tidies the scope of a new token. That of an account's token must lie within the account's domains.
    pub fn checked(self, account: Option<&Account>) -> Result<Self> {
        let domain = |text: &str| {
            let why = format!("{} is not a domain such as example.com", quote(text));
            plan::host_name(text).ok_or(Problem::field("domains", why))
        };
        let domains = self.domains.iter().flat_map(|text| text.split_whitespace()).map(domain);
        let pools = self.pools.iter().map(|pool| account::required("pools", pool));
        let scope = Self {
            domains: checked_list("domains", domains.collect::<Result<_>>()?, account)?,
            pools: checked_list("pools", pools.collect::<Result<_>>()?, account)?,
        };
        if scope.is_empty() {
            return Err(Problem::field("domains", "a deploy token needs a domain or a pool"));
        }
        Ok(scope)
    }
}

fn checked_list(field: &str, mut names: Vec<String>, account: Option<&Account>) -> Result<Vec<String>> {
    names.sort();
    names.dedup();
    if names.len() > MAX_NAMES {
        return Err(Problem::field(field, format!("a token may have {MAX_NAMES} {field}")));
    }
    match names.iter().find(|name| account.is_some_and(|account| !account.owns(name))) {
        Some(name) => Err(Problem::field(field, format!("{} is not within the account's domains", quote(name)))),
        None => Ok(names),
    }
}

/// As in "example.com, pool web".
impl std::fmt::Display for Scope {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let pools = self.pools.iter().map(|pool| format!("pool {pool}"));
        let all: Vec<String> = self.domains.iter().cloned().chain(pools).collect();
        f.write_str(&all.join(", "))
    }
}
