//! The reply to `explain`: each step of the choice that one client gets.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use input::{did_you_mean, quote};
use plan::Plan;
use steer::{Case, Chooser, Client, ExplainedChoice, Explanation, Lane, Target};
use wire::{ClientSubnet, MAX_TCP_LEN, Name, Rtype};
use zone::Holding;

use super::{View, zone_search};
use crate::answering::answer_builder::MAX_SERVICES_ASKED;
use crate::answering::snapshot::ServedService;
use crate::steering::servers::{ServerRef, servers_of};

/// How many times a chain is followed into another zone, as a resolver would.
const MAX_ZONES: usize = 4;
/// How many nested services are explained beside those that were drawn.
const MAX_UNDRAWN: usize = 16;
/// How many nested services are explained in all, which is as many as an answer asks.
const MAX_NESTED: usize = MAX_SERVICES_ASKED - 1;
/// The source of a public client's query when no resolver is named. Nothing is known of this address.
const UNKNOWN_RESOLVER: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// Why there is nothing to explain. Displayed whole, it is the cause and then the hint.
#[derive(Debug, thiserror::Error)]
pub struct ExplainError {
    pub cause: ExplainCause,
    /// A hint such as "did you mean `www.example.com.`?". It may name another customer's service.
    pub did_you_mean: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum ExplainCause {
    #[error("{} is not a domain name: {why}", quote(text))]
    NotAName { text: String, why: String },
    #[error("no service steers {rtype} for `{name}`: {}", what_answers(holding))]
    NotSteered { name: Name, rtype: Rtype, holding: Holding },
}

impl ExplainCause {
    /// Whether the plan has nothing of that name, so that the user may have meant another.
    fn may_be_a_typo(&self) -> bool {
        matches!(self, Self::NotSteered { holding: Holding::OutsideZones | Holding::Absent | Holding::Forwarded, .. })
    }
}

impl ExplainError {
    /// The message for a user who must not learn the names of other services.
    pub fn without_hint(&self) -> String {
        if self.did_you_mean.is_some() { self.cause.to_string() } else { self.to_string() }
    }

    fn not_steered(plan: &Plan, name: Name, rtype: Rtype) -> Self {
        let typed = name.to_string();
        let holding = plan.catalog.holding(name.wire());
        let cause = ExplainCause::NotSteered { name, rtype, holding };
        if !cause.may_be_a_typo() {
            return Self { cause, did_you_mean: None };
        }
        let services: Vec<String> = plan.services.iter().map(|service| service.steering.name.to_string()).collect();
        Self { cause, did_you_mean: did_you_mean(&typed, services.iter().map(String::as_str)) }
    }
}

impl fmt::Display for ExplainError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cause = &self.cause;
        match &self.did_you_mean {
            Some(hint) => write!(out, "{cause}; {hint}"),
            None if cause.may_be_a_typo() => write!(out, "{cause}; `waypost status` lists the services"),
            None => write!(out, "{cause}"),
        }
    }
}

fn what_answers(holding: &Holding) -> &'static str {
    match holding {
        Holding::OutsideZones => "it lies in no zone, so it is REFUSED",
        Holding::Absent => "its zone answers NXDOMAIN",
        Holding::Forwarded => "its zone forwards it to the server behind",
        Holding::Delegated => "it is delegated, so every client gets the same referral",
        Holding::Static => "the zone file has that name, which hides any wildcard, and answers every client alike",
        Holding::Service => {
            "its service steers only A and AAAA, or else only NS. The hints of an HTTPS or SVCB record are drawn as A and AAAA are, so explain those"
        }
    }
}

