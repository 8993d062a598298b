//! One question to one server, with the ways round its shortcomings.
//!
//! Identical queries are sent once. Each one more in flight would be one more chance for a forged reply (RFC 5452).

use std::fmt;
use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use ipnet::IpNet;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout};
use wire::observed::Broken;
use wire::{ClientSubnet, Header, Name, Rcode, Response, Rtype, Transport};

use super::servers::Servers;
use crate::counters::{ClassCounters, Event, OfClass};
use crate::engine::Engine;
use crate::network::{Network, Server};

/// How long a reply is still taken.
const LIFE: Duration = Duration::from_secs(4);
/// To one server that the operator has not named, so that a dead zone under a flood cannot take every socket.
const MAX_AT_ONCE: usize = 1000;
const CROWDS: usize = 1 << 14;
const MIXED: u64 = 0;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Errand {
    pub address: SocketAddr,
    pub name: Name,
    pub rtype: Rtype,
    pub subnet: Option<IpNet>,
    pub is_forwarded: bool,
    /// Then a forwarder is asked not to (RFC 6840, section 5.9).
    pub checks_itself: bool,
    /// How often it has been sent before.
    pub repeat: u8,
}

#[derive(Clone)]
pub struct Reply {
    pub response: Arc<Response>,
    /// Absent unless the subnet went with the query.
    pub scope: Option<u8>,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Fault {
    Silent,
    NoRoute,
    /// It is to be asked without.
    Subnet,
    /// It did reply, but not in a way that can be used.
    BadReply(String),
    Other(String),
}

impl Fault {
    /// TCP is used only after a reply over UDP.
    fn of(error: &std::io::Error, transport: Transport) -> Self {
        let cause = input::cause(error);
        match transport {
            _ if net::tcp::is_unroutable(error) => Self::NoRoute,
            Transport::Udp => Self::Other(format!("failed: {cause}")),
            Transport::Tcp => Self::BadReply(format!("sent a truncated reply, and failed over TCP: {cause}")),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Silent => "did not reply",
            Self::NoRoute => "cannot be reached from this host",
            Self::Subnet => "does not take a subnet",
            Self::BadReply(why) | Self::Other(why) => why,
        })
    }
}

type Outcome = Arc<OnceCell<Result<Reply, Fault>>>;

pub struct Upstream {
    pub network: Arc<dyn Network>,
    pub servers: Servers,
    /// By server.
    flying: Mutex<HashMap<SocketAddr, HashMap<Errand, Outcome>>>,
    /// By the hash of a question: each query for it that has a subnet holds a reference. The number is the hash of their
    /// subnet, or [`MIXED`].
    crowds: Box<[Arc<AtomicU64>]>,
    hasher: RandomState,
}

/// One job's interest in a query. The last to lose it takes the query off the list.
struct Interest<'a>(&'a Upstream, &'a Errand, Option<Outcome>);

impl Drop for Interest<'_> {
    fn drop(&mut self) {
        let mut flying = self.0.flying.lock();
        if self.2.take().is_some_and(|outcome| Arc::strong_count(&outcome) == 2)
            && flying
                .get_mut(&self.1.address)
                .is_some_and(|errands| errands.remove(self.1).is_some() && errands.is_empty())
        {
            flying.remove(&self.1.address);
        }
    }
}

impl Upstream {
    pub fn new(network: Arc<dyn Network>) -> Self {
        let crowds = (0..CROWDS).map(|_| Arc::default()).collect();
        Self { network, servers: Servers::default(), flying: Mutex::default(), crowds, hasher: RandomState::default() }
    }

    /// `is_learnt` says that the server comes from a referral.
    pub(super) async fn exchange(
        &self,
        engine: &Engine,
        server: (&Server, bool),
        errand: Errand,
        counters: &ClassCounters,
    ) -> Result<Reply, Fault> {
        match self.merged(engine, server, &errand, counters).await {
            Err(Fault::Subnet) => self.merged(engine, server, &Errand { subnet: None, ..errand }, counters).await,
            outcome => outcome,
        }
    }

    async fn merged(
        &self,
        engine: &Engine,
        (server, is_learnt): (&Server, bool),
        errand: &Errand,
        counters: &ClassCounters,
    ) -> Result<Reply, Fault> {
        let outcome = {
            let mut flying = self.flying.lock();
            let errands = flying.entry(errand.address).or_default();
            (!is_learnt || errands.len() < MAX_AT_ONCE).then(|| errands.entry(errand.clone()).or_default().clone())
        };
        let interest = Interest(self, errand, outcome);
        let Some(outcome) = &interest.2 else { return Err(Fault::Other("has too many queries waiting".into())) };
        let ask = || async {
            let outcome = timeout(LIFE, self.ask(engine, server, errand, counters)).await.unwrap_or(Err(Fault::Silent));
            if let Err(fault) = &outcome
                && *fault != Fault::Subnet
            {
                self.servers.note_failure(server.address, engine.now());
                (*fault == Fault::Silent).then(|| engine.counters.note(Event::Unanswered));
            }
            outcome
        };
        outcome.get_or_init(ask).await.clone()
    }

