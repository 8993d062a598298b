//! Services, servers and sites as they are now.

use std::collections::HashMap;

use protocol::authority::{self, Question};
use protocol::gradual::{ShiftStatus, SlowStartStatus, TimedDrainStatus};
use protocol::node::Forget;
use protocol::{CheckStatus, DrainRule, NodeStatus, ServerStatus, SiteStatus, Status};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use steer::Explanation;
use wire::Rtype;

use super::common::{Listing, Nothing, Paging, Search, Times, matches_search};
use super::figures;
use crate::account::{Account, State};
use crate::caller::{Caller, Permission};
use crate::conditions::{self, Condition, DOWN, DRAINED, UP};
use crate::problem::{Problem, Result};
use history::Metric;

const MAX_CONCERNS: usize = 200;

#[derive(Serialize, JsonSchema)]
pub struct Overview {
    /// The worst first; 200 at most.
    pub concerns: Vec<Condition>,
    pub concerns_total: usize,
    pub services: usize,
    pub servers: usize,
    pub servers_up: usize,
    pub hosts: usize,
}

pub fn overview(caller: &Caller, _: Nothing) -> Result<Overview> {
    caller.require(Permission::Read)?;
    let app = &caller.app;
    let status = caller.app.node.status()?;
    let mut concerns = conditions::all(&status);
    concerns
        .retain(|it| it.state != UP && (!caller.is_confined() || it.may_be_a_customers() && caller.sees(&it.subject)));
    if !caller.is_confined() {
        for node in &status.nodes {
            let place = if status.nodes.len() > 1 { &*node.name } else { "" };
            concerns.extend(
                node.job_faults
                    .iter()
                    .map(|(job, why)| Condition::new("job", job, "failing").with_part(place).with_detail(why)),
            );
        }
    }
    if caller.may(Permission::Admin) {
        let pending = app.db.read(|db| Account::select(db, "terms ->> 'state' = ?", [crate::word(State::Pending)]))?;
        let concern = |it: &Account| {
            Condition::new("account", &it.details.name, "pending")
                .with_part(&it.id.to_string())
                .with_detail("it waits for approval")
        };
        concerns.extend(pending.iter().map(concern));
    }
    concerns.sort_by_key(|it| (it.state != DOWN, [DRAINED, "pending"].contains(&it.state), it.kind == "server"));
    let concerns_total = concerns.len();
    concerns.truncate(MAX_CONCERNS);
    let servers = || status.servers.iter().filter(|server| caller.sees(&server.service));
    Ok(Overview {
        concerns,
        concerns_total,
        services: status.services.iter().filter(|service| caller.sees(&service.service)).count(),
        servers: servers().count(),
        servers_up: servers().filter(|server| conditions::of_server(server) == UP).count(),
        hosts: super::delivery::names(caller, &status).len(),
    })
}

pub fn status(caller: &Caller, _: Nothing) -> Result<Status> {
    caller.require(Permission::ReadNetwork)?;
    Ok((*caller.app.node.status()?).clone())
}

pub fn nodes(caller: &Caller, paging: Paging) -> Result<Listing<NodeStatus>> {
    caller.require(Permission::ReadNetwork)?;
    Ok(paging.of(caller.app.node.status_without_services()?.nodes.iter().cloned()))
}

#[derive(Deserialize, JsonSchema)]
pub struct OneNode {
    pub node: String,
}

pub fn forget(caller: &Caller, OneNode { node }: OneNode) -> Result<Nothing> {
    caller.require(Permission::Admin)?;
    caller.app.node.call(Forget { node }).map_err(|error| match error {
        protocol::CallError::Refused(refusal) => Problem::conflict(refusal.to_string()),
        other => Problem::of_call(other, caller.reader()),
    })?;
    caller.app.node.forget_status();
    Ok(Nothing {})
}

