//! `census probe` on real resolvers, with simulated clients whose queries are counted.

use std::fs;
use std::net::UdpSocket;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::Value;
use wire::{Name, client};

use crate::figures::heading;
use crate::process::{CLIENT_CORE, pinned};
use crate::servers::{Kind, Server, ZONE_HEAD, Zones};

const TTL: u32 = 10;
const NAMES: usize = 150;
/// Of each name.
const QUERIES_A_SECOND: f64 = 0.5;
const PAIRS: usize = 10_000;

fn authority() -> anyhow::Result<(Server, Zones)> {
    let zones = Zones::write([("bench.test".into(), format!("{ZONE_HEAD}* {TTL} A 192.0.2.1\n"))])?;
    let mut server = Server::start(Kind::Waypost, &zones, "")?;
    server.await_answer("ns.bench.test", None)?;
    Ok((server, zones))
}

fn ours(port: u16) -> String {
    format!(
        "probers = '127.0.0.1'\nvalidate = false\nroot_hints = '127.0.0.1:{port}'\n[resolver.zone.'bench.test']\nstub = '127.0.0.1:{port}'\n"
    )
}

fn probe(folder: &Path, names: usize, resolvers: &[&Server], flags: &str) -> anyhow::Result<Value> {
    fs::write(folder.join("names"), (0..names).map(|n| format!("n{n}.bench.test\n")).collect::<String>())?;
    let mut command = pinned(CLIENT_CORE, &std::env::current_exe()?.with_file_name("waypost"));
    command
        .args("census probe --names names --log log --canary canary.bench.test --precision 1 --format json".split(' '));
    command.args(resolvers.iter().map(|server| format!("--resolver={}", server.address))).args(flags.split(' '));
    let output = command.current_dir(folder).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(serde_json::from_slice(&output.stdout)?)
}

pub fn resolvers() -> anyhow::Result<()> {
    let (authority, zones) = authority()?;
    let folder = tempfile::tempdir()?;
    let port = authority.address.port();
    let unbound = |more: &str, kind: &str| {
        let zone = |zone| format!("{kind}-zone:\n name: {zone}\n {kind}-addr: 127.0.0.1@{port}\n");
        format!(
            " access-control: 127.0.0.1 allow_snoop\n module-config: iterator\n{more}{}{}",
            zone("bench.test"),
            zone(".")
        )
    };
    let bind = format!("zone \".\" {{ type forward; forward only; forwarders {{ 127.0.0.1 port {port}; }}; }};\n");
    let mut rivals = [
        ("Unbound", Server::start(Kind::Unbound, &zones, &unbound("", "stub"))?),
        ("Unbound with `prefetch`", Server::start(Kind::Unbound, &zones, &unbound(" prefetch: yes\n", "stub"))?),
        ("BIND", Server::start(Kind::Bind, &zones, &bind)?),
        ("Waypost", Server::start(Kind::Resolver, &zones, &ours(port))?),
        ("Unbound with `forward-zone`", Server::start(Kind::Unbound, &zones, &unbound("", "forward"))?),
        (
            "Unbound with `serve-expired`",
            Server::start(Kind::Unbound, &zones, &unbound(" serve-expired: yes\n", "stub"))?,
        ),
    ];
    rivals.iter_mut().try_for_each(|(_, server)| server.await_answer("ns.bench.test", None).map(drop))?;
    let servers: Vec<_> = rivals.iter().map(|(_, server)| server).collect();
    let is_over = AtomicBool::new(false);
    let (found, truth) = std::thread::scope(|scope| {
        let clients = scope.spawn(|| clients(&servers, &is_over));
        let found = probe(folder.path(), NAMES, &servers, "--duration 240s --rate 2000");
        is_over.store(true, Relaxed);
        anyhow::Ok((found?, clients.join().ok().context("the clients failed")??))
    })?;
    heading(
        "Real resolvers, with simulated clients",
        &["Resolver", "Qualification", "Refills", "Estimate over the truth"],
    );
    for (name, server) in &rivals {
        let own = |list: &str| {
            found[list]
                .as_array()
                .into_iter()
                .flatten()
                .filter(|one| one["resolver"] == server.address.to_string())
                .collect::<Vec<_>>()
        };
        let sum = |field: &str| own("estimates").iter().filter_map(|one| one[field].as_f64()).sum::<f64>();
        let ratio = if sum("refills") > 0.0 {
            format!("{:.3}", sum("rate_per_hour") / NAMES as f64 / truth)
        } else {
            "none".into()
        };
        let reason = own("resolvers")
            .first()
            .and_then(|one| one["reason"].as_str()?.split([';', ',']).next())
            .unwrap_or_default()
            .to_owned();
        println!("| {name} | {reason} | {} | {ratio} |", sum("refills").abs());
    }
    Ok(())
}

/// Each query goes to every resolver. Returns the queries an hour for one name.
fn clients(servers: &[&Server], is_over: &AtomicBool) -> anyhow::Result<f64> {
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    let mut rng = fastrand::Rng::with_seed(4);
    let started = Instant::now();
    let mut due = Duration::ZERO;
    let mut sent = 0.0;
    while !is_over.load(Relaxed) && due.as_secs() < 600 {
        due += Duration::from_secs_f64(-(1.0 - rng.f64()).ln() / QUERIES_A_SECOND / NAMES as f64);
        std::thread::sleep(due.saturating_sub(started.elapsed()));
        let query =
            client::address_query(rng.u16(..), &Name::parse(&format!("n{}.bench.test", rng.usize(..NAMES)))?, None);
        servers.iter().try_for_each(|server| socket.send_to(&query, server.address).map(drop))?;
        sent += 1.0;
    }
    Ok(3600.0 * sent / NAMES as f64 / due.as_secs_f64())
}

/// Each probe of a pair is due a whole number of seconds after the last.
pub fn punctuality() -> anyhow::Result<()> {
    let (authority, zones) = authority()?;
    let folder = tempfile::tempdir()?;
    let mut resolver =
        Server::start(Kind::Resolver, &zones, &format!("prefetch = false\n{}", ours(authority.address.port())))?;
    resolver.await_answer("ns.bench.test", None)?;
    probe(folder.path(), PAIRS, &[&resolver], &format!("--duration 90s --rate 5000 --ttl {TTL}"))?;
    let log = fs::read_to_string(folder.path().join("log"))?;
    let mut last = std::collections::HashMap::new();
    let mut errors = Vec::new();
    for row in log.lines().skip(1) {
        let (time, pair) = row.split_once(',').context("a row has no comma")?;
        let time: f64 = time.parse()?;
        errors.extend(last.insert(pair, time).map(|last| 1000.0 * (time - last - f64::from(TTL - 1)).abs()));
    }
    errors.sort_by(f64::total_cmp);
    heading(
        "10,000 pairs at TTL 10, from one core",
        &["Pairs probed", "Intervals", "Off by: median ms", "99th percentile", "Most"],
    );
    let [median, high, most] = [0.5, 0.99, 1.0]
        .map(|share| errors.get(((errors.len() as f64 - 1.0) * share) as usize).copied().unwrap_or(f64::NAN));
    println!("| {} | {} | {median:.0} | {high:.0} | {most:.0} |", last.len(), errors.len());
    Ok(())
}
