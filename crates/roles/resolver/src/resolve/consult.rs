//! One question to one zone: the quickest server first, and the next as soon as that one is late.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ipnet::IpNet;
use tokio::time::{Instant, sleep_until};
use wire::{Name, Rtype, Section, Set, name};

use super::hosts::{Hosts, Lookup, Zone};
use super::interpret::{Meaning, ReplyQuality, ReplyReader};
use super::parent_glue::ParentGlue;
use super::schedule::{Action, Schedule};
use super::servers::{Lapse, MIN_FORWARDER_WAIT};
use super::upstream::{Exchange, Fault, Reply, UpstreamQuery};
use super::{Job, MAX_QUERIES, MAX_TIME, too_much_work};
use crate::counters::Event;
use crate::engine::Engine;
use crate::link::{ExtendedError, code};
use crate::network::Server;
use crate::routes::RouteKind;

/// How long a better server is sought once there is a reply that will do as a last resort.
const WAIT_FOR_BETTER: Duration = Duration::from_secs(1);
/// The same for a reply that denies the name or the type, while a server with a good record has yet to answer. It
/// outlasts the repeat of a query, so that one lost packet does not make a name seem absent.
const WAIT_FOR_BETTER_THAN_A_DENIAL: Duration = Duration::from_millis(2500);
/// How long a zone's proper addresses have to themselves, before [`ParentGlue`] is tried too.
const WAIT_BEFORE_PARENT_GLUE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct ZoneQuestion<'a> {
    pub name: &'a [u8],
    pub rtype: Rtype,
    pub subnet: Option<IpNet>,
    /// As [`ReplyReader::is_alike`].
    pub is_alike: &'a (dyn Fn(&[u8]) -> bool + Sync),
}

/// A usable reply from one of a zone's servers.
pub struct ZoneReply {
    pub meaning: Meaning,
    quality: ReplyQuality,
    pub server: SocketAddr,
    /// Absent unless a subnet went with the query.
    pub scope: Option<u8>,
    /// The addresses that came with the root's own NS set. It is empty for any other reply.
    pub glue: Vec<Set>,
}

/// None of a zone's servers gave a usable reply.
pub struct NoUsableReply {
    pub why: ExtendedError,
    /// Some server did reply.
    pub was_answered: bool,
}

/// What has come of the queries that brought no proper reply.
struct FailedAttempts {
    last_fault: Option<String>,
    was_answered: bool,
    last_resort: Option<ZoneReply>,
    /// When to stop looking for a proper reply.
    deadline: Instant,
}

impl FailedAttempts {
    fn new() -> Self {
        Self { last_fault: None, was_answered: false, last_resort: None, deadline: Instant::now() + MAX_TIME }
    }

    fn note_fault(&mut self, server: SocketAddr, fault: &Fault) {
        self.was_answered |= matches!(fault, Fault::BadReply(_));
        // A host without IPv6 should not hear of such addresses before other faults, nor a client of unsent queries.
        if !matches!(fault, Fault::NoRoute | Fault::NoRoom) || self.last_fault.is_none() {
            self.last_fault = Some(format!("{server} {fault}"));
        }
    }

    /// `has_hope` says that some server which is not known to be improper may still answer.
    fn note_last_resort(&mut self, reply: ZoneReply, has_hope: bool) {
        if !self.has_last_resort_with_records() {
            self.last_resort = Some(reply);
        }
        let is_denial = self.last_resort.as_ref().is_some_and(|reply| !reply.has_answer());
        let wait = if is_denial && has_hope { WAIT_FOR_BETTER_THAN_A_DENIAL } else { WAIT_FOR_BETTER };
        self.deadline = self.deadline.min(Instant::now() + wait);
    }

    fn has_last_resort_with_records(&self) -> bool {
        self.last_resort.as_ref().is_some_and(ZoneReply::has_records)
    }
}

