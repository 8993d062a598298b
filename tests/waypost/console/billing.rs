//! From usage to a paid invoice.

use serde_json::{Value, json};

use super::world::*;
use crate::support::dns::ask;
use crate::support::wait_until;

const DAY: i64 = 86_400;

#[test]
fn usage_is_billed_once_mailed_despite_a_refusal_and_paid_by_callback() {
    let mailbox = Mailbox::new(1);
    let folder = crate::support::node::Folder::with_plan(&format!(
        "[site.fra]\n[traffic]\n{EDGE}[console]\nlisten = '127.0.0.1:0'\nrates = 'rates.csv'\n{}",
        mailbox.table()
    ));
    folder.write("rates.csv", "rank,price\n1,9.50\n");
    folder.write("waypost.toml", folder.read("waypost.toml") + "[zone.'example.com']\nfile = 'example.zone'");
    let world = World::start(folder);
    let own = "www.example.com";
    let prices = json!({ "currency": "eur", "per_million_queries": "100000", "per_gigabyte": "1000000", "per_ranking_request": "0.335", "tax_percent": "10" });
    world.admin.ok("PUT /price-lists/Standard", json!({ "prices": prices }));
    let (_, customer) = world.customer("Acme", json!({ "domains": [own], "price_list": "Standard", "ranking": true }));
    let servers = json!({ "a": { "address": "127.0.0.1" }, "b": { "address": "127.0.0.2" } });
    assert_eq!(customer.put("service", own, json!({ "answers": 2, "server": servers })).0, 200);
    customer.ok("POST /published", json!({ "url": own, "files": [{ "path": "a", "base64": "MTIzNDU2Nzg5MDEy" }] }));
    (0..7).for_each(|_| _ = (ask(world.node.dns, own, None), world.fetch(own, "/a")));
    let first = customer.get("/ranking")["items"][0].take();
    assert_eq!([&first["domain"], &first["price"]], ["example.com", "9.50"]);

    wait_until("all is counted", || customer.total("edge_bytes") == 84.0);
    let invoice_now = || {
        let mut made = (0, Value::Null);
        wait_until("a second has passed", || {
            made = world.admin.call("POST /accounts/1/invoices", Value::Null);
            made.0 == 200
        });
        made.1
    };
    let invoice = invoice_now();
    assert_eq!(invoice["usage"], json!({ "queries": 7, "bytes": 84, "ranking_requests": 1 }));
    assert_eq!([&invoice["charges"]["subtotal"], &invoice["charges"]["total"]], ["1.12", "1.23"]);
    wait_until("it is mailed", || !customer.get("/invoices/1")["mailed"].is_null());
    let [letter] = &mailbox.letters()[..] else { panic!("{:?}", mailbox.letters()) };
    assert!(letter.contains("To: pay@example.test") && letter.contains("Total: 1.23 EUR"), "{letter}");
    assert_eq!(invoice_now()["charges"]["total"], "0.00");

    let processor = world.admin.token_for(json!({ "name": "cards", "role": "payments" }));
    let pay = |reference: &str, amount: &str| {
        processor.call("POST /invoices/1/payment", json!({ "reference": reference, "amount": amount })).0
    };
    assert_eq!([pay("a", "1.22"), pay("a", "1.230"), pay("a", "1.23"), pay("b", "1.23")], [422, 200, 200, 409]);
    assert_eq!(processor.call("GET /invoices", Value::Null).0, 403);
    world.admin.ok("PUT /price-lists/Standard", json!({ "prices": { "currency": "USD" } }));
    let later = customer.get("/invoices/1");
    assert!(later["charges"] == invoice["charges"] && later["paid"].is_string());
}

#[test]
fn each_period_that_has_ended_gets_one_invoice_across_restarts() {
    let world = World::with("");
    world
        .admin
        .ok("PUT /price-lists/daily", json!({ "prices": { "currency": "JPY", "period": "day", "fee": "1000" } }));
    world.customer("Acme", json!({ "price_list": "daily" }));
    wait_until("the history has begun", || world.admin.get("/events")["total"] == 1);
    let mut folder = world.crash();
    // As if it had been approved at noon, three days ago.
    let database = rusqlite::Connection::open(folder.0.path().join("data/console/console.sqlite")).unwrap();
    database.execute("UPDATE accounts SET billed_until = billed_until / ?1 * ?1 - 3 * ?1 + ?1 / 2", [DAY]).unwrap();
    for _ in 0..2 {
        let world = World::start(folder);
        wait_until("they are made", || world.admin.get("/invoices")["total"] == 3);
        let invoices = world.admin.get("/invoices")["items"].take();
        assert_eq!(
            [2, 1, 0].map(|at| format!("{} {}", invoices[at]["number"], invoices[at]["charges"]["total"])),
            ["1 \"500\"", "2 \"1000\"", "3 \"1000\""]
        );
        folder = world.crash();
    }
    assert!(
        ["UPDATE invoices SET document = ''", "DELETE FROM invoices"]
            .iter()
            .all(|change| database.execute(change, []).is_err())
    );
}
