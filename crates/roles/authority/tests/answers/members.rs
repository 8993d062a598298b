//! A service's members change with no new plan, and a new plan touches only the services that it changes.

use std::collections::{BTreeMap, BTreeSet};

use authority::Members;
use hickory_proto::rr::RecordType::{A, AAAA};
use plan::{Member, MemberFault, MembersError, Plan};
use protocol::DrainRule;
use steer::Target;
use wire::{Name, Rtype};

use crate::world::{WWW, World, compile, query};

const SITES: &str = "[site.fra]\n[site.nyc]\n[class.europe]\nnetworks = '20.0.0.0/8'\nprefer = 'fra'\n";
const CHECK: &str = "check = { kind = 'tcp', port = 80, every = '1s', rise = 2, fall = 3 }";

/// The server `s1` is at 192.0.2.1, and so on.
fn member(number: u8) -> Member {
    let target = Target::Address([192, 0, 2, number].into());
    Member { name: format!("s{number}"), target, site: None, weight: 1, tier: 1 }
}

fn at_site(number: u8, site: &str) -> Member {
    Member { site: Some(site.into()), ..member(number) }
}

fn service(name: &str, keys: &str, members: &[Member]) -> String {
    let mut text = format!("[service.'{name}']\n{keys}\n");
    for Member { name, target, site, weight, tier } in members {
        let site = site.as_ref().map(|site| format!(", site = '{site}'")).unwrap_or_default();
        text += &format!("server.{name} = {{ address = '{target}', weight = {weight}, tier = {tier}{site} }}\n");
    }
    text
}

fn plan(keys: &str) -> String {
    format!("{SITES}{}", service(WWW, keys, &[1, 2, 3].map(member)))
}

