//! The CPU time and the bytes written for one update, and for one step of IXFR, in zones of three sizes.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use wire::{Name, Response, Rtype, Section};
use zone::records::Timers;

use super::updater::{SecretFile, Updater};
use super::{FIRST_HOST, ZONE, signing_key, zone_of_hosts};
use crate::figures::{Rounds, heading, interleaved};
use crate::process::Process;
use crate::servers::{Kind, Server, Zones};

const SIZES: [u32; 3] = [1000, 100_000, 1_000_000];
const ROUNDS: usize = 7;
const UPDATES_A_ROUND: usize = 300;
/// A secondary asks at most four times a second.
const STEPS_A_ROUND: usize = 4;

/// One server whose changes are measured.
struct Subject {
    hosts: u32,
    server: Server,
    /// For a secondary: the server that takes the updates.
    primary: Option<Server>,
    updater: Updater,
    microseconds: Rounds,
    bytes: Rounds,
    _zones: Zones,
}

pub fn run() -> anyhow::Result<()> {
    heading(
        "One change to a zone (simulated updates)",
        &["Change", "Records", "CPU, µs", "Against the small zone", "Bytes written", "Against the small zone"],
    );
    let secret = SecretFile::write()?;
    for is_signed in [false, true] {
        let signed = if is_signed { ", signed" } else { "" };
        let primaries = SIZES.map(|hosts| Subject::primary(hosts, is_signed, &secret));
        measure(&format!("An update{signed}"), primaries.into_iter().collect::<anyhow::Result<_>>()?)?;
        let secondaries = SIZES.map(|hosts| Subject::secondary(hosts, is_signed, &secret));
        measure(&format!("An IXFR step{signed}"), secondaries.into_iter().collect::<anyhow::Result<_>>()?)?;
    }
    Ok(())
}

fn measure(change: &str, mut subjects: Vec<Subject>) -> anyhow::Result<()> {
    for turn in interleaved(ROUNDS, subjects.len()) {
        subjects[turn].round()?;
    }
    for Subject { hosts, microseconds, bytes, .. } in &subjects {
        let time_ratio = microseconds.against(&subjects[0].microseconds);
        let bytes_ratio = bytes.against(&subjects[0].bytes);
        println!(
            "| {change} | {hosts} | {:.0} | {time_ratio} | {:.0} | {bytes_ratio} |",
            microseconds.median(),
            bytes.median()
        );
    }
    Ok(())
}

impl Subject {
    fn primary(hosts: u32, is_signed: bool, secret: &SecretFile) -> anyhow::Result<Self> {
        let zones = zone_of_hosts(hosts)?;
        let plan = format!("transfer_to = '127.0.0.0/8'\n{}{}", signing_key(is_signed), secret.grant());
        let mut server = Server::start(Kind::Waypost, &zones, &plan)?;
        server.await_answer(FIRST_HOST, None)?;
        let updater = Updater::new(server.address, hosts)?;
        Ok(Self {
            hosts,
            server,
            primary: None,
            updater,
            microseconds: Rounds::default(),
            bytes: Rounds::default(),
            _zones: zones,
        })
    }

    /// If it `is_signed`, the secondary signs what an unsigned primary sends.
    fn secondary(hosts: u32, is_signed: bool, secret: &SecretFile) -> anyhow::Result<Self> {
        let Self { server: primary, updater, microseconds, bytes, _zones, .. } = Self::primary(hosts, false, secret)?;
        let plan = format!("[zone.'{ZONE}']\nprimary = '{}'\n{}", primary.address, signing_key(is_signed));
        let mut server = Server::start(Kind::Waypost, &Zones::write([])?, &plan)?;
        server.await_answer(FIRST_HOST, None)?;
        Ok(Self { hosts, server, primary: Some(primary), updater, microseconds, bytes, _zones })
    }

    fn round(&mut self) -> anyhow::Result<()> {
        let before = Used::by(&self.server.process)?;
        let changes = if self.primary.is_some() { STEPS_A_ROUND } else { UPDATES_A_ROUND };
        for _ in 0..changes {
            self.updater.update()?;
            if let Some(primary) = &self.primary {
                bring_up_to_date(&self.server, primary)?;
            }
        }
        let after = Used::by(&self.server.process)?;
        self.microseconds.0.push((after.cpu - before.cpu).as_secs_f64() * 1e6 / changes as f64);
        self.bytes.0.push((after.bytes_written - before.bytes_written) as f64 / changes as f64);
        Ok(())
    }
}

struct Used {
    cpu: Duration,
    bytes_written: u64,
}

impl Used {
    fn by(process: &Process) -> anyhow::Result<Self> {
        Ok(Self { cpu: process.cpu_clock()?, bytes_written: process.bytes_written() })
    }
}

/// Notifies a secondary as its primary would, and waits until it has the primary's serial.
pub fn bring_up_to_date(secondary: &Server, primary: &Server) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let question = || anyhow::Ok(ask::Query::new(Name::parse(ZONE)?.wire(), Rtype::SOA, None));
    let serial_at = |server: &Server| {
        let reply = Response::parse(&runtime.block_on(question()?.over_udp(server.address, None))?).ok();
        let serial = reply.and_then(|reply| Some(Timers::of(&reply.sets(Section::Answer).first()?.data[0]).serial));
        serial.context("there is no SOA record")
    };
    let wanted = serial_at(primary)?;
    runtime.block_on(question()?.with_flags(wire::Header::NOTIFY).over_udp(secondary.address, None))?;
    let began = Instant::now();
    // The log is watched, since asking the secondary again and again would add to its CPU time.
    while !secondary.process.log()?.contains(&format!("serial {wanted} from")) {
        ensure!(began.elapsed() < Duration::from_secs(200), "the secondary has not taken serial {wanted}");
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}
