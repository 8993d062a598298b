//! How soon a registration is in the answers of every node, while a large pool's members come and go.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use wire::{Name, client};

use super::{PATIENCE, Running, free_address, http, nats, wait_until};
use crate::figures::{Rounds, heading};
use crate::servers::ZONE_HEAD;

/// A debug build only tries the benchmark out.
const IS_TRIAL: bool = cfg!(debug_assertions);
const NODES: usize = if IS_TRIAL { 3 } else { 20 };
const MEMBERS: u32 = if IS_TRIAL { 400 } else { 10_000 };
const MEASURING: Duration = Duration::from_secs(if IS_TRIAL { 2 } else { 25 });
const CHANGES_A_SECOND: u32 = 100;
/// So many clients of the API make the changes between them.
const CLIENTS: u32 = 16;
/// Each pool has one member in a better tier than the rest, so every answer shows that member's address.
const MARKER: &str = "marker";

struct Network {
    pools: u32,
    nats_servers: Vec<Running>,
    /// The first has the console too.
    nodes: Vec<Running>,
    dns_addresses: Vec<SocketAddr>,
    console: SocketAddr,
    token: String,
    /// How many addresses have been given out.
    addresses: AtomicU32,
}

struct Figures {
    milliseconds: Rounds,
    changes_a_second: f64,
    /// The CPU time of all nodes, and of the NATS servers, in percent of a core.
    nodes_cpu: f64,
    nats_cpu: f64,
}

pub fn run() -> anyhow::Result<()> {
    let columns =
        ["Pools", "Changes a second", "Timed", "Median", "99th percentile", "Slowest", "Nodes' CPU", "NATS's CPU"];
    heading(&format!("From a registration to the answers of {NODES} nodes, in ms (simulated members)"), &columns);
    for pools in [100, 1] {
        let root = tempfile::tempdir()?;
        let network = Network::start(root.path(), pools)?;
        network.fill()?;
        let Figures { milliseconds, changes_a_second, nodes_cpu, nats_cpu } = network.measure()?;
        let [median, late, most] = [0.5, 0.99, 1.0].map(|share| milliseconds.quantile(share));
        println!(
            "| {pools} of {} | {changes_a_second:.0} | {} | {median:.0} | {late:.0} | {most:.0} | {nodes_cpu:.0}% | {nats_cpu:.0}% |",
            MEMBERS / pools,
            milliseconds.0.len()
        );
    }
    Ok(())
}

fn cpu_time(processes: &[Running]) -> Duration {
    processes.iter().map(|running| running.process.cpu_time("")).sum()
}

/// Runs `work` once for each client, all at once, and `meanwhile` beside them.
fn with_clients<T>(
    work: impl Fn(u32) -> anyhow::Result<()> + Sync,
    meanwhile: impl FnOnce() -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    std::thread::scope(|scope| {
        let work = &work;
        let clients: Vec<_> = (0..CLIENTS).map(|client| scope.spawn(move || work(client))).collect();
        let result = meanwhile();
        for client in clients {
            client.join().map_err(|_| anyhow!("a client has panicked"))??;
        }
        result
    })
}

impl Network {
    fn start(root: &Path, pools: u32) -> anyhow::Result<Self> {
        std::fs::write(root.join("zone"), ZONE_HEAD)?;
        let (nats_servers, tables) = nats(root)?;
        let pool =
            |pool| format!("[pool.p{pool}]\nregister = true\n[service.'s{pool}.bench.test']\npools = ['p{pool}']\n");
        let plan = format!("[zone.'bench.test']\nfile = '../zone'\n{}", String::from_iter((0..pools).map(pool)));
        let console = free_address()?;
        let mut nodes = Vec::new();
        let mut dns_addresses = Vec::new();
        for number in 0..NODES {
            let dns = free_address()?;
            let console = if number == 0 { format!("[console]\nlisten = '{console}'\n") } else { String::new() };
            let cluster = &tables[number % tables.len()];
            let config = format!("[authority]\nlisten = '{dns}'\nthreads = 1\n{console}{cluster}{plan}");
            nodes.push(Running::node(root, &format!("n{number}"), &config)?);
            dns_addresses.push(dns);
        }
        nodes[0].await_calm(NODES)?;
        let token = nodes[0].command("token create --role admin")?.trim().into();
        Ok(Self { pools, nats_servers, nodes, dns_addresses, console, token, addresses: AtomicU32::new(0) })
    }

    fn request(&self, method: &str, pool: u32, server: &str, body: &str) -> anyhow::Result<()> {
        let head = format!(
            "{method} /api/v1/pools/p{pool}/servers/{server} HTTP/1.1\r\nHost: {}\r\nConnection: close\r\nAuthorization: Bearer {}",
            self.console, self.token
        );
        let reply = http(self.console, &head, body)?;
        ensure!(reply.starts_with("HTTP/1.1 200"), "{method} of {server}: {reply}");
        Ok(())
    }

