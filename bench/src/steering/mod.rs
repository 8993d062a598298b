//! Steering by measurement: how good its choices are, in a simulation; and what they cost, on a real node.

pub mod world;

use std::net::Ipv4Addr;
use std::time::SystemTime;

use anyhow::ensure;
use authority::{Drains, Steering, Stores};
use protocol::Signal;
use world::{BySite, Measuring, Network, SITES, TTL, World, least};

use crate::answers;
use crate::figures::{Rounds, heading, interleaved};
use crate::load::Queries;
use crate::servers::{Kind, Server};

const SEEDS: [u64; 5] = [1, 2, 3, 4, 5];
const MINUTE: u64 = 60;

pub fn simulation() -> anyhow::Result<()> {
    let columns = ["Steering by", "Mean ms", "Against the best possible", "Worst of five worlds"];
    heading("5 sites and 5,000 simulated networks", &columns);
    for (name, measuring, minutes) in [
        ("distance alone", Measuring::Nothing, 5),
        ("active probes, after 30 minutes", Measuring::Actively, 30),
        ("passive figures alone, after 3 hours", Measuring::Passively, 180),
    ] {
        let mut means = Rounds::default();
        let mut ratios = Rounds::default();
        for networks in SEEDS.map(world::networks) {
            let best = best_mean(&networks, [f64::INFINITY; _]);
            let mut world = World::new(networks, measuring, "", &[])?;
            run(&mut world, minutes * MINUTE)?;
            let mean = mean(&run(&mut world, 5 * MINUTE)?);
            means.0.push(mean);
            ratios.0.push(mean / best);
        }
        println!("| {name} | {:.1} | {:.3} | {:.3} |", means.median(), ratios.median(), ratios.most());
    }
    surge()
}

/// Each site can take twice its usual load. Then one region's demand jumps, until its site is asked for twice its capacity.
fn surge() -> anyhow::Result<()> {
    let columns = [
        "Steering by",
        "TTLs until under 110% for good",
        "Its highest use from 5 TTLs on",
        "Any site's",
        "Latency against the best that fits",
    ];
    heading("A region's demand jumps to twice its site's capacity (simulated; the worst of five worlds)", &columns);
    for (name, has_capacities, service) in [
        ("capacity", true, ""),
        ("the least load", false, "score = { latency = 0, load = 1 }"),
        ("latency alone", false, ""),
    ] {
        let mut figures = <[Rounds; 4]>::default();
        for (seed, networks) in SEEDS.map(|seed| (seed as usize, world::networks(seed))) {
            let site = seed % SITES.len();
            let capacities = wanted(&networks, [0.0; _]).map(|usual| 2.0 * usual);
            let servers = capacities
                .map(|capacity| if has_capacities { format!(", capacity = {capacity}") } else { String::new() });
            let mut world = World::new(networks, Measuring::Actively, service, &servers)?;
            run(&mut world, 30 * MINUTE)?;
            let local: f64 = world
                .networks
                .iter()
                .filter(|network| network.region == site && least(&network.round_trips) == site)
                .map(|network| network.demand)
                .sum();
            let growth = 1.0 + 1.5 * capacities[site] / local;
            world
                .networks
                .iter_mut()
                .filter(|network| network.region == site)
                .for_each(|network| network.demand *= growth);

            let seconds = run(&mut world, 60 * TTL)?;
            let used = |(loads, _): &(BySite, f64), site: usize| loads[site] / capacities[site];
            let settled = &seconds[5 * TTL as usize..];
            let over = seconds.iter().rposition(|second| used(second, site) >= 1.1);
            let peak = |site: usize| settled.iter().map(|second| used(second, site)).fold(0.0, f64::max);
            let measured = [
                over.map_or(0, |last| last + 1) as f64 / TTL as f64,
                peak(site),
                (0..SITES.len()).map(peak).fold(0.0, f64::max),
                mean(settled) / best_mean(&world.networks, capacities),
            ];
            figures.iter_mut().zip(measured).for_each(|(rounds, figure)| rounds.0.push(figure));
        }
        let [ttls, own, any, latency] = figures.map(|rounds| rounds.most());
        let ttls = if ttls > 55.0 { "never".into() } else { format!("{ttls:.1}") };
        println!("| {name} | {ttls} | {:.0}% | {:.0}% | {latency:.3} |", 100.0 * own, 100.0 * any);
    }
    Ok(())
}

fn run(world: &mut World, seconds: u64) -> anyhow::Result<Vec<(BySite, f64)>> {
    (0..seconds).map(|_| world.step()).collect()
}

fn mean(seconds: &[(BySite, f64)]) -> f64 {
    seconds.iter().map(|(_, ms)| ms).sum::<f64>() / seconds.len() as f64
}

