//! `[cluster]`.

use std::path::PathBuf;

use input::{Files, Problems, Table};
use protocol::Shard;

const MAX_NETWORKS: usize = 10_000;

#[derive(Clone, PartialEq, Eq)]
pub struct ClusterConfig {
    pub nats: nats::Config,
    pub shard: Option<Shard>,
    pub census_logs: Vec<PathBuf>,
}

impl ClusterConfig {
    pub fn read(mut table: Table, has_authority: bool, files: &dyn Files, problems: &mut Problems) -> Self {
        let nats = nats::Config::read(&mut table, files, problems);
        let census_logs = table.list("census_logs").iter().filter_map(|value| value.path(problems)).collect();
        let shard = table.table("shard", problems).map(|table| read_shard(table, has_authority, problems));
        table.finish("[cluster]", problems);
        Self { nats, shard, census_logs }
    }
}

fn read_shard(mut table: Table, has_authority: bool, problems: &mut Problems) -> Shard {
    let name = table.take("name");
    let listed = table.list("networks");
    if name.is_none() || !(1..=MAX_NETWORKS).contains(&listed.len()) {
        let example = "{ name = \"east\", networks = [\"0.0.0.0/1\"] }";
        problems.error(&table.place, format!("a shard needs a name and 1 to {MAX_NETWORKS} networks, as in {example}"));
    } else if !has_authority {
        problems.error(&table.place, "only an authority can be in a shard; add an [authority] table");
    }
    let name = name.and_then(|value| value.text(problems).map(String::from)).unwrap_or_default();
    let networks = listed.iter().filter_map(|value| input::network(value, problems)).collect();
    let server =
        table.take("server").and_then(|value| value.parsed("a name server's name", problems, ::plan::host_name));
    table.finish("[cluster.shard]", problems);
    Shard { name, networks, servers: server.into_iter().collect() }
}
