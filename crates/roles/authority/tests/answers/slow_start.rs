//! A server that comes back, or joins, gains its weight over `slow_start`.

use hickory_proto::rr::RecordType;

use crate::world::{WWW, World, query};

const B: &str = "192.0.2.2";
const PLAN: &str = "[service.'www.example.test']
slow_start = '100s'
check = { kind = 'tcp', port = 80, every = '1s', rise = 1, fall = 1 }
server.a.address = '192.0.2.1'
server.b.address = '192.0.2.2'";

/// The server and one other have equal weights. Its answers, of 2,000, must be within six standard deviations.
#[track_caller]
fn assert_weight(world: &mut World, address: &str, share_of_weight: f64) {
    let chance = share_of_weight / (1.0 + share_of_weight);
    let answers = world.tally(&query(WWW, RecordType::A)).get(address).copied().unwrap_or(0);
    let allowed = 6.0 * (2000.0 * chance * (1.0 - chance)).sqrt();
    assert!((f64::from(answers) - 2000.0 * chance).abs() <= allowed, "{answers} answers at {share_of_weight}");
}

#[test]
fn a_server_rises_after_a_failure_and_after_a_drain_but_not_at_the_start() {
    let mut world = World::with(PLAN);
    assert_weight(&mut world, B, 1.0);
    world.unplug(B);
    world.advance(2);
    world.plug_in(B);
    world.advance(1);
    assert_weight(&mut world, B, 0.02);
    world.advance(30);
    assert_weight(&mut world, B, 0.3);
    world.advance(70);
    assert_weight(&mut world, B, 1.0);

    world.set_drained("server b", true).unwrap();
    world.advance(500);
    world.set_drained("server b", false).unwrap();
    assert_weight(&mut world, B, 0.02);
}

#[test]
fn a_server_that_was_dead_at_the_start_rises_and_a_reload_does_not_begin_that_again() {
    let mut world = World::starting(PLAN, "", &[B]);
    world.plug_in(B);
    world.advance(41);
    assert!(world.reload(&PLAN.replace("slow_start", "ttl = '7s'\nslow_start")));
    assert_weight(&mut world, B, 0.4);
}

#[test]
fn a_server_that_joins_a_pool_rises_and_those_of_a_new_service_do_not() {
    let service = "[service.'www.example.test']\npools = ['web']";
    let pool = "[pool.web]\nslow_start = '100s'\nserver.a.address = '192.0.2.1'\nserver.b.address = '192.0.2.2'";
    let mut world = World::with(pool);
    world.advance(1);
    world.reload(&format!("{service}\n{pool}"));
    assert_weight(&mut world, B, 1.0);
    world.reload(&format!("{service}\n{}", pool.replace("server.b", "server.c")));
    world.advance(20);
    assert_weight(&mut world, B, 0.2);
}

#[test]
fn a_server_that_comes_back_alone_has_all_the_answers() {
    let mut world = World::starting(PLAN, "", &["192.0.2.1", B]);
    world.plug_in(B);
    world.advance(1);
    assert_eq!(world.www(), [B]);
}
