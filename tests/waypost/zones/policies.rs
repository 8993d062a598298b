//! Nested services, `clients` and address hints in a zone that is signed and transferred.

use wire::Rtype;

use super::world::*;
use crate::support::wait_until;

const PLAN: &str =
    "file = 'example.zone'\nsign = true\ntransfer_to = ['127.0.0.1']\nnotify = []\nalias = 'www.example.test'
    [pool.web.server]
    main = { address = ['192.0.2.1', '192.0.2.2', '2001:db8::1'] }
    canary = { address = '192.0.2.3', weight = 0 }
    [service.'inner.example.test']\npools = ['web']
    [service.'www.example.test'.server]
    far = { address = '192.0.2.9', clients = { networks = ['30.0.0.0/8'] } }
    rest = { service = 'inner.example.test' }
    [service.'far.example.test']\nserver.far = { address = '192.0.2.9', clients = { networks = ['30.0.0.0/8'] } }
    [pool.empty]\nregister = true
    [service.'empty.example.test']\npools = ['empty']";

#[test]
fn nested_answers_their_hints_and_their_empty_answers_all_validate() {
    let folder = folder(PLAN, "@ HTTPS 1 . alpn=h2 ipv4hint=198.51.100.1\n");
    let node = folder.serve();
    for owner in ["@", "www"] {
        assert_eq!(validated(node.dns, owner, Rtype::A), "NOERROR 192.0.2.1 192.0.2.2");
    }
    let hinted = validated(node.dns, "@", Rtype::HTTPS);
    for (owner, rtype) in [("far", Rtype::A), ("empty", Rtype::A), ("empty", Rtype::AAAA)] {
        assert_eq!(validated(node.dns, owner, rtype), "NOERROR");
    }

    assert_eq!(folder.run("drain main").code, 0);
    assert_eq!(validated(node.dns, "@", Rtype::A), "NOERROR 192.0.2.3");
    assert_eq!(validated(node.dns, "@", Rtype::AAAA), "NOERROR");
    assert_ne!(validated(node.dns, "@", Rtype::HTTPS), hinted);
}

#[test]
fn a_secondary_gets_what_a_client_without_a_rule_would_and_follows_a_nested_failover() {
    let folder = folder(PLAN, "");
    let node = folder.serve();
    let addresses = |owner: &str| {
        let lines = transfer(node.dns, None, None).unwrap_or_default();
        let of_owner = lines.iter().filter_map(|line| line.strip_prefix(&format!("{owner} A ")));
        of_owner.collect::<Vec<_>>().join(" ")
    };
    wait_until("the services are in the transfer", || addresses("www") == "192.0.2.1 192.0.2.2");
    assert_eq!(addresses(APEX), "192.0.2.1 192.0.2.2");
    assert_eq!(addresses("far"), "192.0.2.9");
    assert_eq!(folder.run("drain main").code, 0);
    wait_until("the failover is in the transfer", || addresses("www") == "192.0.2.3");
}
