//! Databases of every shape, against the `maxminddb` crate.

use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use maxminddb::{Reader, geoip2};
use netmap::{Coordinates, DatabaseError, Facts, Geography};

const MAP: u8 = 7 << 5;

fn text(text: &str) -> Vec<u8> {
    [&[2 << 5 | text.len() as u8], text.as_bytes()].concat()
}

fn number(number: u32) -> Vec<u8> {
    [&[6 << 5 | 4], &number.to_be_bytes()[..]].concat()
}

fn map(fields: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let encoded = fields.iter().flat_map(|(key, value)| [text(key), value.clone()].concat());
    [MAP | fields.len() as u8].into_iter().chain(encoded).collect()
}

/// In the shortest of the three forms that depend on the distance, or in the plain one.
fn pointer(target: usize, is_plain: bool) -> Vec<u8> {
    let (form, base) = match target {
        _ if is_plain => (3, 0),
        ..2048 => (0, 0),
        2048..526_336 => (1, 2048),
        _ => (2, 526_336),
    };
    let bytes = ((target - base) as u64).to_be_bytes();
    [&[1 << 5 | (form as u8) << 3 | bytes[6 - form]], &bytes[7 - form..]].concat()
}

/// A data section, and where its records are. They lie far enough apart to need every form of pointer.
fn records(has_locations: bool, random: &mut fastrand::Rng) -> (Vec<u8>, Vec<u32>) {
    let double = |number: u8| [&[3 << 5 | 8], &f64::from(number).to_be_bytes()[..]].concat();
    let mut data = Vec::new();
    let mut offsets = Vec::new();
    for _ in 0..40 {
        let country = pointer(data.len(), random.u8(..4) == 0);
        let names = map(&[("en", [&[2 << 5 | 30, 0, 15][..], &[b'x'; 300]].concat())]);
        data.extend(map(&[("names", names), ("iso_code", text(["DE", "FR", "JP"][random.usize(..3)]))]));
        offsets.push(data.len() as u32);
        let location = map(&[("latitude", double(random.u8(1..4))), ("longitude", double(1))]);
        let location_key = if has_locations { "location" } else { "elsewhere" };
        let mut fields = vec![("flag", vec![1, 14 - 7]), ("country", country), (location_key, location)];
        fields.remove(random.usize(..3));
        data.extend(map(&fields));
        data.resize(data.len() + 20_000, 0);
    }
    (data, offsets)
}

#[derive(Clone, Copy)]
enum Side {
    Empty,
    Node(usize),
    Record(u32),
}

struct Tree<'a> {
    nodes: Vec<[Side; 2]>,
    offsets: Vec<u32>,
    random: &'a mut fastrand::Rng,
}

impl Tree<'_> {
    fn leaf(&mut self) -> Side {
        self.offsets.get(self.random.usize(..50)).map_or(Side::Empty, |offset| Side::Record(*offset))
    }

    /// Makes a path from `root` to the prefix, and returns the last node on it.
    fn insert(&mut self, root: usize, bits: u128, len: u32) -> usize {
        (0..len).fold(root, |node, depth| {
            let side = (bits >> (127 - depth) & 1) as usize;
            if let Side::Node(child) = self.nodes[node][side] {
                return child;
            }
            self.nodes[node][side] = Side::Node(self.nodes.len());
            let sides = [self.leaf(), self.leaf()];
            self.nodes.push(sides);
            self.nodes.len() - 1
        })
    }
}

/// A database of IPv4 and IPv6 with its nodes in random order, and addresses at which its tree branches.
fn database(
    prefixes: usize,
    record_size: usize,
    has_locations: bool,
    random: &mut fastrand::Rng,
) -> (Vec<u8>, Vec<IpAddr>) {
    let (data, offsets) = records(has_locations, random);
    let mut tree = Tree { nodes: vec![[Side::Empty; 2]], offsets, random };
    let ipv4_root = tree.insert(0, 0, 96);
    let above_6to4 = tree.insert(0, 0x2002 << 112, 15);
    tree.nodes[above_6to4][0] = Side::Node(ipv4_root);
    let mut addresses = Vec::new();
    for _ in 0..prefixes {
        let v4 = tree.random.u32(..);
        let v6 = tree.random.u128(..) | 1 << 127;
        let lengths = [tree.random.u32(..32), tree.random.u32(..128)];
        tree.insert(ipv4_root, u128::from(v4) << 96, lengths[0]);
        tree.insert(0, v6, lengths[1]);
        addresses.extend([v4, v4 ^ 1 << (31 - lengths[0])].map(|bits| IpAddr::from(Ipv4Addr::from_bits(bits))));
        addresses.extend([v6, v6 ^ 1 << (127 - lengths[1])].map(|bits| IpAddr::from(Ipv6Addr::from_bits(bits))));
    }

    let count = tree.nodes.len() as u32;
    let mut numbers: Vec<u32> = (0..count).collect();
    tree.random.shuffle(&mut numbers[1..]);
    let node_bytes = record_size / 4;
    let mut file = vec![0; count as usize * node_bytes + 16];
    for (sides, number) in tree.nodes.iter().zip(&numbers) {
        let [left, right] = sides.map(|side| match side {
            Side::Empty => count.to_be_bytes(),
            Side::Node(node) => numbers[node].to_be_bytes(),
            Side::Record(offset) => (count + 16 + offset).to_be_bytes(),
        });
        let node = match record_size {
            24 => [&left[1..], &right[1..]].concat(),
            28 => [&left[1..], &[left[0] << 4 | right[0]], &right[1..]].concat(),
            _ => [left, right].concat(),
        };
        file[*number as usize * node_bytes..][..node_bytes].copy_from_slice(&node);
    }
    file.extend(data);
    file.extend(metadata(count, record_size));
    (file, addresses)
}

