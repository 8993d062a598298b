//! How soon answers move when every service loses its main server at once.

use std::fmt::Write;
use std::io::Read;
use std::net::{Ipv4Addr, Shutdown, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::ensure;
use socket2::{Domain, Socket, Type};

use crate::figures::heading;
use crate::servers::{Kind, Server, ZONE_HEAD, Zones};

/// With the default timing, a server is down at most so long after it falls silent: three intervals and a timeout.
const CHECKS_OWN_TIME: Duration = Duration::from_secs(17);
const INTERVAL: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(120);
const FIRST_MAIN: Ipv4Addr = Ipv4Addr::new(127, 1, 0, 1);
const SPARE: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);
/// So many services are asked for, evenly spaced among all.
const WATCHED: u32 = 499;
const BACKLOG: i32 = 4096;

#[derive(Clone, Copy, Debug)]
enum Failure {
    Refusing,
    Silent,
}

struct Case {
    services: u32,
    /// How many main servers the services have among them, and so how many checks there are.
    mains: u32,
    failure: Failure,
}

const CASES: [Case; 5] = [
    Case { services: 5000, mains: 5000, failure: Failure::Silent },
    Case { services: 50_000, mains: 50_000, failure: Failure::Silent },
    Case { services: 5000, mains: 5000, failure: Failure::Refusing },
    Case { services: 50_000, mains: 50_000, failure: Failure::Refusing },
    Case { services: 50_000, mains: 10, failure: Failure::Silent },
];

pub fn run() -> anyhow::Result<()> {
    let zones = Zones::write([("bench.test".into(), ZONE_HEAD.into())])?;
    let columns = [
        "Services",
        "Main servers",
        "Failure",
        "First moved, s",
        "Last moved, s",
        "Against the checks' 17 s",
        "Longest between the spare's checks, s",
        "CPU, s",
        "MiB",
    ];
    heading("All services lose their main server, on one core (simulated servers)", &columns);
    CASES.iter().try_for_each(|case| measure(case, &zones))
}

fn measure(case: &Case, zones: &Zones) -> anyhow::Result<()> {
    let Case { services, mains, failure } = *case;
    let main = Listener::start((Ipv4Addr::UNSPECIFIED, 0).into())?;
    let spare = Listener::start((SPARE, main.port).into())?;
    let mut server = Server::start(Kind::Waypost, zones, &plan(case, main.port)?)?;
    let mut unmoved: Vec<String> =
        (0..WATCHED).map(|number| format!("s{}.bench.test", number * services / WATCHED)).collect();
    server.await_answer(&unmoved[0], None)?;
    // After one interval every check has a result.
    std::thread::sleep(INTERVAL);
    for name in &unmoved {
        ensure!(server.await_answer(name, None)? != Some(SPARE), "{name} has moved before the failure");
    }

    let cpu_before = server.process.total_cpu_time();
    main.fail(failure)?;
    let failed = Instant::now();
    let mut first = None;
    while !unmoved.is_empty() {
        ensure!(failed.elapsed() < PATIENCE, "{} of {WATCHED} services have not moved", unmoved.len());
        std::thread::sleep(Duration::from_millis(100));
        for name in std::mem::take(&mut unmoved) {
            if server.await_answer(&name, None)? == Some(SPARE) {
                first.get_or_insert(failed.elapsed());
            } else {
                unmoved.push(name);
            }
        }
    }
    let last = failed.elapsed();
    println!(
        "| {services} | {mains} | {failure:?} | {:.1} | {:.1} | {:.2} | {:.2} | {:.1} | {:.0} |",
        first.unwrap_or(last).as_secs_f64(),
        last.as_secs_f64(),
        last.div_duration_f64(CHECKS_OWN_TIME),
        spare.longest_gap_after(failed).as_secs_f64(),
        (server.process.total_cpu_time() - cpu_before).as_secs_f64(),
        server.process.memory(),
    );
    Ok(())
}

fn plan(case: &Case, port: u16) -> anyhow::Result<String> {
    let mut plan = String::new();
    for service in 0..case.services {
        let main = Ipv4Addr::from_bits(FIRST_MAIN.to_bits() + service % case.mains);
        writeln!(plan, "[service.'s{service}.bench.test']\ncheck = {{ kind = 'tcp', port = {port} }}")?;
        writeln!(plan, "server.main.address = '{main}'\nserver.spare = {{ address = '{SPARE}', tier = 2 }}")?;
    }
    Ok(plan)
}

/// Takes connections on the loopback interface. With the unspecified address, it stands for every server there.
struct Listener {
    socket: Arc<Socket>,
    port: u16,
    has_failed: Arc<AtomicBool>,
    accepted: Arc<Mutex<Vec<Instant>>>,
}

impl Listener {
    fn start(address: SocketAddr) -> anyhow::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.bind_device(Some(b"lo"))?;
        socket.set_reuse_port(true)?;
        // Connections end in a reset, so that hundreds of thousands do not stay behind in TIME_WAIT.
        socket.set_linger(Some(Duration::ZERO))?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        let port = socket.local_addr()?.as_socket().map_or(0, |bound| bound.port());
        let listener = Self { socket: socket.into(), port, has_failed: Arc::default(), accepted: Arc::default() };

        let socket = listener.socket.clone();
        let has_failed = listener.has_failed.clone();
        let accepted = listener.accepted.clone();
        std::thread::spawn(move || {
            while !has_failed.load(Relaxed)
                && let Ok((mut connection, _)) = socket.accept()
            {
                accepted.lock().unwrap().push(Instant::now());
                // The check closes first, or it might see the reset in place of its connection.
                let _closed = connection.read(&mut [0]);
            }
        });
        Ok(listener)
    }

    fn fail(&self, failure: Failure) -> std::io::Result<()> {
        self.has_failed.store(true, Relaxed);
        match failure {
            Failure::Refusing => self.socket.shutdown(Shutdown::Both),
            // The kernel drops the SYNs for a listener whose queue is full.
            Failure::Silent => {
                self.socket.listen(0)?;
                // The first may still be accepted. The second fills the queue, and any further one times out.
                for _ in 0..2 {
                    let _unless_full = std::net::TcpStream::connect_timeout(
                        &(FIRST_MAIN, self.port).into(),
                        Duration::from_millis(10),
                    );
                }
                Ok(())
            }
        }
    }

    fn longest_gap_after(&self, start: Instant) -> Duration {
        let accepted = self.accepted.lock().unwrap();
        let since_start = accepted.windows(2).filter(|pair| pair[0] > start);
        since_start.map(|pair| pair[1] - pair[0]).max().unwrap_or_default()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // This ends the thread. It fails only if the listener is refusing already.
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}
