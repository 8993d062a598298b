//! What a small push costs beside large files that it does not touch, and what loading a city database costs.

use std::fmt::Write;
use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;
use std::time::Duration;

use anyhow::ensure;

use crate::city;
use crate::figures::{Rounds, heading, interleaved};
use crate::servers::{Kind, Server, ZONE_HEAD, Zones};

const ROUNDS: usize = 5;
/// CPU time is counted in hundredths of a second, so it is taken over several pushes.
const PUSHES_PER_ROUND: u32 = 20;
/// DB-IP's City Lite has 14.3 million.
const CITY_NODES: [u32; 2] = [1_400_000, 14_000_000];
const SITES: &str = "[site.fra]\nlocation = [50.1, 8.7]\n[site.nyc]\nlocation = [40.7, -74.0]\n\
    [site.sin]\nlocation = [1.3, 103.8]\n";
/// Two services that tell clients apart in different ways.
const SERVICES: &str = "[service.'www.bench.test']\nserver.fra = { address = '192.0.2.1', site = 'fra' }\n\
    server.nyc = { address = '192.0.2.2', site = 'nyc' }\nserver.sin = { address = '192.0.2.3', site = 'sin' }\n\
    [service.'api.bench.test']\nserver.fra = { address = '192.0.2.1', site = 'fra' }\n\
    server.nyc = { address = '192.0.2.2', site = 'nyc' }\n";
const GEO_CLASSES: &str = "[class.germany]\ncountries = 'DE'\nprefer = 'fra'\n\
    [class.asia]\ncontinents = 'AS'\nlatency = { sin = '30ms' }\n";

/// What lies beside the push.
#[derive(Clone, Copy)]
enum Beside {
    Nothing,
    City { nodes: u32 },
    BlockList { names: u32 },
    ClassList { networks: u32 },
    Zone { records: u32 },
}

/// What the push changes.
#[derive(Clone, Copy)]
enum Change {
    Address,
    SiteLocation,
    ClassPreference,
    ClassMembers,
}

impl Change {
    fn label(self) -> &'static str {
        match self {
            Self::Address => "one address",
            Self::SiteLocation => "a site's location",
            Self::ClassPreference => "a class's `prefer`",
            Self::ClassMembers => "a class's networks",
        }
    }

    /// The pushed plan, which differs from one `number` to the next.
    fn plan(self, number: u32) -> String {
        let mut address = 1;
        let mut latitude = 1;
        let mut preferred = "fra";
        let mut network = 1;
        match self {
            Self::Address => address = number % 200,
            Self::SiteLocation => latitude = number % 80,
            Self::ClassPreference => preferred = ["fra", "nyc", "sin"][number as usize % 3],
            Self::ClassMembers => network = number % 200,
        }
        format!(
            "[site.syd]\nlocation = [-{latitude}, 151]\n\
             [class.office]\nnetworks = '198.18.{network}.0/24'\nprefer = '{preferred}'\n\
             [service.'pushed.bench.test']\nserver.fra = {{ address = '192.0.2.{address}', site = 'fra' }}\n\
             server.syd = {{ address = '198.51.100.1', site = 'syd' }}\n"
        )
    }
}

/// A node with an authority, a resolver and a console.
struct Node {
    server: Server,
    label: String,
    pushes: u32,
    _zones: Zones,
    /// Where the resolver forwards to. Nothing is asked of the resolver.
    _upstream: UdpSocket,
}

impl Node {
    /// Writes the large file into `folder`, unless it is there already.
    fn start(beside: Beside, folder: &Path) -> anyhow::Result<Self> {
        let lines = |count: u32, line: fn(u32) -> String| (0..count).map(line).collect::<String>();
        let mut top_keys = String::new();
        let mut resolver_keys = String::new();
        let mut tables = format!("{SITES}{SERVICES}");
        let mut zone = String::from(ZONE_HEAD);
        let label = match beside {
            Beside::Nothing => "nothing".into(),
            Beside::City { nodes } => {
                let path = folder.join(format!("city-{nodes}"));
                if !path.exists() {
                    fs::write(&path, city::generate(nodes))?;
                }
                writeln!(top_keys, "geo = {path:?}")?;
                tables += GEO_CLASSES;
                format!("a city database of {nodes} nodes")
            }
            Beside::BlockList { names } => {
                let path = folder.join(format!("block-{names}"));
                fs::write(&path, lines(names, |n| format!("||ads{n}.example^\n")))?;
                writeln!(resolver_keys, "block = {path:?}")?;
                format!("a block list of {names} names")
            }
            Beside::ClassList { networks } => {
                let path = folder.join(format!("class-{networks}"));
                fs::write(&path, lines(networks, |n| format!("{}/24\n", Ipv4Addr::from_bits((11 << 24) + (n << 9)))))?;
                writeln!(tables, "[class.listed]\nlist = {path:?}\nprefer = 'nyc'")?;
                format!("a class list of {networks} networks")
            }
            Beside::Zone { records } => {
                zone += &lines(records, |n| format!("host{n} A {}\n", Ipv4Addr::from_bits((10 << 24) + n)));
                format!("a zone of {records} records")
            }
        };
        let upstream = UdpSocket::bind("127.0.0.1:0")?;
        let roles = format!(
            "[console]\nlisten = '127.0.0.1:0'\n\
             [resolver]\nlisten = '127.0.0.1:0'\nthreads = 1\nvalidate = false\nforward = '{}'\n{resolver_keys}",
            upstream.local_addr()?
        );
        let zones = Zones::write([("bench.test".into(), zone)])?;
        let mut server = Server::start_amended(Kind::Waypost, &zones, |usual| top_keys + &usual + &roles + &tables)?;
        ensure!(server.await_answer("www.bench.test", None)?.is_some(), "the service has no address");
        Ok(Self { server, label, pushes: 0, _zones: zones, _upstream: upstream })
    }

