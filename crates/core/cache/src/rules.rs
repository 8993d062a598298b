//! What the operator says of an origin's paths.

use std::borrow::Cow;

use crate::{Millis, target};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    /// The lifetime of a response that states none.
    pub default_ttl: Option<Millis>,
    /// The operator has set `default_ttl` for this very path, and so vouches that its pages are the same for everyone.
    pub is_impersonal: bool,
    /// The longest that a response is used without asking the origin, whatever its lifetime.
    pub revalidate: Option<Millis>,
    pub query: Query,
    pub heeds_clients: bool,
    pub is_cached: bool,
}

impl Default for Rule {
    fn default() -> Self {
        Self {
            default_ttl: None,
            is_impersonal: false,
            revalidate: None,
            query: Query::Keep,
            heeds_clients: true,
            is_cached: true,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rules {
    pub general: Rule,
    /// The rules for parts of the site, each after its decoded path prefix. The longest prefix comes first.
    pub paths: Vec<(Vec<u8>, Rule)>,
}

impl Rules {
    pub fn of(&self, target: &str) -> &Rule {
        let path = target::plain(target::path(target));
        self.paths.iter().find(|(prefix, _)| path.starts_with(prefix)).map_or(&self.general, |(_, rule)| rule)
    }
}

/// What is made of a query string. A name that ends in `*` is a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Query {
    Keep,
    Ignore,
    Sort,
    Only(Vec<String>),
    Except(Vec<String>),
}

impl Query {
    /// The target for the key and for the origin alike: what one client added must not shape what all are given.
    pub fn apply<'a>(&self, target: &'a str) -> Cow<'a, str> {
        if *self == Self::Keep {
            return target.into();
        }
        let Some((path, query)) = target.split_once('?') else { return target.into() };
        let name = |pair: &'a str| pair.split('=').next().unwrap_or_default();
        let is_in = |names: &[String], pair: &'a str| {
            let name = target::decoded(name(pair));
            names.iter().any(|listed| match listed.strip_suffix('*') {
                Some(prefix) => name.starts_with(prefix.as_bytes()),
                None => *name == *listed.as_bytes(),
            })
        };
        let is_kept = |pair: &&'a str| match self {
            Self::Only(names) => is_in(names, pair),
            Self::Except(names) => !is_in(names, pair),
            other => *other != Self::Ignore,
        };
        let mut pairs: Vec<&str> = query.split('&').filter(|pair| !pair.is_empty()).filter(is_kept).collect();
        pairs.sort_by_key(|pair| name(pair));
        if pairs.is_empty() { path.into() } else { format!("{path}?{}", pairs.join("&")).into() }
    }
}
