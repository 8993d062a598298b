//! Page checks.

use std::collections::HashSet;

use bus::{PageLoad, PageRequest, Reply, Request};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

use super::delivery::own_url;
use crate::caller::{Caller, Need};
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
    let node = &caller.app.node;
    let own = || Ok(node.status()?.nodes.iter().map(|node| node.site.clone().unwrap_or(node.name.clone())).collect());
    if node.probes.is_empty() { own() } else { Ok(node.probes.clone()) }
}

pub fn check(caller: &Caller, Order { url, mut sites, twice }: Order) -> Result<PageCheck> {
    caller.need(Need::Write)?;
    let (url, known, node) = (own_url(caller, &url)?, self::sites(caller)?, &caller.app.node);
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
        within: caller.within(),
        public_only: caller.account.as_ref().is_some_and(|account| !account.terms.private_networks),
        authority: status.nodes.iter().find_map(|node| node.listen.first()).map(|listen| reachable(*listen)),
        zones: status.zones.iter().map(|zone| zone.zone.clone()).collect(),
    };
    let running = &caller.app.work.page_checks.0;
    if !Some(running.lock())
        .is_some_and(|mut running| running.len() < MAX_RUNNING && running.insert(caller.account_id()))
    {
        return Err(Problem::busy("another page check is running; try again in a moment"));
    }
    caller.audit("check_page", url.as_str());
    let (mut loading, _within) = (JoinSet::new(), node.runtime.enter());
    for site in sites {
        let bus = (!node.probes.is_empty()).then(|| node.bus.clone());
        loading.spawn(load(bus, PageRequest { site, ..request.clone() }, twice));
    }
    let loaded: std::result::Result<Vec<_>, _> = node.runtime.block_on(loading.join_all()).into_iter().collect();
    running.lock().remove(&caller.account_id());
    let mut sites = loaded.map_err(Problem::unavailable)?;
    sites.sort_by(|one, other| one.site.cmp(&other.site));
    Ok(PageCheck { url: url.into(), sites })
}

/// Through the probe, or else from here.
async fn load(bus: Option<bus::Bus>, request: PageRequest, twice: bool) -> std::result::Result<SiteLoads, String> {
    let mut loads = Vec::new();
    for _ in 0..=u8::from(twice) {
        loads.push(match &bus {
            None => check::page::load(request.clone(), Vec::new()).await?,
            Some(bus) => match bus.request(Request::Page(request.clone())).await? {
                Reply::Page(load) => load,
                _ => return Err(bus::ODD_REPLY.into()),
            },
        });
    }
    Ok(SiteLoads { site: request.site, loads })
}
