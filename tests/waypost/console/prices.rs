//! New prices, periods and lists hold from the time of the change.

use serde_json::{Value, json};

use super::world::*;
use crate::support::wait_until;

/// An account on the list `Standard` that was last billed `days` ago, and whose invoices are not made meanwhile.
fn billed_days_ago(days: i64) -> World {
    let world = World::with("");
    world.admin.ok("PUT /price-lists/Standard", json!({ "prices": { "currency": "EUR", "fee": "30" } }));
    world.customer("Acme", json!({ "domains": ["acme.test"], "price_list": "Standard" }));
    let database = rusqlite::Connection::open(world.folder.0.path().join("data/console/console.sqlite")).unwrap();
    database.execute("UPDATE accounts SET billed_until = billed_until - ? * 86400", [days]).unwrap();
    world
}

fn invoices(world: &World) -> Vec<Value> {
    serde_json::from_value(world.admin.get("/invoices")["items"].take()).unwrap()
}

fn draft(world: &World) -> Value {
    world.admin.get("/accounts/1/draft")["draft"].take()
}

/// Ten days are one monthly invoice, or two across a month's end.
#[track_caller]
fn assert_past_is_billed_at_the_old_prices(world: &World) {
    let invoices = invoices(world);
    assert!((1..=2).contains(&invoices.len()), "{invoices:?}");
    for charges in invoices.iter().map(|invoice| &invoice["charges"]) {
        assert_eq!(
            [&charges["currency"], &charges["lines"][0]["unit"], &charges["lines"][0]["price"]],
            ["EUR", "month", "30.00"]
        );
    }
    assert!(draft(world)["from"].as_str() >= invoices[0]["until"].as_str());
}

#[test]
fn a_new_period_currency_or_fee_of_a_list_in_use_starts_now() {
    for prices in [
        json!({ "currency": "EUR", "fee": "30", "period": "day" }),
        json!({ "currency": "USD", "fee": "30" }),
        json!({ "currency": "EUR", "fee": "3000" }),
    ] {
        let world = billed_days_ago(10);
        world.admin.ok("PUT /price-lists/Standard", json!({ "prices": prices }));
        assert_past_is_billed_at_the_old_prices(&world);
        assert_eq!(draft(&world)["from"], invoices(&world)[0]["until"]);
    }
}

#[test]
fn another_list_or_a_reopening_bills_nothing_that_is_past_at_the_new_prices() {
    for states in [&["active"][..], &["closed", "active"]] {
        let world = billed_days_ago(10);
        world
            .admin
            .ok("PUT /price-lists/Daily", json!({ "prices": { "currency": "USD", "period": "day", "fee": "9" } }));
        for state in states {
            let terms = json!({ "state": state, "domains": ["acme.test"], "price_list": "Daily" });
            world.admin.ok("PUT /accounts/1/terms", json!({ "terms": terms }));
        }
        assert_past_is_billed_at_the_old_prices(&world);
    }
}

#[test]
fn the_form_names_who_is_billed_and_a_mistaken_price_can_be_corrected_without_an_invoice() {
    let world = billed_days_ago(0);
    let since = draft(&world)["from"].take();
    wait_until("a second has passed", || draft(&world)["issued"] != since);
    let form = [("name", "Standard"), ("prices.currency", "EUR"), ("prices.fee", "3")];
    let review =
        world.visitor().post("/billing?edit=Standard", &[&form[..], &[("_action", "set_price_list")]].concat());
    assert!(review.text().contains("gets an invoice now") && review.text().contains("<li>Acme</li>"));

    let save = |prices: Value, is_correction: bool| {
        world.admin.call("PUT /price-lists/Standard", json!({ "prices": prices, "is_correction": is_correction })).0
    };
    assert_eq!(save(json!({ "currency": "EUR", "fee": "30.0" }), false), 200);
    assert_eq!(save(json!({ "currency": "EUR", "fee": "3", "period": "day" }), true), 422);
    assert_eq!(save(json!({ "currency": "EUR", "fee": "3" }), true), 200);
    assert_eq!(invoices(&world).len(), 0);
    assert_eq!([&draft(&world)["from"], &draft(&world)["charges"]["lines"][0]["price"]], [&since, &json!("3.00")]);
}
