//! Nodes of a cluster.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::Value;

pub use super::servers::*;
pub use crate::console::world::{Api, WWW, send};
use crate::edge::world::Message;
pub use crate::edge::world::{FRESH, Origin, response};
pub use crate::support::dns::ask;
pub use crate::support::node::AUTHORITY;
use crate::support::node::{Folder, Process, addresses};
pub use crate::support::wait_until;

pub const EDGE: &str = "[edge]\nlisten = '127.0.0.1:0'\nthreads = 1\n";
pub const CONSOLE: &str = "[console]\nlisten = '127.0.0.1:0'\ndomain = 'example.test'\n";
pub const ZONE_AND_SITES: &str = "[zone.'example.test']\nfile = 'example.zone'\n[site.fra]\n[site.nyc]\n[site.sin]\n";

pub struct Member {
    pub process: Option<Process>,
    pub folder: Folder,
}

impl Member {
    /// Its site is the start of its name.
    pub fn folder(name: &str, rest: &str) -> Folder {
        Folder::with(&format!("[node]\nname = '{name}'\nsite = '{}'\n{rest}", &name[..3]))
    }

    pub fn join(nats: &Server, name: &str, roles: &str) -> Self {
        Self::of(Self::folder(name, &format!("{}{roles}", nats.table())))
    }

    pub fn of(folder: Folder) -> Self {
        let mut member = Self { process: None, folder };
        member.start();
        member
    }

    pub fn start(&mut self) {
        self.start_by(self.folder.command("serve"));
    }

    pub fn start_by(&mut self, command: Command) {
        self.process = None;
        self.process.insert(Process::start(command)).expect("waypost is ready");
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().unwrap()
    }

    pub fn address(&self, label: &str) -> SocketAddr {
        addresses(&self.process.as_ref().unwrap().log, label)[0]
    }

    pub fn dns(&self) -> SocketAddr {
        self.address("answering DNS on ")
    }

    pub fn answer(&self, subnet: Option<&str>) -> String {
        ask(self.dns(), WWW, subnet)
    }

    pub fn fetch(&self, path: &str) -> Message {
        send(self.address("delivering HTTP on "), &format!("GET {path}"), &format!("Host: {WWW}"), "")
    }

    #[track_caller]
    pub fn run(&self, arguments: &str) -> String {
        let ran = self.folder.run(arguments);
        assert_eq!(ran.code, 0, "{arguments}: {}", ran.stderr);
        ran.stdout
    }

    #[track_caller]
    pub fn fail(&self, arguments: &str) -> String {
        let ran = self.folder.run(arguments);
        assert_eq!(ran.code, 1, "{arguments}: {}{}", ran.stdout, ran.stderr);
        ran.stderr
    }

    #[track_caller]
    pub fn push(&self, plan: &str) -> String {
        self.folder.write("plan.toml", format!("{ZONE_AND_SITES}{plan}"));
        self.run("push plan.toml")
    }

    pub fn api(&self) -> Api {
        Api { address: self.address("console on http://"), token: self.run("token create --role admin").trim().into() }
    }

    /// Of each node, its name and one field.
    pub fn nodes(&self, field: &str) -> Vec<String> {
        let nodes = self.folder.json("status")["nodes"].take();
        let one = |node: &Value| format!("{} {}", node["name"], node[field]).replace('"', "");
        let mut all: Vec<_> = nodes.as_array().unwrap().iter().map(one).collect();
        all.sort();
        all
    }

    /// Until it knows so many nodes, and none has a fault.
    #[track_caller]
    pub fn await_calm(&self, nodes: usize) {
        wait_until("the cluster is calm", || {
            let faults = self.nodes("faults");
            let states = self.nodes("state");
            faults.len() == nodes
                && faults.iter().all(|node| node.ends_with("{}"))
                && states.iter().all(|node| node.ends_with("live"))
        });
    }
}

pub fn service(servers: &str) -> String {
    format!("[service.'{WWW}']\n{servers}\n")
}

pub fn origin_table(origin: &Origin) -> String {
    format!("[origin.'{WWW}']\nurl = 'http://{}'\n", origin.address)
}
