//! The node's own queries, and its resolver. These are the provider's.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use analysis::{Detail, Kind, Report};
use ipnet::IpNet;
use protocol::resolver::GetResolverStatus;
use protocol::traffic::{GetReport, ListRecent};
use protocol::{Logged, NodeReply, ResolverStatus, Role};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use wire::Name;

use super::common::{Listing, Paging};
use crate::App;
use crate::cached::Cached;
use crate::caller::{Caller, Permission};
use crate::problem::{Problem, Reader, Result};

const MAX_RECENT: usize = 5000;
const REPORT_LIFETIME: Duration = Duration::from_secs(2);
/// A tree's rows have at least this percentage of all lookups.
const THRESHOLDS: [f64; 2] = [0.02, 0.2];

pub type CachedReport = Cached<Option<String>, Report>;

#[derive(Deserialize, JsonSchema)]
pub struct AtNode {
    /// In a cluster. The nearest that has the role, if it is left out.
    pub node: Option<String>,
}

/// The latest lookups of all nodes that reply, the newest first. It is an error if none does.
pub fn recent_lookups(app: &App) -> Result<Vec<Logged>> {
    let mut lists = Vec::new();
    let mut last_error = app.node.bus.no_role(Role::Traffic);
    for NodeReply { result, .. } in app.node.broadcast(ListRecent) {
        match result {
            Ok(list) => lists.push(list),
            Err(error) => last_error = error,
        }
    }
    if lists.is_empty() {
        return Err(Problem::of_call(last_error, Reader::Provider));
    }
    let mut all = lists.concat();
    all.sort_by(|one, other| other.time.cmp(&one.time));
    all.truncate(MAX_RECENT);
    Ok(all)
}

fn whole(caller: &Caller, node: Option<String>) -> Result<Arc<Report>> {
    caller.require(Permission::ReadNetwork)?;
    let detail = Detail { top: 3, thresholds: THRESHOLDS, interval: None, at: None, anonymous: false };
    caller.app.operations.report.get(node.clone(), REPORT_LIFETIME, || {
        caller.app.node.ask_at(node.as_deref(), GetReport(detail)).map(|report| *report)
    })
}

