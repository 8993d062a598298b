//! Other people's servers and tools.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use super::host::Host;
use super::node::{Folder, Process};
use super::ports;

/// Stopped with SIGTERM, since NSD has children to end.
pub struct Peer {
    pub process: Process,
    pub address: SocketAddr,
    _folder: Folder,
}

impl Peer {
    pub const NSD_SETTINGS: &str = " username: \"\"\n database: \"\"\n zonesdir: \"\"\n pidfile: \"\"\n xfrdfile: \"\"\n \
        zonelistfile: list\n xfrdir: .\n rrl-ratelimit: 0\nremote-control:\n control-enable: no\n";

    /// In `config`, PORT stands for a free port.
    pub fn start(program: &str, config: &str, ready: &str) -> Self {
        Self::start_on(None, program, config, ready)
    }

    pub fn start_on(host: Option<&Host>, program: &str, config: &str, ready: &str) -> Self {
        Self::start_at(host, ports::address(), program, config, ready, Folder::with(""))
    }

    /// It runs in `folder`, for which FOLDER stands in `config`.
    pub fn start_at(
        host: Option<&Host>,
        address: SocketAddr,
        program: &str,
        config: &str,
        ready: &str,
        folder: Folder,
    ) -> Self {
        let config = config.replace("PORT", &address.port().to_string());
        folder.write("peer.conf", config.replace("FOLDER", folder.0.path().to_str().unwrap()));
        let mut command = host.map_or_else(|| Command::new("env"), |host| host.command("exec \"$0\" \"$@\""));
        command
            .arg(program)
            .args(
                [("named", "-g"), ("knotd", "-v")]
                    .iter()
                    .find(|it| it.0 == program)
                    .map_or(["-d", "-c"], |it| [it.1, "-c"]),
            )
            .arg(folder.0.path().join("peer.conf"))
            .current_dir(&folder.0);
        let mut process = Process::start(command);
        process.expect(ready);
        Self { process, address, _folder: folder }
    }

    /// It allows transfers and updates from loopback, as a hidden primary does.
    pub fn bind(origin: &str, file: &Path) -> Self {
        let config = format!(
            "options {{ listen-on port PORT {{ 127.0.0.1; }}; listen-on-v6 {{ none; }}; recursion no; dnssec-validation no; notify no; \
             pid-file none; session-keyfile none; allow-transfer {{ localhost; }}; }}; controls {{ }};\n\
             zone {origin:?} {{ type primary; file {file:?}; allow-update {{ localhost; }}; }};\n"
        );
        Self::start("named", &config, "all zones loaded")
    }

    pub fn nsd(origin: &str, file: &Path) -> Self {
        let config = format!(
            "server:\n ip-address: 127.0.0.1@PORT\n minimal-responses: yes\n{}\
             zone:\n name: {origin}\n zonefile: {file:?}\n provide-xfr: 127.0.0.1 NOKEY\n",
            Self::NSD_SETTINGS
        );
        Self::start("nsd", &config, "nsd started")
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.process.stop();
    }
}

/// Runs dig against `server`, and returns its lines with single spaces.
pub fn dig(server: SocketAddr, arguments: &[&str]) -> Vec<String> {
    let mut command = Command::new("dig");
    command.args([
        "-r",
        &format!("@{}", server.ip()),
        "-p",
        &server.port().to_string(),
        "+noall",
        "+noidnin",
        "+noidnout",
    ]);
    output(command.args(arguments))
}

#[track_caller]
pub fn output(command: &mut Command) -> Vec<String> {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines()
        .filter(|line| !line.is_empty())
        .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect()
}
