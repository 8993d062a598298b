//! Draining a pool's server in the services that use the pool, and in no other.
//!
//! A drain of all services goes by the server's name alone, and may reach another customer's server. So for whoever may
//! change only a pool, this makes one drain in each of that pool's services.

use std::collections::BTreeSet;

use protocol::gradual::DrainFor;
use protocol::node::GetSelectedStatus;
use protocol::{DrainReport, DrainRule, Selection, authority};
use schemars::JsonSchema;
use serde::Deserialize;

use super::audit::Description;
use super::drains::{self, Drained, refuse_lifting_of_wider, refuse_past_allowance};
use super::pools::PoolServer;
use crate::caller::Caller;
use crate::problem::{Problem, Result};

/// Each drain waits for every authority in turn.
const MAX_SERVICES: usize = 200;

#[derive(Deserialize, JsonSchema)]
pub struct Drain {
    pub pool: String,
    pub server: String,
    /// The drain ends by itself after this long, such as `2h`.
    #[serde(rename = "for")]
    pub length: Option<String>,
    /// When the drain starts, in RFC 3339. Without a zone it is in UTC.
    pub at: Option<String>,
    pub reason: Option<String>,
}

impl Drain {
    fn timed(&self) -> Result<Option<DrainFor>> {
        let terms = drains::Drain {
            length: self.length.clone(),
            at: self.at.clone(),
            reason: self.reason.clone(),
            ..drains::Drain::default()
        };
        terms.timed()
    }
}

pub fn drain(caller: &Caller, input: Drain) -> Result<Drained> {
    let rules = rules(caller, &input.pool, &input.server)?;
    let timed = input.timed()?;
    if let Some(timed) = &timed {
        refuse_past_allowance(caller, &rules, timed.start)?;
    }
    let drain_by = |rule| match &timed {
        Some(timed) => caller.ask(DrainFor { rule, ..timed.clone() }),
        None => caller.ask(authority::Drain(rule)),
    };
    Ok(merged(caller, in_turn(caller, &rules, "drained", drain_by)?))
}

pub fn undrain(caller: &Caller, PoolServer { pool, server }: PoolServer) -> Result<Drained> {
    let mut rules = rules(caller, &pool, &server)?;
    caller.app.node.forget_status();
    let status = caller.app.node.status_without_services()?;
    rules.retain(|rule| drains::has_drain(&status, rule));
    rules.iter().try_for_each(|rule| refuse_lifting_of_wider(caller, rule))?;
    let outcome = rules.is_empty().then_some("Nothing has changed, since it had no drain in the pool's services.");
    let reports = in_turn(caller, &rules, "undrained", |rule| drains::lift(caller, rule))?;
    Ok(Drained { outcome, ..merged(caller, reports) })
}

/// Gives a command for each rule. It stops at the first failure, whose message then says where the server is `done`.
fn in_turn(
    caller: &Caller,
    rules: &[DrainRule],
    done: &str,
    command: impl Fn(DrainRule) -> Result<DrainReport>,
) -> Result<Vec<DrainReport>> {
    let mut reports = Vec::new();
    for rule in rules {
        match command(rule.clone()) {
            Ok(report) => reports.push(report),
            Err(problem) if reports.is_empty() => return Err(problem),
            Err(problem) => {
                caller.app.node.forget_status();
                let services = rules[..reports.len()].iter().filter_map(|rule| rule.service.as_deref());
                let seen: Vec<&str> = services.filter(|service| caller.sees(service)).collect();
                let names = if seen.is_empty() { String::new() } else { format!(" ({})", seen.join(", ")) };
                let progress = format!("{done} in {} of the pool's {} services{names}", reports.len(), rules.len());
                return Err(Problem { detail: format!("the server is {progress}, but {}", problem.detail), ..problem });
            }
        }
    }
    Ok(reports)
}

/// A rule for each service that has the server from the pool.
fn rules(caller: &Caller, pool: &str, server: &str) -> Result<Vec<DrainRule>> {
    caller.require_pool(pool)?;
    let pools = BTreeSet::from([pool.to_owned()]);
    let status = caller.ask(GetSelectedStatus(Selection::Named {
        services: BTreeSet::new(),
        targets: BTreeSet::new(),
        pools,
    }))?;
    let found = status.pools.iter().find(|listed| listed.pool == pool).ok_or(Problem::missing("pool"))?;
    let member = found.members.iter().find(|member| member.server == server).ok_or(Problem::missing("server"))?;
    // A service that leaves a member out may have a server of its own by that name.
    if member.left_out.is_some() {
        return Err(Problem::conflict("some service leaves that server out; drain it in each `service` instead"));
    }
    if found.services.len() > MAX_SERVICES {
        return Err(Problem::invalid(format!(
            "more than {MAX_SERVICES} services use the pool; drain the server by its name"
        )));
    }
    let rule = |service: &String| DrainRule { server: Some(server.into()), site: None, service: Some(service.clone()) };
    Ok(found.services.iter().map(rule).collect())
}

/// Of the services that use their pool but are not theirs, the caller learns only how many there are.
fn merged(caller: &Caller, reports: Vec<DrainReport>) -> Drained {
    caller.app.node.forget_status();
    let mut all = Drained {
        servers: Vec::new(),
        timed_drains: Vec::new(),
        unlisted_services: None,
        warnings: Vec::new(),
        outcome: None,
    };
    let mut node_warnings = BTreeSet::new();
    for report in reports {
        node_warnings.extend(report.node_warnings);
        if report.servers.iter().all(|server| caller.sees(&server.service)) {
            all.servers.extend(report.servers);
            all.timed_drains.extend(report.timed_drains);
            all.warnings.extend(report.warnings);
        } else {
            *all.unlisted_services.get_or_insert(0) += 1;
        }
    }
    Drained { warnings: drains::with_node_warnings(caller, all.warnings, Vec::from_iter(node_warnings)), ..all }
}

pub fn describe_drain(caller: &Caller, input: &Drain) -> Result<Description> {
    let Drain { pool, server, reason, .. } = input;
    let mut words = format!("Drained server {server} of pool {pool}");
    words.extend(input.timed()?.as_ref().map(super::audit::network::times_in_words));
    words.extend(reason.iter().map(|reason| format!("; reason: {reason}")));
    Ok(Description::of(caller.app.owners()?.of(pool), words))
}

pub fn describe_undrain(caller: &Caller, PoolServer { pool, server }: &PoolServer) -> Result<Description> {
    Ok(Description::of(caller.app.owners()?.of(pool), format!("Undrained server {server} of pool {pool}")))
}
