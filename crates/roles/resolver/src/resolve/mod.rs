//! Getting one link from the world: down the delegations, through validation, and into the cache.
//!
//! A [`Job`] holds the budget. For each link it runs a `Descent` down the referrals, which holds a `Consultation` with
//! each zone's servers, and then has a `Validator` check what they said.
//!
//! A job that needs another link on the way (a name server's address, a key) gets it itself, out of the same budget. It
//! never waits for another job, so no two can wait for each other; only their single queries are merged.

mod consult;
mod descend;
mod hosts;
mod interpret;
mod parent_glue;
mod progress;
mod schedule;
mod servers;
mod upstream;
mod validate;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use descend::descend;
use dnssec::Checker;
use futures_util::future::BoxFuture;
use interpret::Draft;
pub use progress::Progress;
use shares::Party;
pub use upstream::Upstream;
use validate::{Bogus, ValidationError, validate};
use wire::{Name, Rtype, Set};

use crate::classes::EcsChoice;
use crate::counters::Event;
use crate::engine::{Engine, View};
use crate::link::{ExtendedError, Key, Link, LinkKind, Millis, Says, code};
use crate::pending::Question;
use crate::routes::holder;

// The budget of one job.
const MAX_QUERIES: usize = 64;
/// How many links a job may fetch on its way.
const MAX_LOOKUPS: usize = 64;
/// How deep those may nest.
const MAX_DEPTH: usize = 16;
const MAX_SIGNATURE_CHECKS: usize = 128;
const MAX_TIME: Duration = Duration::from_secs(12);
/// How many of a zone's servers are asked when what they give does not validate.
const TRIES_WHEN_BOGUS: usize = 5;
/// A failure is remembered for this long at first, and twice as long each time that it recurs (RFC 9520).
const MIN_FAILURE_SECONDS: u32 = 5;
const MAX_FAILURE_SECONDS: u32 = 40;
/// A failure that comes sooner than this has held nothing up, and does not count towards an outage.
const MIN_TIMEOUT: Millis = 1000;

#[derive(Clone)]
pub struct Fetched {
    /// The link that was asked for, and any that follow it in the same response.
    pub links: Vec<Arc<Link>>,
    /// How many upstream queries it took.
    pub spent: usize,
    /// It failed, and some query had not been sent for lack of room.
    pub was_limited: bool,
}

/// On whose behalf a job takes its places, beside the domains of the names that it asks for.
#[derive(Clone, Copy)]
pub struct JobParties {
    /// The client whose query started the job, if one did.
    pub client: Option<Party>,
    /// Present if the job's name lies in a domain that has lately timed out.
    pub failing: Option<Party>,
}

impl JobParties {
    pub fn iter(self) -> impl Iterator<Item = Party> + Clone {
        self.client.into_iter().chain(self.failing)
    }
}

/// The resolution of one question, with all the lookups that it needs.
pub struct Job<'a> {
    engine: &'a Engine,
    view: &'a View,
    class: usize,
    parties: JobParties,
    progress: &'a Progress,
    /// How many upstream queries the job has sent.
    spent: usize,
    lookups: usize,
    checker: Checker,
    /// The links that are being fetched, the outermost first.
    path: Vec<(Name, Rtype)>,
    /// The job has met a loop or the end of its budget. What fails after that may be sound, and is not remembered.
    is_cut_short: bool,
    /// A query was not sent for lack of room. What fails after that says nothing of the name, and is not remembered.
    was_limited: bool,
    /// The zone that was last asked about the job's own question, and not about a name server or a key.
    zone_asked: Option<Name>,
    /// The referrals that the job has followed. They save asking for DS records.
    referrals: Vec<FollowedReferral>,
}

struct FollowedReferral {
    /// The zone that gave the referral.
    parent: Name,
    child: Name,
    /// The child's DS set, or the records that deny it.
    security: Vec<Set>,
}

/// Why a link could not be had.
struct Failure {
    why: ExtendedError,
    /// The records, if they came but did not validate.
    draft: Option<Draft>,
}

impl<'a> Job<'a> {
    pub fn new(engine: &'a Engine, view: &'a View, class: usize, parties: JobParties, progress: &'a Progress) -> Self {
        let checker = Checker { now: engine.upstream.network.seconds(), checks_left: MAX_SIGNATURE_CHECKS };
        Self {
            engine,
            view,
            class,
            parties,
            progress,
            spent: 0,
            lookups: 0,
            checker,
            path: Vec::new(),
            is_cut_short: false,
            was_limited: false,
            zone_asked: None,
            referrals: Vec::new(),
        }
    }

    pub async fn run(mut self, question: &Question) -> Fetched {
        let started = self.engine.now();
        let links = match tokio::time::timeout(MAX_TIME, self.fetch(question)).await {
            Ok(links) => links,
            Err(_) => {
                self.path.clear();
                vec![self.fail(question, None, self.progress.timed_out())]
            }
        };
        let now = self.engine.now();
        if links[0].says == Says::Nothing && now - started >= MIN_TIMEOUT {
            // With no zone asked, the job did not get past the root hints.
            let zone = self.zone_asked.as_ref().map_or(wire::name::ROOT, Name::wire);
            self.engine.outages.note_slow_failure(holder(question.name.wire(), question.rtype), zone, started, now);
        }
        let was_limited = self.was_limited && links[0].is_failure();
        Fetched { links, spent: self.spent, was_limited }
    }