/// Asks a zone's servers, other than the `excluded`, until one gives a proper reply or none is left to ask.
pub async fn consult(
    job: &mut Job<'_>,
    zone: &Zone<'_>,
    zone_question: ZoneQuestion<'_>,
    excluded: &[SocketAddr],
) -> Result<ZoneReply, NoUsableReply> {
    let ranking = Ranking { engine: job.engine, zone: zone.name(), excluded };
    let mut hosts = Hosts::known(job, zone);
    let mut schedule = Schedule::default();
    schedule.add(ranking.best_first(std::mem::take(&mut hosts.servers)));
    let consultation = Consultation {
        parent_glue: ParentGlue { zone, cache: &job.view.cache },
        parent_glue_due: Instant::now() + WAIT_BEFORE_PARENT_GLUE,
        job,
        zone,
        zone_question,
        ranking,
        hosts,
        schedule,
        failed: FailedAttempts::new(),
        doubtful_lapses: Vec::new(),
    };
    consultation.run().await
}

/// Judges a zone's servers by how they have fared before.
#[derive(Clone, Copy)]
struct Ranking<'a> {
    engine: &'a Engine,
    zone: &'a [u8],
    excluded: &'a [SocketAddr],
}

impl Ranking<'_> {
    fn best_first(self, mut servers: Vec<Server>) -> std::vec::IntoIter<Server> {
        self.engine.upstream.servers.rank(&mut servers, self.zone, self.engine.now());
        servers.retain(|server| !self.excluded.contains(&server.address));
        servers.into_iter()
    }

    fn is_improper(self, server: &Server) -> bool {
        let servers = &self.engine.upstream.servers;
        let now = self.engine.now();
        servers.is_lame(server.address, self.zone, now) || servers.is_failing(server.address, now)
    }

    fn serves_other_zone(self, server: SocketAddr) -> bool {
        self.engine.upstream.servers.serves_other_zone(server, self.zone, self.engine.now())
    }

    fn note_lapse(self, server: SocketAddr, lapse: Lapse) {
        self.engine.upstream.servers.note_lapse(server, self.zone, lapse, self.engine.now());
    }
}

/// A lapse that may be the fault of the zone, and not of the server.
struct DoubtfulLapse {
    server: SocketAddr,
    lapse: Lapse,
}

/// What came of one query.
struct Attempt {
    /// The server's position in the schedule.
    position: usize,
    outcome: Result<Reply, Fault>,
}

/// The asking of one question of one zone.
struct Consultation<'c, 'j> {
    job: &'c mut Job<'j>,
    zone: &'c Zone<'c>,
    zone_question: ZoneQuestion<'c>,
    ranking: Ranking<'c>,
    hosts: Hosts,
    schedule: Schedule,
    failed: FailedAttempts,
    doubtful_lapses: Vec<DoubtfulLapse>,
    parent_glue: ParentGlue<'c>,
    parent_glue_due: Instant,
}

