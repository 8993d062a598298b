//! Waypost and its peers, each set up with one worker on one core.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use tempfile::TempDir;
use wire::{Name, client};

use crate::echo;
use crate::process::{CLIENT_CORE, Process, SERVER_CORE, pinned};

const PATIENCE: Duration = Duration::from_secs(600);
pub const ZONE_HEAD: &str = "$TTL 300\n@ SOA ns hostmaster 1 7200 1800 1209600 300\n@ NS ns\nns A 127.0.0.1\n";

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Waypost,
    /// Waypost's authority, on the clients' core.
    Upstream,
    Resolver,
    Unbound,
    /// As a resolver.
    Bind,
    Gdnsd,
    Knot,
    Nsd,
    Echo,
}

/// Zone files, each named after its zone, in a folder `zones`.
pub struct Zones {
    folder: TempDir,
    names: Vec<String>,
}

impl Zones {
    pub fn write(zones: impl IntoIterator<Item = (String, String)>) -> anyhow::Result<Self> {
        let folder = tempfile::tempdir()?;
        let mut names = Vec::new();
        fs::create_dir(folder.path().join("zones"))?;
        for (name, text) in zones {
            fs::write(folder.path().join("zones").join(&name), text)?;
            names.push(name);
        }
        Ok(Self { folder, names })
    }
}

pub struct Server {
    pub process: Process,
    pub address: SocketAddr,
    pub started: Instant,
    folder: TempDir,
}

impl Server {
    /// `plan` is added to the server's configuration as it is.
    pub fn start(kind: Kind, zones: &Zones, plan: &str) -> anyhow::Result<Self> {
        Self::start_with(kind, zones, plan, None)
    }

    pub fn start_with(kind: Kind, zones: &Zones, plan: &str, data_dir: Option<&Path>) -> anyhow::Result<Self> {
        Self::launch(kind, zones, |config| config + plan, data_dir)
    }

    /// `amend` is given the usual configuration.
    pub fn start_amended(kind: Kind, zones: &Zones, amend: impl FnOnce(String) -> String) -> anyhow::Result<Self> {
        Self::launch(kind, zones, amend, None)
    }

    fn launch(
        kind: Kind,
        zones: &Zones,
        amend: impl FnOnce(String) -> String,
        data_dir: Option<&Path>,
    ) -> anyhow::Result<Self> {
        let address = listen::Sockets::bind(&[(Ipv4Addr::LOCALHOST, 0).into()], 1)?.addresses()[0];
        let folder = tempfile::tempdir()?;
        std::os::unix::fs::symlink(zones.folder.path().join("zones"), folder.path().join("zones"))?;
        data_dir.map(|data| std::os::unix::fs::symlink(data, folder.path().join("data"))).transpose()?;
        fs::write(
            folder.path().join("config"),
            amend(configuration(kind, address.port(), folder.path(), &zones.names)),
        )?;
        let this = std::env::current_exe()?;
        let (program, arguments) = match kind {
            Kind::Waypost | Kind::Upstream | Kind::Resolver => {
                (this.with_file_name("waypost"), ["serve", "-c", "config"].map(String::from).to_vec())
            }
            Kind::Gdnsd => ("gdnsd".into(), vec!["-c".into(), folder.path().display().to_string(), "start".into()]),
            Kind::Knot => ("knotd".into(), vec!["-c".into(), "config".into()]),
            Kind::Unbound => ("unbound".into(), vec!["-d".into(), "-c".into(), "config".into()]),
            Kind::Bind => ("named".into(), ["-g", "-n", "1", "-c", "config"].map(String::from).to_vec()),
            Kind::Nsd => ("nsd".into(), vec!["-d".into(), "-c".into(), "config".into()]),
            Kind::Echo => (this, vec![echo::ROLE.into(), address.to_string()]),
        };
        let mut command = pinned(if kind == Kind::Upstream { CLIENT_CORE } else { SERVER_CORE }, &program);
        command.args(arguments).current_dir(folder.path());
        let started = Instant::now();
        Ok(Self { process: Process::start(command, &folder.path().join("log"))?, address, started, folder })
    }

