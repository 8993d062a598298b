//! The round trip from each rival site to one client, with figures of different kinds made comparable.

use std::net::IpAddr;

use netmap::Profile;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Measured, Network, SiteId, Terrain};

/// Light in fibre needs 0.01 ms for a kilometre and back; routes are taken to be half as long again as the great circle.
const MS_PER_KM: f64 = 0.015;
/// For the access network, which even a neighbour has to cross.
const BASE_MS: f64 = 5.0;
/// For each autonomous system on the way. It only has to put shorter paths first, by more than the usual tolerance.
const MS_PER_AS: f64 = 20.0;
/// A site of unknown latency ranks this far behind the worst known one: it loses to them, but can still win on cost.
const UNKNOWN_PENALTY_MS: f64 = 100.0;
/// Beside a measurement, an estimate or a lower bound is taken to be this much too kind.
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

/// Who a choice is for.
#[derive(Clone, Copy)]
pub(crate) struct Asker<'a> {
    pub profile: &'a Profile,
    /// The client and its resolver, if the choice can depend on more than the profile.
    pub addresses: Option<(IpAddr, IpAddr)>,
}

/// All that is known of one site.
#[derive(Clone, Copy, Default)]
pub(crate) struct Known {
    own: Option<(f64, LatencySource)>,
    estimate: Option<(f64, LatencySource)>,
    silent: bool,
    /// A passive measurement would add something.
    pub worth_trying: bool,
}

/// Fills `known` for each of the `sites`, and returns how narrow that makes the scope.
#[inline]
pub(crate) fn gather(
    (terrain, measured): (&Terrain, &Measured),
    asker: Asker<'_>,
    sites: impl Iterator<Item = Option<SiteId>>,
    known: &mut Vec<Known>,
) -> u8 {
    let rules = &terrain.measuring;
    let now = measured.now();
    let class = asker.profile.class.map(|class| &terrain.classes[class as usize]);
    let networks = asker.addresses.map(|(client, resolver)| (Network::of(client), Network::of(resolver)));
    let client = networks.and_then(|(client, _)| measured.latencies.of(client));
    let resolver = std::cell::LazyCell::new(|| {
        networks
            .filter(|(client, resolver)| client != resolver)
            .and_then(|(_, resolver)| measured.latencies.of(resolver))
    });
    let mut scope = 0;
    let mut measurable = false;
    known.clear();
    known.extend(sites.map(|site| {
        let Some((id, site)) = site.map(|id| (id, &terrain.sites[id as usize])) else { return Known::default() };
        if let Some(stated) = class.and_then(|class| class.latency_to(id)) {
            return Known { own: Some((stated, LatencySource::Stated)), ..Known::default() };
        }
        let figures = measured.sites.get(id as usize).copied().unwrap_or_default();
        measurable |= figures.column.is_some();
        let usable = |row: Option<crate::measured::Figures<'_>>| {
            row?.get(figures.column?).filter(|figure| figure.age(now) < rules.stale)
        };
        let first = usable(client);
        let own = match (first, first.is_none_or(|figure| figure.partial).then(|| usable(*resolver)).flatten()) {
            (Some(figure), _) if !figure.partial => Some((figure.shown, LatencySource::Measured)),
            (_, Some(figure)) if !figure.partial => Some((figure.shown, LatencySource::Resolver)),
            (first, second) => first.or(second).map(|figure| (figure.shown, LatencySource::Partial)),
        };
        let distance = asker.profile.location.zip(site.location).map(|(client, site)| client.kilometres_to(site));
        let estimate = distance.map(|km| (BASE_MS + MS_PER_KM * km, LatencySource::Estimated)).or_else(|| {
            let (systems, extent) = site.routes.as_ref()?.extent(asker.addresses?.0, |systems| systems);
            scope = extent.max(scope);
            (systems > 0).then(|| (MS_PER_AS * f64::from(systems), LatencySource::AsPath))
        });
        let worth_trying =
            site.borrows.is_none() && first.is_none_or(|figure| figure.partial || figure.age(now) >= rules.refresh);
        Known { own, estimate, silent: figures.silent, worth_trying }
    }));
    match networks.filter(|_| measurable) {
        Some((network, _)) if client.is_some() => scope.max(network.prefix_len()),
        Some((network, _)) => scope.max(measured.latencies.clear_around(network)),
        None => scope,
    }
}

/// Gives `take` each site's figure, in order.
#[inline]
pub(crate) fn compare(known: &[Known], mut take: impl FnMut((f64, LatencySource))) {
    // Were the others' measurements used, a site would lose its clients only because its probe is silent.
    let blind = known.iter().any(|site| site.silent && site.own.is_none() && site.estimate.is_none());
    let own = |site: &Known| site.own.filter(|(_, source)| !blind || *source == LatencySource::Stated);

    // The best real measurement, and the most by which one exceeds its site's estimate, if they all have one.
    let mut best = None::<f64>;
    let mut excess = Some(0.0f64);
    for site in known {
        if let Some((ms, LatencySource::Measured | LatencySource::Resolver)) = own(site) {
            best = Some(best.map_or(ms, |best| best.min(ms)));
            excess = excess.zip(site.estimate).map(|(most, (estimate, _))| most.max(ms - estimate));
        }
    }
    let figure = |site: &Known| {
        let estimate = site.estimate.map(|(ms, source)| match (best, excess) {
            (None, _) => (ms, source),
            (_, Some(excess)) if site.silent => (ms + excess, source),
            (_, Some(excess)) => (ms * DOUBT_FACTOR + DOUBT_MS + excess, source),
            (Some(best), None) => (ms.max(best + DOUBT_MS), source),
        });
        match own(site) {
            Some((bound, LatencySource::Partial)) => {
                let rest = estimate.map(|(ms, _)| ms).or(best.map(|best| best + DOUBT_MS)).unwrap_or(0.0);
                Some((rest.max(bound + best.map_or(0.0, |_| DOUBT_MS)), LatencySource::Partial))
            }
            own => own.or(estimate),
        }
    };
    let unknown = std::cell::LazyCell::new(|| {
        known.iter().filter_map(figure).map(|(ms, _)| ms).fold(0.0, f64::max) + UNKNOWN_PENALTY_MS
    });
    known.iter().for_each(|site| take(figure(site).unwrap_or_else(|| (*unknown, LatencySource::Unknown))));
}
