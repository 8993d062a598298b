use wire::Rtype;

use super::world::*;
use crate::support::node::{AUTHORITY, Folder};
use crate::support::wait_until;

#[test]
fn the_apex_follows_its_alias_and_keeps_the_last_addresses_while_that_does_not_resolve() {
    let provider = Folder::with(&format!("{AUTHORITY}[zone.'provider.test']\nfile = 'example.zone'"));
    provider.write("example.zone", zone_file(1, 1, "lb CNAME pool\npool A 192.0.2.1\npool A 192.0.2.2"));
    let mut theirs = provider.serve();
    let folder = folder(
        "file = 'example.zone'\nsign = true\nalias = 'LB.provider.test.'\ntransfer_key = 'one'",
        "@ A 192.0.2.50",
    );
    folder.write(
        "waypost.toml",
        folder.read("waypost.toml").replace("threads", &format!("resolvers = '{}'\nthreads", theirs.dns)),
    );
    let node = folder.serve();
    assert_eq!(
        [Rtype::A, Rtype::AAAA].map(|it| validated(node.dns, "@", it)),
        ["NOERROR 192.0.2.1 192.0.2.2", "NOERROR"]
    );

    provider.write("example.zone", zone_file(1, 2, "lb AAAA 2001:db8::1"));
    theirs.reload();
    wait_until("it has moved", || serial(node.dns) == 2);
    assert_eq!([Rtype::A, Rtype::AAAA].map(|it| validated(node.dns, "@", it)), ["NOERROR", "NOERROR 2001:db8::1"]);
    assert!(transfer(node.dns, None, Some("one")).unwrap().contains(&"example.test AAAA 2001:db8::1".into()));

    provider.write("example.zone", zone_file(1, 3, ""));
    theirs.reload();
    drop(node);
    let node = folder.serve();
    wait_until("that is a fault", || fault(&folder).contains("cannot resolve its alias `lb.provider.test`"));
    assert_eq!(validated(node.dns, "@", Rtype::AAAA), "NOERROR 2001:db8::1");
}
