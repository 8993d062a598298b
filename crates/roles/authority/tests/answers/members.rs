//! A pool's members change with no new plan, and a new plan touches only the services that it changes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use authority::PoolChange;
use hickory_proto::rr::RecordType::{A, AAAA};
use plan::{Member, MemberTarget, Plan};
use protocol::DrainRule;
use protocol::pools::{Register, RegistrationLimit, RegistrationRefusal};
use serde_json::json;
use steer::{HostState, MAX_SERVERS};
use wire::{Name, Rtype};

use crate::world::{WWW, World, compile, query};

const SITES: &str = "[site.fra]\n[site.nyc]\n[class.europe]\nnetworks = '20.0.0.0/8'\nprefer = 'fra'\n";
const CHECK: &str = "check = { kind = 'tcp', port = 80, every = '1s', rise = 2, fall = 3 }";
const SOURCE: &str = "test";

fn at_address(name: String, address: impl Into<IpAddr>) -> Member {
    Member::new(name, MemberTarget::Addresses(vec![address.into()]))
}

/// The server `s1` is at 192.0.2.1, and so on.
fn member(number: u8) -> Member {
    at_address(format!("s{number}"), [192, 0, 2, number])
}

fn at_site(number: u8, site: &str) -> Member {
    let mut member = member(number);
    member.site = Some(site.into());
    member
}

fn service(name: &str, keys: &str, members: &[Member]) -> String {
    let mut text = format!("[service.'{name}']\n{keys}\n");
    for member in members {
        text += &format!("server.{} = {{ {} }}\n", member.name, plan::settings::pairs(&member.basic_keys()));
    }
    text
}

fn plan(keys: &str) -> String {
    format!("{SITES}[pool.web]\nregister = true\n{}", service(WWW, &format!("pools = ['web']\n{keys}"), &[]))
}

impl World {
    /// The pool has the members 1, 2 and 3, which have passed any checks.
    fn with_pool(keys: &str) -> Self {
        let mut world = Self::with(&plan(keys));
        world.set_members(&[1, 2, 3].map(member));
        world.advance(1);
        world
    }

    fn set_members(&mut self, members: &[Member]) {
        self.steering.replace_members("web", SOURCE, members.into());
        self.steering.settle(self.now());
    }

    fn register(&mut self, server: &str, keys: serde_json::Value, seconds: u64) -> Result<(), RegistrationRefusal> {
        let keys = serde_json::from_value(keys).unwrap();
        let lifetime = Some(Duration::from_secs(seconds));
        let call = Register { pool: "web".into(), server: server.into(), keys, lifetime, customer_domains: None };
        self.steering.register(&call)?;
        self.steering.settle(self.now());
        Ok(())
    }

    /// The last byte of each address that is given out.
    fn given(&mut self) -> Vec<u8> {
        self.www().iter().map(|address| address.rsplit('.').next().unwrap().parse().unwrap()).collect()
    }

    /// The checks that the authority has been told to start (`+`) or stop (`-`) since the last call.
    fn check_orders(&mut self) -> BTreeSet<String> {
        let duties = self.steering.take_output().checks;
        duties
            .iter()
            .map(|duty| format!("{}{}", if duty.is_uncovered { '+' } else { '-' }, duty.check.host()))
            .collect()
    }
}

#[test]
fn a_new_member_is_given_out_once_it_passes_and_only_its_check_starts() {
    let mut world = World::with_pool(CHECK);
    world.check_orders();
    world.unplug("192.0.2.5");
    world.set_members(&[5, 4, 3, 1].map(member));
    assert_eq!(world.given(), [1, 3]);
    assert_eq!(Vec::from_iter(world.check_orders()), ["+192.0.2.4", "+192.0.2.5", "-192.0.2.2"]);
    world.advance(1);
    assert_eq!(world.given(), [1, 3, 4]);

    world.set_members(&[1, 2, 3].map(member));
    world.advance(1);
    assert_eq!(world.given(), [1, 2, 3]);
}

