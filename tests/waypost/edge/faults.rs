use std::fs;
use std::io::{Read, Write};

use nix::sys::signal::Signal;

use super::world::*;
use crate::support::node::{AUTHORITY, EXAMPLE, Folder};
use crate::support::{ports, wait_until};

fn echo() -> Origin {
    Origin::new(|request, _| response(200, FRESH, [request.word().as_bytes(), &request.body].concat()))
}

#[test]
fn what_two_servers_might_read_differently_is_refused() {
    let origin = echo();
    let edge = Edge::before(&origin);
    let many: String = (0..200).map(|number| format!("X-{number}: 1\n")).collect();
    let long = format!("GET /{}", "a".repeat(9000));
    let cases = [
        ("POST /", "Content-Length: 3\nTransfer-Encoding: chunked", "400"),
        ("POST /", "Content-Length: 3\nContent-Length: 4", "400"),
        ("POST /", "Content-Length: +3", "400"),
        ("POST /", "Transfer-Encoding: gzip, chunked", "400"),
        ("POST /", "Transfer-Encoding : chunked", "400"),
        ("GET /", "X: 1\n folded", "400"),
        ("GET /", "Host: cdn.example.test\nHost: b.test", "400"),
        ("GET /", "Host: cdn.example.test/x", "400"),
        ("GET /a/../b", "", "400"),
        ("GET /a/%2e%2E/b", "", "400"),
        ("GET /a/..%2fb", "", "400"),
        ("GET /a/..;/b", "", "400"),
        ("GET /a%5c..%5cb", "", "400"),
        ("GET /a%00", "", "400"),
        (&long, "", "414"),
        ("GET /", &many, "431"),
        ("GET /", &format!("X: {}", "a".repeat(100_000)), "431"),
    ];
    for (line, fields, status) in cases {
        let reply = edge.call(line, fields).finish();
        assert_eq!(
            (reply.word(), reply.field("cache-status")),
            (status, "Waypost; detail=malformed"),
            "{line:.20} {fields:.60}"
        );
    }
    assert_eq!(edge.send(format!("GET / HTTP/1.1\r\nHost: {HOST}\nX: 1\r\n\r\n")).finish().word(), "400");
    assert_eq!(origin.count(), 0);
    for body in ["3\nabc\r\n0\r\n\r\n", "3\r\nabcd\r\n0\r\n\r\n", "0x3\r\nabc\r\n0\r\n\r\n", "fffffffffffffffff\r\n"] {
        let request =
            [head("POST / HTTP/1.1", &format!("Host: {HOST}\nTransfer-Encoding: chunked")), body.into()].concat();
        assert_eq!(edge.send(request).finish().word(), "400", "{body:?}");
    }
    assert!(origin.requests().iter().all(|request| !request.is_whole));
}

#[test]
fn requests_follow_each_other_on_one_connection() {
    let origin = echo();
    let edge = Edge::before(&origin);
    let request = |line: &str, fields: &str| head(&format!("{line} HTTP/1.1"), &format!("Host: {HOST}\n{fields}"));
    let chunked =
        [request("GET /2", "Transfer-Encoding: chunked"), "2;x=y\r\nab\r\n0\r\nTrailer: 1\r\n\r\n".into()].concat();
    let mut call = edge
        .send([request("GET /1", ""), chunked, request("PUT /3", "Content-Length: 1\nExpect: 100-continue")].concat());
    assert_eq!([(); 2].map(|()| call.head().read_body(&mut call.0).text().to_owned()), ["/1", "/2ab"]);
    assert_eq!(call.head().word(), "100");
    call.0.get_mut().write_all(b"c").unwrap();
    assert_eq!(call.finish().text(), "/3c");
    assert_eq!(edge.get("/2").text(), "/2", "a GET with a body fills nothing");
}

