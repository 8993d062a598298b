//! The client's side, as far as the demo and the benchmarks need it.

use std::net::{IpAddr, Ipv4Addr};

use crate::observed::Observed;
use crate::query::OPTION_CLIENT_SUBNET;
use crate::{CLASS_IN, HEADER_LEN, Name, Rtype, name};

/// A query for `name`'s A records, perhaps on behalf of the /24 around `client`.
pub fn address_query(id: u16, name: &Name, client: Option<Ipv4Addr>) -> Vec<u8> {
    let words = |words: &[u16]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<u8>>();
    let mut query = words(&[id, crate::Header::RECURSION_DESIRED, 1, 0, 0, u16::from(client.is_some())]);
    query.extend(name.wire());
    query.extend(words(&[Rtype::A.0, CLASS_IN]));
    if let Some(client) = client {
        query.extend(name::ROOT);
        query.extend(words(&[Rtype::OPT.0, 1232, 0, 0, 11, OPTION_CLIENT_SUBNET, 7, 1, 24 << 8]));
        query.extend(&client.octets()[..3]);
    }
    query
}

/// The addresses among a reply's answers.
pub fn addresses(reply: &[u8]) -> impl Iterator<Item = IpAddr> {
    let answers = Observed::new(reply).and_then(|mut message| message.answers()).into_iter().flatten();
    answers.filter_map(|record| match record.rtype {
        Rtype::A => <[u8; 4]>::try_from(record.data).ok().map(IpAddr::from),
        Rtype::AAAA => <[u8; 16]>::try_from(record.data).ok().map(IpAddr::from),
        _ => None,
    })
}

/// The address in a reply whose first answer is an A record of the question's own name.
pub fn first_address(reply: &[u8]) -> Option<Ipv4Addr> {
    let question = reply.get(HEADER_LEN..).filter(|_| reply[6..8] != [0, 0])?;
    match *question.get(name::measure(question)? + 4..)? {
        [0xc0, 12, 0, 1, 0, 1, _, _, _, _, 0, 4, a, b, c, d, ..] => Some(Ipv4Addr::new(a, b, c, d)),
        _ => None,
    }
}
