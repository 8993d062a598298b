//! Clients as one service sees them, which gives the widest correct scope (RFC 7871, section 7.2.1).
//!
//! Two clients are alike for a service if they prefer its sites in the same order and have the same latency to them.
//! This file finds which classes are alike, and whose location matters. A [`ClientView`] then gives the scopes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use netmap::{ClientView, Clients, Profile, Treatment};
use wire::ClientSubnet;

use crate::{ByLane, Class, Lane, Service, SiteId, Topology};

/// The ranges that all views together may hold: 8 or 12 bytes each. Past it, services share the unmerged table, and
/// their scopes are still correct but may be narrower than they need be.
const MAX_RANGES: usize = 32_000_000;

/// Who is asking.
#[derive(Clone, Copy, Debug)]
pub struct Client {
    pub source: IpAddr,
    pub subnet: Option<ClientSubnet>,
}

impl Client {
    /// A delegation is cached for all of a resolver's clients (RFC 7871, section 7.4), so it goes by the resolver alone.
    #[inline]
    pub(crate) fn subnet_for(self, lane: Lane) -> Option<IpAddr> {
        self.subnet.filter(|subnet| subnet.source_len > 0 && lane != Lane::Delegation)?.address
    }
}

/// Maps an address to a profile that stands for all those alike.
#[derive(Clone, Default)]
pub struct View(Ranges);

#[derive(Clone, Default)]
enum Ranges {
    /// The service ignores the client.
    #[default]
    None,
    Merged(Arc<ClientView>),
    /// The topology's own tables. That is right for any service, but the scopes may be narrower than they need be.
    Unmerged,
}

/// Two views are equal if they share one table. Tables can be large, so their contents are not compared.
impl PartialEq for View {
    fn eq(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (Ranges::Merged(own), Ranges::Merged(others)) => Arc::ptr_eq(own, others),
            (Ranges::None, Ranges::None) | (Ranges::Unmerged, Ranges::Unmerged) => true,
            _ => false,
        }
    }
}

impl View {
    #[inline]
    pub(crate) fn of_no_client() -> &'static Self {
        static IGNORING: View = View(Ranges::None);
        &IGNORING
    }

    /// The profile to steer by, and the scope to return. `contested` is from the service's lineup.
    #[inline]
    pub(crate) fn locate(
        &self,
        topology: &Topology,
        contested: bool,
        source: IpAddr,
        subnet: Option<IpAddr>,
    ) -> (Profile, u8) {
        let clients = &topology.clients;
        match &self.0 {
            Ranges::Merged(view) if contested => view.locate(clients, source, subnet),
            Ranges::Unmerged if contested => {
                let (profile, scope) = subnet.map_or((None, 0), |address| clients.extent(address));
                (profile.unwrap_or_else(|| clients.profile_of(source)), scope)
            }
            _ => (Profile::default(), 0),
        }
    }
}

/// Makes views, and shares one among services that tell clients apart in the same way.
pub(crate) struct Views<'a> {
    topology: &'a Topology,
    by_contest: HashMap<Contest, View>,
    by_effects: HashMap<Vec<ClassEffect>, View>,
    ranges: usize,
}

/// The sites between which a service may ever have to choose.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Contest {
    /// `None` stands for the servers without a site, which count as one more site.
    sites: BTreeSet<Option<SiteId>>,
    by_latency: bool,
    by_preference: bool,
}

/// What belonging to a class changes in a contest. Classes with the same `number` have the same effect.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct ClassEffect {
    number: u32,
    location_matters: bool,
}

impl<'a> Views<'a> {
    pub fn new(topology: &'a Topology) -> Self {
        Self { topology, by_contest: HashMap::new(), by_effects: HashMap::new(), ranges: 0 }
    }

    /// For when a table would take too long to make. It gives the views that it is told to remember, or unmerged ones.
    pub fn that_makes_no_table(topology: &'a Topology) -> Self {
        Self { ranges: usize::MAX, ..Self::new(topology) }
    }

    /// Notes that `views` were made for this cohort of `service`, under the same topology.
    pub fn remember(&mut self, service: &Service, cohort: &[u32], views: &ByLane<View>) {
        if !has_several_sites(service, cohort) {
            return;
        }
        for (lane, view) in Lane::ALL.into_iter().zip(views).filter(|(_, view)| !matches!(view.0, Ranges::Unmerged)) {
            self.by_contest.insert(Contest::of(service, cohort, lane), view.clone());
        }
    }

