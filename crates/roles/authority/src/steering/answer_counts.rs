//! Counts of queries and answers that outlive a plan. They go by names, since positions differ from plan to plan.

use std::collections::HashMap;

use plan::Plan;
use wire::Name;

use super::servers::{self, ServerName};
use crate::answering::snapshot::Generation;

#[derive(Clone, Default)]
pub struct AnswerCounts {
    /// How often each service was asked for.
    queries: HashMap<Name, u64>,
    /// How often each server was given out.
    answers: HashMap<ServerName, u64>,
}

impl AnswerCounts {
    pub fn queries(&self, service: &Name) -> u64 {
        self.queries.get(service).copied().unwrap_or(0)
    }

    pub fn answers(&self, server: &ServerName) -> u64 {
        self.answers.get(server).copied().unwrap_or(0)
    }

    /// Adds what the workers have counted under one plan.
    pub fn add(&mut self, generation: &Generation) {
        let plan = &generation.plan;
        for (position, service) in plan.services.iter().enumerate() {
            *self.queries.entry(service.steering.name.clone()).or_default() += generation.queries(position);
        }
        for position in servers::positions(plan) {
            *self.answers.entry(position.name(plan)).or_default() +=
                generation.answers(position.service, position.server);
        }
    }

    /// Forgets the services and servers that `plan` does not have.
    pub fn keep_only(&mut self, plan: &Plan) {
        let services = plan.services.iter().map(|service| &service.steering.name);
        self.queries = services.filter_map(|name| self.queries.remove_entry(name)).collect();
        let names = servers::positions(plan).map(|position| position.name(plan));
        self.answers = names.filter_map(|name| self.answers.remove_entry(&name)).collect();
    }
}
