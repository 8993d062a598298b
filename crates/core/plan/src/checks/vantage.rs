//! A check's `from`: the sites that make it, and vote on its server's health.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::sync::Arc;

use input::{Problems, Value};
use steer::{MAX_SITES, SiteId, Target};

use crate::sites;

/// How many of a list's sites are named where a check is shown.
const MAX_NAMED: usize = 8;

/// How a check from several sites is judged.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Voting {
    pub from: Vantage,
    /// How many results in a row turn one site's vote to up.
    pub rise: u32,
    /// How many turn it to down.
    pub fall: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Vantage {
    All,
    Count(usize),
    /// The sites go by name, so that the check is the same under any plan.
    Listed(BTreeSet<Arc<str>>),
}

impl Vantage {
    pub(super) fn read(value: Value, sites: &HashMap<String, SiteId>, problems: &mut Problems) -> Option<Self> {
        let wanted = format!("\"all\", a number of sites from 1 to {MAX_SITES}, or a list of sites' names");
        if value.as_text().is_some_and(|text| text.trim().eq_ignore_ascii_case("all")) {
            return Some(Self::All);
        }
        if let Some(number) = value.as_integer() {
            let count = usize::try_from(number).ok().filter(|count| (1..=MAX_SITES).contains(count));
            return count.map(Self::Count).or_else(|| value.wrong(&wanted, problems));
        }
        let place = value.place.clone();
        let items = value.into_list();
        if items.is_empty() {
            problems.error(&place, format!("`from` is an empty list; it must be {wanted}"));
        }
        let mut names = BTreeSet::new();
        for item in items {
            let Some(name) = item.as_text().or_else(|| item.wrong(&wanted, problems)) else { continue };
            if sites::find(sites, name, "this check is made from", &item.place, problems).is_some() {
                names.insert(name.into());
            }
        }
        Some(Self::Listed(names))
    }

    /// The sites that are to check `target`, given those that have a probe.
    ///
    /// A number of sites is chosen by a rendezvous hash. So nodes agree without talking, the work is spread over all
    /// the probes, and a probe that comes or goes moves only its own share.
    pub fn sites(&self, target: &Target, with_probe: &BTreeSet<Arc<str>>) -> BTreeSet<Arc<str>> {
        match self {
            Self::All => with_probe.clone(),
            Self::Listed(sites) => sites.clone(),
            Self::Count(count) => {
                let seed = wire::digest(0, target.to_string().as_bytes());
                let mut ranked: Vec<&Arc<str>> = with_probe.iter().collect();
                ranked.sort_by_cached_key(|site| wire::mix(wire::digest(seed, site.as_bytes())));
                ranked.into_iter().take(*count).cloned().collect()
            }
        }
    }
}

impl fmt::Display for Vantage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("all sites"),
            Self::Count(1) => f.write_str("1 site"),
            Self::Count(count) => write!(f, "{count} sites"),
            Self::Listed(sites) => {
                let named: Vec<&str> = sites.iter().take(MAX_NAMED).map(|site| &**site).collect();
                f.write_str(&named.join(", "))?;
                match sites.len() - named.len() {
                    0 => Ok(()),
                    more => write!(f, " and {more} more"),
                }
            }
        }
    }
}
