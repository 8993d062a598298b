//! Queries that others answer: those of another shard, and what no service answers in a zone in front of other servers.
//!
//! For the latter the query is made anew from its question alone, without recursion, so nothing of the client's can pass as ours.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use listen::Deferred;
use net::descriptors::{self, Use};
use plan::Forward;
use protocol::Forwarded;
use shares::{Party, Place, Pool};
use tokio::time::{sleep, timeout};
use wire::observed::{Broken, Observed};
use wire::{FoldedName, HEADER_LEN, Query, Rcode, Reply, Rtype, Transport};
use zone::{Catalog, Holding};

use super::snapshot::Generation;
use crate::sharing::shards::ShardRouter;

/// The most queries that are forwarded at once, each of which holds a socket. As many more may be passed to shards.
pub(super) const MAX_AT_ONCE: usize = 1024;
/// The time for all the servers behind together, which is less than a resolver waits.
const FORWARD_TIMEOUT: Duration = Duration::from_secs(2);
const OPT_LEN: usize = 11;
/// Flags in the third byte of a header.
const AUTHORITATIVE: u8 = 0x04;
const TRUNCATED: u8 = 0x02;

/// Sends queries on to other servers. All workers share one.
#[derive(Default)]
pub struct Forwarder {
    to_servers: Pool,
    to_shards: Pool,
    results: Results,
    /// It is weak because the router leads back to steering, which has this forwarder.
    shard_router: OnceLock<Weak<ShardRouter>>,
}

/// How many forwarded queries have ended in each way.
#[derive(Default)]
struct Results {
    answered: AtomicU64,
    failed: AtomicU64,
    /// These were not sent, because too many were under way.
    busy: AtomicU64,
}

impl Results {
    fn count(&self, reply: Option<&[u8]>) {
        let counter = if reply.is_some() { &self.answered } else { &self.failed };
        counter.fetch_add(1, Relaxed);
    }
}

/// A client's query, with what its reply needs beside the records.
pub struct ClientQuery<'a> {
    pub query: &'a Query<'a>,
    pub source: IpAddr,
    pub transport: Transport,
    pub cookie: Option<&'a flood::Cookie>,
}

impl Forwarder {
    /// Asks the servers behind a zone. Returns nothing if the zone, its servers or the client's network have their share
    /// of the queries under way.
    pub fn start(
        self: &Arc<Self>,
        generation: &Arc<Generation>,
        zone: usize,
        ClientQuery { query, source, transport, cookie }: ClientQuery<'_>,
        nsid: &[u8],
    ) -> Option<Deferred> {
        let forward = &generation.plan.forwards[zone];
        let parties =
            [Party::new("zone", &forward.zone), Party::new("servers", &forward.servers), Party::site_network(source)];
        let max_sockets = MAX_AT_ONCE.min(descriptors::share(Use::Forwarding));
        let place = self.count_if_busy(self.to_servers.take(max_sockets, parties))?;
        // Our own reply without records: its question and OPT record frame whatever comes from behind.
        let mut frame = vec![0; 512];
        let len = Reply::new(query, nsid, &mut frame).with_cookie(cookie).finish(Rcode::ServFail, 0);
        frame.truncate(len);
        let question_end = HEADER_LEN + query.name.len() + 4;
        let limit = query.reply_limit(transport);
        // The server behind is offered the room that is left once our OPT record has taken the place of its own.
        let room = (limit.min(wire::MAX_UDP_LEN) + OPT_LEN - (len - question_end)).max(512) as u16;
        let edns = query.edns.map(|edns| ask::Edns { udp_size: room, dnssec_ok: edns.dnssec_ok });
        let asked = ask::Query::new(query.name, query.rtype, edns);
        let forwarder = self.clone();
        let generation = generation.clone();
        Some(Box::pin(async move {
            let plan = &generation.plan;
            let reply = consult(&plan.forwards[zone], &asked, transport).await;
            let steered = (!generation.is_signed(zone)).then_some(&plan.catalog);
            let reply = reply.and_then(|reply| splice(&frame, question_end, &reply, limit, steered).ok());
            forwarder.results.count(reply.as_deref());
            drop(place);
            reply.unwrap_or(frame)
        }))
    }

    pub fn set_shard_router(&self, router: &Arc<ShardRouter>) {
        self.shard_router.get_or_init(|| Arc::downgrade(router));
    }

    /// Asks a member of another shard. `fallback` is the reply if no member gives one.
    #[cold]
    pub fn to_shard(
        self: &Arc<Self>,
        shard: &str,
        query: Forwarded,
        fallback: &[u8],
        cookie: Option<flood::Cookie>,
    ) -> Option<Deferred> {
        let parties = [Party::new("shard", shard), Party::site_network(query.source)];
        let place = self.count_if_busy(self.to_shards.take(MAX_AT_ONCE, parties))?;
        let router = self.shard_router.get()?.upgrade()?;
        let forwarder = self.clone();
        let fallback = fallback.to_vec();
        let shard = shard.to_owned();
        Some(Box::pin(async move {
            let reply = timeout(FORWARD_TIMEOUT, router.forward(&shard, query)).await.unwrap_or_default();
            // A member that does not have the zone yet refuses.
            let reply = reply.filter(|reply| reply.len() > HEADER_LEN && reply[3] & 0xf == fallback[3] & 0xf);
            forwarder.results.count(reply.as_deref());
            drop(place);
            reply.map_or(fallback, |reply| with_cookie(reply, cookie))
        }))
    }

    /// Returns once no forwarded query is under way.
    pub async fn idle(&self) {
        let all_ended = async {
            while self.to_servers.in_use() + self.to_shards.in_use() > 0 {
                sleep(Duration::from_millis(10)).await;
            }
        };
        // A query that outlasts the timeout is of no more use to its resolver.
        let _ = timeout(FORWARD_TIMEOUT, all_ended).await;
    }

