//! AS-path lengths from a routing table in MRT's TABLE_DUMP_V2 format (RFC 6396, section 4.3; RFC 8050).

use std::io::{self, Read};
use std::net::IpAddr;

use ipnet::IpNet;
use netmap::AddressMap;

pub const MAX_BYTES: u64 = 4 << 30;
/// The Internet has about 1.3 million.
const MAX_PREFIXES: usize = 10_000_000;
const MAX_RECORD_BYTES: u64 = 16 << 20;
const TABLE_DUMP_V2: u16 = 13;
/// The subtypes of TABLE_DUMP_V2 that hold unicast routes.
const RIB_IPV4: u16 = 2;
const RIB_IPV6: u16 = 4;
const RIB_IPV4_ADDPATH: u16 = 8;
const RIB_IPV6_ADDPATH: u16 = 10;
/// A BGP attribute, two kinds of its segments, and a flag of attributes (RFC 4271, section 4.3).
const AS_PATH: u8 = 2;
const AS_SET: u8 = 1;
const AS_SEQUENCE: u8 = 2;
const EXTENDED_LENGTH: u8 = 0x10;

/// Each address's shortest path, counting the site's own system; 0 where there is no route.
pub fn read(file: &[u8]) -> Result<AddressMap, String> {
    let mut source: Box<dyn Read> = match file {
        [0x1f, 0x8b, ..] => {
            Box::new(io::BufReader::new(flate2::bufread::MultiGzDecoder::new(file).take(8 * MAX_BYTES)))
        }
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, ..] => {
            return Err("it is compressed with bzip2; unpack it first".into());
        }
        _ => Box::new(file),
    };
    let mut prefixes = Vec::new();
    let mut record = Vec::new();
    for number in 1u64.. {
        let mut next = |len: u64, record: &mut Vec<u8>| {
            record.clear();
            (&mut source).take(len.min(MAX_RECORD_BYTES)).read_to_end(record).map_err(|error| error.to_string())
        };
        if next(12, &mut record)? == 0 {
            break;
        }
        let damaged = || format!("record {number} is cut off or damaged");
        let [_, _, _, _, type_high, type_low, subtype_high, subtype_low, len @ ..] =
            *record.first_chunk::<12>().ok_or_else(damaged)?;
        if u16::from_be_bytes([type_high, type_low]) != TABLE_DUMP_V2 {
            return Err(format!(
                "record {number} is not of MRT's type TABLE_DUMP_V2; it must be a table dump, not updates"
            ));
        } else if next(u32::from_be_bytes(len).into(), &mut record)? != u32::from_be_bytes(len) as usize {
            return Err(damaged());
        } else if prefixes.len() == MAX_PREFIXES {
            return Err(format!("it has more than {MAX_PREFIXES} prefixes"));
        }
        if let subtype @ (RIB_IPV4 | RIB_IPV6 | RIB_IPV4_ADDPATH | RIB_IPV6_ADDPATH) =
            u16::from_be_bytes([subtype_high, subtype_low])
        {
            let (prefix, shortest) = route(&record, subtype).ok_or_else(damaged)?;
            // A default route says nothing of how far anything is.
            if let Some(systems) = shortest
                && prefix.prefix_len() > 0
            {
                prefixes.push((prefix, systems + 1));
            }
        }
    }
    if prefixes.is_empty() { Err("it has no unicast route".into()) } else { Ok(AddressMap::from_prefixes(prefixes)) }
}

/// Reads one RIB record: its prefix, and the length of its shortest path if it has any.
fn route(mut record: &[u8], subtype: u16) -> Option<(IpNet, Option<u32>)> {
    let is_v6 = matches!(subtype, RIB_IPV6 | RIB_IPV6_ADDPATH);
    let has_path_ids = matches!(subtype, RIB_IPV4_ADDPATH | RIB_IPV6_ADDPATH);
    // A sequence number, then the prefix's length.
    let len = *record.split_off(..5)?.last()?;
    let mut bytes = [0; 16];
    bytes.get_mut(..usize::from(len).div_ceil(8))?.copy_from_slice(record.split_off(..usize::from(len).div_ceil(8))?);
    let address = if is_v6 { IpAddr::from(bytes) } else { IpAddr::from(*bytes.first_chunk::<4>()?) };
    let mut shortest = None::<u32>;
    for _ in 0..number(&mut record, 2)? {
        // The peer's index, a time, and perhaps a path ID.
        record.split_off(..if has_path_ids { 10 } else { 6 })?;
        let len = number(&mut record, 2)?;
        let systems = path_len(record.split_off(..len)?)?;
        shortest = Some(shortest.map_or(systems, |shortest| shortest.min(systems)));
    }
    Some((IpNet::new(address, len).ok()?, shortest))
}

/// A system that is repeated to make a path look longer is no further away, so it counts once; so does a set.
fn path_len(mut attributes: &[u8]) -> Option<u32> {
    let mut systems = 0;
    while let Some(&[flags, kind]) = attributes.split_off(..2) {
        let len = number(&mut attributes, if flags & EXTENDED_LENGTH == 0 { 1 } else { 2 })?;
        let mut value = attributes.split_off(..len)?;
        if kind != AS_PATH {
            continue;
        }
        while let Some(&[segment, count]) = value.split_off(..2) {
            let members = value.split_off(..4 * usize::from(count))?.as_chunks::<4>().0;
            systems += match segment {
                AS_SET => 1,
                AS_SEQUENCE => members.chunk_by(PartialEq::eq).count() as u32,
                _ => 0,
            };
        }
    }
    Some(systems)
}

fn number(bytes: &mut &[u8], len: usize) -> Option<usize> {
    Some(bytes.split_off(..len)?.iter().fold(0, |number, byte| number << 8 | usize::from(*byte)))
}
