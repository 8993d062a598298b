//! One question to one zone: the quickest server first, and the next as soon as that one is late.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ipnet::IpNet;
use tokio::time::{Instant, sleep_until};
use wire::{Name, Rtype, Set, name};

use super::digest::{Meaning, Reading};
use super::hosts::{MAX_ADDRESSES, Zone};
use super::upstream::{Errand, Fault, Reply};
use super::{Job, MAX_QUERIES, too_much_work};
use crate::link::{Note, code};
use crate::network::Server;
use crate::routes::Way;

/// A silent server is asked once more, this long after the first time.
const REPEAT_AFTER: Duration = Duration::from_millis(1500);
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

struct Candidate {
    server: Server,
    /// How often it has been asked, and when last.
    asked: Option<(u8, Instant)>,
    is_out: bool,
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
        let (upstream, Inquiry { name, rtype, subnet, is_alike }) = (&engine.upstream, *inquiry);
        let reading = Reading { zone: zone.name(), name, rtype, is_forwarded, is_alike };
        let checks_itself = self.view.rules.routes.anchors().next().is_some();
        let (mut candidates, mut hosts) = (Vec::new(), self.known_servers(zone));
        let admit = |candidates: &mut Vec<Candidate>, mut servers: Vec<Server>| {
            upstream.servers.rank(&mut servers, zone.name(), engine.now());
            for server in servers.into_iter().filter(|server| !shunned.contains(&server.address)) {
                if candidates.len() < MAX_ADDRESSES && candidates.iter().all(|known| known.server != server) {
                    candidates.push(Candidate { server, asked: None, is_out: false });
                }
            }
        };
        admit(&mut candidates, std::mem::take(&mut hosts.servers));
        let (mut flying, mut due, mut latest) = (FuturesUnordered::new(), Instant::now(), None::<usize>);
        let (mut last_fault, mut was_answered) = (None, false);
        loop {
            let untried = candidates.iter().position(|one| one.asked.is_none());
            let silent = candidates.iter().zip(0..).filter(|(one, _)| !one.is_out);
            let silent = silent
                .filter_map(|(one, at)| Some((one.asked.filter(|(times, _)| *times == 1)?.1 + REPEAT_AFTER, at)))
                .min();
            let next = match untried {
                _ if self.spent >= MAX_QUERIES => None,
                Some(at) => Some((due, Some(at))),
                None if !hosts.unknown.is_empty() => Some((due, None)),
                None => silent.map(|(again, at)| (again.max(due), Some(at))),
            };
            let mut heard = match next {
                Some((when, _)) if flying.is_empty() && when <= Instant::now() => None,
                Some((when, _)) => tokio::select! {
                    biased;
                    Some(heard) = flying.next() => Some(heard),
                    () = sleep_until(when) => None,
                },
                None if flying.is_empty() => break,
                None => flying.next().await,
            };
            if heard.is_none()
                && let Some(late) = latest.take()
            {
                upstream.servers.note_late(candidates[late].server.address, engine.now());
            }
            if let (None, Some((_, None))) = (&heard, next) {
                let depth = self.path.len();
                tokio::select! {
                    biased;
                    Some(first) = flying.next() => heard = Some(first),
                    found = self.seek(zone, &mut hosts.unknown) => match found {
                        Ok(servers) => admit(&mut candidates, servers),
                        Err(why) => _ = last_fault.get_or_insert(why),
                    },
                }
                self.path.truncate(depth);
            }
            if let Some((at, outcome)) = heard {
                let Candidate { server, is_out, .. }: &mut Candidate = &mut candidates[at];
                let fault = match outcome {
                    Ok(reply) => {
                        let Reply { response, scope } = reply;
                        match reading.digest(&response) {
                            Ok(meaning) => {
                                let root = response
                                    .sets(wire::Section::Answer)
                                    .iter()
                                    .find(|set| set.rtype == Rtype::NS && name == name::ROOT);
                                let glue = root.map_or(Vec::new(), |servers| reading.glue(servers, &response));
                                return Ok(Said { meaning, server: server.address, scope, glue });
                            }
                            Err(why) => {
                                upstream.servers.note_lame(server.address, zone.name(), engine.now());
                                was_answered = true;
                                Fault::Other(why)
                            }
                        }
                    }
                    Err(fault) => fault,
                };
                // A host without IPv6 should not pay for every such address.
                self.spent -= usize::from(fault == Fault::NoRoute);
                *is_out |= fault != Fault::Silent;
                if fault != Fault::NoRoute || last_fault.is_none() {
                    last_fault = Some(format!("{} {fault}", server.address));
                }
                if latest.take_if(|latest| *latest == at).is_some() {
                    due = Instant::now();
                }
                continue;
            }
            let Some((_, Some(at))) = next else { continue };
            let Candidate { server, asked, .. } = &mut candidates[at];
            let repeat = asked.map_or(0, |(times, _)| times);
            let wait = upstream.servers.patience(server.address, engine.now()).max(if is_forwarded {
                LEAST_FORWARDER_WAIT
            } else {
                Duration::ZERO
            });
            (*asked, latest, due, self.spent) =
                (Some((repeat + 1, Instant::now())), Some(at), Instant::now() + wait, self.spent + 1);
            let errand = Errand {
                address: server.address,
                name: Name::from_wire(name),
                rtype,
                subnet,
                is_forwarded,
                checks_itself,
                repeat,
            };
            let (server, is_learnt) = (server.clone(), zone.delegation.is_some());
            flying.push(async move { (at, upstream.exchange(engine, (&server, is_learnt), errand, counters).await) });
        }
        self.is_hampered |= self.spent >= MAX_QUERIES;
        let who = if is_forwarded { "forwarder".into() } else { format!("server of {}", Name::from_wire(zone.name())) };
        let text = format!(
            "no {who} gave an answer: {}",
            last_fault.unwrap_or("none has an address that may be asked".into())
        );
        Err(Refusal {
            why: if self.spent >= MAX_QUERIES { too_much_work() } else { Note::new(code::UNREACHABLE, text) },
            was_answered,
        })
    }
}
