use std::io::{Read, Write};

use super::world::*;
use crate::support::wait_until;

fn counting(fields: &'static str) -> Origin {
    Origin::new(move |_, before| response(200, fields, format!("body {before}")))
}

#[test]
fn a_second_request_is_a_hit_and_the_origin_learns_who_asked() {
    let origin = counting("Age: 5\nCache-Control: max-age=600\nConnection: X-Hop\nX-Hop: 1");
    let edge = Edge::with(&format!("{}aliases = ['img.example.test']", origin.table()));
    let miss = edge.ask("/a", "X-Forwarded-For: 10.0.0.1\nX-Forwarded-Host: evil.test");
    assert!(
        miss.field("cache-status").starts_with("Waypost; fwd=uri-miss; fwd-status=200; stored; ttl=59"),
        "{miss:?}"
    );
    let hit = edge.ask("/a", "Host: IMG.example.test.:8080");
    assert!(hit.is_hit() && hit.field("age").parse::<u32>().unwrap() >= 5, "{hit:?}");
    assert_eq!((hit.text(), hit.field("x-hop")), ("body 0", ""));
    let head = edge.call("HEAD /a", "").head();
    assert_eq!((head.is_hit(), head.field("content-length")), (true, "6"));

    let asked = &origin.requests()[0];
    let told = ["host", "x-forwarded-for", "via", "x-forwarded-host"].map(|name| asked.field(name));
    assert_eq!(told, [HOST, "10.0.0.1, 127.0.0.1", "1.1 Waypost", ""]);
    wait_until("all is counted", || edge.status()["hosts"][0]["requests"] == 3);
    let host = &edge.status()["hosts"][0];
    assert_eq!(["hits", "bytes", "origin_requests"].map(|name| host[name].as_u64().unwrap()), [2, 12, 1]);
}

#[test]
fn two_hosts_have_two_objects_and_a_path_names_only_a_listed_host() {
    let origin =
        Origin::new(|request, _| response(200, FRESH, format!("{} {}", request.field("host"), request.word())));
    let other = |name| format!("[origin.'{name}']\nurl = 'http://{}'\n", origin.address);
    let edge =
        Edge::with(&format!("{}path_hosts = ['b.test']\n{}{}", origin.table(), other("b.test"), other("c.test")));
    assert_eq!(edge.get("/x").text(), "cdn.example.test /x");
    assert_eq!(edge.ask("/x", "Host: b.test").text(), "b.test /x");
    let by_path = edge.get("/b.test/x");
    assert_eq!((by_path.text(), by_path.is_hit()), ("b.test /x", true));
    assert_eq!(edge.get("/c.test/x").text(), "cdn.example.test /c.test/x");
    assert_eq!(edge.ask("/c.test/x", "Host: 127.0.0.1").text(), "c.test /x");

    let before = origin.count();
    for (line, host) in [
        ("GET /x", "other.test"),
        ("GET /other.test/x", "127.0.0.1"),
        (&format!("GET http://{}/x", origin.address), HOST),
    ] {
        assert_eq!(edge.call(line, &format!("Host: {host}")).finish().word(), "421");
    }
    assert_eq!(edge.call(&format!("CONNECT {}", origin.address), "").finish().word(), "501");
    assert_eq!(origin.count(), before);
}

#[test]
fn variants_are_kept_apart_and_purged_together() {
    let origin = Origin::new(|request, before| {
        let vary = if request.word() == "/star" { "*" } else { "X-Team" };
        response(200, &format!("{FRESH}\nVary: {vary}"), format!("{} {before}", request.field("x-team")))
    });
    let edge = Edge::before(&origin);
    let teams = || ["red", "blue"].map(|team| edge.ask("/a", &format!("X-Team: {team}")).text().to_owned());
    assert_eq!([teams(), teams()], [["red 0", "blue 1"]; 2]);
    // A field that the origin is not shown cannot choose the variant.
    assert_eq!(edge.ask("/a", "X-Team: green\nConnection: X-Team").text(), " 2");
    assert_eq!(edge.ask("/a", "X-Team: green").text(), "green 3");
    edge.run("purge @/a");
    assert_eq!(teams(), ["red 4", "blue 5"]);
    assert_eq!([edge.get("/star").text(), edge.get("/star").text()], [" 0", " 1"]);
}

#[test]
fn a_cookie_goes_only_to_the_client_that_it_was_set_for() {
    let gate = Gate::default();
    let opened = gate.clone();
    let origin = Origin::new(move |request, before| {
        opened.pass();
        let fields = if request.word() == "/stated" { "Cache-Control: public, max-age=60" } else { "" };
        response(200, &format!("{fields}\nSet-Cookie: id={before}"), "page")
    });
    let edge = Edge::with(&format!("{}default_ttl = '1h'", origin.table()));
    let first = edge.call("GET /stated", "");
    wait_until("the origin is asked", || origin.count() == 1);
    let waiting = edge.call("GET /stated", "");
    gate.open();
    assert_eq!(
        [first.finish(), waiting.finish(), edge.get("/stated")].map(|reply| reply.field("set-cookie").to_owned()),
        ["id=0", "", ""]
    );
    assert_eq!([edge.get("/plain").field("set-cookie"), edge.get("/plain").field("set-cookie")], ["id=0", "id=1"]);
}