    fn join_crowd(&self, errand: &Errand, subnet: IpNet) -> Arc<AtomicU64> {
        let crowd = self.crowds[self.hasher.hash_one((&errand.name, errand.rtype)) as usize % CROWDS].clone();
        let own = self.hasher.hash_one(subnet);
        let is_alone = Arc::strong_count(&crowd) == 2;
        crowd.update(Relaxed, Relaxed, |others| if is_alone || others == own { own } else { MIXED });
        crowd
    }

    /// Each turn gives something up: UDP, or EDNS.
    async fn ask(
        &self,
        engine: &Engine,
        server: &Server,
        errand: &Errand,
        counters: &ClassCounters,
    ) -> Result<Reply, Fault> {
        let subnet =
            errand.subnet.map(|subnet| ClientSubnet { address: Some(subnet.addr()), source_len: subnet.prefix_len() });
        // Queries that differ only in their subnets are as many chances for a forged reply that has none (CVE-2025-5994).
        let crowd = errand.subnet.map(|subnet| self.join_crowd(errand, subnet));
        let mut transport = Transport::Udp;
        let mut has_edns = true;
        let flags = Header::RECURSION_DESIRED | if errand.checks_itself { Header::CHECKING_DISABLED } else { 0 };
        loop {
            let query = ask::Query::new(
                errand.name.wire(),
                errand.rtype,
                has_edns.then_some(ask::Edns { udp_size: wire::MAX_UDP_LEN as u16, dnssec_ok: true }),
            );
            let query = query.with_flags(if errand.is_forwarded { flags } else { 0 }).with_subnet(subnet);
            let sent = Instant::now();
            counters.add(OfClass::Upstream as usize);
            let bytes = self.network.exchange(server, &query, transport).await;
            let bytes = bytes.map_err(|error| Fault::of(&error, transport))?;
            let parsed = Response::parse(&bytes);
            let rcode = match &parsed {
                Ok(response) => response.rcode,
                Err(_) => Header::parse(&bytes).map_or(0, |header| header.flags & 0xf),
            };
            let has = |rcodes: &[Rcode]| rcodes.iter().any(|known| *known as u16 == rcode);
            if transport == Transport::Udp {
                self.servers.note_reply(server.address, sent.elapsed(), engine.now());
                // Some servers and firewalls cut a reply off without setting TC.
                let is_cut = matches!(parsed, Err(Broken::Short)) && has(&[Rcode::NoError, Rcode::NxDomain]);
                if ask::is_truncated(&bytes) || is_cut {
                    transport = Transport::Tcp;
                    continue;
                }
            }
            // RFC 6891 has a server that lacks EDNS say FORMERR without an OPT record. Many copy the query's OPT record
            // back, say something else, or garble the reply.
            let rejects_edns = has_edns
                && match &parsed {
                    Ok(response) if has(&[Rcode::ServFail]) => !response.has_edns,
                    Ok(_) => has(&[Rcode::FormErr, Rcode::NotImp, Rcode::BadVers]),
                    Err(_) => true,
                };
            if subnet.is_some() && (rejects_edns || has(&[Rcode::Refused])) {
                return Err(Fault::Subnet);
            } else if rejects_edns {
                has_edns = false;
                continue;
            }
            let response = match parsed {
                Ok(response) if response.header.has(Header::TRUNCATED) => Err("sent a truncated reply over TCP too"),
                Ok(response) if response.header.is_standard() => Ok(response),
                _ => Err("sent a reply that cannot be read"),
            };
            let response = response.map_err(|why| Fault::BadReply(why.into()))?;
            // RFC 7871, sections 7.1.3 and 7.3.
            let is_wrong_echo = response.subnet.map_or(
                crowd.as_ref().is_some_and(|crowd| Arc::strong_count(crowd) > 2 && crowd.load(Relaxed) == MIXED),
                |(echo, _)| echo != subnet,
            );
            if subnet.is_some() && is_wrong_echo {
                return Err(Fault::Subnet);
            }
            let scope = subnet.map(|_| response.subnet.map_or(0, |(_, scope)| scope));
            return Ok(Reply { response: response.into(), scope });
        }
    }
}
