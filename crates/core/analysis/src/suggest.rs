//! Classes from recorded answers: networks that can share a cache, because they get the same addresses.
//!
//! Two networks agree on a name if some address was given to both, which allows for servers that rotate through a pool. A
//! group keeps only the addresses that all its members got, so a network that was moved cannot join two groups into one.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;
use serde::Serialize;

use crate::{Addr, Answer, Lookup, Micros, SECOND};

/// Some 1.5 GiB at worst.
const MAX_LOOKUPS: usize = 10_000_000;
const MAX_GROUPS: usize = 2000;
/// Of one name, for one network.
const MAX_ADDRESSES: usize = 64;
/// Where a log gives none.
const USUAL_TTL: u32 = 60;

#[derive(Serialize)]
pub struct Suggestion {
    /// Those with a client and an address.
    pub lookups: usize,
    pub left_out: usize,
    pub networks: usize,
    /// Names and types whose addresses differ between networks.
    pub tailored_names: usize,
    pub unplaced_networks: usize,
    /// Of these lookups, from an empty cache, with the other networks sharing one.
    pub hit_rate: Option<f64>,
    /// The same, where every network has its own entry for a tailored name.
    pub hit_rate_by_network: Option<f64>,
    pub classes: Vec<Class>,
}

#[derive(Serialize)]
pub struct Class {
    pub name: String,
    /// Its busiest public network of each family.
    pub represent: Vec<String>,
    pub networks: Vec<String>,
    pub lookups: usize,
}

/// The addresses of each name, by the name's number.
type Profile = BTreeMap<u32, Vec<Addr>>;

#[derive(Default)]
pub struct Evidence {
    names: HashMap<(Box<[u8]>, bool), u32>,
    networks: HashMap<IpNet, u32>,
    /// By network: its prefix, its lookups, and what it was given.
    seen: Vec<(IpNet, usize, Profile)>,
    /// The time, the name, the network and the TTL.
    lookups: Vec<(Micros, u32, u32, u32)>,
    left_out: usize,
}

impl Evidence {
    pub fn take(&mut self, lookup: &Lookup<'_>) {
        let own = (lookup.client != Addr::UNKNOWN).then(|| (lookup.client.ip(), 128));
        let (Some(first), Some((address, len))) =
            (lookup.answers.first(), lookup.subnet.get().or(lookup.hints.subnet.get()).or(own))
        else {
            return;
        };
        if self.lookups.len() == MAX_LOOKUPS {
            self.left_out += 1;
            return;
        }
        let prefix = IpNet::new_assert(address, len.min(netmap::subnet_bits(address))).trunc();
        let names = self.names.len() as u32;
        let networks = self.networks.len() as u32;
        let name = *self.names.entry((lookup.name.into(), first.address.ip().is_ipv4())).or_insert(names);
        let network = *self.networks.entry(prefix).or_insert(networks);
        self.seen.extend((network == networks).then(|| (prefix, 0, Profile::new())));
        let (_, lookups, profile) = &mut self.seen[network as usize];
        let known = profile.entry(name).or_default();
        for Answer { address, .. } in lookup.answers {
            known.extend((known.len() < MAX_ADDRESSES && !known.contains(address)).then_some(*address));
        }
        *lookups += 1;
        self.lookups.push((
            lookup.time,
            name,
            network,
            if first.ttl == Answer::NO_TTL { USUAL_TTL } else { first.ttl },
        ));
    }

    pub fn suggest(mut self) -> Suggestion {
        let mut common: Vec<Option<Vec<Addr>>> = vec![None; self.names.len()];
        for (name, addresses) in self.seen.iter().flat_map(|(.., profile)| profile) {
            common[*name as usize]
                .get_or_insert_with(|| addresses.clone())
                .retain(|address| addresses.contains(address));
        }
        let is_tailored: Vec<bool> = common.iter().map(|common| common.as_ref().is_some_and(Vec::is_empty)).collect();
        self.seen.iter_mut().for_each(|(.., profile)| profile.retain(|name, _| is_tailored[*name as usize]));

        // Groups that began apart may have come to share names, so they are grouped in their turn.
        let mut groups = group(self.seen.iter().map(|(.., profile)| profile).collect());
        while let Some(fewer) = Some(group(groups.iter().collect())).filter(|fewer| fewer.len() < groups.len()) {
            groups = fewer;
        }
        let only_fit = |(.., profile): &(IpNet, usize, Profile)| {
            let mut fitting = (0..groups.len()).filter(|at| agreement(profile, &groups[*at]) > 0);
            fitting.next().filter(|_| fitting.next().is_none())
        };
        let placed: Vec<Option<usize>> = self.seen.iter().map(only_fit).collect();
        self.lookups.sort_by_key(|lookup| lookup.0);
        Suggestion {
            lookups: self.lookups.len(),
            left_out: self.left_out,
            networks: self.seen.len(),
            tailored_names: is_tailored.iter().filter(|is| **is).count(),
            unplaced_networks: placed.iter().filter(|group| group.is_none()).count(),
            hit_rate: self.hit_rate(&is_tailored, |network| placed[network]),
            hit_rate_by_network: self.hit_rate(&is_tailored, Some),
            classes: self.classes(&placed, groups.len()),
        }
    }