/// A public client comes as the client subnet of a query from `resolver`. A private one that has none asks itself.
pub fn explain(
    view: View<'_>,
    name: &str,
    client: IpAddr,
    resolver: Option<IpAddr>,
    rtype: Rtype,
) -> Result<Explanation, ExplainError> {
    let name = Name::parse(name).map_err(|why| ExplainError {
        cause: ExplainCause::NotAName { text: name.into(), why: why.to_string() },
        did_you_mean: None,
    })?;
    let subnet = Some(ClientSubnet { address: Some(client), source_len: if client.is_ipv4() { 32 } else { 128 } });
    let is_public = view.plan.topology.address_of(Client { source: UNKNOWN_RESOLVER, subnet }) == client;
    let mut chooser = Chooser::new(fastrand::u64(..));
    let mut scratch = vec![0; MAX_TCP_LEN];
    let mut chain = Vec::<Explanation>::new();
    let mut next_name = Some(name.clone());
    for _ in 0..MAX_ZONES {
        let Some(name) = next_name.take() else { break };
        zone_search::search(view, &name, rtype, &mut scratch, |service, lane| {
            let default_source = if is_public && lane != Lane::Delegation { UNKNOWN_RESOLVER } else { client };
            let source = resolver.unwrap_or(default_source);
            let mut explainer =
                Explainer { view, chooser: &mut chooser, lane, client: Client { source, subnet }, nested: 0 };
            let Explained { explanation, targets } = explainer.explain(service);
            next_name = match targets.first() {
                Some(Target::Alias(target)) if rtype != Rtype::CNAME => Some(target.clone()),
                _ => None,
            };
            chain.push(explanation);
            targets
        });
    }
    let nested = chain.into_iter().rev().reduce(|then, first| Explanation { then: Some(Box::new(then)), ..first });
    nested.ok_or_else(|| ExplainError::not_steered(view.plan, name, rtype))
}

/// Explains one service's choice for one client, and the choices of the services that it nests.
struct Explainer<'a, 'c> {
    view: View<'a>,
    chooser: &'c mut Chooser,
    lane: Lane,
    client: Client,
    /// How many nested services have been explained.
    nested: usize,
}

struct Explained {
    explanation: Explanation,
    /// The records of the one draw that the explanation shows.
    targets: Vec<Target>,
}

impl<'a> Explainer<'a, '_> {
    fn explain(&mut self, served: &'a ServedService) -> Explained {
        let view = self.view;
        let cause = |server: ServerRef<'_>| view.facts.assess(view.plan, server, served.nested(server.position)).cause;
        let causes: Vec<String> = servers_of(&served.service).map(cause).collect();
        let case = Case {
            question: view.question(served, self.lane, self.client),
            conditions: &served.conditions,
            causes: &causes,
            limits: &|id| describe_capacity(view, id),
        };
        let ExplainedChoice { mut explanation, drawn } = steer::explain(&case, self.chooser);
        // A private client is taken to ask for itself, and then stands in for the private subnets around it as well. The
        // scope that is shown is for a query from anywhere.
        if self.client.subnet.is_some_and(|subnet| subnet.address == Some(self.client.source)) {
            let from_elsewhere = view.question(served, self.lane, Client { source: UNKNOWN_RESOLVER, ..self.client });
            explanation.scope = explanation.scope.max(from_elsewhere.match_scope());
        }
        for (verdict, server) in explanation.servers.iter_mut().zip(servers_of(&served.service)) {
            verdict.views = view.facts.health.views(server.watches());
        }

        let mut targets: Vec<Target> = Vec::new();
        for &position in &drawn {
            let position = position as usize;
            let server = &served.service.steering.servers[position];
            let mut given: Vec<Target> = served.conditions[position].given(server, self.lane).cloned().collect();
            if let Some(inner) = self.explain_nested(served, position, MAX_NESTED) {
                explanation.ttl = explanation.ttl.min(inner.explanation.ttl);
                explanation.scope = explanation.scope.max(inner.explanation.scope);
                explanation.nested.push(inner.explanation);
                given = inner.targets;
            }
            given.retain(|target| !targets.contains(target));
            targets.append(&mut given);
        }
        for position in served.nested.iter().map(|nested| nested.server) {
            if explanation.servers[position].share > 0.0 && !drawn.contains(&(position as u32)) {
                let inner = self.explain_nested(served, position, MAX_UNDRAWN);
                explanation.nested.extend(inner.map(|inner| inner.explanation));
            }
        }
        targets.truncate(steer::MAX_ANSWERS);
        explanation.answer = targets.iter().map(Target::to_string).collect();
        Explained { explanation, targets }
    }

    /// Gives nothing for a server that is no nested service, or once `most` have been explained.
    fn explain_nested(&mut self, outer: &'a ServedService, server: usize, most: usize) -> Option<Explained> {
        let inner = outer.nested(server).filter(|_| self.nested < most)?;
        self.nested += 1;
        Some(self.explain(inner))
    }
}

fn describe_capacity(view: View<'_>, id: usize) -> String {
    let status = view.shedding.status(&view.plan.capacities[id]);
    let used = status.used_percent.map_or("has no reading".into(), |used| format!("is at {used:.0}% of its capacity"));
    format!(
        "{} {used}, and sheds the {:.0}% of its networks that lose least by moving",
        status.name, status.shed_percent
    )
}
