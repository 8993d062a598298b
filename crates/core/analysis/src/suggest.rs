//! Classes from recorded answers: networks that can share a cache, because they get the same addresses.
//!
//! Two networks agree on a name if some address was given to both, which allows for servers that rotate through a pool. A
//! group keeps only the addresses that all its members got, so a network that was moved cannot join two groups into one.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use ipnet::IpNet;
use serde::Serialize;

use crate::{Addr, Answer, Lookup, Micros, SECOND};

/// So many lookups take some 1.5 GiB at worst.
const MAX_LOOKUPS: usize = 10_000_000;
const MAX_GROUPS: usize = 2000;
/// So many addresses are kept of one name, for one network.
const MAX_ADDRESSES: usize = 64;
/// The TTL that is assumed where a log gives none.
const USUAL_TTL: u32 = 60;

#[derive(Serialize)]
pub struct Suggestion {
    /// The lookups that have a client and an address.
    pub lookups: usize,
    pub left_out: usize,
    pub networks: usize,
    /// Names and types whose addresses differ between networks.
    pub tailored_names: usize,
    pub unplaced_networks: usize,
    /// The hit rate that the classes would give these lookups, from an empty cache, with the other networks sharing one.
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

/// Which addresses each network was given for each name. Names and networks are numbered in the order of their coming.
#[derive(Default)]
pub struct Evidence {
    name_numbers: HashMap<Question, u32>,
    network_numbers: HashMap<IpNet, u32>,
    networks: Vec<Network>,
    lookups: Vec<RecordedLookup>,
    left_out: usize,
}

/// A name counts once for each family of addresses.
#[derive(PartialEq, Eq, Hash)]
struct Question {
    name: Box<[u8]>,
    is_ipv4: bool,
}

struct Network {
    prefix: IpNet,
    lookups: usize,
    profile: Profile,
}

struct RecordedLookup {
    time: Micros,
    name: u32,
    network: u32,
    ttl: u32,
}

impl Evidence {
    pub fn take(&mut self, lookup: &Lookup<'_>) {
        let Some(first) = lookup.answers.first() else { return };
        let Some(prefix) = client_network(lookup) else { return };
        if self.lookups.len() == MAX_LOOKUPS {
            self.left_out += 1;
            return;
        }
        let question = Question { name: lookup.name.into(), is_ipv4: first.address.ip().is_ipv4() };
        let next_name = self.name_numbers.len() as u32;
        let name = *self.name_numbers.entry(question).or_insert(next_name);
        let next_network = self.networks.len() as u32;
        let network = *self.network_numbers.entry(prefix).or_insert(next_network);
        if network == next_network {
            self.networks.push(Network { prefix, lookups: 0, profile: Profile::new() });
        }

        let Network { lookups, profile, .. } = &mut self.networks[network as usize];
        *lookups += 1;
        let known = profile.entry(name).or_default();
        for Answer { address, .. } in lookup.answers {
            if known.len() < MAX_ADDRESSES && !known.contains(address) {
                known.push(*address);
            }
        }
        let ttl = if first.ttl == Answer::NO_TTL { USUAL_TTL } else { first.ttl };
        self.lookups.push(RecordedLookup { time: lookup.time, name, network, ttl });
    }

    pub fn suggest(mut self) -> Suggestion {
        let is_tailored = self.tailored_names();
        for network in &mut self.networks {
            network.profile.retain(|name, _| is_tailored[*name as usize]);
        }

        // Groups that began apart may have come to share names, so they are grouped in their turn.
        let mut groups = group(self.networks.iter().map(|network| &network.profile).collect());
        loop {
            let regrouped = group(groups.iter().collect());
            if regrouped.len() >= groups.len() {
                break;
            }
            groups = regrouped;
        }
        let placed: Vec<Option<usize>> =
            self.networks.iter().map(|network| only_fitting_group(&network.profile, &groups)).collect();
        self.lookups.sort_by_key(|lookup| lookup.time);
        Suggestion {
            lookups: self.lookups.len(),
            left_out: self.left_out,
            networks: self.networks.len(),
            tailored_names: is_tailored.iter().filter(|is_tailored| **is_tailored).count(),
            unplaced_networks: placed.iter().filter(|group| group.is_none()).count(),
            hit_rate: self.hit_rate(&is_tailored, |network| placed[network]),
            hit_rate_by_network: self.hit_rate(&is_tailored, Some),
            classes: self.classes(&placed, groups.len()),
        }
    }

    /// For each name, whether there is no address that every network which asked was given.
    fn tailored_names(&self) -> Vec<bool> {
        let mut common: Vec<Option<Vec<Addr>>> = vec![None; self.name_numbers.len()];
        for (name, addresses) in self.networks.iter().flat_map(|network| &network.profile) {
            let common = common[*name as usize].get_or_insert_with(|| addresses.clone());
            common.retain(|address| addresses.contains(address));
        }
        common.iter().map(|common| common.as_ref().is_some_and(Vec::is_empty)).collect()
    }

