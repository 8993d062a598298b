//! One look into one cache, within the rate.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::time::Duration;

use audience::Micros;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use wire::{Header, Name, Rcode, Response, Rtype, Section, name};

/// How long a reply from the cache is waited for, and one that has to be fetched. Each is asked for twice at most.
const CACHE_TIMEOUT: Duration = Duration::from_secs(1);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);

/// The bytes that a random label takes in a name.
const UNASKED_LEN: usize = 20;
const MAX_ZONE_LABELS: usize = 5;

pub type Exchange<'a> = Pin<Box<dyn Future<Output = io::Result<Vec<u8>>> + Send + 'a>>;

pub trait Network: Send + Sync {
    fn exchange<'a>(&'a self, resolver: SocketAddr, query: &'a ask::Query) -> Exchange<'a>;
    fn now(&self) -> Micros;
}

pub struct Internet;

impl Network for Internet {
    fn exchange<'a>(&'a self, resolver: SocketAddr, query: &'a ask::Query) -> Exchange<'a> {
        Box::pin(query.whole(resolver))
    }

    fn now(&self) -> Micros {
        net::Clock::SYSTEM.unix_micros()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seen {
    /// The seconds left to the name's own record; or to the SOA, where it has none.
    Hit(u32),
    /// The resolver has the zone itself, or made the answer up.
    Authoritative,
    /// A reply without an answer, and its code.
    Nothing(u16),
    Silence,
}

#[derive(Clone, Copy)]
pub struct Look {
    pub seen: Seen,
    /// Half way between the query and the reply.
    pub at: Instant,
    pub time: Micros,
}

#[derive(Clone, Copy, PartialEq)]
enum Recursion {
    Desired,
    NotDesired,
}

/// Sends the queries of a run, evenly spaced.
pub struct Asker {
    pub network: Box<dyn Network>,
    rtype: Rtype,
    spacing: Duration,
    /// When the next query may be sent.
    next: Mutex<Instant>,
}

impl Asker {
    pub fn new(network: Box<dyn Network>, rate: u32, rtype: Rtype) -> Self {
        Self { network, rtype, spacing: Duration::from_secs(1) / rate.max(1), next: Instant::now().into() }
    }

    /// Asks without recursion, which leaves the cache as it is.
    pub async fn look(&self, resolver: SocketAddr, name: &Name) -> Look {
        self.ask(resolver, name, self.rtype, Recursion::NotDesired).await
    }

    /// Asks with recursion, which puts the name into the cache.
    pub async fn fill(&self, resolver: SocketAddr, name: &Name) -> Look {
        self.ask(resolver, name, self.rtype, Recursion::Desired).await
    }

    /// Looks twice for a name below this one that nobody has asked for. Both looks must be misses.
    ///
    /// In a stub zone, Unbound resolves even without recursion for as long as it lacks the zone's NS set. So a resolver that
    /// does so is asked for the sets above the name, and tried once more.
    pub async fn look_for_nothing(&self, resolver: SocketAddr, name: &Name) -> [Seen; 2] {
        let twice = async || {
            let above = name::suffixes(name.wire())
                .find(|above| above.len() + UNASKED_LEN <= name::MAX_LEN)
                .unwrap_or(name::ROOT);
            let label = format!("census-{:012x}", fastrand::u64(..1 << 48));
            let unasked = Name::from_wire(&[&[label.len() as u8], label.as_bytes(), above].concat());
            let first = self.look(resolver, &unasked).await.seen;
            sleep(Duration::from_secs(1)).await;
            [first, self.look(resolver, &unasked).await.seen]
        };
        let seen = twice().await;
        if !matches!(seen[0], Seen::Hit(_)) {
            return seen;
        }
        for labels in 1..name::labels(name.wire()).min(MAX_ZONE_LABELS + 1) {
            self.ask(resolver, &Name::from_wire(name::last_labels(name.wire(), labels)), Rtype::NS, Recursion::Desired)
                .await;
        }
        twice().await
    }

    async fn ask(&self, resolver: SocketAddr, name: &Name, rtype: Rtype, recursion: Recursion) -> Look {
        let recurses = recursion == Recursion::Desired;
        let once = || async {
            let turn = {
                let mut next = self.next.lock();
                *next = Instant::now().max(*next) + self.spacing;
                *next - self.spacing
            };
            sleep_until(turn).await;
            let query = ask::Query::new(
                name.wire(),
                rtype,
                Some(ask::Edns { udp_size: wire::MAX_UDP_LEN as u16, dnssec_ok: false }),
            );
            let query = query.with_flags(if recurses { Header::RECURSION_DESIRED } else { 0 });
            let sent = Instant::now();
            let reply =
                timeout(if recurses { FETCH_TIMEOUT } else { CACHE_TIMEOUT }, self.network.exchange(resolver, &query))
                    .await;
            let response = reply.ok().and_then(|reply| Response::parse(&reply.ok()?).ok());
            let half = sent.elapsed() / 2;
            let time = self.network.now().saturating_sub(half.as_micros() as Micros);
            Look { seen: response.map_or(Seen::Silence, |response| read(&response, name)), at: sent + half, time }
        };
        match once().await {
            Look { seen: Seen::Silence, .. } => once().await,
            look => look,
        }
    }
}

fn read(response: &Response, name: &Name) -> Seen {
    let answer = response.sets(Section::Answer).iter().find(|set| set.owner == *name);
    let soa = || response.sets(Section::Authority).iter().find(|set| set.rtype == Rtype::SOA);
    match answer.or_else(soa) {
        _ if ![Rcode::NoError as u16, Rcode::NxDomain as u16].contains(&response.rcode) => {
            Seen::Nothing(response.rcode)
        }
        _ if response.header.has(Header::AUTHORITATIVE) => Seen::Authoritative,
        Some(set) => Seen::Hit(set.ttl),
        None => Seen::Nothing(response.rcode),
    }
}
