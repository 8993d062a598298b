//! What a flood of random names for a zone that does not answer costs the resolver's other names, beside Unbound.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use listen::{Action, Activity, Responder, Sockets, TcpLimits};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use wire::{Header, Name, Owner, Query, Rcode, Reply, Rtype, Section, Transport, client, name};

use crate::figures::{Rounds, heading, interleaved};
use crate::process::CLIENT_CORE;
use crate::servers::{Kind, Server, Zones};

const ROUNDS: usize = 2;
/// This is long enough for the first of the flood's names to time out.
const LENGTH: Duration = Duration::from_millis(6500);
const LAST_REPLIES: Duration = Duration::from_millis(400);
const FLOOD_RATES: [f64; 2] = [3500.0, 35_000.0];
const FLOODING_CLIENTS: u8 = 50;
/// How many new names in a healthy zone another client asks for in a second.
const OTHER_RATE: f64 = 200.0;
const DEAD_SERVERS: usize = 13;
const RIVALS: [(&str, Kind); 2] = [("Unbound", Kind::Unbound), ("Waypost", Kind::Resolver)];

#[derive(Clone, Copy, Debug)]
enum Mode {
    Forwarding,
    /// Each zone is a stub, since a referral could only lead to port 53.
    Iterating,
}

#[derive(Default)]
struct Figures {
    failed_percent: Rounds,
    cpu_seconds: Rounds,
    peak_memory: Rounds,
}

/// The forwarder, and the healthy zone's server. It gives an address for any name outside the dead zone.
struct Upstream;

impl Responder for Upstream {
    fn respond(&mut self, message: &[u8], _: IpAddr, _: Transport, out: &mut [u8]) -> Action {
        let Some(header) = Header::parse(message) else { return Action::Silence };
        let query = Query::parse(header, message);
        if name::is_within(query.name, b"\x04dead\x04test\0") {
            return Action::Silence;
        }
        let mut reply = Reply::new(&query, &[], out);
        reply.set(Header::AUTHORITATIVE | Header::RECURSION_AVAILABLE);
        let owner = Owner::Question(query.name.len());
        let address: &[u8] = &[192, 0, 2, 1];
        if query.rtype == Rtype::A && reply.records(Section::Answer, owner, Rtype::A, 3600, [address]).is_err() {
            return Action::Silence;
        }
        Action::Reply(reply.finish(Rcode::NoError, 0))
    }
}

pub fn run() -> anyhow::Result<()> {
    let this = Pid::from_raw(0);
    let mut core = CpuSet::new();
    core.set(CLIENT_CORE.parse()?)?;
    let before = sched_getaffinity(this)?;
    sched_setaffinity(this, &core)?;
    let sockets = Sockets::bind(&[(Ipv4Addr::LOCALHOST, 0).into()], 1)?;
    let upstream = sockets.addresses()[0].port();
    let _listeners = sockets.serve(Activity::new(TcpLimits::default()), std::iter::repeat_with(|| Upstream))?;
    let silent: Vec<UdpSocket> = (0..DEAD_SERVERS).map(|_| UdpSocket::bind("127.0.0.1:0")).collect::<Result<_, _>>()?;
    let dead: Vec<SocketAddr> = silent.iter().map(UdpSocket::local_addr).collect::<Result<_, _>>()?;
    let no_zones = Zones::write([])?;

    let columns =
        ["Mode", "Flood, a second", "Resolver", "Other names failed, worst round", "CPU, s", "Against Unbound", "MiB"];
    heading("Random names for a dead zone (simulated traffic)", &columns);
    for mode in [Mode::Forwarding, Mode::Iterating] {
        for rate in FLOOD_RATES {
            let mut figures = <[Figures; 2]>::default();
            for turn in interleaved(ROUNDS, RIVALS.len()) {
                let (_, kind) = RIVALS[turn];
                let mut server = Server::start(kind, &no_zones, &configuration(kind, mode, upstream, &dead))?;
                server.await_answer("www.bench.test", None)?;
                figures[turn].failed_percent.0.push(100.0 * share_that_fails(server.address, rate)?);
                figures[turn].cpu_seconds.0.push(server.process.total_cpu_time().as_secs_f64());
                figures[turn].peak_memory.0.push(server.process.peak_memory());
            }
            for ((name, _), Figures { failed_percent, cpu_seconds, peak_memory }) in RIVALS.iter().zip(&figures) {
                println!(
                    "| {mode:?} | {rate} | {name} | {:.1}% | {:.2} | {} | {:.0} |",
                    failed_percent.most(),
                    cpu_seconds.median(),
                    cpu_seconds.against(&figures[0].cpu_seconds),
                    peak_memory.most()
                );
            }
        }
    }
    Ok(sched_setaffinity(this, &before)?)
}

