//! What `status` and `cache` are told.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ipnet::IpNet;
use protocol::{CacheEntry, CacheListing, CacheSelection, ClassStatus, ClientView, ResolverStatus};
use wire::{Name, Rcode, Rtype, Section, name};

use crate::chain::{Asker, Chain, End};
use crate::counters::{Event, OfClass};
use crate::engine::{Engine, View};
use crate::link::{Audience, Link, LinkKind, Millis, NEVER, Says, Trust};

/// The most entries in one listing.
const MAX_LISTED: usize = 100_000;
/// The most held-back domains that a status names.
const MAX_HELD_LISTED: usize = 20;

pub fn status(engine: &Engine, listen: &[SocketAddr]) -> ResolverStatus {
    let view = engine.view.load();
    let classes = &view.rules.classes;
    let cache_size = view.cache.size();
    let class = |(at, name): (usize, &String)| {
        let count = |counter: OfClass| view.counters[at].get(counter as usize);
        let hits = count(OfClass::Hits);
        let misses = count(OfClass::Misses);
        let sends_subnets = !view.rules.subnet_domains.is_empty();
        ClassStatus {
            class: name.clone(),
            represent: if sends_subnets {
                classes.prefixes_of(at).map(|prefix| prefix.to_string()).collect()
            } else {
                Vec::new()
            },
            queries: hits + misses,
            hits,
            hit_rate: (hits + misses > 0).then(|| hits as f64 / (hits + misses) as f64),
            upstream_queries: count(OfClass::Upstream),
        }
    };
    let mut held_back = engine.outages.list(engine.now());
    let domains_held_back = held_back.len();
    held_back.truncate(MAX_HELD_LISTED);
    ResolverStatus {
        node: engine.name.clone(),
        listen: listen.to_vec(),
        responses: Rcode::NAMED.map(|(name, rcode)| (name.into(), engine.counters.rcodes.get(rcode as usize))).into(),
        events: Event::NAMES
            .iter()
            .enumerate()
            .map(|(at, name)| (name.to_string(), engine.counters.events.get(at)))
            .collect(),
        resolving: engine.pending.count(),
        waiting: engine.limits.waiting(),
        sockets: engine.upstream.sockets_in_use(),
        socket_limit: engine.upstream.network.max_sockets(),
        domains_held_back,
        held_back,
        cache_entries: cache_size.links,
        cache_bytes: cache_size.bytes,
        cache_limit_bytes: view.cache.limit,
        cache_evicted: view.cache.evicted.load(Relaxed),
        classes: classes.names.iter().enumerate().map(class).collect(),
    }
}

/// Lists, explains and flushes the cache, as it is at one moment. Going through a large cache takes a while.
pub struct CacheInspector {
    pub(crate) view: Arc<View>,
    pub(crate) now: Millis,
}

impl CacheInspector {
    /// The first `limit` of the selected entries, in the order of their names. A limit of 0 means as many as possible.
    pub fn list(&self, selection: &CacheSelection, limit: usize) -> Result<CacheListing, String> {
        let view = &*self.view;
        let now = self.now;
        let limit = if limit == 0 { MAX_LISTED } else { limit.min(MAX_LISTED) };
        let is_selected = selector(view, selection)?;
        let mut links = Vec::new();
        let mut matched = 0;
        let trim = |links: &mut Vec<Arc<Link>>| {
            links.sort_by_cached_key(|link| (Name::from_wire(link.name()).to_string(), link.key.rtype, link.sent));
            links.truncate(limit);
        };
        view.cache.each_shard(|shard| {
            let is_shown = |link: &Link| match link.key.kind {
                LinkKind::Answer => link.expires + if link.ttl > 0 { view.rules.stale } else { 0 } > now,
                LinkKind::Failure => link.expires > now,
                LinkKind::Delegation => link.expires > now && link.says == Says::Data,
                LinkKind::Referral => false,
            };
            let before = links.len();
            links.extend(shard.into_iter().filter(|link| is_shown(link) && is_selected(link)));
            matched += links.len() - before;
            if links.len() > 2 * limit {
                trim(&mut links);
            }
        });
        trim(&mut links);
        let classes_by_prefix = find_classes_by_prefix(view);
        Ok(CacheListing {
            client: None,
            matched,
            entries: links.iter().map(|link| entry(link, link.name(), &classes_by_prefix, now)).collect(),
        })
    }

    /// What a client would be given now, as far as that is known. Nothing is fetched.
    pub fn explain(
        &self,
        name: &str,
        rtype: Rtype,
        address: IpAddr,
        subscriber: Option<&str>,
    ) -> Result<CacheListing, String> {
        let view = &*self.view;
        let now = self.now;
        let name = parse(name)?;
        let client = view.rules.classes.at(address, subscriber);
        let asker = Asker { client, rtype, is_unchecked: false, is_probing: false, is_on_udp: true };
        let mut chain = Chain::new(name.wire(), asker);
        let mut lists = Vec::new();
        let end = chain.follow(view, &[], now, |list| lists.push(list.source.clone()));
        let classes_by_prefix = find_classes_by_prefix(view);
        let mut at = name.wire();
        let entries = chain.steps.iter().map(|step| {
            let entry = CacheEntry { rtype: rtype.to_string(), ..entry(&step.link, at, &classes_by_prefix, now) };
            at = step.link.target().unwrap_or(at);
            entry
        });
        let entries: Vec<_> = entries.collect();
        let missing = chain.question(view);
        let mut outcome: String = match end {
            End::Whole => "it is answered at once".into(),
            End::Missing => {
                let with =
                    missing.ecs.subnet().map_or("without a subnet".into(), |subnet| format!("with subnet {subnet}"));
                format!("{} {rtype} is not cached, and would be asked for {with}", missing.name)
            }
            End::Endless => "its CNAME chain loops, or is too long".into(),
            End::Silence => "it gets no reply".into(),
            End::Truncate => "it must ask over TCP".into(),
        };
        if !view.rules.rights(address).to(crate::rules::Rights::ASK) {
            outcome += ", when a trusted forwarder asks for it; it is not in `allow` itself";
        }
        let names =
            chain.steps.iter().map(|step| step.link.name()).chain([chain.name()]).filter(|name| !name.is_empty());
        let subnet = names
            .filter_map(|name| view.rules.ecs(name, rtype, client.ecs).subnet())
            .map(|subnet| subnet.to_string())
            .next();
        lists.dedup();
        let client =
            ClientView { address, class: view.rules.classes.names[client.class].clone(), subnet, lists, outcome };
        Ok(CacheListing { client: Some(client), matched: entries.len(), entries })
    }

