//! How soon a change to a file of targets is in the answers, and what following the file costs.

use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::ensure;

use crate::figures::{Rounds, heading};
use crate::servers::{Kind, Server, ZONE_HEAD, Zones};

const SIZES: [u32; 3] = [10, 1000, 10_000];
const CHANGES: u8 = 20;
const SERVICE: &str = "www.bench.test";
const FIRST_SPARE: Ipv4Addr = Ipv4Addr::new(127, 1, 0, 1);
const PATIENCE: Duration = Duration::from_secs(30);

pub fn run() -> anyhow::Result<()> {
    let zones = Zones::write([("bench.test".into(), ZONE_HEAD.into())])?;
    let columns = ["Targets", "Median, ms", "Longest, ms", "CPU for a change, ms", "MiB"];
    heading("From replacing a file of targets to the answer, on one core (simulated servers)", &columns);
    SIZES.into_iter().try_for_each(|size| measure(size, &zones))
}

fn measure(size: u32, zones: &Zones) -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("targets.json");
    let main_server = |change: u8| Ipv4Addr::new(127, 0, 1, change);
    replace_file(&path, main_server(0), size)?;
    let plan = format!(
        "[service.'{SERVICE}']\npools = ['web']\n[pool.web]\ndiscover = {{ kind = 'file', path = {path:?} }}\n"
    );
    let mut server = Server::start(Kind::Waypost, zones, &plan)?;
    server.await_answer(SERVICE, None)?;

    let cpu_before = server.process.total_cpu_time();
    let mut delays = Rounds::default();
    for change in 1..=CHANGES {
        // The pause varies, so that the changes fall anywhere between two of the node's looks at the file.
        std::thread::sleep(Duration::from_millis(fastrand::u64(500..700)));
        replace_file(&path, main_server(change), size)?;
        let replaced = Instant::now();
        while server.await_answer(SERVICE, None)? != Some(main_server(change)) {
            ensure!(replaced.elapsed() < PATIENCE, "change {change} has not reached the answers");
            std::thread::sleep(Duration::from_millis(2));
        }
        delays.0.push(replaced.elapsed().as_secs_f64() * 1000.0);
    }
    let cpu_ms = (server.process.total_cpu_time() - cpu_before).as_secs_f64() * 1000.0 / f64::from(CHANGES);
    println!(
        "| {size} | {:.0} | {:.0} | {cpu_ms:.1} | {:.0} |",
        delays.median(),
        delays.most(),
        server.process.memory()
    );
    Ok(())
}

/// The file has `size` targets. All but the main server are in a spare tier.
fn replace_file(path: &Path, main_server: Ipv4Addr, size: u32) -> anyhow::Result<()> {
    let spares = (1..size).map(|number| format!("{}:80", Ipv4Addr::from_bits(FIRST_SPARE.to_bits() + number)));
    let spares: Vec<String> = spares.collect();
    let groups = format!(
        "[{{\"targets\": [\"{main_server}:80\"]}}, {{\"targets\": {spares:?}, \"labels\": {{\"tier\": \"2\"}}}}]"
    );
    let staged = path.with_extension("new");
    fs::write(&staged, groups)?;
    Ok(fs::rename(staged, path)?)
}
