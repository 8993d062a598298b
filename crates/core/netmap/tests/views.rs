//! Profiles and scopes, against a scan of all addresses.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use netmap::{ClassId, Clients, Coordinates, Facts, Geography, Matcher, Treatment, is_private};

/// All that differs lies in 8.0.0.0/6, at the boundaries of its 64 /12s. Those from 32 to 47 are the private 10.0.0.0/8.
const CELLS: u32 = 64;
const COUNTRIES: [[u8; 2]; 3] = [*b"DE", *b"FR", *b"JP"];
/// That of the addresses on both sides, which keeps every scope within the cells.
const OUTER_CLASS: ClassId = 3;

fn address(cell: u32) -> IpAddr {
    IpAddr::V4(((8 << 24) + (cell << 20)).into())
}

/// What is known of a cell, found without any table.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Known {
    class: Option<ClassId>,
    location: Option<Coordinates>,
}

struct World {
    clients: Clients,
    /// Nothing for a private cell that no class names.
    cells: Vec<Option<Known>>,
}

fn world(random: &mut fastrand::Rng) -> World {
    let mut facts = Facts::default();
    let mut by_cell = Vec::new();
    for _ in 0..CELLS {
        if random.u8(..8) == 0 {
            facts.location = random.bool().then(|| Coordinates::new(random.u8(1..3).into(), 0.0));
        }
        if random.u8(..8) == 0 {
            facts.country = COUNTRIES.get(random.usize(..6)).copied();
        }
        by_cell.push(facts);
    }
    let outer = ["0.0.0.0/5", "12.0.0.0/6"].map(|text| (Matcher::Network(text.parse().unwrap()), OUTER_CLASS));
    let mut classes = HashMap::from(outer);
    classes.extend(COUNTRIES.map(|country| (Matcher::Country(country), random.u32(..3))));
    let network = |cell| Matcher::Network(IpNet::new(address(cell), 12).unwrap());
    for _ in 0..random.u8(..4) {
        classes.insert(network(random.u32(..CELLS)), random.u32(..3));
    }
    let cells = (0..).zip(&by_cell).map(|(cell, facts)| {
        let class = classes.get(&network(cell)).or_else(|| classes.get(&Matcher::Country(facts.country?))).copied();
        (class.is_some() || !is_private(address(cell))).then_some(Known { class, location: facts.location })
    });
    let geography = Geography::from_ranges((0..).map(address).zip(by_cell.iter().copied()));
    World { cells: cells.collect(), clients: Clients::new(&classes, Arc::new(geography)) }
}

#[test]
fn a_view_gives_the_widest_scope_in_which_clients_are_alike() {
    let mut random = fastrand::Rng::with_seed(20);
    for _ in 0..300 {
        let World { clients, cells } = world(&mut random);
        // No class and the first three each have one of two effects. The outer class has its own.
        let effects = [random.usize(..2), random.usize(..2), random.usize(..2), random.usize(..2), 2];
        let effect = |class: Option<ClassId>| effects[class.map_or(0, |class| class as usize + 1)];
        let goes_by_location = [random.u8(..4) > 0, random.bool(), false];
        let mut first_alike = HashMap::new();
        let treatments = (0..).zip(&clients.matches).map(|(id, found)| Treatment {
            stand_in: if id == Clients::PRIVATE { id } else { *first_alike.entry(effect(found.class)).or_insert(id) },
            goes_by_location: goes_by_location[effect(found.class)],
        });
        let view = clients.view(treatments.collect());

        let source = random.u32(..CELLS);
        let seen = |Known { class, location }| (effect(class), location.filter(|_| goes_by_location[effect(class)]));
        let of_source = cells[source as usize].unwrap_or(Known { class: None, location: None });
        let plain: Vec<_> = cells.iter().map(|known| seen(known.unwrap_or(of_source))).collect();
        for cell in 0..CELLS {
            let (profile, scope) = view.locate(&clients, address(source), Some(address(cell)));
            let found = seen(Known { class: profile.class, location: profile.location });
            assert_eq!((found, scope), (plain[cell as usize], widest(&plain, cell)), "cell {cell} of {cells:?}");
        }
        let (profile, scope) = view.locate(&clients, address(source), None);
        assert_eq!((seen(Known { class: profile.class, location: profile.location }), scope), (seen(of_source), 0));
    }
}

#[test]
fn a_client_has_its_own_class_and_location() {
    let mut random = fastrand::Rng::with_seed(21);
    for _ in 0..100 {
        let World { clients, cells } = world(&mut random);
        let profiles: Vec<_> = (0..CELLS).map(|cell| clients.extent(address(cell)).0).collect();
        for cell in 0..CELLS {
            let (profile, extent) = clients.extent(address(cell));
            let known = profile.map(|profile| Known { class: profile.class, location: profile.location });
            assert_eq!((known, extent), (cells[cell as usize], widest(&profiles, cell)));
            assert_eq!(clients.profile_of(address(cell)), profile.unwrap_or_default());
        }
    }
}

/// The length of the widest prefix around a cell in which all cells are equal.
fn widest(cells: &[impl PartialEq], cell: u32) -> u8 {
    let is_uniform = |len: &u8| {
        let mut within = (0..CELLS).filter(|other| other >> (12 - len) == cell >> (12 - len));
        within.all(|other| cells[other as usize] == cells[cell as usize])
    };
    (6..=12).find(is_uniform).unwrap()
}