#[test]
fn health_and_drains_stay_with_their_servers_as_others_come_go_and_move() {
    let mut world = World::with_pool(CHECK);
    world.set_drained("server s1", true).unwrap();
    world.unplug("192.0.2.2");
    world.advance(2);
    world.set_members(&[4, 3, 2, 1].map(member));
    assert_eq!(world.given(), [2, 3]);
    // The two failures from before the change count towards the three.
    world.advance(1);
    assert_eq!(world.given(), [3, 4]);

    world.plug_in("192.0.2.2");
    world.set_members(&[2, 4].map(member));
    world.advance(1);
    assert_eq!(world.given(), [4]);
    world.set_members(&[1, 2, 4].map(member));
    world.advance(1);
    assert_eq!(world.given(), [2, 4], "the drain has outlasted its server's absence");

    world.set_drained("server s4", true).unwrap();
    assert_eq!(world.given(), [2]);
    assert!(world.set_drained("server s3", true).unwrap_err().contains("there is no server"));
}

#[test]
fn pins_stay_with_their_servers_and_only_a_removed_servers_clients_move() {
    let mut world = World::with_pool("sticky = true");
    let ask_all = |world: &mut World| -> Vec<String> {
        let ask = |network| {
            world.source = [20, 0, network, 1].into();
            world.ask(WWW, A).answers[0].data.to_string()
        };
        let answers = (0..100).map(ask).collect();
        world.advance(1);
        answers
    };
    let pinned = ask_all(&mut world);
    // Without the pins, a newcomer of this weight would win nearly every network.
    let mut heavy = member(4);
    heavy.weight = 1_000_000;
    world.set_members(&[heavy.clone(), member(3), member(1), member(2)]);
    assert_eq!(ask_all(&mut world), pinned);

    world.set_members(&[member(3), heavy.clone(), member(1)]);
    let moved: Vec<String> = pinned.iter().map(|address| address.replace("192.0.2.2", "192.0.2.4")).collect();
    assert_ne!(moved, pinned);
    assert_eq!(ask_all(&mut world), moved);
    world.set_members(&[member(2), member(1), member(3), heavy]);
    assert_eq!(ask_all(&mut world), moved);
}

#[test]
fn counts_of_answers_stay_with_their_servers_and_a_newcomer_starts_from_none() {
    let mut world = World::with_pool("");
    let mut given = BTreeMap::<String, u32>::new();
    for members in [&[1, 2, 3][..], &[3, 1], &[4, 3, 5, 1]] {
        world.set_members(&Vec::from_iter(members.iter().copied().map(member)));
        for (address, count) in world.tally(&query(WWW, A)) {
            *given.entry(address).or_default() += count;
        }
    }
    world.reload(&format!("{}{}", service("first.example.test", "", &[member(9)]), plan("ttl = 5")));
    for number in [1, 3, 4, 5] {
        let rule = DrainRule { server: Some(format!("s{number}")), site: None, service: None };
        let report = world.steering.set_drains(Default::default(), &rule, authority::DrainChange::Undrain);
        assert_eq!(report.servers[0].answers, u64::from(given[&format!("192.0.2.{number}")]));
    }
}

#[test]
fn members_at_new_sites_or_of_a_new_family_are_steered_and_scoped_rightly() {
    let mut world = World::with_pool("");
    let six = at_address("s6".into(), [0x2001, 0xdb8, 0, 0, 0, 0, 0, 6]);
    world.set_members(&[at_site(1, "nyc"), at_site(2, "fra"), six]);
    assert_eq!(world.www_from("20.1.2.0/24"), ["192.0.2.2"]);
    assert_eq!(world.www_from("40.1.2.0/24"), ["192.0.2.1", "192.0.2.2"]);
    assert_eq!(world.scope(WWW, A, "20.1.2.0/24"), 8);
    assert_eq!(world.answers(&query(WWW, AAAA)), ["2001:db8::6"]);
    world.set_drained("site fra", true).unwrap();
    assert_eq!(world.www_from("20.1.2.0/24"), ["192.0.2.1"]);
}

