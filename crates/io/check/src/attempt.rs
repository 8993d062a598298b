//! One test of one server, on a connection of its own.

use std::error::Error;
use std::io;
use std::net::{IpAddr, SocketAddr};

use net::tcp;
use net::tls::Connector;
use plan::{Check, Test};
use protocol::Outcome;
use steer::Target;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use crate::lookup::{self, LookupFault};
use crate::pool::Claim;
use crate::route::LocalFault;
use crate::{dns, greeting, grpc, hls, http, ping, prometheus, route, snmp};

/// The agent's figure for a host that cannot be read: high enough that any other is preferred.
pub const UNREADABLE_LOAD: f64 = 1000.0;

/// A test that passes gives the figure that it has read, if any. One that does not gives its outcome.
pub type Verdict = Result<Option<f64>, Outcome>;

/// What one attempt leaves for the next.
#[derive(Default)]
pub struct Memory {
    playlist: hls::Memory,
    agent: snmp::Memory,
    /// How many addresses the server had.
    addresses: usize,
    /// The last attempt heard from the server, so this node had a route to it.
    has_route: bool,
}

impl Memory {
    /// An attempt may connect to several of a server's addresses at once.
    pub fn sockets_needed(&self) -> usize {
        self.addresses.clamp(1, tcp::MAX_ATTEMPTS)
    }

    pub fn has_open_socket(&self) -> bool {
        self.agent.has_client()
    }

    pub fn close_socket(&mut self) {
        self.agent.drop_client();
    }
}

pub struct Attempt<'a> {
    pub check: &'a Check,
    /// There is a connector if the check is over TLS, and only then.
    pub tls: Option<&'a Connector>,
    /// The local addresses that it leaves from. For a family that has none, any address will do.
    sources: &'a [IpAddr],
    /// The server's addresses that this node can send to. There is at least one by the time that a test runs.
    addresses: Vec<SocketAddr>,
    /// Whether this node could not open a connection, for a reason of its own.
    has_local_fault: bool,
    /// Whether the server has accepted or refused a connection.
    has_heard_from_server: bool,
    claim: Claim,
    /// What is being waited for, as a timeout names it: "no connection within 2s".
    pub stage: &'static str,
}

/// How an attempt has ended, as it is published.
#[derive(Clone)]
pub struct Finding {
    pub outcome: Outcome,
    /// The load or the rate that the check has read, if it reads one.
    pub figure: Option<f64>,
}

impl From<Outcome> for Finding {
    fn from(outcome: Outcome) -> Self {
        Self { outcome, figure: None }
    }
}

pub async fn attempt(
    check: &Check,
    sources: &[IpAddr],
    tls: Option<&Connector>,
    claim: Claim,
    memory: &mut Memory,
) -> Finding {
    let mut attempt = Attempt {
        check,
        tls,
        sources,
        addresses: Vec::new(),
        has_local_fault: false,
        has_heard_from_server: false,
        claim,
        stage: "address",
    };
    match attempt.run_in_time(memory).await {
        Ok(figure) => Finding { outcome: Outcome::Passed, figure },
        // An agent that was never asked has not failed to give its load.
        Err(outcome) if attempt.has_local_fault => outcome.into(),
        Err(outcome) => interpret_failure(&check.test, outcome),
    }
}

/// A test that only reads a figure does not take its server down by failing.
fn interpret_failure(test: &Test, outcome: Outcome) -> Finding {
    match outcome {
        Outcome::Failed(why) | Outcome::Unknown(why) if matches!(test, Test::Agent { .. }) => Finding {
            outcome: Outcome::Unknown(format!("{why}; its load counts as {UNREADABLE_LOAD}")),
            figure: Some(UNREADABLE_LOAD),
        },
        Outcome::Failed(why) if matches!(test, Test::Octets(_)) => Outcome::Unknown(why).into(),
        outcome => outcome.into(),
    }
}

