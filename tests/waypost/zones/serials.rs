//! When a zone's serial moves, and that it never moves back.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hickory_proto::op::Message;
use hickory_proto::rr::{RData, Record, RecordType};
use wire::Rtype;

use super::world::*;
use crate::support::dns::read_framed;
use crate::support::node::Folder;
use crate::support::{ports, wait_until};

const FILE: &str = "file = 'example.zone'\n";

#[test]
fn the_serial_does_not_go_back_whichever_setting_is_removed() {
    let resolver = Resolver::start(|_| 1);
    for setting in ["transfer_to = '127.0.0.0/8'", "transfer_key = 'one'", "sign = true", "update = 'one'", ALIAS] {
        let folder = folder("", "");
        resolver.configure(&folder, setting);
        let mut node = folder.serve();
        for edit in ["a TXT one", "a TXT two"] {
            folder.write("example.zone", zone_file(300, 1, edit));
            node.reload();
        }
        let ahead = serial(node.dns);
        assert!(ahead >= 3, "{setting}");

        folder.write("waypost.toml", config(FILE));
        node.reload();
        let after_reload = serial(node.dns);
        drop(node);
        let mut node = folder.serve();
        assert!(after_reload >= ahead && serial(node.dns) == after_reload, "{setting}: {ahead}, then {after_reload}");

        folder.write("example.zone", zone_file(300, 100, "a TXT three"));
        node.reload();
        assert_eq!((serial(node.dns), answer(node.dns, "a", Rtype::TXT)), (100, "NOERROR \"three\"".into()));
    }
}

#[test]
fn the_serial_does_not_go_back_when_a_file_takes_the_place_of_the_primary() {
    let primary = folder(&format!("{FILE}transfer_to = '127.0.0.0/8'"), "");
    primary.write("example.zone", zone_file(300, 50, ""));
    let theirs = primary.serve();
    let folder = folder(&format!("primary = '{}'", theirs.dns), "a TXT own");
    let mut node = folder.serve();
    wait_until("it has the copy", || serial(node.dns) == 50);
    folder.write("waypost.toml", config(FILE));
    node.reload();
    assert_eq!((serial(node.dns), answer(node.dns, "a", Rtype::TXT)), (51, "NOERROR \"own\"".into()));
}

const ALIAS: &str = "alias = 'lb.provider.test'";

/// Answers each question for an A record with one address, whose last byte follows from how many were asked before.
struct Resolver {
    address: SocketAddr,
    lookups: Arc<AtomicUsize>,
}

impl Resolver {
    fn start(last_byte: fn(usize) -> u8) -> Self {
        let listener = ports::listener();
        let resolver = Self { address: listener.local_addr().unwrap(), lookups: Arc::default() };
        let lookups = resolver.lookups.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let query = read_framed(&mut stream);
                let question = query.queries[0].clone();
                let mut reply = Message::response(query.metadata.id, query.metadata.op_code);
                reply.metadata.recursion_available = true;
                if question.query_type() == RecordType::A {
                    let address = std::net::Ipv4Addr::new(192, 0, 2, last_byte(lookups.fetch_add(1, Relaxed)));
                    reply.add_answer(Record::from_rdata(question.name().clone(), 1, RData::A(address.into())));
                }
                reply.add_query(question);
                frame(&mut stream, &reply.to_vec().unwrap());
            }
        });
        resolver
    }

    fn configure(&self, folder: &Folder, setting: &str) {
        let resolvers = format!("resolvers = '{}'\nthreads", self.address);
        folder.write("waypost.toml", config(&format!("{FILE}{setting}")).replace("threads", &resolvers));
    }

    /// Returns once the answers to so many more lookups have been taken, which shows in the start of the next.
    fn await_lookups(&self, more: usize) {
        let wanted = self.lookups.load(Relaxed) + more + 1;
        wait_until("the alias has been looked up", || self.lookups.load(Relaxed) >= wanted);
    }
}

#[test]
fn an_alias_whose_target_rotates_settles_on_the_whole_pool_and_keeps_its_serial() {
    let resolver = Resolver::start(|lookup| 1 + lookup as u8 % 2);
    let folder = folder("", "");
    resolver.configure(&folder, ALIAS);
    let node = folder.serve();
    let pool = "NOERROR 192.0.2.1 192.0.2.2";
    wait_until("the pool is known", || answer(node.dns, "@", Rtype::A) == pool);
    let settled = serial(node.dns);
    resolver.await_lookups(1);
    assert_eq!((serial(node.dns), answer(node.dns, "@", Rtype::A)), (settled, pool.into()));

    drop(node);
    let node = folder.serve();
    resolver.await_lookups(2);
    assert_eq!((serial(node.dns), answer(node.dns, "@", Rtype::A)), (settled, pool.into()));
}

#[test]
fn an_alias_whose_target_moves_gives_up_the_old_address_at_once() {
    let resolver = Resolver::start(|lookup| if lookup == 0 { 1 } else { 2 });
    let folder = folder("", "");
    resolver.configure(&folder, ALIAS);
    let node = folder.serve();
    wait_until("it has moved", || serial(node.dns) == 2);
    assert_eq!(answer(node.dns, "@", Rtype::A), "NOERROR 192.0.2.2");
}
