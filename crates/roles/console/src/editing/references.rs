//! The pools and services that an entry takes its servers from, as its settings name them.

use plan::revision::{Entry, Kind};
use plan::settings::Settings;
use serde_json::Value;

/// A pool in a service's `pools`, or the `service` of a server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reference {
    pub kind: Kind,
    /// In its canonical spelling, if it has one.
    pub name: String,
    /// The server that stands for the service. A reference to a pool has none.
    pub server: Option<String>,
}

impl Reference {
    /// The path to the setting.
    pub fn key(&self) -> Vec<String> {
        match &self.server {
            Some(server) => vec!["server".into(), server.clone(), "service".into()],
            None => vec!["pools".into()],
        }
    }

    pub fn target(&self) -> (Kind, &str) {
        (self.kind, &self.name)
    }
}

/// The items of a setting that is a list. As in the configuration, a single value counts as a list of one.
pub fn items(setting: Option<&Value>) -> &[Value] {
    match setting {
        None | Some(Value::Null) => &[],
        Some(Value::Array(items)) => items,
        Some(single) => std::slice::from_ref(single),
    }
}

/// The servers that are written in a service or a pool, each with its name.
pub fn servers(settings: &Settings) -> impl Iterator<Item = (&String, &Value)> {
    settings.get("server").and_then(Value::as_object).into_iter().flatten()
}

/// The service that a server stands for, if it stands for one.
pub fn nested_service(server: &Value) -> Option<String> {
    let written = server["service"].as_str()?.trim();
    Some(Kind::Service.spelling(written).unwrap_or_else(|_| written.into()))
}

/// A setting of the wrong type is passed over, since the compiler refuses it.
pub fn of(entry: &Entry) -> Vec<Reference> {
    let pools = items(entry.settings.get("pools")).iter().filter_map(Value::as_str);
    let pools = pools.map(|pool| Reference { kind: Kind::Pool, name: pool.trim().into(), server: None });
    let services = servers(&entry.settings).filter_map(|(name, server)| {
        Some(Reference { kind: Kind::Service, name: nested_service(server)?, server: Some(name.clone()) })
    });
    pools.chain(services).collect()
}