impl Attempt<'_> {
    async fn run_in_time(&mut self, memory: &mut Memory) -> Verdict {
        // Asking the kernel for a route costs as much as a TCP check. While a server is heard from, that is put off
        // until an attempt fails.
        let is_route_assumed = std::mem::take(&mut memory.has_route);
        let deadline = match self.check.target {
            Target::Address(address) => {
                let address = SocketAddr::new(address, self.check.port);
                self.addresses = tcp::permitted(vec![address], self.check.public_only).map_err(blame)?;
                Instant::now() + self.check.timeout
            }
            _ => Box::pin(self.look_up_addresses(memory)).await?,
        };
        memory.addresses = self.addresses.len();
        if !is_route_assumed || self.addresses.len() > 1 {
            self.keep_usable_addresses()?;
        }
        let verdict = timeout_at(deadline, self.run(memory)).await;
        memory.has_route = self.has_heard_from_server || matches!(verdict, Ok(Ok(_)));
        if is_route_assumed && !memory.has_route {
            self.keep_usable_addresses()?;
        }
        verdict.unwrap_or_else(|_| Err(self.timed_out(memory)))
    }

    /// Each kind of test is boxed, so that an attempt takes only the memory that its own kind needs.
    async fn run(&mut self, memory: &mut Memory) -> Verdict {
        self.stage = "reply";
        match &*self.check.test {
            Test::Tcp => self.connect().await.map(|_| None),
            Test::Http(page) => Box::pin(http::check(self, page)).await,
            Test::Ping => Box::pin(ping::check(self)).await,
            Test::Grpc { http, service } => Box::pin(grpc::check(self, http, service)).await,
            Test::Ftp => Box::pin(greeting::ftp(self)).await,
            Test::Rtsp { path } => Box::pin(greeting::rtsp(self, path)).await,
            Test::Hls { http, live } => Box::pin(hls::check(self, http, *live, &mut memory.playlist)).await,
            Test::Dns { name, rtype, expect } => Box::pin(dns::check(self, name, *rtype, *expect)).await,
            Test::Snmp(agent) | Test::Octets(agent) => Box::pin(snmp::check(self, agent, &mut memory.agent)).await,
            Test::Prometheus { http, metric } | Test::Agent { http, metric } => {
                Box::pin(prometheus::check(self, http, metric)).await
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

    /// Returns the attempt's deadline. The timeout starts when the lookup does, which may have had to wait its turn.
    async fn look_up_addresses(&mut self, memory: &mut Memory) -> Result<Instant, Outcome> {
        let Some(turn) = lookup::wait_for_turn(self.check, self.claim).await else {
            return Err(self.local_fault(LocalFault::TooManyLookups));
        };
        let deadline = Instant::now() + self.check.timeout;
        self.addresses = match lookup::addresses(self.check, turn, deadline).await {
            Ok(addresses) => addresses,
            Err(_) if let Err(fault) = route::verify_sockets() => return Err(self.local_fault(fault)),
            Err(LookupFault::OfResolver) => return Err(self.local_fault(LocalFault::NoResolver)),
            Err(LookupFault::OfName(error)) if route::is_local(&error) => {
                return Err(self.local_fault(LocalFault::NoSocket(error)));
            }
            Err(LookupFault::OfName(error)) => return Err(blame(error)),
            Err(LookupFault::NameIsSilent) => return Err(self.timed_out(memory)),
        };
        Ok(deadline)
    }

    /// Fails if this node can send to none of the server's addresses.
    fn keep_usable_addresses(&mut self) -> Result<(), Outcome> {
        // A packet from any other address leaves through some other site, and would give that site a second vote.
        if self.check.voting.is_some() && !self.sources.is_empty() {
            let first = self.address().ip();
            self.addresses.retain(|address| route::source_for(address.ip(), self.sources).is_some());
            if self.addresses.is_empty() {
                return Err(self.local_fault(LocalFault::NoSource(first)));
            }
        }
        let usable = route::usable(std::mem::take(&mut self.addresses), self.sources);
        self.addresses = usable.map_err(|fault| self.local_fault(fault))?;
        Ok(())
    }

    fn local_fault(&mut self, fault: LocalFault) -> Outcome {
        self.has_local_fault = true;
        Outcome::Unknown(fault.to_string())
    }

    pub async fn connect(&mut self) -> Result<TcpStream, Outcome> {
        self.stage = "connection";
        let stream = tcp::connect_to_any(self.addresses.clone(), self.sources).await;
        self.stage = "reply";
        self.has_local_fault = stream.as_ref().is_err_and(route::is_local);
        self.has_heard_from_server |= match &stream {
            Ok(_) => true,
            Err(error) => error.kind() == io::ErrorKind::ConnectionRefused,
        };
        let blame_route = |error: io::Error| match error.raw_os_error() {
            Some(libc::EINVAL) => Outcome::Failed("this node has a blackhole route for it".into()),
            _ => blame(error),
        };
        stream.inspect(tcp::send_without_delay).map_err(blame_route)
    }

    /// The server's address, for a test without a connection.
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
