//! A command that cannot do what was meant says so.

use serde_json::json;

use super::world::*;
use crate::console::world::{EDGE, World};

fn origin() -> Origin {
    Origin::new(|request, _| match request.word() {
        "/map.xml" => {
            let urls = format!("<url><loc>https://{HOST}/a</loc></url><url><loc>http://{HOST}/a/..%2fb</loc></url>");
            response(200, FRESH, format!("<urlset xmlns='http://www.sitemaps.org/schemas/sitemap/0.9'>{urls}</urlset>"))
        }
        "/by-agent" => response(200, &format!("{FRESH}\nVary: User-Agent"), ""),
        "/events" => response(200, &format!("{FRESH}\nContent-Type: text/event-stream"), ""),
        _ => response(200, FRESH, ""),
    })
}

#[test]
fn a_purge_or_prefill_that_would_have_no_effect_is_refused_or_warned_of() {
    let origin = origin();
    let event = "live.final.token = 'a-long-enough-secret'";
    let edge = Edge::with(&format!("{}query = 'ignore'\n{event}", origin.table()));
    edge.folder.write("site/a", "a");
    edge.run("publish site @/pub/");
    let cases = [
        ("purge https://@/*", 1, "purge `cdn.example.test/` as a prefix (--prefix)"),
        ("purge @/img/* --prefix", 1, "purge `cdn.example.test/img/` as a prefix"),
        ("purge @/*.css", 1, "not a wildcard"),
        ("purge @/a*b", 0, "warning: `*` was taken as it stands"),
        ("purge @/img/", 0, "warning: that was one object"),
        ("purge @/a?v= --prefix", 0, "end it before the `?`"),
        ("purge @/pub/a", 0, "`waypost published remove` takes"),
        ("publish site @/live/final/", 0, "are not served, since the event `final` is"),
        (
            "prefill https://@/a",
            1,
            "no `listen_tls`, so no client could get that copy; prefill `http://cdn.example.test/a`",
        ),
        ("prefill @/img/*", 1, "--spider"),
        ("prefill @/map.xml", 1, "https://cdn.example.test/a: the edge has no `listen_tls`"),
        ("prefill @/map.xml", 1, "has a `.` or `..` segment"),
        ("prefill @/by-agent", 0, "it varies by `user-agent`"),
        ("prefill @/events", 1, "it is an endless stream"),
    ];
    for (command, code, told) in cases {
        let ran = edge.folder.run(&command.replace('@', HOST));
        let output = ran.stdout + &ran.stderr;
        assert!(ran.code == code && output.contains(told), "{command}: {} {output}", ran.code);
    }
    edge.get("/*");
    assert!(edge.run("purge @/%2A")["warnings"].is_null() && !edge.get("/*").is_hit());
}

#[test]
fn the_api_refuses_and_warns_as_the_commands_do() {
    let origin = origin();
    let world = World::with(&format!("{EDGE}{}", origin.table()));
    for (route, path, told) in [("POST /purge", "/*", "prefix"), ("POST /prefills", "/a", "listen_tls")] {
        let (status, problem) = world.admin.call(route, json!({ "url": format!("https://{HOST}{path}") }));
        assert!(status == 422 && problem.to_string().contains(told), "{status} {problem}");
    }
    let purged = world.admin.ok("POST /purge", json!({ "url": format!("http://{HOST}/img/") }));
    assert!(purged["warnings"][0].as_str().unwrap().starts_with("that was one object"));
}
