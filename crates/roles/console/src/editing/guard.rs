//! What a caller may put in the plan, and see of it.

use std::time::Duration;

use input::quote;
use plan::revision::{Entry, Fault, Kind};
use serde_json::Value;

use super::Entries;
use crate::caller::{Caller, Permission};
use crate::problem::{Problem, Result};

const MAX_PLAN_BYTES: usize = 128 << 20;
const SECRET_KEYS: [&str; 4] = ["token", "community", "auth_password", "privacy_password"];

// The limits below hold only for customers.
const MAX_ENTRIES: usize = 200;
const MAX_ENTRY_BYTES: usize = 256 << 10;
const MAX_SERVERS: usize = 50;
const MAX_CHECKS: usize = 4;
const MAX_EVENTS: usize = 10;
const MAX_ALIASES: usize = 100;
const MIN_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const CUSTOMER_CHECK_KINDS: [&str; 6] = ["tcp", "http", "https", "ftp", "stream", "dns"];
/// The keys that a customer may set in each kind of entry. A key that a later release adds is the provider's until it
/// is listed here.
const CUSTOMER_KEYS: [(Kind, &str); 3] = [
    (Kind::Zone, "file"),
    (Kind::Service, "ttl answers min_up all_down check score sticky server public_only"),
    (
        Kind::Origin,
        "url backup aliases path_hosts host sni ca verify timeout default_ttl revalidate query client_directives cache \
         acme path live public_only",
    ),
];

/// Checks that the caller may change or remove the entry of this name, and returns its canonical spelling.
pub fn name(caller: &Caller, kind: Kind, name: &str) -> Result<String> {
    let name =
        kind.spelling(name.trim()).map_err(|why| Problem::field("name", format!("it is not a domain name: {why}")))?;
    if name.is_empty() || name.len() > 1024 {
        return Err(Problem::field("name", "give it a name of up to 255 characters"));
    }
    if caller.account.is_none() {
        return Ok(name);
    }
    if matches!(kind, Kind::Site | Kind::Class) {
        return Err(Problem::forbidden("sites and classes are the provider's"));
    }
    // The owners are looked up too, because the account may have lost the domain since the request began.
    if !caller.sees(&name) || caller.app.owners()?.of(&name) != caller.account_id() {
        return Err(Problem {
            field: Some("name".into()),
            ..Problem::forbidden("that is not within the account's domains")
        });
    }
    Ok(name)
}

/// Checks that the caller may put this entry in the plan, and returns it as it is to be stored.
pub fn entry(caller: &Caller, mut entry: Entry, before: &Entries<'_>) -> Result<Entry> {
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
    let old_zone = before.get(&(entry.kind, &entry.name)).filter(|old| old.kind == Kind::Zone);
    let mut provider_settings = old_zone.map(|zone| zone.settings()).unwrap_or_default();
    provider_settings.retain(|key, _| key != "file");
    entry.settings.retain(|key, value| provider_settings.get(key) != Some(&*value));
    if let Some(Violation { key, message }) = first_violation(caller, &entry) {
        let kind = Some(entry.kind);
        let name = Some(entry.name);
        let fault = Fault {
            is_error: true,
            kind,
            name,
            key: vec![key],
            file: None,
            line: None,
            message,
            diagnosis: None,
            found_at: None,
        };
        return Err(Problem { faults: vec![fault.clone()], ..Problem::invalid(fault.to_string()) });
    }
    entry.settings.extend(provider_settings);
    entry.settings.remove("public_only");
    if entry.kind != Kind::Zone && !account.terms.private_networks {
        entry.settings.insert("public_only".into(), true.into());
    }
    Ok(entry)
}

fn size(entry: &Entry) -> usize {
    entry.text().len() + entry.files.iter().map(|(name, text)| name.len() + text.len()).sum::<usize>()
}

/// A setting that goes past what a customer may do.
struct Violation {
    key: String,
    message: String,
}

