//! One test of one server, on a connection of its own.

use std::io;
use std::net::SocketAddr;

use bus::Outcome;
use plan::{Check, Test};
use tokio::net::TcpStream;

use crate::{dns, greeting, hls, http, prometheus, snmp};
use ask::{Connector, web};

/// The agent's figure for a host that cannot be read: high enough that any other is preferred.
pub const UNREADABLE_LOAD: f64 = 1000.0;

/// The figure that a passed check has read, if any.
pub type Verdict = Result<Option<f64>, Outcome>;

/// What one attempt leaves for the next.
#[derive(Default)]
pub struct Memory {
    playlist: hls::Memory,
    agent: snmp::Memory,
}

pub struct Attempt<'a> {
    pub check: &'a Check,
    /// For a check over TLS, and only for one.
    pub tls: Option<&'a Connector>,
    /// What is being waited for.
    pub stage: &'static str,
}

pub async fn attempt(check: &Check, tls: Option<&Connector>, memory: &mut Memory) -> (Outcome, Option<f64>) {
    let mut attempt = Attempt { check, tls, stage: "connection" };
    let verdict = tokio::time::timeout(check.timeout, attempt.run(memory)).await;
    match (verdict.unwrap_or_else(|_| Err(attempt.timed_out(memory))), &*check.test) {
        (Ok(figure), _) => (Outcome::Passed, figure),
        (Err(Outcome::Failed(why) | Outcome::Unknown(why)), Test::Agent { .. }) => {
            (Outcome::Unknown(format!("{why}; its load counts as {UNREADABLE_LOAD}")), Some(UNREADABLE_LOAD))
        }
        (Err(Outcome::Failed(why)), Test::Octets(_)) => (Outcome::Unknown(why), None),
        (Err(outcome), _) => (outcome, None),
    }
}

impl Attempt<'_> {
    async fn run(&mut self, memory: &mut Memory) -> Verdict {
        match &*self.check.test {
            Test::Tcp => self.connect().await.map(|_| None),
            Test::Http(page) => http::check(self, page).await,
            Test::Ftp => greeting::ftp(self).await,
            Test::Rtsp { path } => greeting::rtsp(self, path).await,
            Test::Hls { http, live } => hls::check(self, http, *live, &mut memory.playlist).await,
            Test::Dns { name, rtype, expect } => dns::check(self, name, *rtype, *expect).await,
            Test::Snmp(agent) | Test::Octets(agent) => snmp::check(self, agent, &mut memory.agent).await,
            Test::Prometheus { http, metric } | Test::Agent { http, metric } => {
                prometheus::check(self, http, metric).await
            }
        }
    }

    fn timed_out(&self, memory: &mut Memory) -> Outcome {
        let why = format!("no {} within {:?}", self.stage, self.check.timeout);
        match &*self.check.test {
            Test::Snmp(agent) | Test::Octets(agent) => memory.agent.silence(agent, why),
            _ => Outcome::Failed(why),
        }
    }

    pub async fn connect(&mut self) -> Result<TcpStream, Outcome> {
        self.stage = "connection";
        let stream = web::connect(&self.check.host(), self.check.port, self.check.public_only).await;
        self.stage = "reply";
        stream.inspect(|stream| _ = stream.set_nodelay(true)).map_err(blame)
    }

    /// For a test over UDP.
    pub async fn address(&mut self) -> Result<SocketAddr, Outcome> {
        self.stage = "address";
        let addresses = web::addresses(&self.check.host(), self.check.port, self.check.public_only).await;
        self.stage = "reply";
        Ok(addresses.map_err(blame)?[0])
    }
}

/// A node that runs out of files or ports must not take that for the death of every server.
pub fn blame(error: io::Error) -> Outcome {
    let ours = [libc::EMFILE, libc::ENFILE, libc::ENOMEM, libc::ENOBUFS, libc::EADDRNOTAVAIL, libc::EAFNOSUPPORT];
    let why = input::cause(&error);
    match error.raw_os_error() {
        Some(code) if ours.contains(&code) => Outcome::Unknown(format!("this node cannot connect: {why}")),
        _ => Outcome::Failed(why),
    }
}