#[test]
fn members_outlast_new_plans_that_they_suit_but_not_the_removal_of_their_pool() {
    let mut world = World::with_pool("");
    world.set_members(&[at_site(7, "nyc"), member(8)]);
    world.reload(&format!("[site.ams]\n{}", plan("ttl = 5")));
    assert_eq!((world.given(), world.ask(WWW, A).answers[0].ttl), (vec![7, 8], 5));
    world.reload(&plan("").replace("[site.nyc]", ""));
    assert_eq!(world.given(), [8]);
    world.reload(&plan(""));
    assert_eq!(world.given(), [7, 8]);
    world.reload("");
    world.reload(&plan(""));
    assert!(world.ask(WWW, A).answers.is_empty());
}

#[test]
fn a_domains_next_holder_gets_no_member_of_its_pool() {
    let text = plan("").replace("pool.web", "pool.'web.example.test'").replace("['web']", "['web.example.test']");
    let held_since = |began| {
        let mut plan = compile(&text, "");
        let tenure = plan::tenure::Tenure { began, ..Default::default() };
        plan.tenures =
            plan::tenure::Tenures { serial: began, domains: [("example.test".into(), tenure)].into() }.into();
        plan
    };
    let mut world = World::of(held_since(1), &[]);
    let pool = "web.example.test";
    let keys = member(2).basic_keys();
    world.steering.replace_members(pool, SOURCE, vec![member(1)]);
    let call = Register { pool: pool.into(), server: "s2".into(), keys, lifetime: None, customer_domains: None };
    assert!(world.steering.register(&call).is_ok());
    world.steering.reload(held_since(1), world.now());
    world.advance(1);
    assert_eq!(world.given(), [1, 2]);
    world.steering.reload(held_since(2), world.now());
    world.advance(1);
    assert!(world.ask(WWW, A).answers.is_empty());
}

#[test]
fn members_that_a_plan_could_not_have_are_left_out_and_the_rest_are_served() {
    let mut world = World::with(&plan(&format!("public_only = true\n{CHECK}\nserver.own.address = '8.8.4.4'")));
    let public = |name: &str| at_address(name.into(), [9, 9, 9, 9]);
    let mut members = vec![
        public("tier"),
        public("site"),
        public("own"),
        public("a\nb"),
        Member::new("alias".into(), MemberTarget::Alias(Name::parse("a.test").unwrap())),
        at_address("private".into(), [10, 0, 0, 1]),
        at_address("good".into(), [8, 8, 8, 8]),
    ];
    members[0].tier = u32::MAX;
    members[1].site = Some("mars".into());
    world.set_members(&members);
    world.advance(1);
    assert_eq!(world.www(), ["8.8.4.4", "8.8.8.8"]);
    assert!(matches!(world.register("a", json!({ "address": "10.0.0.1" }), 9), Err(RegistrationRefusal::Keys(_))));
}

#[test]
fn a_registered_server_hides_a_discovered_one_until_it_is_not_renewed_in_time() {
    let mut world = World::with_pool(CHECK);
    world.register("s1", json!({ "address": "192.0.2.9" }), 10).unwrap();
    world.advance(9);
    world.check_orders();
    world.register("s1", json!({ "address": "192.0.2.9" }), 10).unwrap();
    world.advance(9);
    assert_eq!((world.given(), world.check_orders().len()), (vec![2, 3, 9], 0));
    world.advance(2);
    assert_eq!(world.given(), [1, 2, 3]);
}

