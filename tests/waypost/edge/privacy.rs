//! Nothing that was made for one visitor is given to another.

use std::collections::HashMap;
use std::io::Write;
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use super::http2::Http2;
use super::world::*;
use crate::support::wait_until;

const MODIFIED: &str = "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT";

/// An origin that logs in connections, as IIS does. `SCHEME hello` is challenged, and then `SCHEME NAME` logs in.
fn windows_origin() -> (Origin, Arc<Mutex<Vec<TcpStream>>>) {
    let states = Mutex::new(HashMap::new());
    let logged_in = Arc::new(Mutex::new(Vec::new()));
    let noted = logged_in.clone();
    let origin = Origin::streaming(move |request, _, stream| {
        let mut states = states.lock().unwrap();
        let state: &mut String = states.entry(stream.peer_addr()?).or_default();
        match request.field("authorization").split_once(' ') {
            Some((_, "hello")) => *state = "challenged".into(),
            Some((_, user)) if state == "challenged" => {
                *state = user.into();
                noted.lock().unwrap().push(stream.try_clone()?);
            }
            _ => {}
        }
        stream.write_all(&match state.as_str() {
            "" | "challenged" => response(401, "WWW-Authenticate: NTLM", "who?"),
            user => response(200, FRESH, user),
        })
    });
    (origin, logged_in)
}

/// Another request on the connection of an earlier one.
fn ask_on(call: &mut Call, line: &str, fields: &str) -> String {
    let host = if fields.starts_with("Host: ") { String::new() } else { format!("Host: {HOST}") };
    call.0.get_mut().write_all(&head(&format!("{line} HTTP/1.1"), &format!("{host}\n{fields}"))).unwrap();
    call.head().read_body(&mut call.0).text().into()
}

fn log_in(edge: &Edge, scheme: &str, user: &str) -> Call {
    let mut call = edge.send("");
    assert_eq!(ask_on(&mut call, "GET /page", &format!("Authorization: {scheme} hello")), "who?");
    assert_eq!(ask_on(&mut call, "GET /page", &format!("Authorization: {scheme} {user}")), user);
    call
}

/// Whether the other end has closed it.
pub fn is_closed(stream: &TcpStream) -> bool {
    let flags = nix::libc::MSG_PEEK | nix::libc::MSG_DONTWAIT;
    match socket2::SockRef::from(stream).recv_with_flags(&mut [std::mem::MaybeUninit::uninit()], flags) {
        Ok(length) => length == 0,
        Err(error) => error.kind() != std::io::ErrorKind::WouldBlock,
    }
}

#[test]
fn a_connection_that_is_logged_in_belongs_to_its_visitor_alone() {
    let (origin, logged_in) = windows_origin();
    let edge = Edge::with(&format!("{}[origin.'other.test']\nurl = 'http://{}'", origin.table(), origin.address));
    for scheme in ["NTLM", "Negotiate", "nEGOTIATE", "Kerberos"] {
        let mut alice = log_in(&edge, scheme, "alice");
        assert_eq!(edge.get("/page").word(), "401", "{scheme}");
        let mut bob = log_in(&edge, scheme, "bob");
        for line in ["GET /next", "GET /next", "POST /form"] {
            assert_eq!([ask_on(&mut alice, line, ""), ask_on(&mut bob, line, "")], ["alice", "bob"]);
            assert_eq!(edge.call(line, "").finish().word(), "401");
        }
        assert_eq!(ask_on(&mut alice, "GET /next", "Host: other.test"), "who?", "a login is for one site");
    }
    wait_until("their connections have gone with them", || logged_in.lock().unwrap().iter().all(is_closed));
    assert!(edge.folder.run(&format!("prefill http://{HOST}/next")).stdout.contains("401"));
}

#[test]
fn a_login_at_the_backup_is_as_private() {
    let (backup, _) = windows_origin();
    let failing = Origin::new(|_, _| response(503, "", ""));
    let edge = Edge::with(&format!("{}backup = 'http://{}'", failing.table(), backup.address));
    let mut alice = log_in(&edge, "NTLM", "alice");
    assert_eq!(edge.get("/page").word(), "401");
    assert_eq!(ask_on(&mut alice, "GET /next", ""), "alice");
}

