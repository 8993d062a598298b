//! Simulated sites, networks, caching resolvers and probes, around the real authority on a simulated clock.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use authority::{Drains, Responder, Steering};
use fastrand::Rng;
use input::{MemoryFiles, Problems};
use listen::Responder as _;
use netmap::Coordinates;
use probe::{ProbeDecision, RoundTrip, Targets};
use protocol::{CheckResult, Outcome, ProbeReport, Signal, TaskKind};
use wire::{Name, Transport, client};

use crate::servers::ZONE_HEAD;

pub const SITES: [(&str, [f64; 2]); 5] = [
    ("fra", [50.1, 8.7]),
    ("nyc", [40.7, -74.0]),
    ("sfo", [37.8, -122.4]),
    ("sin", [1.4, 103.8]),
    ("tyo", [35.7, 139.7]),
];
pub const NETWORKS: u32 = 5000;
pub const TTL: u64 = 30;
const FIRST_NETWORK: u32 = 0x1400_0000;
const CHECK_EVERY: u64 = 5;
/// What the usual rate of 20 packets a second comes to, and the queue that goes with it.
const PROBES_A_SECOND: usize = 8;
const QUEUE: usize = 300;

pub type BySite = [f64; SITES.len()];

#[derive(Clone)]
pub struct Network {
    pub region: usize,
    place: [f64; 2],
    pub round_trips: BySite,
    /// Requests a second.
    pub demand: f64,
    /// From 0 to 1: the highest answer no probe, and those just below show only a router.
    shyness: f64,
    /// The site in its resolver's cache, and until when.
    cached: (usize, u64),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Measuring {
    Nothing,
    Actively,
    Passively,
}

pub struct World {
    pub networks: Vec<Network>,
    steering: Steering,
    responder: Responder,
    measuring: Measuring,
    probes: [(Targets, VecDeque<IpAddr>); SITES.len()],
    seconds: u64,
    rng: Rng,
}

/// Networks lie up to some 2,500 km around a site, and their demands differ a thousandfold. For one in five, the nearest
/// site is reached only by a detour.
pub fn networks(seed: u64) -> Vec<Network> {
    let mut rng = Rng::with_seed(seed);
    let network = |_| {
        let region = rng.usize(..SITES.len());
        let place = [SITES[region].1[0] + 30.0 * (rng.f64() - 0.5), SITES[region].1[1] + 50.0 * (rng.f64() - 0.5)];
        let kilometres = SITES
            .map(|(_, site)| Coordinates::new(place[0], place[1]).kilometres_to(Coordinates::new(site[0], site[1])));
        let access = 2.0 + 18.0 * rng.f64();
        let mut round_trips = kilometres.map(|km| access + km * (0.012 + 0.006 * rng.f64()));
        if rng.u8(..5) == 0 {
            let nearest = least(&kilometres);
            let second = (0..SITES.len())
                .filter(|site| *site != nearest)
                .map(|site| round_trips[site])
                .fold(f64::INFINITY, f64::min);
            round_trips[nearest] = second + 20.0 + 100.0 * rng.f64();
        }
        Network {
            region,
            place,
            round_trips,
            demand: 0.02 * 1000f64.powf(rng.f64()),
            shyness: rng.f64(),
            cached: (region, rng.u64(..TTL)),
        }
    };
    (0..NETWORKS).map(network).collect()
}

pub fn least(figures: &BySite) -> usize {
    (0..SITES.len()).min_by(|a, b| figures[*a].total_cmp(&figures[*b])).unwrap_or(0)
}

impl World {
    /// `service` and each of `servers` are more keys for the plan.
    pub fn new(
        networks: Vec<Network>,
        measuring: Measuring,
        service: &str,
        servers: &[String],
    ) -> anyhow::Result<Self> {
        let mut plan = format!(
            "geo = 'geo'\n{}\n[zone.'bench.test']\nfile = 'zone'\n",
            if measuring == Measuring::Passively { "measure = { passive = true, explore = 0.02 }" } else { "" }
        );
        plan.extend(SITES.map(|(name, place)| format!("[site.{name}]\nlocation = {place:?}\n")));
        plan += &format!(
            "[service.'www.bench.test']\nttl = {TTL}\ncheck = {{ kind = 'prometheus', port = 9, metric = 'rate' }}\n{service}\n"
        );
        for (at, (name, _)) in SITES.iter().enumerate() {
            plan += &format!(
                "server.{name} = {{ address = '192.0.2.{at}', site = '{name}'{} }}\n",
                servers.get(at).map_or("", |more| more)
            );
        }
        let places: Vec<_> = networks.iter().zip(0..).map(|(network, at)| (address(at), network.place)).collect();
        let mut steering = Steering::new(compile(&plan, crate::mmdb::of(&places))?, Drains::default(), 1, time(0));
        let responder = steering.responders("simulated").remove(0);
        Ok(Self {
            networks,
            steering,
            responder,
            measuring,
            probes: Default::default(),
            seconds: 0,
            rng: Rng::with_seed(7),
        })
    }