    /// Waits for a NOERROR reply for `name`, and returns the address in it.
    pub fn await_answer(&mut self, name: &str, client: Option<Ipv4Addr>) -> anyhow::Result<Option<Ipv4Addr>> {
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        let query = client::address_query(1, &Name::parse(name)?, client);
        socket.set_read_timeout(Some(Duration::from_millis(5)))?;
        let mut reply = [0; wire::MAX_UDP_LEN];
        let asked = Instant::now();
        while asked.elapsed() < PATIENCE {
            self.process.ensure_alive()?;
            socket.send_to(&query, self.address)?;
            match socket.recv(&mut reply) {
                Ok(len) if reply[3] & 0xf == 0 => return Ok(client::first_address(&reply[..len])),
                // Still loading. Asking flat out would slow that down.
                Ok(_) => std::thread::sleep(Duration::from_millis(5)),
                Err(_) => {}
            }
        }
        bail!("{name} was not answered within {PATIENCE:?}")
    }

    /// Runs one of Waypost's commands against this node.
    pub fn command(&self, arguments: &[&str]) -> anyhow::Result<String> {
        let program = std::env::current_exe()?.with_file_name("waypost");
        let output =
            Command::new(program).args(["-c", "config"]).args(arguments).current_dir(self.folder.path()).output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    }
}

fn configuration(kind: Kind, port: u16, folder: &Path, zones: &[String]) -> String {
    let folder = folder.display();
    let each = |entry: fn(&String) -> String| zones.iter().map(entry).collect::<String>();
    match kind {
        Kind::Resolver => format!("[resolver]\nlisten = ['127.0.0.1:{port}']\nthreads = 1\n"),
        Kind::Bind => format!(
            "options {{ listen-on port {port} {{ 127.0.0.1; }}; listen-on-v6 {{ none; }}; dnssec-validation no; pid-file none; \
             session-keyfile none; }};\ncontrols {{ }};\n"
        ),
        Kind::Unbound => format!(
            "server:\n interface: 127.0.0.1@{port}\n num-threads: 1\n username: \"\"\n chroot: \"\"\n pidfile: \"\"\n directory: {folder}\n \
             use-syslog: no\n do-not-query-localhost: no\n local-zone: test. nodefault\n msg-cache-size: 1g\n rrset-cache-size: 1g\n \
             so-rcvbuf: 4m\n"
        ),
        Kind::Waypost | Kind::Upstream => {
            format!("[authority]\nlisten = ['127.0.0.1:{port}']\nthreads = 1\n")
                + &each(|zone| format!("[zone.'{zone}']\nfile = 'zones/{zone}'\n"))
        }
        Kind::Gdnsd => format!(
            "options => {{ listen => [127.0.0.1:{port}], udp_threads => 1, tcp_threads => 1, run_dir => {folder}/run, \
             state_dir => {folder}/state }}\n"
        ),
        Kind::Knot => {
            format!(
                "server:\n  listen: 127.0.0.1@{port}\n  rundir: {folder}\n  udp-workers: 1\n  tcp-workers: 1\n  background-workers: 1\n\
                 database:\n  storage: {folder}\nlog:\n  - target: stderr\n    any: warning\n\
                 template:\n  - id: default\n    file: {folder}/zones/%s\n    journal-content: none\n    zonefile-sync: -1\nzone:\n"
            ) + &each(|zone| format!("  - domain: {zone}\n"))
        }
        Kind::Nsd => {
            format!(
                "server:\n  ip-address: 127.0.0.1@{port}\n  server-count: 1\n  username: \"\"\n  database: \"\"\n  zonesdir: {folder}\n  \
                 pidfile: \"\"\n  xfrdfile: \"\"\n  zonelistfile: list\n  xfrdir: {folder}\n  minimal-responses: yes\n  rrl-ratelimit: 0\n\
                 remote-control:\n  control-enable: no\n"
            ) + &each(|zone| format!("zone:\n  name: {zone}\n  zonefile: zones/{zone}\n"))
        }
        Kind::Echo => String::new(),
    }
}
