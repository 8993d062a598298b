//! What other servers ask of a zone: a transfer, an update, or that it be fetched again.

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use plan::{Maintenance, Plan};
use transfer::{Outgoing, Refusal};
use wire::message::Message;
use wire::{CLASS_IN, Header, Name, Query, Rcode, Rtype, Transport};
use zone::Record;
use zone::records::Timers;

use super::Zones;
use super::events::Event;
use super::handle::ZoneHandle;
use super::updates::{self, Update};

const OPCODE_QUERY: u16 = 0;

/// A well-formed NOTIFY, UPDATE, AXFR or IXFR.
pub struct ZoneRequest<'a> {
    pub query: &'a Query<'a>,
    /// The whole message.
    pub message: &'a [u8],
    pub source: IpAddr,
    pub transport: Transport,
    /// The TSIG key that the message was rightly signed with.
    pub key: Option<&'a Name>,
}

impl ZoneRequest<'_> {
    /// Who sent it, as the log says.
    fn sender(&self) -> String {
        match self.key {
            Some(key) => format!("{} with key `{key}`", self.source),
            None => self.source.to_string(),
        }
    }
}

pub enum Response {
    Code(Rcode),
    /// An IXFR over UDP gets this alone, which tells the secondary to use TCP (RFC 1995, section 2).
    Soa(Record),
    Transfer(Outgoing),
    Later(Pin<Box<dyn Future<Output = Rcode> + Send>>),
}

#[derive(Clone, Copy)]
enum RequestKind {
    Transfer,
    Notification,
    Update,
}

impl RequestKind {
    fn description(self) -> &'static str {
        match self {
            Self::Transfer => "a transfer",
            Self::Notification => "a notification",
            Self::Update => "an update",
        }
    }

    fn refusal_event(self) -> Event {
        match self {
            Self::Transfer => Event::TransferRefused,
            Self::Notification => Event::NotifyRefused,
            Self::Update => Event::UpdateRefused,
        }
    }
}

/// A zone that both the plan and a maintainer have.
struct TargetZone<'a> {
    maintenance: &'a Maintenance,
    handle: &'a ZoneHandle,
}

pub struct TransferServer {
    zones: Arc<Zones>,
    /// The Unix time at which a refusal was last logged. Anyone can cause refusals, so one a second is logged at most.
    last_logged_at: AtomicU64,
}

impl TransferServer {
    pub fn new(zones: Arc<Zones>) -> Self {
        Self { zones, last_logged_at: AtomicU64::new(0) }
    }

    pub fn respond(&self, plan: &Plan, request: &ZoneRequest<'_>) -> Response {
        let kind = match request.query.header.opcode() {
            OPCODE_QUERY => RequestKind::Transfer,
            _ if request.query.rtype != Rtype::SOA => return Response::Code(Rcode::FormErr),
            Header::NOTIFY => RequestKind::Notification,
            _ => RequestKind::Update,
        };
        let name = Name::from_wire(request.query.name);
        let handles = self.zones.handles.load();
        let zone = if request.query.class == CLASS_IN
            && let Some(planned) = plan.maintained.get(&name)
            && let Some(handle) = handles.get(&name)
        {
            Some(TargetZone { maintenance: &planned.maintenance, handle })
        } else {
            None
        };
        let result = match kind {
            RequestKind::Transfer => self.transfer(zone, request),
            RequestKind::Notification => self.notification(zone, request),
            RequestKind::Update => check_updatable(plan, &name).and_then(|()| self.update(zone, request)),
        };
        result.unwrap_or_else(|Refusal { rcode, why }| {
            let line = || format!("zone `{name}`: refused {} from {}: {why}", kind.description(), request.sender());
            self.note_refusal(kind.refusal_event(), line);
            Response::Code(rcode)
        })
    }

    pub fn note_bad_signature(&self, source: IpAddr, cause: &str) {
        self.note_refusal(Event::TsigRefused, || format!("refused a message from {source}: {cause}"));
    }

    fn note_refusal(&self, event: Event, log_line: impl FnOnce() -> String) {
        self.zones.resources.events.count(event);
        let now = self.zones.resources.clock.unix_seconds();
        if self.last_logged_at.swap(now, Relaxed) != now {
            tracing::warn!("{}", log_line());
        }
    }

