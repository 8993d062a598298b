//! The settings that a customer or a deploy token may write, and a customer's limits.

use std::time::Duration;

use input::quote;
use plan::revision::{Entry, Kind};
use plan::settings::Settings;
use serde_json::Value;

use super::references::{self, items, servers};
use crate::caller::Caller;

const MAX_ENTRY_BYTES: usize = 256 << 10;
const MAX_SERVERS: usize = 50;
const MAX_ADDRESSES: usize = 8;
const MAX_POOLS: usize = 10;
const MAX_SOURCES: usize = 4;
const MAX_CHECKS: usize = 4;
const MAX_EVENTS: usize = 10;
const MAX_ALIASES: usize = 100;
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const CUSTOMER_CHECK_KINDS: [&str; 8] = ["tcp", "http", "https", "ftp", "stream", "dns", "ping", "grpc"];
/// The other kinds of source read the node's files, or act with the provider's credentials.
const OPEN_SOURCE_KINDS: [&str; 2] = ["dns", "http"];

/// A setting that goes past what the caller may do.
pub struct Violation {
    /// The path to the setting.
    pub key: Vec<String>,
    pub message: String,
}

type Verdict = Result<(), Violation>;

fn refuse(key: &str, message: impl Into<String>) -> Verdict {
    Err(Violation { key: vec![key.into()], message: message.into() })
}

/// Whether a confined caller may set a key. One that a later release adds is an administrator's until it is listed here.
pub fn is_open_key(caller: &Caller, kind: Kind, key: &str) -> bool {
    let for_all = match kind {
        Kind::Site | Kind::Class => "",
        Kind::Zone => "file",
        Kind::Pool => "server check slow_start register discover public_only",
        Kind::Service => "ttl answers min_up all_down check score sticky server pools prefer slow_start public_only",
        Kind::Origin => {
            "url backup aliases path_hosts host sni ca verify timeout default_ttl revalidate query client_directives \
             cache acme path live public_only"
        }
    };
    let for_the_providers_tokens = match kind {
        Kind::Zone if caller.account.is_none() => "sign alias",
        Kind::Service if caller.account.is_none() => "via",
        _ => "",
    };
    for_all.split_whitespace().chain(for_the_providers_tokens.split_whitespace()).any(|open| open == key)
}

/// Whether a pool has a source that only an administrator can set.
pub fn has_reserved_source(settings: &Settings) -> bool {
    items(settings.get("discover")).iter().any(|source| has_other_kind(source, &OPEN_SOURCE_KINDS))
}

/// A table without a `kind` passes, since the compiler refuses it.
fn has_other_kind(table: &Value, kinds: &[&str]) -> bool {
    table["kind"].as_str().is_some_and(|kind| !kinds.contains(&&*kind.trim().to_lowercase()))
}

/// Checks an entry that a confined caller has written. What an administrator has made `old` name may stay.
pub fn check_entry(caller: &Caller, entry: &Entry, old: Option<&Entry>) -> Verdict {
    if let Some(key) = entry.settings.keys().find(|key| !is_open_key(caller, entry.kind, key)) {
        return refuse(key, format!("{} is not a key that {} can set", quote(key), caller.noun()));
    }
    if has_reserved_source(&entry.settings) {
        return refuse("discover", format!("{} can discover servers only by `dns` or `http`", caller.noun()));
    }
    check_names(caller, entry, old)?;
    if caller.account.is_some() { check_customers_limits(entry, old) } else { Ok(()) }
}

/// The refusal is the same whether or not the plan has what is named, so that it tells nothing of others' entries.
fn check_names(caller: &Caller, entry: &Entry, old: Option<&Entry>) -> Verdict {
    let granted = old.map(references::of).unwrap_or_default();
    for reference in references::of(entry) {
        let is_granted = granted.iter().any(|granted| granted.target() == reference.target());
        if !is_granted && !caller.sees_entry(reference.kind, &reference.name) {
            let message = caller.out_of_reach(reference.kind, &reference.name);
            return Err(Violation { key: reference.key(), message });
        }
    }
    let is_own = |host: &Value| host.as_str().is_some_and(|host| caller.visible_name("host", host).is_ok());
    for key in ["aliases", "path_hosts", "via"] {
        let setting = entry.settings.get(key);
        let is_granted = key == "via" && old.is_some_and(|old| old.settings.get(key) == setting);
        if !is_granted && !items(setting).iter().all(is_own) {
            return refuse(key, format!("each must be a host within {}", caller.domains_in_words()));
        }
    }
    Ok(())
}

