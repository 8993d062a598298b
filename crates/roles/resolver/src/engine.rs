//! What all threads of the resolver share.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use protocol::ResolverStatus;
use shares::Party;
use tokio::runtime::Handle;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep};
use wire::Rtype;

use crate::anchors::Anchors;
use crate::cache::Cache;
use crate::classes::EcsChoice;
use crate::counters::{ClassCounters, Counters};
use crate::domains;
use crate::inspect::{self, CacheInspector};
use crate::limits::{ClientPlace, Limits};
use crate::link::{Audience, Millis};
use crate::network::Network;
use crate::outages::Outages;
use crate::pending::{Awaited, Joined, Pending, Question};
use crate::resolve::{Job, JobParties, Upstream};
use crate::routes::holder;
use crate::rules::Rules;

/// How often the trust anchors' keys are asked for. It is the most often that RFC 5011, section 2.3, allows.
const REFRESH_ANCHORS_EVERY: Duration = Duration::from_secs(3600);
/// A resolution that found no room upstream ends at once, so a flood of them would never fill its share, and could take all
/// of its thread's time. It keeps its place for this long instead, and the workers then refuse the rest of the flood.
const KEEP_PLACE_WHEN_LIMITED: Duration = Duration::from_secs(2);

pub struct Engine {
    pub(crate) view: ArcSwap<View>,
    pub(crate) upstream: Upstream,
    pub(crate) anchors: Anchors,
    pub(crate) pending: Arc<Pending>,
    pub(crate) limits: Limits,
    pub(crate) outages: Outages,
    pub(crate) counters: Counters,
    /// The node's name, which is also the resolver's NSID.
    pub(crate) name: String,
    started: Instant,
}

/// What a reload replaces, in one swap.
pub struct View {
    pub rules: Rules,
    pub cache: Arc<Cache>,
    /// Each class's counters, in the order of the classes' names.
    pub counters: Vec<Arc<ClassCounters>>,
}

/// The client for whom a name is resolved.
#[derive(Clone)]
pub struct Requester {
    pub client: Party,
    /// Its query's place within `client_limit`. The job holds on to that, so hanging up does not free it.
    pub place: Arc<ClientPlace>,
}

impl Engine {
    pub fn new(name: &str, rules: Rules, anchors: Anchors, network: Arc<dyn Network>) -> Arc<Self> {
        let counters = rules.classes.names.iter().map(|_| Arc::default()).collect();
        let view = ArcSwap::from_pointee(View { cache: Cache::new(rules.memory).into(), rules, counters });
        Arc::new(Self {
            view,
            upstream: Upstream::new(network),
            anchors,
            pending: Arc::default(),
            limits: Limits::default(),
            outages: Outages::default(),
            counters: Counters::default(),
            name: name.into(),
            started: Instant::now(),
        })
    }

    #[inline]
    pub(crate) fn now(&self) -> Millis {
        self.started.elapsed().as_millis() as Millis
    }

    /// Puts new rules in force, and returns whether the cache was kept. It is, unless its size changes or where its
    /// answers come from.
    pub fn reload(&self, rules: Rules) -> bool {
        let old = self.view.load_full();
        let known: HashMap<_, _> = old.rules.classes.names.iter().zip(&old.counters).collect();
        let counters =
            rules.classes.names.iter().map(|name| known.get(name).copied().cloned().unwrap_or_default()).collect();
        let keeps_cache = rules.routes == old.rules.routes
            && rules.subnet_domains == old.rules.subnet_domains
            && rules.memory == old.rules.memory;
        let cache = if keeps_cache { old.cache.clone() } else { Cache::new(rules.memory).into() };
        if rules.routes != old.rules.routes {
            self.outages.clear();
        }
        let unused_prefixes = old.rules.classes.prefixes_dropped_by(&rules.classes);
        self.view.store(View { rules, cache: cache.clone(), counters }.into());
        if !unused_prefixes.is_empty() {
            cache.remove(
                |link| matches!(link.key.audience, Audience::Exact(prefix) if unused_prefixes.contains(&prefix)),
            );
        }
        keeps_cache
    }

    /// Joins the resolution of a question, or starts it on `runtime`. `None` if its domain or its client has too many.
    ///
    /// What goes upstream is counted for `class`. The resolver's own questions have no `requester`.
    pub(crate) fn fetch(
        self: &Arc<Self>,
        view: &Arc<View>,
        question: Question,
        class: usize,
        requester: Option<Requester>,
        runtime: &Handle,
    ) -> Option<Awaited> {
        let domains = domains::parties(question.name.wire(), question.rtype, &view.rules.routes);
        let parties = JobParties {
            client: requester.as_ref().map(|requester| requester.client),
            failing: self.outages.party_if_failing(holder(question.name.wire(), question.rtype), self.now()),
        };
        let Joined { awaited, to_run } = self.pending.join(&question, &view.cache, domains.chain(parties.iter()))?;
        if let Some(resolution) = to_run {
            let engine = self.clone();
            let view = view.clone();
            runtime.spawn(async move {
                let job = Job::new(&engine, &view, class, parties, resolution.progress());
                let fetched = job.run(resolution.question()).await;
                drop(requester.map(|requester| requester.place));
                let was_limited = fetched.was_limited;
                let place = resolution.finish(fetched);
                if was_limited {
                    // A task of its own is far smaller than this one.
                    tokio::spawn(async move {
                        sleep(KEEP_PLACE_WHEN_LIMITED).await;
                        drop(place);
                    });
                }
            });
        }
        Some(awaited)
    }

    /// For ever: asks for the keys of the anchors that are in use, and saves what is learnt of them.
    pub async fn keep_anchors(self: Arc<Self>) {
        let mut refreshes = interval_at(Instant::now() + REFRESH_ANCHORS_EVERY, REFRESH_ANCHORS_EVERY);
        refreshes.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = refreshes.tick() => self.refresh_anchors(),
                () = self.anchors.changed.notified() => {
                    let engine = self.clone();
                    if let Err(why) = net::blocking(move || engine.anchors.save()).await {
                        tracing::error!("{why}; a restart would forget the trust anchors' new keys");
                    }
                }
            }
        }
    }

    fn refresh_anchors(self: &Arc<Self>) {
        let view = self.view.load_full();
        for anchor in view.rules.routes.anchors().filter(|anchor| self.anchors.is_in_use(anchor)) {
            let question = Question { name: anchor.zone.clone(), rtype: Rtype::DNSKEY, ecs: EcsChoice::Shared };
            // Nobody waits for the outcome: validating the keys is what updates the anchor.
            self.fetch(&view, question, 0, None, &Handle::current());
        }
    }

    pub fn status(&self, listen: &[SocketAddr]) -> ResolverStatus {
        inspect::status(self, listen)
    }

    pub fn inspector(&self) -> CacheInspector {
        CacheInspector { view: self.view.load_full(), now: self.now() }
    }
}
