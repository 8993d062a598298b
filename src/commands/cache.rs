//! `waypost cache show` and `waypost cache flush`.

use std::path::Path;

use input::printable;
use protocol::resolver::{ExplainCache, FlushCache, ListCache};
use protocol::{CacheEntry, CacheListing, CacheSelection};
use wire::Rtype;

use crate::cli::resolver::{Cache, Selection};
use crate::client;
use crate::output::{Format, Rows, count, csv_name, emit, remark};

pub fn run(config: &Path, command: &Cache) -> anyhow::Result<()> {
    let (Cache::Show { selection: typed, .. } | Cache::Flush { selection: typed, .. }) = command;
    let Selection { name, below, rtype, class, output } = typed;
    let name = name.as_ref().map(ToString::to_string);
    let rtype = rtype.map(|rtype| rtype.0);
    let selection = CacheSelection { name: name.clone(), below: *below, rtype, class: class.clone() };
    let listing = match (command, name) {
        (Cache::Show { client: Some(client), subscriber, .. }, Some(name)) => {
            let rtype = rtype.unwrap_or(Rtype::A.0);
            client::ask(config, ExplainCache { name, rtype, client: *client, subscriber: subscriber.clone() })?
        }
        (Cache::Show { top, .. }, _) => client::ask(config, ListCache { selection, max_entries: *top })?,
        (Cache::Flush { .. }, _) => return flush(config, selection, output.format),
    };
    emit(output.format, &listing, || text(&listing), || rows(&listing))?;
    if listing.matched > listing.entries.len() {
        remark(&format!("{} of {} entries are listed; --top shows more\n", listing.entries.len(), listing.matched));
    }
    Ok(())
}

fn flush(config: &Path, selection: CacheSelection, format: Format) -> anyhow::Result<()> {
    let flushed = client::ask(config, FlushCache(selection))?;
    emit(
        format,
        &serde_json::json!({ "flushed": flushed }),
        || format!("flushed {}\n", count(flushed, "entry")),
        || Rows::new(["flushed"], [[flushed.to_string()]]),
    )
}

pub fn text(listing: &CacheListing) -> String {
    let row = |entry: &CacheEntry| {
        let ttl = if entry.stale { "stale".into() } else { entry.ttl.to_string() };
        let what = (entry.kind != "data").then(|| entry.kind.to_uppercase());
        let why = entry.reason.as_ref().map(|why| format!("({why})"));
        let answer: Vec<String> =
            what.into_iter().chain((!entry.data.is_empty()).then(|| entry.data.join(", "))).chain(why).collect();
        let secure = if entry.secure { "secure" } else { "" };
        [entry.name.clone(), entry.rtype.clone(), entry.audience.clone(), ttl, secure.into(), answer.join(" ")]
    };
    let table = (!listing.entries.is_empty())
        .then(|| Rows::new(["NAME", "TYPE", "FOR", "TTL", "DNSSEC", "ANSWER"], listing.entries.iter().map(row)).text());
    let Some(client) = &listing.client else {
        return table.unwrap_or("nothing like that is cached; --below takes in the names below a name\n".into());
    };
    let mut lines = vec![
        format!("client   {}, class {}", client.address, client.class),
        format!("subnet   {}", client.subnet.as_deref().unwrap_or("none is sent")),
    ];
    lines.extend(client.lists.iter().map(|list| format!("rule in  {list}")));
    lines.push(format!("now      {}", client.outcome));
    lines.iter().map(|line| printable(line) + "\n").chain(table.map(|table| format!("\n{table}"))).collect()
}

fn rows(listing: &CacheListing) -> Rows {
    let row = |entry: &CacheEntry| {
        let CacheEntry { name, rtype, audience, kind, ttl, stale, secure, data, reason } = entry.clone();
        [
            csv_name(&name).into(),
            rtype,
            audience,
            kind,
            ttl.to_string(),
            stale.to_string(),
            secure.to_string(),
            data.join(", "),
            reason.unwrap_or_default(),
        ]
    };
    Rows::new(
        ["name", "type", "audience", "kind", "ttl", "stale", "secure", "data", "reason"],
        listing.entries.iter().map(row),
    )
}