#[test]
fn random_damage_to_a_request_never_stops_the_edge() {
    let origin = echo();
    let edge = Edge::before(&origin);
    let fields = format!(
        "Host: {HOST}\nRange: bytes=1-18446744073709551615\nCache-Control: max-stale=\"9\", min-fresh=1\nTransfer-Encoding: chunked"
    );
    let samples = [
        [head("POST /a?b=%41 HTTP/1.1", &fields), "1\r\na\r\n0\r\n\r\n".into()].concat(),
        head("GET http://cdn.example.test/é HTTP/1.0", fields.split("\nT").next().unwrap()),
    ];
    let mut random = fastrand::Rng::with_seed(8);
    for _ in 0..400 {
        let mut bytes = random.choice(&samples).unwrap().clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            bytes[at] = if random.bool() { random.u8(..) } else { *random.choice(b"\r\n :-/?%9\"").unwrap() };
        }
        let mut call = edge.send(bytes);
        let _ = call.0.get_ref().shutdown(std::net::Shutdown::Write).and_then(|()| call.0.read_to_end(&mut Vec::new()));
    }
    let mut edge = edge;
    assert_eq!((edge.get("/well").text(), edge.process.stop()), ("/well", Some(0)));
    edge.process.expect("stopp");
    assert!(!edge.process.log.contains("panicked"), "{}", edge.process.log);
}

#[test]
fn slow_clients_are_dropped_and_connections_are_limited() {
    let origin = echo();
    let edge = Edge::with(&format!("client_timeout = '100ms'\n{}", origin.table()));
    assert_eq!(edge.send("GET / HTTP/1.1\r\nHo").finish().word(), "408");
    assert_eq!(edge.send("").0.read(&mut [0]).unwrap(), 0);
    assert_eq!(edge.call("POST /", "Content-Length: 5").finish().word(), "400");

    let edge = Edge::with(&format!("connections_per_client = 2\n{}", origin.table()));
    let held = [edge.send(""), edge.send("")];
    assert_eq!(edge.send("").finish().word(), "503");
    drop(held);
    wait_until("they have gone", || edge.status()["connections"] == 0);
    assert_eq!((edge.get("/a").word(), edge.status()["connections_refused"].as_u64()), ("200", Some(1)));
}

#[test]
fn a_loop_is_detected_but_one_edge_may_stand_behind_another() {
    let origin = echo();
    let mut inner = Edge::before(&origin);
    let table = |edge: &Edge| format!("[origin.'{HOST}']\nurl = 'http://{}'\n", edge.address);
    let outer = Edge::with(&table(&inner));
    assert_eq!(outer.get("/a").text(), "/a");
    inner.folder.write("waypost.toml", Edge::config(&table(&outer)));
    inner.process.signal(Signal::SIGHUP);
    inner.process.expect("reloaded");
    assert_eq!([outer.get("/b").word(), inner.get("/b").word()], ["508"; 2]);
}

#[test]
fn the_backup_answers_for_an_origin_that_is_dead_silent_or_failing() {
    let backup = echo();
    let failing = Origin::new(|_, _| response(503, "", ""));
    let dead = echo();
    let silent = ports::listener();
    dead.stop();
    for (address, alone, put) in
        [(dead.address, "502", "200"), (silent.local_addr().unwrap(), "504", "504"), (failing.address, "503", "503")]
    {
        let table = |name| format!("[origin.'{name}']\nurl = 'http://{address}'\ntimeout = '500ms'\n");
        let spare = format!("backup = 'http://{}/spare/'\n", backup.address);
        let edge = Edge::with(&format!("{}{spare}{}{spare}{}", table(HOST), table("put.test"), table("alone.test")));
        assert_eq!(edge.get("/a").text(), "/spare/a");
        assert_eq!(edge.ask("/a", "Host: alone.test").word(), alone);
        assert_eq!(edge.put("/a", "Host: put.test", "x").word(), put, "a body that was sent is not sent again");
    }
}

