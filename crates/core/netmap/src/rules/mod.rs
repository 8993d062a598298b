//! Rules that name clients, and which of a service's rules fits a client most narrowly.
//!
//! Each rule leads to a cohort, which is the caller's number for the servers that have that rule. Networks, classes and
//! places each have a table, in which neighbours that lead to the same cohorts are merged. They are asked in that order
//! until one gives a cohort that can answer, so a scope is narrowed only by the tables that had a say.

mod networks;
mod places;
mod rule;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use networks::NetworkRules;
pub(crate) use places::PlaceCache;
use places::Places;
pub use rule::{Region, Rule};

use crate::map::Span;
use crate::ranges::MAX_NEIGHBOURS;
use crate::{ClientView, Clients, Treatment};

pub type CohortId = u32;

/// A rule, and the cohort that it leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    pub rule: Rule,
    pub cohort: CohortId,
}

/// Whether a cohort has the health to answer now. It is asked only of cohorts whose rule fits the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Availability {
    Usable,
    /// The cohort answers only if no wider one is usable.
    LastResort,
    Unusable,
}

/// The cohort that answers a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fit {
    pub cohort: Option<CohortId>,
    /// The length of the widest prefix around the client subnet in which all have that cohort; 0 without a subnet.
    pub scope: u8,
}

/// The rules of one service.
pub struct RuleTable {
    /// Sorted, so the narrowest kinds come first. No rule comes twice.
    routes: Vec<Route>,
    networks: Option<NetworkRules>,
    /// Without this the unmerged table of classes is used, and scopes may be narrower than they need be.
    classes: Option<Arc<ClientView>>,
    has_class_rules: bool,
    places: PlaceLookup,
    anyone: Option<CohortId>,
}

enum PlaceLookup {
    /// No rule goes by a `geo` database.
    Needless,
    Merged(Arc<Places>),
    /// The geography's own tables are used, and scopes may be narrower than they need be.
    Unmerged,
}

/// Merged tables can be large, so they are compared by identity.
impl PartialEq for RuleTable {
    fn eq(&self, other: &Self) -> bool {
        let identities = |table: &Self| {
            let places = if let PlaceLookup::Merged(places) = &table.places { Some(Arc::as_ptr(places)) } else { None };
            (table.classes.as_ref().map(Arc::as_ptr), places)
        };
        self.routes == other.routes && identities(self) == identities(other)
    }
}

/// Makes rule tables, and shares their merged parts.
pub struct RuleTables<'a> {
    clients: &'a Clients,
    /// How many more ranges may be read to make merged tables.
    allowance: usize,
    by_class_routes: HashMap<Vec<Route>, Option<Arc<ClientView>>>,
    by_place_routes: HashMap<Vec<Route>, Option<Arc<Places>>>,
}

impl<'a> RuleTables<'a> {
    pub fn new(clients: &'a Clients, allowance: usize) -> Self {
        Self { clients, allowance, by_class_routes: HashMap::new(), by_place_routes: HashMap::new() }
    }

    /// No rule may come twice in `routes`.
    pub fn make(&mut self, mut routes: Vec<Route>) -> RuleTable {
        routes.sort_by_key(|route| route.rule);
        let class_routes = renumbered(routes.iter().filter(|route| matches!(route.rule, Rule::Class(_))));
        let place_routes = renumbered(routes.iter().filter(|route| route.rule.is_of_a_place()));
        let places = if place_routes.is_empty() {
            PlaceLookup::Needless
        } else {
            self.merged_places(place_routes).map_or(PlaceLookup::Unmerged, PlaceLookup::Merged)
        };
        RuleTable {
            networks: NetworkRules::new(&routes),
            has_class_rules: !class_routes.is_empty(),
            classes: self.merged_classes(class_routes),
            places,
            anyone: cohort_of(&routes, Rule::Anyone),
            routes,
        }
    }

    /// There is a table of classes even without such rules, since it also says which addresses are private.
    fn merged_classes(&mut self, routes: Vec<Route>) -> Option<Arc<ClientView>> {
        let clients = self.clients;
        let allowance = &mut self.allowance;
        let merge = |routes: &Vec<Route>| {
            *allowance = allowance.checked_sub(clients.map.ranges() + clients.matches.len())?;
            let mut first_alike = HashMap::new();
            let treatments = (0..).zip(&clients.matches).map(|(id, found)| {
                let cohort = found.class.and_then(|class| cohort_of(routes, Rule::Class(class)));
                let stand_in = if id == Clients::PRIVATE { id } else { *first_alike.entry(cohort).or_insert(id) };
                Treatment { stand_in, goes_by_location: false }
            });
            Some(clients.view(treatments.collect()))
        };
        self.by_class_routes.entry(routes).or_insert_with_key(merge).clone()
    }

    fn merged_places(&mut self, routes: Vec<Route>) -> Option<Arc<Places>> {
        let merge = |routes: &Vec<Route>| places::merged(self.clients.geography(), routes, &mut self.allowance);
        self.by_place_routes.entry(routes).or_insert_with_key(merge).clone()
    }
}

/// Numbers the cohorts in the order of their first rules. Services that divide clients alike then have equal lists, and
/// share a merged table. That is safe because such a table holds rules and classes, and no cohort's number.
fn renumbered<'r>(routes: impl Iterator<Item = &'r Route>) -> Vec<Route> {
    let mut numbers = HashMap::new();
    let renumber = |route: &Route| {
        let next = numbers.len() as CohortId;
        Route { rule: route.rule, cohort: *numbers.entry(route.cohort).or_insert(next) }
    };
    routes.map(renumber).collect()
}