#[tokio::test]
async fn the_streams_of_one_http2_connection_share_its_login_with_no_other() {
    let (origin, _) = windows_origin();
    let edge = Edge::before(&origin);
    let alice = Http2::connect(&edge).await;
    assert_eq!(alice.text("GET /page", "authorization: NTLM hello").await, "who?");
    assert_eq!(alice.text("GET /page", "authorization: NTLM alice").await, "alice");
    let at_once = tokio::join!(alice.text("GET /a", ""), alice.text("GET /b", ""), alice.text("POST /c", ""));
    assert_eq!(<[String; 3]>::from(at_once), ["alice"; 3]);
    assert_eq!(Http2::connect(&edge).await.text("GET /a", "").await, "who?");
}

const KEY_FIELDS: [&str; 6] =
    ["x-api-key", "x_api_key", "ocp-apim-subscription-key", "x-vault-token", "x-session-id", "cf-access-jwt-assertion"];

/// It greets the holder of a cookie or a key. The request's `X-Say` has the response's status and fields, parted by `|`.
fn greeter() -> Origin {
    Origin::new(|request, _| {
        let (status, fields) = request.field("x-say").split_once('|').unwrap_or(("200", ""));
        let user: String =
            ["cookie", "authorization"].iter().chain(&KEY_FIELDS).map(|name| request.field(name)).collect();
        match request.field("if-modified-since") {
            "" => response(status.parse().unwrap(), &fields.replace('|', "\n"), format!("hello {user}")),
            _ => response(304, "", ""),
        }
    })
}

#[test]
fn what_was_fetched_with_a_cookie_is_stored_only_if_it_is_for_everyone() {
    let origin = greeter();
    let edge = Edge::with(&format!(
        "{}default_ttl = '1h'\npath.'/same/'.default_ttl = '1h'\npath.'/q/'.query = 'sort'",
        origin.table()
    ));
    let is_shared = |path: &str, who: &str, said: &str| {
        let path = format!("/{}", path.replace('#', &fastrand::u64(..).to_string()));
        edge.ask(&path, &format!("{who}\nX-Say: {said}"));
        edge.ask(&path, &format!("Cache-Control: max-stale\nX-Say: {said}")).text().contains("alice")
    };
    let personal = [
        ("#", "200|Content-Type: text/html"),
        ("#", "200|"),
        ("q/#", "200|Content-Type: application/json"),
        ("#.css", "200|Content-Type: text/html"),
        ("#.ts", "200|Content-Type: text/html"),
        ("#.ts", "200|Content-Type: application/octet-stream"),
        ("#.m3u8", "200|Content-Type: audio/mpegurl"),
        ("#", "200|Content-Type: application/pdf"),
        ("#", "301|Location: /alice"),
        ("#", &format!("404|Content-Type: image/png|{MODIFIED}")),
        ("#", &format!("200|{MODIFIED}")),
        ("#", &format!("200|Cache-Control: no-cache|{MODIFIED}")),
        ("#", "200|Cache-Control: stale-while-revalidate=60"),
    ];
    for (path, said) in personal {
        assert!(!is_shared(path, "Cookie: alice", said), "{path} {said}");
    }
    for field in KEY_FIELDS {
        assert!(!is_shared("#", &format!("{field}: alice"), "200|"), "{field}");
    }
    assert!(!is_shared("#", "Authorization: alice", "200|Cache-Control: must-revalidate"));
    let for_everyone = [
        ("#", "200|Content-Type: image/png"),
        ("#", "200|Content-Type: Text/CSS; charset=utf-8"),
        ("#.m4s", "200|Content-Type: video/iso.segment"),
        ("#", "200|Cache-Control: max-age=60"),
        ("#", "200|Cache-Control: public"),
        ("same/#", "200|Content-Type: text/html"),
    ];
    for (path, said) in for_everyone {
        assert!(is_shared(path, "Cookie: alice", said), "{path} {said}");
    }
}

#[test]
fn the_page_for_strangers_is_kept_for_them_and_not_given_to_one_with_a_cookie() {
    let origin = greeter();
    let edge = Edge::with(&format!("{}default_ttl = '1h'", origin.table()));
    let greetings = ["Cookie: alice", "", "Cookie: bob"].map(|who| edge.ask("/", who).text().to_owned());
    assert_eq!(greetings, ["hello alice", "hello ", "hello bob"]);
    assert!(edge.ask("/", "Sec-Fetch-User: ?1\nUser-Agent: a\nX-Request-Id: 1").is_hit());
    edge.ask("/setup.zip", "X-Say: 200|Content-Type: application/zip");
    assert!(edge.ask("/setup.zip", "Cookie: alice").is_hit());
}

