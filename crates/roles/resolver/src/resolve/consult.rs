//! One question to one zone: the quickest server first, and the next as soon as that one is late.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ipnet::IpNet;
use tokio::time::{Instant, sleep_until};
use wire::{Name, Rtype, Section, Set, name};

use super::digest::{Meaning, Reading, ReplyQuality};
use super::hosts::Zone;
use super::parent_glue::ParentGlue;
use super::turns::{Turn, Turns};
use super::upstream::{Errand, Fault, Reply};
use super::{Job, MAX_QUERIES, MAX_TIME, too_much_work};
use crate::link::{Note, code};
use crate::network::Server;
use crate::routes::Way;

/// A forwarder's round trip says little of how long a miss takes it.
const LEAST_FORWARDER_WAIT: Duration = Duration::from_millis(800);
/// How long a better server is sought once there is a reply that will do as a last resort.
const WAIT_FOR_BETTER: Duration = Duration::from_secs(1);
/// The same for a reply that denies the name or the type, while a server with a good record has yet to answer. It
/// outlasts the repeat of a query, so that one lost packet does not make a name seem absent.
const WAIT_FOR_BETTER_THAN_A_DENIAL: Duration = Duration::from_millis(2500);
/// How long a zone's proper addresses have to themselves, before [`ParentGlue`] is tried too.
const WAIT_BEFORE_PARENT_GLUE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Inquiry<'a> {
    pub name: &'a [u8],
    pub rtype: Rtype,
    pub subnet: Option<IpNet>,
    pub is_alike: &'a (dyn Fn(&[u8]) -> bool + Sync),
}

pub struct Said {
    pub meaning: Meaning,
    quality: ReplyQuality,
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

/// What has come of the queries that brought no proper reply.
struct FailedAttempts {
    last_fault: Option<String>,
    was_answered: bool,
    last_resort: Option<Said>,
    /// When to stop looking for a proper reply.
    deadline: Instant,
}

impl FailedAttempts {
    fn new() -> Self {
        Self { last_fault: None, was_answered: false, last_resort: None, deadline: Instant::now() + MAX_TIME }
    }

    fn note_fault(&mut self, server: SocketAddr, fault: &Fault) {
        self.was_answered |= matches!(fault, Fault::BadReply(_));
        // A host without IPv6 should not hear of such addresses before other faults.
        if *fault != Fault::NoRoute || self.last_fault.is_none() {
            self.last_fault = Some(format!("{server} {fault}"));
        }
    }

    /// `has_hope` says that some server which is not known to be improper may still answer.
    fn note_last_resort(&mut self, said: Said, has_hope: bool) {
        if !self.has_last_resort_with_records() {
            self.last_resort = Some(said);
        }
        let is_denial = self.last_resort.as_ref().is_some_and(|said| !said.has_answer());
        let wait = if is_denial && has_hope { WAIT_FOR_BETTER_THAN_A_DENIAL } else { WAIT_FOR_BETTER };
        self.deadline = self.deadline.min(Instant::now() + wait);
    }

