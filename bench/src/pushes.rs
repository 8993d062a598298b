//! What a push of one address costs in a large plan, and what such a node takes while nothing changes.

use std::fs;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, ensure};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use tempfile::TempDir;

use crate::figures::{Rounds, heading, interleaved};
use crate::servers::{Kind, Server, ZONE_HEAD, Zones};

const ROUNDS: usize = 7;
/// As long as the time between two readings of the gauges, and a little more.
const IDLE_TIME: Duration = Duration::from_secs(16);
/// What a node does just after a push, such as freeing the old plan, counts as part of the push.
const AFTERMATH: Duration = Duration::from_millis(300);
/// A process's CPU time is known only to a hundredth of a second, so quick pushes are measured so many together.
const QUICK_PUSHES: u32 = 10;
const CHANGED: &str = "changed.bench.test";

#[derive(Clone, Copy)]
struct Case {
    services: u32,
    place: Place,
    /// The records of a zone that is pushed with the services.
    records: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Revision,
    OwnFiles,
}

const CASES: [Case; 6] = [
    Case { services: 5_000, place: Place::Revision, records: 0 },
    Case { services: 50_000, place: Place::Revision, records: 0 },
    Case { services: 5_000, place: Place::OwnFiles, records: 0 },
    Case { services: 50_000, place: Place::OwnFiles, records: 0 },
    Case { services: 0, place: Place::Revision, records: 0 },
    Case { services: 0, place: Place::Revision, records: 1_000_000 },
];

struct Node {
    server: Server,
    folder: TempDir,
    /// The pushed plan, without the service that changes.
    constant_part: String,
    pushes: u8,
    /// The CPU seconds of each push, the command's included.
    costs: Rounds,
}

pub fn run() -> anyhow::Result<()> {
    let zones = Zones::write([("bench.test".into(), ZONE_HEAD.into())])?;
    let mut nodes = CASES.iter().map(|case| Node::start(*case, &zones)).collect::<anyhow::Result<Vec<_>>>()?;
    for turn in interleaved(ROUNDS, nodes.len()) {
        let pushes = if CASES[turn].services == 0 { QUICK_PUSHES } else { 1 };
        let cost = nodes[turn].cost_of_a_push(pushes)?;
        nodes[turn].costs.0.push(cost.as_secs_f64());
    }
    let before: Vec<Duration> = nodes.iter().map(|node| node.server.process.total_cpu_time()).collect();
    std::thread::sleep(IDLE_TIME);

    heading(
        "A push of one address to a node with a console. Each service has two servers and no check",
        &[
            "Services",
            "They are in",
            "Pushed records",
            "CPU seconds",
            "Against the row before",
            "MiB",
            "Idle, % of a core",
        ],
    );
    for (row, (case, node)) in CASES.iter().zip(&nodes).enumerate() {
        let Case { services, place, records } = case;
        let place = if *place == Place::Revision { "the revision" } else { "the node's files" };
        let ratio = if row % 2 == 1 { node.costs.against(&nodes[row - 1].costs) } else { String::new() };
        let process = &node.server.process;
        let idle = 100.0 * (process.total_cpu_time() - before[row]).as_secs_f64() / IDLE_TIME.as_secs_f64();
        let seconds = node.costs.median();
        println!("| {services} | {place} | {records} | {seconds:.3} | {ratio} | {:.0} | {idle:.1} |", process.memory());
    }
    Ok(())
}

impl Node {
    fn start(case: Case, zones: &Zones) -> anyhow::Result<Self> {
        let folder = tempfile::tempdir()?;
        let services: String = (0..case.services)
            .map(|at| service(&format!("s{at}.bench.test"), Ipv4Addr::from_bits(0x0a00_0000 + at)))
            .collect();
        let mut own = String::from("[console]\nlisten = '127.0.0.1:0'\n");
        let mut constant_part = String::new();
        *(if case.place == Place::OwnFiles { &mut own } else { &mut constant_part }) += &services;
        if case.records > 0 {
            let record = |at| format!("host{at} A {}\n", Ipv4Addr::from_bits(0x0a00_0000 + at));
            fs::write(
                folder.path().join("large.zone"),
                ZONE_HEAD.to_owned() + &(0..case.records).map(record).collect::<String>(),
            )?;
            constant_part += "[zone.'large.test']\nfile = 'large.zone'\n";
        }
        let mut server = Server::start(Kind::Waypost, zones, &own)?;
        server.await_answer("bench.test", None)?;
        let mut node = Self { server, folder, constant_part, pushes: 0, costs: Rounds::default() };
        node.cost_of_a_push(1)?;
        Ok(node)
    }

    fn cost_of_a_push(&mut self, pushes: u32) -> anyhow::Result<Duration> {
        let before = self.server.process.total_cpu_time() + time_of_commands()?;
        for _ in 0..pushes {
            self.push()?;
        }
        std::thread::sleep(AFTERMATH);
        Ok((self.server.process.total_cpu_time() + time_of_commands()?).saturating_sub(before) / pushes)
    }

    fn push(&mut self) -> anyhow::Result<()> {
        self.pushes += 1;
        let address = Ipv4Addr::new(192, 0, 2, self.pushes);
        let path = self.folder.path().join("plan.toml");
        fs::write(&path, service(CHANGED, address) + &self.constant_part)?;
        self.server.command(&["push", &path.to_string_lossy()])?;
        ensure!(self.server.await_answer(CHANGED, None)? == Some(address), "the pushed address is not served");
        Ok(())
    }
}

fn service(name: &str, address: Ipv4Addr) -> String {
    format!(
        "[service.\"{name}\".server]\nmain = {{ address = \"{address}\" }}\nspare = {{ address = \"198.51.100.1\", tier = 2 }}\n\n"
    )
}

/// The CPU time of the children that have ended.
fn time_of_commands() -> anyhow::Result<Duration> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).context("cannot read the commands' CPU time")?;
    Ok(Duration::from_micros((usage.user_time() + usage.system_time()).num_microseconds() as u64))
}
