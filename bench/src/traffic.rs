//! `report` beside dnstop on a generated capture, and what `[traffic]` costs a node.

use std::net::Ipv4Addr;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::ensure;
use wire::{Name, client};

use crate::answers;
use crate::figures::{Rounds, heading, interleaved};
use crate::pcap::{Pcap, START, Zipf};
use crate::process::timed;
use crate::servers::{Kind, Server};

const LOOKUPS: u32 = 1_000_000;
const DOMAINS: usize = 200_000;
const CLIENTS: u32 = 20_000;
const RESOLVER: [u8; 4] = [10, 0, 0, 53];

pub fn report() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let waypost = std::env::current_exe()?.with_file_name("waypost");
    let [small, large] = ["small.pcap", "large.pcap"].map(|name| folder.path().join(name));
    generate(&small, LOOKUPS)?;
    generate(&large, 10 * LOOKUPS)?;
    let rivals = [
        ("dnstop -Q -R -l 3 -X", Path::new("dnstop"), &["-Q", "-R", "-l", "3", "-X"][..], &small, 1.0),
        ("waypost report", &waypost, &["report"], &small, 1.0),
        ("waypost report --threads 1", &waypost, &["report", "--threads", "1"], &small, 1.0),
        ("waypost report, ten times the size", &waypost, &["report"], &large, 10.0),
    ];
    let mut figures = rivals.map(|_| <[Rounds; 3]>::default());
    for turn in interleaved(5, rivals.len()) {
        let (_, program, arguments, file, scale) = rivals[turn];
        let (seconds, peak) = timed(Command::new(program).args(arguments).arg(file), Stdio::null())?;
        let measured = [seconds, 2.0 * f64::from(LOOKUPS) * scale / seconds, peak];
        figures[turn].iter_mut().zip(measured).for_each(|(rounds, figure)| rounds.0.push(figure));
    }
    let columns =
        ["Command", "Seconds", "Messages a second", "Speed against dnstop", "Time against report", "Peak MiB"];
    heading("A million simulated lookups", &columns);
    for ((name, ..), [time, rate, peak]) in rivals.iter().zip(&figures) {
        let faster = rate.against(&figures[0][1]);
        let longer = time.against(&figures[1][0]);
        println!(
            "| {name} | {:.2} | {:.0} | {faster} | {longer} | {:.0} |",
            time.median(),
            rate.median(),
            peak.median()
        );
    }
    Ok(())
}

pub fn node() -> anyhow::Result<()> {
    let zones = answers::zones("")?;
    let queries = answers::queries(&[])?;
    let mut rivals = Vec::new();
    for (name, table) in [("Without", ""), ("With [traffic]", "[traffic]\n")] {
        let mut server = Server::start(Kind::Waypost, &zones, &format!("{table}{}", answers::WEIGHTED))?;
        server.await_answer("www.bench.test", None)?;
        rivals.push((name, server, <[Rounds; 2]>::default()));
    }
    for turn in interleaved(15, rivals.len()) {
        let (_, server, figures) = &mut rivals[turn];
        let cost = queries.ask(server, 2, None)?;
        figures
            .iter_mut()
            .zip([cost.answering_microseconds, cost.microseconds])
            .for_each(|(rounds, figure)| rounds.0.push(figure));
    }
    let report = rivals[1].1.command(&["report", "--format", "csv"])?;
    ensure!(report.contains("summary,,dropped,0\n"), "the analysis did not keep up, so its cost is understated");
    heading(
        "CPU per answer with [traffic] (simulated traffic)",
        &["Node", "Answering threads, µs", "Ratio", "Whole node, µs", "Ratio"],
    );
    for (name, _, [answering, whole]) in &rivals {
        let [base_answering, base_whole] = &rivals[0].2;
        let ratios = (answering.against(base_answering), whole.against(base_whole));
        println!("| {name} | {:.2} | {} | {:.2} | {} |", answering.median(), ratios.0, whole.median(), ratios.1);
    }
    Ok(())
}

/// A resolver's traffic at 10,000 lookups a second, with domains drawn by Zipf's law. One lookup in ten is NXDOMAIN: half
/// of those for a made-up name, and half in a blocklist. Responses come 20 queries later.
fn generate(path: &Path, lookups: u32) -> anyhow::Result<()> {
    let mut out = Pcap::create(path)?;
    let mut rng = fastrand::Rng::with_seed(3);
    let domains = Zipf::new(DOMAINS);
    let mut waiting = std::collections::VecDeque::new();
    for lookup in 0..u64::from(lookups) + 20 {
        let time = START + lookup * 100;
        if lookup < lookups.into() {
            let domain = domains.draw(&mut rng);
            let (name, address) = match rng.u32(..200) {
                0 => (format!("{}.bl.example.org", Ipv4Addr::from_bits(rng.u32(..))), Some(0x7f00_0002)),
                1..10 => (format!("{}.bl.example.org", Ipv4Addr::from_bits(rng.u32(..))), None),
                10..20 => ((0..10).map(|_| rng.lowercase()).collect(), None),
                _ => {
                    let host = ["www.", "www.", "", "api."][rng.usize(..4)];
                    let tld = ["com", "net", "org", "de"][domain % 4];
                    (format!("{host}domain{domain}.{tld}"), Some(0x6400_0000 + domain as u32))
                }
            };
            let client = (0x0a01_0000 + rng.u32(..CLIENTS)).to_be_bytes();
            let port = rng.u16(1024..);
            let mut message = client::address_query(rng.u16(..), &Name::parse(&name)?, None);
            out.packet(time, [(client, port), (RESOLVER, 53)], &message)?;
            (message[2], message[3], message[7]) =
                (0x81, if address.is_some() { 0x80 } else { 0x83 }, address.is_some().into());
            message.extend(address.iter().flat_map(|address: &u32| {
                [0xc0, 12, 0, 1, 0, 1, 0, 0, 1, 44, 0, 4].into_iter().chain(address.to_be_bytes())
            }));
            waiting.push_back((client, port, message));
        }
        if let Some((client, port, message)) = waiting.pop_front_if(|_| lookup >= 20) {
            out.packet(time + 50, [(RESOLVER, 53), (client, port)], &message)?;
        }
    }
    Ok(out.finish()?)
}
