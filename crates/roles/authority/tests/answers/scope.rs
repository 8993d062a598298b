//! Client subnets (RFC 7871).

use std::net::Ipv4Addr;

use hickory_proto::rr::RecordType::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use wire::Rtype;

use crate::world::{WWW, World, from, query, subnet_of};

const PLAN: &str = "[site.fra]\n[site.nyc]\n[site.sin]
    [class.office]\nnetworks = ['10.1.0.0/16', '2001:db8::/32']\nprefer = ['nyc']
    [class.twin]\nnetworks = ['10.0.0.0/16']\nprefer = ['sin', 'nyc']
    [class.elsewhere]\nnetworks = ['200.0.0.0/24']\nprefer = ['sin']
    [service.'www.example.test'.server]
    fra = { address = '192.0.2.1', site = 'fra' }\nnyc = { address = '192.0.2.2', site = 'nyc' }
    [service.'tiers.example.test'.server]
    fra = { address = '192.0.2.1', site = 'fra' }\nnyc = { address = '192.0.2.2', site = 'nyc', tier = 2 }
    sin = { address = '192.0.2.3', site = 'sin', tier = 2 }";

#[test]
fn a_client_outside_a_class_gets_the_widest_scope_that_misses_it() {
    let mut world = World::with(PLAN);
    for (subnet, scope) in
        [("10.2.0.0/24", 15), ("11.0.0.0/24", 8), ("200.0.0.0/24", 1), ("192.168.1.0/24", 1), ("2001:db9::/56", 32)]
    {
        assert_eq!(world.scope(WWW, A, subnet), scope, "{subnet}");
    }
}

#[test]
fn neighbouring_classes_that_a_service_cannot_tell_apart_share_a_scope() {
    assert_eq!(World::with(PLAN).scope(WWW, A, "10.1.2.0/24"), 15);
}

#[test]
fn the_scope_is_zero_where_the_client_cannot_matter() {
    let mut world = World::with(PLAN);
    for (name, rtype) in
        [("tiers.example.test.", A), ("ns.example.test.", A), ("absent.example.test.", A), (WWW, AAAA), (WWW, TXT)]
    {
        assert_eq!(world.scope(name, rtype, "10.1.2.0/24"), 0, "{name} {rtype}");
    }
}

#[test]
fn a_static_alias_carries_its_services_scope() {
    assert_eq!(World::starting(PLAN, "shop CNAME www", &[]).scope("shop.example.test.", A, "10.1.2.0/24"), 15);
}

#[test]
fn family_length_and_address_come_back_unchanged() {
    let mut world = World::with(PLAN);
    for subnet in ["10.1.2.0/23", "10.1.2.3/32", "0.0.0.0/0", "::/0", "2001:db8:0:ff80::/57", "2001:db8::1/128"] {
        for name in [WWW, "absent.example.test.", "example.org."] {
            let echoed = subnet_of(&world.send(&from(subnet, query(name, A))));
            assert_eq!(format!("{}/{}", echoed.addr(), echoed.source_prefix()), subnet);
        }
    }
}

#[test]
fn the_source_stands_in_for_no_subnet_an_opt_out_and_an_unnamed_private_one() {
    let mut world = World::with(PLAN);
    world.source = [10, 1, 0, 53].into();
    assert_eq!([world.www(), world.www_from("0.0.0.0/0"), world.www_from("192.168.1.0/24")].concat(), ["192.0.2.2"; 3]);
    assert_eq!(world.www_from("192.169.0.0/24").len(), 2);
    // From this resolver, private space now differs from the public space around it.
    let scopes =
        ["0.0.0.0/0", "192.168.1.0/24", "192.169.0.0/24", "10.2.0.0/24"].map(|subnet| world.scope(WWW, A, subnet));
    assert_eq!(scopes, [0, 16, 16, 8]);
}

/// The sites preferred, and a latency to each.
type Class = (Vec<u32>, [Option<u32>; 3]);

/// Classes within 20.0.0.0/28, each with a preference and stated latencies.
fn classes() -> impl Strategy<Value = String> {
    let class = (
        prop::sample::subsequence(vec![0, 1, 2], 0..=3).prop_shuffle(),
        prop::array::uniform3(prop::option::of(0..3u32)),
    );
    prop::collection::btree_map(
        (28u32..=32, 0u32..16).prop_map(|(len, host)| (len, host >> (32 - len) << (32 - len))),
        class,
        0..6,
    )
    .prop_map(|classes| {
        let table = |((len, host), (prefer, latency)): (&(u32, u32), &Class)| {
            let prefer: Vec<String> = prefer.iter().map(|site| format!("s{site}")).collect();
            let latency: String = (0..)
                .zip(latency)
                .filter_map(|(site, ms)| Some(format!("latency.s{site} = '{}ms'\n", (*ms)? * 20)))
                .collect();
            format!("[class.c{len}-{host}]\nnetworks = ['20.0.0.{host}/{len}']\nprefer = {prefer:?}\n{latency}")
        };
        classes.iter().map(table).collect()
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    /// `explain` steers by the client's own class; answers steer by a merged table. With `answers` high, both are certain.
    #[test]
    fn answers_agree_with_explain_and_are_the_same_throughout_their_scope(
        classes in classes(),
        servers in prop::collection::vec((0..4, 1..3, any::<bool>()), 1..6),
        min_up in prop::sample::select(vec![0.0, 0.9]),
    ) {
        let mut plan = format!("[site.s0]\n[site.s1]\n[site.s2]\ncost = 25\n{classes}[service.'{WWW}']\nanswers = 9\nmin_up = {min_up:?}\n");
        plan += "check = { kind = 'tcp', port = 1 }\n";
        for (n, (site, tier, _)) in servers.iter().enumerate() {
            let site = if *site < 3 { format!(", site = 's{site}'") } else { String::new() };
            plan += &format!("server.n{n} = {{ address = '192.0.2.{n}', tier = {tier}{site} }}\n");
        }
        let dead: Vec<String> = (0..).zip(&servers).filter(|(_, server)| server.2).map(|(n, _)| format!("192.0.2.{n}")).collect();
        let mut world = World::starting(&plan, "", &dead.iter().map(String::as_str).collect::<Vec<_>>());

        let mut seen = Vec::new();
        for host in 0..17u8 {
            let reply = world.send(&from(&format!("20.0.0.{host}/32"), query(WWW, A)));
            let mut answer: Vec<String> = reply.answers.iter().map(|record| record.data.to_string()).collect();
            let mut explained = world.steering.explain(WWW, Ipv4Addr::new(20, 0, 0, host).into(), None, Rtype::A).unwrap();
            answer.sort();
            explained.answer.sort();
            prop_assert_eq!((&answer, subnet_of(&reply).scope_prefix()), (&explained.answer, explained.scope));
            seen.push((u32::from(host), answer, u32::from(explained.scope)));
        }
        for (host, answer, scope) in &seen {
            prop_assert!(seen.iter().all(|(other, theirs, _)| (host ^ other).leading_zeros() < *scope || theirs == answer));
        }
    }
}
