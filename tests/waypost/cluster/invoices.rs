//! Invoices where the figures come from several nodes, or lie in ClickHouse.

use history::records::DAY;
use serde_json::{Value, json};

use super::relay::{Proxy, Spoiling};
use super::world::*;
use crate::console::world::Mailbox;
use crate::support::node::Folder;

const TOO_MANY_PARTS: Spoiling = Spoiling::Refuse { status: 500, code: 252 };

/// Returns the API of the first console. Account 1 has the name, and pays a fee each day.
fn start_billing(console: &Member) -> Api {
    console.push(&service("server.a.address = '127.0.0.1'"));
    let api = console.api();
    let prices = json!({ "currency": "EUR", "period": "day", "fee": "10", "per_million_queries": "1000000" });
    api.ok("PUT /price-lists/daily", json!({ "prices": prices }));
    let details = json!({ "name": "Acme", "steering": true, "invoice_email": "pay@example.test" });
    let terms = json!({ "state": "active", "domains": [WWW], "price_list": "daily", "private_networks": true });
    api.ok("POST /accounts", json!({ "details": details, "terms": terms }));
    api
}

/// Stops a console, and makes it as if billing had begun three midnights ago.
fn backdate(console: &mut Member) {
    console.process().stop();
    let database = rusqlite::Connection::open(console.folder.0.path().join("data/console/console.sqlite")).unwrap();
    database.execute("UPDATE accounts SET billed_until = (billed_until / ?1 - 3) * ?1", [DAY]).unwrap();
}

fn api_at(console: &Member, api: &Api) -> Api {
    Api { address: console.address("console on http://"), token: api.token.clone() }
}

fn billed_queries(api: &Api) -> Vec<u64> {
    let numbers = 1..=api.get("/invoices")["total"].as_u64().unwrap();
    numbers.map(|number| api.get(&format!("/invoices/{number}"))["usage"]["queries"].as_u64().unwrap()).collect()
}

fn invoice_now(api: &Api) {
    wait_until("an invoice is made", || api.call("POST /accounts/1/invoices", Value::Null).0 == 200);
}

fn two_consoles_bill_once(history: &str) {
    let nats = Server::nats();
    let mailbox = Mailbox::new(0);
    let roles = format!("{CONSOLE}{}{history}", mailbox.table());
    let mut consoles = ["fra-console", "nyc-console"].map(|name| Member::join(&nats, name, &roles));
    let authorities = ["fra-dns", "nyc-dns"].map(|name| Member::join(&nats, name, AUTHORITY));
    consoles[0].await_calm(4);
    let api = start_billing(&consoles[0]);
    wait_until("both have the account", || api_at(&consoles[1], &api).call("GET /accounts/1", Value::Null).0 == 200);
    consoles.iter_mut().for_each(backdate);
    consoles.iter_mut().for_each(Member::start);
    let apis = consoles.each_ref().map(|console| api_at(console, &api));
    wait_until("each past day has its invoice", || apis.iter().all(|api| billed_queries(api) == [0, 0, 0]));

    // Both consoles are asked at once, straight after the last query.
    consoles[0].await_calm(4);
    authorities.iter().for_each(|node| (0..20).for_each(|_| assert_eq!(node.answer(None), "127.0.0.1")));
    std::thread::scope(|scope| apis.iter().for_each(|api| _ = scope.spawn(move || invoice_now(api))));
    wait_until("both have all", || apis.iter().all(|api| billed_queries(api) == [0, 0, 0, 40, 0]));
    let is_mailed = |number| !apis[0].get(&format!("/invoices/{number}"))["mailed"].is_null();
    wait_until("all are mailed", || (1..=5).all(is_mailed));
    assert_eq!(mailbox.letters().iter().filter(|letter| letter.contains("Subject: Invoice")).count(), 5);
}

#[test]
#[ignore = "needs nats-server"]
fn two_consoles_with_their_own_histories_bill_each_period_and_query_once() {
    two_consoles_bill_once("");
}

#[test]
#[ignore = "needs clickhouse-server and nats-server"]
fn two_consoles_with_clickhouse_bill_each_period_and_query_once() {
    let servers = Server::clickhouse::<1>();
    two_consoles_bill_once(&history_table(&servers));
}

#[test]
#[ignore = "needs clickhouse-server and nats-server"]
fn no_invoice_is_made_while_figures_wait_for_clickhouse() {
    let nats = Server::nats();
    for cluster in [String::new(), nats.table()] {
        let [server] = Server::clickhouse();
        let proxy = Proxy::to(server.address);
        let node = Member::of(Folder::with(&format!("{AUTHORITY}{CONSOLE}{cluster}{}", proxy.table())));
        let api = start_billing(&node);
        (0..10).for_each(|_| assert_eq!(node.answer(None), "127.0.0.1"));
        wait_until("the first are written", || api.total("queries") == 10.0);

        proxy.spoil("INSERT", TOO_MANY_PARTS);
        (0..5).for_each(|_| assert_eq!(node.answer(None), "127.0.0.1"));
        assert_eq!(api.call("POST /accounts/1/invoices", Value::Null).0, 503);
        wait_until("status tells why", || node.run("status").contains("not today"));
        proxy.mend();
        invoice_now(&api);
        assert_eq!(billed_queries(&api), [15]);
    }
}

#[test]
#[ignore = "needs nats-server"]
fn no_invoice_is_made_while_a_running_node_cannot_hand_in_its_figures() {
    let nats = Server::nats();
    let mut console = Member::join(&nats, "fra-console", CONSOLE);
    let dns = Member::join(&nats, "fra-dns", AUTHORITY);
    console.await_calm(2);
    let api = start_billing(&console);
    wait_until("the authority knows the account", || dns.folder.read("data/cluster/plan.json").contains("owners"));

    // With a file in the place of its spool, the authority's counts wait in its memory.
    let [spool, aside] = ["data/outlet/figures", "aside"].map(|name| dns.folder.0.path().join(name));
    std::fs::rename(&spool, &aside).and_then(|()| std::fs::write(&spool, "")).unwrap();
    (0..10).for_each(|_| assert_eq!(dns.answer(None), "127.0.0.1"));
    backdate(&mut console);
    console.start();
    let api = api_at(&console, &api);
    let (status, problem) = api.call("POST /accounts/1/invoices", Value::Null);
    assert!(status == 503 && problem["detail"].to_string().contains("fra-dns"), "{problem}");
    wait_until("status tells why", || console.run("status").contains("FAULT    invoicing"));
    assert_eq!(api.get("/invoices")["total"], 0);

    std::fs::remove_file(&spool).and_then(|()| std::fs::rename(&aside, &spool)).unwrap();
    invoice_now(&api);
    assert_eq!(billed_queries(&api), [0, 0, 0, 10]);
}
