//! The steps of one push. A node that cannot be reached at the first step is passed over, and takes the revision up
//! when it is back.

use std::time::Duration;

use plan::revision::Fault;
use protocol::node::TrialOutcome;
use protocol::{CallError, NodeReply, NodeStatus, Role};

use crate::CanaryHealth;

/// How long the canary serves the revision before its health is read.
const SOAK: Duration = Duration::from_secs(1);
/// The canary is given up to this many soaks for each of its checks to have a result.
const MAX_SOAKS: u32 = 6;

/// Whether one node must prove a revision before the others get it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Canary {
    Required,
    Skipped,
}

/// What the coordinator is to do next.
#[derive(Debug, PartialEq)]
pub enum Action {
    /// Have these nodes compile the revision, and report [`Event::Compiled`].
    Compile { nodes: Vec<String> },
    /// Wait for `delay`, read this node's health, and report [`Event::HealthRead`].
    ReadHealth { canary: String, delay: Duration },
    /// Have these nodes serve the revision on trial, and report [`Event::TrialsBegun`].
    BeginTrials { nodes: Vec<String> },
    /// The rollout is over. If the revision is being served, it awaits its commit.
    Finish(TrialOutcome),
    /// The rollout is over, and no node has served the revision.
    Refuse(Failure),
    /// The rollout is over, and every node must end its trial.
    TakeBack(Failure),
}

pub enum Event {
    Compiled(Vec<NodeReply<Vec<Fault>>>),
    HealthRead(Result<CanaryHealth, CallError>),
    TrialsBegun(Vec<NodeReply<TrialOutcome>>),
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("node {node} cannot compile it: {reason}")]
    CannotCompile { node: String, reason: String },
    #[error("no node could be asked to compile it")]
    NoNodeReplied,
    #[error("the canary, {canary}, failed with it: {reason}")]
    Canary { canary: String, reason: String },
    #[error("node {node} failed with it: {reason}")]
    Node { node: String, reason: String },
    /// The network has only one node, so that node's error is the whole story.
    #[error(transparent)]
    OnlyNode(CallError),
    #[error("its steps came out of order")]
    OutOfOrder,
}

enum Phase {
    Compiling,
    /// The canary's health is read before it gets the revision, so that a service which is down already does not count.
    ReadingBaseline,
    CanaryBeginning {
        baseline: CanaryHealth,
    },
    Soaking {
        baseline: CanaryHealth,
        soaks: u32,
    },
    RestBeginning,
    /// A trial compiles the revision too, so a network of one node that needs no canary takes this one step.
    OnlyNodeBeginning,
    Over,
}

pub struct Rollout {
    coordinator: String,
    canary: Canary,
    /// The nodes that take part, the canary first.
    nodes: Vec<String>,
    warnings: Vec<Fault>,
    phase: Phase,
}

impl Rollout {
    pub fn new(coordinator: &str, members: &[NodeStatus], canary: Canary) -> Self {
        // The canary is an authority, and not a console if that can be helped. Every coordinator chooses the same one,
        // so of two pushes at once it takes one and refuses the other.
        let mut members: Vec<&NodeStatus> = members.iter().collect();
        members.sort_by_key(|node| {
            (!node.roles.contains(&Role::Authority), node.roles.contains(&Role::Console), &node.name)
        });
        let nodes = members.into_iter().map(|node| node.name.clone()).collect();
        Self { coordinator: coordinator.into(), canary, nodes, warnings: Vec::new(), phase: Phase::Compiling }
    }

    pub fn start(&mut self) -> Action {
        if self.canary == Canary::Skipped && self.nodes.len() == 1 {
            self.phase = Phase::OnlyNodeBeginning;
            return Action::BeginTrials { nodes: self.nodes.clone() };
        }
        Action::Compile { nodes: self.nodes.clone() }
    }