    /// A link that the job needs for itself. It may be a failure.
    async fn link(&mut self, name: &[u8], rtype: Rtype) -> Arc<Link> {
        let ecs = self.view.rules.ecs(name, rtype, EcsChoice::Withheld);
        let cached = |kind| self.view.cache.fresh(name, kind, rtype, ecs, self.engine.now());
        match cached(LinkKind::Answer).or_else(|| cached(LinkKind::Failure)) {
            Some(link) => link,
            None => self.link_anew(name, rtype).await,
        }
    }

    /// As [`Job::link`], whatever the cache has.
    fn link_anew<'s>(&'s mut self, name: &'s [u8], rtype: Rtype) -> BoxFuture<'s, Arc<Link>> {
        Box::pin(async move {
            let ecs = self.view.rules.ecs(name, rtype, EcsChoice::Withheld);
            let question = Question { name: Name::from_wire(name), rtype, ecs };
            self.lookups += 1;
            let why = if self.path.contains(&(question.name.clone(), rtype)) {
                ExtendedError::new(code::UNREACHABLE, format!("finding {} {rtype} depends on itself", question.name))
            } else if self.lookups > MAX_LOOKUPS || self.path.len() >= MAX_DEPTH {
                too_much_work()
            } else {
                return self.fetch(&question).await.swap_remove(0);
            };
            self.is_cut_short = true;
            self.fail(&question, None, why)
        })
    }

    /// Gives the link that was asked for, or its failure, and then any links that came with it.
    async fn fetch(&mut self, question: &Question) -> Vec<Arc<Link>> {
        self.path.push((question.name.clone(), question.rtype));
        let links = self.attempt(question).await;
        self.path.pop();
        links.unwrap_or_else(|Failure { why, draft }| vec![self.fail(question, draft, why)])
    }

    /// Asks and validates. While the answer is bogus, it asks again without the servers that gave it.
    async fn attempt(&mut self, question: &Question) -> Result<Vec<Arc<Link>>, Failure> {
        let mut last_failure = None;
        let mut excluded = Vec::<SocketAddr>::new();
        loop {
            let answer = match descend(self, question, &excluded).await {
                Ok(answer) => answer,
                Err(why) => return Err(last_failure.unwrap_or(Failure { why, draft: None })),
            };
            let mut links = Vec::new();
            for mut draft in answer.drafts {
                match validate(self, &mut draft, &answer.zone).await {
                    Ok(trust) => {
                        let key = Key { kind: LinkKind::Answer, rtype: question.rtype, audience: answer.audience };
                        let mut link = draft.into_link(key, self.engine.now());
                        link.trust = trust;
                        link.sent = answer.sent;
                        links.push(self.view.cache.insert(link, self.engine.now()));
                    }
                    // A later link of a chain is asked for again, by its own name.
                    Err(_) if !links.is_empty() => break,
                    Err(ValidationError::Above(why)) => return Err(Failure { why, draft: Some(draft) }),
                    Err(ValidationError::Own(bogus)) => {
                        last_failure = Some(Failure { why: self.report(&bogus), draft: Some(draft) });
                        break;
                    }
                    Err(ValidationError::Undecided(why)) => {
                        last_failure = Some(Failure { why, draft: Some(draft) });
                        break;
                    }
                }
            }
            if !links.is_empty() {
                return Ok(links);
            }
            excluded.push(answer.server);
            if excluded.len() == TRIES_WHEN_BOGUS
                && let Some(failure) = last_failure
            {
                return Err(failure);
            }
        }
    }

    /// Counts what did not validate, and puts it in words.
    fn report(&mut self, Bogus { owner, rtype, flaw }: &Bogus) -> ExtendedError {
        self.is_cut_short |= self.checker.checks_left == 0;
        self.engine.counters.note(Event::Bogus);
        let is_private = self.view.rules.routes.route(owner.wire(), *rtype).zone.wire() != wire::name::ROOT;
        let hint = if is_private { "; a private zone needs `validate = false`" } else { "" };
        ExtendedError::new(flaw.code(), format!("{owner} {rtype}: {flaw}{hint}"))
    }

    /// Makes the link that records a failure, and caches it unless the fault may be the job's own.
    fn fail(&self, Question { name, rtype, ecs }: &Question, draft: Option<Draft>, why: ExtendedError) -> Arc<Link> {
        let now = self.engine.now();

        let last = self.view.cache.find(name.wire(), LinkKind::Failure, *rtype, *ecs, now);
        let ttl = last.filter(|last| last.expires + 1000 * u64::from(MAX_FAILURE_SECONDS) > now).map_or(
            MIN_FAILURE_SECONDS,
            |last| {
                // Jobs that fail together count once.
                if last.expires > now { last.ttl } else { MAX_FAILURE_SECONDS.min(2 * last.ttl) }
            },
        );
        let key = Key { kind: LinkKind::Failure, rtype: *rtype, audience: ecs.audience() };
        let link = match draft {
            Some(draft) => Draft { ttl, ..draft }.into_link(key, now).noting(why),
            None => Link::failure(name.wire(), key, why, ttl, now),
        };
        let is_due_to_own_limits = self.was_limited || self.is_cut_short && !self.path.is_empty();
        if is_due_to_own_limits { link.into() } else { self.view.cache.insert(link, now) }
    }
}

fn too_much_work() -> ExtendedError {
    ExtendedError::new(code::OTHER, "resolving it takes too much work")
}
