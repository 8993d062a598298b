//! Getting one link from the world: down the delegations, through validation, and into the cache.
//!
//! A job that needs another link on the way (a name server's address, a key) gets it itself, out of the same budget. It
//! never waits for another job, so no two can wait for each other; only their single queries are merged.

mod consult;
mod descend;
mod digest;
mod hosts;
mod parent_glue;
mod progress;
mod servers;
mod turns;
mod upstream;
mod validate;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use digest::Draft;
use dnssec::Checker;
use futures_util::future::BoxFuture;
pub use progress::Progress;
pub use upstream::Upstream;
use validate::{Bogus, Doubt};
use wire::{Name, Rtype, Set};

use crate::classes::Label;
use crate::counters::Event;
use crate::engine::{Engine, View};
use crate::link::{Key, Link, Note, Shelf, code};
use crate::pending::Question;

/// The budget of one job: queries, links fetched on the way, how deep those nest, signatures checked, and time.
const MAX_QUERIES: usize = 64;
const MAX_LOOKUPS: usize = 64;
const MAX_DEPTH: usize = 16;
const MAX_CHECKS: usize = 128;
const MAX_TIME: Duration = Duration::from_secs(12);
/// How many of a zone's servers are asked when what they give does not validate.
const TRIES_WHEN_BOGUS: usize = 5;
/// A failure is remembered for the first, and twice as long each time that it recurs, up to the second (RFC 9520).
const FAILURE_SECONDS: [u32; 2] = [5, 40];

#[derive(Clone)]
pub struct Fetched {
    /// The link that was asked for, and any that follow it in the same response.
    pub links: Vec<Arc<Link>>,
    /// Upstream queries.
    pub spent: usize,
}

pub struct Job<'a> {
    engine: &'a Engine,
    view: &'a View,
    class: usize,
    progress: &'a Progress,
    spent: usize,
    lookups: usize,
    checker: Checker,
    /// The links that are being fetched, the outermost first.
    path: Vec<(Name, Rtype)>,
    /// It has met a loop or the end of its budget. What fails after that may be sound, and is not remembered.
    is_hampered: bool,
    /// For each referral that it followed: the zone that gave it, the cut, and the records that tell of its DS.
    referrals: Vec<(Name, Name, Vec<Set>)>,
}

impl<'a> Job<'a> {
    pub fn new(engine: &'a Engine, view: &'a View, class: usize, progress: &'a Progress) -> Self {
        let checker = Checker { now: engine.upstream.network.seconds(), checks_left: MAX_CHECKS };
        Self {
            engine,
            view,
            class,
            progress,
            spent: 0,
            lookups: 0,
            checker,
            path: Vec::new(),
            is_hampered: false,
            referrals: Vec::new(),
        }
    }

    pub async fn run(mut self, question: &Question) -> Fetched {
        let links = match tokio::time::timeout(MAX_TIME, self.fetch(question)).await {
            Ok(links) => links,
            Err(_) => {
                self.path.clear();
                vec![self.fail(question, None, self.progress.timed_out())]
            }
        };
        Fetched { links, spent: self.spent }
    }

    /// A link that the job needs for itself. It may be a failure.
    async fn link(&mut self, name: &[u8], rtype: Rtype) -> Arc<Link> {
        let label = self.view.rules.label(name, rtype, Label::Withheld);
        let cached = |shelf| self.view.cache.fresh(name, (shelf, rtype), label, self.engine.now());
        match cached(Shelf::Answer).or_else(|| cached(Shelf::Failure)) {
            Some(link) => link,
            None => self.link_anew(name, rtype).await,
        }
    }

