//! The cohort that fits a client, and its scope, against a scan of all addresses.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use netmap::{Availability, Clients, CohortId, Facts, Geography, Matcher, Region, Route, Rule, RuleTables, is_private};

/// All that differs lies in 8.0.0.0/6, at the boundaries of its 16 /10s. Those from 8 to 11 are the private 10.0.0.0/8.
const CELLS: u32 = 16;
const COHORTS: u32 = 4;
/// The cohort of the addresses on both sides, which keeps every scope within the cells.
const OUTER: CohortId = COHORTS;

fn address(cell: u32) -> IpAddr {
    IpAddr::V4(((8 << 24) + (cell << 22)).into())
}

fn network(random: &mut fastrand::Rng) -> IpNet {
    IpNet::new(address(random.u32(..CELLS)), random.u8(7..=10)).unwrap().trunc()
}

fn facts(random: &mut fastrand::Rng) -> Facts {
    let (continent, country) = [(b"EU", b"DE"), (b"EU", b"FR"), (b"NA", b"US")][random.usize(..3)];
    let region = random.choice([None, Some(*b"CA\0"), Some(*b"BY\0")]).unwrap();
    let asn = random.choice([None, Some(1), Some(2)]).unwrap();
    let known = Facts { continent: Some(*continent), country: Some(*country), region, asn, location: None };
    if random.u8(..4) == 0 { Facts::default() } else { known }
}

fn rule(random: &mut fastrand::Rng) -> Rule {
    match random.u8(..7) {
        0 | 1 => Rule::Network(network(random)),
        2 => Rule::Class(random.u32(..2)),
        3 => Rule::Asn(random.u32(1..3)),
        4 => Rule::Region(Region { country: *b"US", subdivision: *b"CA\0" }),
        5 => Rule::Country(*random.choice([b"DE", b"FR", b"US"]).unwrap()),
        _ => Rule::Continent(*random.choice([b"EU", b"NA"]).unwrap()),
    }
}

/// The cohorts whose rules fit, the narrowest first, found without any table of rules.
fn fitting(routes: &[Route], clients: &Clients, address: IpAddr) -> Vec<CohortId> {
    let facts = clients.geography().facts_of(address);
    let rank = |route: &Route| match route.rule {
        Rule::Network(network) => network.contains(&address).then(|| 32 - network.prefix_len()),
        Rule::Class(class) => (clients.profile_of(address).class == Some(class)).then_some(40),
        Rule::Asn(asn) => (facts.asn == Some(asn)).then_some(41),
        Rule::Region(it) => (facts.country == Some(it.country) && facts.region == Some(it.subdivision)).then_some(42),
        Rule::Country(code) => (facts.country == Some(code)).then_some(43),
        Rule::Continent(code) => (facts.continent == Some(code)).then_some(44),
        Rule::Anyone => None,
    };
    let mut ranked: Vec<_> = routes.iter().filter_map(|route| Some((rank(route)?, route.cohort))).collect();
    ranked.sort();
    ranked.into_iter().map(|(_, cohort)| cohort).collect()
}

#[test]
fn with_merged_tables_or_without_the_cohort_is_the_narrowest_usable_and_the_scope_the_widest() {
    for seed in 0..1500 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let ranges: Vec<_> =
            (0..CELLS).step_by(random.usize(1..4)).map(|cell| (address(cell), facts(random))).collect();
        let classes = HashMap::from([(Matcher::Network(network(random)), 0), (Matcher::Country(*b"FR"), 1)]);
        let clients = Clients::new(&classes, Arc::new(Geography::from_ranges(ranges)));
        let mut cohorts: HashMap<Rule, CohortId> =
            (0..random.u8(..7)).map(|_| (rule(random), random.u32(..COHORTS))).collect();
        let anyone = random.bool().then(|| random.u32(..COHORTS));
        cohorts.extend(anyone.map(|cohort| (Rule::Anyone, cohort)));
        cohorts.extend(["0.0.0.0/5", "12.0.0.0/6"].map(|outer| (Rule::Network(outer.parse().unwrap()), OUTER)));
        let routes: Vec<Route> = cohorts.into_iter().map(|(rule, cohort)| Route { rule, cohort }).collect();
        let choices = [Availability::Usable, Availability::Usable, Availability::LastResort, Availability::Unusable];
        let mut availability: Vec<Availability> = (0..COHORTS).map(|_| random.choice(choices).unwrap()).collect();
        availability.push(Availability::Usable);
        let source = address(random.u32(..CELLS));

        let expected = |cell: u32| {
            let subnet = address(cell);
            let is_named = clients.profile_of(subnet).class.is_some() || !fitting(&routes, &clients, subnet).is_empty();
            let mut cohorts = fitting(&routes, &clients, if is_named || !is_private(subnet) { subnet } else { source });
            cohorts.extend(anyone);
            let first = |wanted| cohorts.iter().copied().find(|cohort| availability[*cohort as usize] == wanted);
            first(Availability::Usable).or(first(Availability::LastResort))
        };
        let expected: Vec<Option<CohortId>> = (0..CELLS).map(expected).collect();
        for allowance in [0, usize::MAX] {
            let table = RuleTables::new(&clients, allowance).make(routes.clone());
            for cell in 0..CELLS as usize {
                let is_uniform = |bits: &usize| {
                    (0..CELLS as usize).all(|other| other >> bits != cell >> bits || expected[other] == expected[cell])
                };
                let widest = 10 - (0..=4).rev().find(is_uniform).unwrap() as u8;
                let fit =
                    table.fit(&clients, source, Some(address(cell as u32)), |cohort| availability[cohort as usize]);
                assert_eq!((fit.cohort, fit.scope), (expected[cell], widest), "seed {seed}, cell {cell}");
            }
        }
    }
}
