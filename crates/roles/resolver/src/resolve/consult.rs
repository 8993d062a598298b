//! One question to one zone: the quickest server first, and the next as soon as that one is late.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ipnet::IpNet;
use tokio::time::{Instant, sleep_until};
use wire::{Name, Rtype, Section, Set, name};

use super::digest::{Meaning, Reading};
use super::hosts::{Hosts, Zone};
use super::turns::{Turn, Turns};
use super::upstream::{Errand, Fault, Reply};
use super::{Job, MAX_QUERIES, too_much_work};
use crate::link::{Note, code};
use crate::network::Server;
use crate::routes::Way;

/// A forwarder's round trip says little of how long a miss takes it.
const LEAST_FORWARDER_WAIT: Duration = Duration::from_millis(800);

#[derive(Clone, Copy)]
pub struct Inquiry<'a> {
    pub name: &'a [u8],
    pub rtype: Rtype,
    pub subnet: Option<IpNet>,
    pub is_alike: &'a (dyn Fn(&[u8]) -> bool + Sync),
}

pub struct Said {
    pub meaning: Meaning,
    pub server: SocketAddr,
    /// Absent unless a subnet went with the query.
    pub scope: Option<u8>,
    /// Beside the root's own NS set.
    pub glue: Vec<Set>,
}

pub struct Refusal {
    pub why: Note,
    /// Some server did reply.
    pub was_answered: bool,
}

impl Job<'_> {
    pub(super) async fn consult(
        &mut self,
        zone: &Zone<'_>,
        inquiry: &Inquiry<'_>,
        shunned: &[SocketAddr],
    ) -> Result<Said, Refusal> {
        let (engine, counters, is_forwarded) =
            (self.engine, &*self.view.counters[self.class], zone.route.way == Way::Forward);
        let (servers, Inquiry { name, rtype, subnet, is_alike }) = (&engine.upstream.servers, *inquiry);
        let reading = Reading { zone: zone.name(), name, rtype, is_forwarded, is_alike };
        let checks_itself = self.view.rules.routes.anchors().next().is_some();
        let ranked = |mut found: Vec<Server>| {
            servers.rank(&mut found, zone.name(), engine.now());
            found.into_iter().filter(|server| !shunned.contains(&server.address))
        };
        let (Hosts { servers: known, mut unknown }, mut turns, mut flying) =
            (self.known_servers(zone), Turns::default(), FuturesUnordered::new());
        turns.add(ranked(known));
        let (mut last_fault, mut was_answered) = (None, false);
        loop {
            let next = turns.next(!unknown.is_empty()).filter(|_| self.spent < MAX_QUERIES);
            let mut heard = match next {
                None if flying.is_empty() => break,
                None => flying.next().await,
                Some((when, _)) if flying.is_empty() && when <= Instant::now() => None,
                Some((when, _)) => tokio::select! {
                    biased;
                    Some(heard) = flying.next() => Some(heard),
                    () = sleep_until(when) => None,
                },
            };
            if let Some((_, turn)) = next.filter(|_| heard.is_none()) {
                turns.late().inspect(|late| servers.note_late(late.address, engine.now()));
                if let Turn::Ask(at) = turn {
                    let (server, is_learnt) = (turns.server(at).clone(), zone.delegation.is_some());
                    let (address, least) =
                        (server.address, if is_forwarded { LEAST_FORWARDER_WAIT } else { Duration::ZERO });
                    let repeat = turns.begin(at, servers.patience(address, engine.now()).max(least));
                    let errand = Errand {
                        address,
                        name: Name::from_wire(name),
                        rtype,
                        subnet,
                        is_forwarded,
                        checks_itself,
                        repeat,
                    };
                    flying.push(async move {
                        (at, engine.upstream.exchange(engine, (&server, is_learnt), errand, counters).await)
                    });
                    self.spent += 1;
                } else {
                    let (depth, host) = (self.path.len(), unknown.last().map(|(host, _)| host.clone()));
                    let is_other = |(other, _): &(Name, Rtype)| Some(other) != host.as_ref();
                    let until = turns.seek_until(unknown.iter().any(is_other));
                    tokio::select! {
                        biased;
                        Some(first) = flying.next() => heard = Some(first),
                        () = sleep_until(until) => unknown.sort_by_key(is_other),
                        found = self.seek(zone, &mut unknown) => match found {
                            Ok(found) => turns.add(ranked(found)),
                            Err(why) => _ = last_fault.get_or_insert(why),
                        },
                    }
                    self.path.truncate(depth);
                }
            }
            let Some((at, outcome)) = heard else { continue };
            let server = turns.server(at).address;
            let fault = match outcome.map(|reply| Said::of(&reading, server, &reply)) {
                Ok(Ok(said)) => return Ok(said),
                Ok(Err(why)) => {
                    servers.note_lame(server, zone.name(), engine.now());
                    was_answered = true;
                    Fault::Other(why)
                }
                Err(fault) => fault,
            };
            turns.failed(at, fault == Fault::Silent);
            // A host without IPv6 should neither pay for such addresses, nor hear of them before other faults.
            self.spent -= usize::from(fault == Fault::NoRoute);
            if fault != Fault::NoRoute || last_fault.is_none() {
                last_fault = Some(format!("{server} {fault}"));
            }
        }
        Err(Refusal { why: self.unanswered(zone, last_fault), was_answered })
    }

    fn unanswered(&mut self, zone: &Zone<'_>, last_fault: Option<String>) -> Note {
        if self.spent >= MAX_QUERIES {
            self.is_hampered = true;
            return too_much_work();
        }
        let who = if zone.route.way == Way::Forward {
            "forwarder".into()
        } else {
            format!("server of {}", Name::from_wire(zone.name()))
        };
        let why = last_fault.unwrap_or("none has an address that may be asked".into());
        Note::new(code::UNREACHABLE, format!("no {who} gave an answer: {why}"))
    }
}

impl Said {
    fn of(reading: &Reading<'_>, server: SocketAddr, Reply { response, scope }: &Reply) -> Result<Self, String> {
        let root =
            response.sets(Section::Answer).iter().find(|set| set.rtype == Rtype::NS && reading.name == name::ROOT);
        let glue = root.map_or(Vec::new(), |servers| reading.glue(servers, response));
        Ok(Self { meaning: reading.digest(response)?, server, scope: *scope, glue })
    }
}
