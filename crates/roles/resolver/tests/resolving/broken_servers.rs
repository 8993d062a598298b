//! Name servers that break the rules. The cases are those of the system test that compares with Unbound and BIND.

#[path = "../../../../../tests/waypost/broken_servers/cases.rs"]
#[allow(dead_code, reason = "what the peers give is only for the system test")]
mod cases;
#[path = "../../../../../tests/waypost/broken_servers/script.rs"]
mod script;

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use cases::{BYSTANDER, Case, SHORT_KEYS_ZONE, Signing};
use futures_util::future::BoxFuture;
use resolver::{Anchors, Engine, Network, Server};
use script::{Delivery, Scripts};
use wire::{Rcode, Rtype, Set, Transport};

use crate::servers::{Servers, Signer, sets, zone};
use crate::validation::{anchored, signed};
use crate::world::{IN_ROOT, LEAF, ROOT, TLD, WWW, World};

/// The scripted servers are in this network. They get their proper replies from `LEAF` and `HOST_ZONE_SERVER`.
const SCRIPTED: &str = "1.1.0";
const HOST_ZONE_SERVER: &str = "1.0.0.4";

struct ScriptedNetwork {
    proper: Arc<Servers>,
    case: &'static Case,
    scripts: Scripts,
}

impl Network for ScriptedNetwork {
    fn exchange<'a>(
        &'a self,
        server: &'a Server,
        query: &'a ask::Query,
        transport: Transport,
    ) -> BoxFuture<'a, io::Result<Vec<u8>>> {
        Box::pin(async move {
            let address: Ipv4Addr = match server.address.ip() {
                IpAddr::V4(address) if address.to_string().starts_with(SCRIPTED) => address,
                _ => return self.proper.exchange(server, query, transport).await,
            };
            let is_for_host = query.bytes().windows(6).any(|part| part == b"-host\0");
            let mut proper_server = server.clone();
            proper_server.address.set_ip(if is_for_host { HOST_ZONE_SERVER } else { LEAF }.parse().unwrap());
            let proper = self.proper.exchange(&proper_server, query, Transport::Tcp).await?;
            match self.scripts.run(self.case, address, transport, query.bytes(), &proper) {
                (Delivery::Send, reply) if query.is_answered_by(&reply) => Ok(reply),
                (Delivery::Close, _) => Err(io::ErrorKind::UnexpectedEof.into()),
                _ => std::future::pending().await,
            }
        })
    }

    fn seconds(&self) -> u64 {
        self.proper.seconds()
    }

    fn max_sockets(&self) -> usize {
        self.proper.max_sockets()
    }
}

/// The sets of a signed zone file, each with its signatures.
fn presigned(text: &str) -> Vec<Set> {
    let (signatures, mut zone): (Vec<Set>, Vec<Set>) =
        sets(text).into_iter().partition(|set| set.rtype == Rtype::RRSIG);
    for set in &mut zone {
        let at_owner = signatures.iter().filter(|other| other.owner == set.owner).flat_map(|other| &other.data);
        set.signatures = at_owner.filter(|data| data.starts_with(&set.rtype.0.to_be_bytes())).cloned().collect();
    }
    zone
}

fn world_of(case: &'static Case) -> World {
    let mut world = World::of(anchored(""));
    let records = case.records(SCRIPTED);
    let apex = case.zone();
    let mut in_parent = format!("{BYSTANDER} | {}", records.in_parent);
    let own = match case.signing {
        Signing::Unsigned => zone(&apex, &records.own),
        Signing::ShortKeys => presigned(SHORT_KEYS_ZONE),
        Signing::Signed => {
            in_parent += &Signer::new(3).ds(&apex);
            Signer::new(3).zone(&apex, &records.own)
        }
    };
    let in_root = format!("{IN_ROOT} | {} | {}", Signer::new(2).ds("test"), records.of_host_zone);
    world.serve(ROOT, Signer::new(1).zone(".", &in_root));
    world.serve(TLD, Signer::new(2).zone("test", &in_parent));
    world.serve(LEAF, own);
    if let Some(host_zone) = &records.host_zone {
        world.serve(HOST_ZONE_SERVER, zone(host_zone, &records.of_host_zone));
    }
    let network = ScriptedNetwork { proper: world.servers.clone(), case, scripts: Scripts::default() };
    world.engine = Engine::new("node", anchored(""), Anchors::default(), Arc::new(network));
    world
}

