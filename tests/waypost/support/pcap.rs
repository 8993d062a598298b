//! Builds captures byte by byte.

use std::net::IpAddr;

use serde_json::Value;

use super::node::Folder;

pub const CLIENT: &str = "10.0.0.1";
pub const RESOLVER: &str = "10.0.0.53";
pub const ETHERNET: u32 = 1;
pub const RAW: u32 = 101;
/// 2027-01-15T08:00:00Z.
const START: u32 = 1_800_000_000;

pub struct Pcap {
    pub bytes: Vec<u8>,
    pub micros: u64,
    id: u16,
}

impl Pcap {
    pub fn new(link_type: u32) -> Self {
        Self {
            bytes: [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, link_type].map(u32::to_le_bytes).concat(),
            micros: 0,
            id: 0,
        }
    }

    /// Each frame comes a millisecond after the last.
    pub fn frame(&mut self, frame: &[u8]) -> &mut Self {
        self.micros += 1000;
        let header = [
            START + (self.micros / 1_000_000) as u32,
            (self.micros % 1_000_000) as u32,
            frame.len() as u32,
            frame.len() as u32,
        ];
        self.bytes.extend(header.map(u32::to_le_bytes).concat());
        self.bytes.extend(frame);
        self
    }

    /// `name TYPE outcome`, where the outcome is addresses, `NXDOMAIN`, `NODATA`, or `-` for no response.
    pub fn lookup_by(&mut self, client: &str, server: &str, line: &str) -> &mut Self {
        let words: Vec<&str> = line.split(' ').collect();
        self.id = self.id.wrapping_add(1);
        let query = query(self.id, words[0], words[1]);
        self.frame(&udp(client, 40_000, server, 53, &query));
        if words[2] == "-" {
            self
        } else {
            self.frame(&udp(server, 53, client, 40_000, &response(&query, &words[2..])))
        }
    }

    pub fn lookups(&mut self, lines: &[&str]) -> &mut Self {
        lines.iter().for_each(|line| _ = self.lookup_by(CLIENT, RESOLVER, line));
        self
    }

    pub fn folder(&self) -> Folder {
        let folder = Folder::with("");
        folder.write("in", &self.bytes);
        folder
    }

    pub fn report(&self, flags: &str) -> Value {
        self.folder().json(format!("report in --top 0 {flags}").trim())
    }
}

pub fn query(id: u16, name: &str, rtype: &str) -> Vec<u8> {
    let mut message = [id, 0x0100, 1, 0, 0, 0].map(u16::to_be_bytes).concat();
    wire::name::parse_into(name.as_bytes(), wire::name::ROOT, &mut message).unwrap();
    [message, [wire::Rtype::parse(rtype.as_bytes()).unwrap().0, 1].map(u16::to_be_bytes).concat()].concat()
}

/// Addresses have a TTL of 60 s.
pub fn response(query: &[u8], outcome: &[&str]) -> Vec<u8> {
    let mut message = query.to_vec();
    (message[2], message[3]) = (0x81, if outcome == ["NXDOMAIN"] { 0x83 } else { 0x80 });
    for address in outcome.iter().filter(|word| word.parse::<IpAddr>().is_ok()).map(|word| octets(word)) {
        message[7] += 1;
        message.extend([
            0xc0,
            12,
            0,
            if address.len() == 4 { 1 } else { 28 },
            0,
            1,
            0,
            0,
            0,
            60,
            0,
            address.len() as u8,
        ]);
        message.extend(address);
    }
    message
}

fn octets(address: &str) -> Vec<u8> {
    match address.parse().unwrap() {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub fn ip(from: &str, to: &str, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let len = payload.len() as u16;
    let protocol = u16::from(protocol);
    let header = if from.contains(':') {
        vec![0x6000, 0, len, protocol << 8 | 64]
    } else {
        vec![0x4500, 20 + len, 7, 0, 64 << 8 | protocol, 0]
    };
    [header.into_iter().flat_map(u16::to_be_bytes).collect(), octets(from), octets(to), payload.into()].concat()
}

pub fn udp(from: &str, from_port: u16, to: &str, to_port: u16, payload: &[u8]) -> Vec<u8> {
    ip(
        from,
        to,
        17,
        &[&[from_port, to_port, 8 + payload.len() as u16, 0].map(u16::to_be_bytes).concat(), payload].concat(),
    )
}

/// From the client to the resolver's port 53.
pub fn tcp(sequence: u32, syn: bool, payload: &[u8]) -> Vec<u8> {
    let header =
        [40_000, 53, (sequence >> 16) as u16, sequence as u16, 0, 0, if syn { 0x5002 } else { 0x5008 }, 1000, 0, 0];
    ip(CLIENT, RESOLVER, 6, &[&header.map(u16::to_be_bytes).concat(), payload].concat())
}

/// `types` are the words after the two hardware addresses.
pub fn ethernet(types: &[u16], payload: &[u8]) -> Vec<u8> {
    [vec![2; 12], types.iter().flat_map(|word| word.to_be_bytes()).collect(), payload.into()].concat()
}

/// The values of `field` in a list of a report, joined by spaces.
pub fn column(list: &Value, field: &str) -> String {
    let text = |row: &Value| row[field].as_str().map_or_else(|| row[field].to_string(), String::from);
    list.as_array().unwrap().iter().map(text).collect::<Vec<_>>().join(" ")
}
