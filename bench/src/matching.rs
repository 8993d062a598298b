//! CPU time for an answer that goes through the Match step and one nested service, beside a plain weighted one. Every
//! query is for the service, and has a client subnet.

use std::net::Ipv4Addr;

use anyhow::ensure;

use crate::answers::{GDNSD_WEIGHTED, SERVICE, WEIGHTED};
use crate::figures::{Rounds, heading, interleaved};
use crate::load::Queries;
use crate::mmdb;
use crate::servers::{Kind, Server, ZONE_HEAD, Zones};

const ROUNDS: usize = 21;
const SECONDS: u32 = 1;
const QUERIES: usize = 400_000;
/// As many as a free database of countries has for IPv4.
const GEO_RANGES: usize = 300_000;
const NETWORK_RULES: usize = 100;
/// Each country's continent and code, and the third byte of the addresses that its clients must get.
const COUNTRIES: [(&str, &str, u8); 6] =
    [("EU", "DE", 0), ("EU", "FR", 1), ("EU", "PL", 1), ("NA", "US", 2), ("AS", "JP", 3), ("SA", "BR", 3)];

pub fn run() -> anyhow::Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut networks: Vec<Ipv4Addr> =
        (0..GEO_RANGES).map(|_| Ipv4Addr::from_bits(random.u32(11 << 16..100 << 16) << 8)).collect();
    networks.sort();
    networks.dedup();
    let country_of = |network: Ipv4Addr| COUNTRIES[(network.to_bits() >> 8) as usize % COUNTRIES.len()];
    let database = tempfile::NamedTempFile::new()?;
    let records = networks.iter().map(|network| {
        let (continent, country, _) = country_of(*network);
        let fields = ["continent_code", continent, "country_code", country].map(mmdb::text);
        (*network, [vec![mmdb::MAP | 2], fields.concat()].concat())
    });
    std::fs::write(&database, mmdb::of_records(records))?;

    let clients: Vec<Ipv4Addr> = (0..QUERIES).map(|_| networks[random.usize(..networks.len())]).collect();
    let queries = Queries::write(clients.iter().map(|client| (SERVICE.into(), Some(*client))))?;
    let zone = |service: &str| Zones::write([("bench.test".into(), format!("{ZONE_HEAD}{service}"))]);
    let ours = zone("")?;
    let theirs = zone("www 30 DYNA weighted!www\n")?;
    let with_geo = |config| format!("geo = ['{}']\n{config}{}", database.path().display(), nested_plan());
    let mut matching = Server::start_amended(Kind::Waypost, &ours, with_geo)?;
    for client in &clients[..100] {
        let given = matching.await_answer(SERVICE, Some(*client))?;
        let (_, country, pool) = country_of(*client);
        ensure!(given.map(|address| address.octets()[2]) == Some(pool), "a client in {country} is given {given:?}");
    }
    let mut rivals = [
        ("gdnsd, weighted", Server::start(Kind::Gdnsd, &theirs, GDNSD_WEIGHTED)?),
        ("Waypost, weighted", Server::start(Kind::Waypost, &ours, WEIGHTED)?),
        ("Waypost, Match and a nested weighted service", matching),
    ];
    for (name, server) in &mut rivals {
        ensure!(server.await_answer(SERVICE, None)?.is_some(), "{name} gives no address");
    }

    let mut costs = vec![Rounds::default(); rivals.len()];
    for turn in interleaved(ROUNDS, rivals.len()) {
        costs[turn].0.push(queries.ask(&rivals[turn].1, SECONDS, None)?.microseconds);
    }
    heading("CPU per steered answer (simulated traffic)", &["Server", "µs", "Against gdnsd", "Against weighted"]);
    for ((name, _), cost) in rivals.iter().zip(&costs) {
        println!("| {name} | {:.2} | {} | {} |", cost.median(), cost.against(&costs[0]), cost.against(&costs[1]));
    }
    Ok(())
}

/// No server here is checked, so no packet goes to these addresses.
fn nested_plan() -> String {
    let offices: Vec<String> = (0..NETWORK_RULES).map(|office| format!("'150.{office}.7.0/24'")).collect();
    let mut plan = format!(
        "[service.'{SERVICE}'.server]
        offices = {{ service = 'p0.bench.test', clients = {{ networks = [{}] }} }}
        germany = {{ service = 'p0.bench.test', clients = {{ countries = ['DE'] }} }}
        europe = {{ service = 'p1.bench.test', clients = {{ continents = ['EU'] }} }}
        america = {{ service = 'p2.bench.test', clients = {{ continents = ['NA'] }} }}
        rest = {{ service = 'p3.bench.test' }}\n",
        offices.join(", ")
    );
    for pool in 0..4 {
        plan += &WEIGHTED.replace("www", &format!("p{pool}")).replace("192.0.2.", &format!("198.18.{pool}."));
    }
    plan
}
