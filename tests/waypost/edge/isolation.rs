//! One client, origin or writer that takes all it can get, and the others that must not notice.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde_json::Value;
use socket2::{Domain, Socket, Type};

use super::http2::Http2;
use super::outside::tool;
use super::world::*;
use crate::support::node::{AUTHORITY, BINARY, EXAMPLE, Folder, Process, addresses};
use crate::support::{PATIENCE, dns, ports, wait_until, web};

/// The last byte of the address of the client that misbehaves. Others connect from 127.0.0.1.
const HOARDER: u8 = 2;
const SERVICE: &str = "[service.'www.example.test']\nall_down = 'empty'\nserver.a.address = '127.0.0.1'\n";

/// A connection from another loopback address, which takes little before its reader must read.
fn connect_from(client: u8, server: SocketAddr) -> TcpStream {
    // These tests, side by side, hold more connections than the usual limit of 1,024.
    let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit).unwrap();
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_recv_buffer_size(16 << 10).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, client], 0)).into()).unwrap();
    socket.connect(&server.into()).unwrap();
    socket.into()
}

fn call_from(client: u8, edge: &Edge, path: &str, fields: &str) -> Call {
    let mut stream = connect_from(client, edge.address);
    stream.write_all(&head(&format!("GET {path} HTTP/1.1"), fields)).unwrap();
    Call(BufReader::new(stream))
}

/// Opens a stream of HTTP/2 for each path, and lets the edge send nothing on any.
fn open_unread_streams(edge: &Edge, paths: impl Iterator<Item = String>) -> TcpStream {
    let frame = |kind: u8, flags: u8, stream: u32, payload: &[u8]| {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
    };
    let window_of_zero = frame(4, 0, 0, &[0, 4, 0, 0, 0, 0]);
    let mut bytes = [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &window_of_zero[..]].concat();
    for (stream, path) in (1..).step_by(2).zip(paths) {
        // GET, http, and then the path and the authority as literals (RFC 7541).
        let fields = [&[0x82, 0x86, 4, path.len() as u8], path.as_bytes(), &[1, HOST.len() as u8], HOST.as_bytes()];
        bytes.extend(frame(1, 5, stream, &fields.concat()));
    }
    let mut connection = connect_from(HOARDER, edge.address);
    // The edge may close the connection before it has read all of this.
    let _ = connection.write_all(&bytes);
    connection
}

fn shed(edge: &Edge, action: &str) -> u64 {
    edge.status()["shed"][action].as_u64().unwrap()
}

fn peak_mib(edge: &Edge) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", edge.process.child.id())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10
}

fn start_with_descriptors(limit: u32, config: &str) -> Edge {
    let folder = Folder::with(&Edge::config(config));
    Edge::started_by(tool(&folder, &format!("sh -c 'ulimit -n {limit} && exec {BINARY} serve'")), folder)
}

#[test]
fn streams_that_are_never_read_take_little_memory_and_hold_up_nobody() {
    let body = noise(1, 250_000);
    let large = noise(2, 2 * MIB);
    let served = body.clone();
    let origin = Origin::new(move |request, _| {
        let terms = if request.word().starts_with("/private") { "Cache-Control: no-store" } else { FRESH };
        response(200, terms, &served)
    });
    let live = format!("[origin.'{HOST}'.live.final]\ntoken = 'a-long-secret'");
    let edge = Edge::with(&format!("memory = '1 MiB'\ndisk = '0 B'\nbuffers = '32 MiB'\n{}{live}", origin.table()));
    edge.folder.write("site/large", &large);
    edge.run("publish site @/pub/");
    assert_eq!(edge.put("/live/final/1.ts", "Authorization: Bearer a-long-secret", &large).word(), "201");
    let peak_before = peak_mib(&edge);
    for path in ["/cacheable", "/private", "/pub/large", "/live/final/1.ts"] {
        let held_up = || shed(&edge, "request_delayed") + shed(&edge, "stream_refused");
        let held_up_before = held_up();
        let paths = |connection| (0..128).map(move |stream| format!("{path}?{connection}-{stream}"));
        let hoard: Vec<_> = (0..8).map(|connection| open_unread_streams(&edge, paths(connection))).collect();
        wait_until("most of the streams are held up", || held_up() > held_up_before + 512);
        assert!(edge.get("/cacheable").body == body && edge.get("/pub/large").body == large);
        let neighbour = call_from(HOARDER, &edge, "/cacheable", &format!("Host: {HOST}"));
        assert!(neighbour.finish().body == body, "a visitor behind the same address");
        drop(hoard);
        wait_until("all is given back", || {
            let status = edge.status();
            status["buffer_bytes"] == 0 && status["descriptors"] == 0 && status["connections"] == 0
        });
    }
    // The 1,024 streams would hold 250 MB of the cacheable bodies alone.
    assert!(peak_mib(&edge) - peak_before < 100, "{} MiB more", peak_mib(&edge) - peak_before);
}

