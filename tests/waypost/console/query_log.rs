//! The query log's search, the links that lead to it, and its file.

use std::net::{SocketAddr, UdpSocket};

use serde_json::Value;

use super::world::World;
use crate::support::node::{EXAMPLE, Folder, addresses};
use crate::support::{PATIENCE, dns};

fn world() -> World {
    let roles = "[authority]\nlisten = ['127.0.0.1:0', '[::1]:0']\n[traffic]\n[console]\nlisten = '127.0.0.1:0'\n";
    World::start(Folder::with(&format!("{roles}{EXAMPLE}")))
}

fn ask_from(client: &str, server: SocketAddr, names: impl IntoIterator<Item = impl AsRef<str>>) {
    let socket = UdpSocket::bind((client, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    for name in names {
        socket.send_to(&dns::query(name.as_ref(), None), server).unwrap();
        dns::receive(&socket);
    }
}

/// The target of the link whose text is `label`.
fn link(page: &str, label: &str) -> String {
    let before = page.split_once(&format!(">{label}</a>")).unwrap_or_else(|| panic!("no {label} in {page}")).0;
    before.rsplit_once("href=\"").unwrap().1.split('"').next().unwrap().replace("&amp;", "&")
}

#[test]
fn a_search_goes_by_address_by_prefix_and_by_whole_labels() {
    let world = world();
    let server = world.node.dns;
    ask_from("127.9.9.2", server, ["a.example.test."]);
    ask_from("127.9.9.20", server, ["ba.example.test."]);
    ask_from("127.9.10.2", server, ["a.example.test.canonical.com."]);
    ask_from("::1", addresses(&world.node.process.log, "answering DNS on ")[1], ["x.a.example.test."]);
    for (search, clients) in [
        ("127.9.9.2", "127.9.9.2"),
        ("::ffff:127.9.9.2", "127.9.9.2"),
        ("127.9.9.0/24", "127.9.9.2 127.9.9.20"),
        ("127.9.9.16/28", "127.9.9.20"),
        ("127.9.1", ""),
        ("127.9.10.", "127.9.10.2"),
        ("0:0::1", "::1"),
        ("::/64", "::1"),
        ("A.Example.test", "127.9.9.2 ::1"),
        ("test.", "127.9.9.2 127.9.9.20 ::1"),
        ("refused", "127.9.10.2"),
        ("nonical.com", ""),
        ("ba.example", "127.9.9.20"),
        ("ba.example.", ""),
        ("ba", "127.9.9.20"),
    ] {
        let listing = world.admin.get(&format!("/traffic/queries?q={search}"));
        let mut found: Vec<_> =
            listing["items"].as_array().unwrap().iter().flat_map(|it| it["client"].as_str()).collect();
        found.sort_by_key(|client| client.parse::<std::net::IpAddr>().unwrap());
        assert_eq!(found.join(" "), clients, "{search}");
    }
}

#[test]
fn a_click_on_a_client_or_a_network_shows_its_queries_and_no_others() {
    let world = world();
    ask_from("127.9.9.2", world.node.dns, ["two.example.test."]);
    ask_from("127.9.9.20", world.node.dns, ["twenty.example.test."]);
    let mut visitor = world.visitor();
    let page = visitor.get("/traffic");
    let of_client = visitor.get(&link(page.text(), "127.9.9.2"));
    assert!(of_client.text().contains("two.example.test") && !of_client.text().contains("twenty.example.test"));
    let of_network = visitor.get(&link(page.text().split_once("id=\"clients\"").unwrap().1, "Its queries"));
    assert!(of_network.text().contains("two.example.test") && of_network.text().contains("twenty.example.test"));
}

#[test]
fn the_query_logs_csv_has_every_row() {
    let world = world();
    ask_from("127.0.0.1", world.node.dns, (0..5000).map(|number| format!("n{number}.example.test.")));
    let mut visitor = world.visitor();
    let download = link(visitor.get("/queries?offset=50").text(), "CSV");
    let file = visitor.get(&download);
    assert_eq!(file.text().lines().count(), 1 + 5000);
    assert!(file.text().contains(",n0.example.test,") && file.text().contains(",n4999.example.test,"));

    let rows = |query: &str| {
        let file = world.admin.raw(&format!("GET /traffic/queries{query}"), "Accept: text/csv", &Value::Null);
        file.text().lines().count() - 1
    };
    assert_eq!(["", "?limit=7", "?limit=3000", "?offset=4990"].map(rows), [5000, 7, 3000, 10]);
    assert_eq!(world.admin.get("/traffic/queries?limit=4294967295")["items"].as_array().unwrap().len(), 1000);
}