    /// Takes the outcome of the last action, and returns the next.
    pub fn advance(&mut self, event: Event) -> Action {
        match (std::mem::replace(&mut self.phase, Phase::Over), event) {
            (Phase::Compiling, Event::Compiled(replies)) => self.after_compiling(replies),
            (Phase::ReadingBaseline, Event::HealthRead(Ok(baseline))) => {
                self.phase = Phase::CanaryBeginning { baseline };
                Action::BeginTrials { nodes: self.nodes[..1].to_vec() }
            }
            (Phase::CanaryBeginning { baseline }, Event::TrialsBegun(replies)) => match first_failure(&replies) {
                Some(failure) => self.canary_failed(failure.reason),
                None => self.soak(baseline, 1),
            },
            (Phase::Soaking { baseline, soaks }, Event::HealthRead(Ok(health))) => {
                if health.awaits_results && soaks < MAX_SOAKS {
                    self.soak(baseline, soaks + 1)
                } else if let Some(service) = health.lost_since(&baseline) {
                    self.canary_failed(format!("service {service} had a server up before, and has none now"))
                } else {
                    self.begin_rest(self.nodes[1..].to_vec())
                }
            }
            (Phase::ReadingBaseline | Phase::Soaking { .. }, Event::HealthRead(Err(error))) => {
                self.canary_failed(error.reason())
            }
            (Phase::RestBeginning, Event::TrialsBegun(replies)) => match first_failure(&replies) {
                Some(failure) => Action::TakeBack(Failure::Node { node: failure.node, reason: failure.reason }),
                None => Action::Finish(TrialOutcome::Serving { warnings: std::mem::take(&mut self.warnings) }),
            },
            (Phase::OnlyNodeBeginning, Event::TrialsBegun(mut replies)) => {
                match replies.pop().map(|reply| reply.result) {
                    Some(Ok(outcome)) => Action::Finish(outcome),
                    Some(Err(error)) => Action::Refuse(Failure::OnlyNode(error)),
                    None => Action::Refuse(Failure::NoNodeReplied),
                }
            }
            _ => Action::TakeBack(Failure::OutOfOrder),
        }
    }

    fn after_compiling(&mut self, mut replies: Vec<NodeReply<Vec<Fault>>>) -> Action {
        // An error that all nodes share is reported as the coordinator's, without the name of a node.
        replies.sort_by_key(|reply| reply.node != self.coordinator);
        for NodeReply { node, result } in replies {
            let mut faults = match result {
                Ok(faults) => faults,
                Err(CallError::Unreachable(_)) => {
                    self.nodes.retain(|name| *name != node);
                    continue;
                }
                Err(error) => return Action::Refuse(Failure::CannotCompile { node, reason: error.reason() }),
            };
            let is_remote = node != self.coordinator;
            if is_remote {
                faults.iter_mut().for_each(|fault| fault.found_at = Some(node.clone()));
            }
            if faults.iter().any(|fault| fault.is_error) {
                return Action::Finish(TrialOutcome::Invalid { faults });
            }
            // The review has shown the warnings that all nodes share.
            self.warnings.extend(faults.into_iter().filter(|fault| is_remote && fault.is_hidden_by_own_files()));
        }
        match (self.nodes.first(), self.canary) {
            (None, _) => Action::Refuse(Failure::NoNodeReplied),
            (Some(_), Canary::Skipped) => self.begin_rest(self.nodes.clone()),
            (Some(canary), Canary::Required) => {
                self.phase = Phase::ReadingBaseline;
                Action::ReadHealth { canary: canary.clone(), delay: Duration::ZERO }
            }
        }
    }

    fn soak(&mut self, baseline: CanaryHealth, soaks: u32) -> Action {
        self.phase = Phase::Soaking { baseline, soaks };
        Action::ReadHealth { canary: self.nodes[0].clone(), delay: SOAK }
    }

    fn begin_rest(&mut self, nodes: Vec<String>) -> Action {
        self.phase = Phase::RestBeginning;
        Action::BeginTrials { nodes }
    }

    fn canary_failed(&self, reason: String) -> Action {
        Action::TakeBack(Failure::Canary { canary: self.nodes[0].clone(), reason })
    }
}

/// The first node that is not serving the revision, with the reason.
fn first_failure(replies: &[NodeReply<TrialOutcome>]) -> Option<protocol::Unreached> {
    replies.iter().find_map(|reply| match &reply.result {
        Ok(TrialOutcome::Invalid { faults }) => {
            let reason = faults.iter().find(|fault| fault.is_error).map(ToString::to_string).unwrap_or_default();
            Some(protocol::Unreached { node: reply.node.clone(), reason })
        }
        _ => reply.shortfall(),
    })
}