#[tokio::test(start_paused = true)]
async fn each_broken_server_is_put_up_with_or_blamed_and_none_poisons_the_cache() {
    let mut faults = Vec::new();
    for case in &*cases::all().leak() {
        let world = world_of(case);
        faults.extend(case.fault_in(&world.message(&format!("{} +do", case.question())).await.unwrap()));
        assert_eq!(world.ask("bystander.test +do").await, "198.18.0.1 ad", "{}", case.name);
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

/// `a.test` is served at 1.0.0.4, by `ns.b.net`. The zone `b.net` gives that host a silent address, for a day.
fn world_with_a_wrong_host_address() -> World {
    let world = World::with("stale = '0s'");
    world.add(ROOT, "net 1d NS ns.net | ns.net 1d A 1.0.0.6");
    world.add(TLD, "a.test 1d NS ns.b.net");
    world.serve(
        "1.0.0.6",
        zone("net", "b.net 60 NS ns.b.net | b.net 60 NS ns2.b.net | ns.b.net A 1.0.0.4 | ns2.b.net A 1.0.0.5"),
    );
    world.serve("1.0.0.4", zone("a.test", "one.a.test A 9.0.0.1 | two.a.test A 9.0.0.2 | three.a.test A 9.0.0.3"));
    world.serve("1.0.0.5", zone("b.net", "ns.b.net 1d A 1.0.0.9"));
    world.serve("1.0.0.9", zone("a.test", ""));
    world.script("1.0.0.9", |_, answer| answer.withhold());
    world
}

#[tokio::test(start_paused = true)]
async fn the_parents_glue_is_fetched_anew_when_it_ends_and_is_dropped_when_the_parent_drops_it() {
    let world = world_with_a_wrong_host_address();
    assert_eq!(world.ask("one.a.test").await, "9.0.0.1");
    assert_eq!(world.ask("ns.b.net").await, "1.0.0.9");
    world.advance(61).await;
    assert_eq!(world.ask("two.a.test").await, "9.0.0.2");
    world.serve("1.0.0.6", zone("net", ""));
    world.advance(61).await;
    assert_eq!(world.ask("three.a.test").await, "SERVFAIL ede=22");
}

#[tokio::test(start_paused = true)]
async fn the_parents_glue_is_not_used_while_the_hosts_own_address_works() {
    let world = world_with_a_wrong_host_address();
    world.script("1.0.0.9", |_, _| {});
    assert_eq!(world.ask("one.a.test").await, "NXDOMAIN");
}

#[tokio::test(start_paused = true)]
async fn a_dead_address_that_is_known_is_not_waited_for_before_the_glue() {
    let world = world_with_a_wrong_host_address();
    assert_eq!([world.ask("one.a.test").await, world.ask("two.a.test").await], ["9.0.0.1", "9.0.0.2"]);
    world.sent();
    assert_eq!(world.ask("three.a.test").await, "9.0.0.3");
    assert_eq!(world.sent(), ["1.0.0.4 three.a.test A"]);
}

#[tokio::test(start_paused = true)]
async fn the_parents_glue_is_reached_in_time_past_many_silent_addresses() {
    let world = world_with_a_wrong_host_address();
    world.add("1.0.0.4", "deep.down.a.test A 9.0.0.4");
    for n in 10..14 {
        world.add(TLD, &format!("a.test 1d NS ns{n}.b.net"));
        world.add("1.0.0.5", &format!("ns{n}.b.net A 1.0.0.{n}"));
        world.serve(&format!("1.0.0.{n}"), zone("a.test", ""));
        world.script(&format!("1.0.0.{n}"), |_, answer| answer.withhold());
    }
    assert_eq!(world.ask("one.a.test").await, "9.0.0.1");
    assert_eq!(world.ask("deep.down.a.test").await, "9.0.0.4");
}

#[tokio::test(start_paused = true)]
async fn the_parents_glue_is_reached_in_time_when_the_hosts_zone_is_silent() {
    let world = world_with_a_wrong_host_address();
    world.script("1.0.0.5", |_, answer| answer.withhold());
    assert_eq!(world.ask("one.a.test").await, "9.0.0.1");
}

#[tokio::test(start_paused = true)]
async fn servers_that_all_answer_as_caches_are_not_all_asked_each_time() {
    let world = World::with("");
    world.add(TLD, "example.test NS ns2.example.test | ns2.example.test A 1.0.0.4");
    world.serve("1.0.0.4", zone("example.test", "www.example.test A 9.0.0.1"));
    for address in [LEAF, "1.0.0.4"] {
        world.script(address, |_, answer| answer.flags = wire::Header::RECURSION_AVAILABLE);
    }
    assert_eq!(world.ask(WWW).await, "9.0.0.1");
    world.sent();
    assert_eq!(world.ask("absent.example.test").await, "NXDOMAIN");
    assert_eq!(world.sent().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn one_lost_packet_does_not_let_a_lame_servers_denial_through() {
    let world = World::with("");
    world.add(TLD, "example.test NS ns2.example.test | ns2.example.test A 1.0.0.4");
    world.serve("1.0.0.4", zone("example.test", ""));
    world.script("1.0.0.4", |_, answer| answer.flags = wire::Header::RECURSION_AVAILABLE);
    let mut is_first = true;
    world.script(LEAF, move |_, answer| {
        if std::mem::take(&mut is_first) {
            answer.withhold();
        }
    });
    assert_eq!(world.ask(WWW).await, "9.0.0.1");
}

#[tokio::test(start_paused = true)]
async fn a_balancer_that_has_denied_one_type_is_still_preferred_to_a_cache() {
    let world = World::with("");
    world.add(TLD, "example.test NS ns2.example.test | ns2.example.test A 1.0.0.4");
    world.serve("1.0.0.4", zone("example.test", "www.example.test A 9.0.0.66"));
    world.script("1.0.0.4", |_, answer| answer.flags = wire::Header::RECURSION_AVAILABLE);
    world.script(LEAF, |asked, answer| {
        if asked.rtype == Rtype::AAAA {
            answer.flags = 0;
            answer.sections.iter_mut().for_each(Vec::clear);
        }
    });
    world.ask(&format!("{WWW} AAAA")).await;
    assert_eq!(world.ask(WWW).await, "9.0.0.1");
}

#[tokio::test(start_paused = true)]
async fn a_forwarders_zone_without_keys_is_blamed_on_its_dnskey() {
    let mut world = signed("");
    world.serve(LEAF, zone("example.test", "www.example.test A 9.0.0.1"));
    let config = "root_hints = 'hints'\n[resolver.zone.'example.test']\nforward = '1.0.0.3'";
    world.engine = Engine::new("node", anchored(config), Anchors::default(), world.servers.clone());
    assert_eq!(world.ask(WWW).await, "SERVFAIL ede=9");
    let reason = reason_for(&world, WWW);
    assert!(reason.starts_with("example.test DNSKEY: ") && reason.ends_with("`validate = false`"), "{reason}");
}

fn reason_for(world: &World, name: &str) -> String {
    let listing = world.engine.inspector().explain(name, Rtype::A, [23, 0, 0, 1].into(), None).unwrap();
    listing.entries[0].reason.clone().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_ds_that_cannot_be_had_is_blamed_on_the_parents_servers() {
    let world = signed("");
    world.script(TLD, |asked, answer| match asked.rtype {
        Rtype::DS => answer.fail(Rcode::Refused),
        _ => answer.sections[1].retain(|set| set.rtype == Rtype::NS),
    });
    assert_eq!(world.ask(WWW).await, "SERVFAIL ede=22");
    let reason = reason_for(&world, WWW);
    assert!(reason.starts_with("example.test DS: no server of test gave an answer"), "{reason}");
}
