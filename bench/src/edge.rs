//! The edge beside nginx's cache: CPU per hit. Both stand before one origin.

use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use crate::figures::{Rounds, heading, interleaved};
use crate::process::{CLIENT_CORE, Process, SERVER_CORE, pinned};

const ROUNDS: usize = 11;
const PATIENCE: Duration = Duration::from_secs(30);
const CASES: [Case; 6] = [
    Case { name: "1 KiB", size: 1, objects: 1, is_secure: false },
    Case { name: "100 KiB", size: 100, objects: 1, is_secure: false },
    Case { name: "1 KiB, TLS", size: 1, objects: 1, is_secure: true },
    Case { name: "100 KiB, TLS", size: 100, objects: 1, is_secure: true },
    Case { name: "1 KiB, from disk", size: 1, objects: 15_000, is_secure: false },
    Case { name: "100 KiB, from disk", size: 100, objects: 2000, is_secure: false },
];

#[derive(Clone, Copy)]
pub struct Case {
    pub name: &'static str,
    /// Each object's size, in KiB.
    pub size: usize,
    pub objects: usize,
    pub is_secure: bool,
}

pub struct Web {
    pub process: Process,
    /// Plain, and with TLS.
    pub addresses: [SocketAddr; 2],
}

impl Web {
    /// In `config`, PLAIN and SECURE stand for free addresses.
    pub fn start(folder: &Path, core: &str, program: &Path, arguments: &[&str], config: &str) -> anyhow::Result<Self> {
        let free = [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?];
        let addresses = [free[0].local_addr()?, free[1].local_addr()?];
        drop(free);
        fs::create_dir(folder)?;
        let config = config.replace("PLAIN", &addresses[0].to_string()).replace("SECURE", &addresses[1].to_string());
        fs::write(folder.join("config"), config)?;
        let mut command = pinned(core, program);
        command.args(arguments).arg("-c").arg(folder.join("config")).current_dir(folder);
        let mut process = Process::start(command, &folder.join("log"))?;
        let began = Instant::now();
        while TcpStream::connect(addresses[0]).is_err() {
            process.ensure_alive()?;
            ensure!(began.elapsed() < PATIENCE, "{} did not start", program.display());
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(Self { process, addresses })
    }

    pub fn nginx(folder: &Path, core: &str, http: &str) -> anyhow::Result<Self> {
        let config = format!(
            "daemon off; pid pid; worker_processes 1; worker_rlimit_nofile 20000; events {{ worker_connections 16384; }}\n\
             http {{ access_log off; sendfile on; keepalive_requests 100000000; open_file_cache max=16000;\n\
             client_body_temp_path t1; proxy_temp_path t2; fastcgi_temp_path t3; uwsgi_temp_path t4; scgi_temp_path t5;\n{http} }}"
        );
        Self::start(folder, core, Path::new("nginx"), &["-e", "stderr", "-p", &folder.to_string_lossy()], &config)
    }

    /// How many requests were answered. With many objects, the script asks for each in turn.
    pub fn load(&self, Case { size, objects, is_secure, .. }: Case, script: &Path) -> anyhow::Result<f64> {
        let mut command = pinned(CLIENT_CORE, Path::new("wrk"));
        command.args(["-t1", "-c32", "-d2s", "-H", "Host: bench.test"]);
        if objects > 1 {
            command.arg("-s").arg(script);
        }
        let scheme = if is_secure { "https" } else { "http" };
        let output = command.arg(format!("{scheme}://{}/{size}", self.addresses[usize::from(is_secure)])).output()?;
        let text = String::from_utf8_lossy(&output.stdout);
        ensure!(
            output.status.success() && !text.contains("Non-2xx") && !text.contains("Socket errors"),
            "wrk: {output:?}"
        );
        text.lines()
            .find_map(|line| line.split_once(" requests in ")?.0.trim().parse().ok())
            .context("wrk gave no count")
    }

    pub fn warm(&self, Case { size, objects, is_secure, .. }: Case) -> anyhow::Result<()> {
        let scheme = if is_secure { "https" } else { "http" };
        let query = if objects > 1 { format!("?[1-{objects}]") } else { String::new() };
        let url = format!("{scheme}://{}/{size}{query}", self.addresses[usize::from(is_secure)]);
        let output = Command::new("curl").args(["-fsk", "--noproxy", "*", "-H", "Host: bench.test", &url]).output()?;
        ensure!(output.stdout.len() == objects * size * 1024, "curl got {} bytes from {url}", output.stdout.len());
        Ok(())
    }
}

pub fn run() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let root = folder.path();
    let shown = folder.path().display();
    // nginx's workers run as another user.
    fs::set_permissions(root, fs::Permissions::from_mode(0o755))?;
    for size in [1, 100] {
        fs::write(
            root.join(size.to_string()),
            std::iter::repeat_with(|| fastrand::u8(..)).take(size << 10).collect::<Vec<_>>(),
        )?;
    }
    let made = rcgen::generate_simple_self_signed(["bench.test".into()])?;
    fs::write(root.join("both.pem"), made.cert.pem() + &made.signing_key.serialize_pem())?;
    let served = format!("server {{ listen PLAIN; root {shown}; expires 1d; access_log {shown}/misses; }}");
    let origin = Web::nginx(&root.join("origin"), CLIENT_CORE, &served)?;
    let behind = origin.addresses[0];
    let misses = || fs::metadata(root.join("misses")).map_or(0, |file| file.len());

