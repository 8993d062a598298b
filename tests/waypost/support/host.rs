//! A network namespace, which lasts as long as the process that holds it.

use std::process::Command;

use super::node::Process;
use super::peer::output;

pub struct Host(Process);

impl Host {
    pub fn new() -> Self {
        let mut command = Command::new("unshare");
        command.args(["--net", "sh", "-c", "ip link set lo up && echo ready && exec cat"]);
        let mut process = Process::start(command);
        process.expect("ready");
        Self(process)
    }

    pub fn id(&self) -> u32 {
        self.0.child.id()
    }

    pub fn command(&self, script: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.id().to_string(), "sh", "-ec", script]);
        command
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> Vec<String> {
        output(&mut self.command(script))
    }
}
