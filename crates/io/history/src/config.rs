//! `[history]`.

use std::time::Duration;

use input::{Files, Problems, Table, Value};
use url::Url;

const DAY: Duration = Duration::from_secs(86_400);
const MAX_SERVERS: usize = 64;

#[derive(Clone, PartialEq, Eq)]
pub struct Config {
    pub retention: Duration,
    pub keep_lookups: Duration,
    /// The bound of each of the outlet's spools.
    pub spool: u64,
    pub clickhouse: Option<Server>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Server {
    pub urls: Vec<Url>,
    pub database: String,
    /// One of the servers' `remote_servers`, of which each URL is a shard.
    pub cluster: Option<String>,
    pub login: Option<(String, String)>,
    pub trust: plan::Tls,
}

impl Default for Config {
    fn default() -> Self {
        Self { retention: DAY * 400, keep_lookups: DAY * 7, spool: 1 << 30, clickhouse: None }
    }
}

impl Config {
    pub fn read(mut table: Table, files: &dyn Files, problems: &mut Problems) -> Self {
        let default = Self::default();
        let mut duration = |key| table.take(key).and_then(|value| value.duration(DAY..=DAY * 36_500, problems));
        let retention = duration("retention").unwrap_or(default.retention);
        let keep_lookups = duration("keep_lookups").unwrap_or(default.keep_lookups);
        let spool = table.take("spool").and_then(|value| value.size(1 << 20, problems)).unwrap_or(default.spool);
        let listed = table.list("clickhouse");
        let urls: Vec<_> = listed.iter().filter_map(|value| url(value, problems)).collect();
        let database = table.take("database").and_then(|value| identifier(&value, problems));
        let cluster = table.take("cluster").and_then(|value| identifier(&value, problems));
        let login = input::login(&mut table, files, problems);
        let trust = table.take("ca").and_then(|value| plan::authorities(&value, files, problems));
        let fault = match listed.len() {
            0 if database.is_some() || cluster.is_some() || login.is_some() || trust.is_some() => {
                Some("these keys are for ClickHouse; add `clickhouse` with its URL".into())
            }
            2.. if cluster.is_none() => {
                Some("several servers would each have a part of the history; name their `cluster`".into())
            }
            count => (count > MAX_SERVERS).then(|| format!("`clickhouse` may list {MAX_SERVERS} servers")),
        };
        if let Some(fault) = fault {
            problems.error(&table.place, fault);
        }
        table.finish("[history]", problems);
        let database = database.unwrap_or("waypost".into());
        let trust = trust.unwrap_or(plan::Tls::SystemRoots);
        Self {
            retention,
            keep_lookups,
            spool,
            clickhouse: (!urls.is_empty()).then_some(Server { urls, database, cluster, login, trust }),
        }
    }
}

/// A name that can stand in SQL without quotes.
fn identifier(value: &Value, problems: &mut Problems) -> Option<String> {
    value.parsed("letters, digits and `_`", problems, |name| {
        let is_plain = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        is_plain.then(|| name.to_owned())
    })
}

fn url(value: &Value, problems: &mut Problems) -> Option<Url> {
    value.without_password(problems)?.parsed("a URL such as \"http://127.0.0.1:8123\"", problems, |text| {
        Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()) && url.query().is_none())
    })
}
