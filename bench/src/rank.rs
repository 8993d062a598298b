//! `rank` on a registry's traffic: beside dnstop and DuckDB, and within a memory bound.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{bail, ensure};
use wire::{Name, client};

use crate::figures::{Rounds, heading, interleaved};
use crate::oracle;
use crate::pcap::{Pcap, START, Zipf};
use crate::process::timed;

pub const SERVER: ([u8; 4], u16) = ([10, 0, 0, 53], 53);
const NETWORKS: usize = 100_000;
const DAY: u64 = 86_400_000_000;

pub fn waypost(folder: &Path, arguments: &str) -> anyhow::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?.with_file_name("waypost"));
    command.args(arguments.split(' ')).current_dir(folder);
    Ok(command)
}

pub fn speed() -> anyhow::Result<()> {
    const LOOKUPS: u64 = 5_000_000;
    let folder = tempfile::tempdir()?;
    let folder = folder.path();
    let output = |name: &str| File::create(folder.join(name));
    generate(&folder.join("in.pcap"), LOOKUPS, 500_000)?;
    timed(&mut waypost(folder, "dump in.pcap --format csv")?, output("dump.csv")?)?;
    let mut dnstop = Command::new("dnstop");
    dnstop.args(["-l", "2", "-X", "in.pcap"]);
    let mut rivals = [
        ("waypost rank", waypost(folder, "rank in.pcap --format csv")?, "rank.csv"),
        ("waypost rank --threads 1", waypost(folder, "rank in.pcap --format csv --threads 1")?, "one.csv"),
        ("waypost rank --save", waypost(folder, "rank in.pcap --format csv --save days")?, "saving.csv"),
        ("waypost rank, from the saved day", waypost(folder, "rank days --format csv")?, "saved.csv"),
        ("dnstop -l 2 -X", dnstop, "dnstop.txt"),
        ("DuckDB, from dump's rows", oracle::duckdb(oracle::RANKING), "duckdb.txt"),
    ];
    let mut figures = rivals.each_ref().map(|_| <[Rounds; 2]>::default());
    for turn in interleaved(5, rivals.len()) {
        let (_, command, out) = &mut rivals[turn];
        let (seconds, peak) = timed(command.current_dir(folder).stderr(Stdio::null()), output(out)?)?;
        figures[turn].iter_mut().zip([seconds, peak]).for_each(|(rounds, figure)| rounds.0.push(figure));
    }
    for (name, _, out) in &rivals[..4] {
        let [ours, theirs] = [out, "oracle.csv"].map(|name| fs::read_to_string(folder.join(name)));
        if let Some(difference) = oracle::difference(&ours?, &theirs?) {
            bail!("{name} differs from DuckDB: {difference}");
        }
    }
    heading(
        "Five million simulated lookups; every row agrees with DuckDB's",
        &["Command", "Seconds", "Lookups a second", "Time against rank", "Peak MiB"],
    );
    for ((name, ..), [time, peak]) in rivals.iter().zip(&figures) {
        let seconds = time.median();
        let against = time.against(&figures[0][0]);
        println!("| {name} | {seconds:.2} | {:.0} | {against} | {:.0} |", LOOKUPS as f64 / seconds, peak.median());
    }
    Ok(())
}