/// Since the node started.
#[derive(Serialize, JsonSchema)]
pub struct Traffic {
    pub lookups: u64,
    pub names: u64,
    pub clients: u64,
    pub kinds: BTreeMap<String, u64>,
    pub types: BTreeMap<String, u64>,
    pub rcodes: BTreeMap<String, u64>,
    pub causes: Vec<Cause>,
    pub notes: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Cause {
    pub reason: &'static str,
    pub meaning: &'static str,
    pub kind: &'static str,
    pub lookups: u64,
    pub worst_clients: Vec<String>,
    pub remedy: String,
}

pub fn report(caller: &Caller, AtNode { node }: AtNode) -> Result<Traffic> {
    let report = whole(caller, node)?;
    let cause = |analysis::Cause { reason, kind, remedy, worst }: &analysis::Cause| Cause {
        reason: reason.name(),
        meaning: reason.meaning(),
        kind: kind.name(),
        lookups: worst.lookups,
        worst_clients: worst.clients.iter().map(|client| client.address.clone()).collect(),
        remedy: remedy.clone(),
    };
    Ok(Traffic {
        lookups: report.lookups,
        names: report.distinct_names,
        clients: report.distinct_clients,
        kinds: report.kinds.clone(),
        types: report.types.clone(),
        rcodes: report.rcodes.clone(),
        causes: report.causes.iter().filter(|cause| cause.worst.lookups > 0).map(cause).collect(),
        notes: report.notes.clone(),
    })
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Tree {
    Domains,
    Clients,
}

#[derive(Deserialize, JsonSchema)]
pub struct TreeQuestion {
    pub tree: Tree,
    /// The top, if it is left out.
    pub under: Option<String>,
    #[serde(flatten)]
    pub at: AtNode,
}

#[derive(Serialize, JsonSchema)]
pub struct Level {
    /// From the top down to the one asked for.
    pub path: Vec<String>,
    pub lookups: u64,
    /// The largest first. What is left over is for this name itself, or for small ones below it.
    pub branches: Vec<Branch>,
}

#[derive(Serialize, JsonSchema)]
pub struct Branch {
    pub name: String,
    pub lookups: u64,
    pub has_branches: bool,
}

pub fn tree(caller: &Caller, TreeQuestion { tree, under, at }: TreeQuestion) -> Result<Level> {
    let report = whole(caller, at.node)?;
    let rows = if tree == Tree::Domains { &report.domain_tree } else { &report.address_tree };
    let start = under.and_then(|under| rows.iter().position(|row| row.name == under));
    // A tree with one root opens at that.
    let start = start.or((rows.iter().filter(|row| row.depth == 0).count() == 1).then_some(0));
    let (first, depth) = start.map_or((0, 0), |at| (at + 1, rows[at].depth + 1));
    let mut path = Vec::new();
    for row in &rows[..first] {
        path.truncate(row.depth);
        path.push(row.name.clone());
    }
    let below = (first..rows.len()).take_while(|at| rows[*at].depth >= depth).filter(|at| rows[*at].depth == depth);
    let branch = |at: usize| Branch {
        name: rows[at].name.clone(),
        lookups: rows[at].subtree,
        has_branches: rows.get(at + 1).is_some_and(|next| next.depth > depth),
    };
    let mut branches: Vec<_> = below.map(branch).collect();
    branches.sort_by_key(|branch| std::cmp::Reverse(branch.lookups));
    Ok(Level { path, lookups: start.map_or(report.lookups, |at| rows[at].subtree), branches })
}

#[derive(Deserialize, JsonSchema)]
pub struct QueryQuestion {
    /// An address or a prefix, for the lookups of those clients; a domain with a dot in it, such as `example.com` or
    /// `com.`, for the names at or below it; other whole labels; a kind or a response code; or else any part of a name.
    pub q: Option<String>,
    #[serde(flatten)]
    pub at: AtNode,
    #[serde(flatten)]
    pub paging: Paging,
}

#[derive(Serialize, JsonSchema)]
pub struct Query {
    pub time: String,
    pub client: IpAddr,
    pub subnet: Option<String>,
    pub name: String,
    #[serde(rename = "type")]
    pub rtype: String,
    pub rcode: String,
    pub kind: String,
    pub answers: Vec<IpAddr>,
}

pub fn queries(caller: &Caller, QueryQuestion { q, at, paging }: QueryQuestion) -> Result<Listing<Query>> {
    caller.require(Permission::ReadNetwork)?;
    let recent = match &at.node {
        Some(node) => caller.app.node.ask_at(Some(node), ListRecent)?,
        None => recent_lookups(&caller.app)?,
    };
    let query = |protocol::Logged { time, asked, rcode, kind, answers }| {
        let subnet = asked.subnet.map(|(address, length)| format!("{address}/{length}"));
        Query {
            time,
            client: asked.source,
            subnet,
            name: asked.name,
            rtype: wire::Rtype(asked.rtype).to_string(),
            rcode,
            kind,
            answers,
        }
    };
    let all: Vec<Query> = recent.into_iter().map(query).collect();
    let wanted = q.map(|text| Wanted::of(&text, &all));
    Ok(paging.of(all.into_iter().filter(|it| wanted.as_ref().is_none_or(|wanted| wanted.matches(it)))))
}

/// What a search of the query log is for.
enum Wanted {
    Clients(IpNet),
    Domain(Name),
    /// Whole labels anywhere in a name, with a dot before and after them.
    Labels(String),
    Outcome(String),
    Text(String),
}

impl Wanted {
    fn of(text: &str, log: &[Query]) -> Self {
        let text = text.trim().to_lowercase();
        let is_outcome = Kind::ALL.iter().any(|kind| kind.name() == text)
            || text.starts_with(char::is_alphabetic) && analysis::parse_rcode(&text).is_some();
        let domain = ["*.", "."].iter().find_map(|start| text.strip_prefix(start)).filter(|rest| !rest.is_empty());
        if let Some(network) = network(&text) {
            Self::Clients(network)
        } else if is_outcome {
            Self::Outcome(text)
        } else if text.contains('.')
            && let Ok(domain) = Name::parse(domain.unwrap_or(&text))
        {
            // `www.example` is not a domain of the log, but the start of one. A final dot rules that reading out.
            let labels = format!(".{domain}.");
            let below = Self::Domain(domain);
            if text.ends_with('.') || log.iter().any(|query| below.matches(query)) {
                below
            } else {
                Self::Labels(labels)
            }
        } else {
            Self::Text(text)
        }
    }

    fn matches(&self, query: &Query) -> bool {
        match self {
            Self::Clients(network) => {
                let subnet = query.subnet.as_ref().and_then(|subnet| subnet.parse::<IpNet>().ok());
                network.contains(&query.client.to_canonical()) || subnet.is_some_and(|subnet| network.contains(&subnet))
            }
            Self::Domain(domain) => {
                Name::parse(&query.name).is_ok_and(|name| wire::name::is_within(name.wire(), domain.wire()))
            }
            Self::Labels(labels) => format!(".{}.", query.name).contains(labels),
            Self::Outcome(word) => [&query.kind, &query.rcode].iter().any(|own| own.eq_ignore_ascii_case(word)),
            Self::Text(part) => [&query.name, &query.client.to_string(), &query.rcode, &query.kind]
                .iter()
                .any(|own| own.to_lowercase().contains(part)),
        }
    }
}

/// An address, a prefix, or the first whole numbers of an IPv4 address, such as `10.1.`.
fn network(text: &str) -> Option<IpNet> {
    if let Ok(address) = text.trim_matches(['[', ']']).parse::<IpAddr>() {
        return Some(address.to_canonical().into());
    } else if let Ok(network) = text.parse::<IpNet>() {
        return Some(network);
    }
    let numbers: Vec<u8> =
        text.trim_end_matches('.').split('.').map(|part| part.parse().ok()).collect::<Option<_>>()?;
    let mut octets = [0; 4];
    octets.get_mut(..numbers.len()).filter(|_| text.contains('.'))?.copy_from_slice(&numbers);
    IpNet::new(octets.into(), 8 * numbers.len() as u8).ok()
}

pub fn resolver(caller: &Caller, AtNode { node }: AtNode) -> Result<ResolverStatus> {
    caller.require(Permission::ReadNetwork)?;
    caller.app.node.ask_at(node.as_deref(), GetResolverStatus)
}