/// Every name leads to loopback: to the port `upstream`, or to the `dead` servers.
fn configuration(kind: Kind, mode: Mode, upstream: u16, dead: &[SocketAddr]) -> String {
    let iterator = " module-config: iterator\n";
    match (kind, mode) {
        (Kind::Unbound, Mode::Forwarding) => {
            format!("{iterator}forward-zone:\n name: .\n forward-addr: 127.0.0.1@{upstream}\n")
        }
        (Kind::Unbound, Mode::Iterating) => {
            let stub = |zone| format!("stub-zone:\n name: {zone}\n stub-addr: 127.0.0.1@{upstream}\n");
            let dead: String = dead.iter().map(|server| format!(" stub-addr: 127.0.0.1@{}\n", server.port())).collect();
            format!("{iterator}{}{}stub-zone:\n name: dead.test\n{dead}", stub("."), stub("bench.test"))
        }
        (_, Mode::Forwarding) => format!("validate = false\nforward = '127.0.0.1:{upstream}'\n"),
        (_, Mode::Iterating) => {
            let dead: Vec<String> = dead.iter().map(ToString::to_string).collect();
            format!(
                "validate = false\nroot_hints = '127.0.0.1:{upstream}'\n\
                 zone.'bench.test'.stub = '127.0.0.1:{upstream}'\nzone.'dead.test'.stub = {dead:?}\n"
            )
        }
    }
}

/// Floods the resolver at `rate`, and returns the share of another client's new names that got no address meanwhile.
fn share_that_fails(resolver: SocketAddr, rate: f64) -> anyhow::Result<f64> {
    let socket = |address: Ipv4Addr| {
        let socket = UdpSocket::bind((address, 0))?;
        socket.connect(resolver)?;
        socket.set_nonblocking(true).map(|()| socket)
    };
    let flooders: Vec<UdpSocket> =
        (1..=FLOODING_CLIENTS).map(|host| socket(Ipv4Addr::new(127, 0, 1, host))).collect::<Result<_, _>>()?;
    let other = socket(Ipv4Addr::new(127, 0, 2, 1))?;
    let query = |number: usize, zone: &str| {
        anyhow::Ok(client::address_query(1, &Name::parse(&format!("{:x}.{zone}", wire::mix(number as u64)))?, None))
    };
    let mut reply = [0; wire::MAX_UDP_LEN];
    let mut flooded = 0;
    let mut asked = 0;
    let mut answered = 0;
    let began = Instant::now();
    while began.elapsed() < LENGTH + LAST_REPLIES {
        let seconds = began.elapsed().min(LENGTH).as_secs_f64();
        while (flooded as f64) < seconds * rate {
            flooders[flooded % flooders.len()].send(&query(flooded, "dead.test")?)?;
            flooded += 1;
        }
        while (asked as f64) < seconds * OTHER_RATE {
            other.send(&query(asked, "bench.test")?)?;
            asked += 1;
        }
        while let Ok(len) = other.recv(&mut reply) {
            answered += usize::from(client::first_address(&reply[..len]).is_some());
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(1.0 - answered as f64 / asked as f64)
}
