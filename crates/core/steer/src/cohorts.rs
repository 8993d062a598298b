//! A service's servers, divided by the clients that they are for.
//!
//! A cohort is the servers that share a rule in `clients`, or those that have none. The Match step picks one cohort for
//! the client, and the steps after it see no other server. A service without any `clients` is one cohort.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use netmap::{CohortId, Route, Rule, RuleTable, RuleTables};
use smallvec::{SmallVec, smallvec};

use crate::view::Views;
use crate::{ByLane, Service, Topology, View};

/// How many ranges may be read to make the merged tables of one plan's rules, which then takes a few seconds.
const RANGES_FOR_A_PLAN: usize = 256_000_000;
/// The same when a service's members change, for which other changes wait. It takes under a millisecond.
const RANGES_FOR_A_CHANGE: usize = 20_000;

#[derive(Clone, Default, PartialEq)]
pub struct Cohorts {
    pub(crate) list: SmallVec<[Cohort; 1]>,
    /// Absent if no server has `clients`.
    pub(crate) rules: Option<Arc<RuleTable>>,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Cohort {
    /// Positions in the service, in order.
    pub servers: SmallVec<[u32; 4]>,
    /// How the steps after Match tell clients apart.
    pub views: ByLane<View>,
}

impl Cohorts {
    /// The positions of each cohort's servers.
    pub fn each(&self) -> impl Iterator<Item = &[u32]> {
        self.list.iter().map(|cohort| &cohort.servers[..])
    }

    /// Whether the two have the same servers and rules, and tables in the same places. Unlike equality, it holds between
    /// two compiles that share no table.
    pub fn has_shape_of(&self, other: &Self) -> bool {
        fn tables(cohorts: &Cohorts) -> impl Iterator<Item = bool> {
            cohorts.list.iter().flat_map(|cohort| &cohort.views).map(|view| *view != View::default())
        }
        let has_same_rules =
            self.rules.as_deref().map(RuleTable::routes) == other.rules.as_deref().map(RuleTable::routes);
        self.each().eq(other.each()) && has_same_rules && tables(self).eq(tables(other))
    }

    /// The cohorts of `new`, given that these are those of `old`. Tables are made only if they are small, so where the
    /// change brings new sites or rules, scopes may be narrower than they need be.
    pub fn after_change(&self, old: &Service, new: &Service, topology: &Topology) -> Self {
        let is_small = topology.clients.map.ranges() + topology.classes.len() <= RANGES_FOR_A_CHANGE;
        let mut maker = CohortMaker {
            topology,
            views: if is_small { Views::new(topology) } else { Views::that_makes_no_table(topology) },
            rule_tables: RuleTables::new(&topology.clients, RANGES_FOR_A_CHANGE),
            by_routes: self.rules.iter().map(|rules| (rules.routes().to_vec(), rules.clone())).collect(),
        };
        for cohort in &self.list {
            maker.views.remember(old, &cohort.servers, &cohort.views);
        }
        maker.cohorts_of(new)
    }
}

/// Makes the cohorts of a plan's services, which share their tables wherever they tell clients apart in the same way.
pub struct CohortMaker<'a> {
    topology: &'a Topology,
    views: Views<'a>,
    rule_tables: RuleTables<'a>,
    by_routes: HashMap<Vec<Route>, Arc<RuleTable>>,
}

impl<'a> CohortMaker<'a> {
    pub fn new(topology: &'a Topology) -> Self {
        Self {
            topology,
            views: Views::new(topology),
            rule_tables: RuleTables::new(&topology.clients, RANGES_FOR_A_PLAN),
            by_routes: HashMap::new(),
        }
    }

    pub fn cohorts_of(&mut self, service: &Service) -> Cohorts {
        if service.servers.iter().all(|server| server.clients.is_empty()) {
            let everyone = self.cohort(service, (0..service.servers.len() as u32).collect());
            return Cohorts { list: smallvec![everyone], rules: None };
        }
        let mut list = SmallVec::new();
        let mut ids: HashMap<Vec<u32>, CohortId> = HashMap::new();
        let mut routes = Vec::new();
        for (rule, servers) in self.servers_by_rule(service) {
            let cohort = *ids.entry(servers).or_insert_with_key(|servers| {
                list.push(self.cohort(service, servers[..].into()));
                list.len() as CohortId - 1
            });
            routes.push(Route { rule, cohort });
        }
        let rules =
            self.by_routes.entry(routes).or_insert_with_key(|routes| self.rule_tables.make(routes.clone()).into());
        Cohorts { list, rules: Some(rules.clone()) }
    }

    fn servers_by_rule(&self, service: &Service) -> BTreeMap<Rule, Vec<u32>> {
        let mut by_rule: BTreeMap<Rule, Vec<u32>> = BTreeMap::new();
        let class_id = |name: &String| self.topology.class_ids.get(name).copied();
        for (position, server) in (0..).zip(&service.servers) {
            let own_rules = server.clients.iter().filter_map(|rule| rule.with_class(class_id));
            for rule in own_rules.chain(server.clients.is_empty().then_some(Rule::Anyone)) {
                let servers = by_rule.entry(rule).or_default();
                if servers.last() != Some(&position) {
                    servers.push(position);
                }
            }
        }
        by_rule
    }

    fn cohort(&mut self, service: &Service, servers: SmallVec<[u32; 4]>) -> Cohort {
        Cohort { views: self.views.of(service, &servers), servers }
    }
}
