//! A first start with a large signed zone, and the restarts after it.

use std::path::Path;

use super::{FIRST_HOST, ZONE, hosts_text};
use crate::figures::{Rounds, heading};
use crate::servers::{Kind, Server, ZONE_HEAD, Zones};

const SIZES: [u32; 2] = [100_000, 1_000_000];
const RESTARTS: usize = 3;

struct Start {
    other_zone_seconds: f64,
    seconds: f64,
    peak_mebibytes: f64,
}

pub fn run() -> anyhow::Result<()> {
    heading(
        "A start with a signed zone, and a small zone beside it",
        &[
            "Records",
            "Start",
            "The small zone answers, s",
            "The signed zone answers, s",
            "Against the first",
            "Peak MiB",
        ],
    );
    for hosts in SIZES {
        let zones = Zones::write([("small.test".into(), ZONE_HEAD.into()), (ZONE.into(), hosts_text(hosts)?)])?;
        let data = tempfile::tempdir()?;
        let first = start(&zones, data.path())?;
        let again = (0..RESTARTS).map(|_| start(&zones, data.path())).collect::<anyhow::Result<Vec<_>>>()?;
        for (which, starts) in [("the first", std::slice::from_ref(&first)), ("after a kill", &again)] {
            let median = |figure: fn(&Start) -> f64| Rounds(starts.iter().map(figure).collect()).median();
            let seconds = median(|start| start.seconds);
            let other_zone = median(|start| start.other_zone_seconds);
            let peak = median(|start| start.peak_mebibytes);
            println!(
                "| {hosts} | {which} | {other_zone:.2} | {seconds:.2} | {:.2} | {peak:.0} |",
                seconds / first.seconds
            );
        }
    }
    Ok(())
}

fn start(zones: &Zones, data: &Path) -> anyhow::Result<Start> {
    let mut server = Server::start_with(Kind::Waypost, zones, "sign = true\n", Some(data))?;
    server.await_answer("ns.small.test", None)?;
    let other_zone_seconds = server.started.elapsed().as_secs_f64();
    server.await_answer(FIRST_HOST, None)?;
    Ok(Start {
        other_zone_seconds,
        seconds: server.started.elapsed().as_secs_f64(),
        peak_mebibytes: server.process.peak_memory(),
    })
}
