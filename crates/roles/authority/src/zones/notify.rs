//! Telling secondaries that a zone has changed (RFC 1996).

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use transfer::tsig::{Key, Session};
use wire::{CLASS_IN, Header, Name, Rcode, Rtype, Section};
use zone::Record;

use super::clock::Clocks;
use super::events::{Event, Events};
use super::jobs::within;
use super::shares::{Limits, Shares};

/// How many notifications may be waiting for their replies at once. Each secondary is a party.
const UNDER_WAY: Limits = Limits { per_party: 8, parties: 32, further: 16 };
const MAX_TRIES: u32 = 5;
const REPLY_TIMEOUT: Duration = Duration::from_secs(3);

pub struct NotifySender {
    listen_addresses: Vec<SocketAddr>,
    clock: Clocks,
    events: Arc<Events>,
    slots: Shares<SocketAddr>,
}

impl NotifySender {
    pub fn new(listen_addresses: Vec<SocketAddr>, clock: Clocks, events: Arc<Events>) -> Self {
        Self { listen_addresses, clock, events, slots: Shares::new(UNDER_WAY) }
    }

    /// Notifies one secondary, and counts the outcome. A failure is logged too.
    pub async fn notify(&self, secondary: SocketAddr, soa: &Record, key: Option<Arc<Key>>) {
        match self.send_until_answered(secondary, soa, key).await {
            Ok(()) => self.events.count(Event::NotifySent),
            Err(why) => {
                self.events.count(Event::NotifyFailed);
                tracing::warn!("zone `{}`: cannot notify {secondary}: {why}", Name::from_wire(&soa.owner));
            }
        }
    }

    async fn send_until_answered(
        &self,
        secondary: SocketAddr,
        soa: &Record,
        key: Option<Arc<Key>>,
    ) -> Result<(), String> {
        let source = self.source_for(secondary.ip());
        let mut last_error = String::new();
        for attempt in 0..MAX_TRIES {
            let query =
                ask::Query::new(&soa.owner, Rtype::SOA, None).with_flags(Header::NOTIFY | Header::AUTHORITATIVE);
            let query = query.amended(|bytes| {
                wire::message::append(bytes, Section::Answer, &soa.owner, Rtype::SOA, CLASS_IN, &soa.data);
                if let Some(key) = &key {
                    Session::new(key.clone()).sign(bytes, self.clock.unix_seconds());
                }
            });
            let slot = self.slots.acquire(secondary).await;
            let reply = within(REPLY_TIMEOUT, query.over_udp(secondary, source)).await;
            drop(slot);
            match reply.map(|reply| u16::from(reply[3] & 0xf)) {
                Ok(0) => return Ok(()),
                Ok(rcode) => return Err(format!("it answers {}", Rcode::text(rcode))),
                Err(why) => last_error = why,
            }
            tokio::time::sleep(Duration::from_secs(1 << attempt)).await;
        }
        Err(last_error)
    }

    /// A notification comes from an address that the authority listens on, since that is the one a secondary knows.
    fn source_for(&self, secondary: IpAddr) -> Option<IpAddr> {
        let can_reach = |source: &IpAddr| {
            source.is_ipv4() == secondary.is_ipv4() && source.is_loopback() == secondary.is_loopback()
        };
        self.listen_addresses.iter().map(SocketAddr::ip).find(can_reach)
    }
}
