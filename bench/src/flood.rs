//! Whether one network's flood of made-up names costs another network its answers.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use wire::{Name, client};

use crate::figures::{Rounds, heading, interleaved};
use crate::process::CLIENT_CORE;
use crate::servers::{Kind, Server, ZONE_HEAD, Zones};

const ROUNDS: usize = 7;
const LENGTH: Duration = Duration::from_secs(3);
const RATE_LIMIT: u32 = 200;
const MADE_UP_NAMES: usize = 100_000;
/// The other network asks for one of `HOSTS` real names after so many of the flood's queries.
const EVERY: usize = 50;
const HOSTS: usize = 1000;

pub fn run() -> anyhow::Result<()> {
    let hosts: String = (0..HOSTS).map(|n| format!("h{n} A 127.0.0.1\n")).collect();
    let zones = Zones::write([("bench.test".into(), format!("{ZONE_HEAD}{hosts}"))])?;
    let limit = format!("mod-rrl:\n  - id: limit\n    rate-limit: {RATE_LIMIT}\n    slip: 2\n");
    let mut servers = [
        (
            "Knot, limited",
            Server::start_amended(Kind::Knot, &zones, |config| {
                config.replace("template:\n", &format!("{limit}template:\n")) + "    module: mod-rrl/limit\n"
            })?,
        ),
        (
            "Waypost, limited",
            Server::start_amended(Kind::Waypost, &zones, |config| {
                config.replace("threads", &format!("rate_limit = {RATE_LIMIT}\nthreads"))
            })?,
        ),
        ("Waypost, no limit", Server::start(Kind::Waypost, &zones, "")?),
    ];
    servers.iter_mut().try_for_each(|(_, server)| server.await_answer("h0.bench.test", None).map(drop))?;
    let query = |name: String| anyhow::Ok(client::address_query(1, &Name::parse(&format!("{name}.bench.test"))?, None));
    let made_up: Vec<_> =
        (0..MADE_UP_NAMES).map(|n| query(format!("{:x}", wire::mix(n as u64)))).collect::<Result<_, _>>()?;
    let real: Vec<_> = (0..HOSTS).map(|n| query(format!("h{n}"))).collect::<Result<_, _>>()?;

    let this = Pid::from_raw(0);
    let mut core = CpuSet::new();
    core.set(CLIENT_CORE.parse()?)?;
    let before = sched_getaffinity(this)?;
    sched_setaffinity(this, &core)?;
    let mut figures = <[[Rounds; 4]; 3]>::default();
    for turn in interleaved(ROUNDS, servers.len()) {
        let server = &servers[turn].1;
        let began = server.process.total_cpu_time();
        let ([sent, asked, answered], reflected) = round(server.address, &made_up, &real)?;
        let cost = (server.process.total_cpu_time() - began).as_secs_f64() * 1e6 / (sent + asked);
        let round = [sent / LENGTH.as_secs_f64(), 100.0 * answered / asked, reflected, cost];
        figures[turn].iter_mut().zip(round).for_each(|(rounds, figure)| rounds.0.push(figure));
    }
    sched_setaffinity(this, &before)?;
    let columns = [
        "Server",
        "Flood, a second",
        "Other network answered, worst round",
        "Bytes back for one sent",
        "µs a query",
        "Against Knot",
    ];
    heading("Under a flood of made-up names", &columns);
    for ((name, _), [rate, answered, reflected, cost]) in servers.iter().zip(&figures) {
        let rate = rate.median();
        let worst = answered.quantile(0.0);
        let reflected = reflected.median();
        println!(
            "| {name} | {rate:.0} | {worst:.3}% | {reflected:.2} | {:.2} | {} |",
            cost.median(),
            cost.against(&figures[0][3])
        );
    }
    Ok(())
}

/// How many queries the flood had, and the other network asked and had answered; and the flood's bytes back for each sent.
fn round(server: SocketAddr, made_up: &[Vec<u8>], real: &[Vec<u8>]) -> anyhow::Result<([f64; 3], f64)> {
    let socket = |address| {
        let socket = UdpSocket::bind(address)?;
        socket.connect(server)?;
        socket.set_nonblocking(true).map(|()| socket)
    };
    let flood = socket("127.0.1.1:0")?;
    let other = socket("127.0.2.1:0")?;
    let mut reply = [0; wire::MAX_UDP_LEN];
    let began = Instant::now();
    let [mut sent, mut asked, mut answered, mut bytes_out, mut bytes_back] = [0; 5];
    while began.elapsed() < LENGTH + Duration::from_millis(200) {
        if began.elapsed() < LENGTH {
            for _ in 0..EVERY {
                bytes_out += flood.send(&made_up[sent % made_up.len()])?;
                sent += 1;
            }
            other.send(&real[asked % real.len()])?;
            asked += 1;
        }
        while let Ok(len) = flood.recv(&mut reply) {
            bytes_back += len;
        }
        while let Ok(len) = other.recv(&mut reply) {
            answered += usize::from(client::first_address(&reply[..len]).is_some());
        }
    }
    Ok(([sent, asked, answered].map(|count| count as f64), bytes_back as f64 / bytes_out as f64))
}
