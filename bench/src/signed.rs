//! What signing adds to a steered answer, and to a start. Every query has the DO bit.

use anyhow::ensure;
use wire::{Name, Response, Rtype, Section};

use crate::answers::{NAMES, SERVICE, WEIGHTED, zones};
use crate::figures::{Rounds, heading, interleaved};
use crate::load::Queries;
use crate::servers::{Kind, Server};

const ROUNDS: usize = 15;
const SECONDS: u32 = 2;

pub fn run() -> anyhow::Result<()> {
    let ours = zones("")?;
    let plain = zones("www 30 A 192.0.2.1\n")?;
    let query =
        ask::Query::new(Name::parse(SERVICE)?.wire(), Rtype::A, Some(ask::Edns { udp_size: 1232, dnssec_ok: true }));
    let queries = Queries::of(vec![query.bytes().into(); 10_000])?;
    let mut rivals = Vec::new();
    let knot_signing = "    dnssec-signing: on\n";
    for (name, kind, zones, plan, signatures) in [
        ("Waypost, steered", Kind::Waypost, &ours, WEIGHTED.into(), 0),
        ("Waypost, steered and signed", Kind::Waypost, &ours, format!("sign = true\n{WEIGHTED}"), 1),
        ("Knot, static and signed", Kind::Knot, &plain, knot_signing.into(), 1),
    ] {
        let mut server = Server::start(kind, zones, &plan)?;
        server.await_answer(SERVICE, None)?;
        let ready = server.started.elapsed().as_secs_f64();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let reply = Response::parse(&runtime.block_on(query.over_tcp(server.address))?).ok();
        let found = reply.and_then(|reply| Some(reply.sets(Section::Answer).first()?.signatures.len()));
        ensure!(found == Some(signatures), "{name} gives {found:?} signatures");
        rivals.push((name, server, ready, Rounds::default(), 0.0));
    }
    for turn in interleaved(ROUNDS, rivals.len()) {
        let (_, server, _, cpu, lost) = &mut rivals[turn];
        let cost = queries.ask(server, SECONDS, None)?;
        cpu.0.push(cost.microseconds);
        *lost += cost.lost;
    }
    let start = format!("Start with {NAMES} names, s");
    heading(
        "CPU per signed answer (simulated traffic)",
        &["Server", "µs", "Against unsigned", "Against Knot", "Lost", &start],
    );
    for (name, _, ready, cpu, lost) in &rivals {
        let unsigned = cpu.against(&rivals[0].3);
        let knot = cpu.against(&rivals[2].3);
        println!("| {name} | {:.2} | {unsigned} | {knot} | {lost} | {ready:.1} |", cpu.median());
    }
    Ok(())
}
