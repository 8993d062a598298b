//! What other servers ask of a zone: a transfer, an update, or that it be fetched again.

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use plan::{Kept, Plan};
use tokio::sync::{Semaphore, oneshot};
use transfer::{Outgoing, Refusal};
use wire::message::Message;
use wire::{CLASS_IN, Header, Name, Query, Rcode, Rtype, Transport};
use zone::Record;
use zone::records::Timers;

use crate::zones::Keeper;
use crate::zones::report::Event;
use crate::zones::steward::{Command, Handle};

const MAX_UPDATES_AT_ONCE: usize = 1024;
/// For each zone, of the secondaries whose last transfer is remembered.
const MAX_SECONDARIES: usize = 10_000;

pub struct Door {
    keeper: Arc<Keeper>,
    updates: Arc<Semaphore>,
    /// When a refusal was last logged. Anyone can cause those, so there is one a second at most.
    last_complaint: AtomicU64,
}

pub enum Response {
    Code(Rcode),
    /// An IXFR over UDP gets this alone, which tells the secondary to use TCP (RFC 1995, section 2).
    Soa(Record),
    Transfer(Outgoing),
    Later(Pin<Box<dyn Future<Output = Rcode> + Send>>),
}

/// Who sent a message.
#[derive(Clone, Copy)]
struct Sender<'a> {
    source: IpAddr,
    key: Option<&'a Name>,
}

impl std::fmt::Display for Sender<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.source)?;
        self.key.map_or(Ok(()), |key| write!(f, " with key `{key}`"))
    }
}

impl Door {
    pub fn new(keeper: Arc<Keeper>) -> Self {
        Self { keeper, updates: Semaphore::new(MAX_UPDATES_AT_ONCE).into(), last_complaint: 0.into() }
    }

