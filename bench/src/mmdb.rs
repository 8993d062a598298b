//! A database in MaxMind's format that gives /24s their places. The system tests use it too.

use std::net::Ipv4Addr;

const MAP: u8 = 7 << 5;

/// Each place is a latitude and a longitude.
pub fn of(places: &[(Ipv4Addr, [f64; 2])]) -> Vec<u8> {
    let text = |text: &str| [&[2 << 5 | text.len() as u8], text.as_bytes()].concat();
    let double = |number: f64| [&[3 << 5 | 8], &number.to_be_bytes()[..]].concat();
    // Each side of a node is nothing, another node, or a position in the data.
    let mut nodes = vec![[None::<Result<u32, u32>>; 2]];
    let mut data = Vec::new();
    for (network, [latitude, longitude]) in places {
        let mut node = 0;
        let bit = |depth: u32| (network.to_bits() >> (31 - depth) & 1) as usize;
        for depth in 0..23 {
            let new = nodes.len() as u32;
            node = nodes[node][bit(depth)].get_or_insert(Ok(new)).unwrap_or(0) as usize;
            nodes.resize(nodes.len().max(node + 1), [None; 2]);
        }
        nodes[node][bit(23)] = Some(Err(data.len() as u32));
        data.extend(
            [
                vec![MAP | 1],
                text("location"),
                vec![MAP | 2],
                text("latitude"),
                double(*latitude),
                text("longitude"),
                double(*longitude),
            ]
            .concat(),
        );
    }
    let count = nodes.len() as u32;
    let tree = nodes
        .as_flattened()
        .iter()
        .flat_map(|side| side.map_or(count, |side| side.unwrap_or_else(|at| count + 16 + at)).to_be_bytes());
    let small = |number: u8| vec![5 << 5 | 1, number];
    let metadata = [
        ("node_count", [&[6 << 5 | 4], &count.to_be_bytes()[..]].concat()),
        ("record_size", small(32)),
        ("ip_version", small(4)),
        ("database_type", text("Simulated-City")),
        ("languages", vec![0, 4]),
        ("binary_format_major_version", small(2)),
        ("binary_format_minor_version", small(0)),
        ("build_epoch", vec![1, 2, 1]),
        ("description", vec![MAP]),
    ];
    let fields = metadata.iter().flat_map(|(key, value)| [text(key), value.clone()].concat());
    tree.chain([0; 16])
        .chain(data)
        .chain(*b"\xab\xcd\xefMaxMind.com")
        .chain([MAP | metadata.len() as u8])
        .chain(fields)
        .collect()
}