    /// As [`Job::link`], whatever the cache has.
    fn link_anew<'s>(&'s mut self, name: &'s [u8], rtype: Rtype) -> BoxFuture<'s, Arc<Link>> {
        Box::pin(async move {
            let label = self.view.rules.label(name, rtype, Label::Withheld);
            let question = Question { name: Name::from_wire(name), rtype, label };
            self.lookups += 1;
            let why = if self.path.contains(&(question.name.clone(), rtype)) {
                Note::new(code::UNREACHABLE, format!("finding {} {rtype} depends on itself", question.name))
            } else if self.lookups > MAX_LOOKUPS || self.path.len() >= MAX_DEPTH {
                too_much_work()
            } else {
                return self.fetch(&question).await.swap_remove(0);
            };
            self.is_hampered = true;
            self.fail(&question, None, why)
        })
    }

    /// One link at least.
    async fn fetch(&mut self, question: &Question) -> Vec<Arc<Link>> {
        self.path.push((question.name.clone(), question.rtype));
        let links = self.attempt(question).await;
        self.path.pop();
        links.unwrap_or_else(|(draft, why)| vec![self.fail(question, draft, why)])
    }

    /// The error has the records, if they came but did not validate.
    async fn attempt(&mut self, question: &Question) -> Result<Vec<Arc<Link>>, (Option<Draft>, Note)> {
        let mut doubted = None;
        let mut shunned = Vec::<SocketAddr>::new();
        loop {
            let heard = match self.descend(question, &shunned).await {
                Ok(heard) => heard,
                Err(why) => return Err(doubted.unwrap_or((None, why))),
            };
            let mut links = Vec::new();
            for mut draft in heard.drafts {
                match self.validate(&mut draft, &heard.zone).await {
                    Ok(trust) => {
                        let key = Key { shelf: Shelf::Answer, rtype: question.rtype, audience: heard.audience };
                        let mut link = draft.into_link(key, self.engine.now());
                        link.trust = trust;
                        link.sent = heard.sent;
                        links.push(self.view.cache.insert(link, self.engine.now()));
                    }
                    // It is asked for again, by its own name.
                    Err(_) if !links.is_empty() => break,
                    Err(Doubt::Above(why)) => return Err((Some(draft), why)),
                    Err(Doubt::Own(bogus)) => {
                        doubted = Some((Some(draft), self.report(&bogus)));
                        break;
                    }
                    Err(Doubt::Undecided(why)) => {
                        doubted = Some((Some(draft), why));
                        break;
                    }
                }
            }
            shunned.push(heard.server);
            match doubted.take_if(|_| shunned.len() == TRIES_WHEN_BOGUS) {
                _ if !links.is_empty() => return Ok(links),
                Some(doubted) => return Err(doubted),
                None => {}
            }
        }
    }

    /// Counts what did not validate, and puts it in words.
    fn report(&mut self, Bogus { owner, rtype, flaw }: &Bogus) -> Note {
        self.is_hampered |= self.checker.checks_left == 0;
        self.engine.counters.note(Event::Bogus);
        let is_private = self.view.rules.routes.route(owner.wire(), *rtype).zone.wire() != wire::name::ROOT;
        let hint = if is_private { "; a private zone needs `validate = false`" } else { "" };
        Note::new(flaw.code(), format!("{owner} {rtype}: {flaw}{hint}"))
    }

    fn fail(&self, Question { name, rtype, label }: &Question, draft: Option<Draft>, why: Note) -> Arc<Link> {
        let now = self.engine.now();
        let [least, most] = FAILURE_SECONDS;
        let last = self.view.cache.find(name.wire(), (Shelf::Failure, *rtype), *label, now);
        let ttl = last.filter(|last| last.expires + 1000 * u64::from(most) > now).map_or(least, |last| {
            // Jobs that fail together count once.
            if last.expires > now { last.ttl } else { most.min(2 * last.ttl) }
        });
        let key = Key { shelf: Shelf::Failure, rtype: *rtype, audience: label.audience() };
        let link = match draft {
            Some(draft) => Draft { ttl, ..draft }.into_link(key, now).noting(why),
            None => Link::failure(name.wire(), key, why, ttl, now),
        };
        if self.is_hampered && !self.path.is_empty() { link.into() } else { self.view.cache.insert(link, now) }
    }
}

fn too_much_work() -> Note {
    Note::new(code::OTHER, "resolving it takes too much work")
}
