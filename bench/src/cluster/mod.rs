//! A cluster on one machine: three NATS servers that sync each write, ClickHouse, and nodes.

pub mod lookups;
pub mod pools;
pub mod spread;

use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::ensure;

use crate::process::Process;

const PATIENCE: Duration = Duration::from_secs(120);

fn free_address() -> std::io::Result<SocketAddr> {
    TcpListener::bind("127.0.0.1:0")?.local_addr()
}

fn wait_until(what: &str, mut condition: impl FnMut() -> anyhow::Result<bool>) -> anyhow::Result<()> {
    let began = Instant::now();
    while !condition()? {
        ensure!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

fn waypost() -> std::io::Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name("waypost"))
}

/// A program in a folder of its own, where its configuration is `config`.
struct Running {
    process: Process,
    folder: PathBuf,
}

impl Running {
    fn start(folder: PathBuf, program: &Path, arguments: &[&str], config: &str) -> anyhow::Result<Self> {
        fs::create_dir_all(&folder)?;
        fs::write(folder.join("config"), config)?;
        let mut command = Command::new(program);
        command.args(arguments).current_dir(&folder);
        Ok(Self { process: Process::start(command, &folder.join("log"))?, folder })
    }

    fn node(root: &Path, name: &str, rest: &str) -> anyhow::Result<Self> {
        let config = format!("[node]\nname = '{name}'\n{rest}");
        let mut node = Self::start(root.join(name), &waypost()?, &["serve", "-c", "config"], &config)?;
        wait_until("a node is ready", || {
            node.process.ensure_alive()?;
            Ok(fs::read_to_string(node.folder.join("log"))?.contains("waypost is ready"))
        })?;
        Ok(node)
    }

    fn command(&self, arguments: &str) -> anyhow::Result<String> {
        let output = Command::new(waypost()?)
            .args(["-c", "config"])
            .args(arguments.split(' '))
            .current_dir(&self.folder)
            .output()?;
        ensure!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    }

    fn await_calm(&self, nodes: usize) -> anyhow::Result<()> {
        wait_until("the cluster is calm", || {
            let status: serde_json::Value = serde_json::from_str(&self.command("status --format json")?)?;
            let all = status["nodes"].as_array().into_iter().flatten();
            Ok(all.filter(|node| node["state"] == "live" && node["faults"] == serde_json::json!({})).count() == nodes)
        })
    }
}

/// Also gives the `[cluster]` table for a node of each.
fn nats(root: &Path) -> anyhow::Result<(Vec<Running>, Vec<String>)> {
    let addresses = (0..3).map(|_| Ok([free_address()?, free_address()?])).collect::<anyhow::Result<Vec<_>>>()?;
    let routes: Vec<_> = addresses.iter().map(|[_, route]| format!("nats://{route}")).collect();
    let start = |(at, [client, route]): (usize, &[SocketAddr; 2])| {
        let config = format!(
            "server_name: n{at}\nlisten: '{client}'\njetstream {{ store_dir: store, sync_interval: always }}\n\
             cluster {{ name: bench, listen: '{route}', routes: {routes:?} }}"
        );
        let server =
            Running::start(root.join(format!("nats{at}")), Path::new("nats-server"), &["-c", "config"], &config)?;
        wait_until("NATS listens", || Ok(TcpStream::connect(client).is_ok())).map(|()| server)
    };
    let tables = addresses.iter().map(|[client, _]| format!("[cluster]\nnats = '{client}'\n")).collect();
    Ok((addresses.iter().enumerate().map(start).collect::<anyhow::Result<_>>()?, tables))
}

fn http(to: SocketAddr, head: &str, body: &str) -> anyhow::Result<String> {
    use std::io::{Read, Write};
    let mut stream = TcpStream::connect(to)?;
    let mut reply = String::new();
    stream.write_all(format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())?;
    stream.read_to_string(&mut reply)?;
    Ok(reply)
}
