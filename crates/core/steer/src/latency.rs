//! The round trip from each rival site to one client, with figures of different kinds made comparable.

use std::cell::LazyCell;
use std::net::IpAddr;

use netmap::Profile;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::measured::Figures;
use crate::{Measured, Network, SiteId, Topology};

/// Light in fibre needs 0.01 ms for a kilometre and back; routes are taken to be half as long again as the great circle.
const MS_PER_KM: f64 = 0.015;
/// For the access network, which even a neighbour has to cross.
const BASE_MS: f64 = 5.0;
/// For each autonomous system on the way. It only has to put shorter paths first, by more than the usual tolerance.
const MS_PER_AS: f64 = 20.0;
/// A site of unknown latency ranks this far behind the worst known one: it loses to them, but can still win on cost.
const UNKNOWN_PENALTY_MS: f64 = 100.0;
/// Where another site has a real measurement, an estimate is trusted less: it counts as at least `DOUBT_FACTOR ×
/// estimate + DOUBT_MS`. A lower bound gains `DOUBT_MS`.
const DOUBT_FACTOR: f64 = 1.25;
const DOUBT_MS: f64 = 15.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LatencySource {
    Stated,
    Measured,
    /// Measured to the network of the client's resolver.
    Resolver,
    Partial,
    Estimated,
    AsPath,
    #[default]
    Unknown,
}

/// A round trip, and how it is known.
#[derive(Clone, Copy)]
pub(crate) struct RoundTrip {
    pub ms: f64,
    pub source: LatencySource,
}

/// Who a choice is for.
#[derive(Clone, Copy)]
pub(crate) struct Asker {
    pub profile: Profile,
    /// Absent if the choice depends on nothing but the profile.
    pub addresses: Option<Addresses>,
}

#[derive(Clone, Copy)]
pub(crate) struct Addresses {
    /// The address of the client subnet if that is used, or else the resolver's.
    pub client: IpAddr,
    pub resolver: IpAddr,
}

/// All that is known of the latency from one site to one client.
#[derive(Clone, Copy, Default)]
pub(crate) struct SiteLatency {
    /// What the client's class states, or else what has been measured.
    direct: Option<RoundTrip>,
    /// What follows from the distance, or else from the length of the AS path.
    estimate: Option<RoundTrip>,
    is_probe_silent: bool,
    /// A passive measurement would add something.
    pub worth_trying: bool,
}

/// Fills `latencies` with an item for each of the `sites`, and returns how narrow that makes the scope.
#[inline]
pub(crate) fn gather(
    topology: &Topology,
    measured: &Measured,
    asker: &Asker,
    sites: impl Iterator<Item = Option<SiteId>>,
    latencies: &mut Vec<SiteLatency>,
) -> u8 {
    let rules = &topology.measuring;
    let now = measured.now();
    let class = asker.profile.class.map(|class| &topology.classes[class as usize]);
    let client_network = asker.addresses.map(|addresses| Network::of(addresses.client));
    let client_row = client_network.and_then(|network| measured.latencies.of(network));
    let resolver_row = LazyCell::new(|| {
        let network = Network::of(asker.addresses?.resolver);
        if Some(network) == client_network { None } else { measured.latencies.of(network) }
    });
    let mut scope = 0;
    let mut is_any_site_measured = false;
    latencies.clear();
    latencies.extend(sites.map(|id| {
        let Some(id) = id else { return SiteLatency::default() };
        let site = &topology.sites[id as usize];
        if let Some(ms) = class.and_then(|class| class.latency_to(id)) {
            return SiteLatency {
                direct: Some(RoundTrip { ms, source: LatencySource::Stated }),
                ..SiteLatency::default()
            };
        }
        let figures = measured.sites.get(id as usize).copied().unwrap_or_default();
        is_any_site_measured |= figures.column.is_some();
        let usable =
            |row: Option<Figures<'_>>| row?.get(figures.column?).filter(|figure| figure.age(now) < rules.stale);
        let to_client = usable(client_row);
        let direct = match to_client {
            Some(figure) if !figure.partial => Some(RoundTrip { ms: figure.shown, source: LatencySource::Measured }),
            _ => match usable(*resolver_row) {
                Some(figure) if !figure.partial => {
                    Some(RoundTrip { ms: figure.shown, source: LatencySource::Resolver })
                }
                to_resolver => to_client
                    .or(to_resolver)
                    .map(|figure| RoundTrip { ms: figure.shown, source: LatencySource::Partial }),
            },
        };
        let distance = asker.profile.location.zip(site.location).map(|(client, site)| client.kilometres_to(site));
        let estimate = if let Some(km) = distance {
            Some(RoundTrip { ms: BASE_MS + MS_PER_KM * km, source: LatencySource::Estimated })
        } else if let Some(routes) = &site.routes
            && let Some(addresses) = asker.addresses
        {
            let (path_len, extent) = routes.extent(addresses.client, |path_len| path_len);
            scope = extent.max(scope);
            (path_len > 0).then(|| RoundTrip { ms: MS_PER_AS * f64::from(path_len), source: LatencySource::AsPath })
        } else {
            None
        };
        let worth_trying =
            site.borrows.is_none() && to_client.is_none_or(|figure| figure.partial || figure.age(now) >= rules.refresh);
        SiteLatency { direct, estimate, is_probe_silent: figures.silent, worth_trying }
    }));
    match client_network {
        Some(network) if is_any_site_measured && client_row.is_some() => scope.max(network.prefix_len()),
        Some(network) if is_any_site_measured => scope.max(measured.latencies.clear_around(network)),
        _ => scope,
    }
}