pub fn spill() -> anyhow::Result<()> {
    const LOOKUPS: u64 = 50_000_000;
    let folder = tempfile::tempdir()?;
    let folder = folder.path();
    let bounds = ["8GiB", "1GiB", "256MiB"];
    generate(&folder.join("in.pcap"), LOOKUPS, 5_000_000)?;
    let mut figures = bounds.map(|_| <[Rounds; 2]>::default());
    for turn in interleaved(3, bounds.len()) {
        let mut command = waypost(folder, &format!("rank in.pcap --format csv --memory {}", bounds[turn]))?;
        let (seconds, peak) = timed(&mut command, File::create(folder.join(bounds[turn]))?)?;
        figures[turn].iter_mut().zip([seconds, peak]).for_each(|(rounds, figure)| rounds.0.push(figure));
    }
    let unspilled = fs::read_to_string(folder.join(bounds[0]))?;
    let title = format!("Fifty million simulated lookups over {} domains", unspilled.lines().count() - 1);
    heading(&title, &["--memory", "Seconds", "Lookups a second", "Time against 8GiB", "Peak MiB"]);
    for (bound, [time, peak]) in bounds.iter().zip(&figures) {
        ensure!(fs::read_to_string(folder.join(bound))? == unspilled, "the list differs with --memory {bound}");
        let seconds = time.median();
        let against = time.against(&figures[0][0]);
        let peak = peak.most();
        println!("| {bound} | {seconds:.1} | {:.0} | {against} | {peak:.0} |", LOOKUPS as f64 / seconds);
    }
    Ok(())
}

/// A day at a registry. Every domain is asked for at least once; otherwise domains and networks are drawn by Zipf's law.
/// One lookup in ten is for a domain that does not exist. Responses come 20 queries later.
fn generate(path: &Path, lookups: u64, count: usize) -> anyhow::Result<()> {
    let mut out = Pcap::create(path)?;
    let mut rng = fastrand::Rng::with_seed(4);
    let domains = Zipf::new(count);
    let networks = Zipf::new(NETWORKS);
    let mut waiting = VecDeque::new();
    let every = lookups / count as u64;
    for lookup in 0..lookups + 20 {
        // Close enough together that no response seems late.
        let time = START + lookup * (DAY / 2 / lookups);
        if lookup < lookups {
            let drawn = if lookup % every == 0 { (lookup / every) as usize } else { domains.draw(&mut rng) };
            let exists = lookup % 10 != 5;
            let host =
                if exists { ["www.", "www.", "www.", "", "", "mail.", "api.", "_."][rng.usize(..8)] } else { "" };
            let domain = domain(if exists { drawn } else { count + drawn });
            let client = (
                (0x2000_0000 + (networks.draw(&mut rng) as u32) * 0x1100 + rng.u32(..4)).to_be_bytes(),
                rng.u16(1024..),
            );
            let query = client::address_query(rng.u16(..), &Name::parse(&format!("{host}{domain}"))?, None);
            out.packet(time, [client, SERVER], &query)?;
            waiting.push_back((client, if exists { referral(query, host.len(), 86_400) } else { denial(query) }));
        }
        if let Some((client, response)) = waiting.pop_front_if(|_| lookup >= 20) {
            out.packet(time + 50, [SERVER, client], &response)?;
        }
    }
    Ok(out.finish()?)
}

/// From 8 to 14 letters that look random, and differ for each number.
pub fn domain(number: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(number as u64);
    let own = (0..6).map(|place| char::from(b'a' + (number / 26usize.pow(place) % 26) as u8));
    let label: String = (0..rng.usize(2..9)).map(|_| rng.lowercase()).chain(own).collect();
    format!("{label}.{}", ["com", "com", "net", "co.uk"][number % 4])
}

/// `host` is how many bytes of the question come before the domain.
pub fn referral(mut query: Vec<u8>, host: usize, ttl: u32) -> Vec<u8> {
    (query[2], query[3], query[9]) = (0x80, 0, 2);
    let owner = [0xc0, 12 + host as u8];
    for server in [b"\x03ns1", b"\x03ns2"] {
        query.extend([&owner[..], &[0, 2, 0, 1], &ttl.to_be_bytes(), &[0, 6], server, &owner].concat());
    }
    query
}

fn denial(mut query: Vec<u8>) -> Vec<u8> {
    (query[2], query[3], query[9]) = (0x84, 3, 1);
    let zone = [0xc0, 13 + query[12]];
    query.extend([&zone[..], &[0, 6, 0, 1, 0, 0, 3, 132, 0, 24], &zone, &zone, &[0; 20]].concat());
    query
}
