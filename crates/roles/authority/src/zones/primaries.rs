//! Fetching a zone from its primaries.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use plan::Kept;
use tokio::time::timeout;
use transfer::tsig::{Key, Session};
use transfer::{Incoming, Received};
use wire::{CLASS_IN, Rtype, Section};
use zone::Record;
use zone::records::{self, Timers};

use crate::zones::{blocking, now};

const CONNECT_WITHIN: Duration = Duration::from_secs(5);
const MESSAGE_WITHIN: Duration = Duration::from_secs(30);
const WHOLE_WITHIN: Duration = Duration::from_secs(3600);

pub struct Order {
    pub kept: Arc<Kept>,
    pub key: Option<Arc<Key>>,
    pub copy: Option<Arc<[Record]>>,
    /// How many primaries go to the end of the line: one whose zone was refused must not hide the others.
    pub passed_over: usize,
}

pub struct Fetched {
    pub records: Arc<[Record]>,
    pub from: SocketAddr,
    pub is_whole: bool,
}

enum Failure {
    /// Asking in another way would not help.
    Unreachable(String),
    Other(String),
}

impl Order {
    /// From the first that has a later serial. Nothing if none has, and some has ours.
    pub async fn fetch(&self) -> Result<Option<Fetched>, String> {
        let own = self.soa().map(|soa| Timers::of(&soa.data).serial);
        let mut is_current = false;
        let mut faults = Vec::new();
        let primaries = &self.kept.upkeep.primaries;
        for &from in primaries.iter().cycle().skip(self.passed_over % primaries.len().max(1)).take(primaries.len()) {
            // An IXFR request is a question about the serial too. Some primaries refuse it, or have steps that do not fit.
            let received = match self.ask(from, own.is_some()).await {
                Err(Failure::Other(_)) if own.is_some() => self.ask(from, false).await,
                received => received,
            };
            match received {
                Ok(Received::Zone { records, is_whole }) => {
                    return Ok(Some(Fetched { records: records.into(), from, is_whole }));
                }
                Ok(Received::NothingNew(serial)) if Some(serial) == own => is_current = true,
                Ok(Received::NothingNew(serial)) => faults.push(format!("{from}: its serial {serial} is behind ours")),
                Err(Failure::Unreachable(why) | Failure::Other(why)) => faults.push(format!("{from}: {why}")),
            }
        }
        faults.truncate(3);
        if is_current { Ok(None) } else { Err(format!("cannot fetch it from {}", faults.join("; "))) }
    }

    fn soa(&self) -> Option<&Record> {
        records::soa(self.copy.as_ref()?)
    }

    async fn ask(&self, primary: SocketAddr, for_steps: bool) -> Result<Received, Failure> {
        let zone = self.kept.zone.origin();
        let mut session = self.key.clone().map(Session::new);
        let query =
            ask::Query::new(zone.wire(), if for_steps { Rtype::IXFR } else { Rtype::AXFR }, None).amended(|bytes| {
                if let Some(soa) = self.soa().filter(|_| for_steps) {
                    wire::message::append(bytes, Section::Authority, (zone.wire(), Rtype::SOA, CLASS_IN), &soa.data);
                }
                session.iter_mut().for_each(|session| session.sign(bytes, now()));
            });
        let mut stream = within(CONNECT_WITHIN, query.send_over_tcp(primary)).await.map_err(Failure::Unreachable)?;
        let mut incoming = Incoming::new(zone.clone(), self.copy.clone(), for_steps, self.kept.upkeep.max_size);
        let reading = async {
            while !incoming.is_done() {
                let message = within(MESSAGE_WITHIN, ask::read_framed(&mut stream)).await?;
                if !message.starts_with(&query.bytes()[..2]) {
                    return Err("its reply is to another question".into());
                }
                // A refusal is often unsigned, and its code says more than that.
                let verified = session.as_mut().map_or(Ok(()), |it| it.verify(&message, now()));
                let taken = incoming.take(&message);
                match (verified, taken) {
                    (Err(one), Err(other)) => return Err(format!("{other}, and {one}")),
                    (verified, taken) => verified.and(taken)?,
                }
            }
            let is_vouched_for = session.as_ref().is_none_or(Session::is_settled);
            is_vouched_for.then_some(()).ok_or(String::from("its last message lacks a TSIG signature"))
        };
        let read = timeout(WHOLE_WITHIN, reading).await;
        read.or(Err(Failure::Unreachable("the transfer took more than an hour".into())))?.map_err(Failure::Other)?;
        blocking(move || incoming.finish()).await.map_err(Failure::Other)
    }
}

pub async fn within<T>(patience: Duration, work: impl Future<Output = io::Result<T>>) -> Result<T, String> {
    let late = |_| format!("it was silent for {} s", patience.as_secs());
    timeout(patience, work).await.map_err(late)?.map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => "the connection was closed before the reply was whole".into(),
        _ => input::cause(&error),
    })
}
