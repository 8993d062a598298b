//! What a caller may put in the plan, and see of it.

use std::time::Duration;

use input::quote;
use plan::revision::{Entry, Fault, Kind};
use serde_json::Value;

use super::Entries;
use crate::caller::{Caller, Permission};
use crate::problem::{Problem, Result};

const MAX_PLAN_BYTES: usize = 128 << 20;
const SECRETS: [&str; 4] = ["token", "community", "auth_password", "privacy_password"];

// The rest are for customers.
const MAX_ENTRIES: usize = 200;
const MAX_ENTRY_BYTES: usize = 256 << 10;
const MAX_SERVERS: usize = 50;
const MAX_CHECKS: usize = 4;
const MAX_EVENTS: usize = 10;
const MAX_ALIASES: usize = 100;
const LEAST_EVERY: Duration = Duration::from_secs(1);
const CHECKS: [&str; 6] = ["tcp", "http", "https", "ftp", "stream", "dns"];
/// By kind. A key that a later release adds is the provider's until it is listed here.
const KEYS: [(Kind, &str); 3] = [
    (Kind::Zone, "file"),
    (Kind::Service, "ttl answers min_up all_down check score sticky server public_only"),
    (
        Kind::Origin,
        "url backup aliases path_hosts host sni ca verify timeout default_ttl revalidate query client_directives cache \
         acme path live public_only",
    ),
];

/// The name of an entry that the caller may change or remove, in its one spelling.
pub fn name(caller: &Caller, kind: Kind, name: &str) -> Result<String> {
    let name =
        kind.spelling(name.trim()).map_err(|why| Problem::field("name", format!("it is not a domain name: {why}")))?;
    match kind {
        _ if name.is_empty() || name.len() > 1024 => {
            Err(Problem::field("name", "give it a name of up to 255 characters"))
        }
        _ if caller.account.is_none() => Ok(name),
        Kind::Site | Kind::Class => Err(Problem::forbidden("sites and classes are the provider's")),
        // The account may have lost the domain since the request began.
        _ if caller.sees(&name) && caller.app.owners()?.of(&name) == caller.account_id() => Ok(name),
        _ => Err(Problem {
            field: Some("name".into()),
            ..Problem::forbidden("that is not within the account's domains")
        }),
    }
}

/// The entry as it is to be stored.
pub fn entry(caller: &Caller, mut entry: Entry, before: &Entries) -> Result<Entry> {
    entry.name = name(caller, entry.kind, &entry.name)?;
    let lacking = match entry.kind {
        Kind::Origin if !caller.delivers() => Some("delivery"),
        Kind::Zone | Kind::Service if !caller.steers() => Some("steering"),
        _ => None,
    };
    if let Some(product) = lacking {
        return Err(Problem::forbidden(format!("the account has not chosen {product}, so this can only be removed")));
    }
    entry.settings.retain(|_, value| !value.is_null());
    let Some(account) = &caller.account else { return Ok(entry) };
    // What the provider has set for a zone stays, or a customer's edit would leave a signed zone unsigned.
    let old = before.get(&(entry.kind, entry.name.clone())).filter(|old| old.kind == Kind::Zone);
    let providers = || old.into_iter().flat_map(|old| old.settings.clone()).filter(|(key, _)| key != "file");
    entry.settings.retain(|key, value| providers().all(|own| (&own.0, &own.1) != (key, &*value)));
    if let Some((key, message)) = overstep(caller, &entry) {
        let kind = Some(entry.kind);
        let name = Some(entry.name);
        let fault =
            Fault { is_error: true, kind, name, key: vec![key], file: None, line: None, message, diagnosis: None };
        return Err(Problem { faults: vec![fault.clone()], ..Problem::invalid(fault.to_string()) });
    }
    entry.settings.extend(providers());
    entry.settings.remove("public_only");
    if entry.kind != Kind::Zone && !account.terms.private_networks {
        entry.settings.insert("public_only".into(), true.into());
    }
    Ok(entry)
}

fn size(entry: &Entry) -> usize {
    entry.text().len() + entry.files.iter().map(|(name, text)| name.len() + text.len()).sum::<usize>()
}

