//! Members that come and go at a running authority and probe, whose checks are real.

use serde_json::{Value, json};

use crate::console::world::{WWW, World};
use crate::support::dns::ask;
use crate::support::wait_until;
use crate::support::web::{HEALTHY, Web};

#[test]
fn a_new_member_is_checked_by_its_sites_probe_or_else_by_the_authority_and_then_given_out() {
    let web = Web::start(HEALTHY, None);
    let world = World::with(&format!(
        "[node]\nsite = 'fra'\n[probe]\n[pool.web]\nregister = true\ncheck = {{ kind = 'http', port = {}, every = '20ms' }}\n\
         [service.'{WWW}']\npools = ['web']\nall_down = 'empty'\n",
        web.port
    ));
    let answer = || ask(world.node.dns, WWW, None);

    for site in [json!("fra"), Value::Null] {
        let checks_before = web.requests("GET").len();
        world.admin.ok("PUT /pools/web/servers/a", json!({ "address": "127.0.0.1", "site": site }));
        assert_eq!(answer(), "127.0.0.1");
        wait_until("it is checked again and again", || web.requests("GET").len() >= checks_before + 3);

        world.admin.ok("PUT /pools/web/servers/a", json!({ "address": "127.0.0.98", "site": site }));
        wait_until("the dead member is left out", || answer().is_empty());
    }
}