#[test]
fn the_heaviest_clients_stalled_connections_are_closed_and_anothers_is_not() {
    let body = noise(1, 250_000);
    let served = body.clone();
    let origin = Origin::new(move |_, _| response(200, FRESH, &served));
    let edge = Edge::with(&format!("memory = '1 MiB'\ndisk = '0 B'\nbuffers = '16 MiB'\n{}", origin.table()));
    let large = noise(2, 8 * MIB);
    edge.folder.write("site/large", &large);
    edge.run("publish site @/pub/");
    let slow_reader = call_from(3, &edge, "/pub/large", &format!("Host: {HOST}"));
    let _hoard: Vec<_> = (0..100).map(|at| open_unread_streams(&edge, [format!("/{at}")].into_iter())).collect();
    wait_until("some are closed", || shed(&edge, "closed_for_memory") > 0);
    wait_until("the rest fit", || edge.status()["buffer_bytes"].as_u64() < Some(13 << 20));
    assert!(slow_reader.finish().body == large && edge.get("/a").body == body);
    assert!(edge.folder.run("status").stdout.contains("closed for memory"));
}

#[test]
fn with_few_descriptors_no_listeners_client_stops_checks_dns_or_commands() {
    const LIMIT: u32 = 400;
    let origin = Origin::new(|_, _| response(200, FRESH, "a"));
    let checked = web::Web::start(web::FAILING, None);
    let check = format!("check = {{ kind = 'http', port = {}, every = '20ms', timeout = '5s' }}\n", checked.port);
    let listeners = "[metrics]\nlisten = '127.0.0.1:0'\n[console]\nlisten = '127.0.0.1:0'\n";
    let roles =
        format!("listen_ftp = '127.0.0.1:0'\n{}{listeners}{AUTHORITY}{EXAMPLE}{SERVICE}{check}", origin.table());
    let edge = start_with_descriptors(LIMIT, &roles);
    let [dns_server, metrics, console] = ["answering DNS on ", "metrics on http://", "console on http://"]
        .map(|label| addresses(&edge.process.log, label)[0]);

    let mut ftp = BufReader::new(connect_from(HOARDER, edge.listener("FTP")));
    let mut ftp_reply_to = |command: &str| {
        ftp.get_mut().write_all(command.as_bytes()).unwrap();
        ftp.by_ref().lines().next().unwrap().unwrap()
    };
    assert!(["", "USER anonymous\r\n", "PASS a\r\n"].map(&mut ftp_reply_to)[2].starts_with("230"));
    assert!((0..LIMIT).any(|_| ftp_reply_to("PASV\r\n").starts_with("425")), "each PASV opens a listener");
    let servers = [edge.address, dns_server, metrics, console];
    let _hoard = servers.map(|server| (0..LIMIT * 3 / 5).map(|_| connect_from(HOARDER, server)).collect::<Vec<_>>());

    checked.set_reply(web::HEALTHY);
    wait_until("a check passes", || dns::ask(dns_server, "www.example.test", None) == "127.0.0.1");
    let mut over_tcp = dns::connect(dns_server);
    over_tcp.write_all(&dns::framed("www.example.test")).unwrap();
    assert_eq!(dns::data(&dns::read_framed(&mut over_tcp)), "127.0.0.1");
    assert_eq!(edge.get("/a").text(), "a");
    assert!(web::request(console, "GET /login").starts_with("HTTP/1.1 "));
    edge.run("drain a");
    let page = web::request(metrics, "GET /metrics");
    for counted in ["evicted_total{listener=\"metrics\"}", "evicted_total{listener=\"console\"}", "{part=\"edge\"}"] {
        assert!(page.contains(counted), "{counted}");
    }
    assert!(shed(&edge, "ftp_refused") > 0);
}

