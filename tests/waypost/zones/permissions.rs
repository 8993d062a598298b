//! What a key that is limited to some names and types may update.

use std::net::SocketAddr;

use wire::Rtype;

use super::world::*;
use crate::support::node::Folder;
use crate::support::peer::Peer;
use crate::support::ports;

const GRANTS: &str = "file = 'example.zone'\nupdate = [{ key = 'one', types = 'TXT' }, \
    { key = 'two', names = 'lab.example.test', types = 'TXT' }, { key = 'two', names = 'lab.example.test', types = 'A' }]\n";
const NAMES: &str = "text TXT a\ntext TXT b\nboth TXT a\nboth A 192.0.2.1\nboth.lab TXT a\nboth.lab A 192.0.2.1\n\
    alias.lab CNAME both\nother TXT a\n";

/// The key, the update, its code, and whether the name that it ends with has a TXT record afterwards.
const UPDATES: [(&str, &str, &str, bool); 12] = [
    ("one", "delete text ANY", "NOERROR", false),
    ("one", "delete text ANY", "NOERROR", false),
    ("one", "delete text ANY; add text TXT c", "NOERROR", true),
    ("one", "delete both ANY", "REFUSED", true),
    ("one", "delete both A; delete both TXT", "REFUSED", true),
    ("one", "delete both TXT; delete both ANY", "REFUSED", true),
    ("one", "delete text MX; delete text TXT", "REFUSED", true),
    ("one", "delete @ ANY", "REFUSED", false),
    ("two", "delete other ANY", "REFUSED", true),
    ("two", "delete alias.lab ANY", "REFUSED", true),
    ("two", "delete both.lab ANY", "NOERROR", false),
    ("two", "add deep.below.lab TXT a", "NOERROR", true),
];

#[track_caller]
fn assert_results_of_updates(server: SocketAddr) {
    for (key, steps, code, has_text) in UPDATES {
        let owner = steps.rsplit(';').next().unwrap().split_whitespace().nth(1).unwrap();
        let result = update_as(key, server, steps);
        assert_eq!((&*result, answer(server, owner, Rtype::TXT).contains('"')), (code, has_text), "{key}: {steps}");
    }
}

#[test]
fn a_limited_key_may_delete_all_of_a_name_that_has_only_its_types() {
    for signing in ["", "sign = true"] {
        assert_results_of_updates(folder(&format!("{GRANTS}{signing}"), NAMES).serve().dns);
    }
}

#[test]
fn a_services_addresses_count_among_the_types_of_its_name() {
    let folder = folder(&format!("{GRANTS}[service.'text.{APEX}']\nserver.a.address = '192.0.2.1'"), NAMES);
    assert_eq!(update(folder.serve().dns, "delete text ANY"), "REFUSED");
}

#[test]
#[ignore = "needs named"]
fn bind_gives_the_same_results_for_the_same_grants() {
    let folder = Folder::with("");
    folder.write("primary.zone", zone_file(300, 1, NAMES));
    let keys =
        ["one", "two"].map(|key| format!("key {key} {{ algorithm hmac-sha256; secret \"{SECRET}\"; }};")).concat();
    let config = format!(
        "{keys} options {{ listen-on port PORT {{ 127.0.0.1; }}; listen-on-v6 {{ none; }}; recursion no; \
         dnssec-validation no; notify no; pid-file none; session-keyfile none; }}; controls {{ }};\n\
         zone \"{APEX}\" {{ type primary; file \"primary.zone\"; update-policy {{ grant one zonesub TXT; \
         grant two subdomain lab.{APEX} TXT; grant two subdomain lab.{APEX} A; }}; }};"
    );
    let bind = Peer::start_at(None, ports::address(), "named", &config, "all zones loaded", folder);
    crate::support::wait_until("it answers", || serial(bind.address) == 1);
    assert_results_of_updates(bind.address);
}
