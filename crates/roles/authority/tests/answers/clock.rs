//! Signals that were taken while the clock was far ahead.

use std::time::Duration;

use protocol::{ProbeReport, Signal};

use crate::world::World;

const FAR_AHEAD: Duration = Duration::from_secs(400 * 86_400);
const PLAN: &str = "[site.fra]\n[site.nyc]\n[service.'www.example.test']\ncheck = { kind = 'tcp', port = 80 }
    server.fra = { address = '192.0.2.1', site = 'fra' }\nserver.nyc = { address = '192.0.2.2', site = 'nyc' }";

#[test]
fn a_latency_from_the_future_gives_way_to_a_new_one() {
    let mut world = World::with(PLAN);
    let now = world.now();
    for (site, ms, at) in [("fra", 5.0, now + FAR_AHEAD), ("nyc", 50.0, now), ("fra", 200.0, now)] {
        world.signal(Signal::Latency { site: site.into(), address: [30, 0, 0, 1].into(), ms, partial: false, at });
    }
    assert_eq!(world.www_from("30.0.0.0/24"), ["192.0.2.2"]);
}

#[test]
fn a_probe_that_was_last_heard_in_the_future_is_silent_and_its_checks_are_taken_over() {
    let mut world = World::with(PLAN);
    world.steering.settle(world.now() + FAR_AHEAD);
    world.steering.observe(Signal::Probe(ProbeReport { site: "fra".into(), ..ProbeReport::default() }));
    assert_eq!(world.steering.checks().count(), 1);
    world.advance(10);
    assert_eq!(world.steering.checks().count(), 2);
}