#[test]
fn at_the_limit_on_connections_the_client_with_the_most_gives_one_up() {
    let origin = Origin::new(|_, _| response(200, FRESH, "a"));
    let edge = Edge::with(&format!("connections = 8\nclient_timeout = '60s'\n{}", origin.table()));
    let begin_request = |client| {
        let mut stream = connect_from(client, edge.address);
        stream.write_all(b"GET /a HTTP/1.1\r\n").unwrap();
        Call(BufReader::new(stream))
    };
    let mut modest = begin_request(3);
    let _hoard: Vec<_> = (0..7).map(|_| begin_request(HOARDER)).collect();
    assert_eq!(Call(BufReader::new(connect_from(HOARDER, edge.address))).finish().word(), "503");
    assert_eq!((edge.get("/a").text(), shed(&edge, "closed_for_connections")), ("a", 1));
    write!(modest.0.get_mut(), "Host: {HOST}\r\n\r\n").unwrap();
    assert_eq!(modest.finish().text(), "a");
}

#[test]
fn a_silent_origin_leaves_descriptors_for_the_others() {
    let origin = Origin::new(|_, _| response(200, FRESH, "a"));
    let silent = ports::listener();
    let table = format!("[origin.'silent.test']\nurl = 'http://{}'\n", silent.local_addr().unwrap());
    let edge = start_with_descriptors(400, &format!("{}{table}", origin.table()));
    let mut visits: Vec<_> =
        (2..102).map(|client| call_from(client, &edge, &format!("/{client}"), "Host: silent.test")).collect();
    wait_until("the silent origin has its share", || shed(&edge, "request_delayed") > 0);
    assert_eq!(edge.get("/a").text(), "a");
    wait_until("those that waited give up", || shed(&edge, "request_refused") > 0);
    let has_reply = |visit: &Call| {
        visit.0.get_ref().set_nonblocking(true).unwrap();
        visit.0.get_ref().peek(&mut [0]).is_ok()
    };
    wait_until("one has its reply", || visits.iter().any(has_reply));
    visits.retain(has_reply);
    let refusal = visits[0].head();
    assert!(refusal.word() == "503" && refusal.field("cache-status").ends_with("detail=busy"), "{refusal:?}");
}

#[test]
fn a_slow_origin_leaves_fills_for_the_others_and_its_own_ranges_pass_through() {
    let body = noise(1, 3 * MIB);
    let served = body.clone();
    let origin = Origin::streaming(move |request, _, stream| match request.word().starts_with("/slow") {
        true => stream.write_all(&head("HTTP/1.1 200 OK", &format!("{FRESH}\nContent-Length: {}", 3 * MIB))),
        false => stream.write_all(&file(request, FRESH, "v", &served)),
    });
    let other = format!("[origin.'other.test']\nurl = 'http://{}'\n", origin.address);
    let edge = Edge::with(&format!("memory = '1 MiB'\n{}{other}", origin.table()));
    assert!(edge.ask("/partly", "Range: bytes=1048576-1048585").body == body[MIB..MIB + 10]);
    let mut stuck = Vec::new();
    for client in 2..66 {
        let mut call = call_from(client, &edge, &format!("/slow/{client}"), &format!("Host: {HOST}"));
        call.head();
        stuck.push(call);
    }
    assert_eq!(shed(&edge, "fill_passed"), 13);
    assert!(edge.ask("/a", "Host: other.test").body == body && edge.ask("/a", "Host: other.test").is_hit());
    assert!(edge.get("/partly").body == body);
    assert!(edge.ask("/partly", "Range: bytes=1048580-3000000").body == body[1_048_580..=3_000_000]);
    assert!(shed(&edge, "fill_passed") > 13);
}

