//! A name server that breaks the rules: it takes a proper server's reply, and lets a case's script spoil it.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::Mutex;

use wire::{Header, Name, Query, Rcode, Response, Rtype, Section, Set, Transport};

use super::cases::Case;

#[derive(Clone, Copy, PartialEq)]
pub enum Delivery {
    Send,
    Withhold,
    /// Over TCP, the connection is closed without a reply.
    Close,
}

/// A query, and the reply that a script may change.
pub struct Exchange {
    pub zone: String,
    /// Relative to the case's zone, with `@` for its apex. A name outside that zone is given whole.
    pub name: String,
    pub rtype: Rtype,
    pub has_edns: bool,
    pub is_tcp: bool,
    pub wants_recursion: bool,
    /// This is the first of the zone's servers that the resolver turned to, so spoiling it cannot go unnoticed.
    pub is_first_server: bool,

    pub rcode: u16,
    pub flags: u16,
    pub answer: Vec<Set>,
    pub authority: Vec<Set>,
    pub additional: Vec<Set>,
    pub sends_question: bool,
    pub sends_opt: bool,
    /// Changes the finished message.
    pub damage: fn(&mut Vec<u8>),
    pub delivery: Delivery,
}

impl Exchange {
    pub fn is(&self, name: &str, rtype: Rtype) -> bool {
        self.name == name && self.rtype == rtype
    }

    /// Leaves a reply with this code and no records.
    pub fn empty(&mut self, rcode: Rcode) {
        self.rcode = rcode as u16;
        self.answer.clear();
        self.authority.clear();
        self.additional.clear();
    }

    /// A name as a zone file would have it: relative to the case's zone, unless it ends in a dot.
    pub fn absolute(&self, name: &str) -> Name {
        let text = match name {
            "@" => self.zone.clone(),
            _ if name.ends_with('.') => name.into(),
            _ => format!("{name}.{}", self.zone),
        };
        Name::parse(&text).unwrap()
    }

    /// One unsigned record. `data` is an address or a name, and is not used for an SOA.
    pub fn record(&self, owner: &str, rtype: Rtype, data: &str) -> Set {
        let data = match rtype {
            Rtype::A => data.parse::<Ipv4Addr>().unwrap().octets().to_vec(),
            Rtype::SOA => [&[0, 0][..], [60u32.to_be_bytes(); 5].as_flattened()].concat(),
            _ => self.absolute(data).wire().to_vec(),
        };
        Set { owner: self.absolute(owner), rtype, ttl: 300, data: vec![data], signatures: Vec::new() }
    }

    pub fn strip_signatures(&mut self) {
        for sets in [&mut self.answer, &mut self.authority, &mut self.additional] {
            sets.retain(|set| set.rtype != Rtype::NSEC);
            sets.iter_mut().for_each(|set| set.signatures.clear());
        }
    }

    pub fn spoil_signatures_of(&mut self, rtype: Rtype) {
        for set in self.answer.iter_mut().chain(&mut self.authority).filter(|set| set.rtype == rtype) {
            set.signatures.iter_mut().for_each(|signature| *signature.last_mut().unwrap() ^= 1);
        }
    }

    /// No name is compressed.
    fn encode(&self, query: &Query<'_>) -> Vec<u8> {
        let mut counts = [u16::from(self.sends_question), 0, 0, u16::from(self.sends_opt)];
        let mut body = Vec::new();
        if self.sends_question {
            body.extend([query.name, &query.rtype.0.to_be_bytes(), &[0, 1]].concat());
        }
        for (sets, count) in [&self.answer, &self.authority, &self.additional].into_iter().zip(&mut counts[1..]) {
            for set in sets {
                let records = set.data.iter().map(|data| (set.rtype, data));
                for (rtype, data) in records.chain(set.signatures.iter().map(|data| (Rtype::RRSIG, data))) {
                    body.extend([set.owner.wire(), &rtype.0.to_be_bytes(), &[0, 1], &set.ttl.to_be_bytes()].concat());
                    body.extend([&(data.len() as u16).to_be_bytes(), &data[..]].concat());
                    *count += 1;
                }
            }
        }
        if self.sends_opt {
            body.extend([0, 0, 41, 4, 208, (self.rcode >> 4) as u8, 0, 0x80, 0, 0, 0]);
        }
        let flags = 0x8000 | self.flags | query.header.flags & Header::RECURSION_DESIRED | self.rcode & 0xf;
        let header = [query.header.id, flags].into_iter().chain(counts).flat_map(u16::to_be_bytes);
        header.chain(body).collect()
    }
}

/// What the scripted servers remember of one resolver: for each case, the server that it asked first.
#[derive(Default)]
pub struct Scripts(Mutex<HashMap<&'static str, Ipv4Addr>>);

impl Scripts {
    /// What `server` makes of the `proper` reply to `query`.
    pub fn run(
        &self,
        case: &Case,
        server: Ipv4Addr,
        transport: Transport,
        query: &[u8],
        proper: &[u8],
    ) -> (Delivery, Vec<u8>) {
        let query = Query::parse(Header::parse(query).unwrap(), query);
        let proper = Response::parse(proper).unwrap();
        let zone = case.zone();
        let name = Name::from_wire(query.name).to_string();
        let mut exchange = Exchange {
            name: if name == zone { "@".into() } else { name.trim_end_matches(&format!(".{zone}")).into() },
            zone,
            rtype: query.rtype,
            has_edns: query.edns.is_some(),
            is_tcp: transport == Transport::Tcp,
            wants_recursion: query.header.has(Header::RECURSION_DESIRED),
            is_first_server: *self.0.lock().unwrap().entry(case.name).or_insert(server) == server,
            rcode: proper.rcode,
            flags: proper.header.flags & Header::AUTHORITATIVE,
            answer: proper.sets(Section::Answer).to_vec(),
            authority: proper.sets(Section::Authority).to_vec(),
            additional: Vec::new(),
            sends_question: true,
            sends_opt: query.edns.is_some(),
            damage: |_| {},
            delivery: Delivery::Send,
        };
        exchange.authority.retain(|set| set.rtype != Rtype::NS);
        if !exchange.has_edns {
            exchange.strip_signatures();
        }
        (case.script)(&mut exchange);
        let mut reply = exchange.encode(&query);
        (exchange.damage)(&mut reply);
        (exchange.delivery, reply)
    }
}