    /// For a well-formed NOTIFY, UPDATE, AXFR or IXFR. `key` is the one that it was rightly signed with.
    pub fn respond(
        &self,
        plan: &Plan,
        (query, bytes): (&Query<'_>, &[u8]),
        (source, transport): (IpAddr, Transport),
        key: Option<&Name>,
    ) -> Response {
        let zone = Name::from_wire(query.name);
        let sender = Sender { source, key };
        let handles = self.keeper.handles.load();
        let kept = plan.kept.get(&zone).zip(handles.get(&zone)).filter(|_| query.class == CLASS_IN);
        let (what, event, result) = match query.header.opcode() {
            0 => ("a transfer", Event::TransferRefused, self.transfer(kept, (query.rtype, bytes), sender, transport)),
            _ if query.rtype != Rtype::SOA => return Response::Code(Rcode::FormErr),
            Header::NOTIFY => ("a notification", Event::NotifyRefused, self.notification(kept, sender)),
            _ if plan.catalog.closest(zone.wire()).is_none_or(|above| *above.origin() != zone) => {
                ("an update", Event::UpdateRefused, Err(Refusal(Rcode::NotAuth, "there is no such zone here".into())))
            }
            _ if plan.tenures.of(&zone.to_string()).refuses_updates => (
                "an update",
                Event::UpdateRefused,
                Err(refused("its account is suspended, or has not chosen steering")),
            ),
            _ => ("an update", Event::UpdateRefused, self.update(kept, bytes, sender)),
        };
        result.unwrap_or_else(|Refusal(rcode, why)| {
            self.complain(event, || format!("zone `{zone}`: refused {what} from {sender}: {why}"));
            Response::Code(rcode)
        })
    }

    pub fn note_bad_signature(&self, source: IpAddr, cause: &str) {
        self.complain(Event::TsigRefused, || format!("refused a message from {source}: {cause}"));
    }

    fn complain(&self, event: Event, complaint: impl FnOnce() -> String) {
        self.keeper.household.events.count(event);
        let now = crate::zones::now();
        if self.last_complaint.swap(now, Relaxed) != now {
            tracing::warn!("{}", complaint());
        }
    }

    fn transfer(
        &self,
        kept: Option<(&Arc<Kept>, &Arc<Handle>)>,
        (rtype, request): (Rtype, &[u8]),
        sender: Sender<'_>,
        transport: Transport,
    ) -> Result<Response, Refusal> {
        let allowed = kept.filter(|(kept, _)| kept.upkeep.lets_transfer(sender.source, sender.key));
        let (kept, handle) = allowed.ok_or_else(|| refused("see the zone's `transfer_to` and `transfer_key`"))?;
        let history = handle.history.load_full().ok_or(Refusal(Rcode::ServFail, "the zone is not ready".into()))?;
        let theirs = match (rtype, transport) {
            (Rtype::AXFR, Transport::Udp) => return Err(Refusal(Rcode::FormErr, "AXFR needs TCP".into())),
            (_, Transport::Udp) => return Ok(Response::Soa(history.soa.clone())),
            (Rtype::AXFR, _) => None,
            _ => Some(serial_in(request).ok_or(Refusal(Rcode::FormErr, "its IXFR has no SOA record".into()))?),
        };
        // In a cluster one serial stands for other signatures, and perhaps other addresses, at each node.
        let household = &self.keeper.household;
        let mut given = handle.given.lock();
        let has_our_copy = !household.bus.is_clustered() || given.get(&sender.source) == theirs.as_ref();
        let outgoing = Outgoing::new(request, &history, theirs, has_our_copy);
        if let Some(extent) = outgoing.extent {
            if given.len() >= MAX_SECONDARIES {
                given.clear();
            }
            given.insert(sender.source, history.serial());
            household.events.count(Event::TransferSent);
            tracing::info!("zone `{}`: sending {extent} serial {} to {sender}", kept.zone.origin(), history.serial());
        }
        Ok(Response::Transfer(outgoing))
    }

    fn notification(&self, kept: Option<(&Arc<Kept>, &Arc<Handle>)>, sender: Sender<'_>) -> Result<Response, Refusal> {
        let heeding = kept.filter(|(kept, _)| kept.upkeep.heeds(sender.source, sender.key));
        heeding.ok_or_else(|| refused("that is not the zone's `primary`"))?.1.notified.notify_one();
        self.keeper.household.events.count(Event::NotifyReceived);
        Ok(Response::Code(Rcode::NoError))
    }

    fn update(
        &self,
        kept: Option<(&Arc<Kept>, &Arc<Handle>)>,
        bytes: &[u8],
        sender: Sender<'_>,
    ) -> Result<Response, Refusal> {
        let key = sender.key.ok_or_else(|| refused("it is not signed with a TSIG key"))?;
        let allowed = kept.filter(|(kept, _)| kept.upkeep.grants.iter().any(|grant| grant.key == *key));
        let (kept, handle) = allowed.ok_or_else(|| refused("that key is not in the zone's `update`"))?;
        let message = Message::parse(bytes).or(Err(Refusal(Rcode::FormErr, "it is malformed".into())))?;
        let busy = || Refusal(Rcode::ServFail, "too many updates are waiting, or the node is stopping".into());
        let turn = self.updates.clone().try_acquire_owned().map_err(|_| busy())?;
        let (done, outcome) = oneshot::channel();
        handle.commands.try_send(Command::Update((message.into(), key.clone(), done))).map_err(|_| busy())?;

        let household = self.keeper.household.clone();
        let subject = format!("zone `{}`", kept.zone.origin());
        let sender = sender.to_string();
        Ok(Response::Later(Box::pin(async move {
            let _turn = turn;
            if let Err(Refusal(rcode, why)) = outcome.await.unwrap_or_else(|_| Err(busy())) {
                household.events.count(Event::UpdateRefused);
                tracing::warn!("{subject}: refused an update from {sender}: {}", input::printable(&why));
                return rcode;
            }
            household.events.count(Event::UpdateApplied);
            tracing::info!("{subject}: updated by {sender}");
            if household.bus.is_clustered() {
                for node in household.lagging_authorities().await.unwrap_or_default() {
                    tracing::warn!("{subject}: node {} takes the update when it is back", input::printable(&node));
                }
            }
            Rcode::NoError
        })))
    }
}

fn refused(why: &str) -> Refusal {
    Refusal(Rcode::Refused, why.into())
}

fn serial_in(request: &[u8]) -> Option<u32> {
    let [_, authority, _] = Message::parse(request).ok()?.sections;
    authority.iter().find(|entry| entry.rtype == Rtype::SOA).map(|soa| Timers::of(&soa.data).serial)
}