fn metadata(node_count: u32, record_size: usize) -> Vec<u8> {
    let short = |number: usize| vec![5 << 5 | 1, number as u8];
    let fields = map(&[
        ("node_count", number(node_count)),
        ("record_size", short(record_size)),
        ("ip_version", short(6)),
        ("database_type", text("Test")),
        ("languages", vec![0, 4]),
        ("binary_format_major_version", short(2)),
        ("binary_format_minor_version", short(0)),
        ("build_epoch", vec![1, 2, 1]),
        ("description", map(&[])),
    ]);
    [&b"\xab\xcd\xefMaxMind.com"[..], &fields].concat()
}

fn look_up(database: &Reader<&[u8]>, address: IpAddr) -> Facts {
    let Some(city) = database.lookup(address).unwrap().decode::<geoip2::City>().unwrap() else {
        return Facts::default();
    };
    Facts {
        country: city.country.iso_code.map(|code| code.as_bytes().try_into().unwrap()),
        location: city
            .location
            .latitude
            .zip(city.location.longitude)
            .map(|(north, east)| Coordinates::new(north, east)),
        ..Facts::default()
    }
}

#[test]
fn each_address_has_the_facts_of_the_first_database_that_knows_them() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut geography = Geography::default();
    let databases = [(24, false), (28, true), (32, false), (24, true)]
        .map(|(record_size, has_locations)| database(150, record_size, has_locations, &mut random));
    let mut readers = Vec::new();
    for (file, _) in &databases {
        geography.add(Cursor::new(file)).unwrap();
        readers.push(Reader::from_source(&file[..]).unwrap());
        for address in databases.iter().flat_map(|(_, addresses)| addresses) {
            let expected = readers.iter().map(|reader| look_up(reader, *address)).fold(Facts::default(), Facts::or);
            assert_eq!(geography.facts_of(*address), expected, "{address}");
        }
    }
    for _ in 0..100 {
        let in_6to4 = Ipv6Addr::from_bits(0x2002 << 112 | random.u128(..) >> 16);
        assert_eq!(geography.facts_of(in_6to4.into()), Facts::default());
    }
}

/// A file that counts the bytes read from it, and is cut off once `intact_bytes` have been.
struct Watched<'a> {
    file: Cursor<&'a [u8]>,
    read_bytes: usize,
    intact_bytes: usize,
}

impl Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = if self.read_bytes < self.intact_bytes { self.file.read(buffer)? } else { 0 };
        self.read_bytes += len;
        Ok(len)
    }
}

impl Seek for Watched<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}

#[test]
fn a_tree_larger_than_the_buffer_loads_in_any_order_unless_it_is_cut_off_meanwhile() {
    let (file, addresses) = database(11_000, 28, true, &mut fastrand::Rng::with_seed(2));
    let mut whole = Watched { file: Cursor::new(&file), read_bytes: 0, intact_bytes: usize::MAX };
    let mut geography = Geography::default();
    geography.add(&mut whole).unwrap();
    assert!((3 * file.len() / 2..5 * file.len()).contains(&whole.read_bytes), "{} of {}", whole.read_bytes, file.len());
    let reader = Reader::from_source(&file[..]).unwrap();
    for address in addresses.into_iter().step_by(21) {
        assert_eq!(geography.facts_of(address), look_up(&reader, address), "{address}");
    }

    let cut_off = Watched { file: Cursor::new(&file), read_bytes: 0, intact_bytes: file.len() / 2 };
    assert!(matches!(Geography::default().add(cut_off), Err(DatabaseError::Unreadable(_))));
}

#[test]
fn a_file_that_is_no_database_is_an_error() {
    assert!(matches!(Geography::default().add(Cursor::new("network,country\n")), Err(DatabaseError::NoMetadata)));
}

#[test]
fn cycles_are_errors() {
    let add = |root: [u32; 2], data: &[u8]| {
        let file = [root.map(u32::to_be_bytes).as_flattened(), &[0; 16], data, &metadata(1, 32)].concat();
        Geography::default().add(Cursor::new(file))
    };
    assert!(matches!(add([1, 0], &[]), Err(DatabaseError::DamagedTree)));
    let holds_itself = map(&vec![("country", pointer(0, false)); 20]);
    assert!(matches!(add([1, 17], &holds_itself), Err(DatabaseError::DamagedRecord)));
}

#[test]
fn a_damaged_file_loads_or_is_an_error() {
    let mut random = fastrand::Rng::with_seed(3);
    let record = map(&[("country", pointer(11, false)), ("iso_code", text("DE")), ("asn", number(1))]);
    let whole = [[1u32, 17].map(u32::to_be_bytes).as_flattened(), &[0; 16], &record, &metadata(1, 32)].concat();
    let mut outcomes = std::collections::BTreeSet::new();
    for _ in 0..5000 {
        let mut damaged = whole.clone();
        damaged[random.usize(..whole.len())] = random.u8(..);
        outcomes.insert(Geography::default().add(Cursor::new(damaged)).is_ok());
    }
    assert_eq!(outcomes.len(), 2);
}
