//! A database in MaxMind's format that gives /24s their places. The system tests use it too.

use std::net::Ipv4Addr;

pub const MAP: u8 = 7 << 5;

pub fn text(text: &str) -> Vec<u8> {
    [&[2 << 5 | text.len() as u8], text.as_bytes()].concat()
}

pub fn double(number: f64) -> Vec<u8> {
    [&[3 << 5 | 8], &number.to_be_bytes()[..]].concat()
}

/// Each place is a latitude and a longitude.
pub fn of(places: &[(Ipv4Addr, [f64; 2])]) -> Vec<u8> {
    of_records(places.iter().map(|(network, [latitude, longitude])| {
        let location = [vec![MAP | 2], text("latitude"), double(*latitude), text("longitude"), double(*longitude)];
        (*network, [vec![MAP | 1], text("location"), location.concat()].concat())
    }))
}

/// Each record is encoded already.
pub fn of_records(records: impl Iterator<Item = (Ipv4Addr, Vec<u8>)>) -> Vec<u8> {
    // Each side of a node is nothing, another node, or a position in the data.
    let mut nodes = vec![[None::<Result<u32, u32>>; 2]];
    let mut data = Vec::new();
    for (network, record) in records {
        let mut node = 0;
        let bit = |depth: u32| (network.to_bits() >> (31 - depth) & 1) as usize;
        for depth in 0..23 {
            let new = nodes.len() as u32;
            node = nodes[node][bit(depth)].get_or_insert(Ok(new)).unwrap_or(0) as usize;
            nodes.resize(nodes.len().max(node + 1), [None; 2]);
        }
        nodes[node][bit(23)] = Some(Err(data.len() as u32));
        data.extend(record);
    }
    let count = nodes.len() as u32;
    let record = |side: Option<Result<u32, u32>>| side.map_or(count, |side| side.unwrap_or_else(|at| count + 16 + at));
    with_metadata(&nodes.iter().map(|sides| sides.map(record)).collect::<Vec<_>>(), &data, 4)
}

/// The whole file, from each node's two records and the data section.
pub fn with_metadata(nodes: &[[u32; 2]], data: &[u8], ip_version: u8) -> Vec<u8> {
    let count = nodes.len() as u32;
    let tree = nodes.as_flattened().iter().flat_map(|record| record.to_be_bytes());
    let small = |number: u8| vec![5 << 5 | 1, number];
    let metadata = [
        ("node_count", [&[6 << 5 | 4], &count.to_be_bytes()[..]].concat()),
        ("record_size", small(32)),
        ("ip_version", small(ip_version)),
        ("database_type", text("Simulated-City")),
        ("languages", vec![0, 4]),
        ("binary_format_major_version", small(2)),
        ("binary_format_minor_version", small(0)),
        ("build_epoch", vec![1, 2, 1]),
        ("description", vec![MAP]),
    ];
    let fields = metadata.iter().flat_map(|(key, value)| [text(key), value.clone()].concat());
    tree.chain([0; 16])
        .chain(data.iter().copied())
        .chain(*b"\xab\xcd\xefMaxMind.com")
        .chain([MAP | metadata.len() as u8])
        .chain(fields)
        .collect()
}
