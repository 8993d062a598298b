//! One simulated node: the real node role, authority and sharing of purges, over a cache that is only a set of URLs.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use authority::{Authority, Responder};
use bus::Bus;
use bus::memory::Network;
use edge::{PurgeFollower, Purgeable};
use input::{MemoryFiles, Problems};
use listen::Responder as _;
use net::{Clock, Supervisor, TaskGroup};
use node::{Canary, CompileError, Compiled, Membership, revision_file};
use plan::Plan;
use plan::revision::Revision;
use protocol::edge::GetEdgeStatus;
use protocol::node::{CheckRevision, Checked};
use protocol::{CallError, EdgeStatus, NodeStatus, Outline, Purged, Role};
use wire::{Name, Transport, client};

const OWN_FILE: &str = "
[authority]
[tsig.updater]
secret_file = 'secret'
[zone.'example.test']
file = 'example.zone'
update = 'updater'
[pool.web]
register = true
[service.'pooled.example.test']
pools = ['web']
answers = 8
[service.'www.example.test']
sticky = { idle = '1d', max = '2d' } # A pin ends by each node's own clock, so it must outlast any skew.
server.a.address = '192.0.2.1'
server.b.address = '192.0.2.2'
server.c.address = '192.0.2.3'
";
const ZONE_FILE: &str = "$TTL 60\n@ SOA ns hostmaster 1 2h 30m 2w 60\n@ NS ns\nns A 192.0.2.53\n";

/// What outlasts a crash.
#[derive(Clone)]
pub struct Machine {
    pub name: &'static str,
    pub roles: Vec<Role>,
    pub data_dir: PathBuf,
    pub clock: Clock,
    pub cache: Cache,
    /// The server that this node favours, so that two nodes choose alike only where a pin makes them.
    pub favourite: &'static str,
    /// Further tables of its configuration. Their paths start in `data_dir`.
    pub more_tables: &'static str,
}

#[derive(Clone, Default)]
pub struct Cache(pub Arc<Mutex<BTreeSet<String>>>);

impl Purgeable for Cache {
    async fn purge(&self, url: &str, prefix: bool) -> Result<Purged, CallError> {
        self.0.lock().unwrap().remove(url);
        Ok(Purged { origin: String::new(), target: url.into(), prefix, warnings: Vec::new() })
    }

    async fn purge_all(&self) -> Result<(), CallError> {
        self.0.lock().unwrap().clear();
        Ok(())
    }
}

struct Configuration {
    authority: authority::Config,
    plan: Plan,
    outline: Outline,
}

impl Machine {
    fn compile(&self, revision: Option<&Revision>) -> Result<Configuration, CompileError> {
        let problems = &mut Problems::default();
        let revision = revision.cloned().unwrap_or_else(|| revision_file::read(&self.data_dir, problems));
        let more_file = self.data_dir.join("more.toml");
        let files = MemoryFiles::default()
            .with("waypost.toml", format!("include = {more_file:?}{OWN_FILE}server.{}.weight = 9", self.favourite))
            .with(more_file, self.more_tables)
            .with("example.zone", ZONE_FILE)
            .with("secret", "c2VjcmV0IHNlY3JldCBzZWNyZXQgc2VjcmV0IHNlY3JldA==");
        let mut root = input::read_document(Path::new("waypost.toml"), &files, problems).unwrap();
        let mut authority = authority::Config::read(root.table("authority", problems).unwrap(), &files, problems);
        authority.zones.has_peers = true;
        let joined_files = revision.join(&mut root, &files, problems);
        match plan::compile(&mut root, &joined_files, &[], problems).filter(|_| problems.errors() == 0) {
            Some(plan) => Ok(Configuration {
                authority,
                plan: Plan { revision: revision.number, ..plan },
                outline: Outline { declared: Vec::new(), revision },
            }),
            None => Err(CompileError::Invalid { faults: revision.faults(problems), summary: problems.to_string() }),
        }
    }
}

struct Roles {
    machine: Machine,
    authority: Arc<Authority>,
}

