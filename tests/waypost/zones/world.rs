//! A client that transfers, updates and validates.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

use dnssec::{Checker, Claim, Key, Proof};
use serde_json::Value;
use transfer::tsig::{self, Session};
use wire::message::Message;
use wire::{CLASS_ANY, CLASS_IN, CLASS_NONE, Header, Name, Rcode, Response, Rtype, Section};

use crate::support::dns::connect;
use crate::support::node::{AUTHORITY, Folder};
use crate::support::ports;

pub const APEX: &str = "example.test";
pub const SECRET: &str = "c2l4dGVlbiBieXRlcyBvciBtb3JlIG9mIGEgc2VjcmV0";
pub const KEYS: &str = "[tsig.one]\nsecret_file = 'secret'\n[tsig.two]\nsecret_file = 'secret'\n";
/// Names of every kind that a proof treats apart.
pub const RECORDS: &str = "static A 192.0.2.7\nstatic TXT hello\n@ MX 5 Static\n*.wild TXT any\nreal.wild A 192.0.2.8\n\
    deep.below.empty A 192.0.2.9\nalias CNAME x.wild\n*.hop CNAME www\nold DNAME wild\n\
    open NS ns.open\nns.open A 127.0.0.1\nfar.away NS ns.open\n\
    closed NS ns.open\nclosed DS 1 13 2 0000000000000000000000000000000000000000000000000000000000000000\n";

pub fn zone_file(ttl: u32, serial: u32, records: &str) -> String {
    format!("$TTL {ttl}\n@ SOA ns hostmaster {serial} 1h 1h 1w {ttl}\n@ NS ns\nns A 127.0.0.1\n{records}")
}

/// `rest` starts within the zone's table.
pub fn config(rest: &str) -> String {
    format!("{KEYS}{AUTHORITY}[zone.'{APEX}']\n{rest}")
}

pub fn folder(rest: &str, records: &str) -> Folder {
    let folder = Folder::with(&config(rest));
    folder.write("secret", SECRET);
    folder.write("example.zone", zone_file(300, 1, records));
    folder
}

/// A server whose check passes while this lives.
pub fn checked_service(name: &str, rest: &str) -> (TcpListener, String) {
    let server = ports::listener();
    // It accepts nothing, so each check takes a place in its queue.
    socket2::SockRef::from(&server).listen(4096).unwrap();
    let port = server.local_addr().unwrap().port();
    let check =
        format!("check = {{ kind = 'tcp', port = {port}, every = '100ms', timeout = '2s', fall = 5, rise = 1 }}");
    (server, format!("[service.'{name}.{APEX}']\n{check}\nserver.first.address = '127.0.0.1'\n{rest}\n"))
}

pub fn status(folder: &Folder) -> Value {
    folder.json("status")["zones"].as_array().unwrap().iter().find(|zone| zone["zone"] == APEX).unwrap().clone()
}

pub fn fault(folder: &Folder) -> String {
    status(folder)["fault"].as_str().unwrap_or_default().into()
}

/// Within the zone, unless it ends with a dot.
pub fn name(text: &str) -> Name {
    Name::parse(&match text {
        "@" => APEX.into(),
        whole if whole.ends_with('.') => whole.into(),
        _ => format!("{text}.{APEX}"),
    })
    .unwrap()
}

pub fn key(name: &str, secret: &str) -> Arc<tsig::Key> {
    let secret = data_encoding::BASE64.decode(secret.as_bytes()).unwrap();
    tsig::Key::new(Name::parse(name).unwrap(), tsig::Algorithm::named()[0].1, &secret).into()
}

pub fn frame(stream: &mut impl Write, message: &[u8]) {
    stream.write_all(&[&(message.len() as u16).to_be_bytes(), message].concat()).unwrap();
}

pub fn unframe(stream: &mut impl Read) -> Vec<u8> {
    let mut len = [0; 2];
    stream.read_exact(&mut len).unwrap();
    let mut message = vec![0; u16::from_be_bytes(len).into()];
    stream.read_exact(&mut message).unwrap();
    message
}

pub fn lookup(server: SocketAddr, owner: &str, rtype: Rtype) -> Response {
    let mut stream = connect(server);
    frame(
        &mut stream,
        ask::Query::new(name(owner).wire(), rtype, Some(ask::Edns { udp_size: 1232, dnssec_ok: true })).bytes(),
    );
    Response::parse(&unframe(&mut stream)).unwrap()
}

/// The code, and the data of the last set of the answer.
pub fn answer(server: SocketAddr, owner: &str, rtype: Rtype) -> String {
    let response = lookup(server, owner, rtype);
    let last = response.sets(Section::Answer).last();
    let mut data: Vec<_> =
        last.iter().flat_map(|set| set.data.iter().map(|it| wire::data_text(set.rtype, it))).collect();
    data.sort();
    [Rcode::text(response.rcode)].into_iter().chain(data).collect::<Vec<_>>().join(" ")
}

pub fn serial(server: SocketAddr) -> u32 {
    answer(server, "@", Rtype::SOA).split(' ').nth(3).map_or(0, |serial| serial.parse().unwrap())
}

