//! `[resolver]`: what a restart changes, and what a reload does.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use input::{Files, Problems, Table, did_you_mean, quote};
use ipnet::IpNet;
use netmap::AddressMap;
use plan::Plan;
use wire::{Name, Rtype, name};

use crate::classes::{Classes, EcsChoice, Unclassed};
use crate::link::Millis;
use crate::policy::{self, Policy};
use crate::routes::Routes;

const DEFAULT_MEMORY: u64 = 256 << 20;
const MIN_MEMORY: u64 = 1 << 20;
const DAY: Duration = Duration::from_secs(86_400);
const DEFAULT_CLIENT_LIMIT: u32 = 1000;

/// What a source may do.
#[derive(Clone, Copy)]
pub struct Rights(u32);

impl Rights {
    pub const ASK: u32 = 1;
    pub const FORWARD: u32 = 2;
    pub const PROBE: u32 = 4;

    #[inline]
    pub fn to(self, right: u32) -> bool {
        self.0 & right != 0
    }
}

pub struct Rules {
    rights: AddressMap,
    pub(crate) classes: Classes,
    pub(crate) routes: Routes,
    pub(crate) subnet_domains: BTreeSet<Name>,
    pub(crate) policy: Policy,
    pub(crate) memory: usize,
    pub(crate) prefetches: bool,
    pub(crate) minimises: bool,
    /// How long after its end a link may still be given.
    pub(crate) stale: Millis,
    /// How many queries one client may have waiting.
    pub(crate) client_limit: u32,
    /// How many queries one client may send in a second.
    pub(crate) rate_limit: Option<u32>,
}

/// `plan` is absent if it has errors, and then so are the rules.
pub fn read_config(
    mut table: Table,
    plan: Option<&Plan>,
    files: &dyn Files,
    problems: &mut Problems,
) -> (listen::Config, Option<Rules>) {
    let config = listen::Config::read(&mut table, ([127, 0, 0, 1], 5301).into(), problems);
    let rights = rights(&mut table, &config, problems);
    let routes = Routes::read(&mut table, &config.listen, files, problems);
    let domain =
        |text: &str| if text.starts_with('*') || text.is_empty() { None } else { plan::names::domain(text).ok() };
    let wanted = "a domain name, which stands for all below it too, such as \"cdn.example\"; or \".\" for all";
    let subnet_domains: BTreeSet<Name> =
        table.list("subnet_domains").iter().filter_map(|value| value.parsed(wanted, problems, domain)).collect();
    let unclassed = table.take("unclassed").and_then(|value| {
        let choices = [("none", Unclassed::None), ("subnet", Unclassed::Subnet), ("network", Unclassed::Network)];
        let choice = value.choice(&choices, problems)?;
        if choice == Unclassed::Network && plan.is_some_and(|plan| !plan.geography.knows(|facts| facts.asn.is_some())) {
            problems.error(
                &value.place,
                "`unclassed` is \"network\", but no `geo` database gives AS numbers; add one that does",
            );
        } else if choice != Unclassed::None && subnet_domains.is_empty() {
            problems.warn(
                &value.place,
                "`unclassed` has no effect, since no subnet is sent anywhere; set `subnet_domains`",
            );
        }
        Some(choice)
    });
    if let Some(plan::Membership { represent, subscribers }) = plan.map(|plan| &plan.membership) {
        if let Some((place, _)) =
            represent.iter().find(|(_, prefixes)| subnet_domains.is_empty() && *prefixes != [None; 2])
        {
            problems.warn(
                place,
                "`represent` has no effect, since no subnet is sent anywhere; set `subnet_domains` in [resolver]",
            );
        }
        if !subscribers.is_empty() && !rights.starts().any(|(_, rights)| Rights(rights).to(Rights::FORWARD)) {
            problems.warn(
                &table.place,
                "nobody's subscriber IDs are believed, so no class's `subscribers` can match; set `trusted_forwarders`",
            );
        }
    }
    let classes = plan.map(|plan| {
        let classes = Classes::new(plan, unclassed.unwrap_or(Unclassed::None), files, problems);
        if !subnet_domains.is_empty() {
            classes.warn_of_missing_prefixes(plan, problems);
        }
        classes
    });
    let policy = read_policy(&mut table, classes.as_ref(), files, problems);

    let memory = table.take("memory").and_then(|value| value.size(MIN_MEMORY, problems));
    let prefetches = table.take("prefetch").and_then(|value| value.flag(problems)).unwrap_or(true);
    let minimises = table.take("minimise").and_then(|value| value.flag(problems)).unwrap_or(true);
    let stale = table.take("stale").and_then(|value| value.duration(Duration::ZERO..=7 * DAY, problems)).unwrap_or(DAY);
    let mut limit = |key| table.take(key).and_then(|value| value.integer(1..=10_000_000, problems));
    let client_limit = limit("client_limit");
    let rate_limit = limit("rate_limit");
    table.finish("[resolver]", problems);
    let rules = classes.map(|classes| Rules {
        rights,
        classes,
        routes,
        subnet_domains,
        policy,
        memory: memory.unwrap_or(DEFAULT_MEMORY) as usize,
        prefetches,
        minimises,
        stale: stale.as_millis() as Millis,
        client_limit: client_limit.unwrap_or(DEFAULT_CLIENT_LIMIT),
        rate_limit,
    });
    (config, rules)
}