    heading(
        "CPU per hit, simulated traffic",
        &["Object", "nginx, µs", "Waypost, µs", "Against nginx", "nginx, a second", "Waypost, a second"],
    );
    for (at, case @ Case { name, objects, .. }) in CASES.into_iter().enumerate() {
        let theirs = format!(
            "proxy_cache_path cache levels=1:2 keys_zone=all:16m;\nserver {{ listen PLAIN; listen SECURE ssl; ssl_protocols TLSv1.3; \
             ssl_certificate {shown}/both.pem; ssl_certificate_key {shown}/both.pem;\nlocation / {{ proxy_pass http://{behind}; proxy_cache all; }} }}"
        );
        let ours = format!(
            "[edge]\nlisten = 'PLAIN'\nlisten_tls = 'SECURE'\nthreads = 1\nmemory = '{} MiB'\ncertificates = {{ chain = '../both.pem' }}\n\
             [origin.'bench.test']\nurl = 'http://{behind}'\n",
            if objects > 1 { 1 } else { 256 }
        );
        let binary = std::env::current_exe()?.with_file_name("waypost");
        let rivals = [
            Web::nginx(&root.join(format!("nginx-{at}")), SERVER_CORE, &theirs)?,
            Web::start(&root.join(format!("waypost-{at}")), SERVER_CORE, &binary, &["serve"], &ours)?,
        ];
        let script = root.join("each.lua");
        fs::write(
            &script,
            format!(
                "n = 0\nfunction request()\n n = n % {objects} + 1\n return wrk.format(nil, wrk.path .. '?' .. n)\nend\n"
            ),
        )?;
        rivals.iter().try_for_each(|rival| rival.warm(case))?;
        let mut costs = [Rounds::default(), Rounds::default()];
        let mut rates = [Rounds::default(), Rounds::default()];
        let warmed = misses();
        for turn in interleaved(ROUNDS, rivals.len()) {
            let before = rivals[turn].process.total_cpu_time();
            let requests = rivals[turn].load(case, &script)?;
            costs[turn].0.push((rivals[turn].process.total_cpu_time() - before).as_secs_f64() * 1e6 / requests);
            rates[turn].0.push(requests / 2.0);
        }
        ensure!(misses() == warmed, "not every request was a hit");
        let [nginx, waypost] = costs.each_ref().map(Rounds::median);
        let [theirs, ours] = rates.each_ref().map(Rounds::median);
        println!("| {name} | {nginx:.1} | {waypost:.1} | {} | {theirs:.0} | {ours:.0} |", costs[1].against(&costs[0]));
    }
    Ok(())
}