#[derive(Serialize, JsonSchema)]
pub struct Summary {
    pub service: String,
    /// `up`, `failed over` or `down`.
    pub state: &'static str,
    pub servers: usize,
    pub servers_up: usize,
    /// In the stretch of time.
    pub queries: u64,
}

fn summary(service: &str, servers: &[ServerStatus]) -> Summary {
    let servers_up = servers.iter().filter(|server| conditions::of_server(server) == UP).count();
    Summary {
        service: service.into(),
        state: conditions::of_service(servers).state,
        servers: servers.len(),
        servers_up,
        queries: 0,
    }
}

pub fn services(caller: &Caller, Search { q, times, paging }: Search) -> Result<Listing<Summary>> {
    caller.require(Permission::Read)?;
    let status = caller.app.node.status()?;
    let span = times.span()?;
    let servers = conditions::servers_by_service(&status);
    let names = status.services.iter().map(|service| &service.service);
    let seen = names.filter(|name| caller.sees(name) && matches_search(name, &q));
    let mut all: Vec<Summary> =
        seen.map(|name| summary(name, servers.get(name.as_str()).copied().unwrap_or_default())).collect();
    let calm = |it: &Summary| (it.state != DOWN, it.state == UP, it.servers_up == it.servers);
    all.sort_by(|one, other| (calm(one), &one.service).cmp(&(calm(other), &other.service)));
    let listed = paging.of(all);
    let names: Vec<_> = listed.items.iter().map(|it| &*it.service).collect();
    let mut sums = figures::by_site(caller, Metric::Queries, &names, span)?.into_iter();
    listed.try_map(|it| Ok(Summary { queries: sums.next().unwrap_or_default().values().sum(), ..it }))
}