/// Each site's load if every network took the least of its round trip plus the site's price.
fn wanted(networks: &[Network], prices: BySite) -> BySite {
    let mut loads = [0.0; _];
    networks.iter().for_each(|network| {
        loads[least(&std::array::from_fn(|site| network.round_trips[site] + prices[site]))] += network.demand
    });
    loads
}

/// No assignment within the capacities has a lower mean than this: it is the dual of that linear programme, at the
/// prices that raising one after another finds.
fn best_mean(networks: &[Network], capacities: BySite) -> f64 {
    let mut prices = [0.0; SITES.len()];
    for site in (0..SITES.len()).cycle().take(40 * SITES.len()).filter(|site| capacities[*site].is_finite()) {
        let mut span = [0.0, 1000.0];
        for _ in 0..20 {
            prices[site] = (span[0] + span[1]) / 2.0;
            span[usize::from(wanted(networks, prices)[site] <= capacities[site])] = prices[site];
        }
        prices[site] = span[0];
    }
    let paid = |network: &Network| {
        network.demand
            * (0..SITES.len()).map(|site| network.round_trips[site] + prices[site]).fold(f64::INFINITY, f64::min)
    };
    let rent: f64 = prices
        .iter()
        .zip(capacities)
        .filter(|(price, _)| **price > 0.0)
        .map(|(price, capacity)| price * capacity)
        .sum();
    (networks.iter().map(paid).sum::<f64>() - rent) / networks.iter().map(|network| network.demand).sum::<f64>()
}

/// Every query is for the service, with a client subnet drawn from a million measured networks.
pub fn cost() -> anyhow::Result<()> {
    const NETWORKS: u32 = 1_000_000;
    // Scattered over 16.0.0.0/4 and the three blocks after it, none of which is private.
    let network = |number: u32| Ipv4Addr::from_bits(0x1000_0000 + (number.wrapping_mul(0x9e37_79b1) % (1 << 22)) * 256);
    let sites = SITES.map(|(name, _)| format!("[site.{name}]\n")).concat() + "[service.'www.bench.test'.server]\n";
    let plan = sites
        + &SITES
            .iter()
            .enumerate()
            .map(|(at, (name, _))| format!("{name} = {{ address = '192.0.2.{at}', site = '{name}' }}\n"))
            .collect::<String>();

    let data = tempfile::tempdir()?;
    let mut rng = fastrand::Rng::with_seed(8);
    let now = SystemTime::now();
    let mut steering = Steering::new(
        world::compile(&format!("[zone.'bench.test']\nfile = 'zone'\n{plan}"), Vec::new())?,
        Drains::default(),
        0,
        now,
    );
    for (number, site) in (0..NETWORKS).flat_map(|number| (0..SITES.len()).map(move |site| (number, site))) {
        let ms = if number as usize % SITES.len() == site { 10.0 } else { 40.0 + 200.0 * rng.f64() };
        steering.observe(Signal::Latency {
            site: SITES[site].0.into(),
            address: network(number).into(),
            ms,
            partial: false,
            at: now,
        });
    }
    Stores::start(data.path())?.add(&mut steering.take_output(), &steering);
    drop(steering);

    let zones = answers::zones("")?;
    let queries = Queries::write((0..NETWORKS).map(|_| ("www.bench.test".into(), Some(network(rng.u32(..NETWORKS))))))?;
    let mut rivals = [
        ("Plain, weighted", Server::start(Kind::Waypost, &zones, answers::WEIGHTED)?),
        ("A million measured networks", Server::start_with(Kind::Waypost, &zones, &plan, Some(data.path()))?),
    ];
    for number in 0..10 {
        rivals[0].1.await_answer("www.bench.test", None)?;
        let site = rivals[1]
            .1
            .await_answer("www.bench.test", Some(network(number)))?
            .map(|address| u32::from(address.octets()[3]));
        ensure!(site == Some(number % 5), "network {number} is sent to site {site:?}");
    }
    let mut figures = <[Rounds; 2]>::default();
    for turn in interleaved(15, rivals.len()) {
        figures[turn].0.push(queries.ask(&rivals[turn].1, 2, None)?.microseconds);
    }
    heading(
        "CPU per answer with measured latency (simulated traffic)",
        &["Service", "µs", "Ratio", "MiB", "Bytes more a network"],
    );
    for ((name, server), cpu) in rivals.iter().zip(&figures) {
        let memory = server.process.memory();
        let base = rivals[0].1.process.memory();
        println!(
            "| {name} | {:.2} | {} | {memory:.0} | {:.0} |",
            cpu.median(),
            cpu.against(&figures[0]),
            (memory - base) * f64::from(1 << 20) / f64::from(NETWORKS)
        );
    }
    Ok(())
}
