//! The answer path: bytes to bytes, with no lock, no allocation and no socket. Only a forwarded query leaves it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use flood::Verdict;
use listen::{Action, Deferred};
use protocol::Forwarded;
use steer::{Chooser, Client, Lane};
use wire::{CLASS_ANY, CLASS_IN, Fault, FoldedName, Header, Owner, Query, Rcode, Reply, Rtype, Section, Transport};
use zone::{RecordSet, Services, Variants};

use crate::answering::answer_builder::{AnswerBuilder, record_set};
use crate::answering::counters::{Outcome, WorkerCounters};
use crate::answering::exchange::is_about_a_zone;
use crate::answering::forward::{ClientQuery, Forwarder};
use crate::answering::guard::{Admission, Arrival, Guard};
use crate::answering::observations::{LocalPin, ObservationSender, ServiceQuery};
use crate::answering::shards::Home;
use crate::answering::snapshot::{ServedService, Snapshot};

/// Short, so that resolvers soon go back to all of a zone's servers when a group is lost.
const SHARD_TTL: u32 = 300;
/// For the rate limit, all replies that come from no zone are alike.
pub(crate) const ERRORS: u64 = 0;
/// What the server behind will say is not known when the limit is applied. So a zone's names are dealt into so many
/// groups: one name has the usual limit, made-up names have a bound, and a busy resolver has room.
const FORWARDED_GROUPS: u64 = 16;

/// One worker's means of answering.
pub struct Responder {
    pub(crate) current: Arc<ArcSwap<Snapshot>>,
    counters: Arc<WorkerCounters>,
    nsid: Box<[u8]>,
    workspace: Workspace,
    forwarder: Arc<Forwarder>,
    variants: Variants,
    pub(crate) transfer_server: Option<Arc<crate::zones::TransferServer>>,
    pub(crate) guard: Option<Arc<Guard>>,
    /// It answers what other authorities pass on.
    pub(crate) is_delegate: bool,
}

struct Workspace {
    worker: usize,
    chooser: Chooser,
    observations: ObservationSender,
    records: Vec<u8>,
}

/// How far a query has got when the answer path is done with it.
pub(crate) enum Answer {
    /// The reply is in the buffer, or there is to be none.
    Now(Outcome),
    Later(Deferred),
    Stream(listen::Stream),
}

impl listen::Responder for Responder {
    #[inline]
    fn respond(&mut self, query: &[u8], source: IpAddr, transport: Transport, out: &mut [u8]) -> Action {
        let (outcome, action) = match self.answer(query, source, transport, out) {
            Answer::Now(outcome @ Outcome::Replied { len, .. }) => (outcome, Action::Reply(len)),
            Answer::Now(outcome) => (outcome, Action::Silence),
            Answer::Later(reply) => (Outcome::Deferred, Action::Later(reply)),
            Answer::Stream(messages) => (Outcome::Deferred, Action::Stream(messages)),
        };
        self.counters.count(transport, outcome);
        action
    }

    fn round_trip(&mut self, peer: IpAddr, time: Duration) {
        if self.current.load().generation.plan.topology.measuring.passive {
            self.workspace.observations.round_trip(peer, 1000.0 * time.as_secs_f64());
        }
    }
}

impl Responder {
    pub(crate) fn new(
        current: Arc<ArcSwap<Snapshot>>,
        worker: usize,
        counters: Arc<WorkerCounters>,
        observations: ObservationSender,
        forwarder: Arc<Forwarder>,
        nsid: &str,
    ) -> Self {
        let records = Vec::with_capacity(steer::MAX_ANSWERS * (2 + wire::name::MAX_LEN));
        let workspace = Workspace { worker, chooser: Chooser::new(fastrand::u64(..)), observations, records };
        Self {
            current,
            counters,
            nsid: nsid.as_bytes().into(),
            workspace,
            forwarder,
            variants: Variants::default(),
            transfer_server: None,
            guard: None,
            is_delegate: false,
        }
    }

    #[inline]
    pub(crate) fn arrival(&self) -> Arrival {
        if self.is_delegate { Arrival::PassedOn } else { Arrival::Direct }
    }

    #[inline]
    fn answer(&mut self, message: &[u8], source: IpAddr, transport: Transport, out: &mut [u8]) -> Answer {
        let Some(header) = Header::parse(message) else { return Answer::Now(Outcome::Short) };
        if header.is_response() {
            return Answer::Now(Outcome::Response);
        }
        let query = Query::parse(header, message);
        if (query.has_tsig || is_about_a_zone(&query))
            && query.fault.is_none()
            && query.edns.is_none_or(|it| it.version == 0)
        {
            return self.exchange(&query, message, source, transport, out);
        }
        self.look_up(&query, Some(message), source, transport, out)
    }

