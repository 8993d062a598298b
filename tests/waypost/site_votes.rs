//! Health from many sites, on one node whose probe has a source address for each.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};

use serde_json::Value;

use crate::console::world::World;
use crate::support::dns::{WWW, ask};
use crate::support::node::Folder;
use crate::support::web::{FAILING, HEALTHY};
use crate::support::{ports, wait_until};

/// The source addresses of the sites fra, nyc and sin.
pub const SOURCES: [&str; 3] = ["127.0.1.1", "127.0.1.2", "127.0.1.3"];

/// Web servers on one port of 127.0.0.1 and the addresses after it, which fail the requests of chosen sources.
pub struct PickyServers {
    pub port: u16,
    /// Each pair is a server and a source that it fails.
    refusals: Arc<Mutex<HashSet<(IpAddr, IpAddr)>>>,
}

impl PickyServers {
    pub fn start(count: u8) -> Self {
        let servers = Self { port: ports::port(), refusals: Arc::default() };
        for number in 1..=count {
            let address = IpAddr::from([127, 0, 0, number]);
            let listener = TcpListener::bind(SocketAddr::new(address, servers.port)).unwrap();
            let refusals = servers.refusals.clone();
            std::thread::spawn(move || {
                while let Ok((mut stream, peer)) = listener.accept() {
                    let is_refused = refusals.lock().unwrap().contains(&(address, peer.ip()));
                    crate::support::web::answer(&mut stream, if is_refused { FAILING } else { HEALTHY });
                }
            });
        }
        servers
    }

    pub fn refuse(&self, server: u8, source: &str) {
        self.refusals.lock().unwrap().insert(([127, 0, 0, server].into(), source.parse().unwrap()));
    }

    pub fn accept_all(&self) {
        self.refusals.lock().unwrap().clear();
    }

    /// A service whose first tier is the server s1 alone.
    pub fn service(&self, count: u8, from: &str) -> String {
        let server = |number| format!("server.s{number} = {{ address = '127.0.0.{number}', tier = {number} }}\n");
        let check = format!("check = {{ kind = 'http', port = {}, every = '100ms', from = {from} }}", self.port);
        format!("[service.'{WWW}']\n{check}\n{}", (1..=count).map(server).collect::<String>())
    }
}

/// A server's views, as in "fra up, nyc down".
pub fn views(server: &Value) -> String {
    let view = |view: &Value| format!("{} {}", view["site"], view["state"]).replace('"', "");
    server["views"].as_array().into_iter().flatten().map(view).collect::<Vec<_>>().join(", ")
}

fn folder(rest: &str) -> Folder {
    let [fra, nyc, sin] = SOURCES;
    Folder::with_plan(&format!(
        "[metrics]\nlisten = '127.0.0.1:0'\n[probe]\nsources = {{ fra = '{fra}', nyc = '{nyc}', sin = '{sin}' }}\n\
         [site.fra]\n[site.nyc]\n[site.sin]\n{rest}"
    ))
}

#[test]
fn a_server_leaves_when_most_sites_see_it_down_and_each_view_is_shown() {
    let servers = PickyServers::start(2);
    servers.refuse(1, SOURCES[0]);
    let folder = folder(&servers.service(2, "'all'"));
    let mut node = folder.serve();
    assert_eq!(ask(node.dns, WWW, None), "127.0.0.1");
    wait_until("all have reported", || views(&folder.json("status")["servers"][0]) == "fra down, nyc up, sin up");

    servers.refuse(1, SOURCES[2]);
    wait_until("it is left out", || ask(node.dns, WWW, None) == "127.0.0.2");
    let explain = format!("explain {WWW} --client 127.0.0.1");
    assert_eq!(views(&folder.json(&explain)["servers"][0]), "fra down, nyc up, sin down");
    for command in ["status", &explain] {
        let text = folder.run(command).stdout;
        assert!(text.contains("down at 2 of 3 (fra: status 503; sin: status 503)"), "{text}");
        assert!(text.contains("SEEN FROM") && text.contains("from all sites  nyc"), "{text}");
    }
    let sample = |from: &str| {
        format!("waypost_server_seen_up{{service=\"www.example.test\",server=\"s1\",site=\"\",from=\"{from}\"}}")
    };
    let metrics = node.metrics();
    assert!(metrics.contains(&(sample("fra") + " 0\n")) && metrics.contains(&(sample("nyc") + " 1\n")), "{metrics}");

    node.process.stop();
    let node = folder.serve();
    assert_eq!(ask(node.dns, WWW, None), "127.0.0.2");
    servers.accept_all();
    wait_until("it is back", || ask(node.dns, WWW, None) == "127.0.0.1");
}

#[test]
fn a_site_that_reaches_nothing_is_set_aside_and_the_authority_checks_in_its_place() {
    let servers = PickyServers::start(3);
    let folder = folder(&servers.service(3, "['nyc']"));
    let mut node = folder.serve();
    (1..=3).for_each(|server| servers.refuse(server, SOURCES[1]));
    node.process.expect("site nyc is set aside");
    let status = folder.json("status");
    assert_eq!(views(&status["servers"][0]), "nyc down, null up");
    assert!(status["sites"][1]["set_aside"].is_string() && folder.run("status").stdout.contains("SET ASIDE"));
    assert!(node.metrics().contains("waypost_site_set_aside{site=\"nyc\"} 1\n"));
    assert_eq!(ask(node.dns, WWW, None), "127.0.0.1");

    servers.accept_all();
    node.process.expect("site nyc is no longer set aside");
    wait_until("the authority has stopped", || views(&folder.json("status")["servers"][0]) == "nyc up");
}

#[test]
fn the_console_shows_each_view_and_a_site_that_is_set_aside() {
    let servers = PickyServers::start(3);
    (1..=3).for_each(|server| servers.refuse(server, SOURCES[1]));
    let world = World::start(folder(&format!("[console]\nlisten = '127.0.0.1:0'\n{}", servers.service(3, "'all'"))));
    let mut visitor = world.visitor();
    let mut page = |path: &str| String::from_utf8(visitor.get(path).body).unwrap();
    let service = format!("/services/{WWW}?client=127.0.0.1");
    wait_until("three views are marked in each of two tables", || page(&service).matches(">set aside<").count() == 6);
    assert!(page(&service).contains("status 503") && page("/map").contains(">set aside<"));
    wait_until("it is an event", || world.admin.get("/events")["items"].to_string().contains("set aside"));
}

#[test]
fn a_reload_that_removes_a_listed_site_is_refused() {
    let servers = PickyServers::start(1);
    let folder = Folder::with_plan(&format!("[site.fra]\n[site.nyc]\n{}", servers.service(1, "['nyc']")));
    let mut node = folder.serve();
    assert_eq!(views(&folder.json("status")["servers"][0]), "nyc silent, null up");
    folder.write("waypost.toml", folder.read("waypost.toml").replace("[site.nyc]\n", ""));
    node.process.signal(nix::sys::signal::Signal::SIGHUP);
    node.process.expect("unknown site `nyc`");
}