    /// Returns the node's CPU time for each push.
    fn push(&mut self, change: Change, count: u32, folder: &Path) -> anyhow::Result<Duration> {
        let file = folder.join("pushed.toml");
        let before = self.server.process.total_cpu_time();
        for _ in 0..count {
            self.pushes += 1;
            fs::write(&file, change.plan(self.pushes))?;
            self.server.command(&["push", &file.to_string_lossy()])?;
        }
        Ok((self.server.process.total_cpu_time() - before) / count)
    }
}

pub fn pushes() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let mut besides = vec![Beside::Nothing];
    besides.extend(CITY_NODES.map(|nodes| Beside::City { nodes }));
    let large_city = besides.len() - 1;
    besides.extend([200_000, 2_000_000].map(|names| Beside::BlockList { names }));
    besides.extend([100_000, 1_000_000].map(|networks| Beside::ClassList { networks }));
    besides.extend([100_000, 1_000_000].map(|records| Beside::Zone { records }));
    let mut nodes = besides.iter().map(|beside| Node::start(*beside, folder.path())).collect::<Result<Vec<_>, _>>()?;
    let mut rows: Vec<(usize, Change)> = (0..nodes.len()).map(|node| (node, Change::Address)).collect();
    rows.extend(
        [Change::SiteLocation, Change::ClassPreference, Change::ClassMembers].map(|change| (large_city, change)),
    );

    let mut figures = vec![Rounds::default(); rows.len()];
    for turn in interleaved(ROUNDS, rows.len()) {
        let (node, change) = rows[turn];
        // This push also undoes the last row's change, so it is not counted.
        nodes[node].push(change, 1, folder.path())?;
        figures[turn].0.push(nodes[node].push(change, PUSHES_PER_ROUND, folder.path())?.as_secs_f64() * 1000.0);
    }
    heading(
        "A push beside large files (generated)",
        &["The push changes", "Beside", "CPU ms", "Against alone", "Peak MiB"],
    );
    for ((node, change), cost) in rows.iter().zip(&figures) {
        let Node { label, server, .. } = &nodes[*node];
        let against = cost.against(&figures[0]);
        println!(
            "| {} | {label} | {:.1} | {against} | {:.0} |",
            change.label(),
            cost.median(),
            server.process.peak_memory()
        );
    }
    Ok(())
}

pub fn city_load() -> anyhow::Result<()> {
    #[derive(Default)]
    struct Figures {
        cpu_seconds: Rounds,
        memory: Rounds,
        peak_memory: Rounds,
    }
    let folder = tempfile::tempdir()?;
    let mut figures = CITY_NODES.map(|_| Figures::default());
    for turn in interleaved(ROUNDS, CITY_NODES.len()) {
        let node = Node::start(Beside::City { nodes: CITY_NODES[turn] }, folder.path())?;
        let process = &node.server.process;
        figures[turn].cpu_seconds.0.push(process.total_cpu_time().as_secs_f64());
        figures[turn].memory.0.push(process.memory());
        figures[turn].peak_memory.0.push(process.peak_memory());
    }
    heading(
        "A start with a city database (generated)",
        &["Nodes", "CPU seconds", "Against the smaller", "MiB", "Peak MiB"],
    );
    for (nodes, Figures { cpu_seconds, memory, peak_memory }) in CITY_NODES.iter().zip(&figures) {
        let against = cpu_seconds.against(&figures[0].cpu_seconds);
        println!(
            "| {nodes} | {:.2} | {against} | {:.0} | {:.0} |",
            cpu_seconds.median(),
            memory.median(),
            peak_memory.median()
        );
    }
    Ok(())
}