impl World {
    fn set_members(&mut self, members: &[Member]) -> Result<(), MembersError> {
        self.steering.set_members(&Name::parse(WWW).unwrap(), Members::Listed(members.into()))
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
    let mut world = World::with(&plan(CHECK));
    world.check_orders();
    world.unplug("192.0.2.5");
    world.set_members(&[5, 4, 3, 1].map(member)).unwrap();
    assert_eq!(world.given(), [1, 3]);
    assert_eq!(Vec::from_iter(world.check_orders()), ["+192.0.2.4", "+192.0.2.5", "-192.0.2.2"]);
    world.advance(1);
    assert_eq!(world.given(), [1, 3, 4]);

    world.steering.set_members(&Name::parse(WWW).unwrap(), Members::Planned).unwrap();
    world.advance(1);
    assert_eq!(world.given(), [1, 2, 3]);
}

#[test]
fn health_and_drains_stay_with_their_servers_as_others_come_go_and_move() {
    let mut world = World::with(&plan(CHECK));
    world.set_drained("server s1", true).unwrap();
    world.unplug("192.0.2.2");
    world.advance(2);
    world.set_members(&[4, 3, 2, 1].map(member)).unwrap();
    assert_eq!(world.given(), [2, 3]);
    // The two failures from before the change count towards the three.
    world.advance(1);
    assert_eq!(world.given(), [3, 4]);

    world.plug_in("192.0.2.2");
    world.set_members(&[2, 4].map(member)).unwrap();
    world.advance(1);
    assert_eq!(world.given(), [4]);
    world.set_members(&[1, 2, 4].map(member)).unwrap();
    world.advance(1);
    assert_eq!(world.given(), [2, 4], "the drain has outlasted its server's absence");

    world.set_drained("server s4", true).unwrap();
    assert_eq!(world.given(), [2]);
    assert!(world.set_drained("server s3", true).unwrap_err().contains("there is no server"));
}

#[test]
fn pins_stay_with_their_servers_and_only_a_removed_servers_clients_move() {
    let mut world = World::with(&plan("sticky = true"));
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
    let heavy = Member { weight: 1_000_000, ..member(4) };
    world.set_members(&[heavy.clone(), member(3), member(1), member(2)]).unwrap();
    assert_eq!(ask_all(&mut world), pinned);

    world.set_members(&[member(3), heavy.clone(), member(1)]).unwrap();
    let moved: Vec<String> = pinned.iter().map(|address| address.replace("192.0.2.2", "192.0.2.4")).collect();
    assert_ne!(moved, pinned);
    assert_eq!(ask_all(&mut world), moved);
    world.set_members(&[member(2), member(1), member(3), heavy]).unwrap();
    assert_eq!(ask_all(&mut world), moved);
}

#[test]
fn counts_of_answers_stay_with_their_servers_and_a_newcomer_starts_from_none() {
    let mut world = World::with(&plan(""));
    let mut given = BTreeMap::<String, u32>::new();
    for members in [&[1, 2, 3][..], &[3, 1], &[4, 3, 5, 1]] {
        world.set_members(&Vec::from_iter(members.iter().copied().map(member))).unwrap();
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
    let mut world = World::with(&plan(""));
    let six = Member { target: Target::Address("2001:db8::6".parse().unwrap()), ..member(6) };
    world.set_members(&[at_site(1, "nyc"), at_site(2, "fra"), six]).unwrap();
    assert_eq!(world.www_from("20.1.2.0/24"), ["192.0.2.2"]);
    assert_eq!(world.www_from("40.1.2.0/24"), ["192.0.2.1", "192.0.2.2"]);
    assert_eq!(world.scope(WWW, A, "20.1.2.0/24"), 8);
    assert_eq!(world.answers(&query(WWW, AAAA)), ["2001:db8::6"]);
    world.set_drained("site fra", true).unwrap();
    assert_eq!(world.www_from("20.1.2.0/24"), ["192.0.2.1"]);
}

#[test]
fn members_outlast_new_plans_until_they_no_longer_suit_their_service() {
    let mut world = World::with(&plan(""));
    world.set_members(&[at_site(7, "nyc")]).unwrap();
    world.reload(&format!("[site.ams]\n{}", plan("ttl = 5")));
    assert_eq!((world.given(), world.ask(WWW, A).answers[0].ttl), (vec![7], 5));
    world.reload(&plan("").replace("[site.nyc]", ""));
    assert_eq!(world.given(), [1, 2, 3]);
}

#[test]
fn members_that_a_plan_could_not_have_are_refused_and_change_nothing() {
    let public = Member { target: Target::Address([8, 8, 8, 8].into()), ..member(8) };
    let mut world = World::with(&service(WWW, &format!("public_only = true\n{CHECK}"), std::slice::from_ref(&public)));
    let other = Member { name: "other".into(), ..public.clone() };
    for (member, fault) in [
        (public.clone(), MemberFault::Repeated),
        (Member { name: "a\nb".into(), ..other.clone() }, MemberFault::Name),
        (Member { weight: 0, ..other.clone() }, MemberFault::Weight),
        (Member { tier: u32::MAX, ..other.clone() }, MemberFault::Tier),
        (Member { site: Some("mars".into()), ..other.clone() }, MemberFault::UnknownSite),
        (Member { target: Target::Alias(Name::parse("a.test").unwrap()), ..other.clone() }, MemberFault::OtherKind),
        (Member { target: Target::Address([10, 0, 0, 1].into()), ..other.clone() }, MemberFault::NotPublic),
    ] {
        let server = member.name.clone();
        assert_eq!(world.set_members(&[public.clone(), member]), Err(MembersError::Member { server, fault }));
    }
    assert_eq!(world.set_members(&[]), Err(MembersError::Count(0)));
    let absent = Name::parse("absent.example.test").unwrap();
    assert_eq!(world.steering.set_members(&absent, Members::Planned), Err(MembersError::NoSuchService));
    assert_eq!(world.www(), ["8.8.8.8"]);
}

/// The members of each service, by its name.
type Model = BTreeMap<String, Vec<Member>>;

fn compile_model(model: &Model) -> Plan {
    let keys = "answers = 9\ncheck = { kind = 'tcp', port = 80, every = '1s', rise = 1, fall = 1 }";
    let services: String = model.iter().map(|(name, members)| service(name, keys, members)).collect();
    compile(&format!("{SITES}{services}"), "")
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
    let random = |number: &u8| Member {
        site: [None, Some("fra".into()), Some("nyc".into())][rng.usize(..3)].clone(),
        tier: rng.u32(1..3),
        ..member(*number)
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
                3 => {
                    let members = random_members(rng);
                    if world
                        .steering
                        .set_members(&Name::parse(&name).unwrap(), Members::Listed(members.clone()))
                        .is_ok()
                    {
                        listed.insert(name, members);
                    }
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

            let model: Model = planned.clone().into_iter().chain(listed.clone()).collect();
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
        let target = Target::Address([10, 0, (number >> 8) as u8, number as u8].into());
        (format!("n{number}.example.test"), vec![Member { target, ..member(1) }])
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