    /// `message` is the query as it came, if it may be passed on to another shard.
    #[inline]
    pub(crate) fn look_up(
        &mut self,
        query: &Query<'_>,
        message: Option<&[u8]>,
        source: IpAddr,
        transport: Transport,
        out: &mut [u8],
    ) -> Answer {
        let subnet = query.edns.and_then(|edns| edns.subnet);
        let admit = |guard| Guard::admit(guard, query, source, transport, self.arrival());
        let admission = self.guard.as_deref().map_or_else(Admission::default, admit);
        let cookie = admission.cookie.as_ref();
        let mut reply = Reply::new(query, &self.nsid, &mut out[..query.reply_limit(transport)]).with_cookie(cookie);
        let snapshot = self.current.load();
        let mut shard = None;
        let (mut rcode, scope, verdict) = match admission.rcode.or_else(|| refusal(query)) {
            Some(rcode) => (rcode, 0, admission.judge(|| ERRORS)),
            None if let Some(zone) = forwarded(&snapshot, query) => {
                let group = || wire::digest(0, FoldedName::new(query.name).wire()) % FORWARDED_GROUPS;
                let verdict = admission.judge(|| !(zone as u64 * FORWARDED_GROUPS + group()));
                let asked = ClientQuery { query, source, transport, cookie };
                if verdict == Verdict::Send
                    && let Some(reply) = self.forwarder.start(&snapshot.generation, zone, asked, &self.nsid)
                {
                    return Answer::Later(reply);
                }
                (if verdict == Verdict::Send { Rcode::ServFail } else { Rcode::NoError }, 0, verdict)
            }
            None => {
                let client = Client { source, subnet };
                let mut steering = ServiceChooser {
                    snapshot: &snapshot,
                    workspace: &mut self.workspace,
                    client,
                    scope: 0,
                    negative_ttl: u32::MAX,
                    is_delegate: self.is_delegate,
                    shard: None,
                    likeness: admission.is_limited().then_some((ERRORS, false)),
                };
                if reply.wants_dnssec() {
                    self.variants.set_now(snapshot.measured.now());
                }
                let catalog = &snapshot.generation.plan.catalog;
                let rcode = catalog.answer(query.name, query.rtype, &mut reply, &mut steering, &mut self.variants);
                shard = steering.shard;
                if self.is_delegate {
                    name_own_shard(&snapshot, query, &mut reply);
                }
                let likeness = steering.likeness.map_or(ERRORS, |(name, by_type)| {
                    let rtype = if by_type && reply.counts()[0] > 0 { query.rtype.0 } else { 0 };
                    name ^ if name == ERRORS { 0 } else { u64::from(rtype) << 8 | rcode as u64 }
                });
                (rcode, steering.scope, admission.judge(|| likeness))
            }
        };
        match verdict {
            Verdict::Send => {}
            Verdict::Drop => return Answer::Now(Outcome::Dropped),
            Verdict::Slip => (rcode, shard) = (slip(&mut reply, rcode, cookie.is_some()), None),
        }
        let fault = (rcode == Rcode::FormErr)
            .then(|| query.fault.or(admission.rcode.map(|_| Fault::Opt)).unwrap_or(Fault::Question));
        let truncated = reply.is_truncated();
        let len = reply.finish(rcode, scope);
        if let Some((shard, message)) = shard.zip(message) {
            let passed_on = Forwarded { query: message.into(), source, is_tcp: transport == Transport::Tcp };
            if let Some(reply) = self.forwarder.to_shard(shard, passed_on, &out[..len], admission.cookie) {
                return Answer::Later(reply);
            }
        }
        Answer::Now(Outcome::Replied {
            len,
            rcode,
            fault,
            truncated,
            client_subnet: subnet.is_some(),
            slipped: verdict == Verdict::Slip,
        })
    }
}

/// Empties the reply, and gives its code. A client that speaks cookies can ask again with the new one; others use TCP.
#[cold]
fn slip(reply: &mut Reply<'_>, rcode: Rcode, has_cookie: bool) -> Rcode {
    if has_cookie {
        reply.clear();
        return Rcode::BadCookie;
    }
    reply.truncate();
    // Without its SOA record, it must not pass for a denial.
    if rcode == Rcode::NxDomain { Rcode::NoError } else { rcode }
}

/// So that the resolver asks the group itself next time.
#[cold]
fn name_own_shard(Snapshot { generation, sharding, .. }: &Snapshot, query: &Query<'_>, reply: &mut Reply<'_>) {
    // The hint has no signature, which would have a validator refuse the whole reply.
    let is_unsigned =
        |zone: &&zone::Zone| !reply.wants_dnssec() || zone.with_latest(zone::Zone::signed_span) == Some(None);
    let zone = generation.plan.catalog.closest(FoldedName::new(query.name).wire()).filter(is_unsigned);
    let zone = zone.map(|zone| zone.origin().wire().len());
    if let (Some(zone), Some(sharding), [(1..), 0, 0]) = (zone, sharding, reply.counts()) {
        let servers = sharding.servers.iter().map(|name| name.wire());
        // They are only a hint, so they may be left out.
        let _ = reply.records(Section::Authority, Owner::Question(zone), Rtype::NS, SHARD_TTL, servers);
    }
}