    /// Replays the lookups through a cache. For a tailored name, networks share an entry only if `audience_of` gives the
    /// same for them.
    fn hit_rate(&self, is_tailored: &[bool], audience_of: impl Fn(usize) -> Option<usize>) -> Option<f64> {
        // A cached answer shows less than its TTL, so each name is given the highest that was seen.
        let mut ttls = vec![0; is_tailored.len()];
        for lookup in &self.lookups {
            ttls[lookup.name as usize] = lookup.ttl.max(ttls[lookup.name as usize]);
        }
        let mut expiry = HashMap::new();
        let mut hits = 0;
        for &RecordedLookup { time, name, network, .. } in &self.lookups {
            let audience = if is_tailored[name as usize] { audience_of(network as usize) } else { None };
            let until = expiry.entry((name, audience)).or_insert(0);
            if time < *until {
                hits += 1;
            } else {
                *until = time.saturating_add(Micros::from(ttls[name as usize]) * SECOND);
            }
        }
        (!self.lookups.is_empty()).then(|| f64::from(hits) / self.lookups.len() as f64)
    }

    /// A class for each group that has any network, the busiest first.
    fn classes(&self, placed: &[Option<usize>], group_count: usize) -> Vec<Class> {
        let mut by_group = vec![Vec::new(); group_count];
        for (group, network) in placed.iter().zip(&self.networks) {
            if let Some(group) = group {
                by_group[*group].push(network);
            }
        }
        by_group.retain(|members| !members.is_empty());
        by_group.sort_by_cached_key(|members| std::cmp::Reverse(total_lookups(members)));
        by_group.iter().zip(1..).map(|(members, number)| self.class(number, members)).collect()
    }

    fn class(&self, number: usize, members: &[&Network]) -> Class {
        let busiest = |is_of_family: fn(&IpAddr) -> bool| {
            let public = members
                .iter()
                .filter(|member| is_of_family(&member.prefix.addr()) && !netmap::is_private(member.prefix.addr()));
            let busiest = public.min_by_key(|member| (std::cmp::Reverse(member.lookups), member.prefix))?;
            Some(busiest.prefix.to_string())
        };
        let (finest, mut networks): (Vec<_>, Vec<_>) = members.iter().map(|member| member.prefix).partition(is_finest);
        networks.extend(IpNet::aggregate(&finest).into_iter().flat_map(|joined| self.unless_seen(joined)));
        networks.sort();
        Class {
            name: format!("group-{number}"),
            represent: [IpAddr::is_ipv4, IpAddr::is_ipv6].into_iter().filter_map(busiest).collect(),
            networks: networks.iter().map(IpNet::to_string).collect(),
            lookups: total_lookups(members),
        }
    }

    /// A joined prefix that is also some client's subnet is given as its halves, so that none is in two classes.
    fn unless_seen(&self, joined: IpNet) -> Vec<IpNet> {
        match joined.subnets(joined.prefix_len() + 1) {
            Ok(halves) if !is_finest(&joined) && self.network_numbers.contains_key(&joined) => {
                halves.flat_map(|half| self.unless_seen(half)).collect()
            }
            _ => vec![joined],
        }
    }
}

/// The client subnet of the query or the response, or else the network of the sender.
fn client_network(lookup: &Lookup<'_>) -> Option<IpNet> {
    let sender = (lookup.client != Addr::UNKNOWN).then(|| (lookup.client.ip(), 128));
    let (address, len) = lookup.subnet.get().or(lookup.hints.subnet.get()).or(sender)?;
    Some(IpNet::new_assert(address, len.min(netmap::subnet_bits(address))).trunc())
}

fn total_lookups(networks: &[&Network]) -> usize {
    networks.iter().map(|network| network.lookups).sum()
}

/// The group that the profile agrees with, unless there are several.
fn only_fitting_group(profile: &Profile, groups: &[Profile]) -> Option<usize> {
    let mut fitting = (0..groups.len()).filter(|at| agreement(profile, &groups[*at]) > 0);
    let first = fitting.next()?;
    fitting.next().is_none().then_some(first)
}

fn is_finest(prefix: &IpNet) -> bool {
    prefix.prefix_len() == netmap::subnet_bits(prefix.addr())
}

/// The profiles with the most names go first, each into the group that it agrees with on most.
fn group(mut profiles: Vec<&Profile>) -> Vec<Profile> {
    profiles.sort_by_key(|profile| std::cmp::Reverse(profile.len()));
    let mut groups: Vec<Profile> = Vec::new();
    for profile in profiles.into_iter().filter(|profile| !profile.is_empty()) {
        match (0..groups.len()).map(|at| (agreement(profile, &groups[at]), at)).max() {
            Some((1.., best)) => {
                for (name, addresses) in profile {
                    let common = groups[best].entry(*name).or_insert_with(|| addresses.clone());
                    common.retain(|address| addresses.contains(address));
                }
            }
            _ if groups.len() < MAX_GROUPS => groups.push(profile.clone()),
            _ => {}
        }
    }
    groups
}

/// On how many names they agree; 0 if they differ on any.
fn agreement(profile: &Profile, group: &Profile) -> usize {
    let mut agreed = 0;
    for (name, ours) in profile {
        let Some(theirs) = group.get(name) else { continue };
        if !ours.iter().any(|address| theirs.contains(address)) {
            return 0;
        }
        agreed += 1;
    }
    agreed
}
