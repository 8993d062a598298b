//! A folder with a configuration, and the processes started from it.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver};
use std::time::Instant;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use super::PATIENCE;

pub const BINARY: &str = env!("CARGO_BIN_EXE_waypost");
pub const ZONE: &str = "$TTL 300\n@ SOA ns hostmaster 1 2h 30m 2w 60\n@ NS ns\nns A 127.0.0.1\n";
pub const AUTHORITY: &str = "[authority]\nlisten = ['127.0.0.1:0']\nthreads = 2\n";
pub const EXAMPLE: &str = "[zone.'example.test']\nfile = 'example.zone'\n";

pub struct Folder(pub TempDir);

pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Folder {
    /// Has `config` as waypost.toml, and a small example.zone.
    pub fn with(config: &str) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.write("waypost.toml", config);
        folder.write("example.zone", ZONE);
        folder
    }

    /// An authority on a free port for example.test, with `plan` added.
    pub fn with_plan(plan: &str) -> Self {
        Self::with(&format!("{AUTHORITY}{EXAMPLE}{plan}"))
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.args(arguments.split(' ')).current_dir(&self.0);
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        let output = self.command(arguments).output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Ran { code: output.status.code().unwrap(), stdout, stderr }
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        let ran = self.run(&format!("{arguments} --format json"));
        assert_eq!(ran.code, 0, "{}", ran.stderr);
        serde_json::from_str(&ran.stdout).unwrap()
    }

    pub fn serve(&self) -> Node {
        Node::start(self.command("serve"))
    }
}

/// A process that is killed when dropped, with its two outputs as one stream of lines.
pub struct Process {
    pub child: Child,
    lines: Mutex<Receiver<String>>,
    pub log: String,
}

impl Process {
    pub fn start(mut command: Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (sender, lines) = mpsc::channel();
        let outputs: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        for output in outputs {
            let sender = sender.clone();
            std::thread::spawn(move || {
                BufReader::new(output).lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
            });
        }
        Self { child, lines: lines.into(), log: String::new() }
    }

    /// For one whose outputs go elsewhere.
    pub fn silent(child: Child) -> Self {
        Self { child, lines: mpsc::channel().1.into(), log: String::new() }
    }

    /// Reads on until a line holds `text`, and returns that line.
    #[track_caller]
    pub fn expect(&mut self, text: &str) -> String {
        let start = Instant::now();
        loop {
            let Ok(line) = self.lines.get_mut().unwrap().recv_timeout(PATIENCE.saturating_sub(start.elapsed())) else {
                panic!("no {text:?} in:\n{}", self.log)
            };
            self.log += &format!("{line}\n");
            if line.contains(text) {
                return line;
            }
        }
    }

    /// As `expect`, for a line that may have come before the node was ready.
    #[track_caller]
    pub fn expect_since_start(&mut self, text: &str) {
        if !self.log.contains(text) {
            self.expect(text);
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    /// Sends SIGTERM, and returns the exit status.
    pub fn stop(&mut self) -> Option<i32> {
        self.signal(Signal::SIGTERM);
        self.child.wait().unwrap().code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct Node {
    pub process: Process,
    /// The first of `listen`: the authority's, or else the resolver's.
    pub dns: SocketAddr,
}

impl Node {
    pub fn start(command: Command) -> Self {
        let mut process = Process::start(command);
        process.expect("waypost is ready");
        let dns = ["answering DNS on ", "resolving on "].map(|label| addresses(&process.log, label)).concat()[0];
        Self { process, dns }
    }

    pub fn reload(&mut self) {
        self.process.signal(Signal::SIGHUP);
        self.process.expect("reloaded");
    }

    pub fn metrics(&self) -> String {
        super::web::request(addresses(&self.process.log, "metrics on http://")[0], "GET /metrics")
    }
}

/// The socket address after each `label` in a log.
pub fn addresses(log: &str, label: &str) -> Vec<SocketAddr> {
    log.split(label).skip(1).map(|rest| rest.split(['/', '\n', ' ']).next().unwrap().parse().unwrap()).collect()
}