/// Why a query is not looked up, if it is not. The order is that of RFC 8906's tests.
#[inline]
fn refusal(query: &Query<'_>) -> Option<Rcode> {
    if query.edns.is_some_and(|edns| edns.version > 0) {
        Some(Rcode::BadVers)
    } else if !query.header.is_standard() && !is_about_a_zone(query)
        || matches!(query.rtype, Rtype::MAILA | Rtype::MAILB | Rtype::TKEY)
    {
        Some(Rcode::NotImp)
    } else if query.fault.is_some() || matches!(query.rtype, Rtype::OPT | Rtype::TSIG) {
        Some(Rcode::FormErr)
    } else if !matches!(query.class, CLASS_IN | CLASS_ANY) {
        Some(Rcode::Refused)
    } else {
        None
    }
}

/// The forwarding zone that the query is passed on for, if it is.
#[inline]
fn forwarded(Snapshot { generation, .. }: &Snapshot, query: &Query<'_>) -> Option<usize> {
    if generation.plan.forwards.is_empty() {
        return None;
    }
    let (zone, is_steered) = generation.plan.catalog.forwarding(query.name, query.rtype)?;
    (!is_steered || generation.is_signed(zone as usize)).then_some(zone as usize)
}

/// Chooses for each service that one query meets.
struct ServiceChooser<'a> {
    snapshot: &'a Snapshot,
    workspace: &'a mut Workspace,
    client: Client,
    /// A chain of services is as narrow as its narrowest.
    scope: u8,
    negative_ttl: u32,
    is_delegate: bool,
    /// The one that should answer. This node's own answer is then only for want of theirs.
    shard: Option<&'a str>,
    /// Kept only for the rate limit: the digest of what the answer is made from, and whether its type matters.
    likeness: Option<(u64, bool)>,
}

impl Services for ServiceChooser<'_> {
    #[inline]
    fn made_from(&mut self, name: &[u8], by_type: bool) {
        self.likeness = self.likeness.map(|_| (wire::digest(0, name), by_type));
    }

    fn negative_ttl(&self) -> u32 {
        self.negative_ttl
    }

    #[inline]
    fn records(&mut self, id: u32, rtype: Rtype) -> Option<RecordSet<'_>> {
        self.draw(id, Lane::of(rtype)?, Purpose::Answer)
    }

    fn hints(&mut self, id: u32, rtype: Rtype) -> Option<RecordSet<'_>> {
        self.draw(id, Lane::of(rtype)?, Purpose::Hints)
    }
}

/// What servers are drawn for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Answer,
    /// The address hints of an HTTPS or SVCB record. A client asks for the addresses as well, so only that is counted.
    Hints,
}

impl<'a> ServiceChooser<'a> {
    #[inline]
    fn draw(&mut self, id: u32, lane: Lane, purpose: Purpose) -> Option<RecordSet<'_>> {
        let asked = self.snapshot.services.get(id as usize);
        let mut answer = AnswerBuilder::new(asked, lane);
        // Every client gets the same empty answer for a family that the service cannot have.
        let has_lane = asked.service.lanes[lane as usize];
        while let Some(served) = answer.next_service().filter(|_| has_lane) {
            self.choose(served, lane, purpose, &mut answer);
        }
        if has_lane && answer.targets().is_empty() {
            self.negative_ttl = answer.ttl();
        }
        // A query is billed where it came in, whoever answers it.
        if !self.is_delegate && purpose == Purpose::Answer {
            asked.counts.queries.add_one(self.workspace.worker);
        }
        record_set(answer.targets().iter().copied(), lane, answer.ttl(), &mut self.workspace.records)
    }

    /// Has one service choose, and tells the control task what that has shown.
    #[inline]
    fn choose(&mut self, served: &'a ServedService, lane: Lane, purpose: Purpose, answer: &mut AnswerBuilder<'a>) {
        let Snapshot { generation, measured, probing, sharding, .. } = self.snapshot;
        let service = &served.service.steering;
        let Workspace { worker, chooser, observations, .. } = &mut *self.workspace;
        let question = served.question(&generation.plan, measured, lane, self.client);
        let steer::Choice { servers: chosen, scope, pin } = chooser.choose::<false>(&question);
        let home = match sharding {
            Some(sharding) if service.sticky.is_some() || question.lineup.is_contested(lane) => {
                sharding.home(generation.plan.topology.address_of(self.client))
            }
            _ => Home::Unassigned,
        };
        if let Home::Elsewhere { shard, is_live: true } = home
            && !self.is_delegate
        {
            self.shard = Some(shard);
        }
        let is_ours = self.shard.is_none();
        if is_ours && let Some(pin) = pin {
            observations.pin(LocalPin { pin, source: self.client.source, is_of_shard: home == Home::Here });
        }
        let is_counted = is_ours && purpose == Purpose::Answer;
        if is_counted && (question.lineup.has_limits || *probing && question.lineup.is_contested(lane)) {
            let query = ServiceQuery { service: service.digest, lane, client: self.client };
            observations.seen(query, question.lineup.has_limits, measured.now());
        }
        if is_counted {
            chosen.iter().for_each(|&server| served.counts.answers[server as usize].add_one(*worker));
        }
        self.scope = self.scope.max(scope);
        answer.take(served, chosen);
    }
}
