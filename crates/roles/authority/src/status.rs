//! The reply to `status`.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use bus::{CheckStatus, Counters, NodeStatus, Outcome, ServerStatus, Status, ZoneStatus};
use listen::Activity;
use steer::Standing;

use crate::{Identity, State, state};

/// What does not change while the node runs.
pub struct Node {
    pub identity: Identity,
    pub listen: Vec<SocketAddr>,
    pub activity: Arc<Activity>,
    pub started: SystemTime,
}

#[derive(Default)]
pub struct Reloads {
    pub applied: u64,
    pub refused: u64,
    pub last_error: Option<String>,
}

impl State {
    pub(crate) fn status(&self, node: &Node, reloads: &Reloads) -> Status {
        let plan = &self.live.plan;
        let mut counters = Counters {
            unsent: node.activity.unsent(),
            checks: self.results.iter().map(|(result, count)| ((*result).into(), *count)).collect(),
            reloads: [("applied".into(), reloads.applied), ("refused".into(), reloads.refused)].into(),
            ..Counters::default()
        };
        (counters.tcp_open, counters.tcp_evicted) = node.activity.tcp();
        self.workers.iter().for_each(|worker| worker.add_to(&mut counters));

        let mut signals: Vec<CheckStatus> = (self.healths.signals())
            .map(|signal| {
                let (result, reason) = result(&signal.outcome);
                CheckStatus {
                    check: signal.check.to_string(),
                    time: time(signal.at),
                    result: result.into(),
                    took_ms: signal.took.as_micros() as f64 / 1000.0,
                    reason: reason.cloned(),
                }
            })
            .collect();
        signals.sort_by(|a, b| a.check.cmp(&b.check));

        Status {
            nodes: vec![NodeStatus {
                name: node.identity.name.clone(),
                site: node.identity.site.clone(),
                version: env!("CARGO_PKG_VERSION").into(),
                listen: node.listen.clone(),
                started: time(node.started),
                plan_loaded: time(self.loaded),
                checks_awaited: self.healths.awaited(),
                reload_error: reloads.last_error.clone(),
                counters,
            }],
            zones: (plan.catalog.zones().iter())
                .map(|zone| ZoneStatus {
                    zone: zone.origin().to_string(),
                    serial: zone.serial(),
                    records: zone.records(),
                })
                .collect(),
            servers: self.server_statuses(state::servers(plan).map(|(_, position)| position)),
            signals,
            drains: self.drains.drains.iter().cloned().collect(),
            drain_exceptions: self.drains.exceptions.iter().cloned().collect(),
        }
    }

    pub(crate) fn server_statuses(&self, positions: impl Iterator<Item = (usize, usize)>) -> Vec<ServerStatus> {
        let plan = &self.live.plan;
        let running: HashSet<(usize, usize)> = self
            .lineups
            .iter()
            .enumerate()
            .flat_map(|(at, lineup)| lineup.running().map(move |server| (at, server)))
            .collect();
        let status = |(at, position): (usize, usize)| {
            let service = &plan.services[at];
            let server = &service.steering.servers[position];
            let (standing, cause) = self.standing(at, position);
            let earlier = self.earlier_answers.get(&(service.steering.name.clone(), server.name.clone()));
            ServerStatus {
                service: service.steering.name.to_string(),
                server: server.name.clone(),
                target: server.target.to_string(),
                site: server.site.map(|site| plan.terrain.sites[site as usize].name.clone()),
                tier: server.tier,
                weight: server.weight,
                health: self.healths.server(&service.watches[position]).0,
                drained: standing == Standing::Drained,
                in_use: running.contains(&(at, position)),
                answers: self.live.answers(at, position) + earlier.unwrap_or(&0),
                reason: (standing != Standing::Up).then_some(cause),
            }
        };
        positions.map(status).collect()
    }
}

/// An outcome's name and cause.
pub fn result(outcome: &Outcome) -> (&'static str, Option<&String>) {
    match outcome {
        Outcome::Passed => ("passed", None),
        Outcome::Failed(why) => ("failed", Some(why)),
        Outcome::Unknown(why) => ("unknown", Some(why)),
    }
}

fn time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time.max(SystemTime::UNIX_EPOCH)).to_string()
}