#[test]
fn a_host_is_wanted_while_any_server_has_it_and_a_plan_waits_for_its_first_lookup() {
    let name = Name::parse("lb.example.net").unwrap();
    let wanted =
        |world: &mut World| Vec::from_iter(world.steering.take_output().hosts.iter().map(|duty| duty.is_wanted));
    let mut world = World::with(&plan(""));
    assert!(!world.reload(&plan("server.own.host = 'lb.example.net'")));
    assert_eq!(wanted(&mut world), [true]);
    world.steering.set_host(&name, vec![[192, 0, 2, 1].into()], HostState::Resolved);
    world.advance(1);
    assert_eq!(world.given(), [1]);

    world.set_members(&[Member::new("lb".into(), MemberTarget::Host(name.clone()))]);
    world.steering.set_host(&name, vec![[192, 0, 2, 2].into()], HostState::Resolved);
    world.advance(1);
    assert_eq!(world.given(), [2]);
    assert!(world.reload(&plan("")));
    assert_eq!((world.given(), wanted(&mut world)), (vec![2], vec![]));
    world.set_members(&[]);
    assert_eq!(wanted(&mut world), [false]);
}

#[test]
fn a_full_service_refuses_registrations_and_takes_a_discovered_member_once_there_is_room() {
    let mut world = World::with(&plan(""));
    let filler = |number: usize| at_address(format!("filler{number}"), [192, 0, 2, 1]);
    let mut last = member(2);
    last.tier = 0;
    world.set_members(&Vec::from_iter((0..MAX_SERVERS).map(filler).chain([last])));
    assert_eq!(world.given(), [1]);
    assert!(matches!(world.register("a", json!({ "address": "192.0.2.3" }), 9), Err(RegistrationRefusal::Full { .. })));
    world.steering.change_pool("web", SOURCE, PoolChange { upserts: Vec::new(), removals: vec!["filler7".into()] });
    world.steering.settle(world.now());
    assert_eq!(world.given(), [2]);
}

impl World {
    /// Each of the accounts has the pools `p0.cN.test` to `p10.cN.test`.
    fn with_accounts(accounts: u32) -> Self {
        let pool = |account, number| format!("[pool.'p{number}.c{account}.test']\nregister = true\n");
        Self::with(&String::from_iter(
            (0..accounts).flat_map(|account| (0..=10).map(move |number| pool(account, number))),
        ))
    }

    /// Registers a server as the `customer`, or else as the provider, and gives the limit that refuses it.
    fn limit_met(&mut self, pool: &str, server: u32, customer: Option<&str>) -> Option<RegistrationLimit> {
        let call = Register {
            pool: pool.into(),
            server: format!("s{server}"),
            keys: member(1).basic_keys(),
            lifetime: None,
            customer_domains: customer.map(|domain| [domain.into()].into()),
        };
        match self.steering.register(&call) {
            Ok(_) => None,
            Err(RegistrationRefusal::Full { limit, .. }) => Some(limit),
            Err(other) => panic!("{other}"),
        }
    }
}

#[test]
fn an_account_registers_only_so_many_servers_in_all_its_pools() {
    let mut world = World::with_accounts(2);
    let customer = Some("c0.test");
    for server in 0..2000 {
        assert_eq!(world.limit_met(&format!("p{}.c0.test", server / 200), server, customer), None);
    }
    assert_eq!(world.limit_met("p0.c0.test", 2000, customer), Some(RegistrationLimit::Pool));
    assert_eq!(world.limit_met("p10.c0.test", 2000, customer), Some(RegistrationLimit::Account));
    assert_eq!(world.limit_met("p0.c0.test", 0, customer), None, "a renewal needs no room");
    assert_eq!(world.limit_met("p0.c1.test", 0, Some("c1.test")), None);
}

#[test]
#[ignore = "registers 80,000 servers"]
fn the_last_room_for_registrations_is_the_providers() {
    let mut world = World::with_accounts(2);
    for server in 0..80_000 {
        assert_eq!(world.limit_met(&format!("p{}.c0.test", server % 10), server, None), None);
    }
    assert_eq!(world.limit_met("p0.c1.test", 0, Some("c1.test")), Some(RegistrationLimit::RoomForCustomers));
    assert_eq!(world.limit_met("p0.c1.test", 0, None), None);
}

