//! A server's keys as JSON, which is how the API takes them and the status shows them.

use std::io;
use std::path::Path;

use input::{Files, MemoryFiles, Problem, Problems, Severity, Value, quote, read_document};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Member, MemberFault, MemberTarget, PlanNames, read_one};
use crate::settings::{self, Settings};
use crate::{Plan, names};

/// What is wrong with a server that was given as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyFault {
    /// The key at fault, such as `check.port`, or `server` for the name. It is absent if no one key is to blame.
    pub key: Option<String>,
    pub message: String,
}

impl KeyFault {
    /// For a name that no server may have.
    pub fn of_name(name: &str) -> Self {
        Self { key: Some("server".into()), message: format!("server {} {}", quote(name), MemberFault::Name) }
    }
}

/// Whoever may register a server must not be able to read the node's files, or to learn which it has.
struct NoFiles;

impl Files for NoFiles {
    fn read(&self, _path: &Path, _limit: u64) -> io::Result<Vec<u8>> {
        Err(io::Error::other("a registered server can name no file"))
    }
}

impl Member {
    /// Reads a server with the keys and the errors of one that is written.
    pub fn from_keys(name: &str, keys: &Settings, plan: &Plan) -> Result<Self, Vec<KeyFault>> {
        if !names::is_label(name) {
            return Err(vec![KeyFault::of_name(name)]);
        }
        let path = Path::new("keys");
        let problems = &mut Problems::default();
        let table = read_document(path, &MemoryFiles::default().with(path, settings::text(keys)), problems);
        let member =
            table.and_then(|table| read_one(Value::of_table(name, table), PlanNames::of(plan), &NoFiles, problems));
        member.filter(|_| problems.errors() == 0).ok_or_else(|| {
            let lines = settings::lines(keys);
            let fault = |problem: &Problem| {
                let line = problem.place.line.checked_sub(1).and_then(|index| lines.get(index as usize));
                KeyFault { key: line.map(|(path, _)| path.join(".")), message: problem.message.clone() }
            };
            problems.sorted().into_iter().filter(|problem| problem.severity == Severity::Error).map(fault).collect()
        })
    }

    /// The keys that a source of discovery can set: the target, the site, the weight and the tier.
    pub fn basic_keys(&self) -> Settings {
        let target = match &self.target {
            MemberTarget::Addresses(all) => json!(all),
            _ => self.target.to_string().into(),
        };
        let keys = [
            (self.target.key(), target),
            ("site", json!(self.site)),
            ("weight", self.weight.into()),
            ("tier", self.tier.into()),
        ];
        keys.into_iter().filter(|(_, value)| !value.is_null()).map(|(key, value)| (key.into(), value)).collect()
    }

    /// Names the key that has made a pool or a service refuse this member.
    pub fn key_fault(&self, fault: MemberFault) -> KeyFault {
        let key = match fault {
            MemberFault::Name | MemberFault::Written => "server",
            MemberFault::UnknownSite => "site",
            MemberFault::UnknownCheckingSite => "check",
            MemberFault::UnknownClients => "clients",
            MemberFault::Weight => "weight",
            MemberFault::Tier => "tier",
            MemberFault::OnlyWhenWritten if self.capacity.is_some() => "capacity",
            MemberFault::OnlyWhenWritten
            | MemberFault::OtherKind
            | MemberFault::AliasToItself
            | MemberFault::AddressCount
            | MemberFault::NotPublic => self.target.key(),
        };
        KeyFault { key: Some(key.into()), message: format!("server {} {fault}", quote(&self.name)) }
    }
}

impl MemberTarget {
    /// The key under which the target is written.
    pub(crate) fn key(&self) -> &'static str {
        match self {
            Self::Addresses(_) => "address",
            Self::Host(_) => "host",
            Self::Service(_) => "service",
            Self::Alias(_) => "cname",
            Self::NameServer(_) => "ns",
        }
    }
}

impl std::fmt::Display for MemberTarget {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Addresses(all) => f.write_str(&all.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")),
            Self::Host(name) | Self::Service(name) | Self::Alias(name) | Self::NameServer(name) => name.fmt(f),
        }
    }
}