#[test]
fn a_torn_file_is_never_served() {
    let origin = Origin::new(|request, _| match request.word() {
        "/small" => response(200, FRESH, noise(1, 5000)),
        "/tagged" => file(request, FRESH, "v", &noise(2, 2 * MIB)),
        _ => response(200, FRESH, noise(3, 2 * MIB)),
    });
    let all_are_right = |edge: &Edge| {
        [("/small", 1, 5000), ("/tagged", 2, 2 * MIB), ("/bare", 3, 2 * MIB)]
            .iter()
            .all(|(path, seed, size)| edge.get(path).body == noise(*seed, *size))
    };
    let edge = Edge::before(&origin);
    assert!(all_are_right(&edge));
    wait_until("all is on disk", || edge.cached_files().len() == 7);
    let files = edge.cached_files();
    let folder = edge.crash();
    for (at, path) in files.iter().enumerate() {
        let mut bytes = fs::read(path).unwrap();
        match bytes.len() {
            ..2000 => {}
            length if at % 2 == 0 => bytes[length - 1] ^= 1,
            length => bytes.truncate(length / 2),
        }
        fs::write(path, bytes).unwrap();
    }
    assert!(all_are_right(&Edge::start(folder)));
}

#[test]
fn a_disk_that_cannot_be_written_degrades_to_passing_through() {
    let body = noise(4, 12 * MIB);
    let whole = response(200, FRESH, &body);
    let origin = Origin::new(move |_, _| whole.clone());
    let folder = Folder::with(&Edge::config(&format!("memory = '1 MiB'\n{}", origin.table())));
    folder.write("data/cache", "a file in the folder's place");
    let mut edge = Edge::start(folder);
    assert!(edge.get("/a").body == body && edge.get("/a").body == body);
    edge.process.expect("passes through");
    assert!(edge.status()["disk_fault"].is_string());
    edge.run("purge @ --prefix");
}

#[test]
fn folders_of_a_later_release_are_refused_untouched() {
    for name in ["cache/purges.json", "published/folders.json", "live/format.json"] {
        let folder = Folder::with(&Edge::config(""));
        let path = format!("data/{name}");
        folder.write(&path, "{\"version\": 99}");
        let ran = folder.run("serve");
        assert_eq!((ran.code, ran.stderr.contains("use a newer release")), (1, true), "{name}");
        assert_eq!(folder.read(&path), "{\"version\": 99}");
    }
}

#[test]
fn a_stop_finishes_the_replies_in_hand() {
    let gate = Gate::default();
    let opened = gate.clone();
    let origin = Origin::new(move |_, _| {
        opened.pass();
        response(200, FRESH, "late")
    });
    let mut edge = Edge::before(&origin);
    let call = edge.call("GET /a", "");
    wait_until("the origin is asked", || origin.count() == 1);
    edge.process.signal(Signal::SIGTERM);
    wait_until("it no longer listens", || std::net::TcpStream::connect(edge.address).is_err());
    gate.open();
    assert_eq!(call.finish().text(), "late");
    assert!(edge.process.child.wait().unwrap().success());
    assert!(Edge::start(edge.folder).get("/a").is_hit());
}

#[test]
fn the_access_log_keeps_a_clients_text_as_text_and_is_reopened() {
    let origin = echo();
    let mut edge = Edge::with(&format!("access_log = 'access.log'\n{}", origin.table()));
    edge.ask("/a?b", "User-Agent: \"é\\");
    wait_until("it is logged", || !edge.folder.read("access.log").is_empty());
    let line = edge.folder.read("access.log");
    assert!(
        line.starts_with("127.0.0.1 - - [")
            && line.ends_with(" +0000] \"GET /a?b HTTP/1.1\" 200 4 \"-\" \"\\x22\\xC3\\xA9\\x5C\"\n"),
        "{line}"
    );
    fs::remove_file(edge.folder.0.path().join("access.log")).unwrap();
    edge.process.signal(Signal::SIGHUP);
    edge.process.expect("reloaded");
    edge.get("/next");
    wait_until("it is logged anew", || edge.folder.read("access.log").contains("/next"));

    let edge = Edge::with(&format!("access_log = 'access.log'\naccess_log_format = 'json'\n{}", origin.table()));
    edge.ask("/a", "Referer: \"");
    wait_until("it is logged", || edge.folder.read("access.log").ends_with('\n'));
    let line: serde_json::Value = serde_json::from_str(&edge.folder.read("access.log")).unwrap();
    assert!(line["host"] == HOST && line["referer"] == "\"" && line["status"] == 200 && line["hit"] == false);
}

