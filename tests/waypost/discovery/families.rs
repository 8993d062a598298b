//! Names for which the lookup of one address family fails while the other's works.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::{RData, Record, RecordType};

use super::*;
use crate::support::dns::read_framed;
use crate::support::node::{AUTHORITY, EXAMPLE};
use crate::support::ports;

const HOST: &str = "[service.'www.example.test'.server]\nlb = { host = 'lb.cloud.test' }\n";

#[derive(Clone, Copy)]
struct Replies {
    /// The last byte of the one A record.
    last_byte: u8,
    /// With `NoError`, the reply has the address 2001:db8::1.
    to_aaaa: ResponseCode,
}

struct Resolver {
    address: SocketAddr,
    replies: Arc<Mutex<Replies>>,
}

impl Resolver {
    fn start(replies: Replies) -> Self {
        let listener = ports::listener();
        let resolver = Self { address: listener.local_addr().unwrap(), replies: Arc::new(Mutex::new(replies)) };
        let replies = resolver.replies.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let reply = reply_to(&read_framed(&mut stream), *replies.lock().unwrap()).to_vec().unwrap();
                stream.write_all(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat()).unwrap();
            }
        });
        resolver
    }

    fn set(&self, replies: Replies) {
        *self.replies.lock().unwrap() = replies;
    }

    /// `rest` goes on from within `[authority]`.
    fn client(&self, rest: &str) -> Folder {
        Folder::with(&format!("{AUTHORITY}resolvers = '{}'\n{rest}\n{EXAMPLE}", self.address))
    }
}

fn reply_to(query: &Message, replies: Replies) -> Message {
    let question = query.queries[0].clone();
    let mut reply = Message::response(query.metadata.id, query.metadata.op_code);
    reply.metadata.recursion_available = true;
    let record = |data| Record::from_rdata(question.name().clone(), 1, data);
    if question.query_type() == RecordType::A {
        reply.add_answer(record(RData::A(Ipv4Addr::new(192, 0, 2, replies.last_byte).into())));
    } else if replies.to_aaaa == ResponseCode::NoError {
        reply.add_answer(record(RData::AAAA("2001:db8::1".parse::<std::net::Ipv6Addr>().unwrap().into())));
    } else {
        reply.metadata.response_code = replies.to_aaaa;
    }
    reply.add_query(question);
    reply
}

fn host(folder: &Folder) -> Value {
    folder.json("status")["host_lookups"][0].take()
}

#[test]
fn a_host_whose_name_is_denied_only_for_aaaa_is_served() {
    let resolver = Resolver::start(Replies { last_byte: 1, to_aaaa: ResponseCode::NXDomain });
    let folder = resolver.client(HOST);
    let node = folder.serve();
    assert_eq!(ask(node.dns, WWW, None), "192.0.2.1");
    assert!(host(&folder)["fault"].is_null() && host(&folder)["warning"].is_null());
}

#[test]
fn a_family_that_fails_keeps_its_addresses_while_the_other_follows() {
    let resolver = Resolver::start(Replies { last_byte: 1, to_aaaa: ResponseCode::NoError });
    let source = pool("{ kind = 'dns', name = 'lb.cloud.test', every = '100ms' }");
    let with_source = resolver.client(&source);
    let with_host = resolver.client(HOST);
    let without_grace = resolver.client(&format!("host_grace = '1s'\n{HOST}"));
    let nodes = [&with_source, &with_host, &without_grace].map(Folder::serve);

    resolver.set(Replies { last_byte: 2, to_aaaa: ResponseCode::ServFail });
    nodes.iter().for_each(|node| await_answer(node, "192.0.2.2"));
    await_source(&with_source, "warning", "its AAAA records fails: it answers SERVFAIL");
    assert_eq!(servers(&with_source), ["192.0.2.2 null 1 1", "2001:db8::1 null 1 1"]);
    wait_until("the grace has ended", || host(&without_grace)["addresses"] == serde_json::json!(["192.0.2.2"]));
    assert_eq!(host(&with_host)["addresses"], serde_json::json!(["192.0.2.2", "2001:db8::1"]));
}