    /// One second. Returns each site's load, and the mean round trip of all requests.
    pub fn step(&mut self) -> anyhow::Result<(BySite, f64)> {
        let mut loads = [0.0; SITES.len()];
        let mut waited = 0.0;
        let query = client::address_query(1, &Name::parse("www.bench.test")?, None);
        let mut reply = [0; wire::MAX_UDP_LEN];
        for (network, at) in self.networks.iter_mut().zip(0..) {
            // A resolver asks again at the first request after its answer has expired.
            if self.seconds > 0 && self.seconds >= network.cached.1 && self.rng.f64() < network.demand {
                let len = self
                    .responder
                    .respond(&query, address(at).into(), Transport::Udp, &mut reply)
                    .reply_len()
                    .context("no reply")?;
                let site = usize::from(client::first_address(&reply[..len]).context("no address")?.octets()[3]);
                network.cached = (site, self.seconds + TTL);
                if self.measuring == Measuring::Passively {
                    self.steering.observe(sample(
                        site,
                        at,
                        network.round_trips[site],
                        false,
                        self.seconds,
                        &mut self.rng,
                    ));
                }
            }
            loads[network.cached.0] += network.demand;
            waited += network.demand * network.round_trips[network.cached.0];
        }
        if self.seconds.is_multiple_of(CHECK_EVERY) {
            self.check(&loads);
        }
        if self.measuring == Measuring::Actively {
            self.probe()?;
        }
        self.seconds += 1;
        self.steering.settle(time(self.seconds));
        Ok((loads, waited / loads.iter().sum::<f64>()))
    }

    /// Readings are off by up to 3%.
    fn check(&mut self, loads: &BySite) {
        for check in self.steering.plan().checks().map(|(check, _)| check.clone()).collect::<Vec<_>>() {
            let site = check.host().rsplit('.').next().and_then(|last| last.parse::<usize>().ok()).unwrap_or(0);
            let figure = Some(loads[site] * (0.97 + 0.06 * self.rng.f64()));
            self.steering.observe(Signal::Check(CheckResult {
                check,
                at: time(self.seconds),
                took: Duration::ZERO,
                outcome: Outcome::Passed,
                figure,
            }));
        }
    }

    /// One network in twenty answers nothing, and one in ten shows only a router that is most of the way there.
    fn probe(&mut self) -> anyhow::Result<()> {
        for task in self.steering.take_output().tasks {
            let (targets, queue) =
                &mut self.probes[SITES.iter().position(|(name, _)| **name == *task.probe).context("no such site")?];
            if let TaskKind::Latency { refresh, .. } = task.kind
                && queue.len() < QUEUE
                && let ProbeDecision::Probe(address) = targets.plan(task.address, refresh, time(self.seconds))
            {
                queue.push_back(address);
            }
        }
        for (site, (name, _)) in SITES.iter().enumerate() {
            self.steering.observe(Signal::Probe(ProbeReport {
                is_remote: false,
                site: (*name).into(),
                networks: ["0.0.0.0/0".parse()?].into(),
                methods: Vec::new(),
            }));
            let (targets, queue) = &mut self.probes[site];
            for address in queue.drain(..queue.len().min(PROBES_A_SECOND)) {
                let IpAddr::V4(address) = address else { continue };
                let at = (address.to_bits() - FIRST_NETWORK) >> 8;
                let Network { round_trips, shyness, .. } = self.networks[at as usize];
                let reach = if shyness > 0.85 { 0.5 + 0.45 * self.rng.f64() } else { 1.0 };
                if shyness < 0.95 {
                    let time = Duration::from_secs_f64(round_trips[site] * reach / 1000.0);
                    targets.learn(address.into(), Some(RoundTrip { time, partial: shyness > 0.85 }));
                    self.steering.observe(sample(
                        site,
                        at,
                        round_trips[site] * reach,
                        shyness > 0.85,
                        self.seconds,
                        &mut self.rng,
                    ));
                }
            }
        }
        Ok(())
    }
}

pub fn compile(plan: &str, geo: Vec<u8>) -> anyhow::Result<plan::Plan> {
    let files = MemoryFiles::default().with("plan", plan).with("zone", ZONE_HEAD).with("geo", geo);
    let mut problems = Problems::default();
    let root = input::read_document(Path::new("plan"), &files, &mut problems);
    root.and_then(|mut root| plan::compile(&mut root, &files, &[], &mut problems)).with_context(|| problems.to_string())
}

/// Queues add up to 15%.
fn sample(site: usize, network: u32, ms: f64, partial: bool, seconds: u64, rng: &mut Rng) -> Signal {
    Signal::Latency {
        site: SITES[site].0.into(),
        address: address(network).into(),
        ms: ms * (1.0 + 0.15 * rng.f64()),
        partial,
        at: time(seconds),
    }
}

fn address(network: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_NETWORK + (network << 8) + 53)
}

fn time(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000 + seconds)
}
