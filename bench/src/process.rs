//! A server that this program started, with what it has used.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};

pub const SERVER_CORE: &str = "0";
pub const CLIENT_CORE: &str = "1";

pub struct Process {
    child: Child,
    log: PathBuf,
}

pub fn pinned(core: &str, program: &Path) -> Command {
    let mut command = Command::new("taskset");
    command.args(["--cpu-list", core]).arg(program).stdin(Stdio::null());
    command
}

impl Process {
    pub fn start(mut command: Command, log: &Path) -> anyhow::Result<Self> {
        let output = File::create(log)?;
        let child = command.stdout(output.try_clone()?).stderr(output).spawn().context("cannot run taskset")?;
        Ok(Self { child, log: log.into() })
    }

    pub fn ensure_alive(&mut self) -> anyhow::Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!("a server ended with {status}:\n{}", fs::read_to_string(&self.log)?),
            None => Ok(()),
        }
    }

    /// Time on a core, in user and kernel mode, of the threads here and in children whose name starts with `name`.
    pub fn cpu_time(&self, name: &str) -> Duration {
        let named = |thread: &PathBuf| fs::read_to_string(thread.join("comm")).is_ok_and(|own| own.starts_with(name));
        let threads = self.family().into_iter().flat_map(threads).filter(named);
        Duration::from_nanos(threads.map(|thread| field(&thread.join("schedstat"), "")).sum())
    }

    /// As [`Self::cpu_time`] for all threads, those that have ended too, but only to a hundredth of a second.
    pub fn total_cpu_time(&self) -> Duration {
        let ticks = |pid: &u32| -> Option<u64> {
            let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
            stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2).map(|ticks| ticks.parse::<u64>().ok()).sum()
        };
        Duration::from_millis(10 * self.family().iter().filter_map(ticks).sum::<u64>())
    }

    /// As [`Self::total_cpu_time`] to the nanosecond, but without any children.
    pub fn cpu_clock(&self) -> anyhow::Result<Duration> {
        let pid = nix::unistd::Pid::from_raw(self.child.id() as i32);
        Ok(nix::time::clock_getcpuclockid(pid)?.now()?.into())
    }

    /// All that it has given to `write`, whether for a file or for its log.
    pub fn bytes_written(&self) -> u64 {
        field(Path::new(&format!("/proc/{}/io", self.child.id())), "wchar:")
    }

    pub fn thread_count(&self) -> usize {
        threads(self.child.id()).count()
    }

    pub fn log(&self) -> anyhow::Result<String> {
        Ok(fs::read_to_string(&self.log)?)
    }

    /// Resident mebibytes, with pages that the processes share counted once.
    pub fn memory(&self) -> f64 {
        self.family().iter().map(|pid| field(Path::new(&format!("/proc/{pid}/smaps_rollup")), "Pss:")).sum::<u64>()
            as f64
            / 1024.0
    }

    /// The most mebibytes that any one of the processes has held.
    pub fn peak_memory(&self) -> f64 {
        self.family().iter().map(|pid| field(Path::new(&format!("/proc/{pid}/status")), "VmHWM:")).max().unwrap_or(0)
            as f64
            / 1024.0
    }

    /// NSD forks its servers.
    fn family(&self) -> Vec<u32> {
        let pids = fs::read_dir("/proc")
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let parents: Vec<(u32, u64)> =
            pids.map(|pid| (pid, field(Path::new(&format!("/proc/{pid}/status")), "PPid:"))).collect();
        let mut family = vec![self.child.id()];
        let mut next = 0;
        while let Some(&parent) = family.get(next) {
            family.extend(parents.iter().filter(|(_, of)| *of == u64::from(parent)).map(|(pid, _)| pid));
            next += 1;
        }
        family
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = Command::new("kill")
                .arg("-KILL")
                .args(self.family().iter().map(u32::to_string))
                .stderr(Stdio::null())
                .status();
            let _ = self.child.kill();
            let _ = self.child.wait();
        }
    }
}

fn threads(pid: u32) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The first number after `label` in a file of /proc, or 0 if the process has gone.
pub fn field(path: &Path, label: &str) -> u64 {
    let text = fs::read_to_string(path).unwrap_or_default();
    text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse().ok()).unwrap_or(0)
}

/// Seconds, and peak mebibytes.
pub fn timed(command: &mut Command, out: impl Into<Stdio>) -> anyhow::Result<(f64, f64)> {
    let start = Instant::now();
    let mut child = command.stdin(Stdio::null()).stdout(out).spawn()?;
    let mut peak = 0;
    loop {
        peak = peak.max(field(Path::new(&format!("/proc/{}/status", child.id())), "VmHWM:"));
        if let Some(status) = child.try_wait()? {
            ensure!(status.success(), "{command:?} failed");
            return Ok((start.elapsed().as_secs_f64(), peak as f64 / 1024.0));
        }
        std::thread::sleep(Duration::from_millis(4));
    }
}