#[test]
fn in_a_large_pool_a_check_decides_for_every_member_at_its_address_and_no_other() {
    let mut world = World::with(&plan(CHECK));
    let filler = |number: u16| {
        let mut member = at_address(format!("filler{number}"), [192, 0, 2, 9]);
        member.tier = 2;
        member
    };
    let twin = at_address("twin".into(), [192, 0, 2, 1]);
    world.set_members(&Vec::from_iter((0..300).map(filler).chain([member(1), member(2), twin])));
    world.advance(1);
    for (unplugged, given) in [("192.0.2.1", [2]), ("192.0.2.2", [9])] {
        world.unplug(unplugged);
        world.advance(3);
        assert_eq!(world.given(), given);
    }
    world.plug_in("192.0.2.1");
    world.advance(2);
    assert_eq!(world.given(), [1]);
}

#[test]
fn a_large_pool_is_after_many_edits_as_if_it_were_made_afresh() {
    let rng = &mut fastrand::Rng::with_seed(1);
    let text = plan("server.own.address = '192.0.2.1'");
    let servers = |world: &World| {
        let explanation = world.steering.explain(WWW, [20, 0, 0, 1].into(), None, Rtype::A).unwrap();
        serde_json::to_value(explanation.servers).unwrap()
    };
    let mut world = World::with(&text);
    let mut members = BTreeMap::new();
    for round in 0..12 {
        for _ in 0..if round == 0 { 900 } else { rng.usize(1..20) } {
            let name = format!("s{}", rng.u16(..400));
            let mut member = at_address(name.clone(), [10, 0, rng.u8(..), rng.u8(..)]);
            member.site = rng.bool().then(|| "fra".into());
            if rng.u8(..4) == 0 {
                members.remove(&name)
            } else {
                members.insert(name, member)
            };
        }
        let listed = Vec::from_iter(members.values().cloned());
        world.set_members(&listed);
        let mut fresh = World::with(&text);
        fresh.set_members(&listed);
        assert_eq!(servers(&world), servers(&fresh), "round {round}");
    }
}

/// The members of each service, by its name.
type Model = BTreeMap<String, Vec<Member>>;

/// Each service has a pool of its own name.
fn compile_model(model: &Model) -> Plan {
    let keys = "answers = 9\ncheck = { kind = 'tcp', port = 80, every = '1s', rise = 1, fall = 1 }";
    let with_pool = |(name, members): (&String, &Vec<Member>)| {
        format!("[pool.'{name}']\nregister = true\n{}", service(name, &format!("pools = ['{name}']\n{keys}"), members))
    };
    compile(&format!("{SITES}{}", String::from_iter(model.iter().map(with_pool))), "")
}

/// As a compiler that reuses would make it: the services that `new` leaves as they are in `old` are those of `served`.
fn compile_sharing(new: &Model, old: &Model, served: &Plan) -> Plan {
    let mut plan = compile_model(new);
    for service in &mut plan.services {
        let name = service.steering.name.clone();
        if old.get(&name.to_string()) == new.get(&name.to_string()) {
            *service = served.services.iter().find(|same| same.steering.name == name).unwrap().clone();
        }
    }
    plan
}

fn random_members(rng: &mut fastrand::Rng) -> Vec<Member> {
    let mut numbers = [1, 2, 3, 4, 5, 6];
    rng.shuffle(&mut numbers);
    let numbers = &numbers[..rng.usize(1..4)];
    let random = |number: &u8| {
        let mut member = member(*number);
        member.site = [None, Some("fra".into()), Some("nyc".into())][rng.usize(..3)].clone();
        member.tier = rng.u32(1..3);
        member
    };
    numbers.iter().map(random).collect()
}

/// What each service answers, why each of its servers is left out, and what is checked.
fn outward(world: &mut World, model: &Model) -> Vec<String> {
    let mut lines: Vec<String> = world.steering.checks().map(|check| check.host()).collect();
    for name in model.keys() {
        lines.extend(world.ask(name, A).answers.iter().map(|record| format!("{name} {}", record.data)));
        let servers = world.steering.explain(name, [40, 0, 0, 1].into(), None, Rtype::A).unwrap().servers;
        lines.extend(servers.iter().map(|verdict| format!("{name} {} {:?}", verdict.server, verdict.reason)));
    }
    lines.sort();
    lines
}

