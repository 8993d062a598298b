//! Waypost, Unbound and BIND are asked the same about name servers that break the rules, in a network namespace.

mod cases;
mod script;

use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use cases::{BYSTANDER, Case, SHORT_KEYS_ZONE, Signing, outcome};
use hickory_proto::op::Message;
use nix::sched::{CloneFlags, setns};
use script::{Delivery, Scripts};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::JoinSet;
use tokio::time::timeout;
use wire::{Header, Name, Rtype, Transport};

use crate::recursion::{nsd, write_zone};
use crate::support::host::Host;
use crate::support::node::{BINARY, Folder, Node};
use crate::support::peer::Peer;

const RESOLVER: &str = "127.0.0.20";
/// NSD, which has every case's zone and gives the replies that the scripts spoil.
const PROPER_SERVER: &str = "127.0.0.12";
/// A peer that has not replied by then counts as having failed.
const CLIENT_PATIENCE: Duration = Duration::from_secs(12);
const CLIENTS_AT_ONCE: usize = 8;

/// Writes every zone, and returns those of the proper server.
fn write_zones(folder: &Folder, cases: &[Case]) -> Vec<String> {
    let mut root = "@ NS ns.root.\nns.root A 127.0.0.10\ntest NS ns.test.\nns.test A 127.0.0.11\n".to_string();
    let mut parent = format!("@ NS ns\nns A 127.0.0.11\n{BYSTANDER}\n");
    let mut zones = Vec::new();
    for (number, case) in cases.iter().enumerate() {
        let records = case.records(&format!("127.1.{number}"));
        let zone = case.zone() + ".";
        parent += &records.in_parent;
        match case.signing {
            Signing::Unsigned => parent += &write_zone(folder, &zone, &records.own, "", ""),
            Signing::Signed => parent += &write_zone(folder, &zone, &records.own, "ED25519", ""),
            Signing::ShortKeys => folder.write(&format!("{zone}zone"), SHORT_KEYS_ZONE),
        }
        zones.push(zone);
        if let Some(host_zone) = records.host_zone.map(|name| name + ".") {
            write_zone(folder, &host_zone, &records.of_host_zone, "", "");
            root += &records.of_host_zone;
            zones.push(host_zone);
        }
    }
    root += &write_zone(folder, "test.", &parent, "ED25519", "");
    folder.write("anchor", write_zone(folder, ".", &root, "ED25519", ""));
    folder.write("hints", ". 3600 NS ns.root.\nns.root. 3600 A 127.0.0.10\n");
    zones
}

/// One address of one case.
struct ScriptedServer {
    case: &'static Case,
    address: Ipv4Addr,
    scripts: Arc<Scripts>,
}

impl ScriptedServer {
    async fn reply_to(&self, query: &[u8], transport: Transport) -> io::Result<(Delivery, Vec<u8>)> {
        let mut stream = TcpStream::connect((PROPER_SERVER, 53)).await?;
        write_framed(&mut stream, query).await?;
        let proper = ask::read_framed(&mut stream).await?;
        Ok(self.scripts.run(self.case, self.address, transport, query, &proper))
    }

    async fn serve_udp(self: Arc<Self>, socket: UdpSocket) -> io::Result<()> {
        let mut query = [0; 1500];
        loop {
            let (len, client) = socket.recv_from(&mut query).await?;
            if let (Delivery::Send, reply) = self.reply_to(&query[..len], Transport::Udp).await? {
                socket.send_to(&reply, client).await?;
            }
        }
    }

    async fn serve_tcp(self: Arc<Self>, listener: TcpListener) -> io::Result<()> {
        let mut connections = JoinSet::new();
        loop {
            connections.spawn(self.clone().serve_connection(listener.accept().await?.0));
        }
    }

    async fn serve_connection(self: Arc<Self>, mut stream: TcpStream) -> io::Result<()> {
        loop {
            match self.reply_to(&ask::read_framed(&mut stream).await?, Transport::Tcp).await? {
                (Delivery::Send, reply) => write_framed(&mut stream, &reply).await?,
                (Delivery::Withhold, _) => {}
                (Delivery::Close, _) => return Ok(()),
            }
        }
    }
}

async fn write_framed(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(message.len() as u16).to_be_bytes(), message].concat()).await
}

async fn ask_resolver(question: String) -> Option<Message> {
    let (name, rtype) = question.split_once(' ').unwrap();
    let rtype = Rtype::parse(rtype.as_bytes()).unwrap();
    let query =
        ask::Query::new(Name::parse(name).unwrap().wire(), rtype, Some(ask::Edns { udp_size: 1232, dnssec_ok: true }));
    let query = query.with_flags(Header::RECURSION_DESIRED);
    let reply = timeout(CLIENT_PATIENCE, query.whole(SocketAddr::new(RESOLVER.parse().unwrap(), 53))).await.ok()?;
    Some(Message::from_vec(&reply.unwrap()).unwrap())
}