    /// A cached answer shows less than its TTL, so each name is given the highest that was seen.
    fn hit_rate(&self, is_tailored: &[bool], shelf: impl Fn(usize) -> Option<usize>) -> Option<f64> {
        let mut ttls = vec![0; is_tailored.len()];
        let mut expiry = HashMap::new();
        let mut hits = 0;
        self.lookups.iter().for_each(|&(_, name, _, ttl)| ttls[name as usize] = ttl.max(ttls[name as usize]));
        for &(time, name, network, _) in &self.lookups {
            let until =
                expiry.entry((name, shelf(network as usize).filter(|_| is_tailored[name as usize]))).or_insert(0);
            if time < *until {
                hits += 1;
            } else {
                *until = time.saturating_add(Micros::from(ttls[name as usize]) * SECOND);
            }
        }
        (!self.lookups.is_empty()).then(|| f64::from(hits) / self.lookups.len() as f64)
    }

    /// The busiest first.
    fn classes(&self, placed: &[Option<usize>], groups: usize) -> Vec<Class> {
        let mut members = vec![Vec::new(); groups];
        for (group, (prefix, lookups, _)) in placed.iter().zip(&self.seen) {
            group.inspect(|group| members[*group].push((*lookups, *prefix)));
        }
        let lookups = |members: &[(usize, IpNet)]| members.iter().map(|(lookups, _)| lookups).sum::<usize>();
        members.retain(|members| !members.is_empty());
        members.sort_by_cached_key(|members| std::cmp::Reverse(lookups(members)));
        let class = |(members, number): (&Vec<(usize, IpNet)>, usize)| {
            let busiest = |is_of_family: fn(&IpAddr) -> bool| {
                let public = members
                    .iter()
                    .filter(|(_, prefix)| is_of_family(&prefix.addr()) && !netmap::is_private(prefix.addr()));
                public
                    .min_by_key(|(lookups, prefix)| (std::cmp::Reverse(*lookups), *prefix))
                    .map(|(_, prefix)| prefix.to_string())
            };
            let (finest, mut networks): (Vec<_>, Vec<_>) =
                members.iter().map(|(_, prefix)| *prefix).partition(is_finest);
            networks.extend(IpNet::aggregate(&finest).into_iter().flat_map(|joined| self.unless_seen(joined)));
            networks.sort();
            Class {
                name: format!("group-{number}"),
                represent: [IpAddr::is_ipv4, IpAddr::is_ipv6].into_iter().filter_map(busiest).collect(),
                networks: networks.iter().map(IpNet::to_string).collect(),
                lookups: lookups(members),
            }
        };
        members.iter().zip(1..).map(class).collect()
    }

    /// A joined prefix that is also some client's subnet is given as its halves, so that none is in two classes.
    fn unless_seen(&self, joined: IpNet) -> Vec<IpNet> {
        match joined.subnets(joined.prefix_len() + 1) {
            Ok(halves) if !is_finest(&joined) && self.networks.contains_key(&joined) => {
                halves.flat_map(|half| self.unless_seen(half)).collect()
            }
            _ => vec![joined],
        }
    }
}

fn is_finest(prefix: &IpNet) -> bool {
    prefix.prefix_len() == netmap::subnet_bits(prefix.addr())
}

/// Those with the most names go first, each into the group that it agrees with on most.
fn group(mut profiles: Vec<&Profile>) -> Vec<Profile> {
    profiles.sort_by_key(|profile| std::cmp::Reverse(profile.len()));
    let mut groups: Vec<Profile> = Vec::new();
    for profile in profiles.into_iter().filter(|profile| !profile.is_empty()) {
        match (0..groups.len()).map(|at| (agreement(profile, &groups[at]), at)).max() {
            Some((1.., best)) => profile.iter().for_each(|(name, addresses)| {
                groups[best]
                    .entry(*name)
                    .or_insert_with(|| addresses.clone())
                    .retain(|address| addresses.contains(address))
            }),
            _ if groups.len() < MAX_GROUPS => groups.push(profile.clone()),
            _ => {}
        }
    }
    groups
}

/// On how many names they agree; 0 if they differ on any.
fn agreement(profile: &Profile, group: &Profile) -> usize {
    let mut shared = profile.iter().filter_map(|(name, ours)| Some((ours, group.get(name)?)));
    shared
        .try_fold(0, |count, (ours, theirs)| ours.iter().any(|one| theirs.contains(one)).then_some(count + 1))
        .unwrap_or(0)
}