    /// `cohort` has positions in the service.
    pub fn of(&mut self, service: &Service, cohort: &[u32]) -> ByLane<View> {
        if !has_several_sites(service, cohort) {
            return ByLane::default();
        }
        Lane::ALL.map(|lane| self.of_lane(service, cohort, lane))
    }

    fn of_lane(&mut self, service: &Service, cohort: &[u32], lane: Lane) -> View {
        let contest = Contest::of(service, cohort, lane);
        if contest.sites.is_empty() {
            return View(Ranges::None);
        }
        if let Some(view) = self.by_contest.get(&contest) {
            return view.clone();
        }
        let view =
            if self.ranges > MAX_RANGES { View(Ranges::Unmerged) } else { self.merged(contest.effects(self.topology)) };
        self.by_contest.insert(contest, view.clone());
        view
    }

    fn merged(&mut self, effects: Vec<ClassEffect>) -> View {
        // The work of comparing classes counts against the limit too, since it grows with services times classes.
        self.ranges += effects.len();
        let view = self.by_effects.get(&effects).cloned().unwrap_or_else(|| self.build(&effects));
        self.by_effects.insert(effects, view.clone());
        view
    }

    fn build(&mut self, effects: &[ClassEffect]) -> View {
        let clients = &self.topology.clients;
        let mut first_alike = HashMap::new();
        // Each match is replaced by the first that is alike, so that neighbouring ranges merge.
        let treatments: Vec<Treatment> = (0..)
            .zip(&clients.matches)
            .map(|(id, found)| {
                let effect = effects[found.class.map_or(0, |class| class as usize + 1)];
                let stand_in =
                    if id == Clients::PRIVATE { id } else { *first_alike.entry(effect.number).or_insert(id) };
                Treatment { stand_in, goes_by_location: effect.location_matters && clients.has_locations() }
            })
            .collect();
        if first_alike.len() == 1 && !treatments.iter().any(|treatment| treatment.goes_by_location) {
            return View(Ranges::None);
        }
        self.ranges += treatments.len();
        let view = clients.view(treatments);
        self.ranges += view.ranges();
        View(Ranges::Merged(view))
    }
}

fn has_several_sites(service: &Service, cohort: &[u32]) -> bool {
    let site = |position: u32| service.servers[position as usize].site;
    cohort.windows(2).any(|pair| site(pair[0]) != site(pair[1]))
}

impl Contest {
    fn of(service: &Service, cohort: &[u32], lane: Lane) -> Self {
        // Without `min_up`, one tier is in use at a time, and servers of different tiers never meet.
        let mut rivals: BTreeMap<u32, BTreeSet<Option<SiteId>>> = BTreeMap::new();
        let servers = cohort.iter().map(|position| &service.servers[*position as usize]);
        for server in servers.filter(|server| server.may_give(lane)) {
            rivals.entry(if service.min_up > 0.0 { 0 } else { server.tier }).or_default().insert(server.site);
        }
        let sites = rivals.into_values().filter(|sites| sites.len() > 1).flatten().collect();
        Self { sites, by_latency: service.factors.latency > 0.0, by_preference: service.follows_prefer }
    }

    /// The effect of being in no class, then that of each class.
    fn effects(&self, topology: &Topology) -> Vec<ClassEffect> {
        let unclassed = Class::default();
        let mut numbers = HashMap::new();
        let mut effect = |class: &Class| {
            let counts = |site: &SiteId| self.by_preference && self.sites.contains(&Some(*site));
            let mut prefer: Vec<SiteId> = class.prefer.iter().copied().filter(counts).collect();
            // The last site left wins whether it is listed or not, and whatever its score.
            prefer.truncate(self.sites.len() - 1);
            let scoring = self.by_latency && prefer.len() + 1 < self.sites.len();
            let scored = self.sites.iter().flatten().copied().filter(|site| scoring && !prefer.contains(site));
            let stated: Vec<_> =
                scored.clone().filter_map(|site| Some((site, class.latency_to(site)?.to_bits()))).collect();
            let location_matters = scored
                .clone()
                .any(|site| class.latency_to(site).is_none() && topology.sites[site as usize].location.is_some());
            let next = numbers.len() as u32;
            ClassEffect { number: *numbers.entry((prefer, stated)).or_insert(next), location_matters }
        };
        std::iter::once(&unclassed).chain(&topology.classes).map(&mut effect).collect()
    }
}
