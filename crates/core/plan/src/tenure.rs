//! Tenures: the stretches of time for which a domain is one customer's.
//!
//! Edges and authorities store things by name: published files, cached responses, live segments, keys and dynamic
//! updates. When a domain changes hands, none of that may pass to its next holder. An order to erase could miss a node
//! that is away, or reach it after the next holder's first files. So the console states the tenures with the plan, and
//! each node marks what it stores with the epoch in force. A node can then tell by itself, at any later time, what is
//! from before.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use wire::Name;

/// Numbers the changes of tenure, in order. It is the Unix time of the change, or more if that number was taken.
/// Names that no customer has had are in epoch 0.
pub type Epoch = u64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tenures {
    /// The epoch of the last change to any of this. Of two copies, the one with the higher serial is right.
    pub serial: Epoch,
    /// A name belongs to the longest of these domains that holds it.
    pub domains: BTreeMap<String, Tenure>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tenure {
    pub began: Epoch,
    /// Set while the holder has lost the domain and nobody else has been given it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ended: Option<Epoch>,
    /// Hosts that the provider was serving when the tenure began, each with the epoch from which its content stays.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub carried_hosts: BTreeMap<String, Epoch>,
    /// The same for zones, which keep their keys and updates.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub carried_zones: BTreeMap<String, Epoch>,
    /// The same for services, which keep their pins.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub carried_services: BTreeMap<String, Epoch>,
    /// The holder is suspended, or has not chosen delivery.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub refuses_pushes: bool,
    /// The holder is suspended, or has not chosen steering.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub refuses_updates: bool,
}

/// What becomes of a host's content, by the epoch in which it was stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Served,
    /// It was the provider's, and passes to the customer without its earlier versions.
    Carried,
    /// It is kept out of service, in case its holder gets the domain back.
    Withheld,
    Erased,
}

static NO_TENURE: Tenure = Tenure {
    began: 0,
    ended: None,
    carried_hosts: BTreeMap::new(),
    carried_zones: BTreeMap::new(),
    carried_services: BTreeMap::new(),
    refuses_pushes: false,
    refuses_updates: false,
};

impl Tenures {
    pub fn is_unused(&self) -> bool {
        self.serial == 0
    }

    /// The tenure that a name is under. The name must be spelt as [`crate::revision::Kind::spelling`] gives it.
    pub fn of(&self, name: &str) -> &Tenure {
        closest(&self.domains, name).unwrap_or(&NO_TENURE)
    }

    /// The digest of a service, given that of its name. Pins are kept by this, so with the epoch in it, a new holder's
    /// service finds none of the last one's.
    pub(crate) fn service_digest(&self, service: &Name, name_digest: u64) -> u64 {
        if self.is_unused() {
            return name_digest;
        }
        let name = service.to_string();
        match self.of(&name).service_epoch(&name) {
            0 => name_digest,
            epoch => wire::mix(name_digest ^ epoch),
        }
    }
}

/// The value of the longest domain that holds `name`.
pub fn closest<'a, T>(domains: &'a BTreeMap<String, T>, name: &str) -> Option<&'a T> {
    enclosing(name).find_map(|domain| domains.get(domain))
}

/// The domains that hold `name`, the longest first.
pub fn enclosing(name: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(name), |name| Some(name.split_once('.')?.1))
}

impl Tenure {
    /// The epoch with which to mark what is stored now.
    pub fn current(&self) -> Epoch {
        self.ended.unwrap_or(self.began)
    }

    /// The earliest epoch whose content is served for a host.
    pub fn host_epoch(&self, host: &str) -> Epoch {
        self.ended.unwrap_or_else(|| self.kept_from(host))
    }

    /// The earliest epoch whose keys and updates are a zone's own.
    pub fn zone_epoch(&self, zone: &str) -> Epoch {
        self.carried_zones.get(zone).copied().unwrap_or(self.began)
    }

    /// The epoch whose pins are a service's own.
    pub fn service_epoch(&self, service: &str) -> Epoch {
        self.carried_services.get(service).copied().unwrap_or(self.began)
    }

    pub fn fate(&self, host: &str, stored_in: Epoch) -> Fate {
        if stored_in < self.kept_from(host) {
            Fate::Erased
        } else if self.ended.is_some_and(|ended| stored_in < ended) {
            Fate::Withheld
        } else if stored_in < self.began {
            Fate::Carried
        } else {
            Fate::Served
        }
    }

    fn kept_from(&self, host: &str) -> Epoch {
        self.carried_hosts.get(host).copied().unwrap_or(self.began)
    }
}