    /// Registers a server at an address that none has had.
    fn register(&self, pool: u32, server: &str) -> anyhow::Result<Ipv4Addr> {
        let address = Ipv4Addr::from_bits(Ipv4Addr::new(10, 0, 0, 0).to_bits() + self.addresses.fetch_add(1, Relaxed));
        let tier = u8::from(server != MARKER);
        self.request("PUT", pool, server, &format!(r#"{{"address":"{address}","tier":{tier},"expires":"1h"}}"#))?;
        Ok(address)
    }

    /// The numbers of the members that one client registers. Those below the count of pools are the markers.
    fn members_of(&self, client: u32) -> impl Iterator<Item = u32> {
        (self.pools + client..MEMBERS).step_by(CLIENTS as usize)
    }

    /// Returns once every node has read all members from the bus.
    fn fill(&self) -> anyhow::Result<()> {
        let register = |member: u32| self.register(member % self.pools, &format!("m{member}-0")).map(drop);
        let register_markers = || (0..self.pools).try_for_each(|pool| self.register(pool, MARKER).map(drop));
        with_clients(|client| self.members_of(client).try_for_each(register), register_markers)?;
        wait_until("the bus is idle", || {
            let before = cpu_time(&self.nats_servers);
            std::thread::sleep(Duration::from_secs(2));
            Ok(cpu_time(&self.nats_servers) - before < Duration::from_millis(400))
        })
    }

    fn measure(&self) -> anyhow::Result<Figures> {
        let is_over = AtomicBool::new(false);
        let changes = AtomicU32::new(0);
        let nodes_before = cpu_time(&self.nodes);
        let nats_before = cpu_time(&self.nats_servers);
        let began = Instant::now();
        let time_markers = || {
            let milliseconds = self.time_markers(began);
            is_over.store(true, Relaxed);
            milliseconds
        };
        let milliseconds = with_clients(|client| self.churn(client, began, &is_over, &changes), time_markers)?;
        let seconds = began.elapsed().as_secs_f64();
        Ok(Figures {
            changes_a_second: (f64::from(changes.into_inner()) + milliseconds.0.len() as f64) / seconds,
            milliseconds,
            nodes_cpu: 100.0 * (cpu_time(&self.nodes) - nodes_before).as_secs_f64() / seconds,
            nats_cpu: 100.0 * (cpu_time(&self.nats_servers) - nats_before).as_secs_f64() / seconds,
        })
    }

    /// Removes each of the client's members in turn, and registers it under a new name. A client that falls behind its
    /// schedule catches up.
    fn churn(&self, client: u32, began: Instant, is_over: &AtomicBool, changes: &AtomicU32) -> anyhow::Result<()> {
        let mut turns = (client..).step_by(CLIENTS as usize);
        let mut await_turn = || {
            let due = began + Duration::from_secs(1) * turns.next().unwrap_or_default() / CHANGES_A_SECOND;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            changes.fetch_add(1, Relaxed);
        };
        for generation in 0.. {
            for member in self.members_of(client) {
                if is_over.load(Relaxed) {
                    return Ok(());
                }
                await_turn();
                self.request("DELETE", member % self.pools, &format!("m{member}-{generation}"), "")?;
                await_turn();
                self.register(member % self.pools, &format!("m{member}-{}", generation + 1))?;
            }
        }
        Ok(())
    }

    /// Each time runs from before the request until the last node has given the new address.
    fn time_markers(&self, began: Instant) -> anyhow::Result<Rounds> {
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let mut milliseconds = Rounds::default();
        while began.elapsed() < MEASURING {
            // Without a pause of random length, each request would come just after a batch.
            std::thread::sleep(Duration::from_millis(fastrand::u64(..50)));
            let pool = fastrand::u32(..self.pools);
            let query = client::address_query(1, &Name::parse(&format!("s{pool}.bench.test"))?, None);
            let sent = Instant::now();
            let address = self.register(pool, MARKER)?;
            for dns in &self.dns_addresses {
                loop {
                    let mut reply = [0; 512];
                    let length = socket.send_to(&query, dns).and_then(|_| socket.recv(&mut reply))?;
                    if client::first_address(&reply[..length]) == Some(address) {
                        break;
                    }
                    ensure!(sent.elapsed() < PATIENCE, "a node never changed its answer");
                    std::thread::sleep(Duration::from_millis(2));
                }
            }
            milliseconds.0.push(sent.elapsed().as_secs_f64() * 1000.0);
        }
        Ok(milliseconds)
    }
}
