//! The edge against other people's clients, encoders, authorities and tests.

use std::collections::{BTreeSet, HashMap};
use std::process::Command;

use serde_json::{Value, json};

use super::secure::certify;
use super::streams::TOKEN;
use super::world::*;
use crate::support::host::Host;
use crate::support::node::{AUTHORITY, BINARY, EXAMPLE, Folder, Process, ZONE, addresses};
use crate::support::peer::output;
use crate::support::{ports, wait_until};

pub fn tool(folder: &Folder, line: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("exec {line}")]).current_dir(&folder.0).env("no_proxy", "*");
    command
}

#[test]
#[ignore = "needs curl"]
fn curl_fetches_by_ftp_ftps_and_http2() {
    let listeners = "listen_ftp = '127.0.0.1:0'\nlisten_tls = '127.0.0.1:0'\ncertificates = { chain = 'both.pem' }";
    let folder = Folder::with(&Edge::config(listeners));
    let content = noise(1, 3 * MIB);
    certify(&folder, "both.pem", HOST);
    ["a.bin", "sub/b", "sub/deep/c", "sub-z"].iter().for_each(|name| folder.write(&format!("site/{name}"), &content));
    let edge = Edge::start(folder);
    edge.run("publish site @/pub/");
    let [ftp, https] = ["FTP", "HTTPS"].map(|protocol| edge.listener(protocol).port());
    let curl = |rest: &str| {
        let names = format!("--resolve {HOST}:{ftp}:127.0.0.1 --resolve {HOST}:{https}:127.0.0.1");
        tool(
            &edge.folder,
            &format!("curl -sS -m 20 --cacert both.pem {names} {}", rest.replace('@', &format!("ftp://{HOST}:{ftp}/"))),
        )
    };
    for options in ["", "--ssl-reqd", "--disable-epsv", "--ftp-method nocwd"] {
        assert!(curl(&format!("{options} @{HOST}/pub/a.bin")).output().unwrap().stdout == content, "{options}");
    }
    assert!(curl(&format!("-C 1000 @{HOST}/pub/a.bin")).output().unwrap().stdout == content[1000..]);
    let list = |path: &str| output(&mut curl(&format!("-l @{path}")));
    assert_eq!(
        [list(""), list(&format!("{HOST}/")), list(&format!("{HOST}/pub/"))],
        [&[HOST][..], &["pub"], &["a.bin", "sub", "sub-z"]]
    );
    for refused in [
        format!("-T both.pem @{HOST}/pub/"),
        format!("-Q 'DELE /{HOST}/pub/a.bin' @"),
        "--path-as-is @../../waypost.toml".into(),
        format!("-P 127.0.0.1 @{HOST}/pub/a.bin"),
    ] {
        assert!(!curl(&refused).output().unwrap().status.success(), "{refused}");
    }
    assert_eq!(
        output(&mut curl(&format!(
            "-o got -w '%{{http_version}} %{{size_download}}' https://{HOST}:{https}/pub/a.bin"
        ))),
        ["2 3145728"]
    );
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_pushes_a_stream_and_another_plays_it_through_two_edges() {
    let first = Edge::with(&format!("[origin.'127.0.0.1'.live.a]\ntoken = '{TOKEN}'"));
    let second = Edge::with(&format!("[origin.'127.0.0.1']\nurl = 'http://{}'", first.address));
    let source = "ffmpeg -nostdin -v warning -re -f lavfi -i testsrc=size=160x120:rate=25:duration=10 -c:v libx264 -preset ultrafast -g 25 -method PUT";
    let pushes = [
        format!(
            "-f hls -hls_time 1 -hls_list_size 0 -headers 'Authorization: Bearer {TOKEN}\r\n' http://{}/live/a/s.m3u8",
            first.address
        ),
        format!("-f dash -seg_duration 1 -streaming 1 http://encoder:{TOKEN}@{}/live/a/s.mpd", first.address),
    ];
    let mut encoders = pushes.map(|push| Process::start(tool(&first.folder, &format!("{source} {push}"))));
    wait_until("the stream is on", || first.ask("/live/a/s.m3u8", "Host: 127.0.0.1").text().contains("s1.ts"));
    let play = |options: &str, name: &str| {
        let line =
            format!("ffmpeg -nostdin -v warning {options} -i http://{}/live/a/{name} -f framecrc -", second.address);
        let played = tool(&second.folder, &line).output().unwrap();
        let frames = String::from_utf8_lossy(&played.stdout).lines().filter(|line| line.starts_with("0,")).count();
        (frames, String::from_utf8_lossy(&played.stderr).into_owned())
    };
    assert_eq!(play("-live_start_index 0", "s.m3u8"), (250, String::new()));
    assert!(encoders.iter_mut().all(|encoder| encoder.child.wait().unwrap().success()));
    wait_until("the manifest is complete", || {
        first.ask("/live/a/s.mpd", "Host: 127.0.0.1").text().contains("\"static\"")
    });
    assert_eq!(play("", "s.mpd").0, 250);
}

/// An ACME authority, with a name server of its own.
pub struct Pebble {
    /// Where it sends its challenges.
    pub http: u16,
    ports: [u16; 2],
    names: Folder,
    _processes: [Process; 2],
}

impl Pebble {
    pub fn start(records: &str) -> Self {
        let [directory, management, http] = [(); 3].map(|()| ports::port());
        let names = Folder::with(&format!("{AUTHORITY}{EXAMPLE}"));
        names.write("example.zone", format!("{ZONE}{records}"));
        certify(&names, "pebble.pem", "localhost");
        let settings = json!({ "pebble": { "listenAddress": format!("127.0.0.1:{directory}"), "managementListenAddress": format!("127.0.0.1:{management}"),
            "certificate": "pebble.pem", "privateKey": "pebble.pem", "httpPort": http, "tlsPort": http } });
        names.write("pebble.json", settings.to_string());
        let dns = names.serve();
        let mut command = tool(&names, &format!("pebble -config pebble.json -dnsserver {}", dns.dns));
        command.env("PEBBLE_VA_NOSLEEP", "1").env("PEBBLE_WFE_NONCEREJECT", "0");
        let pebble = Process::start(command);
        let ports = [directory, management];
        wait_until("it listens", || {
            ports.iter().all(|port| std::net::TcpStream::connect(("127.0.0.1", *port)).is_ok())
        });
        Self { http, ports, names, _processes: [pebble, dns.process] }
    }

    /// For `[edge]`.
    pub fn table(&self) -> String {
        let directory = format!("https://localhost:{}/dir", self.ports[0]);
        format!(
            "acme = {{ directory = '{directory}', ca = 'pebble.pem', accept_terms = true, email = 'ops@example.test' }}"
        )
    }

    /// With what it is trusted by, and what its certificates are.
    pub fn furnish(&self, folder: &Folder) {
        folder.write("pebble.pem", self.names.read("pebble.pem"));
        output(&mut tool(
            folder,
            &format!("curl -fsS --cacert pebble.pem -o root.pem https://localhost:{}/roots/0", self.ports[1]),
        ));
    }
}

#[test]
#[ignore = "needs pebble and curl"]
fn pebble_issues_a_certificate_that_outlasts_a_restart() {
    let pebble = Pebble::start("cdn A 127.0.0.1\nimg A 127.0.0.1\n");
    let folder = Folder::with(&format!(
        "[edge]\nlisten = '127.0.0.1:{}'\nlisten_tls = '127.0.0.1:0'\n{}\n\
         [origin.'{HOST}']\naliases = ['img.example.test']\nacme = true\n[origin.'absent.example.test']\nacme = true",
        pebble.http,
        pebble.table()
    ));
    pebble.furnish(&folder);
    let mut edge = Edge::start(folder);
    assert!(edge.process.expect("cannot get a certificate for absent.example.test").contains("must reach this edge"));
    edge.process.expect("got a certificate for cdn.example.test");
    drop(pebble);
    let edge = Edge::start(edge.crash());
    let port = edge.listener("HTTPS").port();
    let line = format!(
        "curl -sS --cacert root.pem --resolve img.example.test:{port}:127.0.0.1 https://img.example.test:{port}/"
    );
    assert_eq!(output(&mut tool(&edge.folder, &line)), ["404 Not Found: there is nothing at this path"]);
}

/// The suite's origin listens on every address, so all runs in a namespace.
#[test]
#[ignore = "needs root, Node.js, and npm's http-cache-tests at WAYPOST_CACHE_TESTS"]
fn the_cache_tests_that_fail_are_the_ones_that_the_manual_lists() {
    let suite = std::env::var("WAYPOST_CACHE_TESTS").expect("WAYPOST_CACHE_TESTS is set");
    let host = Host::new();
    let folder = Folder::with("[edge]\n[origin.localhost]\nurl = 'http://127.0.0.1:8000'");
    let node = |script: &str| {
        let mut command = host.command(&format!("exec node --no-warnings {script}"));
        let pid = folder.0.path().join("pid");
        command.current_dir(&suite).env("npm_config_pidfile", pid).env("npm_package_config_id", "");
        command.envs([
            ("npm_config_protocol", "http"),
            ("npm_config_port", "8000"),
            ("npm_config_base", "http://localhost:8080"),
        ]);
        command
    };
    let mut origin = Process::start(node("server/server.mjs"));
    origin.expect("Listening on");
    let mut command = host.command(&format!("exec {BINARY} serve"));
    command.current_dir(&folder.0);
    let mut edge = Process::start(command);
    edge.expect("waypost is ready");
    assert_eq!(addresses(&edge.log, "delivering HTTP on ")[0].port(), 8080);
    let read = |script| -> Value { serde_json::from_slice(&node(script).output().unwrap().stdout).unwrap() };
    let results = read("cli.mjs");
    let tests = read(
        "-e 'import(\"./tests/index.mjs\").then(all => console.log(JSON.stringify(all.default.flatMap(suite => suite.tests))))'",
    );
    let tests: HashMap<&str, &Value> =
        tests.as_array().unwrap().iter().map(|test| (test["id"].as_str().unwrap(), test)).collect();

    fn passes(id: &str, tests: &HashMap<&str, &Value>, results: &Value) -> bool {
        let mut needed = tests[id]["depends_on"].as_array().into_iter().flatten();
        results[id] == true && needed.all(|other| passes(other.as_str().unwrap(), tests, results))
    }
    let mut failed = BTreeSet::new();
    let scores = ["required", "optimal"].map(|kind| {
        let all = tests
            .iter()
            .filter(|(_, test)| test["kind"].as_str().unwrap_or("required") == kind && test["browser_only"] != true);
        let (good, bad): (Vec<&str>, Vec<&str>) = all.map(|(id, _)| *id).partition(|id| passes(id, &tests, &results));
        failed.extend(bad.iter().copied());
        (good.len(), good.len() + bad.len())
    });
    let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/benchmarks.md")).unwrap();
    let listed: BTreeSet<&str> = manual.split('`').filter(|word| tests.contains_key(word)).collect();
    let differing: Vec<String> =
        failed.symmetric_difference(&listed).map(|id| format!("{id}: {}", results[id])).collect();
    assert!(differing.is_empty(), "{scores:?}\n{}", differing.join("\n"));
    assert!(matches!(scores, [(140.., 157), (65.., 86)]), "{scores:?}");
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_fills_degrades_to_passing_through() {
    let content = noise(2, 3 * MIB);
    let served = content.clone();
    let origin = Origin::new(move |request, _| file(request, FRESH, "a", &served));
    let folder = Folder::with(&Edge::config(&format!("memory = '1 MiB'\n{}", origin.table())));
    let script = format!("mkdir data && mount -t tmpfs -o size=4m tmpfs data && exec {BINARY} serve");
    let mut edge = Edge::started_by(tool(&folder, &format!("unshare --mount sh -c '{script}'")), folder);
    for name in ["/a", "/b", "/c", "/a", "/b"] {
        assert!(edge.get(name).body == content, "{name}");
    }
    edge.process.expect("passes through");
}

#[test]
#[ignore = "needs root"]
fn what_root_stored_is_served_and_changed_by_the_nodes_user() {
    let origin = Origin::new(|_, _| response(200, FRESH, "a"));
    let mut edge = Edge::before(&origin);
    edge.folder.write("site/b", "b");
    edge.run("publish site @/pub/");
    edge.get("/a");
    edge.process.stop();
    let folder = edge.crash();
    folder.write("waypost.toml", folder.read("waypost.toml") + "[node]\nuser = 'nobody'");
    output(&mut tool(&folder, "chmod 755 ."));
    let edge = Edge::start(folder);
    assert!(edge.get("/a").is_hit());
    edge.run("purge @/ --prefix");
    edge.folder.write("site/c", "c");
    edge.run("publish site @/pub/");
    assert_eq!([edge.get("/pub/b").text(), edge.get("/pub/c").text()], ["b", "c"]);
}