fn size(entry: &Entry) -> usize {
    entry.text().len() + entry.files.iter().map(|(name, text)| name.len() + text.len()).sum::<usize>()
}

fn check_count(key: &str, count: usize, limit: usize) -> Verdict {
    if count > limit { refuse(key, format!("there may be {limit} at most")) } else { Ok(()) }
}

fn check_customers_limits(entry: &Entry, old: Option<&Entry>) -> Verdict {
    if size(entry) > MAX_ENTRY_BYTES {
        return refuse("file", format!("an entry may have {} KiB", MAX_ENTRY_BYTES >> 10));
    }
    // A file with a NUL is refused too, because it would be read as UTF-16, in which these directives could hide.
    let is_directive = |line: &str| {
        let start = line.trim_start_matches(|c: char| !c.is_ascii_graphic()).to_lowercase();
        ["$generate", "$include"].iter().any(|word| start.starts_with(word))
    };
    if entry.files.values().any(|text| text.contains('\0') || text.split(['\n', '\r']).any(is_directive)) {
        return refuse("file", "a customer's zone cannot use $GENERATE or $INCLUDE");
    }
    let list = |key: &str| items(entry.settings.get(key));
    let events = || entry.settings.get("live").and_then(Value::as_object).into_iter().flat_map(|live| live.values());
    check_count("server", servers(&entry.settings).count(), MAX_SERVERS)?;
    check_count("pools", list("pools").len(), MAX_POOLS)?;
    check_count("discover", list("discover").len(), MAX_SOURCES)?;
    check_count("live", events().count(), MAX_EVENTS)?;
    check_count("aliases", list("aliases").len(), MAX_ALIASES)?;
    check_checks(list("check"))?;
    list("discover").iter().try_for_each(|source| check_interval("discover", source))?;
    if events().any(|event| !event["size"].is_null()) {
        return refuse("live", "only the provider can set an event's `size`");
    }
    let old_servers = old.and_then(|old| old.settings.get("server"));
    for (name, server) in servers(&entry.settings) {
        let old_server = old_servers.map_or(&Value::Null, |servers| &servers[name]);
        check_customers_server(server, old_server).map_err(|Violation { key, message }| Violation {
            key: [vec!["server".into(), name.clone()], key].concat(),
            message,
        })?;
    }
    Ok(())
}

/// `old` is null for a new server.
fn check_customers_server(server: &Value, old: &Value) -> Verdict {
    check_count("address", items(server.get("address")).len(), MAX_ADDRESSES)?;
    check_checks(items(server.get("check")))?;
    let classes = items(server["clients"].get("classes"));
    if !classes.iter().all(|class| items(old["clients"].get("classes")).contains(class)) {
        let message = "classes are the provider's; name networks, AS numbers or places instead".into();
        return Err(Violation { key: vec!["clients".into(), "classes".into()], message });
    }
    Ok(())
}

/// Holds the keys of a server that is registered to the rules for one that the same caller writes in a pool.
pub fn check_registration(caller: &Caller, server: &Value) -> Verdict {
    if let Some(service) = references::nested_service(server).filter(|service| !caller.sees(service)) {
        return refuse("service", caller.out_of_reach(Kind::Service, &service));
    }
    if caller.account.is_some() { check_customers_server(server, &Value::Null) } else { Ok(()) }
}

fn check_checks(checks: &[Value]) -> Verdict {
    check_count("check", checks.len(), MAX_CHECKS)?;
    for check in checks {
        if has_other_kind(check, &CUSTOMER_CHECK_KINDS) {
            return refuse("check", format!("a check's kind must be one of {}", CUSTOMER_CHECK_KINDS.join(", ")));
        }
        check_interval("check", check)?;
    }
    Ok(())
}

fn check_interval(key: &str, table: &Value) -> Verdict {
    let every = table["every"].as_str().and_then(|every| input::parse_duration(every.trim()));
    if every.is_some_and(|every| every < MIN_INTERVAL) { refuse(key, "`every` must be 1s or more") } else { Ok(()) }
}
