//! Time from start to the first answer, and memory then.

use std::fmt::Write;
use std::net::Ipv4Addr;

use anyhow::ensure;

use crate::figures::{Rounds, heading, interleaved};
use crate::servers::{Kind, Server, ZONE_HEAD, Zones};

const ROUNDS: usize = 5;
const RIVALS: [(&str, Kind); 4] =
    [("NSD", Kind::Nsd), ("Knot", Kind::Knot), ("gdnsd", Kind::Gdnsd), ("Waypost", Kind::Waypost)];

pub fn one_large_zone() -> anyhow::Result<()> {
    let zones = Zones::write([("bench.test".into(), zone(100_000)?)])?;
    compare("A zone of a million records", &zones, &["host99999.bench.test".into()])
}

pub fn many_zones() -> anyhow::Result<()> {
    let text = zone(2)?;
    let zones = Zones::write((0..10_000).map(|zone| (format!("z{zone}.test"), text.clone())))?;
    // Knot answers for each zone as soon as it is loaded, in an order of its own.
    let probes: Vec<String> = (0..10_000).step_by(101).map(|zone| format!("host1.z{zone}.test")).collect();
    compare("10,000 zones of 23 records", &zones, &probes)
}

/// Ten records of mixed types on seven names, `groups` times over.
fn zone(groups: u32) -> anyhow::Result<String> {
    let mut text = String::from(ZONE_HEAD);
    for n in 0..groups {
        let v4 = Ipv4Addr::from_bits(0x0a00_0000 + n);
        let v6 = format!("2001:db8::{:x}:{:x}", n >> 16, n & 0xffff);
        writeln!(
            text,
            "host{n} A {v4}\nhost{n} AAAA {v6}\nhost{n} MX 10 mail{n}\nmail{n} A {v4}\nweb{n} A {v4}\nalias{n} CNAME web{n}"
        )?;
        writeln!(
            text,
            "note{n} TXT \"v=spf1 ip4:{v4} -all\"\nsub{n} NS ns1.example.net.\nsub{n} NS ns2.example.net.\nsix{n} AAAA {v6}"
        )?;
    }
    Ok(text)
}

fn compare(title: &str, zones: &Zones, probes: &[String]) -> anyhow::Result<()> {
    let mut figures = RIVALS.map(|_| <[Rounds; 3]>::default());
    for turn in interleaved(ROUNDS, RIVALS.len()) {
        let mut server = Server::start(RIVALS[turn].1, zones, "")?;
        for probe in probes {
            ensure!(server.await_answer(probe, None)?.is_some(), "{} has no address for {probe}", RIVALS[turn].0);
        }
        let measured = [server.started.elapsed().as_secs_f64(), server.process.memory(), server.process.peak_memory()];
        figures[turn].iter_mut().zip(measured).for_each(|(rounds, figure)| rounds.0.push(figure));
    }
    heading(title, &["Server", "Seconds", "Against NSD", "MiB", "Against Knot", "Peak MiB"]);
    for ((name, _), [time, memory, peak]) in RIVALS.iter().zip(&figures) {
        let nsd = time.against(&figures[0][0]);
        let knot = memory.against(&figures[1][1]);
        println!("| {name} | {:.2} | {nsd} | {:.0} | {knot} | {:.0} |", time.median(), memory.median(), peak.median());
    }
    Ok(())
}
