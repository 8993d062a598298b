//! Prefills that run while their page is closed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bus::Bus;
use parking_lot::Mutex;
use protocol::edge::GetPrefillProgress;
use protocol::{EdgeStatus, PrefillOutcome, PrefillProgress, Prefilled, Role, Status};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::Listing;
use super::delivery::{OfHost, url_to_change};
use super::edges::{self, EdgeReply};
use crate::caller::{Caller, Permission};
use crate::clock;
use crate::problem::{Problem, Result};

const KEPT: usize = 200;
const MAX_RUNNING_FOR_ONE_ACCOUNT: usize = 2;
const MAX_URLS: usize = 10_000;
const MAX_LISTED: usize = 20;
const SPIDER_DEPTH: u32 = 5;
const ASK_EVERY: Duration = Duration::from_millis(200);

/// The newest first.
#[derive(Default)]
pub struct Jobs(Mutex<VecDeque<Arc<Mutex<Job>>>>);

#[derive(Deserialize, JsonSchema)]
pub struct Order {
    /// With the scheme that clients use. An XML sitemap stands for all that it lists.
    pub url: String,
    /// Also what its pages refer to, within the site; 10,000 URLs at most.
    #[serde(default)]
    pub spider: bool,
}

/// Its counts are summed over the edges.
#[derive(Clone, Default, Serialize, JsonSchema)]
#[schemars(rename = "Prefill")]
pub struct Job {
    pub started: String,
    pub host: String,
    pub url: String,
    pub edges_running: usize,
    pub cached: u64,
    pub uncacheable: u64,
    pub failed: u64,
    pub bytes: u64,
    /// The first 20 that were not cached.
    pub left_out: Vec<Prefilled>,
    /// The account that had the host at the start.
    #[serde(skip)]
    holder: Option<i64>,
}

pub fn start(caller: &Caller, Order { url, spider }: Order) -> Result<Job> {
    let url = url_to_change(caller, &url)?;
    let node = &caller.app.node;
    let mut jobs = caller.app.operations.prefills.0.lock();
    let running = jobs.iter().map(|job| job.lock()).filter(|job| job.edges_running > 0 && job.is_for(caller));
    if caller.account.is_some() && running.count() >= MAX_RUNNING_FOR_ONE_ACCOUNT {
        return Err(Problem::busy(format!(
            "{MAX_RUNNING_FOR_ONE_ACCOUNT} prefills are running already; wait for one to end"
        )));
    }
    let urls = vec![url.to_string()];
    let depth = spider.then_some(SPIDER_DEPTH);
    let order =
        protocol::Prefill { urls, sitemap: false, depth, within: caller.confined_to(), limit: MAX_URLS, jobs: 4 };
    let edges = edges::ask_each(caller, order).map_err(|problem| problem.blaming("url"))?;
    let host = url.host_str().unwrap_or_default().trim_end_matches('.').to_owned();
    let mut job = Job {
        started: clock::text(clock::now()),
        holder: caller.app.owners()?.of(&host),
        host,
        url: url.into(),
        edges_running: edges.len(),
        ..Job::default()
    };
    let missed = missed_edges(&*node.status()?, &job.host, &edges);
    if missed > 0 {
        job.fall_short(format!("{missed} of the edges did not take it, and will not be prefilled"));
    }
    let shared = Arc::new(Mutex::new(job.clone()));
    for edge in edges {
        caller.app.tasks.spawn_brief("prefill", follow(node.bus.clone(), edge.node, edge.reply.id, shared.clone()));
    }
    jobs.push_front(shared);
    jobs.truncate(KEPT);
    Ok(job)
}

/// How many of a cluster's edges have not started the prefill, of those that may serve the host.
fn missed_edges(status: &Status, host: &str, started: &[EdgeReply<PrefillProgress>]) -> usize {
    let has_started = |name: &str| started.iter().any(|edge| edge.node == name);
    let serves = |edge: &EdgeStatus| {
        edge.hosts.iter().any(|served| served.host == host || served.aliases.iter().any(|alias| alias == host))
    };
    let may_serve = |name: &str| status.edges.iter().find(|edge| edge.node == name).is_none_or(serves);
    let edges = status.nodes.iter().filter(|node| node.roles.contains(&Role::Edge));
    edges.filter(|node| may_serve(&node.name) && !has_started(&node.name)).count()
}

async fn follow(bus: Bus, edge: String, id: u64, job: Arc<Mutex<Job>>) {
    loop {
        let Ok(progress) = bus.call_at(&edge, GetPrefillProgress { id }).await else {
            job.lock().fall_short("an edge stopped answering before it had finished".into());
            break;
        };
        progress.results.into_iter().for_each(|result| job.lock().add(result));
        if progress.is_done {
            if progress.left_out > 0 {
                job.lock().fall_short(format!("it stopped at {MAX_URLS} URLs; `waypost prefill --limit` takes more"));
            }
            break;
        }
        tokio::time::sleep(ASK_EVERY).await;
    }
    job.lock().edges_running -= 1;
}

impl Job {
    fn is_for(&self, caller: &Caller) -> bool {
        caller.sees(&self.host) && caller.account_id().is_none_or(|own| self.holder == Some(own))
    }

    /// A failure of the prefill as a whole. It is listed first, under the URL that was ordered.
    fn fall_short(&mut self, why: String) {
        self.failed += 1;
        let failure = Prefilled {
            url: self.url.clone(),
            status: 0,
            bytes: 0,
            outcome: PrefillOutcome::Failed,
            reason: Some(why),
        };
        self.left_out.insert(0, failure);
        self.left_out.truncate(MAX_LISTED);
    }

    fn add(&mut self, result: Prefilled) {
        self.bytes += result.bytes;
        match result.outcome {
            PrefillOutcome::Stored | PrefillOutcome::Present => return self.cached += 1,
            PrefillOutcome::Uncacheable => self.uncacheable += 1,
            PrefillOutcome::Failed => self.failed += 1,
        }
        if self.left_out.len() < MAX_LISTED && self.left_out.iter().all(|listed| listed.url != result.url) {
            self.left_out.push(result);
        }
    }
}

pub fn list(caller: &Caller, OfHost { host, paging }: OfHost) -> Result<Listing<Job>> {
    caller.require(Permission::Read)?;
    let host = host.map(|host| caller.visible_name("host", &host)).transpose()?;
    let jobs = caller.app.operations.prefills.0.lock();
    let is_wanted = |job: &Job| job.is_for(caller) && host.as_ref().is_none_or(|host| *host == job.host);
    Ok(paging.of(jobs.iter().map(|job| job.lock().clone()).filter(is_wanted)))
}
