//! Two consoles.

use serde_json::{Value, json};

use super::world::*;
use crate::console::world::{Mailbox, PASSWORD, Visitor};

/// Returns the account's id.
pub fn bill_by_the_query_and_byte(api: &Api) -> i64 {
    api.ok(
        "PUT /price-lists/all",
        json!({ "prices": { "currency": "EUR", "per_million_queries": "1", "per_gigabyte": "1" } }),
    );
    let details = json!({ "name": "Acme", "steering": true, "delivery": true, "invoice_email": "pay@example.test" });
    let terms = json!({ "state": "active", "domains": [WWW], "price_list": "all", "private_networks": true });
    api.ok("POST /accounts", json!({ "details": details, "terms": terms }))["id"].as_i64().unwrap()
}

#[test]
#[ignore = "needs nats-server"]
fn either_console_can_be_lost_and_each_thing_is_done_once() {
    let mut nats = Server::nats();
    let mail = Mailbox::new(0);
    let roles =
        format!("{CONSOLE}{}alerts = {{ mail = 'noc@example.test', wait = '0s', every = '0s' }}\n", mail.table());
    let [mut first, second] = ["fra-console", "nyc-console"].map(|name| Member::join(&nats, name, &roles));
    let dns = Member::join(&nats, "fra-dns", AUTHORITY);
    first.push(&service("server.a.address = '127.0.0.1'"));
    let one = first.api();
    let other = Api { address: second.address("console on http://"), ..one.clone() };
    let link = first.run("invite ops@example.test --role admin");
    assert_eq!(other.get("/revisions")["total"], 1);
    let link = link[link.find("/join").unwrap()..].trim();
    wait_until("the other has the link", || Visitor::new(other.address).get(link).word() == "200");
    Visitor::new(other.address).post(link, &[("password", PASSWORD)]);

    let tokens = |api: &Api| (0..15).for_each(|_| _ = api.token_for(json!({ "name": "a", "role": "viewer" })));
    std::thread::scope(|scope| drop([&one, &other].map(|api| scope.spawn(|| tokens(api)))));
    wait_until("both have all", || one.get("/tokens") == other.get("/tokens") && one.get("/tokens")["total"] == 31);

    // Of two pushes at once, one is taken.
    second
        .folder
        .write("plan.toml", first.folder.read("plan.toml").replace("server.a.address", "ttl = 7\nserver.a.address"));
    first
        .folder
        .write("plan.toml", first.folder.read("plan.toml").replace("server.a.address", "ttl = 8\nserver.a.address"));
    let codes = std::thread::scope(|scope| {
        [&first.folder, &second.folder]
            .map(|folder| scope.spawn(|| folder.run("push plan.toml").code))
            .map(|it| it.join().unwrap())
    });
    assert!(codes.contains(&0), "{codes:?}");

    let account = bill_by_the_query_and_byte(&one);
    (0..25).for_each(|_| _ = dns.answer(None));
    wait_until("the other has the counts", || other.total("queries") == 25.0);
    first.kill();
    wait_until("the other tells of it", || {
        mail.letters().iter().any(|letter| letter.contains("node fra-console: silent"))
    });
    let invoice = other.ok(&format!("POST /accounts/{account}/invoices"), Value::Null);
    assert_eq!(other.get("/invoices/1")["usage"]["queries"], 25, "{invoice}");
    first.start();
    let one = Api { address: first.address("console on http://"), ..one };
    wait_until("it is mailed", || mail.letters().iter().any(|letter| letter.contains("Invoice 1")));
    wait_until("both have it", || one.get("/invoices") == other.get("/invoices") && one.total("queries") == 25.0);

    // Without the bus one can log in and look, but change nothing.
    nats.kill();
    let mut visitor = Visitor::new(one.address);
    assert_eq!(visitor.post("/login", &[("email", "ops@example.test"), ("password", PASSWORD)]).word(), "303");
    wait_until("it says so", || visitor.get("/nodes").text().contains("NATS server can be reached"));
    assert_eq!(one.call("DELETE /tokens/2", Value::Null).0, 503);

    std::fs::remove_dir_all(nats.folder.0.path().join("store")).unwrap();
    nats.start();
    let third = Member::join(&nats, "sin-console", CONSOLE);
    let third = Api { address: third.address("console on http://"), ..one };
    wait_until("a new console has that login", || {
        third.call("GET /audit", Value::Null).1["items"][0]["action"] == "log_in"
    });
    assert_eq!(third.get("/invoices"), other.get("/invoices"));
    assert_eq!(mail.letters().iter().filter(|letter| letter.contains("Subject: Invoice 1")).count(), 1);
}

#[test]
#[ignore = "needs nats-server"]
fn a_backup_is_restored_once_the_consoles_stream_is_gone() {
    let nats = Server::nats();
    let mut console = Member::join(&nats, "fra-console", CONSOLE);
    let api = console.api();
    console.run("backup kept");
    api.token_for(json!({ "name": "later", "role": "viewer" }));
    console.process().stop();

    let mut server = std::net::TcpStream::connect(nats.address).unwrap();
    let request =
        "CONNECT {\"verbose\":false}\r\nSUB done 1\r\nPUB $JS.API.STREAM.DELETE.WAYPOST_CONSOLE done 0\r\n\r\n";
    std::io::Write::write_all(&mut server, request.as_bytes()).unwrap();
    let mut lines = std::io::BufRead::lines(std::io::BufReader::new(server)).map(Result::unwrap);
    assert!(lines.find(|line| line.contains("stream_delete_response")).unwrap().contains("\"success\":true"));
    let folder = console.folder.0.path();
    std::fs::remove_dir_all(folder.join("data/console")).unwrap();
    std::fs::rename(folder.join("kept/console"), folder.join("data/console")).unwrap();

    console.start();
    let other = Member::join(&nats, "nyc-console", CONSOLE);
    let api = Api { address: other.address("console on http://"), ..api };
    wait_until("the other has the backup's", || api.call("GET /tokens", Value::Null).1["total"] == 1);
}

#[test]
#[ignore = "needs nats-server"]
fn a_node_that_ran_alone_brings_its_accounts_and_plan_and_a_second_such_is_refused() {
    let nats = Server::nats();
    let empty = Member::join(&nats, "sin-1", &format!("{AUTHORITY}{CONSOLE}"));
    let [mut fra, mut nyc] = ["fra-1", "nyc-1"]
        .map(|name| Member::of(crate::support::node::Folder::with(&format!("[node]\nname = '{name}'\n{CONSOLE}"))));
    let [token, _] = [&fra, &nyc].map(|node| node.api().token);
    fra.push(&service("server.a.address = '127.0.0.1'"));
    for node in [&mut fra, &mut nyc] {
        node.folder.write("waypost.toml", node.folder.read("waypost.toml") + &nats.table());
        node.start();
    }
    wait_until("the plan is everywhere", || empty.answer(None) == "127.0.0.1");
    assert_eq!(Api { address: empty.address("console on http://"), token }.get("/revisions")["total"], 1);
    assert!(nyc.fail("token create --role admin").contains("has other accounts than the cluster"));
}