#[inline]
fn cohort_of(sorted: &[Route], rule: Rule) -> Option<CohortId> {
    sorted.binary_search_by(|route| route.rule.cmp(&rule)).ok().map(|position| sorted[position].cohort)
}

/// The search for one address's cohort, from the narrowest rule to the widest.
struct Search<'f, F> {
    availability: &'f F,
    /// The usable cohort, or until there is one the first of last resort.
    cohort: Option<CohortId>,
    has_met_a_rule: bool,
}

impl<F: Fn(CohortId) -> Availability> Search<'_, F> {
    /// Tries the cohort of a rule that fits, and says whether the search is over.
    #[inline]
    fn ends_at(&mut self, cohort: CohortId) -> bool {
        self.has_met_a_rule = true;
        let availability = (self.availability)(cohort);
        if availability == Availability::Usable || availability == Availability::LastResort && self.cohort.is_none() {
            self.cohort = Some(cohort);
        }
        availability == Availability::Usable
    }
}

/// What the tables say of one address.
struct Found {
    cohort: Option<CohortId>,
    /// The addresses around it of which they say the same.
    span: Span,
    /// The address is private, and neither a class nor a rule names it.
    is_anonymous: bool,
}

impl RuleTable {
    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    /// The cohort of the rule [`Rule::Anyone`].
    pub fn anyone(&self) -> Option<CohortId> {
        self.anyone
    }

    /// The client is its `subnet`. Without one, or with a private one that nothing names, the query's source stands in.
    #[inline]
    pub fn fit(
        &self,
        clients: &Clients,
        source: IpAddr,
        subnet: Option<IpAddr>,
        availability: impl Fn(CohortId) -> Availability,
    ) -> Fit {
        let of_source = || self.look_up(clients, source, &availability).cohort;
        let Some(subnet) = subnet else { return Fit { cohort: of_source(), scope: 0 } };
        let look_up = |address| {
            let found = self.look_up(clients, address, &availability);
            if found.is_anonymous { Found { cohort: of_source(), ..found } } else { found }
        };
        let Found { cohort, mut span, .. } = look_up(subnet);
        // Neighbours can come to one cohort by different rules, or because one of their own cannot answer.
        for _ in 0..MAX_NEIGHBOURS {
            match span.nearest_outside(subnet).map(look_up) {
                Some(neighbour) if neighbour.cohort == cohort => span = span.joined(neighbour.span),
                _ => break,
            }
        }
        Fit { cohort, scope: span.widest_prefix_at(subnet) }
    }

    /// Every rule that fits a client, the narrowest first. It reads all the rules, so it is for explanations only.
    pub fn fitting(&self, clients: &Clients, source: IpAddr, subnet: Option<IpAddr>) -> Vec<Route> {
        let is_named = |address: &IpAddr| !self.look_up(clients, *address, &|_| Availability::Usable).is_anonymous;
        let address = subnet.filter(is_named).unwrap_or(source);
        let class = clients.profile_of(address).class;
        let of_place = Rule::of_place(&clients.geography().facts_of(address));
        let fits = |route: &&Route| match route.rule {
            Rule::Network(network) => network.contains(&address),
            Rule::Class(named) => class == Some(named),
            Rule::Anyone => true,
            rule => of_place.contains(&Some(rule)),
        };
        let mut fitting: Vec<Route> = self.routes.iter().filter(fits).copied().collect();
        let networks = fitting.iter().take_while(|route| matches!(route.rule, Rule::Network(_))).count();
        fitting[..networks].reverse();
        fitting
    }

    #[inline]
    fn look_up(&self, clients: &Clients, address: IpAddr, availability: &impl Fn(CohortId) -> Availability) -> Found {
        let mut search = Search { availability, cohort: None, has_met_a_rule: false };
        let mut span = Span::whole(address);
        if let Some(networks) = &self.networks {
            let (mut cohorts, network_span) = networks.around(address);
            span = network_span;
            if cohorts.any(|cohort| search.ends_at(cohort)) {
                return Found { cohort: search.cohort, span, is_anonymous: false };
            }
        }

        let classes = self.classes.as_ref().map_or(&*clients.map, |view| view.map());
        let (class_match, class_span) = classes.span(address);
        span = span.overlap(class_span);
        if self.has_class_rules
            && let Some(class) = clients.matches[class_match as usize].class
            && cohort_of(&self.routes, Rule::Class(class)).is_some_and(|cohort| search.ends_at(cohort))
        {
            return Found { cohort: search.cohort, span, is_anonymous: false };
        }

        let place = match &self.places {
            PlaceLookup::Needless => None,
            PlaceLookup::Merged(places) => Some(places.at(address)),
            PlaceLookup::Unmerged => Some(places::unmerged_at(clients.geography(), address)),
        };
        if let Some((rules, place_span)) = place {
            span = span.overlap(place_span);
            let mut cohorts = rules.into_iter().flatten().filter_map(|rule| cohort_of(&self.routes, rule));
            if cohorts.any(|cohort| search.ends_at(cohort)) {
                return Found { cohort: search.cohort, span, is_anonymous: false };
            }
        }

        let is_anonymous = class_match == Clients::PRIVATE && !search.has_met_a_rule;
        if let Some(anyone) = self.anyone {
            search.ends_at(anyone);
        }
        Found { cohort: search.cohort, span, is_anonymous }
    }
}
