//! Whether checking 5,000 servers affects answers.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener};

use anyhow::ensure;

use crate::answers;
use crate::figures::{Rounds, heading, interleaved};
use crate::servers::{Kind, Server};

const ROUNDS: usize = 7;
/// One whole interval of the checks.
const SECONDS: u32 = 5;
const RATE: u32 = 30_000;
const SERVICES: u32 = 500;
const SERVERS_EACH: u32 = 10;

pub fn run() -> anyhow::Result<()> {
    let port = web_server()?;
    let zones = answers::zones("")?;
    let queries = answers::queries(&[])?;
    let rivals = [("No checks", plan(None)), ("5,000 HTTP checks every 5 s", plan(Some(port)))];
    let mut figures = rivals.each_ref().map(|_| (<[Rounds; 4]>::default(), 0.0));
    // Each is started afresh for its turn, or its checks would weigh on the other too.
    for turn in interleaved(ROUNDS, rivals.len()) {
        let mut server = Server::start(Kind::Waypost, &zones, &rivals[turn].1)?;
        server.await_answer("www.bench.test", None)?;
        let ready = server.started.elapsed().as_secs_f64();
        let steady = queries.ask(&server, SECONDS, Some(RATE))?;
        let flat_out = queries.ask(&server, SECONDS, None)?;
        let up = server.command(&["status", "--format", "csv"])?.matches(",up,").count();
        ensure!(up as u32 == SERVICES * SERVERS_EACH + 3, "only {up} servers are up");
        let measured = [ready, steady.mean_latency_ms, flat_out.answers_a_second, server.process.memory()];
        figures[turn].0.iter_mut().zip(measured).for_each(|(rounds, figure)| rounds.0.push(figure));
        figures[turn].1 += steady.lost + flat_out.lost;
    }
    let columns = [
        "Waypost",
        "Ready in s",
        "Mean ms at 30,000 a second",
        "Ratio",
        "Most answers a second",
        "Ratio",
        "MiB",
        "Lost",
    ];
    heading("Answers beside checks, on one core (simulated traffic)", &columns);
    for ((name, _), ([ready, latency, rate, memory], lost)) in rivals.iter().zip(&figures) {
        let slower = latency.against(&figures[0].0[1]);
        let fewer = rate.against(&figures[0].0[2]);
        let [ready, latency, rate, memory] = [ready, latency, rate, memory].map(Rounds::median);
        println!("| {name} | {ready:.2} | {latency:.3} | {slower} | {rate:.0} | {fewer} | {memory:.0} | {lost} |");
    }
    Ok(())
}

/// Every service asks for a path of its own, so none of the checks is shared.
fn plan(port: Option<u16>) -> String {
    let mut plan = String::from(answers::WEIGHTED);
    for service in 0..SERVICES {
        plan += &format!("[service.'s{service}.bench.test']\n");
        for server in 0..SERVERS_EACH {
            let address = Ipv4Addr::new(127, 0, 1, 1 + server as u8);
            plan += &format!("server.n{server} = {{ address = '{address}' }}\n");
        }
        plan.extend(
            port.map(|port| {
                format!("check = {{ kind = 'http', port = {port}, path = '/{service}', expect = 'ok' }}\n")
            }),
        );
    }
    plan
}

/// Starts a web server on each of the servers' addresses, all on the port returned.
fn web_server() -> anyhow::Result<u16> {
    let mut port = 0;
    for server in 0..SERVERS_EACH {
        let listener = TcpListener::bind((Ipv4Addr::new(127, 0, 1, 1 + server as u8), port))?;
        port = listener.local_addr()?.port();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let _ = stream
                    .read(&mut [0; 1024])
                    .and_then(|_| stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"));
            }
        });
    }
    Ok(port)
}
