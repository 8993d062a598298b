//! Discovered members, across a real bus.

use super::world::*;
use crate::discovery::{pool, targets};

#[test]
#[ignore = "needs nats-server"]
fn a_source_that_one_authority_reads_serves_all_and_another_takes_over() {
    let nats = Server::nats();
    let plan = format!("{ZONE_AND_SITES}{}", pool("{ kind = 'file', path = 'targets.json' }"));
    let console = Member::join(&nats, "sin-console", &format!("{CONSOLE}{plan}"));
    let [mut fra, nyc] = ["fra-1", "nyc-1"].map(|name| Member::join(&nats, name, &format!("{AUTHORITY}{plan}")));
    let api = console.api();
    let source = || api.get("/pools/web")["sources"][0].take();
    wait_until("the source fails", || source()["fault"].is_string());

    fra.folder.write("targets.json", targets(&["192.0.2.1"]));
    wait_until("the other has the member", || nyc.answer(None) == "192.0.2.1");
    wait_until("the console shows the publisher", || source()["read_by"] == "fra-1" && source()["fault"].is_null());
    let deploy = api.token_for(serde_json::json!({ "name": "ci", "role": "deploy", "pools": ["web"] }));
    assert!(!deploy.get("/pools/web").to_string().contains("fra-1"));

    fra.kill();
    wait_until("the source fails again", || source()["read_by"] == "nyc-1" && source()["fault"].is_string());
    assert_eq!(nyc.answer(None), "192.0.2.1");
    nyc.folder.write("targets.json", targets(&["192.0.2.2"]));
    wait_until("the new member is served", || nyc.answer(None) == "192.0.2.2");
    fra.start();
    wait_until("both give the same answer", || fra.answer(None) == nyc.answer(None));
}
