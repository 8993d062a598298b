//! NATS and ClickHouse, each in a folder of its own.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use crate::console::world::send;
use crate::support::node::{Folder, Process};
use crate::support::{ports, wait_until};

pub const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/nats");

/// What the ClickHouse servers are in their cluster.
#[derive(Default)]
pub enum Layout {
    #[default]
    Shards,
    Replicas {
        internal_replication: bool,
    },
}

#[derive(Default)]
pub struct ClickHouseSetup {
    pub layout: Layout,
    /// Settings of the server, in XML.
    pub server: &'static str,
    /// Settings of the user's profile, in XML.
    pub profile: &'static str,
}

/// One that can be killed, and started again with what it has stored.
pub struct Server {
    pub address: SocketAddr,
    pub process: Option<Process>,
    pub folder: Folder,
    script: String,
}

impl Server {
    pub fn new(folder: Folder, address: SocketAddr, script: String) -> Self {
        let mut server = Self { address, process: None, folder, script };
        server.start();
        server
    }

    pub fn start(&mut self) {
        let mut command = Command::new("sh");
        command.args(["-c", &self.script]).current_dir(&self.folder.0);
        self.process = Some(Process::start(command));
        wait_until(&self.script, || TcpStream::connect(self.address).is_ok());
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn nats() -> Self {
        Self::nats_with(Folder::with(""), "jetstream { store_dir: store }")
    }

    pub fn nats_with(folder: Folder, config: &str) -> Self {
        let address = ports::address();
        folder.write("nats.conf", format!("listen: '{address}'\n{config}"));
        Self::new(folder, address, "exec nats-server -c nats.conf".into())
    }

    pub fn table(&self) -> String {
        format!("[cluster]\nnats = 'nats://{}'\n", self.address)
    }

    /// Debian's, as the shards of the cluster `all`.
    pub fn clickhouse<const N: usize>() -> [Self; N] {
        Self::clickhouse_with(&ClickHouseSetup::default())
    }

    pub fn clickhouse_with<const N: usize>(setup: &ClickHouseSetup) -> [Self; N] {
        let addresses = [(); N].map(|()| [ports::address(), ports::address()]);
        let natives = addresses.map(|[_, native]| native);
        addresses.map(|[http, native]| Self::start_clickhouse(http, native, &natives, setup))
    }

    pub fn clickhouse_at(http: SocketAddr, native: SocketAddr, shards: &[SocketAddr]) -> Self {
        Self::start_clickhouse(http, native, shards, &ClickHouseSetup::default())
    }

    fn start_clickhouse(http: SocketAddr, native: SocketAddr, members: &[SocketAddr], setup: &ClickHouseSetup) -> Self {
        let replicas =
            members.iter().map(|at| format!("<replica><host>{}</host><port>{}</port></replica>", at.ip(), at.port()));
        let shards: String = match setup.layout {
            Layout::Shards => replicas.map(|replica| format!("<shard>{replica}</shard>")).collect(),
            Layout::Replicas { internal_replication } => format!(
                "<shard><internal_replication>{internal_replication}</internal_replication>{}</shard>",
                replicas.collect::<String>()
            ),
        };
        let ClickHouseSetup { server, profile, .. } = setup;
        let config = format!(
            "<yandex><logger><level>error</level><console>1</console></logger><listen_host>{}</listen_host><http_port>{}</http_port>\
             <tcp_port>{}</tcp_port><path>./store/</path><mark_cache_size>67108864</mark_cache_size><timezone>Asia/Tokyo</timezone>{server}\
             <remote_servers><all>{shards}</all></remote_servers><profiles><default>{profile}</default></profiles><quotas><default/></quotas>\
             <users><default><password/><networks><ip>::/0</ip></networks><profile>default</profile><quota>default</quota></default></users></yandex>",
            http.ip(),
            http.port(),
            native.port()
        );
        let folder = Folder::with("");
        folder.write("config.xml", config);
        Self::new(folder, http, "exec clickhouse-server --config-file=config.xml".into())
    }

    pub fn chdb() -> Self {
        let address = ports::address();
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/waypost/cluster/chdb_server.py");
        Self::new(Folder::with(""), address, format!("exec python3 {script} {}", address.port()))
    }

    pub fn sql(&self, query: &str) -> String {
        let reply = send(self.address, "POST /", "Connection: close", query);
        assert_eq!(reply.word(), "200", "{}", reply.text());
        reply.text().trim().into()
    }
}

pub fn history_table(servers: &[Server]) -> String {
    let urls: Vec<_> = servers.iter().map(|server| format!("http://{}", server.address)).collect();
    format!("[history]\nclickhouse = {urls:?}\n{}", if servers.len() > 1 { "cluster = 'all'\n" } else { "" })
}