    fn transfer(&self, zone: Option<TargetZone<'_>>, request: &ZoneRequest<'_>) -> Result<Response, Refusal> {
        let allowed = zone.filter(|zone| zone.maintenance.lets_transfer(request.source, request.key));
        let handle = allowed.ok_or_else(|| refused("see the zone's `transfer_to` and `transfer_key`"))?.handle;
        let transferable =
            handle.transferable.load_full().ok_or_else(|| updates::server_failure("the zone is not ready"))?;
        let their_serial = match (request.query.rtype, request.transport) {
            (Rtype::AXFR, Transport::Udp) => return Err(malformed("AXFR needs TCP")),
            (_, Transport::Udp) => return Ok(Response::Soa(transferable.zone.soa())),
            (Rtype::AXFR, _) => None,
            _ => Some(serial_in(request.message).ok_or_else(|| malformed("its IXFR has no SOA record"))?),
        };
        let resources = &self.zones.resources;
        let has_our_copy = !resources.has_peers || handle.sent_serials.get(request.source) == their_serial;
        let outgoing = Outgoing::new(request.message, &transferable, their_serial, has_our_copy);
        if let Some(extent) = outgoing.extent {
            let serial = transferable.zone.serial();
            if resources.has_peers {
                handle.sent_serials.set(request.source, serial);
            }
            resources.events.count(Event::TransferSent);
            tracing::info!("zone `{}`: sending {extent} serial {serial} to {}", handle.name, request.sender());
        }
        Ok(Response::Transfer(outgoing))
    }

    fn notification(&self, zone: Option<TargetZone<'_>>, request: &ZoneRequest<'_>) -> Result<Response, Refusal> {
        let allowed = zone.filter(|zone| zone.maintenance.heeds(request.source, request.key));
        let zone = allowed.ok_or_else(|| refused("that is not the zone's `primary`"))?;
        self.zones.resources.primaries.note_notification(request.source, &zone.maintenance.primaries);
        zone.handle.notified.notify_one();
        self.zones.resources.events.count(Event::NotifyReceived);
        Ok(Response::Code(Rcode::NoError))
    }

    fn update(&self, zone: Option<TargetZone<'_>>, request: &ZoneRequest<'_>) -> Result<Response, Refusal> {
        let key = request.key.ok_or_else(|| refused("it is not signed with a TSIG key"))?;
        let allowed = zone.filter(|zone| zone.maintenance.grants.iter().any(|grant| grant.key == *key));
        let zone = allowed.ok_or_else(|| refused("that key is not in the zone's `update`"))?;
        let message = Message::parse(request.message).map_err(|_| malformed("it is malformed"))?;
        let update = Update { message: Arc::new(message), key: key.clone() };
        let outcome = updates::queue::submit(update, request.sender(), zone.handle, &self.zones.resources)?;
        Ok(Response::Later(Box::pin(async move {
            match outcome.await {
                Ok(()) => Rcode::NoError,
                Err(Refusal { rcode, .. }) => rcode,
            }
        })))
    }
}

/// Checks that the plan has the zone, and that the zone's holder may update it.
fn check_updatable(plan: &Plan, zone: &Name) -> Result<(), Refusal> {
    if plan.catalog.closest(zone.wire()).is_none_or(|closest| closest.origin() != zone) {
        return Err(Refusal::new(Rcode::NotAuth, "there is no such zone here"));
    }
    if plan.tenures.of(&zone.to_string()).refuses_updates {
        return Err(refused("its account is suspended, or has not chosen steering"));
    }
    Ok(())
}

fn refused(why: &str) -> Refusal {
    Refusal::new(Rcode::Refused, why)
}

fn malformed(why: &str) -> Refusal {
    Refusal::new(Rcode::FormErr, why)
}

/// The serial that an IXFR request says its sender has.
fn serial_in(request: &[u8]) -> Option<u32> {
    let [_, authority, _] = Message::parse(request).ok()?.sections;
    authority.iter().find(|entry| entry.rtype == Rtype::SOA).map(|soa| Timers::of(&soa.data).serial)
}