    fn count_if_busy(&self, place: Option<Place>) -> Option<Place> {
        if place.is_none() {
            self.results.busy.fetch_add(1, Relaxed);
        }
        place
    }

    pub fn results(&self) -> impl Iterator<Item = (String, u64)> {
        let Results { answered, failed, busy } = &self.results;
        let named = [("answered", answered), ("failed", failed), ("busy", busy)];
        named.into_iter().map(|(name, count)| (name.into(), count.load(Relaxed)))
    }
}

/// Puts this node's cookie in place of a member's, which ends its reply: it is to this node that the client will show it.
fn with_cookie(mut reply: Vec<u8>, cookie: Option<flood::Cookie>) -> Vec<u8> {
    // A cookie has 24 bytes, of which the first 8 are the client's and so the same in both.
    if let Some(ours) = cookie
        && let Some(theirs) = reply.last_chunk_mut::<24>()
        && theirs[..8] == ours[..8]
    {
        *theirs = ours;
    }
    reply
}

/// The first reply, in the order of the servers, that is about the zone and not about the server.
pub(super) async fn consult(forward: &Forward, query: &ask::Query, transport: Transport) -> Option<Vec<u8>> {
    for server in &forward.servers {
        let exchange = async {
            if transport == Transport::Tcp { query.whole(*server).await } else { query.over_udp(*server, None).await }
        };
        if let Ok(Ok(reply)) = timeout(FORWARD_TIMEOUT / forward.servers.len() as u32, exchange).await
            && [Rcode::NoError, Rcode::NxDomain, Rcode::YxDomain].iter().any(|code| *code as u8 == reply[3] & 0xf)
            && (reply[2] & (AUTHORITATIVE | TRUNCATED) != 0 || refers_below(&reply, forward.zone.wire()) == Ok(true))
        {
            return Some(reply);
        }
    }
    None
}

/// A server that lacks the zone refers upwards, or answers from its cache.
fn refers_below(reply: &[u8], zone: &[u8]) -> Result<bool, Broken> {
    let mut message = Observed::new(reply)?;
    let mut owner = Vec::new();
    message.question(&mut Vec::new())?;
    let first = message.record(true)?;
    message.name_at(first.owner_at, &mut owner)?;
    let is_below = owner.len() > zone.len() && wire::name::is_within(&owner, zone);
    Ok(message.counts[1] == 0 && first.rtype == Rtype::NS && is_below)
}

/// Puts the records of `reply` into `frame`, whose question ends at `question_end`.
///
/// The server behind does not know the services, and what it says of their names is wrong. Pointers lead only backwards,
/// so the records are cut off where that begins, and the resolver asks us for the rest.
fn splice(
    frame: &[u8],
    question_end: usize,
    reply: &[u8],
    limit: usize,
    catalog: Option<&Catalog>,
) -> Result<Vec<u8>, Broken> {
    let mut message = Observed::new(reply)?;
    message.question(&mut Vec::new())?;
    let holding = |name: &[u8]| catalog.map(|catalog| catalog.holding(FoldedName::new(name).wire()));
    let holding_at = |message: &Observed<'_>, at: usize| {
        let mut name = Vec::new();
        message.name_at(at, &mut name)?;
        // No host has such a name, so a wildcard service is not meant for it: `_domainkey`, `_acme-challenge`.
        let is_host = wire::name::suffixes(&name).all(|suffix| suffix.get(1) != Some(&b'_'));
        Ok(holding(&name).filter(|holding| is_host || *holding != Holding::Service))
    };
    let is_ours = |holding| matches!(holding, Some(Holding::Service | Holding::Delegated));
    let mut rcode = reply[3] & 0xf;
    let mut flags = reply[2] & (AUTHORITATIVE | TRUNCATED);
    // The records that are kept, in the answer, authority and additional sections.
    let mut counts = [0u16; 3];
    let mut cut = question_end;
    let [_, given @ ..] = message.counts;
    // The records of a truncated reply may be cut off, so none is taken.
    let given = if ask::is_truncated(reply) { [0; 3] } else { given };
    for section in (0..3).flat_map(|section| std::iter::repeat_n(section, given[section].into())) {
        let record = message.record(true)?;
        let is_steered = matches!(record.rtype, Rtype::A | Rtype::AAAA | Rtype::CNAME)
            && is_ours(holding_at(&message, record.owner_at)?);
        if record.rtype == Rtype::OPT || is_steered {
            rcode = if section == 0 { 0 } else { rcode };
            break;
        }
        counts[section] += 1;
        cut = message.position();
        if section == 0 && record.rtype == Rtype::CNAME && is_ours(holding_at(&message, record.data_at)?) {
            rcode = 0;
            break;
        }
    }
    // A service's name exists, and so does every name above it.
    if counts[0] == 0
        && rcode == Rcode::NxDomain as u8
        && matches!(holding(&frame[HEADER_LEN..question_end - 4]), Some(Holding::Service | Holding::Static))
    {
        rcode = 0;
    }
    if cut + frame.len() - question_end > limit {
        flags |= TRUNCATED;
        counts = [0; 3];
        cut = question_end;
    }
    counts[2] += u16::from(frame.len() > question_end);
    let mut whole =
        [&frame[..question_end], reply.get(question_end..cut).ok_or(Broken::Short)?, &frame[question_end..]].concat();
    whole[2] |= flags;
    whole[3] = whole[3] & 0xf0 | rcode;
    whole[6..HEADER_LEN].copy_from_slice(counts.map(u16::to_be_bytes).as_flattened());
    Ok(whole)
}