/// Starts the scripted servers afresh, and returns the running resolver's reply in each case.
async fn run_cases(cases: &'static [Case]) -> Vec<Option<Message>> {
    let scripts = Arc::new(Scripts::default());
    let mut servers = JoinSet::new();
    for (case, number) in cases.iter().zip(0..) {
        for address in [1, 2].map(|last| Ipv4Addr::new(127, 1, number, last)) {
            let server = Arc::new(ScriptedServer { case, address, scripts: scripts.clone() });
            servers.spawn(server.clone().serve_udp(UdpSocket::bind((address, 53)).await.unwrap()));
            servers.spawn(server.serve_tcp(TcpListener::bind((address, 53)).await.unwrap()));
        }
    }
    // This fetches the keys of the root and the parent, so that no case has to wait for them.
    assert_eq!(outcome(&ask_resolver("ns.test A".into()).await.unwrap()), "127.0.0.11 ad");
    let mut replies = Vec::new();
    for batch in cases.chunks(CLIENTS_AT_ONCE) {
        let clients: Vec<_> = batch.iter().map(|case| tokio::spawn(ask_resolver(case.question()))).collect();
        for client in clients {
            replies.push(client.await.unwrap());
        }
    }
    assert_eq!(outcome(&ask_resolver("bystander.test A".into()).await.unwrap()), "198.18.0.1 ad");
    replies
}

/// `resolver` is stopped at the end, which frees its address for the next.
fn replies_of<Running>(resolver: Running, host: &Host, cases: &'static [Case]) -> Vec<Option<Message>> {
    let namespace = File::open(format!("/proc/{}/ns/net", host.id())).unwrap();
    let thread = std::thread::spawn(move || {
        setns(namespace, CloneFlags::CLONE_NEWNET).unwrap();
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(run_cases(cases))
    });
    let replies = thread.join().unwrap();
    drop(resolver);
    replies
}

fn start_waypost(host: &Host, folder: &Folder) -> Node {
    let config = format!("[resolver]\nlisten = '{RESOLVER}:53'\ntrust_anchor = 'anchor'\nroot_hints = 'hints'");
    folder.write("waypost.toml", config);
    let mut command = host.command(&format!("exec {BINARY} serve"));
    command.current_dir(&folder.0);
    Node::start(command)
}

fn start_unbound(host: &Host, folder: &Folder) -> Peer {
    let config = format!(
        "server:\n interface: {RESOLVER}\n username: \"\"\n chroot: \"\"\n pidfile: \"\"\n use-syslog: no\n \
         directory: {:?}\n root-hints: hints\n trust-anchor-file: anchor\n do-not-query-localhost: no\n \
         local-zone: test. nodefault\n aggressive-nsec: no\n",
        folder.0.path()
    );
    Peer::start_on(Some(host), "unbound", &config, "start of service")
}

fn start_bind(host: &Host, folder: &Folder) -> Peer {
    let anchor = folder.read("anchor");
    let (numbers, digest) = anchor.trim().split_once(" DS ").unwrap().1.rsplit_once(' ').unwrap();
    let config = format!(
        "options {{ listen-on {{ {RESOLVER}; }}; listen-on-v6 {{ none; }}; allow-recursion {{ any; }}; \
         dnssec-validation yes; synth-from-dnssec no; pid-file none; session-keyfile none; }}; controls {{ }};\n\
         trust-anchors {{ . static-ds {numbers} \"{digest}\"; }};\nzone \".\" {{ type hint; file {:?}; }};\n",
        folder.0.path().join("hints")
    );
    Peer::start_on(Some(host), "named", &config, "all zones loaded")
}

#[test]
#[ignore = "needs root, iproute2, NSD, Unbound, BIND and its signing tools"]
fn whatever_unbound_or_bind_resolves_despite_a_broken_server_waypost_resolves_alike() {
    let cases: &'static [Case] = cases::all().leak();
    let host = Host::new();
    // BIND listens only on addresses that an interface has.
    host.run(&format!("ip address add {RESOLVER}/32 dev lo"));
    let folder = Folder::with("");
    let zones = write_zones(&folder, cases);
    let _proper_servers = [
        nsd(&host, &folder, &["127.0.0.10"], &[".".into()]),
        nsd(&host, &folder, &["127.0.0.11"], &["test.".into()]),
        nsd(&host, &folder, &[PROPER_SERVER], &zones),
    ];
    let ours = replies_of(start_waypost(&host, &folder), &host, cases);
    let unbound = replies_of(start_unbound(&host, &folder), &host, cases);
    let bind = replies_of(start_bind(&host, &folder), &host, cases);

    let mut faults = Vec::new();
    println!("{:24} {:16} {:16} BIND", "", "Waypost", "Unbound");
    for (at, case) in cases.iter().enumerate() {
        let shown = [&ours, &unbound, &bind].map(|replies| replies[at].as_ref().map_or("SERVFAIL".into(), outcome));
        println!("{:24} {:16} {:16} {}", case.name, shown[0], shown[1], shown[2]);
        faults.extend(case.fault_in(ours[at].as_ref().expect("Waypost replies to every query")));
        for theirs in &shown[1..] {
            if ![case.result, "SERVFAIL"].contains(&&**theirs) && !case.peers_may_give.contains(&&**theirs) {
                faults.push(format!("{}: a peer gives {theirs}, and not {}", case.name, case.result));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