    /// Returns how many entries went.
    pub fn flush(&self, selection: &CacheSelection) -> Result<usize, String> {
        let view = &*self.view;
        Ok(view.cache.remove(selector(view, selection)?))
    }
}

fn parse(text: &str) -> Result<Name, String> {
    Name::parse(text).map_err(|why| format!("{} is not a domain name: {why}", input::quote(text)))
}

/// The audiences that belong to one class. What is for everyone belongs to none.
enum ClassFilter {
    Only(HashSet<Audience>),
    AllBut(HashSet<Audience>),
}

impl ClassFilter {
    fn admits(&self, audience: Audience) -> bool {
        match self {
            Self::Only(audiences) => audiences.contains(&audience),
            Self::AllBut(audiences) => audience != Audience::Everyone && !audiences.contains(&audience),
        }
    }
}

fn selector(view: &View, selection: &CacheSelection) -> Result<impl Fn(&Link) -> bool + use<>, String> {
    let classes = &view.rules.classes;
    let name = selection.name.as_deref().map(parse).transpose()?;
    let of_class = |wanted: &String| {
        let class = classes.names.iter().position(|name| name == wanted).ok_or_else(|| {
            let hint = input::did_you_mean(wanted, classes.names.iter().map(String::as_str));
            format!(
                "there is no class {}; {}",
                input::quote(wanted),
                hint.unwrap_or("`waypost status` lists them".into())
            )
        })?;
        // The clients of no class have every audience that no named class has.
        let named = if class == 0 { 1..classes.names.len() } else { class..class + 1 };
        let audiences = named.flat_map(|class| classes.prefixes_of(class)).map(Audience::Exact).collect();
        Ok::<_, String>(if class == 0 { ClassFilter::AllBut(audiences) } else { ClassFilter::Only(audiences) })
    };
    let class_filter = selection.class.as_ref().map(of_class).transpose()?;
    let below = selection.below;
    let rtype = selection.rtype;
    Ok(move |link: &Link| {
        name.as_ref()
            .is_none_or(|name| link.name() == name.wire() || below && name::is_within(link.name(), name.wire()))
            && rtype.is_none_or(|rtype| link.key.rtype.0 == rtype)
            && class_filter.as_ref().is_none_or(|filter| filter.admits(link.key.audience))
    })
}

/// The classes for which each prefix is sent.
fn find_classes_by_prefix(view: &View) -> HashMap<IpNet, Vec<&str>> {
    let classes = &view.rules.classes;
    let mut classes_by_prefix = HashMap::<_, Vec<_>>::new();
    for (at, name) in classes.names.iter().enumerate() {
        for prefix in classes.prefixes_of(at) {
            classes_by_prefix.entry(prefix).or_default().push(&**name);
        }
    }
    classes_by_prefix
}

fn entry(link: &Link, name: &[u8], classes_by_prefix: &HashMap<IpNet, Vec<&str>>, now: Millis) -> CacheEntry {
    let audience = match link.key.audience {
        Audience::Everyone => "everyone".into(),
        Audience::WithoutSubnet => "no subnet".into(),
        Audience::Exact(prefix) => classes_by_prefix.get(&prefix).map_or(prefix.to_string(), |classes| {
            format!("class {}{}", classes.join(", "), if prefix.addr().is_ipv6() { " (IPv6)" } else { "" })
        }),
        Audience::Within(prefix) => prefix.to_string(),
    };
    let kind = match (link.key.kind, link.says) {
        (LinkKind::Delegation, _) => "delegation",
        (LinkKind::Failure, Says::Nothing) => "failure",
        (LinkKind::Failure, _) => "bogus",
        (_, Says::Alias | Says::TooLong) => "cname",
        (_, Says::NoData) => "nodata",
        (_, Says::NoName) => "nxdomain",
        _ => "data",
    };
    let is_shown = |record: &crate::link::Record<'_>| {
        record.rtype != Rtype::RRSIG
            && record.section
                == if link.key.kind == LinkKind::Delegation { Section::Authority } else { Section::Answer }
    };
    CacheEntry {
        name: Name::from_wire(name).to_string(),
        rtype: link.key.rtype.to_string(),
        audience: if link.expires == NEVER { "local".into() } else { audience },
        kind: kind.into(),
        ttl: link.remaining(now),
        stale: link.expires <= now,
        secure: link.trust != Trust::Insecure,
        data: link.records().filter(is_shown).map(|record| wire::data_text(record.rtype, record.data)).collect(),
        reason: link.note.as_ref().map(|note| note.text.clone()),
    }
}
