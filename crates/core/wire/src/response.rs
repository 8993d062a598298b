//! A response from another server, taken apart into record sets that stand alone.

use std::ops::Range;

use crate::observed::{Broken, Observed, Record};
use crate::query::{OPTION_CLIENT_SUBNET, options};
use crate::{CLASS_IN, ClientSubnet, Header, Name, Rtype, Section, name};

/// Of one message. Grouping them takes time by the square.
const MAX_RECORDS: usize = 2000;
const MAX_SETS: usize = 200;
/// RFC 2181, section 8.
const MAX_TTL: u32 = i32::MAX as u32;

/// The records of one name and type. Their data is valid for its type as far as names go, and is not compressed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Set {
    pub owner: Name,
    pub rtype: Rtype,
    /// The least of its records'.
    pub ttl: u32,
    pub data: Vec<Vec<u8>>,
    /// The data of the RRSIG records that cover it.
    pub signatures: Vec<Vec<u8>>,
}

pub struct Response {
    pub header: Header,
    /// With the upper bits from the OPT record.
    pub rcode: u16,
    pub has_edns: bool,
    /// The client subnet, if it is well formed, and its scope.
    pub subnet: Option<(Option<ClientSubnet>, u8)>,
    sections: [Vec<Set>; 3],
}

impl Response {
    /// Records of other classes than IN are left out.
    pub fn parse(bytes: &[u8]) -> Result<Self, Broken> {
        let mut message = Observed::new(bytes)?;
        let header = message.header;
        let [questions, counts @ ..] = message.counts.map(usize::from);
        if questions > 1 || counts.iter().sum::<usize>() > MAX_RECORDS {
            return Err(Broken::Garbled);
        }
        let mut owner = Vec::with_capacity(name::MAX_LEN);
        (0..questions).try_for_each(|_| message.question(&mut owner).map(drop))?;
        let mut response =
            Self { header, rcode: header.flags & 0xf, has_edns: false, subnet: None, sections: Default::default() };
        for section in (0..3).flat_map(|section| std::iter::repeat_n(section, counts[section])) {
            // A server that does not know EDNS may copy the query's count of one additional record, and send none.
            if section == Section::Additional as usize && counts[section] == 1 && message.position() == bytes.len() {
                break;
            }
            let record = message.record(false)?;
            if record.rtype == Rtype::OPT {
                response.take_opt(&record);
            } else if bytes[record.data_at - 8..][..2] == CLASS_IN.to_be_bytes() {
                owner.clear();
                message.name_at(record.owner_at, &mut owner)?;
                add(&mut response.sections[section], &owner, &record, expand(&message, &record)?)?;
            }
        }
        response.sections.iter_mut().for_each(|sets| sets.retain(|set| !set.data.is_empty()));
        Ok(response)
    }

    pub fn sets(&self, section: Section) -> &[Set] {
        &self.sections[section as usize]
    }

    fn take_opt(&mut self, record: &Record<'_>) {
        self.has_edns = true;
        self.rcode |= (record.ttl >> 24 << 4) as u16;
        let subnet = options(record.data).find(|(code, _)| *code == OPTION_CLIENT_SUBNET);
        self.subnet = subnet.map(|(_, data)| (ClientSubnet::parse(data), data.get(3).copied().unwrap_or(0)));
    }
}

fn add(sets: &mut Vec<Set>, owner: &[u8], record: &Record<'_>, data: Vec<u8>) -> Result<(), Broken> {
    let covered =
        data.first_chunk().filter(|_| record.rtype == Rtype::RRSIG).map(|two| Rtype(u16::from_be_bytes(*two)));
    let rtype = covered.unwrap_or(record.rtype);
    let at = sets.iter().rposition(|set| set.rtype == rtype && set.owner.wire() == owner).unwrap_or(sets.len());
    if at == MAX_SETS {
        return Err(Broken::Garbled);
    } else if at == sets.len() {
        sets.push(Set { owner: Name::from_wire(owner), rtype, ttl: MAX_TTL, data: Vec::new(), signatures: Vec::new() });
    }
    let set = &mut sets[at];
    set.ttl = set.ttl.min(if record.ttl > MAX_TTL { 0 } else { record.ttl });
    let list = if covered.is_some() { &mut set.signatures } else { &mut set.data };
    if !list.contains(&data) {
        list.push(data);
    }
    Ok(())
}

/// A record's data with its names spelt out.
pub(crate) fn expand(message: &Observed<'_>, record: &Record<'_>) -> Result<Vec<u8>, Broken> {
    let (lead, names) = shape(record.rtype, record.data).ok_or(Broken::Garbled)?;
    let mut data = record.data.get(..lead).ok_or(Broken::Garbled)?.to_vec();
    let mut at = record.data_at + lead;
    for _ in 0..names {
        at = message.spelling_at(at, &mut data)?;
    }
    let rest = record.data.get(at - record.data_at..).ok_or(Broken::Garbled)?;
    data.extend(rest);
    let wanted = match record.rtype {
        Rtype::A => 4,
        Rtype::AAAA => 16,
        Rtype::SOA => 20,
        Rtype::RRSIG | Rtype::SIG | Rtype::NXT => rest.len(),
        _ if names > 0 => 0,
        _ => rest.len(),
    };
    if rest.len() == wanted && data.len() <= u16::MAX.into() { Ok(data) } else { Err(Broken::Garbled) }
}

/// Where the names lie that may be compressed (RFC 3597, section 4), and that are signed in lower case (RFC 4034, section
/// 6.2, and RFC 6840, section 5.1).
pub fn names_in(rtype: Rtype, data: &[u8]) -> Option<Range<usize>> {
    let (lead, names) = shape(rtype, data)?;
    Some(lead..(0..names).try_fold(lead, |at, _| Some(at + name::measure(data.get(at..)?)?))?)
}

/// How many bytes come before those names, and how many names there are.
fn shape(rtype: Rtype, data: &[u8]) -> Option<(usize, usize)> {
    Some(match rtype {
        Rtype::NS | Rtype::CNAME | Rtype::DNAME | Rtype::PTR | Rtype::NXT => (0, 1),
        Rtype::MB | Rtype::MD | Rtype::MF | Rtype::MG | Rtype::MR => (0, 1),
        Rtype::SOA | Rtype::MINFO | Rtype::RP => (0, 2),
        Rtype::MX | Rtype::AFSDB | Rtype::RT | Rtype::KX => (2, 1),
        Rtype::PX => (2, 2),
        Rtype::SRV => (6, 1),
        Rtype::RRSIG | Rtype::SIG => (18, 1),
        Rtype::NAPTR => ((0..3).try_fold(4, |at, _| Some(at + 1 + usize::from(*data.get(at)?)))?, 1),
        _ => (0, 0),
    })
}