#[test]
fn after_any_changes_of_plan_members_health_and_drains_all_is_as_if_started_afresh() {
    for seed in 0..6 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut planned = Model::new();
        let mut listed = Model::new();
        let mut dead = BTreeSet::<String>::new();
        let mut drained = BTreeSet::new();
        let mut running_checks = BTreeSet::new();
        let mut world = World::of(compile_model(&planned), &[]);
        for step in 0..50 {
            let name = format!("n{}.example.test", rng.u8(..6));
            match rng.u8(..6) {
                change @ 0..3 => {
                    let old = planned.clone();
                    if change == 0 {
                        planned.remove(&name);
                        listed.remove(&name);
                    } else {
                        planned.insert(name, random_members(rng));
                    }
                    // A plan that is overtaken while it waits must leave nothing behind.
                    let overtaken = Model::from([("other.example.test".into(), vec![member(99)])]);
                    world.steering.reload(compile_model(&overtaken), world.now());
                    world.steering.reload(compile_sharing(&planned, &old, world.steering.plan()), world.now());
                }
                3 if planned.contains_key(&name) => {
                    let members = random_members(rng);
                    world.steering.replace_members(&name, SOURCE, members.clone());
                    world.steering.settle(world.now());
                    listed.insert(name, members);
                }
                4 => {
                    let address = member(rng.u8(1..7)).target.to_string();
                    if dead.remove(&address) {
                        world.plug_in(&address);
                    } else {
                        world.unplug(&address);
                        dead.insert(address);
                    }
                }
                _ => {
                    let subject = ["site fra", "server s1", "server s2"][rng.usize(..3)];
                    if world.set_drained(subject, !drained.contains(subject)).is_ok() && !drained.remove(subject) {
                        drained.insert(subject);
                    }
                }
            }
            world.advance(1);

            let mut model = planned.clone();
            for (name, servers) in &mut model {
                let is_new = |member: &&Member| planned[name].iter().all(|written| written.name != member.name);
                servers.extend(listed.get(name).into_iter().flatten().filter(is_new).cloned());
            }
            let mut fresh = World::of(compile_model(&model), &Vec::from_iter(dead.iter().map(String::as_str)));
            for subject in &drained {
                // A drain whose servers have all left is refused here, and has no effect there.
                let _ = fresh.set_drained(subject, true);
            }
            assert_eq!(outward(&mut world, &model), outward(&mut fresh, &model), "seed {seed}, step {step}");
            for order in world.check_orders() {
                match order.split_at(1) {
                    ("+", host) => running_checks.insert(host.to_string()),
                    (_, host) => running_checks.remove(host),
                };
            }
            assert_eq!(running_checks, fresh.steering.checks().map(|check| check.host()).collect());
        }
    }
}

#[test]
fn a_plan_that_changes_one_address_among_hundreds_of_services_touches_two_checks() {
    let of_number = |number: u16| {
        let member = at_address("s1".into(), [10, 0, (number >> 8) as u8, number as u8]);
        (format!("n{number}.example.test"), vec![member])
    };
    let old: Model = (0..600).map(of_number).collect();
    let mut world = World::of(compile_model(&old), &[]);
    world.check_orders();
    let mut new = old.clone();
    new.insert("n599.example.test".into(), vec![member(1)]);
    // Every other service gets another position.
    new.insert("a.example.test".into(), vec![member(1)]);
    world.steering.reload(compile_sharing(&new, &old, world.steering.plan()), world.now());
    world.advance(1);
    assert_eq!(Vec::from_iter(world.check_orders()), ["+192.0.2.1", "-10.0.2.87"]);
    for (name, members) in &new {
        assert_eq!(world.ask(name, A).answers[0].data.to_string(), members[0].target.to_string());
    }
}
