//! Probes that measure from several sites.

use super::world::*;
use crate::support::ports;

#[test]
#[ignore = "needs nats-server"]
fn a_new_node_starts_with_sources_for_sites_that_it_has_yet_to_learn_of_and_checks_from_them() {
    let nats = Server::nats();
    let _probe = Member::join(&nats, "nyc-1", "[probe]\nsources = { sin = '127.0.0.7', syd = '127.0.0.8' }\n");
    let first = Member::join(&nats, "fra-1", &format!("{AUTHORITY}{CONSOLE}"));
    let server = ports::listener();
    server.set_nonblocking(true).unwrap();
    let port = server.local_addr().unwrap().port();
    // The plan lacks one of the two sites, which is no reason for the probe's node to refuse it.
    first.push(&service(&format!(
        "server.a = {{ address = '127.0.0.1', site = 'sin' }}\n\
         check = {{ kind = 'http', port = {port}, every = '100ms', timeout = '100ms' }}"
    )));
    wait_until("a check comes from the site's source", || {
        server.accept().is_ok_and(|(_, peer)| peer.ip().to_string() == "127.0.0.7")
    });
}
