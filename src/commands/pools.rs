//! The pools' part of `waypost status`.

use protocol::pools::{MemberStatus, PoolStatus};

use crate::output::{Rows, word};

/// A table of the pools and one of their members, as far as there is anything in them.
pub fn text(pools: &[PoolStatus]) -> Vec<String> {
    let mut tables = Vec::new();
    if !pools.is_empty() {
        let header = ["POOL", "WRITTEN", "REGISTERED", "DISCOVERED", "LEFT OUT", "SERVICES"];
        tables.push(Rows::new(header, pools.iter().map(pool_row)).text());
    }
    if pools.iter().any(|pool| !pool.members.is_empty()) {
        let rows = pools.iter().flat_map(|pool| pool.members.iter().map(move |member| member_row(pool, member)));
        tables.push(Rows::new(["POOL", "MEMBER", "TARGET", "SITE", "ORIGIN", "EXPIRES", ""], rows).text());
    }
    tables
}

fn pool_row(pool: &PoolStatus) -> [String; 6] {
    [
        pool.pool.clone(),
        pool.written.to_string(),
        if pool.register { pool.registered.to_string() } else { "-".into() },
        pool.discovered.to_string(),
        pool.left_out.to_string(),
        pool.services.len().to_string(),
    ]
}

fn member_row(pool: &PoolStatus, member: &MemberStatus) -> [String; 7] {
    [
        pool.pool.clone(),
        member.server.clone(),
        member.target.clone(),
        member.site.clone().unwrap_or_default(),
        member.source.clone().unwrap_or_else(|| word(member.origin)),
        member.expires.clone().unwrap_or_default(),
        member.left_out.as_ref().map(|why| format!("left out: {why}")).unwrap_or_default(),
    ]
}
