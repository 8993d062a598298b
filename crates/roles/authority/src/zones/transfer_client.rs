//! Fetching a zone from its primaries.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use plan::MaintainedZone;
use tokio::time::{Instant, timeout};
use transfer::tsig::{Key, Session};
use transfer::{Incoming, Received};
use wire::{CLASS_IN, Rtype, Section};
use zone::{Change, Zone};

use super::context::Resources;
use super::jobs::within;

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
    pub copy: Option<Arc<Zone>>,
    /// How many primaries go to the end of the line: one whose zone was refused must not hide the others.
    pub passed_over: usize,
    pub resources: Arc<Resources>,
}

pub struct Fetched {
    pub news: News,
    pub from: SocketAddr,
}

pub enum News {
    Whole(Arc<Zone>),
    /// The change to our copy, which has the serial `since`.
    Changes {
        change: Change,
        since: u32,
        serial: u32,
    },
}

impl News {
    pub fn serial(&self) -> u32 {
        match self {
            Self::Whole(zone) => zone.serial(),
            Self::Changes { serial, .. } => *serial,
        }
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
        let our_serial = self.copy.as_ref().map(|copy| copy.serial());
        let primaries = &self.resources.primaries;
        let mut is_current = false;
        let mut errors = Vec::new();
        let mut line = VecDeque::from(self.planned.maintenance.primaries.clone());
        line.rotate_left(self.passed_over % line.len().max(1));
        while let Some(from) = line.pop_front() {
            // Waiting for a silent primary would hold up the zone's next refresh too, so it is the last resort.
            let can_spare = || is_current || line.iter().any(|other| !primaries.is_silent(*other));
            let is_retry = primaries.is_silent(from) && is_current && primaries.take_retry(from);
            let must_pass = || !is_retry && primaries.is_silent(from) && can_spare();
            let connection = if must_pass() { None } else { Some(primaries.connection_to(from).await) };
            // It may have fallen silent during that wait.
            if connection.is_none() || must_pass() {
                line.extend((!is_current).then_some(from));
                continue;
            }
            match self.ask(from).await {
                Ok(Received::Whole(zone)) => return Ok(Some(Fetched { news: News::Whole(zone.into()), from })),
                Ok(Received::Changes { change, serial }) => {
                    return Ok(Some(Fetched {
                        news: News::Changes { change, since: our_serial.unwrap_or(0), serial },
                        from,
                    }));
                }
                Ok(Received::NothingNew(serial)) if Some(serial) == our_serial => is_current = true,
                Ok(Received::NothingNew(serial)) => errors.push(format!("{from}: its serial {serial} is behind ours")),
                Err(Failure::Unreachable(why) | Failure::Other(why)) => errors.push(format!("{from}: {why}")),
            }
        }
        errors.truncate(MAX_ERRORS_SHOWN);
        if is_current { Ok(None) } else { Err(format!("cannot fetch it from {}", errors.join("; "))) }
    }

    /// An IXFR request is a question about the serial too. Some primaries refuse it, or have steps that do not fit.
    async fn ask(&self, primary: SocketAddr) -> Result<Received, Failure> {
        if self.copy.is_some() {
            match self.transfer(primary, Rtype::IXFR).await {
                Err(Failure::Other(_)) => {}
                received => return received,
            }
        }
        self.transfer(primary, Rtype::AXFR).await
    }

    /// Asks one primary for an AXFR or an IXFR.
    async fn transfer(&self, primary: SocketAddr, rtype: Rtype) -> Result<Received, Failure> {
        let is_incremental = rtype == Rtype::IXFR;
        let zone = self.planned.zone.origin();
        let mut session = self.key.clone().map(Session::new);
        let query = ask::Query::new(zone.wire(), rtype, None).amended(|bytes| {
            if is_incremental && let Some(soa) = self.copy.as_ref().map(|copy| copy.soa()) {
                wire::message::append(bytes, Section::Authority, zone.wire(), Rtype::SOA, CLASS_IN, &soa.data);
            }
            if let Some(session) = &mut session {
                session.sign(bytes, self.resources.clock.unix_seconds());
            }
        });
        let primaries = &self.resources.primaries;
        let began = Instant::now();
        // A primary that refuses at once holds nobody up, and so does not count as silent.
        let note_timeout = |limit: Duration| {
            if began.elapsed() >= limit {
                primaries.note_silence(primary, began);
            }
        };
        let connected = within(CONNECT_TIMEOUT, query.send_over_tcp(primary)).await;
        let mut stream = connected.inspect_err(|_| note_timeout(CONNECT_TIMEOUT)).map_err(Failure::Unreachable)?;
        let mut incoming =
            Incoming::new(zone.clone(), self.copy.clone(), is_incremental, self.planned.maintenance.max_size);
        let reading = async {
            while !incoming.is_done() {
                let message = within(MESSAGE_TIMEOUT, ask::read_framed(&mut stream)).await;
                let message = message.inspect_err(|_| note_timeout(MESSAGE_TIMEOUT))?;
                primaries.note_reply(primary);
                if !message.starts_with(&query.bytes()[..2]) {
                    return Err("its reply is to another question".into());
                }
                // A refusal is often unsigned, and its code says more than that.
                let verified = session
                    .as_mut()
                    .map_or(Ok(()), |session| session.verify(&message, self.resources.clock.unix_seconds()));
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
            Ok(Ok(())) => self
                .resources
                .workers
                .run_over(incoming.records(), move || incoming.finish())
                .await
                .map_err(Failure::Other),
            Ok(Err(why)) => Err(Failure::Other(why)),
            Err(_elapsed) => Err(Failure::Unreachable("the transfer took more than an hour".into())),
        }
    }
}
