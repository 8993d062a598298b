//! Load from dnsperf, and what it cost the server.

use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::{Context, ensure};
use tempfile::NamedTempFile;
use wire::{Name, client};

use crate::process::{CLIENT_CORE, pinned};
use crate::servers::Server;

/// Queries in dnsperf's binary form, so that each can have a client subnet of its own.
pub struct Queries(NamedTempFile);

pub struct Cost {
    /// The server's CPU time for one answer.
    pub microseconds: f64,
    /// The part of that on Waypost's answering threads.
    pub answering_microseconds: f64,
    pub answers_a_second: f64,
    pub mean_latency_ms: f64,
    pub lost: f64,
}

impl Queries {
    pub fn write(queries: impl IntoIterator<Item = (String, Option<Ipv4Addr>)>) -> anyhow::Result<Self> {
        let query = |(name, client): (String, _)| Ok(client::address_query(0, &Name::parse(&name)?, client));
        Self::of(queries.into_iter().map(query).collect::<anyhow::Result<Vec<_>>>()?)
    }

    pub fn of(queries: impl IntoIterator<Item = Vec<u8>>) -> anyhow::Result<Self> {
        let file = NamedTempFile::new()?;
        let mut bytes = Vec::new();
        for query in queries {
            bytes.extend((query.len() as u16).to_be_bytes());
            bytes.extend(query);
        }
        std::fs::write(&file, bytes)?;
        Ok(Self(file))
    }

    /// Asks for `seconds` from 16 sockets, at `rate` a second or else as fast as the server answers.
    pub fn ask(&self, server: &Server, seconds: u32, rate: Option<u32>) -> anyhow::Result<Cost> {
        let rate = rate.iter().flat_map(|rate| ["-Q".into(), rate.to_string()]);
        self.ask_with(server, ["-l".into(), seconds.to_string()].into_iter().chain(rate))
    }

    pub fn ask_once(&self, server: &Server) -> anyhow::Result<Cost> {
        self.ask_with(server, ["-n", "1"].map(String::from))
    }

    fn ask_with(&self, server: &Server, flags: impl IntoIterator<Item = String>) -> anyhow::Result<Cost> {
        let mut command = pinned(CLIENT_CORE, Path::new("dnsperf"));
        command.args(["-s", "127.0.0.1", "-p", &server.address.port().to_string(), "-c", "16", "-t", "1"]);
        command.args(flags).args(["-B", "-d"]).arg(self.0.path());
        let times = || ["", "dns-"].map(|name| server.process.cpu_time(name));
        let before = times();
        let output = command.output()?;
        let after = times();
        let [spent, answering] = [0, 1].map(|at| after[at] - before[at]);
        ensure!(output.status.success(), "dnsperf failed: {}", String::from_utf8_lossy(&output.stderr));

        let report = String::from_utf8_lossy(&output.stdout);
        let figure = |label: &str| {
            let number =
                report.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next()?.parse::<f64>().ok());
            number.with_context(|| format!("dnsperf gave no `{label}`:\n{report}"))
        };
        let answers = figure("Queries completed:")?;
        ensure!(figure("NOERROR")? == answers, "not every answer was NOERROR:\n{report}");
        Ok(Cost {
            microseconds: spent.as_secs_f64() * 1e6 / answers,
            answering_microseconds: answering.as_secs_f64() * 1e6 / answers,
            answers_a_second: figure("Queries per second:")?,
            mean_latency_ms: figure("Average Latency (s):")? * 1e3,
            lost: figure("Queries lost:")?,
        })
    }
}
