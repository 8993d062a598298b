//! `[probe]`.

use std::net::IpAddr;
use std::sync::Arc;

use input::{Place, Problems, Table};
use ipnet::IpNet;

use crate::methods;

const DEFAULT_RATE: u32 = 20;
const MAX_RATE: u32 = 10_000;
/// Each source is tried against them all.
const MAX_NETWORKS: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// Each site that it measures from, with any local addresses by which packets leave through that site.
    pub(crate) sites: Vec<(Arc<str>, Vec<IpAddr>)>,
    /// The networks that the probe may send to.
    pub(crate) networks: Arc<[IpNet]>,
    pub(crate) methods: Vec<&'static str>,
    /// Packets a second, from each site.
    pub(crate) rate: u32,
}

impl Config {
    /// `node_site` is the node's site. `verify_site` reports one that the plan lacks.
    pub fn read(
        mut table: Table,
        node_site: Option<&str>,
        verify_site: impl Fn(&str, &Place, &mut Problems),
        problems: &mut Problems,
    ) -> Self {
        let networks: Vec<IpNet> =
            table.list("networks").iter().filter_map(|value| plan::network(value, problems)).collect();
        let networks = IpNet::aggregate(&networks);
        if networks.len() > MAX_NETWORKS {
            problems
                .error(&table.place, format!("`networks` may hold {MAX_NETWORKS} separate prefixes; use wider ones"));
        }
        let choices: Vec<_> = methods::names().into_iter().map(|name| (name, name)).collect();
        let listed = table
            .take("methods")
            .map(|value| value.into_list().iter().filter_map(|value| value.choice(&choices, problems)).collect());
        let rate = table.take("rate").and_then(|value| value.integer(1..=MAX_RATE, problems)).unwrap_or(DEFAULT_RATE);

        let mut sites: Vec<(Arc<str>, Vec<IpAddr>)> = Vec::new();
        for entry in table.entries("sources", problems) {
            let site = entry.key.clone();
            verify_site(&site, &entry.place, problems);
            let address =
                |value: &input::Value| value.parsed("an address of this host", problems, |text| text.parse().ok());
            let sources = entry.into_list().iter().filter_map(address).collect();
            sites.push((site, sources));
        }
        if let Some(node_site) = node_site
            && sites.iter().all(|(site, _)| **site != *node_site)
        {
            sites.push((node_site.into(), Vec::new()));
        }
        if sites.is_empty() && !networks.is_empty() {
            problems
                .error(&table.place, "this probe is at no site, so it cannot measure latency; set `site` in [node]");
        }
        table.finish("[probe]", problems);
        Self { sites, networks: networks.into(), methods: listed.unwrap_or_else(methods::names), rate }
    }

    /// The local addresses of all its sites.
    pub fn sources(&self) -> impl Iterator<Item = IpAddr> {
        self.sites.iter().flat_map(|(_, sources)| sources).copied()
    }

    pub fn sites(&self) -> impl Iterator<Item = Arc<str>> {
        self.sites.iter().map(|(site, _)| site.clone())
    }
}