#[test]
fn those_who_wait_for_a_page_with_no_lifetime_get_their_own() {
    let gate = Gate::default();
    let opened = gate.clone();
    let origin = Origin::new(move |request, _| {
        opened.pass();
        response(200, "", request.field("cookie"))
    });
    let edge = Edge::with(&format!("{}default_ttl = '1h'", origin.table()));
    let first = [edge.call("GET /a", "Cookie: alice"), edge.call("GET /b", "")];
    wait_until("the origin is asked", || origin.count() == 2);
    let waiting = [edge.call("GET /a", ""), edge.call("GET /b", "Cookie: bob")];
    wait_until("all are connected", || edge.status()["connections"] == 4);
    gate.open();
    assert_eq!(first.map(|call| call.finish().text().to_owned()), ["alice", ""]);
    assert_eq!(waiting.map(|call| call.finish().text().to_owned()), ["", "bob"]);
}

#[test]
fn a_response_without_vary_does_not_stand_for_the_variants_that_have_it() {
    let origin = Origin::new(|request, _| match (request.field("origin"), request.word()) {
        ("", _) => response(200, FRESH, ""),
        (asker, "/forgetful") => response(200, &format!("{FRESH}\nAccess-Control-Allow-Origin: {asker}"), ""),
        (asker, _) => response(200, &format!("{FRESH}\nVary: Origin\nAccess-Control-Allow-Origin: {asker}"), ""),
    });
    let edge = Edge::before(&origin);
    for path in ["/font", "/forgetful"] {
        for asker in ["http://a.test", "", "http://a.test", "http://b.test", ""] {
            let fields = if asker.is_empty() { String::new() } else { format!("Origin: {asker}") };
            assert_eq!(edge.ask(path, &fields).field("access-control-allow-origin"), asker, "{path}");
        }
    }
    assert_eq!(origin.count(), 6, "each variant is fetched once");
}

#[test]
fn variants_are_told_apart_by_every_field_that_matters_for_as_long_as_it_does() {
    let origin = Origin::new(|request, before| match (request.word(), before) {
        ("/packed", _) if request.field("accept-encoding") == "gzip" => {
            response(200, &format!("{FRESH}\nContent-Encoding: gzip"), "")
        }
        ("/changed", 0) => response(200, &format!("{STALE}\nETag: \"a\"\nVary: User-Agent"), ""),
        _ => response(200, FRESH, ""),
    });
    let edge = Edge::before(&origin);
    edge.ask("/packed", "Accept-Encoding: gzip");
    assert_eq!(edge.get("/packed").field("content-encoding"), "");
    let hits = ["a", "a", "b"].map(|agent| edge.ask("/changed", &format!("User-Agent: {agent}")).is_hit());
    assert_eq!(hits, [false, false, true]);
}

#[test]
fn no_spelling_of_a_field_that_is_not_in_the_key_reaches_the_origin() {
    let origin = greeter();
    let names = ["X_Forwarded_Host", "X-Forwarded_Proto", "X-Host", "X-Original-URI", "X-HTTP-Method"];
    Edge::before(&origin).ask("/", &names.map(|name| format!("{name}: chosen\n")).concat());
    assert!(!origin.requests()[0].head.contains("chosen"), "{:?}", origin.requests());
}

#[test]
fn the_missing_slices_of_a_strangers_file_are_not_fetched_with_a_visitors_cookie() {
    let origin = Origin::new(|request, _| {
        let letter = if request.field("cookie").is_empty() { b's' } else { b'a' };
        file(request, "Content-Type: application/pdf", "same", &vec![letter; 40 * MIB])
    });
    let edge = Edge::with(&format!("{}default_ttl = '1h'", origin.table()));
    assert_eq!(edge.ask("/terms.pdf", "Range: bytes=0-0").text(), "s");
    let range = format!("Range: bytes={0}-{0}", 39 * MIB);
    edge.ask("/terms.pdf", &format!("{range}\nCookie: alice"));
    assert_eq!(edge.ask("/terms.pdf", &range).text(), "s");
}
