//! The geography as one set of rules sees it: places that lead to the same cohorts are one.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};

use foldhash::HashMap;

use super::rule::PlaceRules;
use super::{CohortId, Route, Rule, cohort_of};
use crate::map::{Numbering, Span};
use crate::{AddressMap, Facts, Geography};

pub(super) struct Places {
    /// Holds positions in `stand_ins`.
    map: AddressMap,
    /// For each set of places that are alike, the rules that one of them fits.
    stand_ins: Vec<PlaceRules>,
}

/// The tables that have been made from one geography.
#[derive(Default)]
pub(crate) struct PlaceCache {
    /// Only countries and continents. A city database has ten times as many ranges, so other tables are made from this
    /// one where they can be.
    countries: OnceLock<Places>,
    /// Those that some plan still has.
    merged: Mutex<HashMap<Vec<Route>, Weak<Places>>>,
}

impl Places {
    #[inline]
    pub fn at(&self, address: IpAddr) -> (PlaceRules, Span) {
        let (position, span) = self.map.span(address);
        (self.stand_ins[position as usize], span)
    }
}

#[inline]
pub(super) fn unmerged_at(geography: &Geography, address: IpAddr) -> (PlaceRules, Span) {
    let (facts, span) = geography.facts_and_span(address);
    (Rule::of_place(&facts), span)
}

/// The table for `routes`, unless to make it would read more ranges than are left in the `allowance`.
pub(super) fn merged(geography: &Geography, routes: &[Route], allowance: &mut usize) -> Option<Arc<Places>> {
    let cache = &geography.places;
    // The lock is not held while a table is made. A compile takes long over that, and steering must not wait for it.
    let lock = || cache.merged.lock().unwrap_or_else(PoisonError::into_inner);
    let known = lock().get(routes).and_then(Weak::upgrade);
    if let Some(places) = known {
        *allowance = allowance.saturating_sub(places.map.ranges());
        return Some(places);
    }

    let needs_details = routes.iter().any(|route| matches!(route.rule, Rule::Asn(_) | Rule::Region(_)));
    let countries = cache.countries.get().filter(|_| !needs_details);
    *allowance = allowance.checked_sub(countries.map_or(geography.size(), |countries| countries.map.ranges()))?;
    let mut merger = Merger { routes, numbers: HashMap::default(), stand_ins: Vec::new() };
    let map = if needs_details {
        geography.map_without_locations(|facts| merger.number(Rule::of_place(facts)))
    } else {
        let countries = cache.countries.get_or_init(|| countries_of(geography));
        let numbers: Vec<u32> = countries.stand_ins.iter().map(|rules| merger.number(*rules)).collect();
        countries.map.map(|country| numbers[country as usize])
    };

    let places = Arc::new(Places { map, stand_ins: merger.stand_ins });
    let mut tables = lock();
    // The tables that have been dropped are forgotten whenever the list would otherwise grow.
    if tables.len() == tables.capacity() {
        tables.retain(|_, places| places.strong_count() > 0);
    }
    tables.insert(routes.to_vec(), Arc::downgrade(&places));
    Some(places)
}

fn countries_of(geography: &Geography) -> Places {
    let mut numbering = Numbering::starting_with(&[]);
    let map = geography
        .map_without_locations(|facts| numbering.number(Rule::of_place(&Facts { asn: None, region: None, ..*facts })));
    Places { map, stand_ins: numbering.into_items() }
}

/// Gives one number to all the places that lead to the same cohorts in the same order.
struct Merger<'a> {
    routes: &'a [Route],
    numbers: HashMap<Vec<CohortId>, u32>,
    stand_ins: Vec<PlaceRules>,
}

impl Merger<'_> {
    fn number(&mut self, rules: PlaceRules) -> u32 {
        let mut cohorts: Vec<CohortId> = rules.iter().filter_map(|rule| cohort_of(self.routes, (*rule)?)).collect();
        cohorts.dedup();
        *self.numbers.entry(cohorts).or_insert_with(|| {
            // The rules that the service lacks are left out, so that an answer does not search for them.
            self.stand_ins.push(rules.map(|rule| rule.filter(|rule| cohort_of(self.routes, *rule).is_some())));
            self.stand_ins.len() as u32 - 1
        })
    }
}
