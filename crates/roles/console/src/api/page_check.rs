//! Page checks.

use std::collections::{BTreeSet, HashSet};
use std::net::SocketAddr;

use bus::Bus;
use futures_util::future::join_all;
use parking_lot::Mutex;
use protocol::{CallError, NodeState, NodeStatus, PageLoad, PageRequest, Status};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::audit::{self, Description};
use super::delivery::own_url;
use crate::caller::{Caller, Permission};
use crate::node::reachable;
use crate::problem::{Problem, Result};

const MAX_RUNNING: usize = 4;
const MAX_SITES: usize = 16;

/// The accounts that have one running; `None` is the provider.
#[derive(Default)]
pub struct Running(Mutex<HashSet<Option<i64>>>);

#[derive(Deserialize, JsonSchema)]
pub struct Order {
    pub url: String,
    /// All that have a probe, if it is left out; or the node itself, if none has.
    #[serde(default)]
    pub sites: Vec<String>,
    /// Load it again at once, when the caches have it.
    #[serde(default)]
    pub twice: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct PageCheck {
    pub url: String,
    pub sites: Vec<SiteLoads>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct SiteLoads {
    pub site: String,
    /// The first, and then any second.
    pub loads: Vec<PageLoad>,
}

/// Where a page can be loaded from.
pub fn sites(caller: &Caller) -> Result<Vec<String>> {
    let status = caller.app.node.status()?;
    let own = || status.nodes.iter().take(1).map(|node| node.site.clone().unwrap_or(node.name.clone())).collect();
    Ok(Some(probes(&status)).filter(|probes| !probes.is_empty()).unwrap_or_else(own))
}

fn live(status: &Status) -> impl Iterator<Item = &NodeStatus> {
    status.nodes.iter().filter(|node| node.state == NodeState::Live)
}

fn probes(status: &Status) -> Vec<String> {
    BTreeSet::from_iter(live(status).flat_map(|node| node.probes.clone())).into_iter().collect()
}

/// The nearest that the probe at a site can ask. One that listens on every address is known only to its own node.
fn authority(status: &Status, site: &String) -> Option<SocketAddr> {
    let prober = live(status).find(|node| node.probes.contains(site)).or(status.nodes.first())?;
    let mut others: Vec<_> = live(status).collect();
    others.sort_by_key(|node| node.site != prober.site);
    let named = others.into_iter().flat_map(|node| &node.listen).find(|listen| !listen.ip().is_unspecified());
    prober.listen.first().or(named).map(|listen| reachable(*listen))
}

pub fn check(caller: &Caller, Order { url, mut sites, twice }: Order) -> Result<PageCheck> {
    caller.require(Permission::Write)?;
    let url = own_url(caller, &url)?;
    let known = self::sites(caller)?;
    let node = &caller.app.node;
    if sites.is_empty() {
        sites = known.iter().take(MAX_SITES).cloned().collect();
    }
    if sites.len() > MAX_SITES || sites.iter().any(|site| !known.contains(site)) {
        return Err(Problem::field("sites", format!("choose up to {MAX_SITES} of {}", known.join(", "))));
    }
    let status = node.status()?;
    let request = PageRequest {
        site: String::new(),
        url: url.to_string(),
        within: caller.confined_to(),
        public_only: caller.account.as_ref().is_some_and(|account| !account.terms.private_networks),
        authority: None,
        zones: status.zones.iter().map(|zone| zone.zone.clone()).collect(),
    };
    let running = &caller.app.operations.page_checks.0;
    if !Some(running.lock())
        .is_some_and(|mut running| running.len() < MAX_RUNNING && running.insert(caller.account_id()))
    {
        return Err(Problem::busy("another page check is running; try again in a moment"));
    }
    audit::record_described(caller, "check_page", Ok(Description::of([], format!("Checked the page {url}"))));
    let requests =
        sites.into_iter().map(|site| PageRequest { authority: authority(&status, &site), site, ..request.clone() });
    let count = if twice { 2 } else { 1 };
    let loading = join_all(requests.map(|request| load(&node.bus, request, count)));
    let loaded: std::result::Result<Vec<_>, _> = node.wait_for(loading).into_iter().collect();
    running.lock().remove(&caller.account_id());
    let mut sites = loaded.map_err(|error| Problem::of_call(error, caller.reader()))?;
    sites.sort_by(|one, other| one.site.cmp(&other.site));
    Ok(PageCheck { url: url.into(), sites })
}

/// Loads a page `count` times through the site's probe, or from here if the site has none.
async fn load(bus: &Bus, request: PageRequest, count: usize) -> std::result::Result<SiteLoads, CallError> {
    let probes = bus.roster().nearest_first(|node| node.probes.contains(&request.site));
    let mut loads = Vec::new();
    for _ in 0..count {
        loads.push(if probes.is_empty() {
            check::page::load(request.clone(), Vec::new()).await.map_err(CallError::failed)?
        } else {
            bus.call_first(&probes, request.clone()).await?
        });
    }
    Ok(SiteLoads { site: request.site, loads })
}
