//! Which class a client is in, and what upstream is told in its place.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use input::{Files, Identity, Problems, quote, reuse};
use ipnet::IpNet;
use netmap::{AddressMap, ClassId, Subscriber, is_private, subnet_bits};
use plan::Plan;
use wire::Query;

use crate::link::Audience;

/// What `status` calls the clients of no class.
const UNCLASSED: &str = "(unclassed)";

/// What is sent upstream for a client of no class: nothing, its subnet, or a prefix that stands for its network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unclassed {
    None,
    Subnet,
    Network,
}

/// Which subnet goes upstream with a query, in the EDNS Client Subnet option (ECS, RFC 7871).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum EcsChoice {
    /// None is sent for any client, so all share the answer.
    Shared,
    /// None is sent for this client, although one is for others.
    Withheld,
    /// The prefix that represents the client's class.
    Class(IpNet),
    /// The client's own subnet.
    Own(IpNet),
}

impl EcsChoice {
    pub fn subnet(self) -> Option<IpNet> {
        if let Self::Class(subnet) | Self::Own(subnet) = self { Some(subnet) } else { None }
    }

    /// Just the clients for whom this same choice is made.
    #[inline]
    pub fn audience(self) -> Audience {
        match self {
            Self::Shared => Audience::Everyone,
            Self::Withheld => Audience::WithoutSubnet,
            Self::Class(subnet) | Self::Own(subnet) => Audience::Exact(subnet),
        }
    }

