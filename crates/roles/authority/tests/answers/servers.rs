//! What one server can be: several addresses, a weight of 0, its own check, or a pool's.

use hickory_proto::rr::RecordType::*;

use crate::world::{WWW, World, query};

const CHECK: &str = "{ kind = 'tcp', port = 80, every = '1s', rise = 1, fall = 1 }";

fn www(servers: &str) -> World {
    World::with(&format!("[service.'www.example.test']\ncheck = {CHECK}\n{servers}"))
}

fn lose(world: &mut World, address: &str) {
    world.unplug(address);
    world.advance(1);
}

#[test]
fn a_servers_addresses_come_together_and_only_one_that_fails_is_left_out() {
    let mut world = www("server.a.address = ['192.0.2.1', '192.0.2.2', '2001:db8::1']
        server.spare = { address = ['192.0.2.9', '2001:db8::9'], tier = 2 }");
    assert_eq!(world.www(), ["192.0.2.1 192.0.2.2"]);
    lose(&mut world, "192.0.2.1");
    assert_eq!(world.www(), ["192.0.2.2"]);
    lose(&mut world, "192.0.2.2");
    assert_eq!(world.www(), ["192.0.2.9"]);
    assert_eq!(world.answers(&query(WWW, AAAA)), ["2001:db8::1"]);
}

#[test]
fn several_answers_join_the_servers_addresses_without_repeats() {
    let mut world = www(
        "answers = 2\nserver.a.address = ['192.0.2.1', '192.0.2.2']\nserver.b.address = ['192.0.2.2', '192.0.2.3']",
    );
    assert_eq!(world.www(), ["192.0.2.1 192.0.2.2 192.0.2.3"]);
}

#[test]
fn a_server_of_weight_zero_is_given_only_when_its_tier_has_no_other() {
    let mut world = www("answers = 2\nserver.a.address = '192.0.2.1'
        server.canary = { address = ['192.0.2.2', '2001:db8::2'], weight = 0 }
        server.spare = { address = '192.0.2.3', tier = 2 }");
    assert_eq!(world.www(), ["192.0.2.1"]);
    assert_eq!(world.answers(&query(WWW, AAAA)), [""]);
    lose(&mut world, "192.0.2.1");
    assert_eq!(world.www(), ["192.0.2.2"]);

    let mut world =
        www("server.a = { address = '192.0.2.1', weight = 0 }\nserver.b = { address = '192.0.2.2', weight = 0 }");
    assert_eq!(world.www(), ["192.0.2.1", "192.0.2.2"]);
}

#[test]
fn a_servers_check_replaces_its_pools_which_replaces_the_services_and_shared_checks_are_made_once() {
    let mut world = World::with(
        "[pool.web]\ncheck = { kind = 'tcp', port = 81, every = '1s', fall = 1 }
        server.a.address = '192.0.2.1'
        server.b = { address = '192.0.2.2', check = { kind = 'tcp', port = 82 } }
        server.c = { address = '192.0.2.3', check = [] }
        [pool.bare]\nserver.d.address = '192.0.2.4'
        [service.'www.example.test']\npools = ['web', 'bare']\nanswers = 9\ncheck = { kind = 'tcp', port = 80 }
        [service.'shop.example.test']\npools = ['web']\nanswers = 9",
    );
    let mut checks: Vec<String> = world.steering.checks().map(ToString::to_string).collect();
    checks.sort();
    assert_eq!(checks, ["tcp://192.0.2.1:81", "tcp://192.0.2.2:82", "tcp://192.0.2.4:80"]);
    lose(&mut world, "192.0.2.1");
    assert_eq!(world.www(), ["192.0.2.2 192.0.2.3 192.0.2.4"]);
    assert_eq!(world.answers(&query("shop.example.test.", A)), ["192.0.2.2 192.0.2.3"]);
}

#[test]
fn https_records_beside_a_service_have_the_hints_of_its_answer() {
    let plan = format!(
        "[service.'www.example.test']\ncheck = {CHECK}\nserver.a.address = ['192.0.2.2', '192.0.2.1', '2001:db8::1']
        server.spare = {{ address = '192.0.2.9', tier = 2 }}"
    );
    let records = "www HTTPS 1 . mandatory=ipv6hint alpn=h2 ipv4hint=198.51.100.1 ipv6hint=2001:db8::bad key9=x
www HTTPS 2 other.example.net. ipv4hint=198.51.100.2\nwww SVCB 0 .\n_dns.www SVCB 1 www alpn=dot";
    let mut world = World::starting(&plan, records, &[]);
    let ask = |world: &mut World| {
        let reply = world.ask(WWW, HTTPS);
        assert_eq!(reply.answers[0].ttl, 30);
        reply.answers.iter().map(|record| record.data.to_string().replace(", ", " ")).collect::<Vec<_>>()
    };
    let [own, other] = &ask(&mut world)[..] else { panic!() };
    assert!(
        own.contains("mandatory=") && own.contains("ipv4hint=192.0.2.1,192.0.2.2 ipv6hint=2001:db8::1 unknown9"),
        "{own}"
    );
    assert!(other.contains("ipv4hint=198.51.100.2"), "{other}");
    let pointing = world.ask("_dns.www.example.test.", SVCB).answers[0].data.to_string();
    assert!(pointing.contains("ipv4hint=192.0.2.1,192.0.2.2"), "{pointing}");
    assert_eq!(world.ask(WWW, SVCB).answers[0].ttl, 3600);

    for address in ["192.0.2.1", "192.0.2.2", "2001:db8::1"] {
        lose(&mut world, address);
    }
    let own = &ask(&mut world)[0];
    assert!(own.starts_with("1 . alpn=h2 ipv4hint=192.0.2.9 unknown9"), "{own}");
}
