//! Which class a client is in, and what upstream is told in its place.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use input::{Problems, quote};
use ipnet::IpNet;
use netmap::{AddressMap, ClassId, Subscriber, is_private, subnet_bits};
use plan::Plan;
use wire::Query;

use crate::link::Audience;

/// What `status` calls the clients of no class.
const UNCLASSED: &str = "(unclassed)";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unclassed {
    None,
    Subnet,
    Network,
}

/// What goes upstream with a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Label {
    /// Nothing, for anyone.
    Shared,
    /// Nothing, for this client.
    Withheld,
    Class(IpNet),
    Own(IpNet),
}

impl Label {
    pub fn subnet(self) -> Option<IpNet> {
        if let Self::Class(subnet) | Self::Own(subnet) = self { Some(subnet) } else { None }
    }

    /// Just those who have this label.
    #[inline]
    pub fn audience(self) -> Audience {
        match self {
            Self::Shared => Audience::Everyone,
            Self::Withheld => Audience::Unlabelled,
            Self::Class(subnet) | Self::Own(subnet) => Audience::Exact(subnet),
        }
    }

    /// For whom an answer with this scope is good (RFC 7871, section 7.3.1).
    pub fn audience_for(self, scope: u8) -> Audience {
        match self {
            _ if scope == 0 => Audience::Everyone,
            Self::Own(own) if scope <= own.prefix_len() || own.prefix_len() == subnet_bits(own.addr()) => {
                Audience::Within(truncated(own.addr(), scope.min(own.prefix_len())))
            }
            _ => self.audience(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Client {
    /// Its position in [`Classes::names`].
    pub class: usize,
    pub label: Label,
    /// For a reply that is not everyone's.
    pub scope: u8,
}

pub struct Classes {
    /// The plan's, after [`UNCLASSED`].
    pub names: Vec<String>,
    /// Holds positions in `prefixes`.
    map: AddressMap,
    /// By family: those of the named classes, then of the automatic ones.
    prefixes: Vec<[Option<IpNet>; 2]>,
    subscribers: Arc<HashMap<Subscriber, ClassId>>,
    unclassed: Unclassed,
}

impl Classes {
    /// With `problems`, it warns of each class for which nothing can be sent.
    pub fn new(plan: &Plan, unclassed: Unclassed, problems: Option<&mut Problems>) -> Self {
        let clients = &plan.terrain.clients;
        let written = &plan.membership.represent;
        let names: Vec<String> = [UNCLASSED]
            .into_iter()
            .chain(plan.terrain.classes.iter().map(|class| &*class.name))
            .map(String::from)
            .collect();
        let mut map = clients.map.map(|profile| clients.profiles[profile as usize].class.map_or(0, |class| class + 1));
        let mut automatic = HashMap::new();
        if unclassed == Unclassed::Network {
            map = plan.geography.zip(&map, |class, facts| match facts.asn.filter(|_| class == 0) {
                Some(asn) => {
                    let next = (names.len() + automatic.len()) as u32;
                    *automatic.entry((asn, facts.country, facts.region)).or_insert(next)
                }
                None => class,
            });
        }
        let mut least = vec![[None; 2]; names.len() + automatic.len()];
        for (start, class) in map.starts().filter(|(_, class)| *class > 0) {
            least[class as usize][family(start)].get_or_insert(start);
        }
        let public = |least: [Option<IpAddr>; 2]| {
            least.map(|least| least.filter(|one| !is_private(*one)).map(|one| truncated(one, 128)))
        };
        let mut prefixes: Vec<_> = least.into_iter().map(public).collect();
        for (found, (_, written)) in prefixes[1..].iter_mut().zip(written) {
            if *written != [None; 2] {
                *found = *written;
            }
        }
        let mute = (1..names.len()).filter(|class| prefixes[*class] == [None; 2]);
        if let Some(problems) = problems {
            for class in mute {
                let why = "has no `represent`, and its least address is not public, so no subnet is sent for it";
                problems
                    .warn(&written[class - 1].0, format!("class {} {why}; add a public prefix", quote(&names[class])));
            }
        }
        Self { names, map, prefixes, subscribers: plan.membership.subscribers.clone(), unclassed }
    }

    /// `is_trusted` says that the source is believed when it speaks for another.
    #[inline]
    pub fn identify(&self, query: &Query<'_>, source: IpAddr, is_trusted: bool) -> Client {
        let option = query.edns.and_then(|edns| edns.subnet);
        let source_len = option.map_or(0, |option| option.source_len);
        let given = option.and_then(|option| option.address).filter(|_| is_trusted && source_len > 0);
        let mut address = source;
        let mut bits = 128;
        let mut class = None;
        let mut scope = source_len;
        if let Some(given) = given {
            let (found, extent) = self.map.extent(given, |class| class);
            // A private subnet that no class names says nothing, and the forwarder stands for it.
            if found > 0 || !is_private(given) {
                address = given;
                bits = source_len;
                class = Some(found);
            }
            scope = if found > 0 { extent } else { extent.max(source_len) };
        }
        if is_trusted && !self.subscribers.is_empty() {
            // Its neighbours may be in other classes, whether or not it is listed itself.
            for id in query.options().filter_map(|(code, data)| Subscriber::of_option(code, data)) {
                scope = given.map_or(0, |given| IpNet::from(given).prefix_len());
                if let Some(own) = self.subscribers.get(&id) {
                    class = Some(own + 1);
                    break;
                }
            }
        }
        let client = self.client(class.unwrap_or_else(|| self.map.get(address)) as usize, address, bits);
        match option {
            Some(_) if source_len == 0 => Client { label: Label::Withheld, ..client },
            _ => Client { scope, ..client },
        }
    }

    pub fn at(&self, address: IpAddr, subscriber: Option<&str>) -> Client {
        let listed = subscriber.and_then(|id| self.subscribers.get(&Subscriber::of_text(id.as_bytes())?));
        self.client(listed.map_or_else(|| self.map.get(address), |class| class + 1) as usize, address, 128)
    }

    /// What is sent for a class, by family.
    pub fn prefixes_of(&self, class: usize) -> impl Iterator<Item = IpNet> {
        self.prefixes[class].into_iter().flatten().filter(|prefix| prefix.prefix_len() > 0)
    }

    pub fn all_prefixes(&self) -> impl Iterator<Item = IpNet> {
        (0..self.prefixes.len()).flat_map(|class| self.prefixes_of(class))
    }

    #[inline]
    fn client(&self, class: usize, address: IpAddr, bits: u8) -> Client {
        let prefixes = &self.prefixes[class];
        let family = family(address);
        let label = match prefixes[family].or(prefixes[1 - family]) {
            Some(prefix) if prefix.prefix_len() > 0 => Label::Class(prefix),
            _ if class == 0 && self.unclassed == Unclassed::Subnet && !is_private(address) => {
                Label::Own(truncated(address, bits))
            }
            _ => Label::Withheld,
        };
        Client { class: if class < self.names.len() { class } else { 0 }, label, scope: 0 }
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