#[derive(Deserialize, JsonSchema)]
pub struct OneService {
    pub service: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Service {
    pub service: String,
    pub state: &'static str,
    pub servers: Vec<ServerStatus>,
    /// The latest result of each check.
    pub checks: Vec<CheckStatus>,
    /// The drains that a `POST /undrain` for this service alone would lift.
    pub drained_here: Vec<String>,
    /// The drains of its servers that have a start, an end or a reason.
    pub timed_drains: Vec<TimedDrainStatus>,
    pub shifts: Vec<ShiftStatus>,
    pub slow_starts: Vec<SlowStartStatus>,
}

pub fn service(caller: &Caller, OneService { service }: OneService) -> Result<Service> {
    caller.require(Permission::Read)?;
    let service = caller.visible_name("service", &service)?;
    let status = caller.app.node.status()?;
    if status.services.iter().all(|listed| listed.service != service) {
        return Err(Problem::missing("service"));
    }
    let servers = conditions::by_service(&status).find(|servers| servers[0].service == service).unwrap_or_default();
    let own: std::collections::HashSet<&String> = servers.iter().flat_map(|server| &server.checks).collect();
    let checks = status.signals.iter().filter(|signal| own.contains(&signal.check)).cloned().collect();
    let drains = status.drains.iter().filter(|rule| rule.service.as_ref() == Some(&service) && rule.site.is_none());
    let drained_here = drains.filter_map(|rule| rule.server.clone()).collect();
    Ok(Service {
        timed_drains: super::drains::of_service(caller, &status, servers),
        shifts: status.shifts.iter().filter(|shift| shift.service == service).cloned().collect(),
        slow_starts: status.slow_starts.iter().filter(|rising| rising.service == service).cloned().collect(),
        service,
        state: conditions::of_service(servers).state,
        servers: servers.to_vec(),
        checks,
        drained_here,
    })
}

#[derive(Deserialize, JsonSchema)]
pub struct Explain {
    pub service: String,
    /// An IP address.
    pub client: String,
    /// A, if it is left out.
    #[serde(rename = "type")]
    pub rtype: Option<String>,
}

pub fn explain(caller: &Caller, Explain { service, client, rtype }: Explain) -> Result<Explanation> {
    caller.require(Permission::Read)?;
    let name = self::service(caller, OneService { service })?.service;
    let client =
        client.trim().parse().map_err(|_| Problem::field("client", "give an IP address, such as 198.51.100.7"))?;
    let rtype = rtype
        .map_or(Some(Rtype::A), |text| Rtype::parse(text.as_bytes()))
        .ok_or(Problem::field("type", "give a type such as A or AAAA"))?;
    let question = Question { name, client, resolver: None, rtype: rtype.0 };
    let mut explanation = caller.ask(authority::Explain(question)).map_err(|problem| problem.blaming("type"))?;
    leave_out_unseen(caller, &mut explanation);
    Some(explanation).filter(|it| caller.sees(&it.service)).ok_or(Problem::missing("service"))
}

/// An alias or a nested service may be another customer's, or the provider's.
fn leave_out_unseen(caller: &Caller, explanation: &mut Explanation) {
    explanation.then.take_if(|next| !caller.sees(&next.service));
    explanation.nested.retain(|nested| caller.sees(&nested.service));
    for further in explanation.nested.iter_mut().chain(explanation.then.as_deref_mut()) {
        leave_out_unseen(caller, further);
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct SiteQuestion {
    /// Only the figures of this service or host.
    pub subject: Option<String>,
    #[serde(flatten)]
    pub times: Times,
    #[serde(flatten)]
    pub paging: Paging,
}

#[derive(Serialize, JsonSchema)]
pub struct Site {
    pub site: String,
    /// Latitude and longitude.
    pub location: Option<[f64; 2]>,
    pub servers: usize,
    pub servers_up: usize,
    /// Those that fail a check, drained or not.
    pub servers_down: usize,
    /// Those that are drained, failing or not.
    pub servers_drained: usize,
    /// Answers that held one of its servers.
    pub answers: u64,
    pub edge_requests: u64,
    pub edge_bytes: u64,
    /// For the provider.
    pub signals: Option<SiteStatus>,
    pub is_drained: bool,
}

#[derive(Clone, Copy, Default)]
struct ServerCounts {
    all: usize,
    up: usize,
    down: usize,
    drained: usize,
}

pub fn sites(caller: &Caller, SiteQuestion { subject, times, paging }: SiteQuestion) -> Result<Listing<Site>> {
    caller.require(Permission::Read)?;
    let status = caller.app.node.status()?;
    let span = times.span()?;
    let name = subject.map(|name| caller.visible_name("service or host", &name)).transpose()?;
    let subject = name.clone().map_or_else(|| caller.total_subject(), Ok)?;
    let of = |metric| figures::by_site(caller, metric, &[&subject], span);
    let sums = [of(Metric::Answers)?, of(Metric::EdgeRequests)?, of(Metric::EdgeBytes)?];
    let mut counts = HashMap::<Option<&String>, ServerCounts>::new();
    for server in status
        .servers
        .iter()
        .filter(|it| caller.sees(&it.service) && name.as_ref().is_none_or(|name| *name == it.service))
    {
        let at_site = counts.entry(server.site.as_ref()).or_default();
        at_site.all += 1;
        at_site.up += usize::from(conditions::of_server(server) == UP);
        at_site.down += usize::from(conditions::of_server(server) == DOWN);
        at_site.drained += usize::from(server.drained);
    }
    Ok(paging.of(status.sites.iter().map(|own| {
        let [answers, edge_requests, edge_bytes] =
            sums.each_ref().map(|sums| sums[0].get(&own.site).copied().unwrap_or(0));
        let servers = counts.get(&Some(&own.site)).copied().unwrap_or_default();
        let is_drained = status.drains.contains(&DrainRule { site: Some(own.site.clone()), ..DrainRule::default() });
        let signals = (!caller.is_confined()).then(|| own.clone());
        Site {
            site: own.site.clone(),
            location: own.location,
            servers: servers.all,
            servers_up: servers.up,
            servers_down: servers.down,
            servers_drained: servers.drained,
            answers,
            edge_requests,
            edge_bytes,
            signals,
            is_drained,
        }
    })))
}
