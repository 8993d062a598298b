//! The resolver beside Unbound: the cost of a hit and of a miss, and what classes save. Both ask one authority.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, ensure};
use wire::{Name, client};

use crate::answers::prefixes;
use crate::figures::{Rounds, heading, interleaved};
use crate::load::Queries;
use crate::servers::{Kind, Server, ZONE_HEAD, Zones};

const ROUNDS: usize = 15;
const NETWORKS: usize = 5000;
const CLASSES: usize = 10;
const NAMES: usize = 1000;
const MISSES_A_ROUND: usize = 20_000;
const IN_FLIGHT: usize = 32;

/// An authority that gives each class its own address for any name in `cdn`.
struct Upstream {
    server: Server,
    zones: Zones,
    networks: Vec<Ipv4Addr>,
    classes: String,
}

impl Upstream {
    fn start() -> anyhow::Result<Self> {
        let networks: Vec<_> =
            prefixes().into_iter().filter(|prefix| !netmap::is_private((*prefix).into())).take(NETWORKS).collect();
        let class = |class: usize| {
            let members: Vec<_> =
                networks.iter().skip(class).step_by(CLASSES).map(|prefix| format!("{prefix}/24")).collect();
            format!("[site.s{class}]\n[class.c{class}]\nnetworks = {members:?}\nprefer = 's{class}'\n")
        };
        let classes: String = (0..CLASSES).map(class).collect();
        let servers: String =
            (0..CLASSES).map(|n| format!("server.s{n} = {{ address = '192.0.2.{n}', site = 's{n}' }}\n")).collect();
        let zones = Zones::write([("bench.test".into(), format!("{ZONE_HEAD}* 3600 A 192.0.2.99\n"))])?;
        let mut server = Server::start(
            Kind::Upstream,
            &zones,
            &format!("{classes}[service.'*.cdn.bench.test']\nttl = '1h'\n{servers}"),
        )?;
        server.await_answer("ns.bench.test", None)?;
        Ok(Self { server, zones, networks, classes })
    }

    /// Unbound, with or without its subnet module, and Waypost.
    fn resolvers(&self, subnets: bool) -> anyhow::Result<[(&'static str, Server); 2]> {
        let port = self.server.address.port();
        let ours = format!(
            "subnet_domains = '.'\ntrusted_forwarders = '127.0.0.1'\nmemory = '1 GiB'\nroot_hints = '127.0.0.1:{port}'\n\
             [resolver.zone.'bench.test']\nstub = '127.0.0.1:{port}'\nvalidate = false\n{}",
            self.classes
        );
        let modules = match subnets {
            true => {
                "module-config: \"subnetcache validator iterator\"\n send-client-subnet: 127.0.0.1\n max-ecs-tree-size-ipv4: 100000\n qname-minimisation: no"
            }
            false => "module-config: \"validator iterator\"",
        };
        let stub = |zone| format!("stub-zone:\n name: {zone}\n stub-addr: 127.0.0.1@{port}\n");
        let theirs = format!(" {modules}\n{}{}", stub("bench.test"), stub("."));
        let mut rivals = [
            ("Unbound", Server::start(Kind::Unbound, &self.zones, &theirs)?),
            ("Waypost", Server::start(Kind::Resolver, &self.zones, &ours)?),
        ];
        rivals.iter_mut().try_for_each(|(_, server)| server.await_answer("ns.bench.test", None).map(drop))?;
        Ok(rivals)
    }

    fn queries(&self) -> anyhow::Result<f64> {
        let status: serde_json::Value = serde_json::from_str(&self.server.command(&["status", "--format", "json"])?)?;
        status["nodes"][0]["counters"]["queries"]["udp"].as_f64().context("the status has no count of queries")
    }

    /// A name by Zipf's law, and any network's position.
    fn demand(count: usize) -> Vec<(String, usize)> {
        let sums: Vec<f64> =
            (1..=NAMES).scan(0.0, |sum, rank| Some(*sum + 1.0 / rank as f64).inspect(|next| *sum = *next)).collect();
        let mut rng = fastrand::Rng::with_seed(3);
        let draw = |_| {
            let lot = rng.f64() * sums[NAMES - 1];
            (format!("n{}.cdn.bench.test", sums.partition_point(|sum| *sum < lot)), rng.usize(..NETWORKS))
        };
        (0..count).map(draw).collect()
    }
}

pub fn cost() -> anyhow::Result<()> {
    let upstream = Upstream::start()?;
    let rivals = upstream.resolvers(false)?;
    let known =
        Queries::write(Upstream::demand(400_000).into_iter().map(|(name, at)| (name, Some(upstream.networks[at]))))?;
    rivals.iter().try_for_each(|(_, server)| known.ask_once(server).map(drop))?;
    let [mut hits, mut misses] = <[[Rounds; 2]; 2]>::default();
    let before = upstream.queries()?;
    for turn in interleaved(ROUNDS, rivals.len()) {
        hits[turn].0.push(known.ask(&rivals[turn].1, 2, None)?.microseconds);
    }
    ensure!(upstream.queries()? == before, "some of the hits were misses");
    for (round, turn) in interleaved(ROUNDS, rivals.len()).enumerate() {
        let new =
            (0..MISSES_A_ROUND).map(|n| (format!("r{round}-{n}.bench.test"), Some(upstream.networks[n % NETWORKS])));
        misses[turn].0.push(Queries::write(new)?.ask_once(&rivals[turn].1)?.microseconds);
    }
    heading(
        "CPU per query (simulated traffic)",
        &["Resolver", "A hit, µs", "Against Unbound", "A miss, µs", "Against Unbound"],
    );
    for (at, (name, _)) in rivals.iter().enumerate() {
        let [hit, miss] = [&hits, &misses]
            .map(|figures| format!("{:.2} | {}", figures[at].median(), figures[at].against(&figures[0])));
        println!("| {name} | {hit} | {miss} |");
    }
    Ok(())
}

pub fn classes() -> anyhow::Result<()> {
    let upstream = Upstream::start()?;
    let demand = Upstream::demand(1_000_000);
    let columns = ["Resolver", "Upstream queries", "MiB more", "Given another region's answer, or none"];
    heading("A million queries from 5,000 networks in 10 classes (simulated traffic)", &columns);
    for (name, server) in upstream.resolvers(true)? {
        let queries = upstream.queries()?;
        let memory = server.process.memory();
        let wrong = wrong_answers(&server, &upstream.networks, &demand)?;
        println!("| {name} | {} | {:.1} | {wrong} |", upstream.queries()? - queries, server.process.memory() - memory);
    }
    Ok(())
}

fn wrong_answers(server: &Server, networks: &[Ipv4Addr], demand: &[(String, usize)]) -> anyhow::Result<usize> {
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    let mut reply = [0; wire::MAX_UDP_LEN];
    let mut right = 0;
    socket.connect(server.address)?;
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    for batch in demand.chunks(IN_FLIGHT) {
        for ((name, at), id) in batch.iter().zip(0..) {
            socket.send(&client::address_query(id, &Name::parse(name)?, Some(networks[*at])))?;
        }
        for _ in batch {
            let len = socket.recv(&mut reply).context("a query got no reply")?;
            let wanted = batch.get(usize::from(reply[1])).map(|(_, at)| Ipv4Addr::new(192, 0, 2, (at % CLASSES) as u8));
            right += usize::from(client::first_address(&reply[..len]) == wanted);
        }
    }
    Ok(demand.len() - right)
}
