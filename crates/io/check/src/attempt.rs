//! One test of one server, on a connection of its own.

use std::error::Error;
use std::io;
use std::net::{IpAddr, SocketAddr};

use bus::Outcome;
use net::tcp;
use net::tls::Connector;
use plan::{Check, Test};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use crate::lookup::{self, LookupFault};
use crate::route::LocalFault;
use crate::{dns, greeting, hls, http, prometheus, route, snmp};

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
    /// The local addresses that it leaves from. For a family that has none, any address will do.
    sources: &'a [IpAddr],
    /// Those of the server that this node can send to. There is at least one by the time that a test runs.
    addresses: Vec<SocketAddr>,
    /// This node could not open a connection, for a reason of its own.
    has_local_fault: bool,
    /// What is being waited for.
    pub stage: &'static str,
}

pub async fn attempt(
    check: &Check,
    sources: &[IpAddr],
    tls: Option<&Connector>,
    memory: &mut Memory,
) -> (Outcome, Option<f64>) {
    let mut attempt = Attempt { check, tls, sources, addresses: Vec::new(), has_local_fault: false, stage: "address" };
    let deadline = Instant::now() + check.timeout;
    let verdict = match attempt.find_addresses(deadline, memory).await {
        Ok(()) => timeout_at(deadline, attempt.run(memory)).await,
        Err(outcome) => Ok(Err(outcome)),
    };
    match (verdict.unwrap_or_else(|_| Err(attempt.timed_out(memory))), &*check.test) {
        (Ok(figure), _) => (Outcome::Passed, figure),
        // An agent that was never asked has not failed to give its load.
        (Err(outcome), _) if attempt.has_local_fault => (outcome, None),
        (Err(Outcome::Failed(why) | Outcome::Unknown(why)), Test::Agent { .. }) => {
            (Outcome::Unknown(format!("{why}; its load counts as {UNREADABLE_LOAD}")), Some(UNREADABLE_LOAD))
        }
        (Err(Outcome::Failed(why)), Test::Octets(_)) => (Outcome::Unknown(why), None),
        (Err(outcome), _) => (outcome, None),
    }
}

impl Attempt<'_> {
    async fn run(&mut self, memory: &mut Memory) -> Verdict {
        self.stage = "reply";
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

    async fn find_addresses(&mut self, deadline: Instant, memory: &mut Memory) -> Result<(), Outcome> {
        let usable = match lookup::addresses(self.check, deadline).await {
            Ok(addresses) => route::usable(addresses, self.sources),
            Err(_) if let Err(fault) = route::verify_sockets() => Err(fault),
            Err(LookupFault::OfResolver) => Err(LocalFault::NoResolver),
            Err(LookupFault::OfName(error)) if route::is_local(&error) => Err(LocalFault::NoSocket(error)),
            Err(LookupFault::OfName(error)) => return Err(blame(error)),
            Err(LookupFault::NameIsSilent) => return Err(self.timed_out(memory)),
        };
        self.has_local_fault = usable.is_err();
        self.addresses = usable.map_err(|fault| Outcome::Unknown(fault.to_string()))?;
        Ok(())
    }

    pub async fn connect(&mut self) -> Result<TcpStream, Outcome> {
        self.stage = "connection";
        let stream = tcp::connect_to_any(self.addresses.clone(), self.sources).await;
        self.stage = "reply";
        self.has_local_fault = stream.as_ref().is_err_and(route::is_local);
        let blame_route = |error: io::Error| match error.raw_os_error() {
            Some(libc::EINVAL) => Outcome::Failed("this node has a blackhole route for it".into()),
            _ => blame(error),
        };
        stream.inspect(tcp::send_without_delay).map_err(blame_route)
    }

    /// The server's address, for a test over UDP.
    pub fn address(&self) -> SocketAddr {
        self.addresses[0]
    }

    /// The local address from which to send to [`Self::address`], unless any will do.
    pub fn source(&self) -> Option<IpAddr> {
        route::source_for(self.address().ip(), self.sources)
    }
}

/// A node that runs out of files or ports must not take that for the death of every server.
pub fn blame(error: io::Error) -> Outcome {
    local_fault_in(&error).unwrap_or_else(|| Outcome::Failed(input::cause(&error)))
}

/// "Unknown", if the error or one of its causes is a fault of this node.
pub fn local_fault_in(error: &(dyn Error + 'static)) -> Option<Outcome> {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    let local = causes.filter_map(|cause| cause.downcast_ref::<io::Error>()).find(|cause| route::is_local(cause))?;
    Some(Outcome::Unknown(format!("this node cannot connect: {}", input::cause(local))))
}
