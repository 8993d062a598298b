//! One question to one server, with the ways round its shortcomings.
//!
//! Identical queries are sent once. Each one more in flight would be one more chance for a forged reply (RFC 5452).

use std::collections::hash_map::Entry;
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
use shares::{Party, Place, Pool, Pools};
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout};
use wire::observed::Broken;
use wire::{ClientSubnet, Header, Name, Rcode, Response, Rtype, Transport};

use super::JobParties;
use super::servers::Servers;
use crate::counters::{Event, OfClass};
use crate::domains;
use crate::engine::{Engine, View};
use crate::network::{Network, Server};

/// How long a reply is still taken.
const REPLY_TIMEOUT: Duration = Duration::from_secs(4);
/// The most queries at once to one server that the operator has not named. One client's names in `example.com` have
/// three parties: the client, `com` and `example.com`. So they get 2,000 / (1 + 3/4), or some 1,100.
const MAX_AT_ONCE: usize = 2000;
const SUBNET_SLOTS: usize = 1 << 14;
/// Marks a slot whose queries have different subnets.
const MIXED: u64 = 0;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct UpstreamQuery {
    pub address: SocketAddr,
    pub name: Name,
    pub rtype: Rtype,
    pub subnet: Option<IpNet>,
    pub is_forwarded: bool,
    /// This resolver validates, so a forwarder is asked not to (RFC 6840, section 5.9).
    pub validates_locally: bool,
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
    /// The query was not sent, since its server, its domain or its client has its share of those in flight.
    NoRoom,
    /// The server does not take the subnet, and is to be asked without it.
    Subnet,
    /// The server did reply, but not in a way that can be used.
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
            Self::NoRoom => "has too many queries waiting",
            Self::Subnet => "does not take a subnet",
            Self::BadReply(why) | Self::Other(why) => why,
        })
    }
}

type Outcome = Arc<OnceCell<Result<Reply, Fault>>>;

/// A query that has been sent, and the places that it holds until nobody waits for it.
struct InFlight {
    outcome: Outcome,
    _at_server: Option<Place>,
    _socket: Option<Place>,
}

pub struct Upstream {
    pub network: Arc<dyn Network>,
    pub servers: Servers,
    in_flight: Mutex<HashMap<UpstreamQuery, InFlight>>,
    by_server: Pools,
    sockets: Pool,
    /// Shows whether one question is in flight with several subnets. A question's hash picks a slot, and each query for
    /// it that has a subnet holds a reference to that slot. The slot's value is the hash of their subnet, or [`MIXED`].
    subnet_slots: Box<[Arc<AtomicU64>]>,
    hasher: RandomState,
}

/// One job's interest in a query. The last to lose it takes the query off the list.
struct Interest<'a> {
    upstream: &'a Upstream,
    query: &'a UpstreamQuery,
    /// It is taken only on drop, so that its count of references falls while the list is locked.
    outcome: Option<Outcome>,
}

impl Drop for Interest<'_> {
    fn drop(&mut self) {
        let mut in_flight = self.upstream.in_flight.lock();
        // The list holds one reference, and this interest another.
        let is_last = self.outcome.take().is_some_and(|outcome| Arc::strong_count(&outcome) == 2);
        if is_last {
            in_flight.remove(self.query);
        }
    }
}

impl Upstream {
    pub fn new(network: Arc<dyn Network>) -> Self {
        let subnet_slots = (0..SUBNET_SLOTS).map(|_| Arc::default()).collect();
        Self {
            network,
            servers: Servers::default(),
            in_flight: Mutex::default(),
            by_server: Pools::default(),
            sockets: Pool::default(),
            subnet_slots,
            hasher: RandomState::default(),
        }
    }

    pub fn sockets_in_use(&self) -> usize {
        self.sockets.in_use()
    }

    /// Joins a query if it is listed, and otherwise lists it if `admit` finds room. If not, the interest has no outcome.
    fn join<'a>(&'a self, query: &'a UpstreamQuery, admit: impl FnOnce() -> Option<InFlight>) -> Interest<'a> {
        let mut in_flight = self.in_flight.lock();
        let outcome = match in_flight.entry(query.clone()) {
            Entry::Occupied(listed) => Some(listed.get().outcome.clone()),
            Entry::Vacant(unlisted) => admit().map(|new| unlisted.insert(new).outcome.clone()),
        };
        Interest { upstream: self, query, outcome }
    }

    fn join_subnet_slot(&self, query: &UpstreamQuery, subnet: IpNet) -> Arc<AtomicU64> {
        let slot = self.subnet_slots[self.hasher.hash_one((&query.name, query.rtype)) as usize % SUBNET_SLOTS].clone();
        let hash = self.hasher.hash_one(subnet);
        let is_alone = Arc::strong_count(&slot) == 2;
        slot.update(Relaxed, Relaxed, |others| if is_alone || others == hash { hash } else { MIXED });
        slot
    }
}

/// The asking of one server.
pub struct Exchange<'a> {
    pub engine: &'a Engine,
    pub view: &'a View,
    pub server: Server,
    /// The digest of the zone that the server is asked about.
    pub zone: u64,
    /// The server comes from a referral, and not from the operator.
    pub is_from_referral: bool,
    /// The class on whose behalf it is asked.
    pub class: usize,
    pub parties: JobParties,
}