/// As [`answer`], once the resolver's validator has found every set signed, and any absence proved.
#[track_caller]
pub fn validated(server: SocketAddr, owner: &str, rtype: Rtype) -> String {
    let keys = lookup(server, "@", Rtype::DNSKEY);
    let response = lookup(server, owner, rtype);
    let apex = name("@");
    let keys: Vec<_> = keys.sets(Section::Answer)[0].data.iter().filter_map(|data| Key::parse(data)).collect();
    let mut checker = Checker { now: net::Clock::SYSTEM.unix_seconds(), checks_left: 99 };
    let mut last = name(owner);
    let answers = response.sets(Section::Answer);
    let proofs = response.sets(Section::Authority);
    let wanted = Ok(if rtype == Rtype::DS { Proof::UnsignedCut } else { Proof::Secure });
    let prove = |claim, name: &Name| {
        assert_eq!(dnssec::prove(claim, name.wire(), apex.wire(), proofs), wanted, "{owner} {rtype}")
    };
    for (at, set) in answers.iter().chain(proofs).enumerate() {
        if at == 0 || answers.get(at - 1).is_none_or(|before| before.rtype != Rtype::DNAME) {
            let verified = checker.verify(set, apex.wire(), &keys).unwrap_or_else(|flaw| panic!("{set:?}: {flaw}"));
            verified.expanded_from.into_iter().for_each(|labels| prove(Claim::Wildcard(labels), &set.owner));
        }
        if set.rtype == Rtype::CNAME {
            last = Name::from_wire(&set.data[0]);
        }
    }
    if answers.iter().all(|set| set.rtype != rtype) {
        prove(if response.rcode == 0 { Claim::NoData(rtype) } else { Claim::NoName }, &last);
    }
    answer(server, owner, rtype)
}

/// Each record as `owner TYPE data`, or the code of the refusal. With `since` it is an IXFR.
pub fn transfer(server: SocketAddr, since: Option<u32>, key_name: Option<&str>) -> Result<Vec<String>, String> {
    let apex = name("@");
    let mut session = key_name.map(|name| Session::new(key(name, SECRET)));
    let query = ask::Query::new(apex.wire(), since.map_or(Rtype::AXFR, |_| Rtype::IXFR), None).amended(|bytes| {
        if let Some(serial) = since {
            let soa = [&[0, 0][..], &serial.to_be_bytes(), &[0; 16]].concat();
            wire::message::append(bytes, Section::Authority, apex.wire(), Rtype::SOA, CLASS_IN, &soa);
        }
        session.iter_mut().for_each(|session| session.sign(bytes, net::Clock::SYSTEM.unix_seconds()));
    });
    let mut stream = connect(server);
    let mut lines = Vec::<String>::new();
    frame(&mut stream, query.bytes());
    while lines.len() != 1 && (lines.is_empty() || lines.first() != lines.last()) {
        let bytes = unframe(&mut stream);
        let Message { header, sections: [answers, ..], .. } = Message::parse(&bytes).unwrap();
        if header.flags & 0xf != 0 {
            return Err(Rcode::text(header.flags & 0xf));
        }
        session.iter_mut().for_each(|session| session.verify(&bytes, net::Clock::SYSTEM.unix_seconds()).unwrap());
        lines.extend(answers.iter().map(|it| {
            match it.rtype {
                Rtype::SOA => format!("SOA {}", wire::data_text(it.rtype, &it.data).split(' ').nth(2).unwrap()),
                _ => format!("{} {} {}", it.owner, it.rtype, wire::data_text(it.rtype, &it.data))
                    .replace(".example.test", ""),
            }
        }));
    }
    Ok(lines)
}

/// Steps are `VERB owner TYPE [data]`, joined by `;`. `has` and `lacks` are prerequisites, `add` and `delete` changes.
pub fn update_message(steps: &str) -> Vec<u8> {
    let mut bytes = ask::Query::new(name("@").wire(), Rtype::SOA, None).with_flags(Header::UPDATE).bytes().to_vec();
    for step in steps.split(';') {
        let words: Vec<_> = step.split_whitespace().collect();
        let rtype = Rtype::parse(words[2].as_bytes()).unwrap();
        let data = words.get(3).map_or(Vec::new(), |word| match rtype {
            Rtype::A => word.parse::<std::net::Ipv4Addr>().unwrap().octets().into(),
            Rtype::CNAME | Rtype::NS | Rtype::DNAME => name(word).wire().into(),
            _ => [&[word.len() as u8], word.as_bytes()].concat(),
        });
        let (section, class) = match (words[0], data.is_empty()) {
            ("has", is_empty) => (Section::Answer, if is_empty { CLASS_ANY } else { CLASS_IN }),
            ("lacks", _) => (Section::Answer, CLASS_NONE),
            ("add", _) => (Section::Authority, CLASS_IN),
            (_, is_empty) => (Section::Authority, if is_empty { CLASS_ANY } else { CLASS_NONE }),
        };
        wire::message::append(&mut bytes, section, name(words[1]).wire(), rtype, class, &data);
    }
    bytes
}

/// Gives the code of the reply, which must be signed.
#[track_caller]
pub fn update_as(key_name: &str, server: SocketAddr, steps: &str) -> String {
    try_update(key_name, server, steps).unwrap()
}

/// Nothing if no reply comes.
pub fn try_update(key_name: &str, server: SocketAddr, steps: &str) -> Option<String> {
    let mut message = update_message(steps);
    let mut session = Session::new(key(key_name, SECRET));
    session.sign(&mut message, net::Clock::SYSTEM.unix_seconds());
    let mut stream = TcpStream::connect(server).ok()?;
    let mut reply = Vec::new();
    stream.write_all(&[&(message.len() as u16).to_be_bytes(), &message[..]].concat()).ok()?;
    stream.shutdown(Shutdown::Write).and_then(|()| stream.read_to_end(&mut reply)).ok()?;
    session.verify(reply.get(2..)?, net::Clock::SYSTEM.unix_seconds()).unwrap();
    Some(Rcode::text((reply[5] & 0xf).into()))
}

#[track_caller]
pub fn update(server: SocketAddr, steps: &str) -> String {
    update_as("one", server, steps)
}
