//! A page check through an edge that speaks HTTPS.

use serde_json::{Value, json};

use super::world::*;
use crate::edge::secure::certify;
use crate::edge::world::{FRESH, Origin, response};
use crate::support::node::{Folder, Node, addresses};

/// A node with an HTTPS edge before `origin`. It trusts the edge's certificate, which is for `WWW` alone.
fn secure_world(origin: &Origin) -> World {
    let console = "[site.fra]\n[node]\nsite = 'fra'\n[probe]\n[console]\nlisten = '127.0.0.1:0'\n";
    let tls = "listen_tls = '127.0.0.1:0'\ncertificates = [{ chain = 'edge.pem' }]\n";
    let folder = Folder::with_plan(&format!("{console}{EDGE}{tls}"));
    certify(&folder, "edge.pem", WWW);
    let mut serve = folder.command("serve");
    serve.env("SSL_CERT_FILE", folder.0.path().join("edge.pem"));
    let world = World::around(Node::start(serve), folder);
    for host in [WWW, "shop.example.test"] {
        assert_eq!(world.admin.put("service", host, service("127.0.0.1")).0, 200);
        assert_eq!(world.admin.put("origin", host, json!({ "url": format!("http://{}", origin.address) })).0, 200);
    }
    world
}

fn parts_of(load: &Value) -> &[Value] {
    load["parts"].as_array().unwrap()
}

#[test]
fn a_page_and_its_parts_are_loaded_over_https_and_a_wrong_certificate_is_named() {
    let origin = Origin::new(|request, _| match request.word() {
        "/" => response(200, &format!("{FRESH}\nContent-Type: text/html"), "<link rel=stylesheet href=a.css>"),
        _ => response(200, &format!("{FRESH}\nContent-Type: text/css"), "a { color: red }"),
    });
    let world = secure_world(&origin);
    let port = addresses(&world.node.process.log, "delivering HTTPS on ")[0].port();
    let check = |host: &str| {
        let order = json!({ "url": format!("https://{host}:{port}/"), "twice": true });
        world.admin.ok("POST /page-check", order)["sites"][0]["loads"].take()
    };

    let loads = check(WWW);
    for (load, is_hit) in [(&loads[0], false), (&loads[1], true)] {
        let [page, style] = parts_of(load) else { panic!("{load}") };
        assert_eq!(style["url"], format!("https://{WWW}:{port}/a.css"));
        assert!(page["tls_ms"].as_f64() > Some(0.0), "{page}");
        for part in [page, style] {
            assert_eq!([&part["status"], &part["error"]], [&json!(200), &Value::Null]);
            assert_eq!(part["cache_status"].as_str().unwrap().contains("; hit"), is_hit, "{part}");
        }
    }
    assert!(origin.requests().iter().all(|request| request.field("x-forwarded-proto") == "https"));
    assert_eq!(origin.count(), 2);

    let loads = check("shop.example.test");
    let [page] = parts_of(&loads[0]) else { panic!("{loads}") };
    assert!(page["status"].is_null() && page["error"].as_str().unwrap().starts_with("TLS: "), "{page}");
    assert_eq!(origin.count(), 2);
}
