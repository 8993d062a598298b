//! Servers that are registered at two consoles.

use serde_json::{Value, json};

use super::world::*;

#[test]
#[ignore = "needs nats-server"]
fn registrations_at_two_consoles_at_once_all_reach_every_authority_and_end_with_their_pool() {
    let nats = Server::nats();
    let [first, second] = ["fra-console", "nyc-console"].map(|name| Member::join(&nats, name, CONSOLE));
    let early = Member::join(&nats, "fra-dns", AUTHORITY);
    let plan = format!("[pool.web]\nregister = true\n{}", service("pools = ['web']\nanswers = 64"));
    first.await_calm(3);
    first.push(&plan);
    let one = first.api();
    let other = Api { address: second.address("console on http://"), ..one.clone() };
    wait_until("the other knows the token and the pool", || other.call("GET /pools/web", Value::Null).0 == 200);

    std::thread::scope(|scope| {
        for (number, api) in (1..=20).zip([&one, &other].into_iter().cycle()) {
            let keys = json!({ "address": format!("192.0.2.{number}") });
            scope.spawn(move || api.ok(&format!("PUT /pools/web/servers/s{number}"), keys));
        }
    });
    other.ok("DELETE /pools/web/servers/s1", Value::Null);
    let late = Member::join(&nats, "sin-dns", AUTHORITY);
    let given = |member: &Member| member.answer(None).split_whitespace().count();
    wait_until("all have them", || [&early, &late].map(given) == [19; 2]);
    first.await_calm(4);

    first.push(&format!("[pool.web.server]\nw.address = '192.0.2.99'\n{}", service("pools = ['web']")));
    first.push(&plan);
    wait_until("they are erased", || [&early, &late].map(given) == [0; 2]);
}
