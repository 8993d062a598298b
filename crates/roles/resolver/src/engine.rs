//! What all threads of the resolver share.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arc_swap::ArcSwap;
use ipnet::IpNet;
use tokio::time::Instant;

use crate::anchors::Anchors;
use crate::cache::Cache;
use crate::counters::{ClassCounters, Counters};
use crate::limits::Limits;
use crate::link::{Audience, Millis};
use crate::network::Network;
use crate::pending::Pending;
use crate::resolve::Upstream;
use crate::rules::Rules;

pub struct Engine {
    pub(crate) view: ArcSwap<View>,
    pub(crate) upstream: Upstream,
    pub(crate) anchors: Anchors,
    pub(crate) pending: Pending,
    pub(crate) limits: Limits,
    pub(crate) counters: Counters,
    /// Its NSID.
    pub(crate) name: String,
    started: Instant,
}

/// What a reload replaces, in one swap.
pub struct View {
    pub rules: Rules,
    pub cache: Arc<Cache>,
    /// By class.
    pub counters: Vec<Arc<ClassCounters>>,
}

impl Engine {
    pub fn new(name: &str, rules: Rules, anchors: Anchors, network: Arc<dyn Network>) -> Arc<Self> {
        let counters = rules.classes.names.iter().map(|_| Arc::default()).collect();
        let view = ArcSwap::from_pointee(View { cache: Cache::new(rules.memory).into(), rules, counters });
        let (pending, limits, counters) = Default::default();
        let upstream = Upstream::new(network);
        let name = name.into();
        let started = Instant::now();
        Arc::new(Self { view, upstream, anchors, pending, limits, counters, name, started })
    }

    #[inline]
    pub(crate) fn now(&self) -> Millis {
        self.started.elapsed().as_millis() as Millis
    }

    /// The cache stays, unless its size changes or where its answers come from. Returns whether it did.
    pub fn reload(&self, rules: Rules) -> bool {
        let old = self.view.load_full();
        let known: HashMap<_, _> = old.rules.classes.names.iter().zip(&old.counters).collect();
        let counters =
            rules.classes.names.iter().map(|name| known.get(name).copied().cloned().unwrap_or_default()).collect();
        let stays = (&rules.routes, &rules.subnet_domains, rules.memory)
            == (&old.rules.routes, &old.rules.subnet_domains, old.rules.memory);
        let cache = if stays { old.cache.clone() } else { Cache::new(rules.memory).into() };
        let mut gone: HashSet<IpNet> = old.rules.classes.all_prefixes().collect();
        rules.classes.all_prefixes().for_each(|prefix| _ = gone.remove(&prefix));
        self.view.store(View { rules, cache: cache.clone(), counters }.into());
        if !gone.is_empty() {
            cache.remove(|link| matches!(link.key.audience, Audience::Exact(prefix) if gone.contains(&prefix)));
        }
        stays
    }
}