    fn has_last_resort_with_records(&self) -> bool {
        self.last_resort.as_ref().is_some_and(Said::has_records)
    }
}

impl Job<'_> {
    pub(super) async fn consult(
        &mut self,
        zone: &Zone<'_>,
        inquiry: &Inquiry<'_>,
        shunned: &[SocketAddr],
    ) -> Result<Said, Refusal> {
        let engine = self.engine;
        let servers = &engine.upstream.servers;
        let counters = &*self.view.counters[self.class];
        let is_forwarded = zone.route.way == Way::Forward;
        let Inquiry { name, rtype, subnet, is_alike } = *inquiry;
        let reading = Reading { zone: zone.name(), name, rtype, is_forwarded, is_alike };
        let checks_itself = self.view.rules.routes.anchors().next().is_some();
        let ranked = |mut found: Vec<Server>| {
            servers.rank(&mut found, zone.name(), engine.now());
            found.into_iter().filter(|server| !shunned.contains(&server.address))
        };
        let mut hosts = self.known_servers(zone);
        let mut turns = Turns::default();
        turns.add(ranked(std::mem::take(&mut hosts.servers)));
        let mut flying = FuturesUnordered::new();
        let mut failed = FailedAttempts::new();
        let parent_glue = ParentGlue { zone, cache: &self.view.cache };
        let parent_glue_due = Instant::now() + WAIT_BEFORE_PARENT_GLUE;
        let is_improper = |server: &Server| {
            servers.is_lame(server.address, zone.name(), engine.now())
                || servers.is_failing(server.address, engine.now())
        };
        loop {
            // When all of a zone's servers are known to be improper, they are not all asked each time.
            if failed.has_last_resort_with_records() && hosts.unknown.is_empty() && turns.servers().all(is_improper) {
                break;
            }
            if Instant::now() >= parent_glue_due {
                turns.add_urgent(ranked(parent_glue.servers(engine.now())));
            }
            let deadline = failed.deadline;
            let next = turns.next(hosts.can_seek()).filter(|_| self.spent < MAX_QUERIES);
            let mut heard = match next {
                None if flying.is_empty() => break,
                Some((when, _)) if flying.is_empty() && when <= Instant::now() => None,
                _ => tokio::select! {
                    biased;
                    Some(heard) = flying.next() => Some(heard),
                    () = sleep_until(next.map_or(deadline, |(when, _)| when.min(deadline))) => None,
                },
            };
            if heard.is_none() && Instant::now() >= deadline {
                turns.late().inspect(|late| servers.note_late(late.address, engine.now()));
                break;
            }
            if let Some((_, turn)) = next.filter(|_| heard.is_none()) {
                turns.late().inspect(|late| servers.note_late(late.address, engine.now()));
                if let Turn::Ask(at) = turn {
                    let server = turns.server(at).clone();
                    let is_learnt = zone.delegation.is_some();
                    let address = server.address;
                    let least = if is_forwarded { LEAST_FORWARDER_WAIT } else { Duration::ZERO };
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
                    self.progress.note_asked((!is_forwarded).then(|| Name::from_wire(zone.name())));
                } else {
                    let depth = self.path.len();
                    let host = hosts.unknown.last().map(|(host, _)| host.clone());
                    let is_other = |(other, _): &(Name, Rtype)| Some(other) != host.as_ref();
                    let until = turns.seek_until(hosts.unknown.iter().any(is_other)).min(deadline);
                    // A search is cut short for the parent's glue only if that has an address that is new.
                    let has_new_parent_glue = async {
                        sleep_until(parent_glue_due).await;
                        ranked(parent_glue.servers(engine.now())).any(|new| turns.has_room_for(&new))
                    };
                    tokio::select! {
                        biased;
                        Some(first) = flying.next() => heard = Some(first),
                        () = sleep_until(until) => hosts.unknown.sort_by_key(is_other),
                        found = self.seek(zone, &mut hosts) => match found {
                            Ok(found) => turns.add(ranked(found)),
                            Err(why) => _ = failed.last_fault.get_or_insert(why),
                        },
                        true = has_new_parent_glue => {}
                    }
                    self.path.truncate(depth);
                }
            }
            let Some((at, outcome)) = heard else { continue };
            let server = turns.server(at).address;
            let fault = match outcome.map(|reply| Said::of(&reading, server, &reply)) {
                Ok(Ok(said)) if said.quality == ReplyQuality::Proper => return Ok(said),
                Ok(Ok(said)) => {
                    // A load balancer denies other types with an empty reply, and is still the best for its own.
                    if said.has_records() {
                        servers.note_lame(server, zone.name(), engine.now());
                    }
                    turns.failed(at, false);
                    let has_hope = !hosts.unknown.is_empty() || !turns.remaining().all(is_improper);
                    failed.note_last_resort(said, has_hope);
                    continue;
                }
                Ok(Err(why)) => {
                    servers.note_lame(server, zone.name(), engine.now());
                    Fault::BadReply(why)
                }
                Err(fault) => fault,
            };
            turns.failed(at, fault == Fault::Silent);
            failed.note_fault(server, &fault);
            // A host without IPv6 should not pay for such addresses.
            self.spent -= usize::from(fault == Fault::NoRoute);
        }
        let FailedAttempts { last_fault, was_answered, last_resort, .. } = failed;
        last_resort.ok_or_else(|| Refusal { why: self.unanswered(zone, last_fault), was_answered })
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
    fn has_answer(&self) -> bool {
        matches!(&self.meaning, Meaning::Answer(drafts) if drafts[0].answer.is_some())
    }

    /// A reply with neither an answer nor an SOA may come from a server that knows nothing, so any other is better.
    fn has_records(&self) -> bool {
        self.has_answer() || matches!(&self.meaning, Meaning::Answer(drafts) if !drafts[0].authority.is_empty())
    }

    fn of(reading: &Reading<'_>, server: SocketAddr, Reply { response, scope }: &Reply) -> Result<Self, String> {
        let root =
            response.sets(Section::Answer).iter().find(|set| set.rtype == Rtype::NS && reading.name == name::ROOT);
        let glue = root.map_or(Vec::new(), |servers| reading.glue(servers, response));
        let (meaning, quality) = reading.digest(response)?;
        Ok(Self { meaning, quality, server, scope: *scope, glue })
    }
}
