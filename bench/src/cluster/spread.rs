//! How soon a change of health, and a purge, hold on every node.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::ensure;
use wire::{Name, client};

use super::{PATIENCE, Running, free_address, http, nats};
use crate::figures::{Rounds, heading, interleaved};
use crate::servers::ZONE_HEAD;

const NODES: usize = 20;
const ROUNDS: usize = 200;
const HOST: &str = "www.bench.test";
const SPARE: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);
const IDLE: Duration = Duration::from_secs(10);

/// Whether its check passes, and when one first got that reply.
type Health = Arc<Mutex<(bool, Option<Instant>)>>;

struct Network {
    name: &'static str,
    /// Each with its addresses for DNS and HTTP. The first has the probe.
    nodes: Vec<(Running, [SocketAddr; 2])>,
    health: Health,
}

pub fn run() -> anyhow::Result<()> {
    let root = tempfile::tempdir()?;
    std::fs::write(root.path().join("zone"), ZONE_HEAD)?;
    let (servers, tables) = nats(root.path())?;
    let networks = [
        Network::start(root.path(), "One node", 1, &[String::new()])?,
        Network::start(root.path(), "20 nodes", NODES, &tables)?,
    ];
    networks[1].nodes[0].0.await_calm(NODES)?;
    let busy = |all: &mut dyn Iterator<Item = &Running>| all.map(|one| one.process.cpu_time("")).sum::<Duration>();
    let used = || [busy(&mut servers.iter()), busy(&mut networks[1].nodes.iter().map(|(node, _)| node))];
    let before = used();
    std::thread::sleep(IDLE);
    let [nats_idle, nodes_idle] = [0, 1].map(|at| 100.0 * (used()[at] - before[at]).as_secs_f64() / IDLE.as_secs_f64());

    let mut figures = vec![<[Rounds; 3]>::default(); networks.len()];
    for turn in interleaved(ROUNDS, networks.len()) {
        let network = &networks[turn];
        let times = [network.set_health(false)?, network.set_health(true)?, network.purge()?];
        figures[turn].iter_mut().zip(times).for_each(|(rounds, time)| rounds.0.push(time.as_secs_f64() * 1000.0));
    }
    heading(
        "Until it holds on every node, in ms",
        &["Network", "Change", "Median", "99th percentile", "Slowest", "Against one node"],
    );
    for (network, all) in networks.iter().zip(&figures) {
        for ((change, rounds), base) in ["A server fails", "It recovers", "A purge"].iter().zip(all).zip(&figures[0]) {
            let [median, late, most] = [0.5, 0.99, 1.0].map(|share| rounds.quantile(share));
            println!(
                "| {} | {change} | {median:.0} | {late:.0} | {most:.0} | {} |",
                network.name,
                rounds.against(base)
            );
        }
    }
    println!("\nIdle, the NATS servers take {nats_idle:.1}% of a core, and the nodes {nodes_idle:.1}%.");
    Ok(())
}

impl Network {
    fn start(root: &std::path::Path, name: &'static str, count: usize, tables: &[String]) -> anyhow::Result<Self> {
        let web = TcpListener::bind("127.0.0.1:0")?;
        let health = Health::new(Mutex::new((true, None)));
        let address = web.local_addr()?;
        let told = health.clone();
        let spare = TcpListener::bind((SPARE, address.port()))?;
        std::thread::spawn(move || serve(web, &told));
        std::thread::spawn(move || serve(spare, &Mutex::new((true, None))));
        let plan = format!(
            "[site.fra]\n[zone.'bench.test']\nfile = '../zone'\n[origin.'{HOST}']\nurl = 'http://{address}'\n[service.'{HOST}']\n\
             check = {{ kind = 'http', port = {}, path = '/health', every = '50ms', fall = 1, rise = 1 }}\n\
             server.main = {{ address = '127.0.0.1', site = 'fra' }}\nserver.spare = {{ address = '{SPARE}', site = 'fra', tier = 2 }}\n",
            address.port()
        );
        let node = |at: usize| {
            let addresses @ [dns, edge] = [free_address()?, free_address()?];
            let table = &tables[at % tables.len()];
            let probe = if at == 0 { "site = 'fra'\n[probe]\n" } else { "" };
            let roles =
                format!("{probe}[authority]\nlisten = '{dns}'\nthreads = 1\n[edge]\nlisten = '{edge}'\nthreads = 1\n");
            Ok((Running::node(root, &format!("n{count}-{at}"), &format!("{roles}{table}{plan}"))?, addresses))
        };
        Ok(Self { name, nodes: (0..count).map(node).collect::<anyhow::Result<_>>()?, health })
    }

    /// From the reply to the check, to the last node's new answer.
    fn set_health(&self, is_up: bool) -> anyhow::Result<Duration> {
        *self.health.lock().unwrap_or_else(PoisonError::into_inner) = (is_up, None);
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        let query = client::address_query(1, &Name::parse(HOST)?, None);
        let began = Instant::now();
        socket.set_read_timeout(Some(PATIENCE))?;
        for (_, [dns, _]) in &self.nodes {
            loop {
                let mut reply = [0; 512];
                let length = socket.send_to(&query, dns).and_then(|_| socket.recv(&mut reply))?;
                if (client::first_address(&reply[..length]) == Some(SPARE)) != is_up {
                    break;
                }
                ensure!(began.elapsed() < PATIENCE, "a node never changed its answer");
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        let seen = self.health.lock().unwrap_or_else(PoisonError::into_inner).1;
        seen.map(|seen| seen.elapsed()).ok_or_else(|| anyhow::anyhow!("the answers changed before any check"))
    }

    /// The whole command, which returns when it is on every edge's disk.
    fn purge(&self) -> anyhow::Result<Duration> {
        let hits = || {
            let head = format!("GET /page HTTP/1.1\r\nHost: {HOST}\r\nConnection: close");
            self.nodes
                .iter()
                .map(|(_, [_, edge])| Ok(usize::from(http(*edge, &head, "")?.contains("; hit"))))
                .sum::<anyhow::Result<usize>>()
        };
        hits()?;
        ensure!(hits()? == self.nodes.len(), "the page was not cached");
        let began = Instant::now();
        self.nodes[0].0.command(&format!("purge {HOST}/page"))?;
        let took = began.elapsed();
        ensure!(hits()? == 0, "an edge still had the page");
        Ok(took)
    }
}

fn serve(listener: TcpListener, health: &Mutex<(bool, Option<Instant>)>) {
    for mut stream in listener.incoming().flatten() {
        let mut request = [0; 2048];
        let is_check = stream.read(&mut request).is_ok() && request.starts_with(b"GET /health");
        let (is_up, seen) = &mut *health.lock().unwrap_or_else(PoisonError::into_inner);
        *seen = seen.or(is_check.then(Instant::now));
        let status = if is_check && !*is_up { 503 } else { 200 };
        let reply = format!(
            "HTTP/1.1 {status} X\r\nCache-Control: max-age=600\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok"
        );
        let _ = stream.write_all(reply.as_bytes());
    }
}
