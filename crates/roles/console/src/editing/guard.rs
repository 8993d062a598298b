//! Which entries a caller may put in the plan, and how they are stored.

use plan::revision::{Entry, Fault, Kind};
use plan::settings::Settings;

use super::Entries;
use super::allowance::{self, Violation};
use super::redaction::with_secrets_hidden;
use crate::caller::Caller;
use crate::problem::{Problem, Result};

const MAX_PLAN_BYTES: usize = 128 << 20;
const MAX_CUSTOMER_ENTRIES: usize = 200;

/// Checks that the caller may change or remove the entry of this name, and returns its canonical spelling.
pub fn name(caller: &Caller, kind: Kind, name: &str) -> Result<String> {
    let name =
        kind.spelling(name.trim()).map_err(|why| Problem::field("name", format!("it is not a domain name: {why}")))?;
    if name.is_empty() || name.len() > 1024 {
        return Err(Problem::field("name", "give it a name of up to 255 characters"));
    }
    if !caller.is_confined() {
        return Ok(name);
    }
    if !kind.can_be_owned() {
        return Err(Problem::forbidden("sites and classes are the provider's"));
    }
    // The owners are looked up too, because the account may have lost the domain since the request began.
    let has_lost_it = caller.account.is_some() && caller.app.owners()?.of(&name) != caller.account_id();
    let at_name = |problem| Problem { field: Some("name".into()), ..problem };
    if kind == Kind::Pool && !caller.sees_pool(&name) {
        return Err(at_name(Problem::forbidden(caller.out_of_reach(kind, &name))));
    }
    if has_lost_it || !caller.sees_entry(kind, &name) {
        return Err(at_name(Problem::forbidden(format!("that is not within {}", caller.domains_in_words()))));
    }
    Ok(name)
}

/// Checks that the caller may put this entry in the plan, and returns it as it is to be stored.
pub fn entry(caller: &Caller, mut entry: Entry, before: &Entries<'_>) -> Result<Entry> {
    entry.name = name(caller, entry.kind, &entry.name)?;
    let lacking = match entry.kind {
        Kind::Origin if !caller.delivers() => Some("delivery"),
        Kind::Zone | Kind::Service | Kind::Pool if !caller.steers() => Some("steering"),
        _ => None,
    };
    if let Some(product) = lacking {
        return Err(Problem::forbidden(format!("the account has not chosen {product}, so this can only be removed")));
    }
    entry.settings.retain(|_, value| !value.is_null());
    if !caller.is_confined() {
        return Ok(entry);
    }
    let packed_old = before.get(&(entry.kind, &entry.name)).copied();
    let old = packed_old.map(|old| old.without_files());
    let reserved = old.as_ref().map(|old| reserved_settings(caller, old)).unwrap_or_default();
    entry.settings.retain(|key, value| {
        reserved.get(key).is_none_or(|stored| stored != value && with_secrets_hidden(key, stored) != *value)
    });
    let keeps_source = reserved.contains_key("discover");
    if keeps_source && entry.settings.contains_key("discover") {
        let message = "only an administrator can change this pool's source".into();
        return Err(refusal(caller, &entry, Violation { key: vec!["discover".into()], message }));
    }
    allowance::check_entry(caller, &entry, old.as_ref()).map_err(|violation| refusal(caller, &entry, violation))?;
    entry.settings.extend(reserved);
    if let Some(old) = packed_old.filter(|_| keeps_source) {
        entry.files.extend(old.unpack().files);
    }
    set_public_only(caller, &mut entry, old.as_ref());
    Ok(entry)
}

/// What an administrator has set, and the caller can neither change nor leave out. Without this, a customer's edit
/// would leave a signed zone unsigned.
fn reserved_settings(caller: &Caller, old: &Entry) -> Settings {
    let mut settings = old.settings.clone();
    settings.retain(|key, _| match old.kind {
        // The caller writes the entry's files, and so would write whatever is included.
        Kind::Zone => key != "include" && !allowance::is_open_key(caller, old.kind, key),
        Kind::Pool => key == "discover" && allowance::has_reserved_source(&old.settings),
        _ => false,
    });
    settings
}

/// A customer's terms decide. The provider's deploy token may set the key, but cannot take it away.
fn set_public_only(caller: &Caller, entry: &mut Entry, old: Option<&Entry>) {
    let is_forced = match &caller.account {
        Some(account) => {
            entry.settings.remove("public_only");
            !account.terms.private_networks
        }
        None => old.and_then(|old| old.settings.get("public_only")).is_some_and(|flag| flag == true),
    };
    if is_forced && entry.kind != Kind::Zone {
        entry.settings.insert("public_only".into(), true.into());
    }
}

fn refusal(caller: &Caller, entry: &Entry, Violation { key, message }: Violation) -> Problem {
    let fault = Fault::of_setting(entry.kind, &entry.name, key, message);
    let detail = fault.to_string();
    // A deploy token's scope is a matter of permission, whereas a customer's rules are part of what makes a plan valid.
    let problem = if caller.scope.is_some() { Problem::forbidden(detail) } else { Problem::invalid(detail) };
    Problem { faults: vec![fault], ..problem }
}

/// Checks the number of a customer's entries, and the size of the whole plan, after a change.
pub fn totals(caller: &Caller, before: &Entries<'_>, after: &Entries<'_>) -> Result<()> {
    if let Some(account) = &caller.account {
        let count_own = |entries: &Entries<'_>| {
            entries.keys().filter(|(kind, name)| kind.can_be_owned() && account.owns(name)).count()
        };
        if count_own(after) > count_own(before).max(MAX_CUSTOMER_ENTRIES) {
            let limit = format!("an account may have {MAX_CUSTOMER_ENTRIES} zones, services, pools and origins");
            return Err(Problem::invalid(limit));
        }
    }
    if after.values().map(|entry| entry.bytes()).sum::<usize>() > MAX_PLAN_BYTES {
        return Err(Problem::invalid(format!(
            "a revision may have {} MiB; keep large zones in the node's files",
            MAX_PLAN_BYTES >> 20
        )));
    }
    Ok(())
}