#[test]
fn a_stale_object_is_revalidated_and_its_fields_are_renewed() {
    let origin = Origin::new(|request, before| {
        file(request, &format!("X-Count: {before}\n{}", if before == 0 { STALE } else { FRESH }), "v1", b"0123456789")
    });
    let edge = Edge::before(&origin);
    edge.get("/a");
    let part = edge.ask("/a", "Range: bytes=2-4");
    assert_eq!((part.word(), part.text(), part.field("content-range")), ("206", "234", "bytes 2-4/10"));
    assert!(part.field("cache-status").contains("fwd=stale; fwd-status=304"));
    let unchanged = edge.ask("/a", "If-None-Match: \"v0\", W/\"v1\"");
    assert_eq!((unchanged.word(), unchanged.field("x-count"), origin.count()), ("304", "1", 2));
    assert_eq!(edge.ask("/a", "Range: bytes=10-").word(), "416");
    assert_eq!(edge.ask("/a", "Range: bytes=2-4\nIf-Range: \"v0\"").text(), "0123456789");
    assert!(edge.ask("/a", "Cache-Control: no-cache").field("cache-status").contains("fwd=request"));
}

#[test]
fn stale_while_revalidate_answers_at_once_and_asks_once() {
    let gate = Gate::default();
    let opened = gate.clone();
    let origin = Origin::new(move |_, before| match before {
        0 => response(200, &format!("{STALE}, stale-while-revalidate=600"), "old"),
        _ => {
            opened.pass();
            response(200, FRESH, "new")
        }
    });
    let edge = Edge::before(&origin);
    assert!((0..4).all(|_| edge.get("/a").text() == "old"));
    gate.open();
    wait_until("the new one is served", || edge.get("/a").text() == "new");
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_stale_copy_stands_in_for_a_failing_origin_unless_it_must_be_revalidated() {
    let origin = Origin::new(|request, before| match before {
        0 => response(200, &format!("{STALE}{}", request.word()[1..].replace('+', ", ")), "copy"),
        _ => response(502, "", "failure"),
    });
    let edge = Edge::before(&origin);
    let paths =
        ["/+stale-if-error=60", "/+stale-if-error=60+must-revalidate", "/+stale-if-error=5", "/", "/+s-maxage=60"];
    let statuses = || paths.map(|path| edge.get(path).word().to_owned());
    assert_eq!(statuses(), ["200"; 5]);
    assert_eq!(statuses(), ["200", "502", "502", "502", "502"]);
    origin.stop();
    assert_eq!(statuses(), ["200", "504", "502", "200", "502"]);
    assert_eq!(edge.get(paths[0]).text(), "copy");
    assert!(edge.get("/never").text().contains("the origin gave no response: connection refused"));
}

#[test]
fn concurrent_misses_make_one_request_and_the_first_client_may_hang_up() {
    let gate = Gate::default();
    let body = noise(1, 3 * MIB);
    let opened = gate.clone();
    let whole = response(200, FRESH, &body);
    let origin = Origin::streaming(move |_, _, stream| {
        stream.write_all(&whole[..1000])?;
        opened.pass();
        stream.write_all(&whole[1000..])
    });
    let edge = Edge::before(&origin);
    let mut calls: Vec<Call> = (0..8).map(|_| edge.call("GET /a", "")).collect();
    let heads: Vec<Message> = calls.iter_mut().map(Call::head).collect();
    assert_eq!(heads.iter().filter(|head| head.field("cache-status").contains("collapsed")).count(), 7);
    let leader = heads.iter().position(|head| head.field("cache-status").contains("stored")).unwrap();
    let mut calls: Vec<_> = calls.into_iter().zip(heads).collect();
    calls.remove(leader).0.0.read_exact(&mut [0; 500]).expect("the body streams before the origin has sent all");
    gate.open();
    assert!(calls.into_iter().all(|(mut call, head)| head.read_body(&mut call.0).body == body));
    assert_eq!((edge.get("/a").is_hit(), origin.count()), (true, 1));
}

#[test]
fn what_is_private_is_never_given_to_one_who_waited() {
    let gate = Gate::default();
    let opened = gate.clone();
    let origin = Origin::new(move |request, _| {
        opened.pass();
        response(
            200,
            if request.word() == "/a" { "Cache-Control: private, max-age=60" } else { FRESH },
            format!("{}{}", request.field("cookie"), request.field("authorization")),
        )
    });
    let edge = Edge::before(&origin);
    let calls = ["a", "b", "c"].map(|who| edge.call("GET /a", &format!("Cookie: {who}")));
    wait_until("all are connected", || edge.status()["connections"] == 3);
    gate.open();
    assert_eq!(calls.map(|call| call.finish().text().to_owned()), ["a", "b", "c"]);
    let texts = ["Authorization: x", "", "Authorization: y", ""].map(|fields| edge.ask("/b", fields).text().to_owned());
    assert_eq!((texts, origin.count()), (["x", "", "y", ""].map(String::from), 6));
}

#[test]
fn a_purge_overtakes_a_fill_and_a_revalidation() {
    for (purge, first) in [("purge @/d/a", 0), ("purge @/d/ --prefix", 0), ("purge @/d/a", 1), ("purge @ --prefix", 1)]
    {
        let gate = Gate::default();
        let opened = gate.clone();
        let origin = Origin::new(move |request, before| match before.cmp(&first) {
            std::cmp::Ordering::Less => file(request, STALE, "old", b"old"),
            std::cmp::Ordering::Equal => {
                opened.pass();
                file(request, FRESH, "old", b"old")
            }
            std::cmp::Ordering::Greater => file(request, FRESH, "new", b"new"),
        });
        let edge = Edge::before(&origin);
        (0..first).for_each(|_| _ = edge.get("/d/a"));
        let early = edge.call("GET /d/a", "");
        wait_until("the origin is asked", || origin.count() == first + 1);
        edge.run(purge);
        assert_eq!(edge.get("/d/a").text(), "new", "{purge}");
        gate.open();
        early.finish();
        assert_eq!(edge.get("/d/a").text(), "new", "{purge}");
    }
}

#[test]
fn the_cache_and_its_purges_survive_a_crash() {
    let origin = counting(FRESH);
    let edge = Edge::before(&origin);
    let paths = ["/img/a", "/img2/a", "/caf%c3%a9", "/kept"];
    paths.iter().for_each(|path| _ = edge.get(path));
    wait_until("all is on disk", || edge.cached_files().len() == 4);
    edge.run("purge @/img/ --prefix");
    edge.run("purge @/café");
    let edge = Edge::start(edge.crash());
    assert_eq!(paths.map(|path| edge.get(path).is_hit()), [false, true, false, true]);
    let ran = edge.folder.run("purge http://cdn.example.tset/a");
    assert_eq!((ran.code, ran.stderr.contains("did you mean `cdn.example.test`?")), (1, true));
}

#[test]
fn an_unsafe_method_passes_through_and_invalidates() {
    let origin = Origin::new(|request, before| match request.head.starts_with("PUT") {
        true => response(201, "Location: other", &request.body),
        false => response(200, FRESH, before.to_string()),
    });
    let edge = Edge::before(&origin);
    let paths = ["/d/a", "/d/other", "/d/kept"];
    paths.iter().for_each(|path| _ = edge.get(path));
    assert_eq!(edge.put("/d/a", "", noise(2, MIB)).body, noise(2, MIB));
    assert_eq!(paths.map(|path| edge.get(path).is_hit()), [false, false, true]);
    assert!(origin.connections() < origin.count(), "connections are pooled");
}

#[test]
fn rules_set_lifetimes_and_shape_the_query() {
    let origin = Origin::new(|request, _| match request.word() {
        "/checked" => file(request, FRESH, "v", b""),
        "/cdn" => response(200, "Cache-Control: no-store\nCDN-Cache-Control: max-age=60", ""),
        path => response(200, "", path),
    });
    let rules = "path.'/s/' = { default_ttl = '1h', query = { except = ['utm_*'] } }\npath.'/s/no/' = { cache = false }\npath.'/checked' = { revalidate = '0s' }";
    let edge = Edge::with(&format!("{}{rules}", origin.table()));
    let is_kept = |path| [edge.get(path), edge.get(path)][1].is_hit();
    assert_eq!(
        ["/a", "/s/a", "/s/no/a", "/%73/no/b", "/checked", "/cdn"].map(is_kept),
        [false, true, false, false, false, true]
    );
    assert_eq!(edge.get("/s/q?b=2&utm_x=1&a=1").text(), "/s/q?a=1&b=2");
    assert!(edge.get("/s/q?a=1&b=2&utm_y=2").is_hit());
    edge.run("purge @/s/q?b=2&a=1");
    assert!(!edge.get("/s/q?a=1&b=2").is_hit());
}

#[test]
fn a_websocket_passes_through() {
    let origin = Origin::streaming(|request, _, stream| {
        assert_eq!((request.field("upgrade"), request.field("sec-websocket-key")), ("websocket", "k"));
        stream
            .write_all(&head("HTTP/1.1 101 X", "Connection: Upgrade\nUpgrade: websocket\nSec-WebSocket-Accept: a"))?;
        std::io::copy(&mut stream.try_clone()?, stream).map(drop)
    });
    let edge = Edge::before(&origin);
    let mut call = edge.call("GET /ws", "Connection: keep-alive, Upgrade\nUpgrade: websocket\nSec-WebSocket-Key: k");
    let reply = call.head();
    assert_eq!((reply.word(), reply.field("upgrade"), reply.field("sec-websocket-accept")), ("101", "websocket", "a"));
    for word in [b"ping", b"pong"] {
        let mut echo = [0; 4];
        call.0.get_mut().write_all(word).and_then(|()| call.0.read_exact(&mut echo)).unwrap();
        assert_eq!(&echo, word);
    }
}
