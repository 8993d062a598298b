//! `waypost token`, `waypost invite` and `waypost link`.

use std::path::Path;

use anyhow::bail;
use input::printable;
use protocol::console::RunOperation;
use serde_json::{Value, json};

use crate::cli::console::{Invite, Link, Token};
use crate::client;
use crate::config::Invalid;
use crate::output::{Format, Rows, emit, remark};

const TOKEN_COLUMNS: [&str; 7] = ["id", "name", "role", "account", "created", "domains", "pools"];
const LINK_COLUMNS: [&str; 5] = ["id", "email", "account", "made_by", "expires"];

pub fn token(config: &Path, command: Token) -> anyhow::Result<()> {
    match command {
        Token::Create { role, account, domains, pools, name, output } => {
            let has_scope = !domains.is_empty() || !pools.is_empty();
            if role == "deploy" && !has_scope {
                bail!(Invalid("a deploy token needs --domain or --pool, to say what it may change".into()));
            } else if role != "deploy" && has_scope {
                bail!(Invalid("--domain and --pool confine only a token with --role deploy".into()));
            }
            let mut wanted = json!({ "role": role, "account": account, "name": name });
            // An older console refuses these keys, even if they are empty.
            if has_scope {
                wanted["domains"] = domains.into();
                wanted["pools"] = pools.into();
            }
            let made = call(config, "create_token", wanted)?;
            print_secret(output.format, &made, ["id", "token"])
        }
        Token::List(output) => {
            let tokens = list_all(config, "list_tokens")?;
            let rows = || tokens.iter().map(|token| cells(token, TOKEN_COLUMNS));
            let text = || Rows::new(["ID", "NAME", "ROLE", "ACCOUNT", "CREATED", "DOMAINS", "POOLS"], rows()).text();
            emit(output.format, &json!({ "tokens": tokens }), text, || Rows::new(TOKEN_COLUMNS, rows()))
        }
        Token::Revoke { id } => {
            let revoked = call(config, "revoke_token", json!({ "token": id }))?;
            remark(&format!("token {id} is revoked\n"));
            print_warnings(&revoked);
            Ok(())
        }
    }
}

pub fn link(config: &Path, command: Link) -> anyhow::Result<()> {
    match command {
        Link::List(output) => {
            let links = list_all(config, "list_links")?;
            let rows = || links.iter().map(|link| cells(link, LINK_COLUMNS));
            let text = || Rows::new(["ID", "FOR", "ACCOUNT", "MADE BY", "EXPIRES"], rows()).text();
            emit(output.format, &json!({ "links": links }), text, || Rows::new(LINK_COLUMNS, rows()))
        }
        Link::Cancel { id } => {
            call(config, "cancel_link", json!({ "link": id }))?;
            remark(&format!("link {} is cancelled\n", printable(&id)));
            Ok(())
        }
    }
}

/// The items of every page of a list.
fn list_all(config: &Path, operation: &str) -> anyhow::Result<Vec<Value>> {
    let mut items = Vec::new();
    while let Value::Array(more) =
        call(config, operation, json!({ "offset": items.len(), "limit": 1000 }))?["items"].take()
        && !more.is_empty()
    {
        items.extend(more);
    }
    Ok(items)
}

pub fn invite(config: &Path, Invite { email, role, account, output }: Invite) -> anyhow::Result<()> {
    let made = call(config, "invite", json!({ "email": email, "role": role, "account": account }))?;
    print_warnings(&made);
    print_secret(output.format, &made, ["email", "link"])
}

pub fn print_warnings(result: &Value) {
    for warning in result["warnings"].as_array().into_iter().flatten().filter_map(Value::as_str) {
        remark(&format!("warning: {}\n", printable(warning)));
    }
}

/// As text, the last column stands alone, for a script to take.
fn print_secret(format: Format, made: &Value, columns: [&str; 2]) -> anyhow::Result<()> {
    emit(format, made, || format!("{}\n", cells(made, columns)[1]), || Rows::new(columns, [cells(made, columns)]))
}

pub fn cells<const N: usize>(item: &Value, columns: [&str; N]) -> [String; N] {
    columns.map(|column| match &item[column] {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    })
}

fn call(config: &Path, operation: &str, input: Value) -> anyhow::Result<Value> {
    client::ask(config, RunOperation { operation: operation.into(), input, user: user() })
}

/// For the audit log, and as a revision's author.
pub fn user() -> String {
    let own = || Some(nix::unistd::User::from_uid(nix::unistd::Uid::current()).ok()??.name);
    format!("{} (command line)", std::env::var("SUDO_USER").ok().or_else(own).unwrap_or("someone".into()))
}