/// Gives `take` the round trip by which each site is to be compared, in order.
#[inline]
pub(crate) fn compare(sites: &[SiteLatency], mut take: impl FnMut(RoundTrip)) {
    // Were the others' measurements used, a site would lose its clients only because its probe is silent.
    let ignores_measurements =
        sites.iter().any(|site| site.is_probe_silent && site.direct.is_none() && site.estimate.is_none());
    let direct = |site: &SiteLatency| {
        site.direct.filter(|direct| !ignores_measurements || direct.source == LatencySource::Stated)
    };

    let mut best_measured = None::<f64>;
    // The most by which a measurement exceeds its site's estimate. It is unknown if a measured site has no estimate.
    let mut excess = Some(0.0f64);
    for site in sites {
        if let Some(RoundTrip { ms, source: LatencySource::Measured | LatencySource::Resolver }) = direct(site) {
            best_measured = Some(best_measured.map_or(ms, |best| best.min(ms)));
            excess = excess.zip(site.estimate).map(|(excess, estimate)| excess.max(ms - estimate.ms));
        }
    }
    let comparable = |site: &SiteLatency| {
        let estimate = site.estimate.map(|RoundTrip { ms, source }| {
            let ms = match (best_measured, excess) {
                (None, _) => ms,
                (_, Some(excess)) if site.is_probe_silent => ms + excess,
                (_, Some(excess)) => ms * DOUBT_FACTOR + DOUBT_MS + excess,
                (Some(best), None) => ms.max(best + DOUBT_MS),
            };
            RoundTrip { ms, source }
        });
        match direct(site) {
            // A partial figure can only raise what would be assumed without it.
            Some(RoundTrip { ms: bound, source: LatencySource::Partial }) => {
                let assumed =
                    estimate.map(|estimate| estimate.ms).or(best_measured.map(|best| best + DOUBT_MS)).unwrap_or(0.0);
                let doubt = if best_measured.is_some() { DOUBT_MS } else { 0.0 };
                Some(RoundTrip { ms: assumed.max(bound + doubt), source: LatencySource::Partial })
            }
            direct => direct.or(estimate),
        }
    };
    let unknown_ms = LazyCell::new(|| {
        sites.iter().filter_map(comparable).map(|round_trip| round_trip.ms).fold(0.0, f64::max) + UNKNOWN_PENALTY_MS
    });
    for site in sites {
        take(comparable(site).unwrap_or_else(|| RoundTrip { ms: *unknown_ms, source: LatencySource::Unknown }));
    }
}
