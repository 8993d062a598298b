//! Members that change in a running authority and probe, whose checks are real. No command changes members, so the
//! roles run in the test's own process.

use std::net::Ipv4Addr;
use std::path::Path;

use authority::{Authority, Members};
use bus::Bus;
use input::{MemoryFiles, Problems};
use listen::Responder as _;
use net::{Clock, Supervisor};
use plan::Member;
use probe::Probe;
use protocol::{NodeStatus, Role};
use steer::Target;
use wire::{Name, Transport, client};

use crate::support::node::{EXAMPLE, ZONE};
use crate::support::wait_until;
use crate::support::web::{HEALTHY, Web};

#[test]
fn a_new_member_is_checked_by_its_sites_probe_or_else_by_the_authority_and_then_given_out() {
    let web = Web::start(HEALTHY, None);
    let config = format!(
        "[authority]\n[probe]\n[site.fra]\n{EXAMPLE}[service.'www.example.test']\nall_down = 'empty'\n\
         check = {{ kind = 'http', port = {}, every = '20ms' }}\nserver.dead.address = '127.0.0.99'\n",
        web.port
    );
    let files = MemoryFiles::default().with("waypost.toml", config).with("example.zone", ZONE);
    let problems = &mut Problems::default();
    let mut root = input::read_document(Path::new("waypost.toml"), &files, problems).unwrap();
    let authority_config = authority::Config::read(root.table("authority", problems).unwrap(), &files, problems);
    let probe_config = probe::Config::read(root.table("probe", problems).unwrap(), Some("fra"), |_, _, _| {}, problems);
    let plan = plan::compile(&mut root, &files, &[], problems).unwrap();

    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let _entered = runtime.enter();
    let roles = vec![Role::Authority, Role::Probe];
    let (bus, _tasks) = Bus::start(bus::Settings {
        identity: NodeStatus { name: "one".into(), roles, probes: vec!["fra".into()], ..NodeStatus::default() },
        transport: bus::memory::Network::lone_node("one"),
        folder: None,
        clock: Clock::SYSTEM,
        supervisor: Supervisor::default(),
        runtime: runtime.handle().clone(),
    });
    let data_dir = tempfile::tempdir().unwrap();
    let (_probe, monitor) = Probe::start(&probe_config, probe_config.bind(), plan.batching, &bus).unwrap();
    let setup = authority::Setup {
        plan,
        handed_over_health: Vec::new(),
        probe: Some(monitor),
        data_dir: data_dir.path(),
        bus: &bus,
    };
    let (authority, mut responder) =
        runtime.block_on(Authority::start_without_sockets(setup, &authority_config)).unwrap();

    let www = Name::parse("www.example.test").unwrap();
    let mut answer = || {
        let mut reply = [0; wire::MAX_UDP_LEN];
        let query = client::address_query(1, &www, None);
        let len =
            responder.respond(&query, Ipv4Addr::LOCALHOST.into(), Transport::Udp, &mut reply).reply_len().unwrap();
        client::first_address(&reply[..len])
    };
    let set_only_member = |address: Ipv4Addr, site: Option<&str>| {
        let target = Target::Address(address.into());
        let member = Member { name: address.to_string(), target, site: site.map(String::from), weight: 1, tier: 1 };
        runtime.block_on(authority.set_members(www.clone(), Members::Listed(vec![member]))).unwrap().unwrap();
    };
    for site in [Some("fra"), None] {
        let checks_before = web.requests("GET").len();
        set_only_member(Ipv4Addr::LOCALHOST, site);
        assert_eq!(answer(), Some(Ipv4Addr::LOCALHOST));
        wait_until("it is checked again and again", || web.requests("GET").len() >= checks_before + 3);
        set_only_member(Ipv4Addr::new(127, 0, 0, 98), site);
        wait_until("the dead member is left out", || answer().is_none());
    }
}
