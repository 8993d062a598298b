//! `kind = "dns"`, and servers that are a `host`. Another node plays the resolver.

use super::*;
use crate::support::node::{AUTHORITY, EXAMPLE, ZONE};

struct Provider {
    node: Node,
    folder: Folder,
}

impl Provider {
    fn start(records: &str) -> Self {
        let zones = "[zone.'provider.test']\nfile = 'provider.zone'\n[zone.'cloud.test']\nfile = 'cloud.zone'";
        let folder = Folder::with(&format!("{AUTHORITY}{zones}"));
        folder.write("provider.zone", format!("{ZONE}$TTL 1\n{records}\n"));
        folder.write("cloud.zone", format!("{ZONE}lb A 192.0.2.7\nlb A 192.0.2.8\n"));
        Self { node: folder.serve(), folder }
    }

    fn set(&mut self, records: &str) {
        self.folder.write("provider.zone", format!("{ZONE}$TTL 1\n{records}\n"));
        self.node.reload();
    }

    /// `rest` goes on from within `[authority]`.
    fn client(&self, rest: &str) -> Folder {
        Folder::with(&format!("{AUTHORITY}resolvers = '{}'\n{rest}\n{EXAMPLE}", self.node.dns))
    }
}

#[test]
fn address_records_are_members_and_a_name_that_vanishes_keeps_them() {
    let mut provider = Provider::start("web A 192.0.2.1\nweb AAAA 2001:db8::1");
    let folder = provider.client(&pool("{ kind = 'dns', name = 'web.provider.test', every = '100ms' }"));
    let node = folder.serve();
    assert_eq!(servers(&folder), ["192.0.2.1 null 1 1", "2001:db8::1 null 1 1"]);
    provider.set("web A 192.0.2.2");
    await_answer(&node, "192.0.2.2");
    provider.set("");
    await_source(&folder, "fault", "NXDOMAIN");
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.2");
}

#[test]
fn srv_records_give_hosts_with_tiers_and_weights_before_the_first_answer() {
    let provider = Provider::start("_w._tcp SRV 10 60 80 a\n_w._tcp SRV 20 0 80 b\na A 192.0.2.1\nb A 192.0.2.2");
    let folder = provider.client(&pool("{ kind = 'dns', name = '_w._tcp.provider.test', type = 'SRV' }"));
    let node = folder.serve();
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.1");
    assert_eq!(servers(&folder), ["a.provider.test null 10 60", "b.provider.test null 20 0"]);
}

#[test]
fn a_host_is_followed_and_keeps_its_addresses_through_a_restart_until_its_grace_ends() {
    let mut provider = Provider::start("lb CNAME lb.cloud.test.");
    let service = "[service.'www.example.test'.server]\nlb = { host = 'lb.provider.test' }\n\
        spare = { address = '192.0.2.99', tier = 2 }";
    let folder = provider.client(&format!("host_grace = '1h'\n{service}"));
    let mut node = folder.serve();
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.7 192.0.2.8");
    provider.set("lb A 192.0.2.1");
    await_answer(&node, "192.0.2.1");

    provider.set("");
    node.process.stop();
    let mut node = folder.serve();
    wait_until("the fault is shown", || folder.run("status").stdout.contains("FAULT    host lb.provider.test"));
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.1");

    node.process.stop();
    folder.write("waypost.toml", folder.read("waypost.toml").replace("'1h'", "'1s'"));
    let node = folder.serve();
    await_answer(&node, "192.0.2.99");
    assert_eq!(folder.json("status")["host_lookups"][0]["lapsed"], true);
    provider.set("lb A 192.0.2.2");
    await_answer(&node, "192.0.2.2");
}

#[test]
fn a_new_plan_waits_for_its_hosts() {
    let provider = Provider::start("");
    let folder = provider.client("");
    let mut node = folder.serve();
    let service = "[service.'www.example.test'.server]\nlb = { host = 'lb.cloud.test' }";
    folder.write("waypost.toml", provider.client(service).read("waypost.toml"));
    node.reload();
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.7 192.0.2.8");
}

#[test]
fn with_public_only_a_source_tells_nothing_of_the_nodes_own_network() {
    let mut provider = Provider::start("db A 10.1.2.3");
    let source = pool("{ kind = 'dns', name = 'db.provider.test', every = '1s' }");
    let folder = provider.client(&format!("{source}public_only = true"));
    let _node = folder.serve();
    await_source(&folder, "fault", "not public");
    assert!(!folder.json("status").to_string().contains("10.1.2.3"));
    provider.set("");
    await_source(&folder, "fault", "it lists nothing: it answers NXDOMAIN");
}

#[test]
fn only_the_last_thousand_hosts_that_have_gone_keep_their_rows() {
    let provider = Provider::start("* 3600 A 192.0.2.1");
    let folder = provider.client(&pool("{ kind = 'file', path = 'targets.json' }"));
    let hosts = Vec::from_iter((0..1010).map(|number| format!("gone{number}.provider.test")));
    folder.write("targets.json", targets(&Vec::from_iter(hosts.iter().map(String::as_str))));
    let node = folder.serve();
    // Each host has two rows.
    let stored_hosts = || folder.read("data/discovery.json").matches("\"host gone").count() / 2;
    wait_until("all are stored", || stored_hosts() == 1010);
    folder.write("targets.json", targets(&["lb.cloud.test"]));
    await_answer(&node, "192.0.2.7 192.0.2.8");
    wait_until("the oldest are erased", || stored_hosts() == 1000);
}
