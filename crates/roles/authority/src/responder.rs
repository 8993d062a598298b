//! The answer path: bytes to bytes, with no lock, no allocation and no socket.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use steer::{Chooser, Client, Lane, NoTrace, Service, Target};
use wire::{CLASS_ANY, CLASS_IN, Fault, Header, Query, Rcode, Reply, Rtype, Transport};
use zone::{RecordSet, Services};

use crate::counters::{Outcome, WorkerCounters};
use crate::snapshot::Snapshot;

/// One worker's means of answering.
pub struct Responder {
    current: Arc<ArcSwap<Snapshot>>,
    counters: Arc<WorkerCounters>,
    nsid: Box<[u8]>,
    workspace: Workspace,
}

struct Workspace {
    worker: usize,
    chooser: Chooser,
    records: Vec<u8>,
}

impl listen::Responder for Responder {
    #[inline]
    fn respond(&mut self, query: &[u8], source: IpAddr, transport: Transport, out: &mut [u8]) -> Option<usize> {
        let outcome = self.answer(query, source, transport, out);
        self.counters.count(transport, outcome);
        if let Outcome::Replied { len, .. } = outcome { Some(len) } else { None }
    }
}

impl Responder {
    pub(crate) fn new(
        current: Arc<ArcSwap<Snapshot>>,
        worker: usize,
        counters: Arc<WorkerCounters>,
        nsid: &str,
    ) -> Self {
        let records = Vec::with_capacity(steer::MAX_ANSWERS * (2 + size_of::<u128>()));
        let workspace = Workspace { worker, chooser: Chooser::new(fastrand::u64(..)), records };
        Self { current, counters, nsid: nsid.as_bytes().into(), workspace }
    }

    #[inline]
    fn answer(&mut self, message: &[u8], source: IpAddr, transport: Transport, out: &mut [u8]) -> Outcome {
        let Some(header) = Header::parse(message) else { return Outcome::Short };
        if header.is_response() {
            return Outcome::Response;
        }
        let query = Query::parse(header, message);
        let subnet = query.edns.and_then(|edns| edns.subnet);
        let mut reply = Reply::new(&query, &self.nsid, &mut out[..query.reply_limit(transport)]);
        let (rcode, scope) = match refusal(&query) {
            Some(rcode) => (rcode, 0),
            None => {
                let snapshot = self.current.load();
                let client = Client { source, subnet };
                let mut steering = Steering {
                    snapshot: &snapshot,
                    workspace: &mut self.workspace,
                    client,
                    scope: 0,
                    negative_ttl: u32::MAX,
                };
                (
                    snapshot.generation.plan.catalog.answer(query.name, query.rtype, &mut reply, &mut steering),
                    steering.scope,
                )
            }
        };
        let (fault, truncated) =
            ((rcode == Rcode::FormErr).then(|| query.fault.unwrap_or(Fault::Question)), reply.is_truncated());
        Outcome::Replied { len: reply.finish(rcode, scope), rcode, fault, truncated, client_subnet: subnet.is_some() }
    }
}

/// Why a query is not looked up, if it is not. The order is that of RFC 8906's tests.
#[inline]
fn refusal(query: &Query<'_>) -> Option<Rcode> {
    if query.edns.is_some_and(|edns| edns.version > 0) {
        Some(Rcode::BadVers)
    } else if !query.header.is_standard() || matches!(query.rtype, Rtype::MAILA | Rtype::MAILB | Rtype::TKEY) {
        Some(Rcode::NotImp)
    } else if query.fault.is_some() || matches!(query.rtype, Rtype::OPT | Rtype::TSIG) {
        Some(Rcode::FormErr)
    } else if !matches!(query.class, CLASS_IN | CLASS_ANY) || matches!(query.rtype, Rtype::AXFR | Rtype::IXFR) {
        Some(Rcode::Refused)
    } else {
        None
    }
}

/// Chooses for each service that one query meets.
struct Steering<'a> {
    snapshot: &'a Snapshot,
    workspace: &'a mut Workspace,
    client: Client,
    /// A chain of services is as narrow as its narrowest.
    scope: u8,
    negative_ttl: u32,
}

impl Services for Steering<'_> {
    fn negative_ttl(&self) -> u32 {
        self.negative_ttl
    }

    #[inline]
    fn records(&mut self, id: u32, rtype: Rtype) -> Option<RecordSet<'_>> {
        let (id, lane, generation) = (id as usize, Lane::of(rtype)?, &self.snapshot.generation);
        let (terrain, service) = (&generation.plan.terrain, &generation.plan.services[id]);
        let (profile, scope) =
            service.views[lane as usize].locate(terrain, self.snapshot.lineups[id].is_contested(lane), self.client);
        let Workspace { worker, chooser, records } = self.workspace;
        let chosen =
            chooser.choose(terrain, (&service.steering, &self.snapshot.lineups[id]), lane, profile, &mut NoTrace);
        // An empty answer is empty for everyone.
        if !chosen.is_empty() {
            self.scope = self.scope.max(scope);
        } else if service.lanes[lane as usize] {
            self.negative_ttl = service.steering.ttl;
        }
        chosen.iter().for_each(|&server| generation.count_answer(*worker, id, server as usize));
        record_set(&service.steering, lane, chosen, records)
    }
}

/// The chosen servers as records, packed into `records`.
#[inline]
pub(crate) fn record_set<'a>(
    service: &Service,
    lane: Lane,
    chosen: &[u32],
    records: &'a mut Vec<u8>,
) -> Option<RecordSet<'a>> {
    records.clear();
    for &server in chosen {
        match &service.servers[server as usize].target {
            Target::Address(IpAddr::V4(address)) => RecordSet::pack(&address.octets(), records),
            Target::Address(IpAddr::V6(address)) => RecordSet::pack(&address.octets(), records),
            Target::Alias(name) => RecordSet::pack(name.wire(), records),
        }
    }
    (!chosen.is_empty()).then_some(RecordSet { rtype: lane.rtype(), ttl: service.ttl, records })
}
