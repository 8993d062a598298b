//! `[cluster]`.

use std::path::PathBuf;

use bus::Shard;
use input::{Files, Problems, Table};

const MAX_NETWORKS: usize = 10_000;

#[derive(Clone, PartialEq, Eq)]
pub struct Config {
    pub(crate) link: nats::Config,
    pub(crate) shard: Option<Shard>,
    pub(crate) census_logs: Vec<PathBuf>,
}

impl Config {
    pub fn read(mut table: Table, has_authority: bool, files: &dyn Files, problems: &mut Problems) -> Self {
        let link = nats::Config::read(&mut table, files, problems);
        let census_logs = table.list("census_logs").iter().filter_map(|value| value.path(problems)).collect();
        let shard = table.table("shard", problems).map(|table| shard(table, has_authority, problems));
        table.finish("[cluster]", problems);
        Self { link, shard, census_logs }
    }
}

fn shard(mut table: Table, has_authority: bool, problems: &mut Problems) -> Shard {
    let name = table.take("name");
    let listed = table.list("networks");
    if name.is_none() || !(1..=MAX_NETWORKS).contains(&listed.len()) {
        let example = "{ name = \"east\", networks = [\"0.0.0.0/1\"] }";
        problems.error(&table.place, format!("a shard needs a name and 1 to {MAX_NETWORKS} networks, as in {example}"));
    } else if !has_authority {
        problems.error(&table.place, "only an authority can be in a shard; add an [authority] table");
    }
    let name = name.and_then(|value| value.text(problems).map(String::from)).unwrap_or_default();
    let networks = listed.iter().filter_map(|value| plan::network(value, problems)).collect();
    let server = table.take("server").and_then(|value| value.parsed("a name server's name", problems, plan::host_name));
    table.finish("[cluster.shard]", problems);
    Shard { name, networks, servers: server.into_iter().collect() }
}