#[test]
fn a_connections_round_trip_reaches_steering() {
    let service = "[service.'www.example.test'.server]\na = { address = '127.0.0.2', site = 'a' }\nb = { address = '127.0.0.3', site = 'b' }";
    let edge = Edge::with(&format!(
        "{AUTHORITY}{EXAMPLE}[node]\nsite = 'a'\n[measure]\npassive = true\n[site.a]\n[site.b]\n{service}"
    ));
    assert_eq!(edge.get("/").field("cache-status"), "Waypost-a; detail=unknown-host");
    wait_until("it is measured", || {
        edge.run("explain www.example.test --client 127.0.0.1")["servers"][0]["score"]["latency_source"] == "measured"
    });
}

#[test]
fn mistakes_in_the_configuration_are_named() {
    let cases = [
        ("[origin.'a.test']\nurl = 'a.test:80'", "`url` is `\"a.test:80\"`; it must be a URL"),
        ("[origin.'a.test']\nurl = 'http://me:secret@a.test'", "`url` holds an `@`"),
        ("[origin.a.test]\nurl = 'http://a.test'", "quote the name: [origin.\"a.test\"]"),
        ("[origin.'a.test']\n[origin.'b.test']\naliases = ['A.test.']", "`a.test` already names the origin at"),
        ("[origin.'a.test']\npath_hosts = ['b.tset']\n[origin.'b.test']", "did you mean `b.test`?"),
        ("[origin.'a.test'.path.images]", "`images` is not the start of a path"),
        ("[origin.'a.test'.live.final]", "the event has no source"),
        ("[origin.'a.test'.live.final]\ntoken = 'short'", "the token must be text of 12 to 255"),
        ("[origin.'a.test']\nacme = true", "add an [edge.acme] table"),
        ("listen_tls = '127.0.0.1:0'", "`listen_tls` has no certificate"),
        ("certificates = [{ chain = 'example.zone' }]", "there is no PEM certificate"),
        ("memory = 256", "it must be a size of 1 MiB or more"),
    ];
    for (rest, expected) in cases {
        let ran = Folder::with(&Edge::config(rest)).run("check");
        assert!(
            ran.code == 2 && ran.stderr.contains(expected) && !ran.stderr.contains("secret"),
            "{rest}: {}",
            ran.stderr
        );
    }
}

#[test]
fn a_refusal_of_one_request_does_not_end_the_stored_copy() {
    let stale = format!("{STALE}, stale-if-error=600");
    let origin = Origin::new(move |_, before| response([200, 429, 502][before], &stale, "body"));
    let edge = Edge::before(&origin);
    assert_eq!([(); 3].map(|()| edge.get("/a").word().to_owned()), ["200", "429", "200"]);
}

#[test]
fn redirects_lead_through_the_edge_and_slashes_evade_no_rule() {
    let origin = Origin::new(|request, _| response(302, &format!("{FRESH}\nLocation: {}", request.field("x-to")), ""));
    let url = format!("http://{}/site", origin.address);
    let edge = Edge::with(&format!("[origin.'{HOST}']\nurl = '{url}'\npath.'/a/'.cache = false"));
    for (to, seen) in [("/site/b", "/b"), (&format!("{url}/b?c"), "/b?c"), ("/site//other.test", "/site//other.test")] {
        assert_eq!(edge.ask("//a/x", &format!("X-To: {to}")).field("location"), seen);
    }
    assert_eq!(
        edge.ask(&format!("/{HOST}/a/x"), "Host: localhost\nX-To: /site/b").field("location"),
        format!("/{HOST}/b")
    );
}

#[test]
fn a_popular_body_is_the_same_from_its_second_copy_and_a_changed_file_fails_if_match() {
    let body = noise(5, 100_000);
    let whole = response(200, FRESH, &body);
    let edge = Edge::before(&Origin::new(move |_, _| whole.clone()));
    assert!((0..40).all(|_| edge.get("/a").body == body) && edge.ask("/a", "Range: bytes=7-").body == body[7..]);
    let tags = ["old", "new"].map(|text| {
        edge.folder.write("site/b", text);
        edge.run("publish site @/pub/");
        edge.get("/pub/b").field("etag").to_owned()
    });
    assert_eq!(tags.map(|tag| edge.ask("/pub/b", &format!("If-Match: {tag}")).word().to_owned()), ["412", "200"]);
}
