//! From a node's status to samples: what its counters have gained, and what its gauges read.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use protocol::traffic::KindCount;
use protocol::{Selection, Status};

use crate::records::{ACCOUNT_MARK, Key};
use crate::{GAUGE_SCALE, Metric};

/// Accounts by domain. No account's domain lies within another's.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Owners(pub BTreeMap<String, i64>);

impl Owners {
    pub fn of(&self, name: &str) -> Option<i64> {
        std::iter::successors(Some(name), |name| Some(name.split_once('.')?.1))
            .find_map(|domain| self.0.get(domain).copied())
    }
}

/// The subject that has the sum of an account's names.
pub fn whole_of(account: i64) -> String {
    format!("{ACCOUNT_MARK}{account}")
}

/// Its counts are as far as they have been stored. So what cannot be stored now is in the next gain.
#[derive(Default)]
pub struct Sampler {
    /// Those that are above 0.
    counts: HashMap<Key, u64>,
    /// Each service's count of queries, as [`Selection::CountedSince`] takes them.
    queries: Arc<HashMap<u64, u64>>,
}

/// Stands for the count of a service that was still counting when it was last read. A query is counted a moment before
/// its answers are, so the service is read once more.
const STILL_COUNTING: u64 = u64::MAX;

impl Sampler {
    /// `status` is of one node, and `kinds` are its lookups. The counts are to be passed once the samples are stored.
    pub fn sample(&self, status: &Status, kinds: &[KindCount], owners: &Owners) -> (Vec<(Key, i64)>, Counts) {
        let mut counts = counters(status);
        for KindCount { kind, lookups } in kinds {
            counts.add(Metric::Lookups, ["", kind, ""], *lookups);
        }
        (gains(&self.counts, &counts, owners), counts)
    }

    /// What has left the plan is remembered, since its count may come back with it.
    pub fn pass(&mut self, counts: Counts) {
        for (counter, (_, count)) in counts.0 {
            let [metric, service, ..] = &counter;
            if metric == Metric::Queries.name()
                && let Some(service) = Selection::key_of_text(service)
            {
                let is_settled = self.counts.get(&counter) == Some(&count);
                let queries = Arc::make_mut(&mut self.queries);
                match count {
                    0 => queries.remove(&service),
                    _ => queries.insert(service, if is_settled { count } else { STILL_COUNTING }),
                };
            }
            match count {
                0 => self.counts.remove(&counter),
                _ => self.counts.insert(counter, count),
            };
        }
    }

    /// The services that the next status must list.
    pub fn selection(&self) -> Selection {
        Selection::CountedSince(self.queries.clone())
    }
}

fn key(metric: &str, [subject, part, site]: [&str; 3]) -> Key {
    [metric, subject, part, site].map(String::from)
}

/// Each counter by what it counts, with the key that its gain goes under now.
#[derive(Default)]
pub struct Counts(HashMap<Key, (Key, u64)>);

impl Counts {
    fn add(&mut self, metric: Metric, names: [&str; 3], count: u64) {
        let key = key(metric.name(), names);
        self.0.entry(key.clone()).or_insert((key, 0)).1 += count;
    }
}

fn server_label(server: &protocol::ServerStatus) -> String {
    format!("{} ({})", server.server, server.target)
}

fn counters(status: &Status) -> Counts {
    let mut counts = Counts::default();
    status.services.iter().for_each(|service| counts.add(Metric::Queries, [&service.service, "", ""], service.queries));
    for server in &status.servers {
        // Its count goes on when its address or its site changes.
        let shown =
            key(Metric::Answers.name(), [&server.service, &server_label(server), server.site.as_deref().unwrap_or("")]);
        counts.0.insert(key(Metric::Answers.name(), [&server.service, &server.server, ""]), (shown, server.answers));
    }
    for (rcode, count) in status.nodes.iter().flat_map(|node| &node.counters.responses) {
        counts.add(Metric::Responses, ["", rcode, ""], *count);
    }
    for class in status.resolvers.iter().flat_map(|resolver| &resolver.classes) {
        for (metric, count) in [
            (Metric::ResolverQueries, class.queries),
            (Metric::ResolverHits, class.hits),
            (Metric::ResolverUpstream, class.upstream_queries),
        ] {
            counts.add(metric, ["", &class.class, ""], count);
        }
    }
    for (edge, host) in status.edges.iter().flat_map(|edge| edge.hosts.iter().map(move |host| (edge, host))) {
        for (metric, count) in [
            (Metric::EdgeRequests, host.requests),
            (Metric::EdgeHits, host.hits),
            (Metric::EdgeBytes, host.bytes),
            (Metric::EdgeErrors, host.errors),
        ] {
            counts.add(metric, [&host.host, "", edge.site.as_ref().unwrap_or(&edge.node)], count);
        }
    }
    counts
}

/// A name's gain is also that of the whole network, and of the account whose name it is now.
fn gains(before: &HashMap<Key, u64>, now: &Counts, owners: &Owners) -> Vec<(Key, i64)> {
    let mut gains = BTreeMap::<Key, i64>::new();
    for (counter, (own @ [metric, subject, _, site], count)) in &now.0 {
        // One that has fallen has started again.
        let gain @ 1.. = count.checked_sub(*before.get(counter).unwrap_or(&0)).unwrap_or(*count) as i64 else {
            continue;
        };
        let wholes = [(!subject.is_empty()).then(String::new), owners.of(subject).map(whole_of)];
        for key in wholes.into_iter().flatten().map(|whole| key(metric, [&whole, "", site])).chain([own.clone()]) {
            *gains.entry(key).or_default() += gain;
        }
    }
    gains.into_iter().collect()
}

pub fn gauges(status: &Status) -> Vec<(Key, i64)> {
    let gauge = |metric: Metric, names: [&str; 3], figure: Option<f64>| {
        Some((key(metric.name(), names), (figure? * GAUGE_SCALE) as i64))
    };
    let loads = status.servers.iter().map(|server| {
        gauge(Metric::Load, [&server.service, &server_label(server), server.site.as_deref().unwrap_or("")], server.load)
    });
    let sites = status.sites.iter().flat_map(|site| {
        [(Metric::LossPercent, site.loss_percent), (Metric::LinkPercent, site.link_percent)]
            .map(|(metric, figure)| gauge(metric, ["", "", &site.site], figure))
    });
    loads.chain(sites).flatten().collect()
}