#[test]
fn one_clients_slow_fills_leave_some_for_the_other_visitors_of_its_origin() {
    let body = noise(1, 3 * MIB);
    let served = body.clone();
    let origin = Origin::streaming(move |request, _, stream| match request.word().starts_with("/slow") {
        true => stream.write_all(&head("HTTP/1.1 200 OK", &format!("{FRESH}\nContent-Length: {}", 3 * MIB))),
        false => stream.write_all(&file(request, FRESH, "v", &served)),
    });
    let edge = Edge::with(&format!("memory = '1 MiB'\n{}", origin.table()));
    let mut stuck = Vec::new();
    for number in 0..64 {
        let mut call = call_from(HOARDER, &edge, &format!("/slow/{number}"), &format!("Host: {HOST}"));
        call.head();
        stuck.push(call);
    }
    assert_eq!(shed(&edge, "fill_passed"), 64 - 43);
    assert!(edge.get("/a").body == body && edge.get("/a").is_hit());
}

#[test]
fn the_prefills_of_a_silent_origin_leave_places_for_the_others() {
    let silent = Origin::streaming(|_, _, _| Ok(()));
    let origin = Origin::new(|_, _| response(200, FRESH, "a"));
    let edge = Edge::with(&format!("{}[origin.'silent.test']\nurl = 'http://{}'\n", origin.table(), silent.address));
    let start = |number| Process::start(edge.folder.command(&format!("prefill http://silent.test/{number}")));
    let _stuck: Vec<_> = (0..13).map(start).collect();
    wait_until("all have asked", || silent.count() == 13);
    start(13).expect("too many prefills");
    edge.run("prefill @/a");
    assert!(edge.get("/a").is_hit());
}

#[test]
fn a_client_that_reads_its_many_streams_gets_all_of_them_from_small_buffers() {
    let body = "a".repeat(300_000);
    let served = body.clone();
    let origin = Origin::new(move |request, _| file(request, FRESH, "v", served.as_bytes()));
    let edge = Edge::with(&format!("memory = '8 MiB'\nbuffers = '16 MiB'\n{}", origin.table()));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let client = Http2::connect(&edge).await;
        let mut downloads = tokio::task::JoinSet::new();
        for number in 0..100 {
            let (response, _) = client.start(&format!("GET /{}", number % 50), "", true).await;
            downloads.spawn(async {
                let mut body = response.await.unwrap().into_body();
                let mut length = 0;
                while let Some(chunk) = body.data().await {
                    let size = chunk.unwrap().len();
                    body.flow_control().release_capacity(size).unwrap();
                    length += size;
                }
                length
            });
        }
        assert_eq!(downloads.join_all().await, [body.len(); 100]);
    });
    assert!(shed(&edge, "request_delayed") > 0);
}

/// A node whose data folder is a tmpfs of 32 MiB, in a mount namespace of its own.
struct SmallDisk(Edge);

impl SmallDisk {
    fn start(config: &str) -> Self {
        let folder = Folder::with(&Edge::config(config));
        let script = format!("mkdir data && mount -t tmpfs -o size=32m tmpfs data && exec {BINARY} serve");
        Self(Edge::started_by(tool(&folder, &format!("unshare --mount sh -c '{script}'")), folder))
    }

    fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/cwd/data/{name}", self.0.process.child.id()).into()
    }

    fn free_bytes(&self) -> u64 {
        let disk = nix::sys::statvfs::statvfs(&self.path("")).unwrap();
        disk.blocks_available() * disk.fragment_size()
    }

    /// Writes another program's file, until there is `left` free at the moment of looking.
    fn fill(&self, name: &str, left: u64) {
        let bytes = self.free_bytes().saturating_sub(left);
        io::copy(&mut io::repeat(1).take(bytes), &mut fs::File::create(self.path(name)).unwrap()).unwrap();
    }

    /// A command's result, or its error.
    fn run(&self, arguments: &str) -> Result<Value, String> {
        let line =
            format!("nsenter --mount --wd --target {} {BINARY} {arguments} --format json", self.0.process.child.id());
        let output = tool(&self.0.folder, &line).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        if output.status.success() { Ok(serde_json::from_slice(&output.stdout).unwrap()) } else { Err(error) }
    }
}

#[test]
#[ignore = "needs root"]
fn the_cache_and_all_that_grows_leave_room_on_the_disk_for_commands() {
    const RESERVE: u64 = 2 << 20;
    const TOKEN: &str = "Authorization: Bearer a-long-secret";
    let body = noise(1, 2 * MIB);
    let served = body.clone();
    let origin = Origin::new(move |request, _| file(request, FRESH, "v", &served));
    let live = format!("[origin.'{HOST}'.live.final]\ntoken = 'a-long-secret'\n");
    let keys = "memory = '1 MiB'\naccess_log = 'data/access.log'\n";
    let node = SmallDisk::start(&format!("{keys}{}{live}{AUTHORITY}{EXAMPLE}{SERVICE}", origin.table()));
    let edge = &node.0;
    let status = || node.run("status").unwrap();
    for number in 0..20 {
        assert!(edge.get(&format!("/{number}")).body == body);
        assert!(node.free_bytes() > RESERVE * 3 / 2, "{}", node.free_bytes());
    }
    assert!(edge.get("/19").is_hit(), "a full cache goes on taking what is new");
    assert!(status()["edges"][0]["disk_fault"].is_null());

    // An upload, and then another program, take the cache's room.
    edge.folder.write("site/a", noise(2, 8 * MIB));
    node.run(&format!("publish site http://{HOST}/pub/")).unwrap();
    node.fill("first", 0);
    node.run("drain a").unwrap();
    wait_until("the cache has made room", || node.free_bytes() > RESERVE * 3 / 2);
    assert!(status()["edges"][0]["disk_evicted_for_reserve"].as_u64() > Some(0));

    // With nothing left to evict, what grows stops at the reserve.
    for round in 0.. {
        let is_empty = status()["edges"][0]["disk_bytes"] == 0;
        node.fill(&format!("more-{round}"), RESERVE * 3 / 4);
        if is_empty {
            break;
        }
    }
    edge.folder.write("site/b", noise(3, MIB));
    assert!(node.run(&format!("publish site http://{HOST}/pub/")).unwrap_err().contains("reserve"));
    assert_eq!(edge.put("/live/final/1.ts", TOKEN, "segment").word(), "507");
    assert!(edge.get("/new").body == body);
    wait_until("the log drops lines", || status()["edges"][0]["log_lines_dropped"].as_u64() > Some(0));
    let full = status();
    assert!(full["edges"][0]["disk_fault"].is_string());
    for writer in ["access_log", "live_files", "published_files"] {
        assert!(full["nodes"][0]["counters"]["disk_refusals"][writer].as_u64() > Some(0), "{writer}");
        assert!(full["nodes"][0]["job_faults"][format!("room for {}", writer.replace('_', " "))].is_string());
    }
    node.run("undrain a").unwrap();
    node.run(&format!("purge http://{HOST}/ --prefix")).unwrap();

    fs::remove_file(node.path("first")).unwrap();
    fs::remove_file(node.path("more-0")).unwrap();
    wait_until("the faults have ended", || {
        let status = status();
        status["edges"][0]["disk_fault"].is_null() && status["nodes"][0]["job_faults"] == serde_json::json!({})
    });
    assert_eq!(edge.put("/live/final/1.ts", TOKEN, "segment").word(), "201");
}