    /// For whom an answer with this scope is good (RFC 7871, section 7.3.1).
    pub fn audience_for(self, scope: u8) -> Audience {
        match self {
            _ if scope == 0 => Audience::Everyone,
            Self::Own(subnet) if scope <= subnet.prefix_len() || subnet.prefix_len() == subnet_bits(subnet.addr()) => {
                Audience::Within(truncated(subnet.addr(), scope.min(subnet.prefix_len())))
            }
            _ => self.audience(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Client {
    /// The position of the client's class in [`Classes::names`].
    pub class: usize,
    pub ecs: EcsChoice,
    /// The scope prefix length to put in a reply that is not the same for everyone.
    pub scope: u8,
}

pub struct Classes {
    /// The names of the plan's classes, after [`UNCLASSED`].
    pub names: Vec<String>,
    tables: Arc<Tables>,
    subscribers: Arc<HashMap<Subscriber, ClassId>>,
    unclassed: Unclassed,
}

/// These grow with the classes' lists and the geo databases, so a reload keeps them if it can.
struct Tables {
    /// Maps each address to a position in `prefixes`.
    map: AddressMap,
    /// The IPv4 and the IPv6 prefix that represent each class: the named classes first, then the automatic ones.
    prefixes: Vec<[Option<IpNet>; 2]>,
}

impl Tables {
    fn new(plan: &Plan, unclassed: Unclassed) -> Self {
        let clients = &plan.topology.clients;
        let mut map = clients.map.map(|id| clients.matches[id as usize].class.map_or(0, |class| class + 1));
        let mut class_count = 1 + plan.topology.classes.len();
        if unclassed == Unclassed::Network {
            let mut numbers = HashMap::new();
            let automatic = plan.geography.map_without_locations(|facts| {
                let next = (class_count + numbers.len()) as u32;
                facts.asn.map_or(0, |asn| *numbers.entry((asn, facts.country, facts.region)).or_insert(next))
            });
            class_count += numbers.len();
            map = map.zip(&automatic, |named, automatic| if named == 0 { automatic } else { named });
        }
        let mut least = vec![[None; 2]; class_count];
        for (start, class) in map.starts().filter(|(_, class)| *class > 0) {
            least[class as usize][family(start)].get_or_insert(start);
        }
        let public = |least: [Option<IpAddr>; 2]| {
            least.map(|least| least.filter(|address| !is_private(*address)).map(|address| truncated(address, 128)))
        };
        let mut prefixes: Vec<_> = least.into_iter().map(public).collect();
        for (found, (_, written)) in prefixes[1..].iter_mut().zip(&plan.membership.represent) {
            if *written != [None; 2] {
                *found = *written;
            }
        }
        Self { map, prefixes }
    }
}

impl Classes {
    pub fn new(plan: &Plan, unclassed: Unclassed, files: &dyn Files, problems: &mut Problems) -> Self {
        let names = [UNCLASSED].into_iter().chain(plan.topology.classes.iter().map(|class| &*class.name));
        let represent: Vec<_> = plan.membership.represent.iter().map(|(_, prefixes)| *prefixes).collect();
        let key = (Identity(plan.topology.clients.clone()), represent, unclassed);
        Self {
            names: names.map(String::from).collect(),
            tables: reuse(files, key, problems, |_, _| Arc::new(Tables::new(plan, unclassed))),
            subscribers: plan.membership.subscribers.clone(),
            unclassed,
        }
    }

    /// Warns of each class for which no subnet can be sent.
    pub fn warn_of_missing_prefixes(&self, plan: &Plan, problems: &mut Problems) {
        for class in (1..self.names.len()).filter(|class| self.tables.prefixes[*class] == [None; 2]) {
            let (place, _) = &plan.membership.represent[class - 1];
            let why = "has no `represent`, and its least address is not public, so no subnet is sent for it";
            problems.warn(place, format!("class {} {why}; add a public prefix", quote(&self.names[class])));
        }
    }

    /// `is_trusted` says that the source is believed when it speaks for another.
    #[inline]
    pub fn identify(&self, query: &Query<'_>, source: IpAddr, is_trusted: bool) -> Client {
        let option = query.edns.and_then(|edns| edns.subnet);
        let source_len = option.map_or(0, |option| option.source_len);
        let given = if is_trusted && source_len > 0 { option.and_then(|option| option.address) } else { None };
        let mut address = source;
        let mut bits = 128;
        let mut class = None;
        let mut scope = source_len;
        if let Some(given) = given {
            let (found, extent) = self.tables.map.extent(given, |class| class);
            // A private subnet that no class names says nothing, and the forwarder stands for it.
            if found > 0 || !is_private(given) {
                address = given;
                bits = source_len;
                class = Some(found);
            }
            scope = if found > 0 { extent } else { extent.max(source_len) };
        }
        if is_trusted && !self.subscribers.is_empty() {
            // A subscriber's neighbours may be in other classes, whether or not it is listed itself.
            for id in query.options().filter_map(|(code, data)| Subscriber::of_option(code, data)) {
                scope = given.map_or(0, |given| IpNet::from(given).prefix_len());
                if let Some(listed) = self.subscribers.get(&id) {
                    class = Some(listed + 1);
                    break;
                }
            }
        }
        let client = self.client(class.unwrap_or_else(|| self.tables.map.get(address)) as usize, address, bits);
        match option {
            Some(_) if source_len == 0 => Client { ecs: EcsChoice::Withheld, ..client },
            _ => Client { scope, ..client },
        }
    }

    pub fn at(&self, address: IpAddr, subscriber: Option<&str>) -> Client {
        let listed = subscriber.and_then(|id| self.subscribers.get(&Subscriber::of_text(id.as_bytes())?));
        self.client(listed.map_or_else(|| self.tables.map.get(address), |class| class + 1) as usize, address, 128)
    }

    /// What is sent for a class, by family.
    pub fn prefixes_of(&self, class: usize) -> impl Iterator<Item = IpNet> {
        self.tables.prefixes[class].into_iter().flatten().filter(|prefix| prefix.prefix_len() > 0)
    }

    /// The prefixes that are sent for some class here, and for none in `successor`.
    pub fn prefixes_dropped_by(&self, successor: &Self) -> HashSet<IpNet> {
        if Arc::ptr_eq(&self.tables, &successor.tables) {
            return HashSet::new();
        }
        let mut dropped: HashSet<IpNet> = self.all_prefixes().collect();
        for prefix in successor.all_prefixes() {
            dropped.remove(&prefix);
        }
        dropped
    }

    fn all_prefixes(&self) -> impl Iterator<Item = IpNet> {
        (0..self.tables.prefixes.len()).flat_map(|class| self.prefixes_of(class))
    }

    #[inline]
    fn client(&self, class: usize, address: IpAddr, bits: u8) -> Client {
        let prefixes = &self.tables.prefixes[class];
        let family = family(address);
        let ecs = match prefixes[family].or(prefixes[1 - family]) {
            Some(prefix) if prefix.prefix_len() > 0 => EcsChoice::Class(prefix),
            _ if class == 0 && self.unclassed == Unclassed::Subnet && !is_private(address) => {
                EcsChoice::Own(truncated(address, bits))
            }
            _ => EcsChoice::Withheld,
        };
        Client { class: if class < self.names.len() { class } else { 0 }, ecs, scope: 0 }
    }
}

#[inline]
fn family(address: IpAddr) -> usize {
    address.is_ipv6().into()
}

#[inline]
fn truncated(address: IpAddr, bits: u8) -> IpNet {
    IpNet::new_assert(address, bits.min(subnet_bits(address))).trunc()
}
