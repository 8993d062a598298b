//! What many zones do to each other: those of a silent primary to a healthy one, and signed ones to the node's threads.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use super::cost::bring_up_to_date;
use super::updater::{SecretFile, Updater};
use super::{FIRST_HOST, ZONE, zone_of_hosts};
use crate::figures::{Rounds, heading, interleaved};
use crate::servers::{Kind, Server, ZONE_HEAD, Zones};

const HOSTS: u32 = 1000;
const SILENT_ZONES: [usize; 3] = [0, 500, 5000];
const SIGNED_ZONES: [usize; 2] = [1000, 10_000];
const ROUNDS: usize = 9;
/// A secondary leaves a quarter of a second between two refreshes of a zone, which is not what is measured here.
const BETWEEN_ROUNDS: Duration = Duration::from_millis(300);

pub fn run() -> anyhow::Result<()> {
    silent_primary()?;
    signed_zones()
}

fn silent_primary() -> anyhow::Result<()> {
    let secret = SecretFile::write()?;
    let zones = zone_of_hosts(HOSTS)?;
    let mut primary =
        Server::start(Kind::Waypost, &zones, &format!("transfer_to = '127.0.0.0/8'\n{}", secret.grant()))?;
    primary.await_answer(FIRST_HOST, None)?;
    let mut updater = Updater::new(primary.address, HOSTS)?;
    // It takes connections into its queue, and never answers.
    let silent = TcpListener::bind("127.0.0.1:0")?;
    let silent_address = silent.local_addr()?;
    let mut secondaries = Vec::new();
    for count in SILENT_ZONES {
        let mut plan = format!("[zone.'{ZONE}']\nprimary = '{}'\n", primary.address);
        plan.extend((0..count).map(|number| format!("[zone.'a{number}.test']\nprimary = '{silent_address}'\n")));
        let mut secondary = Server::start(Kind::Waypost, &Zones::write([])?, &plan)?;
        secondary.await_answer(FIRST_HOST, None)?;
        secondaries.push(secondary);
    }
    let mut delays = vec![Rounds::default(); secondaries.len()];
    for turn in interleaved(ROUNDS, secondaries.len()) {
        std::thread::sleep(BETWEEN_ROUNDS);
        updater.update()?;
        let began = Instant::now();
        bring_up_to_date(&secondaries[turn], &primary)?;
        delays[turn].0.push(began.elapsed().as_secs_f64() * 1e3);
    }
    heading(
        "A healthy zone's change, beside the zones of a silent primary",
        &["Silent zones", "From NOTIFY until served, ms", "Against none"],
    );
    for (count, delay) in SILENT_ZONES.iter().zip(&delays) {
        println!("| {count} | {:.1} | {} |", delay.median(), delay.against(&delays[0]));
    }
    Ok(())
}

fn signed_zones() -> anyhow::Result<()> {
    heading("A first start with many signed zones", &["Zones", "Seconds", "Most threads", "Peak MiB"]);
    for count in SIGNED_ZONES {
        let zones = Zones::write((0..count).map(|number| (format!("a{number}.test"), ZONE_HEAD.into())))?;
        let mut server =
            Server::start_amended(Kind::Waypost, &zones, |config| config.replace("file =", "sign = true\nfile ="))?;
        let mut threads = 0;
        while !server.process.log()?.contains("waypost is ready") {
            server.process.ensure_alive()?;
            anyhow::ensure!(server.started.elapsed() < Duration::from_secs(300), "the node has not become ready");
            threads = threads.max(server.process.thread_count());
            std::thread::sleep(Duration::from_millis(20));
        }
        let seconds = server.started.elapsed().as_secs_f64();
        println!("| {count} | {seconds:.1} | {threads} | {:.0} |", server.process.peak_memory());
    }
    Ok(())
}
