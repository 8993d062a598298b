//! Simulated name servers: a plain authority for each address, whose replies a test may alter.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use futures_util::future::BoxFuture;
use input::{MemoryFiles, Place, Problems};
use tokio::time::{Instant, sleep};
use wire::{ClientSubnet, Header, Name, Owner, Query, Rcode, Reply, Rtype, Section, Set, Transport, name};

const START: u64 = 1_800_000_000;

pub struct Asked {
    pub name: String,
    pub rtype: Rtype,
    pub subnet: Option<String>,
    pub has_edns: bool,
    pub transport: Transport,
}

pub struct Answer {
    pub rcode: Rcode,
    pub flags: u16,
    pub sections: [Vec<Set>; 3],
    pub echo: Option<ClientSubnet>,
    pub scope: u8,
    pub has_edns: bool,
    pub delay: Duration,
    /// Pairs of a place in the message and the byte to put there.
    pub garbage: Option<Vec<u8>>,
}

impl Answer {
    pub fn give(&mut self, records: &str) {
        self.rcode = Rcode::NoError;
        self.sections = [sets(records), vec![], vec![]];
    }

    pub fn fail(&mut self, rcode: Rcode) {
        self.rcode = rcode;
        self.sections = Default::default();
    }

    pub fn withhold(&mut self) {
        self.delay = Duration::from_secs(1000);
    }
}

pub type Script = Box<dyn FnMut(&Asked, &mut Answer) + Send>;

pub struct Servers {
    pub zones: Mutex<HashMap<String, Vec<Set>>>,
    pub scripts: Mutex<HashMap<String, Script>>,
    pub log: Mutex<Vec<String>>,
    pub max_sockets: AtomicUsize,
    started: Instant,
}

impl Default for Servers {
    fn default() -> Self {
        let (zones, scripts, log) = Default::default();
        Self { zones, scripts, log, max_sockets: 10_000.into(), started: Instant::now() }
    }
}

impl resolver::Network for Servers {
    fn exchange<'a>(
        &'a self,
        server: &'a resolver::Server,
        query: &'a ask::Query,
        transport: Transport,
    ) -> BoxFuture<'a, io::Result<Vec<u8>>> {
        Box::pin(async move {
            let address = server.address.ip().to_string();
            let bytes = query.bytes();
            let mut query = Query::parse(Header::parse(bytes).unwrap(), bytes);
            let echo = query.edns.and_then(|edns| edns.subnet);
            let subnet = echo.map(|subnet| format!("{}/{}", subnet.address.unwrap(), subnet.source_len));
            let asked = Asked {
                name: Name::from_wire(query.name).to_string(),
                rtype: query.rtype,
                subnet,
                has_edns: query.edns.is_some(),
                transport,
            };
            let line =
                format!("{address} {} {} {}", asked.name, asked.rtype, asked.subnet.as_deref().unwrap_or_default());
            self.log.lock().unwrap().push(line.trim().into());
            let flags = Header::AUTHORITATIVE;
            let delay = Duration::from_millis(10);
            let sections = Default::default();
            let mut answer =
                Answer { rcode: Rcode::NoError, flags, sections, echo, scope: 0, has_edns: true, delay, garbage: None };
            look_up(
                self.zones.lock().unwrap().get(&address).ok_or(io::ErrorKind::ConnectionRefused)?,
                &query,
                &mut answer,
            );
            self.scripts.lock().unwrap().get_mut(&address).into_iter().for_each(|script| script(&asked, &mut answer));
            sleep(answer.delay).await;

            query.edns = query.edns.filter(|_| answer.has_edns).map(|edns| wire::Edns { subnet: answer.echo, ..edns });
            let mut out = vec![0; query.reply_limit(transport)];
            let mut reply = Reply::new(&query, &[], &mut out);
            reply.set(answer.flags);
            let sections = [Section::Answer, Section::Authority, Section::Additional].into_iter().zip(&answer.sections);
            let written = sections.flat_map(|(section, sets)| sets.iter().map(move |set| (section, set))).try_for_each(
                |(section, set)| {
                    [(set.rtype, &set.data), (Rtype::RRSIG, &set.signatures)].into_iter().try_for_each(
                        |(rtype, data)| {
                            reply.records(
                                section,
                                Owner::Name(set.owner.wire()),
                                rtype,
                                set.ttl,
                                data.iter().map(Vec::as_slice),
                            )
                        },
                    )
                },
            );
            written.unwrap_or_else(|_| reply.truncate());
            let len = reply.finish(answer.rcode, answer.scope);
            out.truncate(len);
            for (at, change) in answer
                .garbage
                .iter()
                .flat_map(|garbage| garbage.chunks_exact(2))
                .map(|pair| (usize::from(pair[0]), pair[1]))
            {
                out[2 + at % (len - 2)] = change;
            }
            Ok(out)
        })
    }

    fn seconds(&self) -> u64 {
        START + self.started.elapsed().as_secs()
    }

    fn max_sockets(&self) -> usize {
        self.max_sockets.load(Relaxed)
    }
}

