//! One suite for both buses: the same commands on one node with every role, and on a cluster with a node for each.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::json;

use super::world::*;
use crate::edge::world::noise;

const TOKEN: &str = "a-long-token-for-the-encoder";

struct Network<'a> {
    console: &'a Member,
    authorities: Vec<&'a Member>,
    edges: Vec<&'a Member>,
}

#[test]
fn on_the_bus_within_one_process() {
    let node = Member::of(crate::support::node::Folder::with(&format!(
        "[node]\nsite = 'ams'\n[site.ams]\n{AUTHORITY}{EDGE}{CONSOLE}[probe]\n[traffic]"
    )));
    suite(&Network { console: &node, authorities: vec![&node], edges: vec![&node] }, "ams");
}

#[test]
#[ignore = "needs nats-server"]
fn on_nats() {
    let nats = Server::nats();
    let roles = [("fra-console", CONSOLE), ("fra-probe", "[probe]"), ("fra-edge", EDGE), ("nyc-edge", EDGE)];
    let [console, _probe, fra_edge, nyc_edge] = roles.map(|(name, roles)| Member::join(&nats, name, roles));
    let [fra, nyc] = ["fra-dns", "nyc-dns"].map(|name| Member::join(&nats, name, &format!("{AUTHORITY}[traffic]")));
    console.await_calm(6);
    suite(&Network { console: &console, authorities: vec![&fra, &nyc], edges: vec![&fra_edge, &nyc_edge] }, "fra");
    assert!(console.nodes("revision").iter().all(|node| node.ends_with(" 1")));
    assert_eq!(console.folder.json("status --node nyc-dns")["nodes"].as_array().unwrap().len(), 1);
    assert!(console.fail("status --node nyc-dsn").contains("did you mean `nyc-dns`"));
}

fn suite(Network { console, authorities, edges }: &Network<'_>, probed: &str) {
    let is_failing = Arc::new(AtomicBool::new(false));
    let failing = is_failing.clone();
    let origin = Origin::new(move |request, _| match request.word() {
        "/health" => response(if failing.load(SeqCst) { 503 } else { 200 }, "", ""),
        _ => response(200, FRESH, "content"),
    });
    let _spare = Origin::at(([127, 0, 0, 2], origin.address.port()).into(), |_, _, stream| {
        std::io::Write::write_all(stream, &response(200, "", ""))
    });
    let check =
        format!("check = {{ kind = 'http', port = {}, path = '/health', every = '100ms' }}", origin.address.port());
    let servers = format!(
        "{check}\nserver.main = {{ address = '127.0.0.1', site = '{probed}' }}\nserver.spare = {{ address = '127.0.0.2', tier = 2 }}"
    );
    console.push(&format!("{}{}live.final.token = '{TOKEN}'", service(&servers), origin_table(&origin)));
    let answers =
        || Vec::from_iter(std::collections::BTreeSet::from_iter(authorities.iter().map(|node| node.answer(None))));
    assert_eq!(answers(), ["127.0.0.1"]);

    // Signals and drains.
    wait_until("the probe is heard", || console.folder.json("status")["sites"].to_string().contains("live"));
    is_failing.store(true, SeqCst);
    wait_until("all fail over", || answers() == ["127.0.0.2"]);
    assert!(console.run(&format!("explain {WWW} --client 10.0.0.1")).contains("503"));
    is_failing.store(false, SeqCst);
    wait_until("all are back", || answers() == ["127.0.0.1"]);
    console.run("drain main");
    assert_eq!(answers(), ["127.0.0.2"]);
    edges[0].run("undrain main");
    assert_eq!(answers(), ["127.0.0.1"]);

    // The cache.
    let hits = || Vec::from_iter(edges.iter().map(|edge| edge.fetch("/a").is_hit()));
    assert_eq!(console.folder.json(&format!("prefill http://{WWW}/a"))["stored"], edges.len());
    assert!(!hits().contains(&false));
    assert_eq!(console.folder.json(&format!("purge http://{WWW}/a"))["edges"], edges.len());
    assert!(!hits().contains(&true) && !hits().contains(&false));
    assert!(console.fail("purge http://other.test/").contains("is not a host that the edge serves"));

    // Published files, which are longer than a message.
    let large = noise(1, 3 << 20);
    console.folder.write("site/large", &large);
    (0..300).for_each(|n| console.folder.write(&format!("site/small/{n}"), "x".repeat(n)));
    console.run(&format!("publish site http://{WWW}/files/"));
    assert!(
        edges
            .iter()
            .all(|edge| edge.fetch("/files/large").body == large && edge.fetch("/files/small/299").body.len() == 299)
    );
    let last = edges[edges.len() - 1];
    last.folder.write("site/large", "second");
    assert!(last.run(&format!("publish site http://{WWW}/files/")).contains("version 2"));
    assert!(edges.iter().all(|edge| edge.fetch("/files/large").text() == "second"));
    console.run(&format!("published rollback http://{WWW}/files/"));
    assert!(edges.iter().all(|edge| edge.fetch("/files/large").body == large));

    // A folder that was published by itself gives way, at every edge, when the one around it is published again.
    last.folder.write("part/1", "by itself");
    last.run(&format!("publish part http://{WWW}/files/small/"));
    assert!(edges.iter().all(|edge| edge.fetch("/files/small/1").text() == "by itself"));
    assert!(edges.iter().all(|edge| edge.fetch("/files/small/2").text() != "xx"));
    console.folder.write("site/small/1", "with the rest");
    console.run(&format!("publish site http://{WWW}/files/"));
    assert!(edges.iter().all(|edge| edge.fetch("/files/small/1").text() == "with the rest"));
    let refusal = console.fail(&format!("purge http://{WWW}/*"));
    assert!(refusal.contains("--prefix") && !refusal.contains("not reached"), "{refusal}");

    // A live event.
    let push = |line: &str, body: &str| {
        send(last.address("delivering HTTP on "), line, &format!("Host: {WWW}\nAuthorization: Bearer {TOKEN}"), body)
    };
    let segment = "s".repeat(2 << 20);
    assert_eq!(push("PUT /live/final/1.ts", &segment).word(), "201");
    assert_eq!(push("PUT /live/final/a.m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n1.ts\n").word(), "201");
    wait_until("the playlist is there", || edges[0].fetch("/live/final/a.m3u8").text().contains("1.ts"));
    assert!(edges[0].fetch("/live/final/1.ts").text() == segment);
    push("DELETE /live/final/1.ts", "");
    wait_until("the segment is gone", || edges[0].fetch("/live/final/1.ts").word() == "404");

    // The console.
    let api = console.api();
    let status = console.folder.json("status");
    let queries = status["services"][0]["queries"].as_f64().unwrap();
    wait_until("the history has all", || api.total("queries") == queries);
    assert_eq!(api.get("/traffic/queries?q=www.example")["total"], queries as u64);
    // This comes after the count, since a lookup that a node makes of itself is left out of the query log.
    let url = format!("http://{WWW}:{}/page", edges[0].address("delivering HTTP on ").port());
    let site = api.ok("POST /page-check", json!({ "url": url }))["sites"][0].take();
    assert_eq!([&site["site"], &site["loads"][0]["parts"][0]["status"]], [&json!(probed), &json!(200)]);
    assert_eq!([&api.get("/overview")["concerns"], &api.get("/hosts")["total"]], [&json!([]), &json!(1)]);
    console.run("drain spare");
    wait_until("that is recorded", || api.get(&format!("/events?subject={WWW}"))["items"][0]["part"] == "spare");
}
