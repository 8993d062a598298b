//! CPU time for an answer: half the queries for a weighted service, half over 100,000 static names.

use std::collections::HashSet;
use std::fmt::Write;
use std::net::Ipv4Addr;

use anyhow::ensure;

use crate::figures::{Rounds, heading, interleaved};
use crate::load::Queries;
use crate::servers::{Kind, Server, ZONE_HEAD, Zones};

const ROUNDS: usize = 15;
const SECONDS: u32 = 2;
pub const NAMES: u32 = 100_000;
const QUERIES: usize = 400_000;
const PREFIXES: usize = 100_000;
const CLASSES: usize = 100;
pub const SERVICE: &str = "www.bench.test";

/// No server here is checked, so no packet goes to these addresses.
pub const WEIGHTED: &str = "[service.'www.bench.test'.server]
a = { address = '192.0.2.1', weight = 50 }
b = { address = '192.0.2.2', weight = 30 }
c = { address = '192.0.2.3', weight = 20 }
";
pub const GDNSD_WEIGHTED: &str =
    "plugins => { weighted => { www => { a => [192.0.2.1, 50], b => [192.0.2.2, 30], c => [192.0.2.3, 20] } } }\n";

pub fn run() -> anyhow::Result<()> {
    let ours = zones("")?;
    let gdnsd = zones("www 30 DYNA weighted!www\n")?;
    let plain = zones("www 30 A 192.0.2.1\n")?;
    let prefixes = prefixes();
    let bare = queries(&[])?;
    let with_subnets = queries(&prefixes)?;
    let mut rivals = [
        ("gdnsd", Server::start(Kind::Gdnsd, &gdnsd, GDNSD_WEIGHTED)?, &bare),
        ("Waypost", Server::start(Kind::Waypost, &ours, WEIGHTED)?, &bare),
        ("Waypost, client subnets", Server::start(Kind::Waypost, &ours, &classed_plan(&prefixes))?, &with_subnets),
        ("Knot (static answer)", Server::start(Kind::Knot, &plain, "")?, &bare),
        ("NSD (static answer)", Server::start(Kind::Nsd, &plain, "")?, &bare),
        ("UDP echo (the floor)", Server::start(Kind::Echo, &plain, "")?, &bare),
    ];
    for (name, server, _) in &mut rivals {
        ensure!(server.await_answer(SERVICE, None)?.is_some() || name.contains("echo"), "{name} gives no address");
    }
    for (class, prefix) in prefixes.iter().enumerate().take(3) {
        let site =
            rivals[2].1.await_answer(SERVICE, Some(*prefix))?.map(|address| usize::from(address.octets()[3] / 10));
        ensure!(site == Some(class), "a client of class {class} is sent to site {site:?}");
    }

    let mut figures = vec![(Rounds::default(), Rounds::default(), 0.0); rivals.len()];
    for turn in interleaved(ROUNDS, rivals.len()) {
        let (_, server, queries) = &rivals[turn];
        let cost = queries.ask(server, SECONDS, None)?;
        figures[turn].0.0.push(cost.microseconds);
        figures[turn].1.0.push(cost.answers_a_second);
        figures[turn].2 += cost.lost;
    }
    heading(
        "CPU per answer (simulated traffic)",
        &["Server", "µs", "Against gdnsd", "Against Waypost", "Answers a second", "Lost"],
    );
    for ((name, ..), (cpu, rate, lost)) in rivals.iter().zip(&figures) {
        let gdnsd = cpu.against(&figures[0].0);
        let waypost = cpu.against(&figures[1].0);
        println!("| {name} | {:.2} | {gdnsd} | {waypost} | {:.0} | {lost} |", cpu.median(), rate.median());
    }
    Ok(())
}

/// The zone of static names, with `service` added.
pub fn zones(service: &str) -> anyhow::Result<Zones> {
    let mut text = format!("{ZONE_HEAD}{service}");
    for host in 0..NAMES {
        writeln!(text, "host{host} A {}", Ipv4Addr::from_bits(0x0a00_0000 + host))?;
    }
    Zones::write([("bench.test".into(), text)])
}

/// If there are `clients`, every query comes from one of them at random.
pub fn queries(clients: &[Ipv4Addr]) -> anyhow::Result<Queries> {
    let mut rng = fastrand::Rng::with_seed(1);
    Queries::write((0..QUERIES).map(|_| {
        let name = if rng.bool() { SERVICE.into() } else { format!("host{}.bench.test", rng.u32(..NAMES)) };
        (name, rng.choice(clients).copied())
    }))
}

/// Distinct /24s from all over the unicast space, so that none merges with a neighbour.
pub fn prefixes() -> Vec<Ipv4Addr> {
    let mut rng = fastrand::Rng::with_seed(2);
    let mut seen = HashSet::new();
    let drawn = std::iter::repeat_with(|| Ipv4Addr::from_bits(rng.u32(1 << 16..224 << 16) << 8));
    drawn.filter(|prefix| seen.insert(*prefix)).take(PREFIXES).collect()
}

/// Three sites of two weighted servers. Each class states its own latencies, so every service query is scored.
fn classed_plan(prefixes: &[Ipv4Addr]) -> String {
    let mut plan = String::from("[site.s0]\n[site.s1]\n[site.s2]\n[service.'www.bench.test'.server]\n");
    for (site, (host, weight)) in (0..3).flat_map(|site| [(site, (1, 60)), (site, (2, 40))]) {
        plan += &format!(
            "s{site}-{host} = {{ address = '192.0.2.{}', site = 's{site}', weight = {weight} }}\n",
            site * 10 + host
        );
    }
    for class in 0..CLASSES {
        let networks: Vec<String> =
            prefixes.iter().skip(class).step_by(CLASSES).map(|prefix| format!("'{prefix}/24'")).collect();
        let latency = [0, 1, 2].map(|site| format!("s{site} = '{}ms'", class + if site == class % 3 { 5 } else { 60 }));
        plan += &format!(
            "[class.c{class}]\nnetworks = [{}]\nlatency = {{ {} }}\n",
            networks.join(", "),
            latency.join(", ")
        );
    }
    plan
}
