//! An entry's secrets, which are only for those who can change them.

use plan::revision::{Entry, Kind};
use serde_json::Value;

use super::allowance::has_reserved_source;
use crate::caller::{Caller, Permission};

const SECRET_KEYS: [&str; 4] = ["token", "community", "auth_password", "privacy_password"];
const HIDDEN: &str = "(hidden)";

/// An entry of a revision as the caller may see it.
pub fn redacted(caller: &Caller, mut entry: Entry) -> Entry {
    if !caller.may(Permission::Write) {
        return without_secrets(entry);
    }
    if caller.is_confined() && has_reserved_source(&entry.settings) {
        entry.settings["discover"] = with_secrets_hidden("discover", &entry.settings["discover"]);
        entry.files.clear();
    }
    entry
}

pub fn without_secrets(mut entry: Entry) -> Entry {
    for (key, value) in &mut entry.settings {
        hide_secrets(key, value);
    }
    // An origin's or a pool's file may be a `token_file`.
    if matches!(entry.kind, Kind::Origin | Kind::Pool) {
        entry.files.clear();
    }
    entry
}

pub fn with_secrets_hidden(key: &str, value: &Value) -> Value {
    let mut value = value.clone();
    hide_secrets(key, &mut value);
    value
}

fn hide_secrets(key: &str, value: &mut Value) {
    match value {
        // Any header may be what admits a request.
        Value::Object(headers) if key == "headers" => headers.values_mut().for_each(|text| *text = HIDDEN.into()),
        // The keys of `server` are the servers' names, which may be any word.
        Value::Object(servers) if key == "server" => servers.values_mut().for_each(|server| hide_secrets("", server)),
        Value::Object(table) => table.iter_mut().for_each(|(key, value)| hide_secrets(key, value)),
        Value::Array(items) => items.iter_mut().for_each(|item| hide_secrets(key, item)),
        _ if SECRET_KEYS.contains(&key) => *value = HIDDEN.into(),
        _ => {}
    }
}
