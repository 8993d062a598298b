//! What passes between a visitor and an origin beside a plain response: streams, hints, lengths and failures.

use std::future::poll_fn;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::http2::{Http2, text_of};
use super::outside::tool;
use super::privacy::is_closed;
use super::world::*;
use crate::support::node::{BINARY, Folder, addresses};
use crate::support::{PATIENCE, wait_until, web};

/// It starts a body and says no more. The request's `X-Say` has the response's fields, parted by `|`.
fn endless_origin() -> (Origin, Arc<Mutex<Vec<TcpStream>>>) {
    let streams = Arc::new(Mutex::new(Vec::new()));
    let noted = streams.clone();
    let origin = Origin::streaming(move |request, _, stream| {
        noted.lock().unwrap().push(stream.try_clone()?);
        stream.write_all(&head("HTTP/1.1 200 OK", &request.field("x-say").replace('|', "\n")))?;
        stream.write_all(b"1\r\nx\r\n")
    });
    (origin, streams)
}

const EVENTS: &str = "X-Say: Transfer-Encoding: chunked|Content-Type: text/event-stream";

#[test]
fn an_endless_response_is_closed_when_its_visitor_leaves() {
    let (origin, streams) = endless_origin();
    let edge = Edge::with(&format!("{}default_ttl = '1h'\ntimeout = '1h'", origin.table()));
    let requests = [
        ("GET /events", EVENTS),
        ("GET /events", &format!("{EVENTS}|{FRESH}")),
        ("GET /radio", "X-Say: Transfer-Encoding: chunked|Content-Type: audio/mpeg"),
        ("GET /huge", "X-Say: Content-Length: 999999999"),
        ("POST /chat", &format!("{EVENTS}\nContent-Length: 1")),
    ];
    let calls = requests.map(|(line, fields)| {
        let mut call = edge.call(line, fields);
        call.0.get_mut().write_all(if line.starts_with("POST") { b"?" } else { b"" }).unwrap();
        let is_stored = call.head().field("cache-status").contains("stored");
        assert!(!(is_stored && fields.contains("event-stream")), "events are no cache object");
        // Data that is left unread would make the close a reset, which is easier to notice.
        assert!(call.0.read(&mut [0; 100]).unwrap() > 0);
        call
    });
    assert_eq!(streams.lock().unwrap().iter().filter(|stream| !is_closed(stream)).count(), 5);
    drop(calls);
    wait_until("the origin's connections are closed", || streams.lock().unwrap().iter().all(is_closed));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn an_endless_response_is_closed_when_its_http2_stream_is_reset() {
    let (origin, streams) = endless_origin();
    let edge = Edge::with(&format!("{}timeout = '1h'", origin.table()));
    let client = Http2::connect(&edge).await;
    let (response, mut upload) = client.start("GET /events", EVENTS, true).await;
    assert_eq!(response.await.unwrap().into_body().data().await.unwrap().unwrap(), "x");
    upload.send_reset(h2::Reason::CANCEL);
    wait_until("the origin's connection is closed", || streams.lock().unwrap().iter().all(is_closed));
}

#[tokio::test]
async fn a_request_without_a_body_states_its_length_where_a_body_is_usual() {
    let origin = Origin::new(|request, _| {
        response(200, "", [request.field("content-length"), request.field("transfer-encoding")].concat())
    });
    let edge = Edge::before(&origin);
    let client = Http2::connect(&edge).await;
    for (line, framing) in [("POST /", "0"), ("PUT /", "0"), ("PATCH /", "0"), ("GET /", ""), ("DELETE /", "")] {
        assert_eq!(client.text(line, "").await, framing, "{line}");
        assert_eq!(edge.call(line, "").finish().text(), framing, "{line}");
    }
    for (body, framing) in [("", "0"), ("x", "chunked")] {
        let (response, mut upload) = client.start("POST /", "", false).await;
        upload.send_data(body.into(), true).unwrap();
        assert_eq!(text_of(response.await.unwrap().into_body()).await, framing);
        assert_eq!(origin.requests().pop().unwrap().text(), body);
    }
}

#[tokio::test]
async fn interim_responses_are_passed_on_at_once_and_not_stored() {
    let gate = Gate::default();
    let opened = gate.clone();
    let origin = Origin::streaming(move |_, _, stream| {
        stream.write_all(&head("HTTP/1.1 102 Processing", ""))?;
        stream.write_all(&head("HTTP/1.1 103 Early Hints", "Link: </a.css>; rel=preload\nKeep-Alive: 5"))?;
        opened.pass();
        stream.write_all(&response(200, FRESH, "page"))
    });
    let edge = Edge::before(&origin);
    let mut calls = [edge.call("GET /a", ""), edge.call("POST /b", "Content-Length: 1")];
    calls[1].0.get_mut().write_all(b"?").unwrap();
    for call in &mut calls {
        assert_eq!(call.head().word(), "102");
        let hint = call.head();
        assert_eq!([hint.word(), hint.field("link"), hint.field("keep-alive")], ["103", "</a.css>; rel=preload", ""]);
    }
    gate.open();
    assert!(calls.into_iter().all(|call| call.finish().text() == "page"));
    let hit = edge.get("/a");
    assert!(hit.is_hit() && hit.word() == "200" && hit.field("link").is_empty());
    assert_eq!(edge.send(head("GET /old HTTP/1.0", &format!("Host: {HOST}"))).head().word(), "200");

    let client = Http2::connect(&edge).await;
    let (mut response, mut upload) = client.start("PUT /c", "expect: 100-continue\ncontent-length: 1", false).await;
    for status in [100, 102, 103] {
        let interim = tokio::time::timeout(PATIENCE, poll_fn(|context| response.poll_informational(context))).await;
        assert_eq!(interim.unwrap().unwrap().unwrap().status(), status);
        if status == 100 {
            upload.send_data("?".into(), true).unwrap();
        }
    }
    assert_eq!(text_of(response.await.unwrap().into_body()).await, "page");
}

#[test]
fn a_backup_that_serves_for_a_failing_origin_is_logged_and_counted() {
    let origin = Origin::new(|request, _| response(if request.word() == "/bad" { 503 } else { 200 }, "", "origin"));
    let backup = Origin::new(|_, _| response(200, "", "backup"));
    let metrics = "[metrics]\nlisten = '127.0.0.1:0'";
    let mut edge = Edge::with(&format!("{}backup = 'http://{}'\n{metrics}", origin.table(), backup.address));
    assert_eq!([edge.get("/bad").text(), edge.get("/bad").text()], ["backup"; 2]);
    edge.process.expect("fails: it said 503 Service Unavailable, so the backup is asked");
    let page = web::request(addresses(&edge.process.log, "metrics on http://")[0], "GET /metrics");
    for (name, value) in [("backup_responses_total", 2), ("origin_errors_total", 2), ("origin_failed", 1)] {
        assert!(page.contains(&format!("edge_{name}{{host=\"{HOST}\"}} {value}\n")), "{page}");
    }
    assert!(edge.folder.run("status").stdout.contains("the origin fails: it said 503"));
    assert_eq!(edge.get("/good").text(), "origin");
    edge.process.expect("responds again");
    backup.stop();
    assert_eq!(edge.get("/bad").word(), "503");
    edge.process.expect("the backup of cdn.example.test");
}

/// A port whose queue is full, so that it drops each new connection's packets without a word.
struct Silent {
    address: SocketAddr,
    _sockets: (Socket, TcpStream),
}

impl Silent {
    fn at(address: SocketAddr) -> Self {
        let listener = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
        listener.bind(&address.into()).and_then(|()| listener.listen(0)).unwrap();
        let address = listener.local_addr().unwrap().as_socket().unwrap();
        Self { address, _sockets: (listener, TcpStream::connect(address).unwrap()) }
    }
}

#[tokio::test]
async fn silent_and_closed_addresses_do_not_keep_a_connection_from_a_good_one() {
    let silent = Silent::at(([127, 0, 0, 1], 0).into());
    let [closed, good] = [(); 2].map(|()| Origin::new(|_, _| Vec::new()));
    closed.stop();
    let connect = async |addresses: &[SocketAddr]| {
        let sources = [[127, 0, 0, 9].into()];
        let connecting = net::tcp::connect_to_any(addresses.to_vec(), &sources);
        tokio::time::timeout(Duration::from_secs(20), connecting).await.unwrap()
    };
    let stream = connect(&[silent.address, closed.address, silent.address, good.address]).await.unwrap();
    assert_eq!(stream.peer_addr().unwrap(), good.address);
    assert_eq!(stream.local_addr().unwrap().ip().to_string(), "127.0.0.9");
    assert_eq!(connect(&[closed.address; 3]).await.unwrap_err().kind(), std::io::ErrorKind::ConnectionRefused);
}

#[test]
#[ignore = "needs root, and IPv6 on loopback"]
fn an_origin_whose_ipv6_address_is_silent_is_reached_by_ipv4() {
    let origin = Origin::new(|_, _| response(200, "", "reached"));
    let port = origin.address.port();
    let _silent = Silent::at((std::net::Ipv6Addr::LOCALHOST, port).into());
    let folder = Folder::with(&Edge::config(&format!("[origin.'{HOST}']\nurl = 'http://both.test:{port}'")));
    folder.write("hosts", "::1 both.test\n127.0.0.1 both.test\n");
    let script = format!("mount --bind hosts /etc/hosts && exec {BINARY} serve");
    let edge = Edge::started_by(tool(&folder, &format!("unshare --mount sh -c '{script}'")), folder);
    assert_eq!(edge.get("/").text(), "reached");
}