impl node::Roles for Roles {
    type Plan = Plan;

    async fn compile(&self, revision: Option<Arc<Revision>>) -> Result<Compiled<Plan>, CompileError> {
        let Configuration { plan, outline, .. } = self.machine.compile(revision.as_deref())?;
        Ok(Compiled { plan, outline })
    }

    async fn install(&self, plan: Plan) {
        self.authority.reload(plan).await;
    }

    async fn check(&self, call: CheckRevision) -> Result<Checked, CallError> {
        match self.machine.compile(Some(&call.revision)) {
            Err(CompileError::Invalid { faults, .. }) => Ok(Checked { faults, spreads: Vec::new() }),
            _ => Ok(Checked::default()),
        }
    }
}

/// Dropping it is a crash.
pub struct RunningNode {
    pub bus: Bus,
    pub authority: Arc<Authority>,
    responder: Option<Mutex<Responder>>,
    _node: node::Node<Roles>,
    _tasks: Vec<TaskGroup>,
}

impl RunningNode {
    /// As the binary's `wiring`, without a history or a console to wait for.
    pub async fn start(machine: &Machine, network: &Network) -> Self {
        let data_dir = &machine.data_dir;
        let folder = data_dir.join(node::CLUSTER_FOLDER);
        std::fs::create_dir_all(&folder).unwrap();
        let (bus, bus_tasks) = Bus::start(bus::Settings {
            identity: NodeStatus { name: machine.name.into(), roles: machine.roles.clone(), ..NodeStatus::default() },
            transport: network.connect(machine.name),
            folder: Some(folder),
            clock: machine.clock,
            supervisor: Supervisor::default(),
            runtime: tokio::runtime::Handle::current(),
        });
        let membership = Membership::open(&bus).await.unwrap();
        let dispatcher = edge::start_dispatcher(&bus).unwrap();
        let edge_tasks = bus.task_group();
        if bus.has_role(Role::Edge) {
            bus.serve(&edge_tasks, &Arc::new(()), async |_, GetEdgeStatus| Ok(EdgeStatus::default()));
            PurgeFollower::start(&bus, &edge_tasks, machine.cache.clone()).await.unwrap();
        }

        let Configuration { authority: config, plan, outline } = machine.compile(None).unwrap();
        let setup = authority::Setup { plan, handed_over_health: Vec::new(), probe: None, data_dir, bus: &bus };
        let mut responder = None;
        let authority = Arc::new(if bus.has_role(Role::Authority) {
            let (authority, worker) = Authority::start_without_sockets(setup, &config).await.unwrap();
            responder = Some(Mutex::new(worker));
            authority
        } else {
            Authority::start_steering_only(setup).await.unwrap()
        });
        let node = node::Node::start(node::Setup {
            bus: &bus,
            data_dir,
            membership,
            roles: Roles { machine: machine.clone(), authority: authority.clone() },
            outline,
            canary: Canary::Required,
            job_faults: Default::default(),
            census_logs: Vec::new(),
        });
        bus.accept_calls_from_peers();
        bus.declare_started();
        bus.first_catch_up().await;
        authority.go_live().await;
        Self { bus, authority, responder, _node: node.unwrap(), _tasks: vec![bus_tasks, dispatcher, edge_tasks] }
    }

    /// The last byte of each address that a client is given for a name in the zone.
    pub fn answer(&self, label: &str, client: Ipv4Addr) -> Vec<u8> {
        let query = client::address_query(1, &Name::parse(&format!("{label}.example.test")).unwrap(), None);
        let mut reply = [0; 4096];
        let mut responder = self.responder.as_ref().unwrap().lock().unwrap();
        let len = responder.respond(&query, client.into(), Transport::Udp, &mut reply).reply_len().unwrap();
        let last_byte = |address| match address {
            std::net::IpAddr::V4(address) => address.octets()[3],
            other => panic!("{other} is not in the plan"),
        };
        client::addresses(&reply[..len]).map(last_byte).collect()
    }
}