fn first_violation(caller: &Caller, entry: &Entry) -> Option<Violation> {
    let items = |key: &str| match entry.settings.get(key) {
        Some(Value::Array(items)) => items.iter().collect(),
        single => Vec::from_iter(single),
    };
    let members =
        |key: &str| entry.settings.get(key).and_then(Value::as_object).into_iter().flat_map(|table| table.values());
    let refusal = |key: &str, message: String| Some(Violation { key: key.into(), message });
    let allowed = CUSTOMER_KEYS.iter().find(|(kind, _)| *kind == entry.kind).map_or("", |(_, keys)| keys);
    if let Some(key) = entry.settings.keys().find(|key| allowed.split_whitespace().all(|known| known != *key)) {
        return refusal(key, format!("{} is not a key that a customer can set", quote(key)));
    }
    if size(entry) > MAX_ENTRY_BYTES {
        return refusal("file", format!("an entry may have {} KiB", MAX_ENTRY_BYTES >> 10));
    }
    // A file with a NUL is refused too, because it would be read as UTF-16, in which these directives could hide.
    let is_directive = |line: &str| {
        let start = line.trim_start_matches(|c: char| !c.is_ascii_graphic()).to_lowercase();
        ["$generate", "$include"].iter().any(|word| start.starts_with(word))
    };
    if entry.files.values().any(|text| text.contains('\0') || text.split(['\n', '\r']).any(is_directive)) {
        return refusal("file", "a customer's zone cannot use $GENERATE or $INCLUDE".into());
    }
    for (key, count, limit) in [
        ("server", members("server").count(), MAX_SERVERS),
        ("check", items("check").len(), MAX_CHECKS),
        ("live", members("live").count(), MAX_EVENTS),
        ("aliases", items("aliases").len(), MAX_ALIASES),
    ] {
        if count > limit {
            return refusal(key, format!("there may be {limit} at most"));
        }
    }
    for check in items("check") {
        if check["kind"].as_str().is_some_and(|kind| !CUSTOMER_CHECK_KINDS.contains(&&*kind.trim().to_lowercase())) {
            return refusal("check", format!("a check's kind must be one of {}", CUSTOMER_CHECK_KINDS.join(", ")));
        }
        let every = check["every"].as_str().and_then(|every| input::parse_duration(every.trim()));
        if every.is_some_and(|every| every < MIN_CHECK_INTERVAL) {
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

/// Checks the number of a customer's entries, and the size of the whole plan, after a change.
pub fn totals(caller: &Caller, before: &Entries<'_>, after: &Entries<'_>) -> Result<()> {
    let count_visible =
        |entries: &Entries<'_>| entries.keys().filter(|(kind, name)| kind.is_domain() && caller.sees(name)).count();
    if caller.account.is_some() && count_visible(after) > count_visible(before).max(MAX_ENTRIES) {
        return Err(Problem::invalid(format!("an account may have {MAX_ENTRIES} zones, services and origins")));
    }
    if after.values().map(|entry| entry.bytes()).sum::<usize>() > MAX_PLAN_BYTES {
        return Err(Problem::invalid(format!(
            "a revision may have {} MiB; keep large zones in the node's files",
            MAX_PLAN_BYTES >> 20
        )));
    }
    Ok(())
}

/// An entry of a revision as the caller may see it. Its secrets are only for those who can change them.
pub fn redacted(caller: &Caller, entry: Entry) -> Entry {
    if caller.may(Permission::Write) { entry } else { without_secrets(entry) }
}

pub fn without_secrets(mut entry: Entry) -> Entry {
    for (key, value) in &mut entry.settings {
        hide_secrets(key, value);
    }
    // An origin's file may be its `token_file`.
    if entry.kind == Kind::Origin {
        entry.files.clear();
    }
    entry
}

fn hide_secrets(key: &str, value: &mut Value) {
    match value {
        Value::Object(table) => table.iter_mut().for_each(|(key, value)| hide_secrets(key, value)),
        Value::Array(items) => items.iter_mut().for_each(|item| hide_secrets(key, item)),
        _ if SECRET_KEYS.contains(&key) => *value = "(hidden)".into(),
        _ => {}
    }
}