impl Exchange<'_> {
    pub async fn run(&self, query: UpstreamQuery) -> Result<Reply, Fault> {
        match self.ask_or_join(&query).await {
            Err(Fault::Subnet) => self.ask_or_join(&UpstreamQuery { subnet: None, ..query }).await,
            outcome => outcome,
        }
    }

    async fn ask_or_join(&self, query: &UpstreamQuery) -> Result<Reply, Fault> {
        let engine = self.engine;
        let interest = engine.upstream.join(query, || self.admit(query));
        let Some(outcome) = &interest.outcome else { return Err(Fault::NoRoom) };
        let ask = || async {
            timeout(REPLY_TIMEOUT, self.ask(query)).await.unwrap_or_else(|_| {
                engine.counters.note(Event::Unanswered);
                Err(Fault::Silent)
            })
        };
        outcome.get_or_init(ask).await.clone()
    }

    /// Takes the places that a new query needs. Queries over TLS share one connection, and need no socket.
    fn admit(&self, query: &UpstreamQuery) -> Option<InFlight> {
        let upstream = &self.engine.upstream;
        let server = Party::new("server", query.address);
        let parties =
            domains::parties(query.name.wire(), query.rtype, &self.view.rules.routes).chain(self.parties.iter());
        let mut at_server = None;
        if self.is_from_referral {
            at_server = Some(upstream.by_server.take(server, MAX_AT_ONCE, parties.clone())?);
        }
        let mut socket = None;
        if self.server.tls.is_none() {
            // The servers that the operator has named are told apart by their routes.
            let parties = parties.chain(self.is_from_referral.then_some(server));
            socket = Some(upstream.sockets.take(upstream.network.max_sockets(), parties)?);
        }
        Some(InFlight { outcome: Outcome::default(), _at_server: at_server, _socket: socket })
    }

    /// Each time round the loop gives something up: UDP, or EDNS.
    async fn ask(&self, wanted: &UpstreamQuery) -> Result<Reply, Fault> {
        let Self { engine, server, zone, .. } = self;
        let counters = &self.view.counters[self.class];
        let upstream = &engine.upstream;
        let subnet =
            wanted.subnet.map(|subnet| ClientSubnet { address: Some(subnet.addr()), source_len: subnet.prefix_len() });
        // Queries that differ only in their subnets are as many chances for a forged reply that has none (CVE-2025-5994).
        let slot = wanted.subnet.map(|subnet| upstream.join_subnet_slot(wanted, subnet));
        let mut transport = Transport::Udp;
        let mut has_edns = true;
        let flags = Header::RECURSION_DESIRED | if wanted.validates_locally { Header::CHECKING_DISABLED } else { 0 };
        loop {
            let query = ask::Query::new(
                wanted.name.wire(),
                wanted.rtype,
                has_edns.then_some(ask::Edns { udp_size: wire::MAX_UDP_LEN as u16, dnssec_ok: true }),
            );
            let query = query.with_flags(if wanted.is_forwarded { flags } else { 0 }).with_subnet(subnet);
            let sent = Instant::now();
            counters.add(OfClass::Upstream as usize);
            let bytes = upstream.network.exchange(server, &query, transport).await;
            let bytes = bytes.map_err(|error| Fault::of(&error, transport))?;
            let parsed = Response::parse(&bytes);
            let rcode = match &parsed {
                Ok(response) => response.rcode,
                Err(_) => Header::parse(&bytes).map_or(0, |header| header.flags & 0xf),
            };
            let has_rcode = |rcodes: &[Rcode]| rcodes.iter().any(|known| *known as u16 == rcode);
            if transport == Transport::Udp {
                if !wanted.is_forwarded {
                    upstream.servers.note_reply(server.address, *zone, sent.elapsed(), engine.now());
                } else if !has_rcode(&[Rcode::ServFail]) {
                    // A forwarder's SERVFAIL takes as long as it waits for the zone, and says nothing of its own speed.
                    upstream.servers.note_forwarders_reply(server.address, *zone, sent.elapsed(), engine.now());
                }
                // Some servers and firewalls cut a reply off without setting TC.
                let is_cut = matches!(parsed, Err(Broken::Short)) && has_rcode(&[Rcode::NoError, Rcode::NxDomain]);
                if ask::is_truncated(&bytes) || is_cut {
                    transport = Transport::Tcp;
                    continue;
                }
            }
            // RFC 6891 has a server that lacks EDNS say FORMERR without an OPT record. Many copy the query's OPT record
            // back, say something else, or garble the reply.
            let rejects_edns = has_edns
                && match &parsed {
                    Ok(response) if has_rcode(&[Rcode::ServFail]) => !response.has_edns,
                    Ok(_) => has_rcode(&[Rcode::FormErr, Rcode::NotImp, Rcode::BadVers]),
                    Err(_) => true,
                };
            if subnet.is_some() && (rejects_edns || has_rcode(&[Rcode::Refused])) {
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
            let is_wrong_echo = match response.subnet {
                Some((echo, _)) => echo != subnet,
                // A reply without the option is believed only while no query with another subnet could have brought it.
                None => slot.as_ref().is_some_and(|slot| Arc::strong_count(slot) > 2 && slot.load(Relaxed) == MIXED),
            };
            if subnet.is_some() && is_wrong_echo {
                return Err(Fault::Subnet);
            }
            let scope = subnet.map(|_| response.subnet.map_or(0, |(_, scope)| scope));
            return Ok(Reply { response: response.into(), scope });
        }
    }
}