/// An empty answer has every NSEC record of the zone.
fn look_up(zone: &[Set], query: &Query<'_>, answer: &mut Answer) {
    let those = |test: &dyn Fn(&Set) -> bool| zone.iter().filter(|set| test(set)).cloned().collect::<Vec<_>>();
    let name = query.name;
    let apex = &zone[0].owner;
    let is_above = |set: &Set| name::is_within(name, set.owner.wire());
    let is_own = |set: &Set| set.owner.wire() == name;
    let cut = those(&|set| {
        set.rtype == Rtype::NS && set.owner != *apex && is_above(set) && !(is_own(set) && query.rtype == Rtype::DS)
    });
    let data = those(&|set| {
        is_own(set) && [query.rtype, Rtype::CNAME].contains(&set.rtype)
            || set.rtype == Rtype::DNAME && is_above(set) && !is_own(set)
    });
    let glue = |servers: &Set| {
        those(&|set| [Rtype::A, Rtype::AAAA].contains(&set.rtype) && servers.data.contains(&set.owner.wire().to_vec()))
    };
    if !is_above(&zone[0]) {
        answer.rcode = Rcode::Refused;
    } else if let Some(servers) = cut.first() {
        let told = those(&|set| set.owner == servers.owner && [Rtype::NS, Rtype::DS, Rtype::NSEC].contains(&set.rtype));
        answer.flags = 0;
        answer.sections = [vec![], told, glue(servers)];
    } else if let Some(first) = data.first() {
        answer.sections = [data.clone(), vec![], glue(first)];
    } else {
        let exists = zone.iter().any(|set| name::is_within(set.owner.wire(), name));
        answer.rcode = if exists { Rcode::NoError } else { Rcode::NxDomain };
        answer.sections[1] = those(&|set| [Rtype::SOA, Rtype::NSEC].contains(&set.rtype));
    }
}

/// Records between `|`, with absolute names that need no final dot, and a TTL of 300 unless they have one.
pub fn sets(text: &str) -> Vec<Set> {
    let text = format!("$TTL 300\n{}\n", text.split('|').map(str::trim).collect::<Vec<_>>().join("\n"));
    let path = Path::new("zone");
    let mut problems = Problems::default();
    let mut sets = Vec::<Set>::new();
    zone::read_loose(
        path,
        &Place::whole(path),
        &MemoryFiles::default().with("zone", text),
        &mut problems,
        |record, _| {
            let owner = Name::from_wire(record.owner);
            let data = record.data.to_vec();
            match sets.iter_mut().find(|set| set.owner == owner && set.rtype == record.rtype) {
                Some(set) => set.data.push(data),
                None => {
                    sets.push(Set { owner, rtype: record.rtype, ttl: record.ttl, data: vec![data], signatures: vec![] })
                }
            }
        },
    );
    assert_eq!(problems.errors(), 0, "{problems}");
    sets
}

pub fn zone(apex: &str, records: &str) -> Vec<Set> {
    sets(&format!("{apex} SOA ns h 1 1 1 1 60 | {records}"))
}

pub struct Signer {
    pair: Ed25519KeyPair,
    pub flags: u16,
    /// From and until when its signatures hold, in days from the start.
    pub days: [i64; 2],
}

impl Signer {
    pub fn new(seed: u8) -> Self {
        Self { pair: Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap(), flags: 257, days: [-1, 1000] }
    }

    pub fn record(&self, apex: &str) -> String {
        format!("{apex} DNSKEY {} 3 15 {}", self.flags, data_encoding::BASE64.encode(self.pair.public_key().as_ref()))
    }

    pub fn ds(&self, apex: &str) -> String {
        let set = &sets(&self.record(apex))[0];
        let digest = dnssec::digest_of(set.owner.wire(), dnssec::Key::parse(&set.data[0]).unwrap(), 2).unwrap();
        format!("{apex} DS {}", wire::data_text(Rtype::DS, &digest))
    }

    pub fn sign(&self, set: &mut Set, apex: &str) {
        let [start, end] = self.days.map(|days| (START as i64 + days * 86_400) as u32);
        let tag = dnssec::Key::parse(&sets(&self.record(apex))[0].data[0]).unwrap().tag;
        let labels = name::labels(set.owner.wire()) as u8 - u8::from(set.owner.wire().starts_with(b"\x01*"));
        let times = [set.ttl, end, start].map(u32::to_be_bytes);
        let head = [
            &set.rtype.0.to_be_bytes()[..],
            &[15, labels],
            times.as_flattened(),
            &tag.to_be_bytes(),
            Name::parse(apex).unwrap().wire(),
        ]
        .concat();
        let signed = self.pair.sign(&dnssec::signed_bytes(set, &dnssec::Signature::parse(&head).unwrap()));
        set.signatures.push([&head, signed.as_ref()].concat());
    }

    /// With its key and an NSEC chain.
    pub fn zone(&self, apex: &str, records: &str) -> Vec<Set> {
        let mut zone = zone(apex, &format!("{} | {records}", self.record(apex)));
        let cuts: Vec<Name> = zone
            .iter()
            .filter(|set| set.rtype == Rtype::NS && set.owner != zone[0].owner)
            .map(|set| set.owner.clone())
            .collect();
        let is_glue = |owner: &Name| cuts.iter().any(|cut| cut != owner && name::is_within(owner.wire(), cut.wire()));
        let mut owners: Vec<Name> = zone.iter().map(|set| set.owner.clone()).filter(|owner| !is_glue(owner)).collect();
        owners
            .sort_by_key(|owner| owner.to_string().trim_matches('.').rsplit('.').map(String::from).collect::<Vec<_>>());
        owners.dedup();
        for (owner, next) in owners.iter().zip(owners.iter().cycle().skip(1)) {
            let types: String =
                zone.iter().filter(|set| set.owner == *owner).map(|set| format!(" {}", set.rtype)).collect();
            zone.extend(sets(&format!("{owner} NSEC {next}{types} NSEC RRSIG")));
        }
        let is_childs = |set: &Set| is_glue(&set.owner) || set.rtype == Rtype::NS && cuts.contains(&set.owner);
        zone.iter_mut().filter(|set| !is_childs(set)).for_each(|set| self.sign(set, apex));
        zone
    }
}