impl Rules {
    /// How many names have local records or are in block lists.
    pub fn listed_names(&self) -> usize {
        self.policy.names()
    }

    #[inline]
    pub(crate) fn rights(&self, source: IpAddr) -> Rights {
        Rights(self.rights.get(source))
    }

    /// What is sent with this question, for a client whose choice is `of_client`. Zones' own workings are the same for all (RFC 7871,
    /// section 7.4).
    #[inline]
    pub(crate) fn ecs(&self, name: &[u8], rtype: Rtype, of_client: EcsChoice) -> EcsChoice {
        let is_structure =
            matches!(rtype, Rtype::DS | Rtype::DNSKEY | Rtype::NS | Rtype::SOA | Rtype::NSEC | Rtype::NSEC3);
        let is_listed = || {
            self.subnet_domains.contains(name::ROOT)
                || name::suffixes(name).any(|above| self.subnet_domains.contains(above))
        };
        if !is_structure && !self.subnet_domains.is_empty() && is_listed() { of_client } else { EcsChoice::Shared }
    }
}

fn rights(table: &mut Table, config: &listen::Config, problems: &mut Problems) -> AddressMap {
    let networks = |values: Vec<input::Value>, problems: &mut Problems| -> Vec<_> {
        values.into_iter().filter_map(|value| Some((plan::network(&value, problems)?, value.place))).collect()
    };
    let is_public = config.listen.iter().chain(config.encrypted.iter()).any(|address| !address.ip().is_loopback());
    let written = table.take("allow").map(|value| networks(value.into_list(), problems));
    if let Some((_, place)) = written.iter().flatten().find(|(network, _)| is_public && network.prefix_len() == 0) {
        problems.warn(place, "this makes an open resolver, which others will use for floods; list your own networks");
    } else if written.as_ref().is_some_and(Vec::is_empty) {
        problems.warn(&table.place, "`allow` is empty, so nobody is served");
    } else if is_public && written.is_none() {
        problems.warn(&table.place, "only this host is served; list the clients' networks in `allow`");
    }
    let loopback = || ["127.0.0.0/8", "::1/128"].iter().filter_map(|text| text.parse().ok()).collect();
    let allowed: Vec<IpNet> =
        written.map_or_else(loopback, |written| written.into_iter().map(|(network, _)| network).collect());
    let mut map = AddressMap::from_prefixes(allowed.iter().map(|network| (*network, Rights::ASK)));
    for (key, right) in [("trusted_forwarders", Rights::FORWARD), ("probers", Rights::PROBE)] {
        let listed = networks(table.list(key), problems);
        for (network, place) in &listed {
            if !allowed.iter().any(|wider| wider.contains(network) || network.contains(wider)) {
                problems.warn(place, format!("`{network}` in `{key}` is not served; add it to `allow`"));
            }
        }
        map =
            map.zip(&AddressMap::from_prefixes(listed.into_iter().map(|(network, _)| (network, right))), |a, b| a | b);
    }
    map
}

fn read_policy(table: &mut Table, classes: Option<&Classes>, files: &dyn Files, problems: &mut Problems) -> Policy {
    let mut reader = policy::Reader::new(files);
    let shared = reader.lists(table, problems);
    let mut by_class = vec![Vec::new(); classes.map_or(0, |classes| classes.names.len())];
    for entry in table.entries("class", problems) {
        let name = entry.key.clone();
        let place = entry.place.clone();
        let Some(mut table) = entry.into_table(problems) else { continue };
        let lists = reader.lists(&mut table, problems);
        table.finish(&format!("the resolver's class {}", quote(&*name)), problems);
        let Some(Classes { names, .. }) = classes else { continue };
        match names.iter().position(|known| **known == *name) {
            Some(class) => by_class[class] = lists,
            None => {
                let hint = did_you_mean(&name, names.iter().map(String::as_str))
                    .unwrap_or("add a [class.NAME] table for it".into());
                problems.error(&place, format!("there is no class {}; {hint}", quote(&*name)));
            }
        }
    }
    Policy::new(by_class, shared)
}
