//! Fetching a zone from its primaries.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use plan::MaintainedZone;
use tokio::time::timeout;
use transfer::tsig::{Key, Session};
use transfer::{Incoming, Received};
use wire::{CLASS_IN, Rtype, Section};
use zone::Record;
use zone::records::{self, Timers};

use super::clock::Clocks;
use super::jobs::{try_blocking, within};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(30);
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(3600);

/// How many primaries' errors one fault lists.
const MAX_ERRORS_SHOWN: usize = 3;

/// All that one refresh of a secondary zone needs.
pub struct TransferClient {
    pub planned: Arc<MaintainedZone>,
    pub key: Option<Arc<Key>>,
    /// The records that we have now, if they are still valid.
    pub copy: Option<Arc<[Record]>>,
    /// How many primaries go to the end of the line: one whose zone was refused must not hide the others.
    pub passed_over: usize,
    pub clock: Clocks,
}

pub struct Fetched {
    pub records: Arc<[Record]>,
    pub from: SocketAddr,
    /// The primary sent the whole zone, rather than the changes to our copy.
    pub is_whole: bool,
}

impl Fetched {
    pub fn serial(&self) -> u32 {
        records::soa(&self.records).map_or(0, |soa| Timers::of(&soa.data).serial)
    }
}

enum Failure {
    /// Asking in another way would not help.
    Unreachable(String),
    Other(String),
}

impl TransferClient {
    /// Fetches the zone from the first primary that has a later serial. It returns nothing if none has a later one, and
    /// some primary has ours.
    pub async fn fetch(&self) -> Result<Option<Fetched>, String> {
        let our_serial = self.soa().map(|soa| Timers::of(&soa.data).serial);
        let mut is_current = false;
        let mut errors = Vec::new();
        let primaries = &self.planned.maintenance.primaries;
        for &from in primaries.iter().cycle().skip(self.passed_over % primaries.len().max(1)).take(primaries.len()) {
            // An IXFR request is a question about the serial too. Some primaries refuse it, or have steps that do not
            // fit.
            let first_choice = if our_serial.is_some() { Rtype::IXFR } else { Rtype::AXFR };
            let received = match self.transfer(from, first_choice).await {
                Err(Failure::Other(_)) if first_choice == Rtype::IXFR => self.transfer(from, Rtype::AXFR).await,
                received => received,
            };
            match received {
                Ok(Received::Zone { records, is_whole }) => {
                    return Ok(Some(Fetched { records: records.into(), from, is_whole }));
                }
                Ok(Received::NothingNew(serial)) if Some(serial) == our_serial => is_current = true,
                Ok(Received::NothingNew(serial)) => errors.push(format!("{from}: its serial {serial} is behind ours")),
                Err(Failure::Unreachable(why) | Failure::Other(why)) => errors.push(format!("{from}: {why}")),
            }
        }
        errors.truncate(MAX_ERRORS_SHOWN);
        if is_current { Ok(None) } else { Err(format!("cannot fetch it from {}", errors.join("; "))) }
    }

    fn soa(&self) -> Option<&Record> {
        records::soa(self.copy.as_ref()?)
    }

    /// Asks one primary for an AXFR or an IXFR.
    async fn transfer(&self, primary: SocketAddr, rtype: Rtype) -> Result<Received, Failure> {
        let is_incremental = rtype == Rtype::IXFR;
        let zone = self.planned.zone.origin();
        let mut session = self.key.clone().map(Session::new);
        let query = ask::Query::new(zone.wire(), rtype, None).amended(|bytes| {
            if is_incremental && let Some(soa) = self.soa() {
                wire::message::append(bytes, Section::Authority, zone.wire(), Rtype::SOA, CLASS_IN, &soa.data);
            }
            if let Some(session) = &mut session {
                session.sign(bytes, self.clock.unix_seconds());
            }
        });
        let mut stream = within(CONNECT_TIMEOUT, query.send_over_tcp(primary)).await.map_err(Failure::Unreachable)?;
        let mut incoming =
            Incoming::new(zone.clone(), self.copy.clone(), is_incremental, self.planned.maintenance.max_size);
        let reading = async {
            while !incoming.is_done() {
                let message = within(MESSAGE_TIMEOUT, ask::read_framed(&mut stream)).await?;
                if !message.starts_with(&query.bytes()[..2]) {
                    return Err("its reply is to another question".into());
                }
                // A refusal is often unsigned, and its code says more than that.
                let verified =
                    session.as_mut().map_or(Ok(()), |session| session.verify(&message, self.clock.unix_seconds()));
                let taken = incoming.take(&message);
                if let Err(signature_error) = &verified
                    && let Err(content_error) = &taken
                {
                    return Err(format!("{content_error}, and {signature_error}"));
                }
                verified?;
                taken?;
            }
            if session.as_ref().is_some_and(|session| !session.is_settled()) {
                return Err(String::from("its last message lacks a TSIG signature"));
            }
            Ok(())
        };
        match timeout(TRANSFER_TIMEOUT, reading).await {
            Ok(Ok(())) => try_blocking(move || incoming.finish()).await.map_err(Failure::Other),
            Ok(Err(why)) => Err(Failure::Other(why)),
            Err(_elapsed) => Err(Failure::Unreachable("the transfer took more than an hour".into())),
        }
    }
}