impl<'j> Consultation<'_, 'j> {
    async fn run(mut self) -> Result<ZoneReply, NoUsableReply> {
        let mut in_flight = FuturesUnordered::new();
        while !self.has_best_possible_reply() {
            if Instant::now() >= self.parent_glue_due {
                self.schedule.add_urgent(self.ranking.best_first(self.parent_glue.servers(self.job.engine.now())));
            }
            let deadline = self.failed.deadline;
            let next = if self.job.spent < MAX_QUERIES { self.schedule.next(self.hosts.can_seek()) } else { None };
            let mut attempt = match next {
                None if in_flight.is_empty() => break,
                Some(next) if in_flight.is_empty() && next.due <= Instant::now() => None,
                _ => tokio::select! {
                    biased;
                    Some(attempt) = in_flight.next() => Some(attempt),
                    () = sleep_until(next.map_or(deadline, |next| next.due.min(deadline))) => None,
                },
            };
            if attempt.is_none() && Instant::now() >= deadline {
                self.note_awaited_is_late();
                break;
            }
            if attempt.is_none()
                && let Some(next) = next
            {
                self.note_awaited_is_late();
                match next.action {
                    Action::Ask(position) => in_flight.push(self.ask(position)),
                    Action::Seek => attempt = self.seek_servers(in_flight.next()).await,
                }
            }
            if let Some(attempt) = attempt
                && let Some(reply) = self.judge(attempt)
            {
                return Ok(self.accept(reply));
            }
        }
        match self.failed.last_resort.take() {
            Some(reply) => Ok(self.accept(reply)),
            None => Err(self.give_up()),
        }
    }

    /// One server's reply shows that the question could be answered, so the lapses of the others were their own.
    fn accept(&self, reply: ZoneReply) -> ZoneReply {
        for DoubtfulLapse { server, lapse } in &self.doubtful_lapses {
            if *server != reply.server {
                self.ranking.note_lapse(*server, *lapse);
            }
        }
        reply
    }

    /// A server that answers for other zones too, as every forwarder does, must not lose its rank by one that is dead.
    /// So its lapse counts only if another server goes on to answer.
    fn note_lapse(&mut self, server: SocketAddr, lapse: Lapse) {
        let is_doubtful = match lapse {
            _ if self.is_forwarded() => true,
            // This is held against the server for the one zone alone.
            Lapse::Lame => false,
            Lapse::Late | Lapse::Failed => self.ranking.serves_other_zone(server),
        };
        if is_doubtful {
            self.doubtful_lapses.push(DoubtfulLapse { server, lapse });
        } else {
            self.ranking.note_lapse(server, lapse);
        }
    }

    fn is_forwarded(&self) -> bool {
        self.zone.route.kind == RouteKind::Forward
    }

    /// When all of a zone's servers are known to be improper, they are not all asked each time.
    fn has_best_possible_reply(&self) -> bool {
        self.failed.has_last_resort_with_records()
            && self.hosts.unknown.is_empty()
            && self.schedule.servers().all(|server| self.ranking.is_improper(server))
    }

    fn note_awaited_is_late(&mut self) {
        if let Some(late) = self.schedule.take_awaited().map(|server| server.address) {
            self.note_lapse(late, Lapse::Late);
        }
    }

    /// Accounts for a query to the server at this position. The future sends it.
    fn ask(&mut self, position: usize) -> impl Future<Output = Attempt> + use<'j> {
        let engine = self.job.engine;
        let view = self.job.view;
        let is_forwarded = self.is_forwarded();
        let server = self.schedule.server(position).clone();
        let min_wait = if is_forwarded { MIN_FORWARDER_WAIT } else { Duration::ZERO };
        let head_start = engine.upstream.servers.head_start(server.address, engine.now()).max(min_wait);
        let query = UpstreamQuery {
            address: server.address,
            name: Name::from_wire(self.zone_question.name),
            rtype: self.zone_question.rtype,
            subnet: self.zone_question.subnet,
            is_forwarded,
            validates_locally: view.rules.routes.anchors().next().is_some(),
            repeat: self.schedule.begin(position, head_start),
        };
        let exchange = Exchange {
            engine,
            view,
            server,
            zone: wire::digest(0, self.zone.name()),
            is_from_referral: self.zone.delegation.is_some(),
            class: self.job.class,
            parties: self.job.parties,
        };
        self.job.spent += 1;
        self.job.progress.note_asked(if is_forwarded { None } else { Some(Name::from_wire(self.zone.name())) });
        async move { Attempt { position, outcome: exchange.run(query).await } }
    }

    /// Searches for more of the zone's addresses. The search is cancelled if a query that is in flight ends first, and
    /// that attempt is then returned.
    async fn seek_servers(&mut self, next_attempt: impl Future<Output = Option<Attempt>>) -> Option<Attempt> {
        let Self { job, zone, ranking, hosts, schedule, failed, parent_glue, parent_glue_due, .. } = self;
        let engine = job.engine;
        let depth = job.path.len();
        let host = hosts.unknown.last().map(|lookup| lookup.host.clone());
        let is_other_host = |lookup: &Lookup| Some(&lookup.host) != host.as_ref();
        let until = schedule.seek_until(hosts.unknown.iter().any(is_other_host)).min(failed.deadline);
        // A search is cut short for the parent's glue only if that has an address that is new.
        let has_new_parent_glue = async {
            sleep_until(*parent_glue_due).await;
            ranking.best_first(parent_glue.servers(engine.now())).any(|new| schedule.has_room_for(&new))
        };
        let mut attempt = None;
        tokio::select! {
            biased;
            Some(first) = next_attempt => attempt = Some(first),
            // This host has had its time, so it goes to the back of the queue.
            () = sleep_until(until) => hosts.unknown.sort_by_key(is_other_host),
            found = hosts.seek(job, zone) => match found {
                Ok(found) => schedule.add(ranking.best_first(found)),
                Err(why) => _ = failed.last_fault.get_or_insert(why),
            },
            true = has_new_parent_glue => {}
        }
        // A lookup that was cancelled has left its questions on the path.
        job.path.truncate(depth);
        attempt
    }

    /// Returns the reply if it is a proper one, and otherwise notes what was wrong.
    fn judge(&mut self, Attempt { position, outcome }: Attempt) -> Option<ZoneReply> {
        let ZoneQuestion { name, rtype, is_alike, .. } = self.zone_question;
        let reader = ReplyReader { zone: self.zone.name(), name, rtype, is_forwarded: self.is_forwarded(), is_alike };
        let server = self.schedule.server(position).address;
        match outcome.map(|reply| ZoneReply::of(&reader, server, &reply)) {
            Ok(Ok(reply)) if reply.quality == ReplyQuality::Proper => return Some(reply),
            Ok(Ok(reply)) => self.keep_as_last_resort(position, reply),
            Ok(Err(why)) => {
                self.note_lapse(server, Lapse::Lame);
                self.note_fault(position, Fault::BadReply(why));
            }
            Err(fault) => {
                match fault {
                    Fault::Silent | Fault::BadReply(_) => self.note_lapse(server, Lapse::Failed),
                    // No zone can make a server unreachable.
                    Fault::NoRoute | Fault::Other(_) => self.ranking.note_lapse(server, Lapse::Failed),
                    Fault::NoRoom | Fault::Subnet => {}
                }
                self.note_fault(position, fault);
            }
        }
        None
    }

    fn keep_as_last_resort(&mut self, position: usize, reply: ZoneReply) {
        // A load balancer denies other types with an empty reply, and is still the best for its own.
        if reply.has_records() {
            self.note_lapse(reply.server, Lapse::Lame);
        }
        self.schedule.rule_out(position);
        let has_hope =
            !self.hosts.unknown.is_empty() || !self.schedule.remaining().all(|server| self.ranking.is_improper(server));
        self.failed.note_last_resort(reply, has_hope);
    }

    fn note_fault(&mut self, position: usize, fault: Fault) {
        if fault == Fault::Silent {
            self.schedule.note_silence(position);
        } else {
            self.schedule.rule_out(position);
        }
        self.failed.note_fault(self.schedule.server(position).address, &fault);
        // A job does not pay for queries that were never sent, such as those to IPv6 addresses from a host without any.
        if matches!(fault, Fault::NoRoute | Fault::NoRoom) {
            self.job.spent -= 1;
        }
        if fault == Fault::NoRoom && !self.job.was_limited {
            self.job.was_limited = true;
            self.job.engine.counters.note(Event::Limited);
        }
    }

    fn give_up(&mut self) -> NoUsableReply {
        let was_answered = self.failed.was_answered;
        if self.job.spent >= MAX_QUERIES {
            self.job.is_cut_short = true;
            return NoUsableReply { why: too_much_work(), was_answered };
        }
        let who = if self.is_forwarded() {
            "forwarder".into()
        } else {
            format!("server of {}", Name::from_wire(self.zone.name()))
        };
        let fault = self.failed.last_fault.as_deref().unwrap_or("none has an address that may be asked");
        NoUsableReply {
            why: ExtendedError::new(code::UNREACHABLE, format!("no {who} gave an answer: {fault}")),
            was_answered,
        }
    }
}

impl ZoneReply {
    fn has_answer(&self) -> bool {
        matches!(&self.meaning, Meaning::Answer(drafts) if drafts[0].answer.is_some())
    }

    /// A reply with neither an answer nor an SOA may come from a server that knows nothing, so any other is better.
    fn has_records(&self) -> bool {
        self.has_answer() || matches!(&self.meaning, Meaning::Answer(drafts) if !drafts[0].authority.is_empty())
    }

    fn of(reader: &ReplyReader<'_>, server: SocketAddr, Reply { response, scope }: &Reply) -> Result<Self, String> {
        let root =
            response.sets(Section::Answer).iter().find(|set| set.rtype == Rtype::NS && reader.name == name::ROOT);
        let glue = root.map_or(Vec::new(), |servers| reader.glue(servers, response));
        let (meaning, quality) = reader.interpret(response)?;
        Ok(Self { meaning, quality, server, scope: *scope, glue })
    }
}