/// The key at which an entry goes past what a customer may do, and how.
fn overstep(caller: &Caller, entry: &Entry) -> Option<(String, String)> {
    let items = |key: &str| match entry.settings.get(key) {
        Some(Value::Array(items)) => items.iter().collect(),
        lone => Vec::from_iter(lone),
    };
    let members =
        |key: &str| entry.settings.get(key).and_then(Value::as_object).into_iter().flat_map(|table| table.values());
    let refusal = |key: &str, why: String| Some((key.into(), why));
    let allowed = KEYS.iter().find(|(kind, _)| *kind == entry.kind).map_or("", |(_, keys)| keys);
    if let Some(key) = entry.settings.keys().find(|key| allowed.split_whitespace().all(|known| known != *key)) {
        return refusal(key, format!("{} is not a key that a customer can set", quote(key)));
    }
    if size(entry) > MAX_ENTRY_BYTES {
        return refusal("file", format!("an entry may have {} KiB", MAX_ENTRY_BYTES >> 10));
    }
    // A NUL would make it UTF-16, in which these two could hide.
    let is_directive = |line: &str| {
        let start = line.trim_start_matches(|c: char| !c.is_ascii_graphic()).to_lowercase();
        ["$generate", "$include"].iter().any(|word| start.starts_with(word))
    };
    if entry.files.values().any(|text| text.contains('\0') || text.split(['\n', '\r']).any(is_directive)) {
        return refusal("file", "a customer's zone cannot use $GENERATE or $INCLUDE".into());
    }
    for (key, count, most) in [
        ("server", members("server").count(), MAX_SERVERS),
        ("check", items("check").len(), MAX_CHECKS),
        ("live", members("live").count(), MAX_EVENTS),
        ("aliases", items("aliases").len(), MAX_ALIASES),
    ] {
        if count > most {
            return refusal(key, format!("there may be {most} at most"));
        }
    }
    for check in items("check") {
        if check["kind"].as_str().is_some_and(|kind| !CHECKS.contains(&&*kind.trim().to_lowercase())) {
            return refusal("check", format!("a check's kind must be one of {}", CHECKS.join(", ")));
        }
        if check["every"]
            .as_str()
            .and_then(|every| input::parse_duration(every.trim()))
            .is_some_and(|every| every < LEAST_EVERY)
        {
            return refusal("check", "`every` must be 1s or more".into());
        }
    }
    if members("live").any(|event| !event["size"].is_null()) {
        return refusal("live", "only the provider can set an event's `size`".into());
    }
    let is_own = |host: &&Value| host.as_str().is_some_and(|host| caller.visible_name("host", host).is_ok());
    let foreign = ["aliases", "path_hosts"].into_iter().find(|key| !items(key).iter().all(is_own))?;
    refusal(foreign, "each must be a host within the account's domains".into())
}

pub fn totals(caller: &Caller, before: &Entries, after: &Entries) -> Result<()> {
    let own = |entries: &Entries| entries.keys().filter(|(kind, name)| kind.is_domain() && caller.sees(name)).count();
    if caller.account.is_some() && own(after) > own(before).max(MAX_ENTRIES) {
        return Err(Problem::invalid(format!("an account may have {MAX_ENTRIES} zones, services and origins")));
    }
    if after.values().map(size).sum::<usize>() > MAX_PLAN_BYTES {
        return Err(Problem::invalid(format!(
            "a revision may have {} MiB; keep large zones in the node's files",
            MAX_PLAN_BYTES >> 20
        )));
    }
    Ok(())
}

/// Secrets are for those who can change them.
pub fn redacted(caller: &Caller, mut entry: Entry, is_declared: bool) -> Entry {
    fn hide((key, value): (&String, &mut Value)) {
        match value {
            Value::Object(table) => table.iter_mut().for_each(hide),
            Value::Array(items) => items.iter_mut().for_each(|item| hide((key, item))),
            _ if SECRETS.contains(&key.as_str()) => *value = "(hidden)".into(),
            _ => {}
        }
    }
    if is_declared || !caller.may(Permission::Write) {
        entry.settings.iter_mut().for_each(hide);
        // Such a file may be a `token_file`.
        entry.files.retain(|_, _| entry.kind != Kind::Origin);
    }
    entry
}
